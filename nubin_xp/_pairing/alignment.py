"""Brings a column into the unit, the named dimensions or the feature order of other arguments."""

import collections
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays.dtypes import DType
from .._arrays.library import NUMPY
from .._arrays.placement import is_instance, library_of
from .._edges.binning import Binning
from .._inputs.column import Column, Unit, array_column, null_column
from .._inputs.frame import Frame
from .._inputs.readers import move_to_host, read_array, reader_module

Dims: TypeAlias = tuple[Hashable, ...]


def convert_to_unit_of(column: Column, other: Column) -> Column:
    """Convert a column to the unit of another, by its own library, if both have units.

    Against a scaled unit such as percent, bare numbers are dimensionless.
    """
    unit, wanted = column.metadata.converter, other.metadata.converter
    if (only := unit or wanted) and not (unit and wanted) and column.dtype.kind in "biuf":
        unscaled = only.unscaled()
        unit, wanted = unit or unscaled, wanted or unscaled
    if not unit or not wanted or unit.is_named(wanted.name):
        return column
    column = column.to_one_array()
    target = wanted.library_unit if unit.package == wanted.package else wanted.name
    convert, values = functools.partial(_convert_values, unit, target), column.values
    if column.placement.is_lazy:
        empty = convert(np.empty((0,) * values.ndim, values.dtype))
        values = values.map_blocks(convert, meta=empty)  # type: ignore[attr-defined]
    else:
        values = convert(values)
    return array_column(values, column.mask, column.metadata).tag_with_unit(wanted)


def _convert_values(unit: Unit, target: Any, values: Any) -> Any:
    if np.ma.isMaskedArray(values):
        return np.ma.MaskedArray(unit.convert(values.data, target), values.mask)
    return unit.convert(values, target)


def cast_untyped_nulls(column: Column, dtype: DType | None) -> Column:
    """Give a column that holds only nulls a dtype that can be compared with edges of `dtype`."""
    if not (column.metadata.is_untyped and column.placement.is_host and dtype):
        return column
    nulls = null_column(column.shape, dtype.host if dtype.kind in "mM" else np.float64)
    return nulls.with_metadata(result=column.metadata.result).set_labels(
        column.row_labels, column.column_names
    )


def convert_option(option: Any, like: Column, argument: str) -> Any:
    """Convert an option such as `fill` into a bare number in the unit of the table `like`.

    An option that has no unit is returned as it is.
    """
    if option is None or type(option) in (int, float, bool, str):
        return option
    if library_of(option) not in (None, NUMPY):  # A tensor has no unit, and may be traced.
        return option
    column = read_array(option, argument)
    if column.mask is not None and column.mask.any():
        raise ValueError(f"{argument} must not be masked or null")
    if column.row_labels is not None and like.column_names:  # An entry of a frame.
        positions = match_names(column.row_labels.tolist(), like.column_names, argument, "label")
        column = _reorder(column, positions, 0)
        option = column.values
    if column.metadata.converter is None:
        return option
    if like.metadata.unit and not like.metadata.converter:
        raise TypeError(
            f"{argument} is in {column.metadata.unit}, but the tables are in {like.metadata.unit}; "
            "pass a bare number"
        )
    return move_to_host(convert_to_unit_of(column, like), argument).values[()]


def check_same_labels(
    columns: Sequence[Column],
    arguments: Sequence[str],
    names: Sequence[Hashable] | None,
    column_axis: int | None,
) -> None:
    """Refuse labels that differ where pandas objects are paired by position.

    Those are their indexes, and the coordinates of any DataArray beside them. If the arguments
    make a table, it has its columns on the negative `column_axis`, with these `names` or with none.
    """
    pairs = list(zip(arguments, columns, strict=True))
    indexed = ((argument, c.row_labels) for argument, c in pairs if c.row_labels is not None)
    first, labels = next(indexed, ("", None))
    for argument, column in pairs:
        other, dims = column.row_labels, list(column.metadata.dims or ())
        if column_axis is not None and len(dims) >= max(-column_axis, 2):
            _check_column_coordinate(column, dims.pop(column_axis), names or (), argument)
        if dims and labels is not None:
            other = _find_row_coordinate(column, dims[-1], labels)
        if other is not None and other is not labels and not _have_same_labels(other, labels):
            raise ValueError(
                f"{argument} and {first} have different indexes; align them first, or pass "
                ".to_numpy() to pair them by position"
            )


def _have_same_labels(first: Any, second: Any) -> bool:
    """Compare two pandas indexes. To `equals`, Int64 labels or another zone would differ."""
    if first.equals(second):
        return True
    return first.dtype != second.dtype and first.astype(object).equals(second.astype(object))


