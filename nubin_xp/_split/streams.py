"""Counts and summaries. Streams are read a batch at a time, in step with the other arguments."""

import functools
import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array
from .._arrays.dtypes import describe
from .._arrays.placement import HOST, assign, is_packed, overlap, placement_of
from .._config import Settings, config, settings
from .._inputs.column import ChunkedValues, Column
from .._inputs.frame import Frame
from .._inputs.readers import StreamReader, read, reader_of
from .._inputs.wrappers import is_dask_frame
from .._ops import Job, Reduce, State, merge_all, slots_shape
from .._ops.count import ReductionRequest, ReductionResult, reduce_job
from .._ops.statistics import Statistics
from .._pairing.outputs import check_totals, is_computed
from . import ROWS_PER_SLOT, reduce_result
from .dask_graphs import fold_partitions, worker_settings

Arguments = dict[str, Any]  # By the names that errors give them.


def total_of_any(
    request: ReductionRequest, x: Any, weights: Any, values: Any, add_to: Any = None
) -> ReductionResult:
    """Count or summarize any data. Streams and Dask frames are read a batch at a time."""
    is_tuple = request.is_joint and isinstance(x, tuple)
    arguments = {f"x[{i}]": part for i, part in enumerate(x)} if is_tuple else {"x": x}
    if not any(is_stream(part, name) for name, part in arguments.items()):
        return total(request, x, weights, values, add_to)
    operands = {"weights": weights, "values": values}
    arguments |= {name: operand for name, operand in operands.items() if operand is not None}
    if any(hasattr(a, "__dask_graph__") and not is_dask_frame(a) for a in arguments.values()):
        return total(request, x, weights, values, add_to)  # A lazy array makes the result lazy.
    totals = _by_partitions(request, arguments) or _by_batches(request, arguments)
    if add_to is None:
        return totals
    check_totals(add_to, totals.state["total"].shape, totals.state["total"].dtype, HOST)
    add_totals(add_to, totals.reduction, totals.state)  # Only now, since a stream may fail.
    return totals._replace(state={"total": add_to})


def total(
    request: ReductionRequest, x: Any, weights: Any, values: Any, add_to: Any = None
) -> ReductionResult:
    """Count or summarize data that is at hand."""
    reduction = None
    if request.which is not None:
        reduction = Statistics(weights is not None, values is not None, request.which)
    job, units = reduce_job(request, *request.read(x), weights, values, reduction)
    kept_axes = tuple([axis - len(job.shape) for axis in job.op.kept_axes])
    if add_to is None:
        return ReductionResult(job.op.reduction, reduce_result(job), kept_axes, units)
    job.out = validate_totals(job, add_to)
    state = reduce_result(job)
    if state["total"] is not job.out:
        add_totals(add_to, job.op.reduction, state)
    elif job.placement.library.note_write:
        job.placement.library.note_write(add_to)
    return ReductionResult(job.op.reduction, {"total": add_to}, kept_axes, units)


def _of_batch(
    request: ReductionRequest, batch: Arguments, row_axis: int
) -> tuple[ReductionResult, int]:
    """Its totals, and the axis of those that has its rows, or -1 if they are counted over."""
    weights, values = batch.pop("weights", None), batch.pop("values", None)
    totals = total(request, batch["x"] if "x" in batch else tuple(batch.values()), weights, values)
    batch.clear()  # Its memory is free before the next one is read.
    return totals, totals.kept_axes.index(row_axis) if row_axis in totals.kept_axes else -1


def _merged(parts: Iterable[tuple[ReductionResult, int]]) -> tuple[ReductionResult, int]:
    parts = iter(parts)
    first, axis = next(parts)
    states = (totals.state for totals, _ in parts)
    if axis < 0:
        state = merge_all(first.reduction, itertools.chain([first.state], states), HOST)
    else:
        rows: list[Any] = [first.state, *states]
        state = {name: np.concatenate([row[name] for row in rows], axis) for name in first.state}
    return first._replace(state=state), axis


def _by_batches(request: ReductionRequest, arguments: Arguments) -> ReductionResult:
    least = ROWS_PER_SLOT * math.prod(binning.width for binning in request.binnings)
    batches = in_step(arguments, least, "x" if request.is_joint else None)
    return _merged(_of_batch(request, *batch) for batch in batches)[0]


def _by_partitions(request: ReductionRequest, arguments: Arguments) -> ReductionResult | None:
    """Reduce as one graph, so that shared work is done once; or give None unless parts pair up."""
    if not all(is_dask_frame(a) or isinstance(a, numbers.Number) for a in arguments.values()):
        return None
    frames = {name: a.to_delayed() for name, a in arguments.items() if is_dask_frame(a)}
    if len(lengths := set(map(len, frames.values()))) > 1:
        return None
    visit = functools.partial(_of_partition, (request, worker_settings(settings())))
    parts = (
        arguments | {name: row[i] for name, row in frames.items()} for i in range(lengths.pop())
    )
    return (merged := fold_partitions(visit, parts, _merged_if_paired)) and merged[0]


def _of_partition(
    task: tuple[ReductionRequest, Settings], batch: Arguments
) -> tuple[ReductionResult, int] | None:
    request = task[0]
    frames: Arguments = {n: a for n, a in batch.items() if not isinstance(a, numbers.Number)}
    ndims = {part.ndim - (request.is_joint and n == "x") for n, part in frames.items()}
    if len(set(map(len, frames.values()))) > 1 or len(ndims) > 1:
        return None
    with config(engine=task[1].engine, threads=task[1].threads):  # type: ignore[arg-type]
        return _of_batch(request, dict(batch), -ndims.pop())


