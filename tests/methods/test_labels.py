"""The text of default labels."""

import numpy as np
import pytest

import nubin_xp as nb


def test_labels_show_which_slot_holds_an_included_outer_edge():
    left, right = (nb.Bins([1, 4], closed=side, include_outer=True) for side in ("left", "right"))
    assert left.label([0, 4, 5]).tolist() == ["[-inf, 1)", "[1, 4]", "(4, inf)"]
    assert right.label([0, 1, 5]).tolist() == ["(-inf, 1)", "[1, 4]", "(4, inf]"]
    with pytest.raises(ValueError, match="include_outer"):
        left.summarize([2]).to_uhi()


@pytest.mark.parametrize(
    ("edges", "texts"),
    [
        ([0.012345, 1 / 3, 1234.5, 3e20], ["0.012", "0.33", "1200", "3e+20"]),
        (
            [1, 1.9612, 1.9714, 1.9723, 1.9723, 7.77],
            ["1", "1.96", "1.971", "1.972", "1.972", "7.8"],
        ),
        ([-np.inf, -1e-9 / 3, 0], ["-inf", "-3.3e-10", "0"]),
        ([2**63 + 1, 2**63 + 2], ["9.223372036854775809e+18", "9.22337203685477581e+18"]),
        (
            np.array([1500, 5400_000, 7200_000], "m8[ms]"),
            ["1500 milliseconds", "90 minutes", "2 hours"],
        ),
    ],
)
def test_precision_rounds_as_far_as_the_edges_stay_apart(edges, texts):
    bins = nb.Bins(edges)
    labels = bins.label(bins.edges, precision=2)
    assert [label[1:].split(", ")[0] for label in labels] == texts


def test_durations_take_their_largest_whole_unit_by_default():
    edges = np.array([90, 7200], "m8[s]").astype("m8[ns]")
    assert nb.Bins(edges).label(edges[:1]).tolist() == ["[90 seconds, 2 hours)"]


def test_a_bad_precision_is_refused():
    for options in {"precision": 0}, {"precision": 2, "labels": ["a", "b"]}:
        with pytest.raises(ValueError, match="precision"):
            nb.Bins([1]).label([0], **options)


def test_labels_may_be_times_or_the_null_of_pandas():
    pd, bins = pytest.importorskip("pandas"), nb.Bins([1, 2])
    days = np.arange("2020-01-01", "2020-01-04", dtype="M8[D]").astype("M8[ns]")
    assert bins.label(pd.Series([1]), days)[0] == pd.Timestamp("2020-01-02")
    assert bins.label([0, 1], ["a", pd.NA, "b"]).tolist() == ["a", None]
