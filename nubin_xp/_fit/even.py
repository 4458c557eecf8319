"""Makes the edges of a histogram that is given a number of bins, or the name of an estimator.

They are NumPy's, wherever NumPy can make edges that lose no value of the range.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import EXACT_IN_FLOAT64, check_ordered, integer_range, is_wide_integer
from .._arrays.placement import HOST, to_host
from .._edges.checks import MAX_EDGES
from .._edges.thresholds import next_above, round_down
from .._edges.times import are_comparable, as_ticks, floor_times
from .._inputs.column import Column, check_comparable, row_ranges
from .._inputs.readers import move_to_host, read_array
from .._inputs.sequences import stack_rows
from .._pairing.alignment import convert_option, convert_to_unit_of
from .._warn import warn
from .sorted_values import from_sort_keys, to_sort_keys

# The estimators whose bins can be arbitrarily narrow. NumPy 2.3 gave "auto" a bound.
_BY_QUARTILES = ("fd", "auto") if np.lib.NumpyVersion(np.__version__) < "2.3.0" else ("fd",)


def even_edges(
    columns: Sequence[Column],
    bins: Any,
    span: Any,
    is_weighted: bool,
    dtype: HostDType | None = None,
) -> HostArray:
    """Return equal-width edges for all columns. With a `dtype`, follow `histogramdd`'s rules."""
    dtypes = [column.dtype.host for column in columns]
    data = dtypes[0] if len(dtypes) == 1 else np.result_type(*dtypes)
    if data.kind == "b" and dtype is None:
        warn("Converting input from bool to uint8 for compatibility.", RuntimeWarning)
    n_bins = bins if isinstance(bins, str) else _validate_count(bins, "bins")
    if isinstance(bins, str):
        _check_estimator(bins, columns, is_weighted)
    lo, hi = _find_range(columns, data) if span is None else _validate_range(span, columns[0])
    if isinstance(n_bins, str):
        estimate = _estimate_count(n_bins, columns, lo, hi)
        n_bins = _validate_count(estimate, f"the estimate of bins={bins!r}")
    if data.kind in "mM":
        return _make_time_edges(lo, hi, n_bins, data, span is None)
    is_own_range = span is None and data.kind != "b"
    if is_own_range and dtype is not None and dtype != data and dtype.kind == "f":
        ends = map(np.array, (lo, hi))
        lo, hi = (dtype.type(end) if dtype.type(end).item() == end.item() else end for end in ends)
    return _make_real_edges(lo, hi, n_bins, data, span is None, is_strict=dtype is None)


def _try_plain_linspace(start: float, end: float, n_bins: int) -> HostArray | None:
    """Return float64 edges if their steps are far wider than any rounding, and so need no check."""
    size, step = max(-start, end), (end - start) / n_bins
    if not (size * 2**-48 + 1e-300 < step and 0 < size < EXACT_IN_FLOAT64):
        return None
    edges = np.arange(n_bins + 1.0)
    edges *= step
    edges += start
    edges[-1] = end
    return edges


def _validate_count(bins: Any, argument: str) -> int:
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
def _choose_dtypes(lo: Any, hi: Any, data: HostDType | None) -> tuple[HostDType, HostDType]:
    """Return the float dtype in which NumPy computes the edges, and the one that it returns."""
    computed = np.result_type(lo(0), hi(0), 0.0)
    given = computed if data is None else np.result_type(lo(0), hi(0), data)
    return computed, given if given.kind == "f" else np.dtype(np.float64)


