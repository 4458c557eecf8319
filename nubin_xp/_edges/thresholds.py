"""Turns edges into thresholds in the data's own dtype, by exact rounding.

An edge's threshold is the greatest value of that dtype which stays below the edge's upper slot.
That settles `closed`, mixed dtypes and time units once, and leaves every engine one compare:
``x > threshold``. The rounding is done in integers, so flush-to-zero cannot change it. The compiled
kernels round in the same way.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import integer_range, max_value_of
from .checks import Closed
from .times import floor_times, tick_ratio

_CHUNK = 16_384
_INFINITE_POWER = 2**20


class Rounded(NamedTuple):
    values: HostArray  # int64 for times. Arbitrary where there is no such value, and for NaN.
    exists: HostArray


def round_down(values: HostArray, dtype: HostDType, strictly: HostArray) -> Rounded:
    """Return the greatest value of `dtype` that is at most each value, or `strictly` below it."""
    stored = np.dtype(np.int64) if dtype.kind in "mM" else dtype
    if values.size == 0:
        return Rounded(np.empty(0, stored), np.empty(0, bool))
    function = _round_to_longdouble if dtype.itemsize > 8 else _round_numbers
    if dtype.kind in "mM":
        if tick_ratio(values.dtype, dtype) == (1, 1):
            values, dtype = values.view(np.int64), stored
        else:
            function = _round_times
    if values.dtype == dtype and dtype.itemsize <= 8:
        function = _round_within_dtype
    with np.errstate(all="ignore"):
        parts = [
            function(values[start : start + _CHUNK], dtype, strictly[start : start + _CHUNK])
            for start in range(0, values.size, _CHUNK)
        ]
    return parts[0] if len(parts) == 1 else Rounded(*map(np.concatenate, zip(*parts, strict=True)))


def next_above(values: HostArray) -> HostArray:
    """Return the next greater value of the same dtype. The greatest one stays as it is."""
    if values.dtype.kind == "b":
        return np.ones_like(values)
    if values.dtype.kind in "mM":
        return next_above(values.view(np.int64)).view(values.dtype)
    if values.itemsize > 8:
        with np.errstate(all="ignore"):
            return np.nextafter(values, values.dtype.type(np.inf))
    ranks = ordered_bits(values)
    most = ordered_bits(np.array([max_value_of(values.dtype)], values.dtype))[0]
    raised = ranks + (ranks < most)
    if values.dtype.kind == "f":
        raised[ranks == -1] = 1  # The zeros are equal.
    return from_ordered_bits(raised, values.dtype)


def from_ordered_bits(ranks: HostArray, dtype: HostDType) -> HostArray:
    """Undo `ordered_bits`, which is its own inverse."""
    return ordered_bits(ranks.view(dtype)).view(dtype)


def ordered_bits(values: HostArray) -> HostArray:
    """Return signed integers that sort as the values do, with -0.0 next below 0.0."""
    bits = values.view(f"i{values.itemsize}")
    least, most = integer_range(bits.dtype)
    if values.dtype.kind == "f":
        return bits ^ ((bits >> (8 * values.itemsize - 1)) & most)
    return bits ^ least if values.dtype.kind == "u" else bits


def _round_within_dtype(numbers: HostArray, dtype: HostDType, strictly: HostArray) -> Rounded:
    """Return each value itself, or the next one below. `_round_numbers` would take far longer."""
    ranks = ordered_bits(numbers)
    lowered, least = ranks - strictly, integer_range(ranks.dtype)[0]
    if dtype.kind == "f":
        least = ordered_bits(np.array([-np.inf], dtype))[0]
        # The zeros are equal: a step down starts from -0.0, and staying must include 0.0.
        lowered[(ranks == 0) & strictly] = -2
        lowered[(ranks == -1) & ~strictly] = 0
    return Rounded(from_ordered_bits(lowered, dtype), ~(strictly & (ranks == least)))


def _round_numbers(numbers: HostArray, dtype: HostDType, strictly: HostArray) -> Rounded:
    """Round by counting steps of `dtype` from zero. For a float, that count is its bit pattern."""
    negative, digits, power, inexact = _decompose(numbers)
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
        np.minimum(steps, np.uint64(2**63 + 1)) + (inexact | strictly),
        steps - (strictly & ~inexact),
    )
    exists = ~(negative & (steps > -least))
    steps = np.where(negative, steps, np.minimum(steps, np.uint64(most)))
    if dtype.kind == "f":
        sign = (negative & (steps != 0)).astype(np.uint64) << np.uint64(8 * dtype.itemsize - 1)
        bits = steps | sign
    else:
        bits = np.where(negative, -steps, steps)
    return Rounded(bits.astype(f"u{dtype.itemsize}").view(dtype), exists)


def _decompose(numbers: HostArray) -> tuple[HostArray, HostArray, HostArray, Any]:
    """Return the sign, uint64 digits, their power of two, and whether digits were cut off."""
    if numbers.dtype.kind != "f":
        negative, digits = numbers < 0, numbers.astype(np.uint64)
        digits = np.where(negative, -digits, digits)
        return negative, digits, np.zeros(numbers.size, np.int64), False
    infinite = np.isinf(numbers)
    if numbers.itemsize > 8:
        fraction, exponent = np.frexp(np.where(infinite, 1, np.abs(numbers)))
        scaled = np.ldexp(fraction, 64)
        digits, power = scaled.astype(np.uint64), exponent.astype(np.int64) - 64
        inexact = scaled != np.floor(scaled)
    else:
        info = np.finfo(numbers.dtype)
        magnitude = np.abs(numbers).view(f"u{numbers.itemsize}").astype(np.uint64)
        binade = np.maximum(magnitude >> np.uint64(info.nmant), 1) - 1
        digits = magnitude - (binade << np.uint64(info.nmant))
        power, inexact = binade.astype(np.int64) + (info.minexp - info.nmant), False
    power[infinite] = _INFINITE_POWER
    return np.signbit(numbers), digits, power, inexact


def _shift_right(digits: HostArray, by: HostArray) -> tuple[HostArray, HostArray]:
    """Return the shifted digits, and whether any were lost. NumPy gives 0 for shifts past 63."""
    right, left = np.maximum(by, 0).view(np.uint64), np.maximum(-by, 0).view(np.uint64)
    shifted = digits >> right
    return shifted << left, shifted << right != digits


def _round_to_longdouble(numbers: HostArray, dtype: HostDType, strictly: HostArray) -> Rounded:
    exact = numbers.astype(dtype)
    values = np.where(strictly, np.nextafter(exact, dtype.type(-np.inf)), exact)
    return Rounded(values, ~(strictly & (exact == -np.inf)))


def _round_times(numbers: HostArray, dtype: HostDType, strictly: HostArray) -> Rounded:
    steps = floor_times(numbers, dtype, strictly)
    least, most = integer_range(np.dtype(np.int64))
    return Rounded(np.clip(steps, least, most).astype(np.int64), steps >= least)


class Thresholds(NamedTuple):
    """The thresholds of all features, end to end. A slot is ``n_passed + count(x > values)``."""

    # Each feature's thresholds are sorted, and end with one that nothing exceeds. Times are int64.
    values: HostArray
    starts: HostArray  # Where each feature begins in `values`, and then its length.
    n_passed: HostArray  # The number of edges that every value passes, which have no threshold.
    n_edges: HostArray  # All edges, also those that no value passes, which have no threshold.

    def of(self, feature: int) -> HostArray:
        """Return one feature's thresholds, without the one that nothing exceeds."""
        return self.values[self.starts[feature] : self.starts[feature + 1] - 1]

    def zero_slots(self) -> HostArray:
        """Return the slot of a float zero in each feature, from bits, which nothing flushes."""
        is_negative = ordered_bits(self.values) < 0
        return self.n_passed + np.add.reduceat(is_negative, self.starts[:-1], dtype=np.int64)


