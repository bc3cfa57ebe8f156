// The mapper, channel product and noise of superposition.py, a vector at a time.
#include <algorithm>

#include "ldpc/runtime/kernels/call.h"
#include "ldpc/runtime/kernels/unrolling.h"

namespace kernels {
namespace {

constexpr int kMostStreams = 64, kMostUnrolled = 8;
constexpr int64_t kProductsPerTask = 1 << 16;

struct Sizes {
  int64_t vectors, width, draws, held, antennas;
  const int32_t* bits;       // Of each stream.
  const Complex64* points;  // Of one stream after another, each in the order of its labels.
};

// Two complex numbers.
using Pair = float __attribute__((vector_size(16)));

// The `count` of streams is an int or a constant, and at most kRoom.
template <int kRoom, typename Count>
void superpose(Count count, const Sizes sizes, const uint8_t* bits, const Complex64* h,
               const Complex64* thermal, float sigma, Complex64* y) {
  const int streams = count, pairs = (streams + 1) / 2;
  for (int64_t draw = 0, vector = 0; draw < sizes.draws; ++draw, h += sizes.antennas * streams) {
    for (int64_t step = 0; step < sizes.held; ++step) {
      const uint8_t* bit = bits + vector * sizes.width;
      if (++vector == sizes.vectors) vector = 0;
      Complex64 x[kRoom + kRoom % 2] = {};
      const Complex64* points = sizes.points;
#pragma GCC unroll 8
      for (int stream = 0; stream < streams; ++stream) {
        int label = 0;
        for (const uint8_t* end = bit + sizes.bits[stream]; bit < end; ++bit) {
          label = 2 * label + (*bit & 1);
        }
        x[stream] = points[label];
        points += 1 << sizes.bits[stream];
      }
      for (int64_t antenna = 0; antenna < sizes.antennas; ++antenna, ++thermal, ++y) {
        Pair straight{}, crossed{};
#pragma GCC unroll 4
        for (int pair = 0; pair < pairs; ++pair) {
          const Complex64 a = x[2 * pair], b = x[2 * pair + 1];
          Pair entries{};
          const Complex64* from = h + antenna * streams + 2 * pair;
          2 * pair + 1 < streams ? std::memcpy(&entries, from, 16) : std::memcpy(&entries, from, 8);
          straight += entries * Pair{a.re, -a.im, b.re, -b.im};
          crossed += entries * Pair{a.im, a.re, b.im, b.re};
        }
        const Pair halves = Pair{straight[0], crossed[0], straight[1], crossed[1]} +
                            Pair{straight[2], crossed[2], straight[3], crossed[3]};
        *y = {halves[0] + halves[2] + sigma * thermal->re,
              halves[1] + halves[3] + sigma * thermal->im};
      }
    }
  }
}

KERNEL(superpose) {
  const auto bits = call.argument<uint8_t>(0, {kAny, kAny, kAny});
  const int64_t frames = bits.shape[0], vectors = bits.shape[1], width = bits.shape[2];
  const auto h = call.argument<Complex64>(1, {frames, kAny, kAny, kAny});
  const int64_t draws = h.shape[1], antennas = h.shape[2], streams = h.shape[3];
  const auto thermal = call.argument<Complex64>(2, {frames, draws, kAny, antennas});
  const float* sigma = call.argument<float>(3, {frames}).data;
  const int32_t* sizes = call.argument<int32_t>(4, {streams}).data;
  const int64_t held = thermal.shape[2], samples = draws * held * antennas;
  Complex64* y = call.result<Complex64>(0, {frames, draws, held, antennas}).data;

  require(1 <= streams && streams <= kMostStreams && vectors > 0, "a size is out of range");
  int64_t total = 0, points = 0;
  for (int stream = 0; stream < streams; ++stream) {
    require(1 <= sizes[stream] && sizes[stream] <= 10, "bits per symbol are out of range");
    total += sizes[stream];
    points += 1 << sizes[stream];
  }
  require(total == width, "the streams' bits do not fill a vector");
  const Sizes all{vectors,  width, draws, held,
                  antennas, sizes, call.argument<Complex64>(5, {points}).data};

  const int64_t share = kProductsPerTask / std::max<int64_t>(samples * streams, 1) + 1;
  call.parallel((frames + share - 1) / share, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      for (int64_t i = task * share; i < std::min((task + 1) * share, frames); ++i) {
        const auto run = [&](auto room, auto count) {
          superpose<room>(count, all, bits.data + i * vectors * width,
                          h.data + i * draws * antennas * streams, thermal.data + i * samples,
                          sigma[i], y + i * samples);
        };
        if (streams > kMostUnrolled) {
          run(std::integral_constant<int, kMostStreams>{}, static_cast<int>(streams));
        } else {
          with_constant<1, kMostUnrolled>(streams, [&](auto count) { run(count, count); });
        }
      }
    }
  });
}

}  // namespace
}  // namespace kernels
