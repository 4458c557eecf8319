"""from_quantiles on a source of batches."""

import datetime
import itertools
import sys
import tracemalloc
import weakref
import zoneinfo

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support.processes import run_python
from .ways import take_way, tied_sample

fit, fit_features = nb.Bins.from_quantiles, nb.FeatureBins.from_quantiles


class Counted:
    """It can be iterated again, and gives its batches in a new order each time."""

    def __init__(self, batches):
        self.batches, self.n_passes = batches, 0

    def __iter__(self):
        self.n_passes += 1
        order = np.random.default_rng(self.n_passes).permutation(len(self.batches))
        return (self.batches[i] for i in order)


@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_the_edges_are_those_of_all_batches_joined(way, ties, rng, closed):
    for _ in range(2):
        x = np.stack([np.resize(tied_sample(rng), 300) for _ in range(3)], axis=1)
        x = np.ma.masked_greater(np.where(rng.random(x.shape) < 0.1, np.nan, x), 1.5)
        cuts, weights = np.sort(rng.integers(0, 300, 25)), rng.random(300).round(1)
        options = {
            "n_bins": int(rng.integers(1, 20)),
            "closed": closed,
            "ties": ties,
            "outer": True,
        }
        batches, weight_batches = Counted(np.split(x, cuts)), Counted(np.split(weights, cuts))
        assert fit_features(batches, weights=weight_batches, **options) == fit_features(
            x, weights=weights, **options
        )
        assert fit(batches, weights=2.5, **options) == fit(x, **options)
        by_row = Counted([batch.T for batch in batches.batches])
        assert fit_features(by_row, axis=0, **options) == fit_features(x.T, axis=0, **options)


@pytest.mark.parametrize("ties", ["merge", "spread"])
def test_ordinary_data_takes_three_passes(ties, rng, closed):
    smooth, chance = rng.lognormal(size=(2, 300_000))
    columns = {
        "smooth": smooth,
        "sorted": np.sort(smooth),
        "mostly least": smooth * (chance > 2),
        "mostly greatest": -smooth * (chance > 2),
        "hardly any other": smooth * (chance > 20),
        "rounded": smooth.round(2).astype(np.float32),
        "partly rounded": np.where(chance > 1, smooth.round(1), smooth),
        "counts": smooth.astype(np.int16),
        "mostly missing": np.where(chance > 20, smooth, np.nan),
    }
    starts = range(0, smooth.size, 25_000)
    source = Counted([{k: v[at : at + 25_000] for k, v in columns.items()} for at in starts])
    options = {"closed": closed, "ties": ties, "outer": True}
    assert fit_features(source, 255, **options) == fit_features(columns, 255, **options)
    assert source.n_passes <= 3


def test_memory_is_bounded_and_one_batch_is_held_at_a_time():
    alive = []

    def batch(seed):
        assert not any(earlier() is not None for earlier in alive)
        values = np.random.default_rng(seed).random(500_000, np.float32)
        alive.append(weakref.ref(values))
        return values

    tracemalloc.start()
    try:
        bins = fit(lambda: map(batch, range(20)), 100)
        assert tracemalloc.get_traced_memory()[1] < 8e6  # Of 40 MB.
    finally:
        tracemalloc.stop()
    assert np.abs(sum(bins.count(batch(seed)) for seed in range(20)) - 100_000).max() < 8


def test_a_source_may_reuse_its_memory(way, rng):
    x = rng.normal(size=(40, 9))

    def batches():
        buffer = np.empty(9)
        for row in x:
            buffer[:] = row
            yield buffer

    assert fit(batches, 7) == fit(x, 7)


