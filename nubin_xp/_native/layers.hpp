// Totals of many layers of weights or values that share one array of positions.
//
// Eight layers go through at a time, and their totals for a position lie side by side. So a
// position is read once for all eight, and a run of equal positions does not wait on one sum.
#pragma once

#include <cmath>
#include <cstring>

#include "buffer.hpp"
#include "parallel.hpp"

namespace nubin {
namespace {

constexpr size_t kLanes = 8, kTile = 128;  // Layers and entries at a time.

template <class T>
using Tile = T[kTile][kLanes];

// An array of layers by entries, in any strides and any stored type.
struct Layers {
  const Buffer& array;
  Type type;

  size_t n_groups() const { return (size_t(array.shape[0]) + kLanes - 1) / kLanes; }

  // The lanes past the last layer repeat it.
  template <class To>
  void load(size_t group, size_t start, size_t n, Tile<To>& tile) const {
    const ptrdiff_t stride = array.strides[1];
    const char* lanes[kLanes];
    for (size_t lane = 0; lane < kLanes; ++lane) {
      const auto layer = std::min(ptrdiff_t(group * kLanes + lane), ptrdiff_t(array.shape[0] - 1));
      lanes[lane] = array.bytes() + layer * array.strides[0] + ptrdiff_t(start) * stride;
    }
    with_stored(type, [&](auto stored) {
      if constexpr (std::is_same_v<To, double> || std::is_integral_v<Compared<decltype(stored)>>) {
        for (size_t i = 0; i < n; ++i) {
          for (size_t lane = 0; lane < kLanes; ++lane) {
            std::memcpy(&stored, lanes[lane] + ptrdiff_t(i) * stride, sizeof stored);
            tile[i][lane] = To(widen(stored));
          }
        }
      }
    });
  }
};

struct Positions {
  const int32_t* of_entries;  // One that is out of range leaves its entry out.
  size_t n_entries, n_totals;
};

// Calls visit(group, start, n) for the tiles of some groups, in the order of their memory.
template <class Visit>
void for_tiles(const Layers& layers, size_t first, size_t last, Visit&& visit) {
  const auto n_entries = size_t(layers.array.shape[1]);
  const bool layers_are_inner =
      std::abs(layers.array.strides[0]) < std::abs(layers.array.strides[1]);
  const size_t step = layers_are_inner ? kTile : n_entries;
  for (size_t block = 0; block < n_entries; block += step) {
    for (size_t group = first; group < last; ++group) {
      for (size_t start = block; start < std::min(block + step, n_entries); start += kTile)
        visit(group, start, std::min(kTile, n_entries - start));
    }
  }
}

// `totals` is groups by positions by lanes. Integers add without sign, and so may wrap.
template <class T>
void add_groups(Positions positions, const Layers& weights, size_t first, size_t last, T* totals) {
  for_tiles(weights, first, last, [&](size_t group, size_t start, size_t n) {
    Tile<T> tile;
    weights.load(group, start, n, tile);
    for (size_t i = 0; i < n; ++i) {
      const auto at = size_t(positions.of_entries[start + i]);
      if (at >= positions.n_totals) continue;
      T* const row = totals + (group * positions.n_totals + at) * kLanes;
      for (size_t lane = 0; lane < kLanes; ++lane) row[lane] += tile[i][lane];
    }
  });
}

// In the order of FIELDS in _engines/native/layers.py.
struct LayerRecord {
  double count[kLanes], sum[kLanes], pivot[kLanes], first[kLanes], second[kLanes];
  double min[kLanes], max[kLanes], weight[kLanes], weight2[kLanes];
};

// Clears a number where its value is NaN, with no branch.
NUBIN_INLINE double if_present(double value, double number) { return value == value ? number : 0; }

// The twin of `Statistics.add`: the first pass finds the pivots, and the second the moments.
template <bool kWeighted, bool kBounded>
void summarize_groups(Positions positions, const Layers* weights, const Layers& values,
                      size_t first, size_t last, LayerRecord* records) {
  const auto pass = [&](auto add) {
    for_tiles(values, first, last, [&](size_t group, size_t start, size_t n) {
      Tile<double> value_tile, weight_tile;
      values.load(group, start, n, value_tile);
      if constexpr (kWeighted) weights->load(group, start, n, weight_tile);
      for (size_t i = 0; i < n; ++i) {
        const auto at = size_t(positions.of_entries[start + i]);
        if (at >= positions.n_totals) continue;
        LayerRecord& record = records[group * positions.n_totals + at];
        for (size_t lane = 0; lane < kLanes; ++lane)
          add(record, lane, value_tile[i][lane], kWeighted ? weight_tile[i][lane] : 1.0);
      }
    });
  };
  const auto each = [&](auto change) {
    for (size_t at = first * positions.n_totals; at < last * positions.n_totals; ++at) {
      for (size_t lane = 0; lane < kLanes; ++lane) change(records[at], lane);
    }
  };
  each([](LayerRecord& r, size_t lane) { r.max[lane] = -(r.min[lane] = kGreatest<double>); });
  pass([](LayerRecord& r, size_t lane, double value, double weight) {
    r.count[lane] += if_present(value, 1);
    r.sum[lane] += if_present(value, weight * value);
    if constexpr (kWeighted) {
      r.weight[lane] += if_present(value, weight);
      r.weight2[lane] += if_present(value, weight * weight);
    }
    if constexpr (kBounded) {
      r.min[lane] = value < r.min[lane] ? value : r.min[lane];
      r.max[lane] = value > r.max[lane] ? value : r.max[lane];
    }
  });
  each([](LayerRecord& r, size_t lane) {
    double pivot = r.sum[lane] / (kWeighted ? r.weight : r.count)[lane];
    if (kBounded) pivot = pivot > r.min[lane] ? std::min(pivot, r.max[lane]) : r.min[lane];
    r.pivot[lane] = std::isfinite(pivot) ? pivot : 0;
  });
  pass([](LayerRecord& r, size_t lane, double value, double weight) {
    const double distance = if_present(value, value - r.pivot[lane]);
    const double weighted = kWeighted ? if_present(value, weight) * distance : distance;
    r.first[lane] += weighted;
    r.second[lane] += weighted * distance;
  });
}

}  // namespace
}  // namespace nubin
