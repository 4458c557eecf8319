"""Edges that fill their slots as evenly as ties allow."""

from typing import Any

import numpy as np

from ._dtypes import as_integer, describe_ordered
from ._edges import MAX_EDGES, Closed
from ._libraries import HostArray, as_array, mask_of, to_host


def host_sample(sample: Any) -> tuple[HostArray, HostArray]:
    """The sample in NumPy, and which of its values count."""
    array, _ = as_array(sample, "sample")
    describe_ordered(array.dtype, "sample")
    values, mask = to_host(array), mask_of(array)
    present = np.asarray(values == values)
    return values, present if mask is None else present & ~mask


def checked_n_bins(n_bins: Any) -> int:
    if not 1 <= as_integer(n_bins, "n_bins") <= MAX_EDGES + 1:
        raise ValueError(f"n_bins must be from 1 to 2**27 + 1, not {n_bins}")
    return int(n_bins)


def quantile_edges(
    values: HostArray, present: HostArray, n_bins: int, closed: Closed, argument: str
) -> HostArray:
    ordered = values[present]
    ordered.sort()
    n = ordered.size
    if n == 0:
        raise ValueError(f"{argument} is empty, apart from any NaN and masked values")
    n_bins = min(n_bins, n + 1)  # Every value is an edge by then.
    scaled = np.arange(1, n_bins, dtype=np.int64) * n
    if closed == "left":
        above_minimum = ordered.searchsorted(ordered[0], "right")
        ranks = np.maximum(scaled // n_bins, above_minimum if above_minimum < n else 0)
    else:
        below_maximum = ordered.searchsorted(ordered[-1], "left") - 1
        ranks = np.minimum(-(-scaled // n_bins) - 1, max(below_maximum, 0))
    return np.unique(ordered[ranks])
