// Layered offset min-sum and min-star in saturating integers. They follow fixed_point.py and
// min_star.py bit for bit.
//
// A member of a group whose codeword is finished takes the next one at once.
#include <cmath>
#include <utility>

#include "ldpc/decoding/saturating.h"

namespace kernels {
namespace {

struct Settings {
  int iterations;
  bool early_stop, min_star;
  float limit;                    // Of an LLR.
  int input, message, posterior;  // The largest magnitudes, in steps.
};

template <typename T>
struct Frames {
  int64_t n, width;
  const float* llr;
  Weights weights;
  T* posterior;
  bool* converged;
  int32_t* used;
  bool* broken;
};

// A frame's table, as `packed` in min_star.py makes it.
int falls(const Weights& weights, int64_t frame) {
  return std::fmin(std::fmax(weights.at(frame)[2], 0), INT16_MAX);
}

template <typename T>
class Decoder {
  using I = Integers<T>;
  using Vector = typename I::Vector;
  static constexpr int kCount = I::kCount;

 public:
  Decoder(const Circulants<T>& graph, const Settings& settings, const Frames<T>& frames)
      : graph_(graph),
        settings_(settings),
        frames_(frames),
        levels_(frames.n + kLanes),
        blocks_(graph.banks * graph.bank / kCount),
        messages_(graph.edges.size()),
        offsets_(frames.weights.kinds) {
    for (const Layer& layer : graph.layers) spare_.resize(std::max<size_t>(spare_.size(), layer.degree));
  }

  // Decodes `first`, and then frames from `tasks` until none is left.
  void decode(int64_t first, Tasks& tasks) {
    int busy = 1;
    admit(0, first);
    reserve(tasks);
    for (int64_t next; busy < graph_.group && take(tasks, next); ++busy) admit(busy, next);
    while (busy) {
      iterate();
      bool wanted = settings_.early_stop;
      for (int m = 0; m < graph_.group; ++m) {
        if (!members_[m].busy) continue;
        wanted |= ++members_[m].used == settings_.iterations;
        if (frames_.weights.iterations > 1) set_offsets(m);
      }
      if (!wanted) continue;
      const Vector faults = find_faults();
      for (int m = 0; m < graph_.group; ++m) {
        const bool converged = !I::any(faults & lanes_of(m));
        const bool spent = members_[m].used == settings_.iterations;
        if (!members_[m].busy || !(spent || (converged && settings_.early_stop))) continue;
        hand_in(m, converged);
        if (int64_t next; take(tasks, next)) admit(m, next);
        busy -= !members_[m].busy;
      }
    }
  }

 private:
  struct Member {
    int64_t frame = 0;
    int used = 0;
    bool busy = false;
  };

  // One frame is taken ahead, so that its LLRs can come from memory while others are decoded.
  void reserve(Tasks& tasks) {
    if (!tasks.take(reserved_)) reserved_ = -1;
    fetched_ = reserved_ < 0 ? frames_.n : 0;
  }

  bool take(Tasks& tasks, int64_t& frame) {
    if ((frame = reserved_) >= 0) reserve(tasks);
    return frame >= 0;
  }

  INLINE void prefetch(int lines) {
    for (; lines-- && fetched_ < frames_.n; fetched_ += 64 / sizeof(float)) {
      __builtin_prefetch(frames_.llr + reserved_ * frames_.n + fetched_, 0, 2);
    }
  }

  T* posteriors() { return reinterpret_cast<T*>(blocks_.data()); }
  T* messages() { return reinterpret_cast<T*>(messages_.data()); }
  Vector lanes_of(int member) const { return (index_ & T(graph_.group - 1)) == T(member); }

  // Rounds a frame into `levels_`. One with a NaN counts as erased, and so never converges.
  bool quantize(int64_t frame) {
    const float gain = *frames_.weights.at(frame), *row = frames_.llr + frame * frames_.n;
    const Floats most = splat(std::fmin(float(settings_.input), std::fabs(settings_.limit * gain)));
    T* levels = levels_.data();
    Ints broken{};
    const auto round_part = [&](int64_t first, int count) {
      const Floats steps = load(row + first, count) * gain;
      broken |= steps != steps;
      I::store_narrowed(levels + first, round(max(min(steps, most), -most)));
    };
    const int64_t rest = frames_.n % kLanes, whole = frames_.n - rest;
    for (int64_t first = 0; first < whole; first += kLanes) round_part(first, kLanes);
    if (rest) round_part(whole, rest);
    if (any(broken)) std::fill(levels_.begin(), levels_.end(), 0);
    return any(broken);
  }

  void admit(int member, int64_t frame) {
    const Vector lanes = lanes_of(member);
    members_[member] = {frame, 0, true};
    frames_.broken[frame] = quantize(frame);
    set_offsets(member);
    if (settings_.min_star) box_plus_ = BoxPlus<T>(falls(frames_.weights, frame));
    if (graph_.slots.empty()) fresh_ |= lanes;
    const T* heard = &levels_[frames_.n - graph_.slots.size()];
    for (const int slot : graph_.slots) messages()[slot + member] = *heard++;
    const Vector certain = I::all(settings_.posterior) & lanes;
    Vector* block = blocks_.data();
    for (const Vector& vacant : graph_.vacant) *block = (*block & ~lanes) | (vacant & certain), ++block;
    for (const auto& [first, start, count] : graph_.inputs) {
      copy(&levels_[first], 1, count, posteriors() + start + member, graph_.group);
    }
    for (int start = 0; graph_.z > 1 && start < graph_.bank; start += graph_.stride) {
      wrap(posteriors() + start, graph_.span);
    }
  }

