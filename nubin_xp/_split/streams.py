"""Reduces streams and Dask frames a batch at a time, in step with the other arguments."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._arrays.placement import HOST
from .._config import Settings, config, settings
from .._inputs.column import Column
from .._inputs.frame import Frame
from .._inputs.readers import StreamReader, read, reader_of
from .._inputs.wrappers import is_dask_frame
from .._ops import merge_all
from .._ops.count import ReductionRequest, ReductionResult
from .._pairing.alignment import check_not_crossed
from . import ROWS_PER_SLOT
from .dask_graphs import fold_partitions, worker_settings

Arguments: TypeAlias = dict[str, Any]  # By the names that errors give them.
Batch: TypeAlias = Column | Frame
# Takes the request, and the x, weights and values of one batch.
ReduceBatch: TypeAlias = Callable[[ReductionRequest, Any, Any, Any], ReductionResult]
# With the axis of the result that has the batch's rows, or -1 if they are counted over.
BatchResult: TypeAlias = tuple[ReductionResult, int]


def reduce_stream(
    reduce: ReduceBatch, request: ReductionRequest, x: Any, weights: Any, values: Any
) -> ReductionResult | None:
    """Reduce each batch of x and merge the results, or return None if x is not read in batches."""
    is_tuple = request.is_joint and isinstance(x, tuple)
    arguments = {f"x[{i}]": part for i, part in enumerate(x)} if is_tuple else {"x": x}
    if StreamReader not in map(type, map(reader_of, arguments.values(), arguments)):
        return None
    operands = {"weights": weights, "values": values}
    arguments |= {name: operand for name, operand in operands.items() if operand is not None}
    if any(hasattr(a, "__dask_graph__") and not is_dask_frame(a) for a in arguments.values()):
        return None  # A lazy array makes the result lazy.
    if merged := _reduce_partitions(reduce, request, arguments):
        return merged[0]
    least_rows = ROWS_PER_SLOT * math.prod(binning.width for binning in request.binnings)
    batches = _zip_batches(request, arguments, least_rows)
    return _merge_batches(_reduce_batch(reduce, request, *batch) for batch in batches)[0]


def _reduce_batch(
    reduce: ReduceBatch, request: ReductionRequest, batch: Arguments, row_axis: int
) -> BatchResult:
    weights, values = batch.pop("weights", None), batch.pop("values", None)
    result = reduce(request, batch["x"] if "x" in batch else tuple(batch.values()), weights, values)
    batch.clear()  # Its memory is free before the next one is read.
    return result, result.kept_axes.index(row_axis) if row_axis in result.kept_axes else -1


def _merge_batches(parts: Iterable[BatchResult]) -> BatchResult:
    parts = iter(parts)
    first, axis = next(parts)
    states = (result.state for result, _ in parts)
    if axis < 0:
        state = merge_all(first.reduction, itertools.chain([first.state], states), HOST)
    else:
        rows: list[Any] = [first.state, *states]
        state = {name: np.concatenate([row[name] for row in rows], axis) for name in first.state}
    return first._replace(state=state), axis


def _reduce_partitions(
    reduce: ReduceBatch, request: ReductionRequest, arguments: Arguments
) -> BatchResult | None:
    """Reduce Dask frames in one graph, which shares their work, or give None unless they pair."""
    if not all(is_dask_frame(a) or isinstance(a, numbers.Number) for a in arguments.values()):
        return None
    frames = {name: a.to_delayed() for name, a in arguments.items() if is_dask_frame(a)}
    if len(lengths := set(map(len, frames.values()))) > 1:
        return None
    visit = functools.partial(_reduce_partition, reduce, request, worker_settings(settings()))
    parts = (arguments | {k: parts[i] for k, parts in frames.items()} for i in range(lengths.pop()))
    return fold_partitions(visit, parts, _merge_if_paired)


def _reduce_partition(
    reduce: ReduceBatch, request: ReductionRequest, chosen: Settings, batch: Arguments
) -> BatchResult | None:
    frames: Arguments = {n: a for n, a in batch.items() if not isinstance(a, numbers.Number)}
    ndims = {part.ndim - (request.is_joint and n == "x") for n, part in frames.items()}
    if not request.is_joint and frames["x"].ndim == 2:  # A Series has an entry for each row.
        ndims = {2}
    if len(set(map(len, frames.values()))) > 1 or len(ndims) > 1:
        return None
    with config(engine=chosen.engine, threads=chosen.threads):  # type: ignore[arg-type]
        return _reduce_batch(reduce, request, dict(batch), -ndims.pop())


def _merge_if_paired(parts: list[Any]) -> BatchResult | None:
    return None if None in parts else _merge_batches(parts)


def _zip_batches(
    request: ReductionRequest, arguments: Mapping[str, Any], least_rows: int
) -> Iterator[tuple[dict[str, Batch], int]]:
    """Yield the same rows of each argument, of which some are streams, and the axis of the rows.

    There is at least one batch. The other arguments broadcast against the streams, so some are
    repeated whole.
    """
    by_id: dict[int, _BatchCursor] = {}  # A stream that is passed twice must be read once.
    for name, value in arguments.items():
        if id(value) not in by_id:
            is_points = request.is_joint and name == "x"
            by_id[id(value)] = _BatchCursor(value, name, least_rows, is_points)
    x = next(iter(by_id.values()))
    if len(x.shape()) == 2 and (isinstance(x.batch, Frame) or request.binnings[0].per_feature):
        for cursor in by_id.values():
            cursor.is_per_row = len(cursor.shape()) == 1
    streams = [cursor for cursor in by_id.values() if cursor.is_stream]
    axis = -len(streams[0].shape())
    if other := next((cursor for cursor in streams if len(cursor.shape()) != -axis), None):
        raise ValueError(
            f"{other.argument} has {len(other.shape())} axes and {streams[0].argument} has "
            f"{-axis}, but streams must have one shape"
        )
    moving = [cursor for cursor in by_id.values() if cursor.has_rows(axis)]
    for cursor in by_id.values():
        if cursor not in moving and (shape := cursor.shape()):
            # The stream's length is unknown, and may be the one that would cross the two.
            whole = shape[0], *streams[0].shape()[1:]
            check_not_crossed([whole, shape], [streams[0].argument, cursor.argument])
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


class _BatchCursor:
    """A position in the batches of an argument. One that is in memory is a single batch."""

    def __init__(self, value: Any, argument: str, least_rows: int, is_points: bool) -> None:
        self.argument = argument
        self.is_points = is_points  # Its last axis holds coordinates.
        self.is_per_row = False  # It is 1-D, and has an entry for each row of a table.
        reader = reader_of(value, argument)
        batches = (
            reader.batches(value, argument, least_rows) if type(reader) is StreamReader else None
        )
        self.is_stream, self.batches = batches is not None, batches or iter(())
        self.batch: Any = next(batches) if batches else read(value, argument)
        self.start = self.n_taken = 0

    def shape(self) -> tuple[int, ...]:
        batch = self.batch
        shape = batch.shape if isinstance(batch, Column) else (batch.n_rows, len(batch.columns))
        if self.is_per_row:
            return *shape, 1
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
        if len(shape) > -axis:
            return batch.map_arrays(lambda xp, a: a[..., rows, *[slice(None)] * (-axis - 1)])
        # The index goes with its rows, so that pairing can compare it with the others'.
        part = batch.slice_rows(rows.start, rows.stop)
        labels = None if batch.row_labels is None else batch.row_labels[rows]
        if isinstance(part, Frame):
            return part._replace(row_labels=labels)
        return part.set_labels(labels, batch.column_names)

    def refill(self, axis: int) -> bool:
        """Read on to a batch with rows left, and return whether there is one."""
        while not self.rows_left(axis):
            self.batch = None
            self.batch, self.start = next(self.batches, None), 0
            if self.batch is None:
                return False
        return True
