"""`include_outer` closes the outermost bin on both sides."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import oracle
from ..support.backends import where

EDGES = [-3, 0, 0, 7]
X = [-4, -3, -2, 0, 6, 7, 8, 7, -3, 7]


def slots(x, edges, closed):
    """A value on the outer edge is one slot further in."""
    outer, step = (edges[-1], -1) if closed == "left" else (edges[0], 1)
    is_on_it = np.array([value == oracle.exact([outer])[0] for value in oracle.exact(x)])
    return oracle.index(x, edges, closed) + step * is_on_it


@where(
    lambda backend, closed: (
        backend.library != "jax" or (closed == "left") == (backend.engine == "portable")
    )
)
def test_every_operation_on_every_engine(every_backend, closed):
    bins, table = nb.Bins(EDGES, closed=closed, include_outer=True), np.float32([5, 6, 7, 8, 9])
    features = nb.FeatureBins([EDGES, EDGES[1:]], closed=closed, include_outer=True)
    joint = nb.JointBins([bins, nb.Bins(EDGES, closed=closed)])
    host, expected = np.float32(X), slots(X, EDGES, closed)

    def operations(x, pairs):
        return (
            bins.index(x),
            bins.lookup(x, table),
            bins.count(x),
            bins.summarize(x, x, which="sum").sum,
            bins.interp(x, table[1:], left=-1, right=-2),
            features.index(pairs),
            features.count(pairs),
            joint.index(pairs),
        )

    by_feature = [expected, slots(X, EDGES[1:], closed)]
    wanted = (
        expected,
        table[expected],
        np.bincount(expected, minlength=5),
        np.bincount(expected, X, minlength=5),
        nb.Bins(EDGES).interp(host, table[1:], left=-1, right=-2),
        np.transpose(by_feature),
        [np.bincount(feature, minlength=5) for feature in by_feature],
        expected * 5 + oracle.index(X, EDGES, closed),
    )
    arrays = map(every_backend.array, (host, np.int16([X, X]).T.copy()))
    for found, right in zip(every_backend.jit(operations)(*arrays), wanted, strict=True):
        np.testing.assert_allclose(every_backend.host(found), right, rtol=1e-6)


@pytest.mark.parametrize(
    ("edges", "dtype"),
    [
        ([5], "int64"),
        ([1, 1, 5, 5], "float64"),
        ([0, 255], "uint8"),
        ([-np.inf, np.inf], "float32"),
        ([0.1, 5.1], "float32"),
        ([-0.5, 5.5], "int8"),
        ([0, 2**64 - 1], "uint64"),
    ],
)
def test_outer_edges_that_repeat_round_or_end_the_dtype(numpy_backend, edges, dtype, closed):
    edges = nb.Bins(edges).edges
    x = np.concatenate([edges.astype(dtype), np.arange(7, dtype=dtype)])
    found = nb.Bins(edges, closed=closed, include_outer=True).index(x)
    assert_array_equal(found, slots(x, edges, closed))


def test_it_counts_as_numpy_and_pandas_do():
    pd = pytest.importorskip("pandas")
    edges = [-3, 0, 7]
    assert_array_equal(nb.Bins(edges, include_outer=True).count(X)[1:-1], np.histogram(X, edges)[0])
    found = nb.Bins(edges, closed="right", include_outer=True).lookup(X, [-1, 0, 1, -1])
    assert_array_equal(found, pd.cut(X, edges, include_lowest=True).codes)


def test_times_frames_and_lazy_arrays():
    da, pd = pytest.importorskip("dask.array"), pytest.importorskip("pandas")
    days = np.array(["2031-03-01", "2031-04-01"], "M8[D]")
    bins = nb.FeatureBins({"day": days, "n": [1, 2]}, include_outer=True)
    frame = pd.DataFrame({"n": [2, 3], "day": days[1] + np.array([0, 1], "m8[s]")})
    assert np.asarray(bins.index(frame)).tolist() == [[1, 1], [2, 2]]
    lazy = nb.Bins(EDGES, include_outer=True).index(da.from_array(np.array(X), chunks=4))
    assert_array_equal(lazy.compute(), slots(X, EDGES, "left"))


@pytest.mark.parametrize("make", [nb.Bins, lambda edges, **more: nb.FeatureBins([edges], **more)])
def test_it_is_part_of_what_bins_are(make):
    bins = make(EDGES, include_outer=np.True_)
    assert (bins.include_outer, make(EDGES).include_outer) == (True, False)
    assert bins != make(EDGES)
    assert "include_outer=True" in repr(bins)
    with pytest.raises(TypeError, match="include_outer must be True or False"):
        make(EDGES, include_outer="no")
