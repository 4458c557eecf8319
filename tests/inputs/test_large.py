"""Data larger than memory: memory maps and Dask."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

BINS, FEATURES = nb.Bins([1, 4, 10]), nb.FeatureBins([[1], [2, 3], [], [4, 5, 6]])
LEVELS = np.float32([5, 6, 7, 8])


@pytest.mark.parametrize("dtype", ["float32", ">f8"])
def test_a_memory_map_goes_through_in_bounded_memory(numpy_backend, dtype, tmp_path):
    x = np.memmap(tmp_path / "x", dtype, "w+", shape=(2000, 4000))[:, ::2]
    out = np.memmap(tmp_path / "out", np.uint8, "w+", shape=x.shape)
    x[::2] = 5
    tracemalloc.start()
    try:
        BINS.lookup(x, np.uint8(LEVELS), out=out)
        looked_up = out.sum(dtype=np.int64)
        BINS.index(x, out=out)
        totals = BINS.count(x, weights=x)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2e6  # Half a byte for each value.
    assert (looked_up, out.sum(dtype=np.int64)) == (6 * x.size, x.size)
    assert totals.tolist() == [0, 0, 2.5 * x.size, 0]


@pytest.fixture
def da():
    return pytest.importorskip("dask.array")


@pytest.fixture
def table(rng):
    return np.where(rng.random((90, 4)) < 0.1, np.nan, rng.uniform(0, 12, (90, 4)))


CALLS = {
    "index": lambda x: BINS.index(x, dtype=np.int8, nan=-1),
    "lookup": lambda x: BINS.lookup(x, LEVELS, fill=0),
    "count": BINS.count,
    "count along an axis": lambda x: BINS.count(x, axis=0, weights=np.uint8([1, 2, 3, 200])),
    "count with lazy weights": lambda x: BINS.count(x, weights=x[:, :1] > 5),
    "feature index": FEATURES.index,
    "feature lookup": lambda x: FEATURES.lookup(x, np.arange(16.0).reshape(4, 4)),
    "feature count": FEATURES.count,
    "digitize": lambda x: nb.digitize(x, [10, 4, 1]),
    "searchsorted": lambda x: nb.searchsorted([1, 4, np.nan], x, "right"),
    "histogram": lambda x: nb.histogram(x, 4, (0, 8), density=True)[0],
    "unknown chunk sizes": lambda x: BINS.count(x[:, 0][x[:, 0] > 2]),
    "0-d": lambda x: BINS.index(x[1, 1]),
    "0-d count": lambda x: BINS.count(x[1, 1]),
}


@pytest.mark.parametrize("name", CALLS)
def test_dask_arrays_stay_lazy(da, table, name):
    dask = pytest.importorskip("dask")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("it computed")):
        lazy = CALLS[name](da.from_array(table, chunks=(20, 3)))
    expected = CALLS[name](table)
    assert (type(lazy), lazy.shape, lazy.dtype) == (da.Array, expected.shape, expected.dtype)
    assert_array_equal(lazy.compute(), expected, strict=True)


def test_lazy_edges_are_computed(da):
    assert nb.digitize([0.5, 7], da.arange(3)).tolist() == [1, 3]
    assert nb.histogram(da.ones(4), da.arange(3))[0].compute().tolist() == [0, 4]


def test_masked_chunks(da, table):
    masked = np.ma.masked_less(table, 2)
    lazy = da.from_array(masked, chunks=20)
    assert_array_equal(BINS.index(lazy).compute().mask, masked.mask)
    assert_array_equal(BINS.count(lazy).compute(), BINS.count(masked))


def test_errors_come_when_the_graph_is_built(da):
    x = da.zeros(5)
    for call in (
        lambda: BINS.index(x, out=x),
        lambda: BINS.index(x, dtype=np.uint8, nan=-1),
        lambda: BINS.lookup(x, [1, 2, 3, 4], fill=0.5),
        lambda: BINS.count(x, weights=[1, 2]),
        lambda: FEATURES.index(x),
    ):
        with pytest.raises(ValueError):
            call()


def test_graphs_of_other_bins_or_options_do_not_collide(da):
    x = da.full(3, 4.0)
    lazy = [BINS.index(x), nb.Bins([1, 4, 10], closed="right").index(x), nb.Bins([9]).index(x)]
    lazy += [BINS.lookup(x, LEVELS), BINS.lookup(x, LEVELS + 1)]
    assert [each[0] for each in da.compute(*lazy)] == [2, 1, 0, 7, 8]


def test_a_graph_keeps_the_settings_that_it_was_built_under(da):
    x = da.zeros(3, dtype=np.longdouble)
    with nb.config(engine="native"):
        lazy = BINS.index(x)
    with pytest.raises(RuntimeError, match="no kernel for longdouble"):
        lazy.compute()


def test_counts_are_reduced_as_a_tree(da):
    from dask.core import get_deps

    graph = BINS.count(da.zeros(300, chunks=1)).__dask_graph__()
    assert max(map(len, get_deps(dict(graph))[0].values())) <= 32


def test_summaries_of_unknown_length_add_up_if_their_chunks_match(da, table):
    def summarize(rows, chunks=30):
        x = da.from_array(table, chunks=(chunks, 4))
        return BINS.summarize(x[da.from_array(rows, chunks)], 2.0, axis=1)

    rows = table[:, 0] > 5
    summary, expected = summarize(rows), BINS.summarize(table[rows], 2.0, axis=1)
    loaded = pickle.loads(pickle.dumps(summary))
    for both in summary + summary, loaded + summary, loaded + loaded, summary + summarize(rows):
        assert_array_equal(both.sum.compute(), 2 * expected.sum)
        assert_array_equal(both.var.compute(), expected.var)
    with pytest.raises(ValueError, match="unless they are cut alike"):
        summary + summarize(rows, 45)
    with pytest.raises(ValueError, match="summaries with chunks of"):
        (summary + summarize(np.arange(90) % 30 == 0)).sum.compute()
