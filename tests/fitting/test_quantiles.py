"""from_quantiles with weights and ties, and on samples that are never sorted."""

import collections
import itertools
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from .ways import WAYS, take_way, tied_sample

AT_RANKS = {"ties": "merge", "at": "sample"}


@pytest.mark.parametrize(
    "dtype", ["bool", "int8", "uint64", "float16", "float64", "longdouble", "M8[ns]"]
)
def test_the_edges_follow_the_definition_for_any_dtype(way, dtype, rng, closed):
    for family in hostile.FAMILIES:
        pool = hostile.edges(rng, family, "int64" if dtype == "M8[ns]" else dtype, 60).view(dtype)
        sample, n_bins = rng.choice(pool[pool == pool], 250), int(rng.integers(1, 12))
        edges = nb.Bins.from_quantiles(sample, n_bins, closed=closed, **AT_RANKS).edges
        assert edges.dtype == sample.dtype
        assert oracle.exact(edges) == oracle.quantile_edges(oracle.exact(sample), n_bins, closed)


@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_whole_weights_are_repeats_and_equal_ones_change_nothing(way, ties, rng, closed):
    for _ in range(12):
        sample, n_bins = tied_sample(rng), int(rng.integers(1, 15))
        repeats = np.append(rng.integers(0, 5, sample.size - 1), 1)

        def fit(sample, weights=None, n_bins=n_bins):
            return nb.Bins.from_quantiles(sample, n_bins, closed=closed, weights=weights, ties=ties)

        assert (
            fit(sample, repeats) == fit(sample.repeat(repeats)) == fit(sample, repeats * 2.0**-70)
        )
        for weight in 0.3, 1e300, 5e-324, np.uint64(2**64 - 1), np.float16(0.1), True:
            assert fit(sample, weight) == fit(sample)


def test_weights_of_any_sizes_add_exactly(way, rng):
    assert nb.Bins.from_quantiles([1, 2, 3], 2, weights=[1e-30, 1, 1], **AT_RANKS).edges == [2]
    for _ in range(10):
        sample, weights = np.arange(80), 10.0 ** rng.choice([-200, -17, -1, 0], 80)
        ends = list(itertools.accumulate(oracle.exact(weights)))
        ranks = {
            next(i for i, end in enumerate(ends) if end > ends[-1] * Fraction(j, 4))
            for j in (1, 2, 3)
        }
        order = rng.permutation(80)
        found = nb.Bins.from_quantiles(sample[order], 4, weights=weights[order], **AT_RANKS).edges
        assert found.tolist() == sorted({max(rank, 1) for rank in ranks})


def test_ties_do_not_use_up_the_bins():
    sample = np.append(np.zeros(9500), np.arange(1, 501))
    assert nb.Bins.from_quantiles(sample, 32, ties="merge").n_slots == 3
    counts = nb.Bins.from_quantiles(sample, 32).count(sample)
    assert (counts.size, counts[0], set(counts[1:])) == (32, 9500, {16, 17})


def test_spread_fills_every_slot_and_gives_heavy_values_their_own(way, rng, closed):
    for _ in range(60):
        sample, n_bins = tied_sample(rng), int(rng.integers(1, 25))
        weights = collections.Counter(sample.tolist())
        bins = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties="spread")
        counts = bins.count(sample)
        assert counts.size == min(n_bins, len(weights))
        assert counts.all()
        for heavy in heavy_values(weights, n_bins):
            neighbours = itertools.pairwise(sorted(weights))
            if sum(a in heavy or b in heavy for a, b in neighbours) < n_bins:  # There is room.
                assert all(counts[bins.index(value)] == weights[value] for value in heavy)


def heavy_values(weights, n_bins):
    """Those above a slot's share; then with them those above the share of the rest, and so on."""
    heavy = set()
    while True:
        rest = sum(weight for value, weight in weights.items() if value not in heavy)
        more = {v for v, weight in weights.items() if weight * (n_bins - len(heavy)) > rest}
        if more <= heavy:
            return
        heavy |= more
        yield heavy


