// The gradient of a weighted sum of the LLRs of MPMHT with max-log, or of SoftMPMHT, where every
// stream is a pivot.
#pragma once

#include <optional>

#include "mpmht_jax/detectors/driver/normalising.h"
#include "mpmht_jax/detectors/multipivot/cpp/batch.h"
#include "mpmht_jax/detectors/multipivot/cpp/feedback_gradient.h"
#include "mpmht_jax/detectors/multipivot/cpp/two_paths.h"

namespace kernels {

// One list of real numbers holds a vector's input, a change of it, or a gradient in it. It begins
// with y, and these are the places of the rest.
struct Places {
  Places(int64_t receive, int streams, int priors)
      : receive(receive),
        h(2 * receive),
        noise(h + 2 * receive * streams),
        prior(noise + 1),
        size(prior + priors) {}

  const int64_t receive, h, noise, prior, size;
};

// Serves a vector per lane.
class Differentiator {
 public:
  Differentiator(const Batch& batch, const Places& places, bool soft)
      : alphabets_(batch.alphabets),
        places_(places),
        frontend_(places.receive, alphabets_.count),
        factors_(alphabets_, batch.orders),
        paths_(alphabets_, batch.orders),
        trellises_(batch.orders.count),
        h_(places.receive * alphabets_.count),
        residual_(places.receive),
        gains_(places.size) {
    if (soft) feedback_.emplace(alphabets_);
    gradient_.has_prior = places.size > places.prior;
  }

  // Detects `input[places.size]`. Returns the lanes whose input was valid.
  Ints search(const Floats* input) {
    const int streams = alphabets_.count, priors = places_.size - places_.prior;
    for (size_t i = 0; i < h_.size(); ++i) h_[i] = complex_at(input + places_.h, i);
    for (int64_t i = 0; i < places_.receive; ++i) residual_[i] = complex_at(input, i);
    Complex square[kMaxStreams * kMaxStreams], samples[kMaxStreams];
    const Matrix h{square, streams};
    const Floats noise = frontend_.condition_channel(h_.data(), input[places_.noise], h);
    Floats bounded[kMaxBits], *prior = priors ? bounded : nullptr;
    std::copy_n(input + places_.prior, priors, bounded);
    const Ints valid = frontend_.condition_vector(residual_.data(), prior, priors, samples);
    factors_.factorise(h, noise);
    factors_.receive(samples, trellises_.data());
    paths_.search(trellises_.data(), prior);
    best_ = best_path(paths_);
    find_competitors(paths_, best_, competitors_);
    if (feedback_) {
      feedback_->record(trellises_.data(), prior);
      factors_.estimate(samples, gradient_.centre);
    } else {
      for (int s = 0; s < streams; ++s) gradient_.centre[s] = point_of(alphabets_, best_, s);
    }
    normalise(input, noise, valid);
    return valid;
  }

  // Fills `found[places.size]` with the gradient of Σ `weights[bits]` llr.
  void differentiate(const Floats* weights, Floats* found) {
    gradient_.clear(alphabets_);
    const Floats precision = 1 / trellises_[0].noise;
    Floats on_best{};
    for (int s = 0; s < alphabets_.count; ++s) {
      const Stream& stream = alphabets_.streams[s];
      const Floats* own = weights + stream.first_bit;
      if (std::none_of(own, own + stream.bits, [](Floats x) { return any(x != 0); })) continue;
      const Path* competitors = competitors_ + stream.first_bit;
      Cost peaks[2 * kMaxAxisBits], shares[2 * kMaxAxisBits];
      for (int bit = 0; bit < stream.bits; ++bit) {
        const Ints one = has_one(alphabets_, best_, stream, bit);
        // A window may hold no competitor, and the shares need a finite cost to start from.
        const Floats other = min(competitors[bit].cost, splat(FLT_MAX));
        peaks[bit] = {one ? other : best_.cost, one ? best_.cost : other};
        shares[bit] = {-own[bit], own[bit]};
      }
      if (feedback_) feedback_->add(s, trellises_[s], peaks, shares, gradient_);
      for (int bit = 0; bit < stream.bits; ++bit) {
        if (!any(own[bit] != 0)) continue;
        const Ints one = has_one(alphabets_, best_, stream, bit);
        on_best += one ? shares[bit].one : shares[bit].zero;
        const Floats weight = one ? shares[bit].zero : shares[bit].one;
        add_path(alphabets_, competitors[bit], weight, precision, gradient_);
      }
    }
    add_path(alphabets_, best_, on_best, precision, gradient_);
    through_products(found);
    for (int64_t bit = 0; bit < places_.size - places_.prior; ++bit) {
      found[places_.prior + bit] = gradient_.prior[bit] - weights[bit];
    }
    for (int64_t i = 0; i < places_.size; ++i) found[i] *= gains_[i];
  }

