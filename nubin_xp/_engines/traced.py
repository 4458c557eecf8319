"""An exact search by array operations: for edges that the host cannot read, such as a JIT's
tracers, and for other edges in each row.

The edges are rounded into x's dtype, towards the side that keeps each compare.
"""

from typing import Any

from .._arrays import Array, ArrayT, Namespace
from .._arrays.library import Library, Side


def search_traced(edges: ArrayT, x: ArrayT, side: Side, library: Library) -> ArrayT:
    """``searchsorted(edges, x, side)``, for any pair of real dtypes.

    Edges of shape (n, k) are a row for each row of x. They must hold no NaN.
    """
    xp, edges, x = library.xp, widened(edges, library), widened(x, library)
    x_is_float, edges_are_float = _is_float(x, xp), _is_float(edges, xp)
    if edges.dtype == x.dtype or (x_is_float and edges_are_float):
        common = edges.dtype if _bits(edges, xp) > _bits(x, xp) else x.dtype
        edges, x = (xp.astype(array, common, copy=False) for array in (edges, x))
        return _search(edges, x, side, library)
    if x_is_float:
        return _search(_as_floats(edges, x, side, xp), x, side, library)
    least, most = int(xp.iinfo(x.dtype).min), int(xp.iinfo(x.dtype).max)
    if edges_are_float:
        edges = xp.ceil(edges) if side == "right" else xp.floor(edges)
        below, above = edges < float(least), ~(edges < float(most + 1))
    else:
        limits = xp.iinfo(edges.dtype)
        below = edges < xp.full_like(edges, max(least, int(limits.min)))
        above = edges > xp.full_like(edges, min(most, int(limits.max)))
    inside = xp.astype(xp.where(below | above, xp.zeros_like(edges), edges), x.dtype)
    inside = xp.where(below, xp.full_like(inside, least), inside)
    ranks = _search(xp.where(above, xp.full_like(inside, most), inside), x, side, library)
    n_below, n_reachable = (
        xp.sum(xp.astype(flags, ranks.dtype), axis=-1, dtype=ranks.dtype, keepdims=edges.ndim > 1)
        for flags in (below, ~above)
    )
    return xp.minimum(xp.maximum(ranks, n_below), n_reachable)


def _search(edges: Any, x: Any, side: Side, library: Library) -> Any:
    xp = library.xp
    if edges.ndim == 1:
        return xp.searchsorted(edges, x, side=side)
    if library.search_rows:
        return library.search_rows(edges, x.T, side, xp.int64).T  # type: ignore[attr-defined]
    (n_rows, k), flat, device = edges.shape, xp.reshape(edges, (-1,)), library.device_of(x)
    dtype = library.dtype_named("int64", device) or xp.int32
    first = xp.arange(n_rows, dtype=dtype, device=device)[:, None] * k

    def is_passed(positions: Array) -> Array:
        edge = library.take(flat, positions)
        return xp.astype(edge <= x if side == "right" else edge < x, dtype)

    positions = xp.broadcast_to(first, x.shape)
    while k > 1:
        positions, k = positions + is_passed(positions + k // 2) * (k // 2), k - k // 2
    return positions - first + is_passed(positions)


def _is_float(array: Array, xp: Namespace) -> bool:
    return bool(xp.isdtype(array.dtype, "real floating"))


def _bits(array: Array, xp: Namespace) -> int:
    if xp.isdtype(array.dtype, "bool"):
        return 1
    return (xp.finfo if _is_float(array, xp) else xp.iinfo)(array.dtype).bits


def widened(array: ArrayT, library: Library) -> ArrayT:
    """In a dtype of at least 32 bits that the library can compare."""
    xp, is_lacking = library.xp, library.lacks_operators(array.dtype)
    if _bits(array, xp) < 32:
        return xp.astype(array, xp.float32 if _is_float(array, xp) else xp.int32)
    if is_lacking and array.dtype.itemsize == 8:
        raise TypeError(
            f"{library.name} cannot search uint64 when the edges are traced, or differ by row on "
            "a device; use a Bins"
        )
    return xp.astype(array, xp.int64) if is_lacking else array


def _as_floats(edges: Array, x: Array, side: Side, xp: Namespace) -> Array:
    nearest = xp.astype(edges, x.dtype)
    overflows = nearest >= float(int(xp.iinfo(edges.dtype).max) + 1)
    back = xp.astype(xp.where(overflows, xp.zeros_like(nearest), nearest), edges.dtype)
    if side == "right":
        wrong_way, towards = ~overflows & (back < edges), xp.inf
    else:
        wrong_way, towards = overflows | (back > edges), -xp.inf
    return xp.where(wrong_way, xp.nextafter(nearest, xp.full_like(nearest, towards)), nearest)
