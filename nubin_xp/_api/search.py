"""searchsorted and digitize."""

import math
from typing import Any

import numpy as np

from .._arrays.library import Side
from .._arrays.placement import HOST
from .._arrays.typing import Array
from .._calls.one_off import Pairing, by_library, by_rounded_values, pairing_for, shortcut_for
from .._calls.results import wrap_result
from .._calls.routes import execute
from .._config import Settings, settings
from .._engines.traced import search_traced
from .._inputs.column import Column, array_column, host_column
from .._inputs.readers import on_host, read_array, unwrapped
from .._jobs.job import Index, Job
from .._prepare.binning import NO_EDGES, Binning
from .._prepare.edges import MAX_EDGES, check_shape, check_sorted, host_edges, is_sorted
from .dropins import (
    Data,
    beside_traced,
    drop_in,
    have_meaning,
    read_edges,
    reconciled,
    unwrapped_edges,
)

# With a sorter, NumPy's search is quicker below so many values, plus one for so many edges.
SORTER_COSTS = 400, 8


@drop_in
def searchsorted(a: Any, v: Any, side: Side = "left", sorter: Any = None) -> Any:
    """`numpy.searchsorted`, exact for every pair of dtypes, in the library of `v`.

    Examples
    --------
    >>> nb.searchsorted([1, 4, 10], [1, 5], side="right")
    array([1, 2])
    """
    if type(a) is not np.ndarray or type(v) is not np.ndarray:
        a, v = unwrapped_edges(a, "a"), unwrapped(v, "v")
    if type(side) is not str or side not in ("left", "right"):
        side = _checked_side(side)
    if sorter is None and (shortcut := shortcut_for(a, v)):
        return shortcut.ranks(a, v, side == "right")
    edges, x, own = read_edges(a, "a"), Data(v, "v"), settings()
    if have_meaning(edges, x):
        edges = reconciled(edges, x, "v", in_edges_unit=True)
    pairing = pairing_for(edges.spec, x.specs, own.engine)
    if edges.values.ndim != 1:
        check_shape(tuple(edges.values.shape), "a")
    if sorter is not None:
        order = _checked_sorter(sorter, edges)
        is_few = math.prod(x.shape) < SORTER_COSTS[0] + edges.values.shape[0] // SORTER_COSTS[1]
        if is_few and _is_for_numpy(pairing, edges, x) and order.spec.placement is HOST:
            return _by_numpy(pairing, edges, x, side, order.values)
        edges = _in_order(edges, order, pairing)
        pairing = pairing_for(edges.spec, x.specs, own.engine)
    return _ranks(pairing, edges, x, side, own, is_checked=False)


@drop_in
def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    """`numpy.digitize`, exact for every pair of dtypes, in the library of `x`.

    Examples
    --------
    >>> nb.digitize([0.5, 4, 12], [1, 4, 10])
    array([0, 2, 3])
    """
    if type(bins) is not np.ndarray or type(x) is not np.ndarray:
        bins, x = unwrapped_edges(bins, "bins"), unwrapped(x, "x")
    if (shortcut := shortcut_for(bins, x)) and (order := shortcut.order(bins)):
        ranks = shortcut.ranks(bins if order == 1 else bins[::-1], x, not right)
        return ranks if order == 1 else bins.size - ranks
    edges, data, own = read_edges(bins, "bins"), Data(x, "x"), settings()
    side: Side = "left" if right else "right"
    if have_meaning(edges, data):
        edges = reconciled(edges, data, "x")
    pairing = pairing_for(edges.spec, data.specs, own.engine)
    if edges.values.ndim != 1:
        check_shape(tuple(edges.values.shape), "bins")
    if pairing.is_traced:
        return _digitize_traced(edges, data, side)
    order = pairing.order(edges, "bins")
    if order == 1:
        return _ranks(pairing, edges, data, side, own, is_checked=True)
    array = host_edges(edges, "bins")
    if order == 0:
        check_sorted(array, "bins", decreasing=array.size > 1 and bool(array[0] > array[-1]))
    rising = host_column(array[::-1])
    pairing = pairing_for(rising.spec, data.specs, own.engine)
    with data.specs[0].placement.context():
        return array.size - _ranks(pairing, rising, data, side, own, is_checked=True)


def _checked_side(side: Any) -> Side:
    if isinstance(side, bytes):
        side = side.decode("latin-1")
    if not isinstance(side, str) or side not in ("left", "right"):
        raise ValueError(f"side must be 'left' or 'right', not {side!r}")
    return "left" if side == "left" else "right"


