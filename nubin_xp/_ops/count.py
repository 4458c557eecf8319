"""Counts, and what all reductions share: their jobs, their entries, and their blocks."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import DType, as_integer, describe, integer_range
from .._arrays.placement import Placement, assign
from .._edges.binning import Binnings
from .._inputs.column import PLAIN, Column, Metadata
from .._pairing.data import Data, pair_operands, read_data, read_points
from . import Finder, Job, Missing, Primitives, Reduce, State, check_dtypes, map_operands, merge_all
from .blocks import (
    Block,
    ByBlock,
    axes_by_stride,
    blocks_of,
    make_slot_finder,
    shrink_block,
    slice_block,
    tile_blocks,
)

_SHORTEST_RUN, _LEAST_RUN_TOTALS = 64, 2**20
_DEVICE_BLOCK_SIZE = 2**19


class ReductionRequest(NamedTuple):
    """What a count, a summary or a quantile is asked for, apart from its data."""

    binnings: Binnings  # Of a Bins or FeatureBins, or of each axis of a JointBins.
    is_joint: bool = False
    axis: Any = None
    which: tuple[str, ...] | None = None  # The fields of a summary; None asks for a count.
    counts_missing: bool = False
    # Of a frame's columns, if a summary has their order.
    names: tuple[str | int, ...] | None = None

    def read(self, x: Any) -> tuple[Binnings, Data]:
        return read_points(self.binnings, x) if self.is_joint else read_data(self.binnings[0], x)


class ReductionResult(NamedTuple):
    reduction: Any
    state: State
    kept_axes: tuple[int, ...]  # The axes that were not counted over, from the end.
    units: tuple[Metadata, Metadata]  # Of the weights and of the values.
    names: tuple[str | int, ...] | None  # Of a frame's columns, if the state has their order.


def make_reduction_job(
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
    reduction = reduction or choose_count_reduction(weights and weights.dtype, data.placement)
    kept_axes = _find_kept_axes(request, binnings, data)
    op = Reduce(reduction, weights, values, kept_axes, request.counts_missing, broadcast_axes)
    return Job(binnings, data, op), (_unit_of(weights), _unit_of(values))


def _unit_of(operand: Column | None) -> Metadata:
    if operand is None or not operand.metadata.unit:
        return PLAIN
    return Metadata(operand.metadata.unit, None, operand.metadata.converter)


def _find_kept_axes(request: ReductionRequest, binnings: Binnings, data: Data) -> tuple[int, ...]:
    """Return the axes that are not counted over."""
    ndim, axis = len(data.shape), request.axis
    if axis is None:
        return (ndim - 1,) if request.binnings[0].per_feature else ()
    check_dtypes(binnings, data)
    named = [as_integer(number, "axis") for number in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, ndim, "axis")
    return tuple(number for number in range(ndim) if number not in counted)


class Count:
    """The number of entries in each slot, or the sum of their weights."""

    def __init__(self, family: str) -> None:
        self.family = family  # "int", "uint" or "float".

    def dtypes(self, placement: Placement) -> dict[str, LibraryDType]:
        return {"total": placement.widest(self.family)}

    def compute(self, job: Job[Reduce], primitives: Primitives) -> State:
        placement, dtype = job.placement, job.placement.widest(self.family)
        totals = _sum_weights(job, primitives, dtype)
        if _may_wrap(job, dtype):
            estimate = _sum_weights(job, primitives, placement.widest("float"))
            totals = _validate_no_overflow(totals, estimate, placement)
        return {"total": totals}

    def merge(self, first: State, second: State, placement: Placement) -> State:
        return {"total": add_totals(first["total"], second["total"], placement)}


def choose_count_reduction(weights: DType | None, placement: Placement) -> Count:
    """Choose the widest dtype of the weights' kind, which is signed unless they fill it."""
    if weights is not None and weights.kind == "f":
        return Count("float")
    widest = describe(placement.widest("int")).itemsize
    fills_it = weights is not None and weights.kind == "u" and weights.itemsize == widest
    return Count("uint" if fills_it else "int")


def _sum_weights(job: Job[Reduce], primitives: Primitives, dtype: LibraryDType) -> Array:
    """Add each entry's weight to the job's `out`, or to new totals, a block at a time."""
    placement, xp, shape = job.placement, job.placement.xp, job.totals_shape()
    spare = math.prod(shape)
    if job.out is None:
        start = placement.library.zeros((spare + 1,), dtype, placement.device)
    else:
        start = xp.reshape(job.out, (-1,))
    totals = start = _as_addable(start, placement)
    for positions, weights, _ in iter_entries(
        job, primitives.finder, choose_block_size(job, primitives)
    ):
        if weights is None:
            terms = broadcast_one(positions, totals.dtype, placement)
        else:
            terms = xp.astype(weights, totals.dtype, copy=False)
        if job.out is not None:  # It has no spare position, so those entries add 0 to the first.
            is_counted = positions < spare
            positions, terms = (
                xp.where(is_counted, a, xp.zeros_like(a)) for a in (positions, terms)
            )
        totals = ScatterAdder(positions, totals.shape[0], placement).add(totals, terms)
    if job.out is None:
        return xp.reshape(_view_as(totals, dtype)[:spare], shape)
    if totals is not start:
        assign(start, (), totals, placement)
    return job.out


