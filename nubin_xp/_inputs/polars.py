"""polars, through the Arrow interface. It is imported already."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from .._arrays.typing import HostArray
from .arrow import read_arrow
from .column import SHORT, Column, Frame, host_column, read_columns, unreadable

_PLAIN = {
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
    *(pl.Float32, pl.Float64),
}


def reader_for(value: Any) -> Callable[[Any, str], Column | Frame] | None:
    if isinstance(value, pl.LazyFrame):
        return _refuse_lazy
    if isinstance(value, pl.DataFrame):
        return _read_frame
    return _read_series if isinstance(value, pl.Series) else None


def _refuse_lazy(frame: pl.LazyFrame, argument: str) -> Column:
    raise unreadable(argument, "a LazyFrame", "collect it")


def _read_frame(frame: pl.DataFrame, argument: str) -> Frame:
    names = tuple(frame.columns)
    return Frame(
        read_columns(_read_series, frame.get_columns(), names, argument), names, len(frame)
    )


def _read_series(series: pl.Series, argument: str) -> Column | Frame:
    dtype = type(series.dtype)
    if dtype in _PLAIN and not series.null_count():
        if series.n_chunks() == 1 or len(series) <= SHORT:
            return host_column(series.to_numpy())
    elif dtype is pl.Object:  # Its export would be addresses.
        raise unreadable(argument, "of dtype Object", "cast it to Float64 or Int64")
    return read_arrow(series, argument)


def code_dtype(n_categories: int) -> str:
    return "uint8" if n_categories < 2**8 else "uint16" if n_categories < 2**16 else "uint32"


def categorical(codes: HostArray, categories: Sequence[Any], like: pl.Series) -> pl.Series:
    """`codes` has the greatest number of its dtype for null. An Enum's categories must be text."""
    names = list(map(str, categories))
    series, null = pl.Series(codes), np.iinfo(codes.dtype).max
    if codes.max(initial=0) == null:
        series = series.to_frame().select(pl.when(pl.first() != null).then(pl.first())).to_series()
    return pl.Series(like.name, names, pl.Enum(names)).gather(series)
