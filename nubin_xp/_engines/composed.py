"""Every operation in the array API standard, composed from an engine's slots.

Shapes and the number of operations never depend on the values, so this runs on a device or under
a JIT with no host sync.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from .._arrays.placement import Placement
from .._arrays.typing import Array, HostArray
from .._inputs.column import Column
from .._jobs.job import (
    Index,
    Interpolate,
    Job,
    Lookup,
    MapSink,
    Missing,
    Reduce,
    Route,
    Signature,
    Sink,
)
from .._jobs.reductions import Entries, State, Statistics
from .._prepare.binning import Binning
from .compare import per_feature
from .engine import Finder
from .interpolation import interpolator

Chunk: TypeAlias = tuple[slice, ...]
ByChunk: TypeAlias = Callable[[Chunk], Array]


def composed(signature: Signature, finder: Finder) -> Route:
    placement = signature.placement
    maps: dict[type, Any] = {Index: _index, Lookup: _lookup, Interpolate: _interpolate}
    mapper = maps.get(signature.operation)
    in_chunks = placement.place == "cpu" and not signature.has_gradient
    limit = placement.library.chunk_size if in_chunks else None
    if any(spec.placement.is_traced for spec in (*signature.specs, *signature.operands)):
        limit = None

    def run(job: Job[Any]) -> Any:
        with np.errstate(all="ignore"):
            return _map(job, mapper(job, finder), limit) if mapper else _reduce(job, finder, limit)

    if placement.library.distribute is None:
        return run
    return lambda job: _distributed(run, job)


def _distributed(run: Route, job: Job[Any]) -> Any:
    """Hands the library every array of the job, as the arguments of a function."""
    is_reduction = isinstance(job.sink, Reduce)
    columns = [*job.columns, *(job.sink.operands() if is_reduction else [])]

    def with_arrays(*arrays: Array) -> Any:
        new = iter([Column(a, c.spec, c.mask) for a, c in zip(arrays, columns, strict=True)])
        replaced = tuple(next(new) for _ in job.columns)
        sink = (
            job.sink.with_operands(lambda _: next(new), job.sink.kept) if is_reduction else job.sink
        )
        return run(job.part(job.binnings, replaced, sink))

    assert job.placement.library.distribute
    return job.placement.library.distribute(
        with_arrays, [c.values for c in columns], not is_reduction
    )


def _part(array: Any, chunk: Chunk) -> Any:
    """None stays None, and a 0-d array becomes 1-D."""
    if array is None or chunk:
        return None if array is None else array[chunk]
    return array[None] if array.ndim == 0 else array


def _slots(job: Job[Sink], finder: Finder, missing: Missing) -> ByChunk:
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
        by_axis = [locate(_part(x, chunk), _part(column.mask, chunk)) for locate, x, column in axes]
        flat = signs = by_axis[0]
        for binning, slots in zip(job.binnings[1:], by_axis[1:], strict=True):
            flat, signs = flat * binning.width + slots, signs | slots
        if not is_joint or missing is None:
            return flat
        return xp.where(
            signs < 0, xp.full_like(flat, job.width if missing == "own" else missing), flat
        )

    return find


def _starts(job: Job[Sink], starts: HostArray | None) -> Array | None:
    """One for each feature, on the job's device."""
    if starts is None:
        return None
    return job.binnings[0].cached_at(job.placement, _placed_starts, job.placement, starts.tobytes())


def _placed_starts(binning: Binning, placement: Placement, starts: bytes) -> Array:
    return per_feature(binning, placement, np.frombuffer(starts, np.int64))


def _index(job: Job[Index], finder: Finder) -> ByChunk:
    sink, xp = job.sink, job.placement.xp
    slots, starts = _slots(job, finder, sink.missing), _starts(job, sink.starts)
    if starts is None and job.out is not None and job.placement.is_host:
        return slots  # Writing them casts them.
    return lambda chunk: xp.astype(
        slots(chunk) if starts is None else slots(chunk) + starts, sink.dtype, copy=False
    )


def _lookup(job: Job[Lookup], finder: Finder) -> ByChunk:
    sink, placement, xp = job.sink, job.placement, job.placement.xp
    table, starts, fill_at = sink.values.values, _starts(job, sink.starts), None
    if sink.fill is not None:
        # Unlike a copy from the host, `full` makes no device wait.
        last = xp.full((1,), sink.fill.item(), dtype=table.dtype, device=placement.device)
        table, fill_at = (
            xp.astype(xp.concat([table, last]), table.dtype, copy=False),
            table.shape[0],
        )
    slots = _slots(job, finder, fill_at if starts is None or fill_at is None else -1)

    def look_up(chunk: Chunk) -> Array:
        unshifted = positions = slots(chunk)
        if starts is not None:
            positions = unshifted + starts
            if fill_at is not None:
                positions = xp.where(unshifted < 0, xp.full_like(positions, fill_at), positions)
        return placement.library.take(table, positions)

    return look_up


def _interpolate(job: Job[Interpolate], finder: Finder) -> ByChunk:
    slots, x = _slots(job, finder, -1), job.columns[0].values
    between = interpolator(job, _starts(job, job.sink.starts))
    return lambda chunk: between(_part(x, chunk), slots(chunk))


def _map(job: Job[MapSink], function: ByChunk, limit: int | None) -> Array:
    library, dtype, out = job.placement.library, job.sink.dtype, job.out
    for chunk in _chunks(job, limit):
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


def assign(out: Array, where: tuple[Any, ...], result: Array, placement: Placement) -> None:
    if placement.library.lacks_operators(out.dtype):
        out, result = placement.library.signed_bits(out), placement.library.signed_bits(result)
    out[where or ...] = result


def _reduce(job: Job[Reduce], finder: Finder, limit: int | None) -> State:
    sink, placement, xp = job.sink, job.placement, job.placement.xp
    shape, slots = job.totals_shape(), _slots(job, finder, -1)
    state = sink.reduction.start((math.prod(shape),), placement)
    if limit and isinstance(sink.reduction, Statistics):
        limit = max(limit, 4 * math.prod(shape))  # Each chunk costs it a pass over all slots.
    is_empty = 0 in job.shape and not placement.is_traced
    for chunk in [] if is_empty or 0 in shape else _chunks(job, limit):
        positions = slots(chunk)
        present = positions >= 0
        for operand in sink.operands():
            if operand.mask is not None:
                present = present & placement.put(~_part(operand.mask, chunk))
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
            column and _part(column.values, chunk) for column in (sink.weights, sink.values)
        )
        flat = [
            None if a is None else xp.reshape(a, (-1,)) for a in (positions, present, *operands)
        ]
        state = sink.reduction.add(state, Entries(*flat), placement)  # type: ignore[arg-type]
    return {name: xp.reshape(array, shape) for name, array in state.items()}


def _chunks(job: Job[Sink], limit: int | None) -> Iterator[Chunk]:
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
