"""Bins and FeatureBins as values: their edges, equality, and from_quantiles."""

import copy
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import oracle
from ..support.backends import where
from ..support.internals import placement_of


@pytest.mark.parametrize(
    ("edges", "dtype"),
    [
        ([1, 2], "int64"),
        ([1.0, 2**60 + 1], "int64"),
        ([1, 2**63 + 1], "uint64"),
        ([-1, 2**63], "float64"),
        ([0.5, 2], "float64"),
        ([-math.inf, 3], "float64"),
        ([Fraction(1, 4)], "float64"),
        ((), "int64"),
    ],
)
def test_a_sequence_takes_the_first_dtype_that_holds_it(edges, dtype):
    found = nb.Bins(edges).edges
    assert found.dtype == dtype
    assert found.tolist() == list(edges)


@pytest.mark.parametrize(
    "edges",
    [[0.5, 2**53 + 1], [-1, 2**63 + 1], [10**400], [Fraction(1, 3)], [0.5, np.array(2**53 + 1)]],
)
def test_a_sequence_is_never_rounded(edges):
    with pytest.raises(ValueError, match="exactly"):
        nb.Bins(edges)


def test_edges_are_copied_and_cannot_be_changed(backend):
    edges = backend.array([1.0, 4])
    bins = nb.Bins(edges)
    if backend.is_mutable:
        with placement_of(edges).context():
            edges[0] = 3.0
    assert bins.edges.tolist() == [1, 4]
    with pytest.raises(ValueError):
        bins.edges.flags.writeable = True
    with pytest.raises(AttributeError):
        bins.closed = "right"


@where(lambda backend: backend.has("bfloat16"))
def test_bfloat16_edges_widen(backend):
    edges = nb.Bins(backend.array([-1.5, 3], "bfloat16")).edges
    assert_array_equal(edges, np.float32([-1.5, 3]), strict=True)


def test_equality_and_hash_follow_the_exact_edges_and_closed():
    same = [[0, 2], np.float16([-0.0, 2]), np.longdouble([0, 2]), np.array([0, 2], ">u2")]
    assert len({*map(nb.Bins, same), nb.Bins([0, 2], cells=3)}) == 1
    days = np.array(["2031-03-01"], "M8[D]")
    assert len({nb.Bins(days.astype(f"M8[{unit}]")) for unit in ("M", "D", "ns")}) == 1
    different = [
        nb.Bins([0.1]),
        nb.Bins(np.float32([0.1])),
        nb.Bins([0.1], closed="right"),
        nb.Bins([2**53 + 1]),
        nb.Bins([2.0**53]),
        nb.FeatureBins([[0.1]]),
        nb.Bins(days),
        nb.Bins(days.view("m8[D]")),
        nb.Bins(days.view(np.int64)),
    ]
    assert all((a == b) == (a is b) for a in different for b in different)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda bins: pickle.loads(pickle.dumps(bins))]
)
@pytest.mark.parametrize("dtype", ["bool", "float16", "uint64", "longdouble", "M8[25ms]"])
def test_copies_are_whole(duplicate, dtype):
    edges = np.arange(2).astype(dtype)
    for bins in nb.Bins(edges, closed="right", cells=9), nb.FeatureBins([edges, edges[:1]]):
        assert duplicate(bins) == bins
        assert repr(duplicate(bins)) == repr(bins)
    assert duplicate(nb.Bins(edges)).edges.dtype == edges.dtype


def test_from_quantiles_follows_its_definition(rng, closed):
    for _ in range(300):
        sample = rng.integers(0, rng.integers(1, 30), rng.integers(1, 40)).astype(float) ** 3
        sample, n_bins = np.append(sample, np.nan), int(rng.integers(1, 50))
        bins = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties="merge", at="sample")
        assert bins.closed == closed
        assert bins.edges.tolist() == oracle.quantile_edges(sample.tolist(), n_bins, closed)


def test_from_quantiles_reads_any_library_and_keeps_the_dtype(backend):
    sample = backend.array([[3, 30], [1, 10], [2, 40], [4, 20]], "int16")
    assert_array_equal(nb.Bins.from_quantiles(sample, 2).edges, np.int16([10]), strict=True)
    assert nb.FeatureBins.from_quantiles(sample, 2) == nb.FeatureBins([[3], [30]])
    assert backend.host(sample)[0].tolist() == [3, 30]


def test_from_quantiles_skips_masked_values_and_nat():
    assert nb.Bins.from_quantiles(np.ma.masked_greater([1, 2, 8, 9, 9], 5), 2).edges.tolist() == [2]
    times = np.array([1, "NaT", 2, "NaT", "NaT"], "m8[s]")
    assert nb.Bins.from_quantiles(times, 2) == nb.Bins(times[2:3])


def test_edges_that_need_a_gradient_warn_that_they_get_none():
    torch = pytest.importorskip("torch")
    knots = torch.nn.Parameter(torch.tensor([0.0, 1]))
    for make in (
        lambda: nb.Bins(knots),
        lambda: nb.Bins(list(knots)),
        lambda: nb.FeatureBins(knots[None]),
        lambda: nb.FeatureBins({"a": knots}),
        lambda: nb.JointBins([knots]),
    ):
        with pytest.warns(UserWarning, match="use nb.interp") as caught:
            make()
        assert caught[0].filename == __file__
    with torch.no_grad():
        assert nb.Bins(knots) == nb.Bins(knots.detach())
    assert nb.Bins.from_quantiles(knots, 2) == nb.Bins([0.5])


@pytest.mark.parametrize("fit", [nb.Bins.from_quantiles, nb.FeatureBins.from_quantiles])
def test_a_fit_in_traced_code_is_refused(fit):
    jax, table = pytest.importorskip("jax"), np.ones((1, 2), np.float32)
    with pytest.raises(TypeError, match=r"sample has no values yet.*outside jit"):
        jax.jit(lambda x: fit(x, 4))(table)
    with pytest.raises(TypeError, match=r"weights .*outside jit"):
        jax.jit(lambda weights: fit(table, 4, weights=weights))(table[0, :1])


def test_a_grid_past_the_limit_is_refused_before_its_edges_are_copied():
    with pytest.raises(ValueError, match="the limit is 2\\*\\*31"):
        nb.JointBins([np.broadcast_to(np.nan, 2**27), range(2**27)])


def test_a_grid_looks_up_arrays_and_is_static_in_jax():
    joint, table = nb.JointBins([[0], [10, 20]]), np.arange(12).reshape(2, 3, 2)
    points = np.float32([[-1, 15], [1, 25]])
    assert joint.lookup(points, table).tolist() == [[2, 3], [10, 11]]
    jitted = pytest.importorskip("jax").jit(lambda bins, x: bins.index(x))
    assert jitted(joint, points).tolist() == [1, 5]
