"""The edges for a number of bins, where the range or the dtype is unusual."""

import itertools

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
