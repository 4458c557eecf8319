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


@pytest.mark.parametrize("dtype", ["float64", "int64"])
@pytest.mark.parametrize("family", ["uniform", "lognormal", "signed geometric", "far"])
def test_values_within_a_few_ulp_of_each_cells_border(native_backend, dtype, family, rng):
    """Edges are then put on the borders too. With `cells`, that leaves the grid as it was."""
    if family == "far":
        edges = np.sort(rng.integers(2**60, 2**62, 90)).astype(dtype)
    else:
        edges = (hostile.edges(rng, family, "float64", 90) * 1e6).astype(dtype)
    for cells in None, 1000:
        bins = nb.Bins(edges, cells=cells)
        borders = cell_borders(bins, dtype)
        assert borders.size > 80
        x = neighbours(borders, 3)
        assert_array_equal(bins.index(x), np.searchsorted(edges, x, "right"))
    inside = borders[(edges[0] < borders) & (borders < edges[-1])]
    crowd = np.sort(np.concatenate([edges[[0, -1]], rng.choice(neighbours(inside, 1), 600)]))
    crowd = crowd.clip(edges[0], edges[-1])
    assert_array_equal(nb.Bins(crowd, cells=1000).index(x), np.searchsorted(crowd, x, "right"))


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
    borders = neighbours(cell_borders(bins, dtype), 1)
    x = np.concatenate([draw(rng, 5000), borders, neighbours(edges, 2), hostile.extremes(dtype)])
    assert_array_equal(bins.index(x), np.searchsorted(edges, x, "right"))


@pytest.mark.parametrize("family", ["u-shaped", "clusters", "bursts"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_portable_engine_adds_up_terms_too(family, dtype, rng):
    edges = np.unique(np.sort(CROWDS[family][1](rng, 51_200))[100::200])
    x = hostile.probes(rng, edges, dtype, 500)
    with nb.config(engine="portable"):
        assert nb.Bins(edges).plan(edges.dtype).grid == f"{CROWDS[family][0]}-term"
        assert_array_equal(nb.Bins(edges).index(x, nan=-1), oracle.index(x, edges, "left", -1))


def cell_borders(bins, dtype):
    """The least value of each cell of the table that runs, by bisection of the values' bits."""
    bins.index(np.zeros(1, dtype))
    (locator,) = bins._binning.locators.values()

    def values_of(keys):
        return (keys ^ (keys >> 63 & 2**63 - 1)).view(dtype) if dtype == "float64" else keys

    def cells_of(keys):
        return np.array(locator.cells_of(values_of(keys).astype(np.float64)))

    limit = 0x7FF0 << 48 if dtype == "float64" else 2**63 - 1
    wanted = np.arange(1, bins.plan(dtype).cells)
    low, high = np.full(wanted.size, -limit), np.full(wanted.size, limit)
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_before = cells_of(middle) < wanted
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    assert np.all(cells_of(high) > cells_of(high - 1))
    return values_of(high)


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
        bins = nb.Bins(np.append(-np.inf, edges), cells=999)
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
