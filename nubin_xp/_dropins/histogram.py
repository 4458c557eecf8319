"""histogram."""

import math
import numbers
from typing import Any

import numpy as np

from .. import _operations
from .._binning import Binning
from .._dtypes import describe, describe_ordered
from .._edges import MAX_EDGES, checked_edges
from .._libraries import (
    NUMPY,
    Array,
    HostArray,
    Library,
    as_array,
    device_of,
    mask_of,
    move,
    place_of,
    to_host,
    untraced,
    widest,
)
from .choice import (
    beside_traced,
    edges_array,
    has_traced_edges,
    numpy_is_exact,
    only_numpy_can,
    prefers_search,
    settings_for,
)
from .traced import search_traced


@untraced
def histogram(
    a: Any,
    bins: Any = 10,
    range: tuple[Any, Any] | None = None,
    density: bool | None = None,
    weights: Any = None,
) -> tuple[Array, Array]:
    """`numpy.histogram`, exact for every pair of dtypes, in the library of `a`.

    Examples
    --------
    >>> nb.histogram([1, 4, 10, 10], [1, 4, 10])
    (array([1, 3]), array([ 1,  4, 10]))
    """
    x, library = as_array(a, "a")
    operands = [(x, library)]
    if weights is not None:
        weights, weights_library = as_array(weights, "weights")
        operands.append((weights, weights_library))
    edges, edges_library = edges_array(bins, "bins")
    is_rule = edges.ndim == 0  # A number of bins, or the name of an estimator.
    operands += [] if is_rule else [(edges, edges_library)]
    adds_times = weights is not None and describe(weights.dtype).kind == "m"
    if only_numpy_can("histogram", *operands) or (adds_times and library is NUMPY):
        return np.histogram(x, bins if is_rule else edges, range, density, weights)
    if not is_rule and edges.ndim != 1:
        raise ValueError(f"bins must be 1d, but has shape {tuple(edges.shape)}")  # NumPy's words.
    if weights is not None:
        _check_same_shape(x, weights)
    if is_rule:
        edges, edges_library = _edges_by_rule(x, library, bins, range, weights), NUMPY
    if has_traced_edges(edges, edges_library):
        edges, x = beside_traced(edges, x, "bins")
        totals, library = _count_traced(edges, x, weights, edges_library), edges_library
        widths = library.xp.diff(edges)
    else:
        checked = checked_edges(edges, "bins")
        totals, widths = _count(checked, x, library, weights), _widths(checked) if density else None
    if library.name == "dask":
        return totals / widths / totals.sum() if density else totals, np.array(checked)
    device = device_of(totals, library)
    if density:
        xp, real = library.xp, widest("float", library, device)
        widths = xp.astype(move(widths, library, device, "bins"), real)
        if describe(totals.dtype).kind != "f":
            totals = xp.astype(totals, real)
        totals = totals / widths / xp.sum(totals)
    return totals, _returned_edges(edges, library, device)


def _check_same_shape(x: Array, weights: Array) -> None:
    pairs = zip(x.shape, weights.shape, strict=False)
    if x.ndim != weights.ndim or any(a != b and not math.isnan(a + b) for a, b in pairs):
        raise ValueError(
            f"weights should have the same shape as a, {tuple(x.shape)}, not {tuple(weights.shape)}"
        )


def _edges_by_rule(x: Array, library: Library, bins: Any, span: Any, weights: Any) -> HostArray:
    """NumPy's edges for a number of bins, or for the name of an estimator."""
    if isinstance(bins, numbers.Integral) and int(bins) >= MAX_EDGES:
        raise ValueError(f"bins is {bins}, and the limit is 2**27 edges")
    place = place_of(x, library)
    if place == "cpu":
        sample, mask = to_host(x), mask_of(x)
        sample = sample if mask is None else sample[~mask]
    elif isinstance(bins, str):
        raise TypeError(f"bins={bins!r} needs all values in host memory; pass a number or edges")
    elif span is not None or 0 in x.shape:
        sample = np.empty(0, describe_ordered(x.dtype, "a").host)
    elif place == "traced":
        raise TypeError("a is lazy or traced, so a number of bins needs a range")
    else:
        sample = to_host(library.xp.stack([library.xp.min(x), library.xp.max(x)]))
    # NumPy reads the weights only to refuse them beside an estimator.
    any_weights = None if weights is None else np.broadcast_to(1, sample.shape)
    rule = bins if as_array(bins)[1] is NUMPY else to_host(bins)
    return np.histogram_bin_edges(sample, rule, span, any_weights)


def _count(edges: HostArray, x: Array, library: Library, weights: Array | None) -> Array:
    is_plain = weights is None and type(x) is np.ndarray and x.dtype.kind in "iuf"
    if is_plain and prefers_search(x, library, edges.size) and numpy_is_exact(edges, x):
        return np.histogram(x, edges)[0]
    binning = Binning((edges,), "left", last_closed="right")
    chosen = settings_for(x, library, edges.size)
    return _operations.count(binning, x, weights, None, chosen)[1 : max(edges.size, 1)]


def _count_traced(edges: Array, x: Array, weights: Array | None, library: Library) -> Array:
    xp, n_edges = library.xp, edges.shape[0]
    slots = search_traced(edges[:-1], x, "right", xp) + search_traced(edges[-1:], x, "left", xp)
    by_slot = Binning((np.arange(1, n_edges + 1),), "left")
    return _operations.count(by_slot, slots, weights)[1 : max(n_edges, 1)]


def _widths(edges: HostArray) -> HostArray:
    """NumPy's widths, except where its subtraction would wrap or overflow."""
    if edges.dtype.kind != "f":
        wide = edges.view(np.int64) if edges.dtype.kind in "mM" else edges
        return np.diff(wide.astype(np.uint64)).astype(np.float64)
    with np.errstate(over="ignore"):
        widths = np.diff(edges).astype(np.float64)
        return np.where(np.isinf(widths), np.diff(edges.astype(np.float64)), widths)


def _returned_edges(edges: Array, library: Library, device: Any) -> Array:
    try:
        return move(edges, library, device, "bins")
    except (TypeError, ValueError):  # The library has no dtype for them.
        return move(to_host(edges).astype(np.float64), library, device, "bins")
