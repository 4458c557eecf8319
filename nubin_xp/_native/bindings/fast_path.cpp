// The fast path: a whole call on small, plain arrays, with no Python in between.
//
// Each method checks types, dtypes, settings and overlap, allocates, and runs the kernel. If
// anything is unusual it returns None, and the call takes the general path, which owns every error
// message. It has then written nothing, unless it met a missing value that has no room.
#include <nanobind/stl/optional.h>

#include <cmath>
#include <cstring>

#include "bindings/bindings.hpp"
#include "bindings/plain_array.hpp"

namespace nubin {
namespace {

using nb::handle, nb::none, nb::object;

constexpr size_t kMostValues = 1 << 17;  // More may need threads, parts or huge pages.

nb::str interned(const char* text) { return nb::steal<nb::str>(PyUnicode_InternFromString(text)); }

bool is_text(handle value, handle text) {
  return value.is(text) ||
         (PyUnicode_CheckExact(value.ptr()) && PyUnicode_Compare(value.ptr(), text.ptr()) == 0);
}

bool holds(Type type, int64_t number) {
  return visit_stored_type(type, [&](auto zero) {
    using T = decltype(zero);
    if constexpr (std::is_integral_v<T>) {
      return int64_t(T(number)) == number && (std::is_signed_v<T> || number >= 0);
    } else {
      return false;
    }
  });
}

// None or a Python float that `type` can hold, rounded to it.
bool read_real(handle option, Type type, std::optional<double>& real) {
  if (option.is_none()) return true;
  if (!PyFloat_CheckExact(option.ptr()) || (type != Type::f32 && type != Type::f64)) return false;
  real = PyFloat_AS_DOUBLE(option.ptr());
  if (type == Type::f64 || !std::isfinite(*real)) return true;
  if (std::abs(*real) > std::numeric_limits<float>::max()) return false;
  real = float(*real);
  return true;
}

// The `fill` of a look-up as an entry of a float table. The default is NaN.
struct FillBytes {
  char data[8];

  FillBytes(Type type, std::optional<double> fill) {
    const double wide = fill.value_or(std::numeric_limits<double>::quiet_NaN());
    if (type == Type::f64) {
      store(wide);
    } else if (type == Type::f32) {
      store(float(wide));
    } else {  // `read_real` takes no number for these.
      store(uint16_t(type == Type::f16 ? 0x7E00 : 0x7FC0));
    }
  }

  template <class T>
  void store(T value) {
    std::memcpy(data, &value, sizeof value);
  }
};

struct Codes {
  Missing missing;
  bool rejects_missing;  // No `nan` was given, and there is no room for a code of its own.
};

object shape_of(const Buffer& array, std::optional<size_t> last = {}) {
  object shape = nb::steal(PyTuple_New(array.ndim + last.has_value()));
  if (!shape) throw nb::python_error();
  for (int i = 0; i < array.ndim + last.has_value(); ++i) {
    nb::int_ length(i < array.ndim ? size_t(array.shape[i]) : *last);
    PyTuple_SET_ITEM(shape.ptr(), i, length.release().ptr());
  }
  return shape;
}

class FastPath {
 public:
  FastPath(object plain_type_of, nb::tuple settings, size_t fixed_cost, size_t edge_cost,
           size_t always_checked)
      : plain_type_of_(std::move(plain_type_of)),
        configured_(settings[0]),
        from_environment_(settings[1]),
        fixed_cost_(fixed_cost),
        edge_cost_(edge_cost),
        always_checked_(always_checked) {}

  // The methods of prepared bins. They find their table in `binning.locators`, by x's dtype.

  object index(handle binning, handle x_object, handle dtype_name, handle nan, handle out_object,
               handle starts) const {
    if (engine() == Engine::other) return none();
    PlainArray x, out;
    if (PyDict_CheckExact(x_object.ptr()))
      return out_object.is_none() ? index_dict(binning, x_object, dtype_name, nan, starts) : none();
    const Locator* const locator = find_locator(binning, x_object, x);
    DType dtype;
    Codes codes;
    if (!locator || !x.find_dtype(dtype_name, dtype)) return none();
    if (!out_object.is_none()) {
      if (!open_out(out_object, x, out)) return none();
      if (!dtype_name.is_none() && dtype.type != out.dtype.type) return none();
      dtype = out.dtype;
    }
    if (!read_codes(nan, starts, locator->width, dtype.type, codes)) return none();
    if (!out.array) allocate_like(x, dtype, out);
    const Column column{locator, &x.buffer, nullptr};
    const bool has_missing =
        nubin::index({&column, 1, false}, out.buffer, codes.missing, starts, 1);
    if (has_missing && codes.rejects_missing) return none();
    return wrap_result(out, out_object, x.is_scalar);
  }

