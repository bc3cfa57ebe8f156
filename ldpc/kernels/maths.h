// Exponentials and logarithms on all lanes, to a few units in the last place of float32.
#pragma once

#include "ldpc/kernels/simd.h"

namespace kernels {

constexpr float kLn2 = 0.693147181f;
constexpr float kLog2E = 1.44269504f;

// c0 + c1 x + c2 x² + ...
template <typename... Rest>
INLINE Floats polynomial(Floats x, float c0, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return splat(c0);
  } else {
    return polynomial(x, rest...) * x + c0;
  }
}

// 2^x for x up to 127. It is 0 from -127 down to -inf, and keeps NaN.
INLINE Floats exp2(Floats x) {
  // Both polynomials are minimax fits of 2^f, exact at 0: on [0, 1] and on [-1/2, 1/2].
#if LANES == 16
  // At -inf, f is NaN, which the scaling turns into 0.
  const Floats f = x - _mm512_roundscale_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
  return _mm512_scalef_ps(
      polynomial(f, 1.f, 0.693151312f, 0.24016445f, 0.0557999146f, 0.00901702829f, 0.00186713102f),
      x);
#else
  // Adding 1.5 * 2^23 rounds to a whole number, which lands in the low bits with its bias.
  constexpr float kRounder = 0x1.8p23f + 127;
  x = max(splat(-127.f), x);
  const Floats rounded = x + kRounder;
  const Floats power = (Floats)((Words)rounded << 23);
  return power * polynomial(x - (rounded - kRounder), 1.f, 0.693146978f, 0.240222421f,
                            0.0555073375f, 0.00967151297f, 0.00132647274f);
#endif
}

INLINE Floats exp(Floats x) { return exp2(x * kLog2E); }

// ln x for finite x > 0. It is about -88 at 0, and does not keep NaN.
INLINE Floats log(Floats x) {
  // x = 2^exponent * m with m in [1/√2, √2), and ln m = 2 atanh(s).
  constexpr uint32_t kRootHalf = 0x3f3504f3;
  const Ints exponent = (Ints)((Words)x - kRootHalf) >> 23;
  const Floats m = (Floats)((Words)x - ((Words)exponent << 23));
  const Floats s = (m - 1) / (m + 1);
  return convert<Floats>(exponent) * kLn2 +
         s * polynomial(s * s, 2.f, 2.f / 3, 2.f / 5, 2.f / 7, 2.f / 9);
}

}  // namespace kernels
