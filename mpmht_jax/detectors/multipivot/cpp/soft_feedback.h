// The probability of each pivot value, from paths that carry a mean and a variance, as in
// detectors/multipivot/soft_feedback.py.
#pragma once

#include <vector>

#include "mpmht_jax/detectors/multipivot/cpp/outside.h"

namespace kernels {

// A path at one layer. The pivot has only a mean, and the last layer no mean and no variance.
struct Step {
  Complex sample, mean;
  Floats sharpness, variance;  // The first is log2(e) over the sample's variance.
};

// All that a gradient needs of the paths of one order.
struct Walks {
  std::vector<Level> levels;  // [layer][axis][level]
  std::vector<Floats> costs;  // [path]
  std::vector<Step> steps;    // [path][layer]
  Outside outside;            // If the window leaves anything out.
};

class SoftFeedback {
 public:
  explicit SoftFeedback(const Alphabets& alphabets);

  // Adds to `costs[bits]` the mass that soft feedback finds for each value of each pivot's bits.
  // The trellises must hold an MMSE factor, and `prior[bits]` may be null.
  void add_mass(const Trellis* trellises, int orders, const Floats* prior, Cost* costs);

  // Takes the same paths, and fills `walks[orders]`.
  void record(const Trellis* trellises, int orders, const Floats* prior, Walks* walks);

 private:
  void weigh_levels(const Floats* prior);
  void weigh_streams(const Floats* prior);
  void place_levels(const Trellis& trellis);
  template <bool kRecord, bool kFolded, int kLevels = 2>
  void walk(const Trellis& trellis, const Level* levels, Step* steps);
  template <bool kRecord>
  const std::vector<Level>& walk_order(const Trellis& trellis, bool has_prior, Step* steps);
  void weigh_outside(const Trellis& trellis, const Level* levels);
  void add_pivot_bits(const Trellis& trellis, Cost* costs) const;

  const Alphabets& alphabets_;
  std::vector<Level> by_stream_, by_layer_;  // [stream or layer][axis][level]
  std::vector<Floats> pivot_costs_;          // [path]
  Floats log_weights_[kMaxStreams] = {};     // Of all points of a stream, under the prior.
  Outside outside_{};
};

}  // namespace kernels
