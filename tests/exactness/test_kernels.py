"""The paths inside the CPU kernels that only some data takes."""

import ctypes
import platform

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle

DTYPES = ["int32", "uint32", "float32", "int64", "uint64", "float64"]


def neighbours(values, reach):
    """Each value, with those up to `reach` steps of its dtype away."""
    found, up, down = [values], values, values
    with np.errstate(all="ignore"):
        for _ in range(reach):
            if values.dtype.kind == "f":
                up, down = np.nextafter(up, np.inf), np.nextafter(down, -np.inf)
            else:
                up, down = up + 1, down - 1
            found += [up, down]
    return np.concatenate(found)


@pytest.mark.parametrize("dtype", ["float64", "int64"])
@pytest.mark.parametrize("family", hostile.FAMILIES)
def test_values_within_a_few_ulp_of_each_edge(native_backend, dtype, family, rng, closed):
    edges = hostile.edges(rng, family, dtype, 300)
    x = rng.permutation(neighbours(edges, 4))
    assert_array_equal(nb.Bins(edges, closed=closed).index(x), oracle.index(x, edges, closed))


def consecutive(first, n):
    """The n values of a 64-bit dtype from `first`, which is positive, upwards."""
    return (first.view(np.int64) + np.arange(n)).view(first.dtype)


@pytest.mark.parametrize("first", [np.float64(1), np.float64(1e-200), np.int64(2**61), np.int64(5)])
@pytest.mark.parametrize("grid", ["uniform", "logarithmic", "3-term"])
def test_every_value_in_the_range_of_the_edges(native_backend, first, grid, rng):
    """That includes both sides of each border between cells, and between places within a cell."""
    # Keys are computed in doubles, which cannot tell large integers apart.
    step = 2**9 if first == 2**61 else 1
    x, spread = consecutive(first, 2**20), np.geomspace(1, 2**19, 60).astype(int)
    x = first + (x - first) * step if step > 1 else x
    positions = {
        "uniform": rng.integers(0, x.size, 90),
        "logarithmic": spread,
        "3-term": np.add.outer([999, 400_000, 10**6], 3 * np.arange(30)).ravel(),
    }[grid]
    edges = np.unique(x[positions])
    bins = nb.Bins(edges)
    assert bins.plan(x.dtype).grid == grid
    x = x + rng.integers(-step, step, x.size) if step > 1 else x
    expected = np.searchsorted(edges, x, "right")
    assert np.array_equal(bins.index(x), expected)
    assert np.array_equal(nb.Bins(edges, cells=1000).index(x), expected)


@pytest.mark.parametrize("first", [np.float64(1), np.int64(2**52), np.int64(2**61)])
def test_edges_on_the_borders_of_cells(native_backend, first, rng):
    """Each value is an edge or next to one, and each cell is a few values wide."""
    x = consecutive(first, 20_000)
    edges = np.sort(rng.choice(x, 15_000))
    for cells in None, 1000, 7001:
        assert_array_equal(nb.Bins(edges, cells=cells).index(x), edges.searchsorted(x, "right"))


CROWDS = {
    "u-shaped": (2, lambda rng, n: rng.beta(0.1, 0.1, n)),
    "probabilities": (2, lambda rng, n: 1 / (1 + np.exp(rng.normal(0, 8, n)))),
    "clusters": (3, lambda rng, n: rng.choice([-50, 1, 80], n) + rng.normal(0, 1e-6, n)),
    "huge": (3, lambda rng, n: rng.choice([-50, 1, 80], n) * rng.normal(1e300, 1e294, n)),
    "bursts": (5, lambda rng, n: rng.integers(5, size=n) * 10**16 + rng.integers(10**9, size=n)),
}


