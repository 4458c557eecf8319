// Declares each operation, on arrays that are already open. bindings/module.cpp and
// bindings/fast_path.cpp both call these.
#pragma once

#include <optional>

#include "tables/locator.hpp"

namespace nubin {

const Kernels& kernels();  // Of the instruction set in use; in bindings/instruction_sets.cpp.

// A result of so many bytes would not stay in the cache anyway, so it is written past it.
constexpr ptrdiff_t kBeyondCache = 1 << 23;
constexpr size_t kValuesPerThread = 1 << 17;  // With fewer, a thread costs more than it saves.

inline size_t limit_threads(size_t n_threads, size_t n_values) {
  return std::clamp<size_t>(n_values / kValuesPerThread, 1, std::max<size_t>(n_threads, 1));
}

// The slot of a missing value. The first two follow the feature, or the whole of a joint call.
struct Missing {
  enum Rule { last, own, fixed } rule;
  int32_t code;
};

struct Column {
  const Locator* locator;
  const Buffer* values;
  const Buffer* mask;  // Or null.
};

// Several columns are the coordinates of one flat slot, or else a frame, with out's last axis for
// them.
struct Columns {
  const Column* first;
  size_t size;
  bool is_frame;
};

// Weights or values.
struct Numbers {
  const Buffer* array = nullptr;  // Null if there are none.
  int type = 0;
  const Buffer* mask = nullptr;
};

// The results of an interpolation outside the edges, and for missing values.
struct Ends {
  std::optional<double> left, right;
  double fill;
};

// These two return whether any value was NaN, NaT or masked, in any column.
// `starts` is None, or an int64 array: where each feature's codes or values begin.
bool index(Columns, const Buffer& out, Missing, nb::handle starts, size_t n_threads);
// `fill` is null, or the bytes of one result.
bool lookup(Columns, const Buffer& out, const Buffer& values, nb::handle starts, const char* fill,
            size_t n_threads);
void interpolate(const Column&, const Buffer& out, Numbers values, nb::handle starts, const Ends&,
                 size_t n_threads);
void locate(const Column&, const Buffer& segments, const Buffer& fractions, size_t n_threads);
// `kept_axes` has a bit for each axis with its own rows of totals. A count adds to what `parts`
// holds, and a summary needs zeros. With `counts_missing`, missing x has a slot after the last.
void count(Columns, Numbers weights, uint64_t kept_axes, const Buffer& parts, size_t n_threads,
           bool counts_missing = false);
void summarize(Columns, Numbers weights, Numbers values, uint64_t kept_axes, const Buffer& parts,
               size_t n_copies, size_t n_threads, bool with_extremes, bool counts_missing);

// These two take x of 8 or 16 bits. `table` has an entry for each bit pattern, and may have a
// second axis for the features on x's last. `tallies` has a row of int64 for each place on the kept
// axes.
void gather_by_value(const Buffer& table, const Buffer& x, const Buffer& out, size_t n_threads);
void tally_values(const Buffer& x, const Buffer& tallies, uint64_t kept_axes, size_t n_threads);

}  // namespace nubin
