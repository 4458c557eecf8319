"""Hands edges to the kernels, which prepare their own tables for all but the rare dtype pairs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays.dtypes import DType, describe
from ..._arrays.placement import ArraySpec
from ..._edges.binning import Binning
from ..._edges.times import tick_ratio
from .loading import kernels

if TYPE_CHECKING:
    from ..._kernels import Locator

_MANY_VALUES = 2**62
_NO_EDGES = np.empty(0, bool), 0


def edge_fields(edges: DType, x: DType) -> tuple[int, ...] | None:
    """What follows such edges in a feature of a `Locator`; None if it cannot round them for x."""
    if edges.stored_code < 0 or edges.swapped:
        return None
    if edges.kind not in "mM":
        return (edges.stored_code,)
    ratio = tick_ratio(edges.host, x.host) if x.kind == edges.kind else None
    return None if ratio is None else (edges.stored_code, *ratio)


def locator_for(binning: Binning, x: ArraySpec) -> "Locator":
    locator = binning.cached(_make_locator, x.dtype)
    # The compiled entry would neither move an axis, nor refuse naive times against zoned edges.
    if binning.axis == -1 and not (binning.metadata and x.dtype.kind == "M"):
        binning.locators[x.library_dtype] = locator
    return locator


def _make_locator(binning: Binning, x: DType) -> "Locator":
    fields = {dtype.host: edge_fields(dtype, x) for dtype in binning.dtypes}
    features: list[Any]
    if None in fields.values():
        thresholds, sides = binning.thresholds(x.compared), (False, False)
        code = describe(thresholds.values.dtype).stored_code
        counts = zip(thresholds.n_passed.tolist(), thresholds.n_edges.tolist(), strict=True)
        features = [(thresholds.of(i), code, 1, 1, *pair) for i, pair in enumerate(counts)]
    else:
        sides = binning.closed == "left", binning.include_outer
        features = [(e, *fields[e.dtype]) if e.size else _NO_EDGES for e in binning.edges]  # type: ignore[misc]
    n_values = _MANY_VALUES if binning.n_values is None else binning.n_values
    return kernels().Locator(
        tuple(features), x.stored_code, binning.per_feature, *sides, binning.cells or 0, n_values
    )
