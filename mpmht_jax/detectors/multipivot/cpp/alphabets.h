// The streams' constellations as a search needs them, and how a path's points are packed.
#pragma once

#include <algorithm>
#include <cmath>

#include "ldpc/runtime/kernels/call.h"
#include "mpmht_jax/signals/triangular.h"

namespace kernels {

constexpr int kMaxStreams = 16;
constexpr int kMaxAxisBits = 5;
constexpr int kMaxLevels = 1 << kMaxAxisBits;
constexpr int kMaxBits = 2 * kMaxAxisBits * kMaxStreams;
// Words are summed as floats, which hold whole numbers of this many bits exactly.
constexpr int kWordBits = 24;
constexpr int kMaxWords = 8;

// A constellation per lane, since sorting may put a different stream at a layer in each.
//
// The levels of an axis (0 real, 1 imaginary) are `top + index * step`, for indices up to `last`.
// A point's code is its real index followed by the bits of its imaginary one, and a path adds
// `code * place` to its word number `word`.
struct Grid {
  Floats step, top[2], last[2], middle[2], place, word;

  INLINE Floats level(int axis, Floats index) const { return index * step + top[axis]; }
  INLINE Complex point(Floats re, Floats im) const { return {level(0, re), level(1, im)}; }
  INLINE Floats code(Floats re, Floats im) const { return re * (last[1] + 1) + im; }
  INLINE Floats place_in(int w) const { return word == 1.f * w ? place : Floats{}; }
};

struct Stream {
  int bits, first_bit, word, shift;

  // The real axis carries the even bits.
  int axis_bits(int axis) const { return (bits + 1 - axis) / 2; }
  int levels(int axis) const { return 1 << axis_bits(axis); }
  float unit() const { return bits == 1 ? 1 : std::sqrt(1.5 / ((1 << bits) - 1)); }

  // The bits of a level, sign bit highest: the Gray code with all the others inverted.
  template <typename Index>
  Index label(int axis, Index index) const { return index ^ index >> 1 ^ (levels(axis) - 1) >> 1; }
  int label_mask(int bit) const { return levels(bit % 2) >> (1 + bit / 2); }

  // Where in its word the Gray code of a path has this stream's `bit`.
  int position(int bit) const { return shift + (bit % 2 ? axis_bits(1) : bits) - 1 - bit / 2; }
};

struct Alphabets {
  explicit Alphabets(Array<const int32_t> bits_per_symbol) : count(bits_per_symbol.shape[0]) {
    require(bits_per_symbol.shape[0] >= 1 && bits_per_symbol.shape[0] <= kMaxStreams,
            "there must be 1 to 16 streams");
    for (int i = 0, shift = 0; i < count; ++i) {
      const int size = bits_per_symbol.data[i];
      require(size == 1 || (size > 0 && size % 2 == 0 && size <= 2 * kMaxAxisBits),
              "bits per symbol must be 1, 2, 4, 6, 8 or 10");
      if (shift + size > kWordBits) shift = 0, ++words;
      const Stream stream = streams[i] = {size, bits, words - 1, shift};
      grids[i].step = splat(-2 * stream.unit());
      for (int axis : {0, 1}) {
        grids[i].last[axis] = splat(stream.levels(axis) - 1.f);
        grids[i].top[axis] = grids[i].last[axis] * stream.unit();
        grids[i].middle[axis] = grids[i].last[axis] / 2;
      }
      grids[i].place = splat(1.f * (1 << shift));
      grids[i].word = splat(1.f * stream.word);
      for (int bit = 2; bit < size; ++bit) lower_bits[stream.word] |= 1 << stream.position(bit);
      shift += size;
      bits += size;
      word_bits[stream.word] = shift;
      levels = std::max(levels, stream.levels(0));
      mixed |= size != streams[0].bits;
    }
  }

  const Stream* begin() const { return streams; }
  const Stream* end() const { return streams + count; }

  // Changes `found`, one of these grids, to the constellation of a stream per lane.
  void set_grid(Ints stream, Grid& found) const {
    if (!mixed && words == 1) {
      found.place = (Floats)((stream * streams[0].bits + 127) << 23);  // 2^shift
      return;
    }
    found = grids[0];
    for (int i = 1; i < count; ++i) {
      found.place = stream == i ? grids[i].place : found.place;
      found.word = stream == i ? grids[i].word : found.word;
      if (!mixed) continue;
      found.step = stream == i ? grids[i].step : found.step;
      for (int axis : {0, 1}) {
        found.top[axis] = stream == i ? grids[i].top[axis] : found.top[axis];
        found.last[axis] = stream == i ? grids[i].last[axis] : found.last[axis];
        found.middle[axis] = found.last[axis] / 2;
      }
    }
  }

  // The bits of the points in a word.
  INLINE Ints labels(Ints codes, int word) const {
    return codes ^ (codes >> 1 & lower_bits[word]) ^ lower_bits[word];
  }

  int count, bits = 0, words = 1;
  int levels = 0;  // The most on any axis.
  bool mixed = false;
  Stream streams[kMaxStreams] = {};
  Grid grids[kMaxStreams] = {};
  int word_bits[kMaxWords] = {};
  int32_t lower_bits[kMaxWords] = {};  // All but the sign bit of each axis.
};

}  // namespace kernels
