"""Defines frames, which are named columns that each have their own dtype, and their readers."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import EXACT_IN_FLOAT64, is_wide_integer
from .._arrays.placement import HOST
from .column import Column, UnreadableError, host_column, join_masks, unreadable_error
from .sequences import stack_rows

ColumnOrError: TypeAlias = Column | UnreadableError  # A column is refused only if it is used.
# With so many columns of so few rows, a copy takes less time than a call for each column.
_MANY_COLUMNS, _FEW_ROWS, _MAX_STACKED_VALUES = 16, 2**13, 2**24


class Frame(NamedTuple):
    """Columns of one shape, which count as the last axis of one array."""

    columns: Sequence[ColumnOrError]
    names: tuple[Hashable, ...] | None
    n_rows: int = 0
    is_mapping: bool = False
    # Its own library's quick way to one array; it gives None unless all are plain and alike.
    as_array: Callable[[], HostArray | None] | None = None
    row_labels: Any = None

    def readable_columns(self) -> tuple[Column, ...]:
        """Return all columns, or raise the error of the first that cannot be read."""
        columns = tuple(self.columns)
        for column in columns:
            if isinstance(column, UnreadableError):
                raise column
        return columns  # type: ignore[return-value]

    def select(self, positions: Sequence[int], names: tuple[Hashable, ...]) -> "Frame":
        columns = [self.columns[i] for i in positions]
        return self._replace(columns=columns, names=names, as_array=None)

    def slice_rows(self, start: int, stop: int) -> "Frame":
        def slice_column(position: int) -> ColumnOrError:
            column = self.columns[position]
            return column.slice_rows(start, stop) if isinstance(column, Column) else column

        return Frame(LazyColumns(len(self.columns), slice_column), self.names, stop - start)

    def stack_if_small(self, *, promote: bool = True) -> Column | None:
        """Return many short columns of one dtype as one array, rows by columns, or else None.

        With `promote`, the dtypes may differ if a common one holds every value.
        """
        n_columns = len(self.columns)
        is_narrow = self.n_rows <= _FEW_ROWS and self.n_rows * n_columns <= _MAX_STACKED_VALUES
        if self.is_mapping or n_columns < _MANY_COLUMNS or not is_narrow:
            return None
        array = self.as_array() if self.as_array else None
        table = (
            _stack_plain(self.readable_columns(), promote) if array is None else host_column(array)
        )
        return table and table.set_labels(self.row_labels, self.names)


def _stack_plain(columns: Sequence[Column], promote: bool) -> Column | None:
    """Stack 1-D NumPy columns of plain numbers on a last axis, or return None if that loses any."""
    dtypes, arrays = {column.dtype for column in columns}, [column.values for column in columns]
    if any(column.placement is not HOST or column.values.ndim != 1 for column in columns):
        return None
    if any(c.metadata.needs_pairing or c.metadata.result != "array" for c in columns):
        return None
    if len(dtypes) > 1 and not (promote and all(dtype.kind in "biuf" for dtype in dtypes)):
        return None
    rows = np.array(arrays)
    if rows.dtype.kind == "f" and any(map(is_wide_integer, dtypes)):
        wide = rows[[is_wide_integer(column.dtype) for column in columns]]
        if np.abs(wide).max(initial=0) >= EXACT_IN_FLOAT64:
            return None
    mask = join_masks([(column.values, column.mask) for column in columns], np.array)
    return host_column(rows.T, None if mask is None else mask.T)


Reader: TypeAlias = Callable[[Any, str], Column | Frame]  # It takes a value, and its name.


class StreamReader:
    """The reader of a source that may be larger than memory.

    `batches` gives at least one batch. It also takes the `least` of `rows_per_block`.
    """

    def __init__(
        self, whole: Reader, batches: Callable[[Any, str, int], Iterator[Column | Frame]]
    ) -> None:
        self.whole, self.batches = whole, batches

    def __call__(self, value: Any, argument: str) -> Column | Frame:
        return self.whole(value, argument)


def to_array(source: Column | Frame, argument: str) -> Column:
    """Return what was read as one array. A frame is copied, into a dtype that holds it all."""
    if isinstance(source, Column):
        is_chunked = source.placement.is_chunked
        return source.to_one_array().set_labels(source.row_labels) if is_chunked else source
    if source.is_mapping:
        raise unreadable_error(argument, "a mapping", "pass an array")
    if not source.columns:
        return host_column(np.empty((source.n_rows, 0)))
    if table := source.stack_if_small():
        return table
    rows = stack_rows([column.to_one_array() for column in source.readable_columns()], argument)
    return rows.map_arrays(lambda xp, array: array.T).set_labels(source.row_labels, source.names)


class LazyColumns(Sequence[ColumnOrError]):
    """The columns of a frame, each of which is read when it is first used."""

    def __init__(self, n_columns: int, read_at: Callable[[int], ColumnOrError]) -> None:
        self._read_at = read_at
        self._columns: list[ColumnOrError | None] = [None] * n_columns

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, position: Any) -> Any:
        if self._columns[position] is None:
            self._columns[position] = self._read_at(position)
        return self._columns[position]


def column_label(name: Hashable, argument: str) -> str:
    """Return what an error message calls a frame's column."""
    return f'column "{name}" of {argument}'


def read_columns(
    read_at: Callable[[int, str], Any], names: Sequence[Hashable], argument: str
) -> LazyColumns:
    """Return a frame's columns, which ``read_at(position, label)`` reads on first use."""

    def entry(position: int) -> ColumnOrError:
        label = column_label(names[position], argument)
        try:
            column = read_at(position, label)
            if type(column) is Frame:
                raise unreadable_error(label, "a table of its own", "pass its columns")
            if column.dtype.kind not in "biufcmM":
                what = "text" if column.dtype.kind in "UST" else f"of dtype {column.dtype.name}"
                raise unreadable_error(label, what, "select the others")
        except UnreadableError as error:
            return error.with_traceback(None)
        return column

    return LazyColumns(len(names), entry)
