// Updates a QR factorisation when its first column moves to the end, as it does from each cyclic
// order to the next. That takes n − 1 plane reflections: O(n²), where a new one takes O(n³).
#pragma once

#include "mpmht_jax/signals/triangular.h"

namespace kernels {

// The unitary matrix [c̄ s; s −c], on two adjacent rows.
struct Reflection {
  Complex c;
  Floats s;

  // Returns the new upper entry, and leaves the new lower one in `upper`, for the next reflection.
  INLINE Complex apply(Complex& upper, Complex lower) const {
    Complex top = lower * s, bottom = upper * s;
    subtract_product(top, {-c.re, c.im}, upper);
    subtract_product(bottom, c, lower);
    upper = bottom;
    return top;
  }
};

// Fills the triangle `r` and `reflections[n − 1]` from the triangle `old`, of n columns.
template <int n>
void cycle_columns(Matrix old, Matrix r, Reflection* reflections) {
  Complex row[n];  // What the reflections so far have left of the first row.
  for (int j = 0; j < n; ++j) row[j] = old[(j + 1) % n][0];
#pragma GCC unroll 8
  for (int k = 0; k + 1 < n; ++k) {
    const Floats below = old[k + 1][k + 1].re, length2 = abs2(row[k]) + below * below;
    const Floats scale = inverse_length(length2);
    // A dead column swaps the rows, which leaves it the zero row that Gram-Schmidt would.
    const Reflection reflection{row[k] * scale, scale > 0 ? below * scale : splat(1.f)};
    r[k][k] = {length2 * scale, Floats{}};
#pragma GCC unroll 8
    for (int j = k + 1; j + 1 < n; ++j) r[j][k] = reflection.apply(row[j], old[j + 1][k + 1]);
    r[n - 1][k] = reflection.apply(row[n - 1], Complex{});
    reflections[k] = reflection;
  }
  r[n - 1][n - 1] = row[n - 1];
}

// Takes the samples `old[n]` through the same reflections, to `z[n]`.
inline void cycle_samples(const Reflection* reflections, int n, const Complex* old, Complex* z) {
  Complex rest = old[0];
  for (int k = 0; k + 1 < n; ++k) z[k] = reflections[k].apply(rest, old[k + 1]);
  z[n - 1] = rest;
}

}  // namespace kernels
