"""count, lookup, interp, locate and FeatureBins, and what the care for missing values costs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import (
    AVX2_HISTOGRAM,
    NUMPY,
    make_cast_floor,
    make_copy_floor,
    make_ours,
    race_count,
    race_features,
    race_functions,
    race_lookup,
    select_makers,
)
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

BASICS = "native", "portable", "floor"


def cases() -> Iterator[Case]:
    yield Case("count/plain", _set_up_count, quick=True)
    yield Case("count/weighted", partial(_set_up_count, is_weighted=True))
    yield Case("count/mean", _set_up_mean)
    yield Case("lookup", _set_up_lookup)
    for dtype in "float32", "float64":
        yield Case(f"interp/reused/{dtype}", partial(_set_up_reused_interp, dtype), effort=2)
    yield Case("interp", _set_up_interp, quick=True)
    yield Case("locate", _set_up_locate)
    for order in "CF":
        yield Case(f"features/{order}", partial(_set_up_features, order))
    yield Case("features/reused", _set_up_reused_features)
    # A difference of 3% shows only in many repeats.
    for x_dtype, dtype in ("float64", "int64"), ("float32", "uint8"):
        yield Case(f"missing/index/{dtype}", partial(_set_up_nan, x_dtype, dtype), effort=3)
    for dtype in "float32", "uint8":
        yield Case(f"missing/lookup/{dtype}", partial(_set_up_fill, dtype), effort=3)


def _set_up_count(is_weighted: bool = False) -> Setup:
    x = data.values("random", N)
    weights = data.make_coordinates(x.size, 1)[0] if is_weighted else None
    makers = race_count(data.edges("random", 257), x, weights)
    peers = ["np.histogram", AVX2_HISTOGRAM, "boost-histogram"]
    peers += ["torch.histogram"] * (not is_weighted)
    return Setup(x.size, select_makers(makers, *BASICS, *peers))


def _set_up_mean() -> Setup:
    """Race a mean against a weighted count, which reads as much memory."""
    edges, x = data.edges("random", 257), data.values("random", N)
    bins, slots = nb.Bins(edges), edges.searchsorted(x, "right")
    (values,) = data.make_coordinates(x.size, 1)
    sums = np.bincount(slots, values, 258)
    means = sums / np.bincount(slots, minlength=258)
    makers: Makers = {
        "native": lambda: Contender(lambda: bins.summarize(x, values, which="mean").mean, means),
        "weighted count": lambda: Contender(lambda: bins.count(x, weights=values), sums),
    }
    return Setup(x.size, makers)


def _set_up_lookup() -> Setup:
    edges, x = data.edges("random", 257).astype(np.float32), data.values("random", N, "float32")
    names = *BASICS, "polars", "values[np.searchsorted]"
    return Setup(x.size, select_makers(race_lookup(edges, x), *names))


def _set_up_interp() -> Setup:
    edges, x, heights = data.edges("random", 256), data.values("random", N), np.cos(np.arange(256))
    expected = np.interp(x, edges, heights)
    engines = make_ours(lambda: nb.Bins(edges), nb.Bins.interp, x, heights, expected=expected)
    makers: Makers = {
        "np.interp": lambda: Contender(lambda: np.interp(x, edges, heights), expected),
        "floor": make_cast_floor(x, np.float64),
    }
    return Setup(x.size, select_makers(engines, "native", "portable") | makers)


def _set_up_reused_interp(dtype: str) -> Setup:
    """Race `interp` against `index` to uint32, whose result the cases under reused/ check."""
    edges, x = data.edges("random", 256).astype(dtype), data.values("random", N, dtype)
    bins, heights = nb.Bins(edges), np.cos(np.arange(256), dtype=dtype)
    out, slots = np.zeros_like(x), np.zeros(x.size, np.uint32)
    expected = np.interp(x, edges, heights).astype(dtype)
    makers: Makers = {
        "interp": lambda: Contender(lambda: bins.interp(x, heights, out=out), expected),
        "index": lambda: Contender(lambda: bins.index(x, out=slots)),
        "floor": make_copy_floor(x, out),
    }
    return Setup(x.size, makers)


def _set_up_locate() -> Setup:
    edges, x = data.edges("random", 256), data.values("random", N)
    bins, places = nb.Bins(edges), np.interp(x, edges, np.arange(256.0))
    makers: Makers = {
        "locate": lambda: Contender(lambda: bins.locate(x), places, lambda pair: np.add(*pair)),
        "index": lambda: Contender(lambda: bins.index(x)),
    }
    return Setup(x.size, makers)


def _search_columns(edges: Any, x: Array, side: Any = "right") -> Array:
    return np.stack([each.searchsorted(x[:, i], side) for i, each in enumerate(edges)], -1)


def _set_up_features(order: Any) -> Setup:
    """Race on 50 columns. scikit-learn fits its own 255 bins, and is checked against those."""
    x = data.make_table(data.scale_size(200_000), 50, order)
    edges = nb.FeatureBins.from_quantiles(x[:20_000], 255).edges

    def make_bin_mapper() -> Contender:
        binning = need("sklearn.ensemble._hist_gradient_boosting.binning")
        fitted = binning._BinMapper(n_bins=256, n_threads=1).fit(x[:20_000])
        expected = _search_columns(fitted.bin_thresholds_, x, "left")
        return Contender(lambda: fitted.transform(x), expected)

    makers = race_features(edges, x) | {"sklearn bin mapper": make_bin_mapper}
    slow_peers = [NUMPY, "sklearn bin mapper"] if order == "C" else []
    return Setup(x.size, select_makers(makers, *BASICS, "polars", *slow_peers))


def _set_up_reused_features() -> Setup:
    """Race from float32 to uint8, with no page faults to hide behind."""
    x = data.make_table(data.scale_size(200_000), 50, "C").astype(np.float32)
    bins, out = nb.FeatureBins.from_quantiles(x[:20_000], 255), np.zeros(x.shape, np.uint8)
    ours = Contender(lambda: bins.index(x, out=out), _search_columns(bins.edges, x))
    return Setup(x.size, {"native": lambda: ours, "floor": make_copy_floor(x, out)})


def _set_up_nan(x_dtype: str, dtype: str) -> Setup:
    """Race the default against "last". 255 edges leave uint8 no room for a missing value."""
    edges, x = data.edges("random", 255).astype(x_dtype), data.values("random", N, x_dtype)
    index = partial(nb.Bins(edges).index, x, out=np.zeros(x.size, dtype))
    functions = {"default": index, 'nan="last"': partial(index, nan="last")}
    return Setup(x.size, race_functions(functions, edges.searchsorted(x, "right")))


def _set_up_fill(dtype: str) -> Setup:
    """Race the default against "last". An integer table has no entry for a missing value."""
    edges, x = data.edges("random", 255).astype(np.float32), data.values("random", N, "float32")
    table = np.random.default_rng(2).permutation(256).astype(dtype)
    lookup = partial(nb.Bins(edges).lookup, x, table, out=np.zeros(x.size, dtype))
    functions = {"default": lookup, 'fill="last"': partial(lookup, fill="last")}
    return Setup(x.size, race_functions(functions, table[edges.searchsorted(x, "right")]))
