"""Lazy Dask arrays: each chunk goes through the ordinary call, on any engine."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ._config import Settings
from ._engines.base import Call
from ._libraries import Array


class _ChunkTask:
    """One operation with its arguments, and the settings that the graph was built under."""

    def __init__(self, call: Call, operation: Callable[..., Array], **arguments: Any) -> None:
        self.binning, self.operation, self.arguments = call.binning, operation, arguments
        # Dask runs a task on each core already.
        self.settings = Settings(call.settings.engine, call.settings.threads or 1)

    def run(self, *arrays: Array) -> Array:
        return self.operation(self.binning, *arrays, chosen=self.settings, **self.arguments)


def _in_graph(task: _ChunkTask) -> Any:
    """As a key of its own, a task reaches each worker once, and builds its tables once there."""
    dask = sys.modules["dask"]
    return dask.delayed(task, name=f"nubin-{dask.base.tokenize(task)}", traverse=False)


def _with_whole_features(call: Call) -> Array:
    x = call.x
    return x.rechunk({x.ndim - 1: -1}) if call.binning.per_feature else x


def map_chunks(call: Call, operation: Callable[..., Array], result: Any, **arguments: Any) -> Array:
    x, axes = _with_whole_features(call), tuple(range(call.x.ndim))
    task = _in_graph(_ChunkTask(call, operation, **arguments))
    with np.errstate(invalid="ignore"):  # A masked array casts its fill value.
        meta = sys.modules["dask.array.utils"].meta_from_array(x, dtype=result)
    return sys.modules["dask.array"].blockwise(
        *(_ChunkTask.run, axes, task, None, x, axes),
        meta=meta,
        token=operation.__name__,
    )


def count(
    call: Call,
    operation: Callable[..., Array],
    weights: Array | None,
    kept: tuple[int, ...],
    dtype: Any,
) -> Array:
    da, binning = sys.modules["dask.array"], call.binning
    x, axes = _with_whole_features(call), tuple(range(call.x.ndim))
    counted = tuple(axis for axis in axes if axis not in kept)
    operands = [x, axes]
    if weights is not None:
        weights = da.asanyarray(weights)
        own_axes = axes[x.ndim - weights.ndim :]
        if not np.isnan(sum(x.shape) + sum(weights.shape)):
            lengths = zip(own_axes, weights.shape, strict=True)
            weights = weights.rechunk([x.chunks[axis] if n != 1 else (1,) for axis, n in lengths])
        operands += [weights, own_axes]
    task = _in_graph(_ChunkTask(call, operation, axis=None if binning.per_feature else counted))
    totals = da.blockwise(
        *(_count_chunk, (*axes, x.ndim), task, None, counted, None, *operands),
        new_axes={x.ndim: binning.width},
        adjust_chunks=dict.fromkeys(counted, 1),
        align_arrays=False,
        meta=np.empty((0,) * (x.ndim + 1), dtype),
        token="count",
    )
    return totals.sum(axis=counted, dtype=dtype)  # Dask reduces as a tree.


def _count_chunk(task: _ChunkTask, counted: tuple[int, ...], *arrays: Array) -> Array:
    totals = task.run(*arrays)
    return totals[tuple(None if axis in counted else slice(None) for axis in range(arrays[0].ndim))]
