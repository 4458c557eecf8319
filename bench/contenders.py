"""Our engines, the peers and the floor, for each operation. Each is made only when it is needed."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

import nubin_xp as nb
from nubin_xp._engines import native
from nubin_xp._engines.cuda import driver

from . import other_numpy
from .data import Array, Missing
from .libraries import need, place
from .model import Contender

Makers: TypeAlias = dict[str, Callable[[], Contender]]
# Each of our contenders is an engine on a library.
OURS = {
    "native": ("numpy", "native"),
    "portable": ("numpy", "portable"),
    "search": ("numpy", "search"),
    "native/torch": ("torch", "native"),
    "portable/torch": ("torch", "portable"),
    "portable/jax": ("jax", "portable"),
    "cuda/cupy": ("cupy", "cuda"),
    "portable/cupy": ("cupy", "portable"),
    "cuda/torch": ("torch-cuda", "cuda"),
}
CPU_PEERS = ["np.searchsorted", "numpy 2.5", "polars", "torch.bucketize", "jax.searchsorted"]


def ours(
    make_bins: Callable[[], Any], operation: Callable[..., Array], *arrays: Array, expected: Array
) -> Makers:
    """`operation` takes the bins, then the arrays in each library."""

    def make(library: str, engine: str) -> Contender:
        where, bins = place(library), make_bins()
        if engine == "native" and (reason := native.why_missing()):
            raise Missing(reason)
        if engine == "cuda" and (reason := driver.why_missing()):
            raise Missing(reason)

        def run(*placed: Array) -> Array:
            if engine == "native":  # What "auto" takes, so small calls need not pay for `config`.
                return operation(bins, *placed)
            with nb.config(engine=engine):
                return operation(bins, *placed)

        contender = where.contender(run, *arrays, expected=expected)
        if library != "numpy":
            return contender
        one_row = arrays[0][:1]

        def build() -> None:
            with nb.config(engine=engine):
                make_bins().index(one_row)

        return contender._replace(build=build)

    return {name: _later(make, *pair) for name, pair in OURS.items()}


def _later(function: Callable[..., Contender], *arguments: Any) -> Callable[[], Contender]:
    return lambda: function(*arguments)


def on(library: str, function: Any, *arrays: Array, expected: Array) -> Callable[[], Contender]:
    """A peer's `function`, which takes the library's namespace and then the arrays."""

    def make() -> Contender:
        where = place(library)
        return where.contender(
            lambda *placed: function(where.xp, *placed), *arrays, expected=expected
        )

    return make


def floor(x: Array, dtype: Any) -> Callable[[], Contender]:
    return lambda: Contender(lambda: x.astype(dtype))


def for_index(
    edges: Array, x: Array, dtype: str = "int64", expected: Array | None = None
) -> Makers:
    """Peers write their own index dtype, whatever `dtype` is."""
    slots = np.searchsorted(edges, x, "right") if expected is None else expected

    def searchsorted(xp: Any, edges: Array, x: Array) -> Array:
        return xp.searchsorted(edges, x, side="right")

    def bucketize(torch: Any, edges: Array, x: Array) -> Array:
        return torch.bucketize(x, edges, right=True)

    def polars() -> Contender:
        own_edges, own_x = need("polars").Series(edges), need("polars").Series(x)
        return Contender(lambda: own_edges.search_sorted(own_x, side="right"), slots)

    def newer_numpy() -> Contender:
        if other_numpy.python is None:
            raise Missing("pass --other-python, a Python 3.12 or later with NumPy 2.5")
        other = other_numpy.OtherNumpy(other_numpy.python, edges, x)
        if not other.version.startswith("2.5"):
            raise Missing(f"--other-python has NumPy {other.version or 'not at all'}")
        return Contender(other.result, slots, own_clock=other.clock)

    def index(bins: nb.Bins, x: Array) -> Array:
        return bins.index(x, dtype=dtype)

    return ours(lambda: nb.Bins(edges), index, x, expected=slots) | {
        "floor": floor(x, dtype),
        "np.searchsorted": on("numpy", searchsorted, edges, x, expected=slots),
        "numpy 2.5": newer_numpy,
        "polars": polars,
        "torch.bucketize": on("torch", bucketize, edges, x, expected=slots),
        "jax.searchsorted": on("jax", searchsorted, edges, x, expected=slots),
        "cupy.searchsorted": on("cupy", searchsorted, edges, x, expected=slots),
        "torch.bucketize/cuda": on("torch-cuda", bucketize, edges, x, expected=slots),
    }


def for_count(edges: Array, x: Array, weights: Array | None = None) -> Makers:
    """No value may equal the last edge, on which the peers disagree."""
    totals = np.bincount(np.searchsorted(edges, x, "right"), weights, edges.size + 1)
    arrays, inner = [x] if weights is None else [x, weights], totals[1:-1]

    def count(bins: nb.Bins, x: Array, weights: Array | None = None) -> Array:
        return bins.count(x, weights=weights)

    def histogram(xp: Any, edges: Array, x: Array, weights: Array | None = None) -> Array:
        return xp.histogram(x, edges, weights=weights)[0]

    def torch_histogram(torch: Any, edges: Array, x: Array, weights: Array | None = None) -> Array:
        return torch.histogram(x, edges, weight=weights)[0]

    def boost() -> Contender:
        bh = need("boost_histogram")
        axis = bh.axis.Variable(edges)
        return Contender(lambda: bh.Histogram(axis).fill(x, weight=weights).values(), inner)

    return ours(lambda: nb.Bins(edges), count, *arrays, expected=totals) | {
        "floor": lambda: Contender(lambda: [each.max() for each in arrays]),
        "np.histogram": on("numpy", histogram, edges, *arrays, expected=inner),
        "boost-histogram": boost,
        "torch.histogram": on("torch", torch_histogram, edges, *arrays, expected=inner),
        "cupy.histogram": on("cupy", histogram, edges, *arrays, expected=inner),
    }


def for_lookup(edges: Array, x: Array) -> Makers:
    levels = np.linspace(-1, 1, edges.size + 1, dtype=x.dtype)
    expected = levels[np.searchsorted(edges, x, "right")]

    def by_search(xp: Any, edges: Array, x: Array, levels: Array) -> Array:
        return levels[xp.searchsorted(edges, x, side="right")]

    return ours(lambda: nb.Bins(edges), nb.Bins.lookup, x, levels, expected=expected) | {
        "floor": floor(x, x.dtype),
        "values[np.searchsorted]": on("numpy", by_search, edges, x, levels, expected=expected),
    }


def for_features(x: Array) -> Makers:
    """Each peer fits its own 255 quantile bins, and is checked against its own edges."""
    edges = nb.FeatureBins.from_quantiles(x[:20_000], 255).edges

    def slots(features: Any, side: Any) -> Array:
        return np.stack([each.searchsorted(x[:, i], side) for i, each in enumerate(features)], -1)

    def discretizer() -> Contender:
        fitted = need("sklearn.preprocessing").KBinsDiscretizer(
            255, encode="ordinal", quantile_method="averaged_inverted_cdf"
        )
        inner = [each[1:-1] for each in fitted.fit(x[:20_000]).bin_edges_]
        return Contender(lambda: fitted.transform(x), slots(inner, "right"))

    def bin_mapper() -> Contender:
        binning = need("sklearn.ensemble._hist_gradient_boosting.binning")
        fitted = binning._BinMapper(n_bins=256, n_threads=1).fit(x[:20_000])
        return Contender(lambda: fitted.transform(x), slots(fitted.bin_thresholds_, "left"))

    def index(bins: nb.FeatureBins, x: Array) -> Array:
        return bins.index(x, dtype="uint8")

    return ours(lambda: nb.FeatureBins(edges), index, x, expected=slots(edges, "right")) | {
        "floor": floor(x, np.uint8),
        "KBinsDiscretizer": discretizer,
        "sklearn bin mapper": bin_mapper,
    }


def only(makers: Makers, *names: str) -> Makers:
    return {name: makers[name] for name in names}
