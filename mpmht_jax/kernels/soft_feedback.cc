#include "mpmht_jax/kernels/soft_feedback.h"

#define FOR_EACH_LEVEL(i) _Pragma("GCC unroll 8") for (int i = 0; i < kLevels; ++i)

namespace kernels {
namespace {

// What one layer's sample says about one axis of its symbol. Its total weight is mass 2^peak.
struct Belief {
  Floats peak, mass, mean, variance;
};

// `sharpness` is √(log2(e) / v) for a noise variance v.
template <int kLevels, typename Level>
INLINE Belief believe(Floats sample, Floats sharpness, const Level* levels, bool with_moments) {
  Floats weights[kLevels];
  Belief belief{};
  FOR_EACH_LEVEL(i) {
    const Floats distance = (sample - levels[i].received) * sharpness;
    weights[i] = levels[i].weight - distance * distance;
    belief.peak = i ? max(weights[i], belief.peak) : weights[i];
  }
  FOR_EACH_LEVEL(i) {
    weights[i] = exp2(weights[i] - belief.peak);
    belief.mass += weights[i];
  }
  if (!with_moments) return belief;
  const Floats share = 1 / belief.mass;
  FOR_EACH_LEVEL(i) belief.mean += weights[i] * levels[i].x;
  belief.mean *= share;
  // E[x²] − mean² would leave a rounding error above the noise at high SNR.
  FOR_EACH_LEVEL(i) {
    const Floats deviation = levels[i].x - belief.mean;
    belief.variance += weights[i] * deviation * deviation;
  }
  belief.variance *= share;
  return belief;
}

}  // namespace

SoftFeedback::SoftFeedback(const Alphabets& alphabets)
    : alphabets_(alphabets),
      weights_(alphabets.count * 2 * alphabets.levels),
      levels_(weights_.size()),
      pivot_costs_(alphabets.levels * alphabets.levels) {
  weigh_levels(nullptr);
}

void SoftFeedback::weigh_levels(const Floats* prior) {
  for (int row = 0; row < 2 * alphabets_.count; ++row) {
    const Stream& stream = alphabets_.streams[row / 2];
    const int axis = row % 2;
    for (int index = 0; index < alphabets_.levels; ++index) {
      // The MMSE factor has a Gaussian prior built in; adding the level's energy removes it.
      const Floats x = alphabets_.grids[row / 2].level(axis, splat(1.f * index));
      Floats weight = index < stream.levels(axis) ? x * x : splat(-INFINITY);
      for (int bit = axis; prior && bit < stream.bits; bit += 2) {
        const Cost cost = prior_cost(prior[stream.first_bit + bit]);
        weight -= stream.label(bit, index) ? cost.one : cost.zero;
      }
      weights_[row * alphabets_.levels + index] = weight * kLog2E;
    }
  }
}

void SoftFeedback::place_levels(const Trellis& trellis) {
  const int size = alphabets_.levels;
  for (int k = 0; k < alphabets_.count; ++k) {
    const Layer& layer = trellis.layers[k];
    for (int axis : {0, 1}) {
      for (int index = 0; index < size; ++index) {
        const int at = axis * size + index;
        Floats weight = weights_[at];
        for (int s = 1; s < alphabets_.count; ++s) {
          weight = layer.stream == s ? weights_[s * 2 * size + at] : weight;
        }
        const Floats x = layer.grid.level(axis, splat(1.f * index));
        levels_[k * 2 * size + at] = {x, trellis.r[k][k].re * x, weight};
      }
    }
  }
}

template <int kLevels>
void SoftFeedback::walk(const Trellis& trellis) {
  if constexpr (kLevels < kMaxLevels) {
    if (kLevels < alphabets_.levels) return walk<2 * kLevels>(trellis);
  }
  const int last = alphabets_.count - 1, side = trellis.pivot_levels;
  const Floats precision = 1 / trellis.noise;
  for (int first = 0; first < side * side; first += kWays) {
    Complex mean[kMaxStreams][kWays];
    Floats variance[kMaxStreams][kWays], cost[kWays];
    FOR_EACH_WAY(way) {
      const Level& re = levels_[last * 2 * kLevels + (first + way) / side];
      const Level& im = levels_[(last * 2 + 1) * kLevels + (first + way) % side];
      const Complex error{trellis.z[last].re - re.received, trellis.z[last].im - im.received};
      cost[way] = (trellis.offset + abs2(error)) * precision - (re.weight + im.weight) * kLn2;
      mean[last][way] = {re.x, im.x};
      variance[last][way] = Floats{};
    }
    for (int k = last - 1; k >= 0; --k) {
      Complex sample[kWays];
      Floats spread[kWays], sharpness[kWays];
      FOR_EACH_WAY(way) sample[way] = trellis.z[k], spread[way] = trellis.noise;
      for (int j = last; j > k; --j) {
        FOR_EACH_WAY(way) {
          subtract_product(sample[way], trellis.r[j][k], mean[j][way]);
          // What is still unsure about the earlier symbols acts as more noise.
          spread[way] += abs2(trellis.r[j][k]) * variance[j][way];
        }
      }
      FOR_EACH_WAY(way) {
        spread[way] = 1 / spread[way];
        sharpness[way] = sqrt(spread[way] * kLog2E);
      }
      const Level* levels = &levels_[k * 2 * kLevels];
      for (int way = 0; way < kWays; ++way) {
        const Belief re = believe<kLevels>(sample[way].re, sharpness[way], levels, k > 0);
        const Belief im = believe<kLevels>(sample[way].im, sharpness[way], levels + kLevels, k > 0);
        cost[way] -=
            (re.peak + im.peak) * kLn2 + log(re.mass * im.mass * trellis.noise * spread[way]);
        mean[k][way] = {re.mean, im.mean};
        variance[k][way] = re.variance + im.variance;
      }
    }
    FOR_EACH_WAY(way) pivot_costs_[first + way] = cost[way];
  }
}

void SoftFeedback::add_pivot_bits(const Trellis& trellis, Cost* costs) const {
  const int side = trellis.pivot_levels;
  Floats levels[2][kMaxLevels];
  for (int index = 0; index < side; ++index) {
    levels[0][index] = merge<Combine::kLogSum>(&pivot_costs_[index * side], side);
    levels[1][index] = merge<Combine::kLogSum>(&pivot_costs_[index], side, side);
  }
  for (int s = 0; s < alphabets_.count; ++s) {
    const Ints is_pivot = trellis.layers[alphabets_.count - 1].stream == s;
    if (!any(is_pivot)) continue;
    const Stream& stream = alphabets_.streams[s];
    Cost found[2 * kMaxAxisBits];
    for (int axis : {0, 1}) merge_levels<Combine::kLogSum>(stream, axis, levels[axis], found);
    const auto add = [&](Floats& total, Floats more) {
      const Floats both[] = {total, more};
      total = is_pivot ? merge<Combine::kLogSum>(both, 2) : total;
    };
    for (int bit = 0; bit < stream.bits; ++bit) {
      add(costs[stream.first_bit + bit].zero, found[bit].zero);
      add(costs[stream.first_bit + bit].one, found[bit].one);
    }
  }
}

void SoftFeedback::add_mass(const Trellis* trellises, int orders, const Floats* prior,
                            Cost* costs) {
  if (prior) weigh_levels(prior);
  for (int order = 0; order < orders; ++order) {
    place_levels(trellises[order]);
    walk<2>(trellises[order]);
    add_pivot_bits(trellises[order], costs);
  }
}

}  // namespace kernels
