"""NumPy, which is also the host: where edges, masks and tables are prepared."""

import array_api_compat.numpy
import numpy as np

from .dtypes import promotes_exactly
from .library import Combine
from .standard import host_span, standard
from .typing import Device, HostArray, LibraryDType

_UFUNCS = {"add": np.add, "min": np.minimum, "max": np.maximum}


def dtype_named(name: str, device: Device) -> LibraryDType | None:
    return None if name == "bfloat16" else np.dtype(name)


def _scatter(totals: HostArray, indices: HostArray, values: HostArray, how: Combine) -> HostArray:
    _UFUNCS[how].at(totals, indices, values)
    return totals


NUMPY = standard(array_api_compat.numpy).replace(
    where=lambda array: ("cpu", None),
    device_of=lambda array: "cpu",
    dtype_named=dtype_named,
    to_host=np.asarray,
    from_host=lambda array, device: array,
    take=lambda table, indices: table.take(indices, axis=0, mode="clip"),
    clamp=lambda x, lo, hi: x.clip(lo, hi),
    scatter=_scatter,
    searches_nan_last=True,
    searches_nan_edges=True,
    searches_exactly=lambda edges, values: edges is values or bool(promotes_exactly(edges, values)),
    has_bit_view=lambda: True,
    position_dtype=np.dtype(np.intp).name,
    chunk_size=2**14,
    is_mutable=lambda array: True,
    why_read_only=lambda out: None if out.flags.writeable else "out is read-only",
    empty_like=getattr(np.empty_like, "__wrapped__", np.empty_like),  # With no dispatch.
    empty=lambda shape, dtype, device, fortran: np.empty(shape, dtype, "F" if fortran else "C"),
    zeros=lambda shape, dtype, device: np.zeros(shape, dtype),
    span=host_span,
    may_overlap=lambda first, second: not first.flags.forc or np.may_share_memory(first, second),
    buffer=lambda array: array,
    plain_types=(np.ndarray,),
)
