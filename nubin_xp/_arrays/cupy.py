"""CuPy. This is imported only once CuPy itself has been."""

from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from .library import Combine, Span
from .numpy import NUMPY
from .standard import standard
from .typing import Device, HostArray


def _from_host(array: HostArray, device: Device) -> Any:
    with cupy.cuda.Device(device.id):
        uploaded = cupy.asarray(np.array(array, order="C"))
        cupy.cuda.get_current_stream().synchronize()  # Any stream may read it from now on.
    return uploaded


def _scatter(totals: Any, indices: Any, values: Any, how: Combine) -> Any:
    # CuPy adds uint64 atomically but not int64, and the bits come out the same.
    bits = np.uint64 if totals.dtype.kind == "i" else totals.dtype
    ufunc = {"add": cupy.add, "min": cupy.minimum, "max": cupy.maximum}[how]
    ufunc.at(totals.view(bits), indices, values.view(bits))
    return totals


CUPY = standard(array_api_compat.cupy).replace(
    # A `Device` cannot be hashed, and it keeps a stack, so each use makes its own.
    where=lambda array: ("device" if cupy.cuda.runtime.is_hip else "cuda", array.device.id),
    context=lambda device: cupy.cuda.Device(device.id),
    dtype_named=NUMPY.dtype_named,
    to_host=lambda array: array.get(),
    from_host=_from_host,
    take=lambda table, indices: table.take(indices, axis=0),
    scatter=_scatter,
    searches_nan_last=True,
    searches_nan_edges=True,
    searches_exactly=NUMPY.searches_exactly,
    has_bit_view=lambda: True,
    is_mutable=lambda array: True,
    empty_like=lambda array, dtype: cupy.empty_like(array, dtype),
    empty=lambda shape, dtype, device, _: cupy.empty(shape, dtype),
    zeros=lambda shape, dtype, device: cupy.zeros(shape, dtype),
    span=lambda array: Span(array.data.ptr, array.shape, array.strides, array.itemsize),
    may_overlap=lambda first, second: True,
    cuda_stream=lambda device: (device.id, cupy.cuda.get_current_stream().ptr),
)
