"""The rules for where quantile edges go. All are exact, and scaling the weights changes none.

They are written for bins closed on the left, where an edge is the first value of its slot. For the
right, the sample is read from its other end.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._arrays import HostArray, HostDType
from .._edges.checks import Closed
from .sorted_values import OrderedFeature, OrderStatistics, Query, SortedFeature, drop_repeats

PositionRange: TypeAlias = tuple[int, int]
Cuts: TypeAlias = tuple[HostArray, HostArray]  # Edges, and the positions at which they start.


class EdgeRule(NamedTuple):
    closed: Closed
    ties: Literal["merge", "spread"]
    at: Literal["midpoint", "sample"]

    def find_neighbour_side(self, dtype: HostDType) -> int:
        """Return the side on which an edge needs the next distinct value: -1, 1, or 0 for none."""
        if self.at == "sample" or dtype.kind != "f":
            return 0
        return -1 if self.closed == "left" else 1


def find_edges(feature: OrderedFeature, n_bins: int, rule: EdgeRule) -> Query[HostArray]:
    """Return a feature's least value, its edges and its greatest value; or none, if it is empty."""
    directed = _DirectedFeature(feature, rule.closed)
    if feature.total == 0:
        return freeze_edges((yield from directed.select([])).values)
    cut = _cut_merging_ties if rule.ties == "merge" else _cut_spreading_ties
    edges, starts = yield from cut(n_bins, directed)
    # One question for the ends and the neighbours saves a pass.
    wanted = np.array([0, feature.total - 1], feature.position_dtype)
    if has_midpoints := rule.find_neighbour_side(edges.dtype):
        wanted = np.concatenate([wanted, np.maximum(starts - 1, 0)])
    found = (yield from directed.select(wanted)).values
    edges = move_to_midpoints(edges, found[2:]) if has_midpoints else edges
    ends = np.sort(found[:2])
    return freeze_edges(np.concatenate([ends[:1], drop_repeats(np.sort(edges)), ends[1:]]))


def find_sorted_edges(feature: SortedFeature, n_bins: int, rule: EdgeRule) -> HostArray:
    """Run `find_edges` on sorted values, which need no pass."""
    try:
        next(find_edges(feature, n_bins, rule))
    except StopIteration as done:
        return done.value
    raise AssertionError("a query on sorted values asked for a pass")


def move_to_midpoints(edges: HostArray, neighbours: HostArray) -> HostArray:
    """Move each edge halfway to its neighbour, if both are finite and a float lies between."""
    with np.errstate(all="ignore"):
        middles = edges + neighbours
        middles *= 0.5
        if not (is_finite := np.isfinite(middles)).all():
            halves = edges / 2 + neighbours / 2  # This cannot overflow, but it rounds subnormals.
            middles = np.where(is_finite, middles, np.where(np.isfinite(halves), halves, edges))
    np.copyto(middles, edges, where=middles == neighbours)
    return middles


class _DirectedFeature:
    """A feature whose positions count from the greatest value, if bins are closed on the right."""

    def __init__(self, feature: OrderedFeature, closed: Closed) -> None:
        self.feature, self.total, self.is_mirrored = feature, feature.total, closed == "right"

    def select(self, positions: Any, heavier_than: int | None = None) -> Query[OrderStatistics]:
        positions = np.array(positions, self.feature.position_dtype)
        positions = self.total - 1 - positions if self.is_mirrored else positions
        values, starts, ends = yield from self.feature.select(positions, heavier_than)
        if self.is_mirrored:
            starts, ends = self.total - ends, self.total - starts
        return OrderStatistics(values, starts, ends)

    def find_heavier_than(
        self, limit: int, runs: Sequence[PositionRange]
    ) -> Query[set[PositionRange]]:
        """Return the positions of the runs' values that weigh more than `limit`."""
        # No such value fits between two of the probes.
        probes = [at for start, end in runs for at in range(start + limit, end, limit + 1)]
        _, starts, ends = yield from self.select(probes, limit)
        is_heavy = ends - starts > limit
        return set(zip(starts[is_heavy].tolist(), ends[is_heavy].tolist(), strict=True))


