"""`Bins.label`: each slot's label, as an ordered categorical of the column's own library."""

import itertools
import zoneinfo
from typing import Any

import numpy as np

from .._arrays.typing import HostArray
from .._inputs.column import Column, host_column
from .._inputs.readers import on_host, read, read_array, reader_module
from .._jobs.job import Job
from .._prepare.binning import Binning
from .columns import check_meanings
from .operations import lookup
from .values import Values


def label(binning: Binning, column: Any, labels: Any) -> Any:
    if labels is None:
        categories, codes = binning.prepared("labels", lambda: _coded(default_labels(binning)))
    else:
        categories, codes = _coded(_checked_labels(labels, binning.width))
    data = read(column, "column")
    maker = reader_module(column) if type(data) is Column else None
    if not (hasattr(maker, "categorical") and data.values.ndim == 1):  # type: ignore[union-attr]
        data, maker = on_host(read_array(column, "column"), "column"), None
    assert isinstance(data, Column)
    job = Job((binning,), (data.described(result="array"),), data.values.shape)
    check_meanings(job)
    dtype = np.dtype(maker.code_dtype(len(categories)) if maker else np.intp)
    null = np.array(-1).astype(dtype)
    table = host_column(codes.astype(dtype))
    found = lookup(job, Values(table, None, table), null)
    if maker:
        return maker.categorical(found, categories, column)
    return np.fromiter([*categories, None], object, len(categories) + 1)[found]


def _checked_labels(labels: Any, n_slots: int) -> list[Any]:
    if isinstance(labels, (str, bytes, set, dict)) or not np.iterable(labels):
        raise TypeError(f"labels must be a sequence, not {type(labels).__name__}")
    for method in "to_pylist", "to_list", "tolist":
        labels = getattr(labels, method)() if hasattr(labels, method) else labels
    if len(listed := list(labels)) != n_slots:
        raise ValueError(
            f"labels must have {n_slots} entries, one for each slot, not {len(listed)}"
        )
    return listed


def _coded(labels: list[Any]) -> tuple[list[Any], HostArray]:
    """The distinct labels in order, and each slot's position among them, with -1 for null."""
    positions: dict[Any, int] = {}
    try:
        codes = [
            -1 if e is None or e != e else positions.setdefault(e, len(positions)) for e in labels
        ]
    except TypeError as error:
        raise TypeError(f"labels must be hashable, or None: {error}") from error
    return list(positions), np.array(codes)


def default_labels(binning: Binning) -> list[str]:
    ends = ["-inf", *_texts(binning.edges[0], binning.meaning(0).zone), "inf"]
    opening, closing = "[)" if binning.closed == "left" else "(]"
    return [f"{opening}{low}, {high}{closing}" for low, high in itertools.pairwise(ends)]


def _texts(edges: HostArray, zone: str | None) -> list[str]:
    """The shortest that still tell all edges apart."""
    if edges.dtype.kind != "M":
        return [str(each).removesuffix(".0") for each in edges]
    if zone is None:
        return np.datetime_as_string(edges, "auto").tolist()
    try:
        own: Any = "UTC" if zone == "UTC" else zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError):  # A fixed offset, or a zone that this machine lacks.
        own = "UTC"
    return np.datetime_as_string(edges, "auto", own, "unsafe").tolist()