@pytest.mark.parametrize("family", CROWDS)
def test_each_crowd_of_edges_gets_a_term_of_the_key(native_backend, family, rng):
    n_crowds, draw = CROWDS[family]
    edges = np.unique(np.sort(draw(rng, 51_200))[100::200])
    bins, dtype = nb.Bins(edges), edges.dtype.name
    plan = bins.plan(dtype)
    assert (plan.grid, plan.fullest <= 2) == (f"{n_crowds}-term", True)
    x = np.concatenate([draw(rng, 20_000), neighbours(edges, 2), hostile.extremes(dtype)])
    assert_array_equal(bins.index(x), np.searchsorted(edges, x, "right"))


@pytest.mark.parametrize("family", ["u-shaped", "clusters", "bursts"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_portable_engine_adds_up_terms_too(family, dtype, rng):
    edges = np.unique(np.sort(CROWDS[family][1](rng, 51_200))[100::200])
    x = hostile.probes(rng, edges, dtype, 500)
    with nb.config(engine="portable"):
        assert nb.Bins(edges).plan(edges.dtype).grid == f"{CROWDS[family][0]}-term"
        assert_array_equal(nb.Bins(edges).index(x, nan=-1), oracle.index(x, edges, "left", -1))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", hostile.FAMILIES)
def test_a_long_call_with_many_ties_goes_on_with_whole_thresholds(
    native_backend, dtype, family, rng, closed
):
    edges = hostile.edges(rng, family, "float64", 200)
    probes = hostile.probes(rng, edges, dtype)
    indices = rng.integers(probes.size, size=60_000)
    found = nb.Bins(edges, closed=closed).index(probes[indices], nan=-1)
    assert_array_equal(found, oracle.index(probes, edges, closed, -1)[indices])


@pytest.mark.parametrize("dtype", ["float32", "int64"])
@pytest.mark.parametrize("n_crowded", [7, 8, 9, 16, 17, 63, 64, 65, 256, 257, 512, 513, 4096, 4097])
def test_every_depth_of_the_tree_under_a_crowded_cell(native_backend, dtype, n_crowded, rng):
    for n_before in 1, 6, 15:
        edges = np.array(
            [-1e9] * 3 + [*range(-n_before * 10**7, 0, 10**7), *range(n_crowded), 1e9], dtype
        )
        bins = nb.Bins(np.concatenate([[-np.inf], edges]), cells=999)
        assert bins.plan(dtype).fullest == n_crowded
        dense = rng.permutation(neighbours(edges, 1))
        sparse = np.where(rng.random(dense.size) < 0.2, dense, np.array(5e8, dtype))
        for x in dense, sparse:
            assert_array_equal(bins.index(x), 1 + np.searchsorted(edges, x, "right"))


def test_tables_that_are_prefetched(native_backend, rng):
    edges, x = np.sort(rng.random(600_000)), rng.random(5000)
    assert_array_equal(nb.Bins(edges).index(x), np.searchsorted(edges, x, "right"))


def test_a_wide_table_is_walked_in_bands(native_backend, rng):
    edges, x = np.sort(rng.random((70, 70))), rng.random((2 * 2048 + 300, 70), np.float32)
    expected = np.stack([e.searchsorted(c, "right") for e, c in zip(edges, x.T, strict=True)], -1)
    assert_array_equal(nb.FeatureBins(edges).index(x, dtype="u1"), expected)
    assert_array_equal(nb.FeatureBins(edges).count(x).sum(axis=0), np.bincount(expected.ravel()))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it needs glibc's rounding modes")
def test_another_rounding_mode_changes_no_slot(native_backend, rng):
    libm, upward = (
        ctypes.CDLL("libm.so.6"),
        {"x86_64": 0x800, "aarch64": 0x400000}[platform.machine()],
    )
    edges = np.sort(rng.random(3000)).astype(np.float32)
    bins, x = nb.Bins(edges), neighbours(edges, 1)
    expected = bins.index(x)
    assert libm.fesetround(upward) == 0
    try:
        found = bins.index(x)
    finally:
        libm.fesetround(0)
    assert_array_equal(found, expected)
    assert_array_equal(found, np.searchsorted(edges, x, "right"))
