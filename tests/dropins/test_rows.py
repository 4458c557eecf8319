"""searchsorted and interp with other edges in each row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..methods.test_interp import TRAPS, check, hard_values
from ..support import hostile, oracle
from ..support.backends import where
from ..support.layouts import LAYOUTS

NAN, INF = np.nan, np.inf
DTYPES = ["bool", *hostile.INTEGERS, *hostile.FLOATS]


def by_row(function, *arrays, **options):
    return np.array([function(*row, **options) for row in zip(*arrays, strict=True)])


def check_pair(backend, rng, edge_dtype, dtype):
    families = "uniform", "past 2**53", "sentinels"
    edges = np.sort([np.resize(hostile.edges(rng, f, edge_dtype, 9), 9) for f in families])
    x = np.array([np.resize(hostile.probes(rng, row, dtype), 70) for row in edges])
    if backend.flushes:
        is_normal = hostile.is_normal(edges) & hostile.is_normal(edges, dtype)
        edges = np.sort(np.where(is_normal, edges, np.ones_like(edges)))
        x = np.where(hostile.is_normal(x), x, np.ones_like(x))
    for side, closed in ("left", "right"), ("right", "left"):
        found = nb.searchsorted(backend.array(edges), backend.array(x), side)
        assert_array_equal(backend.host(found), by_row(oracle.index, x, edges, closed=closed))


@pytest.mark.parametrize("edge_dtype", DTYPES)
def test_every_pair_of_dtypes_is_exact(numpy_backend, edge_dtype, rng):
    for dtype in DTYPES:
        check_pair(numpy_backend, rng, edge_dtype, dtype)


def test_mixed_dtypes_are_exact_in_every_library(backend, rng):
    width = 64 if backend.has("int64") else 32
    for pair in (f"int{width}", "float32"), ("float32", f"int{width}"), ("int8", "uint32"):
        check_pair(backend, rng, *pair)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int32", "int64", "uint64"])
def test_any_number_of_edges_and_values(native_backend, dtype, rng):
    for k in 1, 2, 3, 7, 13, 24, 25, 48, 49, 96, 97, 128, 129, 1000:
        for m in 1, 5, 64, 300:
            edges = np.sort(rng.integers(0, k, (2, k))).astype(dtype)
            x = rng.integers(0, k + 1, (2, m)).astype(dtype)
            for side in "left", "right":
                expected = by_row(np.searchsorted, edges, x, side=side)
                assert_array_equal(nb.searchsorted(edges, x, side), expected, strict=True)


@pytest.mark.parametrize("side", ["left", "right"])
def test_nan_sorts_last_as_in_numpy(backend, side):
    edges = np.float32([[0, 1, INF], [0, INF, NAN], [NAN] * 3, [-INF, 0, NAN]])
    x = np.float32([[-INF, 0, 2, INF, NAN]] * 4)
    found = backend.run(nb.searchsorted, backend.array(edges), backend.array(x), side=side)
    assert_array_equal(found, by_row(np.searchsorted, edges, x, side=side))


def test_leading_axes_broadcast_and_a_scalar_has_a_result_for_each_row(backend):
    edges = backend.array(np.float32([[[0, 2]], [[1, 5]]]))
    x = backend.array(np.float32([[1], [2], [3]]))
    found = backend.host(nb.searchsorted(edges, x))
    assert found.tolist() == [[[1], [1], [2]], [[0], [1], [1]]]
    assert backend.host(nb.interp(1.5, edges, [0, 8])).tolist() == [[6], [1]]
    assert nb.interp(x[:, :0], edges, [0, 8]).shape == (2, 3, 0)
    assert backend.host(nb.searchsorted(edges[..., :0], x)).tolist() == [[[0]] * 3] * 2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_long_calls_in_any_layout(layout, rng):
    x = LAYOUTS[layout](rng.random((3, 100, 900), np.float32))
    edges = np.asfortranarray(np.sort(rng.random((*x.shape[:-1], 40))))
    values = rng.random(edges.shape, np.float32)[..., ::-1]
    with nb.config(threads=2):
        slots, found = nb.searchsorted(edges, x), nb.interp(x, edges, values)
    rows = [array.reshape(-1, array.shape[-1]) for array in (x, edges, values)]
    assert_array_equal(slots, by_row(np.searchsorted, rows[1], rows[0]).reshape(x.shape))
    assert_allclose(found, by_row(np.interp, *rows).reshape(x.shape), 0, 1e-15, strict=True)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "float32", "float64"])
def test_interp_is_exact_on_knots_and_within_4_ulp_between(every_numpy_backend, dtype, rng):
    for family in "uniform", "past 2**53", "repeats":
        edges = hostile.edges(rng, family, dtype, 7)[:9]
        edges = edges[np.isfinite(edges) & hostile.is_normal(edges, dtype)]
        x, values = hard_values(rng, edges, dtype), rng.uniform(-2, 2, (2, edges.size))
        for row, heights in zip(nb.interp(x, edges[None], values), values, strict=True):
            check(row, x, edges, heights)


@where(lambda backend: backend.has("float64") and backend.library != "jax")
@pytest.mark.parametrize("trap", TRAPS)
def test_the_traps_of_interp(backend, trap):
    x, edges, values, expected = ([each] * 2 for each in TRAPS[trap])
    assert_array_equal(backend.run(nb.interp, *map(backend.array, (x, edges, values))), expected)


def test_padded_columns(backend):
    depths = backend.array(np.float32([[0, 10, 30], [0, 20, NAN], [5, NAN, NAN], [NAN] * 3]))
    heat = backend.array(np.float32([[9, 7, 3], [8, 4, NAN], [6, 0, 0], [1, 1, 1]]))
    wanted = backend.array(np.float32([-1, 5, 20, 25, NAN]))
    expected = [[9, 8, 5, 4, NAN], [8, 7, 4, 4, NAN], [6, 6, 6, 6, NAN], [NAN] * 5]
    assert_array_equal(backend.run(nb.interp, wanted, depths, heat), expected)
    expected = [[0, 8, 5, 4, NAN], [0, 7, 4, -1, NAN], [0, 6, -1, -1, NAN], [NAN] * 5]
    assert_array_equal(backend.run(nb.interp, wanted, depths, heat, left=0, right=-1), expected)


def test_times_masks_and_dask(numpy_backend):
    da = pytest.importorskip("dask.array")
    days = np.array([[0, 1, 3], [1, 2, "NaT"]], "M8[D]")
    hours = np.array([24, 36, 99, "NaT"], "M8[h]")
    assert nb.searchsorted(days, hours).tolist() == [[1, 2, 3, 3], [0, 1, 2, 2]]
    assert_array_equal(nb.interp(hours, days, [0, 4, 8]), [[4, 5, 8, NAN], [0, 2, 4, NAN]])
    edges = np.ma.masked_equal([[0.0, 2, 4], [0, 4, -9]], -9)
    x = np.ma.array([1, 3, 9], mask=[False, True, False])
    lazy = da.from_array(edges, chunks=1)
    for found in nb.interp(x, edges, [0, 4, 8]), nb.interp(x, lazy, [0, 4, 8]).compute():
        assert found.tolist() == [[2, None, 8], [1, None, 4]]
    assert nb.searchsorted(lazy, 3).compute().tolist() == [2, 1]
    assert nb.searchsorted(edges, da.arange(4, chunks=2))[1].compute().tolist() == [0, 1, 1, 1]


def test_gradients_reach_x_knots_and_values():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    arrays = [[0.5, 2.5, 9]], [[0, 1, 3], [0, 4, NAN]], [[1, 2, 7], [0, 8, NAN]]
    tensors = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in arrays]
    assert torch.autograd.gradcheck(nb.interp, tensors)
    assert torch.autograd.gradgradcheck(nb.interp, tensors)
    nb.interp(*tensors).sum().backward()
    found = jax.jit(jax.grad(lambda *a: nb.interp(*a).sum(), (0, 1, 2)))(*map(np.float32, arrays))
    for gradient, tensor in zip(found, tensors, strict=True):
        assert_allclose(gradient, tensor.grad, 1e-6)


ROWS, FAR = np.array([[0.0, 1], [2, 3]]), np.array([[0, 10**15]], "M8[D]")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nb.searchsorted(ROWS, np.ones((3, 2))), ValueError, r"v \(3, 2\) and a \(2, 2\)"),
        (lambda: nb.searchsorted(ROWS, 1, sorter=[0, 1]), ValueError, "sorter needs a 1-D"),
        (lambda: nb.searchsorted(ROWS, 1j), TypeError, "v must hold real numbers"),
        (lambda: nb.searchsorted(FAR, 1), TypeError, "cannot be compared"),
        (lambda: nb.searchsorted(FAR, np.datetime64(1, "ns")), ValueError, "a holds times"),
        (lambda: nb.searchsorted(np.ma.masked_equal([[1, 2]], 2), 1), ValueError, "a is masked"),
        (lambda: nb.interp(1, ROWS, [1, 2, 3]), ValueError, "rows of one length"),
        (lambda: nb.interp(1, ROWS, ROWS, period=5), ValueError, "period needs a 1-D"),
        (lambda: nb.interp(1, ROWS, [1j, 2]), TypeError, "fp must hold real"),
        (lambda: nb.interp(1, [[0, 1], [3, 2]], ROWS), ValueError, r"xp\[1, 1\] = 2 follows"),
        (lambda: nb.interp(1, [[NAN, 1]], ROWS), ValueError, "any NaN at its end"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
