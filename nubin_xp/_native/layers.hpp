// Totals of many layers of weights or values that share one array of positions.
//
// Eight layers go through at a time, and their totals for a position lie side by side. So a
// position is read once for all eight, and a run of equal positions does not wait on one sum.
#pragma once

#include <cmath>

#include "buffer.hpp"
#include "parallel.hpp"

namespace nubin {
namespace {

constexpr size_t kLanes = 8, kTile = 64;  // Layers and entries at a time.

// Two lanes, which every 64-bit CPU can add at once; or one, where there are no vector types.
#if defined(__GNUC__) || defined(__clang__)
template <class T>
struct PackOf {
  typedef T Type __attribute__((vector_size(2 * sizeof(T)), aligned(sizeof(T)), may_alias));
};
#else
template <class T>
struct PackOf {
  using Type = T;
};
#endif
template <class T>
using Pack = typename PackOf<T>::Type;
using Reals = Pack<double>;
constexpr size_t kPacked = sizeof(Reals) / sizeof(double), kPacks = kLanes / kPacked;

// An array of layers by entries, in any strides and any stored type.
struct Layers {
  const Buffer& array;
  Type type;

  size_t n_groups() const { return (size_t(array.shape[0]) + kLanes - 1) / kLanes; }
};

// The layers of one group. The lanes past the last layer repeat it.
template <class Stored>
class Lanes {
 public:
  Lanes(const Buffer& array, size_t group) : stride_(array.strides[1]) {
    for (size_t lane = 0; lane < kLanes; ++lane) {
      const auto layer = std::min(ptrdiff_t(group * kLanes + lane), ptrdiff_t(array.shape[0] - 1));
      starts_[lane] = array.bytes() + layer * array.strides[0];
    }
  }

  template <class To>
  NUBIN_INLINE Pack<To> pack(size_t entry, size_t which) const {
    const auto at = [&](size_t lane) {
      return To(widen(read<Stored>(starts_[which * kPacked + lane] + ptrdiff_t(entry) * stride_)));
    };
    if constexpr (kPacked == 1)
      return at(0);
    else
      return Pack<To>{at(0), at(1)};
  }

  // The next tile's memory, for each lane in turn.
  NUBIN_INLINE void prefetch(size_t entry) const {
    NUBIN_PREFETCH(std::uintptr_t(starts_[entry % kLanes]) + (entry + kTile) * size_t(stride_));
  }

