"""`_method.py` for any dtype, grid and number of features. The other engines match this one."""

from typing import Any, NamedTuple

import numpy as np

from .. import _method
from .._arrays import Array, HostArray, HostDType, LibraryDType
from .._arrays.placement import ArraySpec, Placement
from .._config import Settings
from .._edges.binning import Binning, put_per_feature
from .._edges.grid import Grid, cell_of, real_dtype
from .._edges.table import Grids, Table
from .._edges.thresholds import may_be_flushed
from .._ops.maps import Missing
from .compare import Fixes, comparable, fix_zeros_and_missing, placed_thresholds, widened
from .engine import Engine, FindSlots

# On the CPU, so many compares with a number take less time than a cell and its gathers.
MOST_COMPARED_IN_TURN = 24
_VALUES_TO_REPAY_SUMS = 10**6


class _Placed(NamedTuple):
    """A `Table` on a device. The numbers have one entry for each feature."""

    table: _method.Table
    each_threshold: list[Array] | None  # If they are few enough to be compared in turn.
    grid: Grid | None  # None if each feature has one cell.
    terms: list[Grid]  # Their cells are added to those of `grid`.
    real: LibraryDType
    cell_starts: Array
    to_slot: Array | None  # Added to a position among the thresholds; None if all are zero.
    fixes: Fixes


def _finder(binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings) -> FindSlots:
    placement, compared = spec.placement, spec.dtype.compared
    placed = binning.cached_on(placement, _place, spec)
    library, xp, position = placement.library, placement.xp, placed.cell_starts.dtype

    def locate(x: Array, mask: HostArray | None) -> Array:
        wide = widened(x, spec, compared)
        values = comparable(wide, spec)
        if placed.each_threshold:
            positions = _compare_in_turn(placed.each_threshold, values, placement)
        else:
            if placed.grid is None:
                cells = xp.zeros_like(wide, dtype=position)
            else:
                reals = xp.astype(wide, placed.real, copy=False)
                cells = cell_of(placed.grid, reals, position, library)
                for term in placed.terms:
                    cells = cells + cell_of(term, reals, position, library)
            cells = cells + placed.cell_starts if binning.per_feature else cells
            positions = _method.find_slots(values, cells, placed.table, xp, library.take)
        slots = xp.astype(positions, placement.index_dtype, copy=False)
        slots = slots if placed.to_slot is None else slots + placed.to_slot
        return fix_zeros_and_missing(slots, wide, mask, spec, placed.fixes, missing)

    return locate


def _compare_in_turn(thresholds: list[Array], x: Array, placement: Placement) -> Array:
    total: Any = _as_bytes(x > thresholds[0], placement)
    for threshold in thresholds[1:]:
        total += _as_bytes(x > threshold, placement)
    return total


def _as_bytes(flags: Any, placement: Placement) -> Array:
    int8 = placement.xp.int8
    return flags.view(int8) if placement.is_host else placement.xp.astype(flags, int8)


def compares_in_turn(binning: Binning, placement: Placement) -> bool:
    is_few = binning.width - 1 <= MOST_COMPARED_IN_TURN and binning.cells is None
    return is_few and placement.is_host and not binning.per_feature


def table_for(binning: Binning, spec: ArraySpec) -> Table:
    placement, compared = spec.placement, spec.dtype.compared
    repays_sums = binning.n_values is None or binning.n_values >= _VALUES_TO_REPAY_SUMS
    grids: Grids = "sums" if repays_sums else "any"
    grids = grids if placement.library.has_bit_view() else "uniform"
    if placement.dtype(real_dtype(compared).name) is None or compares_in_turn(binning, placement):
        grids = "none"
    return binning.table(compared, grids)


def _place(binning: Binning, spec: ArraySpec) -> _Placed:
    placement, table = spec.placement, table_for(binning, spec)
    thresholds, real = table.thresholds, real_dtype(spec.dtype.compared)
    values, starts = thresholds.values, thresholds.starts
    if not binning.per_feature:  # A longer tail saves each step of a search from checking its end.
        values = np.append(values, values[-1:].repeat(table.fullest))
    position = (
        placement.library.position_dtype if max(values.size, table.first.size) < 2**31 else "int64"
    )
    has_grid = any(grid.last_cell for grid in (*table.grids, *table.terms))
    to_slot = thresholds.n_passed - starts[:-1]
    placed = placed_thresholds(values, spec)
    zero_slot = (
        put_per_feature(binning, placement, thresholds.zero_slots())
        if may_be_flushed(values)
        else None
    )
    first = placement.put(table.first.astype(position, copy=False))
    last = (
        put_per_feature(binning, placement, starts[1:] - 1, position)
        if binning.per_feature
        else None
    )
    return _Placed(
        _method.Table(placed, first, table.fullest, last),
        [placed[i, ...] for i in range(starts[1] - 1)]
        if compares_in_turn(binning, placement)
        else None,
        _place_grid(binning, placement, table.grids, real) if has_grid else None,
        [_place_grid(binning, placement, [term], real) for term in table.terms],
        placement.dtype(real.name),
        put_per_feature(binning, placement, table.cell_starts, position),
        put_per_feature(binning, placement, to_slot) if to_slot.any() else None,
        Fixes(put_per_feature(binning, placement, thresholds.n_edges), zero_slot),
    )


def _place_grid(binning: Binning, placement: Placement, grids: list[Grid], real: HostDType) -> Grid:
    bits = np.dtype(f"i{real.itemsize}")
    dtypes = Grid(bool, real, real, bits, real, real, real, bits, bits, bits)
    columns = zip(zip(*grids, strict=True), dtypes, strict=True)
    grid = Grid(*(put_per_feature(binning, placement, column, dtype) for column, dtype in columns))
    kinds = {feature.logarithmic for feature in grids}
    return grid._replace(logarithmic=kinds.pop()) if len(kinds) == 1 else grid


PORTABLE = Engine(lambda signature: None, _finder)
