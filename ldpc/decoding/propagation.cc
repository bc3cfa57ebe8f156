// Belief propagation with one codeword per lane. It follows ldpc/decoding/propagation.py.
//
// A lane whose codeword is finished takes the next one at once, so lanes are at different
// iterations. No operation mixes lanes, so a codeword's result does not depend on its company.
#include <cmath>
#include <memory>

#include "ldpc/decoding/graph.h"
#include "ldpc/runtime/kernels/transpose.h"

namespace kernels {
namespace {

struct Frames {
  const float* llr;
  Weights weights;
  float* posterior;
  bool* converged;
  int32_t* used;
};

class Decoder {
 public:
  Decoder(const Graph& graph, const Settings& settings, const Frames& frames)
      : graph_(graph),
        settings_(settings),
        frames_(frames),
        rows_(int64_t{kLanes} * graph.width),
        corrections_(frames.weights.kinds),
        posterior_(new Floats[int64_t{graph.variables} + graph.edges]()),
        start_(new Floats[settings.layered ? 0 : graph.variables]),
        spare_(new Floats[int64_t{kSpare} * graph.max_degree]) {}

  // Decodes `first`, and then frames from `tasks` until none is left.
  void decode(int64_t first, Tasks& tasks) {
    admit(0, first);
    for (int64_t lane = 1, next; lane < kLanes && tasks.take(next); ++lane) admit(lane, next);
    rows_to_lanes(rows_.data(), graph_.width, kLanes, graph_.width, posterior_.get());
    while (any(busy_)) {
      iterate();
      used_ -= busy_;
      const Ints spent = busy_ & (used_ == settings_.iterations);
      const Ints converged = solved(settings_.early_stop ? busy_ : spent);
      if (any(spent | converged)) exchange(spent | converged, converged, tasks);
    }
  }

 private:
  float* row(int lane) { return rows_.data() + int64_t{lane} * graph_.width; }

  // A frame with a NaN is decoded as one that was erased, which never converges.
  void admit(int lane, int64_t frame) {
    const bool broken = graph_.resumed ? resume(frame, row(lane)) : recover(frame, row(lane));
    broken_[lane] = broken || std::isnan(*frames_.weights.at(frame));
    if (broken_[lane]) std::fill_n(row(lane), graph_.width, 0.f);
    frame_[lane] = frame;
    busy_[lane] = -1;
    used_[lane] = 0;
  }

  // Each of these two fills a frame's row, and returns whether the frame is broken.
  bool recover(int64_t frame, float* prior) const {
    std::fill_n(prior, graph_.variables, 0.f);
    const Floats limit = splat(settings_.limit);
    Ints broken{};
    for (int first = 0; first < graph_.n; first += kLanes) {
      const int count = std::min(kLanes, graph_.n - first);
      const Floats llr = load(frames_.llr + frame * graph_.n + first, count);
      broken |= llr != llr;
      add_to(prior, graph_.sent + first, max(min(llr, limit), -limit), count);
    }
    return any(broken);
  }

  bool resume(int64_t frame, float* state) const {
    Ints finite = splat(-1);
    for (int first = 0; first < graph_.width; first += kLanes) {
      const int count = std::min(kLanes, graph_.width - first);
      const Floats values = load(frames_.llr + frame * graph_.width + first, count);
      finite &= abs(values) < INFINITY;
      store(state + first, values, count);
    }
    return !all(finite);
  }

  // Most codes send their variables in order, and then one addition serves a whole vector.
  static INLINE void add_to(float* prior, const int32_t* variable, Floats llr, int count) {
    if (count == kLanes) {
      Ints index;
      std::memcpy(&index, variable, sizeof index);
      float* place = prior + *variable;
      if (all(index == lane_index() + *variable)) return store(place, load(place) + llr);
    }
    for (int i = 0; i < count; ++i) prior[variable[i]] += llr[i];
  }

