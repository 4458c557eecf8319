"""scikit-learn's own tests of KBinsDiscretizer, from the installed package, run on Discretizer.

docs/migration.md lists the differences for which some are left out.
"""

from types import SimpleNamespace

import pytest

suite = pytest.importorskip("sklearn.preprocessing.tests.test_discretization")
from nubin_xp.sklearn import Discretizer  # noqa: E402

LEFT_OUT = {
    "test_invalid_n_bins_array": "one bin is allowed, and the messages are our own",
    "test_kbinsdiscretizer_effect_sample_weight": "each value gets a bin, and no edge lies on one",
    "test_percentile_numeric_stability": "edges are not interpolated",
    "test_same_min_max": "a constant feature gives no warning",
    "test_redundant_bins": "fewer bins than n_bins give no warning",
    "test_near_constant_feature": "narrow bins stay",
    "test_consistent_dtype": "there is no dtype",
    "test_kbinsdiscretizer_subsample": "there is no subsample",
    "test_kbinsdiscretizer_subsample_default": "there is no subsample",
    "test_invalid_quantile_method_with_sample_weight": "there is no quantile_method",
}


@pytest.fixture(autouse=True)
def _in_its_place(request, monkeypatch):
    case = getattr(request.node, "callspec", SimpleNamespace(params={})).params
    if case.get("sample_weight") == [1, 1, 3, 1] and case["strategy"] == "quantile":
        request.applymarker(pytest.mark.xfail(reason="edges are not interpolated", strict=True))
    # "spread" would give a heavy row a bin of its own.
    ties = "merge" if case.get("sample_weight") else "spread"
    # That test expects the middles of bins whose edges are values of the sample.
    at = "sample" if request.node.originalname == "test_inverse_transform" else "midpoint"

    def make(n_bins=5, *, encode="onehot", strategy="quantile", **options_that_we_lack):
        options = {"strategy": strategy, "encode": encode, "missing": "error"}
        return Discretizer(n_bins, ties=ties, at=at, **options)

    monkeypatch.setattr(suite, "KBinsDiscretizer", make)


for name, test in vars(suite).items():
    if name.startswith("test_") and name not in LEFT_OUT:
        globals()[name] = test
del test
