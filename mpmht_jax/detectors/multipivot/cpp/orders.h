// The sorted orders of detectors/driver/sorting.py.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/alphabets.h"
#include "mpmht_jax/signals/triangular.h"

#define FOR_EACH_STREAM(i) _Pragma("GCC unroll 8") for (int i = 0; i < kStreams; ++i)

namespace kernels {

// The stream whose MMSE error is the `place`-th largest, counting from 0.
inline Ints weakest(Matrix error, int streams, int place) {
  Ints found{};
  for (int i = 0; i < streams; ++i) {
    Ints before{};
    for (int j = 0; j < streams; ++j) {
      before -= j < i ? error[j][j].re >= error[i][i].re : error[j][j].re > error[i][i].re;
    }
    found = before == place ? splat(i) : found;
  }
  return found;
}

// Fills `order[streams]`: after `pivot`, always the stream with the least MMSE error given those
// before it. This is a Cholesky factorisation l lᴴ of the error covariance σ² (hᴴh + σ²I)⁻¹, with
// pivoting. So σ l⁻¹ is the order's triangle, which goes to `r` with the pivot last.
template <int kStreams>
void sort_streams(Complex* covariance, Floats sigma, Ints pivot, Ints* order, Matrix r) {
  constexpr int kLast = kStreams - 1;
  const Matrix error{covariance, kStreams};
  Complex factor[kStreams][kStreams];
  Floats variance[kStreams];  // +∞ once decided.
  FOR_EACH_STREAM(i) variance[i] = error[i][i].re;
  Floats own{};
  FOR_EACH_STREAM(i) own = pivot == i ? variance[i] : own;
  Ints stream = order[0] = pivot;
  for (int layer = 0;; ++layer) {
    // `factor` is kept conjugated, which changes no variance. This is the layer's row of l.
    Complex row[kStreams];
    for (int k = 0; k < layer; ++k) {
      pick_column({factor[k], 1}, kStreams, stream, &row[k]);
      row[k].im = -row[k].im;
    }
    const Floats scale = own > 0 ? 1 / sqrt(own) : Floats{};
    r[kLast - layer][kLast - layer] = {sigma * scale, Floats{}};
    for (int j = 0; j < layer; ++j) {
      Complex sum{};
      for (int k = j; k < layer; ++k) subtract_product(sum, row[k], r[kLast - j][kLast - k]);
      r[kLast - j][kLast - layer] = sum * scale;
    }
    if (layer == kLast) return;

    Complex column[kStreams];
    FOR_EACH_STREAM(i) pick_column({error[i], 1}, kStreams, stream, &column[i]);
    for (int k = 0; k < layer; ++k) {
      FOR_EACH_STREAM(i) subtract_product(column[i], factor[k][i], row[k]);
    }
    FOR_EACH_STREAM(i) {
      factor[layer][i] = column[i] * scale;
      // Whatever rounding does, only decided streams are infinite, so none is taken twice.
      variance[i] = max(variance[i] - min(abs2(factor[layer][i]), splat(FLT_MAX)), Floats{});
    }
    FOR_EACH_STREAM(i) variance[i] = stream == i ? splat(INFINITY) : variance[i];
    own = splat(INFINITY);
    FOR_EACH_STREAM(i) {
      stream = variance[i] < own ? splat(i) : stream;
      own = min(variance[i], own);
    }
    order[layer + 1] = stream;
  }
}

}  // namespace kernels
