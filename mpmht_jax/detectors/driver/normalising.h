// Makes any input harmless, as detectors/driver/normalising.py does: finite, near 1 in size and
// square.
#pragma once

#include <vector>

#include "ldpc/runtime/kernels/transpose.h"
#include "mpmht_jax/signals/triangular.h"

namespace kernels {

constexpr float kNoiseFloor = 16 * FLT_EPSILON;
constexpr float kSampleLimit = 0x1p24f;
constexpr float kPriorLimit = 1e4f;

INLINE Ints finite(Complex x) { return (abs(x.re) <= FLT_MAX) & (abs(x.im) <= FLT_MAX); }
INLINE Floats clip(Floats x, float limit) { return max(min(x, splat(limit)), splat(-limit)); }

// What was done to a channel per lane, so that its vectors can follow.
class Frontend {
 public:
  Frontend(int64_t receive, int streams)
      : receive_(receive), streams_(streams), q_(receive * streams) {}

  // Turns `raw[receive][streams]` into the square `h` and returns its noise variance.
  Floats condition_channel(const Complex* raw, Floats noise, Matrix h) {
    valid_ = (noise >= 0) & (noise <= FLT_MAX);
    Floats largest{};
    for (int64_t i = 0; i < receive_ * streams_; ++i) {
      valid_ &= finite(raw[i]);
      largest = max(max(abs(raw[i].re), abs(raw[i].im)), largest);
    }
    const Floats sigma = valid_ ? sqrt(noise) : Floats{};
    largest = valid_ ? max(largest, sigma) : Floats{};
    // Within these limits the gain is a normal number.
    gain_ = largest > 0 ? 1 / min(max(largest, splat(0x1p-126f)), splat(0x1p126f)) : splat(1.f);

    if (receive_ != streams_) std::fill_n(h.data, streams_ * streams_, Complex{});
    const Matrix scaled = receive_ > streams_ ? Matrix{q_.data(), receive_} : h;
    for (int64_t i = 0; i < receive_; ++i) {
      for (int j = 0; j < streams_; ++j) scaled[j][i] = normalised(raw[i * streams_ + j], valid_);
    }
    if (receive_ > streams_) gram_schmidt(scaled, streams_, h);
    const Floats amplitude = max(sigma * gain_, splat(kNoiseFloor));
    return amplitude * amplitude;
  }

  // Turns `raw[receive]`, which it overwrites, into `y[streams]`, and bounds `prior[bits]`.
  // Returns the lanes whose input was valid.
  Ints condition_vector(Complex* raw, Floats* prior, int bits, Complex* y) {
    Ints valid = valid_;
    for (int64_t i = 0; i < receive_; ++i) valid &= finite(raw[i]);
    for (int i = 0; i < bits; ++i) valid &= prior[i] == prior[i];
    for (int i = 0; i < bits; ++i) prior[i] = valid ? clip(prior[i], kPriorLimit) : Floats{};
    for (int64_t i = 0; i < receive_; ++i) {
      const Complex sample = normalised(raw[i], valid);
      raw[i] = {clip(sample.re, kSampleLimit), clip(sample.im, kSampleLimit)};
    }
    if (receive_ > streams_) {
      rotate({q_.data(), receive_}, streams_, raw, y);
    } else {
      for (int i = 0; i < streams_; ++i) y[i] = i < receive_ ? raw[i] : Complex{};
    }
    return valid;
  }

  void take_lanes(const Frontend& from, Ints lanes) {
    permute_lanes(&from.gain_, 1, lanes, &gain_);
    permute_lanes(&from.valid_, 1, lanes, &valid_);
    if (receive_ > streams_) permute_lanes(from.q_.data(), q_.size(), lanes, q_.data());
  }

  Floats gain() const { return gain_; }

  INLINE Complex normalised(Complex x, Ints valid) const {
    return {valid ? x.re * gain_ : Floats{}, valid ? x.im * gain_ : Floats{}};
  }

 private:
  int64_t receive_;
  int streams_;
  std::vector<Complex> q_;
  Floats gain_{};
  Ints valid_{};
};

}  // namespace kernels
