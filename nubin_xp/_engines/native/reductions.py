"""The kernels of counts, summaries and quantiles."""

import itertools
import math
from typing import Any

import numpy as np

from ..._arrays import HostArray
from ..._arrays.dtypes import describe
from ..._arrays.placement import HOST, to_host
from ..._inputs.column import Column
from ..._ops import Job, Reduce, State, merge_all
from ..._ops.blocks import shrink_block, tile_blocks
from ..._ops.count import Count, choose_block_shape, iter_entries, reduce_in_blocks
from ..._ops.quantile import find_ranks, interpolate_ranks
from .arguments import VALUES_PER_THREAD, buffer_of, columns_of, operand_of, threads_for
from .loading import kernels
from .maps import make_finder

# A reduction is cut into parts by its size alone, so its bits do not depend on the threads.
_MOST_PARTS, _MOST_PRIVATE_TOTALS = 64, 2**19
_MOST_SUMMARY_PARTS, _MOST_PRIVATE_RECORDS = 8, 2**16
_CACHED_RECORDS = 2**10
# As `kRepeatsPerGroup` and the `Record` of _native/simd/broadcast_weights.hpp.
_LANES = 8
_RECORD_FIELDS = "count", "sum", "pivot", "first", "second", "min", "max", "weight", "weight2"
_LEAST_REPEATS = 3
# A block of a broadcast job holds or copies few entries, and is done soon enough for Ctrl-C.
_MOST_HELD, _MOST_RECORD_BYTES, _MOST_READ = 2**19, 6 * 2**20, 2**25
_QUANTILE_BLOCK_SIZE, _MOST_QUANTILES, _MOST_RANKS = 2**16, 2**17, 2**14


