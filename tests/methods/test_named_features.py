"""FeatureBins with names, an axis and offsets; `nan="own"`; and labels."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

NAMED = nb.FeatureBins({"age": [18, 65], "price": [9.5]})


def test_missing_values_can_have_a_slot_of_their_own(backend):
    x = backend.array([[np.nan, 99], [99, np.nan]])
    assert backend.run(nb.Bins([1, 2]).index, x, nan="own").tolist() == [[3, 2], [2, 3]]
    assert backend.run(NAMED.index, x, nan="own").tolist() == [[3, 1], [2, 2]]
    assert backend.run(NAMED.index, x, nan="last", offsets=True).tolist() == [[2, 4], [2, 4]]
    assert backend.run(NAMED.index, x, nan="own", offsets=True).tolist() == [[3, 5], [2, 6]]


def test_a_mapping_keeps_each_dtype(backend):
    x = {
        "price": backend.array([[9.0, np.nan]]),
        "other": None,
        "age": backend.array([[70, 18]], "uint8"),
    }
    assert backend.host(NAMED.index(x, nan="own", offsets=True)).tolist() == [[[2, 4], [1, 6]]]
    values = {"price": [7.0, 8], "age": [1.0, 2, 3]}
    assert backend.host(NAMED.lookup(x, values, fill=0)).tolist() == [[[3, 7], [2, 0]]]
    assert backend.host(NAMED.interp(x, [[0.0, 1], [5.0]], fill=0)).tolist() == [[[1, 5], [0, 0]]]
    assert backend.host(NAMED.count(x)).tolist() == [[0, 1, 1], [1, 0, 0]]
    if backend.is_mutable:
        out = backend.array(np.zeros((1, 2, 2), np.int16))
        assert NAMED.index(x, out=out) is out
        assert backend.host(out).tolist() == [[[2, 0], [1, 2]]]


@pytest.mark.parametrize("axis", [0, 1, -2, 2])
def test_the_features_may_be_on_any_axis(backend, axis, rng):
    edges, last = [[3], [2, 7]], rng.integers(0, 9, (3, 4, 2)).astype(np.float32)
    bins, plain = nb.FeatureBins(edges, axis=axis), nb.FeatureBins(edges)
    x, values = backend.array(np.moveaxis(last, -1, axis)), [[5.0, 6], [7.0, 8, 9]]
    assert_array_equal(backend.run(bins.index, x), np.moveaxis(plain.index(last), -1, axis))
    found = backend.run(lambda x: bins.lookup(x, values), x)
    assert_array_equal(found, np.moveaxis(plain.lookup(last, values), -1, axis))
    assert_array_equal(
        backend.run(lambda x: bins.count(x, weights=x), x), plain.count(last, weights=last)
    )
    assert nb.FeatureBins.from_quantiles(x, 3, axis=axis) == nb.FeatureBins(
        nb.FeatureBins.from_quantiles(last, 3).edges, axis=axis
    )
    if backend.is_mutable:
        bins.lookup(x, values, out=x)
        assert_array_equal(backend.host(x), found)


def test_lazy_features_on_another_axis_or_in_a_mapping():
    da, x = pytest.importorskip("dask.array"), np.array([[1.0, 70, 20], [10, 1, np.nan]])
    bins, lazy = nb.FeatureBins(NAMED.edges, axis=0), da.from_array(x, chunks=(1, 2))
    options = {"nan": "own", "offsets": True}
    assert_array_equal(bins.index(lazy, **options).compute(), bins.index(x, **options))
    mapping = {"age": lazy[0], "price": x[1]}
    assert_array_equal(NAMED.index(mapping, **options).compute(), NAMED.index(x.T, **options))
    assert_array_equal(NAMED.count(mapping, weights=2).compute(), 2 * NAMED.count(x.T))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_are_matched_by_name(library):
    frame = pytest.importorskip(library).DataFrame
    fitted = nb.FeatureBins.from_quantiles(frame({"a": [1, 2], "b": [10.5, 20]}), 2)
    assert (fitted.names, fitted.n_slots) == (("a", "b"), (2, 2))
    for bins in fitted, pickle.loads(pickle.dumps(fitted)):
        assert bins.index(frame({"b": [15], "c": ["text"], "a": [5]})).tolist() == [[1, 0]]
    for other in frame({"c": [15], "d": [5]}), frame({"b": [15]}):
        with pytest.raises(ValueError, match=r"lacks the column 'a'.*to_numpy"):
            fitted.index(other)
    assert fitted.index(frame({"c": [15], "d": [5]}).to_numpy()).tolist() == [[1, 0]]
    assert nb.FeatureBins(fitted.edges).index(frame({"b": [15], "a": [5]})).tolist() == [[1, 0]]


def test_bins_serve_a_whole_frame():
    x = pytest.importorskip("pandas").DataFrame({"a": [0, 5, 5], "b": [0.5, np.nan, 9]})
    for axis in None, 0, 1, ():
        assert_array_equal(
            nb.Bins([1]).count(x, axis=axis), nb.Bins([1]).count(x.to_numpy(), axis=axis)
        )
    assert nb.Bins([1]).index(x[[]]).shape == (3, 0)
    assert nb.histogram(x.fillna(0), 2)[0].tolist() == [3, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NAMED.index({"age": [1], "cost": [1]}), "lacks 'price'"),
        (lambda: NAMED.index({"age": [1], "price": [1, 2]}), "one shape"),
        (lambda: nb.FeatureBins([[1]]).index({"a": [1]}), "no names"),
        (lambda: NAMED.index([[1, 2]], nan=9, offsets=True), "offsets=True takes"),
        (lambda: NAMED.index([[1, 2]], nan="first"), "nan must be an integer, 'own' or"),
        (
            lambda: nb.FeatureBins([range(200)] * 2).index([1, 2], dtype="u1", offsets=True),
            "slot 401",
        ),
        (lambda: nb.Bins(range(255)).index([1], dtype="u1", nan="own"), "slot 256"),
        (lambda: nb.FeatureBins([[1]], axis=2).index([[1]]), "1 features on axis 2"),
        (lambda: nb.Bins([1]).label([0], ["a"]), "labels must have 2 entries"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_names_and_the_axis_are_part_of_equality():
    edges = NAMED.edges
    different = [NAMED, nb.FeatureBins(edges), nb.FeatureBins(edges, axis=0)]
    assert all((a == b) == (a is b) for a in different for b in different)
    assert (nb.FeatureBins(edges).names, nb.Bins([1]).n_slots) == (None, 2)


BINS, X, LABELS = nb.Bins([1, 4, 10]), [0.5, 2, None, 5, 99], [None, "low", "high", "high"]
LABELLED = [None, "low", None, "high", "high"]


def test_labels_in_pandas():
    pd = pytest.importorskip("pandas")
    column = pd.Series(X, list("abcde"), "Float64", "delay")
    expected = pd.Series(
        pd.Categorical(LABELLED, ["low", "high"], True), column.index, name="delay"
    )
    pd.testing.assert_series_equal(BINS.label(column, LABELS), expected)
    for closed in "left", "right":
        theirs = pd.cut(column, [-np.inf, 1, 4, 10, np.inf], right=closed == "right")
        assert_array_equal(
            nb.Bins([1, 4, 10], closed=closed).label(column).cat.codes, theirs.cat.codes
        )
    assert nb.Bins(range(300)).label(pd.Index([299])).codes.tolist() == [300]


def test_labels_in_polars():
    pl = pytest.importorskip("polars")
    found = BINS.label(pl.Series("delay", X, pl.Float32), LABELS)
    assert (found.name, found.dtype, found.to_list()) == (
        "delay",
        pl.Enum(["low", "high"]),
        LABELLED,
    )
    assert BINS.label(pl.Series([2])).dtype.categories.to_list() == [
        "[-inf, 1)",
        "[1, 4)",
        "[4, 10)",
        "[10, inf)",
    ]
    for k in 254, 255, 256, 70_000:
        assert nb.Bins(range(k)).label(pl.Series([k, None]), range(k + 1)).to_list() == [
            str(k),
            None,
        ]
    assert BINS.label(pl.Series([2]), [None] * 4).to_list() == [None]


def test_labels_in_arrow():
    pa = pytest.importorskip("pyarrow")
    for column in pa.array(X), pa.chunked_array([X[:2], X[2:]]):
        found = BINS.label(column, LABELS)
        found.validate(full=True)
        assert (found.to_pylist(), found.type.ordered) == (LABELLED, True)


def test_labels_in_numpy():
    assert BINS.label(X, LABELS).tolist() == LABELLED
    assert BINS.label(np.ma.masked_less([[0, 5]], 1), range(4)).tolist() == [[None, 2]]
    assert nb.Bins([0.1, 1e20], closed="right").label(1) == "(0.1, 1e+20]"
    days = np.array(["2013-01-01", "2013-02-01"], "M8[ns]")
    assert nb.Bins(days).label(days[:1]).tolist() == ["[2013-01-01, 2013-02-01)"]


def test_a_feature_is_found_by_the_name_that_it_was_given():
    features = nb.FeatureBins({("a", 1): [1], 2.5: [2]})
    assert (features["a", 1], features[2.5]) == (nb.Bins([1]), nb.Bins([2]))
