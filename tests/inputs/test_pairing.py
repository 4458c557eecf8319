"""Arguments are paired by the right rows, names and units, or refused with the real cause."""

import collections
import contextlib
import datetime
import functools
import os
import pickle
import sqlite3
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import internals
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


def test_dask_weights_whose_chunks_have_another_dtype_than_declared():
    x, whole = [0, 0, 5, 5], need("dask.array").arange(4, chunks=2)
    floats, packed = (whole.map_blocks(np.add, n, dtype=t) for n, t in [(1, float), (0.5, "i2")])
    assert BINS.count(x, weights=floats).compute().tolist() == [3, 0, 7, 0]
    assert BINS.count(x, weights=packed.astype(float)).compute().tolist() == [2, 0, 6, 0]
    for totals in BINS.count(x, weights=packed), nb.histogram(x, [0, 9], weights=packed)[0]:
        with pytest.raises(TypeError, match=r"a chunk of float64.*astype\(float\)"):
            totals.compute()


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


def test_a_summary_is_stored_with_coordinates_of_any_kind():
    pd, xr = need("pandas"), need("xarray")
    stacked = xr.DataArray(np.ones((2, 1, 3)), {"a": [1, 2], "b": [3]}, list("abc")).stack(
        k=["a", "b"]
    )
    zoned = pd.date_range("2020", periods=2, tz="Asia/Tokyo")
    indexes = pd.interval_range(0, 2), zoned, pd.CategoricalIndex(["u", "v"])
    for x in stacked, *(xr.DataArray(np.ones((2, 3)), {"k": k}, list("kc")) for k in indexes):
        summary = BINS.summarize(x, dim="c")
        stored = pickle.loads(pickle.dumps(summary))
        xr.testing.assert_identical(stored.count, summary.count)
        pd.testing.assert_index_equal(stored.count.indexes["k"], x.indexes["k"])


def test_summaries_of_frames_add_up_only_with_their_columns_in_one_order():
    x, joint = TABLES["pandas"](), nb.JointBins([[1]] * 3)
    moved, renamed = x[list("cab")], x.rename(columns={"c": "d"})
    for summarize in functools.partial(BINS.summarize, axis=0), joint.summarize:
        both = pickle.loads(pickle.dumps(summarize(SQUARE) + summarize(x)))
        assert_array_equal((both + summarize(x)).count, 3 * summarize(SQUARE).count)
        with pytest.raises(ValueError, match="in another order"):
            both + summarize(moved)
    with pytest.raises(ValueError, match="other columns"):
        BINS.summarize(x, axis=0) + BINS.summarize(renamed, axis=0)
    assert (joint.summarize(x) + joint.summarize(renamed)).count.sum() == 6
    assert (BINS.summarize(x) + BINS.summarize(moved)).count.sum() == 18
    for summarize in THREE.summarize, functools.partial(BINS.summarize, axis=1):
        assert_array_equal((summarize(x) + summarize(moved)).count, 2 * summarize(x).count)


def test_uhi_gets_the_variance_that_its_sums_need():
    summary = nb.Bins([0, 5, 10]).summarize([1, 1, 6, 7], [1, 5, 0, 10], weights=[2, -1, 3, 3])
    assert summary.var[1] == -32
    whole = need("boost_histogram").Histogram(summary.to_uhi()).sum()
    assert whole.variance == pytest.approx(46.54, abs=0.005)


def test_columns_are_never_matched_against_their_names():
    pd = need("pandas")
    bins = nb.FeatureBins({"a": [1], "b": [5], ("c", 1): [9]})

    def index(*names):
        columns = pd.Index(names, tupleize_cols=False)
        return bins.index(pd.DataFrame([[3.0] * len(names)], columns=columns)).tolist()

    for names in ("b", "a", "cc"), ("a", "b", "cc"), (1, 0, 2):
        with pytest.raises(ValueError, match="matched by name, but lacks the column"):
            index(*names)
    assert index(0, 1, 2) == [[1, 0, 0]]
    assert index("z", ("c", 1), "z", "b", "a") == [[1, 0, 0]]
    with pytest.raises(ValueError, match="2 columns that are named 'a'"):
        index("a", "a", "b", ("c", 1))


