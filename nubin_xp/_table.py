"""The table that every engine reads: a grid, and the first threshold of each of its cells."""

from typing import NamedTuple

import numpy as np

from ._dtypes import integer_range
from ._grid import Grid, cell_of, real_dtype
from ._libraries import NUMPY, Array, HostArray, Library
from ._thresholds import Thresholds, as_keys
from ._xp import add_at


class Table(NamedTuple):
    thresholds: Thresholds
    grid: Grid
    first: HostArray  # int32: one entry for each cell, and the total.
    fullest: int

    @property
    def steps(self) -> int:
        """Compares that settle any cell: none, one, two, or those of a bounded search."""
        return self.fullest.bit_length()

    def in_keys(self) -> tuple[HostArray, HostArray]:
        """For compiled kernels: an integer key for every edge, and the first slot of each cell."""
        values, n_passed, n_edges = self.thresholds
        live = as_keys(values)
        keys = np.full(n_edges, integer_range(live.dtype)[1], live.dtype)
        keys[n_passed : n_passed + live.size] = live
        return keys, self.first + np.int32(n_passed)


def as_reals(thresholds: Thresholds) -> HostArray:
    return thresholds.values.astype(real_dtype(thresholds.values.dtype), copy=False)


def build_table(thresholds: Thresholds, grid: Grid) -> Table:
    cells = cell_of(grid, as_reals(thresholds), np.intp, NUMPY)
    counts = occupancy(cells, grid.last_cell + 1, NUMPY)
    return Table(thresholds, grid, first_slots(counts, NUMPY), int(counts.max()))


def occupancy(threshold_cells: Array, n_cells: int, library: Library) -> Array:
    """Number of thresholds in each cell: the paper's H."""
    xp = library.xp
    ones = xp.ones_like(threshold_cells, dtype=xp.int32)
    return add_at(xp.zeros(n_cells, dtype=xp.int32), threshold_cells, ones, library)


def first_slots(counts: Array, library: Library) -> Array:
    """Number of thresholds that lie in earlier cells, for each cell: the paper's S."""
    return library.xp.cumulative_sum(counts, dtype=library.xp.int32, include_initial=True)
