"""The bounds of each slot, as columns or coordinates."""

import math
from typing import Any

import numpy as np

from .._arrays.dtypes import exact_cast
from .._arrays.typing import HostArray
from .._calls.totals import Request
from .._inputs.metadata import as_instants
from .._prepare.binning import Binning
from .._prepare.edges import are_equal

# Data frames lack the other coarse units.
_TIME_UNITS = {
    "M": dict.fromkeys("YMW", "D") | dict.fromkeys("hms", "ms"),
    "m": dict.fromkeys("WDhms", "ms"),
}


def slot_bounds(
    binning: Binning, feature: int, counts_missing: bool
) -> tuple[HostArray, HostArray]:
    """Lower and upper. An open end is infinite or NaT, and the missing slot has none."""
    edges = binning.edges[feature]
    if edges.dtype.kind in "mM":
        unit = _TIME_UNITS[edges.dtype.kind].get(np.datetime_data(edges.dtype)[0])
        finer = exact_cast(edges, np.dtype(f"{edges.dtype.kind}8[{unit}]")) if unit else None
        edges = edges if finer is None else finer
        below = above = missing = np.array(["NaT"], edges.dtype)
    else:
        with np.errstate(over="ignore"):
            floats = edges.astype(np.float64)
        edges = floats if are_equal(edges, floats) else edges.astype(object)
        below, above, missing = np.array([[-np.inf], [np.inf], [np.nan]], edges.dtype)
    lower, upper = (
        as_instants(
            np.concatenate([*parts, *[missing] * counts_missing]), binning.metadata_of(feature).zone
        )
        for parts in ((below, edges), (edges, above))
    )
    return lower, upper


def slot_columns(
    request: Request, shape: tuple[int, ...], labels: Any
) -> tuple[dict[str, HostArray], Any]:
    """Columns that tell slots apart, and which of the flattened slots they are for."""
    binnings, columns = request.binnings, {}
    if binnings[0].per_feature:
        return _feature_columns(binnings[0], request.counts_missing)
    n_kept = len(shape) - len(binnings)
    for axis, at in enumerate(np.indices(shape).reshape(len(shape), math.prod(shape))):
        dim = labels.dims[axis] if labels else None
        if axis < n_kept:
            names = np.asarray(labels.coords[dim]) if labels and dim in labels.coords else None
            columns[str(dim) if labels else f"axis{axis}"] = at if names is None else names[at]
            continue
        stem = f"x{axis - n_kept}_" if request.is_joint else ""
        stem = str(dim).removesuffix("bin") if labels else stem
        lower, upper = slot_bounds(binnings[axis - n_kept], 0, request.counts_missing)
        columns |= {f"{stem}lower": lower[at], f"{stem}upper": upper[at]}
    return columns, slice(None)


def _feature_columns(binning: Binning, counts_missing: bool) -> tuple[dict[str, HostArray], Any]:
    """A feature has no rows for the slots that only pad it."""
    features = range(len(binning.edges))
    n_slots = binning.n_edges() + 1 + counts_missing
    names = np.array(binning.names or features)  # Mixed with text, numbers become text.
    columns = {"feature": names.repeat(n_slots)}
    bounds = [slot_bounds(binning, feature, counts_missing) for feature in features]
    is_mixed = len({lower.dtype for lower, _ in bounds}) > 1
    for side, name in enumerate(("lower", "upper")):
        parts: Any = [
            np.fromiter(pair[side], object) if is_mixed else pair[side] for pair in bounds
        ]
        columns[name] = np.concatenate(parts or [np.empty(0)])
    return columns, (np.arange(binning.width + counts_missing) < n_slots[:, None]).ravel()
