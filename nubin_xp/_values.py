"""Turns the `values` and `fill` of a look-up into one table beside x."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._binning import Binning
from ._dtypes import DType, describe, integer_range
from ._engines.base import Call
from ._libraries import (
    NUMPY,
    Array,
    HostArray,
    as_array,
    device_of,
    from_host,
    mask_of,
    move,
    to_host,
)


def checked_values(binning: Binning, values: Any) -> Array:
    """A 1-D array for Bins, or a padded 2-D one for FeatureBins, in its own library."""
    if binning.per_feature and isinstance(values, Sequence):
        values = _padded(binning, [_numeric(row) for row in values])
    table = _numeric(values)
    shape, n_features = tuple(table.shape), len(binning.edges)
    if not binning.per_feature and shape != (binning.width,):
        raise ValueError(
            f"values must be 1-D with {binning.width} entries, one for each slot, "
            f"but has shape {shape}"
        )
    if binning.per_feature and not (
        len(shape) == 2 and shape[0] == n_features and shape[1] >= binning.width
    ):
        raise ValueError(
            f"values must have a row for each of {n_features} features and at least "
            f"{binning.width} columns, but has shape {shape}"
        )
    return table


def values_beside(call: Call, table: Array, fill: Any, out: Array | None) -> Array:
    """The table in the result's dtype and x's library, with any `fill` as its last column."""
    library, xp = call.library, call.library.xp
    if out is not None and describe(out.dtype) != describe(table.dtype):
        table = _fit_for(table, describe(out.dtype))
    table = move(table, library, call.device, "values")
    if out is not None or describe(table.dtype).swapped:
        dtype = table.dtype.newbyteorder() if out is None else out.dtype
        table = xp.astype(table, dtype, copy=False)
    if fill is None:
        return table
    # Unlike a copy from the host, `full` makes no device wait.
    fill = checked_fill(fill, describe(table.dtype)).item()
    last = xp.full((*table.shape[:-1], 1), fill, dtype=table.dtype, device=call.device)
    return xp.astype(xp.concat([table, last], axis=-1), table.dtype, copy=False)


def checked_fill(fill: Any, dtype: DType) -> HostArray:
    if not isinstance(fill, numbers.Number):
        array, _ = as_array(fill, "fill")
        if array.ndim != 0 or describe(array.dtype).kind not in "biufc":
            raise TypeError(f"fill must be a number, not {fill!r}")
        fill = to_host(array)[()]
    exact = np.asarray(fill)
    if not _holds(dtype, exact):
        raise ValueError(f"dtype {dtype.name} cannot hold fill={fill}")
    return exact.astype(dtype.host)


def _numeric(values: Any) -> Array:
    array, _ = as_array(values, "values")
    if describe(array.dtype).kind not in "biufc":
        raise TypeError(f"values must be numeric or bool, not {describe(array.dtype).name}")
    if (mask := mask_of(array)) is not None and mask.any():
        raise ValueError("values must not be masked")
    return array


def _padded(binning: Binning, rows: list[Array]) -> Array:
    if len(rows) != len(binning.edges):
        raise ValueError(f"values has {len(rows)} tables, for {len(binning.edges)} features")
    if not rows:
        return np.empty((0, 1))
    shapes = [tuple(row.shape) for row in rows]
    already_padded = len(set(shapes)) == 1 and len(shapes[0]) == 1
    for feature, (edges, shape) in enumerate(zip(binning.edges, shapes, strict=True)):
        if shape != (edges.size + 1,) and not (already_padded and shape[0] >= binning.width):
            raise ValueError(
                f"values[{feature}] must be 1-D with {edges.size + 1} entries, one for each slot, "
                f"but has shape {shape}"
            )
    _, library = as_array(rows[0])
    if library.name == "dask":
        library = NUMPY
    xp, device = library.xp, device_of(rows[0], library)
    joined = xp.concat([move(row, library, device, "values") for row in rows])
    lengths = np.array(shapes)
    # Each row is padded with its own last entry.
    columns = np.minimum(np.arange(lengths.max()), lengths - 1)
    picks = from_host((lengths.cumsum(0) - lengths + columns).ravel(), library, device)
    return xp.reshape(xp.take(joined, picks), columns.shape)


def _fit_for(table: Array, dtype: DType) -> Array:
    """Floats may round on their way into `out`, but no value may wrap or be cut off."""
    if dtype.kind not in "biufc":
        raise TypeError(f"out must be numeric or bool, not {dtype.name}")
    own = describe(table.dtype)
    if np.can_cast(own.host, dtype.host):
        return table
    host = to_host(table)
    if not _holds(dtype, host):
        raise ValueError(f"out of dtype {dtype.name} cannot hold values of dtype {own.name}")
    return table


def _holds(dtype: DType, values: HostArray) -> bool:
    if values.dtype.kind == "c" and dtype.kind != "c":
        return False
    with np.errstate(all="ignore"):
        if dtype.kind in "fc":
            try:
                finite = True if values.dtype == object else np.isfinite(values)
                return bool(np.all(np.isfinite(values.astype(dtype.host)) == finite))
            except OverflowError:
                return False
        if values.dtype.kind in "fO" and not np.all(values % 1 == 0):
            return False
    least, most = integer_range(dtype.host)
    return values.size == 0 or least <= int(values.min()) <= int(values.max()) <= most
