"""Awkward arrays that are regular. Awkward is imported already."""

from collections.abc import Callable
from typing import Any

import awkward as ak

from .column import Column, unreadable_error
from .frame import Frame, read_columns
from .readers import read_array


def reader_for(value: Any) -> Callable[[Any, str], Column | Frame] | None:
    return _read if isinstance(value, ak.Array) else None


def _read(array: ak.Array, argument: str) -> Column | Frame:
    if names := tuple(array.fields):
        columns = read_columns(lambda i, label: _read(array[names[i]], label), names, argument)
        return Frame(columns, names, len(array))
    try:
        return read_array(ak.to_numpy(array), argument).with_metadata(result="array")
    except ValueError as error:
        raise unreadable_error(argument, "a jagged array", "flatten it with ak.flatten") from error
