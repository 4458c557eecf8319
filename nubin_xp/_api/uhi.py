"""A summary in the Unified Histogram Interface's schema, version 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays.typing import HostArray
from .._jobs.reductions import Statistics
from .._prepare.binning import Binning
from .._prepare.edges import are_equal


def histogram(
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
