"""Edges as thresholds in the data's own dtype.

An edge's threshold is the greatest value of that dtype which stays below the edge's upper slot.
That settles `closed`, mixed dtypes and time units once, and leaves every engine one compare:
``x > threshold``. The rounding is done in integers, so flush-to-zero cannot change it.
"""

from typing import Any, NamedTuple

import numpy as np

from ._dtypes import integer_range
from ._libraries import HostArray
from ._times import floor_times, same_unit

_CHUNK = 16_384
_INFINITE_POWER = 2**20


class Thresholds(NamedTuple):
    """The slot of x is ``n_passed + count(x > values)``."""

    values: HostArray  # Sorted; int64 for times. Edges that no value passes are left out.
    n_passed: int  # Edges that every value passes, which are left out too.
    n_edges: int


def check_comparable(edges: np.dtype[Any], data: np.dtype[Any]) -> None:
    if edges.kind != data.kind and (edges.kind in "mM" or data.kind in "mM"):
        raise TypeError(f"x of {data} cannot be compared with edges of {edges}")


def make_thresholds(edges: HostArray, dtype: np.dtype[Any], passes_on: HostArray) -> Thresholds:
    """`passes_on` tells, for each edge, whether a value equal to it goes to its upper slot."""
    stored = np.dtype(np.int64) if dtype.kind in "mM" else dtype
    if edges.size == 0:
        return Thresholds(np.empty(0, stored), 0, 0)
    check_comparable(edges.dtype, dtype)
    round_down = _for_longdouble if dtype.itemsize > 8 else _for_numbers
    if dtype.kind in "mM":
        if same_unit(edges.dtype, dtype):
            edges, dtype = edges.view(np.int64), stored
        else:
            round_down = _for_times
    if edges.dtype == dtype and dtype.itemsize <= 8:
        round_down = _for_same_dtype
    parts = [
        round_down(edges[start : start + _CHUNK], dtype, passes_on[start : start + _CHUNK])
        for start in range(0, edges.size, _CHUNK)
    ]
    values = np.concatenate([values for values, _ in parts])
    return Thresholds(values, sum(int(n_passed) for _, n_passed in parts), edges.size)


def as_keys(values: HostArray) -> HostArray:
    """Signed integers that sort as the values do; -0.0 is next below 0.0. Its own inverse."""
    bits = values.view(f"i{values.itemsize}")
    least, most = integer_range(bits.dtype)
    if values.dtype.kind == "f":
        return bits ^ ((bits >> (8 * values.itemsize - 1)) & most)
    return bits ^ least if values.dtype.kind == "u" else bits


def _for_same_dtype(
    edges: HostArray, dtype: np.dtype[Any], passes_on: HostArray
) -> tuple[HostArray, Any]:
    """What `_for_numbers` gives, far sooner: the edge itself, or the value one key below."""
    keys = as_keys(edges)
    if dtype.kind == "f":
        least, most = as_keys(np.array([-np.inf, np.inf], dtype))
        # The zeros are equal: a step down starts from -0.0, and staying must include 0.0.
        lowered = keys - passes_on
        lowered[(keys == 0) & passes_on] = -2
        lowered[(keys == -1) & ~passes_on] = 0
    else:
        least, most = integer_range(keys.dtype)
        lowered = keys - passes_on
    all_pass = passes_on & (keys == least)
    live = lowered[~all_pass & (lowered < most)]
    return as_keys(live.view(dtype)).view(dtype), np.count_nonzero(all_pass)


