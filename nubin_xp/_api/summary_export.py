"""Exports of a summary: the bounds of each slot as columns, and version 1 of the UHI schema."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._edges.binning import Binning, slot_bounds
from .._edges.checks import are_equal
from .._ops.count import ReductionRequest
from .._ops.statistics import Statistics


def slot_columns(
    request: ReductionRequest, shape: tuple[int, ...], labels: Any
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


def uhi_histogram(
    binnings: tuple[Binning, ...], statistics: Statistics, field: Callable[[str], HostArray]
) -> dict[str, Any]:
    axes, weight = list(map(_axis, binnings)), field("weight")
    if weight.ndim != len(axes):
        raise ValueError("to_uhi takes no summary with an axis kept, since that has no edges")
    weight2 = field("weight2")
    storage: dict[str, Any] = {"type": "weighted", "values": weight, "variances": weight2}
    if statistics.has_values:
        # The schema's variance is the sample's, and its empty bins hold zeros.
        with np.errstate(all="ignore"):
            freedom = weight - weight2 / weight
            variances = np.where(
                (field("count") > 1) & (freedom != 0), field("signed_var") * weight / freedom, 0
            )
        storage = {"values": np.where(weight == 0, 0, field("mean")), "variances": variances}
        if statistics.is_weighted:
            sums = {"sum_of_weights": weight, "sum_of_weights_squared": weight2}
            storage = {"type": "weighted_mean"} | sums | storage
        else:
            storage = {"type": "mean", "counts": weight} | storage
    return {"uhi_schema": 1, "axes": axes, "storage": storage}


def _axis(binning: Binning) -> dict[str, Any]:
    if binning.per_feature:
        raise ValueError("to_uhi serves Bins and JointBins, not FeatureBins")
    (edges,) = binning.edges
    if binning.closed != "left" or edges.dtype.kind in "mM":
        raise ValueError("to_uhi needs numeric edges and closed='left', as the schema's bins are")
    if binning.include_outer:
        raise ValueError("to_uhi cannot keep include_outer, since the schema's bins are half open")
    with np.errstate(over="ignore"):
        floats = edges.astype(np.float64)
    if edges.size < 2 or not np.all(floats[:-1] < floats[1:]) or not are_equal(edges, floats):
        raise ValueError("to_uhi needs two or more distinct edges, which float64 holds exactly")
    flows = {"underflow": True, "overflow": True, "circular": False}
    return {"type": "variable", "edges": floats} | flows
