"""A job is data, the bins for each of its columns, and a sink for the slots."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar

from .._arrays.dtypes import DType
from .._arrays.placement import ArraySpec, Placement
from .._arrays.typing import Array, HostArray, LibraryDType
from .._config import Settings
from .._config import settings as current_settings
from .._inputs.column import Column
from .._prepare.binning import Binning
from .data import Data
from .reductions import Reduction

# The slot of a missing value: a code, a slot of its own after the last, or by default the last.
Missing: TypeAlias = int | Literal["own"] | None
Binnings: TypeAlias = tuple[Binning, ...]  # One for each column.
SLOT_RANGE = range(-(2**31), 2**31)  # Engines keep slots in 32 bits.


class Index(NamedTuple):
    """Writes each slot, plus the start of its feature's codes."""

    dtype: LibraryDType
    missing: Missing
    starts: HostArray | None = None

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

    def operands(self) -> list[Column]:
        return [self.values]


class Reduce(NamedTuple):
    """Adds each entry into its slot. The axes in `kept` have their own rows of slots."""

    reduction: Reduction
    weights: Column | None = None
    values: Column | None = None
    kept: tuple[int, ...] = ()

    def operands(self) -> list[Column]:
        return [operand for operand in (self.weights, self.values) if operand]

    def with_operands(self, change: Callable[[Column], Column], kept: tuple[int, ...]) -> "Reduce":
        weights, values = (operand and change(operand) for operand in (self.weights, self.values))
        return Reduce(self.reduction, weights, values, kept)


MapSink: TypeAlias = Index | Lookup | Interpolate
Sink: TypeAlias = MapSink | Reduce
SinkT = TypeVar("SinkT", bound=Sink, covariant=True)
OtherSink = TypeVar("OtherSink", bound=Sink)


class Signature(NamedTuple):
    """All that the route of a job depends on."""

    specs: tuple[ArraySpec, ...]
    edge_dtypes: tuple[frozenset[DType], ...]
    per_feature: bool
    side_by_side: bool
    wants_table: bool
    operation: type  # Of the sink, or of its reduction.
    result_dtype: Hashable
    operands: tuple[ArraySpec, ...]
    has_gradient: bool
    engine: str

    @property
    def placement(self) -> Placement:
        return self.specs[0].placement


class Job(Generic[SinkT]):
    """`out`, if there is one, has the data's shape, with any features on its last axis."""

    __slots__ = ("binnings", "columns", "data", "out", "placement", "settings", "shape", "sink")

    def __init__(
        self,
        binnings: Binnings,
        data: Data,
        sink: SinkT,
        out: Array | None = None,
        settings: Settings | None = None,
    ) -> None:
        self.binnings, self.data, self.sink, self.out = binnings, data, sink, out
        self.columns, self.shape, self.placement = data.columns, data.shape, data.placement
        self.settings = settings or current_settings()

    @property
    def has_features(self) -> bool:
        return self.data.side_by_side or self.binnings[0].per_feature

    @property
    def width(self) -> int:
        return width_of(self.binnings, self.data)

    def has_gradient(self) -> bool:
        columns = self.columns if type(self.sink) is Interpolate else ()
        return any(map(Column.carries_gradient, (*self.sink.operands(), *columns)))

    def totals_shape(self: "Job[Reduce]") -> tuple[int, ...]:
        return *[self.shape[axis] for axis in self.sink.kept], self.width

    def signature(self) -> Signature:
        sink = self.sink
        return Signature(
            self.data.specs,
            tuple([binning.dtypes for binning in self.binnings]),
            self.binnings[0].per_feature,
            self.data.side_by_side,
            self.binnings[0].n_values != 0,
            type(sink.reduction) if isinstance(sink, Reduce) else type(sink),
            None if isinstance(sink, Reduce) else sink.dtype,
            tuple([operand.spec for operand in sink.operands()]),
            not self.placement.is_host and self.has_gradient(),
            self.settings.engine,
        )

    def part(
        self, binnings: Binnings, columns: tuple[Column, ...], sink: OtherSink, out: Any = None
    ) -> "Job[OtherSink]":
        """Another job under the same settings."""
        return Job(binnings, Data(columns), sink, out, self.settings)


def width_of(binnings: Binnings, data: Data) -> int:
    """The most slots of any feature, or those of all coordinates together."""
    widths = [binning.width for binning in binnings]
    return max(widths) if data.side_by_side else math.prod(widths)


# Gives a result in the job's shape, which is `out` if it has one; or the state of a reduction.
Route: TypeAlias = Callable[[Job[Any]], Any]
