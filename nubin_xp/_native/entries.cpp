// Tables whose entries are arrays, and the gradients of any table. All arrays are in C order.
#include "entries.hpp"

#include <nanobind/stl/optional.h>

#include "bindings.hpp"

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

  // Calls work(begin, end, part) for ranges of the values, in order within each part.
  template <class Work>
  void in_parts(size_t n_parts, size_t n_threads, Work&& work) const {
    const size_t between_checks = (size_t(1) << 20) / length + 1;
    ParallelFor parallel;
    parallel.run(n_values * length, n_parts, n_threads, [&](size_t part) {
      const size_t end = n_values * (part + 1) / n_parts;
      for (size_t begin = n_values * part / n_parts; begin < end; begin += between_checks) {
        work(begin, std::min(end, begin + between_checks), part);
        parallel.check_signals();
      }
    });
  }

  size_t n_tasks() const { return n_values * length / (1 << 18) + 1; }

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
  picks.in_parts(picks.n_tasks(), n_threads, [&](size_t begin, size_t end, size_t) {
    copy(picks, begin, end, size, fill.bytes(), to);
  });
}

void blend_entries(const nb::tuple& fields, nb::handle out_array, size_t n_threads) {
  const OpenPicks picks(fields);
  const Buffer out(out_array, true);
  require(picks.fractions || picks.n_values == 0, "there are no fractions");
  char* const to = packed(out, picks.n_values * picks.length, picks.item_size);
  const auto kernel = kernels().blend[picks.is_double()];
  picks.in_parts(picks.n_tasks(), n_threads, [&](size_t begin, size_t end, size_t) {
    const ExactFloats exact;
    kernel(picks, begin, end, to);
  });
}

void spread_gradients(const nb::tuple& fields, nb::handle gradients_array, nb::handle parts_array,
                      nb::handle slopes_array, size_t n_threads) {
  const OpenPicks picks(fields);
  const Buffer gradients(gradients_array);
  const char* const from = packed(gradients, picks.n_values * picks.length, picks.item_size);
  const size_t part_size = picks.n_entries * picks.length;
  Buffer parts, slopes;
  size_t n_parts = picks.n_tasks();
  if (!parts_array.is_none()) {
    parts.open(parts_array, true), n_parts = parts.size() / part_size;
    packed(parts, std::max<size_t>(n_parts, 1) * part_size, 8);
  }
  if (!slopes_array.is_none())
    slopes.open(slopes_array, true), packed(slopes, picks.n_values, picks.item_size);
  require(parts.buf || picks.fractions || picks.n_values == 0, "there is nothing to write");
  const auto kernel = kernels().spread[picks.is_double()];
  picks.in_parts(n_parts, n_threads, [&](size_t begin, size_t end, size_t part) {
    double* const totals = parts.buf ? static_cast<double*>(parts.buf) + part * part_size : nullptr;
    kernel(picks, begin, end, from, totals, slopes.buf);
  });
}

}  // namespace

void bind_entries(nb::module_& module) {
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("take_entries", &take_entries, given, any, given, given);
  module.def("blend_entries", &blend_entries);
  module.def("spread_gradients", &spread_gradients, given, given, any, any, given);
}

}  // namespace nubin