def _ranks(
    pairing: Pairing, edges: Column, x: Data, side: Side, own: Settings, *, is_checked: bool
) -> Any:
    """Unless they are checked, the edges may end with NaN, or be in any order."""
    n_values, n_edges = math.prod(x.shape), edges.values.shape[0]
    closed: Any = "left" if side == "right" else "right"
    if pairing.borrows and n_edges <= MAX_EDGES:
        return _slots(x, pairing.binning(edges, n_values, closed, closed), None, own)
    if pairing.is_traced:
        edges, values = beside_traced(edges, _one_column(x), ("a", "v"))
        with edges.spec.placement.context():
            return search_traced(edges.values, values.values, side, edges.spec.placement.library)
    if not pairing.repays_table(n_values, n_edges):
        if _is_for_numpy(pairing, edges, x):
            return _by_numpy(pairing, edges, x, side, None)
        if pairing.is_exact and n_edges and (is_checked or not _may_mislead(edges)):
            return by_library(edges, x.columns[0], side)
    array, missing = host_edges(edges, "a"), None
    if not (is_checked or is_sorted(array)):
        array = np.sort(array)  # NaN goes last. For unsorted edges, any answer will do.
        array, missing = array[array == array], n_edges if side == "right" else None
    return _slots(x, pairing.binning(host_column(array), n_values, closed, closed), missing, own)


def _slots(x: Data, binning: Binning, missing: int | None, own: Settings) -> Any:
    job, placement = x.job(binning), x.specs[0].placement
    job.sink, job.settings = Index(placement.index_dtype, missing), own
    if len(x.shape) > 1 and placement.is_host and not x.is_table:
        job.out = np.empty(x.shape, np.intp)  # NumPy's results are in C order.
    return _wrapped(job, execute(job))


def _wrapped(job: Job, ranks: Any) -> Any:
    ranks = wrap_result(job, ranks, None)
    return ranks if job.shape or not isinstance(ranks, np.ndarray) else ranks[()]


def _is_for_numpy(pairing: Pairing, edges: Column, x: Data) -> bool:
    return pairing.can_search and edges.spec.placement is HOST and not x.is_table


def _by_numpy(pairing: Pairing, edges: Column, x: Data, side: Side, sorter: Any) -> Any:
    (column,), array = x.columns, np.asarray(edges.values)
    if pairing.is_exact or (sorter is None and pairing.is_exact_for(edges, column)):
        ranks = array.searchsorted(np.asarray(column.values), side, sorter)
    else:
        ranks = by_rounded_values(array, np.asarray(column.values), side, sorter)
    if column.mask is None and column.metadata is None:
        return ranks if x.shape else ranks[()]
    if column.mask is not None:
        missing = np.array("NaT", array.dtype) if array.dtype.kind in "mM" else np.array(np.nan)
        ranks = np.where(column.mask, by_rounded_values(array, missing, side, sorter), ranks)
    return _wrapped(x.job(NO_EDGES), np.asarray(ranks))


def _may_mislead(edges: Column) -> bool:
    """Whether they end with NaN, in a library that would search them its own way."""
    if edges.spec.dtype.kind != "f" or edges.spec.placement.library.searches_nan_edges:
        return False
    return bool(edges.spec.placement.xp.isnan(edges.values[-1]))


def _one_column(x: Data) -> Column:
    if x.is_table:
        raise TypeError("a data frame cannot meet edges that are traced")
    return x.columns[0]


def _checked_sorter(sorter: Any, edges: Column) -> Column:
    order = read_array(sorter, "sorter")
    if order.spec.dtype.kind not in "iu" or (order.mask is not None and order.mask.any()):
        raise TypeError(f"sorter must hold integers and no nulls, not {order.spec.dtype.name}")
    if order.values.shape != edges.values.shape:
        shapes = tuple(edges.values.shape), tuple(order.values.shape)
        raise ValueError(f"sorter must have a's shape {shapes[0]}, not {shapes[1]}")
    if order.spec.dtype.name == "uint64" and order.spec.placement is HOST:
        return host_column(np.asarray(order.values).astype(np.int64))  # NumPy would refuse it.
    return order


def _in_order(edges: Column, order: Column, pairing: Pairing) -> Column:
    if order.spec.placement.place == "traced":
        order, edges = beside_traced(order, edges, ("sorter", "a"))
    else:
        indices = np.asarray(on_host(order, "sorter").values)
        if indices.size and not 0 <= int(indices.min()) <= int(indices.max()) < indices.size:
            raise ValueError("sorter holds an index that is out of range")
        if not pairing.is_traced:
            return host_column(host_edges(edges, "a")[indices])
        edges, order = beside_traced(edges, order, ("a", "sorter"))
    return array_column(edges.spec.placement.xp.take(edges.values, order.values))


def _digitize_traced(edges: Column, x: Data, side: Side) -> Array:
    placement, xp = edges.spec.placement, edges.spec.placement.xp
    bins, values = (each.values for each in beside_traced(edges, _one_column(x), ("bins", "x")))
    with placement.context():
        decreasing = xp.any(bins[:1] > bins[-1:])
        ranks = search_traced(
            xp.where(decreasing, xp.flip(bins), bins), values, side, placement.library
        )
        return xp.where(decreasing, bins.shape[0] - ranks, ranks)
