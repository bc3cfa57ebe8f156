#include "mpmht_jax/detectors/multipivot/soft_feedback.h"

#include "ldpc/runtime/kernels/unrolling.h"

namespace kernels {

SoftFeedback::SoftFeedback(const Alphabets& alphabets)
    : alphabets_(alphabets),
      by_stream_(alphabets.count * 2 * alphabets.levels),
      by_layer_(by_stream_.size()),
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
        weight -= stream.label(axis, index) & stream.label_mask(bit) ? cost.one : cost.zero;
      }
      by_stream_[row * alphabets_.levels + index] = {x, weight * kLog2E};
    }
  }
}

void SoftFeedback::place_levels(const Trellis& trellis) {
  const int width = 2 * alphabets_.levels;
  for (int k = 0; k < alphabets_.count; ++k) {
    const Ints stream = trellis.layers[k].stream;
    for (int i = 0; i < width; ++i) {
      Floats x = by_stream_[i].x, weight = by_stream_[i].weight;
      for (int s = 1; s < alphabets_.count; ++s) {
        const Floats own_x = by_stream_[s * width + i].x, own = by_stream_[s * width + i].weight;
        x = stream == s ? own_x : x;
        weight = stream == s ? own : weight;
      }
      by_layer_[k * width + i] = {x, weight};
    }
  }
}

// Fills `pivot_costs_`, given `levels[layer][axis][level]`.
template <bool kSymmetric, int kLevels>
void SoftFeedback::walk(const Trellis& trellis, const Level* levels) {
  const int last = alphabets_.count - 1;
  const Floats precision = 1 / trellis.noise, unit = alphabets_.grids[0].step / -2;
  for (int first = 0; first < trellis.pivot_levels * trellis.pivot_levels; first += kWays) {
    const auto pivot = [&](int axis, Floats Level::*field) {
      return by_way([&](int way) {
        const auto [i, j] = pivot_indices(trellis, first + way);
        return levels[(2 * last + axis) * kLevels + (axis ? j : i)].*field;
      });
    };
    Samples mean[kMaxStreams];
    mean[last] = {pivot(0, &Level::x), pivot(1, &Level::x)};
    const Samples error{trellis.z[last].re - mean[last].re * trellis.r[last][last].re,
                        trellis.z[last].im - mean[last].im * trellis.r[last][last].re};
    Ways variance[kMaxStreams], mass = 1.f;
    Ways cost = (trellis.offset + error.re * error.re + error.im * error.im) * precision -
                (pivot(0, &Level::weight) + pivot(1, &Level::weight)) * kLn2;

    const auto weigh_layer = [&](int k, auto moments) {
      Samples sample{trellis.z[k].re, trellis.z[k].im};
      sample.cancel(trellis.r[last][k], mean[last]);
      Ways spread = trellis.noise;
      for (int j = last - 1; j > k; --j) {
        sample.cancel(trellis.r[j][k], mean[j]);
        // What is still unsure about the earlier symbols acts as more noise.
        spread += variance[j] * abs2(trellis.r[j][k]);
      }
      const Ways sharpness = kLog2E / spread;
      const Floats r = trellis.r[k][k].re;
      const auto weigh = [&](int axis, const Ways& part) {
        if constexpr (kSymmetric) {
          return believe_symmetric<kLevels / 2, moments>(unit, part, r, sharpness);
        } else {
          return believe<kLevels, moments>(&levels[(2 * k + axis) * kLevels], part, r, sharpness);
        }
      };
      const Belief re = weigh(0, sample.re), im = weigh(1, sample.im);
      cost -= (re.peak + im.peak) * kLn2;
      mass *= sharpness * (trellis.noise * kLn2) * (re.mass * im.mass);
      if (moments) mean[k] = {re.mean, im.mean}, variance[k] = re.variance + im.variance;
    };
    const auto settle = [&] { cost -= each([](Floats x) { return log(x); }, mass), mass = 1.f; };
    for (int k = last - 1; k > 0; --k) {
      weigh_layer(k, std::true_type{});
      // Each layer after the first can shrink the mass by the SNR, and float32 has room for two.
      if (k % 2 == 0 && k < last - 1) settle();
    }
    if (last > 0) weigh_layer(0, std::false_type{}), settle();
    FOR_EACH_WAY(way) pivot_costs_[first + way] = cost[way];
  }
}

void SoftFeedback::add_pivot_bits(const Trellis& trellis, Cost* costs) const {
  const int side = trellis.pivot_levels;
  Floats levels[2][kMaxLevels];
  for (int index = 0; index < side; ++index) {
    // A row and a column of the square.
    const auto points = [&](int i) {
      return Cost{pivot_costs_[index * side + i], pivot_costs_[i * side + index]};
    };
    const Cost sums = merge<Combine::kLogSum>(points(side - 1), side - 1, points);
    levels[0][index] = sums.zero;
    levels[1][index] = sums.one;
  }
  for (int s = 0; s < alphabets_.count; ++s) {
    const Ints is_pivot = trellis.layers[alphabets_.count - 1].stream == s;
    if (!any(is_pivot)) continue;
    const Stream& stream = alphabets_.streams[s];
    for (int axis : {0, 1}) {
      Floats own[kMaxLevels];
      for (int i = 0; i < side; ++i) own[i] = is_pivot ? levels[axis][i] : splat(INFINITY);
      merge_levels<Combine::kLogSum>(stream, axis, own, costs + stream.first_bit);
    }
  }
}

void SoftFeedback::add_mass(const Trellis* trellises, int orders, const Floats* prior,
                            Cost* costs) {
  if (prior) weigh_levels(prior);
  // With one constellation and no prior, it does not matter which stream a layer has.
  const bool symmetric = !prior && !alphabets_.mixed && alphabets_.streams[0].bits > 1;
  for (int order = 0; order < orders; ++order) {
    if (!symmetric) place_levels(trellises[order]);
    with_constant<1, kMaxAxisBits>(__builtin_ctz(alphabets_.levels), [&](auto bits) {
      symmetric ? walk<true, 1 << bits>(trellises[order], by_stream_.data())
                : walk<false, 1 << bits>(trellises[order], by_layer_.data());
    });
    add_pivot_bits(trellises[order], costs);
  }
}

}  // namespace kernels
