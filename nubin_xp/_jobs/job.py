"""A job is columns, the way in which their slots combine, and a sink for the slots."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple, TypeAlias

from .._arrays.placement import ArraySpec, Placement
from .._arrays.typing import Array, HostArray, LibraryDType
from .._config import Settings
from .._inputs.column import Column, column_label
from .._prepare.binning import Binning, Form
from .reductions import Reduction

# The slot of a missing value: a code, a slot of its own after the last, or by default the last.
Missing: TypeAlias = int | Literal["own"] | None
SLOT_RANGE = range(-(2**31), 2**31)  # Engines keep slots in 32 bits.


class Index:
    """Writes each slot, plus the start of its feature's codes."""

    __slots__ = ("dtype", "missing", "need", "starts")

    def __init__(
        self, dtype: LibraryDType, missing: Missing, starts: HostArray | None = None
    ) -> None:
        self.dtype, self.missing, self.starts = dtype, missing, starts
        self.need = Index, dtype, (), False


class Lookup:
    """Writes each slot's entry of `values`, which is 1-D and has a start for each feature."""

    __slots__ = ("dtype", "fill", "need", "starts", "values")

    def __init__(self, values: Column, starts: HostArray | None, fill: HostArray | None) -> None:
        self.values, self.starts, self.fill = values, starts, fill
        self.dtype, library = values.spec.library_dtype, values.spec.placement.library
        self.need = Lookup, self.dtype, (values.spec,), library.carries_gradient(values.values)


class Interpolate:
    """Writes the function through each edge and its entry of `values`, laid out as for `Lookup`."""

    __slots__ = ("dtype", "fill", "left", "need", "right", "starts", "values")

    def __init__(
        self,
        values: Column,
        starts: HostArray | None,
        dtype: LibraryDType,
        ends: tuple[float | None, float | None, float],
        has_gradient: bool,
    ) -> None:
        self.values, self.starts, self.dtype = values, starts, dtype
        self.left, self.right, self.fill = ends
        self.need = Interpolate, dtype, (values.spec,), has_gradient


class Reduce:
    """Adds each entry into its slot. The axes in `kept` have their own rows of slots."""

    __slots__ = ("kept", "need", "reduction", "values", "weights")

    def __init__(
        self,
        reduction: Reduction,
        weights: Column | None = None,
        values: Column | None = None,
        kept: tuple[int, ...] = (),
    ) -> None:
        self.reduction, self.weights, self.values, self.kept = reduction, weights, values, kept
        specs, has_gradient = [], False
        for each in weights, values:
            if each is not None:
                specs.append(each.spec)
                has_gradient |= each.spec.placement.library.carries_gradient(each.values)
        self.need = type(reduction), None, tuple(specs), has_gradient

    def operands(self) -> list[Column]:
        return [each for each in (self.weights, self.values) if each is not None]

    def with_operands(self, change: Callable[[Column], Column], kept: tuple[int, ...]) -> "Reduce":
        weights, values = (each and change(each) for each in (self.weights, self.values))
        return Reduce(self.reduction, weights, values, kept)


Sink: TypeAlias = Index | Lookup | Interpolate | Reduce


class Job:
    """The columns have one shape and one library, and each has its own binning.

    Several columns are the coordinates of one flat slot. Or they stand `side_by_side`, each with
    its own slots, as if they were the last axis of one array.
    """

    __slots__ = "binnings columns feature_axis forms specs names out settings shape".split()
    __slots__ += "side_by_side", "sink"
    sink: Any  # A `Sink`, of the type that the job's route was chosen for.
    settings: Settings

    def __init__(
        self,
        binnings: tuple[Binning, ...],
        columns: tuple[Column, ...],
        shape: tuple[int, ...],
        side_by_side: bool = False,
    ) -> None:
        self.binnings, self.columns, self.side_by_side = binnings, columns, side_by_side
        self.shape = shape  # Of all the values, and so of a result for each.
        self.out: Array | None = None
        self.feature_axis = -1  # Where the caller has the features, which are last in here.
        self.names: tuple[Hashable, ...] | None = None  # Of the columns.
        self.forms: tuple[Form, ...]
        self.specs: tuple[ArraySpec, ...]
        if len(columns) == 1:
            self.forms, self.specs = (binnings[0].form,), (columns[0].spec,)
        else:
            self.forms = tuple([each.form for each in binnings])
            self.specs = tuple([each.spec for each in columns])

    @property
    def placement(self) -> Placement:
        return self.specs[0].placement

    @property
    def has_features(self) -> bool:
        return self.side_by_side or self.forms[0].per_feature

    @property
    def width(self) -> int:
        """The most slots of any feature, or those of all coordinates together."""
        if len(self.binnings) == 1:
            return self.binnings[0].width
        widths = [each.width for each in self.binnings]
        return max(widths) if self.side_by_side else math.prod(widths)

    def argument(self, position: int) -> str:
        """What an error calls a column."""
        if self.names is not None:
            return column_label(self.names[position], "x")
        return "x" if len(self.columns) == 1 else f"x[{position}]"

    def callers_shape(self) -> tuple[int, ...]:
        shape, axis = tuple(self.shape), self.feature_axis
        return shape if axis == -1 else (*shape[:axis], shape[-1], *shape[axis:-1])

    def totals_shape(self) -> tuple[int, ...]:
        kept = self.sink.kept
        return (*[self.shape[axis] for axis in kept], self.width) if kept else (self.width,)

    def part(
        self,
        binnings: tuple[Binning, ...],
        columns: tuple[Column, ...],
        sink: Sink,
        out: Any = None,
    ) -> "Job":
        """Another job under the same settings."""
        job = Job(binnings, columns, tuple(columns[0].values.shape))
        job.sink, job.out, job.settings = sink, out, self.settings
        return job


class Need(NamedTuple):
    """What a sink asks of a route. A sink holds it as a plain tuple, which is quicker to make."""

    operation: type  # Of the sink, or of its reduction.
    dtype: Hashable  # That it writes.
    operands: tuple[ArraySpec, ...]
    has_gradient: bool


class Signature(NamedTuple):
    """All that a route depends on."""

    forms: tuple[Form, ...]
    specs: tuple[ArraySpec, ...]
    side_by_side: bool
    need: Need
    engine: str

    @property
    def placement(self) -> Placement:
        return self.specs[0].placement


# Gives a result in the job's shape, which is `out` if it has one; or the state of a reduction.
Route: TypeAlias = Callable[[Job], Any]
