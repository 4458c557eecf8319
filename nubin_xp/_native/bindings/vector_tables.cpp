// Tables whose entries are arrays, and the gradients of any table. All arrays are in C order.
#include "simd/vector_table_loops.hpp"

#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>

#include <deque>

#include "bindings/bindings.hpp"

namespace nubin {
namespace {

char* packed(const Buffer& array, size_t size, ptrdiff_t item_size) {
  require(array.size() == size && array.itemsize == item_size &&
              (size == 0 || PyBuffer_IsContiguous(&array, 'C')) &&
              std::uintptr_t(array.buf) % std::min<size_t>(size_t(item_size), 8) == 0,
          "wrong layout of an array");
  return array.bytes();
}

// Opens (table, starts, sizes, slots, fractions or None, left, right, fill).
struct OpenPicks : Picks {
  explicit OpenPicks(const nb::tuple& fields) : Picks{} {
    require(fields.size() == 8, "picks have eight fields");
    for (size_t i = 0; i < 5; ++i) {
      if (i < 4 || !fields[i].is_none()) buffers[i].open(fields[i]);
    }
    const Buffer& values = buffers[0];
    require(values.ndim == 2 && values.size() > 0, "wrong layout of values");
    item_size = values.itemsize, n_entries = size_t(values.shape[0]);
    table = packed(values, values.size(), item_size), length = size_t(values.shape[1]);
    n_features = buffers[1].size(), n_values = buffers[3].size();
    starts = buffers[1].items<int64_t>();
    sizes = reinterpret_cast<int64_t*>(packed(buffers[2], n_features, 8));
    slots = reinterpret_cast<int32_t*>(packed(buffers[3], n_values, 4));
    require(n_features > 0, "there are no features");
    for (size_t i = 0; i < n_features; ++i) {
      require(starts[i] >= 0 && sizes[i] > 0 && size_t(starts[i] + sizes[i]) <= n_entries,
              "too few values");
    }
    if (fields[4].is_none()) return;
    fractions = packed(buffers[4], n_values, item_size);
    has_left = nb::try_cast(fields[5], left), has_right = nb::try_cast(fields[6], right);
    fill = nb::cast<double>(fields[7]);
  }

  bool is_double() const {
    require(item_size == 4 || item_size == 8, "the values must be float32 or float64");
    return item_size == 8;
  }

  // Calls work(begin, end) for ranges that cover the values.
  template <class Work>
  void in_ranges(size_t n_threads, Work&& work) const {
    const size_t per_task = (size_t(1) << 18) / length + 1;
    ParallelFor parallel;
    parallel.run(n_values * length, (n_values + per_task - 1) / per_task, n_threads,
                 [&](size_t task) {
                   work(task * per_task, std::min(n_values, (task + 1) * per_task));
                   parallel.check_signals();
                 });
  }

