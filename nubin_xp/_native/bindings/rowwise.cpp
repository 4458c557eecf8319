// Search and interpolation with other edges in each row. The arrays of a call have any strides, and
// their leading axes broadcast to those of `out`, which is in C order.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>

#include "bindings/bindings.hpp"
#include "common/types.hpp"

namespace nubin {
namespace {

using TypedArray = std::pair<nb::handle, int>;  // An array, and the code of its type.

// An array whose last axis is a row, with a row for each row of `out`.
struct Rows {
  Rows(const TypedArray& array, const Buffer& out)
      : buffer(array.first), type(Stored(array.second).type), shape(out.shape) {
    require(buffer.ndim > 0 && buffer.ndim == out.ndim && buffer.itemsize == size_of(type) &&
                !Stored(array.second).swapped,
            "wrong layout of rows");
    length = size_t(buffer.shape[buffer.ndim - 1]), stride = buffer.strides[buffer.ndim - 1];
    for (int i = 0; i < buffer.ndim - 1; ++i) {
      require(buffer.shape[i] == shape[i] || buffer.shape[i] == 1, "the rows do not match");
      steps[i] = buffer.shape[i] == 1 ? 0 : buffer.strides[i];
    }
  }

  const char* operator[](size_t row) const {
    const char* first = buffer.bytes();
    for (int i = buffer.ndim - 2; i > 0; --i) {
      first += ptrdiff_t(row % size_t(shape[i])) * steps[i];
      row /= size_t(shape[i]);
    }
    return first + ptrdiff_t(row) * steps[0];
  }

  // Returns a whole row as edges.
  Edges edges_at(size_t row, bool closed_left) const {
    return {(*this)[row], stride, length, type, closed_left, false, int32_t(length)};
  }

  const Buffer buffer;
  const Type type;
  const Py_ssize_t* const shape;
  size_t length;
  ptrdiff_t stride, steps[kMaxAxes] = {};
};

// Reads items as one type: where they lie if it can, and otherwise from a copy of its own.
class RowReader {
 public:
  RowReader(Type stored, const Load* loads, Type wanted)
      : load_(loads[int(stored)]), direct_stride_(stored == wanted ? size_of(wanted) : 0) {}

  // Reads `n` items. Up to `room` may be read from the result.
  const char* operator()(const char* first, ptrdiff_t stride, size_t n, size_t room) {
    const bool is_direct = direct_stride_ && stride == direct_stride_ && n == room;
    if (is_direct && (std::uintptr_t(first) & size_t(stride - 1)) == 0) return first;
    if (copy_.size() < room) copy_.resize(room);
    load_(first, stride, n, false, copy_.data());
    return reinterpret_cast<const char*>(copy_.data());
  }

 private:
  const Load load_;
  const ptrdiff_t direct_stride_;
  std::vector<double> copy_;
};

bool is_wide_integer(Type type) { return !is_float(type) && size_of(type) == 8; }

// A type that holds both edges and values, and the loads into it. With none, they are null.
struct CommonType {
  const Load* loads = nullptr;
  Type type = Type::f64;

  // `fits_doubles` promises that rounding to double changes no compare.
  CommonType(const Kernels& kernels, Type edges, Type x, bool fits_doubles) {
    const auto both = [&](auto test) { return test(edges) && test(x); };
    if (both([](Type t) { return is_float(t) && size_of(t) <= 4; })) {
      loads = kernels.load_compared, type = Type::f32;
    } else if (both([](Type t) { return !is_float(t) && t <= Type::i32; })) {
      loads = kernels.load_compared, type = Type::i32;
    } else if (both([](Type t) { return !is_float(t) && t <= Type::i64; })) {
      loads = kernels.load_wide, type = Type::i64;
    } else if (both([](Type t) { return t == Type::u64; })) {
      loads = kernels.load_wide, type = Type::u64;
    } else if (fits_doubles || !(is_wide_integer(edges) || is_wide_integer(x))) {
      loads = kernels.load_double;
    }
  }
};

// One thread's search, in one row at a time.
class RowSearcher {
 public:
  RowSearcher(const Kernels& kernels, const Rows& edges, const Rows& x, bool fits_doubles)
      : kernels_(kernels),
        x_(x),
        common_(kernels, edges.type, x.type, fits_doubles),
        // A few values do not repay a copy of many edges, nor a whole group of compares.
        uses_vectors_(common_.loads && x.length >= 4 && edges.length <= 64 * x.length),
        read_edges_(edges.type, uses_vectors_ ? common_.loads : kernels.load_wide, common_.type),
        read_x_(x.type, uses_vectors_ ? common_.loads : kernels.load_wide,
                uses_vectors_ ? common_.type : Type::f64) {}

