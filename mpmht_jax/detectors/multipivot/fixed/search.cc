#include "mpmht_jax/detectors/multipivot/fixed/search.h"

#include "ldpc/runtime/kernels/unrolling.h"
#include "mpmht_jax/detectors/multipivot/ways.h"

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
  INLINE void prepare(const Stream& stream, Pairs diagonal) {
    FOR_EACH_DEPTH(d) {
      const auto on = [&](int axis) { return d < stream.axis_bits(axis) ? 1 << (14 - d) : 0; };
      halves[d] = join(on(0), on(1));
      thresholds[d] = product(parts<0, 0>(diagonal), halves[d]);
    }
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

  Pairs halves[kBits], thresholds[kBits];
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
    paths_ += side(stream, 0) * side(stream, 1);
    most_bits_ = std::max(most_bits_, stream.axis_bits(0));
  }
  merits_.resize(paths_ + kWays - 1);
  symbols_.resize(count_ * merits_.size());
}

// Lists the paths of an order from `begin` on. It may write up to kWays − 1 more.
template <int kBits, bool kNarrow>
void IntegerSearch::extend(const OrderWords& words, const Squarer& squared, int order, int begin) {
  const Arithmetic<kNarrow> word{Shorts::all(widths_.largest_word())};
  const int count = count_;
  Slicer<kBits> slicers[kMaxStreams];
  Pairs turned[kMaxStreams][kMaxStreams];  // −i r
  Pairs* decided[kMaxStreams];
  for (int k = 0; k < count; ++k) {
    slicers[k].prepare(stream_at(order, k), words.r[k][k]);
    for (int j = 0; j < k; ++j) turned[k][j] = parts<1, 0>(words.r[k][j]) * join(1, -1);
    decided[k] = symbols(place(order, k)) + begin;
  }

  const Stream& pivot = stream_at(order, 0);
  const int rows = side(pivot, 0), columns = side(pivot, 1);
  const auto level = [&](int axis, int index) {
    const Words odd = (Words)(2 * (part(words.corner, axis) + index) + 1);
    return (Ints)((1 << 15) - (odd << (15 - pivot.axis_bits(axis))));
  };
  PivotLevel real[kMaxLevels], imag[kMaxLevels];
  for (int i = 0; i < rows; ++i) {
    const Pairs x = join(level(0, i), level(1, std::min(i, columns - 1))), first = join(-1, 0);
    const Pairs error = word.subtract(words.z[0], product(parts<0, 0>(words.r[0][0]), x));
    const Pairs metric = Shorts::add(squared(error), words.offset);
    real[i].symbol = x & first, imag[i].symbol = x & ~first;
    real[i].metric = metric & first, imag[i].metric = metric & ~first;
    for (int k = 1; k < count; ++k) {
      real[i].samples[k] = word.subtract(words.z[k], product(words.r[k][0], parts<0, 0>(x)));
      imag[i].samples[k] = product(turned[k][0], parts<1, 1>(x));
    }
  }

  const Pairs largest = Shorts::all(widths_.largest_metric());
  Pairs* const merits = &merits_[begin];
  for (int path = 0, row = 0, column = 0; path < rows * columns; path += kWays) {
    Pairs samples[kMaxStreams][kWays], metrics[kWays];
    const PivotLevel *a[kWays], *b[kWays];
    FOR_EACH_WAY(way) {
      a[way] = &real[row], b[way] = &imag[column];
      decided[0][path + way] = a[way]->symbol | b[way]->symbol;
      metrics[way] = a[way]->metric | b[way]->metric;
      if (++column == columns) column = 0, row = std::min(row + 1, rows - 1);
    }
    for (int k = 1; k < count; ++k) {
      FOR_EACH_WAY(way) samples[k][way] = word.add(a[way]->samples[k], b[way]->samples[k]);
    }
    for (int j = 1; j < count; ++j) {
      Pairs re[kWays], im[kWays];
      FOR_EACH_WAY(way) {
        Pairs error = samples[j][way];
        const Pairs x = decided[j][path + way] = slicers[j].decide(error);
        metrics[way] = Shorts::add(metrics[way], squared(error));
        re[way] = parts<0, 0>(x), im[way] = parts<1, 1>(x);
      }
      for (int k = j + 1; k < count; ++k) {
        FOR_EACH_WAY(way) {
          const Pairs rest = word.subtract(samples[k][way], product(words.r[k][j], re[way]));
          samples[k][way] = word.add(rest, product(turned[k][j], im[way]));
        }
      }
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
      widths_.word_bits < 16 ? extend<bits, true>(orders[order], squared, order, begin)
                             : extend<bits, false>(orders[order], squared, order, begin);
    });
    begin += side(streams_[order], 0) * side(streams_[order], 1);
  }
  for (int stream = 0; stream < count_; ++stream) {
    with_constant<1, kMaxAxisBits>(streams_[stream].axis_bits(0),
                                   [&](auto bits) { read_stream<bits>(stream, llr, rank); });
  }
}

}  // namespace kernels
