// The candidate list of detectors/algorithm1.py: each value of every pivot, continued by
// slicing.
#pragma once

#include <vector>

#include "mpmht_jax/detectors/multipivot/cpp/costs.h"
#include "mpmht_jax/detectors/multipivot/cpp/trellis.h"
#include "mpmht_jax/detectors/multipivot/cpp/ways.h"

namespace kernels {

// One path: its cost, and the codes of its points.
struct Path {
  Floats cost;
  Ints codes[kMaxWords];
};

// Costs are ‖y − hx‖²/σ², up to a shared constant.
class Paths {
 public:
  Paths(const Alphabets& alphabets, Orders orders);

  // Replaces the list by the paths through `trellises[orders]`, under `prior[bits]` if not null.
  void search(const Trellis* trellises, const Floats* prior);

  // Gives an infinite cost to each path that an earlier order found too.
  void drop_repeats(const Trellis* trellises);

  int size() const { return begins_.back(); }
  int begin(int order) const { return begins_[order]; }
  const Floats* costs() const { return costs_.data(); }
  const Ints* codes(int word) const { return &codes_[word * costs_.size()]; }

  // The first path of least cost in each order, as `search` found it.
  const std::vector<Path>& best() const { return best_; }

  const Alphabets& alphabets;

 private:
  // What one level of the pivot, on one axis, adds to the metric, the code and each sample.
  struct PivotLevel {
    Floats metric, code;
    Complex samples[kMaxStreams - 1];
  };

  void tabulate_pivot(const Trellis& trellis);
  template <int kWords, bool kBiased>
  INTERLEAVED void extend(const Trellis& trellis, int begin);
  void add_prior(const Floats* prior);
  void find_best(int order);

  std::vector<int> begins_;
  std::vector<Floats> costs_;
  std::vector<Ints> codes_;
  std::vector<Path> best_;
  std::vector<PivotLevel> pivot_[2];
};

}  // namespace kernels
