#include "mpmht_jax/detectors/multipivot/cpp/trellis.h"

#include <cfloat>

#include "ldpc/runtime/kernels/transpose.h"
#include "ldpc/runtime/kernels/unrolling.h"
#include "mpmht_jax/detectors/multipivot/cpp/orders.h"

namespace kernels {

// A triangle from the error covariance loses as many digits as hᴴh + σ²I has in its condition
// number. Beyond this estimate of it, Gram-Schmidt makes the triangle.
constexpr float kMostCondition = 512;

Factors::Factors(const Alphabets& alphabets, Orders orders)
    : alphabets_(alphabets),
      orders_(orders),
      n_(alphabets.count),
      cycled_(orders.count),
      layers_(orders.count * n_),
      reflections_(orders.table ? layers_.size() : 0),
      q_(orders.table ? orders.count * n_ * n_ : 0),
      r_(orders.count * n_ * n_),
      mmse_q_(orders.table && !orders.window ? 0 : 2 * n_ * n_),
      mmse_r_(mmse_q_.size() / 2),
      unbiasing_(orders.window ? n_ : 0) {
  for (Layer& layer : layers_) layer.grid = alphabets.grids[0];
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
  if (!mmse_q_.empty()) factorise_mmse(h);
  for (size_t i = 0; i < unbiasing_.size(); ++i) {
    unbiasing_[i] = 1 / max(1 - error_covariance(i, i).re, splat(FLT_EPSILON));
  }
  orders_.table ? factorise_fixed(h) : factorise_sorted(h);
  for (int order = 0; order < orders_.count; ++order) {
    const Matrix r = square(r_, order);
    Layer* layers = &layers_[order * n_];
    for (int k = 0; k + 1 < n_; ++k) {
      // After this factor, the nearest point is the one with the least branch metric.
      const Floats diagonal = r[k][k].re, gain = diagonal * diagonal - bias();
      layers[k].slope = diagonal / (max(gain, splat(kDeadEnergy)) * layers[k].grid.step);
    }
  }
}

void Factors::factorise_fixed(Matrix h) {
  for (int order = 0; order < orders_.count; ++order) {
    const Matrix q = square(q_, order), r = square(r_, order);
    with_constant<1, kMaxStreams>(n_, [&](auto n) {
      if (cycled_[order]) {
        return cycle_columns<n>(square(r_, order - 1), r, &reflections_[order * n]);
      }
      for (int k = 0; k < n; ++k) std::copy_n(h[layers_[order * n + k].stream[0]], n(), q[k]);
      gram_schmidt(q, n, r);
    });
  }
}

// Factors rᴴr = hᴴh + σ²I.
void Factors::factorise_mmse(Matrix h) {
  const Matrix q{mmse_q_.data(), 2 * n_};
  const Floats sigma = sqrt(noise_);
  for (int j = 0; j < n_; ++j) {
    for (int i = 0; i < n_; ++i) {
      q[j][i] = h[j][i];
      q[j][n_ + i] = {i == j ? sigma : Floats{}, Floats{}};
    }
  }
  gram_schmidt(q, n_, square(mmse_r_, 0), true);
}

// An entry of σ² (hᴴh + σ²I)⁻¹, for i ≤ j. The lower half of q is σ r⁻¹, an upper triangular square
// root of it.
INLINE Complex Factors::error_covariance(int i, int j) {
  const Matrix q{mmse_q_.data(), 2 * n_};
  Complex sum{};
  for (int k = j; k < n_; ++k) {
    subtract_product(sum, q[k][n_ + i], {-q[k][n_ + j].re, q[k][n_ + j].im});
  }
  return sum;
}

void Factors::factorise_sorted(Matrix h) {
  Complex covariance[kMaxStreams * kMaxStreams];
  const Matrix error{covariance, n_};
  for (int j = 0; j < n_; ++j) {
    for (int i = 0; i <= j; ++i) {
      const Complex entry = error_covariance(i, j);
      error[i][j] = {entry.re, -entry.im};
      error[j][i] = entry;
    }
  }
  Floats trace = noise_ * (1.f * n_), worst{};
  for (int i = 0; i < n_ * n_; ++i) trace += abs2(h.data[i]);
  for (int i = 0; i < n_; ++i) worst = max(error[i][i].re, worst);
  const Ints delicate = trace * worst > kMostCondition * noise_;

  for (int order = 0; order < orders_.count; ++order) {
    Ints streams[kMaxStreams];
    const Ints pivot = orders_.count < n_ ? weakest(error, n_, order) : splat(order);
    with_constant<1, kMaxStreams>(n_, [&](auto n) {
      sort_streams<n>(covariance, sqrt(noise_), pivot, streams, square(r_, order));
    });
    for (int k = 0; k < n_; ++k) {
      Layer& layer = layers_[order * n_ + k];
      layer.stream = streams[n_ - 1 - k];
      alphabets_.set_grid(layer.stream, layer.grid);
    }
    if (any(delicate)) refactorise(order, delicate);
  }
}

// Replaces an order's triangle in some lanes only, so that no result depends on its neighbours.
void Factors::refactorise(int order, Ints lanes) {
  Complex columns[kMaxStreams * kMaxStreams], triangle[kMaxStreams * kMaxStreams];
  const Matrix q{columns, n_}, exact{triangle, n_}, r = square(r_, order);
  for (int k = 0; k < n_; ++k) {
    pick_column(square(mmse_r_, 0), n_, layers_[order * n_ + k].stream, q[k]);
  }
  gram_schmidt(q, n_, exact);
  for (int j = 0; j < n_; ++j) {
    for (int k = 0; k <= j; ++k) {
      r[j][k] = {lanes ? exact[j][k].re : r[j][k].re, lanes ? exact[j][k].im : r[j][k].im};
    }
  }
}

void Factors::take_lanes(const Factors& from, Ints lanes) {
  permute_lanes(&from.noise_, 1, lanes, &noise_);
  permute_lanes(from.layers_.data(), layers_.size(), lanes, layers_.data());
  permute_lanes(from.reflections_.data(), reflections_.size(), lanes, reflections_.data());
  for (int order = 0, size = n_ * n_; orders_.table && order < orders_.count; ++order) {
    if (!cycled_[order]) permute_lanes(&from.q_[order * size], size, lanes, &q_[order * size]);
  }
  permute_lanes(from.r_.data(), r_.size(), lanes, r_.data());
  permute_lanes(from.mmse_q_.data(), mmse_q_.size(), lanes, mmse_q_.data());
  permute_lanes(from.mmse_r_.data(), mmse_r_.size(), lanes, mmse_r_.data());
  permute_lanes(from.unbiasing_.data(), unbiasing_.size(), lanes, unbiasing_.data());
}

void Factors::estimate(const Complex* y, Complex* x) {
  Complex padded[2 * kMaxStreams];
  for (int i = 0; i < 2 * n_; ++i) padded[i] = i < n_ ? y[i] : Complex{};
  rotate({mmse_q_.data(), 2 * n_}, n_, padded, x);
  const Matrix r = square(mmse_r_, 0);
  for (int j = n_ - 1; j >= 0; --j) {
    x[j] = x[j] * (1 / r[j][j].re);
    for (int k = 0; k < j; ++k) subtract_product(x[k], r[j][k], x[j]);
  }
}

void Factors::receive(const Complex* y, Trellis* trellises) {
  Complex x[kMaxStreams], unbiased[kMaxStreams];
  if (!mmse_q_.empty()) estimate(y, x);
  for (size_t i = 0; i < unbiasing_.size(); ++i) unbiased[i] = x[i] * unbiasing_[i];
  for (int order = 0; order < orders_.count; ++order) {
    Trellis& trellis = trellises[order];
    trellis.layers = &layers_[order * n_];
    trellis.r = square(r_, order);
    trellis.bias = bias();
    trellis.noise = noise_;
    if (!orders_.table) {
      trellis.offset = Floats{};
      for (int j = 0; j < n_; ++j) {
        Complex own;
        pick_column({x, 1}, n_, trellis.layers[j].stream, &own);
        trellis.z[j] = own * trellis.r[j][j].re;
        for (int k = 0; k < j; ++k) {
          subtract_product(trellis.z[k], trellis.r[j][k], {-own.re, -own.im});
        }
      }
    } else if (cycled_[order]) {
      cycle_samples(&reflections_[order * n_], n_, trellises[order - 1].z, trellis.z);
      trellis.offset = trellises[order - 1].offset;
    } else {
      Complex rest[kMaxStreams];
      std::copy_n(y, n_, rest);
      trellis.offset = rotate(square(q_, order), n_, rest, trellis.z);
    }
    const bool one_pivot = orders_.table || orders_.count == n_;
    const Layer& pivot = trellis.layers[n_ - 1];
    const Stream& first = alphabets_.streams[pivot.stream[0]];
    trellis.window = {one_pivot ? first.levels(0) : alphabets_.levels, orders_.window};
    if (trellis.window.slack) {
      Complex own;
      pick_column({unbiased, 1}, n_, pivot.stream, &own);
      trellis.window.centre(pivot.grid, own);
    }
  }
}

}  // namespace kernels
