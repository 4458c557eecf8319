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
    cell_of,
    largest_safe,
    logarithmic_grid,
    real_dtype,
    smallest_safe,
    uniform_grid,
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
    thresholds: Thresholds, cells: int | None, grids: Grids, cached_cells: int = CACHED_CELLS
) -> Table:
    """`cells` forces the paper's grid."""
    n_features, real = thresholds.n_edges.size, real_dtype(thresholds.values.dtype)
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
                grid = paper_grid(reals, min(cells, most_cells(reals.size)))
            else:
                grid = choose_grid(reals, share, allow_logarithmic=grids != "uniform")
            grid = grid if _is_sound(grid, reals) else ONE_CELL
            if grids == "sums" and n_features == 1 and cells is None:
                summed = choose_terms(reals, grid, share)
                if all(_is_sound(each, reals) for each in summed):
                    grid, *terms = summed
            homes: Any = sum(cell_of(each, reals, np.int32, NUMPY) for each in (grid, *terms))
            n_cells = sum(each.last_cell for each in (grid, *terms)) + 1
            table = _method.build_table(reals, homes, n_cells, np.inf, NUMPY.xp)
            chosen.append(grid)
            firsts.append(table.first + position(thresholds.starts[feature]))
            fullest = max(fullest, table.fullest)
    cell_starts = np.cumsum([0, *(len(first) for first in firsts)])[:-1]
    first = np.concatenate([np.empty(0, position), *firsts])
    return Table(thresholds, chosen, first, cell_starts, fullest, tuple(terms))


def most_cells(n_edges: int) -> int:
    """Return the limit on a feature's cells, which holds even if `cells` asks for more."""
    return 64 * n_edges + 2**13


def _is_sound(grid: Grid, reals: HostArray) -> bool:
    """Whether every value gets a cell, in a table of a sane size. One cell serves any edges."""
    ends = np.asarray(cell_of(grid, np.array([-np.inf, np.inf], reals.dtype), np.int64, NUMPY))
    return bool(0 <= ends[0] <= ends[1] <= grid.last_cell < most_cells(reals.size))


CELLS_PER_EDGE = 16
# Fewer would crowd too many cells; more would take a table past 64 bytes an edge.
LEAST_CELLS_PER_EDGE = 2.5
_SAMPLED_GAPS = 256
_MARGIN = 2  # Spare cells at each end, so that values out of range meet no crowd.
_MOST_TERMS = 5
# The time of a term, and of one step of the search in a cell, in passes over an array.
_UNIFORM_PASSES, _LOGARITHM_PASSES, _STEP_PASSES = 6, 11, 8


class _Part(NamedTuple):
    reals: HostArray
    grid: Grid
    fullest: int


class _Candidates(NamedTuple):
    """Columns, with a row for each candidate. A uniform grid has a knee of 0."""

    lo: HostArray
    hi: HostArray
    centre: HostArray
    knee: HostArray


def paper_grid(reals: HostArray, n_cells: int) -> Grid:
    """`n_cells` equal cells from the first finite threshold to the last."""
    points = _distinct_points(reals)
    if points.size < 2:
        return ONE_CELL
    return uniform_grid(float(points[0]), float(points[-1]), n_cells, reals.dtype)


