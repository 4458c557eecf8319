// Binds the kernels that the general path calls. _kernels.pyi describes each function.
#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>

#include <forward_list>

#include "bindings/bindings.hpp"

namespace nubin {
namespace {

// Opens the arrays of one call, and keeps them open while it lives.
class Arguments {
 public:
  const Buffer* open(nb::handle array, bool writable = false) {
    return array.is_none() ? nullptr : &buffers_.emplace_front(array, writable);
  }

  const Buffer& output(nb::handle array) { return buffers_.emplace_front(array, true); }

  // Opens the columns, each of which is (locator, values, mask or None).
  Columns columns(const nb::tuple& all, bool is_frame = false) {
    for (const nb::handle column : all) {
      const nb::tuple fields = unpack_triple(column);
      columns_.push_back({nb::cast<const Locator*>(fields[0]), open(fields[1]), open(fields[2])});
      require(columns_.back().locator && columns_.back().values, "a column is incomplete");
    }
    require(!columns_.empty(), "there are no columns");
    return {columns_.data(), columns_.size(), is_frame};
  }

  // Opens an operand, which is None or (values, their type, mask or None).
  Numbers numbers(nb::handle operand) {
    if (operand.is_none()) return {};
    const nb::tuple fields = unpack_triple(operand);
    return {open(fields[0]), nb::cast<int>(fields[1]), open(fields[2])};
  }

 private:
  static nb::tuple unpack_triple(nb::handle item) {
    const auto fields = nb::cast<nb::tuple>(item);
    require(fields.size() == 3, "a column or an operand has three fields");
    return fields;
  }

  std::forward_list<Buffer> buffers_;
  std::vector<Column> columns_;
};

// Builds a locator. Each feature is (edges, their type, multiplier, divisor, edges passed, edges in
// all), of which the last four may be left out.
void construct_locator(Locator* self, const nb::tuple& features, int x_type, bool per_feature,
                       bool closed_left, bool include_outer, size_t cells, size_t n_values) {
  std::vector<Edges> all;
  for (const nb::handle feature : features) {
    const auto fields = nb::cast<nb::tuple>(feature);
    require(fields.size() >= 2, "edges need a type");
    const auto number = [&](size_t i, int64_t otherwise) {
      return i < fields.size() ? nb::cast<int64_t>(fields[i]) : otherwise;
    };
    Edges edges = view_edges(Buffer(fields[0]), int(number(1, 0)), closed_left, include_outer);
    edges.to_values = {number(2, 1), number(3, 1)};
    edges.are_thresholds = fields.size() > 4;
    const int64_t size = int64_t(edges.size), n_passed = number(4, 0), n_edges = number(5, size);
    require(edges.to_values.multiplier > 0 && edges.to_values.divisor > 0, "wrong ratio of units");
    require(0 <= n_passed && n_passed + size <= n_edges && n_edges <= kMaxEdges, "too many edges");
    edges.n_passed = int32_t(n_passed), edges.n_edges = int32_t(n_edges);
    all.push_back(edges);
  }
  require(per_feature || all.size() == 1, "wrong number of features");
  require(cells <= size_t(1) << 28, "too many cells");
  new (self) Locator(kernels(), all.data(), all.size(), x_type, per_feature, cells, n_values);
  self->owner = features;
}

nb::tuple plan(const Locator& locator) {
  require(locator.size() == 1 && locator[0].owned.table.words, "there is no single table");
  const OwnedTable& owned = locator[0].owned;
  const Table& table = owned.table;
  return nb::make_tuple(table.grid.n_terms, owned.n_cells, owned.fullest,
                        table.heap_depth ? 0 : table.n_levels, owned.bytes);
}

// Returns whether an option for missing values asks for the last slot.
bool is_last(nb::handle option) {
  return option.is_none() || (PyUnicode_Check(option.ptr()) && option.equal(nb::str("last")));
}

Missing read_missing(nb::handle nan) {
  if (is_last(nan)) return {Missing::last, 0};
  if (!PyUnicode_Check(nan.ptr())) return {Missing::fixed, nb::cast<int32_t>(nan)};
  require(nan.equal(nb::str("own")), "unknown rule for missing values");
  return {Missing::own, 0};
}

bool index_job(const nb::tuple& columns, bool is_frame, nb::handle out, nb::handle nan,
               nb::handle starts, size_t n_threads) {
  Arguments arguments;
  return index(arguments.columns(columns, is_frame), arguments.output(out), read_missing(nan),
               starts, n_threads);
}

bool lookup_job(const nb::tuple& columns, bool is_frame, nb::handle out_array, nb::handle values,
                nb::handle starts, nb::handle fill_array, size_t n_threads) {
  Arguments arguments;
  const Buffer& out = arguments.output(out_array);
  const Buffer* const fill = is_last(fill_array) ? nullptr : arguments.open(fill_array);
  require(!fill || fill->len == out.itemsize, "wrong size of fill");
  return lookup(arguments.columns(columns, is_frame), out, Buffer(values), starts,
                fill ? fill->bytes() : nullptr, n_threads);
}

void interpolate_job(const nb::tuple& columns, nb::handle out, nb::handle values, nb::handle starts,
                     std::optional<double> left, std::optional<double> right, double fill,
                     size_t n_threads) {
  require(columns.size() == 1, "only one column can be interpolated");
  Arguments arguments;
  interpolate(*arguments.columns(columns).first, arguments.output(out), arguments.numbers(values),
              starts, {left, right, fill}, n_threads);
}

void locate_job(const nb::tuple& columns, nb::handle segments, nb::handle fractions,
                size_t n_threads) {
  require(columns.size() == 1, "only one column can be located");
  Arguments arguments;
  locate(*arguments.columns(columns).first, arguments.output(segments), arguments.output(fractions),
         n_threads);
}

void count_job(const nb::tuple& columns, nb::handle weights, uint64_t kept_axes, nb::handle parts,
               size_t n_threads, bool counts_missing) {
  Arguments arguments;
  count(arguments.columns(columns), arguments.numbers(weights), kept_axes, arguments.output(parts),
        n_threads, counts_missing);
}

void summarize_job(const nb::tuple& columns, nb::handle weights, nb::handle values,
                   uint64_t kept_axes, nb::handle parts, size_t n_copies, size_t n_threads,
                   bool with_extremes, bool counts_missing) {
  Arguments arguments;
  summarize(arguments.columns(columns), arguments.numbers(weights), arguments.numbers(values),
            kept_axes, arguments.output(parts), n_copies, n_threads, with_extremes, counts_missing);
}

}  // namespace
}  // namespace nubin

