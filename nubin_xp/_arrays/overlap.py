"""Whether arrays share memory, worked out from their spans so that it holds on any device."""

from typing import Any

import numpy as np

from . import Array, HostArray
from .library import MemorySpan
from .placement import Placement


class _Footprint:
    """NumPy's solver takes arrays. These have items with no fields, so printing reads nothing."""

    def __init__(self, span: MemorySpan) -> None:
        self.__array_interface__: dict[str, Any] = {
            "data": (span.address, True),
            "shape": tuple(span.shape),
            "strides": span.strides,
            "typestr": f"V{span.itemsize}",
            "version": 3,
        }


def _as_array(span: MemorySpan) -> HostArray:
    opaque = np.dtype({"names": [], "formats": [], "itemsize": span.itemsize})
    return np.asarray(_Footprint(span)).view(opaque)


def overlap(first: MemorySpan, second: MemorySpan) -> bool:
    if 0 in first.shape or 0 in second.shape or not (first.address and second.address):
        return False
    (first_start, first_end), (second_start, second_end) = _bounds(first), _bounds(second)
    if first_end <= second_start or second_end <= first_start:
        return False
    try:
        return np.shares_memory(_as_array(first), _as_array(second), max_work=10**6)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True


def _bounds(span: MemorySpan) -> tuple[int, int]:
    reaches = [step * (n - 1) for n, step in zip(span.shape, span.strides, strict=True)]
    start = span.address + sum(reach for reach in reaches if reach < 0)
    return start, start + sum(map(abs, reaches)) + span.itemsize


def overlaps_itself(span: MemorySpan) -> bool:
    """Two items overlap if, at the first axis where they differ, a step stays on the memory."""
    address, shape, strides, itemsize = span
    return 0 not in shape and any(
        overlap(
            MemorySpan(address, shape[axis + 1 :], strides[axis + 1 :], itemsize),
            MemorySpan(
                address + strides[axis], (n - 1, *shape[axis + 1 :]), strides[axis:], itemsize
            ),
        )
        for axis, n in enumerate(shape)
    )


def coincide(first: MemorySpan, second: MemorySpan) -> bool:
    """Whether arrays of one shape have each item in the same place."""
    steps = zip(first.shape, first.strides, second.strides, strict=False)
    return (first.address, first.shape) == (second.address, second.shape) and all(
        a == b for n, a, b in steps if n > 1
    )


def is_packed(array: Array, placement: Placement, alignment: int = 1) -> bool:
    """Whether it lies in C order, from an address that suits its items and this alignment."""
    assert placement.library.span
    address, shape, strides, step = placement.library.span(array)
    if address % max(min(step, 8), alignment):
        return False
    for length, stride in zip(reversed(shape), reversed(strides), strict=True):
        if length > 1 and stride != step:
            return False
        step *= length
    return True
