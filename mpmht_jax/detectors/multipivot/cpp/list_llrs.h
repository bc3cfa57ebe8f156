// What a candidate list says about each bit, as in detectors/steps/candidates.py. Arrays are
// [bits].
#pragma once

#include "mpmht_jax/detectors/multipivot/cpp/paths.h"

namespace kernels {

// The least cost with each value of each bit; +∞ where the list has none.
void max_log(const Paths& paths, Cost* costs);

// Turns the costs of `max_log` into those of all the paths with each value together.
void log_sum(const Paths& paths, Cost* costs);

// α: the share of the other paths that are strictly better than each bit's competitor.
void normalised_rank(const Paths& paths, const Cost* least, Floats* alpha);

// The share of orders whose best path has the value that each LLR favours.
void agreement(const Paths& paths, const Floats* llr, Floats* share);

// Fills `costs[orders][2][bits]` with each order's least cost of a 0 and of a 1.
void order_costs(const Paths& paths, Floats* costs);

}  // namespace kernels
