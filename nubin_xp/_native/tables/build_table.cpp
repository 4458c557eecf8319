// Builds the table of some edges: exact thresholds, a grid, and a word for each cell.
#include "tables/fill_cells.hpp"
#include "tables/rounding.hpp"

namespace nubin {
namespace {

template <class T>
class TableBuilder {
 public:
  TableBuilder(const Kernels& kernels, const Edges& edges, const TableOptions& options,
               OwnedTable& owned)
      : kernels_(kernels), edges_(edges), options_(options), owned_(owned), table_(owned.table) {}

  void build() {
    size_t capacity = kHeapCapacity + level_capacity(edges_.size) + kGroup;
    for (size_t n = edges_.size / kNode; n; n /= kNode) capacity += level_capacity(n);
    T* const heap = allocate<T>(owned_.thresholds, capacity + kNode);
    owned_.bytes = capacity * sizeof(T);
    thresholds_ = heap + kHeapCapacity;
    if (!make_thresholds()) return;

    const int depth = std::max(bit_length(n_), 1);
    const bool in_registers =
        !options_.forced_cells && depth <= kernels_.heap_depth[sizeof(T) == 8];
    if (in_registers) fill_heap(heap, depth);
    // Even then there is one word, so that the table is valid for any instruction set.
    fill_words(in_registers ? 1 : choose_cell_count(n_, options_));
    fill_levels();
  }

 private:
  static constexpr size_t kNode = kNodeBytes / sizeof(T), kHeapCapacity = 64;

  // A node may be read from just past the last entry.
  static size_t level_capacity(size_t n) { return round_up(n, kNode) + kNode; }

  // Rounds the edges into thresholds, and returns whether those are in order.
  bool make_thresholds() {
    size_t n_passed = 0;
    visit_wide_type(edges_.type, [&](auto zero) {
      decltype(zero) wide[kBlock];
      const Ratio ratio = edges_.to_values;
      const bool closed_left = edges_.closed_left;
      for (size_t start = 0; start < edges_.size; start += kBlock) {
        const size_t n = std::min(kBlock, edges_.size - start);
        const char* const from = edges_.data + ptrdiff_t(start) * edges_.stride;
        kernels_.load_wide[int(edges_.type)](from, edges_.stride, n, false, wide);
        const auto add = [&](size_t i, bool strictly) {
          const Rounded<T> threshold = round_down<T>(wide[i], strictly, ratio);
          if (NUBIN_UNLIKELY(!threshold.exists)) return void(++n_passed);
          thresholds_[start + i - n_passed] = threshold.value;
        };
        const size_t flipped =
            std::min(edges_.flipped_edge() - start, n);  // It wraps in later blocks.
        for (size_t i = 0; i < flipped; ++i) add(i, closed_left);
        if (flipped < n) add(flipped, !closed_left);
        for (size_t i = flipped + 1; i < n; ++i) add(i, closed_left);
      }
    });
    n_ = edges_.size - n_passed;
    table_.n_passed = edges_.n_passed + int32_t(n_passed);
    while (n_ && thresholds_[n_ - 1] == kGreatest<T>) --n_;  // No value passes these.
    std::fill(thresholds_ + n_, thresholds_ + level_capacity(n_) + kGroup, kGreatest<T>);
    T broken = 0;
    for (size_t i = 0; i < n_; ++i) broken = thresholds_[i] <= thresholds_[i + 1] ? broken : 1;
    return broken == 0;
  }

  void fill_heap(T* heap, int depth) {
    std::fill_n(heap, kHeapCapacity, kGreatest<T>);
    for (int level = 0; level < depth; ++level) {
      for (size_t node = 0; node >> level == 0; ++node) {
        const size_t rank = ((2 * node + 1) << (depth - 1 - level)) - 1;
        if (rank < n_) heap[(size_t(1) << level) + node] = thresholds_[rank];
      }
    }
    table_.heap = heap, table_.heap_depth = depth;
  }

  void fill_words(size_t n_cells) {
    CellPartitioner<T> partitioner(kernels_, thresholds_, n_, table_.n_passed);
    Grid& grid = table_.grid;
    grid = options_.forced_cells ? partitioner.choice.make_forced(options_.forced_cells)
                                 : partitioner.choice.choose_best(n_cells, options_.n_values);
    n_cells = partitioner.assign_cells(grid, !options_.forced_cells);
    uint32_t* const words = allocate<uint32_t>(owned_.words, n_cells + kWordsAtOnce);
    const CellOccupancy occupancy = partitioner.fill(grid.fine_bits, 0, words);
    table_.words = words, table_.is_beyond_cache = n_cells >= kPrefetchedCells;
    table_.slot_bits = occupancy.n_repeats ? bit_length(size_t(table_.n_passed) + n_) : 0;
    owned_.n_thresholds = n_, owned_.is_mostly_crowded = 2 * occupancy.n_distinct() > n_;
    owned_.n_cells = n_cells, owned_.fullest = occupancy.fullest, owned_.bytes += 4 * n_cells;
  }

