// Checks of the index tables and sizes that Python hands to the decoder's kernels.
#pragma once

#include <algorithm>

#include "ldpc/runtime/kernels/call.h"

namespace kernels {

using Table = Array<const int32_t>;

inline int length(Table table) {
  require(table.shape[0] < 1 << 30, "a table of the graph is too long");
  return table.shape[0];
}

inline void check_indices(Table table, uint32_t size) {
  uint32_t outside = 0;
  for (int i = 0, count = length(table); i < count; ++i) outside |= uint32_t(table.data[i]) >= size;
  require(!outside, "an index of the graph is out of range");
}

// Checks that `table` cuts 0 to `size` into parts, and returns the length of the longest.
inline int check_bounds(Table table, int size) {
  const int32_t *first = table.data, *end = first + length(table);
  require(first < end && *first == 0 && end[-1] == size && std::is_sorted(first, end),
          "the bounds of the checks or layers do not ascend from 0 to their number");
  int longest = 0;
  for (; first + 1 < end; ++first) longest = std::max(longest, first[1] - first[0]);
  return longest;
}

inline int read_k(const Call& call, int64_t variables) {
  const double k = call.option("k");
  require(1 <= k && k <= variables && variables < 1 << 30, "k or the variables are out of range");
  return k;
}

inline int read_iterations(const Call& call) {
  const double iterations = call.option("iterations");
  require(1 <= iterations && iterations < 1 << 30, "iterations is out of range");
  return iterations;
}

// The factor, offset and damping of each frame, by iteration and kind of layer, as
// `weight_table` in weights.py gives them. An axis of length 1 serves all.
struct Weights {
  const float* data;
  int64_t iterations, kinds;

  Weights(const Call& call, int64_t frames) {
    const auto table = call.argument<float>(1, {frames, kAny, kAny, 3});
    data = table.data, iterations = table.shape[1], kinds = table.shape[2];
    require(iterations >= 1 && kinds >= 1, "the table of weights is empty");
  }

  int64_t per_frame() const { return iterations * kinds; }
  int64_t place(int64_t iteration, int64_t kind) const {
    return std::min(iteration, iterations - 1) * kinds + std::clamp<int64_t>(kind, 0, kinds - 1);
  }
  const float* at(int64_t frame, int64_t iteration = 0, int64_t kind = 0) const {
    return data + 3 * (frame * per_frame() + place(iteration, kind));
  }
};

}  // namespace kernels
