// The kernel of detectors/multipivot/fixed/detector.py.
#include "ldpc/runtime/kernels/unrolling.h"
#include "mpmht_jax/detectors/multipivot/cpp/batch.h"
#include "mpmht_jax/detectors/multipivot/cpp/fixed/search.h"

namespace kernels {
namespace {

constexpr float kNoiseRoom = 2, kLeastRoom = 1 << kLeastExponent;

// The low bits of the result are `x`, below 2^22 in size, rounded with ties to even.
INLINE Ints rounded(Floats x) { return (Ints)(x + 0x1.8p23f); }

INLINE Ints rounded(Floats x, float low, float high) {
  return rounded(max(min(x, splat(high)), splat(low)));
}

// Rounds the cyclic `trellises[count]` as detectors/multipivot/fixed/words.py does. Returns
// their exponent.
template <int count>
Ints quantise(const Trellis* trellises, const Widths& widths, OrderWords* orders) {
  constexpr int last = count - 1;
  Floats spans[kMaxStreams][kMaxStreams];
  Floats peak{}, least_offset = trellises[0].offset;
  for (int order = 0; order < count; ++order) {
    const Matrix r = trellises[order].r;
    FOR_EACH_LAYER(k, 0, count) {
      const Grid& grid = trellises[order].layers[last - k].grid;
      spans[order][k] = grid.top[0] - grid.step / 2;
      Floats sum{};
      FOR_EACH_LAYER(j, 0, k + 1) {
        const Complex entry = r[last - j][last - k];
        sum += (abs(entry.re) + abs(entry.im)) * spans[order][j];
      }
      peak = max(sum, peak);
    }
    least_offset = min(trellises[order].offset, least_offset);
  }
  const float most = widths.largest_word();
  const Floats sigma = sqrt(trellises[0].noise), least_unit = (peak + kNoiseRoom * sigma) / most;
  const Floats room =
      max(min(sigma / least_unit, splat(1.f * (1 << kMostExponent))), splat(kLeastRoom));
  const Ints exponent = ((Ints)room >> 23) - 127;
  const Floats raised = max(least_unit * kLeastRoom, sigma);
  const Floats gain = (Floats)((exponent + 127) << 23) / raised;
  const Floats metric_gain = 1.f * (1 << widths.fraction_bits) / (raised * raised);

  for (int order = 0; order < count; ++order) {
    const Trellis& trellis = trellises[order];
    OrderWords& words = orders[order];
    FOR_EACH_LAYER(j, 0, count) {
      const Floats factor = spans[order][j] * gain;
      const Complex *column = trellis.r[last - j], z = trellis.z[last - j] * gain;
      words.r[j][j] = join(rounded(column[last - j].re * factor, 1, most), Ints{});
      FOR_EACH_LAYER(k, j + 1, count) {
        const Complex r = column[last - k] * factor;
        words.r[k][j] = join(rounded(r.re), rounded(r.im));  // The gain makes these fit.
      }
      words.z[j] = join(rounded(z.re, -most - 1, most), rounded(z.im, -most - 1, most));
    }
    const Floats offset = (trellis.offset - least_offset) * metric_gain;
    words.offset = join(rounded(offset, 0, widths.largest_metric()), Ints{});
    words.corner = join(trellis.window.first[0], trellis.window.first[1]);
  }
  return exponent;
}

// From y, h and the noise to LLRs and, unless the option "llr_only" is set, normalised ranks.
KERNEL(fixed_multi_pivot) {
  const Batch batch(call);
  const Alphabets& alphabets = batch.alphabets;
  require(batch.orders.table && batch.orders.count == alphabets.count, "orders must be cyclic");
  const Widths widths(call);
  const int window = batch.orders.window, bits = alphabets.bits;
  const bool llr_only = call.option("llr_only");
  const float step = std::ldexp(1.f, -widths.fraction_bits);

  batch.detect(llr_only ? 1 : 2, [&]() -> Search {
    return [&, search = IntegerSearch(alphabets, widths, window),
            words = std::vector<OrderWords>(alphabets.count)](
               const Trellis* trellises, const Floats*, Floats* results) mutable {
      OrderWords* orders = words.data();
      Ints llr[kMaxBits], rank[kMaxBits];
      Ints exponent;
      with_constant<1, kMaxStreams>(alphabets.count, [&](auto count) {
        exponent = quantise<count>(trellises, widths, orders);
      });
      search.run(orders, exponent, llr, llr_only ? nullptr : rank);
      for (int bit = 0; bit < bits; ++bit) results[bit] = convert<Floats>(llr[bit]) * step;
      for (int bit = 0; !llr_only && bit < bits; ++bit) {
        results[bits + bit] = min(convert<Floats>(rank[bit]) / (search.paths() - 1.f), splat(1.f));
      }
    };
  });
}

}  // namespace
}  // namespace kernels
