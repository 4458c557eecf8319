"""Checked edges and options, with everything that has been prepared from them."""

from collections.abc import Callable, Hashable
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from ._edges import Closed
from ._grid import ONE_CELL
from ._grid_choice import choose_grid, paper_grid
from ._libraries import HostArray
from ._table import Table, as_reals, build_table
from ._thresholds import Thresholds, make_thresholds

Prepared = TypeVar("Prepared")
# The grids that a library can compute: it may lack a bit view, or wide enough floats.
Grids: TypeAlias = Literal["any", "uniform", "none"]
CACHED_BYTES = 2**18


class Binning:
    """One array of edges for all values, or one for each position on their last axis."""

    def __init__(
        self,
        edges: tuple[HostArray, ...],
        closed: Closed,
        *,
        per_feature: bool = False,
        cells: int | None = None,
        last_closed: Closed | None = None,
    ) -> None:
        self.edges = edges
        self.closed = closed
        self.per_feature = per_feature
        self.cells = cells
        self.last_closed = last_closed or closed  # A histogram closes its last bin.
        self.width = 1 + max((each.size for each in edges), default=0)  # The most slots.
        self.edge_dtypes = {each.dtype for each in edges if each.size}
        self.cache: dict[Hashable, Any] = {}
        self.small_calls: dict[Hashable, tuple[Callable[..., None], np.dtype[Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"cache": {}, "small_calls": {}}

    def prepared(self, key: Hashable, build: Callable[[], Prepared]) -> Prepared:
        """Racing threads build equal things and keep one. A lock could be held across a fork."""
        try:
            return self.cache[key]
        except KeyError:
            return self.cache.setdefault(key, build())

    def thresholds(self, dtype: np.dtype[Any]) -> list[Thresholds]:
        def for_feature(edges: HostArray) -> Thresholds:
            passes_on = np.full(edges.size, self.closed == "left")
            passes_on[-1:] = self.last_closed == "left"
            return make_thresholds(edges, dtype, passes_on)

        return [for_feature(edges) for edges in self.edges]

    def tables(self, dtype: np.dtype[Any], grids: Grids = "any") -> list[Table]:
        record_bytes = 8 if dtype.itemsize == 4 else 16
        # Features share the cache.
        cached_cells = max(CACHED_BYTES // record_bytes // max(len(self.edges), 1), 2048)

        def for_feature(thresholds: Thresholds) -> Table:
            if grids == "none":
                grid = ONE_CELL
            elif self.cells is not None:
                grid = paper_grid(as_reals(thresholds), self.cells)
            else:
                reals = as_reals(thresholds)
                grid = choose_grid(reals, cached_cells, allow_logarithmic=grids == "any")
            return build_table(thresholds, grid)

        with np.errstate(all="ignore"):
            return [for_feature(thresholds) for thresholds in self.thresholds(dtype)]
