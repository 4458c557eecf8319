"""interp, on Bins and FeatureBins and as a drop-in."""

import bisect
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from ..support.layouts import LAYOUTS

N, INF, NAN = 1_700_000_000_000_000_000, np.inf, np.nan


def check(found, x, edges, values):
    """Exact on an edge; else between its neighbours, within 4 ulp, and monotone as they are."""
    knots, heights, previous = oracle.exact(edges), oracle.exact(values), {}
    for at, y in sorted(zip(oracle.exact(x), oracle.exact(found), strict=True)):
        slot = bisect.bisect_right(knots, at)
        if slot in (0, len(knots)) or knots[slot - 1] == at:
            assert y == heights[max(slot - 1, 0)]
            continue
        (e0, e1), (v0, v1) = knots[slot - 1 : slot + 1], heights[slot - 1 : slot + 1]
        assert min(v0, v1) <= y <= max(v0, v1)
        ulp = (
            Fraction(*np.spacing(np.abs(values[slot - 1 : slot + 1]).max() / 2).as_integer_ratio())
            * 2
        )
        assert abs(y - (v0 + Fraction(at - e0) / (e1 - e0) * (v1 - v0))) <= 4 * ulp
        assert (y - previous.get(slot, y)) * (v1 - v0) >= 0
        previous[slot] = y


def hard_values(rng, edges, dtype):
    x = hostile.probes(rng, edges, dtype)
    with np.errstate(all="ignore"):
        wide = edges.astype(np.longdouble)
        shares = rng.choice([0.5, *rng.random(3)], (6, 1))
        inner = (wide[:-1] * (1 - shares) + wide[1:] * shares).ravel()
        x = np.concatenate([x, hostile.probes(rng, inner, dtype, 0)])
    return x[(x == x) & hostile.is_normal(x)]


def compiles(backend):
    """Such a back end takes a second for each dtype and shape, so it gets few of them."""
    return backend.library == "jax" or backend.is_emulated


def is_affordable(backend, dtype):
    is_default = backend.engine in ("auto", "cuda") or str(backend) == "jax-portable-x64"
    return not compiles(backend) or (is_default and dtype in ("int64", "float32"))


@where(is_affordable)
@pytest.mark.parametrize("dtype", ["uint8", "int32", "int64", "uint64", "float32", "float64"])
def test_it_is_exact_on_edges_and_within_4_ulp_between(every_backend, dtype, rng):
    real = "float64" if every_backend.has("float64") else "float32"
    families = ["past 2**53", "uniform", "any bits", "repeats", "adjacent"]
    for family in families[: 1 if compiles(every_backend) else 5]:
        edge_dtypes = rng.choice(["float64", "int64", "uint64", "float32"]), dtype
        for edge_dtype in edge_dtypes[: 1 if every_backend.library == "jax" else 2]:
            edges = hostile.edges(rng, family, edge_dtype, 7)[:9]
            edges = edges[np.isfinite(edges) & hostile.is_normal(edges, dtype)]
            values = (rng.choice([-1, 1], edges.size) * rng.uniform(1, 2, edges.size)).astype(real)
            values *= rng.choice([1, 1e-9, np.finfo(real).max / 2]).astype(real)
            x, bins = (
                hard_values(rng, edges, dtype),
                nb.Bins(edges, closed=rng.choice(["left", "right"])),
            )
            check(
                every_backend.run(bins.interp, every_backend.array(x), every_backend.array(values)),
                x,
                edges,
                values,
            )


@pytest.mark.parametrize("edge_unit", ["M", "D", "ns"])
@pytest.mark.parametrize("unit", ["D", "s", "ns"])
def test_times_of_mixed_units(numpy_backend, edge_unit, unit, rng):
    edges = np.sort(rng.integers(0, 10**17, 6)).view("M8[ns]").astype(f"M8[{edge_unit}]")
    x = np.append(rng.integers(0, 10**17, 50).view("M8[ns]"), edges.astype("M8[ns]")).astype(
        f"M8[{unit}]"
    )
    values = rng.normal(size=6)
    check(nb.Bins(edges).interp(x, values), x, edges, values)
    assert np.isnan(nb.interp(np.datetime64("NaT", unit), edges, values))


TRAPS = {
    "a knot beside infinity": ([5.0, 6], [0, 5, 7], [1, 3, INF], [3, INF]),
    "repeated knots": ([2, 3, 4], [2, 2, 4, 4], [1.0, 5, 7, 9], [5, 6, 9]),
    "the slope overflows": ([1], [0, 2], [-1e308, 1e308], [0]),
    "the width overflows": ([0.0], [-1e308, 1e308], [0.0, 2], [1]),
    "nanosecond knots": ([N + 100], [N, N + 400], [0.0, 4], [1]),
    "infinite knots": ([-INF, -9, 9, INF], [-INF, 0, 1, INF], [1.0, 2, 3, 4], [1, 2, 3, 4]),
    "far from a finite knot": ([-1e308], [-INF, 1e308], [0.0, 3], [3]),
    "one knot": ([0.0, 1, 2, NAN], [1], [7.0], [7, 7, 7, NAN]),
}


