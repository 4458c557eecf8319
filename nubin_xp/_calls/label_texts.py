"""The text of default labels."""

import decimal
import itertools
import zoneinfo
from typing import Any

import numpy as np

from .._arrays.dtypes import exact_cast
from .._arrays.typing import HostArray
from .._prepare.binning import Binning


def default_labels(binning: Binning, precision: int | None) -> list[str]:
    ends = ["-inf", *_texts(binning.edges[0], binning.metadata_of(0).zone, precision), "inf"]
    n_slots, is_left = len(ends) - 1, binning.closed == "left"
    openings, closings = ["[" if is_left else "("] * n_slots, [")" if is_left else "]"] * n_slots
    if binning.include_outer and n_slots > 1:
        below = n_slots - 2 if is_left else 0  # The slot below the edge that changes sides.
        closings[below], openings[below + 1] = "](" if is_left else ")["
    parts = zip(openings, ends, ends[1:], closings, strict=False)
    return [f"{opening}{low}, {high}{closing}" for opening, low, high, closing in parts]


def _texts(edges: HostArray, zone: str | None, precision: int | None) -> list[str]:
    """The shortest that still tell all edges apart."""
    if precision is not None and edges.dtype.kind == "m":
        return list(map(_in_largest_unit, edges))
    if precision is not None and edges.dtype.kind in "iuf":
        return _rounded(edges, precision)
    if edges.dtype.kind != "M":
        return [str(edge).removesuffix(".0") for edge in edges]
    if zone is None:
        return np.datetime_as_string(edges, "auto").tolist()
    try:
        timezone: Any = "UTC" if zone == "UTC" else zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError):  # A fixed offset, or a zone that this machine lacks.
        timezone = "UTC"
    return np.datetime_as_string(edges, "auto", timezone, "unsafe").tolist()


def _in_largest_unit(duration: Any) -> str:
    if np.datetime_data(duration.dtype)[0] in ("Y", "M", "generic"):
        return str(duration)
    units = "D", "h", "m", "s", "ms", "us", "ns"
    casts = (exact_cast(duration, np.dtype(f"m8[{unit}]")) for unit in units)
    return str(next((cast for cast in casts if cast is not None), duration))


def _rounded(edges: HostArray, precision: int) -> list[str]:
    """With more digits wherever two edges would read alike, or in the wrong order."""
    distinct, inverse = np.unique(edges, return_inverse=True)
    exact = [decimal.Decimal(str(edge)) for edge in distinct]
    digits = np.full(len(exact), min(precision, 40))  # No dtype has more.
    while True:
        rounded = [decimal.Context(int(n)).normalize(e) for n, e in zip(digits, exact, strict=True)]
        clashes = np.flatnonzero([low >= high for low, high in itertools.pairwise(rounded)])
        if not clashes.size:
            return [_text_of(rounded[i]) for i in inverse]
        digits[np.union1d(clashes, clashes + 1)] += 1


def _text_of(number: decimal.Decimal) -> str:
    if number.is_infinite():
        return str(float(number))
    return f"{number:f}" if -4 <= number.adjusted() < 16 else f"{number:e}"
