"""Codes as one-hot rows, and back to the middles of their bins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from sklearn import get_config

from .._arrays import HostArray, HostDType


def one_hot(columns: HostArray, n_columns: int, dtype: HostDType, *, is_sparse: bool) -> Any:
    """`columns` holds the place of each feature's 1, in each row."""
    n_rows, n_features = columns.shape
    if not is_sparse:
        dense = np.zeros((n_rows, n_columns), dtype)
        np.put_along_axis(dense, columns, 1, axis=1)
        return dense
    wants_array = get_config().get("sparse_interface") == "sparray"
    index_dtype = np.int32 if columns.size < 2**31 else np.int64
    row_starts = np.arange(n_rows + 1, dtype=index_dtype) * n_features
    parts = np.ones(columns.size, dtype), columns.ravel(), row_starts
    csr = scipy.sparse.csr_array if wants_array else scipy.sparse.csr_matrix
    return csr(parts, shape=(n_rows, n_columns))


def codes_of_one_hot(rows: Any, starts: HostArray) -> HostArray:
    """`starts` has each feature's first column, and the number of columns."""
    rows, n_features = scipy.sparse.csr_array(rows, copy=True), starts.size - 1
    if rows.shape[1] != starts[-1]:
        raise ValueError(f"X must have {starts[-1]} columns, but has {rows.shape[1]}")
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if np.all(np.diff(rows.indptr) == n_features):
        columns = rows.indices.reshape(-1, n_features)
        if np.all((starts[:-1] <= columns) & (columns < starts[1:])):
            return columns - starts[:-1]
    raise ValueError("each row of X must mark exactly one bin of each feature")


def middles_of(codes: HostArray, edges: Sequence[HostArray], real: HostDType) -> HostArray:
    """The code after a feature's last bin gives NaN. Times beside other kinds give objects."""
    if codes.shape[1] != len(edges):
        raise ValueError(f"X must have {len(edges)} columns, but has {codes.shape[1]}")
    columns = []
    for feature, (column, own_edges) in enumerate(zip(codes.T, edges, strict=True)):
        middles = _middles(own_edges, real)
        is_code = (column >= 0) & (column < middles.size) & (column == np.floor(column))
        if not is_code.all():
            raise ValueError(f"feature {feature} has no code {column[is_code.argmin()]}")
        columns.append(middles[column.astype(np.intp)])
    if len({column.dtype.kind for column in columns}) > 1:
        columns = [np.fromiter(column, object, len(column)) for column in columns]
    return np.stack(columns, axis=1)


def _middles(edges: HostArray, real: HostDType) -> HostArray:
    low, high = edges[:-1], edges[1:]
    if edges.dtype.kind in "mM":
        halves = (high.view(np.uint64) - low.view(np.uint64)) // 2
        middles = (low.view(np.uint64) + halves).view(edges.dtype)
        return np.append(middles, np.array("NaT", edges.dtype))
    # A bin with no end is stood for by its other edge.
    low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.append(low / 2 + high / 2, np.nan).astype(real)