def test_with_too_few_slots_the_heaviest_values_stay_alone(closed):
    sample = np.arange(9).repeat([1, 20, 1, 8, 1, 5, 5, 8, 2])
    bins = nb.Bins.from_quantiles(sample, 7, closed=closed, ties="spread")
    assert bins.count(sample).tolist() == [1, 20, 1, 8, 11, 8, 2]


@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_the_way_changes_no_edge(ties, rng, closed, monkeypatch):
    samples = [(tied_sample(rng), int(rng.integers(1, 25))) for _ in range(40)]

    def fit_all():
        return [nb.Bins.from_quantiles(s, n, closed=closed, ties=ties) for s, n in samples]

    expected = fit_all()
    for way in WAYS[1:]:
        take_way(way, monkeypatch)
        assert fit_all() == expected


def test_spread_is_merge_where_nothing_is_tied(rng, closed):
    sample = rng.normal(size=1001)
    for n_bins in 1, 2, 7, 1001, 5000:
        spread = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties="spread")
        assert spread == nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties="merge")


def test_features_have_their_own_numbers_of_bins_and_may_be_empty(way, rng):
    sample, weights = rng.normal(size=(5, 40, 70)).round(1), rng.integers(0, 4, (5, 40))
    sample[..., 3], n_bins = np.nan, rng.integers(1, 9, 70)
    found = nb.FeatureBins.from_quantiles(sample, n_bins, weights=weights, ties="spread")
    assert found.n_slots[3] == 1
    for i in 0, 63, 64, 69:
        own = nb.Bins.from_quantiles(sample[..., i], n_bins[i], weights=weights, ties="spread")
        assert_array_equal(found.edges[i], own.edges)
    assert nb.FeatureBins.from_quantiles([[1, np.nan], [2, np.nan]], 2).edges[0] == [1.5]


