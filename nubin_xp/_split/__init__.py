"""Turns frames, chunks, streams, Dask and xarray into jobs on plain arrays.

There is one way to map, which joins the results of the parts, and one to reduce, which merges
their states. This file does both for frames and chunked columns.
"""

import functools
import operator
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import HOST, Placement, compute_lazy, to_host
from .._dispatch import execute, route_for
from .._edges.binning import Binning
from .._inputs.column import Column, array_column, row_ranges
from .._ops import (
    Job,
    Reduce,
    State,
    check_dtypes,
    map_operands,
    merge_all,
    slots_shape,
)
from .._ops.backward import Backward
from .._ops.index import Index
from .._ops.interp import Locate
from .._ops.missing import mask_missing
from .._pairing.outputs import needs_eager_result, wrap_result
from .dask_graphs import map_lazily, reduce_lazily

ROWS_PER_SLOT = 2  # With fewer in a part of a reduction, its state costs more than its rows.


def run(job: Job[Any]) -> Any:
    """Run a job on data of any kind. A lazy job gives a lazy result."""
    op, is_frame = job.op, job.data.is_frame
    places = {column.placement.place for column in (*job.columns, *op.operands())}
    if places.isdisjoint(("lazy", "chunked")) and (route := route_for(job)):
        return route(job)
    check_dtypes(job.binnings, job.data)
    if isinstance(op, Locate):
        return op.run_index_and_fraction(job, run)
    if "lazy" in places and not is_frame:
        return reduce_lazily(job) if isinstance(op, Reduce) else map_lazily(job)
    with job.placement.context():  # The parts are joined on their own device.
        if not isinstance(op, Reduce):
            return _map_columns(job) if is_frame else _map_chunks(job)
        if not hasattr(op.reduction, "merge"):
            return _reduce_whole(job)
        return _reduce_columns(job) if is_frame else _reduce_chunks(job)


def run_elementwise(job: Job[Any], out: Any = None) -> Any:
    """Run a job that has a result for each value, and return that as the caller expects it."""
    job = mask_missing(job)
    return wrap_result(job.data, run(job), out, is_written=job.out is not None)


def run_reduction(job: Job[Reduce]) -> State:
    """Run a reduction, and return its state with an axis for each joint coordinate."""
    state, placement, slots = run(job), job.placement, slots_shape(job)
    if len(slots) > 1 and not placement.is_lazy and state.get("total", ()) is not job.out:
        with placement.context():
            state = {k: placement.xp.reshape(a, (*a.shape[:-1], *slots)) for k, a in state.items()}
    return compute_lazy(state) if placement.is_lazy and needs_eager_result(job.data) else state


def _make_chunk_job(job: Job[Any], start: int, stop: int, out: Array | None = None) -> Job[Any]:
    """Make the job for some rows, so that only those are decoded."""
    rows = operator.methodcaller("slice_rows", start, stop)
    op = map_operands(job.op, rows) if isinstance(job.op, Reduce) else job.op
    return job.part(job.binnings, tuple(map(rows, job.columns)), op, out)


def _map_chunks(job: Job[Any]) -> Array:
    out: Any = (
        np.empty((*job.shape, *job.entry_shape), job.op.dtype) if job.out is None else job.out
    )
    for start, stop in row_ranges(job.columns):
        execute(_make_chunk_job(job, start, stop, out[start:stop]))
    return out


def _reduce_chunks(job: Job[Reduce]) -> State:
    op, columns = job.op, [*job.columns, *job.op.operands()]
    if op.kept_axes:
        return _reduce_whole(job)
    if job.out is not None:
        for start, stop in row_ranges(columns):
            if (
                totals := execute(_make_chunk_job(job, start, stop, job.out))["total"]
            ) is not job.out:
                job.out[...] = job.out + totals
        return {"total": job.out}
    ranges = row_ranges(columns, least=ROWS_PER_SLOT * job.width)
    return merge_all(op.reduction, (execute(_make_chunk_job(job, *rows)) for rows in ranges), HOST)


