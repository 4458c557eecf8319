"""Totals where x repeats along some axes: each x is binned once, for all layers of the operands."""

import math
from typing import Any

import numpy as np

from ..._arrays import HostArray
from ..._arrays.dtypes import describe
from ..._arrays.placement import HOST
from ..._inputs.column import Column
from ..._ops.job import Job, Reduce
from ..._ops.reductions import Count, Reduction, State, merge_all
from .arguments import buffer_of, columns_of, threads_for
from .loading import kernels
from .slots import slot_kernels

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
        slot_kernels().add_layers(positions, *weights, records, threads_for(job))
    else:
        zeros = np.broadcast_to(False, (n_layers, positions.size)), 0
        values = layers_of(op.values) if op.values else zeros
        slot_kernels().summarize_layers(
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


def _merged(reduction: Reduction, state: Any) -> Any:
    """Over the first axis, by halves."""
    while (n := len(next(iter(state.values())))) > 1:
        halves = ({k: a[at : at + n // 2] for k, a in state.items()} for at in (0, n // 2))
        merged: Any = merge_all(reduction, halves, HOST)
        state = {k: np.concatenate([merged[k], a[n - n % 2 :]]) for k, a in state.items()}
    return {name: array[0] for name, array in state.items()}
