"""Every operation is one pass of the CUDA kernel, and gives the right answers in each variant."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.internals import PACKED_FROM

BINS = nb.Bins([1, 4, 10])
SIZE = PACKED_FROM + 7
FIELDS = "count", "weight", "weight2", "sum", "mean", "var", "min", "max"


def on_host(call, *arrays):
    with nb.config(engine="native"):
        return call(*arrays)


def names(passes):
    return [variant.name.removeprefix("nubin_") for variant in passes]


@pytest.mark.parametrize("dtype", ["uint8", "float16", "float32", "uint32", "int64", "float64"])
def test_the_packed_kernels_match_the_oracle(device, passes, dtype, rng, closed):
    for family in "uniform", "signed geometric", "clusters", "repeats":
        edges = hostile.edges(rng, family, "float64", 200)
        probes = hostile.probes(rng, edges, dtype)
        probes, size = probes[hostile.is_normal(probes)], PACKED_FROM + int(rng.integers(16))
        expected = np.resize(oracle.index(probes, edges, closed, -1), size)
        bins, x = nb.Bins(edges, closed=closed), device.array(np.resize(probes, size))
        passes.clear()
        assert_array_equal(device.host(bins.index(x, dtype="int16", nan=-1)), expected)
        assert_array_equal(device.host(bins.lookup(x, np.arange(201.0), fill=-1)), expected)
        assert_array_equal(device.host(bins.count(x)), np.bincount(expected + 1, None, 202)[1:])
        assert_array_equal(device.host(bins.index(x[1:], nan=-1)), expected[1:])  # Not aligned.
        packed = [f"index_{dtype}_uint16", f"lookup_{dtype}_uint64", f"totals_{dtype}"]
        assert names(passes) == [*packed, f"index_{dtype}_uint64"]


@pytest.mark.parametrize(
    ("x_dtype", "result", "edges"),
    [
        ("float32", "float32", [-np.inf, -3, 0.1, 0.1, 7, 1e30]),
        ("float32", "float32", [-3, 0.1, 0.1, 7, 1e30]),
        ("float16", "float16", [-3, 0.1, 7]),
        ("float64", "float64", [-1e308, 1e308]),
        ("int8", "float32", [-3.5, 0.1, 0.2, 7]),
        ("int64", "float64", np.linspace(-9, 9, 3000)),  # Too many for shared memory.
    ],
)
def test_interp_and_locate(device, passes, x_dtype, result, edges, rng):
    x = rng.uniform(-12, 12, SIZE).astype(x_dtype)
    x[:9] = 7
    x[-3:] = [np.nan, np.inf, -np.inf] if x.dtype.kind == "f" else 0
    bins, values = nb.Bins(edges), rng.normal(size=len(edges)).astype(result)
    placed, tolerance = device.array(x), 2 * np.finfo(result).eps
    for options in {}, {"left": -5, "right": 5, "fill": 9}:
        found = device.host(bins.interp(placed, values, **options))
        expected = on_host(lambda options=options: bins.interp(x, values, **options))
        assert found.dtype == expected.dtype
        assert_allclose(found, expected, tolerance, 4 * tolerance * np.abs(values).max())
    assert names(passes) == [f"interpolate_{x_dtype}_{result}"] * 2
    for found, expected in zip(bins.locate(placed), on_host(bins.locate, x), strict=True):
        assert_allclose(device.host(found), expected, 1e-6, 1e-12)
    assert names(passes[2:]) == [f"locate_{x_dtype}_uint64_{expected.dtype}"]


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_interp_rounds_once_to_narrow_floats(torch_device, dtype):
    torch = torch_device.xp
    every = torch.arange(2**15, dtype=torch.int16).view(getattr(torch, dtype))
    low = every[every.isfinite()].double().numpy()
    middle, is_even = low[:-1] / 2 + low[1:] / 2, np.arange(low.size - 1) % 2 == 0
    exact = np.concatenate([middle, middle * (1 + 1e-12), -middle * (1 - 1e-12), [low[-1] * 2]])
    nearest = np.concatenate([np.where(is_even, low[:-1], low[1:]), low[1:], -low[:-1], [np.inf]])
    knots = np.arange(exact.size, dtype=np.int32)
    out = torch_device.array(np.zeros(exact.size), dtype)
    nb.Bins(knots).interp(torch_device.array(knots), exact, out=out)
    assert_array_equal(torch_device.host(out), nearest)


@pytest.mark.parametrize("n_edges", [3, 2000])  # In shared memory, and beyond it.
@pytest.mark.parametrize("is_weighted", [False, True])
def test_summaries(device, passes, n_edges, is_weighted, rng):
    bins, arrays = nb.Bins(np.linspace(0, 9, n_edges)), rng.uniform(-1, 10, (3, SIZE))
    arrays[1] += 1e9
    arrays[:2][rng.random((2, SIZE)) < 0.01] = np.nan
    arrays = arrays[0].astype("f4"), arrays[1], (arrays[2] + 1).astype("u1")

    def summarize(x, values, weights):
        return bins.summarize(x, values, weights=weights if is_weighted else None)

    found, expected = summarize(*map(device.array, arrays)), on_host(summarize, *arrays)
    assert names(passes) == [f"totals_float32{'_uint8' * is_weighted}_float64"]
    assert passes[0].shared_sink == (n_edges == 3)
    for field in FIELDS:
        assert_allclose(device.host(getattr(found, field)), getattr(expected, field), 1e-11, 1e-12)


@pytest.mark.parametrize("first_weight", [0, 1e-30, 1])
def test_an_outlier_that_comes_first_spoils_no_variance(device, first_weight, rng):
    values, weights = np.append(1e9, rng.normal(size=3000)), np.append(first_weight, np.ones(3000))
    pairs = [(Fraction(v), Fraction(w)) for v, w in zip(values, weights, strict=True)]
    total = sum(w for _, w in pairs)
    mean = sum(v * w for v, w in pairs) / total
    x, *operands = map(device.array, (np.zeros(3001), values, weights))
    found = device.host(BINS.summarize(x, operands[0], weights=operands[1]).var)[0]
    assert found == pytest.approx(float(sum(w * (v - mean) ** 2 for v, w in pairs) / total), 1e-12)


def test_a_count_adds_in_place_and_has_a_slot_for_missing_values(device, passes):
    x, totals = device.array([0, np.nan, 5, 5]), device.array([10] * 5, "int64")
    assert BINS.count(x, nan="own", add_to=totals) is totals
    assert (device.host(totals).tolist(), names(passes)) == ([11, 10, 12, 10, 11], ["totals"])


@pytest.mark.parametrize("n_edges", [5, 300])
def test_joint_bins(device, passes, n_edges, rng):
    joint = nb.JointBins([np.linspace(0, 9, n_edges), np.geomspace(1, 99, n_edges)])
    x, y = rng.uniform(-1, 10, SIZE).astype("f4"), rng.integers(0, 120, SIZE)
    x[::9] = np.nan
    for call in (
        lambda x, y: joint.count((x, y)),
        lambda x, y: joint.count((x, y), weights=y),
        lambda x, y: joint.index((x, y), nan="own"),
        lambda x, y: joint.count((x[::2], y[::2])),
    ):
        assert_array_equal(device.host(call(*map(device.array, (x, y)))), on_host(call, x, y))
    packed = "totals_float32_int64", "totals_float32_int64_int64", "index_float32_int64_uint64"
    assert names(passes) == [*packed, "totals"]


@pytest.mark.parametrize("n_features", [3, 50])
@pytest.mark.parametrize("dtype", ["float32", "int16", "float64"])
def test_tables_keep_their_grids_in_shared_memory(device, passes, n_features, dtype, rng):
    spacings = [np.linspace, np.geomspace] * n_features
    bins = nb.FeatureBins([spacings[i](1, 900 + i, 5 + 4 * i) for i in range(n_features)])
    x = np.exp(rng.uniform(-1, 7, (SIZE // n_features + 1, n_features))).astype(dtype)
    x[::7] = np.nan if x.dtype.kind == "f" else 1
    values = [np.sqrt(edges) for edges in bins.edges]
    for call in (
        lambda x: bins.index(x, nan="own", offsets=True, dtype="int16"),
        lambda x: bins.count(x),
        lambda x: bins.interp(x, values),
    ):
        assert_allclose(device.host(call(device.array(x))), on_host(call, x), 1e-14)
    assert [bool(variant.features and variant.types) for variant in passes] == [True] * 3


@pytest.mark.parametrize("n_features", [1, 3, 50])
def test_fortran_order_and_unaligned_starts_take_the_packed_kernel(device, passes, n_features, rng):
    bins = nb.FeatureBins([np.geomspace(1, 900 + i, 5 + i) for i in range(n_features)])
    n_rows = SIZE // n_features + 2
    flat = np.exp(rng.uniform(-1, 7, n_rows * n_features + 3)).astype("f4")
    for arrange in (
        lambda x: x[:-3].reshape(n_features, n_rows).T,
        lambda x: x[1:-2].reshape(n_features, n_rows).T,
        lambda x: x[3:].reshape(n_rows, n_features),
    ):
        x, host = arrange(device.array(flat)), arrange(flat)
        for call in lambda x: bins.index(x, dtype="int16"), bins.count:
            assert_array_equal(device.host(call(x)), on_host(call, host))
    assert [bool(variant.types) for variant in passes] == [True] * 6


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_float32_interp_is_monotone_exact_on_edges_and_within_4_ulp(device, passes, scale, rng):
    """Half of the edges are no float32, and some are closer together than any two of those."""
    exact = np.sort(rng.normal(size=20) * scale).astype("f4")
    edges = np.sort(
        np.concatenate([exact, rng.normal(size=20) * scale, exact[:2].astype("f8") * (1 + 2e-8)])
    )
    values, near = (rng.normal(size=edges.size) * 1e37).astype("f4"), edges.astype("f4")
    x = [
        near,
        np.nextafter(near, np.inf),
        np.nextafter(near, -np.inf),
        rng.normal(size=400) * scale,
    ]
    x = np.sort(np.concatenate(x).astype("f4"))
    found = device.host(nb.Bins(edges).interp(device.array(x), device.array(values)))
    assert scale < 1 or passes[0].sink == "Interpolate<float>"
    slots = np.searchsorted(edges, x, "right")
    for point, y, slot, earlier in zip(x, found, slots, np.roll(found, 1), strict=True):
        ends = [max(slot - 1, 0), min(slot, edges.size - 1)]
        (x0, x1), (v0, v1) = (map(Fraction, each[ends].tolist()) for each in (edges, values))
        share = (Fraction(float(point)) - x0) / (x1 - x0) if x1 > x0 else 0
        error = abs(Fraction(float(y)) - v0 - share * (v1 - v0))
        assert error <= 4 * float(np.spacing(np.abs(values[ends]).max())) * (share != 0)
        if point > x[slots == slot][0]:
            assert (float(y) - float(earlier)) * (v1 - v0) >= 0


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("entry", [(1,), (19,), (2, 3)])
def test_an_embedding_is_one_launch(device, passes, dtype, entry, rng):
    bins = nb.FeatureBins(np.sort(rng.normal(size=(3, 9))))
    x, values = rng.normal(size=(50, 3)).astype("f4"), rng.normal(size=(3, 9, *entry)).astype(dtype)
    x[0], values[0, 4] = np.nan, np.inf
    for options in {}, {"left": -5, "right": 5, "fill": 9}:
        found = device.host(bins.interp(device.array(x), device.array(values), **options))
        assert_allclose(found, bins.interp(x, values, **options), 0, 16 * np.finfo(dtype).eps)
    assert names(passes) == ["interpolatevectors"] * 2


KNOTS = nb.FeatureBins([[1, 4, 10], [0, 2, 3], [5, 6, 7]])
SINKS = {
    "index": BINS.index,
    "lookup": lambda x: BINS.lookup(x, np.arange(4.0)),
    "interp": lambda x: BINS.interp(x, np.float32([3, 1, 2])),
    "locate": lambda x: BINS.locate(x)[1],
    "embedding": lambda x: KNOTS.interp(x[:999], np.arange(99, dtype="f4").reshape(3, 3, 11)),
    "count": KNOTS.count,
    "weights": lambda x: BINS.count(x, weights=x),
    "summarize": lambda x: BINS.summarize(x, x).var,
}


@pytest.mark.parametrize("sink", SINKS)
def test_every_sink_reads_to_the_end_of_its_arrays(torch_device, passes, sink, rng):
    """compute-sanitizer runs this, so each view ends where its allocation does."""
    host = rng.uniform(0, 12, (SIZE // 3 + 2, 3)).astype("f4")
    for view in lambda x: x[1:], lambda x: x[-5::2]:
        found = torch_device.host(SINKS[sink](view(torch_device.array(host))))
        assert_allclose(found, on_host(SINKS[sink], view(host)), 1e-5, 1e-5)
    assert len(passes) == 2


def test_a_histogram_with_a_number_of_bins_reaches_the_kernel(device, passes, rng):
    x, y = rng.normal(size=(2, 1000)).astype("f4")
    for call in (
        lambda library, x, y: library.histogram(x, 100),
        lambda library, x, y: library.histogram(x, 3, (-1, 1)),
        lambda library, x, y: library.histogram2d(x, y, 8),
    ):
        found = call(nb, device.array(x), device.array(y))
        assert_array_equal(device.host(found[0]), call(np, x, y)[0])
    assert [(each.sink, each.columns) for each in passes] == [("Totals", n) for n in (1, 1, 2)]


def test_more_axes_than_the_kernel_walks(device, rng):
    host = rng.uniform(0, 12, (3,) * 9).astype(np.float32)
    view = (slice(None, None, 2),) * 9
    found = device.host(BINS.index(device.array(host)[view]))
    assert_array_equal(found, np.searchsorted(BINS.edges, host[view], "right"))


def test_offsets_have_64_bits(torch_device, tmp_path):
    torch = torch_device.xp
    if torch_device.is_emulated:
        sparse = torch.from_numpy(np.memmap(tmp_path / "sparse", np.uint8, "w+", shape=2**32 + 1))
    else:
        sparse = torch.empty(2**32 + 1, dtype=torch.uint8, device="cuda")
    sparse[:: 2**31] = torch_device.array([0, 4, 11], "uint8")
    assert BINS.index(sparse[:: 2**31]).tolist() == [0, 2, 3]


def test_float_sums_follow_torchs_wish_for_determinism(torch_device, passes):
    torch, x = torch_device.xp, torch_device.array([0, 4, 11], "float32")
    for is_deterministic in False, True:
        torch.use_deterministic_algorithms(is_deterministic)
        try:
            assert BINS.count(x, weights=x).tolist() == [0, 0, 4, 11]
            assert BINS.summarize(x, x).sum.tolist() == [0, 0, 4, 11]
            assert BINS.count(x).tolist() == [1, 0, 1, 1]
        finally:
            torch.use_deterministic_algorithms(False)
    assert names(passes) == ["totals"] * 3 + ["index", "index", "totals"]
