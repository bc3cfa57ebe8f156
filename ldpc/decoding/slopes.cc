// First derivatives of layered belief propagation, with one codeword per lane.
//
// Both modes decode again, for as many iterations as each codeword took. The reverse mode keeps
// every check's inputs on the way, and then goes back through them.
#include <memory>

#include "ldpc/decoding/graph.h"
#include "ldpc/decoding/rule_slopes.h"
#include "ldpc/runtime/kernels/transpose.h"

namespace kernels {
namespace {

// Where the derivative is taken.
struct Point {
  const float *llr, *factor, *offset;
  const int32_t* used;
  int64_t frames;
};

class Slopes {
 public:
  Slopes(const Graph& graph, const Settings& settings, const Point& point)
      : graph_(graph),
        settings_(settings),
        point_(point),
        sent_(graph.n),
        final_(graph.variables),
        spare_(int64_t{std::max(kSpare, kSlopeSpare + 2)} * graph.max_degree) {}

  // Takes up the frames of a group, one per lane.
  void begin(int64_t group) {
    first_ = group * kLanes, count_ = std::min<int64_t>(kLanes, point_.frames - first_);
    factor_ = load(point_.factor + first_, count_), offset_ = load(point_.offset + first_, count_);
    used_ = Ints{}, iterations_ = 0;
    for (int lane = 0; lane < count_; ++lane) {
      used_[lane] = std::clamp(point_.used[first_ + lane], 1, settings_.iterations);
      iterations_ = std::max(iterations_, used_[lane]);
    }
    recover(point_.llr, posterior_);
    messages_.assign(graph_.edges, Floats{});
    message_slopes_.assign(graph_.edges, Floats{});
  }

  // From changes of the inputs to those of the posteriors.
  void forward(const float* llr, const float* factor, const float* offset, float* posterior) {
    corrections_ = {load(factor + first_, count_), load(offset + first_, count_)};
    recover(llr, slopes_);
    tape_.resize(graph_.edges);
    for (int iteration = 1; iteration <= iterations_; ++iteration) {
      record(tape_.data());
      for (const Run& run : graph_.runs) differentiate<false>(run, tape_.data());
      take_where(used_ == iteration, slopes_, final_);
    }
    const int width = graph_.variables;
    lanes_to_rows(final_.data(), width, count_, width, posterior + first_ * width);
  }

  // From a loss's slopes in the posteriors to those in the inputs.
  void reverse(const float* posterior, float* llr, float* factor, float* offset) {
    const int64_t edges = graph_.edges, width = graph_.variables, n = graph_.n;
    if (int64_t(tape_.size()) < iterations_ * edges) tape_.resize(iterations_ * edges);
    for (int done = 0; done < iterations_; ++done) record(tape_.data() + done * edges);
    rows_to_lanes(posterior + first_ * width, width, count_, width, final_.data());
    slopes_.assign(width, Floats{});
    corrections_ = {};
    for (int iteration = iterations_; iteration >= 1; --iteration) {
      take_where(used_ == iteration, final_, slopes_);
      for (auto run = graph_.runs.rbegin(); run != graph_.runs.rend(); ++run) {
        differentiate<true>(*run, tape_.data() + (iteration - 1) * edges);
      }
    }
    for (int i = 0; i < n; ++i) sent_[i] = slopes_[graph_.sent[i]];
    lanes_to_rows(sent_.data(), n, count_, n, llr + first_ * n);
    store(factor + first_, corrections_.factor, count_);
    store(offset + first_, corrections_.offset, count_);
  }

 private:
  using Vectors = std::vector<Floats>;

  // Adds up the values of the sent bits by variable.
  void recover(const float* rows, Vectors& sums) {
    rows_to_lanes(rows + first_ * graph_.n, graph_.n, count_, graph_.n, sent_.data());
    sums.assign(graph_.variables, Floats{});
    for (int i = 0; i < graph_.n; ++i) sums[graph_.sent[i]] += sent_[i];
  }

  static void take_where(Ints lanes, const Vectors& from, Vectors& to) {
    if (!any(lanes)) return;
    for (size_t i = 0; i < to.size(); ++i) to[i] = lanes ? from[i] : to[i];
  }

