// From a block of values to their slots: one body for every instruction set.
//
// One load and an add settle most values. The rest get the first slot that they can have, and then
// real compares. Every address is valid for any bits of x, even ones that change between two reads.
#pragma once

#include <initializer_list>

#include "keys.hpp"

namespace nubin {
namespace {

NUBIN_INLINE uint32_t count_bits(uint32_t bits) {
#if defined(__GNUC__) || defined(__clang__)
  return uint32_t(__builtin_popcount(bits));
#else
  uint32_t count = 0;
  for (; bits; bits &= bits - 1) ++count;
  return count;
#endif
}

// The set bits of each byte, to list the marked values of a block without a branch.
struct SetBits {
  std::uint8_t positions[256][8]{}, count[256]{};

  constexpr SetBits() {
    for (int byte = 0; byte < 256; ++byte) {
      for (std::uint8_t bit = 0; bit < 8; ++bit) {
        if (byte >> bit & 1) positions[byte][count[byte]++] = bit;
      }
    }
  }
};
constexpr SetBits kSetBits;
static_assert(kBlock <= 256, "a position in a block must fit a byte");

template <class Simd, class T, bool kIsTime>
struct BlockLocator {
  using Values = Batch<Simd, T>;
  using Vector = typename Values::Vector;
  using Ranks =
      typename Simd::template Vector<std::conditional_t<sizeof(T) == 4, int32_t, int64_t>>;
  using Slots = typename Simd::template Vector<int32_t>;
  using Words = typename Simd::template Vector<uint32_t>;

  static constexpr size_t kLanes = Simd::kLanes, kGroups = kBlock / kGroup;
  static constexpr bool kCanBeMissing = std::is_floating_point_v<T> || kIsTime;
  static constexpr int kNodeBits = sizeof(T) == 4 ? 4 : 3;
  static_assert(kGroup % kLanes == 0 && kGroup == 32, "a group's marks fill one uint32");
  static_assert(sizeof(T) << kNodeBits == kNodeBytes);

  // Each of a table's two loops fetches half of a later block, so that memory is never idle.
  static NUBIN_INLINE void prefetch_half(const char* x, size_t group, size_t half) {
    const std::uintptr_t start = std::uintptr_t(x) + (group + half * kBlock) * sizeof(T) / 2;
    for (size_t byte = 0; byte < kGroup * sizeof(T) / 2; byte += 64) {
      NUBIN_PREFETCH(start + byte + kPrefetchBytes);
    }
  }

  template <class Step>
  static NUBIN_INLINE Slots narrowed(Step step) {
    return Values::map(step, [](auto... v) { return Simd::narrow(v...); });
  }

  static NUBIN_INLINE Slots missing_among(const char* x) {
    return narrowed([&](size_t i) {
      const Vector v = Values::at(x, i);
      if constexpr (kIsTime) {
        return v == kNaT ? Ranks{} - 1 : Ranks{};
      } else {
        return v != v ? Ranks{} - 1 : Ranks{};
      }
    });
  }

  // Whether a block may have missing values. NaN spreads through a sum, and NaT is the least time.
  struct Watch {
    Vector seen{};

    NUBIN_INLINE void see_group(const char* x) {
      if constexpr (kCanBeMissing) {
        Vector all = Values::at(x, 0);
        NUBIN_UNROLL
        for (size_t i = Values::kVectorLanes; i < kGroup; i += Values::kVectorLanes) {
          all = merged(all, Values::at(x, i));
        }
        seen = merged(seen, all);
      }
    }

    static NUBIN_INLINE Vector merged(Vector a, Vector b) {
      if constexpr (kIsTime) {
        return a < b ? a : b;
      } else {
        return a + b;
      }
    }

    NUBIN_INLINE bool is_suspicious() const {
      const Vector pair[] = {seen, seen};
      return kCanBeMissing && Simd::signs(missing_among(reinterpret_cast<const char*>(pair)));
    }
  };