@where(lambda backend: backend.has("float64") and backend.has("int64"))
@pytest.mark.parametrize("trap", TRAPS)
def test_the_traps(backend, trap):
    x, edges, values, expected = TRAPS[trap]
    if backend.library == "jax":  # In one shape, so that it compiles once for each dtype.
        x, expected = (np.resize(each, 4) for each in (x, expected))
        edges, values = (np.pad(each, (0, 4 - len(each)), "edge") for each in (edges, values))
    x, table = backend.array(x), backend.array(values)
    assert_array_equal(backend.host(nb.Bins(edges).interp(x, table)), expected)
    assert_array_equal(backend.host(nb.interp(x, edges, table)), expected)
    with nb.config(engine="auto"):  # Under a JIT, these knots are traced.
        assert_array_equal(backend.run(nb.interp, x, backend.array(edges), table), expected)


@where(lambda backend, dtype: not backend.is_emulated or dtype in ("float16", "float32"))
@pytest.mark.parametrize(
    "dtype", ["int16", "float16", "bfloat16", "float32", "float64", "longdouble"]
)
def test_the_values_set_the_dtype_and_the_options_the_rest(backend, dtype):
    x, values = backend.array([-1, 0, 1, 4, 5, NAN], "float32"), backend.array([2, 6], dtype)
    found = nb.Bins([0, 4]).interp(x, values, left=-1, right=9, fill=0.5)
    assert found.dtype == values.dtype or dtype == "int16"
    assert backend.host(found).tolist() == [-1, 2, 3, 6, 9, 0.5]


def test_features(backend):
    bins, x = nb.FeatureBins([[0, 2], [1], [0, 1, 5]]), backend.array([[1, 1, 3], [NAN, 9, 0.5]])
    for values in [[0.0, 4], [7.0], [1.0, 2, 4]], np.array([[0.0, 4, 0], [7, 0, 0], [1, 2, 4]]):
        assert_array_equal(
            backend.run(lambda x, v=values: bins.interp(x, v), x), [[2, 7, 3], [NAN, 7, 1.5]]
        )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_long_calls_in_any_layout_and_in_place(numpy_backend, layout, rng):
    edges, values = np.sort(rng.random(99)), rng.random(99)
    x = LAYOUTS[layout](rng.random((5, 300, 200), np.float32))
    expected = np.interp(x, edges, values)
    with nb.config(threads=2):
        assert_allclose(nb.interp(x, edges, values), expected, 0, 1e-15, strict=True)
        if x.flags.writeable:
            assert nb.Bins(edges).interp(x, values, out=x) is x
            assert_allclose(x, expected, 1e-7)


def test_an_infinite_period(numpy_backend):
    x, edges, values = [1, 5, 9], [0, 4, 8], [0, 4, 1.0]
    assert nb.interp(x, edges, values, period=INF).tolist() == [1, 3.25, 1]


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_a_bare_constant_beside_percent_means_what_it_does_to_numpy(library):
    module = pytest.importorskip(library)
    percent = module.UnitRegistry().percent if library == "pint" else module.percent
    arguments = [-1.0], [0, 1], np.array([0.0, 100]) * percent
    assert nb.interp(*arguments, left=0.5) == np.interp(*arguments, left=0.5)


def test_options_are_converted_into_the_unit_of_the_table():
    u = pytest.importorskip("astropy.units")
    x, table, half = [0, 20, NAN], [1, 2, 3] * u.barn, 500 * u.mbarn
    options = {"left": half, "right": 2 * half, "fill": 3 * half}
    assert nb.Bins([1, 4, 10]).interp(x, table, **options).tolist() == [0.5, 1, 1.5]
    found = nb.FeatureBins([[1, 4, 10]] * 3).interp(x, [table] * 3, **options)
    assert found.tolist() == [0.5, 1, 1.5]
    for knots in [1, 4, 10], [[1, 4, 10]]:
        found = nb.interp(x[:2], knots, table, left=half, right=2 * half)
        assert found.to_value(u.barn).ravel().tolist() == [0.5, 1]
    assert nb.interp([1500] * u.m, [0, 500] * u.m, [0, 8], period=1 * u.km) == 8
    assert nb.interp([1500], [0, 500] * u.m, [0, 8], period=1 * u.km) == 8


