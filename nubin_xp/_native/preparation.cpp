// From edges to a table: exact thresholds, a grid, and a word for each cell.
#include "grid_choice.hpp"
#include "platform.hpp"
#include "rounding.hpp"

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

constexpr size_t round_up(size_t n, size_t multiple) {
  return (n + multiple - 1) / multiple * multiple;
}

template <class T>
class Builder {
 public:
  Builder(const Kernels& kernels, const Edges& edges, const TableOptions& options,
          OwnedTable& owned)
      : kernels_(kernels), edges_(edges), options_(options), owned_(owned), table_(owned.table) {}

  void build() {
    size_t room = kHeapRoom + level_room(edges_.size) + kGroup;
    for (size_t n = edges_.size / kNode; n; n /= kNode) room += level_room(n);
    T* const heap = allocate<T>(owned_.thresholds, room + kNode);
    owned_.bytes = room * sizeof(T);
    thresholds_ = heap + kHeapRoom;
    if (!make_thresholds()) return;

    const int depth = std::max(bit_length(n_), 1);
    const bool in_registers =
        !options_.forced_cells && depth <= kernels_.heap_depth[sizeof(T) == 8];
    if (in_registers) fill_heap(heap, depth);
    // Even then there is one word, so that the table is valid for any instruction set.
    fill_words(in_registers ? 1 : wanted_cells());
    fill_levels();
  }

 private:
  using Real = RealFor<T>;
  static constexpr size_t kNode = kNodeBytes / sizeof(T), kHeapRoom = 64;

  // A node may be read from just past the last entry.
  static size_t level_room(size_t n) { return round_up(n, kNode) + kNode; }

  // Returns whether they are in order.
  bool make_thresholds() {
    size_t n_passed = 0;
    with_wide(edges_.type, [&](auto zero) {
      decltype(zero) wide[kBlock];
      const Ratio ratio = edges_.to_values;
      const bool closed_left = edges_.closed_left;
      for (size_t start = 0; start < edges_.size; start += kBlock) {
        const size_t n = std::min(kBlock, edges_.size - start);
        const char* const from = edges_.data + ptrdiff_t(start) * edges_.stride;
        kernels_.load_wide[int(edges_.type)](from, edges_.stride, n, false, wide);
        const auto add = [&](size_t i, bool strictly) {
          const Rounded<T> threshold = round_down<T>(wide[i], strictly, ratio);
          if (NUBIN_RARELY(!threshold.exists)) return void(++n_passed);
          thresholds_[start + i - n_passed] = threshold.value;
        };
        const size_t odd = std::min(edges_.odd_one() - start, n);  // It wraps in later blocks.
        for (size_t i = 0; i < odd; ++i) add(i, closed_left);
        if (odd < n) add(odd, !closed_left);
        for (size_t i = odd + 1; i < n; ++i) add(i, closed_left);
      }
    });
    n_ = edges_.size - n_passed;
    table_.n_passed = edges_.n_passed + int32_t(n_passed);
    while (n_ && thresholds_[n_ - 1] == kGreatest<T>) --n_;  // No value passes these.
    std::fill(thresholds_ + n_, thresholds_ + level_room(n_) + kGroup, kGreatest<T>);
    T broken = 0;
    for (size_t i = 0; i < n_; ++i) broken = thresholds_[i] <= thresholds_[i + 1] ? broken : 1;
    return broken == 0;
  }

  void fill_heap(T* heap, int depth) {
    std::fill_n(heap, kHeapRoom, kGreatest<T>);
    for (int level = 0; level < depth; ++level) {
      for (size_t node = 0; node >> level == 0; ++node) {
        const size_t rank = ((2 * node + 1) << (depth - 1 - level)) - 1;
        if (rank < n_) heap[(size_t(1) << level) + node] = thresholds_[rank];
      }
    }
    table_.heap = heap, table_.heap_depth = depth;
  }

  size_t wanted_cells() const {
    const size_t cached = std::max(kCachedCells / options_.n_features, kLeastCells);
    const size_t ample = std::min(std::max(kCellsPerEdge * n_, kLeastCells), cached);
    // A cell costs about as much to fill as it saves one value.
    const size_t repaid = std::max(options_.n_values, n_);
    return std::min({std::max(ample, kLeastCellsPerEdge * n_), 2 * repaid, size_t(1) << 28});
  }

  // Reals that part the values at or below each threshold from those above it. Midway between two
  // integers, a point has a key of its own, so that no integer ties with it.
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

