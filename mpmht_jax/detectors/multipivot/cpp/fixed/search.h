// The integer search of detectors/multipivot/fixed/search.py, for a vector per lane.
#pragma once

#include <vector>

#include "mpmht_jax/detectors/multipivot/cpp/alphabets.h"
#include "mpmht_jax/detectors/multipivot/cpp/fixed/pairs.h"
#include "mpmht_jax/detectors/multipivot/cpp/ways.h"

#define FOR_EACH_LAYER(k, first, end) _Pragma("GCC unroll 4") for (int k = first; k < end; ++k)

namespace kernels {

constexpr int kLeastExponent = 1, kMostExponent = 7;

struct Widths {
  explicit Widths(const Call& call);

  int largest_word() const { return (1 << (word_bits - 1)) - 1; }
  int largest_metric() const { return (1 << (metric_bits - 1)) - 1; }

  int word_bits, metric_bits, fraction_bits;
};

// The words of one cyclic order. Layer 0 is the pivot.
struct OrderWords {
  Pairs r[kMaxStreams][kMaxStreams];  // [layer][the same or an earlier layer]
  Pairs z[kMaxStreams];
  Pairs offset, corner;  // The offset is real.
};

// Turns an error into its term of a metric, for words of which σ is 2^exponent.
class Squarer {
 public:
  Squarer(const Widths& widths, Ints exponent);

  INLINE Pairs operator()(Pairs error) const {
    const Pairs size = (Pairs)Shorts::min(Shorts::abs(error), (Shorts::Sizes)largest_error_);
    return product(size * lifts_[0], size * lifts_[1]);
  }

 private:
  Pairs largest_error_, lifts_[2];  // The lifts make up for what `product` shifts too far.
};

class IntegerSearch {
 public:
  // A `window` of 0 means none.
  IntegerSearch(const Alphabets& alphabets, Widths widths, int window);

  // Fills `llr[bits]` from `orders[streams]`, and `rank[bits]` unless it is null.
  void run(const OrderWords* orders, Ints exponent, Ints* llr, Ints* rank);

  int paths() const { return paths_; }

 private:
  int place(int order, int layer) const { return order - layer + (layer > order ? count_ : 0); }
  int side(const Stream& stream, int axis) const { return std::min(stream.levels(axis), window_); }
  Pairs* symbols(int stream) { return &symbols_[stream * merits_.size()]; }

  template <int kBits, bool kNarrow, int kCount>
  INTERLEAVED void extend(const OrderWords& words, const Squarer& squared, int order, int begin);
  template <int kBits>
  void read_stream(int stream, Ints* llr, Ints* rank);

  const Stream* streams_;
  const int count_, window_;
  const Widths widths_;
  Pairs halves_[kMaxStreams][kMaxAxisBits];  // What each bit of a stream adds to its symbol.
  int paths_ = 0, most_bits_ = 0;
  // The largest metric less that of each path, on both axes. A sign can then sort it by a bit.
  std::vector<Pairs> merits_, symbols_;
};

}  // namespace kernels