@pytest.mark.parametrize("order", ["random", "sorted", "periodic", "tied"])
def test_a_memory_map_gives_the_edges_of_a_sort_in_bounded_memory(order, tmp_path, rng):
    x = np.memmap(tmp_path / "x", np.float64, "w+", shape=3_000_000)
    x[:] = rng.standard_cauchy(x.size)
    if order == "periodic":
        x[::2] *= 1e-9
    x[:] = np.sort(x) if order == "sorted" else x.round(1) if order == "tied" else x
    tracemalloc.start()
    try:
        edges = nb.Bins.from_quantiles(x, 255, ties="merge").edges
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8e6
    ordered = np.sort(x)
    above = np.unique(ordered[np.arange(1, 255) * x.size // 255])
    assert_array_equal(edges, (ordered[ordered.searchsorted(above) - 1] + above) / 2)


def test_a_lazy_sample_gives_the_edges_that_it_gives_in_memory(way, rng):
    da = pytest.importorskip("dask.array")
    x, weights = rng.normal(size=(200, 3)).round(1), rng.random(200)
    lazy = da.from_array(x, chunks=(60, 2))
    for fit, own in (
        (nb.Bins.from_quantiles, weights[:, None]),
        (nb.FeatureBins.from_quantiles, weights),
    ):
        for each in None, own:
            assert fit(lazy, 5, weights=each, ties="spread") == fit(
                x, 5, weights=each, ties="spread"
            )
    unknown = lazy[:, 0][lazy[:, 0] > 0]
    assert nb.Bins.from_quantiles(unknown, 5) == nb.Bins.from_quantiles(x[x[:, 0] > 0, 0], 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"weights": [1, bad]}, "finite and not negative") for bad in (-1, np.nan, np.inf)),
        ({"weights": [0, 0]}, "sample is empty"),
        ({"weights": [1, 2, 3]}, "weights of shape"),
        ({"ties": "drop"}, "ties must be"),
        ({"at": "middle"}, "at must be"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        nb.Bins.from_quantiles([1, 2], 2, **options)
    with pytest.raises(ValueError, match="n_bins has 3 entries, for 2 features"):
        nb.FeatureBins.from_quantiles([[1, 2]], [2, 2, 2])


@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_work_follows_the_sample_and_not_n_bins(ties, closed):
    tracemalloc.start()
    try:
        for weights in None, [0.1, 0.2, 0.3], [10**9] * 3:
            bins = nb.Bins.from_quantiles(
                [1, 2, 3], 2**27, closed=closed, weights=weights, ties=ties
            )
            assert bins.count([1, 2, 3]).tolist() == [1, 1, 1]
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_a_wide_frame_gives_each_column_its_own_edges(rng):
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(rng.integers(0, 9, (30, 60)))
    mixed = table.astype({i: ["Int8", "float32", "uint64"][i % 3] for i in range(55)})
    mixed.iloc[:9, :2] = None
    for frame in table, mixed:
        found = nb.FeatureBins.from_quantiles(frame, range(1, 61))
        for i in frame:
            alone = nb.Bins.from_quantiles(frame[i], i + 1)
            assert_array_equal(found[i].edges, alone.edges, strict=True)


def test_lazy_samples_of_unknown_length_or_with_a_unit():
    da, km = pytest.importorskip("dask.array"), pytest.importorskip("astropy.units").km
    x = np.arange(12.0).reshape(6, 2)
    lazy = da.from_array(x, chunks=(2, 1))
    rows, kept = lazy[lazy[:, 0] > 1], x[1:]
    for fit, weights, lazy_weights in (
        (nb.FeatureBins.from_quantiles, kept[:, 0], rows[:, 0]),
        (nb.Bins.from_quantiles, kept[:, :1], rows[:, :1]),
    ):
        assert fit(rows, 3) == fit(rows, 3, weights=2) == fit(kept, 3)
        assert fit(rows, 3, weights=lazy_weights) == fit(kept, 3, weights=weights)
        with pytest.raises(ValueError, match="weights"):
            fit(rows, 3, weights=weights[:2])
        assert fit(da.from_array(x * km, 2, asarray=False), 3) == fit(x * km, 3) != fit(x, 3)


@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_outer_edges_hold_the_whole_sample_in_the_same_groups(way, ties, rng, closed):
    samples = [[4], [4, 4], [-np.inf, 0, np.inf], *(tied_sample(rng) for _ in range(15))]
    for sample, n_bins in zip(samples, itertools.cycle([3, 1, 2, 12])):
        inner = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties=ties)
        outer = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties=ties, outer=True)
        assert outer.include_outer
        assert outer.edges.tolist() == [min(sample), *inner.edges, max(sample)]
        assert outer.count(sample).tolist() == [0, *inner.count(sample), 0]


def test_outer_edges_leave_out_what_is_missing_or_weighs_nothing(way):
    x, weights = [[0, np.nan], [1, np.nan], [np.nan, np.nan], [3, np.nan], [9, 1]], [0, 1, 1, 1, 0]
    for n_bins, edges in (1, [1, 3]), (2, [1, 2, 3]):
        found = nb.FeatureBins.from_quantiles(x, n_bins, weights=weights, outer=True)
        assert found == nb.FeatureBins([edges, []], include_outer=True)


def test_a_fit_bins_its_sample_on_the_engine_that_was_asked_for(rng):
    x, weights = rng.normal(size=70_000).round(3), rng.random(70_000)
    expected = nb.Bins.from_quantiles(x, 9, weights=weights)
    for engine in "portable", "search":
        with nb.config(engine=engine):
            assert nb.Bins.from_quantiles(x, 9, weights=weights) == expected
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match="cuda"):
        nb.Bins.from_quantiles(x, 9)


