"""Reads polars' series and frames, through the Arrow interface."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from .._arrays import HostArray
from .arrow import read_arrow
from .column import (
    MAX_COPIED_ROWS,
    Column,
    has_small_chunks,
    host_column,
    null_column,
    read_in_blocks,
    unreadable_error,
)
from .frame import Frame, Reader, read_columns

_PLAIN = {
    *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
    *(pl.Float32, pl.Float64),
}


def find_reader(value: Any, read: Reader) -> Reader | None:
    """Return the reader for one of polars' types, or None if it is no container."""
    if isinstance(value, pl.LazyFrame):
        return _refuse_lazy
    if isinstance(value, pl.Expr):
        return _refuse_expression
    if isinstance(value, pl.DataFrame):
        return _read_frame
    return _read_series if isinstance(value, pl.Series) else None


def _refuse_lazy(frame: pl.LazyFrame, argument: str) -> Column:
    raise unreadable_error(argument, "a LazyFrame", "collect it")


def _refuse_expression(expression: pl.Expr, argument: str) -> Column:
    raise TypeError(
        f"{argument} is a polars expression, which holds no data; call this on each batch, as in "
        "expression.map_batches(..., is_elementwise=True)"
    )


def _read_frame(frame: pl.DataFrame, argument: str) -> Frame:
    names = tuple(frame.columns)
    columns = read_columns(
        lambda i, label: _read_series(frame.to_series(i), label), names, argument
    )
    return Frame(columns, names, len(frame), False, functools.partial(_to_numpy_if_uniform, frame))


def _to_numpy_if_uniform(frame: pl.DataFrame) -> HostArray | None:
    dtypes = set(map(type, frame.dtypes))
    if len(dtypes) > 1 or not dtypes <= _PLAIN:
        return None
    array = frame.to_numpy()
    may_have_nulls = array.dtype.kind == "f" and np.isnan(array).any()  # They have become NaN.
    return None if may_have_nulls and any(frame.null_count().row(0)) else array


def _read_series(series: pl.Series, argument: str) -> Column | Frame:
    dtype = type(series.dtype)
    if dtype in _PLAIN and not series.null_count():
        if series.n_chunks() == 1 or len(series) <= MAX_COPIED_ROWS:
            return host_column(series.to_numpy())
    elif dtype is pl.String and series.null_count() == len(series):  # As a CSV's empty column is.
        return null_column((len(series),))
    elif dtype is pl.Object:  # Its export would be addresses.
        raise unreadable_error(argument, "of dtype Object", "cast it to Float64 or Int64")
    if not has_small_chunks(len(series), series.n_chunks()):
        return read_arrow(series, argument)
    return read_in_blocks(
        len(series),
        lambda start, stop: read_arrow(series.slice(start, stop - start).rechunk(), argument),
        lambda: read_arrow(series, argument),
    )


def category_code_dtype(n_categories: int) -> str:
    return "uint8" if n_categories < 2**8 else "uint16" if n_categories < 2**16 else "uint32"


def make_categorical(codes: HostArray, categories: Sequence[Any], like: pl.Series) -> pl.Series:
    """Return an Enum series, whose categories are text. The dtype's greatest code is null."""
    names = list(map(str, categories))
    series, null = pl.Series(codes), np.iinfo(codes.dtype).max
    if codes.max(initial=0) == null:
        series = series.to_frame().select(pl.when(pl.first() != null).then(pl.first())).to_series()
    return pl.Series(like.name, names, pl.Enum(names)).gather(series)
