// The probability of the pivot values that a window leaves out, as in
// detectors/multipivot/soft_feedback.py.
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/beliefs.h"

namespace kernels {

// The value with the levels i and j costs a shared term + `own[0][i]` + `own[1][j]`.
struct Outside {
  Floats own[2][kMaxLevels];
  Floats rows[2][kMaxLevels];  // The cost of all values outside the window with this level.

  // `pivot[axis][level]` are the pivot's levels, and `others` is the logarithm of the total prior
  // weight of the other streams' points.
  void weigh(const Alphabets& alphabets, const Trellis& trellis, const Level* pivot,
             Floats others) {
    const int last = alphabets.count - 1, count = alphabets.levels;
    const Floats precision = 1 / trellis.noise, none = splat(INFINITY);
    Floats shared = trellis.offset * precision - others;
    for (int k = 0; k < last; ++k) {
      shared += log(trellis.r[k][k].re * trellis.r[k][k].re * precision);
    }

    Cost sums[2];  // Of the levels beside the window, and of all.
    for (int axis : {0, 1}) {
      const Floats z = axis ? trellis.z[last].im : trellis.z[last].re;
      for (int i = 0; i < count; ++i) {
        const Level& level = pivot[axis * count + i];
        const Floats error = z - trellis.r[last][last].re * level.x;
        own[axis][i] = error * error * precision - level.weight * kLn2;
      }
      const auto level = [&](int i) {
        return Cost{trellis.window.holds(axis, i) ? none : own[axis][i], own[axis][i]};
      };
      sums[axis] = merge<Combine::kLogSum>(level(count - 1), count - 1, level);
    }
    for (int axis : {0, 1}) {
      for (int i = 0; i < count; ++i) {
        const auto& [beside, whole] = sums[1 - axis];
        rows[axis][i] = shared + own[axis][i] + (trellis.window.holds(axis, i) ? beside : whole);
      }
    }
  }

  // Reverses `weigh`: from the gradient `on_rows[axis * kMaxLevels + level]`, adds that in `own` to
  // `on_own`, and returns that in the shared term.
  Floats weigh_back(const Window& window, int count, const Floats* on_rows,
                    Floats (*on_own)[kMaxLevels]) const {
    Floats on_shared{};
    for (int axis : {0, 1}) {
      for (const bool beside : {false, true}) {
        Floats weight{}, costs[kMaxLevels], least = splat(FLT_MAX), mass = splat(FLT_MIN);
        for (int i = 0; i < count; ++i) {
          const Ints crosses = window.holds(1 - axis, i);
          weight += (beside ? crosses : ~crosses) ? on_rows[(1 - axis) * kMaxLevels + i] : Floats{};
          costs[i] = (beside ? window.holds(axis, i) : Ints{}) ? splat(INFINITY) : own[axis][i];
          least = min(costs[i], least);
        }
        for (int i = 0; i < count; ++i) mass += costs[i] = exp(least - costs[i]);
        for (int i = 0; i < count; ++i) on_own[axis][i] += weight * (costs[i] / mass);
        on_shared += weight;
      }
      for (int i = 0; i < count; ++i) on_own[axis][i] += on_rows[axis * kMaxLevels + i];
    }
    return on_shared;
  }
};

}  // namespace kernels