def _find_row_coordinate(column: Column, dim: Hashable, labels: Any) -> Any:
    """Return the coordinate along `dim` that must equal a pandas object's labels, if any.

    The default labels go by position, unless they are a coordinate, in any order.
    """
    indexes = _dimension_indexes(column)
    if (coordinate := indexes.get(dim)) is None or not is_default_index(labels):
        return coordinate
    flat = (index.to_flat_index() for index in indexes.values() if len(index) == len(labels))
    return coordinate if any(index.isin(labels).all() for index in flat) else None


def _check_column_coordinate(
    column: Column, dim: Hashable, names: Sequence[Hashable], argument: str
) -> None:
    """Raise unless a DataArray has these names along `dim`, or either side has none of its own."""
    labels, wanted = read_coordinate(column, dim), tuple(map(to_storable_name, names))
    is_bare = is_default_index(labels) or is_default_index(wanted)
    if labels != wanted and (set(labels) == set(wanted) or not is_bare):
        raise ValueError(
            f"{argument} has other coordinates along {dim!r} than the names of the columns or "
            "features; select those with .sel(), or pass .to_numpy() to match by position"
        )


def read_coordinate(column: Column, dim: Hashable) -> tuple[str | int, ...]:
    """Return a DataArray's labels along a dimension as names. It may have none."""
    index = _dimension_indexes(column).get(dim)
    return () if index is None else tuple(map(to_storable_name, index.tolist()))


def is_default_index(labels: Sequence[Hashable]) -> bool:
    """Return whether the labels are 0, 1, 2, ..., which pandas gives to unlabelled data."""
    if is_instance(labels, "pandas", "RangeIndex"):  # It may label millions of rows.
        index: Any = labels
        return range(index.start, index.stop, index.step) == range(len(index))
    return all(type(label) is int and label == i for i, label in enumerate(labels))


def align_dims(
    columns: Sequence[Column], arguments: Sequence[str], dims: Dims | None = None
) -> list[Column]:
    """Transpose each DataArray into the order of `dims`, with length 1 for those that it lacks.

    By default the order is that of the array with the most dimensions. Columns without named
    dimensions stay as they are. Coordinates that differ are refused.
    """
    if not (named := [column.metadata.dims for column in columns if column.metadata.dims]):
        return list(columns)
    if dims is None:
        longest_first = sorted(named, key=len, reverse=True)
        dims = tuple(dict.fromkeys(name for names in longest_first for name in names))
    _check_same_coordinates(columns, arguments, dims)
    return [
        _transpose_to(c, dims, argument) for c, argument in zip(columns, arguments, strict=True)
    ]


def align_rows(x: Column, others: Sequence[Column], arguments: Sequence[str]) -> list[Column]:
    """Align the DataArrays among x of (..., m) and edges or tables of (..., k) by dimension name.

    The last dimension of the first DataArray in `others` is the one that is searched. The leading
    ones take the order of x's, after any that x lacks. `arguments` names x, and then the others.
    """
    own, named = x.metadata.dims or (), [c.metadata.dims for c in others if c.metadata.dims]
    if not named:
        return [x, *others]
    searched = named[0][-1]
    for column, argument in zip(others, arguments[1:], strict=True):
        if column.metadata.dims and searched not in column.metadata.dims:
            raise ValueError(f"{argument} lacks the dimension {searched!r} to align on")
    _check_same_coordinates(others, arguments[1:], (searched,))
    shared = dict.fromkeys(name for names in named for name in names if name != searched)
    if searched in own[:-1] or (own and own[-1] in shared):
        raise ValueError(
            f"{arguments[0]} has the dimensions {own} and {arguments[1]} has {named[0]}, which "
            "cannot be aligned: each must have its own dimension last, after those that they share"
        )
    leading = (*(name for name in shared if name not in own), *own[:-1])
    _check_same_coordinates([x, *others], arguments, leading)
    aligned = [
        _transpose_to(column, (*leading, searched), argument) if len(column.shape) > 1 else column
        for column, argument in zip(others, arguments[1:], strict=True)
    ]
    return [x, *aligned]


def _check_same_coordinates(
    columns: Sequence[Column], arguments: Sequence[str], dims: Dims
) -> None:
    first: dict[Hashable, Any] = {}
    for column, argument in zip(columns, arguments, strict=True):
        for name, index in _dimension_indexes(column).items():
            if name in dims and name in (column.metadata.dims or ()):
                if not _have_same_labels(first.setdefault(name, index), index):
                    raise ValueError(
                        f"{argument} has other coordinates along {name!r}; align it first"
                    )


