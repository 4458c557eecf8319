// Binds the kernels for values whose slots are known: broadcast weights, and quantiles.
#include "bindings/bindings.hpp"
#include "common/parallel.hpp"
#include "ops/selection.hpp"

namespace nubin {
namespace {

using nb::handle;

BroadcastOperand read_broadcast_operand(const Buffer& array, int code, const Buffer& positions,
                                        bool as_doubles) {
  const auto [type, swapped] = Stored(code);
  require(!swapped && array.itemsize == size_of(type), "wrong type of operand");
  require(array.ndim == 2 && size_t(array.shape[1]) == positions.size(), "wrong shape of operand");
  return {array.bytes(),
          size_t(array.shape[0]),
          size_t(array.shape[1]),
          array.strides[0],
          array.strides[1],
          (as_doubles ? kernels().load_double : kernels().load_wide)[int(type)],
          size_of(type) != 8 || is_float(type) != as_doubles};
}

// Calls work(groups, totals) on threads. The sums of each repeat keep their order.
template <class Work>
void run_groups(const Buffer& positions, const BroadcastOperand& operand, const Buffer& totals,
                size_t n_fields, size_t n_threads, Work&& work) {
  const size_t n_groups = (operand.n_repeats + kRepeatsPerGroup - 1) / kRepeatsPerGroup;
  require(totals.ndim == 4 && size_t(totals.shape[0]) == n_groups &&
              size_t(totals.shape[2]) == n_fields && size_t(totals.shape[3]) == kRepeatsPerGroup,
          "wrong shape of totals");
  void* const sums = totals.items<uint64_t>();
  require(std::uintptr_t(sums) % kLineBytes == 0, "the totals must start a cache line");
  const int32_t* const known = positions.items<int32_t>();
  const size_t n_tasks = std::min(n_groups, n_threads), n_totals = size_t(totals.shape[1]);
  ParallelFor().run(operand.n_repeats * operand.n_entries, n_tasks, n_threads, [&](size_t task) {
    const DefaultFloatMode float_mode;
    work(RepeatGroups{n_groups * task / n_tasks, n_groups * (task + 1) / n_tasks, known, n_totals},
         sums);
  });
}

void add_broadcast(handle positions_object, handle weights_object, int type, handle totals_object,
                   size_t n_threads) {
  const Buffer positions(positions_object), array(weights_object), totals(totals_object, true);
  const bool are_floats = is_float(Stored(type).type);
  const BroadcastOperand weights = read_broadcast_operand(array, type, positions, are_floats);
  const AddBroadcast add =
      are_floats ? kernels().add_broadcast_floats : kernels().add_broadcast_integers;
  run_groups(positions, weights, totals, 1, n_threads,
             [&](RepeatGroups groups, void* sums) { add(groups, weights, sums); });
}

void summarize_broadcast(handle positions_object, handle weights_object, int weight_type,
                         handle values_object, int value_type, bool is_bounded,
                         handle records_object, size_t n_threads) {
  const Buffer positions(positions_object), array(values_object), totals(records_object, true);
  const bool is_weighted = !weights_object.is_none();
  const Buffer weight_array(is_weighted ? weights_object : values_object);
  const BroadcastOperand values = read_broadcast_operand(array, value_type, positions, true);
  const BroadcastOperand weights =
      read_broadcast_operand(weight_array, is_weighted ? weight_type : value_type, positions, true);
  require(weights.n_repeats == values.n_repeats, "the weights have another shape");
  const SummarizeBroadcast add = is_weighted  ? kernels().summarize_broadcast_weighted
                                 : is_bounded ? kernels().summarize_broadcast_bounded
                                              : kernels().summarize_broadcast;
  run_groups(positions, values, totals, kBroadcastFields, n_threads,
             [&](RepeatGroups groups, void* records) { add(groups, weights, values, records); });
}

template <class Visit>
void visit_floats(const Buffer& array, Visit&& visit) {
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
  visit_floats(grouped, [&](auto* to) {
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
  visit_floats(grouped, [&](auto* base) {
    ParallelFor().run(grouped.size(), n_tasks, n_threads, [&](size_t task) {
      const DefaultFloatMode float_mode;
      for (size_t i = n_groups * task / n_tasks; i < n_groups * (task + 1) / n_tasks; ++i) {
        const int64_t* const row = rows + int64_t(i) * width;
        const int depth = 3 * bit_length(uint64_t(end[i] - start[i]));
        select(base, base + start[i], base + end[i], row, row + width, depth);
      }
    });
  });
}

}  // namespace

void bind_slot_statistics(nb::module_& module) {
  const auto given = nb::arg();
  module.def("add_broadcast", add_broadcast);
  module.def("summarize_broadcast", summarize_broadcast, given, nb::arg().none(), given, given,
             given, given, given, given);
  module.def("group_values", group_values);
  module.def("select_ranks", select_ranks);
}

}  // namespace nubin
