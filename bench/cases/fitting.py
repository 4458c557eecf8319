"""ML preprocessing: quantile edges, the scikit-learn transformer, and interpolation."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import floor, only, ours, reading_floor
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

FIT, ALLOCATED = "from_quantiles", "MB allocated"
SORTS, JOINED = "sorting each column", "joined first"


def cases() -> Iterator[Case]:
    yield Case("quantiles", _quantiles)
    yield Case("quantiles/memmap", _from_a_memmap)
    yield Case("quantiles/weighted", _weighted)
    yield Case("quantiles/batches", _from_batches)
    yield Case("quantiles/small chunks", _from_small_chunks)
    yield Case("quantiles/wide frame", _from_a_wide_frame)
    yield Case("discretizer", partial(_discretizer, "ordinal"))
    yield Case("discretizer/onehot", partial(_discretizer, "onehot"))
    yield Case("discretizer/fit/wide", partial(_discretizer_fit, 500, 5000, np.float64))
    yield Case("discretizer/fit/tall", partial(_discretizer_fit, 200_000, 50, np.float32))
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


def _weighted() -> Setup:
    x, shares = data.values("lognormal", 50_000), np.arange(1, 256) / 256
    weights = np.random.default_rng(5).random(x.size)
    peer = partial(np.quantile, x, shares, weights=weights, method="inverted_cdf")
    fit = partial(nb.Bins.from_quantiles, x, 256, weights=weights)
    makers: Makers = {
        FIT: lambda: Contender(fit, peer(), _edges_of),
        "np.quantile": lambda: Contender(peer),
    }
    return Setup(x.size, makers)


def _from_batches() -> Setup:
    pattern, n_passes = data.values("lognormal", N // 10), 0

    def batches() -> Iterator[Array]:
        nonlocal n_passes
        n_passes += 1
        return (pattern * (1 + part / 1000) for part in range(100))

    tracemalloc.start()
    edges = nb.Bins.from_quantiles(batches, 256).edges
    facts = {ALLOCATED: (tracemalloc.get_traced_memory()[1] - pattern.nbytes) / 1e6}
    tracemalloc.stop()
    facts["passes"], n_values = n_passes, 100 * pattern.size
    ordered = np.sort(pattern)
    below = sum((ordered * (1 + part / 1000)).searchsorted(edges) for part in range(100))
    if not np.array_equal(below, np.arange(1, 256) * n_values // 256):
        raise AssertionError(f"{FIT} gives a wrong result")
    fit = Contender(lambda: nb.Bins.from_quantiles(batches, 256), edges, _edges_of)
    return Setup(n_values, {FIT: lambda: fit}, facts)


def _beside_joining(fit: Any, sample: Any, join: Any, n_values: int) -> Setup:
    expected = np.array(fit(join(sample), 256).edges)
    makers: Makers = {
        FIT: lambda: Contender(lambda: fit(sample, 256), expected, lambda b: np.array(b.edges)),
        JOINED: lambda: Contender(lambda: fit(join(sample), 256)),
    }
    return Setup(n_values, makers)


def _from_small_chunks() -> Setup:
    chunks = need("pyarrow").chunked_array(np.split(data.values("lognormal", 10**6), 10_000))
    return _beside_joining(nb.Bins.from_quantiles, chunks, type(chunks).combine_chunks, len(chunks))


def _from_a_wide_frame() -> Setup:
    frame = need("pandas").DataFrame(data.feature_table(100, 2000))
    return _beside_joining(nb.FeatureBins.from_quantiles, frame, type(frame).to_numpy, frame.size)


def _discretizer_fit(n_rows: int, n_features: int, dtype: Any) -> Setup:
    x, transformer = data.feature_table(n_rows, n_features).astype(dtype), need("nubin_xp.sklearn")
    edges = np.sort(x[:, 0])[np.arange(1, 255) * n_rows // 255]
    fit = partial(transformer.Discretizer(255).fit, x)
    makers: Makers = {
        "Discretizer": lambda: Contender(fit, edges, lambda fitted: fitted.bins_.edges[0]),
        "KBinsDiscretizer": lambda: Contender(partial(_peer("ordinal").fit, x)),
        SORTS: lambda: Contender(lambda: [np.sort(column) for column in x.T][-1]),
    }
    return Setup(x.size, makers)


def _peer(encode: str) -> Any:
    transformer = need("sklearn.preprocessing").KBinsDiscretizer(255, encode=encode)
    if hasattr(transformer, "quantile_method"):
        transformer.set_params(quantile_method="averaged_inverted_cdf")
    return transformer


def _discretizer(encode: str) -> Setup:
    """The peer fits on a subsample, so its codes differ a little."""
    x = data.feature_table(10**6, 50)

    def first_codes(found: Any) -> Array:
        return found[:, 0] if encode == "ordinal" else found.indices[::50]

    def make_ours() -> Contender:
        transformer = need("nubin_xp.sklearn").Discretizer(255, encode=encode)
        first = x[:, 0].argsort().argsort()
        codes = np.searchsorted(np.arange(1, 255) * len(x) // 255, first, "right")
        return Contender(lambda: transformer.fit_transform(x), codes, first_codes)

    def make_peer() -> Contender:
        return Contender(partial(_peer(encode).fit_transform, x))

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
