"""Searches the edges of a drop-in, by whichever strategy the dispatcher has chosen."""

from typing import Any

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.library import Side
from .._dispatch import Strategy, library_is_exact, make_one_off_binning, takes_any_order
from .._edges.checks import Closed, host_edges, is_sorted
from .._edges.thresholds import round_down
from .._inputs.column import Column, host_column
from .._ops import Job, Missing
from .._ops.index import Index
from .._pairing.data import Data
from .._split import run


def search_edges(
    edges: Column, x: Data, side: Side, strategy: Strategy, *, is_checked: bool
) -> Array:
    """Return the insertion points of x. Unchecked edges may end with NaN, or be in any order."""
    if strategy is Strategy.LIBRARY_SEARCH:
        if x.placement.is_host:
            return search_with_numpy(edges, x, side)
        if edges.shape[0]:
            with x.placement.context():
                return _search_with_library(edges, x.columns[0].values, side, is_checked)
    missing: Missing = "last"
    if not (is_checked or takes_any_order(edges, x) or is_sorted(array := host_edges(edges, "a"))):
        array = np.sort(array)  # NaN goes last. For unsorted edges, any answer will do.
        edges, missing = (
            host_column(array[array == array]),
            array.size if side == "right" else "last",
        )
    closed: Closed = "left" if side == "right" else "right"
    binnings = (make_one_off_binning(edges, x, strategy, closed),) * len(x.columns)
    # NumPy's results are in C order.
    is_in_c_order = len(x.shape) > 1 and x.placement.is_host and not x.is_frame
    out = np.empty(x.shape, np.intp) if is_in_c_order else None
    return run(Job(binnings, x, Index(x.placement.index_dtype, missing), out))


def _search_with_library(edges: Column, x: Any, side: Side, is_checked: bool) -> Array:
    """Run the library's own search, which NaN at the end of the edges may mislead.

    Looking for that NaN would make a device wait, so there it is always guarded against.
    """
    placement, array = edges.placement, edges.values
    xp, search, dtype = placement.xp, placement.library.search, placement.index_dtype
    is_safe = is_checked or edges.dtype.kind != "f" or placement.library.searches_nan_edges
    if is_safe or (placement.is_on_cpu and not xp.isnan(array[-1])):
        return search(array, x, side, dtype)
    is_nan = xp.isnan(array)
    slots = search(xp.where(is_nan, xp.full_like(array, xp.inf), array), x, side, dtype)
    n_numbers = xp.sum(~is_nan, dtype=dtype)
    if side == "right" and xp.isdtype(x.dtype, "real floating"):  # Only NaN passes NaN.
        return xp.where(x == xp.inf, n_numbers, slots)
    return xp.minimum(slots, n_numbers)


def search_with_numpy(edges: Column, x: Data, side: Side, sorter: Any = None) -> HostArray:
    (column,), array = x.columns, np.asarray(edges.values)
    if library_is_exact(edges, x):
        positions = array.searchsorted(np.asarray(column.values), side, sorter)
    else:
        positions = _search_rounded_values(array, np.asarray(column.values), side, sorter)
    if column.mask is not None:
        positions = np.where(column.mask, _rank_of_missing(array, side, sorter), positions)
    return np.asarray(positions)


def _search_rounded_values(edges: HostArray, x: HostArray, side: Side, sorter: Any) -> HostArray:
    """Run NumPy's search with each value rounded into the edges' dtype. No edge is converted."""
    flat = x.astype(x.dtype.newbyteorder("="), copy=False).ravel()
    dtype = np.dtype(np.uint8) if edges.dtype.kind == "b" else edges.dtype
    limits, exists = round_down(flat, dtype, np.full(flat.size, side == "left"))
    if dtype.kind in "mM":
        exists = exists & (limits != np.iinfo(np.int64).min)  # That would be NaT, which sorts last.
    positions = np.where(exists, edges.searchsorted(limits.view(dtype), "right", sorter), 0)
    if (is_missing := flat != flat).any():
        positions[is_missing] = _rank_of_missing(edges, side, sorter)
    return positions.reshape(x.shape)


def _rank_of_missing(edges: HostArray, side: Side, sorter: Any) -> int:
    if edges.dtype.kind not in "fmM":
        return edges.size
    missing = np.array("nan" if edges.dtype.kind == "f" else "NaT", edges.dtype)
    return int(edges.searchsorted(missing, side, sorter))
