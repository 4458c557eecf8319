"""Dask's arrays and data frames. Dask is imported already."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import library_of
from .column import Column, Metadata, array_column, bare_array
from .frame import Frame
from .readers import StreamReader, read, read_array, read_library_array, reader_module


def reader_for(value: Any) -> Callable[[Any, str], Column | Frame] | None:
    if library_of(value):
        return _read_array
    return StreamReader(_read_frame, _read_partitions) if is_dask_frame(value) else None


def is_dask_frame(value: Any) -> bool:
    """A DataFrame, a Series or an Index, but no scalar."""
    has_methods = hasattr(type(value), "__dask_graph__") and hasattr(type(value), "map_partitions")
    return has_methods and value.ndim > 0


def _read_frame(frame: Any, argument: str) -> Column | Frame:
    return read(frame.compute(), argument)


def _read_partitions(frame: Any, argument: str, least: int) -> Iterator[Column | Frame]:
    return (read(partition.compute(), argument) for partition in frame.to_delayed())


def _read_array(array: Any, argument: str) -> Column:
    """A unit or zone of the chunks becomes the column's, and the chunks lose it."""
    library, example = library_of(array), array._meta
    assert library
    if reader_module(example) or example.dtype.metadata:
        metadata = read_array(example, argument).metadata._replace(result="array")
        if metadata.unit or metadata.zone:
            empty = np.empty((0,) * array.ndim, array.dtype.str)
            bare = array.map_blocks(_bare_chunk, metadata.stored(), argument, meta=empty)
            return array_column(bare, None, metadata)
    return read_library_array(library, array, argument)


def _bare_chunk(chunk: Array, metadata: Metadata, argument: str) -> Array:
    column = read_array(chunk, argument)
    unit = column.metadata.converter
    if unit and metadata.unit and not unit.is_named(metadata.unit):
        raise TypeError(f"{argument} has chunks in both {metadata.unit} and {unit.name}")
    return bare_array(column)
