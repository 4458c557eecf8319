"""The strategies of `Discretizer`: quantiles, equal widths, and k-means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import EXACT_IN_FLOAT64
from .._edges.binning import Binning
from .._edges.checks import Closed
from .._inputs.column import Column, host_column
from .._inputs.frame import Frame
from .edge_rules import freeze_edges, move_to_midpoints
from .even import even_edges, make_integer_edges
from .quantiles import broadcast_n_bins, fit_quantiles
from .samples import read_sample
from .selection import gather_present

_MAX_ROUNDS, _TOLERANCE = 300, 1e-4  # As in scikit-learn, whose edges these are meant to be.
# Beside a value that lies this many times their range away, the tolerance cannot see the others.
_SENTINEL_DISTANCE = _TOLERANCE**-0.5


def fit_strategy(
    strategy: str, X: Column | Frame, weights: Any, n_bins: Any, closed: Closed, ties: Any, at: Any
) -> tuple[Binning, Sequence[HostArray]]:
    """Return the bins, and each feature's edges between its least and its greatest value.

    A feature with no values has no edges.
    """
    is_quantile = strategy == "quantile"
    outer = fit_quantiles(X, n_bins if is_quantile else 1, closed, weights, ties, at, True, -1)
    edges = list(outer.edges)
    if not is_quantile:
        counts = broadcast_n_bins(n_bins, len(edges), outer.names)
        for feature, ends in enumerate(edges):
            if not np.isfinite(ends).all():
                raise ValueError(
                    f"feature {feature} of X holds infinity, which only strategy='quantile' can bin"
                )
        if strategy == "uniform":
            edges = [_cut_evenly(*pair, closed) for pair in zip(edges, counts, strict=True)]
        else:
            edges = _fit_kmeans(X, weights, counts, closed)
    return outer.replace(edges=[e[1:-1] for e in edges], include_outer=False), edges


def _cut_evenly(ends: HostArray, n_bins: int, closed: Closed) -> HostArray:
    """Cut the range between the two `ends` into bins of equal width."""
    if ends.size == 0 or ends[0] == ends[1]:
        return ends
    ends = ends.view(np.uint8) if ends.dtype.kind == "b" else ends
    # With a dtype, edges repeat in a range that is too narrow for them, and nothing is refused.
    edges = even_edges([host_column(ends)], n_bins, None, False, ends.dtype)
    if edges.dtype.kind != "f":  # Whole edges round towards the side on which bins are closed.
        first, last = np.split(ends.view(np.uint64), 2)
        steps = make_integer_edges(0, int((last - first)[0]), n_bins, None)
        edges = (first + steps if closed == "left" else last - steps[::-1]).view(ends.dtype)
    return freeze_edges(edges)


def _fit_kmeans(
    X: Column | Frame, weights: Any, n_bins: Sequence[int], closed: Closed
) -> list[HostArray]:
    """Return the k-means edges of each feature."""
    edges = {}
    for group in read_sample(X, weights, -1).groups:
        for one in group.move_to_host().split(1):
            (feature,), piece = one.features, one.to_block().select_feature(0)
            values, own_weights = gather_present(piece, slice(None)).pop_all()
            edges[feature] = _find_kmeans_edges(values, own_weights, n_bins[feature], closed)
    return [freeze_edges(edges[feature]) for feature in range(len(n_bins))]


def _find_kmeans_edges(
    values: HostArray, weights: HostArray | None, n_bins: int, closed: Closed
) -> HostArray:
    """Return the least value, the edges halfway between the clusters' centres, and the greatest.

    `values` are finite. Times and large integers get edges of their own dtype.
    """
    if values.size == 0:
        return values
    if weights is None:
        points, counts = np.unique(values, return_counts=True)
        mass: HostArray = counts.astype(np.float64)
    else:
        points, inverse = np.unique(values, return_inverse=True)
        # A power of two scales exactly, so whole weights round as repeats do.
        weights = weights.astype(np.promote_types(weights.dtype, np.float64))
        mass = np.bincount(inverse, _scale_to_one(weights)[0].astype(np.float64))
        mass = np.maximum(mass, np.finfo(np.float64).tiny)  # A weight may have underflowed.
    kind = points.dtype.kind
    if kind in "bf" or (kind in "iu" and np.abs(points[[0, -1]] * 2.0).max() < EXACT_IN_FLOAT64):
        points = points.astype(np.promote_types(points.dtype, np.float64))
    edges = find_halfway(points[:-1], points[1:], closed)
    if points.size > n_bins:
        start, stop = _skip_sentinels(points, n_bins)
        n_clusters = n_bins - (points.size - (stop - start))
        inner = _cut_clusters(points[start:stop], mass[start:stop], n_clusters, closed)
        edges = np.concatenate([edges[:start], inner, edges[stop - 1 :]])
    return np.concatenate([points[:1], edges, points[-1:]])


def find_halfway(low: HostArray, high: HostArray, closed: Closed) -> HostArray:
    """Return an edge that parts each pair, as near to its middle as the dtype allows."""
    if low.dtype.kind == "f":
        return move_to_midpoints(high, low) if closed == "left" else move_to_midpoints(low, high)
    first, last = low.view(np.uint64), high.view(np.uint64)
    half = (last - first) // 2
    return (last - half if closed == "left" else first + half).view(low.dtype)


def _halve_distances(low: HostArray, high: HostArray) -> HostArray:
    """Return ``(high - low) / 2`` as floats, with no overflow. No `high` is below its `low`."""
    if low.dtype.kind == "f":
        return high / 2 - low / 2
    return (high.view(np.uint64) - low.view(np.uint64)) / 2


def _halve_offsets(points: HostArray, origin: HostArray) -> HostArray:
    """Return ``(points - origin) / 2`` as floats."""
    below, above = np.split(points, points.searchsorted(origin))
    return np.concatenate([-_halve_distances(below, origin), _halve_distances(origin, above)])


def _skip_sentinels(points: HostArray, n_bins: int) -> tuple[int, int]:
    """Return the range of the points to cluster. Those far outside it get a bin each."""
    start, stop = 0, points.size
    while True:
        for n_low, n_high in (1, 0), (0, 1), (1, 1):
            first, last = start + n_low, stop - 1 - n_high
            if points.size - (last + 1 - first) >= n_bins:
                continue
            ends = points[[start, first, last, stop - 1]]
            below, extent, above = _halve_distances(ends[:-1], ends[1:])
            if min([below] * n_low + [above] * n_high) / _SENTINEL_DISTANCE > extent:
                start, stop = first, last + 1
                break
        else:
            return start, stop


def _scale_to_one(floats: HostArray) -> tuple[HostArray, int]:
    """Divide by the power of two that brings the largest size below 1, and return that power."""
    power = int(np.frexp(np.abs(floats).max())[1])
    with np.errstate(under="ignore"):
        return np.ldexp(floats, -power), power


def _cut_clusters(points: HostArray, mass: HostArray, n_bins: int, closed: Closed) -> HostArray:
    """Return the edges between the clusters of distinct, sorted points."""
    origin = find_halfway(points[:1], points[-1:], closed)
    offsets = _halve_offsets(points, origin)
    if np.any(offsets[:-1] == offsets[1:]):  # Outliers have cost the others their digits.
        origin = points[[points.size // 2]]
        offsets = _halve_offsets(points, origin)
    offsets, power = _scale_to_one(offsets)  # On this scale, no square overflows.
    centres = _find_centres(offsets, mass, n_bins)
    cuts = (centres[:-1] + centres[1:]) / 2
    ranks = offsets.searchsorted(cuts, closed).clip(1, points.size - 1)
    if points.dtype.kind == "f":
        edges = (origin / 2 + np.ldexp(cuts, power)) * 2
    else:
        steps = (np.ceil if closed == "left" else np.floor)(np.ldexp(cuts, power + 1))
        wrapped = np.array([int(step) % 2**64 for step in steps], np.uint64)
        edges = (origin.view(np.uint64) + wrapped).view(points.dtype)
    # Rounding must not move an edge past a point, or onto the wrong one.
    low, high = points[ranks - 1], points[ranks]
    is_between = (low < edges) & (edges < high)
    return np.unique(np.where(is_between, edges, high if closed == "left" else low))


def _find_centres(points: HostArray, mass: HostArray, n_clusters: int) -> HostArray:
    """Run Lloyd's iteration from evenly spaced centres."""
    moments, even = points * mass, np.linspace(points[0], points[-1], n_clusters + 1)
    variance = np.average((points - moments.sum() / mass.sum()) ** 2, weights=mass)
    centres = (even[:-1] + even[1:]) / 2
    for _ in range(_MAX_ROUNDS):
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
