"""Defines columns: values in their own dtype, with a mask, a unit, a zone and labels."""

import bisect
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, HostArray, HostDType
from .._arrays.library import NUMPY
from .._arrays.placement import CHUNKED, HOST, ArraySpec, library_of, placement_of


class Unit:
    """A unit of astropy, pint or unyt. ``attach(array, library_unit)`` makes a quantity."""

    def __init__(self, library_unit: Any, attach: Callable[[Any, Any], Any]) -> None:
        self.library_unit, self.attach = library_unit, attach
        self.package = type(library_unit).__module__.partition(".")[0]
        name = f"{library_unit:~D}" if self.package == "pint" else str(library_unit)
        self.name = name or "dimensionless"

    @classmethod
    def of(cls, quantity: Any, attach: Callable[[Any, Any], Any]) -> "Unit | None":
        """Return the unit of a quantity or an astropy column, if it has one."""
        unit = getattr(quantity, "unit", None)
        unit = getattr(quantity, "units", None) if unit is None else unit
        return None if unit is None else cls(unit, attach)

    def is_named(self, name: str) -> bool:
        """Return whether `name` spells this unit, in any way that its library understands."""
        if name == self.name:
            return True
        try:
            return bool(np.all(self.convert(np.array([1.0, 2.0]), name) == [1, 2]))
        except self._conversion_errors():
            return False

    def unscaled(self) -> "Unit | None":
        """Return the dimensionless unit if this is a multiple of it, as percent is."""
        try:
            one = self.attach(np.ones(1), self.library_unit).to("")
        except self._conversion_errors():
            return None
        return None if _magnitude(one)[0] == 1 else Unit.of(one, self.attach)

    def convert(self, values: Any, unit: Any) -> Any:
        """Convert bare numbers from this unit into another, which may be given by its name."""
        return _magnitude(self.attach(values, self.library_unit).to(unit))

    def _conversion_errors(self) -> tuple[type[Exception], ...]:
        """Return what the library raises for a unit that it cannot parse or convert to."""
        if self.package == "unyt":
            return (sys.modules["unyt.exceptions"].UnytError,)
        if self.package == "pint":  # Its parser also lets through what tokenize and eval raise.
            own, unbalanced = sys.modules["pint"].PintError, sys.modules["tokenize"].TokenError
            return own, unbalanced, ValueError, TypeError, ArithmeticError, AssertionError
        return ValueError, TypeError


def _magnitude(quantity: Any) -> Any:
    bare = getattr(quantity, "magnitude", quantity)
    return np.asarray(bare) if library_of(bare) in (None, NUMPY) else bare


class Metadata(NamedTuple):
    """What a container says about its values, beyond their numbers and their mask."""

    unit: str | None = None
    zone: str | None = None
    # Bins keep only the two above, so that they load without the libraries of the rest.
    converter: Unit | None = None
    # What the result must be: a NumPy scalar, a masked array, or computed though x is lazy.
    result: Literal["array", "scalar", "masked", "computed"] = "array"
    dims: tuple[Hashable, ...] | None = None
    labels: Any = None  # An object whose `indexes` label those dimensions.
    is_untyped: bool = False  # It holds only nulls, so its dtype says nothing.

    @property
    def needs_pairing(self) -> bool:
        """Return whether a comparison with other values depends on more than the dtype."""
        return bool(self.unit or self.zone or self.is_untyped)

    def stored(self) -> "Metadata":
        """Return the part that bins keep: the names of the unit and the zone."""
        return Metadata(self.unit, self.zone) if self.unit or self.zone else PLAIN

    def comparison_key(self) -> Hashable:
        """Return a key that is equal for edges that accept the same data.

        Zoned times are instants, whatever the zone; but only UTC also meets naive ones.
        """
        return self.unit, self.zone and self.zone == "UTC"


PLAIN, SCALAR, MASKED = Metadata(), Metadata(result="scalar"), Metadata(result="masked")
UTC, UNTYPED = Metadata(zone="UTC"), Metadata(is_untyped=True)


