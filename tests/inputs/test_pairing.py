"""Arguments are paired by the right rows, names and units, or refused with the real cause."""

import datetime
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.holders import need, quantity

BINS = nb.Bins([1, 4, 10])


def test_an_unknown_length_passes_no_check_of_shapes():
    da = need("dask.array")
    d = da.arange(6.0, chunks=3)
    x = d[d >= 0]
    for call in (
        lambda: BINS.count(x, weights=[1, 10, 100]),
        lambda: BINS.summarize(x, [1, 10, 100]),
        lambda: nb.JointBins([[0], [0]]).index((x, [1, 10, 100])),
        lambda: nb.histogram2d(x, [1, 10, 100], [[0, 9], [0, 9]]),
    ):
        with pytest.raises(ValueError, match="unknown length"):
            call()
    for weights in d[d % 3 == 0], da.ones(8, chunks=4):  # The first would broadcast in each chunk.
        with pytest.raises(ValueError, match="unknown length"):
            BINS.count(x, weights=weights).compute()
    assert BINS.count(x, weights=[2]).compute().tolist() == [2, 6, 4, 0]
    rows = da.arange(12.0, chunks=6).reshape(6, 2)[d > 0]
    assert BINS.count(rows, weights=[1, 10]).compute().tolist() == [0, 11, 33, 11]


def test_a_dask_graph_has_the_same_keys_each_time():
    d = need("dask.array").arange(6.0, chunks=3)
    for call in BINS.count, BINS.index, lambda x: BINS.summarize(x, x).var:
        assert call(d).name == call(d).name


def test_dask_chunks_in_two_units_or_in_an_undeclared_one_are_refused():
    da = need("dask.array")
    km, m = (quantity("astropy", np.ones(2), unit) for unit in ("km", "m"))
    declared = da.from_array(km, asarray=False)
    with pytest.raises(TypeError, match="chunks in both km and m"):
        BINS.count(declared.map_blocks(lambda _: m, meta=declared._meta)).compute()
    with pytest.raises(TypeError, match="x is in km, but the edges are in m"):
        nb.digitize(da.ones(2).map_blocks(lambda _: km, meta=np.empty(0)), m).compute()


@pytest.mark.parametrize("package", ["astropy", "pint", "unyt"])
def test_bare_numbers_meet_a_scaled_unit_as_dimensionless(package):
    edges, x = quantity(package, np.array([0, 50, 100]), "%"), [0.2, 0.7]
    assert nb.histogram(x, edges)[0].tolist() == [1, 1]
    assert nb.digitize(x, edges).tolist() == nb.searchsorted(edges, x).tolist() == [1, 2]
    assert_allclose(nb.interp(x, edges, [0, 1, 2]), [0.4, 1.4])
    assert nb.digitize(edges, x).tolist() == [0, 1, 2]
    assert nb.histogram(edges, 2, (0, 2))[0].tolist() == [2, 1]
    assert nb.digitize(x, quantity(package, np.array([0, 50]), "km")).tolist() == [1, 1]


def test_a_summary_keeps_its_units_through_sums_and_storage():
    km, m = (BINS.summarize([2], quantity("astropy", np.ones(1), unit)) for unit in ("km", "m"))
    stored = pickle.loads(pickle.dumps(BINS.summarize([2], [3.0]) + km))
    assert type(stored.mean) is np.ndarray
    assert (stored + BINS.summarize([2], quantity("pint", np.ones(1), "km"))).sum[1] == 5
    with pytest.raises(TypeError, match="in km and in m cannot be added"):
        stored + m


def test_uhi_gets_the_variance_that_its_sums_need():
    summary = nb.Bins([0, 5, 10]).summarize([1, 1, 6, 7], [1, 5, 0, 10], weights=[2, -1, 3, 3])
    assert summary.var[1] == 0
    whole = need("boost_histogram").Histogram(summary.to_uhi()).sum()
    assert whole.variance == pytest.approx(46.54, abs=0.005)


def test_columns_are_never_matched_against_their_names():
    pd = need("pandas")
    bins = nb.FeatureBins({"a": [1], "b": [5], ("c", 1): [9]})

    def index(*names):
        columns = pd.Index(names, tupleize_cols=False)
        return bins.index(pd.DataFrame([[3.0] * len(names)], columns=columns)).tolist()

    with pytest.raises(ValueError, match="column 'b' would get the edges of 'a'"):
        index("b", "a", "cc")
    with pytest.warns(UserWarning, match="matched by position"):
        assert index("a", "b", "cc") == [[1, 0, 0]]
    assert index("z", ("c", 1), "z", "b", "a") == [[1, 0, 0]]
    with pytest.raises(ValueError, match="2 columns that are named 'a'"):
        index("a", "a", "b", ("c", 1))


