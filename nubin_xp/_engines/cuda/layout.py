"""The axes along which the kernel walks its arrays."""

import functools
import math
from typing import NamedTuple

import numpy as np

MAX_AXES = 8


class Layout(NamedTuple):
    fields: bytes  # The end of `Job` in slots.cuh, from `size` on.
    is_contiguous: bool  # In all arrays alike, with any features on the tightest axis.


@functools.lru_cache(maxsize=256)
def layout_of(
    shape: tuple[int, ...],
    strides: tuple[tuple[int, ...], ...],
    itemsizes: tuple[int, ...],
    kept: tuple[int, ...],
    width: int,
    per_feature: bool,
) -> Layout | None:
    """Merged, and the tightest of x first, so that a warp reads together. None if too many remain.

    Where x is broadcast, the last array decides. Each axis in `kept` has rows of `width` totals.
    """
    numbers = range(len(shape))
    row_steps = [
        width * math.prod(shape[k] for k in kept if k > axis) * (axis in kept) for axis in numbers
    ]
    feature_steps = [int(per_feature and axis == len(shape) - 1) for axis in numbers]
    axes = zip(shape, row_steps, feature_steps, *strides, strict=True)
    merged: list[list[int]] = []
    for length, *steps in sorted(axes, key=lambda axis: abs(axis[3] or axis[-1])):
        if merged and steps == [step * merged[-1][0] for step in merged[-1][1:]]:
            merged[-1][0] *= length
        elif length != 1:
            merged.append([length, *steps])
    if len(merged) > MAX_AXES:
        return None
    padded = np.zeros((MAX_AXES, 3 + len(strides)), np.int64)
    padded[: len(merged)] = np.reshape(merged, (-1, padded.shape[1]))
    size = math.prod(shape)
    contiguous = [[size, 0, 0, *itemsizes]]
    if per_feature:
        n_features = shape[-1]
        rows = [size // n_features, 0, 0, *(n_features * itemsize for itemsize in itemsizes)]
        contiguous = [[n_features, row_steps[-1], 1, *itemsizes], rows]
    head = np.array([size, max(len(merged), 1)], np.int64)
    return Layout(head.tobytes() + padded.T.tobytes(), merged == contiguous)
