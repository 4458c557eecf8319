// Search and interpolation with other edges in each row. The arrays of a call have the same leading
// axes, with any strides, and `out` is in C order.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>

#include "bindings/bindings.hpp"
#include "common/types.hpp"

namespace nubin {
namespace {

using Given = std::pair<nb::handle, int>;  // An array, and its type.

// An array whose last axis is a row.
struct Rows {
  explicit Rows(const Given& given) : buffer(given.first), type(Stored(given.second).type) {
    require(buffer.ndim > 0 && buffer.itemsize == size_of(type) && !Stored(given.second).swapped,
            "wrong layout of rows");
    length = size_t(buffer.shape[buffer.ndim - 1]), stride = buffer.strides[buffer.ndim - 1];
  }

  bool has_rows_of(const Buffer& other) const {
    return other.ndim == buffer.ndim &&
           std::equal(buffer.shape, buffer.shape + buffer.ndim - 1, other.shape);
  }

  const char* operator[](size_t row) const {
    const char* first = buffer.bytes();
    for (int i = buffer.ndim - 2; i > 0; --i) {
      first += ptrdiff_t(row % size_t(buffer.shape[i])) * buffer.strides[i];
      row /= size_t(buffer.shape[i]);
    }
    return first + (buffer.ndim > 1 ? ptrdiff_t(row) * buffer.strides[0] : 0);
  }

  const Buffer buffer;
  const Type type;
  size_t length;
  ptrdiff_t stride;
};

// Reads items as one type: where they lie if it can, and otherwise from a copy of its own.
class Reader {
 public:
  Reader(const Rows& rows, const Load* loads, Type wanted)
      : load_(loads[int(rows.type)]),
        stride_(rows.stride),
        is_direct_(rows.type == wanted && rows.stride == size_of(wanted)) {}

  // `room` items may be read from the result.
  const char* operator()(const char* first, size_t n, size_t room) {
    if (is_direct_ && n == room && std::uintptr_t(first) % size_t(stride_) == 0) return first;
    if (copy_.size() < room) copy_.resize(room);
    load_(first, stride_, n, false, copy_.data());
    return reinterpret_cast<const char*>(copy_.data());
  }

 private:
  const Load load_;
  const ptrdiff_t stride_;
  const bool is_direct_;
  std::vector<double> copy_;
};

size_t padded(size_t n) { return (n + kGroup - 1) / kGroup * kGroup; }

// A type that holds both edges and values, and the loads into it. With none, they are null.
struct Common {
  const Load* loads = nullptr;
  Type type = Type::f64;

  Common(const Kernels& kernels, Type edges, Type x) {
    const auto both = [&](auto test) { return test(edges) && test(x); };
    if (both([](Type t) { return is_float(t) && size_of(t) <= 4; })) {
      loads = kernels.load_compared, type = Type::f32;
    } else if (both([](Type t) { return !is_float(t) && t <= Type::i32; })) {
      loads = kernels.load_compared, type = Type::i32;
    } else if (both([](Type t) { return !is_float(t) && t <= Type::i64; })) {
      loads = kernels.load_wide, type = Type::i64;
    } else if (both([](Type t) { return t == Type::u64; })) {
      loads = kernels.load_wide, type = Type::u64;
    } else if (both([](Type t) { return is_float(t) || size_of(t) <= 4; })) {
      loads = kernels.load_double;
    }
  }
};

// One thread's search, in one row at a time.
class Searcher {
 public:
  Searcher(const Kernels& kernels, const Rows& edges, const Rows& x, bool closed_left)
      : kernels_(kernels),
        x_(x),
        edges_{nullptr, edges.stride, 0, edges.type, closed_left, false, int32_t(edges.length)},
        common_(kernels, edges.type, x.type),
        // A few values do not repay a copy of many edges, nor a whole group of compares.
        uses_vectors_(common_.loads && x.length >= 4 && edges.length <= 64 * x.length),
        read_edges_(edges, uses_vectors_ ? common_.loads : kernels.load_wide, common_.type),
        read_x_(x, uses_vectors_ ? common_.loads : kernels.load_wide,
                uses_vectors_ ? common_.type : Type::f64) {}

  // Returns the number of edges before any NaN.
  size_t start_row(const char* edges) {
    if (edges == edges_.data) return edges_.size;
    edges_.data = edges, edges_.size = size_t(edges_.n_edges);
    edges_.size = count_valid_edges(edges_);
    if (uses_vectors_) converted_ = read_edges_(edges, edges_.size, edges_.size);
    return edges_.size;
  }

  // Of at most a block of values. There must be room for a whole group.
  void find_slots(const char* first, size_t n, int32_t missing, int32_t* slots) {
    const char* const x = read_x_(first, n, uses_vectors_ ? padded(n) : n);
    if (!uses_vectors_) return void(search(edges_, x_.type, x, n, missing, slots));
    kernels_.search_row[int(common_.type)][edges_.closed_left](converted_, edges_.size, x,
                                                               padded(n), missing, slots);
  }

