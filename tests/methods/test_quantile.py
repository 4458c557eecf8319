"""The quantiles of each slot, against NumPy and SciPy."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import oracle
from ..support.backends import where

BINS = nb.Bins([1, 4, 10, 11])
Q = [0.95, 0, 0.5, 1, 0.5, 0.013]


def by_numpy(x, values, q=Q):
    x, values = np.broadcast_arrays(x, values)
    slots = np.where(values == values, oracle.index(x, BINS.edges, nan=-1), -1)
    groups = [values[slots == slot].astype(float) for slot in range(BINS.n_slots)]
    return np.stack([np.quantile(g if g.size else [np.nan], q) for g in groups], -1)


def gappy(rng, shape, dtype="float64"):
    x, values = rng.uniform(0, 10, shape), rng.lognormal(size=shape).round(2)
    x[rng.random(shape) < 0.05], values[rng.random(shape) < 0.05] = np.nan, np.nan
    return x.astype(dtype), values.astype(dtype)


# array-api-strict's own argsort fails on its device with no 64-bit integers.
@where(lambda backend: backend.variant != "no_x64")
def test_it_is_numpys_quantile_in_each_slot(every_backend, rng):
    backend = every_backend
    dtype = "float64" if backend.has("float64") else "float32"
    x, values = gappy(rng, 500, dtype)
    found = backend.run(lambda *a: BINS.quantile(*a, Q), backend.array(x), backend.array(values))
    assert found.dtype == dtype
    assert_allclose(found, by_numpy(x, values), rtol=5e-16 if dtype == "float64" else 1e-4)


ORDERS = {
    "random": lambda rng, n: rng.normal(size=n),
    "rising": lambda rng, n: np.arange(n),
    "falling": lambda rng, n: np.arange(n, 0, -1, "f4"),
    "constant": lambda rng, n: np.ones(n, bool),
    "few values": lambda rng, n: rng.integers(0, 3, n, "u1"),
    "mostly the greatest": lambda rng, n: np.minimum(rng.random(n), 0.01),
    "sawtooth": lambda rng, n: (np.arange(n) % 63).astype(">i2"),
}


@pytest.mark.parametrize("order", ORDERS)
def test_any_order_of_values_and_any_number_of_threads(order, rng):
    for n in *range(1, 40), 127, 128, 4096, 300_000:
        values, q = ORDERS[order](rng, n), rng.random(rng.integers(1, 40))
        with nb.config(threads=n % 7 + 1):
            found = BINS.quantile(np.full(n, 2), values, q)[:, 1]
        assert_array_equal(found, np.quantile(values.astype(float), q))


def test_the_median_is_scipys(rng):
    stats = pytest.importorskip("scipy.stats")
    x, y, values = rng.uniform(0, 12, (3, 100_000))
    one = stats.binned_statistic(x, values, "median", BINS.edges)[0]
    two = stats.binned_statistic_2d(x, y, values, "median", [BINS.edges] * 2)[0]
    assert_allclose(BINS.quantile(x, values, 0.5)[1:-1], one, rtol=1e-15)
    joint = nb.JointBins([BINS, BINS])
    assert_allclose(joint.quantile((x, y), values, 0.5)[1:-1, 1:-1], two, rtol=1e-15)


def test_the_shape_is_that_of_q_and_then_of_a_count(numpy_backend, rng):
    x, values = gappy(rng, (3, 4, 50))
    assert BINS.quantile(x, values, [[0.5], [0.1]], axis=(0, 2)).shape == (2, 1, 4, 5)
    assert BINS.quantile(x, values, []).shape == (0, 5)
    assert_array_equal(BINS.quantile([], [], 0.5), [np.nan] * 5)
    assert_array_equal(BINS.quantile(2, 7, 0.5), [np.nan, 7, np.nan, np.nan, np.nan])
    for own in x, x[0], x[:, :1]:
        found = BINS.quantile(own, values, Q, axis=(0, 2))
        rows = np.broadcast_to(own, x.shape)
        assert_array_equal(
            found, np.stack([by_numpy(rows[:, i], values[:, i]) for i in range(4)], 1)
        )
    masked = np.ma.masked_less(values, 1)
    assert_array_equal(BINS.quantile(x, masked, Q), by_numpy(x, masked.filled(np.nan)))


def test_infinite_and_huge_values(numpy_backend):
    def quantiles(*values):
        return nb.Bins([]).quantile(0, values, [0, 0.25, 0.5, 1])[:, 0].tolist()

    assert quantiles(1, 3, np.inf) == [1, 2, 3, np.inf]
    assert quantiles(-np.inf, 0) == [-np.inf] * 3 + [0]
    assert quantiles(np.inf, np.inf) == [np.inf] * 4
    assert quantiles(-1.6e308, 1.6e308) == pytest.approx([-1.6e308, -0.8e308, 0, 1.6e308])


def test_gradients_reach_the_two_values_around_a_quantile():
    torch = pytest.importorskip("torch")
    values = torch.tensor([5.0, 1, torch.nan, 3, 9], requires_grad=True)
    BINS.quantile(torch.tensor([2.0, 2, 2, 2, torch.nan]), values, 0.125).nansum().backward()
    assert values.grad.tolist() == [0, 0.75, 0, 0.25, 0]


@pytest.mark.parametrize(
    ("x_shape", "shape", "axis", "n_quantiles"),
    [
        ((2_000_000,), (2_000_000,), None, 6),
        ((4, 500_000), (4, 500_000), 1, 6),
        ((500_000,), (4, 500_000), None, 6),
        ((100_000, 4), (100_000, 4), 1, 1),
        ((5000,), (5000,), None, 100_000),
    ],
)
def test_the_values_are_copied_once(x_shape, shape, axis, n_quantiles, rng):
    x, values, q = rng.uniform(0, 12, x_shape), rng.random(shape), rng.random(n_quantiles)
    tracemalloc.start()
    try:
        found = BINS.quantile(x, values, q, axis=axis)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes + found.nbytes + 8e6
    finally:
        tracemalloc.stop()
    x, values, found = (x, values, found) if axis is None else (x[-1], values[-1], found[:, -1])
    inside = values[..., (x >= 4) & (x < 10)]
    assert_array_equal(found[:9, 2], np.quantile(inside if inside.size else np.nan, q[:9]))


@pytest.mark.parametrize(
    ("q", "error", "cause"),
    [
        (95, ValueError, "from 0 to 1, not 95"),
        (np.nan, ValueError, "nan"),
        ("a", TypeError, "q must"),
    ],
)
def test_a_bad_q_is_refused(q, error, cause):
    with pytest.raises(error, match=cause):
        BINS.quantile([1], [1], q)


@pytest.mark.parametrize("order", ORDERS)
def test_on_dask_it_is_lazy_and_exact(order, rng):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    x, values = gappy(rng, (4, 3000))[0], ORDERS[order](rng, 12_000).reshape(4, -1)
    lazy, lazy_values = da.from_array(x, chunks=(3, 700)), da.from_array(values, chunks=(2, 1111))
    joint = nb.JointBins([BINS, [2]])
    for call in (
        lambda x, v: BINS.quantile(x, v, Q),
        lambda x, v: BINS.quantile(x[0], v, 0.3, axis=1),
        lambda x, v: joint.quantile((x, x[::-1]), v, [[0.2, 0.9]], axis=-1),
    ):
        with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("it computed")):
            result = call(lazy, lazy_values)
        expected = call(x, values)
        assert result.shape == expected.shape
        assert_array_equal(result.compute(scheduler="synchronous"), expected, strict=True)
