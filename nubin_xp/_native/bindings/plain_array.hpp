// Opens an argument of the fast path if it is a plain array, with no mask, unit or labels.
#pragma once

#include "common/buffer.hpp"

namespace nubin {

// The fields of `PlainType` in _engines/native/fast_path.py.
enum Field {
  kDTypes,
  kDevice,
  kAsArray,
  kMemory,
  kFreshMemory,
  kCarriesGradient,
  kIsWritable,
  kNoteWrite,
  kEmptyVector,
  kEmptyLike,
  kEmpty,
  kZeros,
  kFields
};

inline nb::handle tuple_item(nb::handle tuple, Py_ssize_t i) {
  return PyTuple_GET_ITEM(tuple.ptr(), i);
}

// Returns the value of a key, or null if the key is absent or unhashable.
inline nb::handle find_in_dict(nb::handle dict, nb::handle key) {
  PyObject* entry = PyDict_GetItemWithError(dict.ptr(), key.ptr());
  if (!entry) PyErr_Clear();
  return entry;
}

inline bool is_true(nb::handle flag) { return flag.ptr() == Py_True; }

// A dtype that the kernels can read: the library's object for it, and its type.
struct DType {
  nb::handle object;
  Type type;

  int code() const { return 2 * int(type); }
};

class PlainArray {
 public:
  // Returns whether it is plain. `plain_type` is None for a type that has no such arrays.
  bool open(nb::handle value, nb::handle plain_type, nb::handle dtype_attribute) {
    if (plain_type.is_none()) return false;
    fields_ = plain_type;
    is_copy_ = !field(kAsArray).is_none();
    array = is_copy_ ? field(kAsArray)(value) : nb::borrow(value);
    memory_ = field(kMemory).is_none() ? array : field(kMemory)(array);
    if (memory_.is_none() || !find_dtype(nb::getattr(array, dtype_attribute), dtype)) return false;
    buffer.open(memory_);
    is_scalar = is_copy_ && buffer.ndim == 0;
    return true;
  }

  // Takes over a result that the library of `like` has just made, which needs no checks.
  void adopt(nb::object fresh, const PlainArray& like, DType fresh_dtype) {
    fields_ = like.fields_, array = std::move(fresh), dtype = fresh_dtype;
    memory_ = field(kFreshMemory).is_none() ? array : field(kFreshMemory)(array);
    buffer.open(memory_);
  }

  nb::handle field(Field which) const { return tuple_item(fields_, which); }

  // Finds the dtype of this array's library that a name, a scalar type or a dtype stands for.
  // None stands for its index dtype.
  bool find_dtype(nb::handle name, DType& found) const {
    const nb::handle pair = find_in_dict(field(kDTypes), name);
    if (pair) found = {tuple_item(pair, 0), Stored(nb::cast<int>(tuple_item(pair, 1))).type};
    return bool(pair);
  }

  bool is_in_library_of(const PlainArray& other) const {
    return field(kDTypes).is(other.field(kDTypes));
  }

  bool carries_gradient() const {
    return !field(kCarriesGradient).is_none() && is_true(field(kCarriesGradient)(array));
  }

  nb::handle memory() const { return memory_; }

  bool is_packed() const {
    return buffer.is_in_c_order() && std::uintptr_t(buffer.buf) % size_t(buffer.itemsize) == 0;
  }

  bool is_writable() const {
    if (is_copy_ || !PyBuffer_IsContiguous(&buffer, 'A')) return false;
    return field(kIsWritable).is_none() ? !buffer.readonly : is_true(field(kIsWritable)(array));
  }

  bool has_shape_of(const PlainArray& other) const {
    return buffer.ndim == other.buffer.ndim &&
           std::equal(buffer.shape, buffer.shape + buffer.ndim, other.buffer.shape);
  }

  // Returns whether the ranges of memory that the two arrays span meet.
  bool may_overlap(const PlainArray& other) const {
    return bound(false) < other.bound(true) && other.bound(false) < bound(true);
  }

  nb::object array;
  Buffer buffer;
  DType dtype;
  bool is_scalar = false;

 private:
  std::uintptr_t bound(bool upper) const {
    ptrdiff_t reach = upper ? buffer.itemsize : 0;
    for (int i = 0; i < buffer.ndim; ++i) {
      if ((buffer.strides[i] > 0) == upper) reach += buffer.strides[i] * (buffer.shape[i] - 1);
    }
    return std::uintptr_t(buffer.buf) + std::uintptr_t(reach);
  }

  nb::handle fields_;
  nb::object memory_;
  bool is_copy_ = false;
};

}  // namespace nubin
