"""Turns the `values` and `fill` of a look-up or an interpolation into one flat table beside x."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import HostArray, LibraryDType
from .._arrays.dtypes import DType, describe, integer_range
from .._arrays.placement import HOST, Placement, to_host
from .._edges.binning import Binning
from .._inputs.column import Column, array_column, host_column
from .._inputs.frame import Frame
from .._inputs.readers import move_to_host, read, read_array
from .alignment import is_default_index, match_names, match_rows, to_feature_names, to_storable_name
from .data import advice_for_times, move_column


class Values(NamedTuple):
    flat: Column  # The entries of all features, along its first axis.
    starts: HostArray | None  # Of each feature's entries.
    given: Column  # The caller's own array, if it was one.


def read_values(binning: Binning, values: Any, beyond_edges: int) -> Values:
    """Read a table with an entry for each slot (`beyond_edges` is 1) or for each edge (0)."""
    per = "slot" if beyond_edges else "edge"
    if not binning.per_feature:
        table = read_numeric(values)
        if table.shape[:1] != (binning.width - 1 + beyond_edges,):
            raise ValueError(
                f"values must have {binning.width - 1 + beyond_edges} entries, one for "
                f"each {per}, but has shape {tuple(table.shape)}"
            )
        return Values(table, None, table)
    if binning.names:
        values = _tables_by_name(binning.names, values)
    if is_ragged(values):
        return _concatenate_tables(
            binning, [read_numeric(row) for row in values], beyond_edges, per
        )
    table = read_numeric(values)
    if binning.names:
        table = match_rows(table, binning.names, "values")
    n_features, least = len(binning.edges), binning.width - 1 + beyond_edges
    shape = tuple(table.shape)
    if len(shape) < 2 or shape[0] != n_features or shape[1] < least:
        raise ValueError(
            f"values must have a row for each of {n_features} features and at least "
            f"{least} columns, but has shape {shape}"
        )
    return Values(_flatten_axes(table, 2), _even_starts(int(shape[0]), int(shape[1])), table)


def _tables_by_name(names: tuple[str | int, ...], values: Any) -> Any:
    """Return the table of each feature in a list, if `values` holds them under their names."""
    if hasattr(values, "keys") and not hasattr(values, "columns"):
        keys = {to_storable_name(key): key for key in values.keys()}  # noqa: SIM118
        if absent := [name for name in names if name not in keys]:
            raise ValueError(f"values must have a table for each feature, but lacks {absent[0]!r}")
        return [values[keys[name]] for name in names]
    if is_ragged(values) or not isinstance(values := read(values, "values"), Frame):
        return values
    # A frame has a row for each feature, unless its columns bear their names.
    columns = [to_storable_name(name) for name in values.names or ()]
    is_labelled = not (is_default_index(columns) or is_default_index(names))
    rows = set(to_feature_names(values.row_labels) or ())
    shares_names = set(columns) >= set(names) if rows >= set(names) else set(columns) & set(names)
    if is_labelled and shares_names:
        positions = match_names(values.names or (), names, "values") or range(len(names))
        return list(values.select(positions, names).readable_columns())
    return read_array(values, "values")


def read_grid_values(shape: tuple[int, ...], values: Any) -> Values:
    """Read the table of a JointBins whose slots have this shape."""
    table = read_numeric(values)
    if table.shape[: len(shape)] != shape:
        raise ValueError(f"values must have shape {shape}, one for each slot, not {table.shape}")
    return Values(_flatten_axes(table, len(shape)), None, table)


def _flatten_axes(table: Column, n_axes: int) -> Column:
    """Merge the first axes of a table into one."""
    shape = math.prod(table.shape[:n_axes]), *table.shape[n_axes:]
    with table.placement.context():
        return Column(table.placement.xp.reshape(table.values, shape), table.spec)


def is_ragged(values: Any) -> bool:
    """Return whether this is a sequence of tables. A ParameterList is one, if not a Sequence."""
    if isinstance(values, Sequence):
        return True
    return hasattr(values, "__len__") and hasattr(values, "append") and not hasattr(values, "shape")


def _even_starts(n_features: int, width: int) -> HostArray:
    return np.arange(n_features, dtype=np.int64) * width


def read_numeric(values: Any, argument: str = "values") -> Column:
    column = read_array(values, argument)
    if column.placement.is_lazy:
        column = move_to_host(column, argument)
    if column.dtype.kind not in "biufc":
        name, cure = column.dtype.name, advice_for_times(column)
        raise TypeError(f"{argument} must be numeric or bool, not {name}{cure}")
    if column.mask is not None and column.mask.any():
        raise ValueError(f"{argument} must not be masked or null")
    return column


def _concatenate_tables(
    binning: Binning, rows: list[Column], beyond_edges: int, per: str
) -> Values:
    if len(rows) != len(binning.edges):
        raise ValueError(f"values has {len(rows)} tables, for {len(binning.edges)} features")
    if not rows:
        nothing = host_column(np.empty(0))
        return Values(nothing, np.empty(0, np.int64), nothing)
    shapes = [tuple(row.shape) for row in rows]
    is_padded = len(set(shapes)) == 1 and shapes[0][:1] >= (binning.width - 1 + beyond_edges,)
    for feature, (edges, shape) in enumerate(zip(binning.edges, shapes, strict=True)):
        if shape[:1] != (edges.size + beyond_edges,) and not is_padded:
            raise ValueError(
                f"values[{feature}] must have {edges.size + beyond_edges} entries, one for "
                f"each {per}, but has shape {shape}"
            )
        if shape[1:] != shapes[0][1:]:
            raise ValueError(
                f"the entries of values[{feature}] have shape {shape[1:]}, "
                f"but those of values[0] have {shapes[0][1:]}"
            )
    placement = rows[0].placement
    with placement.context():
        flat = array_column(
            placement.xp.concat([move_column(row, placement, "values").values for row in rows])
        )
    starts = (
        _even_starts(len(rows), shapes[0][0]) if is_padded else binning.starts(beyond_edges)[:-1]
    )
    return Values(flat, starts, _with_units_of(rows, flat))


def _with_units_of(rows: list[Column], flat: Column) -> Column:
    """Record the rows' unit. If they have several, options cannot be converted into any."""
    units = [row.metadata.converter for row in rows if row.metadata.converter]
    if not units:
        return flat
    if all(units[0].is_named(unit.name) for unit in units):
        return flat.tag_with_unit(units[0])
    return flat.with_metadata(unit=" and ".join(dict.fromkeys(unit.name for unit in units)))


