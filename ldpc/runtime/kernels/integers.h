// Registers of 8- or 16-bit integers, with the saturating arithmetic of fixed-point hardware.
#pragma once

#include <limits>
#include <type_traits>

#include "ldpc/runtime/kernels/simd.h"

namespace kernels {

template <typename T>
struct Integers {
  static constexpr int kCount = sizeof(Ints) / sizeof(T);
  typedef T Vector __attribute__((vector_size(sizeof(Ints))));  // As a mask: -1 or 0.
  typedef std::make_unsigned_t<T> Sizes __attribute__((vector_size(sizeof(Ints))));
  typedef long long Register __attribute__((vector_size(sizeof(Ints))));  // What intrinsics take.
  static constexpr bool kBytes = sizeof(T) == 1;

  static INLINE Vector all(T x) { return x - Vector{}; }

  static INLINE Vector lane_index() {
    Vector index{};
    for (int lane = 0; lane < kCount; ++lane) index[lane] = lane;
    return index;
  }

  static INLINE Vector load(const T* from) {
    Vector x;
    std::memcpy(&x, from, sizeof x);
    return x;
  }

  static INLINE void store(T* to, Vector x) { std::memcpy(to, &x, sizeof x); }

  // Stores kLanes whole numbers that fit.
  static INLINE void store_narrowed(T* to, Floats x) {
    const Ints whole = convert<Ints>(x);
#if LANES == 8
    // GCC would narrow these one by one.
    const __m256i both = (__m256i)whole;
    __m128i narrow = _mm_packs_epi32(_mm256_castsi256_si128(both), _mm256_extracti128_si256(both, 1));
    if (sizeof(T) == 1) narrow = _mm_packs_epi16(narrow, narrow);
#elif LANES == 16
    typedef T Narrow __attribute__((vector_size(kLanes * sizeof(T))));
    const Narrow narrow = __builtin_convertvector(whole, Narrow);
#else
    T narrow[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) narrow[lane] = whole[lane];
#endif
    std::memcpy(to, &narrow, kLanes * sizeof(T));
  }

  static INLINE bool any(Vector mask) {
#if LANES < 16 && defined(X86)
    return X86(movemask_epi8)((Register)mask);
#else
    return kernels::any((Ints)mask != 0);
#endif
  }

  template <typename V>
  static INLINE V min(V a, V b) { return a < b ? a : b; }
  template <typename V>
  static INLINE V max(V a, V b) { return a > b ? a : b; }

  // `x`, which is not the least T, negated where `sign` is negative.
  static INLINE Vector flip(Vector x, Vector sign) {
#if LANES == 8
    const Register value = (Register)x, nonzero = (Register)(sign | 1);
    return (Vector)(kBytes ? X86(sign_epi8)(value, nonzero) : X86(sign_epi16)(value, nonzero));
#else
    return sign < 0 ? -x : x;
#endif
  }

  static INLINE Sizes abs(Vector x) {
#if LANES >= 8
    return (Sizes)(kBytes ? X86(abs_epi8)((Register)x) : X86(abs_epi16)((Register)x));
#else
    return min((Sizes)x, -(Sizes)x);
#endif
  }

#if LANES >= 8
  // Entry `index`, below 16, of a table of bytes that every 16 bytes of `table` repeat.
  static INLINE Sizes look_up(Sizes table, Sizes index) {
    if constexpr (!kBytes) index |= 0x8000;  // That clears the upper byte.
    return (Sizes)X86(shuffle_epi8)((Register)table, (Register)index);
  }
#endif

  // a + b and a - b, saturated to the range of T. `b` is not the least T.
#ifdef X86
  static INLINE Vector add(Vector a, Vector b) {
    const Register x = (Register)a, y = (Register)b;
    return (Vector)(kBytes ? X86(adds_epi8)(x, y) : X86(adds_epi16)(x, y));
  }
  static INLINE Vector subtract(Vector a, Vector b) {
    const Register x = (Register)a, y = (Register)b;
    return (Vector)(kBytes ? X86(subs_epi8)(x, y) : X86(subs_epi16)(x, y));
  }
#else
  static INLINE Vector add(Vector a, Vector b) {
    const Vector most = all(std::numeric_limits<T>::max());
    return a + max(min(b, most - max(a, Vector{})), ~most - min(a, Vector{}));
  }
  static INLINE Vector subtract(Vector a, Vector b) { return add(a, -b); }
#endif
};

}  // namespace kernels
