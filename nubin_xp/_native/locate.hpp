// From a block of values to their slots: one body for every instruction set.
//
// `Simd` names the vector types (plain scalars in the baseline) and the few operations that
// C++ operators lack. Everything has internal linkage; kernels.hpp says why.
#pragma once

#include <cstring>
#include <type_traits>

#include "kernels.hpp"

#ifdef __GNUC__
#define NUBIN_INLINE inline __attribute__((always_inline))
#define NUBIN_PREFETCH(address) __builtin_prefetch(reinterpret_cast<const void*>(address))
#else
#define NUBIN_INLINE __forceinline
#define NUBIN_PREFETCH(address)
#endif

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

template <class T>
using KeyOf = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class Simd, class T, bool kIsTime = false>
struct Locator {
  using Key = KeyOf<T>;
  using Unsigned = std::make_unsigned_t<Key>;
  using Real = std::conditional_t<sizeof(T) == 4, float, double>;
  using Values = typename Simd::template Vector<T>;
  using Keys = typename Simd::template Vector<Key>;
  using Unsigneds = typename Simd::template Vector<Unsigned>;
  using Reals = typename Simd::template Vector<Real>;

  static constexpr size_t kLanes = sizeof(Keys) / sizeof(Key);
  static constexpr int kSignBit = 8 * sizeof(Key) - 1;
  static constexpr Key kMax = Key(~Unsigned(0) >> 1), kMin = -kMax - 1;

  // For the same body on one value.
  template <class K>
  static NUBIN_INLINE K keys_of(K bits) {
    if constexpr (std::is_floating_point_v<T>) return bits ^ ((bits >> kSignBit) & kMax);
    if constexpr (std::is_unsigned_v<T>) return bits ^ kMin;
    return bits;
  }

  static NUBIN_INLINE Keys mark_missing(Keys bits, Keys slots, Key nan_slot) {
    if constexpr (std::is_floating_point_v<T>) {
      return bit_cast<Reals>(bits) != bit_cast<Reals>(bits) ? Keys{} + nan_slot : slots;
    }
    if constexpr (kIsTime) return bits == kMin ? Keys{} + nan_slot : slots;
    return slots;
  }

  // The twin of `cell_of` in _grid.py, operation for operation.
  template <bool kLogarithmic>
  static NUBIN_INLINE void find_cells(const Grid& grid, const char* x, size_t n, uint32_t* cells) {
    const Reals lo = Reals{} + Real(grid.lo), hi = Reals{} + Real(grid.hi);
    const Real scale = Real(grid.scale), centre = Real(grid.centre), knee = Real(grid.knee);
    const Unsigned bias = Unsigned(grid.bias), base = Unsigned(grid.base);
    const int shift = int(grid.shift);
    for (size_t i = 0; i < n; i += kLanes) {
      Reals real = Simd::to_real(read<Values>(x + i * sizeof(T)));
      real = Simd::at_most(Simd::at_least(real, lo), hi);  // NaN becomes lo.
      if constexpr (kLogarithmic) {
        const Keys offset = bit_cast<Keys>(real - centre);
        const Unsigneds sign = bit_cast<Unsigneds>(offset >> kSignBit);
        const Reals lifted = bit_cast<Reals>(offset & kMax) + knee;
        const Unsigneds distance = (bit_cast<Unsigneds>(lifted) - bias) >> shift;
        Simd::store_low_halves(bit_cast<Keys>((distance ^ sign) - sign - base), cells + i);
      } else {
        Simd::store_truncated((real - lo) * scale, cells + i);
      }
    }
    const uint32_t last = uint32_t(grid.last_cell);
    for (size_t i = 0; i < n; ++i) cells[i] = cells[i] < last ? cells[i] : last;
  }