 private:
  const Kernels& kernels_;
  const Rows& x_;
  Edges edges_;
  const Common common_;
  const bool uses_vectors_;
  Reader read_edges_, read_x_;
  const char* converted_ = nullptr;
};

// Each task makes a worker, and calls worker(row, start, n) for blocks of rows, in order.
template <class MakeWorker>
void for_each_block(const Rows& edges, const Rows& x, const Buffer& out, size_t n_threads,
                    MakeWorker&& make_worker) {
  require(edges.has_rows_of(out) && x.has_rows_of(out) && out.size() == x.buffer.size() &&
              PyBuffer_IsContiguous(&out, 'C') && edges.length <= size_t(kMaxEdges),
          "the rows do not match");
  const size_t size = out.size(), per_task = std::max<size_t>(1 << 15, edges.length);
  ParallelFor parallel;
  parallel.run(size, (size + per_task - 1) / per_task, n_threads, [&](size_t task) {
    {
      const DefaultFloatMode float_mode;
      auto worker = make_worker();
      size_t row = task * per_task / x.length, start = task * per_task % x.length;
      for (size_t left = std::min(per_task, size - task * per_task), n; left; left -= n) {
        n = std::min({kBlock, left, x.length - start});
        worker(row, start, n);
        if ((start += n) == x.length) start = 0, ++row;
      }
    }
    parallel.check_signals();
  });
}

bool search_rows(const Given& given_edges, const Given& given_x, bool closed_left,
                 nb::handle out_array, size_t n_threads) {
  const Rows edges(given_edges), x(given_x);
  const Buffer out(out_array, true);
  const Kernels& chosen = kernels();
  require(out.itemsize == 4 || out.itemsize == 8, "wrong size of indices");
  std::atomic<bool> has_padding{false};
  for_each_block(edges, x, out, n_threads, [&] {
    return [&, searcher = Searcher(chosen, edges, x, closed_left)](size_t row, size_t start,
                                                                   size_t n) mutable {
      const size_t n_edges = searcher.start_row(edges[row]);
      if (n_edges < edges.length) has_padding.store(true, std::memory_order_relaxed);
      alignas(64) int32_t slots[kBlock];
      searcher.find_slots(x[row] + ptrdiff_t(start) * x.stride, n,
                          int32_t(closed_left ? edges.length : n_edges), slots);
      char* const to = out.bytes() + ptrdiff_t(row * x.length + start) * out.itemsize;
      chosen.store[out.itemsize](slots, n, 0, to, out.itemsize);
    };
  });
  return has_padding;
}

void interpolate_rows(const Given& given_edges, const Given& given_x, const Given& given_values,
                      std::optional<double> left, std::optional<double> right, nb::handle out_array,
                      size_t n_threads) {
  const Rows edges(given_edges), x(given_x), values(given_values);
  const Buffer out(out_array, true);
  const Kernels& chosen = kernels();
  require(values.has_rows_of(out) && values.length == edges.length, "the rows do not match");
  require(out.itemsize == 4 || out.itemsize == 8, "wrong size of results");
  const bool in_floats = is_float(edges.type) || is_float(x.type);
  const Load* const loads = in_floats ? chosen.load_double : chosen.load_wide;
  const Type wide = in_floats ? Type::f64 : Type::i64;
  const Interpolate interpolate =
      in_floats ? chosen.interpolate_floats : chosen.interpolate_integers;
  constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
  for_each_block(edges, x, out, n_threads, [&] {
    return [&, searcher = Searcher(chosen, edges, x, true), read_edges = Reader(edges, loads, wide),
            read_x = Reader(x, loads, wide),
            read_values = Reader(values, chosen.load_double, Type::f64), knots = Knots{},
            current = ~size_t(0)](size_t row, size_t start, size_t n) mutable {
      if (row != current) {
        const size_t k = searcher.start_row(edges[current = row]);
        knots.n_edges = int32_t(k), knots.fill = kNaN;
        if (k > 0) {
          knots.edges = read_edges(edges[row], k, k);
          knots.values = reinterpret_cast<const double*>(read_values(values[row], k, k));
          knots.left = left.value_or(knots.values[0]);
          knots.right = right.value_or(knots.values[k - 1]);
        }
      }
      alignas(64) int32_t slots[kBlock];
      alignas(64) double results[kBlock];
      const char* const first = x[row] + ptrdiff_t(start) * x.stride;
      if (knots.n_edges > 0) {
        searcher.find_slots(first, n, -1, slots);
        std::fill(slots + n, slots + padded(n), 0);
        interpolate(knots, read_x(first, n, padded(n)), slots, padded(n),
                    reinterpret_cast<char*>(results));
      } else {
        std::fill_n(results, n, kNaN);
      }
      char* const to = out.bytes() + ptrdiff_t(row * x.length + start) * out.itemsize;
      if (out.itemsize == 8) return void(std::memcpy(to, results, 8 * n));
      for (size_t i = 0; i < n; ++i) write(to + 4 * i, float(results[i]));
    };
  });
}

}  // namespace

void bind_rows(nb::module_& module) {
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  module.def("search_rows", &search_rows);
  module.def("interpolate_rows", &interpolate_rows, given, given, given, any, any, given, given);
}

}  // namespace nubin
