"""Counts and summaries."""

import math

from ..._jobs.job import Job, Reduce
from ..._jobs.reductions import Entries, State, Statistics
from ..engine import Finder
from .chunks import chunks_of, part_of, slot_finder


def reduce_chunks(job: Job[Reduce], finder: Finder, limit: int | None) -> State:
    sink, placement, xp = job.sink, job.placement, job.placement.xp
    shape, slots = job.totals_shape(), slot_finder(job, finder, -1)
    state = sink.reduction.start((math.prod(shape),), placement)
    if limit and isinstance(sink.reduction, Statistics):
        limit = max(limit, 4 * math.prod(shape))  # Each chunk costs it a pass over all slots.
    is_empty = 0 in job.shape and not placement.is_traced
    for chunk in [] if is_empty or 0 in shape else chunks_of(job, limit):
        positions = slots(chunk)
        present = positions >= 0
        for operand in sink.operands():
            if operand.mask is not None:
                present = present & placement.put(~part_of(operand.mask, chunk))
        positions = xp.maximum(
            positions, xp.zeros((), dtype=positions.dtype, device=placement.device)
        )
        row_length = job.width
        for axis in reversed(sink.kept):
            length = job.shape[axis]
            span = chunk[axis].indices(length)[:2] if chunk else (0, length)
            rows = xp.arange(*span, dtype=placement.index_dtype, device=placement.device)
            positions = (
                positions
                + xp.reshape(rows, (-1,) + (1,) * (len(job.shape) - 1 - axis)) * row_length
            )
            row_length *= length
        operands = (
            column and part_of(column.values, chunk) for column in (sink.weights, sink.values)
        )
        flat = [
            None if a is None else xp.reshape(a, (-1,)) for a in (positions, present, *operands)
        ]
        state = sink.reduction.add(state, Entries(*flat), placement)  # type: ignore[arg-type]
    return {name: xp.reshape(array, shape) for name, array in state.items()}
