"""Reads columns and tables of any library in place, through the Arrow PyCapsule interface.

The interface is three C structs, so it needs no package: a user of polars need not have pyarrow.
The end of the file has the shortcuts for pyarrow's own types.
"""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator, Sequence
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_void_p
from typing import Any, NamedTuple

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.library import MemorySpan
from .._arrays.placement import view_memory
from .column import (
    MAX_COPIED_ROWS,
    PLAIN,
    UNTYPED,
    Chunk,
    Column,
    MaskedBlock,
    Metadata,
    SourceBuffer,
    check_category_is_plain,
    chunked_column,
    concatenate_blocks,
    decode_dictionary,
    group_by_rows,
    has_small_chunks,
    host_column,
    read_in_blocks,
    rows_per_block,
    unreadable_error,
)
from .frame import Frame, Reader, StreamReader, read_columns, to_array
from .sequences import zone_name

_NUMBERS = dict(zip("cCsSiIlLefg", "i1 u1 i2 u2 i4 u4 i8 u8 f2 f4 f8".split(), strict=True))
_UNITS = {"s": "s", "m": "ms", "u": "us", "n": "ns"}
_DTYPES: dict[str, HostDType] = {
    code: np.dtype(name)
    for code, name in (
        *_NUMBERS.items(),
        *{"b": "?", "n": "f8", "tdD": "M8[D]", "tdm": "M8[ms]"}.items(),
        *((f"ts{code}", f"M8[{unit}]") for code, unit in _UNITS.items()),
        *((f"tD{code}", f"m8[{unit}]") for code, unit in _UNITS.items()),
    )
}
_TEXT = "u", "U", "v", "z", "Z"
# By the start of a format: what it is called, and what to do about it.
_REFUSED_FORMATS = {
    ("d",): ("Decimal", "cast it to Float64 or Int64"),
    ("+l", "+L", "+v"): ("a column of lists", "flatten it"),
    _TEXT: ("text", "parse it into numbers or times"),
    ("tt",): ("a time of day", "cast it to a duration"),
}
_IS_ORDERED = 1
_Release = CFUNCTYPE(None, c_void_p)


class _ArrowSchema(ctypes.Structure):
    pass


class _ArrowArray(ctypes.Structure):
    pass


_ArrowSchema._fields_ = [
    *(("format", c_char_p), ("name", c_char_p), ("metadata", c_void_p), ("flags", c_int64)),
    *(("n_children", c_int64), ("children", POINTER(POINTER(_ArrowSchema)))),
    *(("dictionary", POINTER(_ArrowSchema)), ("release", _Release), ("private_data", c_void_p)),
]
_ArrowArray._fields_ = [
    *((name, c_int64) for name in ("length", "null_count", "offset", "n_buffers", "n_children")),
    *(("buffers", POINTER(c_void_p)), ("children", POINTER(POINTER(_ArrowArray)))),
    *(("dictionary", POINTER(_ArrowArray)), ("release", _Release), ("private_data", c_void_p)),
]


class _ArrowStream(ctypes.Structure):
    _fields_ = [
        ("get_schema", CFUNCTYPE(c_int, c_void_p, POINTER(_ArrowSchema))),
        ("get_next", CFUNCTYPE(c_int, c_void_p, POINTER(_ArrowArray))),
        ("get_last_error", CFUNCTYPE(c_char_p, c_void_p)),
    ]


_capsule_pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _ReleaseGuard:
    """Releases a struct that a stream has filled, once nothing views its memory."""

    def __init__(self, struct: Any) -> None:
        self.struct = struct

    def __del__(self, is_finalizing: Any = sys.is_finalizing) -> None:
        if self.struct.release and not is_finalizing():
            self.struct.release(ctypes.addressof(self.struct))


