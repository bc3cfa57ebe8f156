// What a parity check tells each of its bits, as in ldpc/rules.py, for a codeword per lane.
#pragma once

#include "ldpc/kernels/maths.h"

namespace kernels {

// The probability that exactly one of two independent events happens.
INLINE Floats odd(Floats p, Floats q) { return p + q * (1 - 2 * p); }

// `x`, negated where `sign` has its sign bit set.
INLINE Floats flip(Floats x, Floats sign) { return (Floats)((Ints)x ^ ((Ints)sign & INT32_MIN)); }

// ln(a / b) = whole + 2 atanh(s), with a single division. It is exactly 0 where they are equal.
struct LogRatio {
  Floats whole, s;

  // For positive a and b. Scaling b by the power of two that brings it nearest to a makes s small.
  INLINE void reduce(Floats a, Floats b) {
    constexpr int32_t kOctave = 1 << 23;
    const Ints octaves = ((Ints)a - (Ints)b + kOctave / 2) & -kOctave;
    b = (Floats)((Ints)b + octaves);
    s = (a - b) / (a + b);
    whole = convert<Floats>(octaves) * (kLn2 / kOctave);
  }
  INLINE Floats value() const {
    return s * polynomial(s * s, 2.f, 2.f / 3, 2.f / 5, 2.f / 7) + whole;
  }
};

// What one stage of a check's update leaves for the next.
struct Edge {
  Floats incoming;
  Floats wrong, others_wrong;  // How likely its sign is wrong, and the product of the others'.
  Floats sign;                 // Only the sign bit counts, which is the outgoing message's.
  LogRatio size;
};

// Inverts `wrong`, which comes as its reciprocal, and sets `sign` and `others_wrong`, the latter to
// at least `floor`. Returns its least value. A common degree becomes a constant, so loops unroll.
template <int kDegree = 3>
INLINE Floats combine_others(Edge* edges, int degree, Floats floor) {
  if constexpr (kDegree <= 10) {
    if (degree != kDegree) return combine_others<kDegree + 1>(edges, degree, floor);
    degree = kDegree;
  }
  Ints signs{};
  Floats before{}, after{}, least = splat(1.f);
#pragma GCC unroll 10
  for (int e = 0; e < degree; ++e) {
    signs ^= (Ints)edges[e].incoming;
    edges[e].wrong = 1 / edges[e].wrong;
    edges[e].others_wrong = before;
    before = e ? odd(edges[e].wrong, before) : edges[e].wrong;
  }
#pragma GCC unroll 10
  for (int e = degree - 1; e >= 0; --e) {
    const bool last = e == degree - 1;
    Floats others = edges[e].others_wrong;
    if (!last) others = e ? odd(others, after) : after;
    edges[e].sign = (Floats)(signs ^ (Ints)edges[e].incoming);
    edges[e].others_wrong = max(others, floor);
    least = min(others, least);
    after = last ? edges[e].wrong : odd(edges[e].wrong, after);
  }
  return least;
}

// Calls `give(e, message)` with the min-sum message of each edge of one check, `begin` to `end`.
template <typename Give>
INLINE void min_sum(const Edge* edges, int begin, int end, Floats limit, Floats factor,
                    Floats offset, Give give) {
  Floats least = limit, second = limit, signs{};
  for (int e = begin; e < end; ++e) {
    const Floats size = abs(edges[e].incoming);
    signs = (Floats)((Ints)signs ^ (Ints)edges[e].incoming);
    second = min(second, max(size, least));
    least = min(size, least);
  }
  const Floats to_others = flip(max(factor * least - offset, Floats{}), signs);
  const Floats to_least = flip(max(factor * second - offset, Floats{}), signs);
  for (int e = begin; e < end; ++e) {
    give(e, flip(abs(edges[e].incoming) == least ? to_least : to_others, edges[e].incoming));
  }
}

}  // namespace kernels
