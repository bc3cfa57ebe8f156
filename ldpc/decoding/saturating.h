// One layer of checks in saturating integers, as `accepted` in fixed_point.py defines it.
#pragma once

#include "ldpc/decoding/circulants.h"
#include "ldpc/decoding/integer_rules.h"
#include "ldpc/runtime/kernels/unrolling.h"

#define EVERY_EDGE(e) _Pragma("GCC unroll 19") for (int e = 0; e < degree; ++e)

namespace kernels {

template <typename T>
struct Saturating {
  using I = Integers<T>;
  using Vector = typename I::Vector;
  using Sizes = typename I::Sizes;

  Vector most, largest;  // The limits of posteriors and of messages.
  T* posterior;
  Vector* spare;  // One for each edge of a check.

  // Updates `vectors` vectors of checks of one degree, of which the lanes `live` are in the graph.
  template <typename Rule>
  void update(const Rule& rule, int degree, int vectors, const Edge* edges, Vector* messages,
              const Vector* live) const {
    const auto run = [&](auto constant) { sweep<constant>(rule, degree, vectors, edges, messages, live); };
    if (3 <= degree && degree <= 10) return with_constant<3, 10>(degree, run);
    // Most of the edges of 5G NR's first base graph are in checks of degree 19.
    degree == 19 ? run(std::integral_constant<int, 19>{}) : run(std::integral_constant<int, 0>{});
  }

 private:
  template <int kDegree, typename Rule>
  NOINLINE void sweep(const Rule& given, int any_degree, int vectors, const Edge* edges,
                      Vector* messages, const Vector* live) const {
    // Copies, since a store of bytes could overwrite any member as far as the compiler knows.
    const auto [most, largest, posterior, spare] = *this;
    const Rule rule = given;
    const int degree = kDegree ? kDegree : any_degree;
    Vector local[kDegree + 1], *incoming = kDegree ? local : spare;
    for (int j = 0; j < vectors; ++j, edges += degree, messages += degree) {
      Sizes least = (Sizes)most, rest = rule.start(least, (Sizes)largest), greatest{};
      Vector signs{};
      EVERY_EDGE(e) {
        signs ^= incoming[e] = I::subtract(I::load(posterior + edges[e].from), messages[e]);
        if (e) rest = rule.join(rest, I::max(I::abs(incoming[e]), least));  // The first changes nothing.
        least = I::min(least, I::abs(incoming[e]));
        greatest = I::max(greatest, I::abs(incoming[e]));
      }
      const Vector cap = largest & live[j];
      const Vector first = I::min(rule.to_least(rest), cap);
      const Vector second = I::min(rule.to_others(rest, least), cap), longest = I::max(first, second);
      const Vector to_least = I::flip(first, signs), to_others = I::flip(second, signs);
      // Until a codeword is nearly decoded nothing saturates, and that halves the rest of the work.
      if (!I::any(greatest + (Sizes)longest >= (Sizes)most)) {
        EVERY_EDGE(e) {
          const Vector in = incoming[e];
          const Vector out = messages[e] = I::flip(I::abs(in) == least ? to_least : to_others, in);
          I::store(posterior + edges[e].to, in + out);
        }
        continue;
      }
      EVERY_EDGE(e) {
        const Vector in = incoming[e], old = messages[e];
        const Vector before = I::load(posterior + edges[e].from);
        const Vector out = I::flip(I::abs(in) == least ? to_least : to_others, in);
        const Vector after = I::max(I::min(I::add(before, out - old), most), -most);
        I::store(posterior + edges[e].to, after);
        messages[e] = old + (after - before);
      }
    }
  }
};

}  // namespace kernels