def _reduce_whole(job: Job[Reduce]) -> State:
    """Run a reduction in one piece. The columns of a frame become one array of their slots."""
    op = map_operands(job.op, Column.to_one_array)
    if not job.data.is_frame:
        return run(job.part(job.binnings, tuple(map(Column.to_one_array, job.columns)), op))
    slots = run(job.with_operation(Index(job.placement.dtype("int32"), -1)))
    column, whole_numbers = array_column(slots, to_host(slots) < 0), np.arange(1, job.width)
    return run(job.part((Binning([whole_numbers]),), (column,), op))


def _map_columns(job: Job[Any]) -> Any:
    placement, axis = job.placement, len(job.shape) - 1
    if _is_better_stacked(job):
        return execute(_stack_columns(job))
    if isinstance(job.op, Backward):
        of_table, of_x = zip(
            *[run(_make_column_job(job, i)) for i in range(len(job.columns))], strict=True
        )
        return (
            functools.reduce(operator.add, of_table) if job.op.wants_table else None,
            placement.xp.stack(of_x, axis=axis) if job.op.wants_x else None,
        )
    if not placement.is_host:
        results = [run(_make_column_job(job, i)) for i in range(len(job.columns))]
        return job.write_to_out(placement.xp.stack(results, axis=axis))
    out, shape = job.out, (*job.shape, *job.entry_shape)
    if out is None:
        out = placement.library.empty(shape, job.op.dtype, placement.device, len(shape) == 2)
    for i in range(len(job.columns)):
        run(_make_column_job(job, i, out[*[slice(None)] * axis, i, ...]))
    return out


def _is_better_stacked(job: Job[Any]) -> bool:
    """Return whether a copy of x costs less than a job for each column, and changes no value."""
    placement = job.placement
    if len(set(job.data.specs)) > 1 or placement.is_lazy or placement.is_chunked:
        return False
    is_costly = placement.is_traced or job.entry_shape or isinstance(job.op, Backward)
    return bool(is_costly or job.has_gradient()) and all(c.mask is None for c in job.columns)


def _stack_columns(job: Job[Any]) -> Job[Any]:
    first, *others = job.binnings
    is_shared = all(binning is first for binning in others)
    binning = first if is_shared else first.cached(_make_per_feature_binning, tuple(others))
    stacked = job.placement.xp.stack([column.values for column in job.columns], axis=-1)
    return job.part((binning,), (array_column(stacked),), job.op, job.out)


def _make_per_feature_binning(first: Binning, others: tuple[Binning, ...]) -> Binning:
    edges = [binning.edges[0] for binning in (first, *others)]
    return Binning(edges, first.closed, include_outer=first.include_outer, per_feature=True)


def _make_column_job(job: Job[Any], i: int, out: Array | None = None) -> Job[Any]:
    """Make the job for one column of a frame."""
    op, axis = job.op, len(job.shape) - 1

    def entries(operand: Column) -> Column:
        if operand.values.ndim == 0:  # A lazy operand has not been broadcast.
            return operand
        return operand.map_arrays(lambda xp, array: array[..., i if array.shape[-1] > 1 else 0])

    def for_feature(op: Any) -> Any:
        starts = getattr(op, "starts", None)
        return op if starts is None else op._replace(starts=starts[i : i + 1])

    if isinstance(op, Reduce):
        op = op.with_operands(entries, tuple(kept for kept in op.kept_axes if kept != axis))
    elif isinstance(op, Backward):
        gradient = op.gradient.map_arrays(lambda xp, array: array[*[slice(None)] * axis, i, ...])
        op = op._replace(forward=for_feature(op.forward), gradient=gradient)
    else:
        op = for_feature(op)
    return job.part((job.binnings[i],), (job.columns[i],), op, out)


def _reduce_columns(job: Job[Reduce]) -> State:
    placement = job.placement
    states = (run(_make_column_job(job, i)) for i in range(len(job.columns)))
    if len(job.shape) - 1 not in job.op.kept_axes:
        return merge_all(job.op.reduction, states, placement)
    by_feature = list(states)
    return {
        name: placement.xp.stack(
            [_pad_slots(state[name], job.width, placement) for state in by_feature], axis=-2
        )
        for name in by_feature[0]
    }


def _pad_slots(totals: Array, width: int, placement: Placement) -> Array:
    if totals.shape[-1] == width:
        return totals
    zeros = placement.library.zeros(
        (*totals.shape[:-1], width - totals.shape[-1]), totals.dtype, placement.device
    )
    return placement.xp.concat([totals, zeros], axis=-1)
