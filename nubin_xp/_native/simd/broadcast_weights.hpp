// Counts and summaries where x is broadcast, so that all its repeats share one array of positions.
//
// Eight repeats go through at a time, and their totals for a position lie side by side. So a
// position is read once for all eight, and a run of equal positions does not wait on one sum.
// Each repeat has a lane to itself, so its bits do not depend on the width of the vectors.
#pragma once

#include "common/types.hpp"

namespace nubin {
namespace {

constexpr size_t kTile = 64;  // Entries at a time.

// A tile of one group of repeats, as doubles or 64-bit integers, with an entry's lanes side by
// side. The lanes past the last repeat hold zeros or earlier repeats.
template <class Simd, class T>
class OperandTile {
 public:
  using Pack = typename Simd::template Vector<T>;
  static constexpr size_t kPacked = sizeof(Pack) / sizeof(T), kPacks = kRepeatsPerGroup / kPacked;

  void load(const BroadcastOperand& operand, size_t group, size_t start, size_t n) {
    const size_t left = operand.n_repeats - group * kRepeatsPerGroup,
                 n_lanes = left < kRepeatsPerGroup ? left : kRepeatsPerGroup;
    const ptrdiff_t stride = operand.entry_stride;
    const char* const first = operand.data +
                              ptrdiff_t(group * kRepeatsPerGroup) * operand.repeat_stride +
                              ptrdiff_t(start) * stride;
    if (!operand.needs_converting && operand.repeat_stride == sizeof(T) &&
        n_lanes == kRepeatsPerGroup) {
      rows_ = first, stride_ = stride;
      for (size_t i = 0; i < n; ++i)
        NUBIN_PREFETCH_TO_L2(std::uintptr_t(first) + (i + 2 * kTile) * size_t(stride));
      return;
    }
    // One repeat at a time: images of 2^k bytes share cache sets, and would evict one another.
    for (size_t lane = 0; lane < n_lanes; ++lane) {
      const char* const from = first + ptrdiff_t(lane) * operand.repeat_stride;
      if (0 < stride && stride <= 8) {
        for (size_t byte = 0; byte < n * size_t(stride); byte += kLineBytes)
          NUBIN_PREFETCH_TO_L2(std::uintptr_t(from) + byte + kPrefetchBytes / 2);
      }
      operand.load(from, stride, n, false, by_repeat_ + lane * kTile);
    }
    static constexpr uint32_t kStarts[] = {0 * kTile, 1 * kTile, 2 * kTile, 3 * kTile,
                                           4 * kTile, 5 * kTile, 6 * kTile, 7 * kTile};
    for (size_t entry = 0; entry < n; entry += 2) {
      NUBIN_UNROLL for (size_t i = 0; i < kPacks; ++i) {
        Simd::gather_pairs(by_repeat_ + entry, kStarts + i * kPacked, by_entry_[entry][i],
                           by_entry_[entry + 1][i]);
      }
    }
    rows_ = reinterpret_cast<const char*>(by_entry_), stride_ = kRepeatsPerGroup * sizeof(T);
  }

  // Returns a function of (entry, pack) that reads the tile.
  auto reader() const {
    return [rows = rows_, stride = stride_](size_t entry, size_t i) {
      return read<Pack>(rows + ptrdiff_t(entry) * stride + i * sizeof(Pack));
    };
  }

