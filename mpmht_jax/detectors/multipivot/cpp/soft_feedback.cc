#include "mpmht_jax/detectors/multipivot/cpp/soft_feedback.h"

namespace kernels {

SoftFeedback::SoftFeedback(const Alphabets& alphabets)
    : alphabets_(alphabets),
      by_stream_(alphabets.count * 2 * alphabets.levels),
      by_layer_(by_stream_.size()),
      pivot_costs_(alphabets.levels * alphabets.levels) {
  weigh_levels(nullptr);
}

void SoftFeedback::weigh_levels(const Floats* prior) {
  weigh_streams(prior);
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

void SoftFeedback::weigh_streams(const Floats* prior) {
  for (int s = 0; s < alphabets_.count; ++s) {
    const Stream& stream = alphabets_.streams[s];
    Floats weight = splat(1.f);
    for (int bit = 0; bit < stream.bits; ++bit) {
      weight *= prior ? 1 + decay(prior[stream.first_bit + bit] * kLog2E) : splat(2.f);
    }
    log_weights_[s] = log(weight);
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

// Fills `pivot_costs_`, and with kRecord `steps[path][layer]`, given `levels[layer][axis][level]`.
template <bool kRecord, bool kFolded, int kLevels>
void SoftFeedback::walk(const Trellis& trellis, const Level* levels, Step* steps) {
  if constexpr (kLevels < kMaxLevels) {
    if (kLevels < alphabets_.levels) {
      return walk<kRecord, kFolded, 2 * kLevels>(trellis, levels, steps);
    }
  }
  const int last = alphabets_.count - 1;
  const Floats precision = 1 / trellis.noise;
  const Window& window = trellis.window;
  Level pivot[2][kLevels];
  for (int axis : {0, 1}) {
    const Level* all = &levels[(2 * last + axis) * kLevels];
    pivot[axis][window.side - 1] = {Floats{}, splat(-INFINITY)};
    for (int place = 0; place < window.width; ++place) {
      pivot[axis][place] = {window.at_place(axis, place, [&](int i) { return all[i].x; }),
                            window.at_place(axis, place, [&](int i) { return all[i].weight; })};
    }
  }
  for (int first = 0, row = 0, column = 0; first < window.paths(); first += kWays) {
    Complex mean[kMaxStreams][kWays];
    Floats variance[kMaxStreams][kWays], cost[kWays], mass[kWays];
    FOR_EACH_WAY(way) {
      const Level &re = pivot[0][row], &im = pivot[1][column];
      if (++column == window.side) column = 0, ++row;
      const Floats r = trellis.r[last][last].re;
      const Complex error{trellis.z[last].re - r * re.x, trellis.z[last].im - r * im.x};
      cost[way] = (trellis.offset + abs2(error)) * precision - (re.weight + im.weight) * kLn2;
      mean[last][way] = {re.x, im.x};
      mass[way] = splat(1.f);
    }
    const auto step = [&](int way, int k) -> Step& {
      return steps[(first + way) * alphabets_.count + k];
    };
    for (int k = last - 1; k >= 0; --k) {
      Complex sample[kWays];
      Floats spread[kWays], axes[2][kWays], sharpness[kWays];
      FOR_EACH_WAY(way) sample[way] = trellis.z[k], spread[way] = trellis.noise;
      for (int j = last; j > k; --j) {
        const Complex r = trellis.r[j][k];
        FOR_EACH_WAY(way) subtract_product(sample[way], r, mean[j][way]);
        // What is still unsure about the earlier symbols acts as more noise.
        if (j < last) FOR_EACH_WAY(way) spread[way] += abs2(r) * variance[j][way];
      }
      FOR_EACH_WAY(way) {
        sharpness[way] = kLog2E / spread[way];
        mass[way] *= sharpness[way] * (trellis.noise * kLn2);
        axes[0][way] = sample[way].re, axes[1][way] = sample[way].im;
      }
      if (kRecord) {
        FOR_EACH_WAY(way) step(way, k).sample = sample[way];
        FOR_EACH_WAY(way) step(way, k).sharpness = sharpness[way];
      }
      Belief beliefs[2][kWays];
      for (int axis = 0; axis < 2; ++axis) {
        const Level* own = &levels[(2 * k + axis) * kLevels];
        believe<kLevels, kFolded>(own, axes[axis], trellis.r[k][k].re, sharpness, k > 0,
                                  beliefs[axis]);
      }
      FOR_EACH_WAY(way) {
        const Belief &re = beliefs[0][way], &im = beliefs[1][way];
        cost[way] -= (re.peak + im.peak) * kLn2;
        mass[way] *= re.mass * im.mass;
        if (k == 0) continue;
        mean[k][way] = {re.mean, im.mean};
        variance[k][way] = re.variance + im.variance;
      }
      // Each layer after the first can shrink the mass by the SNR, and float32 has room for two.
      if (k == 0 || (k % 2 == 0 && k < last - 1)) {
        FOR_EACH_WAY(way) cost[way] -= log(mass[way]), mass[way] = splat(1.f);
      }
    }
    FOR_EACH_WAY(way) pivot_costs_[first + way] = cost[way];
    for (int k = last; kRecord && k >= std::min(last, 1); --k) {
      FOR_EACH_WAY(way) step(way, k).mean = mean[k][way];
      if (k < last) FOR_EACH_WAY(way) step(way, k).variance = variance[k][way];
    }
  }
}

void SoftFeedback::weigh_outside(const Trellis& trellis, const Level* levels) {
  const int last = alphabets_.count - 1;
  Floats others{};
  for (int s = 0; s <= last; ++s) {
    others += trellis.layers[last].stream == s ? Floats{} : log_weights_[s];
  }
  outside_.weigh(alphabets_, trellis, levels + 2 * last * alphabets_.levels, others);
}

void SoftFeedback::add_pivot_bits(const Trellis& trellis, Cost* costs) const {
  const Window& window = trellis.window;
  const int side = window.side;
  Floats levels[2][kMaxLevels];
  for (int index = 0; index < window.width; ++index) {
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
      for (int i = 0; i < stream.levels(axis); ++i) {
        const Floats none = splat(INFINITY);
        own[i] = window.at_index(axis, i, levels[axis], none);
        if (window.slack) own[i] = either(own[i], outside_.rows[axis][i]);
        own[i] = is_pivot ? own[i] : none;
      }
      merge_levels<Combine::kLogSum>(stream, axis, own, costs + stream.first_bit);
    }
  }
}

// Returns the levels of each layer.
template <bool kRecord>
const std::vector<Level>& SoftFeedback::walk_order(const Trellis& trellis, bool has_prior,
                                                   Step* steps) {
  // With one constellation and no prior, it does not matter which stream a layer has.
  const bool alike = !has_prior && !alphabets_.mixed && alphabets_.streams[0].bits > 1;
  const std::vector<Level>& levels = alike ? by_stream_ : by_layer_;
  if (alike) {
    walk<kRecord, true>(trellis, levels.data(), steps);
  } else {
    place_levels(trellis);
    walk<kRecord, false>(trellis, levels.data(), steps);
  }
  if (trellis.window.slack) weigh_outside(trellis, levels.data());
  return levels;
}

void SoftFeedback::add_mass(const Trellis* trellises, int orders, const Floats* prior,
                            Cost* costs) {
  Cost bulk[kMaxBits];
  Floats doubts[kMaxBits];
  if (prior) {
    weigh_levels(prior);
    find_doubts(prior, alphabets_.bits, doubts);
    std::fill_n(bulk, alphabets_.bits, Cost{splat(INFINITY), splat(INFINITY)});
  }
  for (int order = 0; order < orders; ++order) {
    walk_order<false>(trellises[order], prior, nullptr);
    add_pivot_bits(trellises[order], prior ? bulk : costs);
  }
  for (int bit = 0; prior && bit < alphabets_.bits; ++bit) {
    costs[bit] = {either(costs[bit].zero, bulk[bit].zero, doubts[bit]),
                  either(costs[bit].one, bulk[bit].one, doubts[bit])};
  }
}

void SoftFeedback::record(const Trellis* trellises, int orders, const Floats* prior, Walks* walks) {
  if (prior) weigh_levels(prior);
  for (int order = 0; order < orders; ++order) {
    walks[order].steps.resize(trellises[order].window.paths() * alphabets_.count);
    walks[order].levels = walk_order<true>(trellises[order], prior, walks[order].steps.data());
    walks[order].costs = pivot_costs_;
    if (trellises[order].window.slack) walks[order].outside = outside_;
  }
}

}  // namespace kernels
