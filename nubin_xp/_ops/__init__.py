"""The operations, one in each file: its checks, its array API code, and its merge or gradient.

This file defines the job, which takes an operation through the split and the dispatch to an
engine. An operation sees only plain arrays: in memory, on a device, or traced.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, HostArray, LibraryDType
from .._arrays.dtypes import (
    DType,
    check_ordered,
)
from .._arrays.placement import (
    ArraySpec,
    Placement,
    assign,
)
from .._config import Settings
from .._config import settings as current_settings
from .._edges.binning import Binning, Binnings
from .._edges.times import are_comparable
from .._inputs.column import Column, array_column
from .._pairing.data import Data

# The slot of a missing value: a code, a slot of its own after the last, or the last slot.
Missing: TypeAlias = int | Literal["own", "last"]
# The arrays of a reduction, by name. Each has an entry for each slot, and zeros mean no entries.
State: TypeAlias = dict[str, Array]
# From a part of a column, at least 1-D, and its mask, to slots in the placement's index dtype.
FindSlots: TypeAlias = Callable[[Array, HostArray | None], Array]
Finder: TypeAlias = Callable[[Binning, ArraySpec, Missing, Settings], FindSlots]
# Gives a result in the job's shape, which is `out` if it has one; or the state of a reduction.
Route: TypeAlias = Callable[["Job[Any]"], Any]
SLOT_RANGE = range(-(2**31), 2**31)  # Engines keep slots in 32 bits.


class Primitives(NamedTuple):
    """What the array API implementation of an operation builds on."""

    finder: Finder  # The engine's way to find slots.
    block_size: int | None  # The values to take at a time, so that they stay in cache.
    run: Route  # Dispatches another job, which may then get a kernel.


class Operation(Protocol):
    """What to do with each value's slot. It is a named tuple, whose columns are its operands."""

    @property
    def dtype(self) -> LibraryDType:
        """The dtype of a result for each value, or None if the results are of another kind."""

    @property
    def is_differentiable_in_x(self) -> bool: ...

    def operands(self) -> list[Column]: ...

    def compute(self, job: "Job[Any]", primitives: Primitives, /) -> Any:
        """Run the job in the array API standard, with no step that depends on the values."""


class Reduce(NamedTuple):
    """Gathers each entry into its slot. The axes in `kept_axes` have their own rows of slots."""

    # It has `dtypes(placement)` for its state and `compute(job, primitives)`, and perhaps `merge`.
    reduction: Any
    weights: Column | None = None
    values: Column | None = None
    kept_axes: tuple[int, ...] = ()
    counts_missing: bool = False  # Missing x has a slot of its own, after each feature's last.
    broadcast_axes: tuple[int, ...] = ()  # x only repeats along these, so it is binned once.

    @property
    def dtype(self) -> None:
        return None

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

    def compute(self, job: "Job[Reduce]", primitives: Primitives) -> State:
        return self.reduction.compute(job, primitives)


OperationT = TypeVar("OperationT", bound=Operation, covariant=True)
OtherOperation = TypeVar("OtherOperation", bound=Operation)


class Signature(NamedTuple):
    """All that the route of a job depends on."""

    specs: tuple[ArraySpec, ...]
    edge_dtypes: tuple[frozenset[DType], ...]  # Empty if the edges differ by row.
    per_feature: bool
    is_frame: bool
    wants_table: bool
    operation: type  # The class of the operation, or of its reduction.
    result_dtype: Hashable
    has_vectors: bool  # Whether the entries of its table are arrays.
    operands: tuple[ArraySpec, ...]
    has_gradient: bool
    rejects_missing: bool  # Whether the result has no room for a missing value.
    engine: str

    @property
    def placement(self) -> Placement:
        return self.specs[0].placement


