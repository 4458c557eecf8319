// Fills the cells of a grid from sorted thresholds: a word for each, or a record.
#pragma once

#include "common/platform.hpp"
#include "tables/grid_choice.hpp"

namespace nubin {
namespace {

constexpr size_t kCellsPerEdge = 16, kLeastCellsPerEdge = 2, kLeastCells = 1024;
constexpr size_t kCachedCells = 3 << 16;      // More would push the data out of the L2 cache.
constexpr size_t kPrefetchedCells = 1 << 20;  // From here on, words are prefetched.
constexpr size_t kWordsAtOnce = 32;           // Words written by one unrolled fill.

template <class T>
T* allocate(Memory& memory, size_t n) {
  memory.reset(::operator new (n * sizeof(T), std::align_val_t{kNodeBytes}));
  advise_huge_pages(std::uintptr_t(memory.get()), n * sizeof(T));
  return static_cast<T*>(memory.get());
}

inline size_t choose_cell_count(size_t n_thresholds, const TableOptions& options) {
  const size_t cached = std::max(kCachedCells / options.n_features, kLeastCells);
  const size_t ample = std::min(std::max(kCellsPerEdge * n_thresholds, kLeastCells), cached);
  // A cell costs about as much to fill as it saves one value.
  const size_t repaid = std::max(options.n_values, n_thresholds);
  return std::min(
      {std::max(ample, kLeastCellsPerEdge * n_thresholds), 2 * repaid, size_t(1) << 28});
}

struct CellOccupancy {
  size_t fullest, n_colliding, n_repeats;

  // The thresholds that share a cell with a lesser one.
  size_t n_distinct() const { return n_colliding - n_repeats; }
};

// Cuts one feature's thresholds into cells. They are padded with the greatest T.
template <class T>
class CellPartitioner {
  using Real = RealFor<T>;
  const FindKeys find_keys_;
  const T* const thresholds_;
  const size_t n_;
  const uint32_t n_passed_;
  const int most_fine_bits_;  // A word has room for so many beside its slot.
  Memory point_memory_, key_memory_;
  const Real* const points_;
  uint32_t* const keys_;

 public:
  CellPartitioner(const Kernels& kernels, const T* thresholds, size_t n, int32_t n_passed)
      : find_keys_(kernels.find_keys[sizeof(T) == 8]),
        thresholds_(thresholds),
        n_(n),
        n_passed_(uint32_t(n_passed)),
        most_fine_bits_(31 - bit_length(n_passed_ + n + 1)),
        points_(make_points(point_memory_)),
        keys_(allocate<uint32_t>(key_memory_, round_up(n + 1, kGroup))),
        choice(kernels, points_, n, most_fine_bits_) {}

  // Finds the thresholds' keys, and returns the number of cells. Evenly spaced thresholds need
  // fewer, wider ones.
  size_t assign_cells(Grid& grid, bool may_widen) {
    find_keys_(grid, points_, round_up(n_ + 1, kGroup), keys_);
    if (may_widen && n_ > 1) {
      int32_t least_gap = INT32_MAX;
      for (size_t i = 1; i < n_; ++i)
        least_gap = std::min(least_gap, int32_t((keys_[i] - keys_[i - 1]) >> 1));
      grid.fine_bits = std::clamp(bit_length(uint64_t(least_gap)), grid.fine_bits, most_fine_bits_);
    }
    // The point after the last is infinite, and so has the greatest key.
    return (keys_[n_] >> grid.fine_bits) + 1;
  }

  // Fills the words, for keys that lose their last `shift` bits. It may write `kWordsAtOnce` past
  // the last cell.
  CellOccupancy fill(int fine_bits, int shift, uint32_t* words) const {
    const uint32_t fine_mask = (uint32_t(1) << fine_bits) - 1, n_passed = n_passed_;
    size_t next_cell = 0, in_cell = 0, fullest = 0, n_colliding = 0, n_repeats = 0;
    const auto fill_up_to = [&](size_t end, uint32_t word) {
      size_t cell = next_cell;
      do {  // Most gaps take one fill, so the branch is predictable. Later fills overwrite.
        for (size_t i = 0; i < kWordsAtOnce; ++i) words[cell + i] = word;
      } while ((cell += kWordsAtOnce) < end);
    };
    for (size_t i = 0; i < n_; ++i) {
      const uint32_t key = keys_[i] >> shift;
      const size_t cell = key >> fine_bits;
      in_cell = cell < next_cell ? in_cell + 1 : 1;
      fullest = std::max(fullest, in_cell);
      n_colliding += in_cell > 1, n_repeats += thresholds_[i] == thresholds_[i + 1];
      const uint32_t first = (n_passed + uint32_t(i + 1 - in_cell)) << fine_bits;
      fill_up_to(cell, first);
      words[cell] = first | (in_cell > 1 ? kCrowded : (~key & fine_mask) | 1);
      next_cell = cell + 1;
    }
    fill_up_to((keys_[n_] >> shift >> fine_bits) + 1, (n_passed + uint32_t(n_)) << fine_bits);
    return {fullest, n_colliding, n_repeats};
  }

  GridChoice<Real> choice;

 private:
  // Returns reals that separate the values at or below each threshold from those above it. Midway
  // between two integers, a point has a key of its own, so that no integer ties with it.
  const Real* make_points(Memory& memory) const {
    if constexpr (std::is_floating_point_v<T>) {
      return thresholds_;
    } else {
      Real* const points = allocate<Real>(memory, round_up(n_ + 1, kGroup));
      for (size_t i = 0; i < n_; ++i)
        points[i] = (Real(thresholds_[i]) + Real(thresholds_[i] + 1)) / 2;
      std::fill(points + n_, points + round_up(n_ + 1, kGroup), kGreatest<Real>);
      return points;
    }
  }
};

// Fills the records for the cells of `cells` from `begin` up to `end`, which hold the thresholds of
// `feature`.
template <class T>
void fill_records(const OwnedTable& cells, const OwnedTable& feature, size_t begin, size_t end,
                  CellRecord<T>* records) {
  const Table& table = cells.table;
  const T* const thresholds = static_cast<const T*>(feature.table.levels[0]);
  const uint32_t n_passed = uint32_t(feature.table.n_passed);
  uint32_t next_slot = n_passed + uint32_t(feature.n_thresholds);
  for (size_t cell = end; cell-- > begin;) {
    const uint32_t slot = (table.words[cell] & ~kCrowded) >> table.grid.fine_bits;
    const uint32_t count = next_slot - slot;
    const T first = thresholds[slot - n_passed];
    if (count > 1 &&
        (first != thresholds[next_slot - 1 - n_passed] || count >> (31 - table.slot_bits))) {
      records[cell] = {kGreatest<T>, slot | kCrowded};
    } else {
      records[cell] = {count ? first : kGreatest<T>,
                       table.slot_bits ? slot | count << table.slot_bits : slot};
    }
    next_slot = slot;
  }
}

}  // namespace
}  // namespace nubin
