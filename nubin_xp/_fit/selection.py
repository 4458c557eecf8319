"""Finds the values at given positions of a feature, exactly, with no sort of it all.

One pass draws pivots, which cut the values into cells, and a second counts each cell. A third
collects only the cells that hold a wanted position. A cell with one value needs no collecting, and
cells that are too large are cut again.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arrays import HostArray
from .._arrays.placement import HOST
from .._calls.routes import execute
from .._config import Settings, settings
from .._edges.binning import Binning
from .._edges.thresholds import next_above
from .._inputs.column import host_column
from .._ops.job import Job, Operation, Reduce
from .._ops.maps import Lookup
from .._ops.reductions import count_for
from .._pairing.data import Data
from .batch_sources import changed_between_passes
from .edge_rules import Rule
from .samples import Block, Piece, concatenated
from .sorted_values import Found, Ordered, Query, Sorted, distinct, sort_entries


class Pass(Protocol):
    def visit(self, piece: Piece) -> Any:
        """The result shares no memory with the piece."""

    def merge(self, first: Any, second: Any) -> Any: ...


class Source(Protocol):
    @property
    def features(self) -> Sequence[int]: ...

    @property
    def n_rows(self) -> float:
        """NaN if that is not known yet."""

    @property
    def is_lazy(self) -> bool: ...

    def fold(self, visit: Callable[[Block], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """One pass."""


def run_together(source: Source, queries: dict[int, Query[Any]]) -> dict[int, Any]:
    """Each feature's answer. One reading of the source serves the next pass of them all."""
    answers, replies = {}, dict.fromkeys(queries)
    while True:
        passes = {}
        for feature in list(replies):
            try:
                passes[feature] = queries[feature].send(replies.pop(feature))
            except StopIteration as done:
                answers[feature] = done.value
        if not passes:
            return answers
        replies = source.fold(functools.partial(_visit, passes), functools.partial(_merge, passes))


def _visit(passes: dict[int, Pass], block: Block) -> dict[int, Any]:
    if not all(isinstance(passes[f], Draw) for f in block.features if f in passes):
        block = block.compact()
    features = enumerate(block.features)
    return {f: passes[f].visit(block.piece(row)) for row, f in features if f in passes}


def _merge(
    passes: dict[int, Pass], first: dict[int, Any], second: dict[int, Any]
) -> dict[int, Any]:
    for f, found in second.items():
        first[f] = passes[f].merge(first[f], found) if f in first else found
    return first


class Entries(NamedTuple):
    """Some of a feature's values that are not missing, and their weights if it has any."""

    values: list[HostArray]
    weights: list[HostArray]

    def extended(self, more: "Entries") -> "Entries":
        self.values.extend(more.values)
        self.weights.extend(more.weights)
        return self

    def pop_all(self) -> tuple[HostArray, HostArray | None]:
        """As two arrays. The parts are let go, to save memory."""
        joined = concatenated(self.values), concatenated(self.weights) if self.weights else None
        self.values.clear()
        self.weights.clear()
        return joined


@functools.lru_cache(maxsize=2)
def _spaced(n: int, step: int) -> HostArray | slice:
    """About one of every `step` positions. They are jittered, so that no period hides a value."""
    if step == 1:
        return slice(None)
    starts = np.arange(0, n, step)
    return np.minimum(starts + np.random.default_rng(n).integers(step, size=starts.size), n - 1)


def present_entries(piece: Piece, rows: HostArray | slice) -> Entries:
    values = piece.values[rows]
    kept = values == values if piece.mask is None else (values == values) & ~piece.mask[rows]
    take = np.copy if kept.all() else operator.itemgetter(kept)
    return Entries([take(values)], [take(piece.weights.values[rows])] if piece.weights else [])


class Extremes:
    """The least and the greatest value, or nothing."""

    def visit(self, piece: Piece) -> HostArray:
        return self._ends(piece.values if piece.mask is None else piece.values[~piece.mask])

    def merge(self, first: HostArray, second: HostArray) -> HostArray:
        return self._ends(concatenated([first, second]))

    def _ends(self, values: HostArray) -> HostArray:
        if values.size == 0:
            return values.copy()
        ends = np.array([values.min(), values.max()], values.dtype)
        return ends if ends[0] == ends[0] else self._ends(values[values == values])


class Drawn(NamedTuple):
    entries: Entries
    n_rows: int  # That they were drawn from.
    step: int


class Draw(NamedTuple):
    """One row in so many. The draw thins out as more rows turn up."""

    step_for: Callable[[int], int]  # A power of two, for that number of rows.
    least_step: int

    def visit(self, piece: Piece) -> Drawn:
        n_rows = piece.values.size
        step = max(self.least_step, self.step_for(n_rows))
        return Drawn(present_entries(piece, _spaced(n_rows, step)), n_rows, step)

    def merge(self, first: Drawn, second: Drawn) -> Drawn:
        n_rows = first.n_rows + second.n_rows
        step = max(first.step, second.step, self.step_for(n_rows))
        return Drawn(_thinned(first, step).extended(_thinned(second, step)), n_rows, step)


