"""Reads a sample, or one batch of it, into parts."""

from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_index

from .._arrays.dtypes import check_ordered
from .._calls.columns import feature_names, in_one_shape, read_operand
from .._inputs.column import Column
from .._inputs.frame import Frame
from .._inputs.metadata import Metadata
from .._inputs.readers import read, read_column
from .._jobs.data import Data
from .blocks import Part


class Sample(NamedTuple):
    parts: list[Part]
    metadata: list[Metadata]  # Of each feature.
    names: tuple[str | int, ...] | None = None


def read_sample(sample: Any, weights: Any, axis: int | None) -> Sample:
    """`axis` holds an array's features. With None, all values are of one feature."""
    data = read_column(sample, "sample") if axis is None else read(sample, "sample")
    if weights is not None:
        weights = read_column(weights, "weights")
        _check_concrete(weights, "weights")
    if isinstance(data, Frame):
        columns = list(data.readable())
        if columns and weights is not None:
            columns, _ = in_one_shape(columns, broadcast=False)
        parts = [_one_feature(i, column, weights) for i, column in enumerate(columns)]
        return Sample(parts, [column.metadata for column in columns], feature_names(data.names))
    if axis is None:
        return Sample([_one_feature(0, data, weights)], [data.metadata])
    parts = _features_last(data, weights, axis)
    return Sample(parts, [data.metadata] * sum(len(part.features) for part in parts))


def _check_concrete(column: Column, argument: str) -> None:
    placement = column.placement
    is_tracer = placement.is_traced and not placement.library.is_mutable(column.values)
    if is_tracer or not placement.library.holds_values(placement.device):
        raise TypeError(
            f"{argument} has no values yet, and the number of edges depends on them: "
            "fit the bins on a concrete array, outside jit and other traced code"
        )


def _weights_for(rows: Column, weights: Column | None) -> Column | None:
    return None if weights is None else read_operand(Data([rows]), weights, "weights")


def _one_feature(feature: int, column: Column, weights: Column | None) -> Part:
    check_ordered(column.dtype, "sample")
    _check_concrete(column, "sample")
    weights = _weights_for(column, weights)
    if column.placement.is_chunked:
        return Part([feature], column, weights)
    if column.values.ndim == 0:
        column = column.viewed(lambda xp, array: array[None])
        weights = weights and weights.viewed(lambda xp, array: array[None])
    return Part([feature], column.viewed(lambda xp, array: array[..., None]), weights)


def _features_last(column: Column, weights: Column | None, axis: int) -> list[Part]:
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
    column = column.viewed(lambda xp, array: xp.moveaxis(array, axis, -1))
    rows = column.viewed(lambda xp, array: array[..., 0])
    if dims := column.metadata.dims:
        rows = rows.described(dims=(*dims[:axis], *dims[axis + 1 :]))
    return [Part(range(shape[axis]), column, _weights_for(rows, weights))]
