"""The table that the portable and CUDA engines read: all features end to end, with no padding.

Its grid is the one that leaves the fewest thresholds sharing a cell, within a size that caches.
The choice changes only speed, and is checked, so it cannot make a call fail. Nothing in it is
subnormal, so it is the same under flush-to-zero.
"""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .. import _method
from .._arrays import HostArray, HostDType
from .._arrays.library import NUMPY
from .grid import (
    ONE_CELL,
    Grid,
    find_cells,
    grid_dtype,
    make_logarithmic_grid,
    make_uniform_grid,
    max_safe_magnitude,
    min_safe_magnitude,
)
from .thresholds import Thresholds

# The grids that a library can compute: it may lack a bit view, or wide enough floats.
# "sums" also lets a single feature add up the cells of several grids.
Grids: TypeAlias = Literal["sums", "any", "uniform", "none"]
CACHED_CELLS = 2**15  # Features share this many, so that the table stays in cache.
_LEAST_CELLS = 2**11


class Table(NamedTuple):
    thresholds: Thresholds
    grids: list[Grid]
    # For each cell, where its thresholds start. Each feature has one more entry, for their end.
    first: HostArray
    cell_starts: HostArray  # Where each feature's entries of `first` begin.
    fullest: int
    terms: tuple[Grid, ...] = ()  # Their cells are added to those of a single feature's grid.

    @property
    def nbytes(self) -> int:
        return self.first.nbytes + self.thresholds.values.nbytes


