"""`from_quantiles`: reads the sample, and asks for each feature's edges."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays.dtypes import as_integer, check_ordered
from .._arrays.typing import HostArray
from .._calls.columns import feature_names, in_one_shape, read_operand
from .._inputs.column import Column, Frame
from .._inputs.readers import read, read_column
from .._jobs.data import Data
from .._prepare.binning import Binning
from .._prepare.edges import MAX_EDGES, Closed
from . import ties
from .blocks import Sample, check_concrete
from .selection import Feature, Query, Selector

_RULES = {"merge": ties.merged, "spread": ties.spread}
_FEATURES_AT_ONCE = 16  # The tables of more would push each other out of the cache.


def checked_n_bins(n_bins: Any) -> int:
    if not 1 <= as_integer(n_bins, "n_bins") <= MAX_EDGES + 1:
        raise ValueError(f"n_bins must be from 1 to 2**27 + 1, not {n_bins}")
    return int(n_bins)


def _checked_rule(rule: Any) -> Any:
    if not isinstance(rule, str) or rule not in _RULES:
        raise ValueError(f"ties must be 'merge' or 'spread', not {rule!r}")
    return _RULES[rule]


def fit_bins(sample: Any, n_bins: Any, closed: Closed, weights: Any, rule: Any) -> Binning:
    n_bins, rule = checked_n_bins(n_bins), _checked_rule(rule)
    column = read_column(sample, "sample")

    def query(feature: Feature) -> Query[HostArray]:
        if feature.total == 0:
            raise ValueError("sample is empty, apart from any missing values and zero weights")
        return (yield from rule(n_bins, closed, feature))

    (edges,) = Selector(_one_feature(column, weights), n_bins).run([query])
    return Binning([_kept(edges)], closed, metadata=[column.metadata.stored()])


def fit_features(
    sample: Any, n_bins: Any, closed: Closed, weights: Any, rule: Any, axis: int
) -> Binning:
    rule, data = _checked_rule(rule), read(sample, "sample")
    weights = None if weights is None else read_column(weights, "weights")
    if isinstance(data, Frame):
        columns = list(data.readable())
        if columns and weights is not None:
            columns, _ = in_one_shape(columns, broadcast=False)
        samples = [_one_feature(column, weights) for column in columns]
        names = feature_names(data.names)
        metadata = [column.metadata.stored() for column in columns]
    else:
        samples, names = _feature_batches(data, weights, axis), None
        metadata = [data.metadata.stored()] * sum(batch.n_features for batch in samples)
    counts = _counts_for(n_bins, len(metadata))
    edges: list[HostArray] = []
    for batch in samples:
        wanted = counts[len(edges) : len(edges) + batch.n_features]
        edges += Selector(batch, max(wanted)).run(
            [functools.partial(rule, n, closed) for n in wanted]
        )
    return Binning(
        list(map(_kept, edges)), closed, metadata=metadata, per_feature=True, names=names, axis=axis
    )


def _counts_for(n_bins: Any, n_features: int) -> list[int]:
    is_many = isinstance(n_bins, Sequence) or getattr(n_bins, "ndim", 0) > 0
    if not is_many or isinstance(n_bins, str):
        return [checked_n_bins(n_bins)] * n_features
    if len(n_bins) != n_features:
        raise ValueError(f"n_bins has {len(n_bins)} entries, for {n_features} features")
    return list(map(checked_n_bins, n_bins))


def _weights_for(rows: Column, weights: Any) -> Column | None:
    if weights is None:
        return None
    column = read_column(weights, "weights")
    check_concrete(column, "weights")
    return read_operand(Data([rows]), column, "weights")


def _one_feature(column: Column, weights: Any) -> Sample:
    check_ordered(column.dtype, "sample")
    row_weights = _weights_for(column, weights)
    if column.placement.is_chunked:
        return Sample(column, row_weights)
    if column.values.ndim == 0:
        column = column.viewed(lambda xp, array: array[None])
        row_weights = row_weights and row_weights.viewed(lambda xp, array: array[None])
    return Sample(column.viewed(lambda xp, array: array[..., None]), row_weights)


def _feature_batches(column: Column, weights: Any, axis: int) -> list[Sample]:
    check_ordered(column.dtype, "sample")
    shape = tuple(column.shape)
    if len(shape) < 2:
        raise ValueError(f"sample must have rows and features, but has shape {shape}")
    axis = normalize_axis_index(axis, len(shape), "axis")
    column = column.viewed(lambda xp, array: xp.moveaxis(array, axis, -1))
    if shape[axis] == 0:
        return []
    rows = column.viewed(lambda xp, array: array[..., 0])
    if dims := column.metadata.dims:
        rows = rows.described(dims=(*dims[:axis], *dims[axis + 1 :]))
    row_weights = _weights_for(rows, weights)
    parts = [
        slice(at, min(at + _FEATURES_AT_ONCE, shape[axis]))
        for at in range(0, shape[axis], _FEATURES_AT_ONCE)
    ]
    return [Sample(column.viewed(_taker(part)), row_weights) for part in parts]


def _taker(features: slice) -> Any:
    return lambda xp, array: array[..., features]


def _kept(edges: HostArray) -> HostArray:
    """Which of the two zeros a pass met is chance, so it is always the positive one."""
    if edges.dtype.kind == "f":
        edges[edges == 0] = 0
    return np.frombuffer(edges.tobytes(), edges.dtype)
