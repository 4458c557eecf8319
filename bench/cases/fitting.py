"""ML preprocessing: quantile edges, the scikit-learn transformer, and interpolation."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import floor, only, ours, reading_floor
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

FIT, ALLOCATED = "from_quantiles", "MB allocated"


def cases() -> Iterator[Case]:
    yield Case("quantiles", _quantiles)
    yield Case("quantiles/memmap", _from_a_memmap)
    yield Case("discretizer", _discretizer)
    yield Case("interp", _interp)
    yield Case("quantile transform", _transform)


def _edges_of(bins: nb.Bins) -> Array:
    return bins.edges


def _quantiles() -> Setup:
    x, shares = data.values("lognormal", N), np.arange(1, 256) / 256
    edges = np.sort(x)[np.arange(1, 256) * N // 256]
    makers: Makers = {
        FIT: lambda: Contender(lambda: nb.Bins.from_quantiles(x, 256), edges, _edges_of),
        "np.sort": lambda: Contender(lambda: np.sort(x)),
        "np.quantile": lambda: Contender(lambda: np.quantile(x, shares)),
        "floor": reading_floor(x),
    }
    return Setup(N, makers)


def _from_a_memmap() -> Setup:
    """Resident memory would count the file's pages, so this traces allocations instead."""
    pattern = data.values("lognormal", N)
    with tempfile.TemporaryFile() as file:
        x = np.memmap(file, np.float64, "w+", shape=10 * N)
    for part, rows in enumerate(np.split(x, 10)):
        rows[:] = pattern * (1 + part / 1000)
    tracemalloc.start()
    edges = nb.Bins.from_quantiles(x, 256).edges
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    below = np.cumsum(np.histogram(x, [0, *edges])[0])
    below[-1] -= 1  # NumPy's last bin holds its upper edge.
    if not np.array_equal(below, np.arange(1, 256) * x.size // 256):
        raise AssertionError(f"{FIT} gives a wrong result")
    fit = Contender(lambda: nb.Bins.from_quantiles(x, 256), edges, _edges_of)
    return Setup(x.size, {FIT: lambda: fit}, {ALLOCATED: peak / 1e6})


def _discretizer() -> Setup:
    """The peer fits on a subsample, so its codes differ a little."""
    x = data.feature_table(10**6, 50)

    def make_ours() -> Contender:
        transformer = need("nubin_xp.sklearn").Discretizer(255)
        first = x[:, 0].argsort().argsort()
        codes = np.searchsorted(np.arange(1, 255) * len(x) // 255, first, "right")
        return Contender(lambda: transformer.fit_transform(x), codes, lambda found: found[:, 0])

    def make_peer() -> Contender:
        transformer = need("sklearn.preprocessing").KBinsDiscretizer(255, encode="ordinal")
        if hasattr(transformer, "quantile_method"):
            transformer.set_params(quantile_method="averaged_inverted_cdf")
        return Contender(lambda: transformer.fit_transform(x))

    return Setup(x.size, {"Discretizer": make_ours, "KBinsDiscretizer": make_peer})


def _interp() -> Setup:
    edges, x, heights = data.edges("random", 256), data.values("random", N), np.cos(np.arange(256))
    expected = np.interp(x, edges, heights)
    engines = ours(lambda: nb.Bins(edges), nb.Bins.interp, x, heights, expected=expected)
    makers: Makers = {
        "drop-in": lambda: Contender(lambda: nb.interp(x, edges, heights), expected),
        "np.interp": lambda: Contender(lambda: np.interp(x, edges, heights), expected),
        "floor": floor(x, np.float64),
    }
    return Setup(N, only(engines, "native", "portable", "native/torch") | makers)


def _transform() -> Setup:
    """Both go through the peer's 1,000 quantiles."""
    x = data.feature_table(200_000, 50)
    fitted: Any = need("sklearn.preprocessing").QuantileTransformer(random_state=0).fit(x)
    bins, levels = nb.FeatureBins(fitted.quantiles_.T), np.tile(fitted.references_, (50, 1))
    expected = fitted.transform(x)
    makers: Makers = {
        "interp": lambda: Contender(lambda: bins.interp(x, levels), expected),
        "QuantileTransformer": lambda: Contender(lambda: fitted.transform(x), expected),
        "floor": floor(x, np.float64),
    }
    return Setup(x.size, makers)
