"""Large arrays of 8 or 16 bits, which are served by running an operation on each value once."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.internals import native

DTYPES = ["bool", "int8", "uint8", "int16", "uint16", "float16", ">i2", ">f2"]


@pytest.fixture
def passes_by_value():
    """A function that counts the calls of the two kernels so far."""
    kernels = native.kernels()
    with (
        mock.patch.object(kernels, "gather_by_value", wraps=kernels.gather_by_value) as gather,
        mock.patch.object(kernels, "tally_values", wraps=kernels.tally_values) as tally,
    ):
        yield lambda: gather.call_count + tally.call_count


def least_size(dtype):
    return 2**17 if np.dtype(dtype).itemsize == 1 else 2**19


def sample(rng, dtype, shape):
    """Hostile edges, a short array of probes, and the positions that make a large array of them."""
    plain = np.dtype(dtype).newbyteorder("=")
    edges = np.sort(np.r_[hostile.edges(rng, "any bits", plain, 30), 0, 0.5, rng.normal(0, 99, 9)])
    probes = hostile.probes(rng, edges, plain, 200).astype(dtype)
    return edges[np.isfinite(edges)], probes, rng.integers(probes.size, size=shape)


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_operation_gives_what_a_small_array_does(native_backend, dtype, rng, passes_by_value):
    edges, probes, at = sample(rng, dtype, least_size(dtype) + 77)
    bins, x, slots = nb.Bins(edges), probes[at], oracle.index(probes, edges)
    for size in 1, 2, 4, 8:
        out = np.full(x.size + 2, 111, f"i{size}")
        bins.index(x, out=out[1:-1])
        assert np.array_equal(out, np.r_[111, slots[at], 111])
    totals = np.bincount(slots[at], minlength=bins.n_slots + 1)
    assert_array_equal(bins.count(x, nan="own"), totals)
    assert_array_equal(bins.count(x, add_to=np.ones(bins.n_slots, np.int64)), totals[:-1] + 1)
    table = rng.normal(size=bins.n_slots)
    calls = [
        lambda x: bins.lookup(x, table.astype("f2")),
        lambda x: bins.lookup(x, np.arange(4 * table.size, dtype="u1").reshape(-1, 4), fill=0),
        *(lambda x, d=d: bins.interp(x, table[1:].astype(d), right=9) for d in ("f2", "f4", "f8")),
    ]
    for call in calls:
        assert call(x).tobytes() == call(probes)[at].tobytes()
    assert passes_by_value() == 11


@pytest.mark.parametrize("dtype", ["uint8", "float16"])
@pytest.mark.parametrize("layout", ["channels last", "planes", "a crop", "reversed"])
def test_the_channels_of_an_image_are_features(dtype, layout, rng, passes_by_value):
    edges, probes, at = sample(rng, dtype, (least_size(dtype) // 500 + 9, 503, 3))
    view = {
        "channels last": lambda image: image,
        "planes": lambda image: np.moveaxis(image.transpose(2, 0, 1).copy(), 0, -1),
        "a crop": lambda image: image[2:, 1:-1],
        "reversed": lambda image: image[::-1, ::-1, ::-1],
    }[layout]
    bins, x, at = nb.FeatureBins([edges, edges[::2], edges[:3]]), view(probes[at]), view(at)
    rows, channels = probes.repeat(3).reshape(-1, 3), np.arange(3)
    heights = [rng.random(each.size, np.float32) for each in bins.edges]
    for call in lambda x: bins.index(x, nan="own", offsets=True), lambda x: bins.interp(x, heights):
        assert np.array_equal(call(x), call(rows)[at, channels], equal_nan=True)
    with nb.config(threads=3):
        assert_array_equal(bins.count(x), bins.count(x.astype("f4")))
        one = nb.Bins(edges)
        assert_array_equal(one.count(x, axis=(0, 1)), one.count(x.astype("f4"), axis=(0, 1)))
    assert passes_by_value() == 4


@pytest.mark.parametrize("shape", [(2, 3000, 70), *((140_001, n) for n in (1, 2, 4, 5, 6, 12))])
def test_the_axes_that_a_count_keeps(shape, rng, passes_by_value):
    x, bins = rng.integers(0, 256, shape, np.uint8), nb.Bins([3, 50, 50.5, 200])
    assert_array_equal(bins.count(x, axis=-2), bins.count(x.astype("i4"), axis=-2))
    assert passes_by_value() == 1


@pytest.mark.parametrize("dtype", ["float16", ">f2"])
@pytest.mark.parametrize("nan_bits", [0x7C01, 0xFC01, 0x7FFF, 0xFFFF])
def test_only_a_nan_in_the_data_needs_room(dtype, nan_bits, passes_by_value):
    bins, x = nb.Bins(np.arange(255)), np.resize(np.array([-np.inf, 7, np.inf], dtype), 2**19)
    table, expected = np.arange(256), np.resize([0, 8, 255], x.size)
    calls = lambda: bins.index(x, dtype="u1"), lambda: bins.lookup(x, table)
    for call in calls:
        assert np.array_equal(call(), expected)
    assert passes_by_value() == 2
    x.view(x.dtype.str.replace("f", "u"))[-2] = nan_bits
    for call in calls:
        with pytest.raises(ValueError, match="missing"):
            call()


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int16", "float16", "bfloat16"])
def test_tensors(dtype, rng, passes_by_value):
    torch = pytest.importorskip("torch")
    x = torch.from_numpy(rng.uniform(0, 250, 2**19)).to(getattr(torch, dtype))
    bins, heights = nb.Bins(np.linspace(0.3, 240, 255)), torch.rand(255, dtype=torch.float64)
    for call in lambda x: bins.index(x, dtype="uint8"), lambda x: bins.interp(x, heights):
        assert torch.equal(call(x), call(x.float()))
    assert torch.equal(bins.count(x), bins.count(x.float()))
    assert passes_by_value() == 3
    if x.is_floating_point():
        x[5] = torch.nan
        with pytest.raises(ValueError, match="missing"):
            bins.index(x, dtype="uint8")


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_the_features_of_a_tensor(dtype, rng, passes_by_value):
    torch = pytest.importorskip("torch")
    x = torch.from_numpy(rng.integers(0, 9, (least_size(dtype), 3), dtype))
    bins, table = nb.FeatureBins([[1, 4, 6], [2, 5], [0, 8]]), torch.rand(3, 4)
    for call in bins.index, lambda x: bins.lookup(x, table), lambda x: bins.interp(x, table):
        assert torch.allclose(call(x), call(x.int()))
    assert passes_by_value() == 3


def test_masked_values_stay_missing(rng, passes_by_value):
    x, bins = rng.integers(0, 256, 2**17, np.uint8), nb.Bins([100])
    assert bins.count(x).tolist() == [np.sum(x < 100), np.sum(x >= 100)]
    assert bins.count(np.ma.masked_less(x, 100)).tolist() == [0, np.sum(x >= 100)]
    assert passes_by_value() == 1


@pytest.mark.parametrize("size", [1, 4, 8])
def test_results_that_are_written_past_the_cache(native_backend, size, rng, passes_by_value):
    n, table = 2**23 // size + 77, rng.integers(0, 256, 257).astype(f"u{size}")
    bins, x = nb.Bins(np.arange(256)), rng.integers(0, 256, n, np.uint8)
    expected = table[1:].take(x)
    for offset in 1, 8:
        out = np.ndarray(n, table.dtype, np.zeros(n * size + 8, "u1"), offset)
        assert np.array_equal(bins.lookup(x, table, out=out), expected)
    assert np.array_equal(bins.lookup(x, table.astype("u1"), out=x), expected)
    assert passes_by_value() == 3