def test_series_in_another_order_are_paired_by_position_with_a_warning():
    frame = need("pandas").DataFrame({"x": [5.0, 0], "v": [1.0, 2]})
    x, joint = frame.x.sort_values(), nb.JointBins([[1], [1]])
    with pytest.warns(UserWarning, match="values has the index of x in another order"):
        assert BINS.summarize(x, frame.v).sum.tolist() == [1, 0, 2, 0]
    for call in (
        lambda: nb.histogram(x, weights=frame.v),
        lambda: nb.histogram2d(x, frame.v),
        lambda: joint.index((x, frame.v)),
        lambda: joint.count(frame[::-1], weights=frame.v),
        lambda: nb.FeatureBins({"a": [1], "b": [1]}).index({"a": x, "b": frame.v}),
        lambda: nb.Bins.from_quantiles(x, 2, weights=frame.v),
    ):
        with pytest.warns(UserWarning, match="in another order"):
            call()
    BINS.summarize(x, frame.v.set_axis([1, 7]))  # Other labels say nothing of an order.


@pytest.mark.parametrize("n_chunks", [2, 600])
def test_out_must_not_overlap_a_chunked_column(n_chunks, monkeypatch):
    pa = need("pyarrow")
    monkeypatch.setattr("nubin_xp._inputs.column.PIECE_LENGTH", 5000)
    a = np.arange(60_000.0) % 12
    chunks, levels, before = np.split(a, n_chunks), np.arange(4.0), a.copy()
    for x, out in (
        (pa.chunked_array(chunks[::-1]), a),
        (pa.table([pa.chunked_array(chunks[::-1])], "a"), a[:, None]),
    ):
        with pytest.raises(ValueError, match="out overlaps x"):
            BINS.lookup(x, levels, out=out)
    assert_array_equal(a, before)
    assert_array_equal(BINS.lookup(pa.chunked_array(chunks), levels, out=a), BINS.index(before))


def test_a_dictionary_of_lists_keeps_their_shape():
    pa = need("pyarrow")
    lists = pa.array([[0, 2], [5, 11]], pa.list_(pa.int64(), 2))
    x = pa.DictionaryArray.from_arrays(pa.array([1, None, 1]), lists)
    assert BINS.count(x).tolist() == [0, 0, 2, 2]
    assert BINS.index(x, nan=-1).tolist() == [[2, 3], [-1, -1], [2, 3]]


def test_a_container_has_nulls_only_where_it_has_them():
    ak, pd = need("awkward"), need("pandas")
    assert_array_equal(
        BINS.index(ak.Array([0, None, 5]), nan=-1), np.array([0, -1, 2]), strict=True
    )
    assert BINS.index(ak.Array([{"a": 0, "b": 5.0}])).tolist() == [[0, 2]]
    for dtype in "int64", "float64":
        sparse = pd.arrays.SparseArray([0, pd.NA, 5], dtype=pd.SparseDtype(dtype, pd.NA))
        assert BINS.index(sparse, nan=-1).tolist() == [0, -1, 2]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: [datetime.time(6)], "a time of day.*timedelta since midnight"),
        (lambda: ["2024-01-01"], "not text; parse it"),
        (lambda: need("pandas").Series(["a"], dtype="category"), "category of text.*its codes"),
        (
            lambda: need("polars").Series(["a"], dtype=need("polars").Categorical),
            "category of text",
        ),
        (lambda: need("polars").col("x"), "map_batches"),
        (lambda: need("awkward").Array([[1], []]), "jagged.*ak.flatten"),
    ],
)
def test_an_error_names_the_real_cause_and_the_cure(make, cause):
    for call in nb.Bins, BINS.index:
        with pytest.raises(TypeError, match=cause):
            call(make())


@pytest.mark.parametrize("bins", [10**8, np.int64(10**8), np.array(10**8), [[0, 1], 10**8, 10**8]])
def test_a_limit_is_checked_before_anything_is_made(bins):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is"):
            nb.histogramdd(np.ones((2, 3)), bins)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_a_nan_weight_spoils_its_slot_but_a_null_one_is_left_out():
    assert_array_equal(BINS.count([0, 0, 5], weights=[np.nan, 1, 1]), [np.nan, 0, 1, 0])
    assert_array_equal(BINS.count([0, 0, 5], weights=[None, 1.0, 1.0]), [1, 0, 1, 0])
