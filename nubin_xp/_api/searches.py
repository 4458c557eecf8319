"""The drop-ins searchsorted and digitize."""

import functools
from typing import Any, overload

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import ORDERED_KINDS
from .._arrays.library import Side
from .._arrays.placement import HOST
from .._dispatch import Strategy, choose_strategy, execute, find_sort_direction
from .._edges.checks import check_shape, check_sorted, host_edges
from .._engines.native.fast_path import ANY_ORDER, SORTED, load_fast_path
from .._inputs.column import Column, UnreadableError, array_column, host_column
from .._inputs.readers import move_to_host, read_array
from .._ops.rowwise import pair_rows, row_search_job, search_traced, widen_for_search
from .._pairing.alignment import align_rows
from .._pairing.data import Data
from .._pairing.outputs import wrap_result
from .._split.dask_graphs import map_rows_lazily
from .dropins import (
    drop_in,
    read_edges,
    read_rows,
    read_values,
    reconcile_units,
    to_single_array,
    to_traced_namespace,
    wrap_rows,
)
from .search_strategies import search_edges, search_with_numpy
from .typed import ArrayT, NumPyArray, Scalar


@overload
def searchsorted(a: Any, v: NumPyArray, side: Side = ..., sorter: Any = ...) -> NumPyArray: ...
@overload
def searchsorted(a: Any, v: Scalar, side: Side = ..., sorter: Any = ...) -> Any: ...
@overload
def searchsorted(a: Any, v: ArrayT, side: Side = ..., sorter: Any = ...) -> ArrayT: ...
@overload
def searchsorted(a: Any, v: object, side: Side = ..., sorter: Any = ...) -> NumPyArray: ...
@drop_in
def searchsorted(a: Any, v: Any, side: Side = "left", sorter: Any = None) -> Any:
    """Search as `numpy.searchsorted` does, exactly for every pair of dtypes, in the library of `v`.

    `a` may be (..., k), with other edges for each row of a `v` of (..., m). The leading axes
    broadcast, and a row of `a` may end in NaN.

    Examples
    --------
    >>> nb.searchsorted([1, 4, 10], [1, 5], side="right")
    array([1, 2])
    >>> nb.searchsorted([[1, 4, 10], [0, 2, 3]], [1, 5])
    array([[0, 2],
           [1, 3]])
    """
    if type(side) is not str or side not in ("left", "right"):
        side = _validate_side(side)
    if sorter is None:
        if (slots := load_fast_path().search(a, v, side == "right", ANY_ORDER, False)) is not None:
            return slots
    edges, x = read_rows(a, "a"), read_values(v, "v")
    if len(edges.shape) > 1:
        return _searchsorted_rowwise(edges, x, side, sorter)
    edges, x = reconcile_units(edges, x, "v", in_edges_unit=True)
    _check_one_axis(edges, "a")
    strategy = choose_strategy(edges, x, has_sorter=sorter is not None)
    if sorter is not None:
        order = _validate_sorter(sorter, edges)
        if strategy is Strategy.LIBRARY_SEARCH and x.placement is order.placement is HOST:
            return _wrap_slots(x, search_with_numpy(edges, x, side, order.values))
        edges = _apply_sorter(edges, order)
        strategy = choose_strategy(edges, x)
    if strategy is Strategy.TRACED_SEARCH:
        return _searchsorted_rowwise(edges, Data([to_traced_namespace(edges, x, "v")]), side, None)
    return _wrap_slots(x, search_edges(edges, x, side, strategy, is_checked=False))


def _searchsorted_rowwise(edges: Column, x: Data, side: Side, sorter: Any) -> Any:
    if sorter is not None:
        raise ValueError(f"sorter needs a 1-D array, but a has shape {edges.shape}")
    edges, x = reconcile_units(edges, to_single_array(x, "v"), "v", in_edges_unit=True)
    _, edges = align_rows(x.columns[0], [edges], ["v", "a"])
    if edges.placement.is_lazy or x.placement.is_lazy:
        by_block = functools.partial(_search_block, side=side)
        return map_rows_lazily(by_block, [x.columns[0], edges], np.dtype(np.intp))
    column, edges = pair_rows(x.columns[0], [edges], ["v", "a"])
    return wrap_rows(x, column, search_in_rows(column, edges, side))


def search_in_rows(x: Column, edges: Column, side: Side, dtype: LibraryDType = None) -> Array:
    """Search columns from `pair_rows`. A masked value is NaN."""
    job, k = row_search_job(x, edges, side, dtype), edges.shape[-1]
    if k == 0 or 0 in x.shape:
        with x.placement.context():
            return x.placement.library.zeros(x.shape, job.op.dtype, x.placement.device)
    slots = execute(job)
    if x.mask is None:
        return slots
    array = np.asarray(edges.values)
    return np.where(x.mask, k if side == "right" else (array == array).sum(-1)[..., None], slots)


