"""Checks X as scikit-learn does, without losing its dtypes, masks or library."""

import sys
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .._arrays.placement import library_of
from .._inputs.column import Column, bare_array
from .._inputs.frame import Frame
from .._inputs.readers import move_to_host, read, read_array, reader_module


def read_table(estimator: Any, X: Any, *, reset: bool) -> Column | Frame:
    is_plain = type(X) in (np.ndarray, np.memmap, np.matrix) or not (
        library_of(X)
        # A Dask frame does not know its shape, so scikit-learn computes it.
        or (reader_module(X) and not type(X).__module__.startswith("dask"))
        or hasattr(X, "__arrow_c_stream__")
    )
    if isinstance(X, (list, tuple)):
        X = bare_array(read_array(X, "X"))
    if is_plain and not np.ma.isMaskedArray(X):
        is_times = getattr(getattr(X, "dtype", None), "kind", "") in ("m", "M")
        dtype = None if is_times else "numeric"
        return read(
            validate_data(estimator, X, reset=reset, ensure_all_finite=False, dtype=dtype), "X"
        )
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must have rows and features, but has shape {tuple(X.shape)}")
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    pandas = sys.modules.get("pandas")
    return read(
        _without_objects(X, pandas) if pandas and isinstance(X, pandas.DataFrame) else X, "X"
    )


def _without_objects(frame: Any, pandas: Any) -> Any:
    """Columns of Python numbers, which scikit-learn takes, each in a dtype that holds them."""
    positions = np.flatnonzero(frame.dtypes.to_numpy() == np.dtype(object)).tolist()
    frame = frame.copy(deep=False) if positions else frame
    for position in positions:
        column = read_array(frame.iloc[:, position].tolist(), "X")
        values, mask = np.asarray(column.values), column.mask
        if mask is not None and mask.all():
            frame.isetitem(position, np.full(mask.size, np.nan))
        elif values.ndim == 1 and values.dtype.kind == "f":
            frame.isetitem(position, values if mask is None else np.where(mask, np.nan, values))
        elif values.ndim == 1 and values.dtype.kind in "biu":
            nullable = pandas.Series(pandas.array(values), frame.index)
            frame.isetitem(position, (nullable if mask is None else nullable.mask(mask)).array)
    return frame


def read_weights(sample_weight: Any, X: Column | Frame) -> Column | None:
    if sample_weight is None:
        return None
    weights = read(sample_weight, "sample_weight")
    n_rows = X.n_rows if isinstance(X, Frame) else X.shape[0]
    if isinstance(weights, Frame) or weights.shape not in ((), (n_rows,)):
        shape = None if isinstance(weights, Frame) else weights.shape
        raise ValueError(f"sample_weight must have shape {(n_rows,)}, not {shape}")
    return weights


def columns_of(X: Column | Frame) -> tuple[Column, ...]:
    return X.readable() if isinstance(X, Frame) else (X,)


def check_finite(X: Column | Frame) -> None:
    for column in columns_of(X):
        column = move_to_host(column, "X")
        values = np.asarray(column.values)
        has_null = column.mask is not None and column.mask.any()
        if has_null or (column.dtype.kind in "fmM" and not np.isfinite(values).all()):
            raise ValueError(
                "X holds NaN, null or infinity, which missing='error' refuses; "
                "use missing='own' or 'most_frequent'"
            )