def test_default_names_go_by_position_only_if_none_would_get_other_edges():
    x = need("pandas").DataFrame([[3.0, 3.0]])
    assert nb.FeatureBins({0: [1], "b": [5]}).index(x).tolist() == [[1, 0]]
    with pytest.raises(ValueError, match="lacks the column 2"):
        nb.FeatureBins({1: [1], 2: [5]}).index(x)


def test_a_row_is_matched_by_its_labels():
    pd, bins = need("pandas"), nb.FeatureBins({"age": [40], "pay": [1000]})
    row = pd.Series({"pay": 5000, "other": 0, "age": 20})
    assert bins.index(row).tolist() == bins.index(pd.Series([20, 5000])).tolist() == [0, 1]
    assert bins.count(row, weights=pd.Series({"pay": 7, "age": 2})).tolist() == [[2, 0], [0, 7]]
    assert bins.count([20, 5000], weights=[[2, 7]]).tolist() == [[2, 0], [0, 7]]
    other = pd.Series({"years": 5000, "wage": 20})
    with pytest.raises(ValueError, match="lacks the label 'age'"):
        bins.index(other)
    assert bins.index(other.to_numpy()).tolist() == [1, 0]


def test_records_and_lists_of_rows_are_matched_by_their_labels():
    pd, bins = need("pandas"), nb.FeatureBins({"age": [40], "pay": [1000]})
    table = pd.DataFrame({"pay": [5000, 0], "name": ["a", "b"], "age": [20, None]})
    numbers, expected = table[["pay", "age"]], [[0, 1], [2, 0]]
    for rows in list(table.itertuples()), [table.loc[0], table.loc[1]], [*numbers.iloc]:
        assert bins.index(rows).tolist() == [bins.index(row).tolist() for row in rows] == expected
    assert bins.index([numbers, numbers.iloc[:, ::-1]]).tolist() == [expected] * 2
    with pytest.raises(ValueError, match="other coordinates"):
        bins.index([need("xarray").DataArray(numbers.loc[0])])
    with pytest.raises(ValueError, match="lacks the label 'pay'"):
        bins.index(collections.namedtuple("Row", "wage age")(5000, 20))
    point = collections.namedtuple("Point", "x y")(20, 5000)
    with pytest.raises(ValueError, match="lacks the label 'age'"):
        bins.index(point)
    (renamed,) = pd.DataFrame({"age (y)": [20], "net pay": [5000]}).itertuples(index=False)
    assert bins.index(tuple(point)).tolist() == bins.index(renamed).tolist() == [0, 1]
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        rows = database.execute("select 5000 pay, 20 age").fetchall()
    assert bins.index(rows).tolist() == [bins.index(rows[0]).tolist()] == [[0, 1]]
    dated = nb.FeatureBins({"day": [np.datetime64("2024")], "pay": [1000]})
    assert dated.index(pd.Series({"pay": 0, "day": pd.Timestamp("2025")})).tolist() == [1, 0]


def test_a_series_over_the_features_is_not_taken_for_one_over_the_rows():
    by_feature = need("pandas").Series({"c": 100, "a": 1, "b": 10})
    with pytest.raises(ValueError, match=r"its index names x's columns.*to_frame"):
        THREE.count(SQUARE, weights=by_feature)
    expected = THREE.count(SQUARE, weights=[[1, 10, 100]])
    for x in SQUARE, TABLES["pandas"]()[list("bca")]:
        assert_array_equal(THREE.count(x, weights=by_feature.to_frame().T), expected)
    with pytest.raises(ValueError, match="its index names x's columns"):
        THREE.count(TABLES["pandas"](), weights=need("xarray").DataArray(by_feature))


def test_tables_of_values_are_matched_by_their_labels():
    pd, bins = need("pandas"), nb.FeatureBins({"a": [0], "b": [0]})
    tables = {"b": [3, 4], "a": [1, 2]}
    by_row = pd.DataFrame(tables).T
    for values in pd.DataFrame(tables), by_row, need("xarray").DataArray(by_row), [[1, 2], [3, 4]]:
        assert bins.lookup([[-1, 1]], values).tolist() == [[1, 4]]
    with pytest.raises(ValueError, match="lacks the column 'b'"):
        bins.lookup([[-1, 1]], pd.DataFrame({"a": [1, 2], "B": [3, 4]}))
    numbered, by_column = nb.FeatureBins({1: [0], 2: [0]}), pd.DataFrame({2: [3, 4], 1: [1, 2]})
    for values in by_column, by_column.T:
        assert numbered.lookup([[-1, 1]], values).tolist() == [[1, 4]]


