// What a layer's sample says about one axis of its symbol, for several paths side by side.
#pragma once

#include "mpmht_jax/detectors/multipivot/paths.h"

#define FOR_EACH_LEVEL(i, first) _Pragma("GCC unroll 8") for (int i = first; i < kCount; ++i)

namespace kernels {

// A level of an axis, and the log2 of its prior weight.
struct Level {
  Floats x, weight;
};

struct Belief {
  Ways peak, mass;  // The weights of the levels sum to mass 2^peak.
  Ways mean, variance;
};

// `yes` where the sign bit of `x` is set, and otherwise `no`.
INLINE Ways if_negative(const Ways& x, const Ways& yes, const Ways& no) {
  return each([](Floats x, Floats yes, Floats no) { return (Ints)x < 0 ? yes : no; }, x, yes, no);
}

// Weighs each of `levels[kCount]` by 2^(its own − precision (sample − r x)²).
template <int kCount, bool kMoments>
INLINE Belief believe(const Level* levels, const Ways& sample, Floats r, const Ways& precision) {
  Ways weights[kCount], peak = -INFINITY, mass = 0.f, sum = 0.f;
  FOR_EACH_LEVEL(i, 0) {
    const Ways distance = sample - r * levels[i].x;
    weights[i] = levels[i].weight - distance * distance * precision;
    peak = each([](Floats a, Floats b) { return max(a, b); }, weights[i], peak);
  }
  if constexpr (kCount == 2) {
    // One of the two is the peak.
    const Ways rise = weights[1] - weights[0], lesser = decay(rise);
    weights[0] = if_negative(rise, 1.f, lesser), weights[1] = if_negative(rise, lesser, 1.f);
  } else {
    FOR_EACH_LEVEL(i, 0) weights[i] = decay(weights[i] - peak);
  }
  FOR_EACH_LEVEL(i, 0) mass += weights[i];
  if (!kMoments) return {peak, mass, 0.f, 0.f};
  FOR_EACH_LEVEL(i, 0) sum += weights[i] * levels[i].x;
  const Ways share = 1.f / mass, mean = sum * share;
  // E[x²] − mean² would leave a rounding error above the noise at high SNR.
  sum = 0.f;
  FOR_EACH_LEVEL(i, 0) sum += weights[i] * (levels[i].x - mean) * (levels[i].x - mean);
  return {peak, mass, mean, sum * share};
}

// The same for the levels ±(2i + 1) `unit`, i < kCount, whose own weights are e^(x²) alone.
//
// Only the sample's side is weighed: the weight of −x is that of x times a power of one ratio.
// There the log2 of a weight rises by `pull` − i `bend` from level i − 1 to level i, so the weights
// are running products of kCount − 1 exponentials, all taken away from the peak.
template <int kCount, bool kMoments>
INLINE Belief believe_symmetric(Floats unit, const Ways& sample, Floats r, const Ways& precision) {
  const Ways size = each([](Floats x) { return abs(x); }, sample);
  const Ways gain = precision * (4 * r * unit), pull = size * gain;
  const Ways bend = gain * (2 * r * unit) - 8 * kLog2E * unit * unit;
  Ways weights[kCount], inwards[kCount], x = unit, product = 1.f;
  weights[0] = 1.f;
  FOR_EACH_LEVEL(i, 1) {
    const Ways rise = pull - bend * (1.f * i), lesser = decay(rise);
    weights[i] = weights[i - 1] * if_negative(rise, lesser, 1.f);
    inwards[i] = if_negative(rise, 1.f, lesser);
    x = if_negative(rise, x, unit * (2.f * i + 1));
  }
  FOR_EACH_LEVEL(i, 1) product *= inwards[kCount - i], weights[kCount - 1 - i] *= product;
  const Ways distance = size - x * r, peak = x * x * kLog2E - distance * distance * precision;

  // `beyond` is the first moment of the far side, in units.
  Ways ratio = decay(pull), beyond = weights[0] * ratio;
  const Ways square = ratio * ratio;
  Ways mass = weights[0] = weights[0] + beyond, sum = mass;
  FOR_EACH_LEVEL(i, 1) {
    ratio *= square;
    const Ways far = weights[i] * ratio;
    weights[i] += far, mass += weights[i];
    if (kMoments) beyond += far * (2.f * i + 1), sum += weights[i] * (2.f * i + 1);
  }
  if (!kMoments) return {peak, mass, 0.f, 0.f};
  const Ways share = 1.f / mass, mean = (sum - (beyond + beyond)) * share;
  // On the far side, (−x − mean)² = (x − mean)² + 4 x mean.
  sum = beyond * 4.f * mean;
  FOR_EACH_LEVEL(i, 0) sum += weights[i] * (2.f * i + 1 - mean) * (2.f * i + 1 - mean);
  return {peak, mass, mean * if_negative(sample, -unit, unit), sum * share * (unit * unit)};
}

}  // namespace kernels
