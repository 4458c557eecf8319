"""Weights as whole numbers, so that their sums are exact, whatever the order of the additions.

A weight is cut into limbs: int64 numbers, each of which counts some power of two.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import HOST, Placement, to_host
from .access import found_in, taken

_LIMB_BITS = 30  # int64 holds the sum of 2**33 limbs.
_SAFE_POWER = 1000  # float64 holds two to this power, and its inverse.


def check_weights(least: Any, most: Any) -> None:
    if not (least >= 0 and most < np.inf):
        bad = most if least >= 0 else least
        raise ValueError(f"weights must be finite and not negative, but hold {bad}")


class Bits(NamedTuple):
    """Every weight is a multiple of ``2**low``, and is below ``2**high``."""

    low: int
    high: int


def bits_of(positive: Array, placement: Placement) -> Bits:
    xp = placement.xp
    least, most = to_host(xp.stack([xp.min(positive), xp.max(positive)]))
    if most.dtype.kind != "f":
        return Bits(0, int(most).bit_length())
    low = int(np.frexp(least)[1]) - np.finfo(most.dtype).nmant - 1
    is_whole = least >= 1 and to_host(xp.all(positive == xp.floor(positive)))
    return Bits(max(low, 0) if is_whole else low, int(np.frexp(most)[1]))


def _limbs(weights: Any, powers: Sequence[int], placement: Placement) -> Iterator[tuple[int, Any]]:
    """A weight is the sum of ``limb * 2**power``. The powers descend; empty limbs are left out."""
    xp, dtype = placement.xp, placement.spec(weights.dtype).dtype
    if dtype.itemsize < 8:
        weights = xp.astype(weights, xp.float64 if dtype.kind == "f" else xp.int64)
    for power in powers:
        with np.errstate(under="ignore"):
            scaled = _scaled(weights, -power) if dtype.kind == "f" else weights >> power
        limb = xp.astype(scaled, xp.int64, copy=False)  # It rounds down.
        if to_host(xp.max(limb)) > 0:
            yield power, limb
            if power != powers[-1] and dtype.kind == "f":
                weights = weights - _scaled(xp.floor(scaled), power)
            elif power != powers[-1]:
                weights = weights - (scaled << power)


def _scaled(floats: Any, power: int) -> Any:
    """``ldexp``, which the array API lacks."""
    while power:
        step = max(min(power, _SAFE_POWER), -_SAFE_POWER)
        floats, power = floats * 2.0**step, power - step
    return floats


class RowWeights:
    """The weights of a block's rows, which all its features share."""

    def __init__(self, values: HostArray) -> None:
        self.values = values

    @functools.cached_property
    def limbs(self) -> dict[int, HostArray]:
        """By their power, which is a multiple of one step, so that those of all blocks add up."""
        positive = self.values[self.values > 0]
        if positive.size == 0:
            return {}
        low, high = bits_of(positive, HOST)
        return dict(
            _limbs(self.values, range(low - low % _LIMB_BITS, high, _LIMB_BITS)[::-1], HOST)
        )


class RunningSums:
    """The exact sums of the first 0, 1, ... n positive weights, in units of ``2**unit``.

    They stay in limbs where the weights are. Only those asked for become Python integers.
    """

    def __init__(self, weights: Array, placement: Placement, unit: int | None = None) -> None:
        xp, (low, high) = placement.xp, bits_of(weights, placement)
        low = low if unit is None else max(low, unit)
        self.placement, unit = placement, low if unit is None else unit
        width = 62 - weights.shape[0].bit_length()
        self.sums: dict[int, Any] = {
            power - unit: xp.cumulative_sum(limb)
            for power, limb in _limbs(weights, [*range(high - width, low, -width), low], placement)
        }

    def before(self, ranks: HostArray) -> HostArray:
        last, is_any = np.maximum(ranks - 1, 0), ranks > 0
        parts = (
            (taken(sums, last, self.placement) * is_any).astype(object) << shift
            for shift, sums in self.sums.items()
        )
        return functools.reduce(np.add, parts)

    def ranks(self, positions: HostArray) -> HostArray:
        """Which entry's weight covers each position."""
        top, sums = max(self.sums), self.sums[max(self.sums)]
        rounded = (positions >> top).astype(np.int64)
        # Lower limbs add less than 1 for each entry, so the top one nearly always decides.
        doubt = sums.shape[0] if len(self.sums) > 1 else 0
        first = found_in(sums, rounded - doubt, "right", self.placement)
        last = found_in(sums, rounded, "right", self.placement)
        while (unsure := np.flatnonzero(first < last)).size:
            middle = (first[unsure] + last[unsure]) // 2
            is_beyond = self.before(middle + 1) > positions[unsure]
            last[unsure[is_beyond]] = middle[is_beyond]
            first[unsure[~is_beyond]] = middle[~is_beyond] + 1
        return first
