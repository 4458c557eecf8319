"""Exact order statistics of a feature's sorted values, with or without weights.

A position counts weight, from the least value on. Weights are added as whole numbers, so that no
sum depends on the order of the additions. For that, each is split into limbs: int64 numbers that
count a power of two.
"""

import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, HostArray, HostDType
from .._arrays.dtypes import integer_range
from .._arrays.placement import HOST, Placement, to_host
from .._edges.thresholds import from_ordered_bits, ordered_bits
from .._inputs.column import Column

_LIMB_BITS = 30  # int64 holds the sum of 2**33 limbs.
_SAFE_POWER = 1000  # float64 holds two to this power, and its inverse.

Answer = TypeVar("Answer")
# A query is a generator that yields each pass over the sample that it needs, and gets its result.
Query: TypeAlias = Generator[Any, Any, Answer]


class OrderStatistics(NamedTuple):
    """Values, with the positions at which each one's weight starts and ends."""

    values: HostArray
    starts: HostArray
    ends: HostArray


class OrderedFeature(Protocol):
    """The interface that the rules for edges use. Any weight is a whole number of positions."""

    total: int
    n_entries: int
    position_dtype: Any  # Python integers, if there are weights.

    def select(self, positions: HostArray, heavier_than: int | None) -> Query[OrderStatistics]:
        """Return the value that covers each position, or at least those `heavier_than` a weight."""


def check_weights(least: Any, most: Any) -> None:
    if not (least >= 0 and most < np.inf):
        bad = most if least >= 0 else least
        raise ValueError(f"weights must be finite and not negative, but hold {bad}")


def _find_bit_range(positive: Array, placement: Placement) -> tuple[int, int]:
    """Return (low, high): every weight is a multiple of ``2**low``, and below ``2**high``."""
    xp = placement.xp
    least, most = to_host(xp.stack([xp.min(positive), xp.max(positive)]))
    if most.dtype.kind != "f":
        return 0, int(most).bit_length()
    low = int(np.frexp(least)[1]) - np.finfo(most.dtype).nmant - 1
    is_whole = least >= 1 and to_host(xp.all(positive == xp.floor(positive)))
    return max(low, 0) if is_whole else low, int(np.frexp(most)[1])


def _split_into_limbs(
    weights: Any, powers: Sequence[int], placement: Placement
) -> Iterator[tuple[int, Any]]:
    """Yield each descending power with its limb, if not zero.

    A weight is the sum of ``limb * 2**power``.
    """
    xp, dtype = placement.xp, placement.spec(weights.dtype).dtype
    if dtype.itemsize < 8:
        weights = xp.astype(weights, xp.float64 if dtype.kind == "f" else xp.int64)
    for power in powers:
        with np.errstate(under="ignore"):
            scaled = _ldexp(weights, -power) if dtype.kind == "f" else weights >> power
        limb = xp.astype(scaled, xp.int64, copy=False)  # It rounds down.
        if to_host(xp.max(limb)) > 0:
            yield power, limb
            if power != powers[-1] and dtype.kind == "f":
                weights = weights - _ldexp(xp.floor(scaled), power)
            elif power != powers[-1]:
                weights = weights - (scaled << power)


def _ldexp(floats: Any, power: int) -> Any:
    """Multiply by ``2**power``. The array API has no ``ldexp``."""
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
        """Return the limbs by their powers. All blocks use the same, so that their sums add up."""
        positive = self.values[self.values > 0]
        if positive.size == 0:
            return {}
        low, high = _find_bit_range(positive, HOST)
        powers = range(low - low % _LIMB_BITS, high, _LIMB_BITS)[::-1]
        return dict(_split_into_limbs(self.values, powers, HOST))


class CumulativeWeights:
    """The exact sums of the first 0, 1, ... n positive weights, in units of ``2**unit``.

    They stay in limbs where the weights are. Only those asked for become Python integers.
    """

    def __init__(self, weights: Array, placement: Placement, unit: int | None = None) -> None:
        xp, (low, high) = placement.xp, _find_bit_range(weights, placement)
        low = low if unit is None else max(low, unit)
        self.placement, unit = placement, low if unit is None else unit
        width = 62 - weights.shape[0].bit_length()
        limbs = _split_into_limbs(weights, [*range(high - width, low, -width), low], placement)
        self.sums: dict[int, Any] = {power - unit: xp.cumulative_sum(limb) for power, limb in limbs}

    def weight_before(self, ranks: HostArray) -> HostArray:
        last, is_any = np.maximum(ranks - 1, 0), ranks > 0
        parts = (
            (_take_to_host(sums, last, self.placement) * is_any).astype(object) << shift
            for shift, sums in self.sums.items()
        )
        return functools.reduce(np.add, parts)

    def find_ranks(self, positions: HostArray) -> HostArray:
        """Return the rank of the entry whose weight covers each position."""
        top, sums = max(self.sums), self.sums[max(self.sums)]
        rounded = (positions >> top).astype(np.int64)
        # Lower limbs add less than 1 for each entry, so the top one nearly always decides.
        margin = sums.shape[0] if len(self.sums) > 1 else 0
        first = _search_to_host(sums, rounded - margin, "right", self.placement)
        last = _search_to_host(sums, rounded, "right", self.placement)
        while (unsure := np.flatnonzero(first < last)).size:
            middle = (first[unsure] + last[unsure]) // 2
            is_beyond = self.weight_before(middle + 1) > positions[unsure]
            last[unsure[is_beyond]] = middle[is_beyond]
            first[unsure[~is_beyond]] = middle[~is_beyond] + 1
        return first