def make_thresholds(
    features: Sequence[HostArray], dtype: HostDType, closed: Closed, include_outer: bool
) -> Thresholds:
    stored = np.dtype(np.int64) if dtype.kind in "mM" else dtype
    end, parts, n_passed = np.array([max_value_of(stored)], stored), [], []
    for edges in features:
        passes_on_edge = np.full(edges.size, closed == "left")
        passes_on_edge[slice(-1, None) if closed == "left" else slice(1)] ^= include_outer
        values, exists = round_down(edges, dtype, passes_on_edge)
        parts += [values[exists & (values < end)], end]
        n_passed.append(edges.size - np.count_nonzero(exists))
    return Thresholds(
        np.concatenate([end[:0], *parts]),
        np.cumsum([0, *(part.size + 1 for part in parts[::2])]),
        np.array(n_passed, np.int64),
        np.array([edges.size for edges in features], np.int64),
    )


def may_be_flushed(values: HostArray) -> bool:
    """Return whether any is subnormal, so that flush-to-zero could put zeros in the wrong slot."""
    if values.dtype.kind != "f" or values.itemsize > 8:
        return False
    magnitudes = values.view(f"i{values.itemsize}") & ((1 << 8 * values.itemsize - 1) - 1)
    return bool(np.any((magnitudes > 0) & (magnitudes >> np.finfo(values.dtype).nmant == 0)))
