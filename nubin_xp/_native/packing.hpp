// Copies a table that Python built into the layout that the kernels read. It is checked here,
// so no table can send a kernel out of bounds.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <new>
#include <stdexcept>

#include "platform.hpp"

namespace nubin {

inline int bit_length(size_t n) { return n ? 1 + bit_length(n >> 1) : 0; }

class PackedTable {
 public:
  // `first` has one entry for each cell and one more.
  template <class Key>
  PackedTable(const Grid& grid, const Key* keys, size_t n_edges, const int32_t* first,
              size_t n_cells, bool allow_tree) {
    if (n_cells == 0 || size_t(grid.last_cell) != n_cells - 1 || n_edges > (1 << 27) ||
        first[0] < 0 || !std::is_sorted(first, first + n_cells + 1) ||
        size_t(first[n_cells]) > n_edges || size_t(grid.shift) >= 8 * sizeof(Key)) {
      throw std::invalid_argument("the table is inconsistent");
    }
    const size_t n_passed = size_t(first[0]), n_live = size_t(first[n_cells]) - n_passed;
    const int depth = std::max(1, bit_length(n_live));
    const bool has_tree = allow_tree && depth <= kMaxTreeDepth;
    const size_t tree_size = has_tree ? (size_t(1) << depth) + 16 : 0;  // Read in whole vectors.

    const size_t size = (tree_size + 2 * n_cells + n_edges + 1) * sizeof(Key);
    memory_.reset(::operator new(size, kAlignment));
    advise_huge_pages(std::uintptr_t(memory_.get()), size);
    Key* tree = static_cast<Key*>(memory_.get());
    auto* records = reinterpret_cast<Record<Key>*>(tree + tree_size);
    Key* own_keys = tree + tree_size + 2 * n_cells;
    *std::copy_n(keys, n_edges, own_keys) = std::numeric_limits<Key>::max();

    std::fill_n(tree, tree_size, own_keys[n_edges]);
    for (size_t node = 1; has_tree && node >> depth == 0; ++node) {
      const int level = bit_length(node) - 1;
      const size_t rank = ((2 * (node - (size_t(1) << level)) + 1) << (depth - 1 - level)) - 1;
      if (rank < n_live) tree[node] = keys[n_passed + rank];
    }

    const int slot_bits = bit_length(n_edges);
    const Key most_repeats = std::numeric_limits<Key>::max() >> slot_bits;
    for (size_t cell = 0; cell < n_cells; ++cell) {
      const Key slot = first[cell], count = first[cell + 1] - slot;
      const bool crowded =
          count > 1 && (count > most_repeats || keys[slot] != keys[slot + count - 1]);
      records[cell] = crowded ? Record<Key>{count, Key(~slot)}
                              : Record<Key>{own_keys[slot], Key(slot | count << slot_bits)};
    }
    table = {grid,     records,           own_keys, has_tree ? tree : nullptr, int32_t(n_edges),
             first[0], has_tree ? depth : 0, slot_bits};
  }

  Table table;

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(void* memory) const { ::operator delete(memory, kAlignment); }
  };
  std::unique_ptr<void, Free> memory_;
};

}  // namespace nubin
