// The search of kbest.py, for a vector per lane. Both keep the same paths.
#include <algorithm>
#include <cmath>
#include <vector>

#include "ldpc/runtime/kernels/call.h"
#include "ldpc/runtime/kernels/unrolling.h"

#define FOR_EACH_KEY(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < count; ++i)

namespace kernels {
namespace {

constexpr int kMostLevels = 16, kMostDepth = 5, kMostKeys = 1 << 12;

// As `Tree` in tree.py, with its targets.
struct Tree {
  Floats r[kMostLevels][kMostLevels], reach[kMostLevels], penalty[kMostLevels], z[kMostLevels];
};

INLINE Words lesser(Words a, Words b) { return a < b ? a : b; }

// Sorts `x[kSize]` in registers, by Batcher's bitonic network. Unless kAny, it rises and then falls.
template <bool kUp, bool kAny, int kSize>
INLINE void sort_few(Words* x) {
  if constexpr (kSize > 1) {
    constexpr int kHalf = kSize / 2;
    if (kAny) sort_few<true, true, kHalf>(x), sort_few<false, true, kHalf>(x + kHalf);
    FOR_EACH_KEY(i, kHalf) {
      const Words a = x[i], b = x[i + kHalf];
      x[kUp ? i : i + kHalf] = lesser(a, b), x[kUp ? i + kHalf : i] = a < b ? b : a;
    }
    sort_few<kUp, false, kHalf>(x), sort_few<kUp, false, kHalf>(x + kHalf);
  }
}

// The same for any power of two, with three stages in each pass through memory.
template <bool kUp, bool kAny>
void sort(Words* keys, int count) {
  if (count == 1) return;
  if (kAny && count > 8) {
    sort<true, true>(keys, count / 2), sort<false, true>(keys + count / 2, count / 2);
    return sort<kUp, false>(keys, count);
  }
  with_constant<1, 3>((__builtin_ctz(count) - 1) % 3 + 1, [=](auto stages) {
    constexpr int kSize = 1 << stages;
    const int step = count / kSize;
    for (int first = 0; first < step; ++first) {
      Words x[kSize];
      FOR_EACH_KEY(i, kSize) x[i] = keys[first + i * step];
      sort_few<kUp, kAny, kSize>(x);
      FOR_EACH_KEY(i, kSize) keys[first + i * step] = x[i];
    }
    for (int i = 0; step > 1 && i < count; i += step) sort<kUp, false>(keys + i, step);
  });
}

class Search {
 public:
  Search(int levels, int depth, int k, int slots)
      : levels_(levels), depth_(depth), k_(k), slots_(slots), per_word_(32 / depth),
        metrics_(slots), targets_(slots), children_(slots << depth),
        keys_(slots << depth), words_(slots * (1 + (levels - 1) / per_word_)), parents_(words_.size()) {}

  // Fills `gaps[depth][levels]`.
  void run(const Tree& tree, Floats* gaps) {
    metrics_[0] = Floats{}, count_ = 1;
    std::fill(words_.begin(), words_.end(), Words{});
    for (int level = levels_ - 1; level >= 0; --level) {
      branch(tree, level);
      select();
      descend(level);
    }
    for (int level = 0; level < levels_; ++level) {
      const Words inverted = (Words)convert<Ints>(tree.reach[level]) >> 1;
      for (int bit = 0; bit < depth_; ++bit) {
        Floats zero = splat(INFINITY), one = zero;
        for (int p = 0; p < count_; ++p) {
          const Words own = index(level, p);
          const Ints set = (Ints)((own ^ own >> 1 ^ inverted) << (31 - bit)) < 0;
          zero = min(set ? splat(INFINITY) : metrics_[p], zero);
          one = min(set ? metrics_[p] : splat(INFINITY), one);
        }
        gaps[bit * levels_ + level] = one - zero;
      }
    }
  }

 private:
  INLINE Words index(int level, int path) const {
    const Words word = words_[level / per_word_ * slots_ + path];
    return word >> depth_ * (level % per_word_) & ((1u << depth_) - 1);
  }