def test_a_square_table_with_the_names_on_another_axis_is_refused():
    xr, x = need("xarray"), TABLES["pandas"]()
    bare = xr.DataArray(SQUARE, {"feature": list("abc")}, ("row", "feature"))
    for table in x, bare, xr.DataArray(x):
        assert_array_equal(THREE.index(table), THREE.index(SQUARE))
        assert_array_equal(THREE.interp(SQUARE, table.T), THREE.interp(SQUARE, SQUARE.T))
        with pytest.raises(ValueError, match=r"x has the features' names .* transpose it"):
            THREE.index(table.T)
        if table is not x:  # The columns of a frame may hold the tables.
            with pytest.raises(ValueError, match=r"values has the features' .* transpose it"):
                THREE.interp(SQUARE, table)


def test_labelled_edges_give_their_names_or_are_refused():
    pd, x = need("pandas"), TABLES["pandas"]()
    edges = {"a": [1, 2, 3], "b": [2, 3, 4], "c": [4, 5, 6]}
    by_column, expected = pd.DataFrame(edges), nb.FeatureBins(edges)
    for by_row in by_column.T, need("xarray").DataArray(by_column.T), pd.Series(edges):
        assert nb.FeatureBins(by_row).names == expected.names
        assert_array_equal(nb.FeatureBins(by_row).index(x[list("cab")]), expected.index(x))
    for frame in by_column, need("polars").DataFrame(edges):
        with pytest.raises(ValueError, match="pass a dict of its columns"):
            nb.FeatureBins(frame)
    with pytest.raises(ValueError, match="matched by name"):
        nb.FeatureBins(x.quantile([0.2, 0.5, 0.8]).cummax(axis=1)).index(x)
    assert nb.FeatureBins(pd.DataFrame(by_column.to_numpy())).names is None


def test_a_fit_on_a_data_array_takes_the_names_of_its_coordinate():
    x = TABLES["pandas"]()
    labelled, n_bins = need("xarray").DataArray(x), need("pandas").Series({"c": 3, "b": 1, "a": 2})
    expected = nb.FeatureBins.from_quantiles(x, n_bins)
    for sample in labelled, lambda: [labelled[:1], labelled[1:]]:
        bins = nb.FeatureBins.from_quantiles(sample, n_bins)
        assert (bins, bins.names) == (expected, ("a", "b", "c"))
    assert nb.FeatureBins.from_quantiles(labelled.T, 2, axis=0).names == ("a", "b", "c")
    with pytest.raises(ValueError, match="other coordinates"):
        bins.index(labelled[:, ::-1])
    with pytest.raises(ValueError, match="must have the features of the first"):
        nb.FeatureBins.from_quantiles(lambda: [labelled, labelled[:, ::-1]], 2)


def test_a_labelled_fill_is_matched_with_the_columns_of_the_table():
    pd = need("pandas")
    palette, fill = pd.DataFrame({"r": range(4), "g": range(4)}), pd.Series({"g": -1, "r": -2})
    assert BINS.lookup([np.nan], palette, fill=fill).tolist() == [[-2, -1]]


def test_a_data_array_is_no_out_whether_x_is_chunked_or_not():
    need("dask.array")
    x = need("xarray").DataArray(SQUARE, dims=["lat", "lon"])
    for held in x, x.chunk(2):
        with pytest.raises(TypeError, match=r"out must be a numpy array"):
            BINS.index(held, out=x.T.astype(int))
        assert_array_equal(BINS.index(held, out=np.empty((3, 3), int)), BINS.index(SQUARE))


PAIRS_OF_SERIES = {
    "summarize": lambda x, v: BINS.summarize(x, v).sum,
    "count": lambda x, v: BINS.count(x, weights=v),
    "quantile": lambda x, v: BINS.quantile(x, v, 0.5),
    "two operands": lambda x, v: BINS.summarize([0, 5], x, weights=v).sum,
    "coordinates": lambda x, v: nb.JointBins([[1], [1.5]]).index((x, v)),
    "frame": lambda x, v: BINS.count(need("pandas").DataFrame({"a": x}), weights=v),
    "mapping": lambda x, v: nb.FeatureBins({"a": [1], "b": [1.5]}).index({"a": x, "b": v}),
    "fit": lambda x, v: nb.Bins.from_quantiles(x, 2, weights=v).edges,
}


