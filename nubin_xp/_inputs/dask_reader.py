"""Reads Dask's arrays and data frames."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import library_of
from .column import Column, Metadata, array_column, bare_array
from .frame import Frame, Reader, StreamReader, to_array


def reader_for(value: Any, read: Reader) -> Reader | None:
    if library_of(value):
        return functools.partial(_read_array, read)
    if not is_dask_frame(value):
        return None

    def read_partitions(frame: Any, argument: str, least: int) -> Iterator[Column | Frame]:
        return (read(partition.compute(), argument) for partition in frame.to_delayed())

    return StreamReader(lambda frame, argument: read(frame.compute(), argument), read_partitions)


def is_dask_frame(value: Any) -> bool:
    """Return whether this is a Dask DataFrame, Series or Index, as opposed to a scalar."""
    has_methods = hasattr(type(value), "__dask_graph__") and hasattr(type(value), "map_partitions")
    return has_methods and value.ndim > 0


def _read_array(read: Reader, array: Any, argument: str) -> Column:
    """Read a Dask array. A unit or zone of its chunks moves into the column's metadata."""
    example = array._meta
    if type(example) is not np.ndarray or example.dtype.metadata:
        metadata = to_array(read(example, argument), argument).metadata._replace(result="array")
        if metadata.unit or metadata.zone:
            empty = np.empty((0,) * array.ndim, array.dtype.str)
            bare = array.map_blocks(_strip_chunk, read, metadata.stored(), argument, meta=empty)
            return array_column(bare, None, metadata)
    return array_column(array)


def _strip_chunk(chunk: Array, read: Reader, metadata: Metadata, argument: str) -> Array:
    """Return a chunk's bare numbers, once its unit is known to be the declared one."""
    column = to_array(read(chunk, argument), argument)
    unit = column.metadata.converter
    if unit and metadata.unit and not unit.is_named(metadata.unit):
        raise TypeError(f"{argument} has chunks in both {metadata.unit} and {unit.name}")
    return bare_array(column)
