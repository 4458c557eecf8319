"""`Bins.label`: each slot's label, as an ordered categorical of the column's own library."""

from typing import Any

import numpy as np

from .._arrays.dtypes import as_integer
from .._arrays.typing import HostArray
from .._inputs.column import Column, host_column
from .._inputs.readers import on_host, read, read_array, reader_module
from .._prepare.binning import Binning
from .columns import read_data
from .label_texts import default_labels
from .operations import lookup
from .values import Values


def label(binning: Binning, column: Any, labels: Any, precision: Any = None) -> Any:
    if precision is not None:
        if labels is not None:
            raise ValueError("labels and precision cannot both be given")
        if (precision := as_integer(precision, "precision")) < 1:
            raise ValueError(f"precision must be at least 1, not {precision}")
    if labels is None:
        categories, codes = binning.cached(_default_codes, precision)
    else:
        categories, codes = _coded(_checked_labels(labels, binning.width))
    source = read(column, "column")
    maker = reader_module(column)
    if not (
        isinstance(source, Column) and len(source.shape) == 1 and hasattr(maker, "categorical")
    ):
        source, maker = on_host(read_array(source, "column"), "column"), None
    dtype = np.dtype(maker.code_dtype(len(categories)) if maker else np.intp)
    table, null = host_column(codes.astype(dtype)), np.array(-1).astype(dtype)
    binned = read_data(binning, source.described(result="array"))
    positions = lookup(*binned, Values(table, None, table), null)
    if maker:
        return maker.categorical(positions, categories, column)
    return np.fromiter([*categories, None], object, len(categories) + 1)[positions]


def _default_codes(binning: Binning, precision: int | None) -> tuple[list[Any], HostArray]:
    return _coded(default_labels(binning, precision))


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
