"""Tables whose entries are arrays, and the gradient of any table. _native/entries.hpp is the twin.

A table is (n, d), and a result has one more axis than the slots. All of this is differentiable.
"""

from typing import Any

from ..._arrays import Array
from ..._arrays.library import Library
from ..._ops.picks import Picks


def take(table: Array, picks: Picks, library: Library) -> Array:
    xp, rows = library.xp, picks.slots + picks.starts
    if picks.fill is not None:
        rows = xp.where(picks.slots < 0, xp.full_like(rows, table.shape[0]), rows)
        table = xp.concat([table, picks.fill[None, :]])
    return library.take(table, rows)


def _neighbours(picks: Picks, xp: Any) -> list[Array]:
    """The entries at both ends of each segment. Outside the edges, they are one."""
    zero = xp.zeros_like(picks.sizes)
    lower, upper = xp.maximum(picks.slots - 1, zero), xp.maximum(picks.slots, zero)
    return [lower + picks.starts, xp.minimum(upper, picks.sizes - 1) + picks.starts]


def _constants(picks: Picks) -> list[tuple[Array, float]]:
    """Where the result comes from no entry, and what it is."""
    assert picks.fractions is not None
    places = [(picks.slots < 0, picks.fill)]
    if picks.left is not None:
        places.append((picks.slots == 0, picks.left))
    if picks.right is not None:
        places.append((picks.fractions > 1, picks.right))
    return places


def _half_rise(v0: Array, v1: Array, xp: Any) -> tuple[Array, Array]:
    """With zeros where it is not finite."""
    half_rise = v1 * 0.5 - v0 * 0.5
    is_finite = xp.isfinite(half_rise)
    return xp.where(is_finite, half_rise, xp.zeros_like(half_rise)), is_finite


def blend(table: Array, picks: Picks, library: Library) -> Array:
    """From the nearer end, so that both ends and a flat segment are exact."""
    assert picks.fractions is not None
    xp, fractions = library.xp, picks.fractions[..., None]
    v0, v1 = [library.take(table, rows) for rows in _neighbours(picks, xp)]
    half_rise, is_finite = _half_rise(v0, v1, xp)
    is_past_middle = fractions > 0.5
    share = xp.where(is_past_middle, fractions - 1, fractions) * 2
    line = xp.where(is_past_middle, v1, v0) + share * half_rise
    y = xp.where(is_finite | (fractions == 0), line, library.detach(v0 + v1))
    for is_there, constant in _constants(picks):
        y = xp.where(is_there[..., None], xp.full_like(fractions, constant), y)
    return y


def table_gradient(table: Array, picks: Picks, gradients: Array, library: Library) -> Array:
    xp, n_entries, is_constant = library.xp, table.shape[0], picks.slots < 0
    parts = [(picks.slots + picks.starts, gradients)]
    if picks.fractions is not None:
        for is_there, _ in _constants(picks):
            is_constant = is_constant | is_there
        share = xp.where(xp.isnan(picks.fractions), xp.zeros_like(picks.fractions), picks.fractions)
        shares = (1 - share)[..., None] * gradients, share[..., None] * gradients
        parts = list(zip(_neighbours(picks, xp), shares, strict=True))
    # The gradients of constants go to one more row, which is dropped.
    totals = library.zeros((n_entries + 1, table.shape[1]), table.dtype, library.device_of(table))
    for rows, part in parts:
        rows = xp.reshape(xp.where(is_constant, xp.full_like(rows, n_entries), rows), (-1,))
        totals = library.scatter(totals, rows, part.reshape(-1, table.shape[1]), "add")  # type: ignore[attr-defined]
    return totals[:n_entries, :]


def half_slopes(table: Array, picks: Picks, gradients: Array, library: Library) -> Array:
    """Half the gradient of each fraction."""
    xp, (lower, upper) = library.xp, _neighbours(picks, library.xp)
    half_rise, _ = _half_rise(library.take(table, lower), library.take(table, upper), xp)
    slopes = xp.sum(half_rise * gradients, axis=-1)
    return xp.where(lower < upper, slopes, xp.zeros_like(slopes))
