"""digitize, searchsorted and histogram, beside NumPy's."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.internals import native
from ..support.spies import without_fast_path

NUMERIC = ["bool", *hostile.INTEGERS, *hostile.FLOATS, "longdouble"]
SIDES = {"left": "right", "right": "left"}  # The `side` that goes with each `closed`.


@pytest.mark.parametrize("name", ["digitize", "searchsorted", "histogram"])
def test_signatures_are_numpys(name):
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert parameters(getattr(nb, name)) == parameters(getattr(np, name))


# NumPy itself warns when it casts a signalling NaN.
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize("edge_dtype", NUMERIC)
def test_small_calls_are_exact_for_every_pair_of_dtypes(edge_dtype, rng, closed):
    for dtype in NUMERIC:
        for family in "uniform", "past 2**53", "sentinels":
            edges = hostile.edges(rng, family, edge_dtype, 9)
            x = hostile.probes(rng, edges, dtype)
            expected, right = oracle.index(x, edges, closed, nan="last"), closed == "right"
            assert_array_equal(nb.searchsorted(edges, x, SIDES[closed]), expected, strict=True)
            assert_array_equal(nb.digitize(x, edges, right), expected, strict=True)
            if edges[0] < edges[-1]:
                assert_array_equal(nb.digitize(x, edges[::-1], right), edges.size - expected)
            assert nb.histogram(x, edges)[0].tolist() == oracle.histogram(x, edges)


@pytest.mark.parametrize("dtype", ["uint8", "int64", "float32", "float64", "M8[s]"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_searchsorted_is_numpys_for_one_dtype(numpy_backend, dtype, side, rng):
    missing = np.array(["NaT" if dtype == "M8[s]" else np.nan] * 2 * (dtype[0] in "fM"), dtype)
    for n_edges in 0, 1, 2, 50:
        pool = np.append(hostile.any_bits(rng, dtype, 20), missing)
        edges, x = np.sort(rng.choice(pool, n_edges)), rng.choice(pool, (7, 9)).T
        found = nb.searchsorted(edges, x, side)
        assert_array_equal(found, np.searchsorted(edges, x, side), strict=True)
        assert found.flags.c_contiguous
        shuffled = rng.permutation(edges)
        assert_array_equal(nb.searchsorted(shuffled, x, side, np.argsort(shuffled)), found)


def test_results_are_in_the_library_of_the_values(backend):
    x, edges = backend.array([[0.5, 4], [10, np.nan]]), backend.array([1, 4, 10])
    assert backend.host(nb.searchsorted(edges, x)).tolist() == [[0, 1], [2, 3]]
    assert backend.host(nb.searchsorted([4, 10, 1], x, sorter=[2, 0, 1])).tolist() == [
        [0, 1],
        [2, 3],
    ]
    assert backend.host(nb.digitize(x, edges)).tolist() == [[0, 2], [3, 3]]
    assert backend.host(nb.digitize(x, [10, 4, 1])).tolist() == [[3, 1], [0, 0]]
    totals, returned = nb.histogram(x, [1, 4, 10])
    assert backend.host(totals).tolist() == [0, 2]
    assert backend.host(returned).tolist() == [1, 4, 10]


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_scalars_give_scalars(engine):
    with nb.config(engine=engine):
        for x in 4.5, np.float32(4.5), np.array(4.5):
            for found in nb.digitize(x, [1, 4]), nb.searchsorted([1, 4], x), nb.digitize(x, [9, 5]):
                assert type(found) is np.intp
                assert found == 2


def test_a_list_of_edges_is_not_rounded():
    assert nb.digitize([2**53, 2**53 + 1], [0.5, 2**53 + 1]).tolist() == [1, 2]
    assert nb.searchsorted([1, 2**63 + 1], np.uint64([2**63]), "right").tolist() == [1]


def test_masks_are_kept():
    x = np.ma.masked_equal([0, 4, 11], 4)
    assert nb.digitize(x, [1, 4]).tolist() == nb.searchsorted([1, 4], x).tolist() == [0, None, 2]
    assert nb.histogram(x, 2)[0].tolist() == [1, 1]


def test_a_table_is_built_only_when_it_repays(monkeypatch, rng):
    built, locator = [], native.kernels().Locator

    def spy(*arguments):
        built.extend([1] * bool(arguments[-1]))
        return locator(*arguments)

    monkeypatch.setattr(native.kernels(), "Locator", spy)
    edges, x = np.sort(rng.random(100)), rng.random(10**6)
    for function in nb.digitize, nb.histogram, lambda x, edges: nb.searchsorted(edges, x):
        with without_fast_path():
            function(x[:30], edges)
        assert not built
        function(x, edges)
        assert built.pop()


def test_changed_edges_take_effect(rng):
    edges, x = np.sort(rng.random(100)), rng.random(200_000)
    nb.digitize(x, edges)
    edges *= 0.5
    assert_array_equal(nb.digitize(x, edges), np.digitize(x, edges))


def test_searchsorted_survives_unsorted_edges(backend):
    found = backend.host(nb.searchsorted([5, np.nan, 1, 9, -3], backend.array([-9.0, 2, 99])))
    assert ((found >= 0) & (found <= 5)).all()


def test_what_only_numpy_has_goes_to_numpy():
    assert nb.searchsorted(["a", "c"], ["b"]).tolist() == [1]
    assert nb.searchsorted([1j, 1 + 1j], [1]).tolist() == [1]
    assert nb.searchsorted([0, 2**71], [2**70]).tolist() == [1]
    assert nb.histogram([0, 1], 2, weights=[1j, 2])[0].tolist() == [1j, 2]
    assert nb.histogram([0, 1], 1, weights=np.array([1, 2], "m8[s]"))[0] == np.timedelta64(3, "s")
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match="NumPy only"):
        nb.searchsorted(["a"], torch.zeros(1))
    with pytest.raises(TypeError, match="NumPy only"):
        nb.histogram(torch.zeros(1), weights=torch.ones(1) * 1j)


@pytest.mark.parametrize(
    ("bins", "span"), [(10, None), (7, (-1, 1)), ("auto", None), ([-2, 0, 0.1, 3], None)]
)
@pytest.mark.parametrize("density", [False, True])
def test_histogram_is_numpys(backend, bins, span, density, rng):
    x = rng.normal(size=(20, 30)).astype(np.float32)
    if bins == "auto" and backend.is_on_device:
        with pytest.raises(TypeError, match="host memory"):
            nb.histogram(backend.array(x), bins)
        return
    weights = None if bins == "auto" else rng.integers(1, 9, x.shape).astype(np.float32)
    own = None if weights is None else backend.array(weights)
    found = nb.histogram(backend.array(x), bins, span, density, own)
    expected = np.histogram(x, bins, span, density, weights)
    for ours, numpys in zip(found, expected, strict=True):
        assert_allclose(backend.host(ours), numpys, rtol=1e-6)


def test_density_survives_widths_that_overflow():
    assert nb.histogram([0], np.int8([-100, 100]), density=True)[0] == 1 / 200
    assert nb.histogram([0], np.float16([-60000, 60000]), density=True)[0] == 1 / 120_000


@pytest.mark.parametrize("edges", [[], [1]])
def test_a_histogram_with_no_bins_is_empty(numpy_backend, edges):
    assert nb.histogram([1.0], edges)[0].shape == (0,)


JAX_DTYPES = ["uint8", "int32", "uint32", "int64", "uint64", "float16", "float32", "float64"]


# digitize and histogram only build on the search, and take long to compile.
WHOLE_PAIRS = {("float32", "int64"), ("int32", "float64")}


@pytest.mark.parametrize("edge_dtype", JAX_DTYPES)
def test_traced_edges_are_searched_exactly(edge_dtype, rng):
    jax = pytest.importorskip("jax")

    def both_sides(x, edges):
        return nb.searchsorted(edges, x), nb.searchsorted(edges, x, "right")

    def all_three(x, edges):
        down = nb.digitize(x, edges[::-1])
        return nb.searchsorted(edges, x), nb.digitize(x, edges), down, nb.histogram(x, edges)[0]

    families = ("past 2**53", "uniform", "sentinels")
    edges = np.sort(np.concatenate([hostile.edges(rng, f, edge_dtype, 9) for f in families]))
    with jax.enable_x64(True):
        turn = JAX_DTYPES.index(edge_dtype) % 2
        for dtype in [("int64", "float64"), ("int32", "uint64", "float32")][turn]:
            own = edges[hostile.is_normal(edges) & hostile.is_normal(edges, dtype)]
            x = hostile.probes(rng, own, dtype)
            x = x[hostile.is_normal(x)]
            if (dtype, edge_dtype) not in WHOLE_PAIRS:
                left, right = jax.jit(both_sides)(x, own)
                assert_array_equal(left, oracle.index(x, own, "right", nan="last"))
                assert_array_equal(right, oracle.index(x, own, "left", nan="last"))
                continue
            left, right, down, totals = jax.jit(all_three)(x, own)
            assert_array_equal(left, oracle.index(x, own, "right", nan="last"))
            assert_array_equal(right, oracle.index(x, own, "left", nan="last"))
            assert_array_equal(down, own.size - right)
            assert totals.tolist() == oracle.histogram(x, own)


def test_values_are_never_rounded_to_meet_traced_edges():
    jax = pytest.importorskip("jax")
    edges = jax.numpy.float32([0.1])
    assert jax.jit(lambda edges: nb.searchsorted(edges, 0.5))(edges) == 1
    with pytest.raises(TypeError, match="would round"):
        jax.jit(lambda edges: nb.searchsorted(edges, 0.1))(edges)


@pytest.mark.parametrize("dtype", ["int8", "uint32", "int32", "float16", "float32"])
@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_small_calls_in_other_libraries_give_numpys_answers(library, dtype, rng):
    xp, edges = pytest.importorskip(library), hostile.edges(rng, "sentinels", dtype, 9)
    edges = edges[hostile.is_normal(edges)]
    x = hostile.probes(rng, edges, dtype)
    x = x[hostile.is_normal(x)]
    assert_array_equal(
        nb.digitize(xp.asarray(x), xp.asarray(edges)), oracle.index(x, edges, nan="last")
    )
    for each in edges, np.append(edges, x[x != x]):
        for side in SIDES:
            found = nb.searchsorted(xp.asarray(each), xp.asarray(x)[::2], side)
            assert_array_equal(np.asarray(found), np.searchsorted(each, x[::2], side))
