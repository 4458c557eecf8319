// Tables whose entries are arrays, and the gradients of any table. All arrays are in C order, and
// the features of x take turns.
#include <nanobind/stl/optional.h>

#include "bindings/bindings.hpp"
#include "simd/vector_table_loops.hpp"

namespace nubin {
namespace {

constexpr size_t kNumbersPerTask = 1 << 18;
constexpr size_t kMostParts = 8;  // They follow the size alone, so no sum depends on the threads.

// Returns the memory of an array, after checking that it is contiguous and has this size.
char* require_packed(const Buffer& array, size_t size, ptrdiff_t item_size) {
  require(array.size() == size && array.itemsize == item_size &&
              (size == 0 || array.is_in_c_order()) &&
              std::uintptr_t(array.buf) % std::min<size_t>(size_t(item_size), 8) == 0,
          "wrong layout of an array");
  return array.bytes();
}

// The entries of all features, along the first axis of one array.
class EntryTable {
 public:
  // With no `starts`, there is one feature.
  EntryTable(nb::handle array, nb::handle starts) : buffer(array) {
    require(buffer.ndim > 0 && buffer.size() > 0, "wrong layout of values");
    require_packed(buffer, buffer.size(), buffer.itemsize);
    n_entries = size_t(buffer.shape[0]), length = buffer.size() / n_entries;
    entry_size = length * size_t(buffer.itemsize);
    if (!starts.is_none()) {
      starts_buffer_.open(starts);
      starts_ = starts_buffer_.items<int64_t>(), n_features = starts_buffer_.size();
    }
    require(n_features > 0, "there are no features");
  }

  // Returns the first entry of a feature, after checking that so many follow.
  size_t start_of(size_t feature, size_t n_own) const {
    const size_t start = starts_ ? size_t(starts_[feature]) : 0;
    require(n_own > 0 && start < n_entries && n_own <= n_entries - start, "too few values");
    return start;
  }

  bool has_doubles() const {
    require(buffer.itemsize == 4 || buffer.itemsize == 8, "the values must be float32 or float64");
    return buffer.itemsize == 8;
  }

  const Buffer buffer;
  size_t n_entries, length, entry_size, n_features = 1;

