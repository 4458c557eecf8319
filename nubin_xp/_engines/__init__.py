"""Four ways to find slots. Engines hold no policy: `_dispatch.py` chooses between them."""

from collections.abc import Callable
from typing import NamedTuple

from .._ops import Finder, Route, Signature


class Refusal(NamedTuple):
    reason: str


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
