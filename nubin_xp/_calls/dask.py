"""Lazy Dask arrays: each chunk goes through an ordinary job, on any engine."""

import sys
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.placement import Placement, placement_of
from .._config import Settings
from .._inputs.column import host_column
from .._inputs.readers import read_array
from .._ops.job import Job, Operation, Reduce, Route
from .._ops.maps import Interpolate, Lookup
from .._ops.reductions import Count, Reduction, State, merge_all
from .._pairing.data import (
    Data,
    broadcast_columns,
    broadcast_data,
    check_metadata,
    move_column,
    move_to_one_device,
    read_operand,
)
from .results import slots_shape, with_mask, wrap_state


class ChunkTask:
    """A job without its lazy arrays, under the settings that the graph was built with."""

    def __init__(self, job: Job[Operation], execute: Route) -> None:
        self.binnings, self.execute = job.binnings, execute
        # Dask runs a task on each core already.
        self.settings = Settings(job.settings.engine, job.settings.threads or 1)
        self.operation: Any = type(job.op)
        fields = job.op._asdict()
        self.operands = [name for name in ("weights", "values") if fields.get(name)]
        self.fields = {name: field for name, field in fields.items() if name not in self.operands}
        is_lookup = isinstance(job.op, (Lookup, Interpolate))
        self.has_own_metadata = [bool(c.metadata.unit or c.metadata.zone) for c in job.columns]
        # For each axis of unknown length, the arrays whose chunks must agree along it.
        self.paired = _paired_axes(_lazy_arrays(job))
        self.table = np.array(fields["values"].values) if is_lookup else None

    def job(self, chunks: tuple[Array, ...]) -> Job[Any]:
        n_columns = len(self.binnings)
        for axis, arrays in self.paired.items():
            if len(lengths := {chunks[i].shape[axis] for i in arrays}) > 1:
                raise ValueError(
                    f"chunks of unknown length turned out to have {min(lengths)} and "
                    f"{max(lengths)} entries; filter all arguments alike"
                )
        columns = move_to_one_device([read_array(chunk, "x") for chunk in chunks[:n_columns]])
        data = Data(*broadcast_columns(columns, broadcast=True))
        if not any(self.has_own_metadata):  # The lazy array may not have known that of its chunks.
            check_metadata(self.binnings, data)
        if self.table is not None:
            operands = {"values": move_column(host_column(self.table), data.placement, "values")}
        else:
            data, _ = broadcast_data(data, [chunk.shape for chunk in chunks[n_columns:]])
            named = zip(self.operands, chunks[n_columns:], strict=True)
            operands = {name: read_operand(data, chunk, name) for name, chunk in named}
        op: Any = self.operation(**self.fields, **operands)
        return Job(self.binnings, data, op, None, self.settings)


def _lazy_arrays(job: Job[Operation]) -> list[Any]:
    operands = job.op.operands() if isinstance(job.op, Reduce) else []
    return [column.values for column in (*job.columns, *operands)]


def _paired_axes(arrays: list[Any]) -> dict[int, list[int]]:
    paired = {}
    for axis in range(-max(array.ndim for array in arrays), 0):
        lengths = {i: a.shape[axis] for i, a in enumerate(arrays) if a.ndim >= -axis}
        if np.isnan(sum(lengths.values())):
            paired[axis] = [i for i, length in lengths.items() if length != 1]
    return paired


def _map_chunk(task: Any, *chunks: Array) -> Array:
    job = task.item().job(chunks)
    return with_mask(job.data, task.item().execute(job))


def _reduce_chunk(task: Any, *chunks: Array) -> Array:
    job = task.item().job(chunks)
    packed = _packed(wrap_state(job, task.item().execute(job)), job.op.reduction, job.placement)
    return packed[
        tuple(slice(None) if axis in job.op.kept_axes else None for axis in range(len(job.shape)))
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


def blockwise_arguments(job: Job[Operation], task: ChunkTask) -> list[Any]:
    """The arguments of `blockwise`: arrays in the same chunks, each followed by its axes."""
    da, ndim, arrays = sys.modules["dask.array"], len(job.shape), _lazy_arrays(job)
    chunks: dict[int, Any] = {ndim - 1: (job.shape[-1],)} if job.has_features else {}
    # As a key of its own, a task reaches each worker once, and builds its tables once there.
    name = f"nubin-{sys.modules['dask.base'].tokenize(task)}"
    operands = [da.from_array(np.array(task, object), chunks=(), name=name), ()]
    # An array that came from memory has one chunk, and must not make the others so large.
    for array in arrays:
        for axis, lengths in enumerate(array.chunks, ndim - array.ndim):
            if len(lengths) > 1:
                chunks.setdefault(axis, lengths)
    for array in arrays:
        axes = tuple(range(ndim - array.ndim, ndim))
        wanted = tuple(
            chunks.setdefault(i, own) if n == job.shape[i] and i - ndim not in task.paired else own
            for i, n, own in zip(axes, array.shape, array.chunks, strict=True)
        )
        changed = {i: new for i, new in enumerate(wanted) if new is not array.chunks[i]}
        operands += [array.rechunk(changed) if changed else array, axes]
    return operands


def lazily(job: Job[Operation], execute: Route) -> Any:
    da, op, ndim = sys.modules["dask.array"], job.op, len(job.shape)
    operands, axes = blockwise_arguments(job, ChunkTask(job, execute)), tuple(range(ndim))
    if not isinstance(op, Reduce):
        with np.errstate(invalid="ignore"):  # A masked array casts its fill value.
            meta = sys.modules["dask.array.utils"].meta_from_array(operands[2], ndim, op.dtype)
        token = type(op).__name__.lower()
        return da.blockwise(_map_chunk, axes, *operands, meta=meta, align_arrays=False, token=token)
    reduction, counted = op.reduction, tuple(axis for axis in axes if axis not in op.kept_axes)
    dtypes, fields = reduction.dtypes(job.placement), _fields(reduction)
    dtype = np.result_type(*dtypes.values())
    lengths = [*slots_shape(job), len(fields)]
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
        packed = da.reduction(
            packed, _unchanged, merge, counted, True, dtype, name="merge", meta=meta
        )
    rows = tuple(0 if axis in counted else slice(None) for axis in axes)
    return {name: packed[*rows, ..., i].astype(dtypes[name]) for i, name in enumerate(fields)}
