// Describes edges in the caller's memory, and declares the two ways to find slots among them.
#pragma once

#include <memory>
#include <new>
#include <vector>

#include "common/kernel_interface.hpp"

namespace nubin {

// One tick of a time unit is `multiplier / divisor` ticks of another. One of the two is 1.
struct Ratio {
  int64_t multiplier = 1, divisor = 1;
};

constexpr int64_t kMaxEdges = 1 << 27;

struct Edges {
  const char* data;
  ptrdiff_t stride;
  size_t size;  // Of those at `data`.
  Type type;
  bool closed_left;    // Whether a value on an edge passes it.
  bool include_outer;  // The outermost bin is closed on both sides, so one edge differs.
  int32_t n_edges;  // With those that are not at `data`, since all values pass them or none does.
  int32_t n_passed = 0;
  Ratio to_values{};
  bool are_thresholds = false;  // Python has rounded them for x already.

  // Returns the position of the edge that is closed on the other side, or `size` if there is none.
  size_t flipped_edge() const {
    return !include_outer || !size ? size : closed_left ? size - 1 : 0;
  }
};

// Finds slots by a binary search, which reads only the edges that it meets, in any order of them.
// `x` holds double, int64 or uint64, whichever `x_type` widens to, and room for a whole group.
// Returns whether any value was missing.
bool search(const Edges&, Type x_type, const void* x, size_t n, int32_t missing, int32_t* slots);
size_t count_valid_edges(const Edges&);  // Those before any NaN or NaT, which sort last.
// Returns 1 if the edges never fall, else -1 if they never rise, and otherwise or with any NaN, 0.
int order_of(const Kernels&, const Edges&);
bool are_below_2_to_53(const Edges&);  // In size, for sorted edges, and apart from infinities.

struct FreeAligned {
  void operator()(void* memory) const { ::operator delete (memory, std::align_val_t{kNodeBytes}); }
};

using Memory = std::unique_ptr<void, FreeAligned>;

struct OwnedTable {
  Table table{};
  size_t n_cells = 0, fullest = 0, bytes = 0;
  size_t n_thresholds = 0;
  bool is_mostly_crowded = false;
  Memory thresholds, words;
};

// One table for all features, for values in which they alternate.
struct LaneTable {
  OwnedTable owned;  // It has no words if the edges are too crowded for it.
  Lanes lanes{};
  std::vector<const OwnedTable*> features;  // They keep the thresholds.
  std::vector<size_t> cell_starts;          // For each feature, and then their end.
  std::vector<Memory> arrays;               // Of `lanes`.
};

struct TableOptions {
  size_t forced_cells;  // Zero leaves the grid to be chosen.
  size_t n_values;      // How many values the table is to serve.
  size_t n_features;    // How many tables share the cache.
};

// These are in tables/build_table.cpp. Edges that are out of order give a table with no words.
OwnedTable build_table(const Kernels&, const Edges&, Type x_type, const TableOptions&);
std::unique_ptr<LaneTable> build_lane_table(const Kernels&, std::vector<const OwnedTable*> features,
                                            Type x_type);
Memory make_records(const OwnedTable&, Type x_type);
Memory make_records(const LaneTable&, Type x_type);

}  // namespace nubin
