"""What each operation asks of its sink in sinks.cuh. The results are allocated here."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.dtypes import STORED_TYPES, describe, stored_bits
from ..._ops import Job, Missing, Reduce, State
from ..._ops.count import Count
from ..._ops.index import Index
from ..._ops.interp import Fraction, Interp, Locate
from ..._ops.lookup import Lookup
from ..._ops.statistics import Statistics
from .drivers import Variant
from .uploads import PIECE_BYTES, Upload, upload_double_pieces, upload_float_pieces, upload_starts

# These mirror the enums and constants of slots.cuh and sinks.cuh.
FIELDS = "whole weight weight2 sum first second pivot min max is_redone count".split()
_FIXED, _LAST, _OWN = range(3)
_ADD, _SETTLE, _REDO = range(3)
_VECTOR_LANES = 8
# Where only an item's bits matter, one kernel serves all types of its size.
_BY_SIZE = {size: STORED_TYPES.index(f"uint{8 * size}") for size in (1, 2, 4, 8)}


class SinkFields(NamedTuple):
    """The fields of `Job` in slots.cuh that the sink settles. Floats are given as their bits."""

    starts: int = 0
    segments: int = 0
    gaps: int = 0
    fill: int = 0
    left: int = 0
    right: int = 0
    start: int = 0
    values_step: int = 0
    values_type: int = 0
    n_components: int = 0
    component_step: int = 0
    has_left: int = 0
    has_right: int = 0
    missing_rule: int = 0
    missing_slot: int = 0
    n_totals: int = 0


class SinkRequest(NamedTuple):
    """What a sink asks of the kernel, whatever the addresses of its arrays."""

    variant: Variant  # As far as the sink settles it.
    types: tuple[int, ...]  # Of the results of a map, or of the weights and values of a reduction.
    fields: SinkFields
    shared_bytes: int = 0  # What the sink would keep in shared memory.
    lanes: int = 1  # The threads that serve one value.
    kept_axes: tuple[int, ...] = ()
    width: int = 0  # Of a row of totals.
    phases: tuple[int, ...] = (_ADD,)


class SinkCall(NamedTuple):
    request: SinkRequest
    arrays: list[Array]  # One for each of its types, and then any table of values, or the totals.
    result: Any
    allocate: Callable[[Array], Array] | None = None  # Makes another result, for another x.
    uploads: Sequence[Upload] = ()


def _make_nan_rule_fields(job: Job[Any], missing: Missing) -> dict[str, int]:
    if missing == "own" and len(job.columns) > 1:
        missing = job.width
    if isinstance(missing, int):
        return {"missing_rule": _FIXED, "missing_slot": missing}
    return {"missing_rule": _LAST if missing == "last" else _OWN}


def _prepare_map(
    job: Job[Any], sink: str, fields: dict[str, int], pieces: Upload | None = None
) -> SinkCall:
    """Allocate the results of a map, and add the fields for its table and for its starts."""
    op, placement, binning, entry = job.op, job.placement, job.binnings[0], job.entry_shape
    library, dtype, uploads = placement.library, op.dtype, [pieces] if pieces else []
    starts, n_components = getattr(op, "starts", None), math.prod(entry)
    assert library.span

    def allocate(x: Any) -> Array:
        if entry:
            return library.empty((*x.shape, *entry), dtype, placement.device, False)
        return library.empty_like(x, dtype)

    result: Any = allocate(job.columns[0].values) if job.out is None else job.out
    arrays, described = [result], describe(dtype)
    types = [described.stored_code // 2 if pieces else _BY_SIZE[described.itemsize]]
    if isinstance(op, Locate):
        arrays.insert(0, library.empty_like(result, placement.index_dtype))
        types.insert(0, _BY_SIZE[8])
        result = tuple(arrays)
    if starts is not None and binning.per_feature:
        uploads.append(binning.cached(upload_starts, starts.astype("i8").tobytes(), placement))
        fields["starts"] = uploads[-1].addresses[0]
    elif starts is not None:
        fields["start"] = int(starts[0])
    for table in op.operands():
        shape = table.shape[0], n_components
        arrays.append(placement.xp.reshape(table.values, shape) if entry else table.values)
        strides = library.span(arrays[-1]).strides
        fields |= {"values_step": strides[0], "values_type": table.dtype.stored_code // 2}
        fields |= {"n_components": n_components, "component_step": strides[-1]}
    shared_bytes = PIECE_BYTES * binning.width * bool(pieces and not (binning.per_feature or entry))
    lanes = _VECTOR_LANES if entry else 1
    request = SinkRequest(Variant(sink), tuple(types), SinkFields(**fields), shared_bytes, lanes)
    return SinkCall(request, arrays, result, allocate, uploads)


def _prepare_lookup(job: Job[Lookup]) -> SinkCall:
    if job.op.fill is None:
        return _prepare_map(job, "Lookup", _make_nan_rule_fields(job, "last"))
    bits = stored_bits(job.op.fill, job.op.values.dtype)
    fill = int(bits.view(f"u{bits.itemsize}"))
    return _prepare_map(job, "Lookup", _make_nan_rule_fields(job, -1) | {"fill": fill})


def prepare_curve(job: Job[Any], needs_doubles: bool = False) -> SinkCall:
    """Prepare an interpolation or a `locate`. It computes in floats if nothing needs doubles."""
    op, placement, binning, x = job.op, job.placement, job.binnings[0], job.columns[0].dtype
    dtypes = x, describe(op.dtype), *(table.dtype for table in op.operands())
    is_narrow = not needs_doubles and all(d.kind == "f" and d.itemsize <= 4 for d in dtypes)
    pieces = binning.cached(upload_float_pieces, placement) if is_narrow else None
    real, form = ("float", "=f4x") if pieces else ("double", "=d")
    if not pieces:
        subtracted = np.dtype("f8" if x.kind == "f" else "u8" if x.name == "uint64" else "i8")
        pieces = binning.cached(upload_double_pieces, subtracted, placement)
    fields = _make_nan_rule_fields(job, -1)
    fields.update(zip(("segments", "gaps"), pieces.addresses, strict=False))
    ends = Fraction(op.dtype) if isinstance(op, Locate) else op
    fields |= {"has_left": ends.left is not None, "has_right": ends.right is not None}
    for name, number in ("fill", ends.fill), ("left", ends.left), ("right", ends.right):
        (fields[name],) = struct.unpack("=Q", struct.pack(form, 0 if number is None else number))
    sink = "InterpolateVectors" if job.entry_shape else "Interpolate" if op.operands() else "Locate"
    return _prepare_map(job, f"{sink}<{real}>", fields, pieces)


def _prepare_count(job: Job[Reduce]) -> SinkCall:
    placement, shape = job.placement, job.totals_shape()
    dtype = job.op.reduction.dtypes(placement)["total"]

    def allocate(x: Array) -> Array:
        return placement.library.zeros(shape, dtype, placement.device)

    totals = allocate(job.columns[0].values) if job.out is None else job.out
    row = "count" if not job.op.weights else "weight" if describe(dtype).kind == "f" else "whole"
    return _prepare_totals(job, [row], totals, {"total": totals})._replace(allocate=allocate)


def _prepare_summary(job: Job[Reduce]) -> SinkCall:
    placement, shape = job.placement, job.totals_shape()
    dtypes, n_totals = job.op.reduction.dtypes(placement), math.prod(shape)
    has_moments = "pivot" in dtypes  # Then a further row and one entry say what is redone.
    rows = sorted([*dtypes, *["is_redone"] * has_moments], key=FIELDS.index)
    n_entries = len(rows) * n_totals + has_moments
    totals: Any = placement.library.zeros((n_entries,), placement.widest("int"), placement.device)
    by_row = totals[: len(rows) * n_totals].reshape(len(rows), *shape)
    state = {field: by_row[rows.index(field)].view(dtype) for field, dtype in dtypes.items()}
    return _prepare_totals(job, rows, totals, state)


def _prepare_totals(job: Job[Reduce], rows: list[str], totals: Array, state: State) -> SinkCall:
    op, shape, operands = job.op, job.totals_shape(), job.op.operands()
    missing = _make_nan_rule_fields(job, "own" if op.counts_missing else -1)
    request = SinkRequest(
        Variant("Totals", sum(1 << FIELDS.index(row) for row in rows), op.weights is not None),
        tuple([operand.dtype.stored_code // 2 for operand in operands]),
        SinkFields(n_totals=math.prod(shape), **missing),
        shared_bytes=math.prod(shape) * (8 * len(rows) - 4 * ("count" in rows)),
        kept_axes=op.kept_axes,
        width=shape[-1],
        phases=(_ADD, _SETTLE, _REDO) if "pivot" in rows else (_ADD,),
    )
    return SinkCall(request, [*(operand.values for operand in operands), totals], state)


SINKS: dict[type, Callable[[Job[Any]], SinkCall]] = {
    Index: lambda job: _prepare_map(job, "Index", _make_nan_rule_fields(job, job.op.missing)),
    Lookup: _prepare_lookup,
    **dict.fromkeys([Interp, Fraction, Locate], prepare_curve),
    Count: _prepare_count,
    Statistics: _prepare_summary,
}