  static NUBIN_APART void mark_missing(const char* x, size_t n, int32_t code, int32_t* slots) {
    for (size_t i = 0; i < n; i += kLanes) {
      const Slots missing = missing_among(x + i * sizeof(T));
      write(slots + i, (missing & code) | (~missing & read<Slots>(slots + i)));
    }
  }

  template <bool kLogarithmic>
  static NUBIN_INLINE bool find_cells(const Grid& grid, const char* x, size_t n, uint32_t* cells,
                                      uint32_t* places) {
    const KeyFinder<Simd, T, kLogarithmic> find(grid);
    const int fine_bits = grid.fine_bits;
    // Places are even, so that the word of an empty cell never looks like a tie.
    const uint32_t place_mask = (uint32_t(1) << fine_bits) - 2;
    Watch watch;
    for (size_t group = 0; group < n; group += kGroup) {
      prefetch_half(x, group, 0);
      watch.see_group(x + group * sizeof(T));
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kGroup; lane += kLanes) {
        const Words keys = find(x + (group + lane) * sizeof(T));
        write(cells + group + lane, keys >> fine_bits);
        write(places + group + lane, keys & place_mask);
      }
    }
    return watch.is_suspicious();
  }

  using Marks = uint32_t[kGroups];  // A bit for each value that is not settled yet.

  static NUBIN_INLINE bool read_words(const Table& table, const char* x, const uint32_t* cells,
                                      const uint32_t* places, size_t n, int32_t* slots,
                                      Marks marks) {
    const uint32_t* const words = table.words;
    const int fine_bits = table.grid.fine_bits;
    const uint32_t fine_mask = (uint32_t(1) << fine_bits) - 1;
    for (size_t i = 0; table.is_beyond_cache && i < n; ++i) NUBIN_PREFETCH(words + cells[i]);
    uint32_t unsettled = 0;
    for (size_t group = 0; group < n; group += kGroup) {
      prefetch_half(x, group, 1);
      uint32_t marked = 0;
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kGroup; lane += kLanes) {
        const size_t i = group + lane;
        const Words sum = Simd::gather(words, cells + i) + read<Words>(places + i);
        // A value with its threshold's place leaves all the low bits set.
        marked |= Simd::signs(bit_cast<Slots>(((~sum & fine_mask) - 1) | sum)) << lane;
        write(slots + i, (sum & ~kCrowded) >> fine_bits);
      }
      unsettled |= marks[group / kGroup] = marked;
    }
    return unsettled != 0;
  }

