"""Routes that serve a job in parts: column by column, or a range of rows at a time."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import HOST, Placement
from .._engines.composed.maps import assign
from .._inputs.column import Column, row_ranges
from .._ops.job import Job, Reduce, Route, Sink
from .._ops.maps import MapSink
from .._ops.reductions import State, merge_all

ROWS_PER_SLOT = 2  # With fewer in a part of a reduction, its state costs more than its rows.


def by_rows(job: Job[Sink], execute: Route) -> Any:
    """For chunked columns, so that only a piece is ever decoded."""
    sink = job.sink

    def run(start: int, stop: int, out: Array | None = None) -> Any:
        def cut(column: Column) -> Column:
            return column.cut(start, stop)

        part = sink.with_operands(cut, ()) if isinstance(sink, Reduce) else sink
        return execute(job.part(job.binnings, tuple(map(cut, job.columns)), part, out))

    if not isinstance(sink, Reduce):
        out: Any = np.empty(job.shape, sink.dtype) if job.out is None else job.out
        for start, stop in row_ranges(job.columns):
            run(start, stop, out[start:stop])
        return out
    if sink.kept:
        whole = tuple(column.whole() for column in job.columns)
        return execute(job.part(job.binnings, whole, sink.with_operands(Column.whole, sink.kept)))
    columns = [*job.columns, *sink.operands()]
    if job.out is not None:
        for start, stop in row_ranges(columns):
            if (totals := run(start, stop, job.out)["total"]) is not job.out:
                job.out[...] = job.out + totals
        return {"total": job.out}
    ranges = row_ranges(columns, least=ROWS_PER_SLOT * job.width)
    return merge_all(sink.reduction, (run(start, stop) for start, stop in ranges), HOST)


def by_column(job: Job[Any], execute: Route) -> Any:
    """For columns that stand side by side."""
    placement, sink = job.placement, job.sink
    if isinstance(sink, Reduce):
        return _reduce_by_column(job, execute)
    out, parts = job.out, enumerate(zip(job.binnings, job.columns, strict=True))
    if placement.is_host:
        if out is None:
            out = placement.library.empty(
                job.shape, sink.dtype, placement.device, len(job.shape) == 2
            )
        for i, (binning, column) in parts:
            execute(job.part((binning,), (column,), _sink_of(sink, i), out[..., i]))
        return out
    results = [execute(job.part((b,), (c,), _sink_of(sink, i))) for i, (b, c) in parts]
    stacked = placement.xp.stack(results, axis=-1)
    if out is not None:
        assign(out, (), stacked, placement)
    return stacked if out is None else out


def _sink_of(sink: MapSink, feature: int) -> MapSink:
    return sink if sink.starts is None else sink._replace(starts=sink.starts[feature : feature + 1])


def _reduce_by_column(job: Job[Reduce], execute: Route) -> State:
    sink, placement, last = job.sink, job.placement, len(job.shape) - 1
    kept = tuple(axis for axis in sink.kept if axis != last)

    def states() -> Iterator[State]:
        for i, (binning, column) in enumerate(zip(job.binnings, job.columns, strict=True)):
            part = sink.with_operands(functools.partial(_at_column, i), kept)
            yield execute(job.part((binning,), (column,), part))

    if last not in sink.kept:
        return merge_all(sink.reduction, states(), placement)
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
    return operand.viewed(lambda xp, array: array[..., i if array.shape[-1] > 1 else 0])


def _padded(totals: Array, width: int, placement: Placement) -> Array:
    if totals.shape[-1] == width:
        return totals
    zeros = placement.library.zeros(
        (*totals.shape[:-1], width - totals.shape[-1]), totals.dtype, placement.device
    )
    return placement.xp.concat([totals, zeros], axis=-1)