def choose_grid(reals: HostArray, cached_cells: int, *, allow_logarithmic: bool) -> Grid:
    """`cached_cells` is how many cells stay in cache."""
    real, points = reals.dtype, _distinct_points(reals)
    if points.size < 2:
        point = float(points[0]) if points.size else 0.0
        reach = max(abs(point), 1.0)
        return uniform_grid(point - reach, point + reach, 3, real) if reals.size > 1 else ONE_CELL
    wanted = CELLS_PER_EDGE * max(points.size, 32)
    budget = max(min(wanted, cached_cells), LEAST_CELLS_PER_EDGE * points.size)
    sampled = np.arange(0, points.size - 1, -(-(points.size - 1) // _SAMPLED_GAPS))
    starts, gaps = points[sampled], points[sampled + 1] - points[sampled]

    candidates = _Candidates(*np.array([[[points[0]]], [[points[-1]]], [[0]], [[0]]]))
    costs, room = _costs(candidates, starts, gaps, budget, real)
    # Scattered edges share a cell half as often as this, and no grid does better on those.
    if costs[0] > points.size / budget:
        candidates = _candidates(points, starts[gaps.argmin()], real, allow_logarithmic)
        costs, room = _costs(candidates, starts, gaps, budget, real)
    best = int(costs.argmin())
    lo, hi, centre, knee = (float(column[best, 0]) for column in candidates)
    if sampled.size == points.size - 1 or room[best] > 4:
        budget /= min(max(float(room[best]) / 2, 1), budget / points.size)

    if knee == 0:
        margin = _MARGIN * (hi - lo) / budget
        return uniform_grid(lo - margin, hi + margin, int(budget) + 2 * _MARGIN, real)
    fineness = int(_fineness(_Candidates(*np.array([lo, hi, centre, knee])), budget, real))
    growth = _MARGIN * math.ldexp(1, -fineness)
    lo, hi = lo - growth * (abs(lo - centre) + knee), hi + growth * (abs(hi - centre) + knee)
    return logarithmic_grid(lo, hi, centre, knee, fineness, real)


def choose_terms(reals: HostArray, whole: Grid, cached_cells: int) -> list[Grid]:
    """Grids whose cells are to be added up: one for each crowd of thresholds, or just `whole`.

    The most crowded part is cut at its widest gap, again and again, and the quickest sum wins.
    """
    parts = [_Part(reals, whole, _fullest(whole, reals))]
    best = parts
    while len(parts) < _MOST_TERMS and _passes(parts, fullest=1) + _UNIFORM_PASSES < _passes(best):
        worst = max(parts, key=lambda part: part.fullest)
        points = _distinct_points(worst.reals)
        if points.size < 2:
            break
        cut = worst.reals.searchsorted(points[np.diff(points).argmax()], "right")
        parts = [part for part in parts if part is not worst]
        for half in np.split(worst.reals, [cut]):
            grid = choose_grid(half, cached_cells * half.size // reals.size, allow_logarithmic=True)
            parts.append(_Part(half, grid, _fullest(grid, half)))
        best = min(best, parts, key=_passes)
    return [part.grid for part in best]


def _fullest(grid: Grid, reals: HostArray) -> int:
    cells = np.asarray(cell_of(grid, reals, np.int64, NUMPY))
    return int(np.unique(cells, return_counts=True)[1].max(initial=0))


def _passes(parts: list[_Part], fullest: int | None = None) -> int:
    steps = (fullest or max(part.fullest for part in parts)).bit_length()
    terms = (_LOGARITHM_PASSES if part.grid.logarithmic else _UNIFORM_PASSES for part in parts)
    return sum(terms) + steps * _STEP_PASSES


def _distinct_points(reals: HostArray) -> HostArray:
    """Thresholds too large for any grid fall in its end cells, and tiny ones count as zero."""
    size = np.abs(reals)
    points = np.where(size < smallest_safe(reals.dtype), 0, reals)[size < largest_safe(reals.dtype)]
    distinct = np.ones(points.size, bool)
    distinct[1:] = points[1:] > points[:-1]
    return points[distinct].astype(np.float64)


def _candidates(
    points: HostArray, densest: float, real: HostDType, allow_logarithmic: bool
) -> _Candidates:
    n = points.size
    shapes = [(0.0, 0.0)]
    if allow_logarithmic:
        spread = points[:: -(-n // _SAMPLED_GAPS)]
        ranks = [1, spread.size // 16, spread.size // 4, spread.size // 2]
        for centre in sorted({0.0, points[0], points[n // 2], points[-1], densest}):
            distances = np.sort(np.abs(spread - centre))[ranks]
            knees = np.maximum(distances, smallest_safe(real))
            shapes += [(centre, knee) for knee in sorted(set(knees.tolist()))]
    # Outliers and sentinels can be left to the end cells.
    trims = sorted({0, min(1, (n - 2) // 2), n // 128 if n > 512 else 0})
    rows = [(points[trim], points[-1 - trim], *shape) for trim in trims for shape in shapes]
    return _Candidates(*np.array(rows).T[:, :, None])


def _fineness(grids: _Candidates, budget: float, real: HostDType) -> HostArray:
    """The most cells for each doubling that the budget allows, as a power of two."""

    def doublings(end: HostArray) -> HostArray:
        offset = end - grids.centre
        return np.sign(offset) * (np.log2(np.abs(offset) + grids.knee) - np.log2(grids.knee))

    # A bit pattern climbs up to 1.39 times as fast as a logarithm, but never gains 0.09 on it.
    span = doublings(grids.hi) - doublings(grids.lo)
    span = np.minimum(1.39 * span, span + 0.18)
    # Unlike `clip`, these drop NaN, so every estimate is a fineness that a grid can have.
    return np.fmin(np.fmax(np.floor(np.log2(budget / span)), 0), np.finfo(real).nmant)


def _costs(
    grids: _Candidates, starts: HostArray, gaps: HostArray, budget: float, real: HostDType
) -> tuple[HostArray, HostArray]:
    """For each grid, the share of gaps likely to lie in one cell, and the least gap in cells."""
    logarithmic = grids.knee > 0
    widths = (grids.hi - grids.lo) / budget
    if logarithmic.any():
        growing = (np.abs(starts - grids.centre) + grids.knee) / 2 ** _fineness(grids, budget, real)
        widths = np.where(logarithmic, growing, widths)
    in_cells = gaps / widths
    outside = (starts + gaps < grids.lo) | (starts > grids.hi)
    sharing = np.where(outside, 1, np.maximum(1 - in_cells, 0)).mean(axis=1)
    room = in_cells.min(axis=1)
    # Between equals, the uniform grid is cheaper to compute, and more room makes a smaller table.
    costs = sharing + 0.002 * logarithmic[:, 0] + 0.001 / (1 + room)
    return np.where(np.isnan(costs), np.inf, costs), room