  void fill_levels() {
    table_.levels[0] = thresholds_, table_.n_levels = 1;
    T* below = thresholds_;
    for (size_t n = n_, reach = kNode; reach < owned_.fullest; reach *= kNode) {
      T* const level = below + level_capacity(n);
      n /= kNode;
      for (size_t i = 0; i < n; ++i) level[i] = below[(i + 1) * kNode - 1];
      std::fill(level + n, level + level_capacity(n), kGreatest<T>);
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

// Fills one table for all features. It gets no words if one term for each feature would leave many
// values to search.
template <class T>
void fill_lanes(const Kernels& kernels, LaneTable& table) {
  constexpr int kLeastFineBits = 8, kMostFineBits = 12;
  constexpr size_t kFullest = 256;  // A crowded cell is scanned, a node at a time.
  const size_t n_features = table.features.size(), n_lanes = n_features + kStep;
  const auto most_cells = [&](const OwnedTable* feature) {
    return choose_cell_count(feature->n_thresholds, {0, SIZE_MAX / 2, n_features});
  };
  size_t capacity = 0, n_slots = 0;
  for (const OwnedTable* feature : table.features) {
    capacity += 2 * most_cells(feature);
    n_slots = std::max(n_slots, size_t(feature->table.n_passed) + feature->n_thresholds + 1);
  }
  const int fine_bits =
      std::min({kMostFineBits, 31 - bit_length(n_slots), 32 - bit_length(capacity)});
  if (fine_bits < kLeastFineBits) return;

  std::vector<uint32_t> words;
  std::vector<Grid> grids;
  double crowded = 0;
  size_t n_repeats = 0;
  table.cell_starts = {0};
  for (const OwnedTable* feature : table.features) {
    const size_t n = feature->n_thresholds, start = table.cell_starts.back();
    CellPartitioner<T> partitioner(kernels, static_cast<const T*>(feature->table.levels[0]), n,
                                   feature->table.n_passed);
    Grid& grid = grids.emplace_back(partitioner.choice.choose_for_lane(most_cells(feature)));
    grid.fine_bits = std::max(grid.fine_bits, fine_bits);
    table.cell_starts.push_back(start + partitioner.assign_cells(grid, true));
    words.resize(table.cell_starts.back() + kWordsAtOnce);
    const CellOccupancy occupancy =
        partitioner.fill(fine_bits, grid.fine_bits - fine_bits, &words[start]);
    if (occupancy.fullest > kFullest) return;
    crowded += double(occupancy.n_distinct()) / double(n + 1), n_repeats += occupancy.n_repeats;
  }
  OwnedTable& owned = table.owned;
  owned.n_cells = table.cell_starts.back();
  if (8 * crowded > double(n_features) || owned.n_cells > capacity) return;

  const auto by_lane = [&](auto number_of) {
    auto* const numbers = allocate<decltype(number_of(0))>(table.arrays.emplace_back(), n_lanes);
    for (size_t i = 0; i < n_lanes; ++i) numbers[i] = number_of(i % n_features);
    return numbers;
  };
  table.lanes = {n_features,
                 by_lane([&](size_t i) { return RealFor<T>(grids[i].terms[0].origin); }),
                 by_lane([&](size_t i) { return RealFor<T>(grids[i].terms[0].scale); }),
                 by_lane([&](size_t i) { return grids[i].least; }),
                 by_lane([&](size_t i) { return grids[i].most; }),
                 by_lane([&](size_t i) { return uint32_t(grids[i].fine_bits - fine_bits); }),
                 by_lane([&](size_t i) { return uint32_t(table.cell_starts[i] << fine_bits); }),
                 by_lane([&](size_t i) { return table.features[i]->table.n_passed; }),
                 by_lane([&](size_t i) { return table.features[i]->table.levels[0]; })};
  uint32_t* const all_words = allocate<uint32_t>(owned.words, owned.n_cells);
  std::copy_n(words.begin(), owned.n_cells, all_words);
  owned.table.words = all_words, owned.table.lanes = &table.lanes,
  owned.table.grid.fine_bits = fine_bits;
  owned.table.is_beyond_cache = owned.n_cells >= kPrefetchedCells;
  owned.table.slot_bits = n_repeats ? bit_length(n_slots) : 0;
}

}  // namespace

OwnedTable build_table(const Kernels& kernels, const Edges& edges, Type x_type,
                       const TableOptions& options) {
  const DefaultFloatMode float_mode;
  OwnedTable owned;
  visit_stored_type(x_type, [&](auto zero) {
    TableBuilder<Compared<decltype(zero)>>(kernels, edges, options, owned).build();
  });
  return owned;
}

Memory make_records(const OwnedTable& owned, Type x_type) {
  Memory memory;
  visit_stored_type(x_type, [&](auto zero) {
    using T = Compared<decltype(zero)>;
    fill_records(owned, owned, 0, owned.n_cells, allocate<CellRecord<T>>(memory, owned.n_cells));
  });
  return memory;
}

std::unique_ptr<LaneTable> build_lane_table(const Kernels& kernels,
                                            std::vector<const OwnedTable*> features, Type x_type) {
  const DefaultFloatMode float_mode;
  auto table = std::make_unique<LaneTable>();
  table->features = std::move(features);
  visit_stored_type(x_type,
                    [&](auto zero) { fill_lanes<Compared<decltype(zero)>>(kernels, *table); });
  return table;
}

Memory make_records(const LaneTable& table, Type x_type) {
  Memory memory;
  visit_stored_type(x_type, [&](auto zero) {
    auto* const records =
        allocate<CellRecord<Compared<decltype(zero)>>>(memory, table.owned.n_cells);
    for (size_t i = 0; i < table.features.size(); ++i) {
      fill_records(table.owned, *table.features[i], table.cell_starts[i], table.cell_starts[i + 1],
                   records);
    }
  });
  return memory;
}

}  // namespace nubin
