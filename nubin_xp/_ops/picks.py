"""What each value takes from a table, once its slot is known."""

from typing import Any, NamedTuple

from .._arrays import Array

BEYOND = 2.0  # The fraction of a value above the last edge, whose slot is that of the edge.


class GatherIndices(NamedTuple):
    """The table has a row for each entry. Any features are on the last axis of the slots."""

    starts: Array  # Of each feature's entries.
    sizes: Array
    slots: Array  # -1 for a missing value, if there is a `fill`.
    fractions: Array | None = None  # For an interpolation, in the table's dtype.
    left: float | None = None
    right: float | None = None
    fill: Any = None  # A number for an interpolation, and an entry for a look-up.
