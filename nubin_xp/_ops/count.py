"""Counts, and the accumulation into slots that summaries share with them.

A reduction has a start, an add and a merge. The compiled kernels are another `add`.
"""

import functools
import math
from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import DType, as_integer, describe, integer_range
from .._arrays.placement import Placement, assign
from .._edges.binning import Binnings
from .._inputs.column import PLAIN, Column, Metadata
from .._pairing.data import (
    Data,
    pair_operands,
    read_data,
    read_points,
)
from . import Finder, Job, Missing, Primitives, Reduce, State, check_dtypes
from .blocks import Block, ByBlock, blocks_of, make_slot_finder, part_of

_SHORTEST_RUN, _LEAST_ROOM = 64, 2**20


class ReductionRequest(NamedTuple):
    """What is to be totalled, apart from the data."""

    binnings: Binnings  # Of a Bins or FeatureBins, or of each axis of a JointBins.
    is_joint: bool = False
    axis: Any = None
    which: tuple[str, ...] | None = None  # The fields of a summary; None asks for a count.
    counts_missing: bool = False

    def read(self, x: Any) -> tuple[Binnings, Data]:
        return read_points(self.binnings, x) if self.is_joint else read_data(self.binnings[0], x)


class ReductionResult(NamedTuple):
    reduction: Any
    state: State
    kept_axes: tuple[int, ...]  # The axes that were not counted over, from the end.
    units: tuple[Metadata, Metadata]  # Of the weights and of the values.


def reduce_job(
    request: ReductionRequest,
    binnings: Binnings,
    data: Data,
    weights: Any,
    values: Any,
    reduction: Any = None,
) -> tuple[Job[Reduce], tuple[Metadata, Metadata]]:
    """Make the job, which by default is a count, and return the operands' units with it."""
    data, operands, broadcast_axes = pair_operands(data, {"weights": weights, "values": values})
    weights, values = operands.get("weights"), operands.get("values")
    reduction = reduction or count_for(weights and weights.dtype, data.placement)
    kept_axes = _kept_axes(request, binnings, data)
    op = Reduce(reduction, weights, values, kept_axes, request.counts_missing, broadcast_axes)
    return Job(binnings, data, op), (_unit_of(weights), _unit_of(values))


def _unit_of(operand: Column | None) -> Metadata:
    if operand is None or not operand.metadata.unit:
        return PLAIN
    return Metadata(operand.metadata.unit, None, operand.metadata.converter)


def _kept_axes(request: ReductionRequest, binnings: Binnings, data: Data) -> tuple[int, ...]:
    """The axes that are not counted over."""
    ndim, axis = len(data.shape), request.axis
    if axis is None:
        return (ndim - 1,) if request.binnings[0].per_feature else ()
    check_dtypes(binnings, data)
    named = [as_integer(number, "axis") for number in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, ndim, "axis")
    return tuple(number for number in range(ndim) if number not in counted)


class Entries(NamedTuple):
    """1-D arrays. An entry that is to be left out has the last position, which is a spare one."""

    positions: Array
    weights: Array | None
    values: Array | None


class Count:
    """The number of entries in each slot, or the sum of their weights."""

    def __init__(self, family: str) -> None:
        self.family = family  # "int", "uint" or "float".

    def dtypes(self, placement: Placement) -> dict[str, LibraryDType]:
        return {"total": placement.widest(self.family)}

    def start(self, shape: tuple[int, ...], placement: Placement) -> State:
        return zero_state(self.dtypes(placement), shape, placement)

    def add(self, state: State, entries: Entries, placement: Placement) -> State:
        xp, totals = placement.xp, as_addable(state["total"], placement)
        if entries.weights is None:
            terms = ones_like_broadcast(entries.positions, totals.dtype, placement)
        else:
            terms = xp.astype(entries.weights, totals.dtype, copy=False)
        totals = Adder(entries.positions, totals.shape[0], placement).add(totals, terms)
        return {"total": _viewed_as(totals, state["total"].dtype)}

    def compute(self, job: Job[Reduce], primitives: Primitives) -> State:
        state = accumulate(job, primitives.finder, primitives.block_size)
        if not _may_wrap(job, state["total"].dtype):
            return state
        in_floats = job.with_operation(job.op._replace(reduction=Count("float")))
        estimate = accumulate(in_floats, primitives.finder, primitives.block_size)["total"]
        return {"total": _reject_wrapped(state["total"], estimate, job.placement)}

    def merge(self, first: State, second: State, placement: Placement) -> State:
        return {"total": add_totals(first["total"], second["total"], placement)}


def add_totals(first: Array, second: Array, placement: Placement) -> Array:
    """Add two arrays of totals, and raise if 32-bit integers would wrap."""
    if placement.library.lacks_operators(first.dtype):
        return _viewed_as(as_addable(first, placement) + as_addable(second, placement), first.dtype)
    if not _is_narrow((totals := first + second).dtype):
        return totals
    estimates = [placement.xp.astype(each, placement.widest("float")) for each in (first, second)]
    return _reject_wrapped(totals, estimates[0] + estimates[1], placement)


def _is_narrow(dtype: LibraryDType) -> bool:
    return (described := describe(dtype)).itemsize == 4 and described.kind != "f"


def _may_wrap(job: Job[Reduce], dtype: LibraryDType) -> bool:
    """Return whether the shapes and dtypes allow a 32-bit integer total to overflow."""
    if not _is_narrow(dtype):
        return False
    n_terms = math.prod(n for axis, n in enumerate(job.shape) if axis not in job.op.kept_axes)
    weights = job.op.weights and job.op.weights.dtype
    largest = integer_range(weights.host)[1] + 1 if weights and weights.kind != "b" else 1
    return n_terms * largest >= 2**31 if type(n_terms) is int else largest > 1  # It is a symbol.