def _transpose_to(column: Column, dims: Dims, argument: str) -> Column:
    names = column.metadata.dims
    if names is None or names == dims:
        return column
    if unknown := [name for name in names if name not in dims]:
        raise ValueError(f"{argument} has the dimension {unknown[0]!r}, which x lacks")
    order = tuple(names.index(name) for name in dims if name in names)
    new_axes = tuple(slice(None) if name in names else None for name in dims)
    turned = column.map_arrays(lambda xp, array: xp.permute_dims(array, order)[*new_axes, ...])
    return turned.with_metadata(dims=dims)


def _dimension_indexes(column: Column) -> Any:
    """Return a DataArray's pandas index for each dimension that has one."""
    return getattr(column.metadata.labels, "indexes", {})


def check_not_crossed(shapes: Sequence[tuple[int, ...]], arguments: Sequence[str]) -> None:
    """Refuse the shapes (n, 1) and (n,), which would broadcast into all pairs of their rows."""
    if len(set(map(len, shapes))) == 1 or any(len(s) > 1 and s[-1] != 1 for s in shapes):
        return
    for (first, column), (second, flat) in itertools.permutations(
        zip(arguments, shapes, strict=True), 2
    ):
        if len(column) == 2 and len(flat) == 1 and flat != (1,):
            if column[0] == flat[0] or (math.isnan(column[0]) and math.isnan(flat[0])):
                raise ValueError(
                    f"{first} of shape {column} and {second} of shape {flat} would broadcast into "
                    f"all pairs of their rows; to pair them row by row, pass {first}.ravel(), or "
                    f"to cross them, give {second} the shape {(1, *flat)}"
                )


def check_features(n_features: int, axis: int, shape: tuple[int, ...]) -> None:
    """Raise unless this axis of the shape has an entry for each feature."""
    if not -len(shape) <= axis < len(shape) or shape[axis] != n_features:
        where = "its last axis" if axis == -1 else f"axis {axis}"
        raise ValueError(f"x must have {n_features} features on {where}, but has shape {shape}")


def to_storable_name(name: Hashable) -> str | int:
    """Convert a column's name to the string or integer that stored bins can hold."""
    name = name.item() if isinstance(name, np.generic) else name
    return name if type(name) is str or type(name) is int else str(name)


def to_feature_names(names: Sequence[Hashable] | None) -> tuple[str | int, ...] | None:
    """Return the names in their storable form, or None if any repeats."""
    stored = None if names is None else tuple(map(to_storable_name, names))
    return stored if stored is not None and len(set(stored)) == len(stored) else None


def match_names(
    labels: Sequence[Hashable], wanted: Sequence[Hashable], argument: str, what: str = "column"
) -> list[int] | None:
    """Return the position of each wanted name among the labels, or None to go by position.

    Only the default labels 0, 1, 2, ... go by position. `what` is what an error calls one entry.
    """
    given, names = list(map(to_storable_name, labels)), list(map(to_storable_name, wanted))
    if given == names:
        return None
    counts = collections.Counter(given)
    if repeated := [name for name in names if counts[name] > 1]:
        raise ValueError(
            f"{argument} has {counts[repeated[0]]} {what}s that are named {repeated[0]!r}"
        )
    if not (absent := [name for name in names if not counts[name]]):
        positions = {name: position for position, name in enumerate(given)}
        return [positions[name] for name in names]
    if is_default_index(given) and not any(
        counts[name] and name != i for i, name in enumerate(names)
    ):
        return None
    raise ValueError(
        f"{argument} is matched by name, but lacks the {what} {absent[0]!r}; rename its {what}s, "
        "or pass .to_numpy() or a plain tuple to match them by position"
    )


def check_order_is_clear(
    operand: Column, names: Sequence[Hashable], given: Sequence[Hashable] | None, argument: str
) -> None:
    """Refuse an operand with no names for its features, if x was `given` them in another order.

    It may have been made from x, or from a result, which is in the order of the bins' `names`.
    """
    if given is None or operand.shape[-1:] in ((), (1,)):
        return
    wanted, dims = set(names), operand.metadata.dims
    own = read_coordinate(operand, dims[-1]) if dims else operand.column_names or ()
    order = [label for label in map(to_storable_name, given) if label in wanted]
    is_reordered = len(order) == len(names) and order != list(names)
    if is_reordered and not wanted <= set(map(to_storable_name, own)):
        raise ValueError(
            f"{argument} has no names for its features, and x has those in another order than the "
            "bins; give it the names of x's columns, or put both in the order of bins.names"
        )


def _check_not_transposed(
    own: Sequence[Hashable], indexes: Iterable[Any], names: Sequence[Hashable], argument: str
) -> None:
    """Raise if the names are not the feature axis's `own` labels, but those of another index."""
    if is_default_index(names) or set(names) <= set(map(to_storable_name, own)):
        return
    candidates = (index for index in indexes if index is not None and len(index) == len(names))
    if any(set(map(to_storable_name, index.tolist())) == set(names) for index in candidates):
        raise ValueError(
            f"{argument} has the features' names in the index of another axis; transpose it"
        )


