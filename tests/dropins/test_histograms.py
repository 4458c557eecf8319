"""histogram with a number of bins, histogram2d and histogramdd."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where

N = 1_700_000_000_000_000_000


@pytest.mark.parametrize(
    ("x", "n_bins", "expected"),
    [
        ([N + 1, N + 10**9 + 1], 2, [1, 1]),
        ([N + 1, N + 2, N + 3], 2, [1, 2]),
        (np.array([0, 1, 8], "m8[s]"), 2, [2, 1]),
        (np.array(["2013-01-01", "NaT", "2013-01-09"], "M8[D]"), 4, [1, 0, 0, 1]),
        (np.float32([3e7, 3e7]), 3, [0, 2, 0]),
        (np.float16([-60000, 60000]), 2, [1, 1]),
        ([-1e308, 1e308], 2, [1, 1]),
    ],
)
def test_the_faults(x, n_bins, expected):
    assert nb.histogram(x, n_bins)[0].tolist() == expected


@pytest.mark.parametrize(
    "dtype", [*hostile.INTEGERS, *hostile.FLOATS, "longdouble", "M8[ns]", "m8[D]"]
)
def test_a_number_of_bins_loses_no_value(dtype, rng):
    plain = "int64" if dtype[0] in "mM" else dtype
    for family in hostile.FAMILIES:
        pool = hostile.edges(rng, family, plain, 12).view(dtype)
        pool = pool[np.isfinite(pool)]
        for x in pool, pool[:1], pool[-1:], pool[:2]:
            for bins in 1, 7, 300, "sturges", "sqrt":
                try:
                    with np.errstate(all="ignore"):
                        totals, edges = nb.histogram(x, bins)
                except ValueError as error:  # As NumPy's own tests demand.
                    assert "Too many bins" in str(error)  # noqa: PT017
                    assert dtype in ("float64", "longdouble")
                    assert 0 < x[-1] - x[0] < 2000 * np.spacing(abs(x).max())
                    continue
                assert totals.sum() == x.size
                assert totals.tolist() == oracle.histogram(x, edges)
            if x.size:
                assert nb.histogram2d(x, x[::-1], 3)[0].sum() == x.size


def test_a_range_is_exact():
    x = N + np.array([0, 1, 500_000, 10**6 + 1, 10**6 + 2])
    assert nb.histogram(x, 2, (N + 1, N + 10**6 + 1))[0].tolist() == [2, 1]
    times = x.view("M8[ns]")
    assert nb.histogram(times, 2, (times[1], times[3]))[0].tolist() == [2, 1]
    days = np.array(["2013-01-01", "2013-01-02", "2013-01-05"], "M8[D]")
    assert nb.histogram(days, 1, (np.datetime64("2013-01-01T12"), np.datetime64("2013-02")))[0] == 2


@where(lambda backend: backend.has("float32"))
def test_a_large_constant_in_any_library(backend):
    totals, edges = map(backend.host, nb.histogram(backend.array([3e7, 3e7], "float32"), 3))
    assert totals.sum() == 2
    assert np.all(np.diff(edges) > 0)


@pytest.mark.parametrize("dtype", ["uint8", "int64", "float16", "float32", "float64"])
def test_the_edges_are_numpys_wherever_numpy_can_make_them(dtype, rng):
    for _ in range(60):
        x = (rng.uniform(1, 9) * rng.lognormal(size=50)).clip(0, 200).astype(dtype)
        span = [None, (0, 50), (0.1, 7.3), (np.float32(0.1), np.float32(7.3))][rng.integers(4)]
        for bins in int(rng.integers(1, 40)), "auto", "fd", "scott", "doane":
            try:
                expected = np.histogram_bin_edges(x, bins, span)
            except ValueError:
                continue
            assert_array_equal(nb.histogram(x, bins, span)[1], expected, strict=True)
        assert_array_equal(
            nb.histogram2d(x, x, 5, [span] * 2)[1],
            np.histogram2d(x, x, 5, [span] * 2)[1],
            strict=True,
        )


def test_each_axis_keeps_its_own_dtype():
    assert nb.histogram2d([N - 1], [0.5], [[N - 9, N, N + 999], [0, 1]])[0].tolist() == [[1], [0]]
    times = np.array(["2013-01-01", "2013-03-01"], "M8[D]")
    assert nb.histogramdd([times, [0.5, 2]], 2)[0].tolist() == [[1, 0], [0, 1]]


def test_the_last_edge_of_each_axis_is_inside(backend):
    x = backend.array([0, 4])
    assert backend.run(lambda x: nb.histogram2d(x, x, [[0, 1, 4]] * 2)[0], x).tolist() == [
        [1, 0],
        [0, 1],
    ]


@pytest.mark.parametrize("density", [False, True])
def test_joint_histograms_are_numpys_in_any_library(backend, density, rng):
    sample, weights = rng.normal(size=(200, 3)).astype("f4"), rng.integers(1, 9, 200).astype("f4")
    bins, spans = [4, [-2, 0, 0.5, 3], 2], [None, None, (-1, 1)]
    totals, edges = nb.histogramdd(
        backend.array(sample), bins, spans, density, backend.array(weights)
    )
    expected, expected_edges = np.histogramdd(sample, bins, spans, density, weights)
    for ours, numpys in zip([totals, *edges], [expected, *expected_edges], strict=True):
        assert_allclose(backend.host(ours), numpys, 1e-5)


def test_joint_histograms_of_frames_lazy_arrays_and_traced_edges(rng):
    pd, da, jax = map(pytest.importorskip, ["pandas", "dask.array", "jax"])
    sample, edges = rng.integers(0, 9, (99, 2)).astype("f4"), np.float32([1, 2, 6, 8])
    expected = np.histogramdd(sample, [edges] * 2)[0]
    assert_array_equal(
        nb.histogramdd(pd.DataFrame(sample).convert_dtypes(), [edges] * 2)[0], expected
    )
    assert_array_equal(
        nb.histogramdd(da.from_array(sample, chunks=20), [edges] * 2)[0].compute(), expected
    )
    assert_array_equal(
        jax.jit(lambda x, edges: nb.histogram2d(*x.T, edges)[0])(sample, edges), expected
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nb.histogram2d([1, 2], [1]), "same length"),
        (lambda: nb.histogramdd([[1, 2], [1]]), "1-D and of one length"),
        (lambda: nb.histogramdd(np.ones((5, 3)), [2, 2]), "dimension of bins"),
        (lambda: nb.histogram2d([1], [1], 10**5), r"limit is 2\*\*31 - 1"),
        (lambda: nb.histogram2d([1], [1], weights=[1, 2]), "weights should have the same shape"),
        (lambda: nb.histogram2d([1], [1], [[0, 1], [2, 1]]), r"bins\[1\]\[1\] = 1 is below"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("package", ["astropy.units", "pint", "unyt"])
def test_a_range_is_converted_into_the_unit_of_the_data(package):
    module = pytest.importorskip(package)
    make = module.unyt_array if package == "unyt" else module.Quantity
    x, span = make(np.array([250.0, 750, 1500]), "m"), make(np.array([0.0, 1]), "km")
    for ends in span, (span[0], make(1000.0, "m")):
        assert np.asarray(nb.histogram(x, 2, ends)[0]).tolist() == [1, 1]
        assert np.asarray(nb.histogram2d(x, x, 2, [ends, span])[0]).tolist() == [[1, 0], [0, 1]]
    percent = make(np.array([20.0, 70, 150]), "percent")
    for ends in (0, 1), make(np.array([0.0, 100]), "percent"):
        assert np.asarray(nb.histogram(percent, 2, ends)[0]).tolist() == [1, 1]
    with pytest.raises(Exception, match=r"convert"):
        nb.histogram(x, 2, make(np.array([0.0, 1]), "s"))


def test_a_masked_end_of_a_range_is_refused():
    with pytest.raises(ValueError, match="range must not be masked"):
        nb.histogram([1.0, 2], 2, (0, np.ma.array(5, mask=True)))