def _cut_merging_ties(n_bins: int, directed: _DirectedFeature) -> Query[Cuts]:
    """Cut at even ranks. An edge on the least value moves to the next one, and edges may repeat."""
    feature, total = directed.feature, directed.total
    n_bins = min(n_bins, total + 1)  # Every value is an edge by then.
    if n_bins > feature.n_entries and isinstance(feature, SortedFeature):
        # Of the steps that fall on one entry, the first is enough.
        borders = feature.weight_before(np.arange(feature.n_entries + 1)).astype(object)
        firsts = (total - borders[::-1] if directed.is_mirrored else borders)[:-1]
        steps = np.clip(-(-firsts * n_bins // total), 1, n_bins - 1)
    else:
        steps = np.arange(1, n_bins, dtype=np.int64 if total * n_bins < 2**63 else object)
    values, starts, ends = yield from directed.select(steps * total // n_bins)
    if values.size and starts[0] == 0 and ends[0] < total:
        values[starts == 0] = (yield from directed.select(ends[:1])).values
        starts[starts == 0] = ends[0]
    return values, starts


def _cut_spreading_ties(n_bins: int, directed: _DirectedFeature) -> Query[Cuts]:
    """Give each value that outweighs a slot's share its own slot, and share out the others."""
    total, n_bins = directed.total, min(n_bins, directed.feature.n_entries)
    heavy: set[PositionRange] = set()
    alone: set[int] = set()  # The borders of the heaviest, as long as there are slots for all.
    borders, runs = [0, total], [(0, total)]
    while True:  # Each heavy value makes the share of the others smaller.
        rest, n_shared = sum(end - start for start, end in runs), max(n_bins - len(heavy), 1)
        if not (more := (yield from directed.find_heavier_than(rest // n_shared, runs))):
            break
        heavy |= more
        borders = sorted({0, total, *itertools.chain(*heavy)})
        runs = [span for span in itertools.pairwise(borders) if span not in heavy]
        alone = set(borders) if len(borders) - 1 <= n_bins else alone
    if len(borders) - 1 >= n_bins or rest == 0:
        return (yield from directed.select(_join_lightest(borders, alone, n_bins)[1:-1]))[:2]

    slots = _apportion_slots([end - start for start, end in runs], n_shared)
    steps = [(end - start, n) for (start, end), n in zip(runs, slots, strict=True)]  # Fractions.
    while True:
        cuts = [
            start + j * weight // parts
            for (start, _), n, (weight, parts) in zip(runs, slots, steps, strict=True)
            for j in range(n)
        ]
        values, starts, _ = yield from directed.select([*cuts, *(start for start, _ in heavy)])
        hit, ends = starts.tolist(), itertools.accumulate(slots)
        are_apart = [len(set(hit[end - n : end])) == n for end, n in zip(ends, slots, strict=True)]
        if all(are_apart):
            return values[starts > 0], starts[starts > 0]
        # No value of a run outweighs the share, so cuts that far apart fall on different ones.
        steps = [
            s if apart else (rest, n_shared) for s, apart in zip(steps, are_apart, strict=True)
        ]


def _apportion_slots(weights: Sequence[int], n_slots: int) -> list[int]:
    """Give each run a slot, and each further slot to the run whose slots are the heaviest."""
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


def _join_lightest(borders: list[int], protected: set[int], n_slots: int) -> list[int]:
    """Remove the borders between the lightest neighbours, until only `n_slots` are left."""
    after = dict(itertools.pairwise(borders))
    before = {high: low for low, high in after.items()}
    heap = [(after[at] - before[at], at) for at in borders[1:-1] if at not in protected]
    heapq.heapify(heap)
    while len(after) > n_slots:
        weight, border = heapq.heappop(heap)
        if weight != (joined := after[border] - before[border]):  # A neighbour has grown since.
            heapq.heappush(heap, (joined, border))
            continue
        low, high = before.pop(border), after.pop(border)
        after[low], before[high] = high, low
    return sorted([*after, borders[-1]])


def freeze_edges(edges: HostArray) -> HostArray:
    """Return a read-only copy, with -0.0 as 0.0, since a sort leaves the two in any order."""
    if edges.dtype.kind == "f":
        edges[edges == 0] = 0
    return np.frombuffer(edges.tobytes(), edges.dtype).reshape(edges.shape)
