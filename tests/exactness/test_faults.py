"""Kinds of input that binning libraries are known to get wrong."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support.backends import where

INF, NAN, TINY = np.inf, np.nan, 5e-324


def floats(*values):
    return np.array(values, np.float64)


INDEX = {
    "signed against unsigned": (
        2**60 + np.int64([1, 4]),
        np.uint64([2**60, 2**60 + 3, 2**60 + 9]),
        [1, 2],
    ),
    "integers against floats": (np.int64([2**53 + 3]), floats(0, 2**53 + 4, 2**60), [1]),
    "mixed precision": (np.float32([0.7, 0.1]), floats(0, 0.1, 0.7, 2), [2, 2]),
    "grid rounding": (floats(49), np.arange(0.0, 2402, 49), [2]),
    "subnormal span": (floats(1, 2, 5, 7) * TINY, floats(0, 2, 3, 8) * TINY, [1, 2, 3, 3]),
    "span overflows": (np.int64([-7, 5, 2**63 - 2]), np.int64([-(2**63), 5, 2**63 - 1]), [1, 2, 2]),
    "nan is no overflow": (np.float32([NAN, 3, 99, -NAN]), floats(1, 4, 10), [3, 1, 3, 3]),
    "repeated edges": (floats(0, 1, 2, 5), floats(0, 2, 2, 2, 9), [1, 1, 4, 4]),
    "mixed time units": (
        np.array(["2031-03-04T23:59:59", "2031-03-05T00:00:00"], "M8[s]"),
        np.array(["2031-03-01", "2031-03-05", "2031-04-01"], "M8[D]"),
        [1, 2],
    ),
    "zero on an edge": (floats(-0.0, 0.0), floats(0), [1, 1]),
    "no edges": (floats(-1, 5), floats(), [0, 0]),
}
HISTOGRAM = {
    "small values": (floats(-1e-30, 0, 1e-30), [-4.0, 0, 4], None, [1, 2]),
    "infinite edges": (floats(-INF, -3, 2, 8, INF), [-INF, 2, 7, INF], None, [2, 1, 2]),
    "last edge": (floats(1, 4, 10, 10), [1.0, 4, 10], None, [1, 3]),
    "a heavy bin": (floats(0.5, 2, 7), [0.0, 1, 4, 10], floats(2**60, 3, 5), [2**60, 3, 5]),
    "narrow weights": (floats(2, 2, 3, 7), [1.0, 4, 10], np.uint8([200, 100, 50, 9]), [350, 9]),
    "counts saturate": (np.full(3001, 2, np.float16), [1.0, 4, 10], None, [3001, 0]),
    "integer data": (np.int32([1, 3, 4, 9]), [1.0, 4, 10], None, [2, 2]),
    "byte order": (np.array([2, 5, 6], ">f4"), [1.0, 4, 10], None, [1, 2]),
}


@where(lambda backend, fault: backend.has(INDEX[fault][0].dtype))
@where(lambda backend, fault: fault != "subnormal span" or not backend.flushes)
@pytest.mark.parametrize("fault", INDEX)
def test_index(every_backend, fault):
    x, edges, expected = INDEX[fault]
    found = every_backend.run(nb.Bins(edges).index, every_backend.array(x), nan="last")
    assert_array_equal(found, expected)


@pytest.mark.parametrize("size", [1, 100_000])
@pytest.mark.parametrize("fault", INDEX)
def test_drop_ins_are_right_at_every_size(fault, size):
    x, edges, expected = INDEX[fault]
    x, expected = np.tile(x, size), np.tile(expected, size)
    assert_array_equal(nb.digitize(x, edges), expected)
    assert_array_equal(nb.searchsorted(edges, x, "right"), expected)


@where(lambda backend, fault: backend.has(HISTOGRAM[fault][0].dtype))
@pytest.mark.parametrize("fault", HISTOGRAM)
def test_histogram(every_backend, fault):
    x, edges, weights, expected = HISTOGRAM[fault]
    weights = None if weights is None else every_backend.array(weights)
    found = every_backend.run(
        lambda x: nb.histogram(x, edges, weights=weights)[0], every_backend.array(x)
    )
    assert_array_equal(found, expected)


@pytest.mark.parametrize("size", [1, 50_000])
@pytest.mark.parametrize("fault", HISTOGRAM)
def test_histogram_is_right_at_every_size(fault, size):
    x, edges, weights, expected = HISTOGRAM[fault]
    size = min(size, 500_000 // x.size)
    weights = None if weights is None else np.tile(weights, size)
    found, _ = nb.histogram(np.tile(x, size), edges, weights=weights)
    assert found.tolist() == [total * size for total in expected]


def test_right_has_numpys_meaning_in_digitize(backend):
    found = backend.run(nb.digitize, backend.array([1.0, 4, 10]), bins=[1, 4, 10], right=True)
    assert_array_equal(found, [0, 1, 2])


def test_nan_can_be_told_from_overflow(backend):
    x = backend.array([NAN, 3, 99, -NAN], "float32")
    assert_array_equal(backend.run(nb.Bins([1, 4, 10]).index, x, nan=-1), [-1, 1, 3, -1])


@pytest.mark.parametrize(("closed", "slot"), [("left", 1), ("right", 0)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_both_zeros_are_on_an_edge_at_zero(backend, dtype, closed, slot):
    x = backend.array([-0.0, 0.0], dtype)
    assert_array_equal(backend.run(nb.Bins([0.0], closed=closed).index, x), [slot, slot])


@pytest.mark.parametrize("edges", [floats(1, NAN, 4, 10), np.uint8([1, 8, 4, 10])])
@pytest.mark.parametrize("function", [lambda x, edges: nb.Bins(edges), nb.digitize, nb.histogram])
def test_bad_edges_are_refused(function, edges):
    with pytest.raises(ValueError, match=r"(edges|bins)\[[12]\]"):
        function(floats(2, 5), edges)


def test_masked_values_are_not_counted(numpy_backend):
    x = np.ma.array([2.0, 3, 7], mask=[False, True, False])
    assert_array_equal(nb.histogram(x, [1, 4, 10])[0], [1, 1])


def test_a_strided_view_counts_only_its_own_values(backend):
    x = backend.array([2.0, 9, 5, 9, 6, 9])[::2]
    assert_array_equal(backend.run(lambda x: nb.histogram(x, [1, 4, 10])[0], x), [1, 2])
