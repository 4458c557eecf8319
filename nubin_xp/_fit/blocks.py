"""A sample as blocks of rows, so that a pass over it takes little memory wherever it lies."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays.typing import HostArray
from .._inputs.column import Column, row_ranges
from .._inputs.readers import on_host, read_array
from .dask import fold_chunks

Found = TypeVar("Found")
BLOCK_SIZE = 2**22
_WEIGHTED_BLOCK_SIZE = 2**19  # Weights are split into several temporaries.


class Block(NamedTuple):
    values: HostArray  # Rows by features.
    mask: HostArray | None
    weights: HostArray | None  # One for each row.


class Sample:
    """`values` has its features on the last axis, and `weights` the shape of the other axes.

    A 1-D column in chunks is one feature, with no such axis.
    """

    def __init__(self, values: Column, weights: Column | None) -> None:
        check_concrete(values, "sample")
        self.is_lazy = values.placement.is_lazy
        if not (self.is_lazy or values.placement.is_host):
            values, weights = on_host(values, "sample"), weights and on_host(weights, "weights")
        self.values, self.weights, self.dtype = values, weights, values.dtype.host
        shape = values.shape
        self.n_features = shape[-1] if len(shape) > 1 else 1
        self.n_rows = math.prod(shape[:-1] or shape)  # NaN if Dask does not know yet.

    def fold(
        self, visit: Callable[[Block], Found], merge: Callable[[Found, Found], Found]
    ) -> Found:
        """One pass. `merge` may change its first argument."""
        if not self.is_lazy:
            return _fold(self.values, self.weights, visit, merge)
        weights = self.weights and self.weights.values
        of_chunk = functools.partial(_fold_chunk, visit, merge)
        return fold_chunks(self.values.values, weights, of_chunk, merge)


def check_concrete(column: Column, argument: str) -> None:
    placement = column.placement
    is_tracer = placement.is_traced and not placement.library.is_mutable(column.values)
    if is_tracer or not placement.library.holds_values(placement.device):
        raise TypeError(
            f"{argument} has no values yet, and the number of edges depends on them: "
            "fit the bins on a concrete array, outside jit and other traced code"
        )


def _fold_chunk(
    visit: Callable[[Block], Found],
    merge: Callable[[Found, Found], Found],
    values: Any,
    weights: Any,
) -> Found:
    on_cpu = None if weights is None else on_host(read_array(weights, "weights"), "weights")
    return _fold(on_host(read_array(values, "sample"), "sample"), on_cpu, visit, merge)


def _fold(
    values: Column,
    weights: Column | None,
    visit: Callable[[Block], Found],
    merge: Callable[[Found, Found], Found],
) -> Found:
    return functools.reduce(merge, map(visit, _blocks(values, weights)))


def _blocks(values: Column, weights: Column | None) -> Iterator[Block]:
    most = BLOCK_SIZE if weights is None else _WEIGHTED_BLOCK_SIZE
    shape = values.shape
    if len(shape) == 1:
        for start, stop in row_ranges([values, *([weights] if weights else [])], most):
            rows = values.cut(start, stop).viewed(lambda xp, array: array[:, None])
            yield _block(rows, weights and weights.cut(start, stop))
        return
    if math.prod(shape) <= most or math.prod(shape[:-1]) == 1:
        yield _block(values, weights and weights.whole())
        return
    # Halves along the axis with the widest steps, so that each block is compact in memory.
    strides = np.abs(np.asarray(values.values).strides[:-1]) + 1
    axis = int(np.argmax(strides * (np.array(shape[:-1]) > 1)))
    weights = weights and weights.whole()
    for half in slice(shape[axis] // 2), slice(shape[axis] // 2, None):
        cut = functools.partial(_cut, (slice(None),) * axis + (half,))
        yield from _blocks(values.viewed(cut), weights and weights.viewed(cut))


def _cut(where: tuple[slice, ...], xp: Any, array: HostArray) -> HostArray:
    return array[where]


def _block(values: Column, weights: Column | None) -> Block:
    array, shape = np.asarray(values.values), values.shape
    order: Any = "F" if array.flags.f_contiguous else "C"
    flat = math.prod(shape[:-1]), shape[-1]
    array = array.reshape(flat, order=order).astype(values.dtype.host, copy=False)
    mask = None if values.mask is None else values.mask.reshape(flat, order=order)
    if weights is None:
        return Block(array, mask, None)
    row_weights = np.asarray(weights.values).reshape(-1, order=order)
    if weights.mask is not None:
        row_weights = np.where(
            weights.mask.reshape(-1, order=order), row_weights.dtype.type(0), row_weights
        )
    if not row_weights.all():  # A row of no weight is not in the sample.
        unweighted = np.broadcast_to((row_weights == 0)[:, None], flat)
        mask = unweighted if mask is None else mask | unweighted
    return Block(array, mask, row_weights)
