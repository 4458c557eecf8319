"""Reads a few entries of a large 1-D array, which stays where it is."""

from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.placement import Placement, to_host


def taken(array: Any, ranks: HostArray, placement: Placement) -> HostArray:
    if placement.is_host:
        return array[ranks]
    return to_host(placement.library.take(array, placement.put(ranks)))


def found_in(ordered: Any, values: HostArray, side: Any, placement: Placement) -> HostArray:
    """``searchsorted``, for values of the array's own dtype."""
    if placement.is_host:
        return ordered.searchsorted(values, side)
    ranks = placement.library.search(ordered, placement.put(values), side, placement.index_dtype)
    return to_host(ranks).astype(np.int64)
