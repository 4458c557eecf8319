// The Python face of the kernels. _kernels.pyi describes each function.
#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>

#include <string_view>

#include "maps.hpp"
#include "reductions.hpp"

namespace nubin {

#define NUBIN_BUILT(name, test) Kernels name##_kernels();
#define NUBIN_NOT_BUILT(name)
#include "instruction_sets.inc"
#undef NUBIN_BUILT
#undef NUBIN_NOT_BUILT

namespace {

struct Variant {
  const char* name;
  bool is_usable;
  Kernels kernels;
};

// None of these has a destructor, since a daemon thread may still be in a kernel at exit.
[[maybe_unused]] const Cpu cpu;
const Variant variants[] = {
#define NUBIN_BUILT(name, test) {#name, test, test ? name##_kernels() : Kernels{}},
#define NUBIN_NOT_BUILT(name) {#name, false, {}},
#include "instruction_sets.inc"
};
std::atomic<const Variant*> current_variant{variants};

const Kernels& kernels() { return current_variant.load(std::memory_order_relaxed)->kernels; }

PyObject* const* items_of(const nb::tuple& columns) {
  require(columns.size() > 0, "there are no columns");
  return &PyTuple_GET_ITEM(columns.ptr(), 0);
}

// The columns of a call that writes `out`: joint ones, or ones side by side on its last axis.
class Mappings {
 public:
  Mappings(const nb::tuple& columns, bool side_by_side, Missing missing, nb::handle out_array)
      : out(out_array, true) {
    PyObject* const* const items = items_of(columns);
    if (!side_by_side) {
      only_ = &joint_.emplace(kernels(), items, columns.size(), missing, out, std::nullopt);
      n_features = only_->traversal.locator().size();
      return;
    }
    for (n_features = 0; n_features < columns.size(); ++n_features) {
      sides_.push_back(
          std::make_unique<Mapping>(kernels(), items + n_features, 1, missing, out, n_features));
      require(!sides_.back()->traversal.locator().per_feature, "a column has features of its own");
      all_sides_.push_back(sides_.back().get());
    }
  }

  size_t n_slots(size_t feature) const {
    return only_ ? only_->traversal.n_slots(feature) : sides_[feature]->traversal.n_slots(0);
  }

  template <class Sink>
  void run(size_t n_threads, const Sink& sink) const {
    only_ ? fill(&only_, 1, n_threads, sink) : fill(all_sides_.data(), n_features, n_threads, sink);
  }

  const Buffer out;
  size_t n_features;

