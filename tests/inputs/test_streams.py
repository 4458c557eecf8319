"""Arrow streams and Dask frames are totalled a batch at a time, and small parts are joined."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.holders import Stream, chunked, dask_series
from ..support.internals import column, dispatch

pa, pd, pl = map(pytest.importorskip, ["pyarrow", "pandas", "polars"])
BINS = nb.Bins([1, 4, 10])


class Foreign:
    def __init__(self, reader):
        self.__arrow_c_stream__ = reader.__arrow_c_stream__


def reader_of(batches):
    return pa.RecordBatchReader.from_batches(pa.schema({"a": pa.float64()}), batches)


STREAMS = pytest.mark.parametrize("stream", [reader_of, lambda each: Foreign(reader_of(each))])


@STREAMS
@pytest.mark.parametrize("method", [BINS.count, lambda x: BINS.summarize(x, 2.0).count])
def test_a_stream_is_never_held_whole(stream, method):
    batches = (pa.record_batch({"a": np.full(100_000, i % 12.0)}) for i in range(60))
    tracemalloc.start()
    try:
        totals = method(stream(batches))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert totals.tolist() == [500_000, 1_500_000, 3_000_000, 1_000_000]
    assert peak < 16e6


@pytest.mark.parametrize("n_partitions", [40, 39])
def test_a_dask_frame_is_never_held_whole(n_partitions):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")

    def series(n):
        ends = np.linspace(0, 4_000_000, n + 1).astype(int).tolist()
        return dd.from_map(
            lambda *rows: pd.Series(5.0, range(*rows)), ends[:-1], ends[1:], meta=(None, float)
        )

    x, values = series(40), series(n_partitions)
    BINS.summarize(dask_series(np.ones(9)), 1)  # Dask imports more on first use.
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            sums = BINS.summarize(x, values).sum
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(sums, np.array([0, 0, 2e7, 0]), strict=True)
    assert peak < 16e6


@pytest.mark.parametrize("kind", ["reader", "dask"])
def test_a_stream_of_rows_gives_what_its_table_gives(kind, rng, monkeypatch):
    monkeypatch.setattr(column, "MAX_BLOCK_ROWS", 60)
    frame = pd.DataFrame({"a": rng.uniform(0, 12, 200), "b": rng.integers(0, 12, 200)})
    weights, joint = rng.random(200), nb.JointBins([[4], [2, 9]])
    calls = [
        *(lambda x, axis=axis: BINS.count(x, axis=axis) for axis in (None, 0, 1, ())),
        lambda x: BINS.count(x, weights=[[1, 10]]),
        lambda x: BINS.summarize(x, x, weights=weights[:, None], axis=0).var,
        lambda x: nb.FeatureBins({"b": [3], "a": [1, 2]}).count(x),
        lambda x: joint.count(x, weights=weights),
        lambda x: joint.count(x, axis=()),
        lambda x: BINS.label(x) == "[1, 4)",
    ]
    for call in calls:
        if kind == "dask":
            held = pytest.importorskip("dask.dataframe").from_pandas(frame, 11)
        else:
            held = pa.Table.from_pandas(frame).to_reader(7)
        assert_allclose(call(held), call(frame), strict=True)


def test_an_empty_stream_counts_nothing():
    assert BINS.count(reader_of([])).tolist() == [0] * 4
    assert BINS.count(Foreign(reader_of([])), axis=0).tolist() == [[0] * 4]


@pytest.mark.parametrize("hold", [Stream, dask_series])
def test_streams_of_other_lengths_are_refused(hold):
    for weights in np.ones(301), hold(np.ones(299)):
        with pytest.raises(ValueError, match=r"has (299|300) rows, but \w+ has more"):
            BINS.count(hold(np.ones(300)), weights=weights)


@STREAMS
@pytest.mark.parametrize("method", [BINS.count, BINS.index])
@pytest.mark.parametrize(("raised", "seen"), [(KeyboardInterrupt,) * 2, (OSError, ValueError)])
def test_an_interrupt_inside_a_stream_stays_one(stream, method, raised, seen):
    def batches():
        yield pa.record_batch({"a": [1.0]})
        raise raised

    with pytest.raises(seen):
        method(stream(batches()))


@pytest.fixture
def jobs(monkeypatch):
    """The shape of each job that reaches an engine."""
    shapes, signature = [], dispatch.Job.signature
    monkeypatch.setattr(dispatch.Job, "signature", lambda j: shapes.append(j.shape) or signature(j))
    return shapes


@pytest.mark.parametrize("hold", [lambda array: chunked(array, 130), Stream])
def test_small_chunks_are_joined_into_blocks(hold, rng, jobs):
    x = rng.uniform(0, 12, 150_000)
    results = BINS.index(hold(x)), BINS.count(hold(x))
    assert len(jobs) <= 12
    assert_array_equal(np.concatenate(results), np.append(BINS.index(x), BINS.count(x)))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("odd", [[1.0, 5.0], [1, 5], [None, 5.0], [2**53 + 1, 2**53]])
def test_narrow_columns_are_joined_unless_that_would_round(make, odd, jobs):
    bins = nb.Bins([4, 2**53 + 1])
    frame = make({f"c{i}": [3.5, 4.0] for i in range(99)} | {"odd": odd})
    expected = [-1 if each is None else (each >= 4) + (each > 2**53) for each in odd]
    slots, totals = bins.index(frame, nan=-1), bins.summarize(frame, 1.0).count
    assert slots.T.tolist() == [[0, 1]] * 99 + [expected]
    assert_array_equal(totals, np.bincount(slots[slots >= 0], minlength=3))
    assert (len(jobs) == 2) == (odd[1] == 5)
    features = nb.FeatureBins({"odd": bins.edges} | {f"c{i}": [i] for i in range(20)})
    assert features.index(frame, nan=-1)[:, 0].tolist() == expected


def test_a_scalar_of_a_dask_frame_is_no_stream():
    x = dask_series(np.array([0.0, 2, 3]))
    assert BINS.count(x, weights=x.sum()).tolist() == [5, 10, 0, 0]
    assert BINS.count(x.sum()).tolist() == [0, 0, 1, 0]


@pytest.fixture
def long_frame(rng):
    """It has rows enough for several batches."""
    pd = pytest.importorskip("pandas")
    return pd.DataFrame(rng.integers(0, 6, (1_200_000, 3)), columns=["a", "b", "w"])


@pytest.mark.parametrize("n_rows", [4, 1_200_000])
def test_batches_are_paired_by_their_index(long_frame, n_rows):
    dd, bins, frame = pytest.importorskip("dask.dataframe"), nb.Bins([1, 4]), long_frame[:n_rows]
    lazy = dd.from_pandas(frame, 2)
    assert_array_equal(bins.count(lazy.a, weights=frame.w), bins.count(frame.a, weights=frame.w))
    for x, weights in (lazy.a, frame.w), (lazy[["a", "b"]], frame[["a", "b"]]), (lazy, frame.w):
        with pytest.raises(ValueError, match="different indexes"):
            bins.count(x, weights=weights[::-1])


def test_1d_weights_go_with_the_rows_of_a_streamed_frame(long_frame):
    dd, pa = pytest.importorskip("dask.dataframe"), pytest.importorskip("pyarrow")
    bins, lazy = nb.FeatureBins({"a": [1, 4], "b": [3]}), dd.from_pandas(long_frame, 2)
    expected = bins.count(long_frame, weights=long_frame.w)
    for weights in lazy.w, lazy.w.repartition(npartitions=3), long_frame.w, long_frame.w.to_numpy():
        assert_array_equal(bins.count(lazy, weights=weights), expected)
    stream = pa.Table.from_pandas(long_frame).to_reader(600_000)
    assert_array_equal(bins.count(stream, weights=long_frame.w), expected)
    with pytest.raises(ValueError, match="weights has 600000 rows, but x has more"):
        bins.count(lazy, weights=np.ones(600_000))


def test_a_stream_is_not_crossed_with_a_column_vector(long_frame):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(long_frame[:4], 2)
    with pytest.raises(ValueError, match="ravel"):
        BINS.summarize(lazy.a, np.ones((4, 1)))
