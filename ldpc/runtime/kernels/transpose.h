// Moves data between XLA's layout, a row per item, and the kernels' layout, a lane per item.
#pragma once

#include <algorithm>
#include <utility>

#include "ldpc/runtime/kernels/simd.h"

namespace kernels {

// The lanes with these numbers, where those of `b` count on from those of `a`.
template <int... kSource>
INLINE Floats shuffle(Floats a, Floats b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, kSource...);
#else
  return __builtin_shuffle(a, b, Ints{kSource...});
#endif
}

constexpr auto kEveryLane = std::make_integer_sequence<int, kLanes>{};

// a[0], b[0], a[1], b[1], ... from the lower (kHalf = 0) or upper (1) halves of `a` and `b`.
template <int kHalf, int... kLane>
INLINE Floats zip(Floats a, Floats b, std::integer_sequence<int, kLane...>) {
  return shuffle<(kHalf * kLanes / 2 + kLane / 2 + kLane % 2 * kLanes)...>(a, b);
}

// Takes turns between `a` and `b`, kSize lanes at a time: their even runs, or with kOdd their odd.
template <int kSize, bool kOdd, int... kLane>
INLINE Floats alternate(Floats a, Floats b, std::integer_sequence<int, kLane...>) {
  return shuffle<(kLane + kOdd * kSize + (kLane & kSize ? kLanes - kSize : 0))...>(a, b);
}

// Transposes a square block by swapping ever larger squares across its diagonal. Only the largest
// cross the halves of an AVX2 register, which is slow.
template <int kSize = 1>
INLINE void transpose(Floats (&block)[kLanes]) {
#pragma GCC unroll 16
  for (int i = 0; i < kLanes; ++i) {
    if (i & kSize) continue;
    const Floats a = block[i], b = block[i | kSize];
    block[i] = alternate<kSize, false>(a, b, kEveryLane);
    block[i | kSize] = alternate<kSize, true>(a, b, kEveryLane);
  }
  if constexpr (2 * kSize < kLanes) transpose<2 * kSize>(block);
}

// Sets `columns[j][lane] = rows[lane * stride + j]` for j < width. Only `count` rows are read,
// from 1 to kLanes; the other lanes repeat the last of them.
inline void rows_to_lanes(const float* rows, int64_t stride, int count, int64_t width,
                          Floats* columns) {
  for (int64_t first = 0; first < width; first += kLanes) {
    const int part = std::min<int64_t>(kLanes, width - first);
    Floats block[kLanes];
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) {
      block[lane] = load(rows + std::min(lane, count - 1) * stride + first, part);
    }
    transpose(block);
#pragma GCC unroll 16
    for (int j = 0; j < kLanes; ++j) {
      if (j < part) columns[first + j] = block[j];
    }
  }
}

// The inverse, which writes `count` rows of float or uint8_t.
template <typename T>
void lanes_to_rows(const Floats* columns, int64_t width, int count, int64_t stride, T* rows) {
  for (int64_t first = 0; first < width; first += kLanes) {
    const int part = std::min<int64_t>(kLanes, width - first);
    Floats block[kLanes];
#pragma GCC unroll 16
    for (int j = 0; j < kLanes; ++j) block[j] = columns[first + std::min(j, part - 1)];
    transpose(block);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) {
      if (lane < count) store(rows + lane * stride + first, block[lane], part);
    }
  }
}

// Gives each lane of `to[count]` the value that lane `lanes[lane]` has in `from[count]`.
// T is a vector, or a struct of vectors.
template <typename T>
void permute_lanes(const T* from, size_t count, Ints lanes, T* to) {
  for (size_t i = 0; i < count * sizeof(T) / sizeof(float); i += kLanes) {
    const Floats x = load(reinterpret_cast<const float*>(from) + i);
#ifdef __clang__
    Floats permuted;
    for (int lane = 0; lane < kLanes; ++lane) permuted[lane] = x[lanes[lane] % kLanes];
#else
    const Floats permuted = __builtin_shuffle(x, lanes);
#endif
    store(reinterpret_cast<float*>(to) + i, permuted);
  }
}

}  // namespace kernels