class _ArrowSlice(NamedTuple):
    """Some rows of an Arrow array. A row that is null in a parent struct is null here too."""

    array: Any
    owner: object
    offset: int
    length: int
    parent: "_ArrowSlice | None" = None

    def child(self, number: int) -> "_ArrowSlice":
        array = self.array.children[number].contents
        return _ArrowSlice(array, self.owner, array.offset + self.offset, self.length, self)

    def view(self, buffer: int, dtype: HostDType, start: int, stop: int) -> HostArray:
        """Return a read-only view of a range of a buffer's items."""
        size = dtype.itemsize
        span = MemorySpan(self.array.buffers[buffer] + start * size, (stop - start,), (size,), size)
        return view_memory(span, dtype.str, self.owner, is_read_only=True)

    def unpack_bits(self, buffer: int, start: int, stop: int, *, inverted: bool) -> HostArray:
        """Return a range of a bitmap buffer as booleans."""
        start, stop = start + self.offset, stop + self.offset
        packed = self.view(buffer, _DTYPES["C"], start // 8, (stop + 7) // 8)
        bits = np.unpackbits(~packed if inverted else packed, bitorder="little")
        return bits[start % 8 : start % 8 + stop - start].view(bool)

    def null_mask(self, start: int, stop: int) -> HostArray | None:
        inherited = self.parent and self.parent.null_mask(start, stop)
        if self.array.null_count == 0 or not self.array.buffers[0]:
            return inherited
        is_null = self.unpack_bits(0, start, stop, inverted=True)
        return is_null if inherited is None else is_null | inherited


def _whole_slice(array: Any, owner: object) -> _ArrowSlice:
    return _ArrowSlice(array, owner, array.offset, array.length)


def read_arrow(value: Any, argument: str) -> Column | Frame:
    """Read an object that exports an Arrow array, or the whole of an Arrow stream."""
    if hasattr(value, "__arrow_c_array__"):
        capsules = value.__arrow_c_array__()
        schema = _ArrowSchema.from_address(_capsule_pointer(capsules[0], b"arrow_schema"))
        array = _ArrowArray.from_address(_capsule_pointer(capsules[1], b"arrow_array"))
        return _read_slices(schema, [_whole_slice(array, capsules)], argument)
    schema_owner, chunks = _open_stream(value, argument)
    return _read_slices(schema_owner.struct, list(chunks), argument)


def read_batches(value: Any, argument: str, least: int) -> Iterator[Column | Frame]:
    """Read an Arrow stream in blocks that have at least `least` rows."""
    schema, chunks = _open_stream(value, argument)
    least = rows_per_block(schema.struct.n_children, least)
    blocks = group_by_rows(chunks, lambda rows: rows.length, least)
    return map(lambda block: _read_slices(schema.struct, block, argument), blocks)  # noqa: C417


def _open_stream(value: Any, argument: str) -> tuple[_ReleaseGuard, Iterator[_ArrowSlice]]:
    """Return a stream's schema, and an iterator over its chunks."""
    capsule = value.__arrow_c_stream__()

    def fetch(method: str, struct: Any) -> _ReleaseGuard:
        address = _capsule_pointer(capsule, b"arrow_array_stream")
        stream = _ArrowStream.from_address(address)
        if getattr(stream, method)(address, struct):
            message = (stream.get_last_error(address) or b"").decode(errors="replace")
            if message.rstrip().endswith("KeyboardInterrupt"):  # C has only text for it.
                raise KeyboardInterrupt
            raise ValueError(f"{argument} cannot be read: {message}")
        return _ReleaseGuard(struct)

    def next_chunk() -> _ArrowSlice | None:
        owner = fetch("get_next", _ArrowArray())
        return _whole_slice(owner.struct, owner) if owner.struct.release else None

    return fetch("get_schema", _ArrowSchema()), iter(next_chunk, None)


def _read_slices(schema: Any, chunks: Sequence[_ArrowSlice], argument: str) -> Column | Frame:
    """Read Arrow arrays of one schema as one column, or as a frame if they are structs."""
    code = schema.format.decode()
    if extension := _extension_name(schema):
        raise unreadable_error(argument, f"of the extension type {extension}", "cast it to numbers")
    if code == "+s":
        fields = [schema.children[i].contents for i in range(schema.n_children)]
        names = tuple((field.name or b"").decode() for field in fields)
        typed = [(field, [rows.child(i) for rows in chunks]) for i, field in enumerate(fields)]
        n_rows = sum(rows.length for rows in chunks)
        columns = read_columns(lambda i, label: _read_slices(*typed[i], label), names, argument)
        return Frame(tuple(columns), names, n_rows)  # They are read while the schema lives.
    if code.startswith("+w:"):
        return _read_fixed_lists(schema, chunks, int(code[3:]), argument)
    if schema.dictionary:
        return _read_dictionary(schema, chunks, argument)
    dtype = _DTYPES.get(code[:3])
    if dtype is None:
        reasons = (reason for starts, reason in _REFUSED_FORMATS.items() if code.startswith(starts))
        raise unreadable_error(
            argument, *next(reasons, (f"of Arrow type {code!r}", "cast it to numbers"))
        )
    metadata = Metadata(zone=zone_name(code[4:])) if code.startswith("ts") and code[4:] else PLAIN
    metadata = UNTYPED if code == "n" else metadata
    pieces = [_make_chunk(rows, code, dtype) for rows in chunks]
    is_in_place = len(chunks) == 1 and chunks[0].array.null_count == 0 and code not in ("b", "tdD")
    if is_in_place and chunks[0].length:
        return host_column(*pieces[0].decode(0, chunks[0].length), metadata)
    return chunked_column(pieces, dtype, metadata)


def _make_chunk(rows: _ArrowSlice, code: str, dtype: HostDType) -> Chunk:
    stored = _DTYPES["i"] if code == "tdD" else dtype

    def decode(start: int, stop: int) -> MaskedBlock:
        if code == "n":
            return np.zeros(stop - start, dtype), np.ones(stop - start, bool)
        if code == "b":
            values = rows.unpack_bits(1, start, stop, inverted=False)
        else:
            values = rows.view(1, stored, rows.offset + start, rows.offset + stop)
        return values.astype(dtype, copy=False), rows.null_mask(start, stop)

    def sources() -> Iterator[SourceBuffer]:
        start, stop = rows.offset, rows.offset + rows.length
        for buffer in range(rows.array.n_buffers):
            if buffer == 1 and code != "b":
                yield rows.view(1, stored, start, stop), 0
            elif rows.array.buffers[buffer]:
                yield rows.view(buffer, _DTYPES["C"], start // 8, (stop + 7) // 8), None

    return Chunk(rows.length, decode, sources)


def _read_contiguous(schema: Any, chunks: Sequence[_ArrowSlice], argument: str) -> Column:
    column = _read_slices(schema, chunks, argument)
    if isinstance(column, Frame):
        raise unreadable_error(argument, "a column of nested structs", "pass its fields")
    return column.to_one_array()


def _read_dictionary(schema: Any, chunks: Sequence[_ArrowSlice], argument: str) -> Column:
    code, entry_schema = schema.format.decode(), schema.dictionary.contents
    is_text = entry_schema.format.decode().startswith(_TEXT)
    check_category_is_plain(argument, is_ordered=bool(schema.flags & _IS_ORDERED), is_text=is_text)
    empty = _read_contiguous(entry_schema, [], argument)

    def chunk(rows: _ArrowSlice) -> Chunk:
        entries = _whole_slice(rows.array.dictionary.contents, rows.owner)
        dictionary = _read_contiguous(entry_schema, [entries], argument)
        return decode_dictionary(_make_chunk(rows, code, _DTYPES[code]), dictionary)

    pieces = list(map(chunk, chunks))
    if empty.values.ndim == 1:
        return chunked_column(pieces, empty.values.dtype, empty.metadata)
    parts = [piece.decode(0, piece.length) for piece in pieces]  # Its entries are lists.
    return host_column(*concatenate_blocks(parts, np.asarray(empty.values)), empty.metadata)


def _read_fixed_lists(
    schema: Any, chunks: Sequence[_ArrowSlice], width: int, argument: str
) -> Column:
    def items(rows: _ArrowSlice) -> _ArrowSlice:
        array = rows.array.children[0].contents
        return _ArrowSlice(
            array, rows.owner, array.offset + rows.offset * width, rows.length * width
        )

    flat = _read_contiguous(schema.children[0].contents, list(map(items, chunks)), argument)
    shape = sum(rows.length for rows in chunks), width, *flat.shape[1:]
    column, start = flat.map_arrays(lambda xp, array: array.reshape(shape)), 0
    for rows in chunks:
        if rows.length and (nulls := rows.null_mask(0, rows.length)) is not None:
            column.mask = np.zeros(shape, bool) if column.mask is None else column.mask
            column.mask[start : start + rows.length][nulls] = True
        start += rows.length
    return column


def _extension_name(schema: Any) -> str | None:
    """Return the name of a field's extension type, if it has one.

    A schema's metadata is a count, and then keys and values, each after its length.
    """
    if not schema.metadata:
        return None
    address, texts = schema.metadata + 4, []
    for _ in range(2 * ctypes.c_int32.from_address(schema.metadata).value):
        length = ctypes.c_int32.from_address(address).value
        texts.append(ctypes.string_at(address + 4, length))
        address += 4 + length
    name = dict(zip(texts[::2], texts[1::2], strict=True)).get(b"ARROW:extension:name")
    return name.decode() if name else None


def find_reader(value: Any, read: Reader) -> Reader | None:
    """Return the reader for one of pyarrow's types, or None if it is no container."""
    import pyarrow as pa

    if isinstance(value, pa.Scalar):
        return _read_scalar
    if isinstance(value, pa.ChunkedArray):
        return read_chunked
    if isinstance(value, (pa.Table, pa.RecordBatch)):
        return _read_table
    if isinstance(value, pa.RecordBatchReader):
        return StreamReader(_read_record_stream, _read_record_batches)
    return _read_array if isinstance(value, pa.Array) else None


def _is_plain(array: Any) -> bool:
    """Return whether pyarrow's own `to_numpy` keeps every value, which is quicker for few."""
    return array.type.id in _plain_type_ids() and not array.null_count


@functools.cache
def _plain_type_ids() -> set[int]:
    import pyarrow as pa

    return {pa.from_numpy_dtype(np.dtype(code)).id for code in "bBhHiIqQfd"}


def _read_scalar(scalar: Any, argument: str) -> Column:
    import pyarrow as pa

    column = to_array(_read_array(pa.repeat(scalar, 1), argument), argument)
    return column.map_arrays(lambda xp, array: array.reshape(())).with_metadata(result="scalar")


def _read_array(array: Any, argument: str) -> Column | Frame:
    if _is_plain(array):
        return host_column(array.to_numpy())
    return read_arrow(array, argument)


def read_chunked(array: Any, argument: str) -> Column | Frame:
    """Read a pyarrow `ChunkedArray`."""
    if array.num_chunks == 1:
        return _read_array(array.chunk(0), argument)
    if len(array) <= MAX_COPIED_ROWS and _is_plain(array):
        return host_column(array.to_numpy())
    if not has_small_chunks(len(array), array.num_chunks):
        return read_arrow(array, argument)

    def read_rows(start: int, stop: int) -> Column | Frame:
        import pyarrow as pa

        rows = array.slice(start, stop - start)
        if start < stop and pa.types.is_dictionary(rows.type):  # Joined codes might overflow.
            rows = pa.chunked_array([chunk.dictionary_decode() for chunk in rows.chunks])
        # A table joins its chunks without making a Python object of each.
        return read_chunked(pa.table([rows], [""]).combine_chunks().column(0), argument)

    return read_in_blocks(len(array), read_rows, lambda: read_arrow(array, argument))


def _read_table(table: Any, argument: str) -> Frame:
    schema = table.schema

    def read_at(position: int, label: str) -> Column | Frame:
        # Only the field names an extension type that nobody has registered.
        if extension := (schema.field(position).metadata or {}).get(b"ARROW:extension:name"):
            what = f"of the extension type {extension.decode()}"
            raise unreadable_error(label, what, "cast it to numbers")
        column = table.column(position)
        return (read_chunked if hasattr(column, "num_chunks") else _read_array)(column, label)

    names = tuple(schema.names)
    return Frame(read_columns(read_at, names, argument), names, table.num_rows)


@contextlib.contextmanager
def _translate_stream_errors(argument: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A generator behind the stream may raise anything.
        raise ValueError(f"{argument} cannot be read: {error!r}") from error


def _read_record_stream(reader: Any, argument: str) -> Frame:
    with _translate_stream_errors(argument):
        return _read_table(reader.read_all(), argument)


def _read_record_batches(reader: Any, argument: str, least: int) -> Iterator[Frame]:
    import pyarrow as pa

    def read_block(batches: list[Any]) -> Frame:
        return _read_table(pa.Table.from_batches(batches, reader.schema), argument)

    with _translate_stream_errors(argument):
        least = rows_per_block(len(reader.schema), least)
        yield from map(read_block, group_by_rows(reader, len, least))


def category_code_dtype(n_categories: int) -> str:
    return "int8" if n_categories < 2**7 else "int16" if n_categories < 2**15 else "int32"


def make_categorical(codes: HostArray, categories: Sequence[Any], like: Any) -> Any:
    """Return an ordered dictionary array, chunked if `like` is. A code of -1 is null."""
    import pyarrow as pa

    validity = pa.py_buffer(np.packbits(codes >= 0, bitorder="little"))
    buffers = [validity, pa.py_buffer(codes)]
    indices = pa.Array.from_buffers(pa.from_numpy_dtype(codes.dtype), len(codes), buffers)
    entries = pa.array(categories, None if categories else pa.string())
    labels = pa.DictionaryArray.from_arrays(indices, entries, ordered=True, safe=False)
    return pa.chunked_array([labels]) if isinstance(like, pa.ChunkedArray) else labels
