// Costs, which are minus log-probabilities, and the two ways to merge them.
#pragma once

#include <cfloat>
#include <cmath>

#include "ldpc/kernels/maths.h"
#include "mpmht_jax/kernels/alphabets.h"

namespace kernels {

// The cost of each value of one bit.
struct Cost {
  Floats zero, one;

  INLINE Floats llr() const { return one - zero; }
};

// Nothing for the value that an LLR favours, and its magnitude for the other.
INLINE Cost prior_cost(Floats llr) { return {max(-llr, Floats{}), max(llr, Floats{})}; }

enum class Combine { kMaxLog, kLogSum };

// The cost of the union of `count` events, whose own costs may be +∞.
template <Combine kCombine>
INLINE Floats merge(const Floats* costs, int count, int stride = 1) {
  Floats least = splat(INFINITY);
  for (int i = 0; i < count; ++i) least = min(costs[i * stride], least);
  if (kCombine == Combine::kMaxLog || count == 1) return least;
  const Floats anchor = min(least, splat(FLT_MAX));
  Floats mass{};
  for (int i = 0; i < count; ++i) mass += exp(anchor - costs[i * stride]);
  return least - log(mass);
}

// Sets the entries of `costs[stream.bits]` that belong to one axis, from the cost of each level.
template <Combine kCombine>
void merge_levels(const Stream& stream, int axis, const Floats* levels, Cost* costs) {
  for (int bit = axis; bit < stream.bits; bit += 2) {
    Floats halves[2][kMaxLevels / 2];
    int counts[2] = {};
    for (int index = 0; index < stream.levels(axis); ++index) {
      const int value = stream.label(bit, index);
      halves[value][counts[value]++] = levels[index];
    }
    costs[bit] = {merge<kCombine>(halves[0], counts[0]), merge<kCombine>(halves[1], counts[1])};
  }
}

}  // namespace kernels