 private:
  std::optional<Mapping> joint_;
  const Mapping* only_ = nullptr;
  std::vector<std::unique_ptr<Mapping>> sides_;
  std::vector<const Mapping*> all_sides_;
};

void index(const nb::tuple& columns, bool side_by_side, nb::handle out, nb::handle nan,
           nb::handle starts_array, size_t n_threads) {
  const Missing missing = nan.is_none() ? Missing{Missing::last, 0}
                          : PyUnicode_Check(nan.ptr())
                              ? Missing{Missing::own, 0}
                              : Missing{Missing::fixed, nb::cast<int32_t>(nan)};
  const Mappings mappings(columns, side_by_side, missing, out);
  const ptrdiff_t size = mappings.out.itemsize;
  require(size <= 8 && kernels().store[size], "wrong size of indices");
  const Starts starts(starts_array, mappings.n_features);
  mappings.run(n_threads, IndexSink{kernels().store[size], starts});
}

void lookup(const nb::tuple& columns, bool side_by_side, nb::handle out, nb::handle values_array,
            nb::handle starts_array, nb::handle fill_bytes, size_t n_threads) {
  const bool has_fill = !fill_bytes.is_none();
  const Mappings mappings(columns, side_by_side, {has_fill ? Missing::fixed : Missing::last, -1},
                          out);
  const Buffer values(values_array);
  Buffer fill;
  if (has_fill) fill.open(fill_bytes);
  const ptrdiff_t size = mappings.out.itemsize;
  require(values.itemsize == size && values.ndim == 1 && (!has_fill || fill.len == size),
          "wrong layout of values");
  std::vector<char> packed;
  if (values.strides[0] != size) {
    packed.resize(size_t(values.len));
    for (size_t i = 0; i < values.size(); ++i) {
      std::memcpy(&packed[i * size_t(size)], values.bytes() + ptrdiff_t(i) * values.strides[0],
                  size_t(size));
    }
  }
  const char* const table = packed.empty() ? values.bytes() : packed.data();
  const Starts starts(starts_array, mappings.n_features);
  for (size_t i = 0; i < mappings.n_features; ++i) {
    require(starts[i] >= 0 && size_t(starts[i]) + mappings.n_slots(i) <= values.size(),
            "too few values");
  }
  // clang-format off
  switch (size) {
    case 1: return mappings.run(n_threads, LookupSink<1>{table, fill.bytes(), starts});
    case 2: return mappings.run(n_threads, LookupSink<2>{table, fill.bytes(), starts});
    case 4: return mappings.run(n_threads, LookupSink<4>{table, fill.bytes(), starts});
    case 8: return mappings.run(n_threads, LookupSink<8>{table, fill.bytes(), starts});
    default: require(false, "wrong size of values");
  }
  // clang-format on
}

void interpolate(const nb::tuple& columns, nb::handle out, nb::handle edges_array,
                 bool subtracts_integers, nb::handle values_array, nb::handle starts_array,
                 std::optional<double> left, std::optional<double> right, double fill,
                 size_t n_threads) {
  require(columns.size() == 1, "only one column can be interpolated");
  const Mappings mappings(columns, false, {Missing::fixed, -1}, out);
  const Buffer edges(edges_array), values(values_array);
  const Starts starts(starts_array, mappings.n_features);
  std::vector<Knots> knots(mappings.n_features);
  for (size_t i = 0, first_edge = 0; i < knots.size(); ++i) {
    const size_t n = mappings.n_slots(i) - 1;
    require(n > 0 && first_edge + n <= edges.size() && starts[i] >= 0 &&
                size_t(starts[i]) + n <= values.size(),
            "too few knots");
    const double* const own = values.items<double>() + starts[i];
    knots[i] = {edges.items<uint64_t>() + first_edge, own, int32_t(n), left.value_or(own[0]),
                right.value_or(own[n - 1]),           fill};
    first_edge += n;
  }
  const ptrdiff_t size = mappings.out.itemsize;
  require(size == 4 || size == 8, "wrong size of results");
  mappings.run(n_threads, InterpolateSink{knots.data(), subtracts_integers, size == 8});
}

// The pass of a reduction. An operand is None, or (values, their type, mask or None).
struct Reducing {
  Reducing(const nb::tuple& columns, nb::handle weights_fields, nb::handle values_fields,
           uint64_t kept_axes, nb::handle parts_array)
      : traversal(kernels(), items_of(columns), columns.size(), {Missing::fixed, 0}),
        weights(add(weights_fields)),
        values(add(values_fields)),
        n_rows(traversal.keep_axes(kept_axes)),
        parts(parts_array, true) {
    traversal.send_missing_past_the_slots();
    traversal.plan();
  }

  template <class Record>
  size_t n_parts() const {
    const size_t part = n_rows * traversal.width * sizeof(Record);
    require(parts.len > 0 && size_t(parts.len) % part == 0, "wrong size of totals");
    return size_t(parts.len) / part;
  }

  Operand add(nb::handle operand) {
    if (operand.is_none()) return {};
    const auto fields = nb::cast<nb::tuple>(operand);
    require(fields.size() == 3, "an operand has three fields");
    if (!fields[2].is_none()) traversal.add_mask(fields[2]);
    return traversal.add_numbers(Buffer(fields[0]), nb::cast<int>(fields[1]));
  }

