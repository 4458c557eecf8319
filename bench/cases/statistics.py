"""Joint histograms, and the statistics of each bin."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import for_joint, only, reading_floor
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup
from .dropins import pair
from .operations import SPREAD, skewed_values

NUMPY, EVEN = "np.histogramdd", "boost-histogram, even bins"
PEERS = NUMPY, "boost-histogram", "pygram11", "torch.histogramdd"


def cases() -> Iterator[Case]:
    yield Case("joint/64x64", partial(_joint, 64, 2))
    yield Case("joint/32x32x32", partial(_joint, 32, 3, True))
    yield Case("joint/1000x1000", partial(_joint, 1000, 2))
    yield Case("summary/spread", _summary)
    yield Case("summary/skewed", _skewed_summary)
    for n, k, bins in product((1, 100, 10_000, 1_000_000), (2, 64, 1000), ("edges", "even")):
        yield Case(f"dropin2d/{bins}/{n}x{k}", partial(_dropins, n, k, bins))
    for n, operation in product((N, 10 * N), ("count", "summarize")):
        yield Case(f"memory/joint {operation}/{n}", partial(_memory, operation, n))


def _coordinates(n: int, n_axes: int) -> list[Array]:
    return list(np.random.default_rng(5).random((n_axes, n)))


def _joint(n_bins: int, n_axes: int, is_weighted: bool = False) -> Setup:
    edges = [data.edges("random", n_bins + 1, seed) for seed in range(n_axes)]
    columns, weights = _coordinates(N, n_axes), data.values("random", N) if is_weighted else None
    makers = only(for_joint(edges, columns, weights), "native", "portable", "floor", *PEERS)

    def even() -> Contender:
        bh = need("boost_histogram")
        axes = [bh.axis.Regular(n_bins, 0, 1)] * n_axes
        return Contender(lambda: bh.Histogram(*axes).fill(*columns, weight=weights).values())

    if n_axes == 2:
        makers["np.histogram2d"] = makers.pop(NUMPY)  # One only calls the other.
    return Setup(N, makers | {EVEN: even})


def _our_summary(edges: Array, x: Array, values: Array) -> Contender:
    bins, slots = nb.Bins(edges), edges.searchsorted(x, "right")
    means = np.bincount(slots, values) / np.bincount(slots)
    return Contender(lambda: bins.summarize(x, values), means, lambda summary: summary.mean)


def _summary() -> Setup:
    """Ours finds count, sum, mean, variance, minimum and maximum."""
    edges, x, values = data.edges("random", 257), data.values("random", N), _coordinates(N, 1)[0]
    ours = _our_summary(edges, x, values)

    def scipy() -> Contender:
        statistic = need("scipy.stats").binned_statistic
        return Contender(lambda: statistic(x, values, "mean", edges)[0], ours.expected[1:-1])

    def boost() -> Contender:
        bh = need("boost_histogram")
        empty = partial(bh.Histogram, bh.axis.Variable(edges), storage=bh.storage.Mean())
        return Contender(lambda: empty().fill(x, sample=values).values(), ours.expected[1:-1])

    makers: Makers = {"native": lambda: ours, "floor": reading_floor(x, values)}
    return Setup(N, makers | {"scipy mean": scipy, "boost-histogram Mean": boost})


def _skewed_summary() -> Setup:
    edges, values = data.edges("random", 257), _coordinates(N, 1)[0]
    samples = {"native": skewed_values(edges), SPREAD: data.values("random", N)}
    return Setup(N, {name: partial(_our_summary, edges, x, values) for name, x in samples.items()})


def _dropins(n: int, k: int, kind: str) -> Setup:
    bins = k if kind == "even" else [data.edges("random", k + 1, seed) for seed in (0, 1)]
    batches = [each.reshape(2, n) for each in data.batches("random", 2 * n)]

    def of_two(function: Any) -> Any:
        return lambda x, y: function(x, y, bins)

    def of_points(function: Any) -> Any:
        return lambda points: function(points, bins)

    makers = pair("histogram2d", of_two, [tuple(each) for each in batches])
    return Setup(n, makers | pair("histogramdd", of_points, [(e.T.copy(),) for e in batches]))


def _memory(operation: str, n: int) -> Setup:
    """A short pattern repeats, so that the right answer is cheap to know."""
    edges, pattern = data.edges("random", 255), _coordinates(10**5, 2)
    joint, repeats = nb.JointBins([edges, edges]), n // 10**5
    x, y = (np.tile(each.astype(np.float32), repeats) for each in pattern)
    first, second = (edges.searchsorted(each[: 10**5], "right") for each in (x, y))
    counts = np.bincount(first * 256 + second, None, 2**16).reshape(256, 256) * repeats
    contender = Contender(lambda: joint.count((x, y)), counts)
    if operation == "summarize":
        contender = Contender(lambda: joint.summarize((x, y), x, weights=y), counts, _count_of)
    return Setup(n, {"65,536 slots": lambda: contender})


def _count_of(summary: nb.Summary) -> Array:
    return summary.count