@pytest.mark.parametrize("index", [[1, 0], [1, 7]])
@pytest.mark.parametrize("name", PAIRS_OF_SERIES)
def test_series_with_different_indexes_are_refused(name, index):
    pd, call = need("pandas"), PAIRS_OF_SERIES[name]
    x, v = pd.Series([5.0, 0]), pd.Series([1.0, 2], index)
    with pytest.raises(ValueError, match=r"different indexes; align them first, or pass .to_numpy"):
        call(x, v)
    by_position = call(x.to_numpy(), v.to_numpy())
    assert_array_equal(call(x, v.to_numpy()), by_position)
    assert_array_equal(call(x.set_axis(index), v), by_position)


def test_equal_labels_pair_whatever_the_dtype_of_their_index():
    pd = need("pandas")
    times = pd.date_range("2024", periods=2, tz="Asia/Tokyo")
    for first, second in (pd.array([3, 7], "Int64"), [3, 7]), (times, times.tz_convert("UTC")):
        x, values = pd.Series([0, 5], first), pd.Series([1.0, 2], second)
        assert BINS.summarize(x, values).sum.tolist() == [1, 0, 2, 0]
        with pytest.raises(ValueError, match="different indexes"):
            BINS.summarize(x, values[::-1])
    with pytest.raises(ValueError, match="different indexes"):
        BINS.summarize(x, x.tz_localize(None))


def test_a_default_index_is_not_paired_with_a_permutation_of_itself():
    need("xarray")
    column = TABLES["pandas"]()["a"]
    with pytest.raises(ValueError, match="different indexes"):
        BINS.summarize(column.to_xarray()[::-1], column)
    with_depths = column.set_axis([0, 10, 20]).to_xarray()
    assert BINS.summarize(with_depths, column).sum.tolist() == [0, 2, 5, 0]


def test_times_in_a_zone_of_dateutil():
    parse = need("dateutil.parser").parse
    bins = nb.Bins([parse("2021-03-14T15:00Z"), parse("2021-03-14T17:00+01:00")])
    assert bins.index(
        [parse("2021-03-14T11:59-03:00"), parse("2021-03-14T12:00-03:00")]
    ).tolist() == [0, 1]


def test_a_drop_in_pairs_pandas_objects_by_position():
    pd = need("pandas")
    frame = pd.DataFrame({"a": [5.0, 0, 2], "b": [1.0, 2, 7]})
    x, other = frame["a"], frame.iloc[::-1, ::-1]
    for call in (
        lambda xp: xp.histogram(x, 2, weights=other["b"])[0],
        lambda xp: xp.histogram(frame, 2, weights=other)[0],
        lambda xp: xp.histogram2d(x, other["b"], 2, weights=other["a"])[0],
        lambda xp: xp.histogramdd([x, other["b"]], 2)[0],
    ):
        assert_array_equal(call(nb), call(np))


SQUARE = np.array([[0.0, 2, 5], [2, 2, 11], [5, 0, 0]])
THREE = nb.FeatureBins({name: [1, 4, 10] for name in "abc"})
TABLES = {
    "pandas": lambda: need("pandas").DataFrame(SQUARE, columns=list("abc")),
    "polars": lambda: need("polars").DataFrame(dict(zip("abc", SQUARE.T, strict=True))),
    "mapping": lambda: dict(zip("abc", SQUARE.T, strict=True)),
    "array": lambda: SQUARE,
    "dask": lambda: need("dask.array").from_array(SQUARE, 2),
    "torch": lambda: need("torch").tensor(SQUARE),
}


