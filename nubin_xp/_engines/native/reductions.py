"""The kernels of counts, summaries and quantiles."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import HostArray
from ..._arrays.dtypes import describe
from ..._arrays.placement import HOST, to_host
from ..._inputs.column import Column
from ..._ops import Job, Reduce, State, map_operands, merge_all
from ..._ops.count import Count
from ..._ops.quantile import entries_of, find_ranks, interpolate_ranks
from .arguments import VALUES_PER_THREAD, buffer_of, columns_of, operand_of, threads_for
from .loading import kernels
from .maps import index

# A reduction is cut into parts by its size alone, so its bits do not depend on the threads.
_MOST_PARTS, _MOST_PRIVATE_TOTALS = 64, 2**19
_MOST_SUMMARY_PARTS, _MOST_PRIVATE_RECORDS = 8, 2**16
_CACHED_RECORDS = 2**10


def count(job: Job[Reduce]) -> State:
    if is_in_layers(job):
        return reduce_layers(job)
    op, placement, shape = job.op, job.placement, job.totals_shape()
    dtype, n_totals = op.reduction.dtypes(placement)["total"], math.prod(shape) + 1
    n_parts = math.prod(job.shape) // max(VALUES_PER_THREAD, 16 * n_totals)
    n_parts = min(n_parts, _MOST_PARTS, _MOST_PRIVATE_TOTALS // n_totals)
    arguments = columns_of(job), operand_of(op.weights), _as_bits(op.kept_axes)
    options = threads_for(job), op.counts_missing
    if n_parts <= 1:
        totals = (
            placement.library.zeros(shape, dtype, placement.device) if job.out is None else job.out
        )
        kernels().count(*arguments, buffer_of(totals, placement), *options)
        return {"total": totals}
    parts = np.zeros((n_parts, *shape), describe(dtype).host)
    kernels().count(*arguments, parts, *options)
    merged = merge_all(op.reduction, ({"total": part} for part in parts), HOST)
    return {"total": placement.put(np.asarray(merged["total"]))}


def summarize(job: Job[Any]) -> State:
    op, shape, fields = job.op, job.totals_shape(), job.op.reduction.fields
    if fields == ("count",):
        counting = job.part(job.binnings, job.columns, op._replace(reduction=Count("int")))
        return {"count": count(counting)["total"]}
    if is_in_layers(job):
        return reduce_layers(job)
    size, n_records = math.prod(job.shape), max(math.prod(shape), 1)
    n_parts = min(size // max(VALUES_PER_THREAD, 64 * n_records), _MOST_SUMMARY_PARTS)
    n_parts = min(n_parts, _MOST_PRIVATE_RECORDS // n_records)
    n_copies = 2 if n_parts and n_records <= _CACHED_RECORDS else 1
    sets = np.zeros((max(n_parts, 1) * n_copies, *shape, len(fields)))
    operands = operand_of(op.weights), operand_of(op.values)
    layout = _as_bits(op.kept_axes), sets, n_copies
    kernels().summarize(
        columns_of(job),
        operands[0],
        operands[1],
        *layout,
        threads_for(job),
        op.reduction.has_extremes,
        op.counts_missing,
    )
    states = ({name: records[..., i] for i, name in enumerate(fields)} for records in sets)
    merged: dict[str, Any] = merge_all(op.reduction, states, HOST)
    merged["count"] = merged["count"].astype(np.int64)
    return {name: job.placement.put(array) for name, array in merged.items()}


def _as_bits(axes: tuple[int, ...]) -> int:
    return sum(1 << axis for axis in axes)


# As `kLayers` in _native/kernels.hpp, and the `Record` of a summary in _native/layers.hpp.
LANES = 8
FIELDS = "count", "sum", "pivot", "first", "second", "min", "max", "weight", "weight2"
_LEAST_LAYERS, _MOST_RECORDS = 3, 2**21


def is_in_layers(job: Job[Reduce]) -> bool:
    """Otherwise the usual kernel takes the broadcast x, which is quicker or needs less memory."""
    op = job.op
    if not op.broadcast_axes or job.out is not None or 0 in job.shape or not op.operands():
        return False
    if any(operand.mask is not None or operand.dtype.swapped for operand in op.operands()):
        return False
    n_layers = math.prod(job.shape[axis] for axis in op.broadcast_axes)
    n_rows = math.prod(job.shape[axis] for axis in op.kept_axes if axis not in op.broadcast_axes)
    most = min(max(math.prod(job.totals_shape()), _MOST_RECORDS), 2**31 - 1)
    return n_layers >= _LEAST_LAYERS and n_layers * n_rows * job.width <= most


def reduce_layers(job: Job[Reduce]) -> State:
    op, shape = job.op, job.shape
    rows = [axis for axis in op.kept_axes if axis not in op.broadcast_axes]
    own_shape = *(shape[axis] for axis in rows), job.width
    # Those that are counted over come first, to be merged.
    layer_axes = sorted(op.broadcast_axes, key=lambda axis: axis in op.kept_axes)
    kept_layers = [axis for axis in layer_axes if axis in op.kept_axes]
    n_layers = math.prod(shape[axis] for axis in layer_axes)
    state = _by_layer(job, _positions(job, rows), layer_axes, math.prod(own_shape))
    shaped = -1, *(shape[axis] for axis in kept_layers), *own_shape
    state = _merged(op.reduction, {k: a[:n_layers].reshape(shaped) for k, a in state.items()})
    order = *np.argsort([*kept_layers, *rows]), len(op.kept_axes)
    return {
        k: job.placement.put(np.ascontiguousarray(a.transpose(order))) for k, a in state.items()
    }


def _positions(job: Job[Reduce], rows: list[int]) -> HostArray:
    """Of each x among the totals of one layer, in C order. They are negative for a missing x."""
    op, row_length = job.op, job.width
    once = Job(job.binnings, job.data.collapse_axes(op.broadcast_axes), op, None, job.settings)
    positions = np.empty(once.shape, np.int32)
    missing: Any = "own" if op.counts_missing else -(2**31)
    kernels().index(columns_of(once), False, positions, missing, None, threads_for(once))
    for axis in reversed(rows):
        starts = np.arange(once.shape[axis], dtype=np.int32) * row_length
        positions += starts.reshape(-1, *[1] * (positions.ndim - 1 - axis))
        row_length *= once.shape[axis]
    return positions.ravel()


def _by_layer(
    job: Job[Reduce], positions: HostArray, layer_axes: list[int], n_totals: int
) -> dict[str, HostArray]:
    """Each field has a row for each layer, and then some that are padding."""
    op, reduction, placement = job.op, job.op.reduction, job.placement
    order = (*layer_axes, *(axis for axis in range(len(job.shape)) if axis not in layer_axes))
    n_layers = math.prod(job.shape) // positions.size

    def layers_of(column: Column) -> tuple[object, int]:
        turned = placement.xp.permute_dims(placement.library.detach(column.values), order)
        flat = placement.xp.reshape(turned, (n_layers, positions.size))
        return buffer_of(flat, placement), column.dtype.stored_code

    dtypes = {name: describe(dtype).host for name, dtype in reduction.dtypes(placement).items()}
    weights = layers_of(op.weights) if op.weights else (None, 0)
    fields, n_groups = ("total",) if isinstance(reduction, Count) else FIELDS, -(-n_layers // LANES)
    records = _zeros_in_lines((n_groups, n_totals, len(fields), LANES), dtypes.get("total", "f8"))
    if isinstance(reduction, Count):
        kernels().add_broadcast(positions, *weights, records, threads_for(job))
    else:
        zeros = np.broadcast_to(False, (n_layers, positions.size)), 0
        values = layers_of(op.values) if op.values else zeros
        kernels().summarize_broadcast(
            positions, *weights, *values, reduction.needs_bounds, records, threads_for(job)
        )
    by_field = records.transpose(2, 0, 3, 1)
    return {
        k: by_field[fields.index(k)].astype(dtypes[k], "C").reshape(-1, n_totals) for k in dtypes
    }


def _zeros_in_lines(shape: tuple[int, ...], dtype: Any) -> HostArray:
    """The lanes of each total fill one cache line. NumPy aligns its arrays to less."""
    size = math.prod(shape)
    padded = np.zeros(size + LANES, dtype)
    start = -(padded.ctypes.data // padded.itemsize) % LANES
    return padded[start : start + size].reshape(shape)


def _merged(reduction: Any, state: Any) -> Any:
    """Over the first axis, by halves."""
    while (n := len(next(iter(state.values())))) > 1:
        halves = ({k: a[at : at + n // 2] for k, a in state.items()} for at in (0, n // 2))
        merged: Any = merge_all(reduction, halves, HOST)
        state = {k: np.concatenate([merged[k], a[n - n % 2 :]]) for k, a in state.items()}
    return {name: array[0] for name, array in state.items()}


_QUANTILE_BLOCK_SIZE = 2**16


def select_quantiles(job: Job[Reduce]) -> State:
    """Copy the values once, into a group for each slot, and sort each group only partly."""
    op, q = job.op, job.op.reduction.q
    assert op.values
    counting = op._replace(reduction=Count("int"), values=None)
    counts = to_host(count(job.with_operation(counting))["total"])
    limits = np.cumsum(counts, dtype=np.int64)
    starts = limits - counts.ravel()
    ends, dtype = starts.copy(), np.result_type(op.values.dtype.host, np.float32)
    grouped = np.empty(counts.sum() + 1, dtype)
    grouped[-1] = 0  # For an empty slot to take.
    for block in _row_blocks(job):
        positions, values = map(to_host, entries_of(block, index))
        positions = np.require(positions, np.int64, ["C", "A"])
        kernels().group_values(
            positions, np.require(values, dtype, ["C", "A"]), ends, limits, grouped
        )
    ranks: Any = find_ranks(q, starts, ends - starts, HOST)
    wanted = np.sort(np.ascontiguousarray(np.concatenate(ranks[:2]).T))
    kernels().select_ranks(grouped, starts, ends, wanted, threads_for(job))
    with np.errstate(all="ignore"):
        result: Any = interpolate_ranks(
            grouped[ranks.lower], grouped[ranks.upper], ranks.fraction, HOST
        )
    return {"quantiles": job.placement.put(result.reshape(q.size, *counts.shape))}


def _row_blocks(job: Job[Reduce]) -> Iterator[Job[Reduce]]:
    """Cut the first axis if it is counted over, so that the positions take little memory."""
    op = job.op
    if not job.shape or 0 in (*op.kept_axes, *op.broadcast_axes, *job.shape):
        yield job
        return
    step = max(_QUANTILE_BLOCK_SIZE // math.prod(job.shape[1:]), 1)
    for start in range(0, job.shape[0], step):
        rows = operator.methodcaller("slice_rows", start, min(start + step, job.shape[0]))
        yield job.part(job.binnings, tuple(map(rows, job.columns)), map_operands(op, rows))
