"""One pass over a lazy sample, as a Dask graph. Dask is imported already."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_FAN_IN = 8


class _Visitor:
    """As one key, it reaches each worker once, and builds its tables once there."""

    def __init__(self, visit: Callable[[Any, Any], Any]) -> None:
        self.visit = visit


def _visit(visitor: _Visitor, values: Any, weights: Any) -> Any:
    return visitor.visit(values, weights)


def fold_chunks(
    values: Any, weights: Any, visit: Callable[[Any, Any], Any], merge: Callable[[Any, Any], Any]
) -> Any:
    """`visit` takes a chunk of whole rows, and their weights or None. Results merge as a tree."""
    delayed, values = sys.modules["dask"].delayed, values.rechunk({values.ndim - 1: -1})
    chunks, visitor = values.to_delayed().ravel(), delayed(_Visitor(visit), traverse=False)
    weight_chunks = [None] * len(chunks) if weights is None else _in_chunks(weights, values)
    parts = [delayed(_visit)(visitor, *pair) for pair in zip(chunks, weight_chunks, strict=True)]
    while len(parts) > 1:
        groups = (parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN))
        parts = [delayed(functools.reduce)(merge, group) for group in groups]
    return parts[0].compute()


def _in_chunks(weights: Any, values: Any) -> Any:
    """The weights of each chunk. Along an axis of unknown length, chunks are paired as they are."""
    weights = weights[(None,) * (values.ndim - 1 - weights.ndim)]
    lengths = enumerate(zip(weights.shape, values.shape[:-1], strict=True))
    weights = weights.rechunk({i: values.chunks[i] for i, (a, b) in lengths if a == b})
    return np.broadcast_to(weights.to_delayed(), values.numblocks[:-1]).ravel()
