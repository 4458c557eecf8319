// Statistics of values whose slots are known. _engines/native/slots.py has the stubs.
#include "bindings/bindings.hpp"
#include "common/parallel.hpp"
#include "ops/selection.hpp"

namespace nubin {
namespace {

using nb::handle;

Layers layers_in(const Buffer& array, int code, const Buffer& positions, bool as_doubles) {
  const auto [type, swapped] = Stored(code);
  require(!swapped && array.itemsize == size_of(type), "wrong type of layers");
  require(array.ndim == 2 && size_t(array.shape[1]) == positions.size(), "wrong shape of layers");
  return {array.bytes(),
          size_t(array.shape[0]),
          size_t(array.shape[1]),
          array.strides[0],
          array.strides[1],
          (as_doubles ? kernels().load_double : kernels().load_wide)[int(type)],
          size_of(type) != 8 || is_float(type) != as_doubles};
}

// Calls work(groups, totals) on threads. A layer's sums keep their order.
template <class Work>
void on_groups(const Buffer& positions, const Layers& layers, const Buffer& totals, size_t n_fields,
               size_t n_threads, Work&& work) {
  const size_t n_groups = (layers.n_layers + kLayers - 1) / kLayers;
  require(totals.ndim == 4 && size_t(totals.shape[0]) == n_groups &&
              size_t(totals.shape[2]) == n_fields && size_t(totals.shape[3]) == kLayers,
          "wrong shape of totals");
  void* const sums = totals.items<uint64_t>();
  require(std::uintptr_t(sums) % kLineBytes == 0, "the totals must start a cache line");
  const int32_t* const known = positions.items<int32_t>();
  const size_t n_tasks = std::min(n_groups, n_threads), n_totals = size_t(totals.shape[1]);
  ParallelFor().run(layers.n_layers * layers.n_entries, n_tasks, n_threads, [&](size_t task) {
    const ExactFloats exact;
    work(Groups{n_groups * task / n_tasks, n_groups * (task + 1) / n_tasks, known, n_totals}, sums);
  });
}

void add_layers(handle positions_object, handle weights_object, int type, handle totals_object,
                size_t n_threads) {
  const Buffer positions(positions_object), array(weights_object), totals(totals_object, true);
  const bool are_floats = is_float(Stored(type).type);
  const Layers weights = layers_in(array, type, positions, are_floats);
  const AddLayers add = are_floats ? kernels().add_float_layers : kernels().add_integer_layers;
  on_groups(positions, weights, totals, 1, n_threads,
            [&](Groups groups, void* sums) { add(groups, weights, sums); });
}

void summarize_layers(handle positions_object, handle weights_object, int weight_type,
                      handle values_object, int value_type, bool is_bounded, handle records_object,
                      size_t n_threads) {
  const Buffer positions(positions_object), array(values_object), totals(records_object, true);
  const bool is_weighted = !weights_object.is_none();
  const Buffer weight_array(is_weighted ? weights_object : values_object);
  const Layers values = layers_in(array, value_type, positions, true);
  const Layers weights =
      layers_in(weight_array, is_weighted ? weight_type : value_type, positions, true);
  require(weights.n_layers == values.n_layers, "the weights have other layers");
  const SummarizeLayers add = is_weighted  ? kernels().summarize_weighted_layers
                              : is_bounded ? kernels().summarize_bounded_layers
                                           : kernels().summarize_layers;
  on_groups(positions, values, totals, kLayerFields, n_threads,
            [&](Groups groups, void* records) { add(groups, weights, values, records); });
}

template <class Visit>
void with_real(const Buffer& array, Visit&& visit) {
  return array.itemsize == 4 ? visit(array.items<float>()) : visit(array.items<double>());
}

// Appends each value that is not NaN to the group at its position, while that has room.
void group_values(handle positions_object, handle values_object, handle ends_object,
                  handle limits_object, handle grouped_object) {
  const Buffer positions(positions_object), values(values_object), ends(ends_object, true);
  const Buffer limits(limits_object), grouped(grouped_object, true);
  require(positions.size() == values.size() && ends.size() == limits.size(), "wrong sizes");
  const int64_t *const at = positions.items<int64_t>(), *const limit = limits.items<int64_t>();
  int64_t* const end = ends.items<int64_t>();
  with_real(grouped, [&](auto* to) {
    const auto* const from = values.items<std::remove_pointer_t<decltype(to)>>();
    const size_t n = values.size(), n_groups = ends.size(), room = grouped.size();
    ParallelFor().run(n, 1, 1, [&](size_t) {
      for (size_t i = 0; i < n; ++i) {
        const auto group = size_t(at[i]);
        if (group >= n_groups || from[i] != from[i]) continue;
        const auto place = size_t(end[group]);
        if (place >= std::min(size_t(limit[group]), room)) continue;
        to[place] = from[i], end[group] = int64_t(place + 1);
      }
    });
  });
}

// `ranks` has a row for each group. They ascend, and count from the start of `grouped`.
void select_ranks(handle grouped_object, handle starts_object, handle ends_object,
                  handle ranks_object, size_t n_threads) {
  const Buffer grouped(grouped_object, true), starts(starts_object), ends(ends_object);
  const Buffer ranks(ranks_object);
  const size_t n_groups = starts.size(), n_tasks = std::min<size_t>(n_groups, 256);
  require(ranks.ndim == 2 && size_t(ranks.shape[0]) == n_groups && ends.size() == n_groups,
          "wrong sizes");
  const int64_t *const start = starts.items<int64_t>(), *const end = ends.items<int64_t>();
  const int64_t *const rows = ranks.items<int64_t>(), width = ranks.shape[1];
  for (size_t i = 0; i < n_groups; ++i) {
    const int64_t* const row = rows + int64_t(i) * width;
    require(
        0 <= start[i] && start[i] <= end[i] && size_t(end[i]) <= grouped.size() &&
            (start[i] == end[i] || width == 0 ||
             (std::is_sorted(row, row + width) && start[i] <= row[0] && row[width - 1] < end[i])),
        "the ranks do not lie in their groups");
  }
  with_real(grouped, [&](auto* base) {
    ParallelFor().run(grouped.size(), n_tasks, n_threads, [&](size_t task) {
      const ExactFloats exact;
      for (size_t i = n_groups * task / n_tasks; i < n_groups * (task + 1) / n_tasks; ++i) {
        const int64_t* const row = rows + int64_t(i) * width;
        const int depth = 3 * bit_length(uint64_t(end[i] - start[i]));
        select(base, base + start[i], base + end[i], row, row + width, depth);
      }
    });
  });
}

}  // namespace

void bind_slots(nb::module_& module) {
  const auto given = nb::arg();
  module.def("add_layers", add_layers);
  module.def("summarize_layers", summarize_layers, given, nb::arg().none(), given, given, given,
             given, given, given);
  module.def("group_values", group_values);
  module.def("select_ranks", select_ranks);
}

}  // namespace nubin
