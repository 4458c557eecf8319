"""The cache-sized blocks in which array operations take a job, and the slots of each."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import Placement, assign
from .._edges.binning import Binning, put_per_feature
from . import Finder, Job, Missing, Operation

Block: TypeAlias = tuple[slice, ...]
ByBlock: TypeAlias = Callable[[Block], Array]


def slice_block(array: Any, block: Block) -> Any:
    """Return a block of an array. None stays None, and a 0-d array becomes 1-D."""
    if array is None or block:
        return None if array is None else array[block]
    return array[None] if array.ndim == 0 else array


def make_slot_finder(job: Job[Operation], finder: Finder, missing: Missing) -> ByBlock:
    placement, xp = job.placement, job.placement.xp
    is_joint = len(job.columns) > 1
    code = -1 if is_joint and missing != "last" else missing
    axes = [
        (
            finder(binning, column.spec, code, job.settings),
            placement.library.detach(column.values),
            column,
        )
        for binning, column in zip(job.binnings, job.columns, strict=True)
    ]

    def find(block: Block) -> Array:
        by_axis = [
            locate(slice_block(x, block), slice_block(column.mask, block))
            for locate, x, column in axes
        ]
        flat = signs = by_axis[0]
        for binning, slots in zip(job.binnings[1:], by_axis[1:], strict=True):
            flat, signs = flat * binning.width + slots, signs | slots
        if not is_joint or missing == "last":
            return flat
        return xp.where(
            signs < 0, xp.full_like(flat, job.width if missing == "own" else missing), flat
        )

    return find


def blocks_of(job: Job[Operation], limit: int | None) -> Iterator[Block]:
    """Yield slices that follow the memory order and keep features together. () is the whole job."""
    if limit is None or math.prod(job.shape) <= limit:
        return iter([()])
    lengths = list(job.shape)
    shrink_block(lengths, axes_by_stride(job), limit // lengths[-1] if job.has_features else limit)
    return tile_blocks(job.shape, lengths)


def axes_by_stride(job: Job[Operation]) -> list[int]:
    """Return the axes that may be cut, with those first along which x is closest in memory."""
    ndim, span = len(job.shape), job.placement.has_memory and job.placement.library.span
    strides = span(job.columns[0].values).strides if span else range(ndim, 0, -1)
    return sorted(range(ndim - job.has_features), key=lambda axis: abs(strides[axis]))


def shrink_block(lengths: list[int], axes: Iterable[int], limit: int) -> None:
    """Shorten the last of `axes` first, until their lengths multiply to at most `limit`."""
    for axis in axes:
        lengths[axis] = min(lengths[axis], max(limit, 1))
        limit //= max(lengths[axis], 1)


def tile_blocks(shape: Sequence[int], lengths: Sequence[int]) -> Iterator[Block]:
    """Yield the slices of the blocks of these lengths that cover a shape."""
    starts = [range(0, whole, max(part, 1)) for whole, part in zip(shape, lengths, strict=True)]
    for corner in itertools.product(*starts):
        spans = zip(corner, lengths, shape, strict=True)
        yield tuple(slice(start, min(start + part, whole)) for start, part, whole in spans)


def place_starts(job: Job[Operation], starts: HostArray | None) -> Array | None:
    """Put the start of each feature's codes or entries on the job's device."""
    if starts is None:
        return None
    return job.binnings[0].cached_on(
        job.placement, _copy_starts_to_device, job.placement, starts.tobytes()
    )


def _copy_starts_to_device(binning: Binning, placement: Placement, starts: bytes) -> Array:
    return put_per_feature(binning, placement, np.frombuffer(starts, np.int64))


def map_blocks(job: Job[Any], function: ByBlock, limit: int | None) -> Array:
    """Gather the results of `function` for each block, in the job's `out` or in a new array."""
    library, dtype, out = job.placement.library, job.op.dtype, job.out
    for block in blocks_of(job, limit):
        result = function(block)
        if not block:
            return job.write_to_out(result if job.shape else library.xp.reshape(result, ()))
        if out is None:
            out = library.empty_like(job.columns[0].values, dtype)
        assign(out, block, result, job.placement)
    assert out is not None
    return out
