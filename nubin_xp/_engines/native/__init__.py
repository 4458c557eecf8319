"""The engine of the compiled CPU kernels in _native, and the operations that it has one for."""

import functools
from typing import Any

import numpy as np

from ..._arrays.dtypes import describe
from ..._arrays.placement import ArraySpec
from ..._inputs.column import Column, host_column
from ..._ops import Job, Route, Signature, broadcast_job, map_operands
from ..._ops.backward import Backward
from ..._ops.count import Count
from ..._ops.index import Index
from ..._ops.interp import Fraction, Interp, Locate
from ..._ops.lookup import Lookup
from ..._ops.quantile import Quantiles
from ..._ops.rowwise import RowInterpolate, RowSearch
from ..._ops.statistics import Statistics
from .. import Engine, Refusal
from ..composed import make_composed_route
from .arguments import (
    advise_huge_pages_for,
    describe_table,
    edge_fields,
    is_in_memory,
    is_kernel_readable,
    locator_for,
)
from .by_value import add_small_dtype_shortcut
from .fast_path import TABLE_COSTS, from_numpy_like
from .loading import kernels, unavailable_reason, warn_if_missing
from .maps import index, interpolate, locate, lookup, make_finder
from .reductions import count, select_quantiles, summarize
from .rows import interpolate_rows, search_rows
from .vector_tables import differentiate_table, interpolate_vectors, look_up_vectors

__all__ = [
    "NATIVE",
    "TABLE_COSTS",
    "advise_huge_pages_for",
    "describe_table",
    "edge_fields",
    "is_in_memory",
    "is_kernel_readable",
    "kernels",
    "locator_for",
    "supports_array",
    "unavailable_reason",
    "warn_if_missing",
]


# A kernel may still decline a job, by giving None.
_KERNELS: dict[type, Route] = {
    Index: index,
    Lookup: lookup,
    Interp: interpolate,
    Fraction: interpolate,
    Locate: locate,
    Backward: differentiate_table,
    RowSearch: search_rows,
    RowInterpolate: interpolate_rows,
    Count: count,
    Statistics: summarize,
    Quantiles: select_quantiles,
}
_VECTOR_KERNELS: dict[type, Route] = {Lookup: look_up_vectors, Interp: interpolate_vectors}


def supports_array(spec: ArraySpec) -> bool:
    """Return whether the kernels are there, and can read such an array."""
    return is_kernel_readable(spec) and not unavailable_reason()


def _find_native_refusal(signature: Signature) -> Refusal | None:
    edges_in_rows = () if signature.edge_dtypes else signature.operands[:1]
    for spec in () if _takes_views(signature) else (*signature.specs, *edges_in_rows):
        if not is_in_memory(spec):
            return Refusal(
                "it reads only NumPy arrays, plain CPU tensors, and JAX arrays on one CPU"
            )
        if not is_kernel_readable(spec):
            return Refusal("it has no kernel for longdouble")
    reason = unavailable_reason()
    return Refusal(reason) if reason else None


def _kernel_for(signature: Signature) -> Route | None:
    """Return the kernel that does the whole job, if there is one for its dtypes."""
    operation = signature.operation
    if signature.has_gradient or not all(map(is_in_memory, signature.operands)):
        return None
    if not signature.is_frame and len(signature.specs) > kernels().MAX_COORDINATES:
        return None
    if signature.result_dtype is not None:
        result = describe(signature.result_dtype)
        # The bits of a complex tensor may be those of its conjugate.
        if result.swapped or (result.kind == "c" and not signature.placement.is_host):
            return None
        if signature.has_vectors:
            return _VECTOR_KERNELS[operation]
        if operation in (Index, Lookup):  # They only copy bits.
            return _KERNELS[operation] if result.itemsize <= 8 else None
        if result.itemsize not in (4, 8):
            return None
    return _KERNELS.get(operation) if all(map(is_kernel_readable, signature.operands)) else None


def _takes_frame(signature: Signature) -> bool:
    return not _takes_views(signature) and _kernel_for(signature) in (index, lookup)


def _make_native_route(signature: Signature, composed_route: Route) -> Route:
    if _takes_views(signature):
        return _run_on_views
    kernel = _kernel_for(signature)
    if kernel is count or kernel is summarize:  # They decline no job.
        return add_small_dtype_shortcut(signature, kernel)

    def route(job: Job[Any]) -> Any:
        result = kernel and kernel(job)
        return composed_route(job) if result is None else result

    return add_small_dtype_shortcut(signature, route)


def _takes_views(signature: Signature) -> bool:
    """Return whether NumPy views can stand in for all of a job's arrays."""
    if not all(s.placement.is_viewable and s.dtype.stored_code >= 0 for s in signature.specs):
        return False
    return all(spec.placement.is_viewable for spec in signature.operands)


def _run_on_views(job: Job[Any]) -> Any:
    """Run a job whose arrays the kernels may read but not write: JAX's, on one CPU."""

    def view(column: Column) -> Column:
        return host_column(np.asarray(column.values), column.mask)

    views = job.part(job.binnings, tuple(map(view, job.columns)), map_operands(job.op, view))
    result = _run_on_host(broadcast_job(views))
    if isinstance(result, dict):  # Each field is freed as soon as it has been copied.
        return {k: job.placement.put(np.asarray(result.pop(k)), "a total") for k in list(result)}
    if isinstance(result, tuple):
        return tuple([from_numpy_like(part, job.columns[0]) for part in result])
    return from_numpy_like(result, job.columns[0])


def _run_on_host(job: Job[Any]) -> Any:
    return _host_route(job.signature())(job)


@functools.lru_cache(maxsize=256)
def _host_route(signature: Signature) -> Route:
    return _make_native_route(signature, make_composed_route(signature, make_finder, _run_on_host))


NATIVE = Engine(
    _find_native_refusal,
    make_finder,
    _make_native_route,
    _takes_frame,
    lambda signature: bool(_kernel_for(signature)),
)
