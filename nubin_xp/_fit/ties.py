"""The two rules for where quantile edges go. Both are exact, and scaling the weights changes none.

They are written for bins closed on the left, where an edge is the first value of its slot. For the
right, the sample is read from its other end.
"""

import heapq
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .._arrays.typing import HostArray
from .._prepare.edges import Closed
from .selection import Feature, Found, Query

Span = tuple[int, int]


class _Reading:
    def __init__(self, feature: Feature, closed: Closed) -> None:
        self.feature, self.total, self.is_mirrored = feature, feature.total, closed == "right"

    def at(self, positions: Any) -> Query[Found]:
        positions = np.array(positions, self.feature.cells.ends.dtype)
        if not self.is_mirrored:
            return (yield from self.feature.at(positions))
        values, starts, ends = yield from self.feature.at(self.total - 1 - positions)
        return Found(values, self.total - ends, self.total - starts)

    def heavier_than(self, limit: int) -> Query[list[Span]]:
        spans = yield from self.feature.heavier_than(limit)
        return (
            [(self.total - b, self.total - a) for a, b in spans[::-1]]
            if self.is_mirrored
            else spans
        )


def merged(n_bins: int, closed: Closed, feature: Feature) -> Query[HostArray]:
    """Even ranks. An edge on the least value moves to the next one, and repeats are dropped."""
    reading, total = _Reading(feature, closed), feature.total
    if total == 0:
        return feature.cells.edges[:0]
    n_bins = min(n_bins, total + 1)  # Every value is an edge by then.
    steps = np.arange(1, n_bins, dtype=np.int64 if total * n_bins < 2**63 else object)
    values, starts, ends = yield from reading.at(steps * total // n_bins)
    if values.size and starts[0] == 0 and ends[0] < total:
        values[starts == 0] = (yield from reading.at(ends[:1])).values
    return np.unique(values)


def spread(n_bins: int, closed: Closed, feature: Feature) -> Query[HostArray]:
    """A value that outweighs a slot's share has a slot to itself, and the rest share the others."""
    reading, total = _Reading(feature, closed), feature.total
    n_bins = min(n_bins, feature.n_entries)
    if n_bins <= 1:
        return feature.cells.edges[:0]
    heavy: list[Span] = []
    alone: set[int] = set()  # The borders of the heaviest, as long as there are slots for all.
    while True:  # Each heavy value makes the share of the others smaller.
        rest = total - sum(end - start for start, end in heavy)
        share = Fraction(rest, max(n_bins - len(heavy), 1))
        known, heavy = heavy, (yield from reading.heavier_than(int(share))) if rest else heavy
        if len(heavy) == len(known):
            break
        if len(around := set(itertools.chain(*heavy)) - {0, total}) < n_bins:
            alone = around
    borders = sorted({0, total, *itertools.chain(*heavy)})
    if len(borders) - 1 >= n_bins or rest == 0:
        return np.unique((yield from reading.at(_fewer(borders, alone, n_bins)[1:-1])).values)

    runs = sorted(set(itertools.pairwise(borders)) - set(heavy))
    slots = _apportioned([end - start for start, end in runs], n_bins - len(heavy))
    steps = [Fraction(end - start, n) for (start, end), n in zip(runs, slots, strict=True)]
    while True:
        cuts = [
            [a + j * s.numerator // s.denominator for j in range(n)]
            for (a, _), n, s in zip(runs, slots, steps, strict=True)
        ]
        at_cuts = yield from reading.at([*itertools.chain(*cuts), *(start for start, _ in heavy)])
        ends = itertools.accumulate(slots)
        distinct = [
            len(set(at_cuts.starts[end - n : end])) for end, n in zip(ends, slots, strict=True)
        ]
        if distinct == slots:
            return np.unique(at_cuts.values[at_cuts.starts > 0])
        # No value of a run outweighs the share, so cuts that far apart fall on different ones.
        steps = [s if d == n else share for s, d, n in zip(steps, distinct, slots, strict=True)]


def _apportioned(weights: Sequence[int], n_slots: int) -> list[int]:
    """Each run has a slot, and each further one goes to the run whose slots are the heaviest."""
    total, spare = sum(weights), n_slots - len(weights)
    slots = [max(weight * spare // total, 1) for weight in weights]  # It gives each at least these.
    heap = [
        (-Fraction(weight, n), i) for i, (weight, n) in enumerate(zip(weights, slots, strict=True))
    ]
    heapq.heapify(heap)
    for _ in range(n_slots - sum(slots)):
        i = heap[0][1]
        slots[i] += 1
        heapq.heapreplace(heap, (-Fraction(weights[i], slots[i]), i))
    return slots


def _fewer(borders: list[int], kept: set[int], n_slots: int) -> list[int]:
    """With too few slots for all heavy values and the runs between, the lightest pairs join."""
    before, after = (
        {b: a for a, b in itertools.pairwise(borders)},
        dict(itertools.pairwise(borders)),
    )
    heap = [
        (after[border] - before[border], border) for border in borders[1:-1] if border not in kept
    ]
    heapq.heapify(heap)
    while len(after) > n_slots:
        weight, border = heapq.heappop(heap)
        if weight != (joined := after[border] - before[border]):  # A neighbour has grown since.
            heapq.heappush(heap, (joined, border))
            continue
        low, high = before.pop(border), after.pop(border)
        after[low], before[high] = high, low
    return sorted([*after, borders[-1]])
