"""The table method in the array API standard: the definition that the other engines match.

Shapes and the number of operations follow from the table alone, never from the values, so it
runs on a device or under a JIT with no host sync.
"""

from typing import Any, NamedTuple

import numpy as np

from .._binning import Grids
from .._grid import Grid, cell_of, real_dtype
from .._libraries import NUMPY, Array, Library, dtype_named, from_host, index_dtype
from .._xp import has_bit_view, take
from .base import Call, Engine, Locate
from .compare import Rows, comparable, finish, per_feature, place_rows, prepared_on_device, widened


class _Tables(NamedTuple):
    """The tables of all features, end to end."""

    rows: Rows
    thresholds: Array  # Those of `rows`, flat.
    grid: Grid | None  # None if each table has one cell.
    real: Any
    first: Array  # For each cell, where its thresholds start in `thresholds`.
    cell_starts: Array
    row_starts: Array
    fullest: int


class Portable(Engine):
    def slots(self, call: Call, nan: int | None) -> Locate:
        tables = prepared_on_device(call, "portable", lambda: _place_tables(call))
        library, xp = call.library, call.library.xp
        dtype, result = tables.row_starts.dtype, index_dtype(library, call.device)

        def locate(x: Array) -> Array:
            wide = widened(call, x)
            if tables.grid is None:
                found = xp.zeros_like(wide, dtype=dtype) + tables.row_starts
            else:
                reals = xp.astype(wide, tables.real, copy=False)
                cells = cell_of(tables.grid, reals, dtype, library)
                if call.binning.per_feature:
                    cells = cells + tables.cell_starts
                found = take(tables.first, cells, library)
            found = _search_cell(tables, found, comparable(call, wide), library)
            if call.binning.per_feature:
                found = found - tables.row_starts
            return finish(call, tables.rows, wide, xp.astype(found, result, copy=False), nan)

        return locate


def _usable_grids(call: Call) -> Grids:
    if dtype_named(real_dtype(call.dtype.compared).name, call.library, call.device) is None:
        return "none"
    return "any" if has_bit_view(call.library) else "uniform"


def _search_cell(tables: _Tables, found: Array, x: Array, library: Library) -> Array:
    """The paper's four cases, chosen by the fullest cell: 0, 1 or 2 compares, or a search.

    None needs to know where a cell ends: later thresholds, and the padding, are never exceeded.
    """
    xp = library.xp

    def passes(ahead: int, dtype: Any) -> Array:
        return xp.astype(x > take(tables.thresholds[ahead:], found, library), dtype)

    if tables.fullest == 2:
        return found + xp.astype(passes(0, xp.int8) + passes(1, xp.int8), found.dtype)
    for level in reversed(range(tables.fullest.bit_length())):
        passed = passes((1 << level) - 1, found.dtype)
        found = found + (passed << level if level else passed)
    return found


def _place_tables(call: Call) -> _Tables:
    library, device = call.library, call.device
    tables = call.binning.tables(call.dtype.compared, _usable_grids(call))
    fullest = max((table.fullest for table in tables), default=0)
    rows = place_rows(call, [table.thresholds for table in tables], max(fullest, 1))
    row_length = int(rows.thresholds.shape[1])  # Under torch.jit.trace, a length is a tensor.
    row_starts = np.arange(len(tables)) * row_length
    firsts = [table.first + start for table, start in zip(tables, row_starts, strict=True)]
    cell_starts = np.cumsum([0] + [first.size for first in firsts])[:-1]
    real = real_dtype(call.dtype.compared)
    # Narrow positions are faster, except in NumPy, which would widen them for each gather.
    most = max(sum(first.size for first in firsts), len(tables) * row_length)
    position = np.intp if library is NUMPY or most >= 2**31 else np.int32
    has_grid = any(table.grid.last_cell for table in tables)
    return _Tables(
        rows,
        library.xp.reshape(rows.thresholds, (-1,)),
        _place_grid(call, [table.grid for table in tables], real) if has_grid else None,
        dtype_named(real.name, library, device),
        from_host(np.concatenate(firsts, dtype=position), library, device) if has_grid else None,
        per_feature(call, cell_starts.tolist(), position),
        per_feature(call, row_starts.tolist(), position),
        fullest,
    )


def _place_grid(call: Call, grids: list[Grid], real: np.dtype[Any]) -> Grid:
    bits = np.dtype(f"i{real.itemsize}")
    dtypes = Grid(bool, real, real, bits, real, real, real, bits, bits, bits)
    columns = zip(zip(*grids, strict=True), dtypes, strict=True)
    grid = Grid(*(per_feature(call, list(column), dtype) for column, dtype in columns))
    kinds = {each.logarithmic for each in grids}
    return grid._replace(logarithmic=kinds.pop()) if len(kinds) == 1 else grid
