// `bcjr` of trellis.py, with a codeword per lane.
#pragma once

#include <array>

#include "ldpc/runtime/kernels/maths.h"

namespace kernels::turbo {

using States = std::array<Floats, 8>;

// The input bit of a branch times 2, plus its parity bit.
constexpr int label(int branch) {
  const int feedback = (branch >> 3) ^ branch;
  return ((feedback ^ (branch >> 1)) & 1) * 2 + ((feedback ^ (branch >> 2)) & 1);
}

template <bool kExact>
INLINE Floats join(Floats a, Floats b) {
  if constexpr (!kExact) return max(a, b);
  const Floats gap = min(abs(a - b) * kLog2E, splat(64.f));
  return max(a, b) + log_ratio(1 + exp2_in_range(gap, -1), splat(1.f));
}

// By label.
INLINE std::array<Floats, 4> scores(Floats input, Floats parity) {
  const Floats u = min(input, Floats{}), z = min(parity, Floats{});
  return {u + z, u + (z - parity), (u - input) + z, (u - input) + (z - parity)};
}

INLINE States levelled(States s) {
  const Floats best =
      max(max(max(s[0], s[1]), max(s[2], s[3])), max(max(s[4], s[5]), max(s[6], s[7])));
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) s[i] -= best;
  return s;
}

// Fills `input_out` and `parity_out` with posteriors. All arrays have `steps` entries.
template <bool kExact>
void bcjr(int64_t steps, const Floats* input, const Floats* parity, States* before,
          Floats* input_out, Floats* parity_out) {
  States start;
  start.fill(splat(-1e30f));
  start[0] = Floats{};

  States states = start, next;
  for (int64_t step = 0; step < steps; ++step) {
    before[step] = states;
    const auto score = scores(input[step], parity[step]);
#pragma GCC unroll 8
    for (int b = 0; b < 16; b += 2) {
      next[b / 2] =
          join<kExact>(states[b % 8] + score[label(b)], states[b % 8 + 1] + score[label(b + 1)]);
    }
    states = levelled(next);
  }

  states = start;
  for (int64_t step = steps - 1; step >= 0; --step) {
    const auto score = scores(input[step], parity[step]);
    Floats total[4];
#pragma GCC unroll 8
    for (int s = 0; s < 8; ++s) {
      Floats onward[2];
#pragma GCC unroll 2
      for (int a = 0; a < 2; ++a) {
        const int b = 8 * a + s;
        onward[a] = states[b / 2] + score[label(b)];
        // The branches that leave states 0 and 2 are the first with each label.
        const Floats path = before[step][s] + onward[a];
        total[label(b)] = s == 0 || s == 2 ? path : join<kExact>(total[label(b)], path);
      }
      next[s] = join<kExact>(onward[0], onward[1]);
    }
    states = levelled(next);
    input_out[step] = join<kExact>(total[0], total[1]) - join<kExact>(total[2], total[3]);
    parity_out[step] = join<kExact>(total[0], total[2]) - join<kExact>(total[1], total[3]);
  }
}

// Whether the signs are an output of the encoder.
inline Ints is_path(int64_t steps, const Floats* input, const Floats* parity) {
  Ints wrong{}, first{}, second{}, third{};
  for (int64_t step = 0; step < steps; ++step) {
    const Ints fresh = (input[step] < 0) ^ second ^ third;
    wrong |= (parity[step] < 0) ^ fresh ^ first ^ third;
    third = second, second = first, first = fresh;
  }
  return ~wrong;
}

}  // namespace kernels::turbo
