// The Python face of the kernels. Callers have already checked users' arguments; the checks here
// only make sure that a fault in a caller cannot reach memory outside the arrays.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "operations.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace nubin {
namespace {

const std::vector<Variant> variants = usable_variants();
std::atomic<const Variant*> current_variant{&variants.back()};

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The memory of a NumPy array, or of a tensor's DLPack capsule, which stays the caller's.
class Buffer : public Py_buffer {
 public:
  Buffer(nb::handle array, int flags) : Py_buffer{} {
    if (PyCapsule_CheckExact(array.ptr()) && !(flags & ~(PyBUF_STRIDES | PyBUF_WRITABLE))) {
      read_capsule(array);
    } else if (PyObject_GetBuffer(array.ptr(), this, flags) != 0) {
      // No format was asked for, because NumPy has none for times and bfloat16.
      throw nb::python_error();
    }
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { PyBuffer_Release(this); }
  char* bytes() const { return static_cast<char*>(buf); }

 private:
  void read_capsule(nb::handle capsule) {
    const auto* tensor =
        static_cast<nb::dlpack::dltensor*>(PyCapsule_GetPointer(capsule.ptr(), "dltensor"));
    if (!tensor) throw nb::python_error();
    require(tensor->device.device_type == nb::device::cpu::value, "the tensor is not on the CPU");
    require(tensor->ndim <= Walk::kMaxAxes, "a tensor may have at most 64 axes");
    buf = static_cast<char*>(tensor->data) + tensor->byte_offset;
    itemsize = tensor->dtype.bits / 8, ndim = tensor->ndim;
    shape = shape_, strides = strides_;
    len = itemsize;
    for (int i = ndim - 1; i >= 0; --i) {
      shape_[i] = Py_ssize_t(tensor->shape[i]);
      strides_[i] = tensor->strides ? Py_ssize_t(tensor->strides[i]) * itemsize : len;
      len *= shape_[i];
    }
    require(buf || len == 0, "the tensor has no memory");
  }

  Py_ssize_t shape_[Walk::kMaxAxes], strides_[Walk::kMaxAxes];
};

Type type_from(int code) {
  require(0 <= code && code < kTypes, "unknown type");
  return Type(code);
}

// The tables of all features, for values of one stored type.
class Tables {
 public:
  Tables(int type, bool swapped, bool per_feature)
      : type_(type_from(type)), swapped_(swapped), per_feature_(per_feature) {}
  Tables(const Tables&) = delete;

  void append(nb::handle grid, nb::handle keys_array, nb::handle first_array, bool allow_tree) {
    const auto real = [&](const char* name) { return nb::cast<double>(grid.attr(name)); };
    const auto integer = [&](const char* name) { return nb::cast<int64_t>(grid.attr(name)); };
    const Grid fields{nb::cast<bool>(grid.attr("logarithmic")),
                      real("lo"),
                      real("hi"),
                      real("scale"),
                      real("centre"),
                      real("knee"),
                      integer("bias"),
                      integer("shift"),
                      integer("base"),
                      integer("last_cell")};
    const Buffer keys(keys_array, PyBUF_C_CONTIGUOUS), first(first_array, PyBUF_C_CONTIGUOUS);
    require(keys.itemsize == std::max<ptrdiff_t>(4, size_of(type_)), "wrong size of keys");
    require(first.itemsize == 4 && first.len >= 8, "wrong size of first slots");
    const size_t n_edges = size_t(keys.len / keys.itemsize), n_cells = size_t(first.len / 4 - 1);
    const auto add = [&](const auto* typed_keys) {
      tables_.emplace_back(type_, fields, typed_keys, n_edges, static_cast<int32_t*>(first.buf),
                           n_cells, allow_tree);
    };
    keys.itemsize == 4 ? add(static_cast<int32_t*>(keys.buf))
                       : add(static_cast<int64_t*>(keys.buf));
    width_ = std::max(width_, n_edges + 1);
  }

  void index(nb::handle x_array, nb::handle out_array, std::optional<int32_t> nan_slot,
             size_t n_threads) const {
    const Buffer x(x_array, PyBUF_STRIDES), out(out_array, PyBUF_STRIDES | PyBUF_WRITABLE);
    require(out.itemsize <= 8 && current_variant.load()->kernels.store[out.itemsize],
            "wrong size of indices");
    Walk walk;
    plan(walk, x, out, 0);
    nubin::index(call(walk, x, n_threads, nan_slot), out.bytes(), out.itemsize);
  }

  void lookup(nb::handle x_array, nb::handle values_array, nb::handle out_array,
              std::optional<int32_t> nan_slot, size_t n_threads) const {
    const Buffer x(x_array, PyBUF_STRIDES), out(out_array, PyBUF_STRIDES | PyBUF_WRITABLE);
    const Buffer values(values_array, PyBUF_C_CONTIGUOUS);
    Walk walk;
    plan(walk, x, out, 0);
    if (walk.size == 0) return;
    require(values.itemsize == out.itemsize && out.itemsize > 0, "wrong size of values");
    const size_t width = size_t(values.len / values.itemsize) / tables_.size();
    require(width >= width_ && size_t(nan_slot.value_or(0)) < width, "too few values");
    const auto run = [&](auto lookup) {
      lookup(call(walk, x, n_threads, nan_slot), values.bytes(), width, out.bytes());
    };
    switch (out.itemsize) {
      case 1:
        return run(nubin::lookup<1>);
      case 2:
        return run(nubin::lookup<2>);
      case 4:
        return run(nubin::lookup<4>);
      case 8:
        return run(nubin::lookup<8>);
      default:
        require(false, "wrong size of values");
    }
  }

