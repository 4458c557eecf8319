"""Search and interpolation among rows of edges, (n, k), each for its own row of x, (n, m).

A row of edges may end in NaN. The edges may be traced, and may need a gradient.
"""

from typing import Any

from ..._arrays import Array
from ..._arrays.dtypes import describe
from ..._arrays.library import Side
from ..._arrays.placement import Placement
from ..._edges.times import NAT
from ..._ops.maps import Interpolate
from ..interpolation import curve_over, spans_between
from ..traced import search_traced


def _numbers(array: Any, placement: Placement) -> tuple[Array, Array | None]:
    """As real numbers, in which missing entries are the greatest; and where those are."""
    xp, kind = placement.xp, describe(array.dtype).kind
    if kind in "mM":
        ticks = array.view(xp.int64)
        return xp.where(ticks == NAT, 2**63 - 1, ticks), ticks == NAT
    if kind != "f":
        return array, None
    is_missing = xp.isnan(array)
    return xp.where(is_missing, xp.full_like(array, xp.inf), array), is_missing


def _count_present(edges: Array, is_missing: Array | None, placement: Placement) -> Array:
    xp, (n_rows, k), dtype = placement.xp, edges.shape, placement.index_dtype
    if is_missing is None:
        return xp.full((n_rows, 1), k, dtype=dtype, device=placement.device)
    return xp.sum(xp.astype(~is_missing, dtype), axis=-1, dtype=dtype, keepdims=True)


def search(x: Array, edges: Array, side: Side, placement: Placement) -> Array:
    """As in NumPy, NaN sorts last."""
    xp, library = placement.xp, placement.library
    (edges, is_padding), (x, is_missing) = (
        _numbers(library.detach(array), placement) for array in (edges, x)
    )
    n_edges = _count_present(edges, is_padding, placement)
    if edges.shape[0] == 1:
        slots = search_traced(edges[0, :], x, side, library)
    else:
        slots = search_traced(edges, x, side, library)
    slots = xp.minimum(xp.astype(slots, n_edges.dtype, copy=False), n_edges)
    if is_missing is None:
        return slots
    last = n_edges if side == "left" else xp.full_like(n_edges, edges.shape[1])
    return xp.where(is_missing, last, slots)


def interpolate(
    x: Array, knots: Array, slots: Array, op: Interpolate, placement: Placement, gradient: bool
) -> Array:
    """`slots` are those on the right side, and the sink has the values of all rows, end to end."""
    xp, (n_rows, k) = placement.xp, knots.shape
    is_whole = "f" not in (describe(knots.dtype).kind, describe(x.dtype).kind)
    common = placement.index_dtype if is_whole else placement.widest("float")
    (knots, is_padding), (x, is_missing) = _numbers(knots, placement), _numbers(x, placement)
    knots, x = (xp.astype(array, common, copy=False) for array in (knots, x))
    if is_missing is not None:
        slots = xp.where(is_missing, xp.full_like(slots, k + 1), slots)
    if n_rows > 1:
        rows = xp.arange(n_rows, dtype=placement.index_dtype, device=placement.device)
        slots = slots + rows[:, None] * (k + 2)
    spans = spans_between(knots, _count_present(knots, is_padding, placement), placement)
    return curve_over(spans, op, placement, gradient)(x, slots)
