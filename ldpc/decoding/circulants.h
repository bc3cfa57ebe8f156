// `Circulants` of ldpc/codes/circulants.py, laid out in vectors of small integers.
//
// The lanes run along a block, so a single codeword fills them and a long one stays in the cache.
// Where Z is too small for that, a group of codewords is interleaved: place i of member m is at
// i * group + m. A block is followed by a copy of its first vector, so that a rotation is one
// unaligned load per vector. It is written to another of three banks, and ends in the first.
#pragma once

#include <vector>

#include "ldpc/decoding/tables.h"
#include "ldpc/runtime/kernels/integers.h"

namespace kernels {

// Consecutive values of a row that are also consecutive places of one block.
struct Stretch {
  int first, offset, length;
};

// Where one vector of checks reads and writes one block.
struct Edge {
  int from, to;
};

struct Layer {
  int degree, holes, kind;
};

template <typename T>
struct Circulants {
  using Vector = typename Integers<T>::Vector;
  static constexpr int kCount = Integers<T>::kCount;

  // The lanes of an edge that hold no variable.
  struct Hole {
    Vector lanes;
    int edge;
  };

  int z, group, span, vectors, stride;  // A block has `span` values in `vectors`.
  int bank, banks;                      // The values in a bank, and their number.
  std::vector<Layer> layers;
  std::vector<Edge> edges;   // By layer, vector and circulant.
  std::vector<int> at_rest;  // Each edge's `from` between two iterations.
  std::vector<Hole> holes;
  std::vector<Vector> live;             // By layer and vector: the checks that are in the graph.
  std::vector<Vector> vacant, payload;  // Masks of the first bank.
  std::vector<Stretch> inputs, outputs;
  std::vector<int> slots;  // Where each message is that follows a frame's posteriors, if any do.

  // The tables are arguments 2 to 10 of the call.
  Circulants(const Call& call, int64_t frames, int64_t input_width, int64_t result_width) {
    const Table block = call.argument<int32_t>(2, {kAny});
    const Table turn = call.argument<int32_t>(3, {length(block)});
    const Table bounds = call.argument<int32_t>(4, {kAny});
    check_bounds(bounds, length(block));
    const int32_t* kind = call.argument<int32_t>(5, {length(bounds) - 1}).data;
    const Table slot = call.argument<int32_t>(10, {kAny});
    const int64_t n = input_width - length(slot), variables = result_width - length(slot);
    require(n >= 0, "the state is too short");
    const auto is_live = call.argument<bool>(6, {length(bounds) - 1, kAny});
    const auto is_vacant = call.argument<bool>(7, {kAny, is_live.shape[1]});
    const int64_t blocks = is_vacant.shape[0], lifting = is_vacant.shape[1];
    require(lifting >= 1 && (3 * blocks + length(block)) * (lifting + 1) < INT32_MAX / kCount,
            "the circulants are too many or too large");
    check_indices(block, blocks);
    check_indices(turn, lifting);
    check_indices(slot, length(block) * lifting);

    z = lifting, group = 1;
    const auto wasteful = [&] { return 5 * (-z * group & (kCount - 1)) > z * group; };
    while (group < frames && wasteful()) group *= 2;
    span = z * group, vectors = (span + kCount - 1) / kCount;
    stride = (vectors + (z > 1)) * kCount, bank = blocks * stride, banks = z > 1 ? 3 : 1;
    inputs = read_stretches(call.argument<int32_t>(8, {kAny, 3}), n, blocks);
    outputs = read_stretches(call.argument<int32_t>(9, {kAny, 3}), variables, blocks);
    mark_places(read_k(call, variables), is_vacant.data, blocks);

    std::vector<Course> courses(blocks);
    for (int c = 0; c < length(block); ++c) courses[block.data[c]].moves_left += turn.data[c] != 0;
    std::vector<Edge> rows;  // Of each circulant, its first edge and the step to its next.
    for (int layer = 0; layer + 1 < length(bounds); ++layer) {
      const int first = bounds.data[layer], degree = bounds.data[layer + 1] - first;
      const int start = edges.size();
      layers.push_back({degree, 0, kind[layer]});
      edges.resize(start + vectors * degree), at_rest.resize(edges.size());
      for (int j = 0; j < vectors; ++j) live.push_back(mask(is_live.data + layer * z, j, 0));
      for (int e = 0; e < degree; ++e) {
        const int own = block.data[first + e];
        connect(start + e, own, turn.data[first + e], is_vacant.data + own * z, courses[own]);
        rows.push_back({start + e, degree});
      }
    }
    for (int i = 0; i < length(slot); ++i) {
      const auto [first, step] = rows[slot.data[i] / z];
      const int place = slot.data[i] % z * group;
      slots.push_back((first + place / kCount * step) * kCount + place % kCount);
    }
  }

 private:
  // Where a block is in the course of an iteration.
  struct Course {
    int moves_left = 0, bank = 0, turned = 0;
  };

  // Fills in the edges of one circulant of the last layer, from edge `first` on.
  void connect(int first, int block, int turn, const bool* is_vacant, Course& course) {
    const int start = block * stride, from = start + course.bank * bank;
    if (turn) {
      const int left = --course.moves_left;
      course.bank = left == 0 ? 0 : course.bank ? (left == 1 ? 3 - course.bank : 0) : 1;
      course.turned = (course.turned + turn) % z;
    }
    const bool whole = !std::memchr(is_vacant, true, z);
    for (int j = 0; j < vectors; ++j) {
      const int edge = first + j * layers.back().degree;
      const auto rotated = [&](int by) { return (by * group + j * kCount) % span; };
      edges[edge] = {from + rotated(turn), start + course.bank * bank + j * kCount};
      at_rest[edge] = start + rotated(course.turned);
      if (whole) continue;
      const Vector lanes = mask(is_vacant, j, course.turned);
      if (Integers<T>::any(lanes)) holes.push_back({lanes, edge}), ++layers.back().holes;
    }
  }

  // Vector `j` of a block's Z flags, after a rotation.
  Vector mask(const bool* flags, int j, int turn) const {
    T lanes[kCount] = {};
    const int shift = __builtin_ctz(group), count = std::min(kCount, span - j * kCount);
    for (int lane = 0; lane < count; ++lane) {
      const int i = ((j * kCount + lane) >> shift) + turn;
      lanes[lane] = -flags[i < z ? i : i - z];
    }
    return Integers<T>::load(lanes);
  }

  std::vector<Stretch> read_stretches(Table table, int64_t width, int64_t blocks) const {
    std::vector<Stretch> stretches(length(table));
    const int32_t* row = table.data;
    for (Stretch& stretch : stretches) {
      const int first = *row++, place = *row++, count = *row++;
      require(first >= 0 && place >= 0 && count >= 0 && count <= width - first &&
                  place < blocks * z && count <= z - place % z,
              "a stretch is out of range");
      stretch = {first, place / z * stride + place % z * group, count};
    }
    return stretches;
  }

  void mark_places(int k, const bool* is_vacant, int blocks) {
    payload.resize(bank / kCount), vacant.resize(bank / kCount);
    for (const auto& [first, offset, count] : outputs) {
      T* start = reinterpret_cast<T*>(payload.data()) + offset;
      std::memset(start, -1, std::clamp(k - first, 0, count) * group * sizeof(T));
    }
    for (int block = 0; block < blocks; ++block, is_vacant += z) {
      if (!std::memchr(is_vacant, true, z)) continue;
      for (int j = 0; j < vectors; ++j) vacant[block * stride / kCount + j] = mask(is_vacant, j, 0);
    }
  }
};

}  // namespace kernels