  // Starts on a row of edges, which must have no NaN.
  void start_row(const Edges& edges) {
    edges_ = edges;
    if (uses_vectors_) converted_ = read_edges_(edges.data, edges.stride, edges.size, edges.size);
  }

  // Finds the slots of at most a block of values. There must be room for a whole group.
  void find_slots(const char* first, size_t n, int32_t missing, int32_t* slots) {
    const size_t padded = round_up(n, kGroup);
    const char* const x = read_x_(first, x_.stride, n, uses_vectors_ ? padded : n);
    if (!uses_vectors_) return void(search(edges_, x_.type, x, n, missing, slots));
    kernels_.search_row[int(common_.type)][edges_.closed_left](converted_, edges_.size, x, padded,
                                                               missing, slots);
  }

 private:
  const Kernels& kernels_;
  const Rows& x_;
  const CommonType common_;
  const bool uses_vectors_;
  RowReader read_edges_, read_x_;
  Edges edges_{};
  const char* converted_ = nullptr;
};

// Drops the NaN or NaT at both ends of some edges, and returns how many stood at their start.
ptrdiff_t trim_padding(Edges& edges) {
  return visit_stored_type(edges.type, [&](auto zero) {
    const auto is_padding = [&](size_t i) {
      const auto edge = widen(read<decltype(zero)>(edges.data + ptrdiff_t(i) * edges.stride));
      return edge != edge || (edges.type == Type::time && edge == decltype(edge)(kNaT));
    };
    while (edges.size > 0 && is_padding(edges.size - 1)) --edges.size;
    ptrdiff_t n_leading = 0;
    for (; edges.size > 0 && is_padding(0); ++n_leading) edges.data += edges.stride, --edges.size;
    return n_leading;
  });
}

// One thread's interpolation, in one row at a time.
class RowInterpolator {
 public:
  RowInterpolator(const Kernels& kernels, const Rows& edges, const Rows& x, const Rows& values,
                  std::optional<double> left, std::optional<double> right, bool in_float32)
      : kernels_(kernels),
        edges_(edges),
        x_(x),
        values_(values),
        left_(left),
        right_(right),
        in_floats_(is_float(edges.type) || is_float(x.type)),
        searcher_(kernels, edges, x, in_floats_),
        read_edges_(make_reader(edges.type)),
        read_x_(make_reader(x.type)),
        read_values_(values.type, kernels.load_double, Type::f64) {
    knots_.fill = std::numeric_limits<double>::quiet_NaN(), knots_.in_float32 = in_float32;
  }

  // Returns false if the row is in no order, or if its distances from x need more than a double.
  bool start_row(size_t row) {
    const bool has_new_edges = edges_[row] != current_edges_;
    if (has_new_edges && !start_edges(edges_.edges_at(row, true))) return false;
    const size_t k = size_t(knots_.n_edges);
    if (k == 0 || (!has_new_edges && values_[row] == current_values_)) return true;
    current_values_ = values_[row];
    knots_.values = reinterpret_cast<const double*>(read_values_(
        current_values_ + least_at_ * values_.stride, direction_ * values_.stride, k, k));
    knots_.left = left_.value_or(knots_.values[0]);
    knots_.right = right_.value_or(knots_.values[k - 1]);
    return true;
  }

  // Interpolates at most a block of values. There must be room for a whole group.
  void interpolate(const char* first, size_t n, double* results) {
    if (knots_.n_edges == 0) return void(std::fill_n(results, n, knots_.fill));
    alignas(64) int32_t slots[kBlock];
    const size_t padded = round_up(n, kSmallestGroup);
    searcher_.find_slots(first, n, -1, slots);
    std::fill(slots + n, slots + padded, 0);
    (in_floats_ ? kernels_.interpolate_floats : kernels_.interpolate_integers)(
        knots_, read_x_(first, x_.stride, n, padded), slots, padded,
        reinterpret_cast<char*>(results));
  }

 private:
  RowReader make_reader(Type stored) const {
    return {stored, in_floats_ ? kernels_.load_double : kernels_.load_wide,
            in_floats_ ? Type::f64 : Type::i64};
  }

  bool start_edges(Edges edges) {
    const char* const row = edges.data;
    current_edges_ = nullptr;
    least_at_ = trim_padding(edges);
    if ((direction_ = order_of(kernels_, edges)) == 0) return false;
    if (direction_ < 0) {
      least_at_ += ptrdiff_t(edges.size - 1);
      edges.data += ptrdiff_t(edges.size - 1) * edges.stride, edges.stride = -edges.stride;
    }
    const bool may_round = in_floats_ && (is_wide_integer(edges.type) || is_wide_integer(x_.type));
    if (may_round && !are_below_2_to_53(edges)) return false;
    searcher_.start_row(edges);
    knots_.edges = read_edges_(edges.data, edges.stride, edges.size, edges.size);
    knots_.n_edges = int32_t(edges.size), current_edges_ = row;
    return true;
  }

