// The probability of each pivot value, from paths that carry a mean and a variance, as in
// detectors/soft_feedback.py.
#pragma once

#include <vector>

#include "mpmht_jax/kernels/paths.h"

namespace kernels {

class SoftFeedback {
 public:
  explicit SoftFeedback(const Alphabets& alphabets);

  // Adds to `costs[bits]` the mass that soft feedback finds for each value of each pivot's bits.
  // The trellises must hold an MMSE factor, and `prior[bits]` may be null.
  void add_mass(const Trellis* trellises, int orders, const Floats* prior, Cost* costs);

 private:
  // A level at a layer: its amplitude x, r x, and log2 of its weight before the sample is seen.
  struct Level {
    Floats x, received, weight;
  };

  void weigh_levels(const Floats* prior);
  void place_levels(const Trellis& trellis);
  template <int kLevels>
  void walk(const Trellis& trellis);
  void add_pivot_bits(const Trellis& trellis, Cost* costs) const;

  const Alphabets& alphabets_;
  std::vector<Floats> weights_;      // [stream][axis][level]
  std::vector<Level> levels_;        // [layer][axis][level]
  std::vector<Floats> pivot_costs_;  // [path]
};

}  // namespace kernels