 private:
  Buffer starts_buffer_;
  const int64_t* starts_ = nullptr;
};

// Calls work(begin, end) for ranges that cover the rows, each of which has so many numbers.
template <class Work>
void for_each_range(size_t n_rows, size_t row_size, size_t n_threads, Work&& work) {
  const size_t per_task = kNumbersPerTask / row_size + 1;
  ParallelFor parallel;
  parallel.run(n_rows * row_size, (n_rows + per_task - 1) / per_task, n_threads, [&](size_t task) {
    work(task * per_task, std::min(n_rows, (task + 1) * per_task));
    parallel.check_signals();
  });
}

// Copies the entry of each slot. With a constant size, a copy is a few moves and no call.
template <size_t kSize>
void copy_entries(const EntryTable& table, const std::vector<size_t>& starts, const int32_t* slots,
                  size_t begin, size_t end, const char* fill, char* to) {
  const size_t size = kSize ? kSize : table.entry_size, n_entries = table.n_entries;
  const char* const entries = table.buffer.bytes();
  const auto copy = [=](size_t i, size_t start) {
    const char* const entry = entries + clamp_to_table(int64_t(start) + slots[i], n_entries) * size;
    std::memcpy(to + i * size, slots[i] < 0 && fill ? fill : entry, size);
  };
  if (starts.size() == 1) {
    for (size_t i = begin, start = starts[0]; i < end; ++i) copy(i, start);
    return;
  }
  const size_t* const first = starts.data();
  for (size_t i = begin, n_features = starts.size(), feature = begin % n_features; i < end; ++i) {
    copy(i, first[feature]);
    feature = feature + 1 < n_features ? feature + 1 : 0;
  }
}

// Writes the entry of each slot, or `fill` for a negative one.
void take_entries(nb::handle table_array, nb::handle starts_array, nb::handle slots_array,
                  nb::handle fill_array, nb::handle out_array, size_t n_threads) {
  const EntryTable table(table_array, starts_array);
  const Buffer slots(slots_array), out(out_array, true);
  const int32_t* const all_slots = slots.items<int32_t>();
  char* const to = require_packed(out, slots.size() * table.length, table.buffer.itemsize);
  Buffer fill;
  if (!fill_array.is_none())
    fill.open(fill_array), require_packed(fill, table.length, table.buffer.itemsize);
  std::vector<size_t> starts(table.n_features);
  for (size_t i = 0; i < starts.size(); ++i) starts[i] = table.start_of(i, 1);
  const size_t size = table.entry_size;
  const auto copy = size == 3    ? copy_entries<3>
                    : size == 12 ? copy_entries<12>
                    : size == 16 ? copy_entries<16>
                    : size == 24 ? copy_entries<24>
                    : size == 32 ? copy_entries<32>
                    : size == 64 ? copy_entries<64>
                                 : copy_entries<0>;
  for_each_range(slots.size(), table.length, n_threads, [&](size_t begin, size_t end) {
    copy(table, starts, all_slots, begin, end, fill.bytes(), to);
  });
}

// The values of a look-up or an interpolation, which it locates in their tables block by block.
class TableCall {
 public:
  // The fields are (locator, x, mask, table, starts, interpolates, left, right, fill). A look-up's
  // `fill` only says whether it has one.
  explicit TableCall(const nb::tuple& fields)
      : table(fields[3], fields[4]),
        interpolates(nb::cast<bool>(fields[5])),
        locator_(nb::cast<const Locator&>(fields[0])),
        x_(fields[1]),
        has_fill_(!fields[8].is_none()),
        subtraction_(interpolates ? locator_.subtraction() : Subtraction::none) {
    n_rows = x_.size() / table.n_features, row_size = table.n_features * table.length;
    require(locator_.size() == table.n_features, "wrong number of features");
    require(!interpolates || subtraction_ != Subtraction::none, "these edges cannot be subtracted");
    require_packed(x_, n_rows * table.n_features, size_of(locator_.x.type));
    if (!fields[2].is_none()) mask_.open(fields[2]), require_packed(mask_, x_.size(), 1);
    const auto left = nb::cast<std::optional<double>>(fields[6]);
    const auto right = nb::cast<std::optional<double>>(fields[7]);
    const double fill = nb::cast<std::optional<double>>(fields[8]).value_or(0);
    for (size_t i = 0; i < table.n_features; ++i) {
      const size_t n_entries = size_t(locator_[i].n_edges) + !interpolates;
      const void* const edges =
          interpolates ? locator_.wide_edges(kernels_, locator_[i], subtraction_) : nullptr;
      const char* const entries =
          table.buffer.bytes() + table.start_of(i, n_entries) * table.entry_size;
      blocks_.push_back({entries, n_entries, table.length, static_cast<const double*>(edges), 0,
                         table.n_features, nullptr, nullptr, nullptr, left.has_value(),
                         right.has_value(), left.value_or(0), right.value_or(0), fill});
    }
  }

  bool has_float_edges() const { return subtraction_ == Subtraction::floats; }

  // Calls visit(block, the position of its first value in x) for each block of these rows.
  template <class Visit>
  void for_each_block(size_t begin, size_t end, Visit&& visit) const {
    const DefaultFloatMode float_mode;
    alignas(64) int32_t slots[kBlock];
    alignas(64) double fractions[kBlock], wide[kBlock];
    for (size_t row = begin; row < end; row += kBlock) {
      for (size_t feature = 0; feature < table.n_features; ++feature) {
        const size_t first = row * table.n_features + feature;
        TableBlock block = blocks_[feature];
        block.n_values = std::min(kBlock, end - row);
        block.slots = slots, block.fractions = interpolates ? fractions : nullptr;
        block.x = wide;
        locate(locator_[feature], block, first, slots, wide, fractions);
        visit(block, first);
      }
    }
  }

  const EntryTable table;
  const bool interpolates;
  size_t n_rows, row_size;  // A row has one value of each feature, and so many numbers as results.

