"""pyarrow, through the Arrow interface. It is imported already."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .._arrays import HostArray
from .arrow import read_arrow
from .column import (
    SHORT,
    Column,
    block_rows,
    has_small_chunks,
    host_column,
    in_blocks,
    in_groups,
    unreadable_error,
)
from .frame import Frame, Reader, StreamReader, read_columns, to_array

_PLAIN = {pa.from_numpy_dtype(np.dtype(code)).id for code in "bBhHiIqQfd"}


def reader_for(value: Any, read: Reader) -> Reader | None:
    if isinstance(value, pa.Scalar):
        return _read_scalar
    if isinstance(value, pa.ChunkedArray):
        return read_chunked
    if isinstance(value, (pa.Table, pa.RecordBatch)):
        return _read_table
    if isinstance(value, pa.RecordBatchReader):
        return StreamReader(_read_all, _read_batches)
    return _read_array if isinstance(value, pa.Array) else None


def _read_scalar(scalar: pa.Scalar, argument: str) -> Column:
    column = to_array(_read_array(pa.repeat(scalar, 1), argument), argument)
    return column.map_arrays(lambda xp, array: array.reshape(())).with_metadata(result="scalar")


def _read_array(array: pa.Array, argument: str) -> Column | Frame:
    if array.type.id in _PLAIN and not array.null_count:
        return host_column(array.to_numpy())
    return read_arrow(array, argument)


def read_chunked(array: pa.ChunkedArray, argument: str) -> Column | Frame:
    if array.num_chunks == 1:
        return _read_array(array.chunk(0), argument)
    if len(array) <= SHORT and array.type.id in _PLAIN and not array.null_count:
        return host_column(array.to_numpy())
    if not has_small_chunks(len(array), array.num_chunks):
        return read_arrow(array, argument)

    def read_rows(start: int, stop: int) -> Column | Frame:
        rows = array.slice(start, stop - start)
        if start < stop and pa.types.is_dictionary(rows.type):  # Joined codes might overflow.
            rows = pa.chunked_array([chunk.dictionary_decode() for chunk in rows.chunks])
        # A table joins its chunks without making a Python object of each.
        return read_chunked(pa.table([rows], [""]).combine_chunks().column(0), argument)

    return in_blocks(len(array), read_rows, lambda: read_arrow(array, argument))


def _read_table(table: pa.Table | pa.RecordBatch, argument: str) -> Frame:
    schema = table.schema

    def read_at(position: int, label: str) -> Column | Frame:
        # Only the field names an extension type that nobody has registered.
        if extension := (schema.field(position).metadata or {}).get(b"ARROW:extension:name"):
            what = f"of the extension type {extension.decode()}"
            raise unreadable_error(label, what, "cast it to numbers")
        column = table.column(position)
        return (_read_array if isinstance(column, pa.Array) else read_chunked)(column, label)

    names = tuple(schema.names)
    return Frame(read_columns(read_at, names, argument), names, table.num_rows)


@contextlib.contextmanager
def _reading(argument: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A generator behind the stream may raise anything.
        raise ValueError(f"{argument} cannot be read: {error!r}") from error


def _read_all(reader: pa.RecordBatchReader, argument: str) -> Frame:
    with _reading(argument):
        return _read_table(reader.read_all(), argument)


def _read_batches(reader: pa.RecordBatchReader, argument: str, least: int) -> Iterator[Frame]:
    def read_block(batches: list[pa.RecordBatch]) -> Frame:
        return _read_table(pa.Table.from_batches(batches, reader.schema), argument)

    with _reading(argument):
        least = block_rows(len(reader.schema), least)
        yield from map(read_block, in_groups(reader, len, least))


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
