#include "mpmht_jax/detectors/multipivot/cpp/list_llrs.h"

// A pass over the list serves this many bits, each with its running result in a register.
#define FOR_EACH_BIT(i) _Pragma("GCC unroll 8") for (int i = 0; i < kBitsAtOnce; ++i)

namespace kernels {
namespace {

constexpr int kBitsAtOnce = 8;
static_assert(kWordBits % kBitsAtOnce == 0);

// The smaller of `x` and `least` in the lanes where `flags` has `bit` set, and otherwise `least`.
INLINE Floats min_where(Ints flags, int bit, Floats x, Floats least) {
#if LANES == 16
  // Compilers miss the masked instruction, which halves the cost.
  const __mmask16 set = _mm512_test_epi32_mask((__m512i)flags, _mm512_set1_epi32(1 << bit));
  return _mm512_mask_min_ps(least, set, x, least);
#else
  return (Ints)((Words)flags << (31 - bit)) < 0 ? min(x, least) : least;
#endif
}

// Adds 1 where x < limit. AVX-512 has masked additions; elsewhere a true comparison is −1.
INLINE Ints count_less(Floats x, Floats limit, Ints count) {
  return kLanes == 16 ? (x < limit ? count + 1 : count) : count - (x < limit);
}

// For each bit of a word, the least cost of the paths from `begin` to `end` that differ from `from`.
INLINE void least_differing(const Paths& paths, int word, int begin, int end, Ints from,
                            Floats* least) {
  const Ints* codes = paths.codes(word);
  const Floats* costs = paths.costs();
  for (int first = 0; first < paths.alphabets.word_bits[word]; first += kBitsAtOnce) {
    Floats found[kBitsAtOnce];
    FOR_EACH_BIT(i) found[i] = splat(INFINITY);
    for (int p = begin; p < end; ++p) {
      const Ints differs = (paths.alphabets.labels(codes[p], word) ^ from) >> first;
      FOR_EACH_BIT(i) found[i] = min_where(differs, i, costs[p], found[i]);
    }
    FOR_EACH_BIT(i) least[first + i] = found[i];
  }
}

}  // namespace

// The best path settles one value of every bit, which leaves only the other to look for.
void max_log(const Paths& paths, Cost* costs) {
  const Alphabets& alphabets = paths.alphabets;
  for (int word = 0; word < alphabets.words; ++word) {
    Floats least = splat(INFINITY);
    Ints best{};
    for (const Path& path : paths.best()) {
      best = path.cost < least ? path.codes[word] : best;
      least = min(path.cost, least);
    }
    best = alphabets.labels(best, word);

    Floats competitors[kWordBits];
    least_differing(paths, word, 0, paths.size(), best, competitors);
    for (const Stream& stream : alphabets) {
      for (int bit = 0; stream.word == word && bit < stream.bits; ++bit) {
        const Ints one = best & 1 << stream.position(bit);
        const Floats other = competitors[stream.position(bit)];
        costs[stream.first_bit + bit] = {one != 0 ? other : least, one != 0 ? least : other};
      }
    }
  }
}

void order_costs(const Paths& paths, Floats* costs) {
  const Alphabets& alphabets = paths.alphabets;
  for (size_t row = 0; row < 2 * paths.best().size(); ++row, costs += alphabets.bits) {
    const int order = row / 2, flip = row % 2 ? 0 : -1;
    for (int word = 0; word < alphabets.words; ++word) {
      Floats least[kWordBits];
      least_differing(paths, word, paths.begin(order), paths.begin(order + 1), splat(flip), least);
      for (const Stream& stream : alphabets) {
        for (int bit = 0; stream.word == word && bit < stream.bits; ++bit) {
          costs[stream.first_bit + bit] = least[stream.position(bit)];
        }
      }
    }
  }
}

void log_sum(const Paths& paths, Cost* costs) {
  for (const Stream& stream : paths.alphabets) {
    const Ints* codes = paths.codes(stream.word);
    for (int bit = 0; bit < stream.bits; ++bit) {
      Cost& cost = costs[stream.first_bit + bit];
      const Cost anchor{min(cost.zero, splat(FLT_MAX)), min(cost.one, splat(FLT_MAX))};
      const int mask = 1 << stream.position(bit);
      Floats zeros{}, ones{};
      for (int p = 0; p < paths.size(); ++p) {
        const Ints one = paths.alphabets.labels(codes[p], stream.word) & mask;
        const Floats weight = exp((one != 0 ? anchor.one : anchor.zero) - paths.costs()[p]);
        zeros = one != 0 ? zeros : zeros + weight;
        ones = one != 0 ? ones + weight : ones;
      }
      // A repeat that was dropped may have been better than its twin by a rounding error.
      cost.zero -= zeros > 0 ? log(zeros) : Floats{};
      cost.one -= ones > 0 ? log(ones) : Floats{};
    }
  }
}

void normalised_rank(const Paths& paths, const Cost* least, Floats* alpha) {
  const int bits = paths.alphabets.bits;
  const Floats* costs = paths.costs();
  Ints length{};
  for (int p = 0; p < paths.size(); ++p) length = count_less(costs[p], splat(INFINITY), length);
  for (int first = 0; first < bits; first += kBitsAtOnce) {
    Floats competitor[kBitsAtOnce];
    Ints better[kBitsAtOnce] = {};
    FOR_EACH_BIT(i) {
      const Cost& cost = least[std::min(first + i, bits - 1)];
      competitor[i] = max(cost.zero, cost.one);
    }
    for (int p = 0; p < paths.size(); ++p) {
      FOR_EACH_BIT(i) better[i] = count_less(costs[p], competitor[i], better[i]);
    }
    FOR_EACH_BIT(i) {
      if (first + i >= bits) break;
      alpha[first + i] = min(convert<Floats>(better[i]) / convert<Floats>(length - 1), splat(1.f));
    }
  }
}

void agreement(const Paths& paths, const Floats* llr, Floats* share) {
  const float orders = paths.best().size();
  for (const Stream& stream : paths.alphabets) {
    for (int bit = 0; bit < stream.bits; ++bit) {
      const int at = stream.first_bit + bit, position = stream.position(bit);
      Ints votes{};
      for (const Path& path : paths.best()) {
        votes += paths.alphabets.labels(path.codes[stream.word], stream.word) >> position & 1;
      }
      const Floats ones = convert<Floats>(votes);
      share[at] = (llr[at] < 0 ? ones : orders - ones) / orders;
    }
  }
}

}  // namespace kernels