  // Runs an iteration, and keeps what each edge brought to its check.
  void record(Floats* incoming) {
    const Rule rule(settings_, factor_, offset_, splat(-1));
    for (const Run& run : graph_.runs) {
      const Checks checks{run.checks,        run.degree,
                          graph_.variable + run.first_edge,
                          posterior_.data(), posterior_.data(),
                          messages_.data() + run.first_edge,
                          splat(-1)};
      for (int e = 0; e < run.checks * run.degree; ++e) *incoming++ = checks.receive(e);
      rule.update(checks, spare_.data());
    }
  }

  template <bool kReverse>
  void differentiate(const Run& run, const Floats* tape) {
    with_degree(run.degree, [&](auto degree) { differentiate<kReverse, degree>(run, tape); });
  }

  // A check does: incoming = posterior - message; message = rule(incoming); posterior = their sum.
  template <bool kReverse, int kDegree>
  NOINLINE void differentiate(const Run& run, const Floats* tape) {
    const Rule rule(settings_, factor_, offset_, splat(-1));
    const int degree = kDegree ? kDegree : run.degree;
    Floats local[(kSlopeSpare + 2) * kDegree + 1], *slopes = slopes_.data();
    Floats *from = kDegree ? local : spare_.data(), *to = from + degree;
    Corrections corrections = corrections_;
    for (int check = 0, first = run.first_edge; check < run.checks; ++check, first += degree) {
      const int32_t* variable = graph_.variable + first;
      Floats* message = message_slopes_.data() + first;
      FOR_EACH_EDGE(e) from[e] = slopes[variable[e]] + (kReverse ? message[e] : -message[e]);
      if (rule.is_sum_product) {
        sum_product_slopes<kReverse>(rule.sum_product, tape + first, degree, from, to, to + degree);
      } else {
        const Floats zero{};
        FOR_EACH_EDGE(e) to[e] = zero;
        min_sum_slopes<kReverse>(rule.min_sum, zero, tape + first, degree, from, to, corrections);
      }
      FOR_EACH_EDGE(e) {
        if (kReverse) message[e] = -(slopes[variable[e]] += to[e]);
        if (!kReverse) slopes[variable[e]] = from[e] + (message[e] = to[e]);
      }
    }
    corrections_ = corrections;
  }

  const Graph& graph_;
  const Settings settings_;
  const Point point_;
  Vectors sent_, final_, spare_, posterior_, messages_, slopes_, message_slopes_, tape_;
  Floats factor_{}, offset_{};
  Corrections corrections_;
  Ints used_{};
  int64_t first_ = 0;
  int count_ = 0, iterations_ = 0;
};

// Reads the arguments that both modes share, and calls `work` for each group of frames.
template <typename Work>
void for_each_group(const Call& call, int64_t frames, int64_t n, int64_t variables, Work work) {
  const Graph graph(call, n, variables);
  const Settings settings(call);
  const Point point{call.argument<float>(0, {frames, n}).data,
                    call.argument<float>(1, {frames}).data, call.argument<float>(2, {frames}).data,
                    call.argument<int32_t>(7, {frames}).data, frames};
  call.parallel((frames + kLanes - 1) / kLanes, [&](Tasks& tasks) {
    Slopes slopes(graph, settings, point);
    for (int64_t group; tasks.take(group);) slopes.begin(group), work(slopes);
  });
}

KERNEL(decode_forward) {
  const auto llr = call.argument<float>(8, {kAny, kAny});
  const int64_t frames = llr.shape[0];
  const float *factor = call.argument<float>(9, {frames}).data,
              *offset = call.argument<float>(10, {frames}).data;
  const auto posterior = call.result<float>(0, {frames, kAny});
  for_each_group(call, frames, llr.shape[1], posterior.shape[1],
                 [&](Slopes& slopes) { slopes.forward(llr.data, factor, offset, posterior.data); });
}

KERNEL(decode_reverse) {
  const auto posterior = call.argument<float>(8, {kAny, kAny});
  const int64_t frames = posterior.shape[0];
  const auto llr = call.result<float>(0, {frames, kAny});
  float *factor = call.result<float>(1, {frames}).data,
        *offset = call.result<float>(2, {frames}).data;
  for_each_group(call, frames, llr.shape[1], posterior.shape[1],
                 [&](Slopes& slopes) { slopes.reverse(posterior.data, llr.data, factor, offset); });
}

}  // namespace
}  // namespace kernels