  Buffer buffers[5];
  size_t n_values, n_entries;
  ptrdiff_t item_size;
};

// With a constant size, a copy is a few moves and no call.
template <size_t kSize>
void copy_entries(const Picks& picks, size_t begin, size_t end, size_t entry_size, const char* fill,
                  char* to) {
  const size_t n_bytes = kSize ? kSize : entry_size;
  const char* const table = picks.table;
  for_each_pick(picks, begin, end, [=](size_t i, int64_t slot, int64_t start, int64_t size) {
    const char* const entry = table + size_t(start + within(size, slot)) * n_bytes;
    std::memcpy(to + i * n_bytes, slot < 0 && fill ? fill : entry, n_bytes);
  });
}

void take_entries(const nb::tuple& fields, nb::handle fill_array, nb::handle out_array,
                  size_t n_threads) {
  const OpenPicks picks(fields);
  const Buffer out(out_array, true);
  char* const to = packed(out, picks.n_values * picks.length, picks.item_size);
  Buffer fill;
  if (!fill_array.is_none()) fill.open(fill_array), packed(fill, picks.length, picks.item_size);
  const size_t size = picks.length * size_t(picks.item_size);
  const auto copy = size == 3    ? copy_entries<3>
                    : size == 12 ? copy_entries<12>
                    : size == 16 ? copy_entries<16>
                    : size == 24 ? copy_entries<24>
                    : size == 32 ? copy_entries<32>
                    : size == 64 ? copy_entries<64>
                                 : copy_entries<0>;
  picks.in_ranges(n_threads, [&](size_t begin, size_t end) {
    copy(picks, begin, end, size, fill.bytes(), to);
  });
}

void blend_entries(const nb::tuple& fields, nb::handle out_array, size_t n_threads) {
  const OpenPicks picks(fields);
  const Buffer out(out_array, true);
  require(picks.fractions || picks.n_values == 0, "there are no fractions");
  char* const to = packed(out, picks.n_values * picks.length, picks.item_size);
  const auto kernel = kernels().blend[picks.is_double()];
  picks.in_ranges(n_threads, [&](size_t begin, size_t end) {
    const DefaultFloatMode float_mode;
    kernel(picks, begin, end, to);
  });
}

// One feature, or one column, of the values whose gradients are spread.
struct Strand {
  const Locator* locator;
  const Locator::Feature* feature;
  const char* x;
  ptrdiff_t stride;
  int64_t start, size;  // Of its entries.
  Knots knots;          // For an interpolation.
  bool in_floats;
};

constexpr size_t kMostParts = 8;  // They follow the size alone, so no sum depends on the threads.

// The backward pass of `lookup`, or of `interpolate`. `ends` says which of left, right and fill
// were given. Each column is (locator, values), and several stand side by side.
void spread_gradients(const nb::list& columns, nb::handle table_array, nb::handle starts_array,
                      bool interpolates, std::array<bool, 3> ends, nb::handle gradients_array,
                      nb::handle totals_array, nb::handle slopes_array, size_t n_threads) {
  const Kernels& chosen = kernels();
  const Buffer table(table_array), gradients(gradients_array);
  const ptrdiff_t item_size = table.itemsize;
  require(table.ndim > 0 && table.size() > 0 && (item_size == 4 || item_size == 8),
          "wrong layout of values");
  const size_t length = table.size() / size_t(table.shape[0]), n_values = gradients.size() / length;
  Buffer starts, totals, slopes;
  if (!starts_array.is_none()) starts.open(starts_array);
  if (!totals_array.is_none())
    totals.open(totals_array, true), packed(totals, table.size(), item_size);
  if (!slopes_array.is_none()) slopes.open(slopes_array, true), packed(slopes, n_values, item_size);
  packed(table, table.size(), item_size), packed(gradients, n_values * length, item_size);

  std::deque<Buffer> arrays;
  std::vector<Strand> strands;
  for (const nb::handle column : columns) {
    const auto [locator, array] = nb::cast<std::pair<const Locator*, nb::handle>>(column);
    require(locator && (locator->size() == 1 || columns.size() == 1), "wrong locator");
    const ptrdiff_t size = size_of(locator->x.type);
    const char* const x = packed(arrays.emplace_back(array), n_values / columns.size(), size);
    const Subtraction subtraction = interpolates ? locator->subtraction() : Subtraction::none;
    require(!interpolates || subtraction != Subtraction::none, "these edges cannot be subtracted");
    for (size_t i = 0; i < locator->size(); ++i) {
      const Locator::Feature& feature = (*locator)[i];
      require(!starts.buf || strands.size() < starts.size(), "wrong number of starts");
      const int64_t start = starts.buf ? starts.items<int64_t>()[strands.size()] : 0;
      const int64_t n_entries = feature.n_edges + !interpolates;
      require(start >= 0 && n_entries > 0 && start + n_entries <= table.shape[0], "too few values");
      const void* const edges =
          interpolates ? locator->wide_edges(chosen, feature, subtraction) : nullptr;
      strands.push_back({locator, &feature, x + ptrdiff_t(i) * size,
                         ptrdiff_t(locator->size()) * size, start, n_entries,
                         Knots{edges, nullptr, feature.n_edges, 0, 2, 0},
                         subtraction == Subtraction::floats});
    }
  }
  const size_t width = strands.size();
  require(width > 0 && n_values % width == 0, "wrong number of features");
  require(interpolates || !slopes.buf, "a look-up has no slopes");

  const size_t n_rows = n_values / width;
  const size_t n_parts = std::clamp<size_t>(
      gradients.size() / std::max<size_t>(1 << 17, 16 * table.size()), 1, kMostParts);
  std::vector<double> parts(totals.buf ? n_parts * table.size() : 0);
  const auto spread_run = [&](size_t column, size_t row, size_t n, double* part) {
    const Strand& strand = strands[column];
    const Stored stored = strand.locator->x;
    const char* const x = strand.x + ptrdiff_t(row) * strand.stride;
    const int32_t missing = interpolates || ends[2] ? -1 : strand.feature->last_slot;
    alignas(64) int32_t slots[kBlock];
    alignas(64) double wide[kBlock], fractions[kBlock];
    strand.locator->locate(chosen, *strand.feature, nullptr, x, strand.stride, n, missing, slots);
    if (interpolates) {
      const size_t padded = (n + kGroup - 1) / kGroup * kGroup;
      const Load* const loads = strand.in_floats ? chosen.load_double : chosen.load_wide;
      loads[int(stored.type)](x, strand.stride, n, stored.swapped, wide);
      std::fill(wide + n, wide + padded, 0), std::fill(slots + n, slots + padded, 0);
      (strand.in_floats ? chosen.interpolate_floats : chosen.interpolate_integers)(
          strand.knots, wide, slots, padded, reinterpret_cast<char*>(fractions));
    }
    const ptrdiff_t first = ptrdiff_t(row * width + column) * item_size;
    const Picks picks{table.bytes(),
                      length,
                      1,
                      &strand.start,
                      &strand.size,
                      slots,
                      interpolates ? fractions : nullptr,
                      ends[0],
                      ends[1],
                      0,
                      0,
                      0};
    const Gradients of{gradients.bytes() + first * ptrdiff_t(length), width, part,
                       slopes.buf && strand.in_floats ? slopes.bytes() + first : nullptr,
                       static_cast<const double*>(strand.knots.edges)};
    chosen.spread[item_size == 8](picks, of, n);
  };
  ParallelFor parallel;
  parallel.run(gradients.size(), n_parts, n_threads, [&](size_t part) {
    double* const own = totals.buf ? parts.data() + part * table.size() : nullptr;
    const size_t end = n_rows * (part + 1) / n_parts;
    for (size_t row = n_rows * part / n_parts; row < end; row += kBlock) {
      {
        const DefaultFloatMode float_mode;
        for (size_t i = 0; i < width; ++i) spread_run(i, row, std::min(kBlock, end - row), own);
      }
      if (row / kBlock % 64 == 63) parallel.check_signals();
    }
  });
  if (!totals.buf) return;
  const size_t n = table.size();
  for (size_t part = 1; part < n_parts; ++part) {
    for (size_t i = 0; i < n; ++i) parts[i] += parts[part * n + i];
  }
  if (item_size == 8) std::copy_n(parts.data(), n, static_cast<double*>(totals.buf));
  if (item_size == 4) std::copy_n(parts.data(), n, static_cast<float*>(totals.buf));
}

}  // namespace

void bind_entries(nb::module_& module) {
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("take_entries", &take_entries, given, any, given, given);
  module.def("blend_entries", &blend_entries);
  module.def("spread_gradients", &spread_gradients, given, given, any, given, given, given, any,
             any, given);
}

}  // namespace nubin