def _make_real_edges(
    lo: Any, hi: Any, n_bins: int, data: HostDType, may_widen: bool, *, is_strict: bool
) -> HostArray:
    """Return even edges for numbers. `is_strict` asks for `histogram`'s rule that none repeats."""
    is_constant, first, last = lo == hi, lo, hi
    if is_constant:
        first, last = lo - 0.5, hi + 0.5
    computed, given = _choose_dtypes(first.__class__, last.__class__, data if is_strict else None)
    if computed == given == np.float64:
        if (edges := _try_plain_linspace(float(first), float(last), n_bins)) is not None:
            return edges
    with np.errstate(all="ignore"):
        first, last = (float(end) if type(end) is int else end for end in (first, last))
        edges = np.linspace(first, last, n_bins + 1, dtype=given)
        ends = _to_python(lo), _to_python(hi)
        if is_wide_integer(data) and max(-ends[0], ends[1]) >= EXACT_IN_FLOAT64 // (4 * n_bins):
            return _make_large_integer_edges(edges, *ends, data, may_widen or is_constant)
        if given.itemsize < data.itemsize and (
            _to_python(edges[0]) > ends[0] or _to_python(edges[-1]) < ends[1]
        ):
            edges = np.linspace(float(first), float(last), n_bins + 1)
        may_repeat = not (is_strict or is_constant)
        if np.all(edges[:-1] <= edges[1:] if may_repeat else edges[:-1] < edges[1:]):
            if _is_finite(edges[0]) and _is_finite(edges[-1]):
                return edges
        return _make_fallback_edges(lo, hi, n_bins, given)


def _make_large_integer_edges(
    edges: HostArray, lo: float, hi: float, dtype: HostDType, may_widen: bool
) -> HostArray:
    """Return NumPy's floats if they hold the range, or else whole edges.

    For the data's own range, the two outer floats first move outwards.
    """
    least, most = integer_range(dtype)
    if may_widen and least <= lo < hi <= most:
        below = round_down(np.array([lo, hi], dtype), edges.dtype, np.array([False, True])).values
        edges[[0, -1]] = below[0], next_above(below)[1]

    def holds_range(floats: HostArray) -> bool:
        if not (np.all(floats[:-1] < floats[1:]) and np.isfinite(floats[[0, -1]]).all()):
            return False
        first, last = (int(end) if end % 1 == 0 else _to_python(end) for end in floats[[0, -1]])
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
            return make_integer_edges(first, last, n_bins, limits if may_widen else None).view(
                whole
            )
    if holds_range(edges := _make_fallback_edges(lo, hi, n_bins, np.dtype(np.longdouble))):
        return edges
    raise ValueError(f"no dtype holds both ends of the range [{lo}, {hi}] exactly")


def _to_python(number: Any) -> Any:
    """Convert a NumPy scalar to a Python number, since those compare exactly."""
    return number.item() if isinstance(number, np.generic) else number


def _make_fallback_edges(lo: Any, hi: Any, n_bins: int, dtype: HostDType) -> HostArray:
    """Return edges for a constant too large to widen by a half, or a range too narrow to cut."""
    for real in dtype, np.promote_types(dtype, np.float64):
        first, last, most = real.type(lo), real.type(hi), np.finfo(real).max
        if first == last:
            reach = max(abs(first) * np.finfo(real).eps * 4 * n_bins, real.type(0.5))
            first, last = np.clip(np.array([first - reach, last + reach], real), -most, most)
        wide = np.promote_types(real, np.float64).type
        edges = (np.linspace(wide(first) / 2, wide(last) / 2, n_bins + 1) * 2).astype(real)
        edges[[0, -1]] = first, last
        if np.all(edges[:-1] < edges[1:]) and _is_finite(first) and _is_finite(last):
            return edges
    raise ValueError(f"Too many bins for data range. Cannot create {n_bins} finite-sized bins.")


