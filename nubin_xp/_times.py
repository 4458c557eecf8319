"""Exact conversion between time units, in Python integers, since NumPy's casts overflow."""

from typing import Any

import numpy as np

from ._libraries import HostArray

_DAY = 86_400 * 10**18
_ATTOSECONDS = {"W": 7 * _DAY, "D": _DAY, "h": _DAY // 24, "m": _DAY // 1440} | {
    unit: 1000**power for power, unit in enumerate(["as", "fs", "ps", "ns", "us", "ms", "s"])
}
_MONTHS = {"Y": 12, "M": 1}
# The calendar repeats after 400 years.
_CYCLE_MONTHS, _CYCLE_DAYS = 4800, 146_097


def _tick(dtype: np.dtype[Any]) -> tuple[str, int]:
    """The base unit of a dtype, and how many of those make one of its steps."""
    unit, multiple = np.datetime_data(dtype)
    if unit in _MONTHS:
        return "months", _MONTHS[unit] * multiple
    return ("attoseconds", _ATTOSECONDS[unit] * multiple) if unit != "generic" else (unit, 1)


def _recount(counts: HostArray, unit: str, cycle: int, new_unit: str, new_cycle: int) -> HostArray:
    """Days to months or the reverse, rounded down: NumPy does the part within one cycle."""
    within = (counts % cycle).astype(np.int64).view(f"M8[{unit}]").astype(f"M8[{new_unit}]")
    return counts // cycle * new_cycle + within.view(np.int64).astype(object)


def as_ticks(times: HostArray) -> tuple[str, HostArray]:
    """A base unit, and the times as Python integers of it."""
    base, size = _tick(times.dtype)
    ticks = times.view(np.int64).astype(object) * size
    if base == "months" and times.dtype.kind == "M":
        return "attoseconds", _recount(ticks, "M", _CYCLE_MONTHS, "D", _CYCLE_DAYS) * _DAY
    return base, ticks


def floor_times(times: HostArray, dtype: np.dtype[Any], strictly_below: HostArray) -> HostArray:
    """The last step of `dtype` at (or strictly before) each time, as Python integers."""
    base, ticks = as_ticks(times)
    new_base, size = _tick(dtype)
    ticks = ticks - strictly_below.astype(object)
    if new_base == "months" and dtype.kind == "M":
        ticks = _recount(ticks // _DAY, "D", _CYCLE_DAYS, "M", _CYCLE_MONTHS)
    elif base != new_base:
        raise TypeError(f"x of {dtype} cannot be compared with edges of {times.dtype}")
    return ticks // size


def same_unit(first: np.dtype[Any], second: np.dtype[Any]) -> bool:
    """A generic unit takes on the other one."""
    ticks = _tick(first), _tick(second)
    return ticks[0] == ticks[1] or ("generic", 1) in ticks
