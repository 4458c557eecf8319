"""searchsorted and interp with other edges in each row."""

import tracemalloc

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
        assert_array_equal(
            backend.host(found), by_row(oracle.index, x, edges, closed=closed, nan="last")
        )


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


@pytest.mark.parametrize("edge_dtype", DTYPES[1:])
def test_rows_give_what_1d_knots_give(numpy_backend, edge_dtype, rng):
    for dtype in "int8", "int64", "uint64", "float16", "float32", "float64":
        rows = [hostile.edges(rng, f, edge_dtype, 6) for f in ("past 2**53", "any bits", "repeats")]
        rows = [row[np.isfinite(row)] for row in rows]
        edges = np.sort([np.resize(np.append(row, np.ones(1, row.dtype)), 6) for row in rows])
        x = np.array([rng.choice(hard_values(rng, row, dtype), 25) for row in edges])
        values = rng.uniform(-2, 2, edges.shape)
        found = nb.interp(x, edges, values)
        assert_allclose(found, by_row(nb.interp, x, edges, values), 0, 4e-15)
        is_rising = edges[:, 0] < edges[:, -1]  # Knots that are all equal count as increasing.
        reversed_ = nb.interp(x, edges[:, ::-1], values[:, ::-1])
        assert_array_equal(reversed_[is_rising], found[is_rising])
        for row in zip(found, x, edges, values, strict=True):
            check(*row)


@where(lambda backend: backend.has("float64") and backend.has("int64"))
def test_wide_integers_are_subtracted_before_they_are_rounded(backend):
    start, values = 17 * 10**17, backend.array([0, 1024.0])
    for x, knots, expected in (
        ([start + 100], np.float64([[start, start + 1024]]), 100),
        ([float(start)], [[start - 100, start + 924]], 100),
    ):
        assert backend.run(nb.interp, backend.array(x), backend.array(knots), values) == expected


@where(lambda backend: not backend.flushes and backend.has("float64"))
def test_subnormal_knots(backend):
    arrays = map(backend.array, ([1e-323], [[0, 1.5e-323]], [0, 3.0]))
    assert backend.run(nb.interp, *arrays) == 2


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


def test_each_row_runs_either_way_with_padding_at_either_end(backend):
    knots = [[0, 2, 4, NAN], [NAN, 0, 2, 4], [4, 2, 0, NAN], [NAN, 4, 2, 0], [NAN, 4, 0, NAN]]
    values = [[1, 3, 9, 0], [NAN, 1, 3, 9], [9, 3, 1, INF], [0, 9, 3, 1], [0, 9, 1, 0]]
    arrays = [backend.array(np.float32(each)) for each in ([-INF, 0, 1, 4, INF], knots, values)]
    assert backend.run(nb.interp, *arrays).tolist() == [[1, 1, 2, 9, 9]] * 4 + [[1, 1, 3, 9, 9]]
    found = backend.run(nb.interp, *arrays, left=-1, right=-2)
    assert found.tolist() == [[-1, 1, 2, 9, -2]] * 4 + [[-1, 1, 3, 9, -2]]


def test_a_row_in_no_order_raises_or_else_gives_nan(backend):
    knots = [[0, 1, 2], [0, 2, 1], [0, NAN, INF]]
    arrays = [backend.array(np.float32(each)) for each in ([0.5], knots, [0, 2, 4])]
    if not backend.is_on_device:
        with pytest.raises(ValueError, match=r"xp\[1, 2\] = 1.0 follows xp\[1, 1\] = 2.0"):
            nb.interp(*arrays)
    if backend.is_on_device or backend.library == "jax":
        assert_array_equal(backend.run(nb.interp, *arrays), [[1], [NAN], [NAN]])


def test_many_curves_share_one_row_of_knots(backend):
    x, values = backend.array([1.0, 5]), backend.array([[0.0, 4], [8, 6]])
    for knots in [0.0, 2], [[0.0, 2]]:
        assert backend.run(nb.interp, x, backend.array(knots), values).tolist() == [[2, 4], [7, 6]]
    found = nb.interp(x, backend.array([0.0, 2]), values, period=4)
    assert backend.host(found).tolist() == [[2, 2], [7, 7]]


def test_broadcast_rows_give_what_expanded_ones_give(backend, rng):
    shapes = (2, 1, 3, 5), (1, 4, 3, 6), (2, 4, 1, 6)
    x, knots, values = (np.sort(rng.random(shape, np.float32)) for shape in shapes)
    expanded = [np.broadcast_to(a, (2, 4, 3, a.shape[-1])) for a in (x, knots, values)]
    found = backend.run(nb.interp, *map(backend.array, (x, knots, values)))
    assert_array_equal(found, backend.run(nb.interp, *map(backend.array, expanded)))
    found = backend.run(nb.searchsorted, backend.array(knots), backend.array(x))
    assert_array_equal(found, (knots[..., None, :] < x[..., None]).sum(-1))


@pytest.mark.parametrize("shape", [(1, 1, 10_000), (2, 1, 10_000)])
def test_a_shared_row_is_never_expanded(numpy_backend, shape, rng):
    x, knots = rng.random((2, 10_000, 4)), np.sort(rng.random(shape))
    tracemalloc.start()
    try:
        nb.interp(x, knots, knots), nb.searchsorted(knots, x)
        assert tracemalloc.get_traced_memory()[1] < 32e6
    finally:
        tracemalloc.stop()


