// Belief propagation with one codeword per lane. It follows ldpc/decoding/propagation.py.
//
// A lane whose codeword is finished takes the next one at once, so lanes are at different
// iterations. No operation mixes lanes, so a codeword's result does not depend on its company.
#include <algorithm>
#include <memory>
#include <vector>

#include "ldpc/runtime/kernels/call.h"
#include "ldpc/decoding/rules.h"
#include "ldpc/runtime/kernels/transpose.h"
#include "ldpc/runtime/kernels/unrolling.h"

namespace kernels {
namespace {

// Consecutive checks of one layer and one degree.
struct Run {
  int first_edge, checks, degree;
};

struct Graph {
  const int32_t* variable;  // Of each edge.
  const int32_t* sent;      // The variable of each sent bit.
  std::vector<Run> runs;
  int variables, edges, k, n, max_degree;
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

// Calls `function` with `degree` as a constant if it is a common one, and otherwise with 0.
template <typename Function>
INLINE void with_degree(int degree, Function function) {
  if (degree < 3 || degree > 10) return function(std::integral_constant<int, 0>{});
  with_constant<3, 10>(degree, function);
}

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
        spare_(new Floats[int64_t{kSpare} * graph.max_degree]) {}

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
    const Floats* source = settings_.layered ? posterior_.get() : start_.get();
    const Floats limit = splat(settings_.limit), exact = splat(settings_.exact);
    const SumProduct sum_product{limit, exact, exp(-exact), busy_};
    const MinSum min_sum{limit, factor_, offset_};
    for (const Run& run : graph_.runs) {
      const Checks checks{run.checks, run.degree,       graph_.variable + run.first_edge,
                          source,     posterior_.get(), messages_.get() + run.first_edge,
                          used_ > 0};
      with_degree(run.degree, [&](auto degree) {
        if (settings_.sum_product) return sum_product.update<degree>(checks, spare_.get());
        min_sum.update<degree>(checks, spare_.get());
      });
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
  std::unique_ptr<Floats[]> posterior_, start_, messages_, spare_;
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

// From the first edge of each check and the first check of each layer, each with one past the last.
std::vector<Run> find_runs(const int32_t* first_edge, Array<const int32_t> first_check) {
  std::vector<Run> runs;
  for (int layer = 0; layer + 1 < length(first_check); ++layer) {
    const int first = first_check.data[layer];
    for (int check = first; check < first_check.data[layer + 1]; ++check) {
      const int edge = first_edge[check], degree = first_edge[check + 1] - edge;
      if (check == first || degree != runs.back().degree) runs.push_back({edge, 0, degree});
      ++runs.back().checks;
    }
  }
  return runs;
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

  const Graph graph{variable.data,  sent.data,        find_runs(first_edge.data, first_check),
                    int(variables), length(variable), int(k),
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
