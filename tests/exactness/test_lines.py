"""The CPU kernels interpolate along one line for each slot, from a table if the call is long."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..methods.test_interp import check
from ..support import hostile

INF, NAN = np.inf, np.nan
# The dtypes of x, the edges and the values. There is one for each arithmetic, and their mixtures.
DTYPES = ["f4 f4 f4", "f4 f8 f4", "f8 f8 f8", "f4 f8 f8", "f8 f4 f4", "i8 i8 f8", "u8 u8 f4"]


def heights_for(rng, dtype, n):
    """Values at the knots. Opposite signs just below a power of two give the largest errors."""
    info = np.finfo(dtype)
    scale = rng.choice([1, 1, 1, 2.0**-40, info.max / 2, info.tiny, info.tiny * 2.0**90])
    return [
        (-1.0) ** np.arange(n) * rng.uniform(1.9, 2, n) * scale,
        rng.choice([-1, 0, 1, 1.5], n) * scale,
        rng.uniform(-2, 2, n) * 2.0 ** rng.integers(-60, 1, n) * scale,
    ][rng.integers(3)].astype(dtype)


def values_among(rng, edges, dtype):
    """Values on and beside each edge, and within each segment, mostly near its far end."""
    wide, shares = edges.astype(np.longdouble), rng.random((3, 1)) ** 0.2
    inner = (wide[:-1] * (1 - shares) + wide[1:] * shares).ravel()
    x = hostile.probes(rng, np.concatenate([wide, inner]), dtype, 0)
    return x[x == x]


def repeated(call, x):
    """The results of a call that is long enough for a table, and ends within a step."""
    found = np.asarray(call(np.tile(x, 2 + 1500 // x.size)))
    found = found.reshape(*found.shape[:-1], -1, x.size)
    assert_array_equal(found[..., 0, :], found[..., -1, :])
    return found[..., 0, :]


def in_pieces(call, x):
    return np.concatenate([call(x[i : i + 7]) for i in range(0, x.size, 7)], axis=-1)


@pytest.mark.parametrize("dtypes", DTYPES)
def test_every_promise_holds_whatever_the_length_of_the_call(native_backend, dtypes, rng):
    x_dtype, edge_dtype, value_dtype = dtypes.split()
    for family, _ in itertools.product(hostile.FAMILIES, range(2)):
        edges = hostile.edges(rng, family, edge_dtype, 4)
        edges = np.sort(rng.choice(edges[np.isfinite(edges)], 4))
        bins, values = nb.Bins(edges), heights_for(rng, value_dtype, 4)
        x = values_among(rng, edges, x_dtype)
        found = repeated(lambda x, b=bins, v=values: b.interp(x, v), x)
        check(found, x, edges, values)
        assert_array_equal(found, in_pieces(lambda x, b=bins, v=values: b.interp(x, v), x))
        assert_array_equal(repeated(bins.locate, x), in_pieces(bins.locate, x))


@pytest.mark.parametrize("dtypes", DTYPES[:3])
def test_the_worst_segments_stay_within_4_ulp(native_backend, dtypes, rng):
    """Around zero the distance from an edge is rounded too, and opposite signs double errors."""
    x_dtype, edge_dtype, value_dtype = dtypes.split()
    edges = (rng.uniform(1, 2, 150) * 2.0 ** np.arange(-150, 150, 2).clip(-120, 120)).astype(
        edge_dtype
    )
    edges = np.unique(edges)
    values = ((-1.0) ** np.arange(edges.size) * rng.uniform(1.95, 2, edges.size)).astype(
        value_dtype
    )
    x = values_among(rng, edges, x_dtype)
    check(nb.Bins(edges).interp(x, values), x, edges, values)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("edges", "values", "expected"),
    [
        ([1, 3], [4, 8], [-1, -1, 4, 6, 8, NAN, NAN, -3]),
        ([1, 1, 3, 3], [0, 4, 8, 9], [-1, -1, 4, 6, 9, NAN, NAN, -3]),
        ([1], [4], [-1, -1, 4, NAN, NAN, NAN, NAN, -3]),
        ([-1e300], [4], [-1, NAN, NAN, NAN, NAN, NAN, NAN, -3]),
        ([1, 3], [INF, INF], [-1, -1, INF, INF, INF, NAN, NAN, -3]),
        ([1, 3], [4, -INF], [-1, -1, 4, -INF, -INF, NAN, NAN, -3]),
        ([0.5, 2, 3], [NAN, 4, 8], [-1, -1, NAN, 4, 8, NAN, NAN, -3]),
        ([-INF, 1, 3, INF], [2, 4, 8, 9], [2, 4, 4, 6, 8, 8, 9, -3]),
        ([-1e300, 1e300], [2, 4], [-1, 3, 3, 3, 3, 3, NAN, -3]),
    ],
)
def test_the_constants_and_knots_that_are_not_finite(
    native_backend, dtype, edges, values, expected
):
    x, bins = np.array([-INF, 0, 1, 2, 3, 4, INF, NAN], dtype), nb.Bins(edges)

    def call(x):
        return bins.interp(x, np.array(values, dtype), left=-1, right=NAN, fill=-3)

    assert_array_equal(call(x), expected)
    assert_array_equal(repeated(call, x), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64"])
def test_a_table_keeps_what_any_knots_give_in_a_short_call(native_backend, dtype, rng):
    real = "float32" if dtype == "float32" else "float64"
    for _ in range(60):
        edges = rng.choice([-INF, -1e300, -7, 0.1, 1, 1.7, 3, 1e39, np.finfo(float).max, INF], 4)
        edges = np.sort(rng.integers(-9, 9, 4) if dtype == "int64" else edges)
        bins, values = nb.Bins(edges), rng.choice([-INF, -1, 2, 5, INF, NAN], 4).astype(real)
        x = hostile.probes(rng, edges, dtype)
        for call in lambda x, b=bins, v=values: b.interp(x, v), bins.locate:
            assert_array_equal(repeated(call, x), in_pieces(call, x))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_results_that_are_written_past_the_cache(native_backend, dtype, rng):
    bins, pattern = nb.Bins(np.sort(rng.random(100))), rng.random(1009).astype(dtype)
    values, size = rng.normal(size=101).astype(dtype), pattern.itemsize
    n = 2**23 // size + 77
    x = np.resize(pattern, n)
    for method, table in (bins.interp, values[1:]), (bins.lookup, values):
        expected = np.resize(method(pattern, table), n)
        for offset in 1, 8:
            out = np.ndarray(n, dtype, np.zeros(n * size + 8, "u1"), offset)
            assert np.array_equal(method(x, table, out=out), expected)
    assert np.array_equal(bins.lookup(x, values, out=x), expected)
    for found, part in zip(bins.locate(np.resize(pattern, n)), bins.locate(pattern), strict=True):
        assert np.array_equal(found, np.resize(part, n))
