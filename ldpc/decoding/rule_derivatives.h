// The derivatives of the rules in rules.h, for one check.
//
// Each maps a loss's gradient in the messages to that in the inputs.
#pragma once

#include <cfloat>

#include "ldpc/decoding/rules.h"

namespace kernels {

// Messages of size factor * least - offset, where that is at least `threshold`. Adds to `to`.
INLINE void min_sum_derivatives(const MinSum& rule, Floats threshold, const Floats* incoming, int degree,
                           const Floats* from, Floats* to, Corrections& corrections) {
  // Of equally weak inputs the first counts, and one at the limit does not.
  Floats least = rule.limit, second = rule.limit, signs{};
  Ints weakest = splat(-1), runner_up = weakest;
  FOR_EACH_EDGE(e) {
    const Floats size = abs(incoming[e]);
    runner_up = size < least ? weakest : size < second ? splat(e) : runner_up;
    weakest = size < least ? splat(e) : weakest;
    second = min(second, max(size, least));
    least = min(size, least);
    signs = joint_sign(signs, incoming[e]);
  }
  const auto where_sent = [&](Floats size, Floats x) {
    return rule.factor * size - rule.offset < threshold ? Floats{} : flip(x, signs);
  };
  // `of_least` goes with the messages whose size is `least`, and `of_second` with the other one.
  Floats of_least{}, of_second{};
  FOR_EACH_EDGE(e) {
    const Floats grad = flip(from[e], incoming[e]);
    of_least += weakest == e ? Floats{} : grad;
    of_second = weakest == e ? grad : of_second;
  }
  of_least = where_sent(least, of_least), of_second = where_sent(second, of_second);
  corrections.factor += of_least * least + of_second * second;
  corrections.offset -= of_least + of_second;
  FOR_EACH_EDGE(e) {
    const Floats grad = weakest == e ? of_least : runner_up == e ? of_second : Floats{};
    to[e] += flip(rule.factor * grad, incoming[e]);
  }
}

// Sum-product needs this many vectors of `spare` per edge.
constexpr int kDerivativeSpare = 6;

// The derivative of message i in input j is outer[i] * inner[j] * the product of tanh(input / 2) over
// the other inputs. Products before and after each input, with their changes, avoid dividing.
INLINE void sum_product_derivatives(const SumProduct& rule, const Floats* incoming, int degree,
                               const Floats* from, Floats* to, Floats* spare) {
  Floats *wrong = spare, *others = wrong + degree, *tanh = others + degree;
  Floats *before = tanh + degree, *moved = before + degree, *change = moved + degree;
  FOR_EACH_EDGE(e) wrong[e] = 1 + exp2_in_range(min(abs(incoming[e]), 2 * rule.exact), kLog2E);
  odd_of_others(wrong, degree, others);
  const auto inner = [&](int e) { return wrong[e] * (1 - wrong[e]); };
  const auto outer = [&](int e) {
    return others[e] > rule.floor ? 1 / (others[e] * (1 - others[e])) : Floats{};
  };
  Floats product = splat(1.f), grad{}, least = product;
  FOR_EACH_EDGE(e) {
    tanh[e] = flip(1 - 2 * wrong[e], incoming[e]);
    change[e] = from[e] * outer(e);
    before[e] = product, moved[e] = grad;
    grad = grad * tanh[e] + product * change[e];
    product *= tanh[e];
    least = min(others[e], least);
  }
  product = splat(1.f), grad = Floats{};
  FOR_EACH_EDGE(back) {
    const int e = degree - 1 - back;
    to[e] = (moved[e] * product + before[e] * grad) * inner(e);
    grad = grad * tanh[e] + product * change[e];
    product *= tanh[e];
  }
  if (any(least < rule.floor * (2.f * degree))) {
    Corrections none;
    const MinSum beyond{rule.limit, splat(1.f), rule.exact};
    min_sum_derivatives(beyond, splat(FLT_MIN), incoming, degree, from, to, none);
  }
}

}  // namespace kernels
