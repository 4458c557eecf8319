"""A feature's values in order. A position counts weight, from the least value on."""

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import HOST, Placement
from .access import found_in, taken
from .weights import RunningSums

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
        self, values: Array, sums: RunningSums | None = None, placement: Placement = HOST
    ) -> None:
        self.values, self.sums, self.placement = values, sums, placement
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
        return Found(values, self.before(starts), self.before(ends))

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
