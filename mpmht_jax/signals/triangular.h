// Complex numbers, small matrices and their QR factorisation, as in
// signals/triangular.py.
#pragma once

#include <cfloat>

#include "ldpc/runtime/kernels/simd.h"

namespace kernels {

struct Complex {
  Floats re, im;

  // Left to itself, GCC copies a struct in halves of an AVX2 register, and the next whole load of
  // it stalls until both are stored.
  Complex() = default;
  INLINE Complex(Floats re, Floats im) : re(re), im(im) {}
  INLINE Complex(const Complex& x) : re(x.re), im(x.im) {}
  INLINE Complex& operator=(const Complex& x) { return re = x.re, im = x.im, *this; }
};

INLINE Complex operator*(Complex a, Floats b) { return {a.re * b, a.im * b}; }
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE Floats abs2(Complex a) { return a.re * a.re + a.im * a.im; }
INLINE Floats dot(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }

// a += b c
INLINE void add_product(Complex& a, Complex b, Complex c) {
  a.re = a.re + b.re * c.re - b.im * c.im;
  a.im = a.im + b.re * c.im + b.im * c.re;
}

// a -= b c
INLINE void subtract_product(Complex& a, Complex b, Complex c) {
  a.re = a.re - b.re * c.re + b.im * c.im;
  a.im = a.im - b.re * c.im - b.im * c.re;
}

// A view of a matrix stored by columns: `a[column][row]`.
struct Matrix {
  Complex* data;
  int64_t rows;

  Complex* operator[](int64_t column) const { return data + column * rows; }
};

// Sets `column` to the column `which` of `a`, lane by lane.
template <typename Count>
INLINE void pick_column(Matrix a, Count columns, Ints which, Complex* column) {
  for (int i = 0; i < a.rows; ++i) {
    Complex x = a[0][i];
    const auto offer = [&](int j) {
      const Complex other = a[j][i];
      x = {which == j ? other.re : x.re, which == j ? other.im : x.im};
    };
#pragma GCC unroll 8
    for (int j = 1; j < 8; ++j) {
      if (j >= columns) break;
      offer(j);
    }
    for (int j = 8; j < columns; ++j) offer(j);
    column[i] = x;
  }
}

// Below this, the energy of a column is only the rounding error of a normalised channel.
constexpr float kDeadEnergy = FLT_EPSILON * FLT_EPSILON;

// What gives a column of this energy unit length, or 0 if it is dead.
INLINE Floats inverse_length(Floats energy) {
  return energy > kDeadEnergy ? 1 / sqrt(energy) : Floats{};
}

// Modified Gram-Schmidt: turns `a` into q, and fills the upper triangle of `r`. Any rank will do.
// If `a` ends in a `diagonal` block, the zeros below that are skipped.
void gram_schmidt(Matrix a, int columns, Matrix r, bool diagonal = false);

// Sets `z` so that ‖y − q r x‖² = ‖z − r x‖² + residual, and returns the residual. Spoils `y`.
Floats rotate(Matrix q, int columns, Complex* y, Complex* z);

}  // namespace kernels
