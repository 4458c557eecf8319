"""searchsorted and digitize."""

from typing import Any

import numpy as np

from .. import _operations
from .._binning import Binning
from .._config import settings
from .._dtypes import describe_ordered
from .._edges import check_shape, check_sorted, host_edges, is_sorted
from .._libraries import (
    NUMPY,
    Array,
    HostArray,
    Library,
    as_array,
    device_of,
    index_dtype,
    untraced,
)
from .choice import (
    beside_traced,
    edges_array,
    has_traced_edges,
    library_can_search,
    numpy_is_exact,
    only_numpy_can,
    repays_table,
    settings_for,
)
from .traced import Side, search_traced


@untraced
def searchsorted(a: Any, v: Any, side: Side = "left", sorter: Any = None) -> Array:
    """`numpy.searchsorted`, exact for every pair of dtypes, in the library of `v`.

    Examples
    --------
    >>> nb.searchsorted([1, 4, 10], [1, 5], side="right")
    array([1, 2])
    """
    (edges, edges_library), (x, library) = edges_array(a, "a"), as_array(v, "v")
    if sorter is None and _suits_numpy(edges, x):
        return edges.searchsorted(x, side)
    if only_numpy_can("searchsorted", (edges, edges_library), (x, library)):
        return np.searchsorted(edges, x, side, sorter)
    if not isinstance(side, str) or side not in ("left", "right"):
        raise ValueError(f"side must be 'left' or 'right', not {side!r}")
    if sorter is not None:
        check_shape(tuple(edges.shape), "a")
        if _same_numpy_dtype(edges, x) and settings().engine == "auto":
            return edges.searchsorted(x, side, sorter)
        edges = _in_order(edges, edges_library, sorter)
    if has_traced_edges(edges, edges_library):
        return search_traced(*beside_traced(edges, x, "a"), side, edges_library.xp)
    if library_can_search(edges, x, library):
        return _by_library(edges, x, side, library)
    edges = host_edges(edges, "a")
    if is_sorted(edges):
        return _ranks(edges, v, side)
    ordered = np.sort(edges)  # NaN goes last. For unsorted edges, any answer will do.
    n_real = int(np.count_nonzero(ordered == ordered))
    return _ranks(ordered[:n_real], v, side, nan=edges.size if side == "right" else None)


@untraced
def digitize(x: Any, bins: Any, right: bool = False) -> Array:
    """`numpy.digitize`, exact for every pair of dtypes, in the library of `x`.

    Examples
    --------
    >>> nb.digitize([0.5, 4, 12], [1, 4, 10])
    array([0, 2, 3])
    """
    (edges, edges_library), (array, library) = edges_array(bins, "bins"), as_array(x)
    side: Side = "left" if right else "right"
    if _suits_numpy(edges, array) and edges.dtype.kind in "biuf" and is_sorted(edges):
        return edges.searchsorted(array, side)
    if only_numpy_can("digitize", (edges, edges_library), (array, library)):
        return np.digitize(array, edges, right)
    if has_traced_edges(edges, edges_library):
        return _digitize_traced(*beside_traced(edges, array, "bins"), side, edges_library.xp)
    given, edges = edges, host_edges(edges, "bins")
    decreasing = edges.size > 1 and bool(edges[0] > edges[-1])
    check_sorted(edges, "bins", decreasing=decreasing)
    if not decreasing:
        if library_can_search(given, array, library):
            return _by_library(given, array, side, library)
        return _ranks(edges, x, side)
    if _suits_numpy(edges, array):
        return edges.size - edges[::-1].searchsorted(array, side)
    return edges.size - _ranks(edges[::-1], x, side)


def _suits_numpy(edges: Array, x: Array) -> bool:
    return (
        type(edges) is type(x) is np.ndarray
        and edges.ndim == 1
        and not repays_table(x.size, edges.size)
        and settings().engine == "auto"
        and numpy_is_exact(edges, x)
    )


def _same_numpy_dtype(edges: Array, x: Array) -> bool:
    return type(edges) is type(x) is np.ndarray and edges.dtype == x.dtype


def _by_library(edges: Array, x: Array, side: Side, library: Library) -> Array:
    if library.name == "torch":  # It would warn of any other layout.
        edges, x = edges.contiguous(), x.contiguous()
    dtype = index_dtype(library, device_of(x, library))
    return library.xp.astype(library.xp.searchsorted(edges, x, side=side), dtype, copy=False)


def _ranks(edges: HostArray, x: Any, side: Side, nan: int | None = None) -> Array:
    array, library = as_array(x)
    # A lazy result must not see later changes to the caller's edges.
    edges = edges.copy() if library.name == "dask" else edges
    binning = Binning((edges,), "left" if side == "right" else "right")
    chosen = settings_for(array, library, edges.size)
    if type(array) is np.ndarray and array.ndim > 1:
        out = np.empty(array.shape, np.intp)  # NumPy's results are in C order.
        return _operations.index(binning, array, None, nan, out, chosen)
    slots = _operations.index(binning, array, None, nan, None, chosen)
    return slots[()] if library is NUMPY and slots.ndim == 0 else slots


def _in_order(edges: Array, library: Library, sorter: Any) -> Array:
    order, order_library = as_array(sorter, "sorter")
    if describe_ordered(order.dtype, "sorter").kind not in "iu":
        raise TypeError(f"sorter must hold integers, not {order.dtype}")
    if tuple(order.shape) != tuple(edges.shape):
        raise ValueError(f"sorter must have a's shape {edges.shape}, not {tuple(order.shape)}")
    if has_traced_edges(order, order_library):
        return order_library.xp.take(*beside_traced(edges, order, "a"))
    order = host_edges(order, "sorter")
    if order.size and not 0 <= int(order.min()) <= int(order.max()) < order.size:
        raise ValueError("sorter holds an index that is out of range")
    if has_traced_edges(edges, library):
        return library.xp.take(*beside_traced(edges, order, "a"))
    return host_edges(edges, "a")[order]


def _digitize_traced(edges: Array, x: Array, side: Side, xp: Any) -> Array:
    decreasing = xp.any(edges[:1] > edges[-1:])
    ranks = search_traced(xp.where(decreasing, xp.flip(edges), edges), x, side, xp)
    return xp.where(decreasing, edges.shape[0] - ranks, ranks)
