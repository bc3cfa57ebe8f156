// Gradients through layered belief propagation, with one codeword per lane.
//
// It decodes again, for as many iterations as each codeword took, keeps every check's inputs on
// the way, and then goes back through them.
#include <memory>

#include "ldpc/decoding/graph.h"
#include "ldpc/decoding/rule_derivatives.h"
#include "ldpc/runtime/kernels/transpose.h"

namespace kernels {
namespace {

// Where the derivative is taken.
struct Point {
  const float* llr;
  Weights weights;
  const int32_t* used;
  int64_t frames;
};

class Derivatives {
 public:
  Derivatives(const Graph& graph, const Settings& settings, const Point& point)
      : graph_(graph),
        settings_(settings),
        point_(point),
        taped_(int64_t{graph.edges} << settings.damped),
        sent_(graph.n),
        final_(graph.width),
        spare_(int64_t{std::max(kSpare, kDerivativeSpare + 2)} * graph.max_degree) {}

  // Takes up the frames of a group, one per lane.
  void begin(int64_t group) {
    first_ = group * kLanes, count_ = std::min<int64_t>(kLanes, point_.frames - first_);
    used_ = Ints{}, iterations_ = 0;
    for (int lane = 0; lane < count_; ++lane) {
      used_[lane] = std::clamp(point_.used[first_ + lane], 1, settings_.iterations);
      iterations_ = std::max(iterations_, used_[lane]);
    }
    read_weights(point_.weights.data, weights_);
    read_start(point_.llr, values_);
  }

  // From a loss's gradients in the result to those in the inputs.
  void reverse(const float* result, float* llr, float* weights) {
    if (int64_t(tape_.size()) < iterations_ * taped_) tape_.resize(iterations_ * taped_);
    for (int done = 0; done < iterations_; ++done) record(done, tape_.data() + done * taped_);
    read(result, graph_.width, final_.data());
    grads_.assign(values_.size(), Floats{});
    weight_grads_.assign(weights_.size(), {});
    for (int done = iterations_ - 1; done >= 0; --done) {
      take_where(used_ == done + 1, final_, grads_);
      for (auto run = graph_.runs.rbegin(); run != graph_.runs.rend(); ++run) {
        differentiate(*run, done, tape_.data() + done * taped_);
      }
    }
    write(&weight_grads_[0].factor, 3 * weights_.size(), weights);
    if (graph_.resumed) return write(grads_.data(), graph_.width, llr);
    for (int i = 0; i < graph_.n; ++i) sent_[i] = grads_[graph_.sent[i]];
    write(sent_.data(), graph_.n, llr);
  }

 private:
  using Vectors = std::vector<Floats>;

  void read(const float* rows, int64_t width, Floats* to) const {
    rows_to_lanes(rows + first_ * width, width, count_, width, to);
  }

  void write(const Floats* from, int64_t width, float* rows) const {
    lanes_to_rows(from, width, count_, width, rows + first_ * width);
  }

  void read_weights(const float* rows, std::vector<Corrections>& to) const {
    to.resize(point_.weights.per_frame());
    read(rows, 3 * to.size(), &to[0].factor);
  }

  // The posteriors and then the messages: as given, or the sums of the sent bits and silence.
  void read_start(const float* rows, Vectors& to) {
    to.assign(int64_t{graph_.variables} + graph_.edges, Floats{});
    if (graph_.resumed) return read(rows, graph_.width, to.data());
    read(rows, graph_.n, sent_.data());
    for (int i = 0; i < graph_.n; ++i) to[graph_.sent[i]] += sent_[i];
  }

  void take_where(Ints lanes, const Vectors& from, Vectors& to) const {
    if (!any(lanes)) return;
    for (int i = 0; i < graph_.width; ++i) to[i] = lanes ? from[i] : to[i];
  }