def _search_block(v: Array, a: Array, side: Side) -> Array:
    return searchsorted(a, v, side)


@overload
def digitize(x: NumPyArray, bins: Any, right: bool = ...) -> NumPyArray: ...
@overload
def digitize(x: Scalar, bins: Any, right: bool = ...) -> Any: ...
@overload
def digitize(x: ArrayT, bins: Any, right: bool = ...) -> ArrayT: ...
@overload
def digitize(x: object, bins: Any, right: bool = ...) -> NumPyArray: ...
@drop_in
def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    """Bin as `numpy.digitize` does, exactly for every pair of dtypes, in the library of `x`.

    Examples
    --------
    >>> nb.digitize([0.5, 4, 12], [1, 4, 10])
    array([0, 2, 3])
    """
    if (slots := load_fast_path().search(bins, x, not right, SORTED, False)) is not None:
        return slots
    edges, data = reconcile_units(read_edges(bins, "bins"), read_values(x, "x"), "x")
    _check_one_axis(edges, "bins")
    side: Side = "left" if right else "right"
    strategy = choose_strategy(edges, data)
    if strategy is Strategy.TRACED_SEARCH:
        return _digitize_traced(edges, data, side)
    order = find_sort_direction(edges, "bins")
    if order == 1:
        return _wrap_slots(data, search_edges(edges, data, side, strategy, is_checked=True))
    array = host_edges(edges, "bins")
    if order == 0:
        check_sorted(array, "bins", decreasing=array.size > 1 and bool(array[0] > array[-1]))
    rising = host_column(array[::-1])
    slots = search_edges(rising, data, side, choose_strategy(rising, data), is_checked=True)
    with data.placement.context():
        return array.size - _wrap_slots(data, slots)


def _check_one_axis(edges: Column, argument: str) -> None:
    if edges.values.ndim != 1:
        if edges.dtype.kind not in ORDERED_KINDS:
            raise UnreadableError(f"a drop-in cannot order values of {edges.dtype.name}")
        check_shape(edges.shape, argument)


def _validate_side(side: Any) -> Side:
    if isinstance(side, bytes):
        side = side.decode("latin-1")
    if not isinstance(side, str) or side not in ("left", "right"):
        raise ValueError(f"side must be 'left' or 'right', not {side!r}")
    return "left" if side == "left" else "right"


def _wrap_slots(x: Data, slots: Array) -> Any:
    result = wrap_result(x, slots)
    return result if x.shape or not isinstance(result, np.ndarray) else result[()]


def _validate_sorter(sorter: Any, edges: Column) -> Column:
    order = read_array(sorter, "sorter")
    if order.dtype.kind not in "iu" or (order.mask is not None and order.mask.any()):
        raise TypeError(f"sorter must hold integers and no nulls, not {order.dtype.name}")
    if order.shape != edges.shape:
        shapes = tuple(edges.shape), tuple(order.shape)
        raise ValueError(f"sorter must have a's shape {shapes[0]}, not {shapes[1]}")
    if order.dtype.name == "uint64" and order.placement is HOST:
        return host_column(np.asarray(order.values).astype(np.int64))  # NumPy would refuse it.
    return order


def _apply_sorter(edges: Column, order: Column) -> Column:
    if order.placement.is_traced:
        edges = to_traced_namespace(order, edges, "a")
    else:
        indices = np.asarray(move_to_host(order, "sorter").values)
        if indices.size and not 0 <= int(indices.min()) <= int(indices.max()) < indices.size:
            raise ValueError("sorter holds an index that is out of range")
        if edges.placement.is_readable:
            return host_column(host_edges(edges, "a")[indices])
        order = to_traced_namespace(edges, order, "sorter")
    return array_column(edges.placement.xp.take(edges.values, order.values))


def _digitize_traced(edges: Column, x: Data, side: Side) -> Array:
    library, xp = edges.placement.library, edges.placement.xp
    values = to_traced_namespace(edges, x, "x").values
    with edges.placement.context():
        bins = widen_for_search(edges.values, library)
        if library.assert_in_graph:
            is_monotonic = xp.all(bins[1:] >= bins[:-1]) | xp.all(bins[1:] <= bins[:-1])
            library.assert_in_graph(
                is_monotonic & xp.all(bins == bins),
                "bins must be non-decreasing or non-increasing, with no NaN",
            )
        decreasing = xp.any(bins[:1] > bins[-1:])
        slots = search_traced(xp.where(decreasing, xp.flip(bins), bins), values, side, library)
        return xp.where(decreasing, bins.shape[0] - slots, slots)
