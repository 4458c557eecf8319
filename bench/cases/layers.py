"""Quantiles of each bin, many weights for each value, and totals that are filled in batches."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import reading_floor
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup


def cases() -> Iterator[Case]:
    yield Case("quantile/5M", _quantiles)
    for order in "CF":
        yield Case(f"layers/50 weights/{order}", partial(_many_weights, order))
    yield Case("layers/radius", _radial_mean)
    yield Case("add_to", _in_batches)


def _quantiles() -> Setup:
    n, q = 5_000_000, [0.5, 0.95]
    edges, x = data.edges("random", 256), data.values("random", n)
    bins, values = nb.Bins(edges), np.random.default_rng(3).lognormal(size=n)
    counts = bins.count(x)
    groups = np.split(values[bins.index(x, dtype="i2").argsort(stable=True)], counts.cumsum()[:-1])
    expected = np.stack([np.quantile(group, q) for group in groups if group.size], -1)

    def polars() -> Contender:
        pl = need("polars")
        frame, sorted_edges = pl.DataFrame({"x": x, "v": values}), pl.Series(edges)
        wanted = [pl.col("v").quantile(each, "linear").alias(str(each)) for each in q]

        def run() -> Array:
            slots = sorted_edges.search_sorted(frame["x"], "right").alias("slot")
            return frame.group_by(slots).agg(wanted).sort("slot").drop("slot").to_numpy().T

        return Contender(run, expected)

    ours = Contender(lambda: bins.quantile(x, values, q), expected, lambda a: a[:, counts > 0])
    return Setup(n, {"native": lambda: ours, "polars": polars, "floor": reading_floor(x, values)})


def _many_weights(order: str) -> Setup:
    """boost-histogram takes the weights of a value side by side, so it gets them in that order."""
    n, edges = 200_000, data.edges("random", 256)
    x, by_value = data.values("random", n), np.random.default_rng(4).random((n, 50))
    bins, weights = nb.Bins(edges), by_value.T.copy() if order == "C" else by_value.T
    expected = np.stack([np.bincount(bins.index(x), row, 257) for row in weights])

    def boost() -> Contender:
        bh = need("boost_histogram")
        empty = partial(bh.Histogram, bh.axis.Variable(edges), storage=bh.storage.MultiCell(50))
        return Contender(lambda: empty().fill(x, weight=by_value).view(flow=True), expected)

    ours = Contender(lambda: bins.count(x, weights=weights, axis=-1), expected)
    makers: Makers = {"native": lambda: ours, "boost-histogram MultiCell": boost}
    return Setup(weights.size, makers | {"floor": reading_floor(by_value.ravel())})


def _radial_mean() -> Setup:
    radius = np.hypot(*np.ogrid[-256:256, -256:256])
    frames = np.random.default_rng(5).random((40, 512, 512), np.float32)
    bins = nb.Bins(np.linspace(1, 360, 256))
    slots = bins.index(radius).ravel()
    counts = np.bincount(slots)

    def by_bincount() -> Array:
        return np.stack([np.bincount(slots, frame.ravel()) for frame in frames]) / counts

    runs = {
        "native": lambda: bins.summarize(radius, frames, axis=(1, 2), which="mean").mean,
        "np.bincount": by_bincount,
    }
    makers: Makers = {name: partial(Contender, run, by_bincount()) for name, run in runs.items()}
    return Setup(frames.size, makers | {"floor": reading_floor(frames.ravel())})


def _in_batches() -> Setup:
    edges = [data.edges("random", 101, seed) for seed in range(3)]
    joint, batches = nb.JointBins(edges), np.random.default_rng(6).random((50, 4, 10_000))
    x, y, z, weights = batches.transpose(1, 0, 2)
    expected = joint.count((x, y, z), weights=weights)

    def ours() -> Array:
        totals = np.zeros(joint.shape)
        for x, y, z, weights in batches:
            joint.count((x, y, z), weights=weights, add_to=totals)
        return totals

    def boost() -> Array:
        bh = need("boost_histogram")
        histogram = bh.Histogram(*map(bh.axis.Variable, edges))
        for x, y, z, weights in batches:
            histogram.fill(x, y, z, weight=weights)
        return histogram.view(flow=True)

    runs = {"native": ours, "boost-histogram": boost}
    return Setup(x.size, {name: partial(Contender, run, expected) for name, run in runs.items()})
