"""Reads the containers that wrap other arrays: xarray, Dask, Awkward, and quantities with units.

Each reader first takes `read`, with which it reads the arrays inside.
"""

import functools
import operator
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import is_instance, library_of, to_host
from .column import (
    Column,
    Metadata,
    Unit,
    array_column,
    host_column,
    to_masked_array,
    unreadable_error,
)
from .frame import Frame, Reader, StreamReader, read_columns, to_array


def find_reader(value: Any, read: Reader) -> Reader | None:
    """Return the reader for this object's type, or None if it is no container."""
    if is_dask_frame(value):
        partitions = functools.partial(_read_partitions, read)
        return StreamReader(lambda frame, argument: read(frame.compute(), argument), partitions)
    if is_instance(value, "xarray", "DataArray", "Variable"):
        return functools.partial(_read_xarray, read)
    if is_instance(value, "awkward", "Array"):
        return functools.partial(_read_awkward, read)
    if is_instance(value, "astropy.table", "Table", "Row"):
        return functools.partial(_read_astropy_table, read)
    if hasattr(type(value), "magnitude"):
        return functools.partial(_read_pint, read)
    if isinstance(value, np.ndarray):
        return functools.partial(_read_ndarray_subclass, read)
    return functools.partial(_read_dask_array, read) if library_of(value) else None


def _read_xarray(read: Reader, array: Any, argument: str) -> Column:
    """Read a DataArray or Variable, with the names and coordinates of its dimensions."""
    is_zoned = getattr(array.dtype, "tz", None) is not None  # `data` would drop the zone.
    column = to_array(read(array.to_index() if is_zoned else array.data, argument), argument)
    is_lazy = column.placement.is_lazy
    if not (is_lazy or column.placement.is_host):
        column = host_column(to_host(column.values), column.mask, column.metadata)
    result = "computed" if is_lazy else "scalar" if array.ndim == 0 else "array"
    return column.with_metadata(result=result, dims=array.dims, labels=array)


def _read_awkward(read: Reader, array: Any, argument: str) -> Column | Frame:
    if names := tuple(array.fields):
        columns = read_columns(lambda i, label: read(array[names[i]], label), names, argument)
        return Frame(columns, names, len(array))
    try:
        regular = sys.modules["awkward"].to_numpy(array)
    except ValueError as error:
        raise unreadable_error(argument, "a jagged array", "flatten it with ak.flatten") from error
    return to_array(read(regular, argument), argument).with_metadata(result="array")


def is_dask_frame(value: Any) -> bool:
    """Return whether this is a Dask DataFrame, Series or Index, as opposed to a scalar."""
    has_methods = hasattr(type(value), "__dask_graph__") and hasattr(type(value), "map_partitions")
    return has_methods and value.ndim > 0


def _read_partitions(
    read: Reader, frame: Any, argument: str, least_rows: int
) -> Iterator[Column | Frame]:
    return (read(partition.compute(), argument) for partition in frame.to_delayed())


def _read_dask_array(read: Reader, array: Any, argument: str) -> Column:
    """Read a Dask array. A unit or zone of its chunks moves into the column's metadata."""
    example = array._meta
    if type(example) is not np.ndarray or example.dtype.metadata:
        metadata = to_array(read(example, argument), argument).metadata._replace(result="array")
        if metadata.unit or metadata.zone:
            empty = np.empty((0,) * array.ndim, array.dtype.str)
            bare = array.map_blocks(_strip_unit, read, metadata.stored(), argument, meta=empty)
            return array_column(bare, None, metadata)
    return array_column(array)


def _strip_unit(chunk: Array, read: Reader, metadata: Metadata, argument: str) -> Array:
    """Return a chunk's bare numbers, once its unit is known to be the declared one."""
    column = to_array(read(chunk, argument), argument)
    unit = column.metadata.converter
    if unit and metadata.unit and not unit.is_named(metadata.unit):
        raise TypeError(f"{argument} has chunks in both {metadata.unit} and {unit.name}")
    return to_masked_array(column)


def _read_astropy_table(read: Reader, table: Any, argument: str) -> Frame:
    names = tuple(table.colnames)
    columns = read_columns(lambda i, label: read(table[names[i]], label), names, argument)
    return Frame(columns, names, len(table))


def _read_pint(read: Reader, quantity: Any, argument: str) -> Column:
    column = to_array(read(quantity.magnitude, argument), argument)
    return column.tag_with_unit(Unit(quantity.units, type(quantity)))


def _read_ndarray_subclass(read: Reader, array: Any, argument: str) -> Column:
    """Read one of the quantities, columns or masked arrays that astropy and unyt define."""
    if hasattr(array, "unmasked"):
        column = to_array(read(array.unmasked, argument), argument).with_metadata(result="masked")
        column.mask = np.asarray(array.mask)
        return column
    if isinstance(array, np.ma.MaskedArray):
        masked = np.ma.MaskedArray(np.asarray(array), np.ma.getmask(array))
        column = to_array(read(masked, argument), argument)
    else:
        column = host_column(array.view(np.ndarray))
    unit = Unit.of(array, operator.mul)
    return column if unit is None else column.tag_with_unit(unit)