def exact_midpoint(low, high, closed):
    """The nearest float to the middle, or the sample's value if none lies between the two."""
    if np.isfinite([low, high]).all() and np.nextafter(low, high) < high:
        middle = sum(map(Fraction, (low.item(), high.item()))) / 2
        near = low.dtype.type(float(middle))
        assert low < near < high
        return near
    return high if closed == "left" else low


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_an_edge_lies_midway_between_the_values_that_it_parts(way, dtype, ties, rng, closed):
    pools = [hostile.edges(rng, family, dtype, 40) for family in hostile.FAMILIES]
    for pool in *pools, tied_sample(rng).astype(dtype), np.arange(-3, 4, dtype=dtype):
        sample, n_bins = rng.choice(pool[pool == pool], 200), int(rng.integers(2, 30))
        bins = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties=ties)
        on_values = nb.Bins.from_quantiles(sample, n_bins, closed=closed, ties=ties, at="sample")
        assert_array_equal(bins.index(sample), on_values.index(sample))
        distinct = np.unique(sample)
        ranks = distinct.searchsorted(on_values.edges, closed)
        if distinct.size > 1:
            with np.errstate(all="ignore"):
                expected = [exact_midpoint(*distinct[i - 1 : i + 1], closed) for i in ranks]
            assert_array_equal(bins.edges, np.array(expected, dtype), strict=True)


@pytest.mark.parametrize("dtype", ["bool", "int16", "uint64", "M8[D]", "m8[ns]"])
def test_edges_of_integers_and_times_stay_on_the_sample(way, dtype, closed):
    edges = nb.Bins.from_quantiles(np.array([0, 0, 8, 8]).astype(dtype), 2, closed=closed).edges
    assert_array_equal(edges, np.array([8 * (closed == "left")]).astype(dtype), strict=True)


def test_a_cast_moves_no_value_across_a_fitted_edge(rng, closed):
    x = np.array([0.1, 0.7, 0.8] * 9)
    assert nb.Bins.from_quantiles(x, 3).index(x[:3].astype("f4")).tolist() == [0, 1, 2]
    prices, degrees = rng.lognormal(3, 1.5, 5000).round(2), rng.normal(12, 9, 5000).round(1)
    table = np.stack([prices, degrees, degrees * 1.8 + 32], axis=1)
    for fitted, served in itertools.permutations([table, table.astype("f4")]):
        for n_bins in 4, 255:
            bins = nb.FeatureBins.from_quantiles(fitted, n_bins, closed=closed)
            assert_array_equal(bins.index(served), bins.index(fitted))


def test_twelve_months_get_twelve_slots():
    months = np.arange(1, 13).repeat([270, 249, 288, 283, 287, 282, 294, 293, 275, 288, 272, 281])
    assert nb.Bins.from_quantiles(months, 12).edges.tolist() == list(range(2, 13))


@pytest.mark.parametrize(
    ("closed", "edges"), [("left", [0.7, 0.8, 2.5]), ("right", [0.1, 0.7, 2.5])]
)
def test_merged_ties_on_the_sample_give_the_edges_of_the_earlier_defaults(way, closed, edges):
    x = np.array([0.1, 0.1, 0.1, 0.1, 0.7, 0.8, 2.5, 2.5, 4, 9])
    assert nb.Bins.from_quantiles(x, 4, closed=closed, **AT_RANKS).edges.tolist() == edges
    features = nb.FeatureBins.from_quantiles(x[:, None], 4, closed=closed, **AT_RANKS)
    assert features.edges[0].tolist() == edges


def test_labelled_numbers_of_bins_are_matched_by_name():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [1, 2, 3]})
    assert nb.FeatureBins.from_quantiles(frame, pd.Series({"b": 1, "a": 3})).n_slots == (3, 1)
    assert nb.FeatureBins.from_quantiles(frame, pd.Series([1, 3])).n_slots == (1, 3)
    with pytest.raises(ValueError, match="n_bins is matched by name, but lacks the row 'a'"):
        nb.FeatureBins.from_quantiles(frame, pd.Series({"b": 1, "c": 3}))
