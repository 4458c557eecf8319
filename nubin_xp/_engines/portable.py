"""The portable engine: `_method.py` for any dtype, grid and number of features.

The other engines match this one. It is also what a JIT or an export records, operator by operator.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import _method
from .._arrays import Array, HostArray, HostDType, LibraryDType
from .._arrays.placement import ArraySpec, Placement
from .._config import Settings
from .._edges.binning import Binning, put_per_feature
from .._edges.grid import Grid, find_cells, grid_dtype
from .._edges.table import Grids, Table, build_table
from .._edges.thresholds import may_be_flushed
from .._ops import FindSlots, Missing
from . import Engine, TableDescription
from .compare import (
    SpecialSlots,
    cast,
    fix_zeros_and_missing,
    put_thresholds,
    to_comparable,
    widen_values,
)

# On the CPU, so many compares with a number take less time than a cell and its gathers.
MOST_COMPARED_IN_TURN = 24
_VALUES_TO_REPAY_SUMS = 10**6
_FREE_PADDING = 2**12  # So many thresholds may be added, however few there are.


class _DeviceTable(NamedTuple):
    """A `Table` on a device. Its numbers broadcast along the features of x."""

    table: _method.CellTable
    each_threshold: list[Array] | None  # If they are few enough to be compared in turn.
    grid: Grid | None  # None if each feature has one cell.
    terms: list[Grid]  # Their cells are added to those of `grid`.
    real: LibraryDType
    cell_starts: Array
    to_slot: Array | None  # Added to a position among the thresholds; None if all are zero.
    special_slots: SpecialSlots


def _make_finder(
    binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings
) -> FindSlots:
    placement, compared = spec.placement, spec.dtype.compared
    placed = binning.cached_on(placement, _put_table, spec)
    library, xp, position = placement.library, placement.xp, placed.cell_starts.dtype

    def find_table_rows(wide: Array) -> Array:
        if placed.grid is None:
            cells = xp.zeros_like(wide, dtype=position)
        else:
            reals = cast(wide, placed.real, xp)
            cells = find_cells(placed.grid, reals, position, library)
            for term in placed.terms:
                cells = cells + find_cells(term, reals, position, library)
        return cells + placed.cell_starts if binning.per_feature else cells

    def find_slots(x: Array, mask: HostArray | None) -> Array:
        wide = widen_values(x, spec, compared)
        values = to_comparable(wide, spec)
        if placed.each_threshold:
            positions = _find_slots_by_linear_scan(placed.each_threshold, values, placement)
        else:
            positions = _method.find_slots(
                values, find_table_rows(wide), placed.table, xp, library.take
            )
        slots = cast(positions, placement.index_dtype, xp)
        slots = slots if placed.to_slot is None else slots + placed.to_slot
        return fix_zeros_and_missing(slots, wide, mask, spec, placed.special_slots, missing)

    return find_slots


def _find_slots_by_linear_scan(thresholds: list[Array], x: Array, placement: Placement) -> Array:
    total: Any = _flags_to_int8(x > thresholds[0], placement)
    for threshold in thresholds[1:]:
        total += _flags_to_int8(x > threshold, placement)
    return total


def _flags_to_int8(flags: Any, placement: Placement) -> Array:
    int8 = placement.xp.int8
    return flags.view(int8) if placement.is_host else placement.xp.astype(flags, int8)


def _uses_linear_scan(binning: Binning, placement: Placement) -> bool:
    """Tell whether x is compared with every threshold, with no table."""
    is_few = binning.width - 1 <= MOST_COMPARED_IN_TURN and binning.cells is None
    return is_few and placement.is_host and not binning.per_feature


def _build_table_for(binning: Binning, spec: ArraySpec) -> Table:
    """Build the table, with a kind of grid that the library can compute on that device."""
    placement, compared = spec.placement, spec.dtype.compared
    repays_sums = binning.n_values is None or binning.n_values >= _VALUES_TO_REPAY_SUMS
    grids: Grids = "sums" if repays_sums else "any"
    grids = grids if placement.library.has_bit_view() else "uniform"
    if placement.dtype(grid_dtype(compared).name) is None or _uses_linear_scan(binning, placement):
        grids = "none"
    if placement.is_traced:  # Traced arrays cannot be cached, so each call comes here again.
        return binning.cached(_build_for_compiler, compared, grids)
    return binning.table(compared, grids)


def _build_for_compiler(binning: Binning, dtype: HostDType, grids: Grids) -> Table:
    return build_table(binning.thresholds(dtype), binning.cells, grids, for_compiler=True)


def _pad_thresholds(table: Table, padding: int) -> tuple[HostArray, HostArray, HostArray]:
    """Repeat each feature's last threshold. Return the thresholds, their starts and `first`."""
    values, starts = table.thresholds.values, table.thresholds.starts
    padded = np.insert(values, starts[1:].repeat(padding), values[-1:])
    shifts = np.arange(starts.size) * padding
    first = table.first
    if starts.size > 2:
        first = first + shifts[:-1].repeat(np.diff(table.cell_starts, append=first.size))
    return padded, starts + shifts, first


