"""The edges of a histogram that is given a number of bins, or the name of an estimator.

They are NumPy's, wherever NumPy can make edges that lose no value of the range.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import EXACT_IN_FLOAT64, integer_range, is_wide_integer
from .._edges.checks import MAX_EDGES
from .._edges.thresholds import next_above, round_down
from .._edges.times import are_comparable
from .._inputs.column import Column
from .._warn import warn
from .estimators import check_estimator, estimated_bins
from .ranges import checked_range, is_before, is_finite, range_of, ticks_within


def even_edges(
    columns: Sequence[Column],
    bins: Any,
    span: Any,
    is_weighted: bool,
    dtype: HostDType | None = None,
) -> HostArray:
    """For the values of all the columns. With a `dtype`, the rules are those of `histogramdd`."""
    data = columns[0].dtype.host if len(columns) == 1 else _common_dtype(columns)
    if data.kind == "b" and dtype is None:
        warn("Converting input from bool to uint8 for compatibility.", RuntimeWarning)
    n_bins = bins if isinstance(bins, str) else _checked_count(bins, "bins")
    if isinstance(bins, str):
        check_estimator(bins, columns, is_weighted)
    lo, hi = range_of(columns, data) if span is None else checked_range(span, columns[0])
    if isinstance(n_bins, str):
        n_bins = _checked_count(
            estimated_bins(n_bins, columns, lo, hi), f"the estimate of bins={bins!r}"
        )
    if data.kind in "mM":
        return _time_edges(lo, hi, n_bins, data, span is None)
    is_own_range = span is None and data.kind != "b"
    if is_own_range and dtype is not None and dtype != data and dtype.kind == "f":
        lo, hi = (
            dtype.type(e) if dtype.type(e).item() == e.item() else e
            for e in map(np.array, (lo, hi))
        )
    return _number_edges(lo, hi, n_bins, data, span is None, is_strict=dtype is None)


def _in_wide_steps(start: float, end: float, n_bins: int) -> HostArray | None:
    """The usual case needs no check: its steps are far wider than any rounding."""
    size, step = max(-start, end), (end - start) / n_bins
    if not (size * 2**-48 + 1e-300 < step and 0 < size < EXACT_IN_FLOAT64):
        return None
    edges = np.arange(n_bins + 1.0)
    edges *= step
    edges += start
    edges[-1] = end
    return edges


def _common_dtype(columns: Sequence[Column]) -> HostDType:
    return np.result_type(*(column.dtype.host for column in columns))


def _checked_count(bins: Any, argument: str) -> int:
    try:
        count = operator.index(bins) if bins >= 1 else 0
    except TypeError as error:
        raise TypeError(f"`{argument}` must be an integer, a string, or an array") from error
    if count < 1:
        raise ValueError(f"`{argument}` must be positive, when an integer")
    if count >= MAX_EDGES:
        raise ValueError(f"{argument} is {count}, and the limit is 2**27 edges")
    return count


@functools.lru_cache(maxsize=256)
def _dtypes(lo: Any, hi: Any, data: HostDType | None) -> tuple[HostDType, HostDType]:
    """The floats in which NumPy computes the edges, and those in which it gives them."""
    computed = np.result_type(lo(0), hi(0), 0.0)
    given = computed if data is None else np.result_type(lo(0), hi(0), data)
    return computed, given if given.kind == "f" else np.dtype(np.float64)


def _number_edges(
    lo: Any, hi: Any, n_bins: int, data: HostDType, may_widen: bool, *, is_strict: bool
) -> HostArray:
    is_constant, first, last = lo == hi, lo, hi
    if is_constant:
        first, last = lo - 0.5, hi + 0.5
    computed, given = _dtypes(first.__class__, last.__class__, data if is_strict else None)
    if computed == given == np.float64:
        if (edges := _in_wide_steps(float(first), float(last), n_bins)) is not None:
            return edges
    with np.errstate(all="ignore"):
        first, last = (float(end) if type(end) is int else end for end in (first, last))
        edges = np.linspace(first, last, n_bins + 1, dtype=given)
        ends = _exact(lo), _exact(hi)
        if is_wide_integer(data) and max(-ends[0], ends[1]) >= EXACT_IN_FLOAT64 // (4 * n_bins):
            return _for_large_integers(edges, *ends, data, may_widen or is_constant)
        if given.itemsize < data.itemsize and (
            _exact(edges[0]) > ends[0] or _exact(edges[-1]) < ends[1]
        ):
            edges = np.linspace(float(first), float(last), n_bins + 1)
        # `histogramdd` lets edges repeat.
        may_repeat = not (is_strict or is_constant)
        if np.all(edges[:-1] <= edges[1:] if may_repeat else edges[:-1] < edges[1:]):
            if is_finite(edges[0]) and is_finite(edges[-1]):
                return edges
        return _rescued_edges(lo, hi, n_bins, given)


def _for_large_integers(
    edges: HostArray, lo: float, hi: float, dtype: HostDType, may_widen: bool
) -> HostArray:
    """NumPy's floats if they hold the range, moved outwards for the data's own; or integers."""
    least, most = integer_range(dtype)
    if may_widen and least <= lo < hi <= most:
        below = round_down(np.array([lo, hi], dtype), edges.dtype, np.array([False, True])).values
        edges[[0, -1]] = below[0], next_above(below)[1]

    def holds_range(floats: HostArray) -> bool:
        if not (np.all(floats[:-1] < floats[1:]) and np.isfinite(floats[[0, -1]]).all()):
            return False
        first, last = (int(end) if end % 1 == 0 else _exact(end) for end in floats[[0, -1]])
        if may_widen:
            return first <= lo and hi <= last
        # An end may be rounded where the data's dtype has no values.
        return all(
            found == end or max(found, end) < least or min(found, end) > most
            for found, end in ((first, lo), (last, hi))
        )

    if holds_range(edges):
        return edges
    first, last, n_bins = math.ceil(lo), math.floor(hi), edges.size - 1
    for whole in dtype, np.dtype(np.int64), np.dtype(np.uint64):
        limits = integer_range(whole)
        if limits[0] <= first <= last <= limits[1]:
            return _integer_edges(first, last, n_bins, limits if may_widen else None).view(whole)
    if holds_range(edges := _rescued_edges(lo, hi, n_bins, np.dtype(np.longdouble))):
        return edges
    raise ValueError(f"no dtype holds both ends of the range [{lo}, {hi}] exactly")


def _exact(number: Any) -> Any:
    """Python compares its own numbers exactly."""
    return number.item() if isinstance(number, np.generic) else number


def _rescued_edges(lo: Any, hi: Any, n_bins: int, dtype: HostDType) -> HostArray:
    """For a constant too large to be widened by a half, or a range that the dtype cannot cut."""
    for real in dtype, np.promote_types(dtype, np.float64):
        first, last, most = real.type(lo), real.type(hi), np.finfo(real).max
        if first == last:
            reach = max(abs(first) * np.finfo(real).eps * 4 * n_bins, real.type(0.5))
            first, last = np.clip(np.array([first - reach, last + reach], real), -most, most)
        wide = np.promote_types(real, np.float64).type
        edges = (np.linspace(wide(first) / 2, wide(last) / 2, n_bins + 1) * 2).astype(real)
        edges[[0, -1]] = first, last
        if np.all(edges[:-1] < edges[1:]) and is_finite(first) and is_finite(last):
            return edges
    if np.isfinite(edges).all() and not _numpy_refuses_repeats():
        return edges
    raise ValueError(f"Too many bins for data range. Cannot create {n_bins} finite-sized bins.")


@functools.cache
def _numpy_refuses_repeats() -> bool:
    """Early versions of NumPy 2 let even edges repeat, and programs may rely on that."""
    try:
        np.histogram_bin_edges([1, 1 + 2**-52], 4)
    except ValueError:
        return True
    return False


def _integer_edges(lo: int, hi: int, n_bins: int, limits: tuple[int, int] | None) -> HostArray:
    """The bits of the least whole number at or above each even place, which bins integers alike.

    Given `limits`, a range with fewer numbers than bins is widened within them.
    """
    if limits and hi - lo < n_bins:
        lo = min(max(lo - (n_bins - (hi - lo)) // 2, limits[0]), limits[1] - n_bins)
        hi = lo + n_bins
    step, rest = map(np.uint64, divmod(max(hi - lo, 0), n_bins))
    counts = np.arange(n_bins + 1, dtype=np.uint64)
    return np.uint64(lo % 2**64) + counts * step + (counts * rest + (n_bins - 1)) // n_bins


def _time_edges(lo: Any, hi: Any, n_bins: int, dtype: HostDType, may_widen: bool) -> HostArray:
    """In the data's unit, unless the range lies beyond its limits or between two of its steps."""
    most = integer_range(np.dtype(np.int64))[1]  # The least number is NaT.
    others = [np.dtype(f"{dtype.kind}8[{unit}]") for unit in ("ns", "us", "ms", "s")]
    for unit in dtype, *others, lo.dtype, hi.dtype:
        if not are_comparable(unit, dtype):
            continue
        first, last = ticks_within(lo, hi, unit)
        if -most <= first <= last <= most:
            limits = (-most, most) if may_widen or not is_before(lo, hi) else None
            edges = _integer_edges(first, last, n_bins, limits).view(unit)
            if unit is dtype or ticks_within(edges[0], edges[-1], dtype) == ticks_within(
                lo, hi, dtype
            ):
                return edges
    raise ValueError(f"no time unit holds both ends of the range [{lo}, {hi}] exactly")
