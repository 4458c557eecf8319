"""Reads a sample, or one batch of it, into parts."""

from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_index

from .._arrays.dtypes import DType, check_ordered
from .._inputs.column import Column, Metadata
from .._inputs.frame import Frame
from .._inputs.readers import read, read_column
from .._pairing.alignment import feature_names
from .._pairing.data import Data, broadcast_columns, read_operand
from .blocks import Part


class Sample(NamedTuple):
    parts: list[Part]
    metadata: list[Metadata]  # Of each feature.
    names: tuple[str | int, ...] | None = None


def read_sample(sample: Any, weights: Any, axis: int | None, *, is_batch: bool = False) -> Sample:
    """`axis` holds an array's features. With None, all values are of one feature.

    A batch's columns stay apart, so that all batches have the same parts.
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
            return Sample([Part(features, table, None)], [table.metadata] * len(features), names)
        columns = list(data.readable())
        if columns and weights is not None:
            columns, _ = broadcast_columns(columns, broadcast=False)
        parts = [] if weights or is_batch else _joined_by_dtype(data, columns)
        joined = {feature for part in parts for feature in part.features}
        parts += [_one_feature(i, c, weights) for i, c in enumerate(columns) if i not in joined]
        return Sample(parts, [column.metadata for column in columns], names)
    if axis is None:
        return Sample([_one_feature(0, data, weights)], [data.metadata])
    parts = _features_last(data, weights, axis)
    return Sample(parts, [data.metadata] * sum(len(part.features) for part in parts))


def _joined_by_dtype(frame: Frame, columns: list[Column]) -> list[Part]:
    alike: dict[DType, list[int]] = {}
    for feature, column in enumerate(columns):
        check_ordered(column.dtype, "sample")
        alike.setdefault(column.dtype, []).append(feature)
    tables = ((features, frame.select(features, ()).table) for features in alike.values())
    return [Part(features, table, None) for features, table in tables if table]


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
        column = column.map_arrays(lambda xp, array: array[None])
        weights = weights and weights.map_arrays(lambda xp, array: array[None])
    return Part([feature], column.map_arrays(lambda xp, array: array[..., None]), weights)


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
    column = column.map_arrays(lambda xp, array: xp.moveaxis(array, axis, -1))
    rows = column.map_arrays(lambda xp, array: array[..., 0])
    if dims := column.metadata.dims:
        rows = rows.with_metadata(dims=(*dims[:axis], *dims[axis + 1 :]))
    return [Part(range(shape[axis]), column, _weights_for(rows, weights))]
