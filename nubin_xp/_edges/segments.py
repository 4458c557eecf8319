"""Edges as the ends of segments, from which values of one dtype can measure their distance.

An edge may be no value of that dtype. So each end is the nearest such value inside its segment,
with the gap that remains. Integers are then subtracted before anything is rounded.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import EXACT_IN_FLOAT64
from .thresholds import next_above, round_down
from .times import as_ticks, tick_of, tick_ratio


class Segments(NamedTuple):
    """Has an entry for each slot of each feature. An outer slot has one edge for both its ends."""

    start: HostArray
    end: HostArray
    starts_on_edge: HostArray
    # These three are times `scale`, a power of two that keeps them far from overflow and underflow.
    start_gap: HostArray
    end_gap: HostArray
    width: HostArray
    scale: HostArray


def make_segments(features: Sequence[HostArray], dtype: HostDType, real: HostDType) -> Segments:
    """Make the segments for values of `dtype`, whose distances are computed in `real`."""
    with np.errstate(all="ignore"):
        parts = [_make_feature_segments(edges, dtype, real) for edges in features]
    return Segments(*map(np.concatenate, zip(*parts, strict=True)))


def _make_feature_segments(edges: HostArray, dtype: HostDType, real: HostDType) -> Segments:
    below, exists = round_down(edges, dtype, np.zeros(edges.size, bool))
    under, has_under = round_down(edges, dtype, np.ones(edges.size, bool))
    least = -np.inf if below.dtype.kind == "f" else np.iinfo(below.dtype).min
    below = np.where(exists, below, np.array(least, below.dtype))
    above = np.where(has_under, next_above(under), np.array(least, below.dtype))
    exact = _to_exact_numbers(edges, dtype, below.dtype)
    lower, upper = np.r_[0, : edges.size], np.r_[: edges.size, edges.size - 1]
    start, end, first, last = above[lower], below[upper], exact[lower], exact[upper]

    wide = np.promote_types(real, np.float64)
    is_exact_object = exact.dtype == object
    halves = (last / 2 - first / 2).astype(wide)
    info, exponent = np.finfo(real), np.frexp(np.where(np.isfinite(halves), halves, 0))[1]
    safe = np.clip(exponent, info.minexp + 2 * info.nmant, info.maxexp - 4)
    # In an infinite segment, the distance from the finite end must not overflow.
    scale = np.ldexp(wide.type(1), safe - exponent - np.isinf(halves))
    factor = _to_fractions(scale) if is_exact_object else scale

    def distance(low: HostArray, high: HostArray) -> HostArray:
        low, high = (
            _to_fractions(e) if is_exact_object else e.astype(exact.dtype) for e in (low, high)
        )
        return np.where(low == high, 0, high * factor - low * factor).astype(wide).astype(real)

    on_edge = (_to_fractions(start) if is_exact_object else start) == first
    gaps = distance(first, start), distance(end, last)
    return Segments(
        start,
        end,
        on_edge.astype(bool),
        *gaps,
        distance(first, last),
        np.minimum(scale, info.max).astype(real),
    )


def _to_exact_numbers(edges: HostArray, dtype: HostDType, stored: HostDType) -> HostArray:
    """Return the edges in steps of `dtype`: as floats if those are exact, or as Fractions."""
    if dtype.kind in "mM":
        if tick_ratio(edges.dtype, dtype) == (1, 1):
            return _to_fractions(edges.view(np.int64))
        return _to_fractions(as_ticks(edges)[1]) / tick_of(dtype)[1]
    wide = np.result_type(edges.dtype, stored, np.float64)
    if edges.dtype.kind == stored.kind == "f":
        return edges.astype(wide)
    is_small = np.abs(edges[np.isfinite(edges)].astype(wide)) < EXACT_IN_FLOAT64
    return edges.astype(wide) if is_small.all() else _to_fractions(edges)


def _to_fractions(numbers: HostArray) -> HostArray:
    exact = [
        float(number) if number in (np.inf, -np.inf) else Fraction(*number.as_integer_ratio())
        for number in numbers.tolist()
    ]
    return np.array(exact, object)
