"""The routes through kernel.cu. Every other operation is composed from its slots."""

import math
from typing import Any

from ..._arrays.dtypes import describe
from ..._arrays.placement import ArraySpec, Placement
from ..._arrays.typing import Array, HostArray
from ..._config import Settings
from ..._inputs.column import Column
from ..._jobs.data import Data
from ..._jobs.job import Job, Route, Signature
from ..._jobs.maps import Index, Lookup, Missing
from ..._jobs.reductions import Count, State
from ..._prepare.binning import Binning
from ..compare import per_feature
from ..engine import Locate
from .launch import Fields, launch

_NO_FIELDS = Fields()


def finder(binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings) -> Locate:
    placement, xp = spec.placement, spec.placement.xp

    def slots_of(x: Array) -> Array | None:
        out = placement.library.empty_like(x, placement.index_dtype)
        job = Job((binning,), Data([Column(x, spec)]), Index(out.dtype, missing), out, settings)
        return out if launch(job, out, missing, None, (), _NO_FIELDS) else None

    def locate(x: Array, mask: HostArray | None) -> Array:
        if (out := slots_of(x)) is None:  # A copy has few enough axes, once they are merged.
            out = slots_of(xp.reshape(xp.reshape(x, (-1,), copy=True), x.shape))
        assert out is not None
        if mask is None:
            return out
        codes = (
            [missing] * len(binning.edges)
            if type(missing) is int
            else binning.n_edges() + bool(missing)
        )
        return xp.where(placement.put(mask), per_feature(binning, placement, codes), out)

    return locate


def fused(signature: Signature, composed: Route) -> Route:
    placement, operation = signature.placement, signature.operation
    is_one_column = len(signature.specs) == 1 and not signature.side_by_side
    has_odd_operand = any(
        spec.placement is not placement
        or spec.dtype.swapped
        or spec.dtype.itemsize > 8
        or spec.dtype.kind == "c"
        for spec in signature.operands
    )
    if not is_one_column or signature.has_gradient or has_odd_operand:
        return composed
    if operation is Count:
        return lambda job: _count(job, placement, composed)
    if operation in (Index, Lookup) and not describe(signature.result_dtype).swapped:
        return lambda job: _map(job, placement, composed)
    return composed


def _is_raw(column: Column | None, placement: Placement) -> bool:
    return column is None or (
        column.mask is None and placement.library.takes_raw_writes(column.values)
    )


def _map(job: Job[Any], placement: Placement, composed: Route) -> Array:
    sink, (column,), fields = job.sink, job.columns, _NO_FIELDS
    is_lookup = type(sink) is Lookup
    if not _is_raw(column, placement) or (is_lookup and not _is_raw(sink.values, placement)):
        return composed(job)
    if is_lookup:
        assert placement.library.span
        values, missing = (
            placement.library.span(sink.values.values),
            None if sink.fill is None else -1,
        )
        fields = Fields(values.address, values.strides[0], _bits(sink.fill, values.itemsize))
    else:
        missing = sink.missing
    out = placement.library.empty_like(column.values, sink.dtype) if job.out is None else job.out
    return out if launch(job, out, missing, sink.starts, (), fields) else composed(job)


def _bits(fill: Any, size: int) -> int:
    """bfloat16 is the high half of its float32."""
    return 0 if fill is None else int(fill.view(f"u{fill.itemsize}")) >> 8 * (fill.itemsize - size)


def _count(job: Job[Any], placement: Placement, composed: Route) -> State:
    sink, library, shape = job.sink, placement.library, job.totals_shape()
    weights, family = sink.weights, sink.reduction.family
    # Float atomics add in any order. The library's own scatter can be asked not to.
    is_too_free = family == "float" and library.wants_determinism()
    if is_too_free or not (_is_raw(job.columns[0], placement) and _is_raw(weights, placement)):
        return composed(job)
    assert library.span
    totals = library.zeros(shape, placement.widest(family), placement.device)
    weights_type = weights.dtype.stored_code // 2 if weights else 0
    fields = Fields(0, 0, 0, library.span(totals).address, math.prod(shape), weights_type)
    is_done = launch(job, weights and weights.values, -1, None, sink.kept, fields)
    return {"total": totals} if is_done else composed(job)
