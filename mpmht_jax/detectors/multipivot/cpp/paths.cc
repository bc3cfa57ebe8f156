#include "mpmht_jax/detectors/multipivot/cpp/paths.h"

#define FOR_EACH_WORD(w) _Pragma("GCC unroll 4") for (int w = 0; w < kWords; ++w)

namespace kernels {

Paths::Paths(const Alphabets& alphabets, Orders orders)
    : alphabets(alphabets),
      begins_(orders.count + 1),
      costs_(orders.count * Window(alphabets.levels, orders.window).paths()),
      codes_(alphabets.words * costs_.size()),
      best_(orders.count),
      pivot_{std::vector<PivotLevel>(alphabets.levels), std::vector<PivotLevel>(alphabets.levels)} {}

// The pivot's part in each path is a sum of one term per axis, which many paths share.
void Paths::tabulate_pivot(const Trellis& trellis) {
  const int last = alphabets.count - 1;
  const Grid& grid = trellis.layers[last].grid;
  const Complex* r = trellis.r[last];
  const Window& window = trellis.window;
  for (int level = 0; level < window.side; ++level) {
    Floats x[2];
#pragma GCC unroll 2
    for (int axis = 0; axis < 2; ++axis) {
      const Floats wanted =
          level < window.width ? convert<Floats>(window.first[axis] + level) : splat(INFINITY);
      const Floats index = min(wanted, grid.last[axis]);
      x[axis] = grid.level(axis, index);
      const Floats error = (axis ? trellis.z[last].im : trellis.z[last].re) - r[last].re * x[axis];
      const Floats metric = error * error - trellis.bias * x[axis] * x[axis];
      PivotLevel& own = pivot_[axis][level];
      own.metric = wanted > index ? splat(INFINITY) : axis ? metric : metric + trellis.offset;
      own.code = axis ? index : index * (grid.last[1] + 1);
    }
    Complex *real = pivot_[0][level].samples, *imag = pivot_[1][level].samples;
    for (int k = 0; k < last; ++k) {
      real[k] = {trellis.z[k].re - r[k].re * x[0], trellis.z[k].im - r[k].im * x[0]};
      imag[k] = {r[k].im * x[1], -r[k].re * x[1]};
    }
  }
}

// Walks the paths of an order, and lists them from `begin` on.
template <int kWords, bool kBiased>
void Paths::extend(const Trellis& trellis, int begin) {
  const int last = alphabets.count - 1, side = trellis.window.side;
  const Floats precision = 1 / trellis.noise;
  // The four paths have two levels on each axis of the pivot.
  for (int i = 0, j = 0; i < side; j = j + 2 < side ? j + 2 : 0, i += j ? 0 : 2) {
    Samples x[kMaxStreams];
    Ways words[kWords], power = 0.f;
    const PivotLevel *rows = &pivot_[0][i], *columns = &pivot_[1][j];
    const auto sum = [&](auto part) {
      const Floats a = part(rows[0]), b = part(rows[1]), c = part(columns[0]), d = part(columns[1]);
      return Ways{a + c, a + d, b + c, b + d};
    };
    Ways metric = sum([](const PivotLevel& level) { return level.metric; });
    const auto record = [&](const Grid& grid, const Ways& code) {
      FOR_EACH_WORD(w) words[w] += code * (kWords == 1 ? grid.place : grid.place_in(w));
    };
    FOR_EACH_WORD(w) words[w] = 0.f;
    record(trellis.layers[last].grid, sum([](const PivotLevel& level) { return level.code; }));

    for (int k = last - 1; k >= 0; --k) {
      const Layer& layer = trellis.layers[k];
      const Grid& grid = layer.grid;
      Samples sample{sum([k](const PivotLevel& level) { return level.samples[k].re; }),
                     sum([k](const PivotLevel& level) { return level.samples[k].im; })};
      for (int j = last - 1; j > k; --j) sample.cancel(trellis.r[j][k], x[j]);
      const auto decide = [&](int axis, const Ways& sample, Ways& point) {
        const Floats most = grid.last[axis];
        Ways index = sample * layer.slope + grid.middle[axis];
        index = each([most](Floats x) { return clamp(x, most); }, index);
        index = each([](Floats x) { return round(x); }, index);
        const Ways level = point = index * grid.step + grid.top[axis];
        const Ways error = sample - level * trellis.r[k][k].re;
        metric += error * error;
        if (kBiased) power += level * level;
        return index;
      };
      const Ways re = decide(0, sample.re, x[k].re), im = decide(1, sample.im, x[k].im);
      record(grid, re * (grid.last[1] + 1) + im);
    }
    const Ways cost = (kBiased ? metric - power * trellis.bias : metric) * precision;
    const auto place = [&](int way) { return begin + (i + way / 2) * side + j + way % 2; };
    FOR_EACH_WAY(way) costs_[place(way)] = cost[way];
    FOR_EACH_WORD(w) {
      if (w >= alphabets.words) break;
      FOR_EACH_WAY(way) codes_[w * costs_.size() + place(way)] = convert<Ints>(words[w][way]);
    }
  }
}

void Paths::search(const Trellis* trellises, const Floats* prior) {
  const int orders = best_.size();
  for (int order = 0; order < orders; ++order) {
    const Trellis& trellis = trellises[order];
    const int begin = begins_[order];
    begins_[order + 1] = begin + trellis.window.paths();
    tabulate_pivot(trellis);
    const bool biased = any(trellis.bias > 0);
    if (alphabets.words == 1) {
      biased ? extend<1, true>(trellis, begin) : extend<1, false>(trellis, begin);
    } else if (alphabets.words == 2) {
      biased ? extend<2, true>(trellis, begin) : extend<2, false>(trellis, begin);
    } else if (alphabets.words <= 4) {
      extend<4, true>(trellis, begin);
    } else {
      extend<kMaxWords, true>(trellis, begin);
    }
  }
  if (prior) add_prior(prior);
  for (int order = 0; order < orders; ++order) find_best(order);
}

void Paths::add_prior(const Floats* prior) {
  for (int first = 0; first < size(); first += kWays) {
    Floats penalty[kWays] = {};
    for (const Stream& stream : alphabets) {
      Ints labels[kWays];
      FOR_EACH_WAY(way)
        labels[way] = alphabets.labels(codes(stream.word)[first + way], stream.word);
      for (int bit = 0; bit < stream.bits; ++bit) {
        const Cost cost = prior_cost(prior[stream.first_bit + bit]);
        const int mask = 1 << stream.position(bit);
        FOR_EACH_WAY(way) penalty[way] += (labels[way] & mask) != 0 ? cost.one : cost.zero;
      }
    }
    FOR_EACH_WAY(way) costs_[first + way] += penalty[way];
  }
}

void Paths::find_best(int order) {
  for (int word = 0; word < alphabets.words; ++word) {
    const Ints* all = codes(word);
    Floats least = splat(INFINITY);
    Ints found{};
    for (int p = begins_[order]; p < begins_[order + 1]; ++p) {
      found = costs_[p] < least ? all[p] : found;
      least = min(costs_[p], least);
    }
    best_[order].cost = least;
    best_[order].codes[word] = found;
  }
}

// An order can hold a vector only at the place of its own pivot, so one look-up per order decides.
void Paths::drop_repeats(const Trellis* trellises) {
  for (size_t order = 0; order + 1 < best_.size(); ++order) {
    const Trellis& earlier = trellises[order];
    const Window& window = earlier.window;
    for (int lane = 0; lane < kLanes; ++lane) {
      const Stream& pivot = alphabets.streams[earlier.layers[alphabets.count - 1].stream[lane]];
      const int imag_bits = pivot.axis_bits(1), mask = (1 << pivot.bits) - 1;
      for (int p = begins_[order + 1]; p < size(); ++p) {
        const int code = codes(pivot.word)[p][lane] >> pivot.shift & mask;
        const int row = (code >> imag_bits) - window.first[0][lane];
        const int column = (code & ((1 << imag_bits) - 1)) - window.first[1][lane];
        if (std::min(row, column) < 0 || std::max(row, column) >= window.width) continue;
        const int twin = begins_[order] + row * window.side + column;
        bool same = true;
        for (int w = 0; w < alphabets.words; ++w) same &= codes(w)[p][lane] == codes(w)[twin][lane];
        if (same) costs_[p][lane] = INFINITY;
      }
    }
  }
}

}  // namespace kernels
