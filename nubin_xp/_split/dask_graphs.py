"""Builds every Dask graph but that of quantiles. Each chunk goes through an ordinary job."""

import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.placement import HOST, Placement, placement_of
from .._config import Settings
from .._dispatch import execute
from .._inputs.column import Column, host_column
from .._inputs.readers import move_to_host, read_array
from .._ops import Job, Operation, Reduce, State, map_operands, merge_all, slots_shape
from .._ops.missing import mask_missing
from .._pairing.data import (
    Data,
    check_metadata,
    move_column,
    move_to_one_device,
)
from .._pairing.outputs import with_mask


class ChunkTask:
    """A job without its lazy arrays, under the settings that the graph was built with."""

    def __init__(self, job: Job[Any]) -> None:
        self.binnings, self.settings = job.binnings, worker_settings(job.settings)
        fields = job.op._asdict()
        self.operands = [name for name, field in fields.items() if type(field) is Column]
        self.op = map_operands(job.op, lambda column: None)
        self.has_own_metadata = [bool(c.metadata.unit or c.metadata.zone) for c in job.columns]
        # For each axis of unknown length, the arrays whose chunks must agree along it.
        self.paired = _paired_axes(_lazy_arrays(job))
        tables = [] if isinstance(job.op, Reduce) else job.op.operands()
        self.tables = [np.array(table.values) for table in tables]

    def job(self, chunks: tuple[Array, ...]) -> Job[Any]:
        """Make the job for a chunk of each column, and then of each lazy operand."""
        for axis, arrays in self.paired.items():
            if len(lengths := {chunks[i].shape[axis] for i in arrays}) > 1:
                raise ValueError(
                    f"chunks of unknown length turned out to have {min(lengths)} and "
                    f"{max(lengths)} entries; filter all arguments alike"
                )
        columns = [read_array(chunk, "x") for chunk in chunks]
        shape, n_columns = np.broadcast_shapes(*(c.shape for c in columns)), len(self.binnings)

        def broadcast(column: Column) -> Column:
            is_whole = column.shape == shape
            return (
                column if is_whole else column.map_arrays(lambda xp, a: xp.broadcast_to(a, shape))
            )

        data = Data(list(map(broadcast, move_to_one_device(columns[:n_columns]))))
        if not any(self.has_own_metadata):  # The lazy array may not have known that of its chunks.
            check_metadata(self.binnings, data)
        given = zip(
            self.operands, [*columns[n_columns:], *map(host_column, self.tables)], strict=True
        )
        operands = {name: move_column(column, data.placement, name) for name, column in given}
        op = self.op._replace(**operands)
        op = op if self.tables else map_operands(op, broadcast)
        return Job(self.binnings, data, op, None, self.settings)


def worker_settings(settings: Settings) -> Settings:
    """Return the settings for a task. Dask runs a task on each core already."""
    return Settings(settings.engine, settings.threads or 1)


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
    job = mask_missing(task.item().job(chunks))
    return with_mask(job.data, execute(job))


def _reduce_chunk(task: Any, *chunks: Array) -> Array:
    job = task.item().job(chunks)
    packed = _pack(execute(job), job.op.reduction, job.placement)
    rows = [n if axis in job.op.kept_axes else 1 for axis, n in enumerate(job.shape)]
    return job.placement.xp.reshape(packed, (*rows, *slots_shape(job), packed.shape[-1]))


def _pack(state: State, reduction: Any, placement: Placement) -> Array:
    """Dask reduces arrays, so the fields go on a last axis. float64 holds any count."""
    return placement.xp.stack([state[name] for name in _fields(reduction)], axis=-1)


def _fields(reduction: Any) -> tuple[str, ...]:
    return tuple(reduction.dtypes(HOST))


def _unchanged(parts: Array, axis: tuple[int, ...], keepdims: bool) -> Array:
    return parts


class _Merge:
    def __init__(self, reduction: Any) -> None:
        self.reduction = reduction

    def __call__(self, parts: Any, axis: tuple[int, ...], keepdims: bool) -> Array:
        if parts.size == 0:  # Dask is asking for the type of the result.
            return parts
        placement, fields = placement_of(parts), _fields(self.reduction)
        rest = [n for i, n in enumerate(parts.shape) if i not in axis]
        rows = placement.xp.moveaxis(parts, axis, range(len(axis))).reshape(-1, *rest)
        states = ({name: row[..., i] for i, name in enumerate(fields)} for row in rows)
        merged: Any = _pack(merge_all(self.reduction, states, placement), self.reduction, placement)
        return merged.reshape([1 if i in axis else n for i, n in enumerate(parts.shape)])


def blockwise_arguments(job: Job[Any]) -> list[Any]:
    """Return the task and the arrays, in the same chunks, each followed by its axes."""
    task = ChunkTask(job)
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


