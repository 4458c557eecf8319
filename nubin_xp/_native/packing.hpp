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

constexpr bool is_float(Type type) {
  return type == Type::f16 || type == Type::bf16 || type == Type::f32 || type == Type::f64;
}

inline int bit_length(size_t n) { return n ? 1 + bit_length(n >> 1) : 0; }

class PackedTable {
 public:
  // `keys` are those of `Table.in_keys`. `first` has one entry for each cell and one more.
  template <class Key>
  PackedTable(Type type, const Grid& grid, const Key* keys, size_t n_edges, const int32_t* first,
              size_t n_cells, bool allow_tree) {
    using Bits = std::make_unsigned_t<Key>;
    constexpr Key kMax = std::numeric_limits<Key>::max();
    if (n_cells == 0 || size_t(grid.last_cell) != n_cells - 1 || n_edges > (1 << 27) ||
        first[0] < 0 || !std::is_sorted(first, first + n_cells + 1) ||
        size_t(first[n_cells]) > n_edges || size_t(grid.shift) >= 8 * sizeof(Key) ||
        std::any_of(keys + first[n_cells], keys + n_edges, [](Key key) { return key != kMax; })) {
      throw std::invalid_argument("the table is inconsistent");
    }
    const auto threshold = [&](Key key) {
      if (is_float(type)) return Bits(key < 0 ? key ^ kMax : key);
      return Bits(type == Type::u32 || type == Type::u64 ? key ^ ~kMax : key);
    };
    int32_t fullest = 1;
    for (size_t cell = 0; cell < n_cells; ++cell) {
      fullest = std::max(fullest, first[cell + 1] - first[cell]);
    }
    const int search_steps = bit_length(size_t(fullest));
    const size_t n_keys = n_edges + (size_t(1) << (search_steps - 1));
    const size_t n_passed = size_t(first[0]), n_live = size_t(first[n_cells]) - n_passed;
    const int depth = std::max(1, bit_length(n_live));
    const bool has_tree = allow_tree && depth <= kMaxTreeDepth;
    const size_t tree_size = has_tree ? 1 << kMaxTreeDepth : 0;

    const size_t size = (tree_size + n_keys) * sizeof(Bits) + n_cells * sizeof(Record<Bits>);
    memory_.reset(::operator new(size, kAlignment));
    advise_huge_pages(std::uintptr_t(memory_.get()), size);
    Bits* tree = static_cast<Bits*>(memory_.get());
    auto* records = reinterpret_cast<Record<Bits>*>(tree + tree_size);
    Bits* own_keys = reinterpret_cast<Bits*>(records + n_cells);
    for (size_t i = 0; i < n_keys; ++i) own_keys[i] = Bits((i < n_edges ? keys[i] : kMax) ^ ~kMax);

    std::fill_n(tree, tree_size, threshold(kMax));
    for (size_t node = 1; has_tree && node >> depth == 0; ++node) {
      const int level = bit_length(node) - 1;
      const size_t rank = ((2 * (node - (size_t(1) << level)) + 1) << (depth - 1 - level)) - 1;
      if (rank < n_live) tree[node] = threshold(keys[n_passed + rank]);
    }

    const Key* live_end = keys + n_passed + n_live;
    const bool has_repeats = std::adjacent_find(keys + n_passed, live_end) != live_end;
    const int slot_bits = has_repeats ? bit_length(n_edges) : 0;
    for (size_t cell = 0; cell < n_cells; ++cell) {
      const int32_t slot = first[cell], count = first[cell + 1] - slot;
      if (count == 0) {
        records[cell] = {threshold(kMax), slot};
      } else if (count > INT32_MAX >> slot_bits || keys[slot] != keys[slot + count - 1]) {
        records[cell] = {threshold(kMax), slot | INT32_MIN};
      } else {
        records[cell] = {threshold(keys[slot]), has_repeats ? slot | count << slot_bits : slot};
      }
    }
    table = {grid,
             records,
             own_keys,
             has_tree ? tree : nullptr,
             int32_t(n_edges),
             first[0],
             has_tree ? depth : 0,
             search_steps,
             slot_bits};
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
