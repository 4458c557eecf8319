"""count, lookup and FeatureBins, and the memory that each operation needs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import (
    NUMPY,
    for_count,
    for_features,
    for_lookup,
    only,
    ours,
)
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

ENGINES = "native", "portable"
SPREAD, TWENTY = "native, spread", "native, 20 features"


def cases() -> Iterator[Case]:
    yield Case("count/plain", _count, quick=True)
    yield Case("count/weighted", partial(_count, weighted=True))
    yield Case("count/skewed", _skewed)
    yield Case("count/masked", _masked)
    yield Case("count/mean", _mean)
    yield Case("lookup", _lookup)
    for order in "CF":
        yield Case(f"features/{order}", partial(_features, order))
    yield Case("features/reused", _reused_features)
    yield Case("features/1000", _many_features)
    for n in N, 10 * N:
        for operation in "index", "strided", "lookup", "count":
            yield Case(f"memory/{operation}/{n}", partial(_memory, operation, n))
    yield Case("memory/table", _table)


def _count(weighted: bool = False) -> Setup:
    weights = data.values("mu-law", N) + 1 if weighted else None
    return Setup(N, for_count(data.edges("random", 257), data.values("random", N), weights))


def skewed_values(edges: Array) -> Array:
    """With nine tenths in one bin."""
    spread = data.values("random", N)
    heavy = edges[100] + spread * (edges[101] - edges[100])
    return np.where(np.random.default_rng(2).random(N) < 0.9, heavy, spread)


def _skewed() -> Setup:
    edges = data.edges("random", 257)
    contenders = only(for_count(edges, skewed_values(edges)), "native", "np.histogram")
    return Setup(N, contenders | {SPREAD: for_count(edges, data.values("random", N))["native"]})


def _masked() -> Setup:
    edges, x = data.edges("random", 257), data.values("random", N)
    bins, masked = nb.Bins(edges), np.ma.MaskedArray(x, np.random.default_rng(2).random(N) < 0.05)
    totals = np.bincount(edges.searchsorted(masked.compressed(), "right"), None, 258)
    own: Makers = {"masked": lambda: Contender(lambda: bins.count(masked), totals)}
    return Setup(N, only(for_count(edges, x), "native", "floor") | own)


def _mean() -> Setup:
    """A weighted count reads as much memory, and so is the floor."""
    edges, x, values = data.edges("random", 257), data.values("random", N), data.values("cauchy", N)
    bins, values = nb.Bins(edges), np.abs(values)
    slots = edges.searchsorted(x, "right")
    sums = np.bincount(slots, values, 258)
    means = sums / np.bincount(slots, minlength=258)
    contenders: Makers = {
        "native": lambda: Contender(lambda: bins.summarize(x, values, which="mean").mean, means),
        "weighted count": lambda: Contender(lambda: bins.count(x, weights=values), sums),
    }
    return Setup(N, contenders)


def _lookup() -> Setup:
    edges = data.edges("random", 257).astype(np.float32)
    return Setup(N, for_lookup(edges, data.values("random", N, "float32")))


def _features(order: Any) -> Setup:
    """Each of scikit-learn's transformers fits its own 255 bins, and is checked against those."""
    x = data.feature_table(200_000, 50, order)
    edges = nb.FeatureBins.from_quantiles(x[:20_000], 255).edges

    def slots(features: Any, side: Any) -> Array:
        return np.stack([each.searchsorted(x[:, i], side) for i, each in enumerate(features)], -1)

    def discretizer() -> Contender:
        fitted = need("sklearn.preprocessing").KBinsDiscretizer(255, encode="ordinal")
        if hasattr(fitted, "quantile_method"):
            fitted.set_params(quantile_method="averaged_inverted_cdf")
        inner = [each[1:-1] for each in fitted.fit(x[:20_000]).bin_edges_]
        return Contender(lambda: fitted.transform(x), slots(inner, "right"))

    def bin_mapper() -> Contender:
        binning = need("sklearn.ensemble._hist_gradient_boosting.binning")
        fitted = binning._BinMapper(n_bins=256, n_threads=1).fit(x[:20_000])
        return Contender(lambda: fitted.transform(x), slots(fitted.bin_thresholds_, "left"))

    names = *ENGINES, "native/torch", "floor", NUMPY, "polars"
    contenders = only(for_features(edges, x), *names)
    peers = {"KBinsDiscretizer": discretizer, "sklearn bin mapper": bin_mapper}
    return Setup(x.size, contenders | peers)


def _reused_features() -> Setup:
    """float32 to uint8, with no page faults to hide behind."""
    x = data.feature_table(200_000, 50).astype(np.float32)
    bins, out = nb.FeatureBins.from_quantiles(x[:20_000], 255), np.zeros(x.shape, np.uint8)
    slots = np.stack([e.searchsorted(x[:, i], "right") for i, e in enumerate(bins.edges)], -1)
    columns, out_columns = np.asfortranarray(x), np.asfortranarray(out)

    def cast() -> Array:
        np.copyto(out, x, casting="unsafe")
        return out

    contenders: Makers = {
        "native": lambda: Contender(lambda: bins.index(x, out=out), slots),
        "Fortran order": lambda: Contender(lambda: bins.index(columns, out=out_columns), slots),
        "floor": lambda: Contender(cast),
    }
    return Setup(x.size, contenders)


def _many_features() -> Setup:
    def contenders(n_rows: int, n_features: int) -> Makers:
        edges = nb.FeatureBins.from_quantiles(data.feature_table(4000, n_features), 255).edges
        return for_features(edges, data.feature_table(n_rows, n_features))

    many = only(contenders(1000, 1000), "native", "floor", NUMPY)
    return Setup(10**6, many | {TWENTY: contenders(50_000, 20)["native"]})


def _memory(operation: str, n: int) -> Setup:
    """A short pattern repeats, so that the right answer is cheap to know."""
    edges, pattern = data.edges("random", 255), data.values("random", 10**5, "float32")
    slots, repeats = np.searchsorted(edges, pattern, "right").astype(np.uint8), n // pattern.size
    x, levels = np.tile(pattern, repeats), np.arange(256, dtype=np.uint8)
    if operation == "strided":
        x = np.repeat(x, 2)[::2]

    def run(bins: nb.Bins, x: Array) -> Array:
        if operation == "count":
            return bins.count(x)
        return bins.lookup(x, levels) if operation == "lookup" else bins.index(x, dtype=np.uint8)

    counts = np.bincount(slots, minlength=256) * repeats
    expected = counts if operation == "count" else np.tile(slots, repeats)
    return Setup(n, only(ours(lambda: nb.Bins(edges), run, x, expected=expected), *ENGINES))


def _table() -> Setup:
    """The peak while it is built and first used, with the copy of the edges."""
    edges, x = data.edges("random", 10**6), data.values("random", 1000)
    contender = Contender(lambda: nb.Bins(edges).index(x), edges.searchsorted(x, "right"))
    return Setup(edges.size, {"a table of 1M edges": lambda: contender})
