// Competitors for the bits of streams that are no pivot, as in detectors/multipivot/side_branches.py.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/paths.h"

namespace kernels {

// What one layer says about its symbol x, given the earlier ones: the cost of a level on an axis
// is `precision` x² − 2 `matched` x.
struct LayerView {
  Floats matched[2], precision;
};

// The view from each layer along `path`, by stream.
inline void view_layers(const Alphabets& alphabets, const Trellis& trellis, const Path& path,
                        LayerView* views) {
  const auto whole = [](Floats x) { return convert<Floats>(convert<Ints>(x)); };
  Complex x[kMaxStreams];
  for (int k = alphabets.count - 1; k >= 0; --k) {
    Complex sample = trellis.z[k];
    for (int j = alphabets.count - 1; j > k; --j) subtract_product(sample, trellis.r[j][k], x[j]);
    const Floats r = trellis.r[k][k].re;
    const Complex matched = sample * (r / trellis.noise);
    const Floats precision = (r * r - trellis.bias) / trellis.noise;
    for (int s = 0; s < alphabets.count; ++s) {
      const Ints here = trellis.layers[k].stream == s;
      views[s] = {
          {here ? matched.re : views[s].matched[0], here ? matched.im : views[s].matched[1]},
          here ? precision : views[s].precision};
    }

    const Grid& grid = trellis.layers[k].grid;
    Ints codes = path.codes[0];
    for (int w = 1; w < alphabets.words; ++w) codes = grid.word == 1.f * w ? path.codes[w] : codes;
    const Floats from_im = whole(convert<Floats>(codes) / grid.place);
    const Floats from_re = whole(from_im / (grid.last[1] + 1));
    const Floats above = whole(from_re / (grid.last[0] + 1));
    x[k] = grid.point(from_re - above * (grid.last[0] + 1), from_im - from_re * (grid.last[1] + 1));
  }
}

// Lowers `costs[bits]` to those of leaving an order's best path at a stream that is no pivot.
inline void add_side_branches(const Paths& paths, const Trellis* trellises, const Floats* prior,
                              Cost* costs) {
  const Alphabets& alphabets = paths.alphabets;
  const int streams = alphabets.count, orders = paths.best().size();
  Ints pivots{};  // A bit for each stream that is one.
  for (int order = 0; order < orders; ++order) {
    pivots |= 1 << trellises[order].layers[streams - 1].stream;
  }
  if (all(pivots + 1 == 1 << streams)) return;

  for (int order = 0; order < orders; ++order) {
    const Path& best = paths.best()[order];
    LayerView views[kMaxStreams] = {};
    view_layers(alphabets, trellises[order], best, views);
    for (int s = 0; s < streams; ++s) {
      const Stream& stream = alphabets.streams[s];
      Cost own[2 * kMaxAxisBits];
      std::fill_n(own, stream.bits, Cost{splat(INFINITY), splat(INFINITY)});
      for (int axis : {0, 1}) {
        Floats levels[kMaxLevels];
        for (int index = 0; index < stream.levels(axis); ++index) {
          const Floats x = alphabets.grids[s].level(axis, splat(1.f * index));
          levels[index] = (views[s].precision * x - 2 * views[s].matched[axis]) * x;
        }
        merge_levels<Combine::kMaxLog>(stream, axis, levels, own);
      }
      const Ints labels = alphabets.labels(best.codes[stream.word], stream.word);
      const Floats base = (pivots & 1 << s) != 0 ? splat(INFINITY) : best.cost;
      for (int bit = 0; bit < stream.bits; ++bit) {
        const int at = stream.first_bit + bit;
        const Floats llr = prior ? own[bit].llr() + prior[at] : own[bit].llr();
        const Ints one = labels & 1 << stream.position(bit);
        costs[at] = {min(one != 0 ? base - llr : base, costs[at].zero),
                     min(one != 0 ? base : base + llr, costs[at].one)};
      }
    }
  }
}

}  // namespace kernels
