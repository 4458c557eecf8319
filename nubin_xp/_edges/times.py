"""Converts exactly between time units, in Python integers, since NumPy's casts overflow."""

import numpy as np

from .._arrays import HostArray, HostDType

NAT = -(2**63)
_DAY = 86_400 * 10**18
_ATTOSECONDS = {"W": 7 * _DAY, "D": _DAY, "h": _DAY // 24, "m": _DAY // 1440} | {
    unit: 1000**power for power, unit in enumerate(["as", "fs", "ps", "ns", "us", "ms", "s"])
}
_MONTHS = {"Y": 12, "M": 1}
_CYCLE = {"M": 4800, "D": 146_097}  # The calendar repeats after 400 years.


def tick_of(dtype: HostDType) -> tuple[str, int]:
    """Return the base unit of a dtype, and how many of those make one of its steps."""
    unit, multiple = np.datetime_data(dtype)
    if unit in _MONTHS:
        return "months", _MONTHS[unit] * multiple
    return ("attoseconds", _ATTOSECONDS[unit] * multiple) if unit != "generic" else (unit, 1)


def _convert_calendar(counts: HostArray, unit: str, new_unit: str) -> HostArray:
    """Convert days to months or the reverse, rounding down. NumPy does the part within a cycle."""
    cycle, new_cycle = _CYCLE[unit], _CYCLE[new_unit]
    within = (counts % cycle).astype(np.int64).view(f"M8[{unit}]").astype(f"M8[{new_unit}]")
    return counts // cycle * new_cycle + within.view(np.int64).astype(object)


def as_ticks(times: HostArray) -> tuple[str, HostArray]:
    """Return a base unit, and the times as Python integers that count it."""
    base, size = tick_of(times.dtype)
    ticks = times.view(np.int64).astype(object) * size
    if base == "months" and times.dtype.kind == "M":
        return "attoseconds", _convert_calendar(ticks, "M", "D") * _DAY
    return base, ticks


def floor_times(times: HostArray, dtype: HostDType, strictly_below: HostArray) -> HostArray:
    """Return the last step of `dtype` at (or strictly before) each time, as Python integers."""
    _, ticks = as_ticks(times)
    new_base, size = tick_of(dtype)
    ticks = ticks - strictly_below.astype(object)
    if new_base == "months" and dtype.kind == "M":
        ticks = _convert_calendar(ticks // _DAY, "D", "M")
    return ticks // size


def tick_ratio(first: HostDType, second: HostDType) -> tuple[int, int] | None:
    """Return a multiplier and a divisor, one of them 1, that convert ticks of `first` to `second`.

    The result is None if there is no such pair of int64. A generic unit takes on the other one.
    """
    (base, size), (new_base, new_size) = tick_of(first), tick_of(second)
    if "generic" in (base, new_base):
        return 1, 1
    ratio, rest = divmod(max(size, new_size), min(size, new_size))
    if base != new_base or rest or ratio >= 2**63:
        return None
    return (ratio, 1) if size > new_size else (1, ratio)


def are_comparable(first: HostDType, second: HostDType) -> bool:
    """Return whether both are numbers, dates, or durations. Months never compare with days."""
    if first.kind not in "mM" and second.kind not in "mM":
        return True
    if first.kind != second.kind:
        return False
    return first.kind == "M" or {tick_of(first)[0], tick_of(second)[0]} != {"months", "attoseconds"}


def common_unit(first: HostDType, second: HostDType) -> HostDType:
    """Return NumPy's common dtype, or else the finer one: it has none for weeks and attoseconds."""
    try:
        return np.promote_types(first, second)
    except OverflowError:
        return first if tick_of(first) < tick_of(second) else second