@pytest.mark.parametrize("kind", TABLES)
def test_one_dimensional_operands_have_an_entry_for_each_row(kind):
    x, y = TABLES[kind](), np.array([1.0, 10, 100])
    by_row = np.array([BINS.count(column, weights=y) for column in SQUARE.T])
    by_feature = BINS.count(SQUARE, axis=0) * y[:, None]
    assert_array_equal(THREE.summarize(x, y).sum, by_row)
    assert_array_equal(THREE.count(x, weights=y), by_row)
    assert_array_equal(THREE.count(x, weights=y[None]), by_feature)
    with pytest.raises(ValueError, match=r"each of the 3 rows, but has 2.*shape \(1, 3\)"):
        THREE.count(x, weights=y[:2])
    if kind in ("pandas", "polars"):
        assert_array_equal(BINS.count(x, weights=y, axis=0), by_row)
        assert_array_equal(BINS.count(x[["a"]], weights=y), by_row[0])
        assert_array_equal(BINS.summarize(SQUARE, x, weights=y, axis=0).weight, by_row)
    if kind == "array":
        assert_array_equal(nb.FeatureBins(THREE.edges, axis=0).count(x.T, weights=y), by_row)
        assert_array_equal(BINS.count(x, weights=y, axis=0), by_feature)  # As NumPy broadcasts.


def test_a_frame_of_many_short_columns_follows_the_same_rules(rng):
    x, y = need("pandas").DataFrame(rng.uniform(0, 12, (20, 20))).add_prefix("c"), rng.random(20)
    assert_allclose(BINS.count(x, weights=y), BINS.count(x.to_numpy(), weights=y[:, None]))
    assert_allclose(BINS.count(x, weights=x.iloc[:, ::-1]), BINS.count(x, weights=x.to_numpy()))
    with pytest.raises(ValueError, match="different indexes"):
        BINS.count(x, weights=x[::-1])


def test_frames_are_matched_by_their_columns():
    x, expected = TABLES["pandas"](), THREE.count(SQUARE, weights=SQUARE)
    assert_array_equal(THREE.count(x[list("cab")], weights=x[list("bac")]), expected)
    assert_array_equal(BINS.count(x, weights=x[list("bac")], axis=0), expected)
    with pytest.raises(ValueError, match="weights is matched by name, but lacks the column 'a'"):
        BINS.count(x, weights=x.add_prefix("w"))
    assert_array_equal(THREE.count(x, weights=x.add_prefix("w").to_numpy()), expected)


@pytest.mark.parametrize("kind", ["pandas", "polars"])
def test_bare_operands_are_refused_if_x_and_the_bins_order_the_features_differently(kind):
    pd, x = need("pandas"), TABLES[kind]()
    moved, expected = x[list("cab")], THREE.count(SQUARE, weights=SQUARE)
    for weights in moved.to_numpy(), SQUARE, SQUARE[:1], pd.DataFrame(SQUARE):
        with pytest.raises(ValueError, match="weights has no names for its features"):
            THREE.count(moved, weights=weights)
    with pytest.raises(ValueError, match="values has no names for its features"):
        THREE.summarize(pd.Series(SQUARE[0], list("cab")), SQUARE[0])
    assert_array_equal(THREE.count(moved[list(THREE.names)], weights=SQUARE), expected)
    assert_array_equal(THREE.count(moved, weights=moved), expected)
    for by_row in 2, SQUARE[0], SQUARE[:, :1]:
        assert_array_equal(THREE.count(moved, weights=by_row), THREE.count(x, weights=by_row))


def test_a_series_is_never_spread_over_the_columns_of_a_frame():
    x = TABLES["pandas"]()
    with pytest.raises(ValueError, match="x is one column"):
        BINS.summarize(x["a"], x)
    with pytest.raises(ValueError, match=r"x\[0\] is 1-D beside a frame"):
        nb.JointBins([[1], [1]]).index((x["a"], x))
    with pytest.raises(ValueError, match="different indexes"):
        BINS.count(need("xarray").DataArray(x), weights=x["a"])
    with pytest.raises(ValueError, match="a frame's rows and columns never repeat"):
        BINS.count(x[["a"]], weights=SQUARE)
    assert BINS.count(x[["a"]].to_numpy(), weights=SQUARE).sum() == SQUARE.sum()


CROSSINGS = {
    "summarize": lambda first, second: BINS.summarize(first, second).count,
    "count": lambda first, second: BINS.count(first, weights=second * 0 + 1),
    "two operands": lambda first, second: BINS.summarize(2, first, weights=second).count,
    "coordinates": lambda first, second: nb.JointBins([[1], [1]]).count((first, second)),
}


