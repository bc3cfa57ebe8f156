#include "mpmht_jax/detectors/multipivot/trellis.h"

#include "ldpc/runtime/kernels/transpose.h"
#include "ldpc/runtime/kernels/unrolling.h"
#include "mpmht_jax/detectors/multipivot/orders.h"

namespace kernels {

Factors::Factors(const Alphabets& alphabets, Orders orders)
    : alphabets_(alphabets),
      orders_(orders),
      n_(alphabets.count),
      cycled_(orders.count),
      layers_(orders.count * n_),
      reflections_(orders.table ? layers_.size() : 0),
      q_(orders.count * n_ * n_),
      r_(q_.size()),
      mmse_q_(orders.table ? 0 : 2 * n_ * n_) {
  for (int order = 0; orders.table && order < orders.count; ++order) {
    const int32_t* streams = orders.table + order * n_;
    for (int k = 0; k < n_; ++k) {
      const int stream = streams[n_ - 1 - k];
      layers_[order * n_ + k] = {splat(stream), alphabets.grids[stream], Floats{}};
    }
    cycled_[order] = order > 0 && std::equal(streams + 1, streams + n_, streams - n_);
  }
}

void Factors::factorise(Matrix h, Floats noise) {
  noise_ = noise;
  Complex triangle[kMaxStreams * kMaxStreams];
  if (!orders_.table) sort(h, {triangle, n_});
  for (int order = 0; order < orders_.count; ++order) {
    const Matrix q = square(q_, order), r = square(r_, order);
    Layer* layers = &layers_[order * n_];
    with_constant<1, kMaxStreams>(n_, [&](auto n) {
      if (cycled_[order]) {
        return cycle_columns<n>(square(r_, order - 1), r, &reflections_[order * n]);
      }
      for (int k = 0; k < n; ++k) {
        if (orders_.table) {
          std::copy_n(h[layers[k].stream[0]], n(), q[k]);
        } else {
          pick_column({triangle, n}, n, layers[k].stream, q[k]);
        }
      }
      gram_schmidt(q, n, r);
    });
    for (int k = 0; k + 1 < n_; ++k) {
      // After this factor, the nearest point is the one with the least branch metric.
      const Floats diagonal = r[k][k].re, gain = diagonal * diagonal - bias();
      layers[k].slope = diagonal / (max(gain, splat(kDeadEnergy)) * layers[k].grid.step);
    }
  }
}

// Factors rᴴr = hᴴh + σ²I into `r`, and chooses the orders.
void Factors::sort(Matrix h, Matrix r) {
  const Matrix q{mmse_q_.data(), 2 * n_};
  const Floats sigma = sqrt(noise_);
  for (int j = 0; j < n_; ++j) {
    for (int i = 0; i < n_; ++i) {
      q[j][i] = h[j][i];
      q[j][n_ + i] = {i == j ? sigma : Floats{}, Floats{}};
      r[j][i] = Complex{};
    }
  }
  gram_schmidt(q, n_, r);

  // The lower half of q is σ r⁻¹, an upper triangular square root of the error covariance.
  Complex covariance[kMaxStreams * kMaxStreams];
  const Matrix error{covariance, n_};
  for (int j = 0; j < n_; ++j) {
    for (int i = 0; i <= j; ++i) {
      Complex sum{};
      for (int k = j; k < n_; ++k) {
        subtract_product(sum, q[k][n_ + i], {-q[k][n_ + j].re, q[k][n_ + j].im});
      }
      error[i][j] = {sum.re, -sum.im};
      error[j][i] = sum;
    }
  }
  for (int order = 0; order < orders_.count; ++order) {
    Ints streams[kMaxStreams];
    const Ints pivot = orders_.count < n_ ? weakest(error, n_, order) : splat(order);
    with_constant<1, kMaxStreams>(n_, [&](auto n) { sort_streams<n>(covariance, pivot, streams); });
    for (int layer = 0; layer < n_; ++layer) {
      layers_[order * n_ + n_ - 1 - layer] = {streams[layer], alphabets_.grid(streams[layer]),
                                              Floats{}};
    }
  }
}

void Factors::take_lanes(const Factors& from, Ints lanes) {
  permute_lanes(&from.noise_, 1, lanes, &noise_);
  permute_lanes(from.layers_.data(), layers_.size(), lanes, layers_.data());
  permute_lanes(from.reflections_.data(), reflections_.size(), lanes, reflections_.data());
  for (int order = 0, size = n_ * n_; order < orders_.count; ++order) {
    if (!cycled_[order]) permute_lanes(&from.q_[order * size], size, lanes, &q_[order * size]);
  }
  permute_lanes(from.r_.data(), r_.size(), lanes, r_.data());
  permute_lanes(from.mmse_q_.data(), mmse_q_.size(), lanes, mmse_q_.data());
}

void Factors::receive(Complex* y, Trellis* trellises) {
  if (!orders_.table) {
    Complex padded[2 * kMaxStreams];
    for (int i = 0; i < 2 * n_; ++i) padded[i] = i < n_ ? y[i] : Complex{};
    rotate({mmse_q_.data(), 2 * n_}, n_, padded, y);
  }
  for (int order = 0; order < orders_.count; ++order) {
    Trellis& trellis = trellises[order];
    trellis.layers = &layers_[order * n_];
    trellis.r = square(r_, order);
    trellis.bias = bias();
    trellis.noise = noise_;
    if (cycled_[order]) {
      cycle_samples(&reflections_[order * n_], n_, trellises[order - 1].z, trellis.z);
      trellis.offset = trellises[order - 1].offset;
    } else {
      Complex rest[kMaxStreams];
      std::copy_n(y, n_, rest);
      trellis.offset = rotate(square(q_, order), n_, rest, trellis.z);
    }
    const bool one_pivot = orders_.table || orders_.count == n_;
    const int pivot = trellis.layers[n_ - 1].stream[0];
    trellis.pivot_levels = one_pivot ? alphabets_.streams[pivot].levels(0) : alphabets_.levels;
  }
}

}  // namespace kernels