  object lookup(handle binning, handle x_object, handle values_object, handle fill_object,
                handle out_object) const {
    if (engine() == Engine::other) return none();
    PlainArray x, values, out;
    const Locator* const locator = find_locator(binning, x_object, x);
    const bool takes_last = is_text(fill_object, last_);
    std::optional<double> fill;
    if (!locator || locator->per_feature || !open_table(values_object, x, locator->width, values) ||
        !(takes_last || read_real(fill_object, values.dtype.type, fill)) ||
        !open_result(out_object, x, values, values.dtype, out))
      return none();
    const bool has_fill = !takes_last && is_float(values.dtype.type);
    const FillBytes bytes(values.dtype.type, fill);
    const Column column{locator, &x.buffer, nullptr};
    const bool has_missing = nubin::lookup({&column, 1, false}, out.buffer, values.buffer, none(),
                                           has_fill ? bytes.data : nullptr, 1);
    if (has_missing && !has_fill && !takes_last) return none();
    return wrap_result(out, out_object, x.is_scalar);
  }

  object interp(handle binning, handle x_object, handle values_object, handle left, handle right,
                handle fill, handle out_object) const {
    if (engine() == Engine::other) return none();
    PlainArray x, values, out;
    const Locator* const locator = find_locator(binning, x_object, x);
    DType dtype;
    Ends ends;
    if (!locator || !open_knots(*locator, values_object, x, false, values, dtype) ||
        !read_ends(left, right, fill, dtype.type, ends))
      return none();
    if (values.buffer.ndim == 2)
      return out_object.is_none() ? blend_vectors(*locator, x, values, ends) : none();
    if (!open_result(out_object, x, values, dtype, out)) return none();
    interpolate({locator, &x.buffer, nullptr}, out.buffer, numbers(values), none(), ends, 1);
    return wrap_result(out, out_object, x.is_scalar);
  }

  object count(handle binning, handle x_object, handle weights) const {
    if (engine() == Engine::other) return none();
    PlainArray x;
    const Locator* const locator = find_locator(binning, x_object, x);
    return locator && !locator->per_feature ? totals(*locator, x, weights) : none();
  }

  // The drop-ins. They read their edges where they lie, and keep nothing.

  // `order` says what the edges must be: 0 anything, 1 monotonic, or 2 as for torch's `bucketize`.
  object search(handle edges_object, handle x_object, bool closed_left, int order,
                bool as_int32) const {
    OneOff call;
    if (!open_one_off(edges_object, x_object, closed_left, false, call)) return none();
    if (order == 1 || (order == 2 && is_worth_checking(call))) {
      if (order_of(kernels(), call.edges) != 1) return none();
    }
    const Locator locator = call.locator();
    if (order == 2 && locator[0].n_missing) return none();
    PlainArray out;
    DType dtype;
    if (!call.x.find_dtype(as_int32 ? handle(int32_) : handle(none()), dtype)) return none();
    allocate_in_c_order(call.x, dtype, out);
    const Column column{&locator, &call.x.buffer, nullptr};
    nubin::index({&column, 1, false}, out.buffer, {Missing::last, 0}, none(), 1);
    return wrap_result(out, none(), call.is_numpy() && out.buffer.ndim == 0);
  }

  // The totals of all slots, of which a histogram is the inner ones.
  object histogram(handle edges_object, handle x_object, handle weights) const {
    OneOff call;
    if (!open_one_off(edges_object, x_object, true, true, call) || call.edges.size < 2 ||
        order_of(kernels(), call.edges) != 1)
      return none();
    return totals(call.locator(), call.x, weights);
  }

  object interp_once(handle edges_object, handle x_object, handle values_object, handle left,
                     handle right) const {
    OneOff call;
    if (!open_one_off(edges_object, x_object, true, false, call) ||
        call.edges_array.carries_gradient() || order_of(kernels(), call.edges) != 1)
      return none();
    const Locator locator = call.locator();
    PlainArray values, out;
    DType dtype;
    Ends ends;
    if (!open_knots(locator, values_object, call.x, call.is_numpy(), values, dtype) ||
        values.buffer.ndim != 1 || !read_ends(left, right, none(), dtype.type, ends))
      return none();
    allocate_in_c_order(call.x, dtype, out);
    interpolate({&locator, &call.x.buffer, nullptr}, out.buffer, numbers(values), none(), ends, 1);
    return wrap_result(out, none(), call.is_numpy() && out.buffer.ndim == 0);
  }

