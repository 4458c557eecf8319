"""Quantiles by NumPy's default method, from the two sorted values around each."""

import math
from typing import NamedTuple

from .._arrays import Array, HostArray
from .._arrays.placement import Placement


class Ranks(NamedTuple):
    """Each has a row for each quantile, and a column for each slot."""

    lower: Array  # Among the values of all slots, sorted by slot and then by value.
    upper: Array
    share: Array  # Of the way from the lower to the upper. It is NaN in an empty slot.


def ranks_of(q: HostArray, starts: Array, counts: Array, placement: Placement) -> Ranks:
    xp, real = placement.xp, placement.widest("float")
    last = xp.maximum(counts - 1, xp.zeros_like(counts))
    place = xp.astype(placement.put(q), real)[:, None] * xp.astype(last, real)
    lower = xp.minimum(xp.astype(xp.floor(place), counts.dtype), last)
    share = xp.where(counts > 0, place - xp.floor(place), xp.full_like(place, math.nan))
    return Ranks(starts + lower, starts + xp.minimum(lower + 1, last), share)


def between(lower: Array, upper: Array, share: Array, placement: Placement) -> Array:
    """NumPy's result, except that it is exact on a value, and nothing overflows on the way."""
    xp, is_empty = placement.xp, placement.xp.isnan(share)
    zeros = xp.zeros_like(share)
    # No NaN may stand in a branch that is not taken, since it would reach the gradients.
    low, high, share = (
        xp.where(is_empty, zeros, xp.astype(array, share.dtype)) for array in (lower, upper, share)
    )
    high = xp.where(share == 0, low, high)
    is_usual = xp.isfinite(high - low)
    rise = xp.where(is_usual, high - low, zeros)
    result = xp.where(share < 0.5, low + rise * share, high - rise * (1 - share))
    weighted = xp.where(low == high, low, low * (1 - share) + high * share)
    return xp.where(is_empty, xp.full_like(result, math.nan), xp.where(is_usual, result, weighted))
