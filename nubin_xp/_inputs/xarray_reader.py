"""xarray: the data inside, with the names of its dimensions. It is imported already."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from .column import Column
from .readers import move_to_host, read_array


def reader_for(value: Any) -> Callable[[Any, str], Column] | None:
    return _read if isinstance(value, (xr.DataArray, xr.Variable)) else None


def _read(array: Any, argument: str) -> Column:
    is_zoned = getattr(array.dtype, "tz", None) is not None  # `data` would drop the zone.
    column = read_array(array.to_index() if is_zoned else array.data, argument)
    place = column.placement.place
    if place != "lazy":
        column = move_to_host(column, argument) if not column.placement.is_host else column
    result = "computed" if place == "lazy" else "scalar" if array.ndim == 0 else "array"
    return column.with_metadata(result=result, dims=array.dims, labels=array)
