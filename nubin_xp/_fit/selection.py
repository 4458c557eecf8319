"""Finds the values at given ranks of a sample, exactly, with no sort of it all.

Pivots from a small draw cut the values into cells, and one pass counts each cell. A second collects
only the cells that hold a wanted rank. A cell with one value needs no collecting, and cells that
are too large are cut again. Every pass serves all features at once.
"""

import functools
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._arrays.placement import HOST
from .._arrays.typing import HostArray
from .._calls.routes import execute
from .._config import Settings, settings
from .._inputs.column import host_column
from .._jobs.data import Data
from .._jobs.job import Job, Reduce, Sink
from .._jobs.maps import Lookup
from .._jobs.reductions import count_for
from .._prepare.binning import Binning
from .._prepare.rounding import next_above
from .blocks import Block, Sample
from .weights import Bits, as_integers, bits_of, limbs, merged_bits

Answer = TypeVar("Answer")
SORTED_WHOLE = 2**16  # A sample with no more rows than this is simply sorted.
MOST_COLLECTED = 2**21  # Values in one pass, though each feature may have a 16th of it.
_DRAWS_PER_PIVOT, _MOST_PIVOTS = 6, 2**16


class Collected(NamedTuple):
    """The sorted values of some cells."""

    values: HostArray
    ends: HostArray | None  # Their cumulative weights. None if each weighs 1.


class Cells:
    """One feature. A position counts weight, from the least value on; any weight is whole."""

    def __init__(self, edges: HostArray, entries: HostArray, weights: HostArray) -> None:
        self.edges, self.entries, self.weights = edges, entries, weights
        self.ends = np.cumsum(weights)
        self.is_single = np.zeros(edges.size + 1, bool)  # Whether it holds only its lower edge.
        self.is_single[1:] = _next_above(edges) >= np.append(edges[1:], edges[-1:])
        self.is_single[-1] = edges.size > 0 and _next_above(edges[-1:])[0] == edges[-1]
        self.all: Collected | None = None  # If the whole sample is at hand.


# It yields the cells that it needs, and is sent their values, or else finer cells.
Query: TypeAlias = Generator[HostArray, "Collected | Cells", Answer]


class Found(NamedTuple):
    """Values, with the positions at which each one's weight starts and ends."""

    values: HostArray
    starts: HostArray
    ends: HostArray


class Feature:
    def __init__(self, cells: Cells) -> None:
        self.cells, self.total = cells, int(cells.ends[-1])
        self.n_entries = int(cells.entries.sum())

    def at(self, positions: HostArray) -> Query[Found]:
        """The value that covers each position."""
        wanted, collected = yield from self._fetch(
            lambda c: c.ends.searchsorted(positions, "right")
        )
        cells = self.cells
        homes = cells.ends.searchsorted(positions, "right")
        values = (
            cells.edges[homes - 1] if cells.edges.size else np.empty(homes.size, cells.edges.dtype)
        )
        starts, ends, inside = (cells.ends - cells.weights)[homes], cells.ends[homes], wanted[homes]
        skipped = np.cumsum(np.where(wanted, 0, cells.weights))[homes[inside]]
        local = positions[inside] - skipped
        at = local if collected.ends is None else collected.ends.searchsorted(local, "right")
        values[inside] = collected.values[at.astype(np.intp)]
        spans = (
            _position(collected, collected.values.searchsorted(values[inside], side))
            for side in _SIDES
        )
        starts[inside], ends[inside] = (span + skipped for span in spans)
        return Found(values, starts, ends)

    def heavier_than(self, limit: int) -> Query[list[tuple[int, int]]]:
        """Where the weight of each such value starts and ends."""
        wanted, collected = yield from self._fetch(lambda c: np.flatnonzero(c.weights > limit))
        cells, values = self.cells, collected.values
        heavy = cells.is_single & (cells.weights > limit)
        spans = [((cells.ends - cells.weights)[heavy], cells.ends[heavy])]
        if values.size:
            borders = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
            positions = _position(collected, borders)
            runs = np.flatnonzero(np.diff(positions) > limit)
            homes = cells.edges.searchsorted(values[borders[runs]], "right")
            skipped = np.cumsum(np.where(wanted, 0, cells.weights))[homes]
            spans.append((positions[runs] + skipped, positions[runs + 1] + skipped))
        return sorted(pair for s, e in spans for pair in zip(s.tolist(), e.tolist(), strict=True))

    def _fetch(self, needed: Callable[[Cells], HostArray]) -> Query[tuple[HostArray, Collected]]:
        while True:
            cells = self.cells
            wanted = np.zeros(cells.entries.size, bool)
            wanted[needed(cells)] = True
            wanted &= ~cells.is_single
            if cells.all is not None and wanted.any():
                return wanted, cells.all
            if not wanted.any():
                return wanted, Collected(cells.edges[:0], None)
            reply = yield wanted
            if isinstance(reply, Collected):
                return wanted, reply
            self.cells = reply


