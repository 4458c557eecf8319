"""Lloyd's k-means in one dimension, where each cluster is a run of the sorted values."""

import numpy as np

from .._arrays import HostArray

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
