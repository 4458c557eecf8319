"""The method of Cadenas and Megson (2021, arXiv 2108.08228), on the array API standard alone.

Lay a grid of equal cells over the edges, and note how many edges lie in each cell (H) and before it
(S). A value's cell then takes a little arithmetic, and only the edges in that cell are compared.

Here an edge is a threshold in x's dtype, and a slot is the number of thresholds that x exceeds.
The thresholds go through the same cell function as the values. So however it rounds, those in
earlier cells are below x and those in later cells are not, and any non-decreasing function will do.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

Array: TypeAlias = Any


def compute_cells(x: Array, lo: Any, scale: Any, dtype: Any, xp: ModuleType) -> Array:
    """Step 1: compute the paper's U(x). x has been clamped to the grid, which starts at `lo`."""
    return xp.astype((x - lo) * scale, dtype)


def count_in_cells(threshold_cells: Array, n_cells: int, xp: ModuleType) -> Array:
    """Step 2: count the thresholds in each cell, the paper's H. Their cells never fall."""
    borders = xp.arange(n_cells + 1, dtype=threshold_cells.dtype, device=threshold_cells.device)
    positions = xp.astype(xp.searchsorted(threshold_cells, borders), threshold_cells.dtype)
    return positions[1:] - positions[:-1]


def count_before_cells(counts: Array, xp: ModuleType) -> Array:
    """Step 3: count the thresholds before each cell, the paper's S, and then their total."""
    return xp.cumulative_sum(counts, dtype=counts.dtype, include_initial=True)


class CellTable(NamedTuple):
    # They end with one that no value exceeds, so a compare needs no check for a cell's end.
    thresholds: Array
    first: Array  # S.
    fullest: int  # The greatest entry of H.
    # The position of that last threshold. None if it stands `fullest` times instead.
    last: Array | None = None


def build_table(
    thresholds: Array, threshold_cells: Array, n_cells: int, greatest: float, xp: ModuleType
) -> CellTable:
    counts = count_in_cells(threshold_cells, n_cells, xp)
    fullest = int(xp.max(counts))
    padding = xp.full(fullest + 1, greatest, dtype=thresholds.dtype, device=thresholds.device)
    return CellTable(xp.concat([thresholds, padding]), count_before_cells(counts, xp), fullest)


def find_slots(
    x: Array,
    cells: Array,
    table: CellTable,
    xp: ModuleType,
    take: Callable[..., Array] | None = None,
) -> Array:
    """Step 4: find each slot, by one of four cases. x is 1-D, unless `take` gathers any shape.

    The paper chooses a case for each value. Array operations cannot branch, so all values take
    the case of the fullest cell; the further compares of the others come out false.
    """
    gather = take or xp.take
    slots = gather(table.first, cells)

    def exceeds(ahead: int) -> Array:
        """Compare x with the threshold so far ahead of its slot, and give 1 or 0."""
        if table.last is None or ahead == 0:
            thresholds = gather(table.thresholds[ahead:], slots)
        else:
            thresholds = gather(table.thresholds, xp.minimum(slots + ahead, table.last))
        return xp.astype(x > thresholds, slots.dtype)

    if table.fullest == 0:  # No compare.
        return slots
    if table.fullest == 1:  # One compare.
        return slots + exceeds(0)
    if table.fullest == 2:  # Two compares.
        return slots + exceeds(0) + exceeds(1)
    for level in range(table.fullest.bit_length() - 1, 0, -1):  # A binary search within the cell.
        slots = slots + exceeds(2**level - 1) * 2**level
    return slots + exceeds(0)
