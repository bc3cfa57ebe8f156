// Runs a multi-pivot search over a batch, kLanes vectors at a time.
#pragma once

#include <functional>

#include "ldpc/runtime/kernels/call.h"
#include "mpmht_jax/detectors/multipivot/cpp/trellis.h"

namespace kernels {

// Fills `results[][bits]` for a vector per lane, LLRs first, from its trellis in each order and
// `prior[bits]`, which may be null. Each thread has its own search.
using Search = std::function<void(const Trellis* trellises, const Floats* prior, Floats* results)>;

// The arguments that every multi-pivot kernel takes: bits per symbol, orders, y, h, noise, and a
// prior if the option "prior" is set. C channels are each held for V vectors.
class Batch {
 public:
  explicit Batch(const Call& call);

  // Writes `results` arrays [C, V, bits], by one search per thread from `make_search`.
  void detect(int results, const std::function<Search()>& make_search) const;

  const Alphabets alphabets;
  const Orders orders;

 private:
  const Call& call_;
};

}  // namespace kernels