@pytest.mark.parametrize("hold", [np.array, lambda a: need("dask.array").from_array(a, 2)])
@pytest.mark.parametrize("name", CROSSINGS)
def test_a_column_vector_is_not_crossed_with_a_column(name, hold):
    call, flat, column = CROSSINGS[name], hold(SQUARE[0]), hold(SQUARE[:, :1])
    for first, second in (flat, column), (column, flat):
        with pytest.raises(ValueError, match=r"all pairs of their rows.*ravel.*\(1, 3\)"):
            call(first, second)
    assert call(column.ravel(), flat).sum() == 3
    assert call(column, flat[None]).sum() == 9
    assert call(column[:1], flat[:1]).sum() == 1


def test_each_upgrade_step_gives_the_result_of_version_0_2():
    """The expected numbers are what 0.2.0 gave without the `.to_numpy()` or the new axis."""
    pd, named = need("pandas"), nb.FeatureBins({"age": [40], "pay": [1000]})
    y, frame, column = np.array([1.0, 10, 100]), TABLES["pandas"](), SQUARE[:, :1]
    x, unaligned = pd.Series([5.0, 0, 2]), pd.Series(y, [2, 0, 7])
    by_feature = [[1, 1, 1, 0], [10, 20, 0, 0], [100, 0, 100, 100]]
    for found, released in (
        (BINS.summarize(x, unaligned.to_numpy()).sum, [10, 100, 1, 0]),
        (named.index(pd.Series({"pay": 5000, "age": 20}).to_numpy()), [1, 0]),
        (named.index(pd.DataFrame({"wage": [5000], "years": [20]}).to_numpy()), [[1, 0]]),
        (BINS.count(frame, weights=frame.set_axis(list("cab"), axis=1).to_numpy()), [0, 6, 10, 11]),
        (THREE.summarize(SQUARE, y[None]).sum, by_feature),
        (THREE.count(TABLES["mapping"](), weights=y[None]), by_feature),
        (BINS.count(frame, weights=y[None]), [111, 21, 101, 100]),
        (BINS.summarize(column, y[None]).sum, [111, 111, 111, 0]),
        (BINS.summarize(column.T, y[:, None]).sum, [111, 111, 111, 0]),
        (nb.JointBins([[1], [5]]).count((column, y[None])), [[1, 2], [2, 4]]),
    ):
        assert found.tolist() == released


def test_edges_in_rows_are_aligned_by_dimension_name():
    xr, edges = need("xarray"), np.arange(12.0).reshape(2, 2, 3)
    a, v = xr.DataArray(edges, dims=list("yxk")), xr.DataArray(edges + 0.5, dims=list("yxm"))
    assert nb.searchsorted(a.transpose(*"xyk"), v).tolist() == [[[1, 2, 3]] * 2] * 2
    assert_array_equal(nb.searchsorted(a[:, 0], v), nb.searchsorted(edges[:, :1], edges + 0.5))
    for unfit in v[..., 0], v.rename(m="k").transpose(*"kyx"):
        with pytest.raises(ValueError, match="each must have its own dimension last"):
            nb.searchsorted(a, unfit)
    with pytest.raises(ValueError, match="one dimension in common"):
        nb.histogram2d(a[:, 0, 0], a[0, :, 0])


@pytest.mark.parametrize("n_chunks", [2, 600])
def test_out_must_not_overlap_a_chunked_column(n_chunks, monkeypatch):
    pa = need("pyarrow")
    monkeypatch.setattr(internals.column, "MAX_BLOCK_ROWS", 5000)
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


def test_times_where_numbers_are_needed_get_the_cure():
    durations = np.arange(4).astype("m8[s]")
    for call in BINS.summarize, BINS.lookup, lambda x, v: BINS.count(x, weights=v):
        with pytest.raises(TypeError, match=r"not timedelta64\[s\]; choose a unit.*total_seconds"):
            call([1, 2, 3, 4], durations)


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


def test_a_warm_weighted_count_of_a_series_passes_through_few_files():
    """The way of a common call must stay short enough for a reader to follow."""
    x, files = need("pandas").Series([0.0, 5]), set()
    BINS.count(x, weights=x)
    sys.setprofile(lambda frame, event, argument: files.add(frame.f_code.co_filename))
    try:
        BINS.count(x, weights=x)
    finally:
        sys.setprofile(None)
    ours = [name for name in files if name.startswith(os.path.dirname(nb.__file__))]
    # Once another test has imported Dynamo, each call also asks torch whether it is traced.
    ours = [name for name in ours if not name.endswith("torch_library.py")]
    assert 5 <= len(ours) <= 15, sorted(ours)