NB_MODULE(_kernels, module) {
  using namespace nubin;
  // Tables that a daemon thread or a cache still holds at exit are no leak.
  nb::set_leak_warnings(false);
  module.attr("INTERFACE") = 8;
  module.attr("MAX_COORDINATES") = kMaxCoordinates;
  nb::class_<Locator>(module, "Locator")
      .def("__init__", &construct_locator)
      .def("can_interpolate",
           [](const Locator& locator) { return locator.subtraction() != Subtraction::none; })
      .def("plan", &plan);
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("index", &index_job, given, given, given, any, any, given);
  module.def("lookup", &lookup_job, given, given, given, given, any, any, given);
  module.def("interpolate", &interpolate_job, given, given, any, any, any, any, given, given);
  module.def("locate", &locate_job);
  module.def("count", &count_job, given, any, given, given, given, nb::arg() = false);
  module.def("summarize", &summarize_job, given, any, any, given, given, given, given,
             nb::arg() = true, nb::arg() = false);
  module.def("gather_by_value",
             [](nb::handle table, nb::handle x, nb::handle out, size_t n_threads) {
               gather_by_value(Buffer(table), Buffer(x), Buffer(out, true), n_threads);
             });
  module.def("tally_values",
             [](nb::handle x, nb::handle tallies, uint64_t kept_axes, size_t n_threads) {
               tally_values(Buffer(x), Buffer(tallies, true), kept_axes, n_threads);
             });
  module.def("order_of", [](nb::handle edges, int type) {
    return order_of(kernels(), view_edges(Buffer(edges), type, true, false));
  });
  module.def("advise_huge_pages", &advise_huge_pages);
  bind_vector_tables(module);
  bind_fast_path(module);
  bind_rows(module);
  bind_instruction_sets(module);
  bind_slot_statistics(module);
}
