"""Edges as thresholds in the data's own dtype.

An edge's threshold is the greatest value of that dtype which stays below the edge's upper slot.
That settles `closed`, mixed dtypes and time units once, and leaves every engine one compare:
``x > threshold``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays.dtypes import greatest
from .._arrays.typing import HostArray, HostDType
from .edges import Closed
from .rounding import ordered_bits, round_down


class Thresholds(NamedTuple):
    """Those of all features, end to end. A slot is ``n_passed + count(x > values)``."""

    # Each feature's are sorted, and end with one that nothing exceeds. Times are int64.
    values: HostArray
    starts: HostArray  # Where each feature's begin, and the total.
    n_passed: HostArray  # Edges that every value passes have no threshold.
    n_edges: HostArray  # Nor have those that no value passes.

    def of(self, feature: int) -> HostArray:
        return self.values[self.starts[feature] : self.starts[feature + 1] - 1]

    def zero_slots(self) -> HostArray:
        """The slot of a float zero in each feature, found from bits, which nothing flushes."""
        is_negative = ordered_bits(self.values) < 0
        return self.n_passed + np.add.reduceat(is_negative, self.starts[:-1], dtype=np.int64)


def make_thresholds(
    features: Sequence[HostArray], dtype: HostDType, closed: Closed, include_outer: bool
) -> Thresholds:
    stored = np.dtype(np.int64) if dtype.kind in "mM" else dtype
    end, parts, n_passed = np.array([greatest(stored)], stored), [], []
    for edges in features:
        passes_on = np.full(edges.size, closed == "left")
        passes_on[slice(-1, None) if closed == "left" else slice(1)] ^= include_outer
        values, exists = round_down(edges, dtype, passes_on)
        parts += [values[exists & (values < end)], end]
        n_passed.append(edges.size - np.count_nonzero(exists))
    return Thresholds(
        np.concatenate([end[:0], *parts]),
        np.cumsum([0, *(part.size + 1 for part in parts[::2])]),
        np.array(n_passed, np.int64),
        np.array([edges.size for edges in features], np.int64),
    )


def may_be_flushed(values: HostArray) -> bool:
    """Whether any is subnormal, so that a flushed compare could put zeros in the wrong slot."""
    if values.dtype.kind != "f" or values.itemsize > 8:
        return False
    magnitudes = values.view(f"i{values.itemsize}") & ((1 << 8 * values.itemsize - 1) - 1)
    return bool(np.any((magnitudes > 0) & (magnitudes >> np.finfo(values.dtype).nmant == 0)))