def count(job: Job[Reduce]) -> State:
    if _repays_broadcast_kernel(job):
        return _reduce_broadcast(job)
    op, placement, shape = job.op, job.placement, job.totals_shape()
    dtype, n_totals = op.reduction.dtypes(placement)["total"], math.prod(shape) + 1
    n_parts = math.prod(job.shape) // max(VALUES_PER_THREAD, 16 * n_totals)
    n_parts = min(n_parts, _MOST_PARTS, _MOST_PRIVATE_TOTALS // n_totals)
    arguments = columns_of(job), operand_of(op.weights), _as_bits(op.kept_axes)
    options = threads_for(job), op.counts_missing
    if n_parts <= 1:
        if (totals := job.out) is None:
            totals = placement.xp.zeros(shape, dtype=dtype, device=placement.device)
        kernels().count(*arguments, buffer_of(totals, placement), *options)
        return {"total": totals}
    parts = np.zeros((n_parts, *shape), describe(dtype).host)
    kernels().count(*arguments, parts, *options)
    merged = merge_all(op.reduction, ({"total": part} for part in parts), HOST)
    return {"total": placement.put(np.asarray(merged["total"]))}


def summarize(job: Job[Reduce]) -> State:
    if job.op.reduction.fields == ("count",):
        return {
            "count": count(job.with_operation(job.op._replace(reduction=Count("int"))))["total"]
        }
    if _repays_broadcast_kernel(job):
        return _reduce_broadcast(job)
    if not job.op.kept_axes:
        return _summarize_rows(job)
    return reduce_in_blocks(job, choose_block_shape(job, _MOST_PRIVATE_RECORDS), _summarize_rows)


def _summarize_rows(job: Job[Reduce]) -> State:
    op, shape, fields = job.op, job.totals_shape(), job.op.reduction.fields
    size, n_records = math.prod(job.shape), max(math.prod(shape), 1)
    n_parts = min(size // max(VALUES_PER_THREAD, 64 * n_records), _MOST_SUMMARY_PARTS)
    n_parts = min(n_parts, _MOST_PRIVATE_RECORDS // n_records)
    n_copies = 2 if n_parts and n_records <= _CACHED_RECORDS else 1
    sets = np.zeros((max(n_parts, 1) * n_copies, *shape, len(fields)))
    arrays = columns_of(job), operand_of(op.weights), operand_of(op.values)
    options = threads_for(job), op.reduction.has_extremes, op.counts_missing
    kernels().summarize(*arrays, _as_bits(op.kept_axes), sets, n_copies, *options)
    by_field = sets.transpose(0, -1, *range(1, sets.ndim - 1))
    states = [dict(zip(fields, each, strict=False)) for each in by_field]
    merged: Any = merge_all(op.reduction, states, HOST) if len(states) > 1 else states[0]
    merged["count"] = merged["count"].astype(np.int64)
    return merged if job.placement.is_host else {k: job.placement.put(a) for k, a in merged.items()}


def _as_bits(axes: tuple[int, ...]) -> int:
    return sum([1 << axis for axis in axes])


def _repays_broadcast_kernel(job: Job[Reduce]) -> bool:
    """Return whether to bin x once for all its repeats. The usual kernel bins each of them."""
    op = job.op
    if not op.broadcast_axes or job.out is not None or 0 in job.shape or not op.operands():
        return False
    if any(operand.mask is not None or operand.dtype.swapped for operand in op.operands()):
        return False
    n_repeats = math.prod(job.shape[axis] for axis in op.broadcast_axes)
    return n_repeats >= _LEAST_REPEATS and _LANES * job.width <= _most_records(job)


def _record_fields(job: Job[Reduce]) -> tuple[str, ...]:
    return ("total",) if isinstance(job.op.reduction, Count) else _RECORD_FIELDS


def _most_records(job: Job[Reduce]) -> int:
    return _MOST_RECORD_BYTES // (8 * len(_record_fields(job)))


def _split_axes(job: Job[Reduce]) -> tuple[list[int], list[int]]:
    """Return the axes along which x repeats, with the kept ones last, and the axes of x itself."""
    repeat_axes = sorted(job.op.broadcast_axes, key=lambda axis: axis in job.op.kept_axes)
    return repeat_axes, [axis for axis in range(len(job.shape)) if axis not in repeat_axes]


def _reduce_broadcast(job: Job[Reduce]) -> State:
    """Reduce a job whose x repeats, in blocks that are small if an operand must be copied."""
    lengths = _choose_broadcast_block(job, _MOST_READ)
    span, groups = job.placement.library.span, _split_axes(job)
    assert span
    for operand, axes in itertools.product(job.op.operands(), groups):
        strides = span(operand.values).strides
        neighbours = itertools.pairwise(axis for axis in axes if lengths[axis] > 1)
        if any(strides[outer] != strides[inner] * lengths[inner] for outer, inner in neighbours):
            lengths = _choose_broadcast_block(job, _MOST_HELD)  # No view merges these axes.
            break
    return reduce_in_blocks(job, lengths, _reduce_broadcast_block)


def _choose_broadcast_block(job: Job[Reduce], most_entries: int) -> list[int]:
    """Return the lengths of a block that keeps whole groups of repeats, and has few records."""
    (repeat_axes, own_axes), lengths = _split_axes(job), list(job.shape)
    row_axes = [axis for axis in own_axes if axis in job.op.kept_axes]
    most_rows = _most_records(job) // job.width
    shrink_block(lengths, reversed(own_axes), min(most_entries // _LANES, _MOST_HELD))
    shrink_block(lengths, reversed(row_axes), most_rows // _LANES)
    n_rows, n_own = (math.prod(lengths[axis] for axis in axes) for axes in (row_axes, own_axes))
    n_repeats = min(most_rows // n_rows, most_entries // n_own)
    shrink_block(lengths, reversed(repeat_axes), n_repeats // _LANES * _LANES)
    return lengths


def _reduce_broadcast_block(job: Job[Reduce]) -> State:
    op, shape, (repeat_axes, own_axes) = job.op, job.shape, _split_axes(job)
    kept_repeats, row_axes = (
        [a for a in axes if a in op.kept_axes] for axes in (repeat_axes, own_axes)
    )
    totals_shape = *(shape[axis] for axis in row_axes), job.width
    state = _reduce_each_repeat(job, _bin_once(job, row_axes), math.prod(totals_shape))
    by_axis = -1, *(shape[axis] for axis in kept_repeats), *totals_shape
    state = _merge_first_axis(op.reduction, {k: a.reshape(by_axis) for k, a in state.items()})
    order = *np.argsort([*kept_repeats, *row_axes]), len(op.kept_axes)
    return {k: job.placement.put(a.transpose(order).copy()) for k, a in state.items()}


def _bin_once(job: Job[Reduce], row_axes: list[int]) -> HostArray:
    """Return each x's position among the totals of one repeat. It is negative if x is missing."""
    op, row_length = job.op, job.width
    once = Job(job.binnings, job.data.unbroadcast_axes(op.broadcast_axes), op, None, job.settings)
    positions = np.empty(once.shape, np.int32)
    missing: Any = "own" if op.counts_missing else -(2**31)
    kernels().index(columns_of(once), False, positions, missing, None, threads_for(once))
    for axis in reversed(row_axes):
        starts = np.arange(once.shape[axis], dtype=np.int32) * row_length
        positions += starts.reshape(-1, *[1] * (positions.ndim - 1 - axis))
        row_length *= once.shape[axis]
    return positions.ravel()


def _reduce_each_repeat(job: Job[Reduce], positions: HostArray, n_totals: int) -> dict[str, Any]:
    """Run the kernel, and return a state with a row for each repeat of x."""
    op, reduction, placement = job.op, job.op.reduction, job.placement
    order, n_repeats = (
        tuple(itertools.chain(*_split_axes(job))),
        math.prod(job.shape) // positions.size,
    )

    def as_matrix(column: Column) -> tuple[object, int]:
        turned = placement.xp.permute_dims(placement.library.detach(column.values), order)
        flat = placement.xp.reshape(turned, (n_repeats, positions.size))
        return buffer_of(flat, placement), column.dtype.stored_code

    dtypes = {name: describe(dtype).host for name, dtype in reduction.dtypes(placement).items()}
    weights = as_matrix(op.weights) if op.weights else (None, 0)
    fields, n_groups = _record_fields(job), -(-n_repeats // _LANES)
    records = _aligned_zeros((n_groups, n_totals, len(fields), _LANES), dtypes.get("total", "f8"))
    if isinstance(reduction, Count):
        kernels().add_broadcast(positions, *weights, records, threads_for(job))
    else:
        zeros = np.broadcast_to(False, (n_repeats, positions.size)), 0
        values = as_matrix(op.values) if op.values else zeros
        kernels().summarize_broadcast(
            positions, *weights, *values, reduction.needs_bounds, records, threads_for(job)
        )
    by_field = dict(zip(fields, records.transpose(2, 0, 3, 1), strict=True))
    return {k: by_field[k].astype(dtypes[k], "C").reshape(-1, n_totals)[:n_repeats] for k in dtypes}


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> HostArray:
    """Allocate zeros so that the lanes of each total fill one cache line. NumPy aligns to less."""
    size = math.prod(shape)
    padded = np.zeros(size + _LANES, dtype)
    start = -(padded.ctypes.data // padded.itemsize) % _LANES
    return padded[start : start + size].reshape(shape)


def _merge_first_axis(reduction: Any, state: Any) -> Any:
    """Merge a state along its first axis, by halves."""
    while (n := len(next(iter(state.values())))) > 1:
        halves = ({k: a[at : at + n // 2] for k, a in state.items()} for at in (0, n // 2))
        merged: Any = merge_all(reduction, halves, HOST)
        state = {k: np.concatenate([merged[k], a[n - n % 2 :]]) for k, a in state.items()}
    return {name: array[0] for name, array in state.items()}


def select_quantiles(job: Job[Reduce]) -> State:
    most_totals = _MOST_QUANTILES // max(job.op.reduction.q.size, 1)
    return reduce_in_blocks(job, choose_block_shape(job, most_totals), _select_in_rows)


def _select_in_rows(job: Job[Reduce]) -> State:
    """Sort each slot's values only as far as the quantiles need, for a block of ranks at a time."""
    q, placement, (grouped, starts, ends) = job.op.reduction.q, job.placement, _group_values(job)
    shape, real = (q.size, *job.totals_shape()), placement.widest("float")
    result = placement.library.empty(shape, real, placement.device, False)
    table, order = to_host(result).reshape(q.size, starts.size), q.argsort()
    shrink_block(lengths := list(table.shape), (0, 1), _MOST_RANKS)
    for rows, slots in tile_blocks(table.shape, lengths):
        ranks: Any = find_ranks(q[order[rows]], starts[slots], ends[slots] - starts[slots], HOST)
        wanted = np.sort(np.ascontiguousarray(np.concatenate(ranks[:2]).T))
        kernels().select_ranks(grouped, starts[slots], ends[slots], wanted, threads_for(job))
        lower, upper = grouped[ranks.lower], grouped[ranks.upper]
        with np.errstate(all="ignore"):
            table[order[rows], slots] = interpolate_ranks(lower, upper, ranks.fraction, HOST)
    return {"quantiles": result}


def _group_values(job: Job[Reduce]) -> tuple[HostArray, HostArray, HostArray]:
    """Copy the values once, into a group for each slot. Return them, and each group's bounds."""
    assert job.op.values
    counting = job.op._replace(reduction=Count("int"), values=None)
    counts = to_host(count(job.with_operation(counting))["total"]).ravel()
    limits = np.cumsum(counts, dtype=np.int64)
    starts, ends = limits - counts, limits - counts
    dtype = np.result_type(job.op.values.dtype.host, np.float32)
    grouped = np.empty(counts.sum() + 1, dtype)
    grouped[-1] = 0  # For an empty slot to take.
    for positions, _, values in iter_entries(job, make_finder, _QUANTILE_BLOCK_SIZE):
        assert values is not None
        at = np.require(to_host(positions), np.int64, ["C", "A"])
        packed = np.require(to_host(values), dtype, ["C", "A"])
        kernels().group_values(at, packed, ends, limits, grouped)
    return grouped, starts, ends