def view_with_utc_tag(edges: HostArray, zone: str | None) -> HostArray:
    """Return a view of edges for the user, whose dtype marks zoned times as being in UTC.

    So they can be passed back with the times that they came from, which naive edges could not.
    """
    if zone in (None, "UTC") or edges.dtype.kind != "M":
        return edges.view()
    return edges.view(np.dtype(edges.dtype.str, metadata={"zone": "UTC"}))


def check_comparable(edges: Metadata, x: Metadata, is_time: bool, argument: str) -> None:
    """Raise unless x has the edges' unit, and both or neither have a time zone."""
    if x.converter and edges.unit and not x.converter.is_named(edges.unit):
        raise TypeError(
            f"{argument} is in {x.unit}, but the edges are in {edges.unit}; "
            f"convert it with .to({edges.unit!r})"
        )
    if is_time and not x.is_untyped and (x.zone is None) != (edges.zone is None):
        if x.zone not in (None, "UTC"):
            raise TypeError(
                f"{argument} has the time zone {x.zone}, but the edges have none; "
                "give the edges a zone"
            )
        if edges.zone not in (None, "UTC"):
            raise TypeError(
                f"{argument} has no time zone, but the edges have {edges.zone}; give it a zone"
            )


T = TypeVar("T")
MaskedBlock: TypeAlias = tuple[Any, HostArray | None]  # Values, and which of them are missing.
MAX_BLOCK_ROWS = 2**19  # The most rows that are decoded at a time.
MAX_COPIED_ROWS = 2**15  # A column up to this length is simply copied, if it is not in one piece.
_SMALL_CHUNK_ROWS = 2**13  # Reading a shorter one takes longer than its library takes to copy it.
# Memory that a chunk reads, and the row of its first item if it has one item for each row.
SourceBuffer: TypeAlias = tuple[HostArray, int | None]


class UnreadableError(TypeError):
    """Input that cannot be binned. A drop-in hands it to the NumPy function."""


def unreadable_error(argument: str, what: str, advice: str) -> UnreadableError:
    return UnreadableError(f"{argument} is {what}, which cannot be binned; {advice}")


def check_category_is_plain(argument: str, *, is_ordered: bool, is_text: bool) -> None:
    """Refuse a categorical column unless its categories are plain values."""
    if is_ordered:
        advice = "cast it to its values or its codes"
        raise unreadable_error(argument, "an ordered category", advice)
    if is_text:
        advice = "pass its codes, or map it to numbers"
        raise unreadable_error(argument, "a category of text", advice)


