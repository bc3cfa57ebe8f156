// Four paths side by side. Each path is one chain of dependent steps, and a processor stays busy
// only if the chains take turns, instruction by instruction.
#pragma once

#include <type_traits>

#include "ldpc/runtime/kernels/maths.h"
#include "mpmht_jax/signals/triangular.h"

#define FOR_EACH_WAY(way) _Pragma("GCC unroll 4") for (int way = 0; way < kWays; ++way)

// For a function that computes with `Ways`: GCC would otherwise put each chain back in one piece.
#ifdef __clang__
#define INTERLEAVED
#else
#define INTERLEAVED __attribute__((optimize("no-tree-ter", "no-schedule-insns2"), flatten))
#endif

namespace kernels {

constexpr int kWays = 4;

// A value for each path. Arithmetic works way by way, and `Floats` or a number stand for all ways.
struct Ways {
  Floats a, b, c, d;

  Ways() = default;
  INLINE Ways(Floats a, Floats b, Floats c, Floats d) : a(a), b(b), c(c), d(d) {}
  INLINE Ways(Floats x) : Ways(x, x, x, x) {}
  INLINE Ways(float x) : Ways(splat(x)) {}
  // Copied register by register, as `Complex` is.
  INLINE Ways(const Ways& x) : Ways(x.a, x.b, x.c, x.d) {}
  INLINE Ways& operator=(const Ways& x) { return a = x.a, b = x.b, c = x.c, d = x.d, *this; }

  INLINE Floats operator[](int way) const { return way == 0 ? a : way == 1 ? b : way == 2 ? c : d; }
};

// `function` of the arguments' values in each way.
template <typename Function, typename... Arguments>
INLINE Ways each(Function function, const Arguments&... x) {
  return {function(x.a...), function(x.b...), function(x.c...), function(x.d...)};
}

#define WAYS_OPERATOR(op)                                                                  \
  INLINE Ways operator op(const Ways& x, const Ways& y) {                                  \
    return {x.a op y.a, x.b op y.b, x.c op y.c, x.d op y.d};                               \
  }                                                                                        \
  INLINE void operator op##=(Ways& x, const Ways& y) { x = x op y; }
WAYS_OPERATOR(+)
WAYS_OPERATOR(-)
WAYS_OPERATOR(*)

// A complex number for each path.
struct Samples {
  Ways re, im;

  // Subtracts r x.
  INLINE void cancel(const Complex& r, const Samples& x) {
    re -= x.re * r.re, im -= x.im * r.re;
    re += x.im * r.im, im -= x.re * r.im;
  }
};

}  // namespace kernels