def _put_table(binning: Binning, spec: ArraySpec) -> _DeviceTable:
    placement, table = spec.placement, _build_table_for(binning, spec)
    thresholds, real = table.thresholds, grid_dtype(spec.dtype.compared)
    # Padding saves each step of a search from checking its end, unless it would take much room.
    padding = max(table.fullest - 1, 0)
    is_padded = padding * len(binning.edges) <= thresholds.values.size + _FREE_PADDING
    values, starts, first = _pad_thresholds(table, padding if is_padded else 0)
    position = "int64" if placement.is_host or max(values.size, first.size) >= 2**31 else "int32"

    def put(numbers: Any, dtype: Any = np.intp) -> Array:
        return put_per_feature(binning, placement, numbers, dtype)

    def put_selected(numbers: HostArray) -> Array:
        """Put equal numbers as one, with which `where` is quicker in some runtimes."""
        return placement.put(numbers[0, ...]) if np.unique(numbers).size == 1 else put(numbers)

    def put_grids(grids: list[Grid]) -> Grid:
        bits = np.dtype(f"i{real.itemsize}")
        dtypes = Grid(bool, real, real, bits, real, real, real, bits, bits, bits)
        grid = Grid(*map(put, zip(*grids, strict=True), dtypes))
        kinds = {feature.logarithmic for feature in grids}
        return grid._replace(logarithmic=kinds.pop()) if len(kinds) == 1 else grid

    placed = put_thresholds(values, spec)
    last = None if is_padded else put(starts[1:] - 1, position)
    has_grid = any(grid.last_cell for grid in (*table.grids, *table.terms))
    to_slot = thresholds.n_passed - starts[:-1]
    zero_slot = put_selected(thresholds.zero_slots()) if may_be_flushed(values) else None
    return _DeviceTable(
        _method.CellTable(
            placed, placement.put(first.astype(position, copy=False)), table.fullest, last
        ),
        [placed[i, ...] for i in range(thresholds.starts[1] - 1)]
        if _uses_linear_scan(binning, placement)
        else None,
        put_grids(table.grids) if has_grid else None,
        [put_grids([term]) for term in table.terms],
        placement.dtype(real.name),
        put(table.cell_starts, position),
        put(to_slot) if to_slot.any() else None,
        SpecialSlots(put_selected(thresholds.n_edges), zero_slot),
    )


def describe_table(binning: Binning, spec: ArraySpec) -> TableDescription:
    table = _build_table_for(binning, spec)
    n_terms = len(table.terms) + 1 if table.terms else int(table.grids[0].logarithmic)
    in_turn = _uses_linear_scan(binning, spec.placement)
    search = f"{table.fullest if in_turn else table.fullest.bit_length()} compares"
    sizes = n_terms, table.first.size - 1, table.fullest
    return TableDescription(
        spec.dtype.name, binning.width - 1, "portable", *sizes, search, table.nbytes
    )


PORTABLE = Engine(lambda signature: None, _make_finder)