  // Bit i of `kept_axes` is set if axis i is not counted over.
  void count(nb::handle x_array, nb::handle weights_array, int weights_type, bool weights_swapped,
             uint64_t kept_axes, nb::handle totals_array, size_t n_threads) const {
    const bool weighted = !weights_array.is_none();
    const Buffer x(x_array, PyBUF_STRIDES),
        weights(weighted ? weights_array : x_array, PyBUF_STRIDES);
    const Buffer totals(totals_array, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE);
    const Source source{weights.bytes(), type_from(weights_type), weights_swapped};
    require(!weighted || weights.itemsize == size_of(source.type), "wrong size of weights");
    Walk walk;
    const size_t n_rows = plan(walk, x, weights, kept_axes);
    if (walk.size == 0) return;
    require(totals.itemsize == 8 && size_t(totals.len) == 8 * n_rows * width_, "wrong totals");
    const Call job = call(walk, x, n_threads, int32_t(width_));
    auto* integers = static_cast<uint64_t*>(totals.buf);  // Unsigned, so overflow wraps.
    if (!weighted) {
      Counter<uint64_t, false>(job, source, integers, n_rows, width_).run();
    } else if (is_float(source.type)) {
      Counter<double, true>(job, source, static_cast<double*>(totals.buf), n_rows, width_).run();
    } else {
      Counter<uint64_t, true>(job, source, integers, n_rows, width_).run();
    }
  }

 private:
  // Returns the number of rows of totals.
  size_t plan(Walk& walk, const Buffer& x, const Buffer& other, uint64_t kept_axes) const {
    require(x.itemsize == size_of(type_), "wrong size of x");
    require(x.ndim <= Walk::kMaxAxes && x.ndim == other.ndim &&
                std::equal(x.shape, x.shape + x.ndim, other.shape),
            "shapes differ");
    require(per_feature_ ? x.ndim > 0 && size_t(x.shape[x.ndim - 1]) == tables_.size()
                         : tables_.size() == 1,
            "wrong number of features");
    ptrdiff_t n_rows = 1;
    for (int i = 0; i < x.ndim; ++i) n_rows *= kept_axes >> i & 1 ? x.shape[i] : 1;
    ptrdiff_t row_step = n_rows;
    for (int i = 0; i < x.ndim; ++i) {
      const bool kept = kept_axes >> i & 1, is_feature = per_feature_ && i == x.ndim - 1;
      if (kept && row_step) row_step /= x.shape[i];
      walk.add({size_t(x.shape[i]), {x.strides[i], other.strides[i], is_feature, kept * row_step}});
    }
    walk.plan();
    return size_t(n_rows);
  }

  Call call(const Walk& walk, const Buffer& x, size_t n_threads,
            std::optional<int32_t> nan_slot) const {
    Call job{current_variant.load()->kernels, tables_, walk, {x.bytes(), type_, swapped_},
             std::max<size_t>(1, n_threads),  nan_slot};
    job.tabulate_narrow_values();
    return job;
  }

  const Type type_;
  const bool swapped_, per_feature_;
  std::vector<PackedTable> tables_;
  size_t width_ = 1;
};

}  // namespace
}  // namespace nubin

NB_MODULE(_kernels, module) {
  using namespace nubin;
  // Tables that a daemon thread or a cache still holds at exit are no leak.
  nb::set_leak_warnings(false);
  module.attr("INTERFACE") = 1;
  nb::class_<Tables>(module, "Tables")
      .def(nb::init<int, bool, bool>())
      .def("append", &Tables::append)
      .def("index", &Tables::index, "x"_a, "out"_a, "nan_slot"_a.none(), "n_threads"_a)
      .def("lookup", &Tables::lookup, "x"_a, "values"_a, "out"_a, "nan_slot"_a.none(),
           "n_threads"_a)
      .def("count", &Tables::count, "x"_a, "weights"_a.none(), "weights_type"_a,
           "weights_swapped"_a, "kept_axes"_a, "totals"_a, "n_threads"_a);
  module.def("advise_huge_pages", &advise_huge_pages);
  module.def("current_isa", [] { return current_variant.load()->name; });
  module.def("usable_isas", [] {
    std::vector<std::string> names;
    for (const Variant& variant : variants) names.push_back(variant.name);
    return names;
  });
  module.def("use_isa", [](const std::string& name) {
    const auto found = std::find_if(variants.begin(), variants.end(),
                                    [&](const Variant& variant) { return variant.name == name; });
    require(found != variants.end(), "this CPU cannot run that instruction set");
    current_variant = &*found;
  });
}
