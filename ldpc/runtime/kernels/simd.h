// The portable vector types: one item of the batch per lane, as many lanes as a register holds.
//
// They are GCC and Clang vector extensions, so arithmetic, comparisons and `mask ? a : b` work
// lane by lane, and a scalar operand stands for all lanes. On ARM the baseline compiles to NEON.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__AVX2__)
// GCC 12 warns of the operands that its own intrinsics leave undefined on purpose.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

// X86(op) names the intrinsic of this register width.
#if defined(__AVX512F__)
#define LANES 16
#define X86(op) _mm512_##op
#elif defined(__AVX2__)
#define LANES 8
#define X86(op) _mm256_##op
#elif defined(__SSE2__)
#define LANES 4
#define X86(op) _mm_##op
#else
#define LANES 4
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))

namespace kernels {

constexpr int kLanes = LANES;

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));  // As a mask: -1 or 0.
using Words = uint32_t __attribute__((vector_size(4 * kLanes)));

// A cast between these types keeps the bits; `convert` keeps the value, rounding towards zero.
template <typename To, typename From>
INLINE To convert(From x) {
  return __builtin_convertvector(x, To);
}

INLINE Floats splat(float x) { return x - Floats{}; }
INLINE Ints splat(int32_t x) { return x - Ints{}; }

// 0, 1, 2, ...
INLINE Ints lane_index() {
  Ints index{};
  for (int lane = 0; lane < kLanes; ++lane) index[lane] = lane;
  return index;
}

// Loads and stores need no alignment. Those with a count touch only that many values, at most
// kLanes, and the lanes that are not loaded are zero.
INLINE Floats load(const float* from) {
  Floats x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

INLINE void store(float* to, Floats x) { std::memcpy(to, &x, sizeof x); }

INLINE Floats load(const float* from, int count) {
#if LANES == 16
  return _mm512_maskz_loadu_ps((1u << count) - 1, from);
#else
  if (count == kLanes) return load(from);
  Floats x{};
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = lane < count ? from[lane] : 0;
  return x;
#endif
}

INLINE void store(float* to, Floats x, int count) {
#if LANES == 16
  _mm512_mask_storeu_ps(to, (1u << count) - 1, x);
#else
  if (count == kLanes) return store(to, x);
  for (int lane = 0; lane < count; ++lane) to[lane] = x[lane];
#endif
}

// Stores whole numbers from 0 to 255 as bytes.
INLINE void store(uint8_t* to, Floats x, int count) {
  const Ints whole = convert<Ints>(x);
#if LANES == 16
  _mm512_mask_cvtepi32_storeu_epi8(to, (1u << count) - 1, (__m512i)whole);
#else
  for (int lane = 0; lane < count; ++lane) to[lane] = whole[lane];
#endif
}

// `min` and `max` return `b` if either operand is NaN.
#ifdef X86
INLINE Floats min(Floats a, Floats b) { return X86(min_ps)(a, b); }
INLINE Floats max(Floats a, Floats b) { return X86(max_ps)(a, b); }
INLINE Floats sqrt(Floats x) { return X86(sqrt_ps)(x); }
#else
INLINE Floats min(Floats a, Floats b) { return a < b ? a : b; }
INLINE Floats max(Floats a, Floats b) { return a > b ? a : b; }
INLINE Floats sqrt(Floats x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
}
#endif

// `x` within [0, `most`]. Such floats order as their bits do, and more units can compare integers.
INLINE Floats clamp(Floats x, Floats most) {
  if (kLanes == 4) return min(max(x, Floats{}), most);
  const Ints positive = (Ints)x > 0 ? (Ints)x : Ints{}, limit = (Ints)most;
  return (Floats)(positive < limit ? positive : limit);
}

INLINE Floats abs(Floats x) { return (Floats)((Ints)x & INT32_MAX); }

// To the nearest whole number, ties to even, for |x| < 2^22.
INLINE Floats round(Floats x) {
#if LANES == 16
  return _mm512_roundscale_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#elif LANES == 8
  return _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#else
  return x + 0x1.8p23f - 0x1.8p23f;
#endif
}

INLINE bool any(Ints mask) {
#if LANES == 16
  return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(X86)
  return X86(movemask_ps)((Floats)mask);
#else
  return mask[0] | mask[1] | mask[2] | mask[3];
#endif
}

INLINE bool all(Ints mask) { return !any(~mask); }

}  // namespace kernels