  Traversal traversal;
  const Operand weights, values;
  const size_t n_rows;
  const Buffer parts;
};

void count(const nb::tuple& columns, nb::handle weights, uint64_t kept_axes, nb::handle parts,
           size_t n_threads) {
  const Reducing job(columns, weights, nb::none(), kept_axes, parts);
  if (job.traversal.walk.size == 0) return;
  const auto run = [&](auto counter, auto zero) {
    counter.run(job.parts.items<decltype(zero)>(), job.n_parts<decltype(zero)>(), n_threads);
  };
  if (!job.weights) {
    run(Counter<uint64_t, false>(job.traversal, job.weights, job.n_rows), uint64_t{});
  } else if (is_float(job.weights.stored.type)) {
    run(Counter<double, true>(job.traversal, job.weights, job.n_rows), double{});
  } else {
    run(Counter<uint64_t, true>(job.traversal, job.weights, job.n_rows), uint64_t{});
  }
}

template <bool kWeighted, bool kHasValues>
void summarize_with(const Reducing& job, size_t n_copies, size_t n_threads) {
  using Record = typename Summarizer<kWeighted, kHasValues>::Record;
  Summarizer<kWeighted, kHasValues>(job.traversal, job.weights, job.values, job.n_rows)
      .run(reinterpret_cast<Record*>(job.parts.items<double>()), job.n_parts<Record>(), n_copies,
           n_threads);
}

void summarize(const nb::tuple& columns, nb::handle weights, nb::handle values, uint64_t kept_axes,
               nb::handle parts, size_t n_copies, size_t n_threads) {
  const Reducing job(columns, weights, values, kept_axes, parts);
  require(job.weights || job.values, "there is nothing to summarize");
  if (job.traversal.walk.size == 0) return;
  if (!job.values) return summarize_with<true, false>(job, n_copies, n_threads);
  job.weights ? summarize_with<true, true>(job, n_copies, n_threads)
              : summarize_with<false, true>(job, n_copies, n_threads);
}

nb::tuple plan(const Locator& locator) {
  require(locator.size() == 1 && locator[0].owned.table.words, "there is no single table");
  const OwnedTable& owned = locator[0].owned;
  const Table& table = owned.table;
  return nb::make_tuple(table.grid.logarithmic, owned.n_cells, owned.fullest,
                        table.heap_depth ? 0 : table.n_levels, owned.bytes);
}

// The cell of each of some doubles, in a table for 64-bit values.
nb::list cells_of(const Locator& locator, nb::handle reals_array) {
  require(locator.size() == 1 && size_of(locator.x.type) == 8, "there is no single 64-bit table");
  const Buffer buffer(reals_array);
  std::vector<double> reals(buffer.items<double>(), buffer.items<double>() + buffer.size());
  reals.resize(buffer.size() + kGroup);
  std::vector<uint32_t> keys(reals.size());
  const Grid& grid = locator[0].owned.table.grid;
  kernels().find_keys[1](grid, reals.data(), reals.size() / kGroup * kGroup, keys.data());
  nb::list cells;
  for (size_t i = 0; i < buffer.size(); ++i) cells.append(keys[i] >> grid.fine_bits);
  return cells;
}

nb::list instruction_sets(bool only_usable) {
  nb::list names;
  for (const Variant& variant : variants) {
    if (variant.is_usable || !only_usable) names.append(variant.name);
  }
  return names;
}

void use_isa(const char* name) {
  for (const Variant& variant : variants) {
    if (variant.is_usable && std::string_view(name) == variant.name)
      return void(current_variant = &variant);
  }
  require(false, "this CPU cannot run that instruction set");
}

}  // namespace
}  // namespace nubin

NB_MODULE(_kernels, module) {
  using namespace nubin;
  // Tables that a daemon thread or a cache still holds at exit are no leak.
  nb::set_leak_warnings(false);
  module.attr("INTERFACE") = 2;
  module.attr("MAX_COORDINATES") = kMaxCoordinates;
  nb::class_<Locator>(module, "Locator")
      .def("__init__",
           [](Locator* self, nb::handle features, int x_type, bool per_feature, bool closed_left,
              bool last_closed_left, size_t cells, size_t n_values) {
             new (self) Locator(kernels(), features, x_type, per_feature, closed_left,
                                last_closed_left, cells, n_values);
           })
      .def("plan", &plan)
      .def("cells_of", &cells_of);
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("index", &nubin::index, given, given, given, any, any, given);
  module.def("lookup", &lookup, given, given, given, given, any, any, given);
  module.def("interpolate", &nubin::interpolate, given, given, given, given, given, any, any, any,
             given, given);
  module.def("count", &count, given, any, given, given, given);
  module.def("summarize", &summarize, given, any, any, given, given, given, given);
  module.def("order_of", [](nb::handle edges, int type) {
    const ExactFloats exact;
    return order_of(kernels(), Locator::edges_of(Buffer(edges), type));
  });
  module.def("advise_huge_pages", &advise_huge_pages);
  module.def("current_isa", [] { return current_variant.load()->name; });
  module.def("known_isas", [] { return instruction_sets(false); });
  module.def("usable_isas", [] { return instruction_sets(true); });
  module.def("use_isa", &use_isa);
}
