"""The sinks that write one result for each value."""

import math
from typing import Literal, NamedTuple, TypeAlias

from .._arrays import HostArray, LibraryDType
from .._inputs.column import Column

# The slot of a missing value: a code, a slot of its own after the last, or by default the last.
Missing: TypeAlias = int | Literal["own"] | None


class Index(NamedTuple):
    """Writes each slot, plus the start of its feature's codes."""

    dtype: LibraryDType
    missing: Missing
    starts: HostArray | None = None

    @property
    def is_differentiable_in_x(self) -> bool:
        return False

    def operands(self) -> list[Column]:
        return []


class Lookup(NamedTuple):
    """Writes each slot's entry of `values`, which is 1-D and has a start for each feature."""

    values: Column
    starts: HostArray | None
    fill: HostArray | None

    @property
    def dtype(self) -> LibraryDType:
        return self.values.spec.library_dtype

    @property
    def is_differentiable_in_x(self) -> bool:
        return False

    def operands(self) -> list[Column]:
        return [self.values]


class Interpolate(NamedTuple):
    """Writes the function through each edge and its entry of `values`, laid out as for `Lookup`."""

    values: Column
    starts: HostArray | None
    dtype: LibraryDType
    left: float | None = None
    right: float | None = None
    fill: float = math.nan

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return [self.values]


class Fraction(NamedTuple):
    """Writes the place of each value within its segment, from 0 to 1.

    It is `Interpolate` with 0 at the start of every segment and 1 at its end. So it is 0 on any
    edge but the last, where it is 1.
    """

    dtype: LibraryDType
    left: float = 0.0
    right: float = 1.0
    fill: float = math.nan
    starts: HostArray | None = None  # Never given: it has no table.

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return []


MapOperation: TypeAlias = Index | Lookup | Interpolate | Fraction
