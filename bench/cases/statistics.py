"""Joint histograms, the statistics of each bin, and weights that broadcast."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import make_read_floor, race_functions, race_joint, select_makers
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup


def cases() -> Iterator[Case]:
    yield Case("joint/64x64", partial(_set_up_joint, 64, 2))
    yield Case("joint/32x32x32", partial(_set_up_joint, 32, 3))
    yield Case("summary", _set_up_summary)
    yield Case("quantile/5M", _set_up_quantiles)
    for order in "CF":
        yield Case(f"broadcast/50 weights/{order}", partial(_set_up_many_weights, order))
    yield Case("broadcast/radius", _set_up_radial_mean)
    yield Case("add_to", _set_up_add_to)


def _set_up_joint(n_bins: int, n_axes: int) -> Setup:
    """Race a plain 2-D histogram, or a weighted 3-D one."""
    edges = [data.edges("random", n_bins + 1, seed) for seed in range(n_axes)]
    columns = data.make_coordinates(data.scale_size(N), n_axes)
    weights = data.values("random", N) if n_axes == 3 else None
    everyone = race_joint(edges, columns, weights)
    makers = select_makers(everyone, "native", "floor", "boost-histogram")
    if n_axes == 2:  # np.histogram2d only calls np.histogramdd.
        makers |= {"pygram11": everyone["pygram11"], "np.histogram2d": everyone["np.histogramdd"]}

    def make_even() -> Contender:
        bh = need("boost_histogram")
        axes = [bh.axis.Regular(n_bins, 0, 1)] * n_axes
        return Contender(lambda: bh.Histogram(*axes).fill(*columns, weight=weights).values())

    return Setup(columns[0].size, makers | {"boost-histogram, even bins": make_even})


def _set_up_summary() -> Setup:
    """Race our count, sum, mean, variance, minimum and maximum against peers that find less."""
    edges, x = data.edges("random", 257), data.values("random", N)
    bins, slots = nb.Bins(edges), edges.searchsorted(x, "right")
    (values,) = data.make_coordinates(x.size, 1)
    means = np.bincount(slots, values, 258) / np.bincount(slots, None, 258)

    def make_scipy() -> Contender:
        statistic = need("scipy.stats").binned_statistic
        return Contender(lambda: statistic(x, values, "mean", edges)[0], means[1:-1])

    def make_boost() -> Contender:
        bh = need("boost_histogram")
        empty = partial(bh.Histogram, bh.axis.Variable(edges), storage=bh.storage.Mean())
        inner = np.nan_to_num(means[1:-1])
        return Contender(lambda: empty().fill(x, sample=values).values(), inner)

    makers: Makers = {
        "native": lambda: Contender(lambda: bins.summarize(x, values), means, lambda s: s.mean),
        "floor": make_read_floor(x, values),
        "scipy mean": make_scipy,
        "boost-histogram Mean": make_boost,
    }
    return Setup(x.size, makers)


def _set_up_quantiles() -> Setup:
    edges, x, q = data.edges("random", 256), data.values("random", 5_000_000), [0.5, 0.95]
    bins, values = nb.Bins(edges), np.random.default_rng(3).lognormal(size=x.size)
    counts = bins.count(x)
    groups = np.split(values[bins.index(x, dtype="i2").argsort(stable=True)], counts.cumsum()[:-1])
    expected = np.stack([np.quantile(group, q) for group in groups if group.size], -1)

    def make_polars() -> Contender:
        pl = need("polars")
        frame, sorted_edges = pl.DataFrame({"x": x, "v": values}), pl.Series(edges)
        wanted = [pl.col("v").quantile(each, "linear").alias(str(each)) for each in q]

        def run() -> Array:
            slots = sorted_edges.search_sorted(frame["x"], "right").alias("slot")
            return frame.group_by(slots).agg(wanted).sort("slot").drop("slot").to_numpy().T

        return Contender(run, expected)

    ours = Contender(lambda: bins.quantile(x, values, q), expected, lambda a: a[:, counts > 0])
    return Setup(x.size, {"native": lambda: ours, "polars": make_polars})


def _set_up_many_weights(order: str) -> Setup:
    """Race in either order. boost-histogram always gets a value's weights side by side."""
    edges, x = data.edges("random", 256), data.values("random", 200_000)
    by_value = np.random.default_rng(4).random((x.size, 50))
    bins, weights = nb.Bins(edges), by_value.T.copy() if order == "C" else by_value.T
    slots = edges.searchsorted(x, "right")
    expected = np.stack([np.bincount(slots, row, 257) for row in weights])

    def make_boost() -> Contender:
        bh = need("boost_histogram")
        empty = partial(bh.Histogram, bh.axis.Variable(edges), storage=bh.storage.MultiCell(50))
        return Contender(lambda: empty().fill(x, weight=by_value).view(flow=True), expected)

    ours = Contender(lambda: bins.count(x, weights=weights, axis=-1), expected)
    return Setup(weights.size, {"native": lambda: ours, "boost-histogram MultiCell": make_boost})


def _set_up_radial_mean() -> Setup:
    """Race against np.bincount, which gets its slots and counts for nothing."""
    radius, edges = np.hypot(*np.ogrid[-256:256, -256:256]), np.linspace(1, 360, 256)
    frames = np.random.default_rng(5).random((data.scale_size(40), 512, 512), np.float32)
    bins, slots = nb.Bins(edges), edges.searchsorted(radius, "right").ravel()
    counts = np.bincount(slots)

    def bincount_frames() -> Array:
        return np.stack([np.bincount(slots, frame.ravel()) for frame in frames]) / counts

    functions = {
        "native": lambda: bins.summarize(radius, frames, axis=(1, 2), which="mean").mean,
        "np.bincount": bincount_frames,
    }
    return Setup(frames.size, race_functions(functions, bincount_frames()))


def _set_up_add_to() -> Setup:
    edges = [data.edges("random", 101, seed) for seed in range(3)]
    batches = np.random.default_rng(6).random((50, 4, data.scale_size(10_000)))
    joint, (x, y, z, weights) = nb.JointBins(edges), batches.transpose(1, 0, 2)

    def add_to_totals() -> Array:
        totals = np.zeros(joint.shape)
        for x, y, z, weights in batches:
            joint.count((x, y, z), weights=weights, add_to=totals)
        return totals

    def fill_boost() -> Array:
        bh = need("boost_histogram")
        histogram = bh.Histogram(*map(bh.axis.Variable, edges))
        for x, y, z, weights in batches:
            histogram.fill(x, y, z, weight=weights)
        return histogram.view(flow=True)

    functions = {"native": add_to_totals, "boost-histogram": fill_boost}
    return Setup(x.size, race_functions(functions, joint.count((x, y, z), weights=weights)))
