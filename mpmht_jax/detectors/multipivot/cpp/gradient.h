// What the derivative kernels collect: the gradient of a weighted sum of a vector's LLRs.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/alphabets.h"

namespace kernels {

// At a fixed noise, the LLRs see y and h only through hᴴh and hᴴy. Their sum changes by
//
//   Re ⟨gram, d(hᴴh)⟩ / 2 + Re ⟨matched, d(hᴴy) − d(hᴴh) centre⟩ + ⟨prior, d(prior)⟩,
//
// where ⟨a, b⟩ = Σ a* b. A centre near the likely points keeps large terms from cancelling.
struct Gradient {
  Complex centre[kMaxStreams], matched[kMaxStreams];
  Complex gram[kMaxStreams][kMaxStreams];  // Hermitian. Only [column][row ≤ column] is kept.
  Floats prior[kMaxBits];
  bool has_prior;

  void clear(const Alphabets& alphabets) {
    for (int j = 0; j < alphabets.count; ++j) {
      matched[j] = Complex{};
      for (int k = 0; k <= j; ++k) gram[j][k] = Complex{};
    }
    if (has_prior) std::fill_n(prior, alphabets.bits, Floats{});
  }
};

}  // namespace kernels
