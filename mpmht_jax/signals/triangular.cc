#include "mpmht_jax/signals/triangular.h"

#define FOR_EACH_ROW(i) _Pragma("GCC unroll 8") for (int64_t i = 0; i < rows; ++i)

namespace kernels {
namespace {

// Calls `function(rows, column)`, where `column` is `source` or, if that is short, a copy of it.
// A short length is passed as a constant, so that loops unroll and the copy stays in registers.
template <int kRows = 1, typename Function>
INLINE auto with_column(Complex* source, int64_t rows, Function function) {
  if constexpr (kRows > 8) {
    return function(rows, source);
  } else {
    if (rows != kRows) return with_column<kRows + 1>(source, rows, function);
    Complex copy[kRows];
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) copy[i] = source[i];
    return function(kRows, copy);
  }
}

INLINE Floats energy(const Complex* a, int64_t rows) {
  Complex sum{};
  FOR_EACH_ROW(i) {
    sum.re += a[i].re * a[i].re;
    sum.im += a[i].im * a[i].im;
  }
  return sum.re + sum.im;
}

// Takes the direction `q` out of `a`, and returns how much of it there was.
INLINE Complex remove(const Complex* q, Complex* a, int64_t rows) {
  Complex straight{}, crossed{};
  FOR_EACH_ROW(i) {
    straight.re += q[i].re * a[i].re;
    straight.im += q[i].im * a[i].im;
    crossed.re += q[i].re * a[i].im;
    crossed.im += q[i].im * a[i].re;
  }
  const Complex part{straight.re + straight.im, crossed.re - crossed.im};
  FOR_EACH_ROW(i) subtract_product(a[i], q[i], part);
  return part;
}

}  // namespace

void gram_schmidt(Matrix a, int columns, Matrix r, bool diagonal) {
  for (int k = 0; k < columns; ++k) {
    const int64_t filled = diagonal ? a.rows - columns + k + 1 : a.rows;
    with_column(a[k], filled, [&](int64_t rows, Complex* q) __attribute__((always_inline)) {
      const Floats length2 = energy(q, rows), scale = inverse_length(length2);
      FOR_EACH_ROW(i) a[k][i] = q[i] = q[i] * scale;
      r[k][k] = {length2 * scale, Floats{}};
      for (int j = k + 1; j < columns; ++j) r[j][k] = remove(q, a[j], rows);
    });
  }
}

Floats rotate(Matrix q, int columns, Complex* y, Complex* z) {
  return with_column(y, q.rows, [&](int64_t rows, Complex* rest) __attribute__((always_inline)) {
    for (int k = 0; k < columns; ++k) z[k] = remove(q[k], rest, rows);
    return energy(rest, rows);
  });
}

}  // namespace kernels