def match_features(binning: Binning, frame: Frame) -> Frame:
    """Select the column of each feature, in the features' order."""
    names, n_features = binning.names, len(binning.edges)
    if names is None and frame.is_mapping:
        raise ValueError("x is a mapping, but the bins have no names to match it by")
    if names is not None and names == frame.names:
        return frame
    if names is not None and frame.is_mapping:
        keys = set(map(to_storable_name, frame.names or ()))
        if absent := [name for name in names if name not in keys]:
            raise ValueError(f"x must have a column for each feature, but lacks {absent[0]!r}")
    if names is not None and (positions := match_names(frame.names or (), names, "x")):
        return frame.select(positions, names)
    _check_not_transposed(frame.names or (), [frame.row_labels], names or (), "x")
    check_features(n_features, -1, (frame.n_rows, len(frame.columns)))
    return frame if names is None else frame._replace(names=names)


def match_feature_axis(binning: Binning, x: Column) -> Column:
    """Match the labels along an array's feature axis against the features' names.

    A row that is a Series is put in the features' order. A DataArray must be in it already, since
    the other arguments are aligned with its coordinates.
    """
    if binning.names is None:
        return x
    if x.row_labels is not None and len(x.shape) == 1:
        return _reorder(x, match_names(x.row_labels.tolist(), binning.names, "x", "label"), -1)
    dims = x.metadata.dims or ()
    if -len(dims) <= binning.axis < len(dims):
        _check_column_coordinate(x, dims[binning.axis], binning.names, "x")
        own = read_coordinate(x, dims[binning.axis])
        _check_not_transposed(own, _dimension_indexes(x).values(), binning.names, "x")
    return x


def match_records(binning: Binning, x: Any) -> Any:
    """Match the labels that reading x as one array would drop against the features' names.

    Those are the labels of a named tuple, of a Series of objects, and of the rows in a list.
    """
    names = binning.names or ()
    if binning.axis != -1 or type(x) is Frame:  # That named tuple is no record.
        return x
    if (entries := _match_record(x, names)) is not None:
        return dict(zip(names, entries, strict=True)) if len(entries) == len(names) else entries
    if type(x) not in (list, tuple) or set(map(type, x)) <= {int, float, list, tuple, np.ndarray}:
        return x

    def match_row(row: Any) -> Any:
        if (entries := _match_record(row, names)) is not None:
            return entries
        if not reader_module(row):
            return row
        return match_columns(match_feature_axis(binning, read_array(row, "x")), names, "x")

    return list(map(match_row, x))


def _match_record(row: Any, names: Sequence[Hashable]) -> list[Any] | None:
    """Return a record's entries in the order of the names, or None if the row is no record."""
    labels: Any
    if isinstance(row, Sequence) and hasattr(row, "_fields"):
        # A field whose name was no identifier is named by its position, which is a default label.
        labels = [i if field == f"_{i}" else field for i, field in enumerate(row._fields)]
    elif isinstance(row, Sequence) and hasattr(row, "keys"):  # A row from a database.
        labels = list(row.keys())
    elif is_instance(row, "pandas", "Series") and row.dtype == object:
        labels = row.index.tolist()
    else:
        return None
    entries, positions = list(row), match_names(labels, names, "x", "label")
    return entries if positions is None else [entries[i] for i in positions]


def match_columns(table: Column, names: Sequence[Hashable], argument: str) -> Column:
    """Put the columns of a frame that was read as one array in the order of x's."""
    own = table.column_names
    if own is None or len(own) == 1 or (is_default_index(names) and not set(own) & set(names)):
        return table
    matched = _reorder(table, match_names(own, names, argument), -1)
    return matched.set_labels(table.row_labels, tuple(names))


def match_rows(table: Column, names: Sequence[Hashable], argument: str) -> Column:
    """Put the rows of a pandas object or a DataArray in the order of the features' names."""
    index = table.row_labels
    if dims := table.metadata.dims:
        indexes = _dimension_indexes(table)
        _check_not_transposed(read_coordinate(table, dims[0]), indexes.values(), names, argument)
        index = indexes.get(dims[0])
    if index is None:
        return table
    return _reorder(table, match_names(index.tolist(), names, argument, "row"), 0)


def _reorder(column: Column, positions: list[int] | None, axis: int) -> Column:
    if positions is None:
        return column.map_arrays(lambda xp, array: array)
    return column.map_arrays(lambda xp, array: xp.take(array, positions, axis=axis))
