"""The chunks in which a job is served, and the slots of each."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from ..._arrays import Array
from ..._ops.job import Job, Operation
from ..._ops.maps import Missing
from ..engine import Finder

Chunk: TypeAlias = tuple[slice, ...]
ByChunk: TypeAlias = Callable[[Chunk], Array]


def part_of(array: Any, chunk: Chunk) -> Any:
    """None stays None, and a 0-d array becomes 1-D."""
    if array is None or chunk:
        return None if array is None else array[chunk]
    return array[None] if array.ndim == 0 else array


def slot_finder(job: Job[Operation], finder: Finder, missing: Missing) -> ByChunk:
    placement, xp = job.placement, job.placement.xp
    is_joint = len(job.columns) > 1
    code = -1 if is_joint and missing is not None else missing
    axes = [
        (
            finder(binning, column.spec, code, job.settings),
            placement.library.detach(column.values),
            column,
        )
        for binning, column in zip(job.binnings, job.columns, strict=True)
    ]

    def find(chunk: Chunk) -> Array:
        by_axis = [
            locate(part_of(x, chunk), part_of(column.mask, chunk)) for locate, x, column in axes
        ]
        flat = signs = by_axis[0]
        for binning, slots in zip(job.binnings[1:], by_axis[1:], strict=True):
            flat, signs = flat * binning.width + slots, signs | slots
        if not is_joint or missing is None:
            return flat
        return xp.where(
            signs < 0, xp.full_like(flat, job.width if missing == "own" else missing), flat
        )

    return find


def chunks_of(job: Job[Operation], limit: int | None) -> Iterator[Chunk]:
    """Slices that follow the memory order and keep features together; () is all of the job."""
    shape, span = job.shape, job.placement.library.span
    if limit is None or math.prod(shape) <= limit:
        yield ()
        return
    strides = span(job.columns[0].values).strides if span else range(len(shape), 0, -1)
    lengths = list(shape)
    room = limit // lengths[-1] if job.has_features else limit
    for axis in sorted(range(len(shape) - job.has_features), key=lambda i: abs(strides[i])):
        lengths[axis] = max(min(lengths[axis], room), 1)
        room //= lengths[axis]
    starts = [range(0, whole, part) for whole, part in zip(shape, lengths, strict=True)]
    for corner in itertools.product(*starts):
        spans = zip(corner, lengths, shape, strict=True)
        yield tuple(slice(start, min(start + part, whole)) for start, part, whole in spans)