class Job(Generic[OperationT]):
    """Data, the bins of each of its columns, and an operation. Edges in rows have no bins.

    `out`, if there is one, has the data's shape, with any features on its last axis, and then the
    shape of a table's entry. For a count, it is contiguous totals. A route adds to them and
    returns them, or ignores them.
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

    @property
    def entry_shape(self) -> tuple[int, ...]:
        """The axes that the entries of a table add to the result."""
        return getattr(self.op, "entry_shape", ())

    @property
    def missing_error(self) -> str | None:
        """The message to raise for a missing value, if the result has no room for one."""
        return getattr(self.op, "missing_error", None)

    def has_gradient(self) -> bool:
        columns = self.columns if self.op.is_differentiable_in_x else ()
        return any(map(Column.carries_gradient, (*self.op.operands(), *columns)))

    def totals_shape(self: "Job[Reduce]") -> tuple[int, ...]:
        return *[self.shape[axis] for axis in self.op.kept_axes], self.width

    def signature(self) -> Signature:
        op, binnings = self.op, self.binnings
        return Signature(
            self.data.specs,
            tuple([binning.dtypes for binning in binnings]),
            bool(binnings) and binnings[0].per_feature,
            self.data.is_frame,
            bool(binnings) and binnings[0].n_values != 0,
            type(op.reduction) if isinstance(op, Reduce) else type(op),
            op.dtype,
            self.entry_shape != (),
            tuple([operand.spec for operand in op.operands()]),
            not self.placement.is_host and self.has_gradient(),
            self.missing_error is not None,
            self.settings.engine,
        )

    def part(
        self, binnings: Binnings, columns: tuple[Column, ...], op: OtherOperation, out: Any = None
    ) -> "Job[OtherOperation]":
        """Make a job for other columns, under the same settings."""
        return Job(binnings, Data(columns), op, out, self.settings)

    def with_operation(self, op: OtherOperation, out: Any = None) -> "Job[OtherOperation]":
        """Make a job for the same data and bins, under the same settings."""
        return Job(self.binnings, self.data, op, out, self.settings)

    def write_to_out(self, result: Array) -> Array:
        """Write a result to `out` and return that, or return the result if there is no `out`."""
        if self.out is None:
            return result
        assign(self.out, (), result, self.placement)
        return self.out


def width_of(binnings: Binnings, data: Data) -> int:
    """Return the most slots of any feature, or the slots of all coordinates together."""
    widths = [binning.width for binning in binnings]
    return max(widths) if data.is_frame else math.prod(widths)


def slots_shape(job: Job[Any]) -> tuple[int, ...]:
    """Return the axes of the slots in a reduction's result: one for each joint coordinate."""
    if len(job.columns) > 1 and not job.data.is_frame:
        return tuple([binning.width for binning in job.binnings])
    return (job.width,)


def map_operands(op: Any, change: Callable[[Column], Any]) -> Any:
    """Return the operation with each of its operands changed, in the order of `operands`."""
    return op._make([change(field) if type(field) is Column else field for field in op])


def broadcast_job(job: Job[Any]) -> Job[Any]:
    """Broadcast the columns, and a reduction's operands, where the pairing has left that open."""
    operands = job.op.operands() if isinstance(job.op, Reduce) else []
    if len(shapes := {column.shape for column in (*job.columns, *operands)}) == 1:
        return job
    shape = np.broadcast_shapes(*shapes)

    def expand(column: Column) -> Column:
        return column.map_arrays(lambda xp, array: xp.broadcast_to(array, shape))

    op = map_operands(job.op, expand) if operands else job.op
    return job.part(job.binnings, tuple(map(expand, job.columns)), op)


def arrays_of(job: Job[Any]) -> list[Array]:
    """Return the arrays of a job's columns, and then those of its operands."""
    return [column.values for column in (*job.columns, *job.op.operands())]


def _without_array(column: Column) -> Column:
    return Column(None, column.spec, column.mask)  # type: ignore[arg-type]


class JobTemplate(NamedTuple):
    """A job without its arrays, for a library that hands them back: to a compiled function, say."""

    binnings: Binnings
    columns: tuple[Column, ...]
    op: Any
    settings: Settings

    @classmethod
    def of(cls, job: Job[Any]) -> "JobTemplate":
        columns = tuple(map(_without_array, job.columns))
        return cls(job.binnings, columns, map_operands(job.op, _without_array), job.settings)

    def fill(self, arrays: Sequence[Array]) -> Job[Any]:
        """Make the job again, from arrays in the order of `arrays_of`."""
        remaining = iter(arrays)

        def with_array(column: Column) -> Column:
            if not self.binnings:  # With no tables to keep on a device, tracers may show.
                return array_column(next(remaining), column.mask)
            return Column(next(remaining), column.spec, column.mask)

        data = Data(list(map(with_array, self.columns)))
        return Job(self.binnings, data, map_operands(self.op, with_array), None, self.settings)


def merge_all(reduction: Any, states: Iterable[State], placement: Placement) -> State:
    """Merge the states of a reduction's parts. Threads, chunks, Dask and `+` all merge here."""
    with np.errstate(all="ignore"):
        return functools.reduce(
            lambda first, second: reduction.merge(first, second, placement), states
        )


def check_dtypes(binnings: Binnings, data: Data) -> None:
    """Raise unless each column can be compared with its edges."""
    for position, (binning, column) in enumerate(zip(binnings, data.columns, strict=False)):
        argument, dtype = data.argument(position), column.dtype
        check_ordered(dtype, argument)
        for edges in binning.dtypes:
            if not are_comparable(edges.host, dtype.host):
                raise TypeError(
                    f"{argument} of {dtype.host} cannot be compared with edges of {edges.host}"
                )