class SortedFeature:
    """A feature whose values are all in one sorted array, of any library."""

    def __init__(
        self,
        values: Array,
        sums: CumulativeWeights | None = None,
        placement: Placement = HOST,
        decode: Callable[[HostArray], HostArray] = np.asarray,
    ) -> None:
        self.values, self.sums, self.placement = values, sums, placement
        self.decode = decode  # On a device, `values` are sort keys.
        self.total = self.n_entries = values.shape[0]
        self.position_dtype: Any = np.int64 if sums is None else object
        if sums is not None:
            self.total = sums.weight_before(np.array([self.n_entries]))[0]

    def weight_before(self, ranks: HostArray) -> HostArray:
        """Return the total weight of the entries below each rank."""
        return ranks if self.sums is None else self.sums.weight_before(ranks)

    def select(self, positions: HostArray, heavier_than: int | None) -> Query[OrderStatistics]:
        yield from ()  # It needs no pass.
        ranks = positions.astype(np.int64) if self.sums is None else self.sums.find_ranks(positions)
        values = _take_to_host(self.values, ranks, self.placement)
        starts = self.weight_before(_search_to_host(self.values, values, "left", self.placement))
        ends = self.weight_before(_search_to_host(self.values, values, "right", self.placement))
        return OrderStatistics(self.decode(values), starts, ends)


def sort_entries(
    values: HostArray, weights: HostArray | None, unit: int | None = None
) -> SortedFeature:
    """Sort values, perhaps in place. None of them may be missing, or weigh nothing."""
    if weights is None or values.size == 0:
        values.sort()
        return SortedFeature(values)
    order = values.argsort()
    return SortedFeature(values.take(order), CumulativeWeights(weights.take(order), HOST, unit))


def drop_repeats(ordered: HostArray) -> HostArray:
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: ordered.size]]


def _take_to_host(array: Any, ranks: HostArray, placement: Placement) -> HostArray:
    if placement.is_host:
        return array[ranks]
    return to_host(placement.library.take(array, placement.put(ranks)))


def _search_to_host(ordered: Any, values: HostArray, side: Any, placement: Placement) -> HostArray:
    """Run ``searchsorted`` where the array is, for host values of its own dtype."""
    if placement.is_host:
        return ordered.searchsorted(values, side)
    ranks = placement.library.search(ordered, placement.put(values), side, placement.index_dtype)
    return to_host(ranks).astype(np.int64)


def _has_bit_keys(placement: Placement, dtype: HostDType) -> bool:
    return dtype.kind in "uf" and placement.library.has_bit_view()


def to_sort_keys(column: Column) -> tuple[Any, Any]:
    """Return an array that sorts as the values do, and which of them are not NaN.

    The keys are signed integers if possible: a device may flush subnormals, or lack unsigned
    compares.
    """
    placement, xp, dtype = column.placement, column.placement.xp, column.dtype.compared
    values = placement.library.detach(column.values)
    values = xp.astype(values, placement.dtype(dtype.name), copy=False)
    if not _has_bit_keys(placement, dtype):
        return values, values == values
    bits = placement.library.signed_bits(values)
    least, most = integer_range(np.dtype(f"i{dtype.itemsize}"))
    if dtype.kind == "u":
        return bits ^ least, bits == bits
    size, infinity = bits & most, int(ordered_bits(np.array([np.inf], dtype))[0])
    return xp.where(bits < 0, -size, size), size <= infinity


def from_sort_keys(keys: HostArray, column: Column) -> HostArray:
    """Convert keys from `to_sort_keys` back to values of the column."""
    dtype = column.dtype.compared
    if _has_bit_keys(column.placement, dtype):
        # The two zeros share a key, so negative floats are one step above their ordered bits.
        keys = from_ordered_bits(keys - (keys < 0) if dtype.kind == "f" else keys, dtype)
    return keys.astype(column.dtype.host)
