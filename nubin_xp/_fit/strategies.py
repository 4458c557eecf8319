"""Each strategy's edges for each feature, between its least and its greatest value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._edges.binning import Binning
from .._edges.checks import Closed
from .._inputs.column import Column, host_column
from .._inputs.frame import Frame
from .edge_rules import kept
from .even import even_edges
from .quantiles import fit_quantiles, n_bins_of_each
from .samples import read_sample
from .selection import present_entries


def fit_strategy(
    strategy: str, X: Column | Frame, weights: Any, n_bins: Any, closed: Closed, ties: Any, at: Any
) -> tuple[Binning, Sequence[HostArray]]:
    """The bins, and each feature's edges with the outer two. A feature with no values has none."""
    is_quantile = strategy == "quantile"
    outer = fit_quantiles(X, n_bins if is_quantile else 1, closed, weights, ties, True, -1, at=at)
    edges = list(outer.edges)
    if not is_quantile:
        counts = n_bins_of_each(n_bins, len(edges))
        for feature, ends in enumerate(edges):
            if not np.isfinite(ends).all():
                raise ValueError(
                    f"feature {feature} of X holds infinity, which only strategy='quantile' can bin"
                )
        if strategy == "uniform":
            edges = list(map(_uniform, edges, counts))
        else:
            _cluster(X, weights, counts, edges)
    return outer.replace(edges=[e[1:-1] for e in edges], include_outer=False), edges


def _uniform(ends: HostArray, n_bins: int) -> HostArray:
    if ends.size == 0 or ends[0] == ends[1]:
        return ends
    ends = ends.view(np.uint8) if ends.dtype.kind == "b" else ends
    # With a dtype, edges repeat in a range that is too narrow for them, and nothing is refused.
    edges = even_edges([host_column(ends)], n_bins, None, False, ends.dtype)
    if edges.dtype.kind != "f":  # Whole steps may have been widened past the range.
        edges = edges.clip(ends[0], ends[1])
    return kept(edges)


def _cluster(X: Column | Frame, weights: Any, n_bins: list[int], edges: list[HostArray]) -> None:
    """Replaces each feature's range in `edges`."""
    for part in read_sample(X, weights, -1).parts:
        for one in part.move_to_host().split(1):
            (feature,), piece = one.features, one.as_block().piece(0)
            if edges[feature].size:
                entries = present_entries(piece, slice(None)).pop_all()
                edges[feature] = kept(_clustered(*entries, n_bins[feature], edges[feature]))


def _clustered(
    values: HostArray, weights: HostArray | None, n_bins: int, ends: HostArray
) -> HostArray:
    kind = ends.dtype.kind
    if kind in "bf" or (kind in "iu" and max(map(abs, ends.tolist())) < 2**52):
        floats = values.astype(np.promote_types(values.dtype, np.float64), copy=False)
        return np.concatenate([ends[:1], kmeans_edges(floats, weights, n_bins), ends[1:]])
    # Times and large integers are clustered by their distance from the least, and stay whole.
    least = ends[:1].view(np.uint64)
    distances = (values.view(np.uint64) - least).astype(np.float64)
    steps = np.unique(np.ceil(kmeans_edges(distances, weights, n_bins)).clip(0, 2.0**64 - 2048))
    inner = np.minimum(steps.astype(np.uint64), ends[1:].view(np.uint64) - least) + least
    return np.concatenate([ends[:1], inner.view(ends.dtype), ends[1:]])


_MOST_ROUNDS, _TOLERANCE = 300, 1e-4  # As in scikit-learn, whose edges these are meant to be.


def kmeans_edges(values: HostArray, weights: HostArray | None, n_bins: int) -> HostArray:
    """Halfway between the centres, which start evenly spaced. `values` are finite floats."""
    if weights is None:
        points, mass = np.unique(values, return_counts=True)
    else:
        points, inverse = np.unique(values, return_inverse=True)
        mass = np.bincount(inverse, (weights / weights.max()).astype(np.float64))
    if points.size <= n_bins:
        return points[:-1] / 2 + points[1:] / 2
    middle, radius = points[0] / 2 + points[-1] / 2, points[-1] / 2 - points[0] / 2
    power = np.frexp(radius)[1]  # On this scale, no square overflows.
    centres = _centres(np.ldexp(points - middle, -power), mass.astype(np.float64), n_bins)
    return np.unique(middle + np.ldexp((centres[:-1] + centres[1:]) / 2, power))


def _centres(points: HostArray, mass: HostArray, n_clusters: int) -> HostArray:
    moments, even = points * mass, np.linspace(points[0], points[-1], n_clusters + 1)
    variance = np.average((points - moments.sum() / mass.sum()) ** 2, weights=mass)
    centres = (even[:-1] + even[1:]) / 2
    for _ in range(_MOST_ROUNDS):
        starts = np.append(0, points.searchsorted((centres[:-1] + centres[1:]) / 2, "right"))
        sizes, moved = np.diff(starts, append=points.size), centres.copy()
        filled, own_mass, own_moments = np.flatnonzero(sizes), mass, moments
        if n_empty := n_clusters - filled.size:
            # Each empty cluster takes one of the points that lie furthest from their centres.
            distances = np.abs(points - centres.repeat(sizes))
            taken = distances.argpartition(-n_empty)[-n_empty:]
            moved[sizes == 0], own_mass, own_moments = points[taken], mass.copy(), moments.copy()
            own_mass[taken] = own_moments[taken] = 0
        totals = np.add.reduceat(own_mass, starts[filled])
        sums = np.add.reduceat(own_moments, starts[filled])
        moved[filled[totals > 0]] = sums[totals > 0] / totals[totals > 0]
        shift, centres = np.sum((moved - centres) ** 2), np.sort(moved)
        if shift <= _TOLERANCE * variance:
            break
    return centres
