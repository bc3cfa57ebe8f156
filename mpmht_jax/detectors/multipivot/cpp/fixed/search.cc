#include "mpmht_jax/detectors/multipivot/cpp/fixed/search.h"

#include "ldpc/runtime/kernels/unrolling.h"

#define FOR_EACH_DEPTH(d) _Pragma("GCC unroll 5") for (int d = 0; d < kBits; ++d)

namespace kernels {
namespace {

// Words of 16 bits saturate in the instructions themselves, and narrower ones after them.
template <bool kNarrow>
struct Arithmetic {
  INLINE Pairs saturated(Pairs x) const {
    return kNarrow ? Shorts::max(Shorts::min(x, most), ~most) : x;
  }
  INLINE Pairs add(Pairs a, Pairs b) const { return saturated(Shorts::add(a, b)); }
  INLINE Pairs subtract(Pairs a, Pairs b) const { return saturated(Shorts::subtract(a, b)); }

  const Pairs most;
};

// Decides both axes of a layer. An axis with fewer than kBits bits has zeros in its last steps.
template <int kBits>
struct Slicer {
  INLINE void prepare(const Pairs* own, Pairs diagonal) {
    halves = own;
    FOR_EACH_DEPTH(d) thresholds[d] = product(parts<0, 0>(diagonal), halves[d]);
  }

  // Returns the symbol, and leaves its error in `sample`.
  INLINE Pairs decide(Pairs& sample) const {
    Pairs signs[kBits], symbol{};
    FOR_EACH_DEPTH(d) {
      signs[kBits - 1 - d] = sample | 1;
      sample = (Pairs)(Shorts::abs(sample) - (Shorts::Sizes)thresholds[d]);
    }
    FOR_EACH_DEPTH(d) symbol = with_sign(halves[kBits - 1 - d] + symbol, signs[d]);
    return symbol;
  }

