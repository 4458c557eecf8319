"""Times that a finer unit cannot hold. NumPy's casts wrap, or raise from version 2.5 on."""

import numpy as np
import pytest

import nubin_xp as nb

FAR = np.array([0, 2**62], "m8[W]")


@pytest.mark.parametrize("unit", ["D", "ns", "as"])
def test_rows_and_batches_refuse_what_no_unit_holds(unit):
    fine = np.array([1, 2], f"m8[{unit}]")
    with pytest.raises(ValueError, match="a holds times"):
        nb.searchsorted(FAR[None], fine)
    with pytest.raises(ValueError, match="the batches cannot be joined"):
        nb.Bins.from_quantiles(lambda: [FAR, fine], 2)


def test_batches_of_months_and_of_days_are_refused():
    with pytest.raises(TypeError, match="the batches cannot be joined"):
        nb.Bins.from_quantiles(lambda: [np.array([1], "m8[M]"), np.array([1], "m8[D]")], 2)


@pytest.mark.parametrize("year", ["2300", "2600", "3000"])
def test_the_ends_of_a_range_are_compared_exactly(year):
    x = np.array(["2001", "2002"], "M8[s]")
    near, far = np.datetime64("2000", "ns"), np.datetime64(year, "D")
    counts, edges = nb.histogram(x, 2, (near, far))
    assert counts.tolist() == [2, 0]
    assert edges[-1] == far
    with pytest.raises(ValueError, match="max must be larger"):
        nb.histogram(x, 2, (far, near))


@pytest.mark.parametrize("end", [5, np.datetime64(5, "D"), np.timedelta64(5, "M")])
def test_both_ends_of_a_range_must_be_like_the_values(end):
    with pytest.raises(TypeError, match="range cannot be compared"):
        nb.histogram(FAR, 2, (FAR[0], end))


@pytest.mark.filterwarnings("ignore:.*generic.*:DeprecationWarning")
def test_a_range_with_no_unit_takes_that_of_the_values():
    x, span = np.array([1, 3, 5, 9], "m8[s]"), (np.timedelta64(2), np.timedelta64(6))
    assert nb.histogram(x, 2, span)[0].tolist() == [1, 1]


def test_far_edges_keep_their_unit_in_labels_and_bounds():
    bins = nb.Bins(FAR)
    assert bins.label(FAR, precision=2)[0] == f"[0 days, {2**62} weeks)"
    lower = bins.summarize(FAR, [1.0, 2]).to_dict()["lower"]
    assert lower.dtype == FAR.dtype
    assert (lower[1:] == FAR).all()
