"""The account of a table that `Bins.plan` gives."""

from typing import Any, NamedTuple

from ._arguments import any_dtype
from ._binning import Binning
from ._dtypes import describe_ordered


class Plan(NamedTuple):
    dtype: str
    edges: int
    grid: str
    cells: int
    fullest: int
    compares: int
    bytes: int

    def __str__(self) -> str:
        return (
            f"{self.edges} edges for {self.dtype}: a {self.grid} grid of {self.cells} cells, "
            f"fullest cell {self.fullest} (at most {self.compares} compares), {self.bytes} bytes"
        )


def describe_plan(binning: Binning, dtype: Any) -> Plan:
    described = describe_ordered(any_dtype(dtype), "dtype")
    (table,) = binning.tables(described.compared)
    n_edges, n_cells = table.thresholds.n_edges, table.grid.last_cell + 1
    grid = "logarithmic" if table.grid.logarithmic else "uniform"
    # As the native engine packs it: two words a cell, and the padded keys.
    size = (2 * n_cells + n_edges + 2**table.steps // 2) * described.compared.itemsize
    return Plan(described.name, n_edges, grid, n_cells, table.fullest, table.steps, size)
