"""locate, on Bins and FeatureBins."""

import bisect
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from .test_interp import INF, NAN, TRAPS, compiles, hard_values, is_affordable


def located(backend, bins, x):
    return map(backend.host, backend.jit(bins.locate)(backend.array(x)))


@where(is_affordable)
@pytest.mark.parametrize("dtype", ["uint8", "int64", "uint64", "float32", "float64"])
def test_the_segment_is_exact_and_the_fraction_within_2_ulp(every_backend, dtype, rng):
    for family in ["past 2**53", "repeats", "any bits"][: 1 if compiles(every_backend) else 3]:
        edges = hostile.edges(rng, family, rng.choice([dtype, "float64", "int64"]), 7)[:9]
        edges = edges[np.isfinite(edges) & hostile.is_normal(edges, dtype)]
        edges = np.sort(np.append(edges, np.array([0, 1], edges.dtype)))
        x, knots = hard_values(rng, edges, dtype), oracle.exact(edges)
        segments, fractions = located(every_backend, nb.Bins(edges, closed="right"), x)
        tolerance = 2 * Fraction(float(np.finfo(fractions.dtype).eps))
        for at, segment, found in zip(oracle.exact(x), segments, fractions.tolist(), strict=True):
            assert segment == bisect.bisect_right(knots[1:-1], at)
            start, end = knots[segment : segment + 2]
            if not start < at < end:
                assert found == (at >= end)
            else:
                assert abs(Fraction(found) - Fraction(at - start) / (end - start)) <= tolerance


@where(lambda backend: backend.has("float64") and backend.has("int64"))
@pytest.mark.parametrize("trap", ["repeated knots", "the width overflows", "infinite knots"])
def test_it_agrees_with_interp(backend, trap):
    x, edges, values, expected = map(np.array, TRAPS[trap])
    segments, fractions = located(backend, nb.Bins(edges), x)
    blended = values[segments] * (1 - fractions) + values[segments + 1] * fractions
    assert_array_equal(blended, expected)


def test_features_are_clamped_and_missing_values_marked(backend):
    bins = nb.FeatureBins([[0, 2], [0, 1, 5]], closed="right", include_outer=True)
    x = np.float32([[-INF, 1], [0.5, 4], [2, NAN], [NAN, INF]])
    segments, fractions = located(backend, bins, x)
    assert segments.tolist() == [[0, 1], [0, 1], [0, 0], [0, 1]]
    expected = np.float32([[0, 0], [0.25, 0.75], [1, NAN], [NAN, 1]])
    assert_array_equal(fractions, expected, strict=True)


def test_containers(numpy_backend):
    pa, da = pytest.importorskip("pyarrow"), pytest.importorskip("dask.array")
    bins = nb.Bins([0, 2, 6])
    assert [type(each) for each in bins.locate(5)] == [np.intp, np.float64]
    masked = bins.locate(np.ma.array([1, 5], mask=[True, False]))
    assert [each.tolist() for each in masked] == [[None, 1], [None, 0.75]]
    table = pa.table({"b": pa.chunked_array([[1, None], [5]]), "a": [0.5, 3, 9]})
    segments, fractions = nb.FeatureBins({"a": [0, 1], "b": [0, 2, 6]}).locate(table.to_reader())
    assert segments.tolist() == [[0, 0], [0, 0], [0, 1]]
    assert_array_equal(fractions, [[0.5, 0.5], [1, NAN], [1, 0.75]])
    lazy = bins.locate(da.arange(4, chunks=3))
    assert [each.compute().tolist() for each in lazy] == [[0, 0, 1, 1], [0, 0.5, 0, 0.25]]
    days = nb.Bins(np.array([0, 1, 3], "M8[D]")).locate(np.array([36, "NaT"], "M8[h]"))
    assert_array_equal(days, [[1, 0], [0.25, NAN]])


def test_it_needs_two_edges():
    with pytest.raises(ValueError, match="at least two edges, but there is one"):
        nb.Bins([1]).locate([1])
    with pytest.raises(ValueError, match="feature 1 has none"):
        nb.FeatureBins([[1, 2], []]).locate([1, 1])