  void fill_words(size_t n_cells) {
    Memory point_memory, key_memory;
    const Real* const points = make_points(point_memory);
    const int most_fine_bits = 31 - bit_length(size_t(table_.n_passed) + n_ + 1);
    GridChoice<Real> choice(kernels_, points, n_, most_fine_bits);
    Grid& grid = table_.grid;
    grid = options_.forced_cells ? choice.forced(options_.forced_cells)
                                 : choice.best(n_cells, options_.n_values);

    // The point after the last is infinite, and so has the greatest key.
    uint32_t* const keys = allocate<uint32_t>(key_memory, round_up(n_ + 1, kGroup));
    kernels_.find_keys[sizeof(T) == 8](grid, points, round_up(n_ + 1, kGroup), keys);
    if (!options_.forced_cells && n_ > 1) {
      // Evenly spaced thresholds need fewer, wider cells.
      int32_t least_gap = INT32_MAX;
      for (size_t i = 1; i < n_; ++i)
        least_gap = std::min(least_gap, int32_t((keys[i] - keys[i - 1]) >> 1));
      grid.fine_bits = std::clamp(bit_length(uint64_t(least_gap)), grid.fine_bits, most_fine_bits);
    }
    const int fine_bits = grid.fine_bits;
    const uint32_t fine_mask = (uint32_t(1) << fine_bits) - 1, n_passed = uint32_t(table_.n_passed);
    n_cells = (keys[n_] >> fine_bits) + 1;
    uint32_t* const words = allocate<uint32_t>(owned_.words, n_cells + kWordsAtOnce);

    size_t next_cell = 0, in_cell = 0, fullest = 0, n_sharing = 0, n_repeats = 0;
    const auto fill_up_to = [&](size_t end, uint32_t word) {
      size_t cell = next_cell;
      do {  // Most gaps take one fill, so the branch is predictable. Later fills overwrite.
        for (size_t i = 0; i < kWordsAtOnce; ++i) words[cell + i] = word;
      } while ((cell += kWordsAtOnce) < end);
    };
    for (size_t i = 0; i < n_; ++i) {
      const size_t cell = keys[i] >> fine_bits;
      in_cell = cell < next_cell ? in_cell + 1 : 1;
      fullest = std::max(fullest, in_cell);
      n_sharing += in_cell > 1, n_repeats += thresholds_[i] == thresholds_[i + 1];
      const uint32_t first = (n_passed + uint32_t(i + 1 - in_cell)) << fine_bits;
      fill_up_to(cell, first);
      words[cell] = first | (in_cell > 1 ? kCrowded : (~keys[i] & fine_mask) | 1);
      next_cell = cell + 1;
    }
    fill_up_to(n_cells, (n_passed + uint32_t(n_)) << fine_bits);
    table_.words = words, table_.is_beyond_cache = n_cells >= kPrefetchedCells;
    table_.slot_bits = n_repeats ? bit_length(n_passed + n_) : 0;
    owned_.n_thresholds = n_, owned_.is_mostly_crowded = 2 * (n_sharing - n_repeats) > n_;
    owned_.n_cells = n_cells, owned_.fullest = fullest, owned_.bytes += 4 * n_cells;
  }

  void fill_levels() {
    table_.levels[0] = thresholds_, table_.n_levels = 1;
    T* below = thresholds_;
    for (size_t n = n_, reach = kNode; reach < owned_.fullest; reach *= kNode) {
      T* const level = below + level_room(n);
      n /= kNode;
      for (size_t i = 0; i < n; ++i) level[i] = below[(i + 1) * kNode - 1];
      std::fill(level + n, level + level_room(n), kGreatest<T>);
      table_.levels[table_.n_levels++] = below = level;
      table_.n_at_top = int(n);
    }
  }

  const Kernels& kernels_;
  const Edges& edges_;
  const TableOptions& options_;
  OwnedTable& owned_;
  Table& table_;
  T* thresholds_ = nullptr;
  size_t n_ = 0;  // Of the thresholds.
};

}  // namespace

OwnedTable prepare(const Kernels& kernels, const Edges& edges, Type x_type,
                   const TableOptions& options) {
  const ExactFloats exact;
  OwnedTable owned;
  with_stored(x_type, [&](auto zero) {
    Builder<Compared<decltype(zero)>>(kernels, edges, options, owned).build();
  });
  return owned;
}

Memory make_records(const OwnedTable& owned, Type x_type) {
  const Table& table = owned.table;
  Memory memory;
  with_stored(x_type, [&](auto zero) {
    using T = Compared<decltype(zero)>;
    Record<T>* const records = allocate<Record<T>>(memory, owned.n_cells);
    const T* const thresholds = static_cast<const T*>(table.levels[0]);
    const uint32_t n_passed = uint32_t(table.n_passed);
    uint32_t end = n_passed + uint32_t(owned.n_thresholds);
    for (size_t cell = owned.n_cells; cell--;) {
      const uint32_t slot = (table.words[cell] & ~kCrowded) >> table.grid.fine_bits,
                     count = end - slot;
      const T first = thresholds[slot - n_passed];
      if (count > 1 &&
          (first != thresholds[end - 1 - n_passed] || count >> (31 - table.slot_bits))) {
        records[cell] = {kGreatest<T>, slot | kCrowded};
      } else {
        records[cell] = {count ? first : kGreatest<T>,
                         table.slot_bits ? slot | count << table.slot_bits : slot};
      }
      end = slot;
    }
  });
  return memory;
}

}  // namespace nubin