  // The values in crowded cells step through their searches together, so no load waits.
  static void search_crowded(const Table& table, const char* x, const uint32_t* cells,
                             const uint32_t* crowded, size_t n, int32_t* slots) {
    const auto* records = static_cast<const Record<Key>*>(table.records);
    const auto* keys = static_cast<const Key*>(table.keys);
    uint32_t where[kBlock], found[kBlock], fullest = 0;
    Key wanted[kBlock];
    size_t count = 0;
    for (size_t group = 0; group < n / kPadding; ++group) {
      for (uint32_t bits = crowded[group]; bits; bits &= bits - 1, ++count) {
        const size_t i = group * kPadding + Simd::lowest_bit(bits);
        where[count] = uint32_t(i);
        found[count] = uint32_t(~records[cells[i]].word);
        wanted[count] = keys_of(read<Key>(x + i * sizeof(T)));
        fullest |= uint32_t(records[cells[i]].key);
      }
    }
    while (fullest & (fullest - 1)) fullest &= fullest - 1;
    const uint32_t end = uint32_t(table.n_edges);
    for (uint32_t step = fullest; step; step >>= 1) {
      for (size_t j = 0; j < count; ++j) {
        const uint32_t probe = found[j] + step - 1;
        found[j] += step & -uint32_t(wanted[j] > keys[probe < end ? probe : end]);
      }
    }
    for (size_t j = 0; j < count; ++j) slots[where[j]] = int32_t(found[j]);
  }

  static void in_table(const Table& table, const char* x, size_t n, int32_t nan_slot,
                       int32_t* slots) {
    alignas(64) uint32_t cells[kBlock];
    if (table.grid.logarithmic) {
      find_cells<true>(table.grid, x, n, cells);
    } else {
      find_cells<false>(table.grid, x, n, cells);
    }
    const auto* records = static_cast<const Record<Key>*>(table.records);
    const int slot_bits = table.slot_bits;
    const Key slot_mask = (Key(1) << slot_bits) - 1;
    uint32_t crowded[kBlock / kPadding], any_crowded = 0;
    for (size_t group = 0; group < n / kPadding; ++group) {
      uint32_t flags = 0;
      for (size_t lane = 0; lane < kPadding; lane += kLanes) {
        const size_t i = group * kPadding + lane;
        if (lane * sizeof(T) % 64 == 0) {
          NUBIN_PREFETCH(std::uintptr_t(x) + i * sizeof(T) + kPrefetchBytes);
        }
        Keys thresholds, words;
        Simd::load_records(records, cells + i, thresholds, words);
        const Keys bits = read<Keys>(x + i * sizeof(T));
        const Keys repeats = bit_cast<Keys>(bit_cast<Unsigneds>(words) >> slot_bits);
        const Keys found = (words & slot_mask) + Simd::if_above(keys_of(bits), thresholds, repeats);
        flags |= Simd::signs(mark_missing(bits, words, 0)) << lane;
        Simd::store_low_halves(mark_missing(bits, found, nan_slot), slots + i);
      }
      any_crowded |= crowded[group] = flags;
    }
    if (any_crowded) search_crowded(table, x, cells, crowded, n, slots);
  }

  template <int kLevel, int kDepth, size_t kWidth>
  static NUBIN_INLINE void descend(const Key* tree, const Keys (&keys)[kWidth],
                                   Keys (&paths)[kWidth]) {
    if constexpr (kLevel < kDepth) {
      for (size_t j = 0; j < kWidth; ++j) {
        const Keys node = Simd::template pick<(1 << kLevel)>(tree + (1 << kLevel), paths[j]);
        paths[j] = Simd::count_above(keys[j], node, paths[j] + paths[j]);
      }
      descend<kLevel + 1, kDepth>(tree, keys, paths);
    }
  }

  // With few edges, a binary search by permutes in registers is faster than any load.
  template <int kDepth>
  static void in_tree(const Table& table, const char* x, size_t n, int32_t nan_slot,
                      int32_t* slots) {
    constexpr size_t kWidth = kPadding / kLanes;  // Independent searches, to hide latency.
    const Key* tree = static_cast<const Key*>(table.tree);
    const Key n_passed = table.n_passed;
    for (size_t i = 0; i < n; i += kPadding) {
      Keys bits[kWidth], keys[kWidth], paths[kWidth] = {};
      for (size_t j = 0; j < kWidth; ++j) {
        const char* from = x + (i + j * kLanes) * sizeof(T);
        if (j * sizeof(Keys) % 64 == 0) NUBIN_PREFETCH(std::uintptr_t(from) + kPrefetchBytes);
        keys[j] = keys_of(bits[j] = read<Keys>(from));
      }
      descend<0, kDepth>(tree, keys, paths);
      for (size_t j = 0; j < kWidth; ++j) {
        Simd::store_low_halves(mark_missing(bits[j], paths[j] + n_passed, nan_slot),
                               slots + i + j * kLanes);
      }
    }
  }

  template <int kDepth = Simd::tree_depth(sizeof(Key))>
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
