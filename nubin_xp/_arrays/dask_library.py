"""Describes Dask's arrays, whose chunks are served by their own library."""

import functools
from types import ModuleType
from typing import Any

import array_api_compat.dask.array
import dask.array
import numpy as np

from .library import NUMPY, standard_library


def _moveaxis(array: Any, source: int, destination: int) -> Any:
    order = [axis for axis in range(array.ndim) if axis != source % array.ndim]
    order.insert(destination % array.ndim, source % array.ndim)
    return array.transpose(order)


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return dask.array.map_blocks(np.where, condition, chosen, other, dtype=chosen.dtype)


def _namespace() -> ModuleType:
    """Return Dask's namespace, with the functions that it lacks under `array.query-planning`."""
    xp = array_api_compat.dask.array
    patched = ModuleType(xp.__name__)
    stack = functools.partial(dask.array.stack, allow_unknown_chunksizes=True)
    vars(patched).update(vars(xp), stack=stack)
    if not getattr(dask.array, "array_expr_enabled", bool)():
        return patched
    vars(patched).update(moveaxis=_moveaxis, where=_where, concat=dask.array.concatenate)
    vars(patched).update(permute_dims=lambda array, axes: array.transpose(axes))
    vars(patched).update(astype=lambda array, dtype, copy=True: array.astype(dtype))
    return patched


DASK = standard_library(_namespace()).replace(
    where=lambda array: ("lazy", None),
    device_of=lambda array: "cpu",
    dtype_named=NUMPY.dtype_named,
    to_host=lambda array: np.asanyarray(array.compute()),
    from_host=lambda array, device: dask.array.from_array(array.copy(), asarray=False),
    is_mutable=lambda array: False,
    span=None,
)