def move_table(placement: Placement, table: Column, dtype: LibraryDType | None) -> Column:
    """Move a table to the device of x, in the CPU's byte order or else in the dtype of `out`."""
    spec = table.spec
    if spec.placement is placement and (
        spec.library_dtype == dtype if dtype is not None else not spec.dtype.swapped
    ):
        return table
    placement = HOST if placement.place in ("lazy", "chunked") else placement
    if dtype is not None and describe(dtype) is not spec.dtype:
        _check_fit(table, describe(dtype))
    with placement.context():
        table = move_column(
            move_to_host(table, "values") if spec.dtype.swapped else table, placement, "values"
        )
        if dtype is None:
            return table
        return array_column(placement.xp.astype(table.values, dtype, copy=False))


def validate_entry(fill: Any, table: Column) -> HostArray:
    """Check a look-up's `fill`, and return it in the shape and dtype of the table's entries."""
    if not (entry := table.shape[1:]) or isinstance(fill, str):
        return validate_fill(fill, table.dtype)
    is_array = isinstance(fill, Sequence) or getattr(fill, "shape", ()) != ()
    if not is_array:
        return np.full(entry, validate_fill(fill, table.dtype))
    given = np.asarray(move_to_host(read_numeric(fill, "fill"), "fill").values)
    if given.shape != entry:
        raise ValueError(f"fill must be a number or have shape {entry}, not {given.shape}")
    return np.reshape([validate_fill(number, table.dtype) for number in given.flat], entry)


def validate_fill(fill: Any, dtype: DType, argument: str = "fill") -> HostArray:
    """Check that a dtype can hold a number, and return it as a 0-d array."""
    if type(fill) in (int, float, bool):
        return _cast_python_fill(repr(fill), fill if fill == fill else math.nan, dtype, argument)
    if isinstance(fill, str):
        raise TypeError(f"{argument} must be a number, not {fill!r}")
    if not isinstance(fill, numbers.Number):
        column = read_array(fill, argument)
        if column.values.ndim != 0 or column.dtype.kind not in "biufc":
            raise TypeError(f"{argument} must be a number, not {fill!r}")
        fill = to_host(column.values)[()]
    return _cast_fill(fill, dtype, argument)


@functools.lru_cache(maxsize=256)
def _cast_python_fill(text: str, fill: float, dtype: DType, argument: str) -> HostArray:
    """Convert a Python number. In the cache, `text` tells apart equal ones, like the two zeros."""
    return _cast_fill(fill, dtype, argument)


def _cast_fill(fill: Any, dtype: DType, argument: str) -> HostArray:
    exact = np.asarray(fill)
    if not _fits_dtype(dtype, exact):
        raise ValueError(f"dtype {dtype.name} cannot hold {argument}={fill}")
    converted = exact.astype(dtype.host)
    if dtype.name == "bfloat16" and converted == converted:  # To the nearest, ties to even.
        bits = int(converted.view(np.uint32))
        return np.array((bits + 0x7FFF + (bits >> 16 & 1)) >> 16 << 16, np.uint32).view(np.float32)
    return converted


def _check_fit(table: Column, dtype: DType) -> None:
    """Raise if a value would wrap or be cut off on its way into `out`. Floats may round."""
    if dtype.kind not in "biufc":
        raise TypeError(f"out must be numeric or bool, not {dtype.name}")
    given = table.dtype
    if not np.can_cast(given.host, dtype.host) and not _fits_dtype(dtype, to_host(table.values)):
        raise ValueError(f"out of dtype {dtype.name} cannot hold values of dtype {given.name}")


def _fits_dtype(dtype: DType, values: HostArray) -> bool:
    if values.dtype.kind == "c" and dtype.kind != "c":
        return False
    with np.errstate(all="ignore"):
        if dtype.kind in "fc":
            try:
                finite = True if values.dtype == object else np.isfinite(values)
                return bool(np.all(np.isfinite(values.astype(dtype.host)) == finite))
            except OverflowError:
                return False
        if values.dtype.kind in "fO" and not np.all(values % 1 == 0):
            return False
    least, most = integer_range(dtype.host)
    return values.size == 0 or least <= int(values.min()) <= int(values.max()) <= most
