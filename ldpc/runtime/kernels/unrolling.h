// Turns a small size that is known only at run time into a constant, so that loops up to it unroll.
#pragma once

#include <type_traits>

#include "ldpc/runtime/kernels/simd.h"

namespace kernels {

// Calls `function` with `size`, which is from kLeast to kMost, as a constant.
template <int kLeast, int kMost, typename Function>
INLINE void with_constant(int size, Function function) {
  if constexpr (kLeast < kMost) {
    if (size > kLeast) return with_constant<kLeast + 1, kMost>(size, function);
  }
  function(std::integral_constant<int, kLeast>{});
}

}  // namespace kernels
