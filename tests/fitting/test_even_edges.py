"""The edges for a number of bins, where the range or the dtype is unusual."""

import itertools
import tracemalloc

import numpy as np
import pytest

import nubin_xp as nb

from ..support import oracle

ENDS = [-1e30, -(2**63) - 1, -(2**60) - 1, -5, 0, 2**60 + 1, 2**63 + 1, 2**64 - 1, 2**64 + 2, 1e30]


@pytest.mark.parametrize("dtype", ["int64", "uint64"])
def test_a_range_is_not_clipped_to_the_datas_integers(dtype):
    limits = np.iinfo(dtype)
    near = {int(end) + step for end in ENDS for step in (-1, 0, 1)}
    x = np.array([value for value in near if limits.min <= value <= limits.max], dtype)
    for lo, hi in itertools.combinations(ENDS, 2):
        try:
            totals, edges = nb.histogram(x, 4, (lo, hi))
        except ValueError:
            assert np.finfo(np.longdouble).nmant < 63 or hi - lo < 16
            continue
        assert totals.sum() == sum(lo <= value <= hi for value in x.tolist())
        assert totals.tolist() == oracle.histogram(x, edges)
        for i, edge in enumerate(oracle.exact(edges)):
            assert abs(edge - int(lo) - i * (int(hi) - int(lo)) // 4) <= 1 + (hi - lo) * 1e-15


def test_a_range_beside_the_datas_dtype_is_empty():
    assert nb.histogram(np.uint64([0]), 4, (-(2**60) - 1, -5))[0].tolist() == [0, 0, 0, 0]
    assert not nb.histogram(np.uint64([0]), 4, (-(2**60) - 1,) * 2)[0].any()
    assert not nb.histogram(np.int64([2**63 - 1]), 4, (1e30, 1e30))[0].any()


def test_a_range_is_not_clipped_or_rounded_to_the_datas_time_unit():
    x, years = np.array(["1700", "2200"], "M8[ns]"), np.array(["1000", "3000"], "M8[Y]")
    totals, edges = nb.histogram(x, 4, years)
    assert totals.tolist() == [0, 1, 1, 0]
    assert oracle.exact(edges[[0, -1]]) == oracle.exact(years)
    assert nb.histogram(x, "sqrt", years)[0].sum() == 2
    days = np.array(["2031-03-01", "2031-03-02"], "M8[D]")
    assert nb.histogram(days, 2, days[0] + np.array([1, 2], "m8[h]"))[0].tolist() == [0, 0]
    with pytest.raises(ValueError, match="no time unit holds"):
        nb.histogram(x, 4, (x[0] + np.timedelta64(1, "ns"), years[1]))


ESTIMATORS = ["auto", "fd", "doane", "scott", "stone", "rice", "sturges", "sqrt"]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_gives_its_number_also_where_numpys_floats_fail(name, rng):
    steps = rng.binomial(200, 0.5, 90) * 2 + rng.integers(0, 2, 90)
    for x, like in (
        (steps + 2**62, steps),
        ((steps + 2**62).view("M8[ns]"), steps),
        (steps * 2.0**1015, steps * 1.0),
        (np.float32(steps * 2.0**119), steps * 1.0),
    ):
        if name == "doane" and x.dtype.kind == "f":
            continue  # NumPy does not fail: it takes an infinite spread for no skew.
        totals, edges = nb.histogram(x, name)
        assert (totals.sum(), edges.size) == (90, np.histogram_bin_edges(like, name).size)
    assert nb.histogram([0.1] * 3, name)[0].tolist() == [3]


@pytest.mark.filterwarnings("ignore:The number of bins estimated may be suboptimal")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimate_past_the_limit_is_refused_before_any_edge_is_made(name, rng):
    x = rng.normal(size=50)
    tracemalloc.start()
    try:
        for sample, span in (x, (-1e9, 1e9)), (x, (-1e300, 1e300)), (np.int64(x * 9), (0, 2**70)):
            with pytest.raises(ValueError, match=r"the estimate .* the limit is 2\*\*27"):
                nb.histogram(sample, name, span)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()
