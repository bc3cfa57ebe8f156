// One triangular system per order, as in detectors/steps/trellis.py.
#pragma once

#include <vector>

#include "mpmht_jax/detectors/multipivot/cpp/cycling.h"
#include "mpmht_jax/detectors/multipivot/cpp/window.h"

namespace kernels {

// Either `count` fixed orders, or with no table the sorted order of `count` pivots.
struct Orders {
  const int32_t* table;  // [count][streams], pivot first
  int count;
  int window = 0;  // The most levels on each axis of a pivot; 0 for all.
};

struct Layer {
  Ints stream;
  Grid grid;
  Floats slope;  // Turns the layer's sample into an index among the levels, less the middle one.
};

// ‖y − hx‖² = Σ_k (|z_k − Σ_{j≥k} r[j][k] x_j|² − bias |x_k|²) + offset, up to a constant that
// all orders share. The pivot is the last column.
struct Trellis {
  const Layer* layers;
  Matrix r;
  Complex z[kMaxStreams];
  Floats offset, bias, noise;
  Window window;  // Of the pivot; wide enough for the constellation of any lane.
};

// The part of the trellises that depends on the channel alone.
class Factors {
 public:
  Factors(const Alphabets& alphabets, Orders orders);

  void factorise(Matrix h, Floats noise);
  void take_lanes(const Factors& from, Ints lanes);

  // Fills `trellises[orders]` for `y[streams]`.
  void receive(const Complex* y, Trellis* trellises);

  // The MMSE estimate, for a window or sorted orders. In each of those, the samples are its image
  // under the triangle.
  void estimate(const Complex* y, Complex* x);

 private:
  Floats bias() const { return orders_.table ? Floats{} : noise_; }
  void factorise_fixed(Matrix h);
  void factorise_mmse(Matrix h);
  Complex error_covariance(int i, int j);
  void factorise_sorted(Matrix h);
  void refactorise(int order, Ints lanes);
  Matrix square(std::vector<Complex>& all, int order) { return {&all[order * n_ * n_], n_}; }

  const Alphabets& alphabets_;
  const Orders orders_;
  const int n_;
  Floats noise_{};
  std::vector<bool> cycled_;  // Whether an order is the one before, with its last stream as pivot.
  std::vector<Layer> layers_;
  std::vector<Reflection> reflections_;
  std::vector<Complex> q_, r_, mmse_q_, mmse_r_;
  std::vector<Floats> unbiasing_;  // For a window, the factor on each stream's MMSE estimate.
};

}  // namespace kernels