def test_nor_is_it_expanded_for_a_gradient():
    torch = pytest.importorskip("torch")
    x, knots = torch.rand(2000, 4), torch.linspace(0, 1, 1000)[None].requires_grad_()
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        nb.interp(x, knots, knots).sum().backward()
    assert 0 < sum(max(event.self_cpu_memory_usage, 0) for event in profile.events()) < 32e6


@pytest.mark.parametrize("start", [0, 2**62])
def test_masked_integers_are_padding(start):
    knots = np.ma.array([[start + 1, start + 3, 0]], mask=[[0, 0, 1]])
    if start and np.finfo(np.longdouble).nmant < 63:
        pytest.skip("longdouble is no wider than float64")
    assert nb.searchsorted(knots, [start + 3, start + 4]).tolist() == [[1, 2]]
    values = np.ma.array([[2, 4, 9]], mask=knots.mask)
    assert nb.interp([start + 2, start + 9], knots, values).tolist() == [[3, 4]]


def test_times_masks_and_dask(numpy_backend):
    da = pytest.importorskip("dask.array")
    days = np.array([[0, 1, 3], [1, 2, "NaT"]], "M8[D]")
    hours = np.array([24, 36, 99, "NaT"], "M8[h]")
    assert nb.searchsorted(days, hours).tolist() == [[1, 2, 3, 3], [0, 1, 2, 2]]
    assert_array_equal(nb.interp(hours, days, [0, 4, 8]), [[4, 5, 8, NAN], [0, 2, 4, NAN]])
    assert_array_equal(nb.interp(hours, days[:, ::-1], [8, 4, 0]), [[4, 5, 8, NAN], [0, 2, 4, NAN]])
    edges = np.ma.masked_equal([[0.0, 2, 4], [0, 4, -9]], -9)
    x = np.ma.array([1, 3, 9], mask=[False, True, False])
    lazy = da.from_array(edges, chunks=1)
    for found in nb.interp(x, edges, [0, 4, 8]), nb.interp(x, lazy, [0, 4, 8]).compute():
        assert found.tolist() == [[2, None, 8], [1, None, 4]]
    assert nb.searchsorted(lazy, 3).compute().tolist() == [2, 1]
    assert nb.searchsorted(edges, da.arange(4, chunks=2))[1].compute().tolist() == [0, 1, 1, 1]


def test_gradients_reach_x_knots_and_values():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    arrays = [[0.5, 2.5, 9]], [[0, 1, 3], [NAN, 4, 0]], [[1, 2, 7], [NAN, 8, 0]]
    tensors = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in arrays]
    assert torch.autograd.gradcheck(nb.interp, tensors)
    assert torch.autograd.gradgradcheck(nb.interp, tensors)
    nb.interp(*tensors).sum().backward()
    found = jax.jit(jax.grad(lambda *a: nb.interp(*a).sum(), (0, 1, 2)))(*map(np.float32, arrays))
    for gradient, tensor in zip(found, tensors, strict=True):
        assert_allclose(gradient, tensor.grad, 1e-6)


@pytest.mark.parametrize("width", [2e-25, 1, 2e25])
def test_gradients_on_knots_of_any_distance(width):
    """On the last knot, the slope is that of the last segment."""
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    arrays = np.float32([0, 0.25, 1, 2]) * width, np.float32([0, width]), np.float32([1, 5])
    expected = np.array([4, 4, 4, 0]) / width, np.array([-7, -5]) / width, [1.75, 2.25]
    tensors = [torch.from_numpy(array).requires_grad_() for array in arrays]
    in_torch = torch.autograd.grad(nb.interp(*tensors).sum(), tensors)
    in_jax = jax.jit(jax.grad(lambda *a: nb.interp(*a).sum(), (0, 1, 2)))(*arrays)
    for found, wanted in zip([*in_torch, *in_jax], expected * 2, strict=True):
        assert_allclose(found, wanted, 1e-6)


ROWS, FAR = np.array([[0.0, 1], [2, 3]]), np.array([[0, 10**15]], "M8[D]")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nb.searchsorted(ROWS, np.ones((3, 2))), ValueError, r"v \(3, 2\) and a \(2, 2\)"),
        (lambda: nb.searchsorted(ROWS, 1, sorter=[0, 1]), ValueError, "sorter needs a 1-D"),
        (lambda: nb.searchsorted(ROWS, 1j), TypeError, "v must hold real numbers"),
        (lambda: nb.searchsorted(FAR, 1), TypeError, "cannot be compared"),
        (lambda: nb.searchsorted(FAR, np.datetime64(1, "ns")), ValueError, "a holds times"),
        (lambda: nb.interp(1, ROWS, [1, 2, 3]), ValueError, "rows of one length"),
        (lambda: nb.interp(1, ROWS, ROWS, period=5), ValueError, "period needs a 1-D"),
        (lambda: nb.interp(1, [0, 2, np.nan], [0, 1, 2], period=5), ValueError, "must be finite"),
        (lambda: nb.interp(1, ROWS, [1j, 2]), TypeError, "fp must hold real"),
        (
            lambda: nb.interp(1, [[1, 1, 1], [3, 1, 2]], [1] * 3),
            ValueError,
            r"xp\[1, 2\] = 2 follows",
        ),
        (lambda: nb.interp(1, [[0, NAN, 1]], [1] * 3), ValueError, "any NaN at its ends"),
        (lambda: nb.interp([], [[0, 2, 1]], [1] * 3), ValueError, "increasing or decreasing"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