def build_table(
    thresholds: Thresholds,
    cells: int | None,
    grids: Grids,
    cached_cells: int = CACHED_CELLS,
    *,
    for_compiler: bool = False,
) -> Table:
    """Choose each feature's grid, and count the thresholds in its cells.

    `cells` forces the paper's grid. A table `for_compiler` stays exact if the arithmetic of the
    cells is rewritten, and so rounds otherwise than it does here.
    """
    n_features, real = thresholds.n_edges.size, grid_dtype(thresholds.values.dtype)
    share = max(cached_cells // max(n_features, 1), min(_LEAST_CELLS, cached_cells))
    position = np.int32 if thresholds.values.size < 2**31 else np.int64
    chosen, firsts, fullest = [], [], 0
    terms: list[Grid] = []
    with np.errstate(all="ignore"):
        for feature in range(n_features):
            reals = thresholds.of(feature).astype(real, copy=False)
            if grids == "none":
                grid = ONE_CELL
            elif cells is not None:
                grid = _make_paper_grid(reals, min(cells, most_cells(reals.size)))
            else:
                grid = choose_grid(reals, share, allow_logarithmic=grids != "uniform")
            grid = grid if _is_sound(grid, reals) else ONE_CELL
            if grids == "sums" and n_features == 1 and cells is None:
                summed = choose_terms(reals, grid, share)
                if all(_is_sound(each, reals) for each in summed):
                    grid, *terms = summed
            if for_compiler:
                grid, *terms = (_coarsen_for_rounding(each, real) for each in (grid, *terms))
            if for_compiler and grids == "uniform":  # An export has no other kind.
                grid = _snap_to_identities(grid, real)
            count = _count_with_rounding if for_compiler else _count_thresholds
            first, most_in_cell = count(reals, [grid, *terms])
            chosen.append(grid)
            firsts.append(first + position(thresholds.starts[feature]))
            fullest = max(fullest, most_in_cell)
    cell_starts = np.cumsum([0, *(len(first) for first in firsts)])[:-1]
    first = np.concatenate([np.empty(0, position), *firsts])
    return Table(thresholds, chosen, first, cell_starts, fullest, tuple(terms))


def _count_thresholds(reals: HostArray, terms: list[Grid]) -> tuple[HostArray, int]:
    """Return the number of thresholds before each cell, and the most that share one."""
    homes: Any = sum(find_cells(term, reals, np.int32, NUMPY) for term in terms)
    n_cells = sum(term.last_cell for term in terms) + 1
    table = _method.build_table(reals, homes, n_cells, np.inf, NUMPY.xp)
    return table.first, table.fullest


def _rounding_error(grid: Grid, real: HostDType) -> float:
    """Bound, in cells, the error of any way to compute ``(x - lo) * scale`` within the grid.

    A compiler may expand the product, or fuse it. A logarithmic grid offers it no such choice.
    """
    return 8 * float(np.finfo(real).eps) * max(abs(grid.lo), abs(grid.hi)) * float(grid.scale)


def _coarsen_for_rounding(grid: Grid, real: HostDType) -> Grid:
    """Widen the cells if need be, so that rounding moves no value by more than half of one."""
    if (error := _rounding_error(grid, real)) <= 0.5:
        return grid
    n_cells = int(grid.last_cell / (2 * error))
    return make_uniform_grid(grid.lo, grid.hi, n_cells, real) if n_cells > 1 else ONE_CELL


def _snap_to_identities(grid: Grid, real: HostDType) -> Grid:
    """Make a `lo` that is nearly 0 exactly 0, and a `scale` that is nearly 1 exactly 1.

    ONNX's optimisers drop a subtraction of up to 1e-8, and a factor within 1e-5 of 1.
    """
    if 0 < abs(grid.lo) < 2e-8:
        from_zero = make_uniform_grid(0.0, grid.hi, grid.last_cell + 1, real)
        grid = _coarsen_for_rounding(from_zero, real)
    if abs(grid.scale - 1) < 2e-5:
        grid = grid._replace(scale=1.0, last_cell=int(grid.hi - grid.lo))
    return grid


def _count_with_rounding(reals: HostArray, terms: list[Grid]) -> tuple[HostArray, int]:
    """Count as `_count_thresholds` does, with a threshold near a border in both of its cells."""
    lowest, highest = np.zeros((2, reals.size), np.int64)
    for term in terms:
        if term.logarithmic:
            exact, error = np.asarray(find_cells(term, reals, np.int64, NUMPY)), 0.0
        else:
            clamped = np.clip(reals.astype(np.float64), term.lo, term.hi)
            exact, error = (clamped - term.lo) * term.scale, _rounding_error(term, reals.dtype)
        lowest += (exact - error).astype(np.int64)  # This truncates, so none is negative.
        highest += (exact + error).astype(np.int64)
    cells = np.arange(sum(term.last_cell + 1 for term in terms) + 1)  # Each may overshoot by one.
    first = highest.searchsorted(cells).astype(np.int32)
    return first, int(np.max(lowest.searchsorted(cells, "right") - first))


def most_cells(n_edges: int) -> int:
    """Return the limit on a feature's cells, which holds even if `cells` asks for more."""
    return 64 * n_edges + 2**13


def _is_sound(grid: Grid, reals: HostArray) -> bool:
    """Check that every value gets a cell, in a table of a sane size. One cell serves any edges."""
    ends = np.asarray(find_cells(grid, np.array([-np.inf, np.inf], reals.dtype), np.int64, NUMPY))
    return bool(0 <= ends[0] <= ends[1] <= grid.last_cell < most_cells(reals.size))


CELLS_PER_EDGE = 16
# Fewer would crowd too many cells; more would take a table past 64 bytes an edge.
LEAST_CELLS_PER_EDGE = 2.5
_SAMPLED_GAPS = 256
_MARGIN = 2  # Spare cells at each end, so that values out of range meet no crowd.
_MOST_TERMS = 5
# The time of a term, and of one step of the search in a cell, in passes over an array.
_UNIFORM_PASSES, _LOGARITHM_PASSES, _STEP_PASSES = 6, 11, 8


class _Cluster(NamedTuple):
    reals: HostArray
    grid: Grid
    fullest: int


class _Candidates(NamedTuple):
    """The grids to choose from, with a row for each. A uniform grid has a knee of 0."""

    lo: HostArray
    hi: HostArray
    centre: HostArray
    knee: HostArray


def _make_paper_grid(reals: HostArray, n_cells: int) -> Grid:
    """Lay `n_cells` equal cells from the first finite threshold to the last."""
    points = _find_distinct_points(reals)
    if points.size < 2:
        return ONE_CELL
    return make_uniform_grid(float(points[0]), float(points[-1]), n_cells, reals.dtype)


def choose_grid(reals: HostArray, cached_cells: int, *, allow_logarithmic: bool) -> Grid:
    """Choose the grid that best separates the thresholds. `cached_cells` fit in the cache."""
    real, points = reals.dtype, _find_distinct_points(reals)
    if points.size < 2:
        point = float(points[0]) if points.size else 0.0
        reach = max(abs(point), 1.0)
        return (
            make_uniform_grid(point - reach, point + reach, 3, real) if reals.size > 1 else ONE_CELL
        )
    wanted = CELLS_PER_EDGE * max(points.size, 32)
    budget = max(min(wanted, cached_cells), LEAST_CELLS_PER_EDGE * points.size)
    sampled = np.arange(0, points.size - 1, -(-(points.size - 1) // _SAMPLED_GAPS))
    starts, gaps = points[sampled], points[sampled + 1] - points[sampled]

    candidates = _Candidates(*np.array([[[points[0]]], [[points[-1]]], [[0]], [[0]]]))
    costs, room = _estimate_crowding(candidates, starts, gaps, budget, real)
    # Scattered edges share a cell half as often as this, and no grid does better on those.
    if costs[0] > points.size / budget:
        candidates = _list_candidates(points, starts[gaps.argmin()], real, allow_logarithmic)
        costs, room = _estimate_crowding(candidates, starts, gaps, budget, real)
    best = int(costs.argmin())
    lo, hi, centre, knee = (float(column[best, 0]) for column in candidates)
    if sampled.size == points.size - 1 or room[best] > 4:
        budget /= min(max(float(room[best]) / 2, 1), budget / points.size)

    if knee == 0:
        margin = _MARGIN * (hi - lo) / budget
        return make_uniform_grid(lo - margin, hi + margin, int(budget) + 2 * _MARGIN, real)
    fineness = int(_choose_fineness(_Candidates(*np.array([lo, hi, centre, knee])), budget, real))
    growth = _MARGIN * math.ldexp(1, -fineness)
    lo, hi = lo - growth * (abs(lo - centre) + knee), hi + growth * (abs(hi - centre) + knee)
    return make_logarithmic_grid(lo, hi, centre, knee, fineness, real)


def choose_terms(reals: HostArray, whole: Grid, cached_cells: int) -> list[Grid]:
    """Choose grids whose cells are added up: one for each cluster of thresholds, or `whole`.

    The most crowded part is cut at its widest gap, again and again, and the quickest sum wins.
    """
    parts = [_Cluster(reals, whole, _count_fullest_cell(whole, reals))]
    best = parts
    while len(parts) < _MOST_TERMS and _estimate_passes(
        parts, fullest=1
    ) + _UNIFORM_PASSES < _estimate_passes(best):
        worst = max(parts, key=lambda part: part.fullest)
        points = _find_distinct_points(worst.reals)
        if points.size < 2:
            break
        cut = worst.reals.searchsorted(points[np.diff(points).argmax()], "right")
        parts = [part for part in parts if part is not worst]
        for half in np.split(worst.reals, [cut]):
            grid = choose_grid(half, cached_cells * half.size // reals.size, allow_logarithmic=True)
            parts.append(_Cluster(half, grid, _count_fullest_cell(grid, half)))
        best = min(best, parts, key=_estimate_passes)
    return [part.grid for part in best]


def _count_fullest_cell(grid: Grid, reals: HostArray) -> int:
    cells = np.asarray(find_cells(grid, reals, np.int64, NUMPY))
    return int(np.unique(cells, return_counts=True)[1].max(initial=0))


def _estimate_passes(parts: list[_Cluster], fullest: int | None = None) -> int:
    steps = (fullest or max(part.fullest for part in parts)).bit_length()
    terms = (_LOGARITHM_PASSES if part.grid.logarithmic else _UNIFORM_PASSES for part in parts)
    return sum(terms) + steps * _STEP_PASSES


def _find_distinct_points(reals: HostArray) -> HostArray:
    """Return the distinct thresholds that a grid can span. Tiny ones count as zero."""
    size = np.abs(reals)
    points = np.where(size < min_safe_magnitude(reals.dtype), 0, reals)[
        size < max_safe_magnitude(reals.dtype)
    ]
    distinct = np.ones(points.size, bool)
    distinct[1:] = points[1:] > points[:-1]
    return points[distinct].astype(np.float64)


def _list_candidates(
    points: HostArray, densest: float, real: HostDType, allow_logarithmic: bool
) -> _Candidates:
    n = points.size
    shapes = [(0.0, 0.0)]
    if allow_logarithmic:
        spread = points[:: -(-n // _SAMPLED_GAPS)]
        ranks = [1, spread.size // 16, spread.size // 4, spread.size // 2]
        for centre in sorted({0.0, points[0], points[n // 2], points[-1], densest}):
            distances = np.sort(np.abs(spread - centre))[ranks]
            knees = np.maximum(distances, min_safe_magnitude(real))
            shapes += [(centre, knee) for knee in sorted(set(knees.tolist()))]
    # Outliers and sentinels can be left to the end cells.
    trims = sorted({0, min(1, (n - 2) // 2), n // 128 if n > 512 else 0})
    rows = [(points[trim], points[-1 - trim], *shape) for trim in trims for shape in shapes]
    return _Candidates(*np.array(rows).T[:, :, None])


def _choose_fineness(grids: _Candidates, budget: float, real: HostDType) -> HostArray:
    """Find the most cells for each doubling that the budget allows, as a power of two."""

    def doublings(end: HostArray) -> HostArray:
        offset = end - grids.centre
        return np.sign(offset) * (np.log2(np.abs(offset) + grids.knee) - np.log2(grids.knee))

    # A bit pattern climbs up to 1.39 times as fast as a logarithm, but never gains 0.09 on it.
    span = doublings(grids.hi) - doublings(grids.lo)
    span = np.minimum(1.39 * span, span + 0.18)
    # Unlike `clip`, these drop NaN, so every estimate is a fineness that a grid can have.
    return np.fmin(np.fmax(np.floor(np.log2(budget / span)), 0), np.finfo(real).nmant)


def _estimate_crowding(
    grids: _Candidates, starts: HostArray, gaps: HostArray, budget: float, real: HostDType
) -> tuple[HostArray, HostArray]:
    """Estimate for each grid the share of gaps within one cell, and the least gap in cells."""
    logarithmic = grids.knee > 0
    widths = (grids.hi - grids.lo) / budget
    if logarithmic.any():
        growing = (np.abs(starts - grids.centre) + grids.knee) / 2 ** _choose_fineness(
            grids, budget, real
        )
        widths = np.where(logarithmic, growing, widths)
    in_cells = gaps / widths
    outside = (starts + gaps < grids.lo) | (starts > grids.hi)
    sharing = np.where(outside, 1, np.maximum(1 - in_cells, 0)).mean(axis=1)
    room = in_cells.min(axis=1)
    # Between equals, the uniform grid is cheaper to compute, and more room makes a smaller table.
    costs = sharing + 0.002 * logarithmic[:, 0] + 0.001 / (1 + room)
    return np.where(np.isnan(costs), np.inf, costs), room
