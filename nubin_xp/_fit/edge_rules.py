"""The two rules for where quantile edges go. Both are exact, and scaling the weights changes none.

They are written for bins closed on the left, where an edge is the first value of its slot. For the
right, the sample is read from its other end.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._arrays import HostArray, HostDType
from .._edges.checks import Closed
from .sorted_values import Found, Ordered, Query, Sorted, distinct

MemorySpan = tuple[int, int]


class Rule(NamedTuple):
    closed: Closed
    ties: Literal["merge", "spread"]
    at: Literal["midpoint", "sample"]

    def neighbour_step(self, dtype: HostDType) -> int:
        """Return the side on which an edge needs the next distinct value: -1, 1, or 0 for none."""
        if self.at == "sample" or dtype.kind != "f":
            return 0
        return -1 if self.closed == "left" else 1


def edges_of(feature: Ordered, n_bins: int, rule: Rule) -> Query[HostArray]:
    """The least value, the edges, and the greatest value. The feature is not empty."""
    reading = _Reading(feature, rule.closed)
    edges, starts = yield from (_merged if rule.ties == "merge" else _spread)(n_bins, reading)
    # One question for the ends and the neighbours saves a pass.
    wanted = reading.positions([0, feature.total - 1])
    if has_midpoints := rule.neighbour_step(edges.dtype):
        wanted = np.concatenate([wanted, np.maximum(starts - 1, 0)])
    found = (yield from reading.at(wanted)).values
    ends, edges = np.sort(found[:2]), midpoints(edges, found[2:]) if has_midpoints else edges
    return np.concatenate([ends[:1], distinct(np.sort(edges)), ends[1:]])


def midpoints(edges: HostArray, neighbours: HostArray) -> HostArray:
    """Move each edge halfway to its neighbour, if both are finite and a float lies between."""
    with np.errstate(all="ignore"):
        middles = edges + neighbours
        middles *= 0.5
        if not (is_finite := np.isfinite(middles)).all():
            halves = edges / 2 + neighbours / 2  # This cannot overflow, but it rounds subnormals.
            middles = np.where(is_finite, middles, np.where(np.isfinite(halves), halves, edges))
    np.copyto(middles, edges, where=middles == neighbours)
    return middles


class _Reading:
    def __init__(self, feature: Ordered, closed: Closed) -> None:
        self.feature, self.total, self.is_mirrored = feature, feature.total, closed == "right"

    def positions(self, numbers: Any) -> HostArray:
        return np.array(numbers, self.feature.position_dtype)

    def at(self, positions: Any, heavier_than: int | None = None) -> Query[Found]:
        feature, positions = self.feature, self.positions(positions)
        positions = self.total - 1 - positions if self.is_mirrored else positions
        values, starts, ends = yield from (
            feature.at(positions)
            if heavier_than is None
            else feature.heavy_at(positions, heavier_than)
        )
        if self.is_mirrored:
            starts, ends = self.total - ends, self.total - starts
        return Found(values, starts, ends)

    def heavier_than(self, limit: int, runs: Sequence[MemorySpan]) -> Query[set[MemorySpan]]:
        """The spans of such values within the runs. None fits between two of the probes."""
        probes = [at for start, end in runs for at in range(start + limit, end, limit + 1)]
        _, starts, ends = yield from self.at(probes, limit)
        is_heavy = ends - starts > limit
        return set(zip(starts[is_heavy].tolist(), ends[is_heavy].tolist(), strict=True))


def _merged(n_bins: int, reading: _Reading) -> Query[tuple[HostArray, HostArray]]:
    """Even ranks. An edge on the least value moves to the next one, and repeats are dropped."""
    feature, total = reading.feature, reading.total
    n_bins = min(n_bins, total + 1)  # Every value is an edge by then.
    if n_bins > feature.n_entries and isinstance(feature, Sorted):
        # Of the steps that fall on one entry, the first is enough.
        borders = feature.before(np.arange(feature.n_entries + 1)).astype(object)
        firsts = (total - borders[::-1] if reading.is_mirrored else borders)[:-1]
        steps = np.clip(-(-firsts * n_bins // total), 1, n_bins - 1)
    else:
        steps = np.arange(1, n_bins, dtype=np.int64 if total * n_bins < 2**63 else object)
    values, starts, ends = yield from reading.at(steps * total // n_bins)
    if values.size and starts[0] == 0 and ends[0] < total:
        values[starts == 0] = (yield from reading.at(ends[:1])).values
        starts[starts == 0] = ends[0]
    return values, starts


def _spread(n_bins: int, reading: _Reading) -> Query[tuple[HostArray, HostArray]]:
    """A value that outweighs a slot's share has a slot to itself, and the rest share the others."""
    total, n_bins = reading.total, min(n_bins, reading.feature.n_entries)
    heavy: set[MemorySpan] = set()
    alone: set[int] = set()  # The borders of the heaviest, as long as there are slots for all.
    borders, runs = [0, total], [(0, total)]
    while True:  # Each heavy value makes the share of the others smaller.
        rest, n_shared = sum(end - start for start, end in runs), max(n_bins - len(heavy), 1)
        if not (more := (yield from reading.heavier_than(rest // n_shared, runs))):
            break
        heavy |= more
        borders = sorted({0, total, *itertools.chain(*heavy)})
        runs = [span for span in itertools.pairwise(borders) if span not in heavy]
        alone = set(borders) if len(borders) - 1 <= n_bins else alone
    if len(borders) - 1 >= n_bins or rest == 0:
        return (yield from reading.at(_fewer(borders, alone, n_bins)[1:-1]))[:2]

    slots = _apportioned([end - start for start, end in runs], n_shared)
    steps = [(end - start, n) for (start, end), n in zip(runs, slots, strict=True)]  # Fractions.
    while True:
        cuts = [
            start + j * weight // parts
            for (start, _), n, (weight, parts) in zip(runs, slots, steps, strict=True)
            for j in range(n)
        ]
        values, starts, _ = yield from reading.at([*cuts, *(start for start, _ in heavy)])
        hit, ends = starts.tolist(), itertools.accumulate(slots)
        are_apart = [len(set(hit[end - n : end])) == n for end, n in zip(ends, slots, strict=True)]
        if all(are_apart):
            return values[starts > 0], starts[starts > 0]
        # No value of a run outweighs the share, so cuts that far apart fall on different ones.
        steps = [
            s if apart else (rest, n_shared) for s, apart in zip(steps, are_apart, strict=True)
        ]


def _apportioned(weights: Sequence[int], n_slots: int) -> list[int]:
    """Each run has a slot, and each further one goes to the run whose slots are the heaviest."""
    total, spare = sum(weights), n_slots - len(weights)
    slots = [max(weight * spare // total, 1) for weight in weights]  # It gives each at least these.
    scale = n_slots**2  # Quotients that differ still do when they are rounded at this scale.
    heap = [(-(weight * scale // slots[i]), i) for i, weight in enumerate(weights)]
    heapq.heapify(heap)
    for _ in range(n_slots - sum(slots)):
        i = heap[0][1]
        slots[i] += 1
        heapq.heapreplace(heap, (-(weights[i] * scale // slots[i]), i))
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


def kept(edges: HostArray) -> HostArray:
    """Read-only. Which of the two zeros a sort met is chance, so it is the positive one."""
    if edges.dtype.kind == "f":
        edges[edges == 0] = 0
    return np.frombuffer(edges.tobytes(), edges.dtype).reshape(edges.shape)