 private:
  static Complex complex_at(const Floats* parts, int64_t i) {
    return {parts[2 * i], parts[2 * i + 1]};
  }

  // Sets `h_` and `residual_`, y − h centre, as the search saw them before they were made square.
  // `gains_` become the derivatives of that normalisation, with the noise on a log scale.
  void normalise(const Floats* input, Floats noise, Ints valid) {
    const Floats gain = valid ? frontend_.gain() : Floats{};
    for (int64_t i = 0; i < places_.receive; ++i) {
      const Complex y = frontend_.normalised(complex_at(input, i), valid);
      residual_[i] = {clip(y.re, kSampleLimit), clip(y.im, kSampleLimit)};
      gains_[2 * i] = abs(y.re) < kSampleLimit ? gain : Floats{};
      gains_[2 * i + 1] = abs(y.im) < kSampleLimit ? gain : Floats{};
      for (int j = 0; j < alphabets_.count; ++j) {
        Complex& entry = h_[i * alphabets_.count + j];
        entry = frontend_.normalised(entry, valid);
        subtract_product(residual_[i], entry, gradient_.centre[j]);
      }
    }
    std::fill(&gains_[places_.h], &gains_[places_.noise], gain);
    const Ints noisy = valid & (noise > kNoiseFloor * kNoiseFloor);
    gains_[places_.noise] = noisy ? 1 / input[places_.noise] : Floats{};
    for (int64_t i = places_.prior; i < places_.size; ++i) {
      gains_[i] = (valid & (abs(input[i]) <= kPriorLimit)) ? splat(1.f) : Floats{};
    }
  }

  // From `gradient_` to y, h and ln σ². More noise acts as y and h shrinking together.
  void through_products(Floats* found) {
    const int streams = alphabets_.count;
    Gradient& g = gradient_;
    for (int j = 0; j < streams; ++j) {
      for (int k = 0; k < j; ++k) g.gram[k][j] = conjugate(g.gram[j][k]);
    }
    Floats on_scale{};
    for (int64_t i = 0; i < places_.receive; ++i) {
      const Complex* h = &h_[i * streams];
      Complex on_y{};
      for (int j = 0; j < streams; ++j) add_product(on_y, h[j], g.matched[j]);
      found[2 * i] = on_y.re, found[2 * i + 1] = on_y.im;
      on_scale += 2 * dot(on_y, residual_[i]);
      for (int j = 0; j < streams; ++j) {
        Complex on_h{};
        for (int k = 0; k < streams; ++k) add_product(on_h, h[k], g.gram[j][k]);
        on_scale += dot(on_h, h[j]);
        add_product(on_h, residual_[i], conjugate(g.matched[j]));
        subtract_product(on_h, on_y, conjugate(g.centre[j]));
        Floats* entry = found + places_.h + 2 * (i * streams + j);
        entry[0] = on_h.re, entry[1] = on_h.im;
      }
    }
    found[places_.noise] = on_scale * -0.5f;
  }

  const Alphabets& alphabets_;
  const Places places_;
  Frontend frontend_;
  Factors factors_;
  Paths paths_;
  std::optional<FeedbackGradient> feedback_;
  std::vector<Trellis> trellises_;
  std::vector<Complex> h_, residual_;
  std::vector<Floats> gains_;
  Path best_{}, competitors_[kMaxBits] = {};
  Gradient gradient_{};
};

}  // namespace kernels
