"""The routes through the compiled CPU kernels. Other operations are composed from their slots."""

import functools
import math
from typing import Any

import numpy as np

from ..._arrays import Array, LibraryDType
from ..._arrays.dtypes import describe, stored_bits
from ..._arrays.placement import ArraySpec, Placement
from ..._config import Settings
from ..._edges.binning import Binning
from ..._inputs.column import Column
from ..._ops.job import Job, Operation, Reduce, Route, Signature
from ..._ops.maps import Fraction, Index, Interpolate, Lookup, Missing
from ..._ops.reductions import Count
from ..._pairing.data import Data
from ..composed import composed as compose
from ..engine import FindSlots
from .arguments import buffer_of, columns_of, operand_of, threads_for
from .loading import kernels, unavailable_reason
from .totals import count, summarize
from .views import from_numpy_like, is_viewable, viewed


def is_in_memory(spec: ArraySpec) -> bool:
    return spec.placement.is_on_cpu and spec.placement.library.buffer is not None


def reads(spec: ArraySpec) -> bool:
    return is_in_memory(spec) and spec.dtype.stored_code >= 0


def finder(binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings) -> FindSlots:
    op = Index(spec.placement.index_dtype, missing)
    return lambda x, mask: _index(
        Job((binning,), Data([Column(x, spec, mask)]), op, None, settings)
    )


def takes_views(signature: Signature) -> bool:
    """Whether NumPy views can stand in for all of a job's arrays."""
    if not all(is_viewable(spec) and spec.dtype.stored_code >= 0 for spec in signature.specs):
        return False
    return all(map(is_viewable, signature.operands))


def _through_views(known: list[Route], job: Job[Any]) -> Any:
    """`known` keeps the route of the views."""
    placement, on_host = job.placement, viewed(job)
    if not known:
        known.append(fused(signature := on_host.signature(), compose(signature, finder)))
    result = known[0](on_host)
    if isinstance(job.op, Reduce):
        return {name: placement.put(np.asarray(array), "a total") for name, array in result.items()}
    return from_numpy_like(result, job.columns[0])


def fused(signature: Signature, composed: Route) -> Route:
    if takes_views(signature):
        # Columns that stand side by side come back here one by one.
        return composed if signature.is_frame else functools.partial(_through_views, [])
    if not _has_kernel(signature):
        return composed
    routes: dict[type, Route] = {Index: _index, Lookup: _lookup, Count: count}
    routes[Interpolate] = routes[Fraction] = functools.partial(_interpolate, composed)
    return routes.get(signature.operation, summarize)


def _has_kernel(signature: Signature) -> bool:
    """Whether one kernel does the whole job."""
    if signature.has_gradient or any(spec.placement.place != "cpu" for spec in signature.operands):
        return False
    if not signature.is_frame and len(signature.specs) > kernels().MAX_COORDINATES:
        return False
    if signature.operation in (Index, Lookup, Interpolate, Fraction):
        result = describe(signature.result_dtype)
        is_conjugable = (
            result.kind == "c" and not signature.placement.is_host
        )  # Its bits may differ.
        if result.swapped or result.itemsize > 8 or is_conjugable:
            return False
        if signature.operation in (Index, Lookup):
            return True
        if result.itemsize < 4:
            return False
    return not signature.is_frame and all(map(reads, signature.operands))


def _output(job: Job[Operation], dtype: LibraryDType) -> Array:
    if job.out is not None:
        return job.out
    placement, library = job.placement, job.placement.library
    if job.data.is_frame or len(job.columns) > 1:
        by_column = job.data.is_frame and len(job.shape) == 2
        out = library.empty(job.shape, dtype, placement.device, by_column)
    else:
        out = library.empty_like(job.columns[0].values, dtype)
    advise_fresh(out, placement)
    return out


def advise_fresh(array: Array, placement: Placement) -> None:
    """Asks for huge pages, as NumPy does for its own arrays and other libraries do not."""
    if placement.library.fresh_address and placement.is_on_cpu and not unavailable_reason():
        size = math.prod(array.shape) * array.dtype.itemsize
        kernels().advise_huge_pages(placement.library.fresh_address(array), size)


def _index(job: Job[Index]) -> Array:
    op, out = job.op, _output(job, job.op.dtype)
    target, is_frame = buffer_of(out, job.placement), job.data.is_frame
    kernels().index(columns_of(job), is_frame, target, op.missing, op.starts, threads_for(job))
    return out


def _lookup(job: Job[Lookup]) -> Array:
    op, out, fill = job.op, _output(job, job.op.dtype), job.op.fill
    fill = None if fill is None else stored_bits(fill, op.values.dtype)
    target, values = buffer_of(out, job.placement), buffer_of(op.values.values, job.placement)
    kernels().lookup(
        columns_of(job), job.data.is_frame, target, values, op.starts, fill, threads_for(job)
    )
    return out


def _interpolate(composed: Route, job: Job[Interpolate] | Job[Fraction]) -> Array:
    op, columns = job.op, columns_of(job)
    if not columns[0][0].can_interpolate():
        return composed(job)
    out, ends = _output(job, op.dtype), (op.left, op.right, op.fill)
    target = buffer_of(out, job.placement)
    values = operand_of(op.values) if isinstance(op, Interpolate) else None
    kernels().interpolate(columns, target, values, op.starts, *ends, threads_for(job))
    return out
