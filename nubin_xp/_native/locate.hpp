// From a block of values to their slots: one body for every instruction set.
//
// `Simd` names the vector types (plain scalars in the baseline) and the few operations that
// C++ operators lack. Everything has internal linkage; kernels.hpp says why.
#pragma once

#include <cstring>
#include <type_traits>

#include "hints.hpp"
#include "kernels.hpp"

namespace nubin {
namespace {

constexpr std::uintptr_t kPrefetchBytes = 4096;

template <class To>
NUBIN_INLINE To read(const void* from) {
  To value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class To, class From>
NUBIN_INLINE To bit_cast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  return read<To>(&value);
}

// The set bits of each byte, to list the crowded values of a block without a branch.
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

template <class Simd, class T, bool kIsTime = false>
struct Locator {
  using Signed = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  using Bits = std::make_unsigned_t<Signed>;
  using Real = std::conditional_t<sizeof(T) == 4, float, double>;
  using Values = typename Simd::template Vector<T>;
  using Signeds = typename Simd::template Vector<Signed>;
  using Unsigneds = typename Simd::template Vector<Bits>;
  using Reals = typename Simd::template Vector<Real>;
  using Slots = typename Simd::template Vector<int32_t>;
  using Batch = typename Simd::template Batch<T>;  // As many values as there are `Slots`.

  static constexpr size_t kLanes = sizeof(Slots) / 4;
  static constexpr int kSignBit = 8 * sizeof(T) - 1;
  static constexpr Bits kSign = Bits(1) << kSignBit;

  static NUBIN_INLINE Slots above(Batch values, Batch thresholds) {
    return Simd::compare(values, thresholds, [](auto a, auto b) { return a > b; });
  }

  static NUBIN_INLINE Slots mark_missing(Batch values, Slots slots, int32_t nan_slot) {
    if constexpr (std::is_floating_point_v<T> || kIsTime) {
      const Slots missing = Simd::compare(values, values, [](auto a, auto b) {
        if constexpr (kIsTime)
          return a == Signed(kSign);
        else
          return a != b;
      });
      return Simd::select(missing, Slots{} + nan_slot, slots);
    }
    return slots;
  }

  // The cells of `cell_of` in _grid.py, by the same roundings. NaN gets cell 0.
  template <bool kLogarithmic>
  static NUBIN_INLINE void find_cells(const Grid& grid, const char* x, size_t n, uint32_t* cells) {
    const Reals lo = Reals{} + Real(grid.lo), hi = Reals{} + Real(grid.hi);
    const Real scale = Real(grid.scale), centre = Real(grid.centre), knee = Real(grid.knee);
    const Bits bias = Bits(grid.bias), base = Bits(grid.base);
    const int shift = int(grid.shift);
    const uint32_t last = uint32_t(grid.last_cell);
    // Clamping the product to the cell of `hi` does what clamping x would, in fewer steps.
    const Real reach = (Real(grid.hi) - Real(grid.lo)) * scale;
    const uint32_t top = reach >= 0 && double(reach) < last ? uint32_t(reach) : last;
    for (size_t group = 0; group < n; group += kPadding) {
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kPadding; lane += sizeof(Values) / sizeof(T)) {
        const size_t i = group + lane;
        const Reals real = Simd::to_real(read<Values>(x + i * sizeof(T)));
        if constexpr (kLogarithmic) {
          const Reals clamped = Simd::at_most(Simd::at_least(real, lo), hi);
          const Signeds offset = bit_cast<Signeds>(clamped - centre);
          const Unsigneds sign = bit_cast<Unsigneds>(offset >> kSignBit);
          const Reals lifted = bit_cast<Reals>(offset & Signed(~kSign)) + knee;
          const Unsigneds distance = (bit_cast<Unsigneds>(lifted) - bias) >> shift;
          Simd::store_cells((distance ^ sign) - sign - base, last, cells + i);
        } else {
          Simd::store_cells(Simd::at_least((real - lo) * scale, Reals{}), top, cells + i);
        }
      }
    }
  }

  // Returns whether any value met a crowded cell, and so has a negative slot for now.
  template <bool kRepeats>
  static NUBIN_INLINE bool read_cells(const Table& table, const char* x, const uint32_t* cells,
                                      size_t n, int32_t nan_slot, int32_t* slots) {
    const auto* records = static_cast<const Record<Bits>*>(table.records);
    const int slot_bits = table.slot_bits;
    const int32_t slot_mask = ((int32_t(1) << slot_bits) - 1) | INT32_MIN;
    Slots crowded{};
    for (size_t group = 0; group < n; group += kPadding) {
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kPadding; lane += kLanes) {
        const size_t i = group + lane;
        if (lane * sizeof(T) % 64 == 0) {
          NUBIN_PREFETCH(std::uintptr_t(x) + i * sizeof(T) + kPrefetchBytes);
        }
        Batch thresholds;
        const Slots words = Simd::load_records(records, cells + i, thresholds);
        const Batch values = Simd::template load_batch<T>(x + i * sizeof(T));
        const Slots passed = above(values, thresholds);
        Slots found =
            kRepeats ? (words & slot_mask) + (passed & (words >> slot_bits)) : words - passed;
        found = mark_missing(values, found, nan_slot);
        crowded |= found;
        std::memcpy(slots + i, &found, sizeof found);
      }
    }
    return Simd::signs(crowded) != 0;
  }