def make_integer_edges(lo: int, hi: int, n_bins: int, limits: tuple[int, int] | None) -> HostArray:
    """Return even edges, rounded up so that they bin integers alike, as the bits of uint64.

    Given `limits`, a range with fewer numbers than bins is widened within them.
    """
    if limits and hi - lo < n_bins:
        lo = min(max(lo - (n_bins - (hi - lo)) // 2, limits[0]), limits[1] - n_bins)
        hi = lo + n_bins
    step, rest = map(np.uint64, divmod(max(hi - lo, 0), n_bins))
    counts = np.arange(n_bins + 1, dtype=np.uint64)
    return np.uint64(lo % 2**64) + counts * step + (counts * rest + (n_bins - 1)) // n_bins


def _make_time_edges(lo: Any, hi: Any, n_bins: int, dtype: HostDType, may_widen: bool) -> HostArray:
    """Return edges in the data's unit, unless the range is beyond it or between its steps."""
    most = integer_range(np.dtype(np.int64))[1]  # The least number is NaT.
    others = [np.dtype(f"{dtype.kind}8[{unit}]") for unit in ("ns", "us", "ms", "s")]
    wanted = _to_tick_range(lo, hi, dtype)
    for unit in dtype, *others, lo.dtype, hi.dtype:
        if not are_comparable(unit, dtype):
            continue
        first, last = _to_tick_range(lo, hi, unit)
        if -most <= first <= last <= most:
            limits = (-most, most) if may_widen or not _is_before(lo, hi) else None
            edges = make_integer_edges(first, last, n_bins, limits).view(unit)
            if unit is dtype or _to_tick_range(edges[0], edges[-1], dtype) == wanted:
                return edges
    raise ValueError(f"no time unit holds both ends of the range [{lo}, {hi}] exactly")


def _validate_range(span: Any, x: Column) -> tuple[Any, Any]:
    lo, hi = span
    lo, hi = _read_range_end(lo, x), _read_range_end(hi, x)
    if _is_before(hi, lo) if x.dtype.kind in "mM" else lo > hi:
        raise ValueError("max must be larger than min in range parameter.")
    if not (_is_finite(lo) and _is_finite(hi)):
        raise ValueError(f"supplied range of [{lo}, {hi}] is not finite")
    return lo, hi


def _is_before(first: Any, second: Any) -> bool:
    """Compare two times exactly. NumPy would cast to the finer unit, which may overflow."""
    if np.isnat(first) or np.isnat(second):
        return False
    return bool(as_ticks(np.array([first]))[1] < as_ticks(np.array([second]))[1])


def _read_range_end(end: Any, x: Column) -> Any:
    """Return an end of the range as a bare scalar that can be compared with x."""
    if type(end) in (int, float) and not x.metadata.converter and x.dtype.kind not in "mM":
        return end
    column, bare = read_array(end, "range"), convert_option(end, x, "range")
    # As in NumPy, a number that never had a unit is dimensionless against one such as percent.
    column = read_array(bare, "range") if column.metadata.unit else convert_to_unit_of(column, x)
    column = move_to_host(column, "range")
    check_ordered(column.dtype, "range")
    if not are_comparable(column.dtype.host, x.dtype.host):
        raise TypeError(f"range cannot be compared with values of {x.dtype.name}")
    check_comparable(column.metadata, x.metadata, x.dtype.kind == "M", "a")
    if column.dtype.name == "timedelta64" and x.dtype.kind == "m":  # With no unit, it takes x's.
        return np.asarray(column.values, x.dtype.host)[()]
    return column.values[()]


def _is_finite(number: Any) -> bool:
    return math.isfinite(number) if isinstance(number, (int, float)) else bool(np.isfinite(number))


def _iter_present_values(column: Column) -> Iterator[HostArray]:
    """Yield the values that are not masked, null or NaT, a piece at a time."""
    is_chunked = column.placement.is_chunked
    for rows in row_ranges([column]) if is_chunked else [None]:
        piece = move_to_host(column.slice_rows(*rows) if rows else column, "a")
        values = np.asarray(piece.values)
        values = values if piece.mask is None else values[~piece.mask]
        yield values[~np.isnat(values)] if values.dtype.kind in "mM" else values


def _find_range(columns: Sequence[Column], dtype: HostDType) -> tuple[Any, Any]:
    """Return the least and the greatest value of all columns, or NumPy's range for no values."""
    pairs = [pair for column in columns for pair in _find_extremes(column)]
    if not pairs:
        return (np.zeros((), dtype)[()],) * 2 if dtype.kind in "mM" else (0, 1)
    lo, hi = pairs[0]
    if len(pairs) > 1:
        ends = np.asarray(
            stack_rows([read_array(np.array(pair), "a") for pair in pairs], "a").values
        )
        lo, hi = ends.min(), ends.max()
    if not (_is_finite(lo) and _is_finite(hi)):
        raise ValueError(f"autodetected range of [{lo}, {hi}] is not finite")
    return (np.uint8(lo), np.uint8(hi)) if dtype.kind == "b" else (lo, hi)


def _find_extremes(column: Column) -> list[tuple[Any, Any]]:
    """Return the least and the greatest value of each piece of a column that has any."""
    placement = column.placement
    if placement.is_on_cpu:
        is_plain = placement is HOST and column.mask is None and column.dtype.kind in "iuf"
        pieces: Any = [column.values] if is_plain else _iter_present_values(column)
        return [(np.minimum.reduce(p, None), np.maximum.reduce(p, None)) for p in pieces if p.size]
    if 0 in column.shape:
        return []
    if placement.place in ("traced", "lazy"):
        raise TypeError("a is lazy or traced, so a number of bins needs a range")
    with placement.context():
        xp, has_no_min = placement.xp, placement.library.lacks_operators(column.spec.library_dtype)
        keys = to_sort_keys(column)[0] if has_no_min else column.values
        ends = to_host(xp.stack([xp.min(keys), xp.max(keys)]))
    return [tuple(from_sort_keys(ends, column) if has_no_min else ends)]


def _to_tick_range(lo: Any, hi: Any, dtype: HostDType) -> tuple[int, int]:
    """Return the first and last step of `dtype` in a range of times, as Python integers."""
    before = floor_times(np.array([lo]), dtype, np.array([True]))
    return int(before[0]) + 1, int(floor_times(np.array([hi]), dtype, np.array([False]))[0])


def _check_estimator(name: str, columns: Sequence[Column], is_weighted: bool) -> None:
    np.histogram_bin_edges([], name, weights=[] if is_weighted else None)  # For NumPy's errors.
    if any(column.placement.place not in ("cpu", "chunked") for column in columns):
        raise TypeError(f"bins={name!r} needs all values in host memory; pass a number or edges")


def _estimate_count(name: str, columns: Sequence[Column], lo: Any, hi: Any) -> int:
    """Return the number of bins that NumPy's estimator gives, for any dtype and container."""
    pieces = [piece.ravel() for column in columns for piece in _iter_present_values(column)]
    values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    values = values.view(np.uint8) if values.dtype.kind == "b" else values
    if is_time := values.dtype.kind in "mM":
        values, (lo, hi) = values.view(np.int64), _to_tick_range(lo, hi, values.dtype)
    if values.size and (values.min() < lo or values.max() > hi or values.dtype.kind == "f"):
        values = values[(values >= lo) & (values <= hi)]
    if values.size == 0 or (least := values.min()) == values.max():
        return 1
    if not is_time:
        # NumPy raises or gives no bin if its floats overflow, or cannot tell its edges apart.
        with contextlib.suppress(ValueError, TypeError, OverflowError), np.errstate(all="ignore"):
            if count := _run_estimator(name, values, lo, hi):
                return count
    # The estimate is the same for values that start at zero, and for floats of any scale.
    if values.dtype.kind in "iu":
        values = values.astype(np.uint64) - least.astype(np.uint64)
        lo, hi = (float(_to_python(end) - int(least)) for end in (lo, hi))
    else:
        wide = np.promote_types(values.dtype, np.float64).type
        power = -np.frexp(max(abs(wide(lo)), abs(wide(hi))))[1]
        origin = np.ldexp(wide(least), power)
        values, lo, hi = (np.ldexp(wide(each), power) - origin for each in (values, lo, hi))
    return _run_estimator(name, values, lo, hi)


def _run_estimator(name: str, values: HostArray, lo: Any, hi: Any) -> int:
    """Count NumPy's bins. It would make their edges, so a number past the limit is only guessed."""
    wide = np.promote_types(values.dtype, np.float64).type
    reach, extent, width = wide(hi) - wide(lo), wide(values.max()) - wide(values.min()), 0
    if name in _BY_QUARTILES:
        lower, upper = np.percentile(wide(values), [25, 75])
        width = 2 * (upper - lower) / np.cbrt(values.size)
    # Other estimators cut the values' own range into fewer than their number plus 100.
    if not width and name != "fd" and extent / (values.size + 100) < reach / MAX_EDGES:
        width = extent / (np.histogram_bin_edges(values, name).size - 1)
    if width and (width := max(width, values.dtype.kind in "iu")) <= reach / MAX_EDGES:
        return math.ceil(reach / max(width, reach / 2**63))
    return np.histogram_bin_edges(values, name, (lo, hi)).size - 1