  void set_offsets(int member) {
    for (int kind = 0; kind < frames_.weights.kinds; ++kind) {
      const float given = frames_.weights.at(members_[member].frame, members_[member].used, kind)[1];
      const T offset = std::fmin(std::fmax(given, 0), settings_.posterior);
      offsets_[kind] = lanes_of(member) ? I::all(offset) : offsets_[kind];
    }
  }

  void hand_in(int member, bool converged) {
    const int64_t frame = members_[member].frame;
    T* row = frames_.posterior + frame * frames_.width;
    for (const auto& [first, start, count] : graph_.outputs) {
      copy(posteriors() + start + member, graph_.group, count, row + first, 1);
    }
    T* heard = row + frames_.width - graph_.slots.size();
    for (const int slot : graph_.slots) *heard++ = messages()[slot + member];
    frames_.converged[frame] = converged;
    frames_.used[frame] = members_[member].used;
    members_[member].busy = false;
  }

  static INLINE void copy(const T* from, int from_step, int count, T* to, int to_step) {
    if (from_step == to_step && count > 8) return (void)std::copy_n(from, count, to);
    for (int i = 0; i < count; ++i) to[i * to_step] = from[i * from_step];
  }

  void iterate() {
    if (I::any(fresh_)) {
      const Vector kept = ~std::exchange(fresh_, Vector{});
      for (Vector& message : messages_) message &= kept;
    }
    const Vector most = I::all(settings_.posterior), largest = I::all(settings_.message);
    T* posterior = posteriors();
    const Saturating<T> checks{most, largest, posterior, spare_.data()};
    const Edge* edges = graph_.edges.data();
    const int vectors = graph_.vectors, span = graph_.span;
    const Vector* live = graph_.live.data();
    const auto* hole = graph_.holes.data();
    int first = 0;
    for (const auto [degree, holes, kind] : graph_.layers) {
      prefetch(2 * vectors);
      const auto update = [&, degree = degree](const auto& rule) {
        checks.update(rule, degree, vectors, edges + first, messages_.data() + first, live);
      };
      const Vector offset = offsets_[frames_.weights.place(0, kind)];
      settings_.min_star ? update(box_plus_) : update(OffsetMinimum<T>{offset});
      for (const auto* end = hole + holes; hole < end; ++hole) {
        T* place = posterior + edges[hole->edge].to;
        I::store(place, hole->lanes ? most : I::load(place));
        messages_[hole->edge] &= ~hole->lanes;
      }
      if (graph_.z > 1) {
        for (int e = first; e < first + degree; ++e) wrap(posterior + edges[e].to, span);
      }
      first += vectors * degree, live += vectors;
    }
  }

  static INLINE void wrap(T* block, int span) { I::store(block + span, I::load(block)); }

  // The lanes in which a check is not met, or an information bit has no decision.
  Vector find_faults() {
    const T* posterior = posteriors();
    const int* from = graph_.at_rest.data();
    const Vector* live = graph_.live.data();
    Vector faults{};
    for (const Layer& layer : graph_.layers) {
      for (int j = 0; j < graph_.vectors; ++j) {
        Vector signs{};
        for (int e = 0; e < layer.degree; ++e) signs ^= I::load(posterior + *from++);
        faults |= (signs < 0) & *live++;
      }
      if (graph_.group == 1 && I::any(faults)) return faults;
    }
    const Vector* block = blocks_.data();
    for (const Vector& payload : graph_.payload) faults |= (*block++ == 0) & payload;
    return faults;
  }

  const Circulants<T>& graph_;
  const Settings settings_;
  const Frames<T> frames_;
  std::vector<T> levels_;
  std::vector<Vector> blocks_, messages_, offsets_, spare_;
  BoxPlus<T> box_plus_{0};
  Member members_[kCount];
  int64_t reserved_ = -1, fetched_ = 0;
  const Vector index_ = I::lane_index();
  Vector fresh_{};  // The lanes that still hold the messages of the codeword before.
};

template <typename T>
void decode_all(const Call& call, const Settings& settings) {
  const auto llr = call.argument<float>(0, {kAny, kAny});
  const int64_t count = llr.shape[0];
  const auto posterior = call.result<T>(0, {count, kAny});
  const Weights weights(call, count);
  // One table serves all lanes, so frames whose tables differ are decoded one by one.
  bool alike = true;
  for (int64_t i = 1; settings.min_star && i < count; ++i) alike &= falls(weights, i) == falls(weights, 0);
  const Circulants<T> graph(call, alike ? count : 1, llr.shape[1], posterior.shape[1]);
  const Frames<T> frames{llr.shape[1],
                         posterior.shape[1],
                         llr.data,
                         weights,
                         posterior.data,
                         call.result<bool>(1, {count}).data,
                         call.result<int32_t>(2, {count}).data,
                         call.result<bool>(3, {count}).data};
  call.parallel(count, [&](Tasks& tasks) {
    if (int64_t first; tasks.take(first)) Decoder<T>(graph, settings, frames).decode(first, tasks);
  });
}

KERNEL(decode_fixed) {
  const double posterior = call.option("posterior");
  const double input = call.option("input"), message = call.option("message");
  require(1 <= input && input <= posterior && 1 <= message && 2 * message <= posterior &&
              posterior <= INT16_MAX,
          "the limits are out of range");
  const Settings settings{read_iterations(call), call.option("early_stop") != 0,
                          call.option("min_star") != 0, float(call.option("limit")),
                          int(input), int(message), int(posterior)};
  posterior <= INT8_MAX ? decode_all<int8_t>(call, settings) : decode_all<int16_t>(call, settings);
}

}  // namespace
}  // namespace kernels