def _for_numbers(
    edges: HostArray, dtype: np.dtype[Any], passes_on: HostArray
) -> tuple[HostArray, Any]:
    """Counts steps of `dtype` away from zero; for a float, that count is its bit pattern."""
    negative, digits, power, inexact = _decompose(edges)
    # Clearing the bit below each set bit keeps the cast from rounding up to a power of two.
    length = np.frexp((digits & ~(digits >> 1)).astype(np.float64))[1]
    exponent = np.where(digits == 0, -_INFINITE_POWER, power + length - 1)
    if dtype.kind == "f":
        info = np.finfo(dtype)
        binade = np.minimum(np.maximum(exponent, info.minexp), info.maxexp)
        steps, lost = _shift_right(digits, binade - info.nmant - power)
        steps += (binade - info.minexp).astype(np.uint64) << np.uint64(info.nmant)
        most = (info.maxexp - info.minexp + 1) << info.nmant  # The bits of infinity.
        least, overflows, saturated = -most, exponent >= info.maxexp, most - 1
    else:
        steps, lost = _shift_right(digits, -power)
        least, most = integer_range(dtype)
        overflows, saturated = exponent >= 64, 2**64 - 1
    steps[overflows] = saturated
    inexact = inexact | lost | overflows
    if dtype.kind == "f":
        infinite = power == _INFINITE_POWER
        steps[infinite], inexact[infinite] = most, False

    negative = negative | (digits == 0)
    steps = np.where(
        negative,
        np.minimum(steps, np.uint64(2**63 + 1)) + (inexact | passes_on),
        steps - (passes_on & ~inexact),
    )
    all_pass = negative & (steps > -least)
    live = ~all_pass & (negative | (steps < most))
    steps, negative = steps[live], negative[live]
    if dtype.kind == "f":
        sign = (negative & (steps != 0)).astype(np.uint64) << np.uint64(8 * dtype.itemsize - 1)
        bits = steps | sign
    else:
        bits = np.where(negative, -steps, steps)
    return bits.astype(f"u{dtype.itemsize}").view(dtype), np.count_nonzero(all_pass)


def _decompose(edges: HostArray) -> tuple[HostArray, HostArray, HostArray, Any]:
    """Sign, uint64 digits, a power of two to scale them by, and whether digits were cut off."""
    if edges.dtype.kind != "f":
        negative, digits = edges < 0, edges.astype(np.uint64)
        return negative, np.where(negative, -digits, digits), np.zeros(edges.size, np.int64), False
    infinite = np.isinf(edges)
    if edges.itemsize > 8:
        fraction, exponent = np.frexp(np.where(infinite, 1, np.abs(edges)))
        scaled = np.ldexp(fraction, 64)
        digits, power = scaled.astype(np.uint64), exponent.astype(np.int64) - 64
        inexact = scaled != np.floor(scaled)
    else:
        info = np.finfo(edges.dtype)
        magnitude = np.abs(edges).view(f"u{edges.itemsize}").astype(np.uint64)
        binade = np.maximum(magnitude >> np.uint64(info.nmant), 1) - 1
        digits = magnitude - (binade << np.uint64(info.nmant))
        power, inexact = binade.astype(np.int64) + (info.minexp - info.nmant), False
    power[infinite] = _INFINITE_POWER
    return np.signbit(edges), digits, power, inexact


def _shift_right(digits: HostArray, by: HostArray) -> tuple[HostArray, HostArray]:
    """The shifted digits, and whether any were lost. NumPy gives 0 for shifts past 63."""
    right, left = np.maximum(by, 0).view(np.uint64), np.maximum(-by, 0).view(np.uint64)
    kept = digits >> right
    return kept << left, kept << right != digits


def _for_longdouble(
    edges: HostArray, dtype: np.dtype[Any], passes_on: HostArray
) -> tuple[HostArray, Any]:
    exact = edges.astype(dtype)
    all_pass = passes_on & (exact == -np.inf)
    with np.errstate(all="ignore"):
        values = np.where(passes_on, np.nextafter(exact, dtype.type(-np.inf)), exact)
    return values[~all_pass & (values < np.inf)], np.count_nonzero(all_pass)


def _for_times(
    edges: HostArray, dtype: np.dtype[Any], passes_on: HostArray
) -> tuple[HostArray, Any]:
    steps = floor_times(edges, dtype, passes_on)
    least, most = integer_range(np.dtype(np.int64))
    return steps[(steps >= least) & (steps < most)].astype(np.int64), np.sum(steps < least)