def test_data_loaders(rng):
    torch = pytest.importorskip("torch")
    data, x = torch.utils.data, torch.from_numpy(rng.normal(size=(200, 3)))

    class Stream(data.IterableDataset):
        def __iter__(self):
            return iter(x.split(50))

        def __len__(self):
            return 4

    for source in (
        data.DataLoader(x, 16, shuffle=True),
        data.DataLoader(data.TensorDataset(x), 16),
        Stream(),
    ):
        assert fit_features(source, 9) == fit_features(x, 9)
    with pytest.raises(TypeError, match="holds 2 arrays; pass a function that picks one"):
        fit(data.DataLoader(data.TensorDataset(x[:, 0], x[:, 1]), 16), 9)


@pytest.mark.parametrize("library", ["polars", "pyarrow.dataset", "dask.dataframe"])
def test_lazy_tables(library, tmp_path, rng, monkeypatch):
    take_way("selected", monkeypatch)
    module, pd = pytest.importorskip(library), pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    times = pd.to_datetime(rng.integers(0, 2**60, 120), utc=True).tz_convert("Asia/Tokyo")
    frame = pd.DataFrame({"id": pd.array([None, *range(2**60, 2**60 + 119)]), "time": times})
    for at in 0, 60:
        frame[at : at + 60].to_parquet(tmp_path / f"{at}.parquet", index=False)
    opener = {"polars": "scan_parquet", "pyarrow.dataset": "dataset"}.get(library, "read_parquet")
    source, expected = getattr(module, opener)(str(tmp_path)), fit_features(frame, 5)
    found = fit_features(source, 5)
    assert (found, repr(found["time"])) == (expected, repr(expected["time"]))
    if library == "dask.dataframe":
        assert fit(source["id"], 5) == expected["id"]
        weights = np.arange(120)
        assert fit_features(source, 5, weights=weights) == fit_features(frame, 5, weights=weights)


def test_lists_and_streams_stay_data():
    rows = [np.array([1, 10]), np.array([2, 20])]
    assert fit_features(rows, 2) == nb.FeatureBins([[2], [20]])
    table = pytest.importorskip("pyarrow").table({"a": [1, 2]})
    assert fit_features(table.to_reader(), 2) == nb.FeatureBins({"a": [2]})


def test_batches_may_differ_in_dtype_and_in_the_order_of_their_columns(way):
    batches = [
        np.arange(100, dtype=np.int8),
        [],
        [0.5, np.nan],
        np.zeros(0, object),
        np.float32([7]),
    ]
    found = fit(Counted(batches), 4)
    assert_array_equal(found.edges, fit([*range(100), 0.5, 7], 4).edges, strict=True)
    named = [{"a": [1], "b": [10]}, {"b": [20], "a": [2]}]
    assert fit_features(lambda: named, 2) == nb.FeatureBins({"a": [2], "b": [20]})


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        ([], ValueError, "sample is empty"),
        ([[[2**53 + 1]], [[0.5]]], ValueError, "float64 would change values of int64"),
        ([[[1]], np.ones((1, 1), "m8[s]")], TypeError, "cannot be joined"),
        ([[[1]], [[1, 2]]], ValueError, "features of the first"),
        ([{"a": [1]}, {"b": [1]}], ValueError, "features of the first"),
        ([[["a"]]], TypeError, "sample"),
        (np.ones((2, 2)), TypeError, "must return an iterator"),
        (None, TypeError, "must return an iterator"),
    ],
)
def test_batches_that_cannot_be_joined(batches, error, message):
    with pytest.raises(error, match=message):
        fit_features(lambda: batches, 2)


def test_batches_with_no_rows_give_features_with_no_edges():
    assert fit_features(lambda: [np.zeros((0, 2))] * 2, 4) == nb.FeatureBins([[], []])
    with pytest.raises(ValueError, match="sample is empty"):
        fit(lambda: [[]], 4)