_FAN_IN = 8


def map_lazily(job: Job[Any]) -> Any:
    da, ndim = sys.modules["dask.array"], len(job.shape)
    arguments, new_axes = blockwise_arguments(job), dict(enumerate(job.entry_shape, ndim))
    meta_from_array = sys.modules["dask.array.utils"].meta_from_array
    with np.errstate(invalid="ignore"):  # A masked array casts its fill value.
        meta = meta_from_array(arguments[2], ndim + len(new_axes), job.op.dtype)
    return da.blockwise(
        *(_map_chunk, (*range(ndim), *new_axes), *arguments),
        new_axes=new_axes,
        align_arrays=False,
        meta=meta,
        token=type(job.op).__name__.lower(),
    )


def reduce_lazily(job: Job[Reduce]) -> State:
    da, reduction, axes = sys.modules["dask.array"], job.op.reduction, range(len(job.shape))
    counted = tuple(axis for axis in axes if axis not in job.op.kept_axes)
    dtypes, fields = reduction.dtypes(job.placement), _fields(reduction)
    dtype = np.result_type(*dtypes.values())
    new_axes = dict(enumerate([*slots_shape(job), len(fields)], len(axes)))
    meta = np.empty((0,) * (len(axes) + len(new_axes)), dtype)
    packed = da.blockwise(
        *(_reduce_chunk, (*axes, *new_axes), *blockwise_arguments(job)),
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


def map_rows_lazily(
    function: Callable[..., Any], columns: list[Column], dtype: LibraryDType
) -> Any:
    """Return ``function(x, *others)`` for each block of rows. The others keep their rows whole."""
    da, x = sys.modules["dask.array"], columns[0]
    arrays: list[Any] = [c.values if c.placement.is_lazy else _as_one_chunk(c) for c in columns]
    ndim = max(array.ndim for array in arrays)
    operands = [
        arrays[0] if x.shape else arrays[0][None],
        tuple(range(ndim - max(len(x.shape), 1), ndim)),
    ]
    for array in arrays[1:]:  # Their last axis is one that the result lacks.
        operands += [array, (*range(ndim - array.ndim, ndim - 1), ndim)]
    meta = np.empty((0,) * ndim, dtype)
    result = da.blockwise(function, tuple(range(ndim)), *operands, meta=meta, concatenate=True)
    result = result if x.shape else result[..., 0]
    is_computed = any(column.metadata.result == "computed" for column in columns)
    return result.compute() if is_computed else result  # xarray's lazy data gives NumPy arrays.


def _as_one_chunk(column: Column) -> Any:
    column = move_to_host(column, "an array")
    array: Any = np.array(column.values)
    array = array if column.mask is None else np.ma.MaskedArray(array, column.mask)
    return sys.modules["dask.array"].from_array(array, chunks=-1)


class _Visitor:
    """As one key, a function reaches each worker once, and builds its tables once there."""

    def __init__(self, visit: Callable[..., Any]) -> None:
        self.visit = visit


def fold_parts(
    visit: Callable[..., Any], parts: Iterable[Sequence[Any]], merge: Callable[[list[Any]], Any]
) -> Any:
    """Compute ``visit(*part)`` for delayed parts, and merge the results in order, as a tree."""
    delayed = sys.modules["dask"].delayed
    visitor = delayed(_Visitor(visit), traverse=False)
    results = [delayed(_visit)(visitor, *part) for part in parts]
    while len(results) > 1:
        results = [
            delayed(merge)(results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)
        ]
    return results[0].compute()


def _visit(visitor: _Visitor, *part: Any) -> Any:
    return visitor.visit(*part)


def fold_chunks(
    values: Any, weights: Any, visit: Callable[[Any, Any], Any], merge: Callable[[Any, Any], Any]
) -> Any:
    """Fold an array. `visit` takes a chunk of whole rows, and their weights or None."""
    values = values.rechunk({values.ndim - 1: -1})
    chunks = values.to_delayed().ravel()
    weight_chunks = [None] * len(chunks) if weights is None else _weight_chunks(weights, values)
    parts = zip(chunks, weight_chunks, strict=True)
    return fold_parts(visit, parts, functools.partial(functools.reduce, merge))


def _weight_chunks(weights: Any, values: Any) -> Any:
    """Return the weights of each chunk. Along an axis of unknown length, they pair as they are."""
    weights = weights[(None,) * (values.ndim - 1 - weights.ndim)]
    lengths = enumerate(zip(weights.shape, values.shape[:-1], strict=True))
    weights = weights.rechunk({i: values.chunks[i] for i, (a, b) in lengths if a == b})
    return np.broadcast_to(weights.to_delayed(), values.numblocks[:-1]).ravel()
