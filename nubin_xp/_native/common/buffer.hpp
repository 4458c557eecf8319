// Borrows the memory of a NumPy array, or of a tensor's DLPack capsule.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <stdexcept>

#include "common/tiling.hpp"
#include "common/types.hpp"

namespace nubin {

namespace nb = nanobind;

// Callers have already checked users' arguments. The checks in this module only make sure that a
// fault in a caller cannot reach memory outside the arrays.
inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// A type and its byte order, which `stored_code` in _arrays/dtypes.py packs into one number.
struct Stored {
  Type type;
  bool swapped;

  explicit Stored(int code) : type(Type(code >> 1)), swapped(code & 1) {
    require(0 <= code && code < 2 * kTypes, "unknown type");
  }

  int code() const { return 2 * int(type) + swapped; }
};

class Buffer : public Py_buffer {
 public:
  Buffer() { obj = nullptr, buf = nullptr; }
  explicit Buffer(nb::handle array, bool writable = false) : Buffer() { open(array, writable); }
  Buffer(const Buffer&) = delete;
  ~Buffer() { PyBuffer_Release(this); }

  void open(nb::handle array, bool writable = false) {
    if (PyCapsule_CheckExact(array.ptr())) return read_capsule(array);
    // No format is asked for, because NumPy has none for times and bfloat16.
    const int flags = PyBUF_STRIDES | (writable ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(array.ptr(), this, flags) != 0) throw nb::python_error();
    require(ndim <= kMaxAxes, "an array may have at most 64 axes");
  }

  char* bytes() const { return static_cast<char*>(buf); }
  size_t size() const { return size_t(len / itemsize); }

  bool is_in_c_order() const { return PyBuffer_IsContiguous(this, 'C'); }

  // Returns the items, which must be contiguous in C order.
  template <class T>
  T* items() const {
    require(itemsize == sizeof(T) && is_in_c_order() && std::uintptr_t(buf) % alignof(T) == 0,
            "the array must be contiguous, and of another type");
    return static_cast<T*>(buf);
  }

 private:
  void read_capsule(nb::handle capsule) {
    const auto* tensor =
        static_cast<nb::dlpack::dltensor*>(PyCapsule_GetPointer(capsule.ptr(), "dltensor"));
    if (!tensor) throw nb::python_error();
    require(tensor->device.device_type == nb::device::cpu::value, "the tensor is not on the CPU");
    require(tensor->ndim <= kMaxAxes, "a tensor may have at most 64 axes");
    buf = static_cast<char*>(tensor->data) + tensor->byte_offset;
    len = itemsize = tensor->dtype.bits / 8, ndim = tensor->ndim;
    require(itemsize > 0, "the tensor's items are smaller than a byte");
    shape = shape_, strides = strides_, suboffsets = nullptr;
    for (int i = ndim - 1; i >= 0; --i) {
      shape_[i] = Py_ssize_t(tensor->shape[i]);
      strides_[i] = tensor->strides ? Py_ssize_t(tensor->strides[i]) * itemsize : len;
      len *= shape_[i];
    }
    require(buf || len == 0, "the tensor has no memory");
  }

  Py_ssize_t shape_[kMaxAxes], strides_[kMaxAxes];
};

}  // namespace nubin