 private:
  enum class Engine { automatic, native, other };

  struct OneOff {
    PlainArray x, edges_array;
    Edges edges;
    bool wants_table;

    bool is_numpy() const { return x.field(kMemory).is_none(); }

    Locator locator() const {
      const size_t n_values = wants_table ? std::max<size_t>(x.buffer.size(), 1) : 0;
      return {kernels(), &edges, 1, x.dtype.code(), false, 0, n_values};
    }
  };

  Engine engine() const {
    PyObject* configured;
    if (PyContextVar_Get(configured_.ptr(), Py_None, &configured)) throw nb::python_error();
    object settings = nb::steal(configured);
    if (settings.is_none()) settings = from_environment_();
    const handle name = tuple_item(settings, 0);
    return is_text(name, auto_)     ? Engine::automatic
           : is_text(name, native_) ? Engine::native
                                    : Engine::other;
  }

  bool open(handle value, PlainArray& array) const {
    handle plain_type = find_in_dict(plain_types_, value.type());
    if (!plain_type) {
      const object described = plain_type_of_(value);
      require(described.is_none() || nb::len(described) == kFields, "wrong number of fields");
      plain_type = PyDict_SetDefault(plain_types_.ptr(), value.type().ptr(), described.ptr());
      if (!plain_type) throw nb::python_error();
    }
    return array.open(value, plain_type, dtype_);
  }

  bool open_beside(handle value, const PlainArray& x, PlainArray& array) const {
    return open(value, array) && array.is_in_library_of(x);
  }

  // Weights, or a table of values.
  bool open_numbers(handle value, const PlainArray& x, PlainArray& array) const {
    return open_beside(value, x, array) && array.dtype.type != Type::time &&
           !array.carries_gradient();
  }

  bool open_table(handle value, const PlainArray& x, size_t size, PlainArray& table) const {
    return open_numbers(value, x, table) && table.buffer.ndim == 1 && table.buffer.size() == size;
  }

  // The values of an interpolation, and the dtype of its results.
  bool open_knots(const Locator& locator, handle value, const PlainArray& x, bool as_float64,
                  PlainArray& values, DType& dtype) const {
    if (locator.per_feature || locator.width < 2 || locator.subtraction() == Subtraction::none ||
        x.carries_gradient() || !open_numbers(value, x, values))
      return false;
    const Buffer& table = values.buffer;
    if (table.ndim < 1 || table.ndim > 2 || size_t(table.shape[0]) != locator.width - 1)
      return false;
    if (as_float64 || !is_float(values.dtype.type)) return x.find_dtype(float64_, dtype);
    dtype = values.dtype;
    return size_of(dtype.type) >= 4;
  }

  bool open_out(handle value, const PlainArray& x, PlainArray& out) const {
    return open_beside(value, x, out) && out.has_shape_of(x) && out.is_writable() &&
           !out.may_overlap(x);
  }

  // The caller's `out` if it has this dtype, or a new array like x.
  bool open_result(handle out_object, const PlainArray& x, const PlainArray& values, DType dtype,
                   PlainArray& out) const {
    if (out_object.is_none()) return allocate_like(x, dtype, out), true;
    return open_out(out_object, x, out) && out.dtype.type == dtype.type && !out.may_overlap(values);
  }

  static void allocate(const PlainArray& like, handle shape, DType dtype, bool in_fortran_order,
                       PlainArray& out) {
    const handle device = like.field(kDevice);
    out.adopt(like.field(kEmpty)(shape, dtype.object, device, in_fortran_order), like, dtype);
  }

  static void allocate_in_c_order(const PlainArray& x, DType dtype, PlainArray& out) {
    if (x.buffer.ndim != 1 || x.field(kEmptyVector).is_none())
      return allocate(x, shape_of(x.buffer), dtype, false, out);
    out.adopt(x.field(kEmptyVector)(x.buffer.size(), dtype.object), x, dtype);
  }

  static void allocate_like(const PlainArray& x, DType dtype, PlainArray& out) {
    if (x.buffer.ndim <= 1) return allocate_in_c_order(x, dtype, out);
    out.adopt(x.field(kEmptyLike)(x.array, dtype.object), x, dtype);
  }

