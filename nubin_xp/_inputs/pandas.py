"""pandas, whose own Arrow export would need pyarrow and a copy. It is imported already."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arrays.typing import HostArray
from . import sequences
from .column import (
    Chunk,
    Column,
    Frame,
    chunked_column,
    decoded,
    host_column,
    read_columns,
    unreadable,
)
from .metadata import Metadata
from .readers import read

_NULLABLE = pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray


def reader_for(value: Any) -> Callable[[Any, str], Column | Frame] | None:
    if isinstance(value, pd.DataFrame):
        return _read_frame
    is_column = isinstance(value, (pd.Series, pd.Index, pd.api.extensions.ExtensionArray))
    return _read_column if is_column else None


def _read_frame(frame: pd.DataFrame, argument: str) -> Frame:
    names = tuple(frame.columns.tolist())
    # The private way makes no Series, which takes ten times as long.
    quick = getattr(frame, "_iter_column_arrays", None)
    arrays = list(quick()) if quick else [column for _, column in frame.items()]
    return Frame(read_columns(_read_column, arrays, names, argument), names, len(frame))


def _read_column(column: Any, argument: str) -> Column | Frame:
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        values = np.asarray(getattr(column, "values", column))
        return _read_objects(values, argument) if dtype.kind == "O" else host_column(values)
    array = getattr(column, "array", column)
    if isinstance(array, _NULLABLE):
        if hasattr(array, "_data") and hasattr(array, "_mask"):  # The public way copies.
            return host_column(array._data, array._mask)
        return host_column(array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna())
    if isinstance(dtype, pd.DatetimeTZDtype):
        metadata = Metadata(zone=sequences.zone_name(dtype.tz))
        return host_column(array.asi8.view(f"M8[{dtype.unit}]"), None, metadata)
    if isinstance(dtype, pd.ArrowDtype):
        return read(array.__arrow_array__(), argument)
    if isinstance(dtype, pd.CategoricalDtype):
        return _read_categorical(array, argument)
    if isinstance(dtype, pd.SparseDtype):
        is_null = array.isna().to_dense() if dtype.fill_value != dtype.fill_value else None
        if dtype.subtype.kind in "iub" and is_null is not None:
            return host_column(array.fillna(0).to_dense().astype(dtype.subtype), is_null)
        return host_column(array.to_dense())
    if isinstance(array, pd.arrays.NumpyExtensionArray):
        return _read_column(np.asarray(array), argument)
    raise unreadable(argument, f"of dtype {dtype}", "cast it to numbers or times")


def _read_objects(values: HostArray, argument: str) -> Column:
    """pandas has no dtype for dates, or for times in several zones."""
    items = values.tolist()
    types = set(map(type, items))
    if all(map(sequences.is_scalar_type, types)) and types:
        column = sequences.read_scalars(items, types, argument)
        if column.dtype.kind in "mM":
            return column
    names = sorted(cls.__name__ for cls in types)
    what = "Decimal" if "Decimal" in names else f"of dtype object ({', '.join(names)})"
    raise unreadable(argument, what, "cast it to Float64 or Int64")


def _read_categorical(array: pd.Categorical, argument: str) -> Column:
    if array.ordered:
        raise unreadable(argument, "an ordered category", "cast it to its values or its codes")
    categories, codes = _read_column(array.categories, argument), array.codes
    assert isinstance(categories, Column)
    dictionary = categories.whole()

    def decode(start: int, stop: int) -> Any:
        return decoded(codes[start:stop], codes[start:stop] < 0, dictionary)

    return chunked_column([Chunk(len(codes), decode)], dictionary.values.dtype, dictionary.metadata)


def code_dtype(n_categories: int) -> str:
    return "int8" if n_categories < 2**7 - 1 else "int16" if n_categories < 2**15 - 1 else "int32"


def categorical(codes: HostArray, categories: Sequence[Any], like: Any) -> Any:
    """`codes` has -1 for null."""
    dtype = pd.CategoricalDtype(pd.Index(categories, tupleize_cols=False), ordered=True)
    labels = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
    if isinstance(like, pd.Series):
        return pd.Series(labels, index=like.index, name=like.name, copy=False)
    return pd.CategoricalIndex(labels, name=like.name) if isinstance(like, pd.Index) else labels
