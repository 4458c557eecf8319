"""Results for each value."""

from typing import Any

import numpy as np

from ..._arrays import Array, HostArray
from ..._arrays.placement import Placement, assign
from ..._edges.binning import Binning, put_per_feature
from ..._ops.job import Job, Operation
from ..._ops.maps import Fraction, Index, Interpolate, Lookup, MapOperation
from ..engine import Finder
from ..interpolation import interpolator
from .chunks import ByChunk, Chunk, chunks_of, part_of, slot_finder


def _starts(job: Job[Operation], starts: HostArray | None) -> Array | None:
    """One for each feature, on the job's device."""
    if starts is None:
        return None
    return job.binnings[0].cached_on(job.placement, _placed_starts, job.placement, starts.tobytes())


def _placed_starts(binning: Binning, placement: Placement, starts: bytes) -> Array:
    return put_per_feature(binning, placement, np.frombuffer(starts, np.int64))


def _index(job: Job[Index], finder: Finder) -> ByChunk:
    op, xp = job.op, job.placement.xp
    slots, starts = slot_finder(job, finder, op.missing), _starts(job, op.starts)
    if starts is None and job.out is not None and job.placement.is_host:
        return slots  # Writing them casts them.
    return lambda chunk: xp.astype(
        slots(chunk) if starts is None else slots(chunk) + starts, op.dtype, copy=False
    )


def _lookup(job: Job[Lookup], finder: Finder) -> ByChunk:
    op, placement, xp = job.op, job.placement, job.placement.xp
    table, starts, fill_at = op.values.values, _starts(job, op.starts), None
    if op.fill is not None:
        # Unlike a copy from the host, `full` makes no device wait.
        last = xp.full((1,), op.fill.item(), dtype=table.dtype, device=placement.device)
        table, fill_at = (
            xp.astype(xp.concat([table, last]), table.dtype, copy=False),
            table.shape[0],
        )
    slots = slot_finder(job, finder, fill_at if starts is None or fill_at is None else -1)

    def look_up(chunk: Chunk) -> Array:
        unshifted = positions = slots(chunk)
        if starts is not None:
            positions = unshifted + starts
            if fill_at is not None:
                positions = xp.where(unshifted < 0, xp.full_like(positions, fill_at), positions)
        return placement.library.take(table, positions)

    return look_up


def _interpolate(job: Job[Interpolate] | Job[Fraction], finder: Finder) -> ByChunk:
    slots, x, between = slot_finder(job, finder, "own"), job.columns[0].values, interpolator(job)
    return lambda chunk: between(part_of(x, chunk), slots(chunk))


MAPPERS: dict[type, Any] = {
    Index: _index,
    Lookup: _lookup,
    Interpolate: _interpolate,
    Fraction: _interpolate,
}


def map_chunks(job: Job[MapOperation], function: ByChunk, limit: int | None) -> Array:
    library, dtype, out = job.placement.library, job.op.dtype, job.out
    for chunk in chunks_of(job, limit):
        result = function(chunk)
        if not chunk:
            result = result if job.shape else library.xp.reshape(result, ())
            if out is None:
                return result
        elif out is None:
            out = library.empty_like(job.columns[0].values, dtype)
        assign(out, chunk, result, job.placement)
    assert out is not None
    return out