  const Pairs* halves;
  Pairs thresholds[kBits];
};

// What one level of the pivot, on one axis, gives the symbol, the metric and each sample.
struct PivotLevel {
  Pairs symbol, metric, samples[kMaxStreams];
};

}  // namespace

Widths::Widths(const Call& call)
    : word_bits(call.option("word_bits")),
      metric_bits(call.option("metric_bits")),
      fraction_bits(call.option("fraction_bits")) {
  require(word_bits >= 2 && word_bits <= 16 && metric_bits <= 16 && fraction_bits >= 0 &&
              fraction_bits < metric_bits,
          "a width is out of range");
}

Squarer::Squarer(const Widths& widths, Ints exponent) {
  const Ints shift = 2 * exponent - widths.fraction_bits, one = splat(1);
  const Ints fitting = (one << ((shift + widths.metric_bits - 1) >> 1)) - 1;
  const Ints largest = fitting < widths.largest_word() ? fitting : splat(widths.largest_word());
  const Ints lower = one << ((15 - shift) >> 1), upper = one << ((16 - shift) >> 1);
  largest_error_ = join(largest, largest);
  lifts_[0] = join(lower, lower), lifts_[1] = join(upper, upper);
}

IntegerSearch::IntegerSearch(const Alphabets& alphabets, Widths widths, int window)
    : streams_(alphabets.streams),
      count_(alphabets.count),
      window_(window > 0 ? window : kMaxLevels),
      widths_(widths) {
  for (const Stream& stream : alphabets) {
    for (int d = 0; d < kMaxAxisBits; ++d) {
      const auto on = [&](int axis) { return d < stream.axis_bits(axis) ? 1 << (14 - d) : 0; };
      halves_[&stream - streams_][d] = join(on(0), on(1));
    }
    paths_ += side(stream, 0) * side(stream, 1);
    most_bits_ = std::max(most_bits_, stream.axis_bits(0));
  }
  merits_.resize(paths_ + kWays - 1);
  symbols_.resize(count_ * merits_.size());
}

// Lists the paths of an order from `begin` on. It may write up to kWays − 1 more.
template <int kBits, bool kNarrow, int kCount>
void IntegerSearch::extend(const OrderWords& words, const Squarer& squared, int order, int begin) {
  const Arithmetic<kNarrow> word{Shorts::all(widths_.largest_word())};
  const int count = kCount ? kCount : count_;
  Slicer<kBits> slicers[kMaxStreams];
  Pairs turned[kMaxStreams][kMaxStreams];  // −i r
  Pairs* decided[kMaxStreams];
  FOR_EACH_LAYER(k, 0, count) {
    slicers[k].prepare(halves_[place(order, k)], words.r[k][k]);
    FOR_EACH_LAYER(j, 0, k) turned[k][j] = parts<1, 0>(words.r[k][j]) * join(1, -1);
    decided[k] = symbols(place(order, k)) + begin;
  }

  const Stream& pivot = streams_[order];
  const int rows = side(pivot, 0), columns = side(pivot, 1);
  // A level is 2^15 less an odd number of these units. The sums wrap around.
  const auto units = (Shorts::Sizes)join(1 << (15 - pivot.axis_bits(0)), 1 << (15 - pivot.axis_bits(1)));
  auto level = 0x8000 - (2 * (Shorts::Sizes)words.corner + 1) * units;
  PivotLevel real[kMaxLevels], imag[kMaxLevels];
  for (int i = 0; i < rows; ++i, level -= units + units) {
    const Pairs x = (Pairs)level, first = join(-1, 0);
    const Pairs error = word.subtract(words.z[0], product(parts<0, 0>(words.r[0][0]), x));
    const Pairs metric = Shorts::add(squared(error), words.offset);
    real[i].symbol = x & first, imag[i].symbol = x & ~first;
    real[i].metric = metric & first, imag[i].metric = metric & ~first;
    FOR_EACH_LAYER(k, 1, count) {
      real[i].samples[k] = word.subtract(words.z[k], product(words.r[k][0], parts<0, 0>(x)));
      imag[i].samples[k] = product(turned[k][0], parts<1, 1>(x));
    }
  }

  const Pairs largest = Shorts::all(widths_.largest_metric());
  Pairs* const merits = &merits_[begin];
  for (int path = 0, row = 0, column = 0; path < rows * columns; path += kWays) {
    Pairs re[kMaxStreams][kWays], im[kMaxStreams][kWays], metrics[kWays];
    const PivotLevel *a[kWays], *b[kWays];
    FOR_EACH_WAY(way) {
      a[way] = &real[row], b[way] = &imag[column];
      decided[0][path + way] = a[way]->symbol | b[way]->symbol;
      metrics[way] = a[way]->metric | b[way]->metric;
      if (++column == columns) column = 0, row = std::min(row + 1, rows - 1);
    }
    FOR_EACH_LAYER(k, 1, count) {
      Pairs sample[kWays];
      FOR_EACH_WAY(way) sample[way] = word.add(a[way]->samples[k], b[way]->samples[k]);
      FOR_EACH_LAYER(j, 1, k) {
        FOR_EACH_WAY(way) sample[way] = word.subtract(sample[way], product(words.r[k][j], re[j][way]));
        FOR_EACH_WAY(way) sample[way] = word.add(sample[way], product(turned[k][j], im[j][way]));
      }
      FOR_EACH_WAY(way) {
        const Pairs x = decided[k][path + way] = slicers[k].decide(sample[way]);
        re[k][way] = parts<0, 0>(x), im[k][way] = parts<1, 1>(x);
      }
      FOR_EACH_WAY(way) metrics[way] = Shorts::add(metrics[way], squared(sample[way]));
    }
    FOR_EACH_WAY(way) {
      const Pairs metric = Shorts::add(metrics[way], parts<1, 0>(metrics[way]));
      merits[path + way] = Shorts::max(largest - metric, Pairs{});
    }
  }
}

// A symbol's bits are its sign, and then whether its neighbouring binary digits differ.
template <int kBits>
void IntegerSearch::read_stream(int number, Ints* llr, Ints* rank) {
  const Pairs *x = symbols(number), *merits = merits_.data();
  Pairs positive[kBits] = {}, negative[kBits] = {}, competitor[kBits], better[kBits] = {};
  for (int p = 0; p < paths_; ++p) {
    const Pairs differ = x[p] ^ shifted_up(x[p], 1);
    FOR_EACH_DEPTH(d) {
      const Pairs merit = with_sign(merits[p], d ? shifted_up(differ, d - 1) : x[p]);
      positive[d] = Shorts::max(positive[d], merit);
      negative[d] = Shorts::min(negative[d], merit);
    }
  }
  FOR_EACH_DEPTH(d) competitor[d] = Shorts::min(positive[d], -negative[d]);
  for (int p = 0; rank && p < paths_; ++p) {
    FOR_EACH_DEPTH(d) better[d] -= merits[p] > competitor[d];
  }
  const Stream& stream = streams_[number];
  FOR_EACH_DEPTH(d) {
    const Pairs lead = positive[d] + negative[d];
    for (int bit = 2 * d; bit < std::min(2 * d + 2, stream.bits); ++bit) {
      llr[stream.first_bit + bit] = part(d < 2 ? lead : -lead, bit % 2);
      if (rank) rank[stream.first_bit + bit] = part(better[d], bit % 2);
    }
  }
}

void IntegerSearch::run(const OrderWords* orders, Ints exponent, Ints* llr, Ints* rank) {
  const Squarer squared(widths_, exponent);
  for (int order = 0, begin = 0; order < count_; ++order) {
    with_constant<1, kMaxAxisBits>(most_bits_, [&](auto bits) {
      if (widths_.word_bits < 16) return extend<bits, true, 0>(orders[order], squared, order, begin);
      // Four streams are written out. Each further number would add seconds to the build.
      count_ == 4 ? extend<bits, false, 4>(orders[order], squared, order, begin)
                  : extend<bits, false, 0>(orders[order], squared, order, begin);
    });
    begin += side(streams_[order], 0) * side(streams_[order], 1);
  }
  for (int stream = 0; stream < count_; ++stream) {
    with_constant<1, kMaxAxisBits>(streams_[stream].axis_bits(0),
                                   [&](auto bits) { read_stream<bits>(stream, llr, rank); });
  }
}

}  // namespace kernels