def _reject_wrapped(totals: Array, estimate: Array, placement: Placement) -> Array:
    """Return the totals, or raise if one is far from its sum in floats, as it is once it wraps."""
    xp, library = placement.xp, placement.library
    has_wrapped = xp.any(xp.abs(xp.astype(totals, estimate.dtype) - estimate) > 2.0**31)
    message = f"a total does not fit {describe(totals.dtype).name}, the widest in {library.name}"
    if library.compiler:
        return library.compiler.fail_if(totals, has_wrapped, message)
    if has_wrapped:
        raise ValueError(message)
    return totals


def count_for(weights: DType | None, placement: Placement) -> Count:
    """Weights add in the widest dtype of their kind, which is signed unless they fill it."""
    if weights is not None and weights.kind == "f":
        return Count("float")
    widest = describe(placement.widest("int")).itemsize
    fills_it = weights is not None and weights.kind == "u" and weights.itemsize == widest
    return Count("uint" if fills_it else "int")


def zero_state(
    dtypes: dict[str, LibraryDType], shape: tuple[int, ...], placement: Placement
) -> State:
    return {
        name: placement.library.zeros(shape, dtype, placement.device)
        for name, dtype in dtypes.items()
    }


def ones_like_broadcast(like: Array, dtype: LibraryDType, placement: Placement) -> Array:
    one = placement.xp.ones((), dtype=dtype, device=placement.device)
    return placement.xp.broadcast_to(one, like.shape)


def as_addable(totals: Array, placement: Placement) -> Array:
    """Unsigned totals add to the same bits as signed ones."""
    return (
        placement.library.signed_bits(totals)
        if placement.library.lacks_operators(totals.dtype)
        else totals
    )


def _viewed_as(totals: Array, dtype: LibraryDType) -> Array:
    return totals if totals.dtype == dtype else totals.view(dtype)  # type: ignore[attr-defined]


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


def accumulate(job: Job[Reduce], finder: Finder, limit: int | None) -> State:
    """Add the entries to the state of the job's reduction, a block at a time."""
    op, placement, xp = job.op, job.placement, job.placement.xp
    shape = job.totals_shape()
    spare = math.prod(shape)  # The position of the entries that are left out.
    slots = _slots_of(job, finder, missing_code(job))
    if job.out is None:
        state = op.reduction.start((spare + 1,), placement)
    else:
        state = {"total": (given := xp.reshape(job.out, (-1,)))}
    is_empty = 0 in job.shape and not placement.is_traced
    for block in [] if is_empty or 0 in shape else blocks_of(job, limit):
        positions = positions_in_rows(job, slots(block), block)
        operands = (c and part_of(c.values, block) for c in (op.weights, op.values))
        flat: Any = [a if a is None else xp.reshape(a, (-1,)) for a in (positions, *operands)]
        entries = Entries(*flat) if job.out is None else _without_spare(job, Entries(*flat), spare)
        state = op.reduction.add(state, entries, placement)
    if job.out is None:
        return {name: xp.reshape(array[:spare], shape) for name, array in state.items()}
    if state["total"] is not given:
        assign(given, (), state["total"], placement)
    return {"total": job.out}


def missing_code(job: Job[Reduce]) -> Missing:
    """What `positions_in_rows` expects. With rows the spare position may be a traced number."""
    return "own" if job.op.counts_missing else -1 if job.op.kept_axes else job.width


def _slots_of(job: Job[Reduce], finder: Finder, missing: Missing) -> ByBlock:
    """Where x repeats, its slots are found once and broadcast."""
    broadcast_axes, xp = job.op.broadcast_axes, job.placement.xp
    if not broadcast_axes:
        return make_slot_finder(job, finder, missing)
    once = Job(job.binnings, job.data.collapse_axes(broadcast_axes), job.op, None, job.settings)
    slots = make_slot_finder(once, finder, missing)

    def find(block: Block) -> Array:
        own = tuple(
            slice(None) if axis in broadcast_axes else part for axis, part in enumerate(block)
        )
        shape = tuple(part.stop - part.start for part in block) or job.shape
        return xp.broadcast_to(slots(own), shape)

    return find


def _without_spare(job: Job[Reduce], entries: Entries, spare: int) -> Entries:
    """The caller's totals have no spare position, so what is left out adds zero to the first."""
    xp, positions = job.placement.xp, entries.positions
    is_counted = positions < spare
    weights: Any = is_counted
    if entries.weights is not None:
        assert job.out is not None
        weights = as_addable(xp.astype(entries.weights, job.out.dtype), job.placement)
        weights = xp.where(is_counted, weights, xp.zeros_like(weights))
    return Entries(xp.where(is_counted, positions, xp.zeros_like(positions)), weights, None)


def positions_in_rows(job: Job[Reduce], slots: Array, block: Block) -> Array:
    """Among the totals of all rows, which the spare position follows."""
    placement, xp, row_length = job.placement, job.placement.xp, job.width
    left_out = [slots < 0] if missing_code(job) == -1 else []
    for axis in reversed(job.op.kept_axes):
        length = job.shape[axis]
        span = block[axis].indices(length)[:2] if block else (0, length)
        rows = xp.arange(*span, dtype=placement.index_dtype, device=placement.device)
        slots = slots + xp.reshape(rows, (-1,) + (1,) * (len(job.shape) - 1 - axis)) * row_length
        row_length *= length
    masks = (operand.mask for operand in job.op.operands() if operand.mask is not None)
    for is_left_out in *left_out, *(placement.put(part_of(mask, block)) for mask in masks):
        spare = xp.zeros((), dtype=slots.dtype, device=placement.device) + row_length
        slots = xp.where(is_left_out, spare, slots)
    return slots