  static NUBIN_INLINE bool read_records(const Table& table, const Record<T>* records, const char* x,
                                        const uint32_t* cells, size_t n, int32_t* slots,
                                        Marks marks) {
    const int slot_bits = table.slot_bits;
    const int32_t slot_mask = slot_bits ? (int32_t(1) << slot_bits) - 1 : INT32_MAX;
    uint32_t unsettled = 0;
    for (size_t group = 0; group < n; group += kGroup) {
      prefetch_half(x, group, 1);
      uint32_t marked = 0;
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kGroup; lane += kLanes) {
        const size_t i = group + lane;
        Vector thresholds[2];
        Slots words;
        Simd::gather_records(records, cells + i, thresholds, words);
        const Slots passed = narrowed([&](size_t second) {
          return Values::at(x, i + second) > thresholds[second != 0] ? Ranks{} - 1 : Ranks{};
        });
        marked |= Simd::signs(words) << lane;
        write(slots + i,
              (words & slot_mask) + (slot_bits ? passed & (words >> slot_bits) : -passed));
      }
      unsettled |= marks[group / kGroup] = marked;
    }
    return unsettled != 0;
  }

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

  // The first step of `search_tree`, for all values at once.
  static NUBIN_INLINE void compare_with_top(const Table& table, const char* x, size_t n,
                                            int32_t* __restrict slots) {
    const T* const entries = static_cast<const T*>(table.levels[table.n_levels - 1]);
    for (size_t i = 0; i < n; i += kLanes) {
      write(slots + i, narrowed([&](size_t lane) {
              Ranks ranks{};
              for (int j = 0; j < table.n_at_top; ++j) {
                ranks = Simd::add_if_above(ranks, Values::at(x, i + lane), entries[j] - Vector{});
              }
              return ranks;
            }));
    }
  }

  // Returns the number of marked values.
  static NUBIN_APART size_t settle(const Table& table, const char* x, size_t n, const Marks marks,
                                   int32_t* slots) {
    std::uint8_t listed[kBlock + 8];
    uint32_t groups = 0;
    size_t count = 0;
    for (size_t group = 0; group < n / kGroup; ++group)
      groups |= uint32_t(marks[group] != 0) << group;
    for (size_t i = 0; i < kSetBits.count[groups]; ++i) {
      const size_t group = kSetBits.positions[groups][i];
      NUBIN_UNROLL
      for (size_t bit = 0; bit < kGroup; bit += 8) {
        const uint32_t byte = marks[group] >> bit & 0xff;
        const uint64_t start = (group * kGroup + bit) * 0x0101010101010101;
        write(listed + count, read<uint64_t>(kSetBits.positions[byte]) + start);
        count += kSetBits.count[byte];
      }
    }
    const bool has_small_top = table.n_levels > 1 && size_t(table.n_at_top) <= kLanes;
    if (8 * count > (has_small_top ? 4 : 7) * n) {
      if (has_small_top) compare_with_top(table, x, n, slots);
      search_tree(
          table, x, n, [](size_t i) { return i; }, has_small_top, slots);
    } else {
      search_tree(
          table, x, count, [&](size_t j) { return size_t(listed[j]); }, false, slots);
    }
    return count;
  }

  static NUBIN_INLINE bool in_table(const Table& table, const Record<T>* records, const char* x,
                                    size_t n, int32_t missing, int32_t* slots) {
    alignas(64) uint32_t cells[kBlock], places[kBlock];
    Marks marks;
    const bool is_suspicious = table.grid.logarithmic
                                   ? find_cells<true>(table.grid, x, n, cells, places)
                                   : find_cells<false>(table.grid, x, n, cells, places);
    const bool unsettled = records ? read_records(table, records, x, cells, n, slots, marks)
                                   : read_words(table, x, cells, places, n, slots, marks);
    const size_t n_unsettled = unsettled ? settle(table, x, n, marks, slots) : 0;
    if (is_suspicious) mark_missing(x, n, missing, slots);
    return 6 * n_unsettled > n;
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

  // With few thresholds, a binary search by permutes in registers is faster than any load.
  template <int kDepth>
  static void in_registers(const Table& table, const char* x, size_t n, int32_t missing,
                           int32_t* __restrict slots) {
    const T* const heap = static_cast<const T*>(table.heap);
    const int32_t n_passed = table.n_passed;
    Watch watch;
    for (size_t group = 0; group < n; group += kGroup) {
      for (const size_t half : {0, 1}) prefetch_half(x, group, half);
      watch.see_group(x + group * sizeof(T));
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kGroup; lane += kLanes) {
        const Slots ranks = narrowed([&](size_t i) {
          return descend<0, kDepth>(heap, Values::at(x, group + lane + i), Ranks{});
        });
        write(slots + group + lane, ranks + n_passed);
      }
    }
    if (watch.is_suspicious()) mark_missing(x, n, missing, slots);
  }

  template <int kDepth = Simd::kHeapDepth[sizeof(T) == 8]>
  static bool locate(const Table& table, const void* records, const char* x, size_t n,
                     int32_t missing, int32_t* slots) {
    if constexpr (kDepth == 0) {
      return in_table(table, static_cast<const Record<T>*>(records), x, n, missing, slots);
    } else {
      if (table.heap_depth == 0) return locate<0>(table, records, x, n, missing, slots);
      if (table.heap_depth != kDepth)
        return locate<kDepth - 1>(table, records, x, n, missing, slots);
      in_registers<kDepth>(table, x, n, missing, slots);
      return false;
    }
  }
};

}  // namespace
}  // namespace nubin
