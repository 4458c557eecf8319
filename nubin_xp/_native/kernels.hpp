// What the code for each instruction set shares with its callers: plain data only, because the
// linker may keep any one copy of an inline function, the AVX2 one included.
#pragma once

#include <cstddef>
#include <cstdint>

namespace nubin {

using std::int32_t, std::int64_t, std::ptrdiff_t, std::size_t, std::uint32_t, std::uint64_t;

constexpr size_t kBlock = 256;    // Values handled at a time, so that every buffer stays in L1.
constexpr size_t kPadding = 32;   // `locate` takes a multiple of this many values.
constexpr int kMaxTreeDepth = 4;  // Up to 15 edges can be searched in registers.

// How values are stored. Those before i32 are widened to 32 bits as they are loaded.
enum class Type { boolean, i8, u8, i16, u16, f16, bf16, i32, u32, f32, i64, u64, f64, time };
constexpr int kTypes = 14;

// The fields of `Grid` in _grid.py.
struct Grid {
  bool logarithmic;
  double lo, hi, scale, centre, knee;
  int64_t bias, shift, base, last_cell;
};

// A cell with at most one distinct threshold: `word` holds the slot below it and, above
// `slot_bits`, the number of its repeats. A crowded cell: `word` is its first slot with the sign
// bit set, and no value exceeds its threshold.
template <class Bits>
struct Record {
  Bits threshold;
  int32_t word;
};

struct Table {
  Grid grid;
  const void* records;
  const void* keys;  // Unsigned integers that sort as the thresholds do, padded for the search.
  const void* tree;  // Level d of a binary search tree starts at 2^d. Null if there is none.
  int32_t n_edges, n_passed;
  int tree_depth, search_steps;
  int slot_bits;  // Zero if no cell repeats a threshold: a word is then just the slot.
};

using Load = void (*)(const char* from, ptrdiff_t stride, size_t n, bool swapped, void* to);
using Locate = void (*)(const Table&, const char* x, size_t n, int32_t nan_slot, int32_t* slots);
using Store = void (*)(const int32_t* slots, size_t n, char* to, ptrdiff_t stride);

struct Kernels {
  Load load_values[kTypes];   // To a contiguous block of the type that `locate` takes.
  Load load_weights[kTypes];  // To double or int64.
  Locate locate[kTypes];
  Store store[9];  // By the size of the output type.
};

Kernels baseline_kernels();
Kernels avx2_kernels();

}  // namespace nubin
