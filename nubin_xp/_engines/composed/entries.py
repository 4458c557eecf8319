"""Tables whose entries are arrays, and the gradient of any table. _native/entries.hpp is the twin.

A table is (n, d), and a result has one more axis than the slots. All of this is differentiable.
"""

from typing import Any

from ..._arrays import Array
from ..._arrays.library import Library
from ..._ops.picks import GatherIndices


def take(table: Array, indices: GatherIndices, library: Library) -> Array:
    xp, rows = library.xp, indices.slots + indices.starts
    if indices.fill is not None:
        rows = xp.where(indices.slots < 0, xp.full_like(rows, table.shape[0]), rows)
        table = xp.concat([table, indices.fill[None, :]])
    return library.take(table, rows)


def _neighbours(indices: GatherIndices, xp: Any) -> list[Array]:
    """The entries at both ends of each segment. Outside the edges, they are one."""
    zero = xp.zeros_like(indices.sizes)
    lower, upper = xp.maximum(indices.slots - 1, zero), xp.maximum(indices.slots, zero)
    return [lower + indices.starts, xp.minimum(upper, indices.sizes - 1) + indices.starts]


def _constants(indices: GatherIndices) -> list[tuple[Array, float]]:
    """Where the result comes from no entry, and what it is."""
    assert indices.fractions is not None
    places = [(indices.slots < 0, indices.fill)]
    if indices.left is not None:
        places.append((indices.slots == 0, indices.left))
    if indices.right is not None:
        places.append((indices.fractions > 1, indices.right))
    return places


def _half_rise(v0: Array, v1: Array, xp: Any) -> tuple[Array, Array]:
    """With zeros where it is not finite."""
    half_rise = v1 * 0.5 - v0 * 0.5
    is_finite = xp.isfinite(half_rise)
    return xp.where(is_finite, half_rise, xp.zeros_like(half_rise)), is_finite


def blend(table: Array, indices: GatherIndices, library: Library) -> Array:
    """From the nearer end, so that both ends and a flat segment are exact."""
    assert indices.fractions is not None
    xp, fractions = library.xp, indices.fractions[..., None]
    v0, v1 = [library.take(table, rows) for rows in _neighbours(indices, xp)]
    half_rise, is_finite = _half_rise(v0, v1, xp)
    is_past_middle = fractions > 0.5
    share = xp.where(is_past_middle, fractions - 1, fractions) * 2
    line = xp.where(is_past_middle, v1, v0) + share * half_rise
    y = xp.where(is_finite | (fractions == 0), line, library.detach(v0 + v1))
    for is_there, constant in _constants(indices):
        y = xp.where(is_there[..., None], xp.full_like(fractions, constant), y)
    return y


def table_gradient(
    table: Array, indices: GatherIndices, gradients: Array, library: Library
) -> Array:
    xp, n_entries, is_constant = library.xp, table.shape[0], indices.slots < 0
    parts = [(indices.slots + indices.starts, gradients)]
    if indices.fractions is not None:
        for is_there, _ in _constants(indices):
            is_constant = is_constant | is_there
        share = xp.where(
            xp.isnan(indices.fractions), xp.zeros_like(indices.fractions), indices.fractions
        )
        shares = (1 - share)[..., None] * gradients, share[..., None] * gradients
        parts = list(zip(_neighbours(indices, xp), shares, strict=True))
    # The gradients of constants go to one more row, which is dropped.
    totals = library.zeros((n_entries + 1, table.shape[1]), table.dtype, library.device_of(table))
    for rows, part in parts:
        rows = xp.reshape(xp.where(is_constant, xp.full_like(rows, n_entries), rows), (-1,))
        totals = library.scatter(totals, rows, part.reshape(-1, table.shape[1]), "add")  # type: ignore[attr-defined]
    return totals[:n_entries, :]


def half_slopes(table: Array, indices: GatherIndices, gradients: Array, library: Library) -> Array:
    """Half the gradient of each fraction."""
    xp, (lower, upper) = library.xp, _neighbours(indices, library.xp)
    half_rise, _ = _half_rise(library.take(table, lower), library.take(table, upper), xp)
    slopes = xp.sum(half_rise * gradients, axis=-1)
    return xp.where(lower < upper, slopes, xp.zeros_like(slopes))
