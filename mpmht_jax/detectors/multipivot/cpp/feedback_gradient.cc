#include "mpmht_jax/detectors/multipivot/cpp/feedback_gradient.h"

namespace kernels {
namespace {

// One axis of a layer, and the gradients in the mean and the variance of its belief.
struct AxisStep {
  Floats sample, centre, on_mean, on_variance;
};

// Σ a d, Σ a d (x − centre) and Σ a d² over the levels x of an axis, where d = sample − r x, and
// a is the gradient in a level's log-weight.
struct Sums {
  Floats distance, offset, square;
};

// Reverses `believe` for a path of this `weight`, and adds each a to `on_levels[kCount]`.
template <int kCount>
INLINE Sums believe_back(const Level* levels, AxisStep step, Floats r, Floats sharpness,
                         Floats weight, Floats* on_levels) {
  Floats distances[kCount], masses[kCount], peak{}, mass{}, moment{}, spread{};
  FOR_EACH_LEVEL(i) {
    distances[i] = step.sample - r * levels[i].x;
    masses[i] = levels[i].weight - distances[i] * distances[i] * sharpness;
    peak = i ? max(masses[i], peak) : masses[i];
  }
  FOR_EACH_LEVEL(i) {
    masses[i] = exp2(masses[i] - peak);
    mass += masses[i];
    moment += masses[i] * levels[i].x;
  }
  // The path's own mean may be a rounding error from a certain level, which the SNR would magnify.
  const Floats share = 1 / mass, mean = moment * share;
  FOR_EACH_LEVEL(i) spread += masses[i] * (levels[i].x - mean) * (levels[i].x - mean);
  const Floats common = -weight - step.on_variance * (spread * share);
  Sums sums{};
  FOR_EACH_LEVEL(i) {
    const Floats away = levels[i].x - mean;
    const Floats a = masses[i] * share * (common + away * (step.on_mean + away * step.on_variance));
    on_levels[i] += a;
    sums.distance += a * distances[i];
    sums.offset += a * distances[i] * (levels[i].x - step.centre);
    sums.square += a * distances[i] * distances[i];
  }
  return sums;
}

}  // namespace

FeedbackGradient::FeedbackGradient(const Alphabets& alphabets)
    : alphabets_(alphabets),
      feedback_(alphabets),
      walks_(alphabets.count),
      weights_(alphabets.levels * alphabets.levels + 2 * kMaxLevels),
      shares_(weights_.size()),
      levels_(alphabets.count * 2 * alphabets.levels) {}

void FeedbackGradient::record(const Trellis* trellises, const Floats* prior) {
  if (prior) std::copy_n(prior, alphabets_.bits, prior_);
  find_doubts(prior_, alphabets_.bits, doubts_);
  feedback_.record(trellises, alphabets_.count, prior, walks_.data());
}

// Each term of a sum of probabilities takes its share of the weight. The shares are normalised
// here, since at high SNR the sum's own cost is too coarse for that.
void FeedbackGradient::share(const Stream& stream, const Trellis& trellis, const Walks& walks,
                             const Cost* peaks, Cost* weights, Gradient& gradient) {
  const Window& window = trellis.window;
  const int side = window.side, paths = window.paths();
  std::fill_n(weights_.begin(), paths + (window.slack ? 2 * kMaxLevels : 0), Floats{});
  for (int bit = 0; bit < stream.bits; ++bit) {
    if (!any(weights[bit].one != 0)) continue;
    // Calls `visit(its number, its cost, the lanes in which it has a 1)` for each term.
    const auto each_term = [&, axis = bit % 2](auto visit) {
      const int mask = stream.label_mask(bit);
      const auto has_one = [&](Ints index) { return (stream.label(axis, index) & mask) != 0; };
      for (int i = 0; i < side; ++i) {
        const Ints one = has_one(window.first[axis] + i);
        for (int j = 0; j < side; ++j) {
          const int p = axis ? j * side + i : i * side + j;
          visit(p, walks.costs[p], one);
        }
      }
      for (int i = 0; window.slack && i < stream.levels(axis); ++i) {
        visit(paths + axis * kMaxLevels + i, walks.outside.rows[axis][i], has_one(splat(i)));
      }
    };
    Cost least = peaks[bit];
    each_term([&](int, Floats cost, Ints one) {
      const Floats lower = min(cost, one ? least.one : least.zero);
      least = {one ? least.zero : lower, one ? lower : least.one};
    });
    const Cost own{exp(least.zero - peaks[bit].zero), exp(least.one - peaks[bit].one)};
    Cost mass{};
    each_term([&](int p, Floats cost, Ints one) {
      const Floats share = shares_[p] = exp((one ? least.one : least.zero) - cost);
      mass = {mass.zero + (one ? Floats{} : share), mass.one + (one ? share : Floats{})};
    });
    const int at = stream.first_bit + bit;
    Floats on_doubt{};  // The gradient in minus its logarithm.
    // Leaves the peak's part in `weight`, and returns that of a unit of the bulk.
    const auto split = [&, doubt = doubts_[at]](Floats peak, Floats bulk, Floats& weight) {
      const Floats lesser = doubt * min(peak, bulk), unit = weight / (max(peak, bulk) + lesser);
      on_doubt += unit * lesser;
      weight = unit * (peak < bulk ? lesser : peak);
      return peak < bulk ? unit : unit * doubt;
    };
    const Cost scale{split(own.zero, mass.zero, weights[bit].zero),
                     split(own.one, mass.one, weights[bit].one)};
    each_term([&](int p, Floats, Ints one) {
      weights_[p] += shares_[p] * (one ? scale.one : scale.zero);
    });
    for (int i = 0; gradient.has_prior && i < alphabets_.bits; ++i) {
      if (i != at) gradient.prior[i] += on_doubt * prior_[i] * (0.5f / alphabets_.bits);
    }
  }
}

// The samples are z = r centre, and `r_` takes in that part of their gradient at once.
template <int kLevels>
void FeedbackGradient::walk_back(const Trellis& trellis, const Walks& walks) {
  if constexpr (kLevels < kMaxLevels) {
    if (kLevels < alphabets_.levels) return walk_back<2 * kLevels>(trellis, walks);
  }
  const int last = alphabets_.count - 1;
  const Floats precision = 1 / trellis.noise;
  const Window& window = trellis.window;
  Floats on_pivot[2][kLevels] = {};  // By place in the window.
  for (int path = 0; path < window.paths(); ++path) {
    const Step* steps = &walks.steps[path * alphabets_.count];
    const Floats weight = weights_[path];
    Complex on_mean[kMaxStreams];
    Floats on_variance[kMaxStreams];
    for (int k = 0; k <= last; ++k) on_mean[k] = Complex{}, on_variance[k] = Floats{};
    for (int k = 0; k < last; ++k) {
      const Step& step = steps[k];
      const auto weigh = [&](int axis, Floats Complex::*part) __attribute__((always_inline)) {
        const int first = (2 * k + axis) * kLevels;
        const AxisStep own{step.sample.*part, centre_[k].*part, on_mean[k].*part, on_variance[k]};
        return believe_back<kLevels>(&walks.levels[first], own, trellis.r[k][k].re, step.sharpness,
                                     weight, &levels_[first]);
      };
      const Sums re = weigh(0, &Complex::re), im = weigh(1, &Complex::im);
      const Floats own = step.sharpness * kLn2;
      const Complex on_sample = Complex{re.distance, im.distance} * (-2 * own);
      const Floats on_spread = own * (weight + own * (re.square + im.square));
      z_[k] = z_[k] + on_sample;
      r_[k][k].re += 2 * own * (re.offset + im.offset);
      for (int j = k + 1; j <= last; ++j) {
        const Complex r = trellis.r[j][k];
        r_[j][k] = r_[j][k] + r * (2 * on_spread * steps[j].variance);
        add_product(r_[j][k], on_sample, conjugate(centre_[j] - steps[j].mean));
        subtract_product(on_mean[j], conjugate(r), on_sample);
        on_variance[j] += on_spread * abs2(r);
      }
    }
    const Complex offset = centre_[last] - steps[last].mean;
    const Complex on_sample = offset * (2 * weight * precision * trellis.r[last][last].re);
    z_[last] = z_[last] + on_sample;
    r_[last][last].re += dot(on_sample, offset);
    on_pivot[0][path / window.side] -= weight;
    on_pivot[1][path % window.side] -= weight;
  }
  for (int axis : {0, 1}) {
    for (int i = 0; i < kLevels; ++i) {
      levels_[(2 * last + axis) * kLevels + i] = window.at_index(axis, i, on_pivot[axis], Floats{});
    }
  }
}

// The same for the values outside the window of stream `s`.
void FeedbackGradient::outside_back(int s, const Trellis& trellis, const Walks& walks,
                                    Gradient& gradient) {
  const int last = alphabets_.count - 1, count = alphabets_.levels;
  Floats on_own[2][kMaxLevels] = {};
  const Floats on_shared =
      walks.outside.weigh_back(trellis.window, count, &weights_[trellis.window.paths()], on_own);
  const Floats slope = 2 * trellis.r[last][last].re / trellis.noise;
  for (int axis : {0, 1}) {
    const auto part = axis ? &Complex::im : &Complex::re;
    for (int i = 0, at = (2 * last + axis) * count; i < count; ++i, ++at) {
      const Floats offset = centre_[last].*part - walks.levels[at].x;
      const Floats on_sample = offset * on_own[axis][i] * slope;
      z_[last].*part += on_sample;
      r_[last][last].re += on_sample * offset;
      levels_[at] -= on_own[axis][i];
    }
  }
  for (int k = 0; k < last; ++k) r_[k][k].re += 2 * on_shared / trellis.r[k][k].re;
  const Stream& pivot = alphabets_.streams[s];
  for (int bit = 0; gradient.has_prior && bit < alphabets_.bits; ++bit) {
    if (bit >= pivot.first_bit && bit < pivot.first_bit + pivot.bits) continue;
    gradient.prior[bit] += on_shared / (1 + exp(min(prior_[bit], splat(80.f))));
  }
}

// Turns `r_` into a `Gradient`'s whole `gram`, by running the Cholesky factorisation
// rᴴr = hᴴh + σ²I backwards, and `z_` into its `matched`.
void FeedbackGradient::through_factor(const Trellis& trellis) {
  const Matrix r = trellis.r;
  for (int k = alphabets_.count - 1; k >= 0; --k) {
    const Floats inverse = 1 / r[k][k].re;
    for (int j = k + 1; j < alphabets_.count; ++j) {
      const Complex entry = r_[j][k] = r_[j][k] * inverse;
      r_[k][j] = conjugate(entry);
      r_[k][k].re -= dot(entry, r[j][k]);
      for (int i = 0; i < k; ++i) {
        subtract_product(r_[k][i], r[j][i], conjugate(entry));
        subtract_product(r_[j][i], r[k][i], entry);
      }
    }
    r_[k][k].re *= inverse;
    z_[k] = z_[k] * inverse;
    for (int i = 0; i < k; ++i) {
      r_[k][i] = r_[k][i] - r[k][i] * r_[k][k].re;
      subtract_product(z_[i], r[k][i], z_[k]);
    }
  }
}

void FeedbackGradient::add_by_stream(const Trellis& trellis, Gradient& gradient) {
  const int streams = alphabets_.count;
  Ints layer_of[kMaxStreams] = {};
  for (int s = 0; s < streams; ++s) {
    for (int k = 1; k < streams; ++k) layer_of[s] |= (trellis.layers[k].stream == s) & k;
    Complex column[kMaxStreams], entry;
    pick_column({z_, 1}, streams, layer_of[s], &entry);
    gradient.matched[s] = gradient.matched[s] + entry;
    pick_column({r_[0], kMaxStreams}, streams, layer_of[s], column);
    for (int row = 0; row <= s; ++row) {
      pick_column({column, 1}, streams, layer_of[row], &entry);
      gradient.gram[s][row] = gradient.gram[s][row] + entry;
    }

    const Stream& stream = alphabets_.streams[s];
    for (int axis = 0; gradient.has_prior && axis < 2; ++axis) {
      for (int index = 0; index < stream.levels(axis); ++index) {
        Floats own{};
        for (int k = 0; k < streams; ++k) {
          own = layer_of[s] == k ? levels_[(2 * k + axis) * alphabets_.levels + index] : own;
        }
        for (int bit = axis; bit < stream.bits; bit += 2) {
          const bool one = stream.label(axis, index) & stream.label_mask(bit);
          if (one) gradient.prior[stream.first_bit + bit] -= own;
        }
      }
    }
  }
}

void FeedbackGradient::add(int s, const Trellis& trellis, const Cost* peaks, Cost* weights,
                           Gradient& gradient) {
  for (int k = 0; k < alphabets_.count; ++k) {
    pick_column({gradient.centre, 1}, alphabets_.count, trellis.layers[k].stream, &centre_[k]);
    z_[k] = Complex{};
    std::fill_n(r_[k], k + 1, Complex{});
  }
  std::fill(levels_.begin(), levels_.end(), Floats{});
  share(alphabets_.streams[s], trellis, walks_[s], peaks, weights, gradient);
  walk_back(trellis, walks_[s]);
  if (trellis.window.slack) outside_back(s, trellis, walks_[s], gradient);
  through_factor(trellis);
  add_by_stream(trellis, gradient);
}

}  // namespace kernels
