// The Tanner graph and the settings of the kernels that hold a codeword in each lane.
#pragma once

#include <vector>

#include "ldpc/decoding/rules.h"
#include "ldpc/decoding/tables.h"
#include "ldpc/runtime/kernels/unrolling.h"

namespace kernels {

// Consecutive checks of one layer and one degree.
struct Run {
  int first_edge, checks, degree, kind;
};

// As `Graph` in ldpc/codes/graph.py. Its tables are arguments 2 to 6 of the call.
struct Graph {
  const int32_t* variable;  // Of each edge.
  const int32_t* sent;      // The variable of each sent bit.
  std::vector<Run> runs;
  int variables, edges, k, n, max_degree;
  bool resumed;  // Whether a frame's input and result are its posteriors and then its messages.
  int width;     // Of its result.

  Graph(const Call& call, int64_t input_width, int64_t result_width)
      : resumed(call.option("resumed")), width(result_width) {
    const Table of_edge = call.argument<int32_t>(2, {kAny});
    const Table first_edge = call.argument<int32_t>(3, {kAny});
    const Table first_check = call.argument<int32_t>(4, {kAny});
    const Table of_bit = call.argument<int32_t>(6, {resumed ? kAny : input_width});
    variable = of_edge.data, edges = length(of_edge);
    sent = of_bit.data, n = length(of_bit);
    require(!resumed || input_width == result_width, "the state does not fit the result");
    k = read_k(call, result_width - resumed * edges), variables = width - resumed * edges;
    check_indices(of_edge, variables);
    check_indices(of_bit, variables);
    max_degree = check_bounds(first_edge, edges);
    check_bounds(first_check, length(first_edge) - 1);
    const int32_t* kind = call.argument<int32_t>(5, {length(first_check) - 1}).data;
    for (int layer = 0; layer + 1 < length(first_check); ++layer) {
      const int first = first_check.data[layer];
      for (int check = first; check < first_check.data[layer + 1]; ++check) {
        const int edge = first_edge.data[check], degree = first_edge.data[check + 1] - edge;
        if (check == first || degree != runs.back().degree) {
          runs.push_back({edge, 0, degree, kind[layer]});
        }
        ++runs.back().checks;
      }
    }
  }
};

struct Settings {
  int iterations;
  bool sum_product, layered, early_stop, damped;
  float limit, exact;

  explicit Settings(const Call& call)
      : iterations(read_iterations(call)),
        sum_product(call.option("sum_product")),
        layered(call.option("layered")),
        early_stop(call.option("early_stop")),
        damped(call.option("damped")),
        limit(call.option("limit")),
        exact(call.option("exact")) {}
};

// Calls `function` with `degree` as a constant if it is a common one, and otherwise with 0.
template <typename Function>
INLINE void with_degree(int degree, Function function) {
  if (degree < 3 || degree > 10) return function(std::integral_constant<int, 0>{});
  with_constant<3, 10>(degree, function);
}

// The rule that the settings choose.
struct Rule {
  bool is_sum_product;
  SumProduct sum_product;
  MinSum min_sum;

  Rule(const Settings& settings, const Corrections& own, Ints busy)
      : is_sum_product(settings.sum_product),
        sum_product{splat(settings.limit), splat(settings.exact), exp(splat(-settings.exact)), busy},
        min_sum{splat(settings.limit), own.factor, own.offset} {}

  void update(const Checks& checks, Floats* spare) const {
    with_degree(checks.degree, [&](auto degree) {
      if (is_sum_product) return sum_product.update<degree>(checks, spare);
      min_sum.update<degree>(checks, spare);
    });
  }
};

}  // namespace kernels
