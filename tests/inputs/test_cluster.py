"""Dask arrays and frames on a real cluster of two worker processes, on loopback."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.holders import dask_series
from ..support.internals import native, quantile

dask, da, distributed = map(pytest.importorskip, ["dask", "dask.array", "distributed"])
pytestmark = [
    pytest.mark.build,
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]
BINS, FEATURES = nb.Bins([1, 4, 10]), nb.FeatureBins([[1], [2, 3], [], [4, 5, 6]])


def test_a_cluster_agrees_with_memory(rng):
    """One test, since a cluster is slow to start."""
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        distributed.LocalCluster(host="127.0.0.1", processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        no_worker_holds_all_values_of_a_quantile(client)
        each_chunk_gets_one_thread(client)
        summaries_and_fits_are_those_of_memory(client, rng)


def record_runs():
    """In a worker: note how many entries each of its chunks has sorted."""
    quantile.recorded, sort = [], quantile.sort_part

    def record(*arguments):
        quantile.recorded.append((part := sort(*arguments)).entries.size)
        return part

    quantile.sort_part = record


def held_and_received(dask_worker):
    received = sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)
    return sum(quantile.recorded), received


def no_worker_holds_all_values_of_a_quantile(client):
    """Even when they all fall into one slot."""
    values = da.random.default_rng(0).lognormal(size=2_000_000, chunks=125_000)
    client.run(record_runs)
    found = nb.Bins([0]).quantile(values, values, [0.5, 0.95]).compute()
    held, received = zip(*client.run(held_and_received).values(), strict=True)
    assert_array_equal(found[:, 1], np.quantile(values.compute(scheduler="sync"), [0.5, 0.95]))
    assert sum(held) == values.size > max(held)
    # About 0.2 MB must move, and a busy scheduler also moves a chunk or two, of 2 MB each.
    assert 0 < sum(received) < values.nbytes / 2


def record_threads():
    """In a worker: note the thread count of each call of the native kernels."""
    native.recorded, threads = [], native.maps.threads_for
    native.maps.threads_for = native.reductions.threads_for = lambda *args: (
        native.recorded.append(threads(*args)) or native.recorded[-1]
    )


def recorded_threads():
    return native.recorded


def each_chunk_gets_one_thread(client):
    x = da.random.default_rng(0).uniform(0, 12, (400_000, 4), chunks=(100_000, 4))
    host = x.compute(scheduler="synchronous")
    client.run(record_threads)
    for call in BINS.index, lambda x: BINS.lookup(x, [5, 6, 7, 8]), BINS.count, FEATURES.count:
        assert_array_equal(call(x).compute(), call(host))
    by_worker = client.run(recorded_threads).values()
    assert [each for calls in by_worker for each in calls] == [1] * (4 * 4)


def summaries_and_fits_are_those_of_memory(client, rng):
    x, values, weights = rng.uniform(0, 12, (3, 100_000)) + np.array([[0], [1e9], [0]])
    x[::19] = values[::17] = np.nan
    lazy = [da.from_array(*pair) for pair in ((x, 7000), (values, 50_000), (weights, 7000))]
    joint, expected = nb.JointBins([BINS, [1]]), BINS.summarize(x, values, weights=weights)
    summary = BINS.summarize(lazy[0], lazy[1], weights=lazy[2])
    assert isinstance(summary.var, da.Array)
    pairs = [
        (summary, expected),
        (summary + expected, expected + expected),
        (
            BINS.summarize(dask_series(x), dask_series(values), weights=dask_series(weights)),
            expected,
        ),
        (joint.summarize((lazy[0], lazy[2]), lazy[1]), joint.summarize((x, weights), values)),
        (
            sum(client.gather(client.map(BINS.summarize, np.split(x, 4), np.split(values, 4)))),
            BINS.summarize(x, values),
        ),
    ]
    for found, wanted in pairs:
        for name, column in found.to_dict().items():
            assert_allclose(column, wanted.to_dict()[name], 1e-10, err_msg=name)
    for ties in "merge", "spread":
        own = nb.Bins.from_quantiles(lazy[0].round(3), 50, weights=lazy[2], ties=ties)
        assert own == nb.Bins.from_quantiles(x.round(3), 50, weights=weights, ties=ties)
