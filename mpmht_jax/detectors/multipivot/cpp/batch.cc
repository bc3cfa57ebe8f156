#include "mpmht_jax/detectors/multipivot/cpp/batch.h"

#include <optional>

#include "ldpc/runtime/kernels/transpose.h"
#include "mpmht_jax/detectors/driver/normalising.h"

namespace kernels {
namespace {

constexpr int kMaxOrders = 720;
constexpr int64_t kBlocksPerTask = 16;

// Sorted orders come as a table with a row per pivot and no columns.
Orders checked_orders(const Call& call, int streams) {
  const bool sorted = call.option("sorted");
  const auto table = call.argument<int32_t>(1, {kAny, sorted ? 0 : streams});
  const int64_t count = table.shape[0];
  require(count >= 1 && count <= (sorted ? streams : kMaxOrders), "too few or too many orders");
  for (int64_t order = 0; !sorted && order < count; ++order) {
    int seen = 0;
    for (int layer = 0; layer < streams; ++layer) {
      const int stream = table.data[order * streams + layer];
      if (stream >= 0 && stream < streams) seen |= 1 << stream;
    }
    require(seen + 1 == 1 << streams, "each order must be a permutation of the streams");
  }
  const double window = call.option("window");
  require(window == 0 || (window >= 2 && window <= kMaxLevels), "a window has 2 to 32 levels");
  return {sorted ? nullptr : table.data, static_cast<int>(count), static_cast<int>(window)};
}

// A channel per lane, ready for its vectors.
struct Channels {
  Frontend frontend;
  Factors factors;
};

// Asks for memory to be cached. It need not exist.
void prefetch(const float* from, int64_t count) {
  const uintptr_t begin = reinterpret_cast<uintptr_t>(from);
  for (uintptr_t at = begin; at < begin + count * sizeof(float); at += 64) {
    __builtin_prefetch(reinterpret_cast<const void*>(at));
  }
}

// Loads the `count` rows from `first` on, and has the next ones fetched while these are worked on.
void load_rows(Array<const Complex64> all, int64_t first, int64_t width, int count, Complex* to) {
  const float* rows = &all.data[first * width].re;
  rows_to_lanes(rows, 2 * width, count, 2 * width, &to->re);
  prefetch(rows + 2 * width * count, 2 * width * kLanes);
}

}  // namespace

Batch::Batch(const Call& call)
    : alphabets(call.argument<int32_t>(0, {kAny})),
      orders(checked_orders(call, alphabets.count)),
      call_(call) {}

void Batch::detect(int results, const std::function<Search()>& make_search) const {
  const int streams = alphabets.count, bits = alphabets.bits;
  const auto y = call_.argument<Complex64>(2, {kAny, kAny, kAny});
  const int64_t channels = y.shape[0], held = y.shape[1], receive = y.shape[2];
  require(receive >= 1, "there must be a receive antenna");
  const auto h = call_.argument<Complex64>(3, {channels, receive, streams});
  const auto noise = call_.argument<float>(4, {channels});
  const Shape per_bit = {channels, held, bits};
  const int prior_bits = call_.option("prior") ? bits : 0;
  const float* priors = prior_bits ? call_.argument<float>(5, per_bit).data : nullptr;
  std::vector<float*> outputs;
  for (int i = 0; i < results; ++i) outputs.push_back(call_.result<float>(i, per_bit).data);

  const int64_t vectors = channels * held, blocks = (vectors + kLanes - 1) / kLanes;
  call_.parallel((blocks + kBlocksPerTask - 1) / kBlocksPerTask, [&](Tasks& tasks) {
    const Search search = make_search();
    // kLanes channels are factorised together, and then serve exactly `held` blocks of vectors.
    Channels group{{receive, streams}, {alphabets, orders}};
    std::optional<Channels> spread;
    if (held > 1) spread.emplace(group);
    Channels& own = spread ? *spread : group;
    int64_t group_start = -1;
    Ints spread_lanes{};
    std::vector<Complex> raw(receive * streams), square(streams * streams), samples(streams);
    std::vector<Trellis> trellises(orders.count);
    std::vector<Floats> prior(prior_bits), found(results * bits);

    const auto prepare_channels = [&](int64_t block) {
      const int64_t start = block / held * kLanes;
      const bool fresh = start != group_start;
      if (fresh) {
        const int count = std::min<int64_t>(kLanes, channels - start);
        load_rows(h, start, receive * streams, count, raw.data());
        const Matrix matrix{square.data(), streams};
        const Floats variance = load(noise.data + start, count);
        group.factors.factorise(matrix,
                                group.frontend.condition_channel(raw.data(), variance, matrix));
        group_start = start;
      }
      if (!spread) return;
      Ints lanes{};
      for (int lane = 0; lane < kLanes; ++lane) lanes[lane] = (block % held * kLanes + lane) / held;
      if (fresh || any(lanes != spread_lanes)) {
        spread->frontend.take_lanes(group.frontend, lanes);
        spread->factors.take_lanes(group.factors, lanes);
        spread_lanes = lanes;
      }
    };

    const auto detect_vectors = [&](int64_t start) {
      const int count = std::min<int64_t>(kLanes, vectors - start);
      load_rows(y, start, receive, count, raw.data());
      if (priors) rows_to_lanes(priors + start * bits, bits, count, bits, prior.data());
      const Ints valid =
          own.frontend.condition_vector(raw.data(), prior.data(), prior_bits, samples.data());
      own.factors.receive(samples.data(), trellises.data());
      search(trellises.data(), priors ? prior.data() : nullptr, found.data());
      for (int bit = 0; bit < bits; ++bit) found[bit] = valid ? found[bit] : splat(NAN);
      for (int i = 0; i < results; ++i) {
        lanes_to_rows(&found[i * bits], bits, count, bits, outputs[i] + start * bits);
        prefetch(outputs[i] + (start + count) * bits, bits * kLanes);
      }
    };

    for (int64_t task; tasks.take(task);) {
      const int64_t end = std::min((task + 1) * kBlocksPerTask, blocks);
      for (int64_t block = task * kBlocksPerTask; block < end; ++block) {
        prepare_channels(block);
        detect_vectors(block * kLanes);
      }
    }
  });
}

}  // namespace kernels