def test_a_batch_of_only_nulls_decides_no_dtype_or_zone(way):
    noon = datetime.datetime(2031, 3, 1, 12, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo"))
    times = [noon + datetime.timedelta(days) for days in range(40)]
    typed = {"id": list(range(2**60, 2**60 + 40)), "time": times, "none": [None] * 40}
    nulls, no_rows = (dict.fromkeys(typed, column) for column in ([None], []))
    for n_bins in 1, 4:
        found = fit_features([no_rows, nulls, typed, nulls].copy, n_bins, outer=True)
        expected = fit_features(typed, n_bins, outer=True)
        assert found.to_json() == expected.to_json()
        assert found.n_slots == (n_bins + 2, n_bins + 2, 1)


def test_batches_with_named_dimensions_must_label_their_features_alike():
    xr = pytest.importorskip("xarray")
    batch = xr.DataArray([[1, 10], [2, 20]], {"feature": ["a", "b"]}, ("row", "feature"))
    assert fit_features([batch, batch].copy, 2) == nb.FeatureBins({"a": [2], "b": [20]})
    for other in batch.T, batch.sel(feature=["b", "a"]):
        with pytest.raises(ValueError, match="features of the first"):
            fit_features([batch, other].copy, 2)


def test_batches_must_have_one_unit():
    units = pytest.importorskip("astropy.units")
    assert fit(lambda: [[1] * units.km, [2] * units.km], 2) == nb.Bins([1.5] * units.km)
    for other in [2] * units.m, [2]:
        with pytest.raises(TypeError, match="unit or zone of the first, which has km"):
            fit(Counted([[1] * units.km, other]).batches.copy, 2)


def test_weights_come_in_step():
    source = Counted([[1, 2], [3, 4]])
    with pytest.raises(TypeError, match="weights must be one too"):
        fit(source, 2, weights=[1, 2])
    for n_batches in 1, 3:
        with pytest.raises(ValueError, match="same number of batches"):
            fit(source, 2, weights=Counted([[1, 1]] * n_batches))


def test_a_source_that_cannot_be_read_again_is_refused(rng):
    x = rng.random((4, 25_000))
    with pytest.raises(TypeError, match=r"generator, which can be read only once.*pass a function"):
        fit((row for row in x), 9)
    spent, lengths = iter(x), itertools.count(20_000)
    for source, weights in (
        (lambda: spent, None),
        (lambda: iter(x[:, : next(lengths)]), None),
        (lambda: iter(x + rng.normal(0, 0.01, x.shape)), None),
        (lambda: iter(x), lambda: iter(rng.random(x.shape))),
    ):
        with pytest.raises(ValueError, match=r"changed between two passes.*drop_last"):
            fit(source, 9, weights=weights)


RANKS = """
    import doctest, os, pathlib, sys
    import numpy as np, torch, torch.distributed as dist
    import nubin_xp as nb

    manual = pathlib.Path("docs/preprocessing.md").read_text("utf-8")
    for example in doctest.DocTestParser().get_examples(manual):
        if example.source.startswith("def fit_on_"):
            exec(example.source)

    def main(rank):
        dist.init_process_group("gloo", f"file://{sys.argv[1]}", rank=rank, world_size=2)
        whole = np.random.default_rng(0).lognormal(size=(80_000, 2))
        whole = torch.from_numpy(np.sort(whole, axis=0))
        shard = whole.split(50_000)[rank].split(20_000)  # Three batches, and two.

        expected = nb.FeatureBins.from_quantiles(whole, 16)
        assert fit_on_all_shards(shard, 16) == expected
        assert fit_on_rank_0(whole if rank == 0 else None, 16) == expected
        dist.destroy_process_group()
        os.write(1, b"same\\n")  # One write, so that the ranks cannot interleave.

    torch.multiprocessing.start_processes(main, nprocs=2, start_method="fork")
"""


@pytest.mark.build
def test_the_manuals_recipes_give_all_ranks_the_same_edges(tmp_path):
    if not pytest.importorskip("torch.distributed").is_available() or sys.platform != "linux":
        pytest.skip("it needs gloo, and Linux's loopback interface")
    printed = run_python(RANKS, tmp_path / "store", timeout=300, GLOO_SOCKET_IFNAME="lo")
    assert printed.split().count("same") == 2