  const Kernels& kernels_;
  const Rows &edges_, &x_, &values_;
  const std::optional<double> left_, right_;
  const bool in_floats_;
  RowSearcher searcher_;
  RowReader read_edges_, read_x_, read_values_;
  Knots knots_{};
  const char *current_edges_ = nullptr, *current_values_ = nullptr;  // Rows may be shared.
  ptrdiff_t least_at_ = 0, direction_ = 1;  // Where the least knot lies, and the way to the next.
};

// Each task makes a worker, and calls worker(row, x, n, to) for blocks of rows, in order.
template <class MakeWorker>
void for_each_block(const Rows& edges, const Rows& x, const Buffer& out, size_t n_threads,
                    MakeWorker&& make_worker) {
  require(size_t(out.shape[out.ndim - 1]) == x.length && out.is_in_c_order() &&
              (out.itemsize == 4 || out.itemsize == 8) && edges.length <= size_t(kMaxEdges),
          "wrong layout of results");
  const size_t size = out.size(), per_task = std::max<size_t>(1 << 15, edges.length);
  ParallelFor parallel;
  parallel.run(size, (size + per_task - 1) / per_task, n_threads, [&](size_t task) {
    {
      const DefaultFloatMode float_mode;
      auto worker = make_worker();
      size_t row = task * per_task / x.length, start = task * per_task % x.length;
      for (size_t left = std::min(per_task, size - task * per_task), n; left; left -= n) {
        n = std::min({kBlock, left, x.length - start});
        worker(row, x[row] + ptrdiff_t(start) * x.stride, n,
               out.bytes() + ptrdiff_t(row * x.length + start) * out.itemsize);
        if ((start += n) == x.length) start = 0, ++row;
      }
    }
    parallel.check_signals();
  });
}

// Returns whether any row of edges ended in NaN.
bool search_rows(const TypedArray& edges_array, const TypedArray& x_array, bool closed_left,
                 nb::handle out_array, size_t n_threads) {
  const Buffer out(out_array, true);
  const Rows edges(edges_array, out), x(x_array, out);
  const Kernels& chosen = kernels();
  std::atomic<bool> has_padding{false};
  for_each_block(edges, x, out, n_threads, [&] {
    return [&, searcher = RowSearcher(chosen, edges, x, false), current = Edges{}](
               size_t row, const char* first, size_t n, char* to) mutable {
      if (edges[row] != current.data) {
        current = edges.edges_at(row, closed_left), current.size = count_valid_edges(current);
        searcher.start_row(current);
        if (current.size < edges.length) has_padding.store(true, std::memory_order_relaxed);
      }
      alignas(64) int32_t slots[kBlock];
      searcher.find_slots(first, n, int32_t(closed_left ? edges.length : current.size), slots);
      chosen.store[out.itemsize](slots, n, 0, to, out.itemsize);
    };
  });
  return has_padding;
}

// Returns false if `RowInterpolator` could not serve some row. `out` is then unfinished.
bool interpolate_rows(const TypedArray& edges_array, const TypedArray& x_array,
                      const TypedArray& values_array, std::optional<double> left,
                      std::optional<double> right, nb::handle out_array, size_t n_threads) {
  const Buffer out(out_array, true);
  const Rows edges(edges_array, out), x(x_array, out), values(values_array, out);
  const Kernels& chosen = kernels();
  require(values.length == edges.length, "the rows do not match");
  const auto is_narrow_float = [](Type type) { return is_float(type) && size_of(type) <= 4; };
  const bool in_float32 =
      is_narrow_float(x.type) && is_narrow_float(values.type) && out.itemsize == 4;
  std::atomic<bool> is_served{true};
  for_each_block(edges, x, out, n_threads, [&] {
    return [&, interpolator = RowInterpolator(chosen, edges, x, values, left, right, in_float32)](
               size_t row, const char* first, size_t n, char* to) mutable {
      if (!is_served.load(std::memory_order_relaxed)) return;
      if (!interpolator.start_row(row)) return is_served.store(false);
      alignas(64) double results[kBlock];
      interpolator.interpolate(first, n, results);
      if (out.itemsize == 8) return void(std::memcpy(to, results, 8 * n));
      for (size_t i = 0; i < n; ++i) write(to + 4 * i, float(results[i]));
    };
  });
  return is_served;
}

}  // namespace

void bind_rows(nb::module_& module) {
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("search_rows", &search_rows);
  module.def("interpolate_rows", &interpolate_rows, given, given, given, any, any, given, given);
}

}  // namespace nubin