  static NUBIN_INLINE Bits key_of(Bits bits) {
    if constexpr (std::is_floating_point_v<T>)
      return bits ^ (Bits(Signed(bits) >> kSignBit) | kSign);
    return std::is_signed_v<T> ? bits ^ kSign : bits;
  }

  // A search needs no end: the keys of later cells, and the padding, are never exceeded.
  static void search_crowded(const Table& table, const char* x, size_t n, int32_t* slots) {
    constexpr size_t kTogether = 8;  // Independent searches, so that no load waits.
    std::uint8_t where[kBlock + kTogether];
    size_t count = 0;
    for (size_t i = 0; i < n; i += 8) {
      uint32_t flags = 0;
      for (size_t lane = 0; lane < 8; lane += kLanes) {
        flags |= Simd::signs(read<Slots>(slots + i + lane)) << lane;
      }
      const uint64_t listed = read<uint64_t>(kSetBits.positions[flags]) + i * 0x0101010101010101;
      std::memcpy(where + count, &listed, sizeof listed);
      count += kSetBits.count[flags];
    }
    std::memset(where + count, where[count - 1], kTogether);
    const char* keys = static_cast<const char*>(table.keys);
    const size_t longest_step = sizeof(Bits) << (table.search_steps - 1);
    for (size_t next = 0; next < count; next += kTogether) {
      const char* found[kTogether];
      Bits wanted[kTogether];
      for (size_t j = 0; j < kTogether; ++j) {
        found[j] = keys + size_t(slots[where[next + j]] & INT32_MAX) * sizeof(Bits);
        wanted[j] = key_of(read<Bits>(x + where[next + j] * sizeof(T)));
      }
      for (size_t step = longest_step; step >= sizeof(Bits); step >>= 1) {
        for (size_t j = 0; j < kTogether; ++j) {
          const char* further = found[j] + step;
          const bool passed = read<Bits>(further - sizeof(Bits)) < wanted[j];
          found[j] = NUBIN_UNPREDICTABLE(passed) ? further : found[j];
        }
      }
      for (size_t j = 0; j < kTogether; ++j) {
        slots[where[next + j]] = int32_t(size_t(found[j] - keys) / sizeof(Bits));
      }
    }
  }

  static void in_table(const Table& table, const char* x, size_t n, int32_t nan_slot,
                       int32_t* slots) {
    alignas(64) uint32_t cells[kBlock];
    if (table.grid.logarithmic) {
      find_cells<true>(table.grid, x, n, cells);
    } else {
      find_cells<false>(table.grid, x, n, cells);
    }
    const int32_t mark = nan_slot < 0 ? INT32_MAX : nan_slot;  // Negative would mean crowded.
    const bool crowded = table.slot_bits ? read_cells<true>(table, x, cells, n, mark, slots)
                                         : read_cells<false>(table, x, cells, n, mark, slots);
    if (crowded) search_crowded(table, x, n, slots);
    if (mark != nan_slot) {
      for (size_t i = 0; i < n; ++i) slots[i] = slots[i] == mark ? nan_slot : slots[i];
    }
  }

  template <int kLevel, int kDepth>
  static NUBIN_INLINE Slots descend(const Bits* tree, Batch values, Slots path) {
    if constexpr (kLevel == kDepth) {
      return path;
    } else {
      const Batch node =
          bit_cast<Batch>(Simd::template pick<(1 << kLevel)>(tree + (1 << kLevel), path));
      return descend<kLevel + 1, kDepth>(tree, values, path + path - above(values, node));
    }
  }

  // With few edges, a binary search by permutes in registers is faster than any load.
  template <int kDepth>
  static void in_tree(const Table& table, const char* x, size_t n, int32_t nan_slot,
                      int32_t* __restrict slots) {
    const Bits* tree = static_cast<const Bits*>(table.tree);
    const int32_t n_passed = table.n_passed;
    for (size_t group = 0; group < n; group += kPadding) {
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kPadding; lane += kLanes) {
        const char* from = x + (group + lane) * sizeof(T);
        if (lane * sizeof(T) % 64 == 0) NUBIN_PREFETCH(std::uintptr_t(from) + kPrefetchBytes);
        const Batch values = Simd::template load_batch<T>(from);
        const Slots rank = descend<0, kDepth>(tree, values, Slots{});
        const Slots found = mark_missing(values, rank + n_passed, nan_slot);
        std::memcpy(slots + group + lane, &found, sizeof found);
      }
    }
  }

  template <int kDepth = Simd::kHasPermutes && sizeof(T) == 4 ? kMaxTreeDepth : 0>
  static void locate(const Table& table, const char* x, size_t n, int32_t nan_slot,
                     int32_t* slots) {
    if constexpr (kDepth == 0) {
      in_table(table, x, n, nan_slot, slots);
    } else if (table.tree_depth == kDepth) {
      in_tree<kDepth>(table, x, n, nan_slot, slots);
    } else {
      locate<kDepth - 1>(table, x, n, nan_slot, slots);
    }
  }
};

}  // namespace
}  // namespace nubin
