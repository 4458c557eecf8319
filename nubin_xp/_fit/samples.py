"""Reads a sample into groups of features, and cuts those into blocks that take little memory."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import DType, check_ordered, exact_cast
from .._edges.times import are_comparable, common_unit
from .._inputs.column import Column, Metadata, host_column, row_ranges
from .._inputs.frame import Frame
from .._inputs.readers import move_to_host, read, read_array, read_column
from .._pairing.alignment import feature_names
from .._pairing.data import Data, broadcast_columns, read_operand
from .._split.dask_graphs import fold_chunks
from .sorted_values import RowWeights, check_weights

BLOCK_SIZE = 2**21
_WEIGHTED_BLOCK_SIZE = 2**19  # Weights are split into several temporaries.
_TILE_ROWS = 512


class FeatureRows(NamedTuple):
    """Some rows of one feature. A row of no weight is masked."""

    values: HostArray
    mask: HostArray | None
    weights: RowWeights | None


class RowBlock(NamedTuple):
    features: Sequence[int]
    values: HostArray  # Features by rows.
    mask: HostArray | None
    weights: RowWeights | None

    def feature_rows(self, row: int) -> FeatureRows:
        mask = None if self.mask is None else self.mask[row]
        return FeatureRows(self.values[row], mask, self.weights)

    def make_contiguous(self, *, copy: bool = False) -> "RowBlock":
        """Put each feature's values next to each other, copying by tiles that stay in the cache."""
        n_features, n_rows = self.values.shape
        if n_features == 1 or abs(self.values.strides[1]) <= self.values.itemsize:
            return self._replace(values=self.values.copy()) if copy else self
        values = np.empty((n_features, n_rows), self.values.dtype)
        for at in range(0, n_rows, _TILE_ROWS):
            values[:, at : at + _TILE_ROWS] = self.values[:, at : at + _TILE_ROWS]
        return self._replace(values=values)


