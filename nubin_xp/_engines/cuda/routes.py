"""The routes through the kernel. Whatever it cannot do in one pass is composed from its slots."""

import math
from collections.abc import Callable
from typing import Any

from ..._arrays import Array, HostArray
from ..._arrays.dtypes import describe
from ..._arrays.placement import ArraySpec
from ..._config import Settings
from ..._edges.binning import Binning, put_per_feature
from ..._inputs.column import Column
from ..._ops import FindSlots, Job, Missing, Reduce, Route, Signature
from ..._ops.count import Count
from ..._ops.index import Index
from ..._pairing.data import Data
from ..search import SEARCH
from .launch import MOST_COLUMNS, Request, make_plan, run
from .layout import MAX_AXES
from .sinks import REQUESTS
from .verdicts import is_usable


def _launched(job: Job[Any], request_for: Callable[[Job[Any]], Request]) -> Any:
    """The job's result, or None if the kernel cannot give it."""
    request = request_for(job)
    if math.prod(job.shape) == 0:
        return request.result
    plan = make_plan(job, request)
    return run(job, request, plan) if plan and is_usable(job, request, plan) else None


def finder(binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings) -> FindSlots:
    placement, xp = spec.placement, spec.placement.xp

    def locate(x: Array, mask: HostArray | None) -> Array:
        if x.ndim > MAX_AXES:  # A copy has few enough axes, once they are merged.
            x = xp.reshape(xp.reshape(x, (-1,), copy=True), x.shape)
        sink = Index(placement.index_dtype, missing)
        job = Job((binning,), Data([Column(x, spec)]), sink, None, settings)
        if (slots := _launched(job, REQUESTS[Index])) is None:
            return SEARCH.finder(binning, spec, missing, settings)(x, mask)
        if mask is None:
            return slots
        codes = (
            [missing] * len(binning.edges)
            if type(missing) is int
            else binning.n_edges() + (missing == "own")
        )
        return xp.where(placement.put(mask), put_per_feature(binning, placement, codes), slots)

    return locate


def fused(signature: Signature, composed: Route) -> Route:
    placement, request_for = signature.placement, REQUESTS.get(signature.operation)
    has_odd_operand = any(
        spec.placement is not placement or spec.dtype.stored_code < 0 or spec.dtype.swapped
        for spec in signature.operands
    )
    is_swapped = signature.result_dtype is not None and describe(signature.result_dtype).swapped
    has_odd_columns = signature.is_frame or len(signature.specs) > MOST_COLUMNS
    if (
        not request_for
        or signature.has_gradient
        or has_odd_operand
        or has_odd_columns
        or is_swapped
    ):
        return composed

    def route(job: Job[Any]) -> Any:
        result = _launched(job, request_for) if _is_plain(job) else None
        return composed(job) if result is None else result

    return route


def _is_plain(job: Job[Any]) -> bool:
    """Whether the kernel can take the arrays as they lie."""
    sink, library = job.op, job.placement.library
    walked, tables = job.columns, sink.operands()
    if isinstance(sink, Reduce):
        walked, tables = (*walked, *tables), []
        # Float atomics add in any order. The library's own scatter can be asked not to.
        is_exact = isinstance(sink.reduction, Count) and sink.reduction.family != "float"
        if not is_exact and library.cuda and library.cuda.wants_determinism():
            return False
    for column in *walked, *tables:
        has_shape = column.values.ndim == 1 if column in tables else column.shape == job.shape
        if column.mask is not None or not (has_shape and library.takes_raw_writes(column.values)):
            return False
    return True
