"""The account of a table that `Bins.plan` gives: that of the engine which NumPy arrays get."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.dtypes import any_dtype, check_ordered, describe
from .._arrays.placement import HOST, ArraySpec
from .._arrays.typing import HostArray
from .._config import settings
from .._engines import native, portable
from .._inputs.column import Column
from .._jobs.job import Job
from .._prepare.binning import Binning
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
    own = any_dtype(dtype)
    check_ordered(described := describe(own), "dtype")
    spec = ArraySpec(HOST, own)
    nothing: HostArray = np.empty(0)
    check_dtypes(Job((binning,), (Column(nothing, spec),), (0,)))
    if settings().engine in ("auto", "native") and native.reads(spec) and not native.why_missing():
        locator = binning.cache.get(described) or native.make_locator(binning, described)
        logarithmic, n_cells, fullest, n_levels, size = locator.plan()
        engine, then = "native", "searched in registers" if n_levels == 0 else "one load"
        if n_levels and fullest > 1:
            then = f"one load, then a tree of depth {n_levels} if it is crowded"
    else:
        table = portable.table_for(binning, spec)
        logarithmic, n_cells = table.grids[0].logarithmic, table.grids[0].last_cell + 1
        in_turn = portable.compares_in_turn(binning, HOST)
        engine, fullest, size = "portable", table.fullest, table.nbytes
        then = f"{fullest if in_turn else fullest.bit_length()} compares"
    grid = "logarithmic" if logarithmic else "uniform"
    return Plan(described.name, binning.width - 1, engine, grid, n_cells, fullest, then, size)
