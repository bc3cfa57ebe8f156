// The gradient through soft feedback: each path of an order is walked backwards, and then the
// order's factorisation is.
#pragma once

#include <vector>

#include "mpmht_jax/detectors/multipivot/cpp/gradient.h"
#include "mpmht_jax/detectors/multipivot/cpp/soft_feedback.h"

namespace kernels {

class FeedbackGradient {
 public:
  explicit FeedbackGradient(const Alphabets& alphabets);

  // Walks `trellises[streams]`, of which number s must have stream s as its pivot.
  void record(const Trellis* trellises, const Floats* prior);

  // For the bits of stream `s`, `weights[bits]` weigh the cost of each value, and `peaks[bits]`
  // are the list's costs. Adds the gradient of soft feedback's share, and leaves the list's share
  // in `weights`. The centre must be the MMSE estimate.
  void add(int s, const Trellis& trellis, const Cost* peaks, Cost* weights, Gradient& gradient);

 private:
  void share(const Stream& stream, const Trellis& trellis, const Walks& walks, const Cost* peaks,
             Cost* weights, Gradient& gradient);
  template <int kLevels = 2>
  void walk_back(const Trellis& trellis, const Walks& walks);
  void outside_back(int s, const Trellis& trellis, const Walks& walks, Gradient& gradient);
  void through_factor(const Trellis& trellis);
  void add_by_stream(const Trellis& trellis, Gradient& gradient);

  const Alphabets& alphabets_;
  SoftFeedback feedback_;
  std::vector<Walks> walks_;              // [order]
  std::vector<Floats> weights_, shares_;  // [path], and then [axis][level] for `Outside::rows`
  Floats prior_[kMaxBits] = {}, doubts_[kMaxBits] = {};

  // By layer: the centre, and the gradients in the trellis and in the levels' log-weights.
  Complex centre_[kMaxStreams] = {}, z_[kMaxStreams] = {}, r_[kMaxStreams][kMaxStreams] = {};
  std::vector<Floats> levels_;  // [layer][axis][level]
};

}  // namespace kernels