  // Hands in the `finished` lanes and fills them again.
  void exchange(Ints finished, Ints converged, Tasks& tasks) {
    const int width = graph_.width;
    int count = 0;
    for (int lane = 0; lane < kLanes; ++lane) count -= finished[lane];
    // Transposing all lanes costs about as much as copying two of them value by value.
    const bool together = count > 2;
    if (together) lanes_to_rows(posterior_.get(), width, kLanes, width, rows_.data());
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!finished[lane]) continue;
      float* out = frames_.posterior + frame_[lane] * width;
      frames_.converged[frame_[lane]] = converged[lane];
      frames_.used[frame_[lane]] = used_[lane];
      busy_[lane] = 0;
      const bool broken = broken_[lane];
      if (together) std::copy_n(row(lane), width, out);
      if (int64_t next; tasks.take(next)) admit(lane, next);
      if (!together) swap_lane(lane, out);
      if (broken) std::fill_n(out, width, NAN);
    }
    if (together && any(finished & busy_)) {
      rows_to_lanes(rows_.data(), width, kLanes, width, posterior_.get());
    }
  }

  // Moves a lane's posteriors to `out`, and its row into their place.
  void swap_lane(int lane, float* out) {
    const float* in = row(lane);
    float* own = reinterpret_cast<float*>(posterior_.get()) + lane;
#pragma GCC unroll 4
    for (int v = 0, width = graph_.width; v < width; ++v, own += kLanes) {
      out[v] = std::exchange(*own, in[v]);
    }
  }

  void iterate() {
    if (!settings_.layered) std::copy_n(posterior_.get(), graph_.variables, start_.get());
    const Floats* source = settings_.layered ? posterior_.get() : start_.get();
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int kind = 0; busy_[lane] && kind < frames_.weights.kinds; ++kind) {
        constexpr float kNone[3] = {};
        const float* own = broken_[lane] ? kNone : frames_.weights.at(frame_[lane], used_[lane], kind);
        Corrections& to = corrections_[kind];
        to.factor[lane] = own[0], to.offset[lane] = own[1], to.damping[lane] = own[2];
      }
    }
    Floats* messages = posterior_.get() + graph_.variables;
    for (const Run& run : graph_.runs) {
      const Corrections& own = corrections_[frames_.weights.place(0, run.kind)];
      const Checks checks{run.checks,
                          run.degree,
                          graph_.variable + run.first_edge,
                          source,
                          posterior_.get(),
                          messages + run.first_edge,
                          graph_.resumed ? splat(-1) : used_ > 0,
                          settings_.damped ? &own.damping : nullptr};
      Rule(settings_, own, busy_).update(checks, spare_.get());
    }
  }

  // Which of the lanes `good` meet every check and have decided every information bit.
  Ints solved(Ints good) const {
    const Floats* posterior = posterior_.get();
    for (auto run = graph_.runs.begin(); run < graph_.runs.end() && any(good); ++run) {
      with_degree(run->degree, [&](auto constant) {
        const int degree = constant ? constant : run->degree;
        const int32_t* variable = graph_.variable + run->first_edge;
        Ints broken{};
        for (int check = 0; check < run->checks; ++check, variable += degree) {
          Ints parity{};
          FOR_EACH_EDGE(e) parity ^= posterior[variable[e]] < 0;
          broken |= parity;
        }
        good &= ~broken;
      });
    }
    if (!any(good)) return good;
    for (int v = 0; v < graph_.k; ++v) good &= posterior[v] != 0;
    return good;
  }

  const Graph& graph_;
  const Settings settings_;
  const Frames frames_;
  std::vector<float> rows_;  // The posteriors with a row per lane, on their way in or out.
  std::vector<Corrections> corrections_;  // By kind of layer, for each lane's present iteration.
  std::unique_ptr<Floats[]> posterior_, start_, spare_;  // The messages follow the posteriors.
  Ints busy_{}, used_{};
  int64_t frame_[kLanes] = {};
  bool broken_[kLanes] = {};
};

KERNEL(decode) {
  const auto llr = call.argument<float>(0, {kAny, kAny});
  const int64_t count = llr.shape[0];
  const auto posterior = call.result<float>(0, {count, kAny});
  const Graph graph(call, llr.shape[1], posterior.shape[1]);
  const Settings settings(call);
  const Frames frames{llr.data, Weights(call, count), posterior.data,
                      call.result<bool>(1, {count}).data, call.result<int32_t>(2, {count}).data};
  call.parallel(count, [&](Tasks& tasks) {
    if (int64_t first; tasks.take(first)) Decoder(graph, settings, frames).decode(first, tasks);
  });
}

}  // namespace
}  // namespace kernels
