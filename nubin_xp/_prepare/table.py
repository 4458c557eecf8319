"""The table that the portable and CUDA engines read: all features end to end, with no padding."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .. import _method
from .._arrays.numpy import NUMPY
from .._arrays.typing import HostArray
from .grid import ONE_CELL, Grid, cell_of, real_dtype
from .grid_choice import choose_grid, choose_terms, paper_grid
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
                grid = paper_grid(reals, cells)
            else:
                grid = choose_grid(reals, share, allow_logarithmic=grids != "uniform")
            grid = grid if _is_sound(grid, reals, cells) else ONE_CELL
            if grids == "sums" and n_features == 1 and cells is None:
                summed = choose_terms(reals, grid, share)
                if all(_is_sound(each, reals, None) for each in summed):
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


def _is_sound(grid: Grid, reals: HostArray, cells: int | None) -> bool:
    """Whether every value gets a cell, in a table of a sane size. One cell serves any edges."""
    ends = np.asarray(cell_of(grid, np.array([-np.inf, np.inf], reals.dtype), np.int64, NUMPY))
    most = cells or 64 * reals.size + 2**13
    return bool(0 <= ends[0] <= ends[1] <= grid.last_cell < most)