  static object wrap_result(const PlainArray& out, handle given, bool as_scalar) {
    if (given.is_none()) return as_scalar ? out.array[nb::tuple()] : out.array;
    if (!out.field(kNoteWrite).is_none()) out.field(kNoteWrite)(given);
    return nb::borrow(given);
  }

  static Numbers numbers(const PlainArray& array) { return {&array.buffer, array.dtype.code()}; }

  // The general path makes a table, once it has checked that such values suit the edges.
  const Locator* locator_in(handle locators, handle x_object, PlainArray& x) const {
    if (!open(x_object, x) || x.buffer.size() >= kMostValues) return nullptr;
    const handle known = find_in_dict(locators, x.dtype.object);
    return known ? nb::cast<const Locator*>(known) : nullptr;
  }

  const Locator* find_locator(handle binning, handle x_object, PlainArray& x) const {
    const Locator* const locator = locator_in(nb::getattr(binning, locators_), x_object, x);
    if (!locator || !locator->per_feature) return locator;
    const Buffer& values = x.buffer;
    return values.ndim && size_t(values.shape[values.ndim - 1]) == locator->size() ? locator
                                                                                   : nullptr;
  }

  // Reads `nan` as `resolve_nan` does, and returns whether `type` holds every code.
  bool read_codes(handle nan, handle starts, size_t width, Type type, Codes& codes) const {
    const bool has_room = starts.is_none() && holds(type, int64_t(width));
    const bool is_own = nan.is_none() ? has_room : is_text(nan, own_);
    codes = {{is_own ? Missing::own : Missing::last, 0}, nan.is_none() && !has_room};
    Missing& missing = codes.missing;
    int64_t last_code = int64_t(width) - (missing.rule != Missing::own);
    if (PyLong_CheckExact(nan.ptr())) {
      missing.rule = Missing::fixed;
      if (!nb::try_cast(nan, missing.code) || !holds(type, missing.code)) return false;
    } else if (!nan.is_none() && !is_own && !is_text(nan, last_)) {
      return false;
    }
    if (!starts.is_none()) {  // A bound is enough: the general path takes the rest.
      const Buffer buffer(starts);
      last_code += buffer.size() ? buffer.items<int64_t>()[buffer.size() - 1] : 0;
    }
    return is_integer(type) && last_code <= INT32_MAX && holds(type, last_code);
  }

  static bool read_ends(handle left, handle right, handle fill, Type type, Ends& ends) {
    std::optional<double> missing;
    const bool are_usual = read_real(left, type, ends.left) && read_real(right, type, ends.right) &&
                           read_real(fill, type, missing);
    ends.fill = missing.value_or(std::numeric_limits<double>::quiet_NaN());
    return are_usual;
  }

  // Interpolates in a table whose entries are vectors of float32 or float64.
  static object blend_vectors(const Locator& locator, const PlainArray& x, const PlainArray& table,
                              const Ends& ends) {
    const size_t length = size_t(table.buffer.shape[1]), size = x.buffer.size() * length;
    if (!is_float(table.dtype.type) || size == 0 || size >= kMostValues ||
        x.buffer.ndim >= kMaxAxes || !x.is_packed() || !table.is_packed())
      return none();
    PlainArray out;
    allocate(x, shape_of(x.buffer, length), table.dtype, false, out);
    const auto call = nb::make_tuple(nb::find(locator), x.memory(), none(), table.memory(), none(),
                                     true, ends.left, ends.right, ends.fill);
    interpolate_vectors(call, out.memory(), 1);
    return out.array;
  }

  // `binning.named_locators` has the name and the locators of each feature.
  object index_dict(handle binning, handle batch, handle dtype_name, handle nan,
                    handle starts) const {
    const auto features = nb::cast<nb::tuple>(nb::getattr(binning, named_locators_));
    if (features.size() == 0) return none();
    const std::unique_ptr<PlainArray[]> arrays(new PlainArray[features.size()]);
    const PlainArray& first = arrays[0];
    std::vector<Column> columns;
    size_t width = 0;
    for (const handle feature : features) {
      PlainArray& x = arrays[columns.size()];
      const object value = nb::borrow(find_in_dict(batch, tuple_item(feature, 0)));
      const Locator* const locator = value ? locator_in(tuple_item(feature, 1), value, x) : nullptr;
      if (!locator || !x.is_in_library_of(first) || !x.has_shape_of(first)) return none();
      columns.push_back({locator, &x.buffer, nullptr});
      width = std::max(width, locator->width);
    }
    PlainArray out;
    DType dtype;
    Codes codes;
    if (first.buffer.size() * columns.size() >= kMostValues || first.buffer.ndim >= kMaxAxes ||
        !first.find_dtype(dtype_name, dtype) || !read_codes(nan, starts, width, dtype.type, codes))
      return none();
    allocate(first, shape_of(first.buffer, columns.size()), dtype, first.buffer.ndim == 1, out);
    const bool has_missing =
        nubin::index({columns.data(), columns.size(), true}, out.buffer, codes.missing, starts, 1);
    return has_missing && codes.rejects_missing ? object(none()) : out.array;
  }