class FeatureGroup(NamedTuple):
    """Features of one dtype, on the last axis of `values`. `weights` has the other axes' shape.

    A 1-D column is one feature, with no such axis.
    """

    features: Sequence[int]
    values: Column
    weights: Column | None

    @property
    def n_rows(self) -> float:
        shape = self.values.shape
        return math.prod(shape[:-1] or shape)

    @property
    def is_lazy(self) -> bool:
        return self.values.placement.is_lazy

    def split(self, n_features: int) -> Iterator["FeatureGroup"]:
        if len(self.features) <= n_features:
            yield self
            return
        for at in range(0, len(self.features), n_features):
            some = slice(at, min(at + n_features, len(self.features)))
            values = self.values.map_arrays(functools.partial(_index_array, (..., some)))
            yield FeatureGroup(self.features[some], values, self.weights)

    def make_contiguous(self) -> "FeatureGroup":
        """Transpose the values once for all passes, if that takes little memory."""
        if self.is_lazy or len(self.features) == 1 or math.prod(self.values.shape) > 2 * BLOCK_SIZE:
            return self
        _, values, mask, weights = self.to_block().make_contiguous()
        column = host_column(values.T, None if mask is None else mask.T)
        return FeatureGroup(self.features, column, host_column(weights.values) if weights else None)

    def move_to_host(self) -> "FeatureGroup":
        if self.values.placement.is_host:
            return self
        weights = self.weights and move_to_host(self.weights, "weights")
        return FeatureGroup(self.features, move_to_host(self.values, "sample"), weights)

    def reduce_blocks(
        self, visit: Callable[[RowBlock], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """Merge what `visit` returns for each block. `merge` may change its first argument."""
        if not self.is_lazy:
            return functools.reduce(merge, map(visit, self.iter_blocks()))
        of_chunk = functools.partial(_reduce_chunk, self.features, visit, merge)
        weights = self.weights and self.weights.values
        return fold_chunks(self.values.values, weights, of_chunk, merge)

    def iter_blocks(self) -> Iterator[RowBlock]:
        """Yield the rows of a group in host memory, in at least one block."""
        features, values, weights = self
        most, shape = BLOCK_SIZE if weights is None else _WEIGHTED_BLOCK_SIZE, values.shape
        if len(shape) == 1:
            for start, stop in row_ranges([values, *([weights] if weights else [])], most):
                rows = values.slice_rows(start, stop).map_arrays(lambda xp, array: array[:, None])
                own_weights = weights and weights.slice_rows(start, stop)
                yield FeatureGroup(features, rows, own_weights).to_block()
        elif self.n_rows * self._count_copied_features() <= most or self.n_rows == 1:
            yield self.to_block()
        else:
            # Halves along the axis with the widest steps, so that each block is compact in memory.
            strides = np.abs(np.asarray(values.values).strides[:-1]) + 1
            axis = int(np.argmax(strides * (np.array(shape[:-1]) > 1)))
            weights = weights and weights.to_one_array()
            for half in slice(shape[axis] // 2), slice(shape[axis] // 2, None):
                cut = functools.partial(_index_array, (slice(None),) * axis + (half,))
                own_weights = weights and weights.map_arrays(cut)
                yield from FeatureGroup(features, values.map_arrays(cut), own_weights).iter_blocks()

    def _count_copied_features(self) -> int:
        """Return how many features a pass copies at a time: all, if they need transposing."""
        array = np.asarray(self.values.values)
        return 1 if array.flags.f_contiguous and array.dtype.isnative else len(self.features)

    def to_block(self) -> RowBlock:
        """Return all rows as one block, with checked weights. Rows of no weight are masked."""
        column = self.values.to_one_array()
        array, flat = np.asarray(column.values), (int(self.n_rows), len(self.features))
        order: Any = "F" if array.flags.f_contiguous else "C"
        values = array.reshape(flat, order=order).T.astype(column.dtype.host, copy=False)
        mask = None if column.mask is None else column.mask.reshape(flat, order=order).T
        if self.weights is None:
            return RowBlock(self.features, values, mask, None)
        given = self.weights.to_one_array()
        weights = np.asarray(given.values).reshape(-1, order=order)
        weights = weights.astype(given.dtype.host, copy=False)
        if given.mask is not None:
            weights = np.where(given.mask.reshape(-1, order=order), weights.dtype.type(0), weights)
        least = weights.min(initial=1)
        check_weights(least, weights.max(initial=0))
        if least == 0:
            weightless = np.broadcast_to(weights == 0, values.shape)
            mask = weightless if mask is None else mask | weightless
        return RowBlock(self.features, values, mask, RowWeights(weights))


def _index_array(where: tuple[Any, ...], xp: Any, array: HostArray) -> HostArray:
    return array[where]


def _reduce_chunk(
    features: Sequence[int],
    visit: Callable[[RowBlock], Any],
    merge: Callable[[Any, Any], Any],
    values: Any,
    weights: Any,
) -> Any:
    column = move_to_host(read_array(values, "sample"), "sample")
    if weights is not None:
        rows = column.map_arrays(lambda xp, array: array[..., 0])
        weights = _pair_weights(rows, move_to_host(read_array(weights, "weights"), "weights"))
    return FeatureGroup(features, column, weights).reduce_blocks(visit, merge)


def common_dtype(first: HostDType, second: HostDType) -> HostDType:
    if not are_comparable(first, second):
        raise TypeError(f"the batches cannot be joined: one holds {first}, and another {second}")
    return common_unit(first, second)


def cast_exactly(values: HostArray, dtype: HostDType) -> HostArray:
    if (cast := exact_cast(values, dtype)) is not None:
        return cast
    raise ValueError(
        f"the batches cannot be joined: {dtype} would change values of {values.dtype}; "
        "give them all one dtype"
    )


def concatenate_exactly(arrays: Sequence[HostArray]) -> HostArray:
    """Join arrays along their last axis, in a common dtype that changes no value."""
    if len(arrays) == 1:
        return arrays[0]
    dtype = functools.reduce(common_dtype, {array.dtype for array in arrays})
    return np.concatenate([cast_exactly(array, dtype) for array in arrays], axis=-1)


class Sample(NamedTuple):
    groups: list[FeatureGroup]
    metadata: list[Metadata]  # Of each feature.
    names: tuple[str | int, ...] | None = None


def read_sample(sample: Any, weights: Any, axis: int | None, *, is_batch: bool = False) -> Sample:
    """Read a sample, and pair the weights with its rows.

    `axis` holds an array's features. With None, all values are of one feature. The columns of a
    batch stay apart, so that all batches have the same groups.
    """
    data = read(sample, "sample")
    if axis is None and isinstance(data, Frame):
        data = data.joined(promote=True) or read_column(data, "sample")
    if weights is not None:
        weights = read_column(weights, "weights")
        _check_concrete(weights, "weights")
    if isinstance(data, Frame):
        names = feature_names(data.names)
        if weights is None and not is_batch and (table := data.table):
            check_ordered(table.dtype, "sample")
            features = range(len(data.columns))
            return Sample(
                [FeatureGroup(features, table, None)], [table.metadata] * len(features), names
            )
        columns = list(data.readable())
        if columns and weights is not None:
            columns, _ = broadcast_columns(columns, broadcast=False)
        groups = [] if weights or is_batch else _group_by_dtype(data, columns)
        joined = {feature for group in groups for feature in group.features}
        groups += [
            _group_of_column(i, c, weights) for i, c in enumerate(columns) if i not in joined
        ]
        return Sample(groups, [column.metadata for column in columns], names)
    if axis is None:
        return Sample([_group_of_column(0, data, weights)], [data.metadata])
    groups = _group_of_array(data, weights, axis)
    return Sample(groups, [data.metadata] * sum(len(group.features) for group in groups))


def _group_by_dtype(frame: Frame, columns: list[Column]) -> list[FeatureGroup]:
    """Join columns of one dtype, wherever they are many and short."""
    alike: dict[DType, list[int]] = {}
    for feature, column in enumerate(columns):
        check_ordered(column.dtype, "sample")
        alike.setdefault(column.dtype, []).append(feature)
    tables = ((features, frame.select(features, ()).table) for features in alike.values())
    return [FeatureGroup(features, table, None) for features, table in tables if table]


def _check_concrete(column: Column, argument: str) -> None:
    placement = column.placement
    is_tracer = placement.is_traced and not placement.library.is_mutable(column.values)
    if is_tracer or not placement.library.holds_values(placement.device):
        raise TypeError(
            f"{argument} has no values yet, and the number of edges depends on them: "
            "fit the bins on a concrete array, outside jit and other traced code"
        )


def _pair_weights(rows: Column, weights: Column | None) -> Column | None:
    return None if weights is None else read_operand(Data([rows]), weights, "weights")


def _group_of_column(feature: int, column: Column, weights: Column | None) -> FeatureGroup:
    check_ordered(column.dtype, "sample")
    _check_concrete(column, "sample")
    weights = _pair_weights(column, weights)
    if column.placement.is_chunked:
        return FeatureGroup([feature], column, weights)
    if column.values.ndim == 0:
        column = column.map_arrays(lambda xp, array: array[None])
        weights = weights and weights.map_arrays(lambda xp, array: array[None])
    return FeatureGroup([feature], column.map_arrays(lambda xp, array: array[..., None]), weights)


def _group_of_array(column: Column, weights: Column | None, axis: int) -> list[FeatureGroup]:
    check_ordered(column.dtype, "sample")
    _check_concrete(column, "sample")
    shape = tuple(column.shape)
    if len(shape) < 2:
        raise ValueError(f"sample must have rows and features, but has shape {shape}")
    axis = normalize_axis_index(axis, len(shape), "axis")
    if shape[axis] != shape[axis]:
        raise ValueError("sample has an unknown number of features; call its compute_chunk_sizes()")
    if shape[axis] == 0:
        return []
    column = column.map_arrays(lambda xp, array: xp.moveaxis(array, axis, -1))
    rows = column.map_arrays(lambda xp, array: array[..., 0])
    if dims := column.metadata.dims:
        rows = rows.with_metadata(dims=(*dims[:axis], *dims[axis + 1 :]))
    return [FeatureGroup(range(shape[axis]), column, _pair_weights(rows, weights))]
