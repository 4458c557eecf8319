"""Counts and summaries."""

import math
from typing import Any

from ..._arrays import Array
from ..._arrays.placement import assign
from ..._ops.job import Job, Reduce
from ..._ops.maps import Missing
from ..._ops.reductions import Entries, State, Statistics, operable
from ..engine import Finder
from .chunks import ByChunk, Chunk, chunks_of, part_of, slot_finder


def reduce_chunks(job: Job[Reduce], finder: Finder, limit: int | None) -> State:
    op, placement, xp = job.op, job.placement, job.placement.xp
    shape = job.totals_shape()
    spare = math.prod(shape)  # The position of the entries that are left out.
    slots = _slots_of(job, finder, missing_code(job))
    if job.out is None:
        state = op.reduction.start((spare + 1,), placement)
    else:
        state = {"total": (given := xp.reshape(job.out, (-1,)))}
    if limit and isinstance(op.reduction, Statistics):
        limit = max(limit, 4 * spare)  # Each chunk costs it a pass over all slots.
    is_empty = 0 in job.shape and not placement.is_traced
    for chunk in [] if is_empty or 0 in shape else chunks_of(job, limit):
        positions = positions_in_rows(job, slots(chunk), chunk)
        operands = (c and part_of(c.values, chunk) for c in (op.weights, op.values))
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


def _slots_of(job: Job[Reduce], finder: Finder, missing: Missing) -> ByChunk:
    """Where x repeats, its slots are found once and broadcast."""
    broadcast_axes, xp = job.op.broadcast_axes, job.placement.xp
    if not broadcast_axes:
        return slot_finder(job, finder, missing)
    once = Job(job.binnings, job.data.collapse_axes(broadcast_axes), job.op, None, job.settings)
    slots = slot_finder(once, finder, missing)

    def find(chunk: Chunk) -> Array:
        own = tuple(
            slice(None) if axis in broadcast_axes else part for axis, part in enumerate(chunk)
        )
        shape = tuple(part.stop - part.start for part in chunk) or job.shape
        return xp.broadcast_to(slots(own), shape)

    return find


def _without_spare(job: Job[Reduce], entries: Entries, spare: int) -> Entries:
    """The caller's totals have no spare position, so what is left out adds zero to the first."""
    xp, positions = job.placement.xp, entries.positions
    is_counted = positions < spare
    weights: Any = is_counted
    if entries.weights is not None:
        assert job.out is not None
        weights = operable(xp.astype(entries.weights, job.out.dtype), job.placement)
        weights = xp.where(is_counted, weights, xp.zeros_like(weights))
    return Entries(xp.where(is_counted, positions, xp.zeros_like(positions)), weights, None)


def positions_in_rows(job: Job[Reduce], slots: Array, chunk: Chunk) -> Array:
    """Among the totals of all rows, which the spare position follows."""
    placement, xp, row_length = job.placement, job.placement.xp, job.width
    left_out = [slots < 0] if missing_code(job) == -1 else []
    for axis in reversed(job.op.kept_axes):
        length = job.shape[axis]
        span = chunk[axis].indices(length)[:2] if chunk else (0, length)
        rows = xp.arange(*span, dtype=placement.index_dtype, device=placement.device)
        slots = slots + xp.reshape(rows, (-1,) + (1,) * (len(job.shape) - 1 - axis)) * row_length
        row_length *= length
    masks = (operand.mask for operand in job.op.operands() if operand.mask is not None)
    for is_left_out in *left_out, *(placement.put(part_of(mask, chunk)) for mask in masks):
        spare = xp.zeros((), dtype=slots.dtype, device=placement.device) + row_length
        slots = xp.where(is_left_out, spare, slots)
    return slots
