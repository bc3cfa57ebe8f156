// The levels that a pivot takes on each axis, as in detectors/steps/window.py.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/alphabets.h"

namespace kernels {

// `width` levels on each axis, from the index `first[axis]` on, which each lane has its own of.
//
// The paths of an order form a square of `side` rows, by their pivot's places in the window. A path
// costs +∞ where there is no such point: beyond an odd width, or off the real axis of BPSK.
struct Window {
  Ints first[2];
  int width, side;
  int slack;  // The most that `first` can be.

  Window() = default;

  // At most `limit` of an axis's `levels`; 0 is no limit.
  Window(int levels, int limit)
      : first{},
        width(limit ? std::min(limit, levels) : levels),
        side(width + width % 2),
        slack(levels - width) {}

  // Moves to the levels of `grid` that are nearest to `estimate`.
  void centre(const Grid& grid, Complex estimate) {
    for (int axis : {0, 1}) {
      const Floats most = max(grid.last[axis] - (width - 1.f), Floats{});
      const Floats place = (axis ? estimate.im : estimate.re) / grid.step + most / 2;
      first[axis] = convert<Ints>(round(clamp(place, most)));
    }
  }

  int paths() const { return side * side; }

  INLINE Ints holds(int axis, int index) const {
    return (first[axis] <= index) & (first[axis] > index - width);
  }

  // Of `entry(index)` for the levels of an axis, the one at `place`, which is below `width`.
  template <typename Entry>
  INLINE Floats at_place(int axis, int place, Entry entry) const {
    Floats found = entry(place);
    for (int i = 1; i <= slack; ++i) found = first[axis] == i ? entry(i + place) : found;
    return found;
  }

  // Of `entries[width]`, the one that belongs to the level `index`, or else `outside`.
  INLINE Floats at_index(int axis, int index, const Floats* entries, Floats outside) const {
    for (int i = std::max(index - width + 1, 0); i <= std::min(index, slack); ++i) {
      outside = first[axis] == i ? entries[index - i] : outside;
    }
    return outside;
  }
};

}  // namespace kernels
