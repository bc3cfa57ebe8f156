// The sorted orders of detectors/orders.py.
#pragma once

#include "mpmht_jax/kernels/alphabets.h"
#include "mpmht_jax/kernels/triangular.h"

namespace kernels {

// Sets `column[0 .. rows)` to the column `which` of `a`, lane by lane.
INLINE void pick_column(Matrix a, int columns, Ints which, Complex* column) {
  for (int i = 0; i < a.rows; ++i) {
    Complex x = a[0][i];
#pragma GCC unroll 8
    for (int j = 1; j < kMaxStreams; ++j) {
      if (j >= columns) break;
      x.re = which == j ? a[j][i].re : x.re;
      x.im = which == j ? a[j][i].im : x.im;
    }
    column[i] = x;
  }
}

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
// before it. This is a Cholesky factorisation of the error covariance, with pivoting.
inline void sort_streams(Matrix error, int streams, Ints pivot, Ints* order) {
  Complex factor[kMaxStreams][kMaxStreams];
  Floats variance[kMaxStreams];
  for (int i = 0; i < streams; ++i) variance[i] = error[i][i].re;
  order[0] = pivot;
  Ints left = splat((1 << streams) - 1);
  for (int layer = 0; layer + 1 < streams; ++layer) {
    const Ints stream = order[layer];
    Floats own{};
    for (int i = 0; i < streams; ++i) {
      own = stream == i ? variance[i] : own;
      left = stream == i ? left & ~(1 << i) : left;
    }
    // The last stream needs no choosing.
    if (layer + 2 < streams) {
      Complex* column = factor[layer];
      pick_column(error, streams, stream, column);
      for (int k = 0; k < layer; ++k) {
        Complex entry;
        pick_column({factor[k], 1}, streams, stream, &entry);
        for (int i = 0; i < streams; ++i) {
          subtract_product(column[i], factor[k][i], {entry.re, -entry.im});
        }
      }
      const Floats scale = own > 0 ? 1 / sqrt(own) : Floats{};
      for (int i = 0; i < streams; ++i) {
        column[i] = column[i] * scale;
        // Errors stay in [0, ∞) whatever rounding does.
        variance[i] = max(variance[i] - abs2(column[i]), Floats{});
      }
    }
    Floats least = splat(INFINITY);
    Ints strongest{};
    for (int i = 0; i < streams; ++i) {
      const Floats candidate = (left & 1 << i) != 0 ? variance[i] : splat(INFINITY);
      strongest = candidate < least ? splat(i) : strongest;
      least = min(candidate, least);
    }
    order[layer + 1] = strongest;
  }
}

}  // namespace kernels
