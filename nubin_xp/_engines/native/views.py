"""Arrays that the kernels can read where they lie but must not write: JAX's, on one CPU.

Their job is served on NumPy views, and its result is handed to their library.
"""

import functools
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.placement import ArraySpec, library_of
from ..._inputs.column import Column, array_column, host_column
from ..._ops.job import Job
from ..._ops.rebuilt import with_operands
from ..._pairing.data import Data
from .loading import unavailable_reason

# So small a result is passed through a compiled function, in a fifth of `device_put`'s time.
_MOST_PASSED = 2**14


def is_viewable(spec: ArraySpec) -> bool:
    placement = spec.placement
    return placement.place == "cpu" and placement.library.is_viewable(placement.device)


def viewable_column(value: Any) -> Column | None:
    library = library_of(value)
    if library is None or library.jit is None:
        return None
    column = array_column(value)
    return column if is_viewable(column.spec) else None


def is_viewed(job: Job[Any]) -> bool:
    if job.settings.engine not in ("auto", "native") or not is_viewable(job.data.specs[0]):
        return False
    columns = *job.columns, *job.op.operands()
    return not unavailable_reason() and all(is_viewable(column.spec) for column in columns)


def view_of(column: Column) -> Column:
    return host_column(np.asarray(column.values), column.mask)


def from_numpy_like(result: Any, like: Column) -> Array:
    """In the library of `like`, on its device."""
    library, array = like.placement.library, np.asarray(result)
    if array.size > _MOST_PASSED or library.jit is None:
        return library.from_host(array, like.placement.device)
    return _passer(library.jit)(like.values, array)


@functools.cache
def _passer(jit: Any) -> Any:
    return jit(lambda like, array: array)


def viewed(job: Job[Any]) -> Job[Any]:
    data = Data(list(map(view_of, job.columns)), is_frame=job.data.is_frame)
    return Job(job.binnings, data, with_operands(job.op, view_of), None, job.settings)
