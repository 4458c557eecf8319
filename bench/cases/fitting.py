"""ML preprocessing: quantile edges, the scikit-learn transformer, and a quantile transform."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import make_without_avx512, race_functions
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

_SHARES = np.arange(1, 256) / 256


def cases() -> Iterator[Case]:
    yield Case("fit/one column", _set_up_column)
    yield Case("fit/weighted", _set_up_weighted)
    yield Case("fit/batches", _set_up_batches)
    yield Case("fit/wide", partial(_set_up_table, 500, 5000, np.float64))
    yield Case("fit/tall", partial(_set_up_table, 200_000, 50, np.float32))
    for encode in "ordinal", "onehot":
        yield Case(f"discretizer/{encode}", partial(_set_up_discretizer, encode))
    yield Case("quantile transform", _set_up_transform)
    for name, load in ("prices", _make_prices), ("weather", data.load_weather):
        yield Case(f"serving/{name}", partial(_count_changed_codes, load), effort=0)


def _race_fits(
    fit: Callable[..., nb.Bins], find_shares: Callable[[Array], Array], slack: float
) -> Makers:
    """Return the default fit of 256 bins, and that with its edges on the sample's values.

    `find_shares` gives the share of the sample below each edge, which must be right to `slack`.
    """

    def is_evenly_split(bins: nb.Bins) -> Array:
        return np.abs(find_shares(bins.edges) - _SHARES) <= slack

    fits: dict[str, Any] = {"default": fit, 'at="sample"': partial(fit, ties="spread", at="sample")}
    everywhere = np.ones(_SHARES.size, bool)
    return {name: partial(Contender, f, everywhere, is_evenly_split) for name, f in fits.items()}


def _race_on_sample(fit: Callable[..., nb.Bins], sample: Array) -> Makers:
    """Return fits of an unweighted sample. float32 has a few ties, which need some slack."""
    ordered, n = np.sort(sample), sample.size
    slack = (1 if sample.dtype == np.float64 else 3) / n
    return _race_fits(fit, lambda edges: ordered.searchsorted(edges) / n, slack)


def _set_up_column() -> Setup:
    x = data.values("lognormal", N)
    peers = {"np.sort": lambda: np.sort(x), "np.quantile": lambda: np.quantile(x, _SHARES)}
    ours = _race_on_sample(partial(nb.Bins.from_quantiles, x, 256), x)
    avx2: Makers = {"np.sort, no AVX-512": partial(make_without_avx512, "np.sort(x)", None, x=x)}
    return Setup(x.size, ours | race_functions(peers, None) | avx2)


def _set_up_weighted() -> Setup:
    x = data.values("lognormal", 50_000)
    weights, order = np.random.default_rng(5).random(x.size), x.argsort()
    shares = np.concatenate([[0], weights[order].cumsum()]) / weights.sum()
    fit = partial(nb.Bins.from_quantiles, x, 256, weights=weights)
    ours = _race_fits(fit, lambda edges: shares[x[order].searchsorted(edges)], 1 / weights.sum())
    peer = partial(np.quantile, x, _SHARES, weights=weights, method="inverted_cdf")
    return Setup(x.size, ours | race_functions({"np.quantile": peer}, None))


def _set_up_batches() -> Setup:
    """Fit on 100 batches of 1M values, which are made as they are read."""
    pattern, factors, n_passes = data.values("lognormal", N // 10), 1 + np.arange(100) / 1000, 0
    ordered, n_values = np.sort(pattern), 100 * pattern.size

    def read_batches() -> Iterator[Array]:
        nonlocal n_passes
        n_passes += 1
        return (pattern * factor for factor in factors)

    def find_shares(edges: Array) -> Array:
        return sum((ordered * factor).searchsorted(edges) for factor in factors) / n_values

    fit = partial(nb.Bins.from_quantiles, read_batches, 256)
    tracemalloc.start()
    try:
        fit()
        allocated = tracemalloc.get_traced_memory()[1] - pattern.nbytes
    finally:
        tracemalloc.stop()
    facts = {"MB allocated": allocated / 1e6, "passes": n_passes}
    return Setup(n_values, _race_fits(fit, find_shares, 1 / n_values), facts)


def _set_up_table(n_rows: int, n_features: int, dtype: Any) -> Setup:
    """Fit every column, and check the first."""
    n_features = data.scale_size(n_features)
    x = data.make_table(n_rows, n_features, "C").astype(dtype)

    def fit(**options: Any) -> nb.Bins:
        return nb.FeatureBins.from_quantiles(x, 256, **options)[0]

    peer = {"sorting each column": lambda: [np.sort(column) for column in x.T][-1]}
    return Setup(x.size, _race_on_sample(fit, x[:, 0]) | race_functions(peer, None))


def _set_up_discretizer(encode: str) -> Setup:
    """Fit and transform. On more than 200,000 rows, the peer would fit on a subsample."""
    x = data.make_table(data.scale_size(200_000), 20, "C")
    ranks = x[:, 0].argsort().argsort()

    def has_even_codes(found: Any) -> Array:
        codes = found[:, 0] if encode == "ordinal" else found.indices[:: x.shape[1]]
        return np.abs(codes + 0.5 - ranks * 255 / len(x)) <= 0.5 + 2 * 255 / len(x)

    def make(module: str, name: str) -> Contender:
        transformer = getattr(need(module), name)(255, encode=encode)
        if name == "KBinsDiscretizer" and hasattr(transformer, "quantile_method"):
            transformer.set_params(quantile_method="averaged_inverted_cdf")
        return Contender(lambda: transformer.fit_transform(x), ranks >= 0, has_even_codes)

    modules = {"Discretizer": "nubin_xp.sklearn", "KBinsDiscretizer": "sklearn.preprocessing"}
    return Setup(x.size, {name: partial(make, module, name) for name, module in modules.items()})


def _set_up_transform() -> Setup:
    """Send both through the peer's 1,000 quantiles."""
    x = data.make_table(data.scale_size(200_000), 20, "C")
    fitted: Any = need("sklearn.preprocessing").QuantileTransformer(random_state=0).fit(x)
    bins, levels = nb.FeatureBins(fitted.quantiles_.T), np.tile(fitted.references_, (20, 1))
    functions = {
        "interp": lambda: bins.interp(x, levels),
        "QuantileTransformer": lambda: fitted.transform(x),
    }
    return Setup(x.size, race_functions(functions, fitted.transform(x)))


def _make_prices() -> Array:
    """Return prices in whole cents, with typical values from 3 to 400."""
    return np.random.default_rng(8).lognormal(np.arange(1, 7), 1, (100_000, 6)).round(2)


def _count_changed_codes(load_table: Callable[[], Array]) -> Setup:
    """Fit a table in float64 and serve it in float32, and the reverse."""
    wide = load_table()
    narrow, facts = wide.astype(np.float32), {}
    for fitted, served in (wide, narrow), (narrow, wide):
        bins = nb.FeatureBins.from_quantiles(fitted, 256)
        n_changed = np.count_nonzero(bins.index(fitted) != bins.index(served))
        facts[f"codes that change in {served.dtype}"] = float(n_changed)
    return Setup(wide.size, {}, facts)
