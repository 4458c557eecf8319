"""The code of docs/preprocessing.md, on each kind of column that real tables hold."""

import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.processes import ROOT

pd = pytest.importorskip("pandas")
preprocessing = pytest.importorskip("sklearn.preprocessing")

N = 5000


def make_table(seed):
    rng = np.random.default_rng(seed)
    prices, chance = rng.lognormal(3, 1, N).round(2), rng.random(N)
    return pd.DataFrame(
        {
            "smooth": rng.normal(size=N),
            "binary": np.where(chance < 0.5, 0.1, 0.7),
            "bool": chance < 0.3,
            "rare flag": (chance < 0.01).astype(int),
            "constant": 0.7,
            "months": rng.integers(1, 13, N),
            "zero-inflated": prices * (chance < 0.3),
            "zero-inflated, of both signs": np.select(
                [chance < 0.1, chance < 0.3], [-prices * 9, prices]
            ),
            "capped": prices.clip(max=30),
            "all missing": np.nan,
            "partly missing": np.where(chance < 0.4, np.nan, prices),
            "low sentinel": np.where(chance < 0.2, -9999, prices),
            "high sentinel": np.where(chance < 0.2, 9.97e36, prices),
        }
    )


TABLE, SIMILAR = make_table(0), make_table(1)


def load_recipe(name):
    page, names = (
        (ROOT / "docs/preprocessing.md").read_text("utf-8"),
        {"nb": nb, "np": np, "pd": pd},
    )
    for example in doctest.DocTestParser().get_examples(page):
        if example.source.startswith(f"def {name}("):
            exec(example.source, names)
    return names[name]


@pytest.fixture(params=list(TABLE))
def name(request):
    return request.param


@pytest.mark.filterwarnings("ignore:All-NaN slice")
def test_the_quantile_transform_agrees_with_scikit_learns(name):
    column, fit_ranks = TABLE[[name]], load_recipe("fit_ranks")
    peer, to_ranks = (
        preprocessing.QuantileTransformer(subsample=None).fit(column),
        fit_ranks(column),
    )
    assert_allclose(to_ranks(column), peer.transform(column), atol=0.003)
    # They differ for a new value right beside a common one, where scikit-learn's ranks jump.
    unseen = SIMILAR[[name]]
    assert np.isclose(to_ranks(unseen), peer.transform(unseen), 0, 0.003, True).mean() > 0.998
    assert_allclose(to_ranks(column.astype("float32")), to_ranks(column), atol=0.003)
    assert_allclose(fit_ranks(TABLE)(TABLE)[:, [list(TABLE).index(name)]], to_ranks(column))


def test_the_drift_score_sees_lost_values_and_values_beyond_the_range(name):
    column, drift = TABLE[[name]], load_recipe("drift")
    quiet = drift(column, SIMILAR[[name]])[name]
    assert quiet < 0.02
    assert drift(TABLE, SIMILAR)[name] == pytest.approx(quiet)
    floats, is_changed = column.astype(float), np.arange(N)[:, None] % 2 == 0
    changes = [floats.mask(is_changed), floats.replace(floats.max().item(), 1e38)]
    if name == "all missing":
        changes = [floats.mask(is_changed, 1.0)]
    elif (floats == floats.max()).mean().item() < 0.005:  # Its greatest value is too rare to count.
        changes[1] = floats.mask(floats > floats.quantile(0.92), 1e38)
    for served in changes:
        assert drift(floats, served)[name] > 0.05


def test_codes_part_the_values_and_survive_a_cast(name):
    from nubin_xp.sklearn import Discretizer

    column, fitted = TABLE[[name]], Discretizer(32).fit(TABLE[[name]])
    codes, n_slots = fitted.transform(column), fitted.n_bins_[0]
    assert n_slots == np.clip(column[name].nunique(), 1, 32)
    assert_array_equal(codes == n_slots, column.isna())
    assert_array_equal(fitted.transform(column.astype("float32")), codes)
    assert_array_equal(nb.FeatureBins.from_quantiles(column, 32).index(column), codes)
    shares = column[name].value_counts(normalize=True)
    for value in shares.index[shares > 0.1]:  # A common value has a bin to itself.
        is_value = (column == value).to_numpy()
        assert_array_equal(codes == codes[is_value][0], is_value)
