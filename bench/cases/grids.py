"""The experiments of Cadenas and Megson (2021), on uniform grids of a given number of cells."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data, occupancy
from ..contenders import NUMPY, make_ours, race_functions
from ..data import Array, N
from ..model import Case, Makers, Setup

ENGINES = "native", "portable"
_N_EDGE_SETS = 8


def cases() -> Iterator[Case]:
    for n_cells in 512, 1024:
        yield Case(f"paper/occupancy/{n_cells}", partial(_find_occupancy, 512, n_cells), effort=0)
    for n_bins in 4, 8, 16, 32, 64, 128, 256, 512:
        yield Case(f"paper/bins/{n_bins}", partial(_set_up_figure_2, n_bins))
    for n_bins in 10, 25, 50:
        yield Case(f"paper/cells/{n_bins}", partial(_set_up_figure_3, n_bins))


def name_grid(engine: str, n_cells: int | None) -> str:
    """Name the contender that has so many cells, or with None the grid that we would choose."""
    return f"{engine}, {n_cells} cells" if n_cells else f"{engine}, default grid"


def list_cell_counts(n_bins: int) -> list[int]:
    """Return the grids of Figure 3, from one cell for each bin to just over two."""
    return [n_bins + extra for extra in (0, n_bins // 4, n_bins // 2, 3 * n_bins // 4, n_bins + 1)]


def _find_occupancy(n_edges: int, n_cells: int) -> Setup:
    facts: dict[str, float] = {}
    for law, find_shares in occupancy.LAWS.items():
        summary = occupancy.summarize_shares(find_shares(n_edges, n_cells))
        facts |= {f"{law}: {name}": number for name, number in summary.items()}
    return Setup(n_edges, {}, facts)


def _make_edges(n_bins: int, seed: int = 0) -> Array:
    """Return random edges that span all the values, as in the paper."""
    return np.array([0, *data.edges("random", n_bins - 1, seed), 1])


def _set_up_figure_2(n_bins: int) -> Setup:
    """Race the paper's grid and the default one against a binary search."""
    edges, x = _make_edges(n_bins), data.values("random", N)
    search = partial(edges.searchsorted, x, "right")
    slots = search()
    makers = race_functions({NUMPY: search}, slots)
    for n_cells in n_bins, None:
        ours = make_ours(partial(nb.Bins, edges, cells=n_cells), nb.Bins.index, x, expected=slots)
        makers |= {name_grid(engine, n_cells): ours[engine] for engine in ENGINES}
    return Setup(x.size, makers)


def _set_up_figure_3(n_bins: int) -> Setup:
    """Race ever finer grids. Luck in the edges evens out, since each part of x has its own."""
    edge_sets = [_make_edges(n_bins, seed) for seed in range(_N_EDGE_SETS)]
    parts = data.values("random", N // 10).reshape(_N_EDGE_SETS, -1)
    slots = np.stack([e.searchsorted(x, "right") for e, x in zip(edge_sets, parts, strict=True)])
    makers: Makers = {}

    def index_parts(engine: Any, all_bins: list[nb.Bins], out: Array) -> Array:
        with nb.config(engine=engine):
            for bins, x, row in zip(all_bins, parts, out, strict=True):
                bins.index(x, out=row)
        return out

    for engine, n_cells in product(ENGINES, [*list_cell_counts(n_bins), None]):
        all_bins = [nb.Bins(edges, cells=n_cells) for edges in edge_sets]
        run = partial(index_parts, engine, all_bins, np.zeros(parts.shape, np.int32))
        makers |= race_functions({name_grid(engine, n_cells): run}, slots)
    return Setup(parts.size, makers)
