// The two integer check rules. A check keeps its least magnitude, and joins all others into `rest`.
#pragma once

#include "ldpc/runtime/kernels/integers.h"

namespace kernels {

// Offset min-sum, for which `rest` is the second least magnitude.
template <typename T>
struct OffsetMinimum {
  using I = Integers<T>;
  using Vector = typename I::Vector;
  using Sizes = typename I::Sizes;

  Vector offset;

  static INLINE Sizes start(Sizes most, Sizes) { return most; }
  static INLINE Sizes join(Sizes a, Sizes b) { return I::min(a, b); }
  INLINE Vector to_least(Sizes rest) const { return I::max((Vector)rest, offset) - offset; }
  INLINE Vector to_others(Sizes, Sizes least) const { return to_least(least); }
};

// Min-star, as in min_star.py.
template <typename T>
class BoxPlus {
  using I = Integers<T>;
  using Vector = typename I::Vector;
  using Sizes = typename I::Sizes;

 public:
  // Bit i of `falls`, which is below 2^15, says that the table falls by one after entry i.
  explicit BoxPlus(int falls) {
#if LANES >= 8
    uint8_t entries[sizeof table_];
    for (int i = 15, entry = 0; i >= 0; --i) entries[i] = entry += falls >> i & 1;
    for (size_t i = 16; i < sizeof entries; i += 16) std::memcpy(entries + i, entries, 16);
    std::memcpy(&table_, entries, sizeof table_);
#else
    for (; falls; falls &= falls - 1) ends_[count_++] = I::all(__builtin_ctz(falls) + 1);
#endif
  }

  static INLINE Sizes start(Sizes, Sizes largest) { return largest; }

  INLINE Sizes join(Sizes a, Sizes b) const {
    const Sizes low = I::min(a, b), last = (Sizes)I::all(15);
    const Sizes gap = I::min(I::max(a, b) - low, last), sum = I::min(a + b, last);
#if LANES >= 8
    return low + I::look_up(table_, sum) - I::look_up(table_, gap);
#else
    Vector joined = (Vector)low;  // Without a byte shuffle, each fall is a comparison.
    for (int i = 0; i < count_; ++i) joined += ((Vector)gap < ends_[i]) - ((Vector)sum < ends_[i]);
    return (Sizes)joined;
#endif
  }

  static INLINE Vector to_least(Sizes rest) { return (Vector)rest; }
  INLINE Vector to_others(Sizes rest, Sizes least) const { return (Vector)join(rest + 1, least); }

 private:
#if LANES >= 8
  Sizes table_;
#else
  Vector ends_[15] = {};
  int count_ = 0;
#endif
};

}  // namespace kernels
