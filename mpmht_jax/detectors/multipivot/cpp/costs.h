// Costs, which are minus log-probabilities, and the two ways to merge them.
#pragma once

#include <cfloat>
#include <cmath>

#include "ldpc/runtime/kernels/maths.h"
#include "mpmht_jax/detectors/multipivot/cpp/alphabets.h"

namespace kernels {

// The cost of each value of one bit.
struct Cost {
  Floats zero, one;

  INLINE Floats llr() const { return one - zero; }
};

// Nothing for the value that an LLR favours, and its magnitude for the other.
INLINE Cost prior_cost(Floats llr) { return {max(-llr, Floats{}), max(llr, Floats{})}; }

// As `doubt` in detectors/multipivot/priors.py.
inline void find_doubts(const Floats* prior, int bits, Floats* doubts) {
  Floats sum{};
  for (int i = 0; i < bits; ++i) sum += doubts[i] = min(prior[i] * prior[i], splat(1e4f));
  for (int i = 0; i < bits; ++i) doubts[i] = exp((doubts[i] - sum) * (0.25f / bits));
}

// The cost of two events, which may both be +∞, if `share` of the less likely one counts.
INLINE Floats either(Floats a, Floats b, Floats share = splat(1.f)) {
  return min(a, b) - log(1 + share * decay((min(a, splat(FLT_MAX)) - b) * kLog2E));
}

enum class Combine { kMaxLog, kLogSum };

// The costs of two unions, each of its event in `start` and `count` more, which `event(i)` gives.
// Any may be +∞. Two at a time keep the processor busier.
template <Combine kCombine, typename Event>
INLINE Cost merge(Cost start, int count, Event event) {
  Cost least = start;
  for (int i = 0; i < count; ++i) {
    least = {min(event(i).zero, least.zero), min(event(i).one, least.one)};
  }
  if (kCombine == Combine::kMaxLog) return least;
  const Cost anchor{min(least.zero, splat(FLT_MAX)), min(least.one, splat(FLT_MAX))};
  const auto share = [](Floats most, Floats cost) { return decay((most - cost) * kLog2E); };
  Floats zeros = share(anchor.zero, start.zero), ones = share(anchor.one, start.one);
  for (int i = 0; i < count; ++i) {
    zeros += share(anchor.zero, event(i).zero);
    ones += share(anchor.one, event(i).one);
  }
  return {least.zero - log(zeros), least.one - log(ones)};
}

// Merges the cost of each level of one axis into that axis's entries of `costs[stream.bits]`.
template <Combine kCombine>
void merge_levels(const Stream& stream, int axis, const Floats* levels, Cost* costs) {
  Floats by_label[kMaxLevels];
  for (int i = 0; i < stream.levels(axis); ++i) by_label[stream.label(axis, i)] = levels[i];
  for (int bit = axis; bit < stream.bits; bit += 2) {
    const int mask = stream.label_mask(bit);
    costs[bit] = merge<kCombine>(costs[bit], stream.levels(axis) / 2, [&](int i) {
      const int label = i + (i & -mask);  // The i-th label with this bit clear.
      return Cost{by_label[label], by_label[label + mask]};
    });
  }
}

}  // namespace kernels
