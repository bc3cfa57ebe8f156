// The two paths behind each max-log LLR, as in detectors/multipivot/two_paths.py.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/gradient.h"
#include "mpmht_jax/detectors/multipivot/cpp/paths.h"

namespace kernels {

inline Path best_path(const Paths& paths) {
  Path best = paths.best()[0];
  for (const Path& path : paths.best()) {
    for (int w = 0; w < paths.alphabets.words; ++w) {
      best.codes[w] = path.cost < best.cost ? path.codes[w] : best.codes[w];
    }
    best.cost = min(path.cost, best.cost);
  }
  return best;
}

// Fills `competitors[bits]` with the best path that differs from `best` in each bit.
inline void find_competitors(const Paths& paths, const Path& best, Path* competitors) {
  constexpr int kAtOnce = 4;
  const Alphabets& alphabets = paths.alphabets;
  for (int word = 0; word < alphabets.words; ++word) {
    const Ints *codes = paths.codes(word), from = alphabets.labels(best.codes[word], word);
    Floats costs[kWordBits];
    Ints places[kWordBits];
    for (int first = 0; first < alphabets.word_bits[word]; first += kAtOnce) {
      Floats least[kAtOnce];
      Ints place[kAtOnce] = {};
      std::fill_n(least, kAtOnce, splat(INFINITY));
      for (int p = 0; p < paths.size(); ++p) {
        const Words differs = (Words)(alphabets.labels(codes[p], word) ^ from) >> first;
#pragma GCC unroll 4
        for (int i = 0; i < kAtOnce; ++i) {
          const Floats cost = (Ints)(differs << (31 - i)) < 0 ? paths.costs()[p] : splat(INFINITY);
          place[i] = cost < least[i] ? splat(p) : place[i];
          least[i] = min(cost, least[i]);
        }
      }
      for (int i = 0; i < kAtOnce; ++i) costs[first + i] = least[i], places[first + i] = place[i];
    }
    for (const Stream& stream : alphabets) {
      for (int bit = 0; stream.word == word && bit < stream.bits; ++bit) {
        Path& path = competitors[stream.first_bit + bit];
        const Ints place = places[stream.position(bit)];
        path.cost = costs[stream.position(bit)];
        for (int w = 0; w < alphabets.words; ++w) {
          const Ints* all = paths.codes(w);
          for (int lane = 0; lane < kLanes; ++lane) path.codes[w][lane] = all[place[lane]][lane];
        }
      }
    }
  }
}

// The lanes in which `path` has a 1 for a stream's `bit`.
INLINE Ints has_one(const Alphabets& alphabets, const Path& path, const Stream& stream, int bit) {
  return (alphabets.labels(path.codes[stream.word], stream.word) & 1 << stream.position(bit)) != 0;
}

INLINE Complex point_of(const Alphabets& alphabets, const Path& path, int s) {
  const Stream& stream = alphabets.streams[s];
  const Ints code = path.codes[stream.word] >> stream.shift;
  const Ints re = code >> stream.axis_bits(1) & (stream.levels(0) - 1);
  const Ints im = code & (stream.levels(1) - 1);
  return alphabets.grids[s].point(convert<Floats>(re), convert<Floats>(im));
}

// Adds the gradient of `weight` times the cost of `path`, less a term that all paths share.
inline void add_path(const Alphabets& alphabets, const Path& path, Floats weight, Floats precision,
                     Gradient& gradient) {
  Complex weighted[kMaxStreams];
  for (int j = 0; j < alphabets.count; ++j) {
    const Complex offset = point_of(alphabets, path, j) - gradient.centre[j];
    weighted[j] = offset * (2 * weight * precision);
    gradient.matched[j] = gradient.matched[j] - weighted[j];
    for (int k = 0; k <= j; ++k) add_product(gradient.gram[j][k], weighted[k], conjugate(offset));
  }
  if (!gradient.has_prior) return;
  for (const Stream& stream : alphabets) {
    for (int bit = 0; bit < stream.bits; ++bit) {
      const Ints one = has_one(alphabets, path, stream, bit);
      gradient.prior[stream.first_bit + bit] += one ? weight : Floats{};
    }
  }
}

}  // namespace kernels
