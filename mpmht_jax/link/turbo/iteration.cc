// `iterate` of iteration.py, with a codeword per lane.
#include <algorithm>
#include <memory>

#include "ldpc/runtime/kernels/call.h"
#include "ldpc/runtime/kernels/transpose.h"
#include "mpmht_jax/link/turbo/trellis.h"

namespace kernels::turbo {
namespace {

constexpr int kTail = 3;

// Left as it comes: a vector would first fill megabytes with zeros.
template <typename T>
std::unique_ptr<T[]> room(int64_t count) {
  return std::unique_ptr<T[]>(new T[count]);
}

struct Decoder {
  const int64_t k;
  const int32_t* order;
  const float limit;
  const int64_t steps = k + kTail, length = 3 * steps + kTail;
  const std::unique_ptr<Floats[]> llr = room<Floats>(length), posterior = room<Floats>(length),
                                  prior = room<Floats>(k), known = room<Floats>(2 * steps),
                                  found = room<Floats>(3 * steps);
  const std::unique_ptr<States[]> before = room<States>(steps);

  // One iteration, which changes the lanes that are `live`. Returns which have converged.
  template <bool kExact>
  Ints advance(const Floats* factor, Ints live) {
    Floats *const mine = &known[0], *const theirs = &known[steps];
    Floats *const first = &found[0], *const second = first + steps, *const parity = second + steps;
    const auto message = [bound = splat(limit)](Floats x) { return min(max(x, -bound), bound); };
    const auto keep = [&](const Floats* from, int64_t count, int64_t to) {
      for (int64_t i = 0; i < count; ++i) posterior[to + i] = live ? from[i] : posterior[to + i];
    };

    for (int64_t i = 0; i < steps; ++i) mine[i] = i < k ? llr[i] + prior[i] : llr[i];
    bcjr<kExact>(steps, mine, &llr[steps], before.get(), first, parity);
    Ints agreed = is_path(steps, first, parity);
    keep(first + k, kTail, k);
    keep(parity, steps, steps);

    for (int64_t j = 0; j < k; ++j) {
      const int64_t i = order[j];
      theirs[j] = llr[i] + message(factor[0] * (first[i] - mine[i]));
    }
    std::copy_n(&llr[3 * steps], kTail, theirs + k);
    bcjr<kExact>(steps, theirs, &llr[2 * steps], before.get(), second, parity);
    keep(parity, steps, 2 * steps);
    keep(second + k, kTail, 3 * steps);

    agreed &= is_path(steps, second, parity);
    for (int64_t j = 0; j < k; ++j) {
      const int64_t i = order[j];
      prior[i] = live ? message(factor[1] * (second[j] - theirs[j])) : prior[i];
      posterior[i] = live ? second[j] : posterior[i];
      agreed &= (min(first[i], second[j]) > 0) | (max(first[i], second[j]) < 0);
    }
    return agreed;
  }
};

KERNEL(turbo) {
  const auto start = call.argument<float>(1, {kAny, kAny});
  const int64_t frames = start.shape[0], k = start.shape[1], length = 3 * k + 4 * kTail;
  const float* llr = call.argument<float>(0, {frames, length}).data;
  const auto factors = call.argument<float>(2, {frames, kAny, 2});
  const int32_t* order = call.argument<int32_t>(3, {k}).data;
  float* posterior = call.result<float>(0, {frames, length}).data;
  float* prior = call.result<float>(1, {frames, k}).data;
  bool* converged = call.result<bool>(2, {frames}).data;
  int32_t* used = call.result<int32_t>(3, {frames}).data;
  require(std::all_of(order, order + k, [&](int32_t i) { return 0 <= i && i < k; }),
          "the interleaver holds an index that is out of range");
  const int64_t halves = 2 * factors.shape[1];
  const bool exact = call.option("exact"), early_stop = call.option("early_stop");
  const float limit = call.option("limit");

  call.parallel((frames + kLanes - 1) / kLanes, [&](Tasks& tasks) {
    Decoder decoder{k, order, limit};
    const auto factor = room<Floats>(halves);
    for (int64_t task; tasks.take(task);) {
      const int64_t frame = task * kLanes;
      const int count = std::min<int64_t>(kLanes, frames - frame);
      rows_to_lanes(llr + frame * length, length, count, length, decoder.llr.get());
      rows_to_lanes(start.data + frame * k, k, count, k, decoder.prior.get());
      rows_to_lanes(factors.data + frame * halves, halves, count, halves, factor.get());
      std::copy_n(decoder.llr.get(), length, decoder.posterior.get());

      Ints live = splat(-1), agreed{}, iterations{};
      for (int64_t half = 0; half < halves && any(live); half += 2) {
        const Ints now = exact ? decoder.advance<true>(&factor[half], live)
                               : decoder.advance<false>(&factor[half], live);
        agreed = live ? now : agreed;
        iterations -= live;
        if (early_stop) live &= ~agreed;
      }

      lanes_to_rows(decoder.posterior.get(), length, count, length, posterior + frame * length);
      lanes_to_rows(decoder.prior.get(), k, count, k, prior + frame * k);
      for (int lane = 0; lane < count; ++lane) {
        converged[frame + lane] = agreed[lane];
        used[frame + lane] = iterations[lane];
      }
    }
  });
}

}  // namespace
}  // namespace kernels::turbo
