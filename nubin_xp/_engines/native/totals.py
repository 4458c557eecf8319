"""The routes of counts and summaries through the kernels."""

import math
from typing import Any

import numpy as np

from ..._arrays.dtypes import describe
from ..._arrays.placement import HOST
from ..._ops.job import Job, Reduce
from ..._ops.reductions import Count, State, merge_all
from . import layers
from .arguments import VALUES_PER_THREAD, buffer_of, columns_of, operand_of, threads_for
from .loading import kernels

# A reduction is cut into parts by its size alone, so its bits do not depend on the threads.
_MOST_PARTS, _MOST_PRIVATE_TOTALS = 64, 2**19
_MOST_SUMMARY_PARTS, _MOST_PRIVATE_RECORDS = 8, 2**16
_CACHED_RECORDS = 2**10


def count(job: Job[Reduce]) -> State:
    if layers.is_in_layers(job):
        return layers.reduce_layers(job)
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
    if layers.is_in_layers(job):
        return layers.reduce_layers(job)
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
