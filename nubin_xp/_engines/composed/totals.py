"""Counts and summaries."""

import math

from ..._arrays.typing import Array
from ..._jobs.job import Job, Reduce
from ..._jobs.reductions import Entries, State, Statistics
from ..engine import Finder
from .chunks import Chunk, chunks_of, part_of, slot_finder


def reduce_chunks(job: Job[Reduce], finder: Finder, limit: int | None) -> State:
    sink, placement, xp = job.sink, job.placement, job.placement.xp
    shape = job.totals_shape()
    spare = math.prod(shape)  # The position of the entries that are left out.
    slots, state = slot_finder(job, finder, spare), sink.reduction.start((spare + 1,), placement)
    if limit and isinstance(sink.reduction, Statistics):
        limit = max(limit, 4 * spare)  # Each chunk costs it a pass over all slots.
    is_empty = 0 in job.shape and not placement.is_traced
    for chunk in [] if is_empty or 0 in shape else chunks_of(job, limit):
        positions = positions_in_rows(job, slots(chunk), chunk)
        operands = (
            column and part_of(column.values, chunk) for column in (sink.weights, sink.values)
        )
        flat = [None if a is None else xp.reshape(a, (-1,)) for a in (positions, *operands)]
        state = sink.reduction.add(state, Entries(*flat), placement)  # type: ignore[arg-type]
    return {name: xp.reshape(array[:spare], shape) for name, array in state.items()}


def positions_in_rows(job: Job[Reduce], slots: Array, chunk: Chunk) -> Array:
    """Among the totals of all rows. The spare position, which follows those, stays as it is."""
    placement, xp, row_length = job.placement, job.placement.xp, job.width
    for axis in reversed(job.sink.kept):
        length = job.shape[axis]
        span = chunk[axis].indices(length)[:2] if chunk else (0, length)
        rows = xp.arange(*span, dtype=placement.index_dtype, device=placement.device)
        slots = slots + xp.reshape(rows, (-1,) + (1,) * (len(job.shape) - 1 - axis)) * row_length
        row_length *= length
    spare = xp.full((), row_length, dtype=slots.dtype, device=placement.device)
    for operand in job.sink.operands():
        if operand.mask is not None:
            slots = xp.where(placement.put(part_of(operand.mask, chunk)), spare, slots)
    return xp.minimum(slots, spare) if job.sink.kept else slots
