"""Columns and frames: values in their own dtype, with a mask and metadata."""

import bisect
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays.placement import CHUNKED, HOST, ArraySpec, placement_of
from .._arrays.typing import Array, HostArray, HostDType
from .metadata import PLAIN, Metadata

if TYPE_CHECKING:
    from .units import Unit

Piece: TypeAlias = tuple[HostArray, HostArray | None]  # Values, and which of them are missing.
PIECE_LENGTH = 2**19  # The most rows that are decoded at a time.
SHORT = 2**15  # A column up to this length is simply copied, if it is not in one piece.


class UnreadableError(TypeError):
    """Input that cannot be binned. A drop-in hands it to the NumPy function."""


def unreadable(argument: str, what: str, advice: str) -> UnreadableError:
    return UnreadableError(f"{argument} is {what}, which cannot be binned; {advice}")


class Column:
    """`mask` is a NumPy array in the shape of `values`, or None if nothing is masked."""

    __slots__ = ("dtype", "mask", "metadata", "placement", "spec", "values")

    def __init__(
        self,
        values: Array,
        spec: ArraySpec,
        mask: HostArray | None = None,
        metadata: Metadata = PLAIN,
    ) -> None:
        self.values, self.mask, self.metadata = values, mask, metadata
        self.spec, self.placement, self.dtype = spec, spec.placement, spec.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def described(self, **facts: Any) -> "Column":
        return Column(self.values, self.spec, self.mask, self.metadata._replace(**facts))

    def in_unit(self, unit: "Unit") -> "Column":
        return self.described(unit=unit.name, converter=unit)

    def carries_gradient(self) -> bool:
        return self.placement.library.carries_gradient(self.values)

    def viewed(self, view: Callable[[Any, Any], Any]) -> "Column":
        """After ``view(xp, array)`` of both the values and the mask."""
        whole = self.whole()
        mask = None if whole.mask is None else view(HOST.xp, whole.mask)
        return Column(view(whole.placement.xp, whole.values), whole.spec, mask, self.metadata)

    def cut(self, start: int, stop: int) -> "Column":
        """Some rows. In a chunked column, they must lie between two of its borders."""
        if isinstance(self.values, Pieces):
            return host_column(*self.values.cut(start, stop))
        return self.viewed(lambda xp, array: array[start:stop])

    def whole(self) -> "Column":
        """As one array, which copies a chunked column."""
        if not isinstance(self.values, Pieces):
            return self
        values, mask = self.values.joined()
        return host_column(values, mask, self.metadata)


def host_column(
    values: HostArray, mask: HostArray | None = None, metadata: Metadata = PLAIN
) -> Column:
    return Column(values, HOST.spec(values.dtype), mask, metadata)


def array_column(
    values: Array, mask: HostArray | None = None, metadata: Metadata = PLAIN
) -> Column:
    return Column(values, placement_of(values).spec(values.dtype), mask, metadata)


class Chunk(NamedTuple):
    length: int
    decode: Callable[[int, int], Piece]  # The rows from a start up to a stop.


class Pieces:
    """A 1-D column that would have to be copied to become one array."""

    ndim = 1

    def __init__(self, chunks: Sequence[Chunk], dtype: HostDType) -> None:
        self.chunks, self.dtype = [chunk for chunk in chunks if chunk.length], dtype
        self.borders = [0]
        for chunk in self.chunks:
            self.borders.append(self.borders[-1] + chunk.length)
        self.shape = (self.borders[-1],)

    def cut(self, start: int, stop: int) -> Piece:
        which = bisect.bisect_right(self.borders, start) - 1
        offset = self.borders[which]
        return self.chunks[which].decode(start - offset, stop - offset)

    def joined(self) -> Piece:
        pieces = [chunk.decode(0, chunk.length) for chunk in self.chunks]
        if len(pieces) == 1:
            return pieces[0]
        values = np.concatenate([np.empty(0, self.dtype), *(values for values, _ in pieces)])
        if all(mask is None for _, mask in pieces):
            return values, None
        masks = [np.zeros(len(part), bool) if mask is None else mask for part, mask in pieces]
        return values, np.concatenate(masks)


def chunked_column(chunks: Sequence[Chunk], dtype: HostDType, metadata: Metadata) -> Column:
    pieces: Any = Pieces(chunks, dtype)
    if pieces.shape[0] <= SHORT:
        values, mask = pieces.joined()
        return host_column(values, mask, metadata)
    return Column(pieces, CHUNKED.spec(dtype), None, metadata)


def row_ranges(columns: Sequence[Column], most: int | None = None) -> Iterator[tuple[int, int]]:
    """Ranges that cover the rows, and cross no border of any of the columns."""
    most = min(most or PIECE_LENGTH, PIECE_LENGTH)
    borders = {0, columns[0].shape[0]}
    for column in columns:
        if isinstance(column.values, Pieces):
            borders.update(column.values.borders)
    ordered = sorted(borders)
    for start, stop in itertools.pairwise(ordered):
        for first in range(start, stop, most):
            yield first, min(first + most, stop)


def decoded(codes: HostArray, mask: HostArray | None, dictionary: Column) -> Piece:
    """The entries of a dictionary-encoded column. A code under the mask may be anything."""
    entries: Any = dictionary.values
    if len(entries) == 0:
        return np.zeros(len(codes), entries.dtype), np.ones(len(codes), bool)
    if dictionary.mask is not None:
        null_entries = dictionary.mask.take(codes, mode="clip")
        mask = null_entries if mask is None else mask | null_entries
    return entries.take(codes, mode="clip"), mask


class Frame(NamedTuple):
    """Columns of one shape, each in its own dtype. They stand side by side, on a last axis."""

    columns: tuple[Column | UnreadableError, ...]  # A column is refused only if it is used.
    names: tuple[Hashable, ...] | None
    n_rows: int = 0
    is_mapping: bool = False

    def readable(self) -> tuple[Column, ...]:
        for column in self.columns:
            if isinstance(column, UnreadableError):
                raise column
        return self.columns  # type: ignore[return-value]


def column_label(name: Hashable, argument: str) -> str:
    return f'column "{name}" of {argument}'


def read_columns(
    read: Callable[[Any, str], Any], items: Sequence[Any], names: Sequence[Hashable], argument: str
) -> tuple[Column | UnreadableError, ...]:
    columns: list[Column | UnreadableError] = []
    for item, name in zip(items, names, strict=True):
        label = column_label(name, argument)
        try:
            column = read(item, label)
            if type(column) is Frame:
                raise unreadable(label, "a table of its own", "pass its columns")
            if column.dtype.kind not in "biufcmM":
                raise unreadable(label, f"of dtype {column.dtype.name}", "select the others")
        except UnreadableError as error:
            column = error.with_traceback(None)
        columns.append(column)
    return tuple(columns)
