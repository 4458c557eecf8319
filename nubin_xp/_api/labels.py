"""`Bins.label`: each slot's label, as an ordered categorical of the column's own library."""

import decimal
import itertools
import zoneinfo
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import as_integer, exact_cast
from .._arrays.placement import is_instance
from .._edges.binning import Binning
from .._inputs.column import Column, host_column
from .._inputs.readers import move_to_host, read, read_array, reader_module
from .._ops.lookup import lookup_job
from .._pairing.data import read_data
from .._pairing.value_tables import Values
from .._split import run_elementwise


def label(binning: Binning, column: Any, labels: Any, precision: Any = None) -> Any:
    if precision is not None:
        if labels is not None:
            raise ValueError("labels and precision cannot both be given")
        if (precision := as_integer(precision, "precision")) < 1:
            raise ValueError(f"precision must be at least 1, not {precision}")
    if labels is None:
        categories, codes = binning.cached(_default_codes, precision)
    else:
        categories, codes = _factorize(_validate_labels(labels, binning.width))
    source = read(column, "column")
    maker = reader_module(column)
    if not (
        isinstance(source, Column) and len(source.shape) == 1 and hasattr(maker, "make_categorical")
    ):
        source, maker = move_to_host(read_array(source, "column"), "column"), None
    dtype = np.dtype(maker.category_code_dtype(len(categories)) if maker else np.intp)
    table, null = host_column(codes.astype(dtype)), np.array(-1).astype(dtype)
    binned = read_data(binning, source.with_metadata(result="array"))
    positions = run_elementwise(lookup_job(*binned, Values(table, None, table), null))
    if maker:
        return maker.make_categorical(positions, categories, column)
    return np.fromiter([*categories, None], object, len(categories) + 1)[positions]


def _default_codes(binning: Binning, precision: int | None) -> tuple[list[Any], HostArray]:
    return _factorize(_format_intervals(binning, precision))


def _validate_labels(labels: Any, n_slots: int) -> list[Any]:
    if isinstance(labels, (str, bytes, set, dict)) or not np.iterable(labels):
        raise TypeError(f"labels must be a sequence, not {type(labels).__name__}")
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "mM":
        labels = list(labels)  # `tolist` would turn nanoseconds into integers.
    for method in "to_pylist", "to_list", "tolist":
        labels = getattr(labels, method)() if hasattr(labels, method) else labels
    if len(listed := list(labels)) != n_slots:
        raise ValueError(
            f"labels must have {n_slots} entries, one for each slot, not {len(listed)}"
        )
    return listed


def _factorize(labels: list[Any]) -> tuple[list[Any], HostArray]:
    """Return the distinct labels in order, and each slot's position among them (-1 is null)."""
    positions: dict[Any, int] = {}
    try:
        codes = [-1 if _is_null(e) else positions.setdefault(e, len(positions)) for e in labels]
    except TypeError as error:
        raise TypeError(f"labels must be hashable, or None: {error}") from error
    return list(positions), np.array(codes)


def _is_null(label: Any) -> bool:
    return label is None or is_instance(label, "pandas.api.typing", "NAType") or label != label


def _format_intervals(binning: Binning, precision: int | None) -> list[str]:
    ends = ["-inf", *_format_edges(binning.edges[0], binning.metadata_of(0).zone, precision), "inf"]
    n_slots, is_left = len(ends) - 1, binning.closed == "left"
    openings, closings = ["[" if is_left else "("] * n_slots, [")" if is_left else "]"] * n_slots
    if binning.include_outer and n_slots > 1:
        below = n_slots - 2 if is_left else 0  # The slot below the edge that changes sides.
        closings[below], openings[below + 1] = "](" if is_left else ")["
    parts = zip(openings, ends, ends[1:], closings, strict=False)
    return [f"{opening}{low}, {high}{closing}" for opening, low, high, closing in parts]


def _format_edges(edges: HostArray, zone: str | None, precision: int | None) -> list[str]:
    """Write each edge as the shortest text that still tells all of them apart."""
    if edges.dtype.kind == "m":
        return list(map(_format_duration, edges))
    if precision is not None and edges.dtype.kind in "iuf":
        return _format_rounded(edges, precision)
    if edges.dtype.kind != "M":
        return [str(edge).removesuffix(".0") for edge in edges]
    if zone is None:
        return np.datetime_as_string(edges, "auto").tolist()
    try:
        timezone: Any = "UTC" if zone == "UTC" else zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError):  # A fixed offset, or a zone that this machine lacks.
        timezone = "UTC"
    return np.datetime_as_string(edges, "auto", timezone, "unsafe").tolist()


def _format_duration(duration: Any) -> str:
    if np.datetime_data(duration.dtype)[0] in ("Y", "M", "generic"):
        return str(duration)
    units = "D", "h", "m", "s", "ms", "us", "ns"
    casts = (exact_cast(duration, np.dtype(f"m8[{unit}]")) for unit in units)
    return str(next((cast for cast in casts if cast is not None), duration))


def _format_rounded(edges: HostArray, precision: int) -> list[str]:
    """Round the edges, with more digits wherever two would read alike or in the wrong order."""
    distinct, inverse = np.unique(edges, return_inverse=True)
    exact = [decimal.Decimal(str(edge)) for edge in distinct]
    digits = np.full(len(exact), min(precision, 40))  # No dtype has more.
    while True:
        rounded = [decimal.Context(int(n)).normalize(e) for n, e in zip(digits, exact, strict=True)]
        clashes = np.flatnonzero([low >= high for low, high in itertools.pairwise(rounded)])
        if not clashes.size:
            return [_format_decimal(rounded[i]) for i in inverse]
        digits[np.union1d(clashes, clashes + 1)] += 1


def _format_decimal(number: decimal.Decimal) -> str:
    if number.is_infinite():
        return str(float(number))
    return f"{number:f}" if -4 <= number.adjusted() < 16 else f"{number:e}"
