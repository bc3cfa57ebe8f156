// The permutation of permutation.py, a row at a time.
#include <algorithm>

#include "ldpc/runtime/kernels/call.h"

namespace kernels {
namespace {

constexpr int64_t kValuesPerTask = 1 << 17;

template <typename T>
void permute(const Call& call) {
  const auto rows = call.argument<T>(0, {kAny, kAny});
  const int64_t count = rows.shape[0], length = rows.shape[1];
  const int32_t* order = call.argument<int32_t>(1, {length}).data;
  T* permuted = call.result<T>(0, {count, length}).data;
  require(std::all_of(order, order + length, [&](int32_t i) { return 0 <= i && i < length; }),
          "the order holds an index that is out of range");

  const int64_t share = kValuesPerTask / std::max<int64_t>(length, 1) + 1;
  call.parallel((count + share - 1) / share, [&](Tasks& tasks) {
    const int32_t *const first = order, *const last = order + length;  // Bytes may alias captures.
    for (int64_t task; tasks.take(task);) {
      for (int64_t row = task * share; row < std::min((task + 1) * share, count); ++row) {
        const T* from = rows.data + row * length;
        T* to = permuted + row * length;
#pragma GCC unroll 8
        for (const int32_t* index = first; index < last; ++index) *to++ = from[*index];
      }
    }
  });
}

KERNEL(permute_bytes) { permute<uint8_t>(call); }
KERNEL(permute_floats) { permute<float>(call); }

}  // namespace
}  // namespace kernels