 private:
  alignas(kLineBytes) T by_repeat_[kRepeatsPerGroup * kTile] = {};
  Pack by_entry_[kTile][kPacks];
  const char* rows_ = nullptr;
  ptrdiff_t stride_ = 0;
};

// Calls visit(group, start, n) for the tiles of some groups, in the order of their memory.
template <class Visit>
void for_each_tile(const BroadcastOperand& operand, RepeatGroups groups, Visit&& visit) {
  const auto size = [](ptrdiff_t stride) { return stride < 0 ? -stride : stride; };
  const size_t n = operand.n_entries;
  const size_t step = size(operand.repeat_stride) < size(operand.entry_stride) ? kTile : n;
  for (size_t block = 0; block < n; block += step) {
    for (size_t group = groups.first; group < groups.last; ++group) {
      for (size_t start = block; start < block + step && start < n; start += kTile)
        visit(group, start, n - start < kTile ? n - start : kTile);
    }
  }
}

// Integers add without sign, and so may wrap.
template <class Simd, class Total>
void add_broadcast(RepeatGroups groups, const BroadcastOperand& weights, void* totals) {
  using Tile = OperandTile<Simd, Total>;
  using Record = typename Tile::Pack[Tile::kPacks];
  Tile tile;
  for_each_tile(weights, groups, [&](size_t group, size_t start, size_t n) {
    tile.load(weights, group, start, n);
    const auto weight = tile.reader();
    const int32_t* const positions = groups.positions + start;
    const size_t n_totals = groups.n_totals;
    Record* const records = static_cast<Record*>(totals) + group * n_totals;
    for (size_t entry = 0; entry < n; ++entry) {
      const auto at = size_t(positions[entry]);
      if (at >= n_totals) continue;
      NUBIN_UNROLL for (size_t i = 0; i < Tile::kPacks; ++i) records[at][i] += weight(entry, i);
    }
  });
}

// Moments are taken around each slot's first value. Where that proves to lie more than 16 standard
// deviations from the mean, the variance would lose digits, and a second pass takes them again.
template <class Simd, bool kWeighted, bool kBounded>
void summarize_broadcast(RepeatGroups groups, const BroadcastOperand& weights,
                         const BroadcastOperand& values, void* totals) {
  using Tile = OperandTile<Simd, double>;
  using Reals = typename Tile::Pack;
  constexpr size_t kPacks = Tile::kPacks;
  struct Record {  // In the order of _RECORD_FIELDS in _engines/native/reductions.py.
    Reals count[kPacks], sum[kPacks], pivot[kPacks], first[kPacks], second[kPacks];
    Reals min[kPacks], max[kPacks], weight[kPacks], weight2[kPacks];
  };
  static_assert(sizeof(Record) == kBroadcastFields * sizeof(double[kRepeatsPerGroup]));
  Record* const records = static_cast<Record*>(totals);
  const Reals ones = Reals{} + 1, infinite = Reals{} + kGreatest<double>;
  // Zero in each lane whose value is NaN.
  const auto if_present = [](Reals value, Reals number) {
    return value == value ? number : Reals{};
  };

  Tile value_tile, weight_tile;
  const auto pass = [&](auto add) {
    for_each_tile(values, groups, [&](size_t group, size_t start, size_t n) {
      value_tile.load(values, group, start, n);
      if constexpr (kWeighted) weight_tile.load(weights, group, start, n);
      const auto value = value_tile.reader(), weight = weight_tile.reader();
      const int32_t* const positions = groups.positions + start;
      const size_t n_totals = groups.n_totals;
      Record* const rows = records + group * n_totals;
      for (size_t entry = 0; entry < n; ++entry) {
        const auto at = size_t(positions[entry]);
        if (at >= n_totals) continue;
        NUBIN_UNROLL for (size_t i = 0; i < kPacks; ++i) {
          add(rows[at], i, value(entry, i), kWeighted ? weight(entry, i) : ones);
        }
      }
    });
  };
  const auto each = [&](auto change) {
    for (size_t at = groups.first * groups.n_totals; at < groups.last * groups.n_totals; ++at) {
      for (size_t i = 0; i < kPacks; ++i) change(records[at], i);
    }
  };
  const auto add_moments = [=](Record& record, size_t i, Reals value, Reals weight) {
    const Reals distance = if_present(value, value - record.pivot[i]);
    const Reals weighted = kWeighted ? if_present(value, weight) * distance : distance;
    record.first[i] += weighted;
    record.second[i] += weighted * distance;
  };

  each([&](Record& record, size_t i) { record.min[i] = infinite, record.max[i] = -infinite; });
  pass([=](Record& record, size_t i, Reals value, Reals weight) {
    record.pivot[i] = record.count[i] == 0 ? value : record.pivot[i];
    record.count[i] += if_present(value, ones);
    record.sum[i] += if_present(value, kWeighted ? weight * value : value);
    if constexpr (kWeighted) {
      record.weight[i] += if_present(value, weight);
      record.weight2[i] += if_present(value, weight * weight);
    }
    if constexpr (kBounded) {
      record.min[i] = Simd::at_most(value, record.min[i]);
      record.max[i] = Simd::at_least(value, record.max[i]);
    }
    add_moments(record, i, value, weight);
  });

  Reals n_far{};
  each([&](Record& record, size_t i) {
    const Reals total = (kWeighted ? record.weight : record.count)[i];
    const Reals offset = record.first[i] / total;
    const Reals variance = record.second[i] / total - offset * offset;
    const auto is_flat = (record.first[i] == 0) & (record.second[i] == 0) & (record.count[i] > 0);
    const auto is_near = is_flat | ((offset * offset <= 256 * variance) & (variance < infinite));
    Reals mean = record.sum[i] / total;
    if constexpr (kBounded)
      mean = Simd::at_most(Simd::at_least(mean, record.min[i]), record.max[i]);
    record.pivot[i] = is_near ? record.pivot[i] : if_present(mean - mean, mean);  // Always finite.
    n_far += is_near ? Reals{} : record.count[i];
  });
  const Reals none{};
  if (std::memcmp(&n_far, &none, sizeof none) == 0) return;
  each([](Record& record, size_t i) { record.first[i] = record.second[i] = Reals{}; });
  pass(add_moments);
}

}  // namespace
}  // namespace nubin
