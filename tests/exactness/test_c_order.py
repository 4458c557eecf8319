"""Tables in C order, where each lane of the CPU kernels has its own feature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle

N_ROWS = 2**14 + 3  # So many repay one table for all features.
SPREAD = ["uniform", "lognormal", "signed geometric"]


def table_of(rng, families, dtype, *, ties):
    """Edges, values and their slots, with -1 where one is missing. `ties` are many, or few."""
    features = []
    for family in families:
        edges = hostile.edges(rng, family, "float64", rng.choice([0, 1, 2, 9, 40]))
        edges = edges * 1000 if family == "uniform" else edges
        pool = hostile.probes(rng, edges, dtype, 4 if ties else 400)
        indices = rng.integers(pool.size, size=N_ROWS)
        features.append((edges, pool[indices], oracle.index(pool, edges, "left", -1)[indices]))
    edges, columns, slots = zip(*features, strict=True)
    return edges, np.stack(columns, -1), np.stack(slots, -1)


@pytest.mark.parametrize("dtype", ["int32", "float32", "uint64", "float64"])
@pytest.mark.parametrize("ties", [False, True])
def test_hostile_features_among_others(native_backend, dtype, ties, rng):
    edges, x, expected = table_of(rng, [*hostile.FAMILIES, *["uniform"] * 27], dtype, ties=ties)
    bins = nb.FeatureBins(edges)
    assert_array_equal(bins.index(x, nan=-1), expected)
    for n_rows in 1, 2, 29:
        assert_array_equal(bins.index(x[5 : 5 + n_rows], nan=-1), expected[5 : 5 + n_rows])


@pytest.mark.parametrize("n_features", [2, 3, 64, 67])
def test_every_operation_gives_what_fortran_order_does(native_backend, n_features, rng):
    edges, x, slots = table_of(rng, np.resize(SPREAD, n_features), "float32", ties=False)
    bins, columns = nb.FeatureBins(edges), np.asfortranarray(x)
    own = np.where(slots < 0, [each.size + 1 for each in edges], slots)
    assert_array_equal(bins.index(x, nan="own", dtype="u1"), own)
    values = [rng.random(each.size + 1) for each in edges]
    weights = rng.integers(1, 9, x.shape).astype(float)
    for call in (
        bins.index,
        lambda x: bins.index(x, nan="own", offsets=True),
        lambda x: bins.lookup(x, values),
        lambda x: bins.lookup(x, values, fill=-1.0),
        bins.count,
        lambda x: bins.count(x, weights=weights),
        lambda x: bins.summarize(x, weights).max,
    ):
        assert_array_equal(call(x), call(columns))
    assert_allclose(*(bins.summarize(each, weights, which="var").var for each in (x, columns)))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64"])
def test_interpolation_gives_what_each_feature_alone_does(native_backend, dtype, rng):
    edges = [np.sort(rng.normal(0, 1000, n)).round() for n in (2, 9, 40, 3, 25)]
    x = rng.normal(0, 1000, (N_ROWS, len(edges))).astype(dtype)
    x[rng.integers(N_ROWS, size=99), 1] = 0 if dtype == "int64" else np.nan
    bins, heights = nb.FeatureBins(edges), [rng.random(each.size, np.float32) for each in edges]
    found, located = bins.interp(x, heights), bins.locate(x)
    for i, column in enumerate(x.T.copy()):
        assert_array_equal(found[:, i], nb.Bins(edges[i]).interp(column, heights[i]))
        assert_array_equal([part[:, i] for part in located], nb.Bins(edges[i]).locate(column))


def test_small_batches_agree_before_and_after_they_repay_one_table(native_backend, rng):
    edges, x, expected = table_of(rng, SPREAD, "float64", ties=False)
    bins, rows = nb.FeatureBins(edges), range(0, N_ROWS, 100)
    assert_array_equal(np.concatenate([bins.index(x[i : i + 100], nan=-1) for i in rows]), expected)


def test_features_that_are_too_crowded_for_one_table(native_backend, rng):
    edges = [hostile.edges(rng, "clusters", "float64", 99) for _ in range(3)]
    x = np.stack([rng.choice(each, N_ROWS) for each in edges], -1)
    bins = nb.FeatureBins(edges)
    expected = [each.searchsorted(x[:, i], "right") for i, each in enumerate(edges)]
    assert_array_equal(bins.index(x).T, expected)


@pytest.mark.slow
def test_every_float32_gets_the_slot_that_its_feature_alone_gives(native_backend, rng):
    """test_limits.py checks a single feature against the oracle, for every float32."""
    edges = np.sort(rng.normal(size=200))
    single, features, length = nb.Bins(edges), nb.FeatureBins([edges, edges]), 2**22
    for start in range(0, 2**32, length):
        x = np.arange(start, start + length, dtype=np.uint32).view(np.float32)
        slots = features.index(x.reshape(-1, 2), dtype="u1", nan="own")
        assert np.array_equal(slots.ravel(), single.index(x, dtype="u1", nan="own"))