@pytest.mark.parametrize("n_knots", [3, 5000])
def test_decreasing_knots(backend, n_knots):
    knots, values = (backend.array(np.arange(n_knots, 0, -1) * k, "float32") for k in (1, 10))
    x = backend.array([0, 1.5, 1e4], "float32")
    assert backend.host(nb.interp(x, knots, values)).tolist() == [10, 15, 10 * n_knots]
    assert backend.run(nb.interp, x, knots, values, left=-1, right=-2).tolist() == [-1, 15, -2]


def test_knots_in_no_order_are_refused(backend):
    x = backend.array([1.0])
    for knots in [0, 4, 3], [4, 0, 3], [0, NAN, 3]:
        with pytest.raises(ValueError, match="xp must be in increasing or decreasing order"):
            nb.interp(x, backend.array(knots, "float32"), backend.array([1.0, 2, 3]))
    with pytest.raises(ValueError, match="is all NaN"):
        nb.interp(x, [NAN], [1])


def test_dask_takes_a_nan_knot_as_numpy_does():
    x = pytest.importorskip("dask.array").from_array(np.array([1.5, 3]))
    assert_array_equal(nb.interp(x, [1, 2, NAN], [1.0, 2, 9]).compute(), [1.5, NAN])


@pytest.mark.parametrize("x", [0.5, np.ma.array([0.5])])
def test_the_order_of_many_knots_is_checked_for_one_value_too(x):
    knots = np.arange(100_000.0)
    knots[70_000] = 0
    with pytest.raises(ValueError, match="xp must be in increasing or decreasing order"):
        nb.interp(x, knots, knots)


def test_beside_a_nan_knot_of_one_curve_the_result_is_nan_as_in_numpy(numpy_backend):
    x, values = [0, 1.5, 3], np.array([5.0, 10, 20])
    assert_array_equal(nb.interp(x, [1, 2, NAN], values), [5, 7.5, NAN])
    assert_array_equal(nb.interp(x, [NAN, 2, 1], values), [20, 15, NAN])
    assert_array_equal(nb.interp(x, [NAN, 1, 2], values), [NAN, 15, 20])
    assert_array_equal(nb.interp(x, [NAN, 1, 2], values, left=0), [0, 15, 20])


def test_a_result_does_not_depend_on_the_size_of_its_call(numpy_backend, rng):
    bins, x = nb.Bins(np.sort(rng.random(30))), rng.uniform(-0.1, 1.1, 500)
    for values in rng.random(30), rng.random((30, 2)):
        assert_array_equal(bins.interp(x[:20], values), bins.interp(x, values)[:20])


def test_dask_arrays_of_unknown_length():
    x = pytest.importorskip("dask.array").arange(5.0, chunks=2)
    x = x[x != 2]
    assert nb.interp(x, [0, 4], [0, 8]).compute().tolist() == [0, 2, 6, 8]
    assert nb.interp(x, [[0, 4], [0, 2]], [0, 8])[1].compute().tolist() == [0, 4, 8, 8]
    assert nb.searchsorted([1, 3], x).compute().tolist() == [0, 0, 1, 2]
    assert nb.digitize(x, [3, 1]).compute().tolist() == [2, 1, 0, 0]


def test_lazy_and_periodic(rng):
    da, torch = pytest.importorskip("dask.array"), pytest.importorskip("torch")
    x, edges, values = rng.uniform(-900, 900, 50), rng.uniform(0, 700, 9), rng.random(9)
    expected = np.interp(x, edges, values, period=360)
    assert_allclose(
        nb.interp(da.from_array(x, chunks=7), edges, values, period=360).compute(), expected
    )
    assert_allclose(
        nb.interp(*map(torch.from_numpy, (x, edges, values)), period=360).numpy(), expected
    )
    assert nb.interp([N + 1], [0, 4], [0, 4], period=10) == 1


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* is deprecated")  # In its forward mode.
def test_knots_get_a_gradient_in_torch():
    torch = pytest.importorskip("torch")
    arrays = [[-1, 0.3], [1, 1.9], [3.5, 9]], [0, 2, 5], [1, 1, 4]
    tensors = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in arrays]
    assert torch.autograd.gradcheck(nb.interp, tensors, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nb.Bins([]).interp([1], []), ValueError, "at least one edge"),
        (
            lambda: nb.FeatureBins([[1], []]).interp([1, 1], [[1], []]),
            ValueError,
            "feature 1 has none",
        ),
        (
            lambda: nb.Bins([1, 2]).interp([1], [1, 2, 3]),
            ValueError,
            "2 entries, one for each edge",
        ),
        (lambda: nb.Bins([1]).interp([1], [1j]), TypeError, "values must be real"),
        (
            lambda: nb.Bins([1]).interp([1], [1], out=np.zeros(1, int)),
            TypeError,
            "out must be of a float",
        ),
        (lambda: nb.Bins([1]).interp([1], [1], left="a"), TypeError, "left must be a number"),
        (lambda: nb.Bins([1]).interp([1], np.float16([1]), right=1e9), ValueError, "right="),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
