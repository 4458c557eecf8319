"""FeatureBins."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where

RAGGED = nb.FeatureBins([[], [0], np.float32([1, 2, np.inf])])
X = [[5, -1, 1], [np.nan, np.nan, np.nan], [np.inf, np.inf, np.inf]]


def test_each_feature_has_its_own_last_slot(backend):
    x = backend.array(X)
    assert backend.run(RAGGED.index, x).tolist() == [[0, 0, 1], [1, 2, 4], [0, 1, 3]]
    assert backend.run(RAGGED.index, x, nan="last").tolist() == [[0, 0, 1], [0, 1, 3], [0, 1, 3]]
    coded = backend.run(RAGGED.index, x, dtype=backend.dtype("uint8"), nan=255)
    assert_array_equal(coded, np.uint8([[0, 0, 1], [255] * 3, [0, 1, 3]]), strict=True)


def is_quick(backend, dtype, closed):
    """JAX compiles for each case, and other libraries take one side for each dtype."""
    if backend.library == "jax":
        return (dtype, closed) == ("float32", "left")
    return backend.library == "numpy" or (closed == "left") == (dtype[0] == "f")


@where(is_quick)
@pytest.mark.parametrize("dtype", ["int8", "float16", "float32", "uint32", "int64", "float64"])
def test_hostile_edges_in_every_column(every_backend, dtype, rng, closed):
    edges = [hostile.edges(rng, each, "float64", rng.integers(1, 90)) for each in hostile.FAMILIES]
    edges = [each[hostile.is_normal(each, dtype)] for each in edges]
    columns = [hostile.probes(rng, each, dtype) for each in edges]
    x = np.stack([np.resize(each[hostile.is_normal(each)], 330) for each in columns], axis=-1)
    bins = nb.FeatureBins(edges, closed=closed)
    expected = [oracle.index(column, each, closed) for column, each in zip(x.T, edges, strict=True)]
    assert_array_equal(every_backend.run(bins.index, every_backend.array(x)).T, expected)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(5,), (1, 5), (0, 5), (3, 7, 5), (9001, 37), (40, 1), (3, 700)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tables_in_either_order(numpy_backend, order, shape, dtype, rng):
    edges = [np.sort(rng.random(rng.integers(0, 60))) for _ in range(shape[-1])]
    x, bins = np.asarray(rng.random(shape), dtype, order), nb.FeatureBins(edges)
    expected = np.stack([each.searchsorted(x[..., i], "right") for i, each in enumerate(edges)], -1)
    for result in np.uint8, np.int16, np.int32, np.int64:
        assert_array_equal(bins.index(x, dtype=result), expected)
    other = np.empty(shape, np.int32, "CF".replace(order, ""))
    assert_array_equal(bins.index(x, out=other), expected)
    width = max(map(len, edges)) + 1
    values = rng.random((shape[-1], width))
    assert_array_equal(bins.lookup(x, values), values[np.arange(shape[-1]), expected])
    counts = [np.bincount(expected[..., i].ravel(), minlength=width) for i in range(shape[-1])]
    assert_array_equal(bins.count(x), counts)


def test_a_table_can_be_binned_in_place(numpy_backend, rng):
    edges, x = np.sort(rng.integers(0, 99, (23, 40))), rng.integers(0, 99, (700, 23))
    expected = np.stack(list(map(np.searchsorted, edges, x.T)), axis=-1)
    assert_array_equal(nb.FeatureBins(edges, closed="right").index(x, out=x), expected)


@pytest.mark.parametrize(
    "values", [[[7], [1, 2], [3, 4, 5, 6]], np.array([[7, 0, 0, 0], [1, 2, 0, 0], [3, 4, 5, 6]])]
)
def test_lookup_takes_ragged_or_padded_tables(backend, values):
    x = backend.array(X)
    found = backend.run(lambda x: RAGGED.lookup(x, values, fill="last"), x)
    assert found.tolist() == [[7, 1, 4], [7, 2, 6], [7, 2, 6]]
    assert backend.run(lambda x: RAGGED.lookup(x, values, fill=-1), x)[1].tolist() == [-1] * 3


def test_counts_are_zero_beyond_a_features_own_slots(backend):
    x = backend.array(X)
    found = backend.run(RAGGED.count, x)
    assert found.tolist() == [[2, 0, 0, 0], [1, 1, 0, 0], [0, 1, 0, 1]]
    by_row = backend.run(RAGGED.count, x, weights=np.float32([[1], [2], [4]]))
    assert by_row.tolist() == [[5, 0, 0, 0], [1, 4, 0, 0], [0, 1, 0, 4]]


def test_a_2d_array_has_a_row_for_each_feature(backend):
    bins = nb.FeatureBins(backend.array([[0, 1], [10, 20]]))
    assert [each.tolist() for each in bins.edges] == [[0, 1], [10, 20]]


def test_no_features(backend):
    bins, x = nb.FeatureBins([]), backend.array(np.zeros((3, 0), np.float32))
    assert backend.run(bins.index, x).shape == (3, 0)
    assert backend.run(lambda x: bins.lookup(x, []), x).shape == (3, 0)
    assert backend.run(bins.count, x).shape == (0, 1)


def test_a_wide_nan_code(numpy_backend):
    assert RAGGED.index(X, nan=2**40).tolist() == [[0, 0, 1], [2**40] * 3, [0, 1, 3]]


def test_repeated_small_calls_still_check_the_features():
    bins = nb.FeatureBins([[0], [10, 20]])
    for _ in range(2):
        assert bins.index(np.array([1.0, 25])).tolist() == [1, 2]
    for wrong in np.zeros((2, 3)), np.array(1.0):
        with pytest.raises(ValueError, match="x must have 2 features"):
            bins.index(wrong)


def test_a_feature_is_taken_by_name_or_else_by_position():
    options = {"closed": "right", "include_outer": True}
    features = nb.FeatureBins({"age": [18, 65], 0: [9.5], "none": []}, **options)
    assert features["age"] == features[-3] == nb.Bins([18, 65], **options)
    assert features[0] == features[np.int8(1)] == nb.Bins([9.5], **options)
    assert RAGGED[2].edges.dtype == np.float32
    for key, error in ("price", KeyError), (3, IndexError), (1.0, TypeError), (slice(1), TypeError):
        with pytest.raises(error, match="feature"):
            features[key]


def test_a_feature_keeps_its_unit():
    km = pytest.importorskip("astropy.units").km
    assert nb.FeatureBins([[1], [2] * km])[1] == nb.Bins([2] * km) != nb.Bins([2])
