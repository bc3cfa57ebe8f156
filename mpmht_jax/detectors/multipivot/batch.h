// Runs a multi-pivot search over a batch, kLanes vectors at a time.
#pragma once

#include <functional>

#include "ldpc/runtime/kernels/call.h"
#include "mpmht_jax/detectors/multipivot/trellis.h"

namespace kernels {

// Fills `results[kResults][bits]` with the LLRs, ranks and agreement of a vector per lane, from
// its trellis in each order and `prior[bits]`, which may be null. Each thread has its own search.
constexpr int kResults = 3;
using Search = std::function<void(const Trellis* trellises, const Floats* prior, Floats* results)>;

// The arguments that every multi-pivot kernel takes: bits per symbol, orders, y, h, noise, and a
// prior if the option "prior" is set. C channels are each held for V vectors.
class Batch {
 public:
  explicit Batch(const Call& call);

  // Writes kResults arrays [C, V, bits], by one search per thread from `make_search`.
  void detect(const std::function<Search()>& make_search) const;

  const Alphabets alphabets;
  const Orders orders;

 private:
  const Call& call_;
};

}  // namespace kernels
