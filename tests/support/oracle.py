"""The right answers, in Python ints and Fractions. It shares no code with the package."""

import bisect
import math
from fractions import Fraction

import numpy as np

SECONDS = {"W": 604_800, "D": 86_400, "h": 3600, "m": 60, "s": 1} | {
    unit: Fraction(1, 1000 ** (i + 1))
    for i, unit in enumerate(["ms", "us", "ns", "ps", "fs", "as"])
}
DAYS_BEFORE_MONTH = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334]


def exact(array):
    """A flat list of exact numbers, with None for NaN and NaT."""
    array = np.asarray(array).ravel()
    if array.dtype.kind in "mM":
        return [exact_time(int(ticks), array.dtype) for ticks in array.astype(np.int64)]
    if array.dtype.kind != "f":
        return [int(value) for value in array.tolist()]
    return [_exact_float(value) for value in array.tolist()]


def _exact_float(value):
    if value != value:
        return None
    return float(value) if abs(value) == math.inf else Fraction(*value.as_integer_ratio())


def exact_time(ticks, dtype):
    if ticks == -(2**63):
        return None
    unit, multiple = np.datetime_data(dtype)
    if unit in SECONDS:
        return ticks * multiple * SECONDS[unit]
    months = ticks * multiple * (12 if unit == "Y" else 1)
    if dtype.kind == "m":
        return months
    year, month = divmod(1970 * 12 + months, 12)
    leap_year = year if month >= 2 else year - 1
    leap_days = leap_year // 4 - leap_year // 100 + leap_year // 400 - 477
    return ((year - 1970) * 365 + leap_days + DAYS_BEFORE_MONTH[month]) * 86_400


def index(x, edges, closed="left", nan="own"):
    edges = exact(edges)
    search = bisect.bisect_right if closed == "left" else bisect.bisect_left
    nan = {"own": len(edges) + 1, "last": len(edges)}.get(nan, nan)
    slots = [nan if value is None else search(edges, value) for value in exact(x)]
    return np.array(slots, np.int64).reshape(np.shape(x))


def count(x, edges, closed="left", weights=None):
    """Exact totals, as a list."""
    totals = [0] * (len(edges) + 1)
    weights = exact(np.broadcast_to(1 if weights is None else weights, np.shape(x)))
    for slot, weight in zip(index(x, edges, closed, -1).ravel(), weights, strict=True):
        if slot >= 0:
            totals[slot] += weight
    return totals


def histogram(x, edges, weights=None):
    totals, last = count(x, edges, "left", weights), exact(edges)[-1]
    weights = exact(np.broadcast_to(1 if weights is None else weights, np.shape(x)))
    totals[-2] += sum(w for value, w in zip(exact(x), weights, strict=True) if value == last)
    return totals[1:-1]


def quantile_edges(sample, n_bins, closed):
    s = sorted(value for value in sample if value == value)
    n, distinct = len(s), sorted(set(s))
    if closed == "left":
        edges = {s[i * n // n_bins] for i in range(1, n_bins)}
        end, inward = distinct[0], distinct[:2][-1]
    else:
        edges = {s[math.ceil(Fraction(i * n, n_bins)) - 1] for i in range(1, n_bins)}
        end, inward = distinct[-1], distinct[-2:][0]
    return sorted({inward if edge == end else edge for edge in edges})
