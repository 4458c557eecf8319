"""The edges of a histogram that is given a number of bins, or the name of an estimator.

They are NumPy's, wherever NumPy can make edges that lose no value of the range.
"""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays.dtypes import EXACT_IN_FLOAT64, check_ordered, integer_range, is_wide_integer
from .._arrays.placement import HOST, to_host
from .._arrays.typing import HostArray, HostDType
from .._inputs.alignment import in_unit_of
from .._inputs.column import Column, row_ranges
from .._inputs.metadata import check_comparable
from .._inputs.readers import on_host, read_array
from .._inputs.sequences import stacked
from .._prepare.edges import MAX_EDGES
from .._prepare.rounding import next_above, round_down
from .._warn import warn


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
        _check_estimator(bins, columns, is_weighted)
    lo, hi = _outer_edges(columns, data) if span is None else _checked_range(span, columns[0])
    if isinstance(n_bins, str):
        n_bins = _checked_count(
            _estimate(n_bins, columns, lo, hi), f"the estimate of bins={bins!r}"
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


def _checked_range(span: Any, x: Column) -> tuple[Any, Any]:
    lo, hi = span
    if not (type(lo) in (int, float) and type(hi) in (int, float)):
        lo, hi = (_range_end(end, x) for end in (lo, hi))
    if (x.dtype.kind in "mM") != isinstance(lo, (np.datetime64, np.timedelta64)):
        raise TypeError(f"range cannot be compared with values of {x.dtype.name}")
    if lo > hi:
        raise ValueError("max must be larger than min in range parameter.")
    if not (_is_finite(lo) and _is_finite(hi)):
        raise ValueError(f"supplied range of [{lo}, {hi}] is not finite")
    return lo, hi


def _range_end(end: Any, x: Column) -> Any:
    if type(end) in (int, float):
        return end
    column = on_host(in_unit_of(read_array(end, "range"), x), "range")
    check_ordered(column.dtype, "range")
    check_comparable(column.metadata, x.metadata, x.dtype.kind == "M", "a")
    return column.values[()]


def _is_finite(number: Any) -> bool:
    return math.isfinite(number) if isinstance(number, (int, float)) else bool(np.isfinite(number))


def _present(columns: Sequence[Column]) -> Iterator[HostArray]:
    """The values that are not masked, null or NaT, a piece at a time."""
    for column in columns:
        is_chunked = column.placement.is_chunked
        for piece in (
            [column.cut(*rows) for rows in row_ranges([column])] if is_chunked else [column]
        ):
            piece = on_host(piece, "a")
            values = np.asarray(piece.values)
            values = values if piece.mask is None else values[~piece.mask]
            yield values[~np.isnat(values)] if values.dtype.kind in "mM" else values


def _outer_edges(columns: Sequence[Column], dtype: HostDType) -> tuple[Any, Any]:
    first: Any = columns[0]
    if len(columns) == 1 and first.placement is HOST and first.mask is None and dtype.kind in "iuf":
        pairs = (
            [(np.minimum.reduce(first.values, None), np.maximum.reduce(first.values, None))]
            if first.values.size
            else []
        )
    else:
        pairs = [pair for column in columns for pair in _extremes(column)]
    if not pairs:
        return (np.zeros((), dtype)[()],) * 2 if dtype.kind in "mM" else (0, 1)
    lo, hi = pairs[0]
    if len(pairs) > 1:
        ends = np.asarray(stacked([read_array(np.array(pair), "a") for pair in pairs], "a").values)
        lo, hi = ends.min(), ends.max()
    if not (_is_finite(lo) and _is_finite(hi)):
        raise ValueError(f"autodetected range of [{lo}, {hi}] is not finite")
    return (np.uint8(lo), np.uint8(hi)) if dtype.kind == "b" else (lo, hi)


def _extremes(column: Column) -> list[tuple[Any, Any]]:
    placement = column.placement
    if 0 in column.shape:
        return []
    if placement.is_on_cpu:
        return [(piece.min(), piece.max()) for piece in _present([column]) if piece.size]
    if placement.place in ("traced", "lazy"):
        raise TypeError("a is lazy or traced, so a number of bins needs a range")
    with placement.context():
        return [
            tuple(
                to_host(
                    placement.xp.stack(
                        [placement.xp.min(column.values), placement.xp.max(column.values)]
                    )
                )
            )
        ]


def _estimators() -> dict[str, Any] | None:
    """NumPy's public function would make the edges before their number could be refused."""
    return getattr(getattr(np.lib, "_histograms_impl", None), "_hist_bin_selectors", None)


def _check_estimator(name: str, columns: Sequence[Column], is_weighted: bool) -> None:
    np.histogram_bin_edges([], name, weights=[] if is_weighted else None)  # For NumPy's errors.
    if any(column.placement.place not in ("cpu", "chunked") for column in columns):
        raise TypeError(f"bins={name!r} needs all values in host memory; pass a number or edges")


def _estimate(name: str, columns: Sequence[Column], lo: Any, hi: Any) -> int:
    pieces = [piece.ravel() for piece in _present(columns)]
    values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    values = values.view(np.uint8) if values.dtype.kind == "b" else values
    if values.size and (values.min() < lo or values.max() > hi or values.dtype.kind == "f"):
        values = values[(values >= lo) & (values <= hi)]
    if values.dtype.kind in "mM":
        ends = _time_edges(lo, hi, 1, values.dtype, False).view(np.uint64)
        values, lo, hi = values.view(np.uint64) - ends[:1], 0, int(np.diff(ends)[0])
    if values.size == 0:
        return 1
    lo, hi = (lo - 0.5, hi + 0.5) if lo == hi else (lo, hi)
    if (estimators := _estimators()) is None:
        return np.histogram_bin_edges(values, name, (lo, hi)).size - 1
    is_whole = isinstance(lo, np.integer) and isinstance(hi, np.integer)
    with np.errstate(all="ignore"):
        width = estimators[name](values, (lo, hi))
        reach = int(hi) - int(lo) if is_whole else hi - lo
        if not (_is_finite(width) and _is_finite(reach)):  # The values' own floats have overflowed.
            wide = np.promote_types(values.dtype, np.float64).type
            size = max(abs(wide(lo)), abs(wide(hi)))
            lo, hi = lo / size, hi / size
            width, reach = estimators[name](values / size, (lo, hi)), hi - lo
        elif width and values.dtype.kind in "iu" and np.lib.NumpyVersion(np.__version__) >= "2.1.0":
            width = max(width, 1)
        count = reach / width if width else 1
        count = count if _is_finite(count) else float(reach) / float(width)
    return max(math.ceil(min(float(count), 2.0**63)), 1)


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
            if _is_finite(edges[0]) and _is_finite(edges[-1]):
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
    first, last = _exact(edges[0]), _exact(edges[-1])
    holds_range = first <= lo and hi <= last if may_widen else (first, last) == (lo, hi)
    if holds_range and np.all(edges[:-1] < edges[1:]):
        return edges
    ends = max(math.ceil(lo), least), min(math.floor(hi), most)
    return _integer_edges(*ends, edges.size - 1, (least, most) if may_widen else None).view(dtype)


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
        if np.all(edges[:-1] < edges[1:]) and _is_finite(first) and _is_finite(last):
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
    least, most = integer_range(np.dtype(np.int64))
    before, has_before = round_down(np.array([lo]), dtype, np.array([True]))
    last = round_down(np.array([hi]), dtype, np.array([False])).values
    first = int(before[0]) + 1 if has_before[0] else least + 1  # The least number is NaT.
    limits = (least + 1, most) if may_widen or lo == hi else None
    return _integer_edges(first, int(last[0]), n_bins, limits).view(dtype)
