"""The functions and abilities of CuPy. This is imported only once CuPy itself has been."""

import weakref
from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from . import Device, HostArray, LibraryDType
from .library import NUMPY, Combine, CudaAccess, MemorySpan, Side, standard_library

_SIGN = np.uint64(2**63)
_kept_memory: list[Any] = []  # Of the tables that died during a capture.


def _from_host(array: HostArray, device: Device) -> Any:
    with cupy.cuda.Device(device.id):
        uploaded = cupy.asarray(np.array(array, order="C"))
        cupy.cuda.get_current_stream().synchronize()  # Any stream may read it from now on.
    return uploaded


def _scatter(totals: Any, indices: Any, values: Any, how: Combine) -> Any:
    if how == "add":  # CuPy adds uint64 atomically but not int64, and the bits come out the same.
        bits = np.uint64 if totals.dtype == np.int64 else totals.dtype
        cupy.add.at(totals.view(bits), indices, values.view(bits))
        return totals
    # Its extremes of float64 are rounded to float32, so they are taken of integer keys.
    keys = _flip_negatives(totals.view(np.int64)).view(np.uint64) ^ _SIGN
    extreme = cupy.minimum if how == "min" else cupy.maximum
    extreme.at(keys, indices, _flip_negatives(values.view(np.int64)).view(np.uint64) ^ _SIGN)
    return _flip_negatives((keys ^ _SIGN).view(np.int64)).view(np.float64)


def _flip_negatives(bits: Any) -> Any:
    """Convert between the bits of float64 and integers in the same order, either way."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


def _search(edges: Any, x: Any, side: Side, dtype: LibraryDType) -> Any:
    """Search in NumPy's common dtype. CuPy's would make int32 unsigned beside uint32."""
    edges = edges.astype(np.promote_types(edges.dtype, x.dtype), copy=False)
    return cupy.searchsorted(edges, x, side).astype(dtype, copy=False)


def _is_capturing(device: Device) -> bool:
    with cupy.cuda.Device(device.id):
        return not cupy.cuda.runtime.is_hip and cupy.cuda.get_current_stream().is_capturing()


def _record_stream(array: Any) -> None:
    """Wait for this stream before the array is freed: the pool knows only the one that made it."""
    stream = cupy.cuda.get_current_stream()
    weakref.finalize(array, _wait_or_keep, stream, array.data).atexit = False


def _wait_or_keep(stream: Any, memory: Any) -> None:
    """Wait until the stream has read the memory. That would spoil a capture, so then keep it."""
    if cupy.cuda.get_current_stream().is_capturing() or stream.is_capturing():
        _kept_memory.append(memory)
    else:
        stream.synchronize()


CUPY = standard_library(array_api_compat.cupy).replace(
    # A `Device` cannot be hashed, and it keeps a stack, so each use makes its own.
    where=lambda array: ("device" if cupy.cuda.runtime.is_hip else "cuda", array.device.id),
    context=lambda device: cupy.cuda.Device(device.id),
    dtype_named=NUMPY.dtype_named,
    to_host=lambda array: array.get(),
    from_host=_from_host,
    take=lambda table, indices: table.take(indices, axis=0),
    scatter=_scatter,
    search=_search,
    searches_nan_last=True,
    searches_nan_edges=True,
    searches_exactly=NUMPY.searches_exactly,
    has_bit_view=lambda: True,
    is_mutable=lambda array: True,
    empty_like=lambda array, dtype: cupy.empty_like(array, dtype),
    empty=lambda shape, dtype, device, _: cupy.empty(shape, dtype),
    zeros=lambda shape, dtype, device: cupy.zeros(shape, dtype),
    span=lambda array: MemorySpan(array.data.ptr, array.shape, array.strides, array.itemsize),
    may_overlap=lambda first, second: True,
    cuda=CudaAccess(
        stream=lambda device: (device.id, cupy.cuda.get_current_stream().ptr),
        is_capturing=_is_capturing,
        record_stream=_record_stream,
        address=lambda array: array.data.ptr,
        describe=lambda array: array.strides,
    ),
)
