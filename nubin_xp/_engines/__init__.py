"""Four ways to find slots. Engines hold no policy: `_dispatch.py` chooses between them."""

from collections.abc import Callable
from typing import NamedTuple

from .._ops import Finder, Route, Signature


class Refusal(NamedTuple):
    reason: str


class TableDescription(NamedTuple):
    """What `Bins.plan` prints."""

    dtype: str
    edges: int
    engine: str
    n_terms: int  # Of the grid's key, which has none if it is uniform.
    cells: int
    fullest: int
    search: str  # How a value is found within its cell.
    bytes: int

    @property
    def grid(self) -> str:
        return {0: "uniform", 1: "logarithmic"}.get(self.n_terms, f"{self.n_terms}-term")

    def __str__(self) -> str:
        return (
            f"{self.edges} edges for {self.dtype}: a {self.grid} grid of {self.cells} cells, "
            f"fullest cell {self.fullest} ({self.search}), {self.bytes} bytes, {self.engine} engine"
        )


class Engine(NamedTuple):
    refusal: Callable[[Signature], Refusal | None]
    # Every engine finds slots, and each operation can be composed from those.
    finder: Finder
    # Gives a route through the engine's kernel if it has one, and otherwise the composed route.
    fused: Callable[[Signature, Route], Route] = lambda signature, composed: composed
    # Whether one kernel takes all the columns of a frame. Other frames are split first.
    takes_frame: Callable[[Signature], bool] = lambda signature: False
    # Whether its kernel raises a job's `missing_error`, which saves a pass over x.
    finds_missing: Callable[[Signature], bool] = lambda signature: False
