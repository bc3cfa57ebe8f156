// The Gaussian draws of draws.py. A lane holds one counter of one key.
#include <algorithm>

#include "ldpc/runtime/kernels/call.h"
#include "ldpc/runtime/kernels/maths.h"
#include "ldpc/runtime/kernels/transpose.h"

namespace kernels {
namespace {

constexpr int64_t kCountersPerTask = 4096;

// Threefry-2x32 with 20 rounds (Salmon et al., 2011) on kWays vectors of counters (0, index),
// which are interleaved because each is one long chain of dependent steps.
constexpr int kWays = 4;

struct Blocks {
  Words first[kWays], second[kWays];
};

INLINE Words rotated(Words x, int left) {
#if LANES == 8
  if (left % 8 == 0) {  // One shuffle, where there is no instruction to rotate.
    const uint32_t order = 0x03020100u << left | 0x03020100u >> (32 - left);
    return (Words)_mm256_shuffle_epi8((__m256i)x, (__m256i)((Words)lane_index() * 0x04040404 + order));
  }
#endif
  return x << left | x >> (32 - left);
}

INLINE Blocks threefry(const uint32_t* key, uint32_t start) {
  constexpr int kRotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const uint32_t schedule[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
  Blocks x;
#pragma GCC unroll 4
  for (int way = 0; way < kWays; ++way) {
    x.first[way] = Words{} + schedule[0];
    x.second[way] = (Words)lane_index() + (start + way * kLanes + schedule[1]);
  }
#pragma GCC unroll 20
  for (uint32_t round = 1; round <= 20; ++round) {
    const int left = kRotations[(round - 1) % 8];
#pragma GCC unroll 4
    for (int way = 0; way < kWays; ++way) {
      Words &a = x.first[way], &b = x.second[way];
      a += b;
      b = rotated(b, left) ^ a;
      if (round % 4 == 0) {
        a += schedule[round / 4 % 3];
        b += schedule[(round / 4 + 1) % 3] + round / 4;
      }
    }
  }
  return x;
}

// Writes up to `count` complex values, one for each pair of words.
INLINE void box_muller(const Blocks& words, int64_t count, float* values) {
  // The radii come first, so that their divisions and roots are under way together.
  Floats radii[kWays];
#pragma GCC unroll 4
  for (int way = 0; way < kWays; ++way) {
    radii[way] = sqrt(-log((convert<Floats>(words.first[way]) + 0.5f) * 0x1p-32f));
  }
  Floats found[2 * kWays];
#pragma GCC unroll 4
  for (int way = 0; way < kWays; ++way) {
    // The angle is a number of quarter turns, plus a rest within ±π/4 where Taylor series suffice.
    const Words second = words.second[way], quarters = (second + (1u << 29)) >> 30;
    const Floats x = convert<Floats>((Ints)(second - (quarters << 30))) * (3.14159265f * 0x1p-31f);
    const Floats sin = x * polynomial(x * x, 1.f, -1.f / 6, 1.f / 120, -1.f / 5040, 1.f / 362880);
    const Floats cos = polynomial(x * x, 1.f, -1.f / 2, 1.f / 24, -1.f / 720, 1.f / 40320);
    const Floats scale = (Floats)((Words)radii[way] ^ quarters >> 1 << 31);
    const Ints odd = (Ints)(quarters << 31) < 0;
    const Floats re = scale * (odd ? -sin : cos), im = scale * (odd ? cos : sin);
    found[2 * way] = zip<0>(re, im, kEveryLane), found[2 * way + 1] = zip<1>(re, im, kEveryLane);
  }
  if (count < kWays * kLanes) return (void)std::memcpy(values, found, count * sizeof(Complex64));
#pragma GCC unroll 8
  for (int i = 0; i < 2 * kWays; ++i) store(values + i * kLanes, found[i]);
}

KERNEL(complex_normal) {
  const auto keys = call.argument<uint32_t>(0, {kAny, 2});
  const auto values = call.result<Complex64>(0, {keys.shape[0], kAny});
  const int64_t counters = values.shape[1];
  require(counters <= int64_t{1} << 32, "a key has only 2^32 counters");
  if (counters == 0) return;
  // A task is some short rows, or one piece of a long one.
  const int64_t rows = std::max<int64_t>(kCountersPerTask / counters, 1);
  const int64_t pieces = (counters + kCountersPerTask - 1) / kCountersPerTask;
  call.parallel((keys.shape[0] + rows - 1) / rows * pieces, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      const int64_t top = task / pieces * rows, begin = task % pieces * kCountersPerTask;
      const int64_t end = std::min(begin + kCountersPerTask, counters);
      for (int64_t key = top; key < std::min(top + rows, keys.shape[0]); ++key) {
        for (int64_t start = begin; start < end; start += kWays * kLanes) {
          box_muller(threefry(keys.data + 2 * key, start), counters - start,
                     &values.data[key * counters + start].re);
        }
      }
    }
  });
}

}  // namespace
}  // namespace kernels