  // Runs an iteration, and keeps what each edge brought to its check. With damping, what its
  // message moved by follows.
  void record(int iteration, Floats* tape) {
    Floats *messages = values_.data() + graph_.variables, *moves = tape + graph_.edges;
    if (settings_.damped) std::copy_n(messages, graph_.edges, moves);
    for (const Run& run : graph_.runs) {
      const Corrections& own = weights_[point_.weights.place(iteration, run.kind)];
      const Checks checks{run.checks,     run.degree,
                          graph_.variable + run.first_edge,
                          values_.data(), values_.data(),
                          messages + run.first_edge,
                          splat(-1),      settings_.damped ? &own.damping : nullptr};
      for (int e = 0; e < run.checks * run.degree; ++e) *tape++ = checks.receive(e);
      Rule(settings_, own, splat(-1)).update(checks, spare_.data());
    }
    for (int e = 0; settings_.damped && e < graph_.edges; ++e) moves[e] = messages[e] - moves[e];
  }

  void differentiate(const Run& run, int iteration, const Floats* tape) {
    const int64_t place = point_.weights.place(iteration, run.kind);
    with_degree(run.degree, [&](auto degree) { differentiate<degree>(run, place, tape); });
  }

  // A check does: incoming = posterior - message; message += (1 - damping) (rule(incoming) -
  // message); posterior = incoming + message.
  template <int kDegree>
  NOINLINE void differentiate(const Run& run, int64_t place, const Floats* tape) {
    const Rule rule(settings_, weights_[place], splat(-1));
    const int degree = kDegree ? kDegree : run.degree;
    const bool damped = settings_.damped;
    const Floats kept = weights_[place].damping, per_move = -1 / (1 - kept);
    Floats local[(kDerivativeSpare + 2) * kDegree + 1], *grads = grads_.data();
    Floats *from = kDegree ? local : spare_.data(), *to = from + degree;
    Corrections corrections = weight_grads_[place];
    for (int check = 0, first = run.first_edge; check < run.checks; ++check, first += degree) {
      const int32_t* variable = graph_.variable + first;
      Floats* message = grads + graph_.variables + first;
      FOR_EACH_EDGE(e) from[e] = grads[variable[e]] + message[e];
      for (int e = 0; damped && e < degree; ++e) {
        corrections.damping += from[e] * tape[graph_.edges + first + e] * per_move;
        message[e] = kept * from[e], from[e] -= message[e];
      }
      if (rule.is_sum_product) {
        sum_product_derivatives(rule.sum_product, tape + first, degree, from, to, to + degree);
      } else {
        const Floats zero{};
        FOR_EACH_EDGE(e) to[e] = zero;
        min_sum_derivatives(rule.min_sum, zero, tape + first, degree, from, to, corrections);
      }
      FOR_EACH_EDGE(e) message[e] = (damped ? message[e] : Floats{}) - (grads[variable[e]] += to[e]);
    }
    weight_grads_[place] = corrections;
  }

  const Graph& graph_;
  const Settings settings_;
  const Point point_;
  const int64_t taped_;  // The vectors that an iteration adds to the tape.
  Vectors sent_, final_, spare_, values_, grads_, tape_;
  std::vector<Corrections> weights_, weight_grads_;
  Ints used_{};
  int64_t first_ = 0;
  int count_ = 0, iterations_ = 0;
};

KERNEL(decode_reverse) {
  const auto result = call.argument<float>(8, {kAny, kAny});
  const int64_t frames = result.shape[0];
  const auto llr = call.result<float>(0, {frames, kAny});
  const Weights own(call, frames);
  float* weights = call.result<float>(1, {frames, own.iterations, own.kinds, 3}).data;
  const Graph graph(call, llr.shape[1], result.shape[1]);
  const Settings settings(call);
  const Point point{call.argument<float>(0, {frames, llr.shape[1]}).data, own,
                    call.argument<int32_t>(7, {frames}).data, frames};
  call.parallel((frames + kLanes - 1) / kLanes, [&](Tasks& tasks) {
    Derivatives pass(graph, settings, point);
    for (int64_t group; tasks.take(group);) {
      pass.begin(group);
      pass.reverse(result.data, llr.data, weights);
    }
  });
}

}  // namespace
}  // namespace kernels
