"""nubin_xp.sklearn.Discretizer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

pytest.importorskip("sklearn")
from sklearn import clone, config_context, get_config
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import CategoricalNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder
from sklearn.utils import estimator_checks

from nubin_xp.sklearn import Discretizer

STRATEGIES = "quantile", "uniform", "kmeans"
N = 1_700_000_000_000_000_000


@estimator_checks.parametrize_with_checks(
    [
        Discretizer(),
        Discretizer(3, closed="right", ties="merge", encode="onehot", missing="most_frequent"),
        Discretizer(4, strategy="uniform", encode="onehot-dense"),
        Discretizer(4, strategy="kmeans", missing="error"),
    ]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
    ],
)
def test_its_checks_of_feature_names_and_set_output(name):
    pytest.importorskip("pandas"), pytest.importorskip("polars")
    for encode in "ordinal", "onehot-dense":
        getattr(estimator_checks, name)("Discretizer", Discretizer(3, encode=encode))


@pytest.mark.parametrize(("n_bins", "dtype"), [(255, "uint8"), (256, "uint16")])
def test_codes_take_the_narrowest_dtype_with_a_slot_for_missing_values(n_bins, dtype):
    x = np.append(np.arange(1000.0), np.nan)[:, None]
    found = Discretizer(n_bins).fit_transform(x)
    assert (found.dtype, found[0, 0], found[-2, 0], found[-1, 0]) == (dtype, 0, n_bins - 1, n_bins)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_frame_keeps_each_columns_dtype_and_nulls(library):
    frames = pytest.importorskip(library)
    ids = frames.Series([N, N + 1, None], dtype="Int64" if library == "pandas" else frames.Int64)
    frame = frames.DataFrame({"id": ids, "price": [0.5, 0.5, 2]})
    fitted = pickle.loads(pickle.dumps(Discretizer().set_output(transform=library).fit(frame)))
    found = fitted.transform(frame)
    assert (list(found.columns), fitted.bins_.names) == (["id", "price"], ("id", "price"))
    assert found.to_numpy().tolist() == [[0, 0], [1, 0], [2, 1]]
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(frame[["price", "id"]])


def test_masks_lists_and_weights():
    x = np.ma.masked_equal([[1], [2], [-9], [3]], -9)
    assert Discretizer().fit_transform(x).tolist() == [[0], [1], [None], [2]]
    assert Discretizer().fit_transform([[N, 0.5], [N + 1, None]]).tolist() == [[0, 0], [1, None]]
    fitted = Discretizer(2).fit(x.data, sample_weight=[1, 1, 0, 5])
    assert fitted.bins_ == nb.FeatureBins([[3]])


def test_cross_validation_in_a_pipeline(rng):
    x = rng.uniform(0, 6, (900, 2))
    model = make_pipeline(Discretizer(), OneHotEncoder(handle_unknown="ignore"), Ridge())
    search = GridSearchCV(model, {"discretizer__n_bins": [2, 24]}, cv=3).fit(x, np.sin(2 * x[:, 0]))
    assert search.best_params_ == {"discretizer__n_bins": 24}
    assert search.best_score_ > 0.9
    assert_array_equal(
        search.best_estimator_[0].transform(x), search.best_estimator_[0].bins_.index(x)
    )


@pytest.mark.parametrize("strategy", ["uniform", "kmeans"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_its_edges_are_those_of_kbinsdiscretizer(strategy, is_weighted, rng):
    x = np.stack([rng.normal(size=400), rng.lognormal(size=400), rng.random(400) + 1e4], axis=1)
    weights = rng.uniform(0.9, 1.1, 400) if is_weighted else None
    for n_bins in 2, 7, [12, 12, 3]:
        options = {"n_bins": n_bins, "strategy": strategy, "encode": "onehot"}
        ours = Discretizer(**options, missing="error").fit(x, sample_weight=weights)
        theirs = KBinsDiscretizer(**options).fit(x, sample_weight=weights)
        assert_allclose(np.concatenate(ours.bin_edges_), np.concatenate(theirs.bin_edges_))
        assert_array_equal(ours.n_bins_, theirs.n_bins_, strict=True)
        assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
        found, expected = ours.transform(x), theirs.transform(x)
        assert (type(found), found.dtype, (found != expected).nnz) == (type(expected), "f8", 0)
        assert_allclose(ours.inverse_transform(found), theirs.inverse_transform(expected))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_any_strategy_takes_any_kind_of_column(strategy):
    pd, steps = pytest.importorskip("pandas"), np.array([0, 1, 8, 9])
    columns = {
        "large": N + steps,
        "time": (N + steps).view("M8[ns]"),
        "flag": steps > 5,
        "huge": (steps - 4.5) * 3e307,
        "tiny": steps * 1e-300,
        "constant": [2, 2, 2, 2],
        "empty": np.nan,
    }
    frame = pd.DataFrame(columns).astype({"large": "Int64", "flag": "boolean"})
    fitted = Discretizer(2, strategy=strategy).fit(frame.reindex(range(5)))
    assert fitted.n_bins_.tolist() == [2] * 5 + [1, 1]
    assert [len(edges) for edges in fitted.bin_edges_] == [3] * 5 + [2, 2]
    codes = fitted.transform(frame)
    assert codes.T.tolist() == [[0, 0, 1, 1]] * 5 + [[0] * 4, [1] * 4]
    middles = fitted.inverse_transform(codes)
    assert columns["time"][0] <= middles[0, 1] < middles[3, 1] <= columns["time"][3]
    assert middles[0, 5] == 2
    assert np.isnan(middles[0, 6])


@pytest.mark.parametrize("strategy", STRATEGIES[1:])
def test_only_quantiles_bin_infinity(strategy):
    x = [[1.0], [3], [np.inf]]
    assert Discretizer(2).fit(x).inverse_transform([[0], [1]]).tolist() == [[1.5], [2]]
    with pytest.raises(ValueError, match="feature 0 of X holds infinity"):
        Discretizer(strategy=strategy).fit(x)


@pytest.mark.parametrize("encode", ["onehot", "onehot-dense"])
def test_one_hot_has_a_column_for_missing_values_that_the_fit_never_saw(encode):
    fitted = Discretizer(2, encode=encode).fit([[1, 7], [3, 7]])
    assert (
        fitted.get_feature_names_out(["a", "b"]).tolist() == "a_0.0 a_1.0 a_nan b_0.0 b_nan".split()
    )
    for x in np.float32([[np.nan, 7], [3, np.nan]]), np.ma.masked_equal([[0, 7], [3, 0]], 0):
        found = fitted.transform(x)
        dense = found.toarray() if encode == "onehot" else found
        assert (type(dense), dense.tolist()) == (np.ndarray, [[0, 0, 1, 1, 0], [0, 1, 0, 0, 1]])
        assert_array_equal(fitted.inverse_transform(found), [[np.nan, 7], [3, np.nan]])
    for wrong in [[1, 1, 0, 0, 0]], [[0, 0, 0, 1, 0]], [[1, 0, 1]]:
        with pytest.raises(ValueError, match=r"exactly one bin|5 columns"):
            fitted.inverse_transform(wrong)


def test_sparse_output_follows_the_configuration():
    if "sparse_interface" not in get_config():
        pytest.skip("this scikit-learn has only sparse matrices")
    with config_context(sparse_interface="sparray"):
        assert type(Discretizer(encode="onehot").fit_transform([[1]])).__name__ == "csr_array"


def test_most_frequent_shows_a_model_no_new_code(rng):
    x, y = np.array([[0.0, 1], [5, 2], [5, 3], [9, 3]]), [0, 1, 1, 0]
    model = make_pipeline(Discretizer(missing="most_frequent"), CategoricalNB()).fit(x, y)
    for serving in [[np.nan, np.nan]], np.ma.masked_all((1, 2)):
        assert model[0].transform(serving).tolist() == [[1, 2]]
        assert model.predict(serving).tolist() == [1]
    weighted = Discretizer(missing="most_frequent", encode="onehot-dense")
    weighted.fit(x, sample_weight=[9, 1, 1, 1])
    assert weighted.transform([[np.nan, np.nan]]).tolist() == [[1, 0, 0, 1, 0, 0]]
    assert (
        Discretizer(256, missing="most_frequent").fit_transform(rng.random((300, 1))).dtype == "u1"
    )
    with pytest.raises(ValueError, match="fit again"):
        Discretizer().fit(x).set_params(missing="most_frequent").transform(x)


@pytest.mark.parametrize("library", ["torch", "dask.array", "pandas", "polars"])
def test_the_choices_serve_other_containers(library):
    module, x = pytest.importorskip(library), np.array([[0.0], [5], [5], [np.nan]])
    held = module.DataFrame(x) if hasattr(module, "DataFrame") else module.asarray(x)
    for strategy in STRATEGIES:
        fitted = Discretizer(2, strategy=strategy, missing="most_frequent")
        codes = fitted.fit_transform(held, sample_weight=[1, 1, 1, 1])
        assert np.asarray(codes).ravel().tolist() == [0, 1, 1, 1]
        assert fitted.inverse_transform(codes).shape == (4, 1)
    assert Discretizer(encode="onehot").fit_transform(held).indices.tolist() == [0, 1, 1, 2]
    with pytest.raises(ValueError, match="missing='error' refuses"):
        Discretizer(missing="error").fit(held)


def test_a_dask_frame_is_computed():
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_dict({"a": [1.0, 2, 3, 4]}, npartitions=2)
    assert Discretizer(2).fit_transform(frame).ravel().tolist() == [0, 0, 1, 1]


def test_an_object_frame_of_numbers_is_read_exactly():
    pd = pytest.importorskip("pandas")
    columns = {"id": [N, N + 1, None], "price": [0.5, pd.NA, 2], "flag": [True, False, True]}
    frame = pd.DataFrame(columns | {"none": [None] * 3}, dtype=object)
    assert Discretizer().fit_transform(frame).T.tolist() == [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 1],
        [1] * 3,
    ]
    assert set(frame.dtypes) == {np.dtype(object)}
    with pytest.raises(TypeError, match='column "name"'):
        Discretizer().fit(pd.DataFrame({"name": ["a", 1]}))


@pytest.mark.parametrize("option", ["strategy", "encode", "missing", "closed", "ties", "at"])
def test_an_unknown_choice_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"{option} must be"):
        Discretizer(**{"strategy": "uniform", option: "other"}).fit([[1]])


@pytest.mark.parametrize("codes", [[[3]], [[-1]], [[0.5]], [[0, 0]]])
def test_inverse_transform_refuses_what_transform_never_gives(codes):
    with pytest.raises(ValueError, match=r"has no code|must have 1 columns"):
        Discretizer().fit([[1], [2]]).inverse_transform(codes)


def kmeans(x, n_bins, weights=None, **options):
    x = np.asarray(x)[:, None]
    return Discretizer(n_bins, strategy="kmeans", **options).fit(x, sample_weight=weights)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_adjacent_values_get_bins_of_their_own(strategy, closed):
    steps = np.arange(3)
    columns = [steps.view("M8[D]"), steps.view("m8[ns]"), N + steps, np.uint64(steps) + 2**63]
    if strategy != "uniform":
        columns += [1 + steps * 2.0**-52, steps * 5e-324, np.array([-N, N, N + 1])]
    for column in columns:
        codes = Discretizer(3, strategy=strategy, closed=closed).fit_transform(column[:, None])
        assert codes.ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize("strategy", STRATEGIES[1:])
def test_times_fall_into_the_bins_that_their_numbers_do(strategy, closed, rng):
    for _ in range(40):
        # The range is prime, so that no equal-width edge lies within rounding of a value.
        days = np.append([0, 37], rng.integers(0, 38, 20))[:, None]
        fitted = Discretizer(int(rng.integers(2, 36)), strategy=strategy, closed=closed)
        codes = fitted.fit_transform(days.view("M8[D]"))
        if strategy == "uniform" or np.unique(days).size <= fitted.n_bins:
            assert_array_equal(codes, fitted.fit_transform(days))
        else:  # Rounding breaks the ties of k-means, so the clusters may differ.
            assert (codes.min(), codes.max()) == (0, fitted.n_bins_[0] - 1)


@pytest.mark.parametrize("sentinels", [[9.97e36], [-9999], [-1e308, 1e308], [9999, 9.97e36]])
def test_k_means_gives_sentinels_a_bin_each_and_clusters_the_rest(sentinels, closed, rng):
    for x, n_bins in ([1, 2, 3, 4, 5], 3), (rng.normal(size=500), 16):
        fitted = kmeans([*x, *sentinels], n_bins + len(sentinels), closed=closed)
        edges = fitted.bin_edges_[0]
        assert np.all(edges[:-1] < edges[1:])
        inside = edges[(min(x) < edges) & (edges < max(x))]
        assert_array_equal(inside, kmeans(x, n_bins, closed=closed).bin_edges_[0][1:-1])


def test_k_means_parts_small_values_beside_a_cluster_of_huge_ones():
    x = np.array([1, 2, 3, 4, 5, 9e36, 9.97e36])
    assert kmeans(x, 4).transform(x[:, None]).ravel().tolist() == [0, 0, 0, 1, 1, 2, 3]


def test_whole_weights_are_repeats_in_k_means(rng):
    edges = kmeans([7, 9, 8, 3, 19], 4, [1, 1, 2, 2, 3]).bins_.edges[0]
    assert edges.round(2).tolist() == [5, 7.67, 13.67]
    for _ in range(60):
        x, weights, n_bins = rng.integers(0, 20, 9), rng.integers(1, 8, 9), int(rng.integers(2, 7))
        assert kmeans(x, n_bins, weights).bins_ == kmeans(x.repeat(weights), n_bins).bins_


def test_a_source_of_batches_is_sent_to_feature_bins():
    batches, pl = [np.ones((2, 2))] * 2, pytest.importorskip("polars")
    for source in batches.copy, iter(batches), pl.LazyFrame({"a": [1]}):
        with pytest.raises(TypeError, match=r"one table.*FeatureBins\.from_quantiles"):
            Discretizer().fit(source)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("n_features", [3, 20])
def test_weights_pair_with_rows_by_their_labels(strategy, n_features, rng):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(rng.random((n_features, n_features)), np.arange(n_features) + 7)
    weights = pd.Series(rng.integers(1, 9, n_features), frame.index)
    fitted = Discretizer(2, strategy=strategy, missing="most_frequent")
    expected = fitted.fit(frame.loc[frame.index.repeat(weights)]).transform(frame * np.nan)
    bins = fitted.bins_
    assert_array_equal(fitted.fit(frame, sample_weight=weights).transform(frame * np.nan), expected)
    assert fitted.bins_ == bins
    with pytest.raises(ValueError, match="different indexes"):
        fitted.fit(frame, sample_weight=weights[::-1])


@pytest.mark.parametrize(("encode", "dtype"), [("ordinal", "float64"), ("onehot", "float32")])
def test_inverse_transform_of_a_float32_fit(encode, dtype):
    x = np.float32([[1], [3], [np.nan]])
    fitted = Discretizer(encode=encode).fit(x)
    found = fitted.inverse_transform(fitted.transform(x))
    assert_array_equal(found, np.array([[1.5], [2.5], [np.nan]], dtype), strict=True)


def test_a_request_may_hold_none_for_any_kind_of_feature():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"id": [N, N + 1], "time": pd.to_datetime([0, 1], utc=True)})
    for nothing in None, pd.NA, pd.NaT:
        request = pd.DataFrame({"id": [nothing], "time": [nothing]}, dtype=object)
        assert Discretizer().fit(frame).transform(request).tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("closed", "edges"), [("left", [0.1, 0.7, 2.5, 4, 9]), ("right", [0.1, 0.1, 0.8, 2.5, 9])]
)
def test_one_that_was_pickled_with_no_at_refits_to_the_edges_that_it_gave(closed, edges):
    x = np.array([[0.1, 0.1, 0.1, 0.1, 0.7, 0.8, 2.5, 2.5, 4, 9]]).T
    assert Discretizer(4, closed=closed, at="sample").fit(x).bin_edges_[0].tolist() == edges
    earlier = Discretizer(4, closed=closed)
    del earlier.at
    loaded = pickle.loads(pickle.dumps(earlier))
    for each in loaded, clone(loaded), pickle.loads(pickle.dumps(loaded)):
        assert each.fit(x).bin_edges_[0].tolist() == edges


@pytest.mark.parametrize("missing", ["own", "most_frequent", "error"])
def test_256_bins_leave_missing_values_their_meaning(missing):
    x = np.append(np.arange(256.0), 7)[:, None]
    fitted = Discretizer(256, missing=missing).fit(x)
    assert fitted.transform(x).ravel().tolist() == x.ravel().tolist()
    if missing != "error":
        assert fitted.transform([[np.nan]]).item() == (256 if missing == "own" else 7)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_labelled_numbers_of_bins_are_matched_by_name(strategy):
    pd = pytest.importorskip("pandas")
    fitted = Discretizer(pd.Series({"b": 2, "a": 3}), strategy=strategy)
    assert fitted.fit(pd.DataFrame({"a": [1, 2, 3], "b": [1, 2, 3]})).n_bins_.tolist() == [3, 2]


def test_numbered_columns_in_another_order_are_matched_by_name():
    frame = pytest.importorskip("pandas").DataFrame({10: [1, 2], 20: [8, 5]})
    fitted = Discretizer().fit(frame)
    for rows in frame, frame[[20, 10]], frame.set_axis([0, 1], axis=1):
        assert fitted.transform(rows).tolist() == [[0, 1], [1, 0]]
    for names in [20, 30], [30, 40]:
        with pytest.raises(ValueError, match="lacks the column 10"):
            fitted.transform(frame.set_axis(names, axis=1))


def test_a_column_may_have_any_name():
    frame = pytest.importorskip("pandas").DataFrame({"names": [1, 2], "columns": [8, 5]})
    assert Discretizer().fit_transform(frame).tolist() == [[0, 1], [1, 0]]