 private:
  void locate(const Locator::Feature& feature, const TableBlock& block, size_t first,
              int32_t* slots, double* wide, double* fractions) const {
    const char* const x = x_.bytes() + ptrdiff_t(first) * x_.itemsize;
    const ptrdiff_t step = ptrdiff_t(block.step), stride = step * x_.itemsize;
    const size_t n = block.n_values, padded = round_up(n, kSmallestGroup);
    const int32_t missing = has_fill_ ? -1 : feature.last_slot;
    locator_.locate(kernels_, feature, nullptr, x, stride, n, missing, slots);
    if (mask_.buf) kernels_.apply_mask(mask_.bytes() + first, step, n, missing, slots);
    if (!interpolates) return;
    const Load* const loads = has_float_edges() ? kernels_.load_double : kernels_.load_wide;
    loads[int(locator_.x.type)](x, stride, n, locator_.x.swapped, wide);
    std::fill(wide + n, wide + padded, 0), std::fill(slots + n, slots + padded, 0);
    const Knots knots{block.edges, nullptr, feature.n_edges, 0, 2, 0};
    (has_float_edges() ? kernels_.interpolate_floats : kernels_.interpolate_integers)(
        knots, wide, slots, padded, reinterpret_cast<char*>(fractions));
  }

  const Kernels& kernels_ = kernels();
  const Locator& locator_;
  const Buffer x_;
  Buffer mask_;
  const bool has_fill_;
  const Subtraction subtraction_;
  std::vector<TableBlock> blocks_;  // For each feature, with no values yet.
};

// Writes the gradient of the table to `totals` and that of x to `slopes`, each unless it is None.
void differentiate_table(const nb::tuple& fields, nb::handle gradients_array,
                         nb::handle totals_array, nb::handle slopes_array, size_t n_threads) {
  const TableCall call(fields);
  const Buffer gradients(gradients_array), &table = call.table.buffer;
  const TableBackward backward = kernels().table_backward[call.table.has_doubles()];
  const ptrdiff_t item_size = table.itemsize;
  const size_t n_rows = call.n_rows, size = table.size();
  require_packed(gradients, n_rows * call.row_size, item_size);
  Buffer totals, slopes;
  if (!totals_array.is_none())
    totals.open(totals_array, true), require_packed(totals, size, item_size);
  if (!slopes_array.is_none()) {
    require(call.has_float_edges(), "only an interpolation among floats has slopes");
    slopes.open(slopes_array, true),
        require_packed(slopes, n_rows * call.table.n_features, item_size);
  }

  const size_t n_parts =
      std::clamp<size_t>(gradients.size() / std::max<size_t>(1 << 17, 16 * size), 1, kMostParts);
  std::vector<double> parts(totals.buf ? n_parts * size : 0);
  ParallelFor parallel;
  parallel.run(gradients.size(), n_parts, n_threads, [&](size_t part) {
    const auto visit = [&](const TableBlock& block, size_t first) {
      const ptrdiff_t start = (static_cast<const char*>(block.entries) - table.bytes()) / item_size;
      backward(block, gradients.bytes() + first * call.table.entry_size,
               totals.buf ? parts.data() + part * size + start : nullptr,
               slopes.buf ? slopes.bytes() + ptrdiff_t(first) * item_size : nullptr);
    };
    const size_t end = n_rows * (part + 1) / n_parts;
    for (size_t row = n_rows * part / n_parts; row < end; row += 64 * kBlock) {
      call.for_each_block(row, std::min(end, row + 64 * kBlock), visit);
      parallel.check_signals();
    }
  });
  if (!totals.buf) return;
  for (size_t part = 1; part < n_parts; ++part) {
    for (size_t i = 0; i < size; ++i) parts[i] += parts[part * size + i];
  }
  if (item_size == 8) std::copy_n(parts.data(), size, static_cast<double*>(totals.buf));
  if (item_size == 4) std::copy_n(parts.data(), size, static_cast<float*>(totals.buf));
}

}  // namespace

void interpolate_vectors(const nb::tuple& fields, nb::handle out_array, size_t n_threads) {
  const TableCall call(fields);
  const Buffer out(out_array, true);
  require(call.interpolates, "a look-up has no fractions");
  char* const to = require_packed(out, call.n_rows * call.row_size, call.table.buffer.itemsize);
  const BlendEntries blend = kernels().blend_entries[call.table.has_doubles()];
  for_each_range(call.n_rows, call.row_size, n_threads, [&](size_t begin, size_t end) {
    call.for_each_block(begin, end, [&](const TableBlock& block, size_t first) {
      blend(block, to + first * call.table.entry_size);
    });
  });
}

void bind_vector_tables(nb::module_& module) {
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("take_entries", &take_entries, given, any, given, any, given, given);
  module.def("interpolate_vectors", &interpolate_vectors);
  module.def("differentiate_table", &differentiate_table, given, given, any, any, given);
}

}  // namespace nubin
