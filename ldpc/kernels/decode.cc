// Belief propagation with one codeword per lane. It follows ldpc/propagation.py.
//
// A lane whose codeword is finished takes the next one at once, so lanes are at different
// iterations. No operation mixes lanes, so a codeword's result does not depend on its company.
#include <algorithm>
#include <memory>
#include <vector>

#include "ldpc/kernels/call.h"
#include "ldpc/kernels/rules.h"
#include "ldpc/kernels/transpose.h"

#define FOR_EACH_EDGE(e) _Pragma("GCC unroll 4") for (int e = 0; e < count; ++e)

namespace kernels {
namespace {

// Checks are updated in runs of about this many edges, stage by stage. Short stages let the
// processor overlap many edges, and the values between stages stay in the L1 cache.
constexpr int kRunEdges = 64;

struct Graph {
  const int32_t* variable;     // Of each edge.
  const int32_t* first_edge;   // Of each check, and one past the last.
  const int32_t* first_check;  // Of each layer, and one past the last.
  const int32_t* sent;         // The variable of each sent bit.
  int variables, edges, layers, k, n, max_degree;
};

struct Settings {
  int iterations;
  bool sum_product, layered, early_stop;
  float limit, exact;
};

struct Frames {
  const float *llr, *factor, *offset;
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
        rows_(int64_t{kLanes} * graph.variables),
        posterior_(new Floats[graph.variables]),
        start_(new Floats[settings.layered ? 0 : graph.variables]),
        messages_(new Floats[graph.edges]()),
        run_(new Edge[kRunEdges + graph.max_degree]) {}

  // Decodes `first`, and then frames from `tasks` until none is left.
  void decode(int64_t first, Tasks& tasks) {
    admit(0, first);
    for (int64_t lane = 1, next; lane < kLanes && tasks.take(next); ++lane) admit(lane, next);
    rows_to_lanes(rows_.data(), graph_.variables, kLanes, graph_.variables, posterior_.get());
    while (any(busy_)) {
      iterate();
      used_ -= busy_;
      const Ints spent = busy_ & (used_ == settings_.iterations);
      const Ints converged = solved(settings_.early_stop ? busy_ : spent);
      if (any(spent | converged)) exchange(spent | converged, converged, tasks);
    }
  }

 private:
  float* row(int lane) { return rows_.data() + int64_t{lane} * graph_.variables; }

  void admit(int lane, int64_t frame) {
    float* prior = row(lane);
    const float* llr = frames_.llr + frame * graph_.n;
    std::fill_n(prior, graph_.variables, 0.f);
    for (int i = 0; i < graph_.n; ++i) prior[graph_.sent[i]] += llr[i];
    frame_[lane] = frame;
    factor_[lane] = frames_.factor[frame];
    offset_[lane] = frames_.offset[frame];
    busy_[lane] = -1;
    used_[lane] = 0;
  }

  // Hands in the `finished` lanes and fills them again.
  void exchange(Ints finished, Ints converged, Tasks& tasks) {
    const int width = graph_.variables;
    lanes_to_rows(posterior_.get(), width, kLanes, width, rows_.data());
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!finished[lane]) continue;
      std::copy_n(row(lane), width, frames_.posterior + frame_[lane] * width);
      frames_.converged[frame_[lane]] = converged[lane];
      frames_.used[frame_[lane]] = used_[lane];
      busy_[lane] = 0;
      if (int64_t next; tasks.take(next)) admit(lane, next);
    }
    if (any(finished & busy_)) rows_to_lanes(rows_.data(), width, kLanes, width, posterior_.get());
  }

  void iterate() {
    if (!settings_.layered) std::copy_n(posterior_.get(), graph_.variables, start_.get());
    for (int layer = 0; layer < graph_.layers; ++layer) {
      const int end = graph_.first_check[layer + 1];
      for (int first = graph_.first_check[layer], last = first; first < end; first = last) {
        while (last < end && graph_.first_edge[last] - graph_.first_edge[first] < kRunEdges) ++last;
        update(first, last);
      }
    }
  }

