// What a parity check tells each of its bits, as in ldpc/decoding/rules.py, for a codeword per lane.
#pragma once

#include "ldpc/runtime/kernels/maths.h"

// A rule's `kDegree` is its checks' degree where that is common, so that these loops unroll, or 0.
#define FOR_EACH_EDGE(e) _Pragma("GCC unroll 10") for (int e = 0; e < degree; ++e)

namespace kernels {

// The weights of some checks, or changes of them, or the gradients in them.
struct Corrections {
  Floats factor{}, offset{}, damping{};
};

// Consecutive checks of one degree that share no variable. Their edges are numbered from 0.
struct Checks {
  int count, degree;
  const int32_t* variable;  // Of each edge.
  const Floats* source;     // The posteriors to read: in the layered schedule, `posterior` itself.
  Floats *posterior, *message;
  Ints started;  // In its first iteration a lane still holds the messages of the codeword before.
  const Floats* damping;  // Or null.

  INLINE Floats old(int edge) const { return (Floats)((Ints)message[edge] & started); }
  INLINE Floats receive(int edge) const { return source[variable[edge]] - old(edge); }

  // Sends `outgoing(e)` along each of the `degree` edges from `first` on.
  template <typename Outgoing>
  INLINE void send(int first, int degree, const Floats* incoming, Outgoing outgoing) const {
    if (source == posterior && !damping) {
      FOR_EACH_EDGE(e) {
        const Floats sent = message[first + e] = outgoing(e);
        posterior[variable[first + e]] = incoming[e] + sent;
      }
      return;
    }
    for (int e = 0; e < degree; ++e) {
      const Floats before = old(first + e), fresh = outgoing(e);
      const Floats sent = message[first + e] = damping ? fresh + *damping * (before - fresh) : fresh;
      posterior[variable[first + e]] += sent - before;
    }
  }
};

// `x`, negated where `sign` has its sign bit set.
INLINE Floats flip(Floats x, Floats sign) { return (Floats)((Ints)x ^ ((Ints)sign & INT32_MIN)); }

// A value whose sign bit is that of the product of `a` and `b`.
INLINE Floats joint_sign(Floats a, Floats b) { return (Floats)((Ints)a ^ (Ints)b); }

// The two least magnitudes among a check's inputs, at most `limit`.
struct Weakest {
  Floats least, second;

  INLINE Weakest(const Floats* incoming, int degree, Floats limit) : least(limit), second(limit) {
    FOR_EACH_EDGE(e) {
      second = min(second, max(abs(incoming[e]), least));
      least = min(abs(incoming[e]), least);
    }
  }
  INLINE Floats without(Floats incoming) const { return abs(incoming) == least ? second : least; }
};

// A rule needs this many vectors of `spare` per edge of a check, unless its degree is a constant.
constexpr int kSpare = 7;

struct MinSum {
  Floats limit, factor, offset;

  template <int kDegree>
  NOINLINE void update(const Checks checks, Floats* spare) const {
    const int degree = kDegree ? kDegree : checks.degree;
    Floats local[kDegree + 1], *incoming = kDegree ? local : spare;
    for (int first = 0; first < checks.count * degree; first += degree) {
      Floats signs{};
      FOR_EACH_EDGE(e) signs = joint_sign(signs, incoming[e] = checks.receive(first + e));
      const Weakest weakest(incoming, degree, limit);
      const Floats to_others = flip(max(factor * weakest.least - offset, Floats{}), signs);
      const Floats to_least = flip(max(factor * weakest.second - offset, Floats{}), signs);
      checks.send(first, degree, incoming, [&](int e) {
        return flip(abs(incoming[e]) == weakest.least ? to_least : to_others, incoming[e]);
      });
    }
  }
};

// The probability that exactly one of two independent events happens.
INLINE Floats odd(Floats p, Floats q) { return p + q * (1 - 2 * p); }

// Sets `others[e]` to the probability that an odd number of the other events happen. Each event's
// own comes as its reciprocal, and `reciprocal` is spoilt.
INLINE void odd_of_others(Floats* reciprocal, int degree, Floats* others) {
  Floats before{}, after{}, *p = reciprocal;
  FOR_EACH_EDGE(e) {
    p[e] = 1 / reciprocal[e];
    others[e] = before;
    before = e ? odd(p[e], before) : p[e];
  }
  FOR_EACH_EDGE(back) {
    const int e = degree - 1 - back;
    if (back) others[e] = e ? odd(others[e], after) : after;
    after = back ? odd(p[e], after) : p[e];
  }
}

struct SumProduct {
  Floats limit, exact, floor;  // `floor` is e^-exact.
  Ints busy;                   // The lanes that matter.

  // One check is a long chain of dependent steps, so three are under way, each at another stage.
  template <int kDegree>
  NOINLINE void update(const Checks checks, Floats* spare) const {
    const int degree = kDegree ? kDegree : checks.degree;
    Floats local[kSpare * kDegree + 1];
    Floats *queue = kDegree ? local : spare, *wrong = queue + 4 * degree;
    Floats *others = wrong + degree, *size = others + degree;
    const auto incoming = [&](int check) { return queue + (check & 3) * degree; };
    // Above what a check's other inputs can sum to when each is beyond `exact`.
    const Floats nearly_certain = floor * (2.f * degree), cap = 2 * exact;
    for (int check = 0; check < checks.count + 2; ++check) {
      const bool enters = check < checks.count, leaves = check >= 2;
      Floats *newest = incoming(check), *oldest = incoming(check - 2);
      Floats signs{}, least = splat(1.f);
      if (leaves) {
        FOR_EACH_EDGE(e) {
          signs = joint_sign(signs, oldest[e]);
          least = min(others[e], least);
          size[e] = log_ratio(1 - others[e], others[e]);
        }
      }
      if (enters) FOR_EACH_EDGE(e) newest[e] = checks.receive(check * degree + e);
      if (check >= 1 && check <= checks.count) odd_of_others(wrong, degree, others);
      if (leaves) {
        if (any(busy & (least < nearly_certain))) extend(oldest, degree, size);
        checks.send((check - 2) * degree, degree, oldest,
                    [&](int e) { return flip(size[e], joint_sign(signs, oldest[e])); });
      }
      if (enters) FOR_EACH_EDGE(e) wrong[e] = 1 + exp2_in_range(min(abs(newest[e]), cap), kLog2E);
    }
  }

  // Beyond `exact` a message grows like min-sum's. That changes nothing unless all the other
  // inputs are about as large, which is rare before a codeword has converged.
  INLINE void extend(const Floats* incoming, int degree, Floats* size) const {
    const Weakest weakest(incoming, degree, limit);
    FOR_EACH_EDGE(e) {
      size[e] = min(size[e], exact) + max(weakest.without(incoming[e]) - exact, Floats{});
    }
  }
};

}  // namespace kernels