 private:
  const char* starts_[kLanes];
  ptrdiff_t stride_;
};

struct Positions {
  const int32_t* of_entries;  // One that is out of range leaves its entry out.
  size_t n_totals;
};

// Calls visit(group, start, stop) for the tiles of some groups, in the order of their memory.
template <class Visit>
void for_tiles(const Buffer& array, size_t first, size_t last, Visit&& visit) {
  const auto n_entries = size_t(array.shape[1]);
  const size_t step = std::abs(array.strides[0]) < std::abs(array.strides[1]) ? kTile : n_entries;
  for (size_t block = 0; block < n_entries; block += step) {
    for (size_t group = first; group < last; ++group) {
      for (size_t start = block; start < std::min(block + step, n_entries); start += kTile)
        visit(group, start, std::min(start + kTile, n_entries));
    }
  }
}

// `totals` is groups by positions by lanes. Integers add without sign, and so may wrap.
template <class Stored, class Total>
void add_groups(Positions positions, const Buffer& weights, size_t first, size_t last,
                Total* totals) {
  for_tiles(weights, first, last, [&](size_t group, size_t start, size_t stop) {
    const Lanes<Stored> lanes(weights, group);
    const auto [of_entries, n_totals] = positions;
    Total* const rows = totals + group * n_totals * kLanes;
    for (size_t entry = start; entry < stop; ++entry) {
      lanes.prefetch(entry);
      const auto at = size_t(of_entries[entry]);
      if (at >= n_totals) continue;
      NUBIN_UNROLL for (size_t i = 0; i < kPacks; ++i) {
        Total* const row = rows + at * kLanes + i * kPacked;
        write(row, read<Pack<Total>>(row) + lanes.template pack<Total>(entry, i));
      }
    }
  });
}

// In the order of FIELDS in _engines/native/layers.py.
struct LayerRecord {
  Reals count[kPacks], sum[kPacks], pivot[kPacks], first[kPacks], second[kPacks];
  Reals min[kPacks], max[kPacks], weight[kPacks], weight2[kPacks];
};

// Zero in each lane whose value is NaN.
NUBIN_INLINE Reals if_present(Reals value, Reals number) {
  return value == value ? number : Reals{};
}

using Tile = Reals[kTile][kPacks];

NUBIN_APART void load_tile(const Layers& layers, size_t group, size_t start, size_t stop,
                           Tile& tile) {
  with_stored(layers.type, [&](auto stored) {
    const Lanes<decltype(stored)> lanes(layers.array, group);
    // Frames of 2^k bytes share their cache sets, so eight at once would evict one another.
    for (size_t i = 0; i < kPacks; ++i) {
      for (size_t entry = start; entry < stop; ++entry)
        tile[entry - start][i] = lanes.template pack<double>(entry, i);
    }
  });
}

// The twin of `Statistics.add`: the first pass finds the pivots, and the second the moments.
template <bool kWeighted, bool kBounded>
void summarize_groups(Positions positions, const Layers& weights, const Layers& values,
                      size_t first, size_t last, LayerRecord* records) {
  const Reals ones = Reals{} + 1, infinite = Reals{} + kGreatest<double>;
  const auto pass = [&](auto add) {
    for_tiles(values.array, first, last, [&](size_t group, size_t start, size_t stop) {
      Tile value_tile, weight_tile;
      load_tile(values, group, start, stop, value_tile);
      if constexpr (kWeighted) load_tile(weights, group, start, stop, weight_tile);
      const auto [of_entries, n_totals] = positions;
      LayerRecord* const rows = records + group * n_totals;
      for (size_t row = 0; row < stop - start; ++row) {
        const auto at = size_t(of_entries[start + row]);
        if (at >= n_totals) continue;
        NUBIN_UNROLL for (size_t i = 0; i < kPacks; ++i) {
          add(rows[at], i, value_tile[row][i], kWeighted ? weight_tile[row][i] : ones);
        }
      }
    });
  };
  const auto each = [&](auto change) {
    for (size_t at = first * positions.n_totals; at < last * positions.n_totals; ++at) {
      for (size_t i = 0; i < kPacks; ++i) change(records[at], i);
    }
  };
  each([&](LayerRecord& record, size_t i) { record.min[i] = infinite, record.max[i] = -infinite; });
  pass([ones](LayerRecord& record, size_t i, Reals value, Reals weight) {
    record.count[i] += if_present(value, ones);
    record.sum[i] += if_present(value, kWeighted ? weight * value : value);
    if constexpr (kWeighted) {
      record.weight[i] += if_present(value, weight);
      record.weight2[i] += if_present(value, weight * weight);
    }
    if constexpr (kBounded) {
      record.min[i] = value < record.min[i] ? value : record.min[i];
      record.max[i] = value > record.max[i] ? value : record.max[i];
    }
  });
  each([](LayerRecord& record, size_t i) {
    Reals pivot = record.sum[i] / (kWeighted ? record.weight : record.count)[i];
    if constexpr (kBounded) {
      pivot = pivot > record.min[i] ? pivot : record.min[i];
      pivot = pivot < record.max[i] ? pivot : record.max[i];
    }
    record.pivot[i] = if_present(pivot - pivot, pivot);  // Zero unless it is finite.
  });
  pass([](LayerRecord& record, size_t i, Reals value, Reals weight) {
    const Reals distance = if_present(value, value - record.pivot[i]);
    const Reals weighted = kWeighted ? if_present(value, weight) * distance : distance;
    record.first[i] += weighted;
    record.second[i] += weighted * distance;
  });
}

}  // namespace
}  // namespace nubin
