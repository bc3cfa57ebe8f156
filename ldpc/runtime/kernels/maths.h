// Exponentials and logarithms on all lanes, to a few units in the last place of float32.
#pragma once

#include "ldpc/runtime/kernels/simd.h"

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

// A minimax fit of 2^f on [-1/2, 1/2], exact at 0.
INLINE Floats exp2_near_zero(Floats f) {
  return polynomial(f, 1.f, 0.693146978f, 0.240222421f, 0.0555073375f, 0.00967151297f,
                    0.00132647274f);
}

// 2^(x scale), where that exponent is from -127, which gives 0, up to 127.
INLINE Floats exp2_in_range(Floats x, float scale = 1) {
#if LANES == 16
  // The polynomial is a minimax fit of 2^f on [0, 1], exact at 0.
  x *= scale;
  const Floats f = _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
  return _mm512_scalef_ps(
      polynomial(f, 1.f, 0.693151312f, 0.24016445f, 0.0557999146f, 0.00901702829f, 0.00186713102f),
      x);
#else
  // Adding 1.5 * 2^23 rounds to a whole number, which lands in the low bits with its bias.
  constexpr float kRounder = 0x1.8p23f + 127;
  const Floats rounded = x * scale + kRounder;
  const Floats power = (Floats)((Words)rounded << 23);
  return power * exp2_near_zero(x * scale - (rounded - kRounder));
#endif
}

// 2^x for x up to 127. It is 0 from -127 down to -inf, and keeps NaN.
INLINE Floats exp2(Floats x) { return exp2_in_range(kLanes == 16 ? x : max(splat(-127.f), x)); }

INLINE Floats exp(Floats x) { return exp2(x * kLog2E); }

// 2^-|x|, where anything below 2^-125 may come out as that. With AVX2 it leaves the multipliers
// nothing but the polynomial.
INLINE Floats decay(Floats x) {
  if (kLanes != 8) return exp2(-abs(x));
  const Words negative = (Words)x | 1u << 31, least = (Words)splat(-125.f);
  const Floats bounded = (Floats)(negative < least ? negative : least);
  const Floats rounded = bounded + 0x1.8p23f;
  return (Floats)((Words)exp2_near_zero(bounded - (rounded - 0x1.8p23f)) + ((Words)rounded << 23));
}

// ln(a / b) for a > 0 and b >= 0, with a single division. It is exactly 0 where they are equal.
INLINE Floats log_ratio(Floats a, Floats b) {
  // Scale b by the power of two that brings it nearest to a. The rest is 2 atanh(s) for |s| <= 1/5.
  constexpr int32_t kOctave = 1 << 23;
  const Ints octaves = ((Ints)a - (Ints)b + kOctave / 2) & -kOctave;
  b = (Floats)((Ints)b + octaves);
  const Floats s = (a - b) / (a + b);
  return s * polynomial(s * s, 2.f, 0.66641882f, 0.41767349f) +
         convert<Floats>(octaves) * (kLn2 / kOctave);
}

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
