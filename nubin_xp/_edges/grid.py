"""Cell functions: the paper's uniform one, and a logarithmic one for skewed edges.

Each is non-decreasing, which is all that `_method.py` asks. `cell_of` in _engines/cuda/slots.cuh
gives the same cells. The CPU kernels make their own grids.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _method
from .._arrays import Array, HostDType, LibraryDType
from .._arrays.library import NUMPY, Library


class Grid(NamedTuple):
    """A cell function's parameters: numbers, or arrays with one entry for each feature."""

    logarithmic: Any = False
    lo: Any = 0.0
    hi: Any = 0.0
    last_cell: Any = 0
    scale: Any = 0.0  # For the uniform grid; the rest are for the logarithmic one.
    centre: Any = 0.0
    knee: Any = 0.0  # Cells are even up to this distance from the centre, and grow beyond it.
    bias: Any = 0
    shift: Any = 0
    base: Any = 0


ONE_CELL = Grid()


def grid_dtype(compared: HostDType) -> HostDType:
    """Return the float dtype in which cells are computed."""
    return np.dtype(np.float32 if compared.itemsize == 4 else np.float64)


def _compute_uniform_cells(grid: Grid, x: Array, dtype: LibraryDType, library: Library) -> Array:
    return _method.compute_cells(x, grid.lo, grid.scale, dtype, library.xp)


def _compute_logarithmic_cells(
    grid: Grid, x: Array, dtype: LibraryDType, library: Library
) -> Array:
    """Compute cells from a float's bit pattern, which is monotone, and roughly its logarithm."""
    offset = x - grid.centre
    distance = (library.signed_bits(library.xp.abs(offset) + grid.knee) - grid.bias) >> grid.shift
    sign = library.signed_bits(offset) >> (8 * offset.dtype.itemsize - 1)
    return library.xp.astype((distance ^ sign) - (sign + grid.base), dtype, copy=False)


def find_cells(grid: Grid, x: Array, dtype: LibraryDType, library: Library) -> Array:
    """Find the cell of each value, given as `real_dtype`. NaN gets a cell that `take` accepts."""
    # Clamp before subtracting, so that a JIT cannot fuse the caller's multiply into it.
    x = library.clamp(x, grid.lo, grid.hi)
    if isinstance(grid.logarithmic, bool):
        function = _compute_logarithmic_cells if grid.logarithmic else _compute_uniform_cells
        return function(grid, x, dtype, library)
    return library.xp.where(
        grid.logarithmic,
        _compute_logarithmic_cells(grid, x, dtype, library),
        _compute_uniform_cells(grid, x, dtype, library),
    )


def min_safe_magnitude(real: HostDType) -> float:
    """Return a magnitude to which a subnormal adds nothing, flushed or not."""
    return math.ldexp(1.0, np.finfo(real).minexp + np.finfo(real).nmant + 8)


def max_safe_magnitude(real: HostDType) -> float:
    """Return a magnitude of which a few have a finite sum, and whose inverse is normal."""
    return math.ldexp(1.0, np.finfo(real).maxexp - 8)


def _round_to_safe(number: float, real: HostDType) -> float:
    if abs(number) < min_safe_magnitude(real):
        return 0.0
    return float(real.type(max(-max_safe_magnitude(real), min(number, max_safe_magnitude(real)))))


def make_uniform_grid(lo: float, hi: float, n_cells: int, real: HostDType) -> Grid:
    lo, hi = _round_to_safe(lo, real), _round_to_safe(hi, real)
    if hi - lo < min_safe_magnitude(real):
        return ONE_CELL
    scale, spare = real.type(min(n_cells / (hi - lo), max_safe_magnitude(real))), 0.5
    # Values are clamped to inside the last cell, so that no rounding can take them past it.
    while int((real.type(hi) - real.type(lo)) * scale) >= n_cells:
        hi, spare = max(_round_to_safe(lo + (n_cells - spare) / float(scale), real), lo), 2 * spare
    return Grid(False, lo, hi, n_cells - 1, scale=float(scale))


def make_logarithmic_grid(
    lo: float, hi: float, centre: float, knee: float, fineness: int, real: HostDType
) -> Grid:
    """Make a grid with 2**fineness cells each time that the distance from the centre doubles."""
    lo, hi, centre = (
        _round_to_safe(lo, real),
        _round_to_safe(hi, real),
        _round_to_safe(centre, real),
    )
    knee = _round_to_safe(max(knee, min_safe_magnitude(real)), real)
    # A cell is at most one doubling wide, so that no bit pattern here can overflow.
    shift = min(max(np.finfo(real).nmant - fineness, 0), np.finfo(real).nmant)
    # Half a cell on each side of the centre makes one cell of the usual width.
    bias = int(np.array(knee, real).view(f"i{real.itemsize}")) - (1 << shift) // 2
    grid = Grid(True, lo, hi, centre=centre, knee=knee, bias=bias, shift=shift)
    first, last = np.asarray(
        _compute_logarithmic_cells(grid, np.array([lo, hi], real), np.int64, NUMPY)
    ).tolist()
    return grid._replace(base=first, last_cell=last - first)
