// Complex numbers of two 16-bit integers, one per lane, so that an instruction serves both axes.
#pragma once

#include "ldpc/runtime/kernels/integers.h"
#include "ldpc/runtime/kernels/transpose.h"

namespace kernels {

using Shorts = Integers<int16_t>;
using Pairs = Shorts::Vector;  // The real part comes first.

INLINE Pairs join(Ints re, Ints im) {
#if LANES == 8
  return (Pairs)X86(blend_epi16)((Shorts::Register)re, (Shorts::Register)((Words)im << 16), 0xaa);
#else
  return (Pairs)(((Words)re & 0xffff) | (Words)im << 16);
#endif
}

INLINE Pairs join(int re, int im) { return join(splat(re), splat(im)); }
INLINE Ints part(Pairs x, int axis) { return (Ints)((Words)x << (axis ? 0 : 16)) >> 16; }
INLINE Pairs shifted_up(Pairs x, int bits) { return (Pairs)((Shorts::Sizes)x << bits); }

template <int kRe, int kIm, int... kPlace>
INLINE Pairs parts(Pairs x, std::integer_sequence<int, kPlace...>) {
#ifdef __clang__
  return __builtin_shufflevector(x, x, (kPlace / 2 * 2 + (kPlace % 2 ? kIm : kRe))...);
#else
  return __builtin_shuffle(x, Pairs{(kPlace / 2 * 2 + (kPlace % 2 ? kIm : kRe))...});
#endif
}

// The pairs of these two axes of `x`.
template <int kRe, int kIm>
INLINE Pairs parts(Pairs x) {
  return parts<kRe, kIm>(x, std::make_integer_sequence<int, Shorts::kCount>{});
}

// a b / 2^15 on each axis, rounded with ties upwards.
INLINE Pairs product(Pairs a, Pairs b) {
#if LANES >= 8
  return (Pairs)X86(mulhrs_epi16)((Shorts::Register)a, (Shorts::Register)b);
#else
  const auto on = [&](int axis) { return (part(a, axis) * part(b, axis) + (1 << 14)) >> 15; };
  return join(on(0), on(1));
#endif
}

// `x`, negated where `sign` is negative. Where that is 0, the result may be 0 too.
INLINE Pairs with_sign(Pairs x, Pairs sign) {
#if LANES == 8
  return (Pairs)X86(sign_epi16)((Shorts::Register)x, (Shorts::Register)sign);
#else
  return sign < 0 ? -x : x;
#endif
}

}  // namespace kernels
