"""A feature's values in order. A position counts weight, from the least value on."""

import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, HostArray, HostDType
from .._arrays.dtypes import integer_range
from .._arrays.placement import HOST, Placement, to_host
from .._edges.thresholds import from_ordered_bits, ordered_bits
from .._inputs.column import Column


def taken(array: Any, ranks: HostArray, placement: Placement) -> HostArray:
    if placement.is_host:
        return array[ranks]
    return to_host(placement.library.take(array, placement.put(ranks)))


def found_in(ordered: Any, values: HostArray, side: Any, placement: Placement) -> HostArray:
    """``searchsorted``, for values of the array's own dtype."""
    if placement.is_host:
        return ordered.searchsorted(values, side)
    ranks = placement.library.search(ordered, placement.put(values), side, placement.index_dtype)
    return to_host(ranks).astype(np.int64)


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


Answer = TypeVar("Answer")
# It yields each pass over the sample that it needs, and is sent what that pass found.
Query: TypeAlias = Generator[Any, Any, Answer]


class Found(NamedTuple):
    """Values, with the positions at which each one's weight starts and ends."""

    values: HostArray
    starts: HostArray
    ends: HostArray


class Ordered(Protocol):
    """What the rules for edges ask of a feature. Any weight is a whole number of positions."""

    total: int
    n_entries: int
    position_dtype: Any  # Python integers, if there are weights.

    def at(self, positions: HostArray) -> Query[Found]:
        """The value that covers each position."""

    def heavy_at(self, positions: HostArray, limit: int) -> Query[Found]:
        """The same, but values that weigh no more than `limit` may be left out."""


class Sorted:
    """Values that are all at hand, in any library."""

    def __init__(
        self,
        values: Array,
        sums: RunningSums | None = None,
        placement: Placement = HOST,
        decode: Callable[[HostArray], HostArray] = np.asarray,
    ) -> None:
        self.values, self.sums, self.placement = values, sums, placement
        self.decode = decode  # On a device, `values` are sort keys.
        self.total = self.n_entries = values.shape[0]
        self.position_dtype: Any = np.int64 if sums is None else object
        if sums is not None:
            self.total = sums.before(np.array([self.n_entries]))[0]

    def before(self, ranks: HostArray) -> HostArray:
        """The weight of so many of the least entries."""
        return ranks if self.sums is None else self.sums.before(ranks)

    def find(self, positions: HostArray) -> Found:
        ranks = positions.astype(np.int64) if self.sums is None else self.sums.ranks(positions)
        values = taken(self.values, ranks, self.placement)
        starts = found_in(self.values, values, "left", self.placement)
        ends = found_in(self.values, values, "right", self.placement)
        return Found(self.decode(values), self.before(starts), self.before(ends))

    def at(self, positions: HostArray) -> Query[Found]:
        yield from ()
        return self.find(positions)

    def heavy_at(self, positions: HostArray, limit: int) -> Query[Found]:
        return self.at(positions)


def sort_entries(values: HostArray, weights: HostArray | None, unit: int | None = None) -> Sorted:
    """None of them is missing or weighs nothing. `values` may be sorted in place."""
    if weights is None or values.size == 0:
        values.sort()
        return Sorted(values)
    order = values.argsort()
    return Sorted(values.take(order), RunningSums(weights.take(order), HOST, unit))


def answer(query: Query[Answer]) -> Answer:
    """For a query on values that are at hand, which asks for no pass."""
    try:
        next(query)
    except StopIteration as done:
        return done.value
    raise AssertionError("a query on sorted values asked for a pass")


def distinct(ordered: HostArray) -> HostArray:
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: ordered.size]]


def _has_bit_keys(placement: Placement, dtype: HostDType) -> bool:
    return dtype.kind in "uf" and placement.library.has_bit_view()


def sort_keys(column: Column) -> tuple[Any, Any]:
    """An array that sorts as the values do, and which of them are not NaN.

    It holds signed integers where it can: a device may flush subnormals, or lack unsigned compares.
    """
    placement, xp, dtype = column.placement, column.placement.xp, column.dtype.compared
    values = placement.library.detach(column.values)
    values = xp.astype(values, placement.dtype(dtype.name), copy=False)
    if not _has_bit_keys(placement, dtype):
        return values, values == values
    bits, (least, most) = (
        placement.library.signed_bits(values),
        integer_range(np.dtype(f"i{dtype.itemsize}")),
    )
    if dtype.kind == "u":
        return bits ^ least, bits == bits
    size, infinity = bits & most, int(ordered_bits(np.array([np.inf], dtype))[0])
    return xp.where(bits < 0, -size, size), size <= infinity


def values_of(keys: HostArray, column: Column) -> HostArray:
    """The inverse of `sort_keys`."""
    dtype = column.dtype.compared
    if _has_bit_keys(column.placement, dtype):
        # The two zeros share a key, so negative floats are one step above their ordered bits.
        keys = from_ordered_bits(keys - (keys < 0) if dtype.kind == "f" else keys, dtype)
    return keys.astype(column.dtype.host)
