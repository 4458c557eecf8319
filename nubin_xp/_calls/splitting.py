"""Routes that serve a job in parts: column by column, or a range of rows at a time."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import HOST, Placement, assign
from .._inputs.column import Column, row_ranges
from .._ops.job import Job, Operation, Reduce, Route
from .._ops.maps import MapOperation
from .._ops.reductions import State, merge_all

ROWS_PER_SLOT = 2  # With fewer in a part of a reduction, its state costs more than its rows.


def by_rows(job: Job[Operation], execute: Route) -> Any:
    """For chunked columns, so that only a piece is ever decoded."""
    op = job.op

    def run(start: int, stop: int, out: Array | None = None) -> Any:
        def cut(column: Column) -> Column:
            return column.slice_rows(start, stop)

        part = op.with_operands(cut, ()) if isinstance(op, Reduce) else op
        return execute(job.part(job.binnings, tuple(map(cut, job.columns)), part, out))

    if not isinstance(op, Reduce):
        out: Any = np.empty(job.shape, op.dtype) if job.out is None else job.out
        for start, stop in row_ranges(job.columns):
            run(start, stop, out[start:stop])
        return out
    if op.kept_axes:
        whole = tuple(column.to_one_array() for column in job.columns)
        return execute(
            job.part(job.binnings, whole, op.with_operands(Column.to_one_array, op.kept_axes))
        )
    columns = [*job.columns, *op.operands()]
    if job.out is not None:
        for start, stop in row_ranges(columns):
            if (totals := run(start, stop, job.out)["total"]) is not job.out:
                job.out[...] = job.out + totals
        return {"total": job.out}
    ranges = row_ranges(columns, least=ROWS_PER_SLOT * job.width)
    return merge_all(op.reduction, (run(start, stop) for start, stop in ranges), HOST)


def by_column(job: Job[Any], execute: Route) -> Any:
    """For columns that stand side by side."""
    placement, op = job.placement, job.op
    if isinstance(op, Reduce):
        return _reduce_by_column(job, execute)
    out, parts = job.out, enumerate(zip(job.binnings, job.columns, strict=True))
    if placement.is_host:
        if out is None:
            out = placement.library.empty(
                job.shape, op.dtype, placement.device, len(job.shape) == 2
            )
        for i, (binning, column) in parts:
            execute(job.part((binning,), (column,), _sink_of(op, i), out[..., i]))
        return out
    results = [execute(job.part((b,), (c,), _sink_of(op, i))) for i, (b, c) in parts]
    stacked = placement.xp.stack(results, axis=-1)
    if out is not None:
        assign(out, (), stacked, placement)
    return stacked if out is None else out


def _sink_of(op: MapOperation, feature: int) -> MapOperation:
    return op if op.starts is None else op._replace(starts=op.starts[feature : feature + 1])


def _reduce_by_column(job: Job[Reduce], execute: Route) -> State:
    op, placement, last = job.op, job.placement, len(job.shape) - 1
    kept_axes = tuple(axis for axis in op.kept_axes if axis != last)

    def states() -> Iterator[State]:
        for i, (binning, column) in enumerate(zip(job.binnings, job.columns, strict=True)):
            part = op.with_operands(functools.partial(_at_column, i), kept_axes)
            yield execute(job.part((binning,), (column,), part))

    if last not in op.kept_axes:
        return merge_all(op.reduction, states(), placement)
    by_feature = list(states())
    return {
        name: placement.xp.stack(
            [_padded(state[name], job.width, placement) for state in by_feature], axis=-2
        )
        for name in by_feature[0]
    }


def _at_column(i: int, operand: Column) -> Column:
    """A lazy operand has not been broadcast."""
    if operand.values.ndim == 0:
        return operand
    return operand.map_arrays(lambda xp, array: array[..., i if array.shape[-1] > 1 else 0])


def _padded(totals: Array, width: int, placement: Placement) -> Array:
    if totals.shape[-1] == width:
        return totals
    zeros = placement.library.zeros(
        (*totals.shape[:-1], width - totals.shape[-1]), totals.dtype, placement.device
    )
    return placement.xp.concat([totals, zeros], axis=-1)
