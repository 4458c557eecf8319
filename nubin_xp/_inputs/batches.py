"""Streams, read a batch at a time and in step with the other arguments."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from .column import Column
from .frame import Frame
from .readers import StreamReader, read, reader_of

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