_SIDES: tuple[Any, Any] = "left", "right"


def _position(collected: Collected, ranks: HostArray) -> HostArray:
    return ranks if collected.ends is None else np.append(0, collected.ends)[ranks]


def _next_above(values: HostArray) -> HostArray:
    if values.dtype.kind == "b":
        return np.ones_like(values)
    if values.dtype.kind in "mM":
        return next_above(values.view(np.int64)).view(values.dtype)
    return next_above(values)


class Selector:
    """Runs a query on each feature of a sample, and makes the passes that they ask for."""

    def __init__(self, sample: Sample, most_ranks: int) -> None:
        self.sample, self.bits = sample, None
        self.settings = Settings("auto", settings().threads or (1 if sample.is_lazy else None))
        self.n_rows = 2**26 if math.isnan(sample.n_rows) else sample.n_rows
        self.most_collected = max(MOST_COLLECTED // min(sample.n_features, 16), 8 * most_ranks)
        self.n_pivots = min(math.isqrt(self.n_rows * most_ranks) // 3, _MOST_PIVOTS)
        self.n_pivots = max(self.n_pivots, 4 * most_ranks, 16)
        most_sorted = max(SORTED_WHOLE, 32 * most_ranks)
        self.is_small = not math.isnan(sample.n_rows) and self.n_rows <= most_sorted

    def run(self, queries: Sequence[Callable[[Feature], Query[Answer]]]) -> list[Answer]:
        features = list(map(Feature, self._first_cells()))
        running = {
            i: query(feature)
            for i, (query, feature) in enumerate(zip(queries, features, strict=True))
        }
        answers: dict[int, Answer] = {}
        replies: dict[int, Any] = dict.fromkeys(running)
        while True:
            requests = {}
            for i, reply in replies.items():
                try:
                    requests[i] = running[i].send(reply)
                except StopIteration as done:
                    answers[i] = done.value
            if not requests:
                return [answers[i] for i in range(len(features))]
            replies = self._serve([feature.cells for feature in features], requests)

    def _first_cells(self) -> list[Cells]:
        step = 1 if self.is_small else max(self.n_rows // (_DRAWS_PER_PIVOT * self.n_pivots), 1)
        drawn, self.bits = self.sample.fold(functools.partial(_draw, step), _merge_draws)
        if not self.is_small:
            nothing = np.empty(0, self.sample.dtype)
            return self._count(
                [self._edges(nothing, np.concatenate(pieces[0])) for pieces in drawn]
            )
        all_cells = []
        for pieces in drawn:
            whole = self._sorted(pieces)
            size = np.array([whole.values.size])
            all_cells.append(Cells(whole.values[:0], size, _position(whole, size)))
            all_cells[-1].all = whole
        return all_cells

    def _serve(self, cells: list[Cells], requests: dict[int, HostArray]) -> dict[int, Any]:
        """Collects the wanted cells. Where they hold too much, a draw from them cuts them finer."""
        flags = [
            requests.get(i, np.zeros(feature.entries.size, bool)) for i, feature in enumerate(cells)
        ]
        sizes = [
            int(feature.entries[wanted].sum()) for feature, wanted in zip(cells, flags, strict=True)
        ]
        draws = _DRAWS_PER_PIVOT * self.n_pivots
        steps = [1 if size <= self.most_collected else max(size // draws, 2) for size in sizes]
        # Only the edges around wanted cells matter now, and their table is far smaller.
        turns = [np.flatnonzero(wanted[1:] != wanted[:-1]) for wanted in flags]
        binning = self._binning(
            [feature.edges[at] for feature, at in zip(cells, turns, strict=True)]
        )
        kept = [wanted[np.append(0, at + 1)] for wanted, at in zip(flags, turns, strict=True)]
        visit = functools.partial(_collect, binning, self.settings, np.concatenate(kept), steps)
        gathered = self.sample.fold(visit, _merge_lists)
        replies: dict[int, Any] = {i: self._sorted(gathered[i]) for i in requests if steps[i] == 1}
        if max(steps) > 1:
            edges = [
                self._edges(feature.edges, np.concatenate(pieces[0]))
                if step > 1
                else feature.edges[:0]
                for feature, pieces, step in zip(cells, gathered, steps, strict=True)
            ]
            replies |= {i: finer for i, finer in enumerate(self._count(edges)) if steps[i] > 1}
        return replies

    def _edges(self, known: HostArray, drawn: HostArray) -> HostArray:
        """A pivot that was drawn twice is likely a tie, so it gets a cell to itself.

        In later rounds every pivot does, so that each round leaves fewer values to be collected.
        """
        drawn.sort()
        step = max(drawn.size // self.n_pivots, 1)
        pivots, before, after = drawn[::step], np.roll(drawn, 1)[::step], np.roll(drawn, -1)[::step]
        tied = pivots[(pivots == before) | (pivots == after)]
        edges = np.concatenate([known, pivots, _next_above(pivots if known.size else tied)])
        edges.sort()
        return edges[np.append(True, edges[1:] != edges[:-1])[: edges.size]]

    def _binning(self, edges: list[HostArray]) -> Binning:
        return Binning(edges, per_feature=True)

    def _count(self, edges: list[HostArray]) -> list[Cells]:
        visit = functools.partial(_tally, self._binning(edges), self.settings, self.bits)
        totals = self.sample.fold(visit, _merge_tallies)
        entries = weights = totals.pop(None)
        if self.sample.weights is not None:
            weights = sum(
                (limb_sums.astype(object) << shift for shift, limb_sums in totals.items()),
                entries * 0,
            )
        return [
            Cells(e, entries[i, : e.size + 1], weights[i, : e.size + 1])
            for i, e in enumerate(edges)
        ]

    def _sorted(self, pieces: "Pieces") -> Collected:
        values = np.concatenate(pieces[0])
        pieces[0].clear()
        if self.bits is None:
            values.sort()
            return Collected(values, None)
        order = values.argsort()
        return Collected(
            values[order], np.cumsum(as_integers(np.concatenate(pieces[1])[order], self.bits))
        )


Pieces: TypeAlias = tuple[list[HostArray], list[HostArray]]  # Of one feature's values and weights.


def _spaced(n: int, step: int) -> HostArray | slice:
    """About one of every `step` positions. They are jittered, so that no period hides a value."""
    if step == 1:
        return slice(None)
    starts = np.arange(0, n, step)
    return np.minimum(starts + np.random.default_rng(n).integers(step, size=starts.size), n - 1)


def _draw(step: int, block: Block) -> tuple[list[Pieces], Bits | None]:
    rows = _spaced(len(block.values), step)
    values = block.values[rows]
    present = values == values if block.mask is None else (values == values) & ~block.mask[rows]
    weights = None if block.weights is None else block.weights[rows]
    drawn = [
        ([column[kept]], [] if weights is None else [weights[kept]])
        for column, kept in zip(values.T, present.T, strict=True)
    ]
    return drawn, None if block.weights is None else bits_of(block.weights)


def _merge_lists(first: list[Pieces], second: list[Pieces]) -> list[Pieces]:
    return [(a[0] + b[0], a[1] + b[1]) for a, b in zip(first, second, strict=True)]


def _merge_draws(first: Any, second: Any) -> tuple[list[Pieces], Bits | None]:
    return _merge_lists(first[0], second[0]), merged_bits(first[1], second[1])


def _run(binning: Binning, settings: Settings, block: Block, sink: Sink, out: Any = None) -> Any:
    return execute(
        Job((binning,), Data([host_column(block.values, block.mask)]), sink, out, settings)
    )


def _tally(
    binning: Binning, settings: Settings, bits: Bits | None, block: Block
) -> dict[Any, HostArray]:
    """Each cell's entries under None, and the sum of each limb of the weights under its shift."""
    count = count_for(None, HOST)
    totals = {None: _run(binning, settings, block, Reduce(count, kept=(1,)))["total"]}
    for shift, limb in limbs(block.weights, bits) if bits and block.weights is not None else ():
        weights = host_column(np.broadcast_to(limb[:, None], block.values.shape))
        totals[shift] = _run(binning, settings, block, Reduce(count, weights, kept=(1,)))["total"]  # type: ignore[index]
    return totals


def _merge_tallies(
    first: dict[Any, HostArray], second: dict[Any, HostArray]
) -> dict[Any, HostArray]:
    return first | {
        key: sums + first[key] if key in first else sums for key, sums in second.items()
    }


def _collect(
    binning: Binning, settings: Settings, flags: HostArray, steps: list[int], block: Block
) -> list[Pieces]:
    sink = Lookup(host_column(flags), binning.starts(1)[:-1], np.array(False))
    is_wanted = _run(binning, settings, block, sink, np.empty(block.values.shape, bool, "F"))
    collected = []
    for feature, step in enumerate(steps):
        rows = np.flatnonzero(is_wanted[:, feature])
        rows = rows[_spaced(rows.size, step)]
        weights = [] if block.weights is None else [block.weights[rows]]
        collected.append(([block.values[:, feature][rows]], weights))
    return collected
