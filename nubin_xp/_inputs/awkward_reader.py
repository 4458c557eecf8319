"""Reads Awkward arrays that are regular."""

import functools
from typing import Any

import awkward as ak

from .column import Column, unreadable_error
from .frame import Frame, Reader, read_columns, to_array


def reader_for(value: Any, read: Reader) -> Reader | None:
    return functools.partial(_read_array, read) if isinstance(value, ak.Array) else None


def _read_array(read: Reader, array: ak.Array, argument: str) -> Column | Frame:
    if names := tuple(array.fields):
        columns = read_columns(lambda i, label: read(array[names[i]], label), names, argument)
        return Frame(columns, names, len(array))
    try:
        regular = ak.to_numpy(array)
    except ValueError as error:
        raise unreadable_error(argument, "a jagged array", "flatten it with ak.flatten") from error
    return to_array(read(regular, argument), argument).with_metadata(result="array")
