"""nubin_xp.sklearn.Discretizer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

pytest.importorskip("sklearn")
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks

from nubin_xp.sklearn import Discretizer

N = 1_700_000_000_000_000_000


@estimator_checks.parametrize_with_checks(
    [Discretizer(), Discretizer(3, closed="right", ties="merge")]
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
    getattr(estimator_checks, name)("Discretizer", Discretizer())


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
