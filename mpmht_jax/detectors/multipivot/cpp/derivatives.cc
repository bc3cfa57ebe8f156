// The gradients of the multi-pivot detectors, for vectors that each have their own channel.
// The kernel searches again, and so needs nothing but the detector's input.
#include "mpmht_jax/detectors/multipivot/cpp/differentiator.h"

namespace kernels {
namespace {

constexpr int64_t kVectorsPerTask = 8 * kLanes;

// An array with a row for each vector, and the place of that row in a list of numbers.
template <typename T>
struct Rows {
  T* data;
  int64_t place, width;
};

using Sources = std::vector<Rows<const float>>;
using Targets = std::vector<Rows<float>>;

// A call whose arguments are bits per symbol, orders, y, h, noise and any prior, and then more.
struct Job {
  explicit Job(const Call& call)
      : call(call),
        batch(call),
        vectors(call.argument<Complex64>(2, {kAny, kAny}).shape[0]),
        bits(batch.alphabets.bits),
        places(call.argument<Complex64>(2, {kAny, kAny}).shape[1], batch.alphabets.count,
               call.option("prior") ? bits : 0),
        input(like_input(2)),
        more(2 + input.size()) {}

  // The arguments from `first` on, or for float the results, which have the shapes of the input.
  template <typename T = const float>
  std::vector<Rows<T>> like_input(int first) const {
    const auto array = [&](auto type, int index, Shape shape) {
      if constexpr (std::is_const_v<T>) {
        return call.argument<decltype(type)>(first + index, shape).data;
      } else {
        return call.result<decltype(type)>(first + index, shape).data;
      }
    };
    const int64_t receive = places.receive, streams = batch.alphabets.count;
    std::vector<Rows<T>> found = {
        {reinterpret_cast<T*>(array(Complex64{}, 0, {vectors, receive})), 0, places.h},
        {reinterpret_cast<T*>(array(Complex64{}, 1, {vectors, receive, streams})), places.h,
         places.noise - places.h},
        {array(0.f, 2, {vectors}), places.noise, 1}};
    if (call.option("prior")) found.push_back({array(0.f, 3, {vectors, bits}), places.prior, bits});
    return found;
  }

  // After the search of each block of vectors, calls `step(differentiator, given, found)` to turn
  // the numbers of `sources` into those of `targets`. These are zero for invalid input.
  template <typename Step>
  void run(const Sources& sources, const Targets& targets, Step step) const {
    const bool soft = call.option("soft");
    require(places.receive >= 1, "there must be a receive antenna");
    require(!soft || (!batch.orders.table && batch.orders.count == batch.alphabets.count),
            "soft feedback needs a sorted order for each stream");
    call.parallel((vectors + kVectorsPerTask - 1) / kVectorsPerTask, [&](Tasks& tasks) {
      Differentiator differentiator(batch, places, soft);
      std::vector<Floats> given(places.size + bits), found(places.size + bits);
      for (int64_t task; tasks.take(task);) {
        const int64_t end = std::min((task + 1) * kVectorsPerTask, vectors);
        for (int64_t start = task * kVectorsPerTask; start < end; start += kLanes) {
          const int count = std::min<int64_t>(kLanes, end - start);
          const auto load_all = [&](const Sources& arrays) {
            for (const auto& [data, place, width] : arrays) {
              rows_to_lanes(data + start * width, width, count, width, &given[place]);
            }
          };
          load_all(input);
          const Ints valid = differentiator.search(given.data());
          load_all(sources);
          step(differentiator, given.data(), found.data());
          for (Floats& x : found) x = valid ? x : Floats{};
          for (const auto& [data, place, width] : targets) {
            lanes_to_rows(&found[place], width, count, width, data + start * width);
          }
        }
      }
    });
  }

  const Call& call;
  const Batch batch;
  const int64_t vectors, bits;
  const Places places;
  const Sources input;
  const int more;  // The number of the first argument after the input.
};

// From the gradient in the LLRs to that in the input.
KERNEL(multi_pivot_reverse) {
  const Job job(call);
  const float* weights = call.argument<float>(job.more, {job.vectors, job.bits}).data;
  job.run({{weights, 0, job.bits}}, job.like_input<float>(0),
          [&](Differentiator& differentiator, const Floats* given, Floats* found) {
            differentiator.differentiate(given, found);
            // JAX's gradient in a complex number is the conjugate.
            for (int64_t i = 1; i < job.places.noise; i += 2) found[i] = -found[i];
          });
}

}  // namespace
}  // namespace kernels
