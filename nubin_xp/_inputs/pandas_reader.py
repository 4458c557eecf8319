"""Reads pandas objects, whose own Arrow export would need pyarrow and a copy."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import HostArray
from . import sequences
from .arrow import read_chunked
from .column import (
    Chunk,
    Column,
    Metadata,
    check_category_is_plain,
    chunked_column,
    decode_dictionary,
    host_column,
    null_column,
    unreadable_error,
)
from .frame import Frame, Reader, read_columns

_NULLABLE = pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray


def find_reader(value: Any, read: Reader) -> Reader | None:
    """Return the reader for one of pandas' types, or None if it is no container."""
    if isinstance(value, pd.DataFrame):
        return _read_frame
    if isinstance(value, pd.Series):
        return lambda series, argument: _read_labelled(series, series.index, argument)
    is_column = isinstance(value, (pd.Index, pd.api.extensions.ExtensionArray))
    return _read_column if is_column else None


def _read_frame(frame: pd.DataFrame, argument: str) -> Frame:
    names, index = tuple(frame.columns.tolist()), frame.index
    # The private way makes no Series, which takes ten times as long.
    array_at = getattr(frame, "_get_column_array", lambda i: frame.iloc[:, i])

    def read_at(position: int, label: str) -> Column | Frame:
        return _read_labelled(array_at(position), index, label)

    columns, as_array = (
        read_columns(read_at, names, argument),
        functools.partial(_to_numpy_if_uniform, frame),
    )
    return Frame(columns, names, len(index), False, as_array, index)


def _to_numpy_if_uniform(frame: pd.DataFrame) -> HostArray | None:
    dtypes = frame.dtypes.tolist()
    is_plain = isinstance(dtypes[0], np.dtype) and dtypes[0].kind in "biufmM"
    return frame.to_numpy() if is_plain and dtypes.count(dtypes[0]) == len(dtypes) else None


def _read_labelled(array: Any, index: pd.Index, argument: str) -> Column | Frame:
    column = _read_column(array, argument)
    if isinstance(column, Column):
        column.row_labels = index
    return column


def _read_column(column: Any, argument: str) -> Column | Frame:
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        values = np.asarray(getattr(column, "values", column))
        return _read_time_objects(values, argument) if dtype.kind == "O" else host_column(values)
    array = getattr(column, "array", column)
    if isinstance(array, _NULLABLE):
        if hasattr(array, "_data") and hasattr(array, "_mask"):  # The public way copies.
            return host_column(array._data, array._mask)
        return host_column(array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna())
    if isinstance(dtype, pd.DatetimeTZDtype):
        metadata = Metadata(zone=sequences.zone_name(dtype.tz))
        return host_column(array.asi8.view(f"M8[{dtype.unit}]"), None, metadata)
    if isinstance(dtype, pd.ArrowDtype):
        return read_chunked(array.__arrow_array__(), argument)
    if isinstance(dtype, pd.CategoricalDtype):
        return _read_categorical(array, argument)
    if isinstance(dtype, pd.SparseDtype):
        is_null = np.asarray(array.isna()) if pd.isna(dtype.fill_value) else None
        if is_null is not None and (dtype.subtype.kind in "iub" or dtype.fill_value is pd.NA):
            values = np.zeros(len(array), dtype.subtype)
            values[array.sp_index.to_int_index().indices] = array.sp_values
            return host_column(values, is_null)
        return host_column(array.to_dense())
    if isinstance(array, pd.arrays.NumpyExtensionArray):
        return _read_column(np.asarray(array), argument)
    if isinstance(dtype, pd.StringDtype) and array.isna().all():  # As a CSV's empty column is.
        return null_column(array.shape)
    raise unreadable_error(argument, f"of dtype {dtype}", "cast it to numbers or times")


def _read_time_objects(values: HostArray, argument: str) -> Column:
    """Read a column of objects that are all times, as pandas holds dates and mixed zones."""
    if sequences.holds_only_nulls(values):
        return null_column(values.shape)
    items = values.tolist()
    types = set(map(type, items))
    if all(map(sequences.is_scalar_type, types)):
        column = sequences.read_scalars(items, types, argument)
        if column.dtype.kind in "mM":
            return column
    names = sorted(cls.__name__ for cls in types)
    what = "Decimal" if "Decimal" in names else f"of dtype object ({', '.join(names)})"
    raise unreadable_error(argument, what, "cast it to Float64 or Int64")


def _read_categorical(array: pd.Categorical, argument: str) -> Column:
    is_text = array.categories.inferred_type == "string"
    check_category_is_plain(argument, is_ordered=array.ordered, is_text=is_text)
    categories, codes = _read_column(array.categories, argument), array.codes
    assert isinstance(categories, Column)
    dictionary = categories.to_one_array()

    def decode(start: int, stop: int) -> Any:
        return codes[start:stop], codes[start:stop] < 0

    chunk = decode_dictionary(Chunk(len(codes), decode, lambda: [(codes, 0)]), dictionary)
    return chunked_column([chunk], dictionary.values.dtype, dictionary.metadata)


def category_code_dtype(n_categories: int) -> str:
    return "int8" if n_categories < 2**7 - 1 else "int16" if n_categories < 2**15 - 1 else "int32"


def make_categorical(codes: HostArray, categories: Sequence[Any], like: Any) -> Any:
    """Return an ordered categorical of the type and index of `like`. A code of -1 is null."""
    dtype = pd.CategoricalDtype(pd.Index(categories, tupleize_cols=False), ordered=True)
    labels = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
    if isinstance(like, pd.Series):
        return pd.Series(labels, index=like.index, name=like.name, copy=False)
    return pd.CategoricalIndex(labels, name=like.name) if isinstance(like, pd.Index) else labels
