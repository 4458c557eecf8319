"""Weights as whole numbers, so that their sums are exact, whatever the order of the additions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.typing import HostArray

_LIMB_BITS = 30  # int64 holds the sum of 2**33 limbs.


class Bits(NamedTuple):
    """Every weight is a multiple of ``2**low``, and is below ``2**high``."""

    low: int
    high: int


def bits_of(weights: HostArray) -> Bits | None:
    """None if all are zero."""
    if not np.all((weights >= 0) & (weights < np.inf)):
        bad = weights[~((weights >= 0) & (weights < np.inf))][0]
        raise ValueError(f"weights must be finite and not negative, but hold {bad}")
    positive = weights[weights > 0]
    if positive.size == 0:
        return None
    if weights.dtype.kind != "f":
        return Bits(0, int(positive.max()).bit_length())
    least, most = (int(np.frexp(weight)[1]) for weight in (positive.min(), positive.max()))
    low = least - np.finfo(weights.dtype).nmant - 1
    return Bits(max(low, 0) if np.all(positive == np.floor(positive)) else low, most)


def merged_bits(first: Bits | None, second: Bits | None) -> Bits | None:
    if first is None or second is None:
        return first or second
    return Bits(min(first.low, second.low), max(first.high, second.high))


def limbs(weights: HostArray, bits: Bits) -> Iterator[tuple[int, HostArray]]:
    """Shifts and int64 arrays. In units of ``2**low``, a weight is the sum of ``limb << shift``."""
    is_float = weights.dtype.kind == "f"
    rest = weights.astype(np.promote_types(weights.dtype, np.float64) if is_float else np.uint64)
    for shift in reversed(range(0, bits.high - bits.low, _LIMB_BITS)):
        if is_float:
            with np.errstate(under="ignore"):
                limb = np.floor(np.ldexp(rest, -(shift + bits.low)))
                rest -= np.ldexp(limb, shift + bits.low)
        else:
            limb = (rest >> np.uint64(shift)) & np.uint64(2**_LIMB_BITS - 1)
        if limb.any():
            yield shift, limb.astype(np.int64)


def as_integers(weights: HostArray, bits: Bits) -> HostArray:
    """Python integers, in units of ``2**low``."""
    total = np.zeros(weights.shape, object)
    for shift, limb in limbs(weights, bits):
        total += limb.astype(object) << shift
    return total
