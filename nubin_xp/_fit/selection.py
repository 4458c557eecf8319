"""Finds the values at given positions of a feature, exactly, in passes and with no full sort.

One pass draws pivots, which cut the values into cells, and a second counts each cell. A third
collects only the cells that hold a wanted position. A cell with one value needs no collecting, and
cells that are too large are cut again.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._arrays import HostArray
from .._arrays.placement import HOST
from .._config import Settings, settings
from .._dispatch import execute
from .._edges.binning import Binning
from .._edges.thresholds import next_above
from .._inputs.column import host_column
from .._ops import Job, Operation, Reduce
from .._ops.count import choose_count_reduction
from .._ops.lookup import Lookup
from .._pairing.data import Data
from .._split.dask_graphs import worker_settings
from .edge_rules import EdgeRule, find_edges, freeze_edges
from .samples import (
    BatchSource,
    FeatureGroup,
    FeatureRows,
    RowBlock,
    changed_sample_error,
    concatenate_exactly,
)
from .sorted_values import OrderStatistics, Query, SortedFeature, drop_repeats, sort_entries

# A feature with so few rows is simply sorted, if all features together have so few values.
_SORTED_ROWS, _SORTED_VALUES = 2**16, 2**20
_MAX_COLLECTED = 2**23
_DRAWS_PER_PIVOT, _MAX_PIVOTS = 2, 2**19

SampleSource: TypeAlias = FeatureGroup | BatchSource


class SamplePass(Protocol):
    def visit(self, piece: FeatureRows) -> Any:
        """Return what the pass finds in these rows. The result shares no memory with them."""

    def merge(self, first: Any, second: Any) -> Any: ...


def fit_by_passes(source: SampleSource, n_bins: list[int], rule: EdgeRule) -> dict[int, HostArray]:
    """Return each feature's edges. One reading of the source serves the next pass of them all."""
    queries = {feature: _query_edges(source, n_bins[feature], rule) for feature in source.features}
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
        replies = source.reduce_blocks(
            functools.partial(_visit_features, passes), functools.partial(_merge_features, passes)
        )


def _visit_features(passes: dict[int, SamplePass], block: RowBlock) -> dict[int, Any]:
    if not all(isinstance(passes[f], SubsamplePass) for f in block.features if f in passes):
        block = block.make_contiguous()
    features = enumerate(block.features)
    return {f: passes[f].visit(block.select_feature(row)) for row, f in features if f in passes}


def _merge_features(
    passes: dict[int, SamplePass], first: dict[int, Any], second: dict[int, Any]
) -> dict[int, Any]:
    for f, found in second.items():
        first[f] = passes[f].merge(first[f], found) if f in first else found
    return first


class Entries(NamedTuple):
    """Some of a feature's values that are not missing, and their weights if it has any."""

    values: list[HostArray]
    weights: list[HostArray]

    def extend(self, more: "Entries") -> "Entries":
        self.values.extend(more.values)
        self.weights.extend(more.weights)
        return self

    def pop_all(self) -> tuple[HostArray, HostArray | None]:
        """Return the values and the weights as one array each, and free their parts."""
        values = concatenate_exactly(self.values)
        weights = concatenate_exactly(self.weights) if self.weights else None
        self.values.clear()
        self.weights.clear()
        return values, weights


@functools.lru_cache(maxsize=2)
def _draw_positions(n: int, step: int) -> HostArray | slice:
    """Pick about one in `step` of n positions, with jitter so that no period hides a value."""
    if step == 1:
        return slice(None)
    starts = np.arange(0, n, step)
    return np.minimum(starts + np.random.default_rng(n).integers(step, size=starts.size), n - 1)


def gather_present(piece: FeatureRows, rows: HostArray | slice) -> Entries:
    """Copy those of the given rows that are not missing."""
    values = piece.values[rows]
    is_present = values == values if piece.mask is None else (values == values) & ~piece.mask[rows]
    take = np.copy if is_present.all() else operator.itemgetter(is_present)
    return Entries([take(values)], [take(piece.weights.values[rows])] if piece.weights else [])


class ExtremesPass:
    """Finds the least and the greatest value, or an empty array if there is none."""

    def visit(self, piece: FeatureRows) -> HostArray:
        return self._find_ends(piece.values if piece.mask is None else piece.values[~piece.mask])

    def merge(self, first: HostArray, second: HostArray) -> HostArray:
        return self._find_ends(concatenate_exactly([first, second]))

    def _find_ends(self, values: HostArray) -> HostArray:
        if values.size == 0:
            return values.copy()
        ends = np.array([values.min(), values.max()], values.dtype)
        return ends if ends[0] == ends[0] else self._find_ends(values[values == values])


class Subsample(NamedTuple):
    entries: Entries
    n_rows: int  # The number that they were drawn from.
    step: int


