"""Lazy Dask arrays: each chunk goes through an ordinary job, on any engine."""

import sys
from typing import Any

import numpy as np

from .._arrays.placement import Placement, placement_of
from .._arrays.typing import Array
from .._config import Settings
from .._inputs.column import Column
from .._inputs.readers import read_array
from .._jobs.job import Index, Interpolate, Job, Lookup, Reduce, Route, Sink
from .._jobs.reductions import Count, Reduction, State, merge_all
from .columns import check_meanings, in_one_shape, on_one_device, placed_operand
from .results import with_mask, wrap_state


class _ChunkTask:
    """A job without its arrays, under the settings that the graph was built with."""

    def __init__(self, job: Job, execute: Route) -> None:
        self.binnings, self.execute, sink = job.binnings, execute, job.sink
        # Dask runs a task on each core already.
        self.settings = Settings(job.settings.engine, job.settings.threads or 1)
        self.operation = type(sink)
        if isinstance(sink, Reduce):
            has = sink.weights is not None, sink.values is not None
            self.options: Any = sink.reduction, has, sink.kept
        elif isinstance(sink, Index):
            self.options = sink.dtype, sink.missing, sink.starts
        else:
            ends = (
                (sink.left, sink.right, sink.fill) if isinstance(sink, Interpolate) else sink.fill
            )
            self.options = np.array(sink.values.values), sink.starts, sink.dtype, ends

    def job(self, chunks: tuple[Array, ...]) -> Job:
        n_columns = len(self.binnings)
        columns = on_one_device([read_array(each, "x") for each in chunks[:n_columns]])
        columns, shape = in_one_shape(columns, broadcast=True)
        job = Job(self.binnings, tuple(columns), shape)
        check_meanings(job)
        job.sink, job.settings = self.sink(job, chunks[n_columns:]), self.settings
        return job

    def sink(self, job: Job, operands: tuple[Array, ...]) -> Sink:
        if self.operation is Index:
            return Index(*self.options)
        if self.operation is Reduce:
            reduction, has, kept = self.options
            placed = iter(
                [placed_operand(job, read_array(each, "weights"), "weights") for each in operands]
            )
            weights, values = (next(placed) if present else None for present in has)
            return Reduce(reduction, weights, values, kept)
        table, starts, dtype, ends = self.options
        values = read_array(job.placement.put(table), "values")
        if self.operation is Lookup:
            return Lookup(values, starts, ends)
        return Interpolate(values, starts, dtype, ends, False)


def _map_chunk(task: Any, *chunks: Array) -> Array:
    job = task.item().job(chunks)
    return with_mask(job, task.item().execute(job))


def _reduce_chunk(task: Any, *chunks: Array) -> Array:
    job = task.item().job(chunks)
    packed = _packed(wrap_state(job, task.item().execute(job)), job.sink.reduction, job.placement)
    return packed[
        tuple(slice(None) if axis in job.sink.kept else None for axis in range(len(job.shape)))
    ]


def _packed(state: State, reduction: Reduction, placement: Placement) -> Array:
    """Dask reduces arrays, so the fields go on a last axis. float64 holds any count."""
    return placement.xp.stack([state[name] for name in _fields(reduction)], axis=-1)


def _fields(reduction: Reduction) -> tuple[str, ...]:
    return ("total",) if isinstance(reduction, Count) else reduction.fields


class _Merge:
    def __init__(self, reduction: Reduction) -> None:
        self.reduction = reduction

    def __call__(self, parts: Any, axis: tuple[int, ...], keepdims: bool) -> Array:
        if parts.size == 0:  # Dask is asking for the type of the result.
            return parts
        placement, fields = placement_of(parts), _fields(self.reduction)
        rest = [n for i, n in enumerate(parts.shape) if i not in axis]
        rows = placement.xp.moveaxis(parts, axis, range(len(axis))).reshape(-1, *rest)
        states = ({name: row[..., i] for i, name in enumerate(fields)} for row in rows)
        merged: Any = _packed(
            merge_all(self.reduction, states, placement), self.reduction, placement
        )
        return merged.reshape([1 if i in axis else n for i, n in enumerate(parts.shape)])


def _unchanged(parts: Array, axis: tuple[int, ...], keepdims: bool) -> Array:
    return parts


def _operands(job: Job, task: _ChunkTask) -> list[Any]:
    """The arguments of `blockwise`: arrays in the same chunks, each followed by its axes."""
    da, sink, ndim = sys.modules["dask.array"], job.sink, len(job.shape)
    columns: list[Column] = [*job.columns, *(sink.operands() if isinstance(sink, Reduce) else [])]
    arrays: list[Any] = [each.values for each in columns]
    chunks: dict[int, Any] = {ndim - 1: (job.shape[-1],)} if job.has_features else {}
    # As a key of its own, a task reaches each worker once, and builds its tables once there.
    name = f"nubin-{sys.modules['dask.base'].tokenize(task)}"
    operands = [da.from_array(np.array(task, object), chunks=(), name=name), ()]
    for array in arrays:
        axes = tuple(range(ndim - array.ndim, ndim))
        if not np.isnan(sum(array.shape) + sum(job.shape)):
            own = zip(axes, array.shape, array.chunks, strict=True)
            array = array.rechunk(
                tuple(chunks.setdefault(i, c) if n == job.shape[i] else c for i, n, c in own)
            )
        elif job.has_features and array.ndim:
            array = array.rechunk({array.ndim - 1: -1})
        operands += [array, axes]
    return operands


def lazily(job: Job, execute: Route) -> Any:
    da, sink, ndim = sys.modules["dask.array"], job.sink, len(job.shape)
    operands, axes = _operands(job, _ChunkTask(job, execute)), tuple(range(ndim))
    if not isinstance(sink, Reduce):
        with np.errstate(invalid="ignore"):  # A masked array casts its fill value.
            meta = sys.modules["dask.array.utils"].meta_from_array(operands[2], ndim, sink.dtype)
        token = type(sink).__name__.lower()
        return da.blockwise(_map_chunk, axes, *operands, meta=meta, align_arrays=False, token=token)
    reduction, counted = sink.reduction, tuple(axis for axis in axes if axis not in sink.kept)
    dtypes, fields = reduction.dtypes(job.placement), _fields(reduction)
    dtype = np.result_type(*dtypes.values())
    lengths = [*(each.width for each in job.binnings), len(fields)]
    new_axes = dict(enumerate(lengths, ndim))
    meta = np.empty((0,) * (ndim + len(new_axes)), dtype)
    packed = da.blockwise(
        *(_reduce_chunk, (*axes, *new_axes), *operands),
        new_axes=new_axes,
        adjust_chunks=dict.fromkeys(counted, 1),
        align_arrays=False,
        meta=meta,
        token="count",
    )
    if counted:  # Dask reduces as a tree.
        merge = _Merge(reduction)
        packed = da.reduction(packed, _unchanged, merge, counted, True, dtype, meta=meta)
    rows = tuple(0 if axis in counted else slice(None) for axis in axes)
    return {name: packed[*rows, ..., i].astype(dtypes[name]) for i, name in enumerate(fields)}