def add_totals(first: Array, second: Array, placement: Placement) -> Array:
    """Add two arrays of totals, and raise if 32-bit integers would wrap."""
    if placement.library.lacks_operators(first.dtype):
        return _view_as(_as_addable(first, placement) + _as_addable(second, placement), first.dtype)
    if not _is_narrow((totals := first + second).dtype):
        return totals
    estimates = [placement.xp.astype(each, placement.widest("float")) for each in (first, second)]
    return _validate_no_overflow(totals, estimates[0] + estimates[1], placement)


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


def _validate_no_overflow(totals: Array, estimate: Array, placement: Placement) -> Array:
    """Return the totals, or raise if one is far from its sum in floats, as it is once it wraps."""
    xp, library = placement.xp, placement.library
    has_wrapped = xp.any(xp.abs(xp.astype(totals, estimate.dtype) - estimate) > 2.0**31)
    message = f"a total does not fit {describe(totals.dtype).name}, the widest in {library.name}"
    if library.compiler:
        return library.compiler.fail_if(totals, has_wrapped, message)
    if has_wrapped:
        raise ValueError(message)
    return totals


def _as_addable(totals: Array, placement: Placement) -> Array:
    """View totals that the library cannot add as signed ones, which add to the same bits."""
    library = placement.library
    return library.signed_bits(totals) if library.lacks_operators(totals.dtype) else totals


def _view_as(totals: Array, dtype: LibraryDType) -> Array:
    return totals if totals.dtype == dtype else totals.view(dtype)  # type: ignore[attr-defined]


def broadcast_one(like: Array, dtype: LibraryDType, placement: Placement) -> Array:
    one = placement.xp.ones((), dtype=dtype, device=placement.device)
    return placement.xp.broadcast_to(one, like.shape)