  // Fills `children_[path][child]`.
  void branch(const Tree& tree, int level) {
    const Floats *row = tree.r[level], reach = tree.reach[level];
    Floats centre{};
    for (int j = level + 1; j < levels_; ++j) centre += row[j] * tree.reach[j];
    std::fill_n(targets_.begin(), count_, tree.z[level] - centre);
    for (int j = level + 1; j < levels_; ++j) {
      for (int p = 0; p < count_; ++p) targets_[p] += 2 * row[j] * convert<Floats>((Ints)index(j, p));
    }
    for (int child = 0; child < 1 << depth_; ++child) {
      const Floats u = reach - 2.f * child, point = row[level] * u;
      const Floats penalty =
          1.f * child <= reach ? tree.penalty[level] * (reach * reach - u * u) : splat(INFINITY);
      for (int p = 0; p < count_; ++p) {
        const Floats error = targets_[p] - point;
        children_[p << depth_ | child] = metrics_[p] + (error * error + penalty);
      }
    }
  }

  // Leaves the places of the children to keep in the first `count_` keys.
  void select() {
    const int children = count_ << depth_;
    count_ = std::min(children, k_);
    if (children <= k_) {
      for (int i = 0; i < children; ++i) keys_[i] = Words{} + i;
      return;
    }
    const uint32_t mask = (slots_ << depth_) - 1;
    Words* const best = keys_.data();
    for (int first = 0; first < children; first += slots_) {
      Words* const run = first ? best + slots_ : best;
      for (int i = first; i < first + slots_; ++i) {
        run[i - first] = i < children ? ((Words)children_[i] << 1 & ~mask) | i : ~Words{};
      }
      first ? sort<false, true>(run, slots_) : sort<true, true>(run, slots_);
      if (!first) continue;
      for (int i = 0; i < slots_; ++i) best[i] = lesser(best[i], run[i]);
      sort<true, false>(best, slots_);
    }
    for (int i = 0; i < count_; ++i) best[i] &= mask;
  }

  // Makes the chosen children the paths. Each lane has its own choice.
  void descend(int level) {
    const int count = count_, depth = depth_;
    words_.swap(parents_);
    gather(children_.data(), 0, count, metrics_.data());
    for (size_t word = 0; word < words_.size(); word += slots_) {
      gather(&parents_[word], depth, count, &words_[word]);
    }
    Words* const own = &words_[level / per_word_ * slots_];
    const int shift = depth * (level % per_word_);
    for (int p = 0; p < count; ++p) own[p] |= (keys_[p] & ((1u << depth) - 1)) << shift;
  }

  template <typename Vector>
  void gather(const Vector* from, int shift, int count, Vector* to) const {
    const Words* keys = keys_.data();
    for (int p = 0; p < count; ++p) {
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane) to[p][lane] = from[keys[p][lane] >> shift][lane];
    }
  }

  const int levels_, depth_, k_, slots_, per_word_;
  int count_ = 0;  // Of the paths.
  std::vector<Floats> metrics_, targets_, children_;
  std::vector<Words> keys_, words_, parents_;  // The last two are [word][path].
};

// All arrays have the vectors last.
KERNEL(k_best) {
  const auto z = call.argument<float>(3, {kAny, kAny});
  const int64_t levels = z.shape[0], vectors = z.shape[1];
  const float* r = call.argument<float>(0, {levels, levels, vectors}).data;
  const float* reach = call.argument<float>(1, {levels, vectors}).data;
  const float* penalty = call.argument<float>(2, {levels, vectors}).data;
  const auto gaps = call.result<float>(0, {kAny, levels, vectors});
  const int64_t depth = gaps.shape[0], k = call.option("k"), slots = call.option("slots");
  require(1 <= levels && levels <= kMostLevels && 1 <= depth && depth <= kMostDepth && k >= 1 &&
              slots >= 1 && !(slots & (slots - 1)) && slots <= kMostKeys >> depth,
          "a size is out of range");

  call.parallel((vectors + kLanes - 1) / kLanes, [&](Tasks& tasks) {
    Search search(levels, depth, std::min(k, slots), slots);
    Tree tree;
    Floats found[kMostDepth * kMostLevels];
    for (int64_t task; tasks.take(task);) {
      const int64_t first = task * kLanes;
      const int count = std::min<int64_t>(kLanes, vectors - first);
      const auto row = [&](const float* all, int i) { return load(all + i * vectors + first, count); };
      for (int i = 0; i < levels; ++i) {
        tree.z[i] = row(z.data, i), tree.reach[i] = row(reach, i), tree.penalty[i] = row(penalty, i);
        for (int j = i; j < levels; ++j) tree.r[i][j] = row(r, i * levels + j);
      }
      search.run(tree, found);
      for (int i = 0; i < depth * levels; ++i) store(gaps.data + i * vectors + first, found[i], count);
    }
  });
}

}  // namespace
}  // namespace kernels
