"""Bins.count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from ..support.layouts import LAYOUTS, NUMPY_LAYOUTS

BINS = nb.Bins([1, 4, 10])


def by_numpy(x, edges, weights, axis):
    """For edges that NumPy compares exactly with x."""
    slots = np.where(np.isnan(x), -1, np.searchsorted(edges, x, "right"))
    hits = [np.sum((slots == slot) * weights, axis) for slot in range(len(edges) + 1)]
    return np.stack(hits, axis=-1)


@where(lambda backend, dtype: backend.library != "jax" or dtype in ("uint8", "float32", "int64"))
@pytest.mark.parametrize("dtype", hostile.DTYPES)
def test_counts_match_the_oracle(every_backend, dtype, rng):
    edges = hostile.edges(rng, "signed geometric", "float64", 40)
    x = hostile.probes(rng, edges, dtype)
    x = x[hostile.is_normal(x)]
    found = every_backend.run(nb.Bins(edges).count, every_backend.array(x, dtype))
    assert found.tolist() == oracle.count(x, edges)
    assert found.dtype == (np.int32 if every_backend.is_narrow else np.int64)


@pytest.mark.parametrize("dtype", hostile.DTYPES)
def test_weights_add_in_the_widest_dtype_of_their_kind(backend, dtype):
    weights = [True] * 5 if dtype == "bool" else [100, 100, 100, 3, 9]
    found = backend.run(
        lambda x, weights: BINS.count(x, weights=weights),
        backend.array([2, 2, 3, 50, np.nan]),
        backend.array(weights, dtype),
    )
    assert found.tolist() == ([0, 3, 0, 1] if dtype == "bool" else [0, 300, 0, 3])
    bits = 32 if backend.is_narrow else 64
    if "float" in dtype or dtype == "longdouble":
        assert found.dtype == f"float{32 if backend.variant == 'no_float64' else bits}"
    else:
        assert found.dtype == (dtype if dtype == f"uint{bits}" else f"int{bits}")


@pytest.mark.parametrize(("dtype", "heavy"), [("int64", -(2**62) - 1), ("uint64", 2**63 + 1)])
def test_large_integer_weights_add_exactly(backend, dtype, heavy):
    weights = backend.array([heavy, 2, 5], dtype)
    found = backend.run(BINS.count, backend.array([2.0, 3, 5]), weights=weights)
    assert found.tolist() == [0, heavy + 2, 5, 0]


@where(lambda backend: backend.is_narrow)
@pytest.mark.parametrize(
    ("dtype", "heavy", "n"),
    [("int32", 2**30, 2), ("int16", -(2**15), 2**17 + 1), ("uint32", 2**31, 2)],
)
def test_32_bit_totals_are_exact_or_refused(every_backend, dtype, heavy, n):
    def count(n):
        arrays = every_backend.array([2.0] * n), every_backend.array([heavy] * n, dtype)
        return every_backend.run(lambda x, weights: BINS.count(x, weights=weights), *arrays)

    assert count(n // 2).tolist() == [0, n // 2 * heavy, 0, 0]
    with pytest.raises((ValueError, RuntimeError), match=r"a total does not fit u?int32"):
        count(n)


def test_totals_that_wrap_raise_under_every_transformation_of_jax():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(False):
        x, light, heavy = jax.numpy.zeros(4), jax.numpy.full(4, 2**28), jax.numpy.full(4, 2**30)

        def count(weights):
            return BINS.count(x, weights=weights)[0]

        def eagerly(weights):
            with nb.config(engine="portable"):
                return count(weights)

        for call in (
            eagerly,
            lambda w: jax.jit(jax.vmap(count))(jax.numpy.stack([light, w]))[1],
            lambda w: jax.jit(jax.grad(lambda scale, w: scale * count(w)))(1.0, w),
        ):
            assert call(light) == 2**30
            with pytest.raises((ValueError, RuntimeError), match="a total does not fit int32"):
                call(heavy).block_until_ready()


def test_a_bad_weight_spoils_only_its_own_slot(backend):
    weights = backend.array([np.inf, np.nan, 2, np.nan])
    found = backend.run(BINS.count, backend.array([0, 2, 5, np.nan]), weights=weights)
    assert_array_equal(found, [np.inf, np.nan, 2, 0])


@pytest.mark.parametrize("axis", [None, 0, -1, (0, 2), (2, 1), (), (0, 1, 2)])
def test_along_any_axes(backend, axis, rng):
    x = np.where(rng.random((3, 4, 5)) < 0.1, np.nan, rng.uniform(0, 12, (3, 4, 5)))
    x, weights = x.astype(np.float32), rng.integers(-5, 9, (4, 1)).astype(np.int16)
    found = backend.run(BINS.count, backend.array(x), weights=weights, axis=axis)
    assert_array_equal(found, by_numpy(x, BINS.edges, weights, axis))


@pytest.mark.parametrize("axis", [None, 0, 2, (0, 1)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_large_arrays_in_any_layout(strided_backend, layout, axis, rng):
    shape = (4, 30, 50) if strided_backend.is_emulated else (4, 300, 250)
    shape = shape if strided_backend.engine == "auto" else (4, 150, 125)  # Over one chunk.
    host, weights = rng.uniform(0, 12, shape), rng.integers(0, 9, shape).astype(np.float32)
    view = LAYOUTS[layout]
    x, w = view(strided_backend.array(host)), view(strided_backend.array(weights))
    for own, plain in (None, 1), (w, view(weights)):
        found = strided_backend.host(BINS.count(x, weights=own, axis=axis))
        assert_array_equal(found, by_numpy(view(host), BINS.edges, plain, axis))


@pytest.mark.parametrize("layout", NUMPY_LAYOUTS)
def test_weights_in_layouts_that_only_numpy_has(numpy_backend, layout, rng):
    x, weights = rng.uniform(0, 12, (30, 40)), NUMPY_LAYOUTS[layout](rng.integers(0, 9, (30, 40)))
    assert_array_equal(BINS.count(x, weights=weights), by_numpy(x, BINS.edges, weights, None))


@pytest.mark.parametrize("n_edges", [1500, 6000, 600_000])
def test_many_slots(strided_backend, n_edges, rng):
    x = rng.integers(0, n_edges, 20_000 if strided_backend.is_emulated else 300_000)
    found = nb.Bins(np.arange(1, n_edges)).count(strided_backend.array(x))
    assert_array_equal(strided_backend.host(found), np.bincount(x, minlength=n_edges))


@pytest.mark.parametrize(
    ("shape", "axis", "expected"),
    [((), None, [0, 0, 1, 0]), ((0,), None, [0] * 4), ((2, 0), 1, [[0] * 4] * 2), ((0, 2), 1, [])],
)
def test_empty_and_0d(backend, shape, axis, expected):
    x = backend.array(np.full(shape, 5, np.float32))
    assert backend.run(BINS.count, x, axis=axis).tolist() == expected


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_float_sums_have_the_same_bits_at_any_thread_count(native_backend, axis, rng):
    x, weights = rng.uniform(0, 12, (2, 1000, 1100))
    sums = set()
    for threads in 1, 2, 5:
        with nb.config(threads=threads):
            found = BINS.count(x, weights=weights, axis=axis)
        sums.add(found.tobytes())
    assert len(sums) == 1
    assert_allclose(found, by_numpy(x, BINS.edges, weights, axis), rtol=1e-11)


@pytest.mark.parametrize("axis", [None, 1])
def test_masked_values_and_weights_are_left_out(numpy_backend, axis, rng):
    x, weights = (np.ma.masked_less(rng.integers(0, 12, (50, 900)), 2) for _ in range(2))
    present = ~x.mask * weights.filled(0)
    found = BINS.count(x, weights=weights, axis=axis)
    assert type(found) is np.ndarray
    assert_array_equal(found, by_numpy(x.data, BINS.edges, present, axis))


def test_nat_is_left_out(numpy_backend):
    bins = nb.Bins(np.array(["2031-01"], "M8[M]"))
    assert bins.count(np.array(["2030-12-31", "NaT", "2031-01-01"], "M8[D]")).tolist() == [1, 1]


def test_chunks_of_a_stream_add_up(rng):
    x = rng.uniform(0, 12, 1000)
    assert_array_equal(sum(map(BINS.count, np.split(x, [1, 1, 400]))), BINS.count(x))
