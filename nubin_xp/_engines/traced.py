"""An exact search for edges that the host cannot read, such as a JIT's tracers.

The edges are rounded into x's dtype by array operations, towards the side that keeps each compare.
"""

from .._arrays.library import Library, Side
from .._arrays.typing import Array, ArrayT, Namespace


def search_traced(edges: ArrayT, x: ArrayT, side: Side, library: Library) -> ArrayT:
    """``searchsorted(edges, x, side)``, for any pair of real dtypes."""
    xp, edges, x = library.xp, widened(edges, library), widened(x, library)
    x_is_float, edges_are_float = _is_float(x, xp), _is_float(edges, xp)
    if edges.dtype == x.dtype or (x_is_float and edges_are_float):
        common = edges.dtype if edges.dtype.itemsize > x.dtype.itemsize else x.dtype
        return xp.searchsorted(xp.astype(edges, common), xp.astype(x, common), side=side)
    if x_is_float:
        return xp.searchsorted(_as_floats(edges, x, side, xp), x, side=side)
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
    ranks = xp.searchsorted(xp.where(above, xp.full_like(inside, most), inside), x, side=side)
    n_below, n_reachable = (xp.sum(xp.astype(flags, ranks.dtype)) for flags in (below, ~above))
    return xp.minimum(xp.maximum(ranks, n_below), n_reachable)


def _is_float(array: Array, xp: Namespace) -> bool:
    return bool(xp.isdtype(array.dtype, "real floating"))


def widened(array: ArrayT, library: Library) -> ArrayT:
    """In a dtype of at least 32 bits that the library can compare."""
    xp, is_lacking = library.xp, library.lacks_operators(array.dtype)
    if array.dtype.itemsize < 4:
        return xp.astype(array, xp.float32 if _is_float(array, xp) else xp.int32)
    if is_lacking and array.dtype.itemsize == 8:
        raise TypeError(
            f"{library.name} cannot search uint64 when the edges are traced; use a Bins"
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