def _merged_if_paired(parts: list[Any]) -> tuple[ReductionResult, int] | None:
    return None if None in parts else _merged(parts)


Batch: TypeAlias = Column | Frame


def is_stream(value: Any, argument: str) -> bool:
    return type(reader_of(value, argument)) is StreamReader


def in_step(
    arguments: Mapping[str, Any], least: int, points: str | None = None
) -> Iterator[tuple[dict[str, Batch], int]]:
    """The same rows of each argument, of which some are streams, and the axis of those rows.

    It gives at least one batch. The other arguments broadcast against the streams, so some are
    repeated whole. The argument `points` has its coordinates on a further, last axis.
    """
    by_id: dict[int, _Cursor] = {}  # A stream that is passed twice must be read once.
    for name, value in arguments.items():
        if id(value) not in by_id:
            by_id[id(value)] = _Cursor(value, name, least, name == points)
    streams = [cursor for cursor in by_id.values() if cursor.is_stream]
    axis = -len(streams[0].shape())
    if other := next((cursor for cursor in streams if len(cursor.shape()) != -axis), None):
        raise ValueError(
            f"{other.argument} has {len(other.shape())} axes and {streams[0].argument} has "
            f"{-axis}, but streams must have one shape"
        )
    moving = [cursor for cursor in by_id.values() if cursor.has_rows(axis)]
    while True:
        n_rows = min(cursor.rows_left(axis) for cursor in moving)
        parts = {i: c.take(n_rows, axis) if c in moving else c.batch for i, c in by_id.items()}
        yield {name: parts[id(value)] for name, value in arguments.items()}, axis
        del parts  # So that two batches are never held.
        ended = [cursor for cursor in moving if not cursor.refill(axis)]
        if len(ended) == len(moving):
            return
        if ended:
            longer = next(cursor for cursor in moving if cursor not in ended)
            raise ValueError(
                f"{ended[0].argument} has {ended[0].n_taken} rows, but {longer.argument} has more"
            )


class _Cursor:
    """A place in an argument. One that is in memory is a single batch."""

    def __init__(self, value: Any, argument: str, least: int, is_points: bool) -> None:
        self.argument, self.is_points = argument, is_points
        reader = reader_of(value, argument)
        batches = reader.batches(value, argument, least) if type(reader) is StreamReader else None
        self.is_stream, self.batches = batches is not None, batches or iter(())
        self.batch: Any = next(batches) if batches else read(value, argument)
        self.start = self.n_taken = 0

    def shape(self) -> tuple[int, ...]:
        batch = self.batch
        shape = batch.shape if isinstance(batch, Column) else (batch.n_rows, len(batch.columns))
        return shape[:-1] if self.is_points and len(shape) > 1 else shape

    def has_rows(self, axis: int) -> bool:
        shape = self.shape()
        return self.is_stream or (len(shape) >= -axis and shape[axis] != 1)

    def rows_left(self, axis: int) -> int:
        return self.shape()[axis] - self.start

    def take(self, n_rows: int, axis: int) -> Batch:
        batch, shape, rows = self.batch, self.shape(), slice(self.start, self.start + n_rows)
        self.start, self.n_taken = rows.stop, self.n_taken + n_rows
        if n_rows == shape[axis]:
            return batch
        if len(shape) == -axis:
            return batch.slice_rows(rows.start, rows.stop)
        return batch.map_arrays(lambda xp, array: array[..., rows, *[slice(None)] * (-axis - 1)])

    def refill(self, axis: int) -> bool:
        """Whether it has any rows left."""
        while not self.rows_left(axis):
            self.batch = None
            self.batch, self.start = next(self.batches, None), 0
            if self.batch is None:
                return False
        return True


def validate_totals(job: Job[Reduce], add_to: Any) -> Array | None:
    """Checks them before anything is written. Gives the view that an engine may add to, if any."""
    is_on_host = job.placement.is_host or is_computed(job.data)
    placement, shape = HOST if is_on_host else job.placement, job.totals_shape()
    dtype = job.op.reduction.dtypes(placement)["total"]
    check_totals(add_to, (*shape[:-1], *slots_shape(job)), dtype, placement)
    if job.has_gradient():
        raise ValueError("add_to cannot be used with weights that require grad")
    library = placement.library
    if not (placement.has_memory and library.span and (library.kernel_access or library.cuda)):
        return None
    span = library.span(add_to)
    for column in *job.columns, *job.op.operands():
        for array in _memory_of(column):
            if library.may_overlap(add_to, array) and overlap(span, library.span(array)):
                raise ValueError("add_to overlaps x or weights")
    is_plain = placement_of(add_to) is placement and library.takes_raw_writes(add_to)
    if is_plain and not describe(add_to.dtype).swapped and is_packed(add_to, placement):
        return None if job.placement.is_lazy else placement.xp.reshape(add_to, shape)
    return None


def _memory_of(column: Column) -> list[Any]:
    if isinstance(column.values, ChunkedValues):
        return [array for array, _ in column.values.sources()]
    return [column.values] if column.placement.has_memory else []


def add_totals(add_to: Any, reduction: Any, state: State) -> None:
    placement = placement_of(add_to)
    with placement.context():
        assign(add_to, (), reduction.merge({"total": add_to}, state, placement)["total"], placement)
