"""Long contiguous arrays, which the CPU kernels take to their output with no buffer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle

# Around a step, a span and a tile of the loop.
LENGTHS = [256, 319, 1024, 1025, 1088, 2047, 3200, 2**15, 2**15 + 1, 2**16 + 700]


def sample(rng, dtype, n_edges, n, missing=-1):
    """Edges; values between them, with some on them and some missing; and the right slots."""
    edges = np.sort(rng.integers(0, 10**6, n_edges)).astype(dtype)
    plain = "int64" if dtype == "M8[s]" else dtype
    pool = [
        hostile.probes(rng, edges.view(plain), plain),
        rng.integers(0, 10**6, 15 * n_edges + 99),
    ]
    pool = np.concatenate(pool, dtype=plain, casting="unsafe").view(dtype)
    indices = rng.integers(pool.size, size=n)
    return edges, pool[indices], oracle.index(pool, edges, "left", missing)[indices]


@pytest.mark.parametrize("dtype", ["float32", "uint32", "float64", "M8[s]"])
@pytest.mark.parametrize("n_edges", [7, 100])
def test_every_length_and_size_of_index(native_backend, dtype, n_edges, rng):
    edges, x, expected = sample(rng, dtype, n_edges, LENGTHS[-1])
    bins = nb.Bins(edges)
    for length in LENGTHS:
        for size in 1, 2, 4, 8:
            out = np.full(length + 2, 111, f"i{size}")
            bins.index(x[:length], nan=-1, out=out[1:-1])
            assert_array_equal(out, np.r_[111, expected[:length], 111])


@pytest.mark.parametrize("size", [1, 2, 4, 8])
def test_results_that_are_written_past_the_cache(native_backend, size, rng):
    edges, pattern, slots = sample(rng, "float32", 100, 10_007)
    n = 2**23 // size + 77
    bins, x, expected = nb.Bins(edges), np.resize(pattern, n), np.resize(slots.astype("i1"), n)
    for offset in 1, 8:
        out = np.ndarray(n, f"i{size}", np.zeros(n * size + 8, "u1"), offset)
        assert np.array_equal(bins.index(x, nan=-1, out=out), expected)


@pytest.mark.parametrize("length", [319, 3200, 300_001])
@pytest.mark.parametrize("weight_dtype", ["float64", "float32", "int16"])
def test_each_operation_meets_the_operands_of_its_own_values(
    native_backend, length, weight_dtype, rng
):
    edges, x, slots = sample(rng, "float64", 100, length)
    bins, present = nb.Bins(edges), slots >= 0
    weights = rng.integers(1, 9, 2 * length).astype(weight_dtype)
    for each in weights[:length], weights[::-2]:
        totals = np.bincount(slots[present], each[present], 101)
        assert_array_equal(bins.count(x, weights=each), totals)
        assert_array_equal(bins.summarize(x, each).sum, totals)
    assert_array_equal(bins.count(x), np.bincount(slots[present], None, 101))
    table = rng.integers(0, 99, 102).astype(weight_dtype)
    assert_array_equal(bins.lookup(x, table[:-1], fill=table[-1]), table[slots])
    heights = rng.random(100)
    assert_array_equal(bins.interp(x, heights), bins.interp(np.repeat(x, 2)[::2], heights))


@pytest.mark.parametrize("dtypes", ["float32 float32", "float64 M8[s] uint32"])
@pytest.mark.parametrize("length", [319, 4096, 4096 + 64 + 5, 2**15 + 4097])
def test_joint_bins_meet_the_coordinates_of_one_point(native_backend, dtypes, length, rng):
    edges, x, slots = zip(*(sample(rng, each, 70, length) for each in dtypes.split()), strict=True)
    bins, present = nb.JointBins(edges), np.min(slots, axis=0) >= 0
    flat = np.where(present, np.ravel_multi_index(slots, bins.shape, mode="clip"), -1)
    n_slots, weights = np.prod(bins.shape), rng.integers(1, 9, length)
    assert_array_equal(bins.index(x, nan=-1), flat)
    swapped = tuple(each.astype(each.dtype.newbyteorder())[::-1] for each in x)
    assert_array_equal(bins.index(swapped, nan=-1), flat[::-1])
    assert_array_equal(bins.index((x[0].repeat(3)[::3], *x[1:]), nan=-1), flat)
    cells = np.arange(n_slots, dtype=np.float32).reshape(bins.shape)
    assert_array_equal(bins.lookup(x, cells, fill=-1), flat)
    assert np.array_equal(bins.count(x).ravel(), np.bincount(flat[present], None, n_slots))
    totals = np.bincount(flat[present], weights[present], n_slots)
    assert np.array_equal(bins.count(x, weights=weights).ravel(), totals)


@pytest.mark.parametrize("position", [0, 5000, -1])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("dtype", ["float16", "float64"])
def test_one_missing_coordinate_is_noticed_anywhere(native_backend, position, axis, dtype):
    bins, x = nb.JointBins([np.arange(15)] * 2), np.ones((2, 2**17 + 5), dtype)
    assert (bins.index(tuple(x), dtype="u1") == 2 * 16 + 2).all()
    x[axis, position] = np.nan
    with pytest.raises(ValueError, match="missing"):
        bins.index(tuple(x), dtype="u1")


def test_leaving_out_the_extremes_changes_no_bit_of_the_moments(native_backend, rng):
    edges, x, slots = sample(rng, "float64", 20, 300_000)
    values = 1e12 + rng.random(x.size)
    values[rng.integers(x.size, size=300)] = np.nan
    bins, fields = nb.Bins(edges), ("count", "sum", "mean", "var")
    some, every = bins.summarize(x, values, which=fields), bins.summarize(x, values)
    for field in fields:
        assert_array_equal(getattr(some, field), getattr(every, field))
    assert_allclose(some.var[5], np.nanvar(values[slots == 5] - 1e12), rtol=1e-9)
