"""What an engine is."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._arrays import Array, HostArray
from .._arrays.placement import ArraySpec
from .._config import Settings
from .._edges.binning import Binning
from .._ops.job import Route, Signature
from .._ops.maps import Missing

# From a part of a column, at least 1-D, and its mask, to slots in the placement's index dtype.
FindSlots: TypeAlias = Callable[[Array, HostArray | None], Array]
Finder: TypeAlias = Callable[[Binning, ArraySpec, Missing, Settings], FindSlots]


class Refusal(NamedTuple):
    reason: str


class Engine(NamedTuple):
    refusal: Callable[[Signature], Refusal | None]
    # Computes slots; required of every engine. `composed.py` makes each operation out of it.
    finder: Finder
    # Gives a route through the engine's kernels if it has one, and otherwise the composed route.
    fused: Callable[[Signature, Route], Route] = lambda signature, composed: composed
