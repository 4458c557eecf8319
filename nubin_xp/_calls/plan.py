"""The account of a table that `Bins.plan` gives: that of the engine which NumPy arrays get."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.dtypes import any_dtype, check_ordered, describe
from .._arrays.placement import HOST, ArraySpec
from .._config import settings
from .._edges.binning import Binning
from .._engines import native, portable
from .._inputs.column import Column
from .._pairing.data import Data
from .routes import check_dtypes


class Plan(NamedTuple):
    dtype: str
    edges: int
    engine: str
    grid: str
    cells: int
    fullest: int
    then: str  # How a value is found within its cell.
    bytes: int

    def __str__(self) -> str:
        return (
            f"{self.edges} edges for {self.dtype}: a {self.grid} grid of {self.cells} cells, "
            f"fullest cell {self.fullest} ({self.then}), {self.bytes} bytes, {self.engine} engine"
        )


def describe_plan(binning: Binning, dtype: Any) -> Plan:
    library_dtype = any_dtype(dtype)
    check_ordered(described := describe(library_dtype), "dtype")
    spec = ArraySpec(HOST, library_dtype)
    nothing: Any = np.empty(0)
    check_dtypes((binning,), Data([Column(nothing, spec)]))
    if settings().engine in ("auto", "native") and native.serves(spec):
        locator = native.locator_for(binning, spec)
        n_terms, n_cells, fullest, n_levels, size = locator.plan()
        engine, then = "native", "searched in registers" if n_levels == 0 else "one load"
        if n_levels and fullest > 1:
            then = f"one load, then a tree of depth {n_levels} if it is crowded"
    else:
        table = portable.table_for(binning, spec)
        n_terms = len(table.terms) + 1 if table.terms else int(table.grids[0].logarithmic)
        n_cells = table.first.size - 1
        in_turn = portable.compares_in_turn(binning, HOST)
        engine, fullest, size = "portable", table.fullest, table.nbytes
        then = f"{fullest if in_turn else fullest.bit_length()} compares"
    grid = {0: "uniform", 1: "logarithmic"}.get(n_terms, f"{n_terms}-term")
    return Plan(described.name, binning.width - 1, engine, grid, n_cells, fullest, then, size)