class ScatterAdder:
    """Adds terms into the slots at 1-D `positions`.

    A float32 total loses the digits of its later terms. So each short run of terms gets totals of
    its own, and the library's `sum` joins those. They take about as much memory as the terms, so
    with more slots the runs are longer.
    """

    def __init__(self, positions: Array, n_slots: int, placement: Placement) -> None:
        self.positions, self.n_slots, self.placement = positions, n_slots, placement
        n, self.n_runs = positions.shape[0], 0
        if type(n) is int and type(n_slots) is int:  # They may be symbols.
            self.run_length = max(_SHORTEST_RUN, n * n_slots // max(n, _LEAST_RUN_TOTALS))
            self.n_runs = n // self.run_length

    def add(self, totals: Array, terms: Array) -> Array:
        """Return the totals with the terms added. This may or may not work in place."""
        placement, dtype = self.placement, describe(totals.dtype)
        xp, scatter = placement.xp, placement.library.scatter
        if dtype.kind != "f" or dtype.itemsize > 4 or self.n_runs < 2:
            return scatter(totals, self.positions, terms, "add")
        end, shape = self.n_runs * self.run_length, (self.n_runs, self.n_slots)
        runs = placement.library.zeros((shape[0] * shape[1],), totals.dtype, placement.device)
        runs = scatter(runs, self._positions_in_runs, terms[:end], "add")
        if end < terms.shape[0]:
            runs = scatter(runs, self.positions[end:], terms[end:], "add")
        return totals + xp.sum(xp.reshape(runs, shape), axis=0)

    @functools.cached_property
    def _positions_in_runs(self) -> Array:
        xp, positions = self.placement.xp, self.positions[: self.n_runs * self.run_length]
        runs = xp.arange(self.n_runs, dtype=positions.dtype, device=self.placement.device)
        by_run = (
            xp.reshape(positions, (self.n_runs, self.run_length)) + (runs * self.n_slots)[:, None]
        )
        return xp.reshape(by_run, (-1,))


class FlatEntries(NamedTuple):
    """1-D arrays. An entry that is to be left out has a spare position, after all the totals."""

    positions: Array
    weights: Array | None
    values: Array | None


def iter_entries(job: Job[Reduce], finder: Finder, limit: int | None) -> Iterator[FlatEntries]:
    """Yield the entries in blocks of up to `limit`. An empty job may have no block."""
    find_slots, op, xp = _make_broadcast_finder(job, finder), job.op, job.placement.xp
    # A trace must also serve other lengths, which may be symbols.
    lengths = job.totals_shape() if job.placement.is_traced else job.shape
    for block in [] if any(type(n) is int and n == 0 for n in lengths) else blocks_of(job, limit):
        positions = _find_positions(job, find_slots(block), block)
        operands = (
            column and slice_block(column.values, block) for column in (op.weights, op.values)
        )
        flat: Any = [a if a is None else xp.reshape(a, (-1,)) for a in (positions, *operands)]
        yield FlatEntries(*flat)


def _missing_code(job: Job[Reduce]) -> Missing:
    """Choose the slot of missing x. With rows it is -1, as the spare position may be a symbol."""
    return "own" if job.op.counts_missing else -1 if job.op.kept_axes else job.width


def _make_broadcast_finder(job: Job[Reduce], finder: Finder) -> ByBlock:
    """Make the function that gives a block's slots. Where x repeats, it finds them only once."""
    broadcast_axes, xp, missing = job.op.broadcast_axes, job.placement.xp, _missing_code(job)
    if not broadcast_axes:
        return make_slot_finder(job, finder, missing)
    once = Job(job.binnings, job.data.unbroadcast_axes(broadcast_axes), job.op, None, job.settings)
    slots = make_slot_finder(once, finder, missing)

    def find(block: Block) -> Array:
        own = tuple(
            slice(None) if axis in broadcast_axes else part for axis, part in enumerate(block)
        )
        shape = tuple(part.stop - part.start for part in block) or job.shape
        return xp.broadcast_to(slots(own), shape)

    return find


def _find_positions(job: Job[Reduce], slots: Array, block: Block) -> Array:
    """Turn slots into positions among the totals of all rows, which the spare position follows."""
    placement, xp, row_length = job.placement, job.placement.xp, job.width
    left_out = [slots < 0] if _missing_code(job) == -1 else []
    for axis in reversed(job.op.kept_axes):
        length = job.shape[axis]
        span = block[axis].indices(length)[:2] if block else (0, length)
        rows = xp.arange(*span, dtype=placement.index_dtype, device=placement.device)
        slots = slots + xp.reshape(rows, (-1,) + (1,) * (len(job.shape) - 1 - axis)) * row_length
        row_length *= length
    masks = (operand.mask for operand in job.op.operands() if operand.mask is not None)
    for is_left_out in *left_out, *(placement.put(slice_block(mask, block)) for mask in masks):
        spare = xp.zeros((), dtype=slots.dtype, device=placement.device) + row_length
        slots = xp.where(is_left_out, spare, slots)
    return slots


def choose_block_size(job: Job[Reduce], primitives: Primitives) -> int | None:
    """Return the entries to take at a time. A device takes blocks only to spare a broadcast x."""
    placement = job.placement
    if placement.place in ("cpu", "traced") or not job.op.broadcast_axes or job.has_gradient():
        return primitives.block_size
    return placement.library.chunk_size and _DEVICE_BLOCK_SIZE


def choose_block_shape(job: Job[Reduce], most_totals: int) -> list[int]:
    """Return a block shape with at most `most_totals` totals, or else with one row of them."""
    lengths, row = list(job.shape), job.width * (job.shape[-1] if job.has_features else 1)
    kept_axes = [axis for axis in axes_by_stride(job) if axis in job.op.kept_axes]
    shrink_block(lengths, kept_axes, most_totals // max(row, 1))
    return lengths


def reduce_in_blocks(
    job: Job[Reduce], lengths: list[int], reduce: Callable[[Job[Reduce]], State]
) -> State:
    """Reduce each block of these lengths on its own, and merge its state into its rows."""
    if 0 in job.shape or tuple(lengths) == job.shape:
        return reduce(job)
    op, placement, shape = job.op, job.placement, job.totals_shape()
    state: State = {}
    for block in tile_blocks(job.shape, lengths):
        rows = ..., *(block[axis] for axis in op.kept_axes), slice(None)
        part = reduce(_slice_job(job, block))
        if any(cut.start for axis, cut in enumerate(block) if axis not in op.kept_axes):
            part = merge_all(
                op.reduction, [{k: a[rows] for k, a in state.items()}, part], placement
            )
        for name, array in part.items():
            if name not in state:  # Quantiles have a leading axis.
                whole = *array.shape[: -len(shape)], *shape
                state[name] = placement.library.empty(whole, array.dtype, placement.device, False)
            assign(state[name], rows, array, placement)
    return state


def _slice_job(job: Job[Reduce], block: Block) -> Job[Reduce]:
    def cut(column: Column) -> Column:
        return column.map_arrays(lambda xp, array: array[block])

    return job.part(job.binnings, tuple(map(cut, job.columns)), map_operands(job.op, cut))
