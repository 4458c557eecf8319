"""Reads the data inside xarray's arrays, with the names and coordinates of their dimensions."""

import functools
from typing import Any

import xarray as xr

from .._arrays.placement import to_host
from .column import Column, host_column
from .frame import Reader, to_array


def reader_for(value: Any, read: Reader) -> Reader | None:
    is_array = isinstance(value, (xr.DataArray, xr.Variable))
    return functools.partial(_read_array, read) if is_array else None


def _read_array(read: Reader, array: Any, argument: str) -> Column:
    is_zoned = getattr(array.dtype, "tz", None) is not None  # `data` would drop the zone.
    column = to_array(read(array.to_index() if is_zoned else array.data, argument), argument)
    is_lazy = column.placement.is_lazy
    if not (is_lazy or column.placement.is_host):
        column = host_column(to_host(column.values), column.mask, column.metadata)
    result = "computed" if is_lazy else "scalar" if array.ndim == 0 else "array"
    return column.with_metadata(result=result, dims=array.dims, labels=array)
