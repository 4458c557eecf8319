"""A job is data, the bins for each of its columns, and a sink for the slots."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from .._arrays import Array
from .._arrays.dtypes import DType
from .._arrays.placement import ArraySpec, Placement
from .._config import Settings
from .._config import settings as current_settings
from .._edges.binning import Binnings
from .._inputs.column import Column
from .._pairing.data import Data
from .maps import MapOperation
from .reductions import Reduction

SLOT_RANGE = range(-(2**31), 2**31)  # Engines keep slots in 32 bits.


class Reduce(NamedTuple):
    """Adds each entry into its slot. The axes in `kept` have their own rows of slots."""

    reduction: Reduction
    weights: Column | None = None
    values: Column | None = None
    kept_axes: tuple[int, ...] = ()
    counts_missing: bool = False  # Missing x has a slot of its own, after each feature's last.
    broadcast_axes: tuple[
        int, ...
    ] = ()  # The axes along which x was broadcast, so as to bin it once.

    @property
    def is_differentiable_in_x(self) -> bool:
        return False

    def operands(self) -> list[Column]:
        return [operand for operand in (self.weights, self.values) if operand]

    def with_operands(
        self, change: Callable[[Column], Column], kept_axes: tuple[int, ...]
    ) -> "Reduce":
        weights, values = (operand and change(operand) for operand in (self.weights, self.values))
        return self._replace(weights=weights, values=values, kept_axes=kept_axes)


Operation: TypeAlias = MapOperation | Reduce
OperationT = TypeVar("OperationT", bound=Operation, covariant=True)
OtherOperation = TypeVar("OtherOperation", bound=Operation)


class Signature(NamedTuple):
    """All that the route of a job depends on."""

    specs: tuple[ArraySpec, ...]
    edge_dtypes: tuple[frozenset[DType], ...]
    per_feature: bool
    is_frame: bool
    wants_table: bool
    operation: type  # Of the sink, or of its reduction.
    result_dtype: Hashable
    operands: tuple[ArraySpec, ...]
    has_gradient: bool
    engine: str

    @property
    def placement(self) -> Placement:
        return self.specs[0].placement


class Job(Generic[OperationT]):
    """`out`, if there is one, has the data's shape, with any features on its last axis.

    For a count, it is contiguous totals. A route adds to them and returns them, or ignores them.
    """

    __slots__ = ("binnings", "columns", "data", "op", "out", "placement", "settings", "shape")

    def __init__(
        self,
        binnings: Binnings,
        data: Data,
        op: OperationT,
        out: Array | None = None,
        settings: Settings | None = None,
    ) -> None:
        self.binnings, self.data, self.op, self.out = binnings, data, op, out
        self.columns, self.shape, self.placement = data.columns, data.shape, data.placement
        self.settings = settings or current_settings()

    @property
    def has_features(self) -> bool:
        return self.data.is_frame or self.binnings[0].per_feature

    @property
    def width(self) -> int:
        is_wider = isinstance(self.op, Reduce) and self.op.counts_missing
        return width_of(self.binnings, self.data) + is_wider

    def has_gradient(self) -> bool:
        columns = self.columns if self.op.is_differentiable_in_x else ()
        return any(map(Column.carries_gradient, (*self.op.operands(), *columns)))

    def totals_shape(self: "Job[Reduce]") -> tuple[int, ...]:
        return *[self.shape[axis] for axis in self.op.kept_axes], self.width

    def signature(self) -> Signature:
        op = self.op
        return Signature(
            self.data.specs,
            tuple([binning.dtypes for binning in self.binnings]),
            self.binnings[0].per_feature,
            self.data.is_frame,
            self.binnings[0].n_values != 0,
            type(op.reduction) if isinstance(op, Reduce) else type(op),
            None if isinstance(op, Reduce) else op.dtype,
            tuple([operand.spec for operand in op.operands()]),
            not self.placement.is_host and self.has_gradient(),
            self.settings.engine,
        )

    def part(
        self, binnings: Binnings, columns: tuple[Column, ...], op: OtherOperation, out: Any = None
    ) -> "Job[OtherOperation]":
        """Another job under the same settings."""
        return Job(binnings, Data(columns), op, out, self.settings)


def width_of(binnings: Binnings, data: Data) -> int:
    """The most slots of any feature, or those of all coordinates together."""
    widths = [binning.width for binning in binnings]
    return max(widths) if data.is_frame else math.prod(widths)


# Gives a result in the job's shape, which is `out` if it has one; or the state of a reduction.
Route: TypeAlias = Callable[[Job[Any]], Any]