  object totals(const Locator& locator, const PlainArray& x, handle weights_object) const {
    PlainArray weights, out;
    handle name = int64_;
    if (!weights_object.is_none()) {
      if (!open_numbers(weights_object, x, weights) || !weights.has_shape_of(x)) return none();
      const Type type = weights.dtype.type;
      name = is_float(type) ? float64_ : type == Type::u64 ? uint64_ : int64_;
    }
    DType dtype;
    if (!x.find_dtype(name, dtype)) return none();
    const object shape = nb::make_tuple(locator.width);
    out.adopt(x.field(kZeros)(shape, dtype.object, x.field(kDevice)), x, dtype);
    const Column column{&locator, &x.buffer, nullptr};
    nubin::count({&column, 1, false}, weights.array ? numbers(weights) : Numbers{}, 0, out.buffer,
                 1);
    return out.array;
  }

  bool open_one_off(handle edges_object, handle x_object, bool closed_left, bool include_outer,
                    OneOff& call) const {
    const Engine chosen = engine();
    PlainArray &x = call.x, &edges = call.edges_array;
    if (chosen == Engine::other || !open(x_object, x) || x.buffer.size() >= kMostValues ||
        !open_beside(edges_object, x, edges) || edges.buffer.ndim != 1 ||
        edges.buffer.size() > kMaxEdges)
      return false;
    call.edges = view_edges(edges.buffer, edges.dtype.code(), closed_left, include_outer);
    if (x.dtype.type == Type::time || edges.dtype.type == Type::time) {
      const int64_t from = tick_of(edges), to = tick_of(x);
      if (from == 0 || to == 0 || (from < 0) != (to < 0)) return false;
      call.edges.to_values = from / to ? Ratio{from / to, 1} : Ratio{1, to / from};
    }
    const size_t n_edges = call.edges.size, steps = size_t(bit_length(n_edges)) + 3;
    call.wants_table =
        chosen == Engine::native || x.buffer.size() * steps >= fixed_cost_ + edge_cost_ * n_edges;
    return true;
  }

  // Returns the nanoseconds in a step of the array's times, negated for durations; else zero.
  static int64_t tick_of(const PlainArray& array) {
    if (array.dtype.type != Type::time) return 0;
    return nb::cast<int64_t>(tuple_item(find_in_dict(array.field(kDTypes), array.dtype.object), 2));
  }

  // The check of order is skipped when the edges far outnumber the values.
  bool is_worth_checking(const OneOff& call) const {
    return call.wants_table || call.edges.size <= always_checked_ + call.x.buffer.size();
  }

  const object plain_type_of_, configured_, from_environment_;
  const size_t fixed_cost_, edge_cost_, always_checked_;
  const nb::dict plain_types_;
  const nb::str auto_ = interned("auto"), native_ = interned("native"), own_ = interned("own"),
                last_ = interned("last"), dtype_ = interned("dtype"),
                locators_ = interned("locators"), named_locators_ = interned("named_locators"),
                int32_ = interned("int32"), int64_ = interned("int64"),
                uint64_ = interned("uint64"), float64_ = interned("float64");
};

}  // namespace

void bind_fast_path(nb::module_& module) {
  const auto any = nb::arg().none();
  const auto given = nb::arg();
  nb::class_<FastPath>(module, "FastPath")
      .def(nb::init<object, nb::tuple, size_t, size_t, size_t>())
      .def("index", &FastPath::index, given, any, any, any, any, any)
      .def("lookup", &FastPath::lookup, given, any, any, any, any)
      .def("interp", &FastPath::interp, given, any, any, any, any, any, any)
      .def("count", &FastPath::count, given, any, any)
      .def("search", &FastPath::search, any, any, given, given, given)
      .def("histogram", &FastPath::histogram, any, any, any)
      .def("interp_once", &FastPath::interp_once, any, any, any, any, any);
}

}  // namespace nubin
