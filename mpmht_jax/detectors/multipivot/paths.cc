#include "mpmht_jax/detectors/multipivot/paths.h"

namespace kernels {
namespace {

// The index of the level nearest to a sample.
INLINE Floats slice(Floats sample, Floats slope, Floats last) {
  return round(min(max(sample * slope + 0.5f * last, Floats{}), last));
}

}  // namespace

Paths::Paths(const Alphabets& alphabets, int orders)
    : alphabets(alphabets),
      begins_(orders + 1),
      costs_(orders * alphabets.levels * alphabets.levels),
      codes_(alphabets.words * costs_.size()),
      best_(orders) {}

// Walks the kWays paths of an order from `first` on, and lists them from `at` on.
template <int kWords>
INLINE void Paths::extend(const Trellis& trellis, int first, int at) {
  const int last = alphabets.count - 1;
  Complex x[kMaxStreams][kWays];
  Floats metric[kWays], power[kWays] = {}, words[kWords][kWays] = {};

  const auto decide = [&](int k, int way, Complex sample, Floats re, Floats im) {
    const Grid& grid = trellis.layers[k].grid;
    const Complex point = x[k][way] = grid.point(re, im);
    const Floats r = trellis.r[k][k].re;
    const Complex error{sample.re - r * point.re, sample.im - r * point.im};
    metric[way] = metric[way] + error.re * error.re + error.im * error.im;
    power[way] = power[way] + point.re * point.re + point.im * point.im;
#pragma GCC unroll 4
    for (int w = 0; w < kWords; ++w) {
      words[w][way] += grid.code(re, im) * (kWords == 1 ? grid.place : grid.place_in(w));
    }
  };

  FOR_EACH_WAY(way) {
    const Grid& grid = trellis.layers[last].grid;
    const auto [i, j] = pivot_indices(trellis, first + way);
    const Floats re = splat(1.f * i), im = splat(1.f * j);
    metric[way] = max(re - grid.last[0], im - grid.last[1]) > 0 ? splat(INFINITY) : trellis.offset;
    decide(last, way, trellis.z[last], min(re, grid.last[0]), min(im, grid.last[1]));
  }
  for (int k = last - 1; k >= 0; --k) {
    const Layer& layer = trellis.layers[k];
    Complex sample[kWays];
    FOR_EACH_WAY(way) sample[way] = trellis.z[k];
    for (int j = last; j > k; --j) {
      FOR_EACH_WAY(way) subtract_product(sample[way], trellis.r[j][k], x[j][way]);
    }
    FOR_EACH_WAY(way) {
      decide(k, way, sample[way], slice(sample[way].re, layer.slope, layer.grid.last[0]),
             slice(sample[way].im, layer.slope, layer.grid.last[1]));
    }
  }
  const Floats precision = 1 / trellis.noise;
  FOR_EACH_WAY(way) costs_[at + way] = (metric[way] - trellis.bias * power[way]) * precision;
#pragma GCC unroll 4
  for (int w = 0; w < kWords; ++w) {
    if (w >= alphabets.words) break;
    FOR_EACH_WAY(way) codes_[w * costs_.size() + at + way] = convert<Ints>(words[w][way]);
  }
}

void Paths::search(const Trellis* trellises, const Floats* prior) {
  const int orders = best_.size();
  for (int order = 0; order < orders; ++order) {
    const Trellis& trellis = trellises[order];
    const int begin = begins_[order], count = trellis.pivot_levels * trellis.pivot_levels;
    begins_[order + 1] = begin + count;
    for (int path = 0; path < count; path += kWays) {
      if (alphabets.words == 1) {
        extend<1>(trellis, path, begin + path);
      } else {
        extend<kMaxWords>(trellis, path, begin + path);
      }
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
    for (int lane = 0; lane < kLanes; ++lane) {
      const Stream& pivot = alphabets.streams[earlier.layers[alphabets.count - 1].stream[lane]];
      const int imag_bits = pivot.axis_bits(1), mask = (1 << pivot.bits) - 1;
      for (int p = begins_[order + 1]; p < size(); ++p) {
        const int code = codes(pivot.word)[p][lane] >> pivot.shift & mask;
        const int twin = begins_[order] + (code >> imag_bits) * earlier.pivot_levels +
                         (code & ((1 << imag_bits) - 1));
        bool same = true;
        for (int w = 0; w < alphabets.words; ++w) same &= codes(w)[p][lane] == codes(w)[twin][lane];
        if (same) costs_[p][lane] = INFINITY;
      }
    }
  }
}

}  // namespace kernels