class Column:
    """An array of any library, with its metadata and, if any value is null, a NumPy `mask`.

    `row_labels` is the index of a pandas object, and `column_names` are those of a frame that was
    read as one array. They serve only to pair the arguments, so views drop them.
    """

    __slots__ = (
        "column_names", "dtype", "mask", "metadata", "placement", "row_labels", "spec", "values"
    )  # fmt: skip

    def __init__(
        self,
        values: Array,
        spec: ArraySpec,
        mask: HostArray | None = None,
        metadata: Metadata = PLAIN,
    ) -> None:
        self.values, self.mask, self.metadata = values, mask, metadata
        self.spec, self.placement, self.dtype = spec, spec.placement, spec.dtype
        self.row_labels: Any = None
        self.column_names: tuple[Hashable, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def with_metadata(self, **facts: Any) -> "Column":
        return Column(self.values, self.spec, self.mask, self.metadata._replace(**facts))

    def set_labels(self, rows: Any, columns: tuple[Hashable, ...] | None = None) -> "Column":
        """Set the labels in place, and return the column."""
        self.row_labels, self.column_names = rows, columns
        return self

    def tag_with_unit(self, unit: Unit) -> "Column":
        """Return the same numbers, tagged with a unit. Nothing is converted."""
        return self.with_metadata(unit=unit.name, converter=unit)

    def carries_gradient(self) -> bool:
        return self.placement.library.carries_gradient(self.values)

    def map_arrays(self, view: Callable[[Any, Any], Any]) -> "Column":
        """Return the column after ``view(xp, array)`` of both its values and its mask."""
        whole = self.to_one_array()
        mask = None if whole.mask is None else view(HOST.xp, whole.mask)
        return Column(view(whole.placement.xp, whole.values), whole.spec, mask, self.metadata)

    def slice_rows(self, start: int, stop: int) -> "Column":
        """Return a range of rows as a column of one array."""
        if isinstance(self.values, ChunkedValues):
            return host_column(*self.values.slice_rows(start, stop), self.metadata)
        return self.map_arrays(lambda xp, array: array[start:stop])

    def to_one_array(self) -> "Column":
        """Return the column with its chunks, if it has any, copied into one array."""
        return self.slice_rows(0, self.shape[0]) if isinstance(self.values, ChunkedValues) else self


def host_column(
    values: HostArray, mask: HostArray | None = None, metadata: Metadata = PLAIN
) -> Column:
    return Column(values, HOST.specs.get(values.dtype) or HOST.spec(values.dtype), mask, metadata)


def null_column(shape: tuple[int, ...], dtype: Any = np.float64) -> Column:
    """Make a column that holds only nulls, and may therefore meet edges of any dtype."""
    return host_column(np.zeros(shape, dtype), np.ones(shape, bool), UNTYPED)


def array_column(
    values: Array, mask: HostArray | None = None, metadata: Metadata = PLAIN
) -> Column:
    return Column(values, placement_of(values).spec(values.dtype), mask, metadata)


class Chunk(NamedTuple):
    """One piece of a chunked column: how to decode its rows, and which memory that reads."""

    length: int
    decode: Callable[[int, int], MaskedBlock]  # The rows from a start up to a stop.
    sources: Callable[[], Iterable[SourceBuffer]]


class ChunkedValues:
    """A 1-D column that would have to be copied to become one array."""

    ndim = 1

    def __init__(self, chunks: Sequence[Chunk], dtype: HostDType) -> None:
        self.chunks, self.dtype = [chunk for chunk in chunks if chunk.length], dtype
        self.borders = [0]
        for chunk in self.chunks:
            self.borders.append(self.borders[-1] + chunk.length)
        self.shape = (self.borders[-1],)

    def slice_rows(self, start: int, stop: int) -> MaskedBlock:
        borders, pieces = self.borders, []
        for i in range(bisect.bisect_right(borders, start) - 1, bisect.bisect_left(borders, stop)):
            first, last = max(start, borders[i]), min(stop, borders[i + 1])
            pieces.append(self.chunks[i].decode(first - borders[i], last - borders[i]))
        return concatenate_blocks(pieces, np.empty(0, self.dtype))

    def sources(self) -> Iterator[SourceBuffer]:
        """Yield the memory behind the column, with rows counted from the column's start."""
        for chunk, border in zip(self.chunks, self.borders, strict=False):
            for array, row in chunk.sources():
                yield array, None if row is None else border + row


def concatenate_blocks(pieces: Sequence[MaskedBlock], empty: HostArray) -> MaskedBlock:
    if len(pieces) == 1:
        return pieces[0]
    values = np.concatenate([empty, *(values for values, _ in pieces)])
    return values, join_masks(pieces, np.concatenate)


def join_masks(pieces: Sequence[MaskedBlock], join: Callable[[Any], HostArray]) -> HostArray | None:
    """Stack or concatenate the masks of these values, or return None if none has a mask."""
    if all(mask is None for _, mask in pieces):
        return None
    return join([np.zeros(part.shape, bool) if mask is None else mask for part, mask in pieces])


def chunked_column(chunks: Sequence[Chunk], dtype: HostDType, metadata: Metadata) -> Column:
    """Make a column of these chunks. A short one is copied into one array."""
    pieces: Any = ChunkedValues(chunks, dtype)
    column = Column(pieces, CHUNKED.spec(dtype), None, metadata)
    return column.to_one_array() if pieces.shape[0] <= MAX_COPIED_ROWS else column


def has_small_chunks(length: int, n_chunks: int) -> bool:
    return n_chunks > 4 and length < n_chunks * _SMALL_CHUNK_ROWS


def read_in_blocks(
    length: int, read_rows: Callable[[int, int], Any], in_place: Callable[[], Any]
) -> Any:
    """Read a column of small chunks, which its own library joins a block at a time.

    `read_rows` reads a range of rows. `in_place` reads all without a copy, to find their memory.
    """
    empty = read_rows(0, 0)  # A dtype is refused before anything is copied.
    if type(empty) is not Column or empty.values.ndim != 1 or length <= 4 * MAX_BLOCK_ROWS:
        return read_rows(0, length)

    def decode(start: int, stop: int) -> MaskedBlock:
        block = read_rows(start, stop).to_one_array()
        return block.values, block.mask

    def sources() -> Iterable[SourceBuffer]:
        return in_place().values.sources() if length > MAX_COPIED_ROWS else ()

    return chunked_column([Chunk(length, decode, sources)], empty.values.dtype, empty.metadata)


def rows_per_block(n_columns: int, least: int) -> int:
    """Return the number of rows, at least `least`, into which a stream's batches are joined."""
    return max(least, MAX_BLOCK_ROWS // max(n_columns, 1), 1)


def group_by_rows(items: Iterable[T], rows_of: Callable[[T], int], least: int) -> Iterator[list[T]]:
    """Yield runs of items that have at least `least` rows together, and then any rest.

    The last run may be empty.
    """
    items, is_full = iter(items), True

    def next_group() -> list[T]:
        nonlocal is_full
        group, n_rows, is_full = [], 0, False
        for item in items:
            group.append(item)
            if is_full := (n_rows := n_rows + rows_of(item)) >= least:
                break
        return group

    while is_full:
        yield next_group()  # No name holds it, so it is freed before the next one is read.


def row_ranges(
    columns: Sequence[Column], most: int | None = None, least: int = 0
) -> Iterator[tuple[int, int]]:
    """Yield ranges that cover the rows. They end on chunks' borders, unless that is too soon."""
    most = max(min(most or MAX_BLOCK_ROWS, MAX_BLOCK_ROWS), least)
    least = max(least, MAX_COPIED_ROWS, 1)
    n_rows, start = columns[0].shape[0], 0
    chunked = [column.values for column in columns if isinstance(column.values, ChunkedValues)]
    borders = sorted({n_rows}.union(*(pieces.borders for pieces in chunked)))
    while start < n_rows:
        border = borders[bisect.bisect_left(borders, min(start + least, n_rows))]
        yield start, (stop := min(border, start + most))
        start = stop


def decode_dictionary(codes: Chunk, dictionary: Column) -> Chunk:
    """Return the chunk that has the dictionary's entry for each of these codes."""
    return Chunk(
        codes.length,
        lambda start, stop: _gather_entries(*codes.decode(start, stop), dictionary),
        lambda: [*codes.sources(), (np.asarray(dictionary.values), None)],
    )


def _gather_entries(codes: HostArray, mask: HostArray | None, dictionary: Column) -> MaskedBlock:
    """Return the entries at the codes, and their mask. A masked code may be anything."""
    entries: Any = dictionary.values
    if len(entries) == 0:
        shape = len(codes), *entries.shape[1:]
        return np.zeros(shape, entries.dtype), np.ones(shape, bool)
    if mask is not None and entries.ndim > 1:
        mask = mask.repeat(entries[0].size).reshape(len(codes), *entries.shape[1:])
    if dictionary.mask is not None:
        null_entries = dictionary.mask.take(codes, axis=0, mode="clip")
        mask = null_entries if mask is None else mask | null_entries
    return entries.take(codes, axis=0, mode="clip"), mask


def to_masked_array(column: Column) -> Array:
    """Return the column's values, as a masked array only if it has a mask."""
    return column.values if column.mask is None else np.ma.MaskedArray(column.values, column.mask)
