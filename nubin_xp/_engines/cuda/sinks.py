"""What each sink of a job asks of its twin in sinks.cuh. The results are allocated here."""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, HostArray
from ..._arrays.dtypes import STORED_TYPES, describe
from ..._ops import Job, Missing, Reduce, State
from ..._ops.count import Count
from ..._ops.index import Index
from ..._ops.interp import Fraction, Interpolate
from ..._ops.lookup import Lookup
from ..._ops.statistics import Statistics
from .driver import Upload
from .drivers import driver_for
from .launch import ADD, REDO, SETTLE, Arguments, Request
from .tables import upload_segments, upload_starts
from .variants import Variant

FIELDS = "whole weight weight2 sum first second pivot min max is_redone count".split()
_FIXED, _LAST, _OWN = range(3)
# Where only an item's bits matter, one kernel serves all types of its size.
_BY_SIZE = {size: STORED_TYPES.index(f"uint{8 * size}") for size in (1, 2, 4, 8)}
_PIECE_BYTES = 32


def _missing(job: Job[Any], missing: Missing) -> dict[str, int]:
    if missing == "own" and len(job.columns) > 1:
        missing = job.width
    if isinstance(missing, int):
        return {"missing_rule": _FIXED, "missing_slot": missing}
    return {"missing_rule": _LAST if missing == "last" else _OWN}


def _map(
    job: Job[Any],
    name: str,
    arguments: dict[str, int],
    result_type: int | None = None,
    uploads: tuple[Upload, ...] = (),
    shared_bytes: int = 0,
) -> Request:
    sink, placement, binning, out = job.op, job.placement, job.binnings[0], job.out
    if sink.starts is not None and binning.per_feature:
        starts = sink.starts.astype(np.int64, copy=False).tobytes()
        upload = binning.cached(upload_starts, starts, driver_for(placement), placement)
        arguments["starts"], uploads = upload.address, (*uploads, upload)
    elif sink.starts is not None:
        arguments["start"] = int(sink.starts[0])
    for table in sink.operands():
        assert placement.library.span
        values = placement.library.span(table.values)
        arguments["values"], arguments["values_step"] = values.address, values.strides[0]
        arguments["values_type"] = table.dtype.stored_code // 2
    if out is None:
        out = placement.library.empty_like(job.columns[0].values, sink.dtype)
    types = (_BY_SIZE[describe(sink.dtype).itemsize] if result_type is None else result_type,)
    return Request(Variant(name), [out], types, Arguments(**arguments), out, uploads, shared_bytes)


def _index(job: Job[Index]) -> Request:
    return _map(job, "Index", _missing(job, job.op.missing))


def _lookup(job: Job[Lookup]) -> Request:
    fill = job.op.fill
    if fill is None:
        return _map(job, "Lookup", _missing(job, "last"))
    bits = _item_bits(fill, job.op.values.dtype.itemsize)
    return _map(job, "Lookup", _missing(job, -1) | {"fill": bits})


def _item_bits(fill: HostArray, size: int) -> int:
    """bfloat16 is the high half of its float32."""
    return int(fill.view(f"u{fill.itemsize}")) >> 8 * (fill.itemsize - size)


def _curve(job: Job[Interpolate | Fraction]) -> Request:
    sink, placement, binning, x = job.op, job.placement, job.binnings[0], job.columns[0].dtype
    subtracted = np.dtype("f8" if x.kind == "f" else "u8" if x.name == "uint64" else "i8")
    segments = binning.cached(upload_segments, subtracted, driver_for(placement), placement)
    numbers = [0 if number is None else number for number in (sink.fill, sink.left, sink.right)]
    bits = struct.unpack("=3Q", struct.pack("=3d", *numbers))
    arguments = _missing(job, -1) | dict(zip(("fill", "left", "right"), bits, strict=True))
    arguments |= {"has_left": sink.left is not None, "has_right": sink.right is not None}
    arguments |= {"segments": segments.ends, "gaps": segments.gaps}
    name, result_type = type(sink).__name__, describe(sink.dtype).stored_code // 2
    shared_bytes = 0 if binning.per_feature else _PIECE_BYTES * binning.width
    return _map(job, name, arguments, result_type, (segments.upload,), shared_bytes)


def _count_totals(job: Job[Reduce]) -> tuple[list[str], Array, State]:
    """The names of the rows, the array that holds them, and the state. `out` is added to."""
    sink, placement, totals = job.op, job.placement, job.out
    dtype = sink.reduction.dtypes(placement)["total"]
    if totals is None:
        totals = placement.library.zeros(job.totals_shape(), dtype, placement.device)
    weighted = "weight" if describe(dtype).kind == "f" else "whole"
    return [weighted if sink.weights else "count"], totals, {"total": totals}


def _summary_totals(job: Job[Reduce]) -> tuple[list[str], Array, State]:
    placement, shape = job.placement, job.totals_shape()
    dtypes, n_totals = job.op.reduction.dtypes(placement), math.prod(shape)
    has_moments = "pivot" in dtypes  # Then a further row and one entry say what is redone.
    rows = sorted([*dtypes, *["is_redone"] * has_moments], key=FIELDS.index)
    n_entries = len(rows) * n_totals + has_moments
    totals: Any = placement.library.zeros((n_entries,), placement.widest("int"), placement.device)
    state = {
        field: totals[rows.index(field) * n_totals :][:n_totals].view(dtype).reshape(shape)
        for field, dtype in dtypes.items()
    }
    return rows, totals, state


def _totals(job: Job[Reduce]) -> Request:
    sink, library, shape = job.op, job.placement.library, job.totals_shape()
    allocate = _count_totals if isinstance(sink.reduction, Count) else _summary_totals
    (rows, totals, state), n_totals = allocate(job), math.prod(shape)
    assert library.span
    missing = _missing(job, "own" if sink.counts_missing else -1)
    operands = sink.operands()
    return Request(
        Variant("Totals", sum(1 << FIELDS.index(row) for row in rows), sink.weights is not None),
        [operand.values for operand in operands],
        tuple([operand.dtype.stored_code // 2 for operand in operands]),
        Arguments(totals=library.span(totals).address, n_totals=n_totals, **missing),
        state,
        shared_bytes=n_totals * (8 * len(rows) - 4 * ("count" in rows)),
        kept=sink.kept_axes,
        width=shape[-1],
        phases=(ADD, SETTLE, REDO) if "pivot" in rows else (ADD,),
    )


REQUESTS: dict[type, Callable[[Job[Any]], Request]] = {
    Index: _index,
    Lookup: _lookup,
    Interpolate: _curve,
    Fraction: _curve,
    Count: _totals,
    Statistics: _totals,
}
