// Finds slots by real compares: for the values that a table leaves unresolved, or with few
// thresholds.
#pragma once

#include "simd/keys.hpp"

namespace nubin {
namespace {

constexpr size_t kSpan = 1024;  // Values that are resolved together.
using Marks = uint64_t;         // A bit for each value of a step that is not resolved yet.
static_assert(kStep == 64 && kSpan / kStep <= 32);

NUBIN_INLINE uint32_t count_bits(uint64_t bits) {
#if defined(__GNUC__) || defined(__clang__)
  return uint32_t(__builtin_popcountll(bits));
#else
  uint32_t count = 0;
  for (; bits; bits &= bits - 1) ++count;
  return count;
#endif
}

// Clears the lowest set bit, and returns its position.
NUBIN_INLINE uint32_t pop_lowest(uint64_t& bits) {
  const uint64_t below = ~bits & (bits - 1);
  bits &= bits - 1;
  return count_bits(below);
}

// The positions of the marked values in a span.
struct MarkedPositions {
  // `steps` has a bit for each step with any marks.
  NUBIN_INLINE MarkedPositions(const Marks* marks, uint64_t steps) {
    size_t n = 0;
    while (steps) {
      const uint32_t step = pop_lowest(steps);
      Marks left = marks[step];
      std::uint16_t* next = positions + n;
      n += count_bits(left);
      do {  // Several at a time, so that the branch is predictable. Later ones overwrite.
        for (size_t i = 0; i < kAtOnce; ++i)
          *next++ = std::uint16_t(step * kStep + pop_lowest(left));
      } while (left);
    }
    count = n;
  }

  static constexpr size_t kAtOnce = 4;
  size_t count;
  std::uint16_t positions[kSpan + kAtOnce];
};

template <class Simd, class T>
class Compares {
 public:
  // Finds the slots of the marked values, and returns their number. Each comes with the first slot
  // that it can have.
  static NUBIN_NOINLINE size_t resolve(const Table& table, const char* x, size_t n,
                                       const Marks* marks, uint64_t steps, int32_t* slots) {
    const bool has_small_top = table.n_levels > 1 && size_t(table.n_at_top) <= kLanes;
    if (count_bits(steps) == n / kStep) {
      size_t count = 0;
      for (size_t step = 0; step < n / kStep; ++step) count += count_bits(marks[step]);
      if (8 * count > (has_small_top ? 4 : 7) * n) {
        if (has_small_top) compare_with_top(table, x, n, slots);
        search_tree(
            table, x, n, [](size_t i) { return i; }, has_small_top, slots);
        return count;
      }
    }
    const MarkedPositions marked(marks, steps);
    search_tree(
        table, x, marked.count, [&](size_t j) { return size_t(marked.positions[j]); }, false,
        slots);
    return marked.count;
  }

  // Does the same where features alternate. `features` has the first one of each step.
  static NUBIN_NOINLINE size_t resolve_by_lane(const Lanes& lanes, const uint32_t* features,
                                               const char* x, const Marks* marks, uint64_t steps,
                                               int32_t* slots) {
    const MarkedPositions marked(marks, steps);
    for (size_t j = 0; j < marked.count; ++j) {
      const size_t i = marked.positions[j], lane = features[i / kStep] + i % kStep;
      const T* const thresholds = static_cast<const T*>(lanes.thresholds[lane]);
      const T value = read<T>(x + i * sizeof(T));
      uint32_t rank = uint32_t(slots[i] - lanes.n_passed[lane]), n_below;
      do {
        rank += n_below = Simd::count_below(thresholds + rank, value);
      } while (NUBIN_UNLIKELY(n_below >> kNodeBits));
      slots[i] = int32_t(rank) + lanes.n_passed[lane];
    }
    return marked.count;
  }

  // Finds the slots of one step. With few thresholds, a binary search by permutes is faster than
  // any load.
  template <int kDepth = Simd::kHeapDepth[sizeof(T) == 8]>
  static NUBIN_INLINE void search_in_registers(const Table& table, const char* x,
                                               int32_t* __restrict slots) {
    if constexpr (kDepth > 0) {
      if (table.heap_depth != kDepth) return search_in_registers<kDepth - 1>(table, x, slots);
      const T* const heap = static_cast<const T*>(table.heap);
      const int32_t n_passed = table.n_passed;
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kStep; lane += kLanes) {
        const auto ranks = Values::map_to_int32(
            [&](size_t i) { return descend<0, kDepth>(heap, Values::at(x, lane + i), Ranks{}); });
        write(slots + lane, ranks + n_passed);
      }
    }
  }

 private:
  using Values = Batch<Simd, T>;
  using Vector = typename Values::Vector;
  using Ranks = typename Values::Ranks;
  static constexpr size_t kLanes = Simd::kLanes;
  static constexpr int kNodeBits = sizeof(T) == 4 ? 4 : 3;
  static_assert(sizeof(T) << kNodeBits == kNodeBytes);

  // Enters the tree at each value's first slot, as high up as the fullest cell needs. The entries
  // of later cells, and the padding, are never exceeded, so a search needs no end.
  template <class Position>
  static NUBIN_INLINE void search_tree(const Table& table, const char* x, size_t count,
                                       Position position, bool is_below_top, int32_t* slots) {
    const uint32_t n_passed = uint32_t(table.n_passed);
    const auto pass = [&](int level, auto enter, auto leave) {
      const T* const entries = static_cast<const T*>(table.levels[level]);
      NUBIN_UNROLL
      for (size_t j = 0; j < count; ++j) {
        const size_t i = position(j);
        const uint32_t start = enter(uint32_t(slots[i]));
        slots[i] =
            int32_t(leave(start + Simd::count_below(entries + start, read<T>(x + i * sizeof(T)))));
      }
    };
    const int top = table.n_levels - 1, shift = top * kNodeBits;
    const auto from_slot = [=](uint32_t slot) { return (slot - n_passed) >> shift; };
    const auto to_slot = [=](uint32_t rank) { return rank + n_passed; };
    const auto down = [](uint32_t rank) { return rank << kNodeBits; };
    const auto same = [](uint32_t rank) { return rank; };
    if (top == 0) return pass(0, from_slot, to_slot);
    if (!is_below_top) pass(top, from_slot, same);
    for (int level = top - 1; level > 0; --level) pass(level, down, same);
    pass(0, down, to_slot);
  }

  // Takes the first step of `search_tree`, for all values at once.
  static NUBIN_INLINE void compare_with_top(const Table& table, const char* x, size_t n,
                                            int32_t* __restrict slots) {
    const T* const entries = static_cast<const T*>(table.levels[table.n_levels - 1]);
    for (size_t i = 0; i < n; i += kLanes) {
      write(slots + i, Values::map_to_int32([&](size_t lane) {
              Ranks ranks{};
              for (int j = 0; j < table.n_at_top; ++j) {
                ranks = Simd::add_if_above(ranks, Values::at(x, i + lane), entries[j] - Vector{});
              }
              return ranks;
            }));
    }
  }

  template <int kLevel, int kDepth>
  static NUBIN_INLINE Ranks descend(const T* heap, Vector values, Ranks path) {
    if constexpr (kLevel == kDepth) {
      return path;
    } else {
      const Vector node =
          bit_cast<Vector>(Simd::template pick<(1 << kLevel)>(heap + (1 << kLevel), path));
      return descend<kLevel + 1, kDepth>(heap, values,
                                         Simd::add_if_above(path + path, values, node));
    }
  }
};

}  // namespace
}  // namespace nubin
