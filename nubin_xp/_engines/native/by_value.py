"""Serves large arrays of 8 or 16 bits by running the operation once on each value of their dtype.

The data is then only gathered through those results, or tallied. The same route computes the
results, so they cannot differ from those of a small array.
"""

import functools
import math
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.dtypes import describe
from ..._inputs.column import Column
from ..._ops import Job, Reduce, Route, Signature, State
from ..._ops.count import Count
from ..._ops.index import Index
from ..._ops.interp import Fraction, Interp
from ..._ops.lookup import Lookup
from ..._ops.missing import look_for_nan
from .arguments import buffer_of, is_in_memory, threads_for
from .loading import kernels
from .maps import get_or_allocate_output

_LEAST_VALUES = 2**17  # Fewer do not repay a second job. The fast path takes those.
_VALUES_TO_REPAY_ENTRY = 8
_MOST_ENTRIES = 2**18  # A larger table would not stay in the cache.


def add_small_dtype_shortcut(signature: Signature, route: Route) -> Route:
    """Return `route`, with a shortcut for large arrays if the signature allows one."""
    dtype, is_plain = signature.specs[0].dtype, not (signature.is_frame or signature.has_gradient)
    if dtype.itemsize > 2 or len(signature.specs) > 1 or not is_plain:
        return route
    if signature.operation is Count and not signature.operands:
        return functools.partial(_count_by_value, route)
    if signature.operation in (Index, Lookup, Interp, Fraction) and not signature.has_vectors:
        result = describe(signature.result_dtype)
        # The bits of a complex tensor may be those of its conjugate.
        is_copyable = result.kind in "biufmM" and result.itemsize <= 8 and not result.swapped
        if is_copyable and all(map(is_in_memory, signature.operands)):
            return functools.partial(_map_by_value, route)
    return route


def _map_by_value(route: Route, job: Job[Any]) -> Array:
    (x,), op, placement = job.columns, job.op, job.placement
    features = job.shape[-1:] if job.has_features else ()
    if not _is_worthwhile(job, features):
        return route(job)
    if x.dtype.kind == "f" and isinstance(op, (Index, Lookup)) and op.missing_error:
        if look_for_nan(x):
            return route(job)  # It raises the error.
        op = op._replace(missing_error=None)
    every = _make_every_value(x, features)
    by_feature = placement.library.empty(every.shape[::-1], op.dtype, placement.device, False)
    table = placement.xp.moveaxis(by_feature, -1, 0)  # Each feature's entries lie together.
    route(job.part(job.binnings, (every,), op, table))
    out = get_or_allocate_output(job)
    buffers = buffer_of(table, placement), buffer_of(x.values, placement), buffer_of(out, placement)
    kernels().gather_by_value(*buffers, threads_for(job))
    return out


def _count_by_value(route: Route, job: Job[Reduce]) -> State:
    (x,), op, placement = job.columns, job.op, job.placement
    rows = job.totals_shape()[:-1]
    if not _is_worthwhile(job, rows):
        return route(job)
    every, int64 = _make_every_value(x, rows), placement.widest("int")
    tallies = placement.library.zeros((*rows, every.shape[0]), int64, placement.device)
    buffers = buffer_of(x.values, placement), buffer_of(tallies, placement)
    kernels().tally_values(*buffers, sum(1 << axis for axis in op.kept_axes), threads_for(job))
    weights = Column(placement.xp.moveaxis(tallies, -1, 0), placement.spec(int64))
    weighted = op._replace(weights=weights, kept_axes=tuple(range(1, len(every.shape))))
    return route(job.part(job.binnings, (every,), weighted, job.out))


def _is_worthwhile(job: Job[Any], rows: tuple[int, ...]) -> bool:
    """Return whether the job has values enough to repay a table with these rows, and no mask."""
    (x,), n_values = job.columns, math.prod(job.shape)
    if n_values < _LEAST_VALUES or x.mask is not None:
        return False
    n_entries = math.prod(rows) * 256**x.dtype.itemsize
    return n_entries <= min(n_values // _VALUES_TO_REPAY_ENTRY, _MOST_ENTRIES)


def _make_every_value(x: Column, rows: tuple[int, ...]) -> Column:
    """Make each bit pattern of x's dtype, in order, and repeat it along further axes `rows`."""
    size, placement = x.dtype.itemsize, x.placement
    bits: Any = placement.put(np.arange(256**size, dtype=f"u{size}").view(f"i{size}"))
    values = bits.view(x.spec.library_dtype).reshape(-1, *[1] * len(rows))
    return Column(placement.xp.broadcast_to(values, (256**size, *rows)), x.spec)
