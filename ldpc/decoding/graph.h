// The Tanner graph and the settings of the kernels that hold a codeword in each lane.
#pragma once

#include <vector>

#include "ldpc/decoding/rules.h"
#include "ldpc/decoding/tables.h"
#include "ldpc/runtime/kernels/unrolling.h"

namespace kernels {

// Consecutive checks of one layer and one degree.
struct Run {
  int first_edge, checks, degree;
};

// As `Graph` in ldpc/codes/graph.py. Its tables are arguments 3 to 6 of the call.
struct Graph {
  const int32_t* variable;  // Of each edge.
  const int32_t* sent;      // The variable of each sent bit.
  std::vector<Run> runs;
  int variables, edges, k, n, max_degree;

  Graph(const Call& call, int64_t sent_bits, int64_t variable_count)
      : variables(variable_count), k(read_k(call, variable_count)) {
    const Table of_edge = call.argument<int32_t>(3, {kAny});
    const Table first_edge = call.argument<int32_t>(4, {kAny});
    const Table first_check = call.argument<int32_t>(5, {kAny});
    const Table of_bit = call.argument<int32_t>(6, {sent_bits});
    variable = of_edge.data, edges = length(of_edge);
    sent = of_bit.data, n = length(of_bit);
    check_indices(of_edge, variables);
    check_indices(of_bit, variables);
    max_degree = check_bounds(first_edge, edges);
    check_bounds(first_check, length(first_edge) - 1);
    for (int layer = 0; layer + 1 < length(first_check); ++layer) {
      const int first = first_check.data[layer];
      for (int check = first; check < first_check.data[layer + 1]; ++check) {
        const int edge = first_edge.data[check], degree = first_edge.data[check + 1] - edge;
        if (check == first || degree != runs.back().degree) runs.push_back({edge, 0, degree});
        ++runs.back().checks;
      }
    }
  }
};

struct Settings {
  int iterations;
  bool sum_product, layered, early_stop;
  float limit, exact;

  explicit Settings(const Call& call)
      : iterations(read_iterations(call)),
        sum_product(call.option("sum_product")),
        layered(call.option("layered")),
        early_stop(call.option("early_stop")),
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

  Rule(const Settings& settings, Floats factor, Floats offset, Ints busy)
      : is_sum_product(settings.sum_product),
        sum_product{splat(settings.limit), splat(settings.exact), exp(splat(-settings.exact)), busy},
        min_sum{splat(settings.limit), factor, offset} {}

  void update(const Checks& checks, Floats* spare) const {
    with_degree(checks.degree, [&](auto degree) {
      if (is_sum_product) return sum_product.update<degree>(checks, spare);
      min_sum.update<degree>(checks, spare);
    });
  }
};

}  // namespace kernels
