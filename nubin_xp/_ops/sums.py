"""Sums for each slot that do not drift where a library has only 32-bit floats."""

import functools

from .._arrays import Array
from .._arrays.dtypes import describe
from .._arrays.placement import Placement

_SHORTEST_RUN, _LEAST_ROOM = 64, 2**20


class Adder:
    """Adds terms into the slots at 1-D `positions`.

    A float32 total loses the digits of its later terms. So each short run of terms gets totals of
    its own, and the library's `sum` joins those. They take about as much memory as the terms, so
    with more slots the runs are longer.
    """

    def __init__(self, positions: Array, n_slots: int, placement: Placement) -> None:
        self.positions, self.n_slots, self.placement = positions, n_slots, placement
        n, self.n_runs = positions.shape[0], 0
        if type(n) is int and type(n_slots) is int:  # They may be symbols.
            self.run = max(_SHORTEST_RUN, n * n_slots // max(n, _LEAST_ROOM))
            self.n_runs = n // self.run

    def add(self, totals: Array, terms: Array) -> Array:
        """This may change `totals`."""
        placement, dtype = self.placement, describe(totals.dtype)
        xp, scatter = placement.xp, placement.library.scatter
        if dtype.kind != "f" or dtype.itemsize > 4 or self.n_runs < 2:
            return scatter(totals, self.positions, terms, "add")
        end, shape = self.n_runs * self.run, (self.n_runs, self.n_slots)
        runs = placement.library.zeros((shape[0] * shape[1],), totals.dtype, placement.device)
        runs = scatter(runs, self._positions_in_runs, terms[:end], "add")
        if end < terms.shape[0]:
            runs = scatter(runs, self.positions[end:], terms[end:], "add")
        return totals + xp.sum(xp.reshape(runs, shape), axis=0)

    @functools.cached_property
    def _positions_in_runs(self) -> Array:
        xp, positions = self.placement.xp, self.positions[: self.n_runs * self.run]
        runs = xp.arange(self.n_runs, dtype=positions.dtype, device=self.placement.device)
        by_run = xp.reshape(positions, (self.n_runs, self.run)) + (runs * self.n_slots)[:, None]
        return xp.reshape(by_run, (-1,))
