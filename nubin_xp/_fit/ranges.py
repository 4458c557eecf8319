"""The range of a histogram: the one that was given, or that of the values."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import check_ordered
from .._arrays.placement import HOST, to_host
from .._edges.times import are_comparable, as_ticks, floor_times
from .._inputs.column import Column, check_comparable, row_ranges
from .._inputs.readers import move_to_host, read_array
from .._inputs.sequences import stacked
from .._pairing.alignment import convert_to_unit_of
from .device import sort_keys, values_of


def checked_range(span: Any, x: Column) -> tuple[Any, Any]:
    lo, hi = span
    lo, hi = _range_end(lo, x), _range_end(hi, x)
    if not (_is_comparable(lo, x) and _is_comparable(hi, x)):
        raise TypeError(f"range cannot be compared with values of {x.dtype.name}")
    if is_before(hi, lo) if x.dtype.kind in "mM" else lo > hi:
        raise ValueError("max must be larger than min in range parameter.")
    if not (is_finite(lo) and is_finite(hi)):
        raise ValueError(f"supplied range of [{lo}, {hi}] is not finite")
    return lo, hi


def _is_comparable(end: Any, x: Column) -> bool:
    if type(end) in (int, float):
        return x.dtype.kind not in "mM"
    return are_comparable(np.asarray(end).dtype, x.dtype.host)


def is_before(first: Any, second: Any) -> bool:
    """NumPy would compare two times in the finer unit, which may overflow."""
    if np.isnat(first) or np.isnat(second):
        return False
    return bool(as_ticks(np.array([first]))[1] < as_ticks(np.array([second]))[1])


def _range_end(end: Any, x: Column) -> Any:
    if type(end) in (int, float) and not x.metadata.converter:
        return end
    column = move_to_host(convert_to_unit_of(read_array(end, "range"), x), "range")
    check_ordered(column.dtype, "range")
    check_comparable(column.metadata, x.metadata, x.dtype.kind == "M", "a")
    if column.dtype.name == "timedelta64" and x.dtype.kind == "m":  # With no unit, it takes x's.
        return np.asarray(column.values, x.dtype.host)[()]
    return column.values[()]


def is_finite(number: Any) -> bool:
    return math.isfinite(number) if isinstance(number, (int, float)) else bool(np.isfinite(number))


def present_values(columns: Sequence[Column]) -> Iterator[HostArray]:
    """The values that are not masked, null or NaT, a piece at a time."""
    for column in columns:
        is_chunked = column.placement.is_chunked
        for piece in (
            [column.slice_rows(*rows) for rows in row_ranges([column])] if is_chunked else [column]
        ):
            piece = move_to_host(piece, "a")
            values = np.asarray(piece.values)
            values = values if piece.mask is None else values[~piece.mask]
            yield values[~np.isnat(values)] if values.dtype.kind in "mM" else values


def range_of(columns: Sequence[Column], dtype: HostDType) -> tuple[Any, Any]:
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
    if not (is_finite(lo) and is_finite(hi)):
        raise ValueError(f"autodetected range of [{lo}, {hi}] is not finite")
    return (np.uint8(lo), np.uint8(hi)) if dtype.kind == "b" else (lo, hi)


def _extremes(column: Column) -> list[tuple[Any, Any]]:
    placement = column.placement
    if 0 in column.shape:
        return []
    if placement.is_on_cpu:
        return [(piece.min(), piece.max()) for piece in present_values([column]) if piece.size]
    if placement.place in ("traced", "lazy"):
        raise TypeError("a is lazy or traced, so a number of bins needs a range")
    with placement.context():
        xp, has_no_min = placement.xp, placement.library.lacks_operators(column.spec.library_dtype)
        keys = sort_keys(column)[0] if has_no_min else column.values
        ends = to_host(xp.stack([xp.min(keys), xp.max(keys)]))
    return [tuple(values_of(ends, column) if has_no_min else ends)]


def ticks_within(lo: Any, hi: Any, dtype: HostDType) -> tuple[int, int]:
    """The first and the last step of `dtype` in a range of times. int64 may not hold them."""
    before = floor_times(np.array([lo]), dtype, np.array([True]))
    return int(before[0]) + 1, int(floor_times(np.array([hi]), dtype, np.array([False]))[0])
