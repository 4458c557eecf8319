"""pyarrow, through the Arrow interface. It is imported already."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .._arrays.typing import HostArray
from .arrow import read_arrow
from .column import SHORT, Column, Frame, host_column
from .readers import read_array

_PLAIN = {pa.from_numpy_dtype(np.dtype(code)).id for code in "bBhHiIqQfd"}


def reader_for(value: Any) -> Callable[[Any, str], Column | Frame] | None:
    if isinstance(value, pa.Scalar):
        return _read_scalar
    if isinstance(value, pa.ChunkedArray):
        return _read_chunked
    return _read_array if isinstance(value, pa.Array) else None


def _read_scalar(scalar: pa.Scalar, argument: str) -> Column:
    column = read_array(pa.repeat(scalar, 1), argument)
    return column.viewed(lambda xp, array: array.reshape(())).described(result="scalar")


def _read_array(array: pa.Array, argument: str) -> Column | Frame:
    if array.type.id in _PLAIN and not array.null_count:
        return host_column(array.to_numpy())
    return read_arrow(array, argument)


def _read_chunked(array: pa.ChunkedArray, argument: str) -> Column | Frame:
    if array.num_chunks == 1:
        return _read_array(array.chunk(0), argument)
    if len(array) <= SHORT and array.type.id in _PLAIN and not array.null_count:
        return host_column(array.to_numpy())
    return read_arrow(array, argument)


def code_dtype(n_categories: int) -> str:
    return "int8" if n_categories < 2**7 else "int16" if n_categories < 2**15 else "int32"


def categorical(codes: HostArray, categories: Sequence[Any], like: Any) -> Any:
    """`codes` has -1 for null."""
    validity = pa.py_buffer(np.packbits(codes >= 0, bitorder="little"))
    buffers = [validity, pa.py_buffer(codes)]
    indices = pa.Array.from_buffers(pa.from_numpy_dtype(codes.dtype), len(codes), buffers)
    entries = pa.array(categories, None if categories else pa.string())
    labels = pa.DictionaryArray.from_arrays(indices, entries, ordered=True, safe=False)
    return pa.chunked_array([labels]) if isinstance(like, pa.ChunkedArray) else labels