class SubsamplePass(NamedTuple):
    """Draws one row in so many, and thins the draw out as more rows turn up."""

    sizes_for: Callable[[int], "SelectionSizes"]  # It takes a number of rows.
    least_step: int

    def visit(self, piece: FeatureRows) -> Subsample:
        n_rows = piece.values.size
        step = max(self.least_step, self.sizes_for(n_rows).step)
        return Subsample(gather_present(piece, _draw_positions(n_rows, step)), n_rows, step)

    def merge(self, first: Subsample, second: Subsample) -> Subsample:
        n_rows = first.n_rows + second.n_rows
        step = max(first.step, second.step, self.sizes_for(n_rows).step)
        entries = _thin_subsample(first, step).extend(_thin_subsample(second, step))
        return Subsample(entries, n_rows, step)


def _thin_subsample(drawn: Subsample, step: int) -> Entries:
    if drawn.step == step:
        return drawn.entries
    values, _ = drawn.entries.pop_all()  # Pivots need no weights.
    return Entries([values[_draw_positions(values.size, step // drawn.step)]], [])


def _run_operation(binning: Binning, settings: Settings, piece: FeatureRows, op: Operation) -> Any:
    data = Data([host_column(piece.values, piece.mask)])
    return execute(Job((binning,), data, op, None, settings))


class CountPass(NamedTuple):
    """Counts each cell's entries, under None, and sums each limb of weights, under its power."""

    cells: Binning
    settings: Settings

    def visit(self, piece: FeatureRows) -> dict[int | None, HostArray]:
        count, limbs = (
            choose_count_reduction(None, HOST),
            piece.weights.limbs if piece.weights else {},
        )
        ops: dict[int | None, Operation] = {None: Reduce(count)}
        ops |= {power: Reduce(count, host_column(limb)) for power, limb in limbs.items()}
        run = functools.partial(_run_operation, self.cells, self.settings, piece)
        return {power: run(op)["total"] for power, op in ops.items()}

    def merge(self, first: dict[Any, HostArray], second: dict[Any, HostArray]) -> Any:
        return first | {k: sums + first[k] if k in first else sums for k, sums in second.items()}


class CollectPass(NamedTuple):
    """Collects the entries of the wanted cells, or one of every `step` of them."""

    cells: Binning
    is_wanted: HostArray
    step: int
    settings: Settings

    def visit(self, piece: FeatureRows) -> Entries:
        op = Lookup(host_column(self.is_wanted), None, np.array(False))
        rows = np.flatnonzero(_run_operation(self.cells, self.settings, piece, op))
        return gather_present(piece, rows[_draw_positions(rows.size, self.step)])

    def merge(self, first: Entries, second: Entries) -> Entries:
        return first.extend(second)


class SelectionSizes(NamedTuple):
    """Sizes that let memory and sorting grow only as the root of rows times bins."""

    step: int  # The distance between drawn rows: a power of two.
    n_pivots: int
    max_collected: int


def choose_sizes(n_bins: int, n_features: int, n_rows: int) -> SelectionSizes:
    n_bins = min(n_bins, n_rows)
    n_pivots = max(min(math.isqrt(n_rows * n_bins) * 2 // 3, _MAX_PIVOTS), 8 * n_bins, 32)
    is_small = n_rows <= max(min(_SORTED_ROWS, _SORTED_VALUES // n_features), 32 * n_bins)
    step = 1 if is_small else 1 << (n_rows // (_DRAWS_PER_PIVOT * n_pivots)).bit_length() - 1
    usual = (n_bins + 4) * n_rows // n_pivots  # A cell for each edge. Midpoints take two.
    max_collected = max(min(10 * usual, _MAX_COLLECTED), _SORTED_ROWS, 8 * n_bins)
    return SelectionSizes(step, n_pivots, max_collected)


def _query_edges(source: SampleSource, n_bins: int, rule: EdgeRule) -> Query[HostArray]:
    """Sort a short feature, or partition a long one, and then find its edges."""
    if n_bins == 1:
        return freeze_edges((yield ExtremesPass()))
    sizes_for = functools.partial(choose_sizes, n_bins, len(source.features))
    least_step = 1 if math.isnan(source.n_rows) else sizes_for(int(source.n_rows)).step
    drawn = yield SubsamplePass(sizes_for, least_step)
    if drawn.step == 1:
        return (yield from find_edges(sort_entries(*drawn.entries.pop_all()), n_bins, rule))
    in_force = worker_settings(settings()) if source.is_lazy else settings()
    feature = PartitionedFeature(sizes_for(drawn.n_rows), in_force, rule)
    yield from feature.partition(None, drawn.entries.pop_all()[0])
    return (yield from find_edges(feature, n_bins, rule))


class PartitionedFeature:
    """A feature as cells with known weights, some of which have been collected."""

    def __init__(self, sizes: SelectionSizes, settings: Settings, rule: EdgeRule) -> None:
        self.sizes, self.settings, self.rule = sizes, settings, rule

    def partition(self, known: HostArray | None, drawn: HostArray) -> Query[None]:
        """Add pivots from a draw to the known edges of the cells, and count the cells."""
        self.edges = edges = _add_pivots(known, drawn, self.sizes.n_pivots)
        del drawn
        totals = yield CountPass(Binning([edges]), self.settings)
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
            above = next_above(edges)
            self.is_mixed[1:] &= np.append(above[:-1] < edges[1:], above[-1] != edges[-1])
        self.is_collected, self.collected = np.zeros(edges.size + 1, bool), SortedFeature(edges[:0])

    def select(self, positions: HostArray, heavier_than: int | None) -> Query[OrderStatistics]:
        if heavier_than is not None:
            cells = self.ends.searchsorted(positions, "right")
            may_be_heavy = self.weights[cells] > heavier_than
            positions = positions[may_be_heavy]
            fits = self.entries[self.is_mixed].sum() <= self.sizes.max_collected
            if fits and not self._has_values_of(cells[may_be_heavy]):
                # Collecting all saves a pass for each later question.
                yield from self._collect(np.flatnonzero(self.is_mixed))
        while not self._has_values_of(cells := self.ends.searchsorted(positions, "right")):
            yield from self._collect(cells)
        inside, ends = self.is_collected[cells], self.ends[cells]
        values = np.empty(cells.size, self.edges.dtype)
        values[~inside], starts = self.edges[cells[~inside] - 1], ends - self.weights[cells]
        skipped = np.cumsum(np.where(self.is_collected, 0, self.weights))[cells[inside]]
        found = yield from self.collected.select(positions[inside] - skipped, None)
        values[inside] = found.values
        starts[inside], ends[inside] = found.starts + skipped, found.ends + skipped
        return OrderStatistics(values, starts, ends)

    def _has_values_of(self, cells: HostArray) -> bool:
        return not np.any(self.is_mixed[cells] & ~self.is_collected[cells])

    def _collect(self, cells: HostArray) -> Query[None]:
        """Collect and sort the cells' entries. If they are too many, cut the cells finer."""
        is_wanted, filled = np.zeros_like(self.is_collected), np.flatnonzero(self.entries)
        # The rules go on to ask for the extremes, and for their neighbours.
        is_wanted[np.concatenate([cells, filled[:2], filled[-2:]])] = True
        if step := self.rule.find_neighbour_side(self.edges.dtype):
            # A value at the end of its cell has its neighbour in the next one.
            is_wanted[filled.take(filled.searchsorted(cells) + step, mode="clip")] = True
        is_wanted &= self.is_mixed
        size, draws = int(self.entries[is_wanted].sum()), _DRAWS_PER_PIVOT * self.sizes.n_pivots
        step = 1 if size <= self.sizes.max_collected else max(size // draws, 2)
        # Only the edges around wanted cells matter now, and their table is far smaller.
        turns = np.flatnonzero(is_wanted[1:] != is_wanted[:-1])
        flags = is_wanted[np.append(0, turns + 1)]
        entries = yield CollectPass(Binning([self.edges[turns]]), flags, step, self.settings)
        if step > 1:
            totals = self.n_entries, self.total, self.unit
            yield from self.partition(self.edges, entries.pop_all()[0])
            if totals != (self.n_entries, self.total, self.unit):
                raise changed_sample_error()
            return
        values, weights = entries.pop_all()
        self.is_collected, self.collected = is_wanted, sort_entries(values, weights, self.unit)
        self._check_collected()

    def _check_collected(self) -> None:
        """Raise if a collected cell differs from what was counted in it."""
        values: Any = self.collected.values
        ranks = values.searchsorted(self.edges[self.is_collected[:-1]])
        ranks = np.append(ranks, values.size) if self.is_collected[-1] else ranks
        entries, weights = (np.cumsum(a[self.is_collected]) for a in (self.entries, self.weights))
        if np.any(ranks != entries) or np.any(self.collected.weight_before(ranks) != weights):
            raise changed_sample_error()


def _add_pivots(known: HostArray | None, drawn: HostArray, n_pivots: int) -> HostArray:
    """Return the edges of the cells. A pivot that was drawn twice gets a cell to itself.

    Such a pivot is likely a tie. In later rounds every pivot gets its own cell, so that each round
    leaves fewer values to be collected.
    """
    drawn.sort()
    at = np.arange(0, drawn.size, max(drawn.size // n_pivots, 1))
    pivots, before, after = drawn[at], drawn[at - 1], drawn.take(at + 1, mode="wrap")
    if known is None:
        parts = [pivots, next_above(pivots[(pivots == before) | (pivots == after)])]
    else:
        parts = [known, pivots, next_above(pivots)]
    return drop_repeats(np.sort(np.concatenate(parts)))