  // Updates the checks from `first` up to `last`, which share no variable.
  INLINE void update(int first, int last) {
    const int32_t* bounds = graph_.first_edge;
    const int base = bounds[first], count = bounds[last] - base;
    const int32_t* variable = graph_.variable + base;
    const Floats* source = settings_.layered ? posterior_.get() : start_.get();
    Floats *posterior = posterior_.get(), *message = messages_.get() + base;
    Edge* run = run_.get();
    const Floats limit = splat(settings_.limit), exact = splat(settings_.exact), floor = floor_;
    // In its first iteration a lane still holds the messages of the codeword before.
    const Ints started = used_ > 0;

    const auto old = [&](int e) { return (Floats)((Ints)message[e] & started); };
    const auto receive = [&](int e) { return run[e].incoming = source[variable[e]] - old(e); };
    const auto send = [&](int e, Floats outgoing) {
      posterior[variable[e]] += outgoing - old(e);
      message[e] = outgoing;
    };
    const auto min_sums = [&](Floats factor, Floats offset, auto give) {
      for (int check = first; check < last; ++check) {
        min_sum(run, bounds[check] - base, bounds[check + 1] - base, limit, factor, offset, give);
      }
    };

    if (!settings_.sum_product) {
      FOR_EACH_EDGE(e) receive(e);
      return min_sums(factor_, offset_, send);
    }
    FOR_EACH_EDGE(e) run[e].wrong = min(abs(receive(e)), 2 * exact) * kLog2E;
    FOR_EACH_EDGE(e) run[e].wrong = 1 + exp2(run[e].wrong);
    Floats least_wrong = splat(1.f);
    for (int check = first; check < last; ++check) {
      const int degree = bounds[check + 1] - bounds[check];
      least_wrong = min(combine_others(run + (bounds[check] - base), degree, floor), least_wrong);
    }
    FOR_EACH_EDGE(e) run[e].size.reduce(1 - run[e].others_wrong, run[e].others_wrong);
    // Beyond `exact` a message grows like min-sum's. That adds exactly 0 unless all the other
    // inputs are beyond it, which is rare before a codeword has converged.
    if (any(busy_ & (least_wrong < nearly_certain_))) {
      min_sums(splat(1.f), exact, [&](int e, Floats excess) { run[e].size.whole += abs(excess); });
    }
    FOR_EACH_EDGE(e) send(e, flip(run[e].size.value(), run[e].sign));
  }

  // Which of the lanes `good` meet every check and have decided every information bit.
  Ints solved(Ints good) const {
    const Floats* posterior = posterior_.get();
    for (int layer = 0; layer < graph_.layers && any(good); ++layer) {
      for (int check = graph_.first_check[layer]; check < graph_.first_check[layer + 1]; ++check) {
        Ints parity{};
        for (int e = graph_.first_edge[check]; e < graph_.first_edge[check + 1]; ++e) {
          parity ^= posterior[graph_.variable[e]] < 0;
        }
        good &= ~parity;
      }
    }
    for (int v = 0; v < graph_.k && any(good); ++v) good &= posterior[v] != 0;
    return good;
  }

  const Graph graph_;
  const Settings settings_;
  const Frames frames_;
  std::vector<float> rows_;  // The posteriors with a row per lane, on their way in or out.
  std::unique_ptr<Floats[]> posterior_, start_, messages_;
  std::unique_ptr<Edge[]> run_;
  const Floats floor_ = exp(splat(-settings_.exact));
  // Above what a check's other inputs can sum to when each is beyond `exact`.
  const Floats nearly_certain_ = floor_ * (2.f * graph_.max_degree);
  Floats factor_{}, offset_{};
  Ints busy_{}, used_{};
  int64_t frame_[kLanes] = {};
};

int length(Array<const int32_t> table) {
  require(table.shape[0] < 1 << 30, "a table of the graph is too long");
  return table.shape[0];
}

void check_indices(Array<const int32_t> table, uint32_t size) {
  uint32_t outside = 0;
  for (int i = 0, count = length(table); i < count; ++i) outside |= uint32_t(table.data[i]) >= size;
  require(!outside, "a variable of the graph is out of range");
}

// Checks that `table` cuts 0 to `size` into parts, and returns the length of the longest.
int check_bounds(Array<const int32_t> table, int size) {
  const int32_t *first = table.data, *end = first + length(table);
  require(first < end && *first == 0 && end[-1] == size && std::is_sorted(first, end),
          "the bounds of the checks or layers do not ascend from 0 to their number");
  int longest = 0;
  for (; first + 1 < end; ++first) longest = std::max(longest, first[1] - first[0]);
  return longest;
}

KERNEL(decode) {
  const auto llr = call.argument<float>(0, {kAny, kAny});
  const int64_t count = llr.shape[0];
  const auto variable = call.argument<int32_t>(3, {kAny});
  const auto first_edge = call.argument<int32_t>(4, {kAny});
  const auto first_check = call.argument<int32_t>(5, {kAny});
  const auto sent = call.argument<int32_t>(6, {llr.shape[1]});
  const auto posterior = call.result<float>(0, {count, kAny});
  const int64_t variables = posterior.shape[1];
  const double k = call.option("k"), iterations = call.option("iterations");
  require(1 <= k && k <= variables && variables < 1 << 30, "k or the variables are out of range");
  require(1 <= iterations && iterations < 1 << 30, "iterations is out of range");
  check_indices(variable, variables);
  check_indices(sent, variables);
  const int max_degree = check_bounds(first_edge, length(variable));
  check_bounds(first_check, length(first_edge) - 1);

  const Graph graph{variable.data,  first_edge.data,  first_check.data,        sent.data,
                    int(variables), length(variable), length(first_check) - 1, int(k),
                    length(sent),   max_degree};
  const Settings settings{int(iterations),
                          call.option("sum_product") != 0,
                          call.option("layered") != 0,
                          call.option("early_stop") != 0,
                          float(call.option("limit")),
                          float(call.option("exact"))};
  const Frames frames{
      llr.data,       call.argument<float>(1, {count}).data, call.argument<float>(2, {count}).data,
      posterior.data, call.result<bool>(1, {count}).data,    call.result<int32_t>(2, {count}).data};
  call.parallel(count, [&](Tasks& tasks) {
    if (int64_t first; tasks.take(first)) Decoder(graph, settings, frames).decode(first, tasks);
  });
}

}  // namespace
}  // namespace kernels
