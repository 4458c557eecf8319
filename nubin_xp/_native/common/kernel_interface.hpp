// Declares what the code for each instruction set shares with its callers. It is plain data only,
// because the linker may keep any one copy of an inline function, the AVX-512 one included.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>

namespace nubin {

using std::int32_t, std::int64_t, std::ptrdiff_t, std::size_t, std::uint32_t, std::uint64_t;

constexpr size_t kBlock = 256;        // Values handled at a time, so that every buffer stays in L1.
constexpr size_t kGroup = 32;         // Kernels take a multiple of this many values.
constexpr size_t kSmallestGroup = 8;  // `Interpolate` takes a multiple of this many.
constexpr size_t kStep = 64;          // Values in each turn of the loop that locates them.
constexpr size_t kLineBytes = 64;     // Of the cache.
constexpr size_t kNodeBytes = kLineBytes;  // Of the search tree.
constexpr size_t kPrefetchBytes = 4096;    // How far ahead of a stream memory is fetched.
constexpr int kMaxLevels = 9;              // Of the search tree, for 2^27 thresholds.

// How values are stored, in the order of STORED_TYPES in _arrays/dtypes.py.
enum class Type { boolean, i8, u8, i16, u16, f16, bf16, i32, u32, f32, i64, u64, f64, time };
constexpr int kTypes = 14;

// A signed logarithm of `(x - origin) * scale`, which is even up to 1 and flat beyond `reach`.
struct Term {
  double origin, scale;  // Both are finite in the floats of the table, and `scale` is positive.
  float reach;
};

constexpr int kMaxTerms = 8;
constexpr float kFarthest = 0x1p121f;  // The longest reach.

// A non-decreasing function from values to keys. The high bits of a key are its cell, and the low
// `fine_bits` are its place in that cell. simd/keys.hpp computes it.
struct Grid {
  int fine_bits;
  int n_terms;                // With none, the grid is uniform.
  double origin, scale, top;  // A uniform key is as a term's offset, clamped from 0 to `top`.
  int32_t least, most;        // A sum of terms is clamped to these, and then starts from zero.
  Term terms[kMaxTerms];      // No sum of them overflows.
};

// These bits of a double are clear in zero, and in twice each power of 16.
constexpr uint64_t kBelowPowerOf16 = (uint64_t(1) << 54) - 1;

constexpr uint32_t kCrowded = uint32_t(1) << 31;

// The grids for values whose features alternate, as in a table in C order: each lane has its own
// grid, of one term. Entry i of each array is for feature i % n_features, and there are `kStep`
// more entries than features, so that a step can start at any of them.
struct Lanes {
  size_t n_features;
  const void *origins, *scales;  // In the floats of the table.
  const int32_t *least, *most;
  const uint32_t* shifts;  // They bring all keys to the same `fine_bits`.
  const uint32_t* bases;   // The key at which the feature's cells start.
  const int32_t* n_passed;
  const void* const* thresholds;
};

struct Table {
  Grid grid;
  const Lanes* lanes;  // If there are any, there is no tree, and the grid has only its `fine_bits`.
  // A word for each cell: its first slot, shifted past the place. If the cell has one threshold,
  // the low bits are the complement of its place, so adding a greater place carries into the slot.
  // If it has more, `kCrowded` is set.
  const uint32_t* words;
  // Level 0 is the thresholds, and each other level has the last entry of each node below it.
  const void* levels[kMaxLevels];
  const void* heap;  // For a search in registers: depth d of a binary tree starts at 2^d.
  int n_levels, n_at_top, heap_depth;
  int32_t n_passed;  // Edges that every value passes. They have no threshold.
  int slot_bits;     // In a `CellRecord`. Zero if no threshold repeats.
  bool is_beyond_cache;
};

// A cell with its whole threshold, for calls in which many values lie on an edge. `word` is the
// slot below the threshold and, above `slot_bits`, the number of its repeats. If the cell has
// several thresholds, `kCrowded` is set, and no value exceeds this one.
template <class T>
struct CellRecord {
  T threshold;
  uint32_t word;
};

// The knots of one feature. `edges` are doubles, or 64-bit integers that subtract without sign.
struct Knots {
  const void* edges;
  const double* values;
  int32_t n_edges;
  double left, right, fill;
  bool in_float32 = false;  // Set if x, the values and the results have at most 32 bits.
};

// The function within one slot: `first` on the edge, and beyond it `first + (x - edge) * slope` as
// far as `last`. With a NaN slope, it is `last` at once. T is float, double or uint64.
template <class T>
struct Line {
  using Real = std::conditional_t<sizeof(T) == 4, float, double>;
  T edge;
  Real first, slope, last;
};

// Contiguous values, in the type of the thresholds.
struct Stream {
  const char* x;
  size_t begin, end;            // One or more whole steps apart.
  int32_t missing;              // The slot of a missing value.
  const void* records;          // Read instead of the words, if there are any.
  bool stops_at_ties;           // Whether to return early if records would be quicker.
  bool* has_missing = nullptr;  // If given, it is set before a missing value's slot is emitted.
  // With `Lanes`: the feature of x[0], and for each lane, `missing` and what to add to its slots.
  size_t first_feature = 0;
  const int32_t *lane_missing = nullptr, *lane_starts = nullptr;
};

// Where slots go: to `consume`, a step at a time and in order, or else into an array, plus `start`.
struct Output {
  char* to;
  ptrdiff_t item_size;  // Zero with `consume`.
  int32_t start = 0;
  bool bypasses_cache = false;  // Then the first step must start a cache line.
  void (*consume)(void* context, size_t first, const int32_t* slots) = nullptr;
  void* context = nullptr;
};

struct Progress {
  size_t end;
  bool has_many_ties;  // Whether so many values lie on edges that records would be quicker.
};

using Load = void (*)(const char* from, ptrdiff_t stride, size_t n, bool swapped, void* to);
using FindKeys = void (*)(const Grid&, const void* reals, size_t n, uint32_t* keys);
using Locate = Progress (*)(const Table&, const Stream&, const Output&);
using Store = void (*)(const int32_t* slots, size_t n, int32_t start, char* to, ptrdiff_t stride);
using GatherByValue = void (*)(const char* table, const char* x, ptrdiff_t x_stride, size_t n,
                               char* to, ptrdiff_t to_stride, bool bypasses_cache);
// A missing value has a negative slot, or the one after the last. The results are doubles.
using Interpolate = void (*)(const Knots&, const void* x, const int32_t* slots, size_t n,
                             char* results);

using StoreSegments = void (*)(const int32_t* slots, size_t n, int32_t n_edges, char* to,
                               ptrdiff_t stride, bool bypasses_cache);

struct LineKernels {
  // Writes the line of each slot, and one for missing values. Returns false if a segment has none.
  bool (*make)(const Knots&, void* lines);
  // To bypass the cache, `to` must start a cache line, and `Locate` must be emitting the slots,
  // since it ends with the fence.
  void (*evaluate)(const void* lines, const char* x, const int32_t* slots, size_t n, char* to,
                   bool bypasses_cache);
};

using SearchRow = void (*)(const char* edges, size_t n_edges, const char* x, size_t n,
                           int32_t missing, int32_t* slots);
struct TableBlock;  // In simd/vector_table_loops.hpp.
using BlendEntries = void (*)(const TableBlock&, void* results);
using TableBackward = void (*)(const TableBlock&, const void* gradients, double* totals,
                               void* slopes);

// Adds a step of unweighted values to records that hold count, sum, first, second and pivot, by
// turns in two sets. Returns how many it added before one that needs more care.
using AddMoments = size_t (*)(double* even, double* odd, size_t width, const int32_t* slots,
                              const char* values);

// Where x is broadcast against its weights or values, each repeat of x has weights of its own.
constexpr size_t kRepeatsPerGroup = 8;  // The repeats that are added at a time.
constexpr size_t kBroadcastFields = 9;  // In a summary of a group.

// Weights or values as a matrix of repeats by entries, in any strides.
struct BroadcastOperand {
  const char* data;
  size_t n_repeats, n_entries;
  ptrdiff_t repeat_stride, entry_stride;
  Load load;  // To the type of the totals.
  bool needs_converting;
};

// A range of groups of repeats, and where their entries go.
struct RepeatGroups {
  size_t first, last;
  const int32_t* positions;  // One that is out of range leaves its entry out.
  size_t n_totals;
};

// `totals` is groups by positions by fields by lanes, and starts a cache line.
using AddBroadcast = void (*)(RepeatGroups, const BroadcastOperand& weights, void* totals);
using SummarizeBroadcast = void (*)(RepeatGroups, const BroadcastOperand& weights,
                                    const BroadcastOperand& values, void* totals);

// Arrays of two are indexed by whether the values have 64 bits.
struct Kernels {
  Load load_compared[kTypes];  // To a contiguous block of the type that `locate` takes.
  Load load_wide[kTypes];      // To double, or to a 64-bit integer.
  Load load_double[kTypes];
  bool (*are_all_at_most[kTypes])(const char* low, const char* high, ptrdiff_t stride, size_t n);
  FindKeys find_keys[2];
  Locate locate[kTypes];
  int heap_depth[2];  // The deepest tree that is searched in registers.
  bool (*apply_mask)(const char* mask, ptrdiff_t stride, size_t n, int32_t code, int32_t* slots);
  void (*join_slots)(const int32_t* next, size_t n, int32_t n_next, int32_t code, int32_t* slots);
  Store store[9];  // By the size of the output type.
  void (*gather[2])(const char* values, const int32_t* slots, size_t n, char* to,
                    bool bypasses_cache);
  GatherByValue gather_by_value[2][4];  // By the log2 of the size of a value, and of an entry.
  AddMoments add_moments;
  AddBroadcast add_broadcast_floats, add_broadcast_integers;
  SummarizeBroadcast summarize_broadcast, summarize_broadcast_bounded, summarize_broadcast_weighted;
  Interpolate interpolate_floats, interpolate_integers;
  LineKernels float_lines, double_lines, integer_lines;
  StoreSegments store_segments[2];
  SearchRow search_row[kTypes][2];  // The second for bins that are closed on the left.
  BlendEntries blend_entries[2];
  TableBackward table_backward[2];
};

}  // namespace nubin