def _thinned(drawn: Drawn, step: int) -> Entries:
    if drawn.step == step:
        return drawn.entries
    values, _ = drawn.entries.pop_all()  # Pivots need no weights.
    return Entries([values[_spaced(values.size, step // drawn.step)]], [])


def _run(binning: Binning, settings: Settings, piece: Piece, sink: Operation) -> Any:
    data = Data([host_column(piece.values, piece.mask)])
    return execute(Job((binning,), data, sink, None, settings))


class Tally(NamedTuple):
    """Each cell's entries under None, and the sum of each limb of the weights under its power."""

    cells: Binning
    settings: Settings

    def visit(self, piece: Piece) -> dict[int | None, HostArray]:
        count, limbs = count_for(None, HOST), piece.weights.limbs if piece.weights else {}
        sinks: dict[int | None, Operation] = {None: Reduce(count)}
        sinks |= {power: Reduce(count, host_column(limb)) for power, limb in limbs.items()}
        return {k: _run(self.cells, self.settings, piece, s)["total"] for k, s in sinks.items()}

    def merge(self, first: dict[Any, HostArray], second: dict[Any, HostArray]) -> Any:
        return first | {k: sums + first[k] if k in first else sums for k, sums in second.items()}


class Collect(NamedTuple):
    """The entries of the wanted cells, or one of every `step` of them."""

    cells: Binning
    is_wanted: HostArray
    step: int
    settings: Settings

    def visit(self, piece: Piece) -> Entries:
        sink = Lookup(host_column(self.is_wanted), None, np.array(False))
        rows = np.flatnonzero(_run(self.cells, self.settings, piece, sink))
        rows = rows[_spaced(rows.size, self.step)]
        return Entries([piece.values[rows]], [piece.weights.values[rows]] if piece.weights else [])

    def merge(self, first: Entries, second: Entries) -> Entries:
        return first.extended(second)


# A feature with so few rows is simply sorted, if all features together have so few values.
_SORTED_ROWS, _SORTED_VALUES = 2**16, 2**20
_MOST_COLLECTED = 2**23
_DRAWS_PER_PIVOT, _MOST_PIVOTS = 4, 2**18


class Sizes(NamedTuple):
    """Memory and the work beyond the passes grow as the root of rows times bins."""

    step: int  # Between the rows that are drawn: a power of two.
    n_pivots: int
    most_collected: int


def sizes_for(n_bins: int, n_features: int, n_rows: int) -> Sizes:
    n_bins = min(n_bins, n_rows)
    n_pivots = max(min(math.isqrt(n_rows * n_bins) // 3, _MOST_PIVOTS), 4 * n_bins, 16)
    is_small = n_rows <= max(min(_SORTED_ROWS, _SORTED_VALUES // n_features), 32 * n_bins)
    step = 1 if is_small else 1 << (n_rows // (_DRAWS_PER_PIVOT * n_pivots)).bit_length() - 1
    usual = (n_bins + 4) * n_rows // n_pivots
    return Sizes(step, n_pivots, max(min(5 * usual, _MOST_COLLECTED), _SORTED_ROWS, 8 * n_bins))


def _step_for(n_bins: int, n_features: int, n_rows: int) -> int:
    return sizes_for(n_bins, n_features, n_rows).step


def put_in_order(source: Source, n_bins: int, rule: Rule) -> Query[Ordered]:
    """A feature of the source, ready to be asked for about `n_bins` positions at a time."""
    step_for = functools.partial(_step_for, n_bins, len(source.features))
    drawn = yield Draw(step_for, 1 if math.isnan(source.n_rows) else step_for(int(source.n_rows)))
    if drawn.step == 1:
        return sort_entries(*drawn.entries.pop_all())
    threads = settings().threads or (1 if source.is_lazy else None)
    selection = Selection(
        sizes_for(n_bins, len(source.features), drawn.n_rows), Settings("auto", threads), rule
    )
    yield from selection.cut(None, drawn.entries.pop_all()[0])
    return selection


class Selection:
    """A feature as cells with known weights, some of which have been collected."""

    def __init__(self, sizes: Sizes, settings: Settings, rule: Rule) -> None:
        self.sizes, self.settings, self.rule = sizes, settings, rule

    def cut(self, known: HostArray | None, drawn: HostArray) -> Query[None]:
        """Adds pivots from a draw to the known edges of the cells, and counts the cells."""
        self.edges = edges = _with_pivots(known, drawn, self.sizes.n_pivots)
        del drawn
        totals = yield Tally(Binning([edges]), self.settings)
        self.entries = self.weights = totals.pop(None)
        self.unit = min(totals, default=None)
        if totals:
            self.weights = sum(sums.astype(object) << p - self.unit for p, sums in totals.items())
        self.ends = np.cumsum(self.weights)
        self.total, self.n_entries = int(self.ends[-1]), int(self.entries.sum())
        self.position_dtype: Any = self.ends.dtype
        # Whether a cell has entries that might differ from its lower edge.
        self.is_mixed = self.entries > 0
        if edges.size:
            above = _next_above(edges)
            self.is_mixed[1:] &= np.append(above[:-1] < edges[1:], above[-1] != edges[-1])
        self.is_held, self.held = np.zeros(edges.size + 1, bool), Sorted(edges[:0])

    def at(self, positions: HostArray) -> Query[Found]:
        while not self._has(homes := self.ends.searchsorted(positions, "right")):
            yield from self._collect(homes)
        inside, ends = self.is_held[homes], self.ends[homes]
        values = np.empty(homes.size, self.edges.dtype)
        values[~inside], starts = self.edges[homes[~inside] - 1], ends - self.weights[homes]
        skipped = np.cumsum(np.where(self.is_held, 0, self.weights))[homes[inside]]
        found = self.held.find(positions[inside] - skipped)
        values[inside] = found.values
        starts[inside], ends[inside] = found.starts + skipped, found.ends + skipped
        return Found(values, starts, ends)

    def heavy_at(self, positions: HostArray, limit: int) -> Query[Found]:
        homes = self.ends.searchsorted(positions, "right")
        may_be_heavy = self.weights[homes] > limit
        fits = self.entries[self.is_mixed].sum() <= self.sizes.most_collected
        if fits and not self._has(
            homes[may_be_heavy]
        ):  # That saves a pass for each later question.
            yield from self._collect(np.flatnonzero(self.is_mixed))
        return (yield from self.at(positions[may_be_heavy]))

    def _has(self, cells: HostArray) -> bool:
        return not np.any(self.is_mixed[cells] & ~self.is_held[cells])

    def _collect(self, cells: HostArray) -> Query[None]:
        """Where the cells hold too much, a draw from them cuts them finer instead."""
        is_wanted, filled = np.zeros_like(self.is_held), np.flatnonzero(self.entries)
        # The rules go on to ask for the extremes, and for their neighbours.
        is_wanted[np.concatenate([cells, filled[:2], filled[-2:]])] = True
        if step := self.rule.neighbour_step(self.edges.dtype):
            # A value at the end of its cell has its neighbour in the next one.
            is_wanted[filled.take(filled.searchsorted(cells) + step, mode="clip")] = True
        is_wanted &= self.is_mixed
        size, draws = int(self.entries[is_wanted].sum()), _DRAWS_PER_PIVOT * self.sizes.n_pivots
        step = 1 if size <= self.sizes.most_collected else max(size // draws, 2)
        # Only the edges around wanted cells matter now, and their table is far smaller.
        turns = np.flatnonzero(is_wanted[1:] != is_wanted[:-1])
        flags = is_wanted[np.append(0, turns + 1)]
        entries = yield Collect(Binning([self.edges[turns]]), flags, step, self.settings)
        if step > 1:
            totals = self.n_entries, self.total, self.unit
            yield from self.cut(self.edges, entries.pop_all()[0])
            if totals != (self.n_entries, self.total, self.unit):
                raise changed_between_passes()
            return
        values, weights = entries.pop_all()
        self.is_held, self.held = is_wanted, sort_entries(values, weights, self.unit)
        self._check_held()

    def _check_held(self) -> None:
        """Each collected cell must be as it was counted."""
        values: Any = self.held.values
        ranks = values.searchsorted(self.edges[self.is_held[:-1]])
        ranks = np.append(ranks, values.size) if self.is_held[-1] else ranks
        if not (
            np.array_equal(ranks, np.cumsum(self.entries[self.is_held]))
            and np.array_equal(self.held.before(ranks), np.cumsum(self.weights[self.is_held]))
        ):
            raise changed_between_passes()


def _with_pivots(known: HostArray | None, drawn: HostArray, n_pivots: int) -> HostArray:
    """A pivot that was drawn twice is likely a tie, so it gets a cell to itself.

    In later rounds every pivot does, so that each round leaves fewer values to be collected.
    """
    drawn.sort()
    at = np.arange(0, drawn.size, max(drawn.size // n_pivots, 1))
    pivots, before, after = drawn[at], drawn[at - 1], drawn.take(at + 1, mode="wrap")
    if known is None:
        parts = [pivots, _next_above(pivots[(pivots == before) | (pivots == after)])]
    else:
        parts = [known, pivots, _next_above(pivots)]
    return distinct(np.sort(np.concatenate(parts)))


def _next_above(values: HostArray) -> HostArray:
    if values.dtype.kind == "b":
        return np.ones_like(values)
    if values.dtype.kind in "mM":
        return next_above(values.view(np.int64)).view(values.dtype)
    return next_above(values)
