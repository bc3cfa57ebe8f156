// The probability of each pivot value, from paths that carry a mean and a variance, as in
// detectors/multipivot/soft_feedback.py.
#pragma once

#include <vector>

#include "mpmht_jax/detectors/multipivot/beliefs.h"

namespace kernels {

class SoftFeedback {
 public:
  explicit SoftFeedback(const Alphabets& alphabets);

  // Adds to `costs[bits]` the mass that soft feedback finds for each value of each pivot's bits.
  // The trellises must hold an MMSE factor, and `prior[bits]` may be null.
  void add_mass(const Trellis* trellises, int orders, const Floats* prior, Cost* costs);

 private:
  void weigh_levels(const Floats* prior);
  void place_levels(const Trellis& trellis);
  template <bool kFolded, int kLevels = 2>
  void walk(const Trellis& trellis, const Level* levels);
  void add_pivot_bits(const Trellis& trellis, Cost* costs) const;

  const Alphabets& alphabets_;
  std::vector<Level> by_stream_, by_layer_;  // [stream or layer][axis][level]
  std::vector<Floats> pivot_costs_;          // [path]
};

}  // namespace kernels
