// What a layer's sample says about one axis of its symbol, for kWays paths side by side.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/paths.h"

#define FOR_EACH_LEVEL(i) _Pragma("GCC unroll 8") for (int i = 0; i < kCount; ++i)

namespace kernels {

// A level of an axis, and the log2 of its prior weight.
struct Level {
  Floats x, weight;
};

struct Belief {
  Floats peak, mass;  // The weights of the levels sum to mass 2^peak.
  Floats mean, variance;
};

// Weighs each of `levels[kLevels]`, highest first, by 2^(its own − precision (sample − r x)²).
//
// Most of the time goes to the exponentials. Where the prior weights are symmetric, `kFolded`
// nearly halves them: only the sample's side is weighed, since the weight of −x is that of x
// times a power of one ratio.
template <int kLevels, bool kFolded>
INLINE void believe(const Level* levels, const Floats* samples, Floats r, const Floats* precisions,
                    bool moments, Belief* beliefs) {
  constexpr int kCount = kFolded ? kLevels / 2 : kLevels;
  Floats weights[kWays][kCount], ratios[kWays];
  FOR_EACH_WAY(way) {
    const Floats sample = kFolded ? abs(samples[way]) : samples[way];
    if (kFolded) ratios[way] = exp2(sample * (r * (-4 * levels[kCount - 1].x)) * precisions[way]);
    Floats peak{};
    FOR_EACH_LEVEL(i) {
      const Floats distance = sample - r * levels[i].x;
      weights[way][i] = levels[i].weight - distance * distance * precisions[way];
      peak = i ? max(weights[way][i], peak) : weights[way][i];
    }
    beliefs[way].peak = peak;
  }
  FOR_EACH_WAY(way) {
    Floats* own = weights[way];
    if constexpr (kCount == 2) {
      // One of the two is the peak.
      const Floats lesser = exp2(min(own[0], own[1]) - beliefs[way].peak);
      const Ints first = own[0] > own[1];
      own[0] = first ? splat(1.f) : lesser, own[1] = first ? lesser : splat(1.f);
    } else {
      FOR_EACH_LEVEL(i) own[i] = kCount == 1 ? splat(1.f) : exp2(own[i] - beliefs[way].peak);
    }
  }
  Floats far_moments[kWays] = {};
  FOR_EACH_WAY(way) {
    Floats ratio = kFolded ? ratios[way] : Floats{};
    FOR_EACH_LEVEL(outwards) {
      const int i = kCount - 1 - outwards;
      if (kFolded) {
        const Floats far = weights[way][i] * ratio;
        far_moments[way] += far * levels[i].x;
        weights[way][i] += far;
        ratio *= ratios[way] * ratios[way];
      }
      beliefs[way].mass = outwards ? beliefs[way].mass + weights[way][i] : weights[way][i];
    }
  }
  if (!moments) return;
  Floats shares[kWays];
  FOR_EACH_WAY(way) {
    Floats sum = -2 * far_moments[way];
    FOR_EACH_LEVEL(i) sum += weights[way][i] * levels[i].x;
    shares[way] = 1 / beliefs[way].mass;
    beliefs[way].mean = sum * shares[way];
  }
  FOR_EACH_WAY(way) {
    // E[x²] − mean² would leave a rounding error above the noise at high SNR. On the far side,
    // (−x − mean)² = (x − mean)² + 4 x mean.
    const Floats mean = beliefs[way].mean;
    Floats sum = kFolded ? 4 * far_moments[way] * mean : Floats{};
    FOR_EACH_LEVEL(i) sum += weights[way][i] * (levels[i].x - mean) * (levels[i].x - mean);
    beliefs[way].variance = sum * shares[way];
    if (kFolded) beliefs[way].mean = samples[way] < 0 ? -mean : mean;
  }
}

}  // namespace kernels
