"""The default route: both sides of every switch point, and what a call may cost."""

import bisect
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import Backend
from ..support.internals import (
    Data,
    Strategy,
    choose_strategy,
    dispatch,
    host_column,
    native,
    portable,
)
from ..support.processes import run_python

NUMERIC = ["bool", *hostile.INTEGERS, *hostile.FLOATS, "longdouble"]


@pytest.fixture(params=["", "uncompiled"])
def default_route(request, monkeypatch):
    with Backend("numpy", "auto", request.param).activated(monkeypatch):
        yield


def least_for_a_table(edges, dtype, has_sorter=False):
    def has_table(n_values):
        x = Data([host_column(np.broadcast_to(dtype.type(0), n_values))])
        return choose_strategy(host_column(edges), x, has_sorter=has_sorter) is Strategy.TABLE

    return bisect.bisect_left(range(10**7), True, key=has_table)


@pytest.mark.parametrize("n_edges", [17, 64, 300])
@pytest.mark.parametrize("dtypes", ["f8 f8", "f8 i8", "i8 f4", "u8 i8", "g f8", "f2 u1"])
def test_the_drop_ins_agree_on_both_sides_of_each_size(default_route, n_edges, dtypes, rng):
    edge_dtype, dtype = map(np.dtype, dtypes.split())
    edges = hostile.edges(rng, "past 2**53", edge_dtype, n_edges)
    probes = hostile.probes(rng, edges, dtype)
    slots, order = oracle.index(probes, edges, nan="last"), rng.permutation(n_edges)
    by_sorter = least_for_a_table(edges, dtype, has_sorter=True)
    # Beside the table's own: grids are compared, the GIL is released, and threads start.
    for switch in (
        least_for_a_table(edges, dtype),
        by_sorter,
        3000,
        8192,
        2 * native.arguments.VALUES_PER_THREAD,
    ):
        for size in switch - 1, switch:
            x, expected = np.resize(probes, size), np.resize(slots, size)
            with np.errstate(invalid="ignore"):
                assert_array_equal(nb.digitize(x, edges), expected)
                assert_array_equal(
                    nb.searchsorted(edges[order], x, "right", order.argsort()), expected
                )
                inner = nb.histogram(x, edges)[0][:-1]
            assert_array_equal(inner, np.bincount(expected, minlength=n_edges)[1 : n_edges - 1])


@pytest.mark.parametrize("dtype", ["int32", "float32", "int64", "float64"])
def test_every_number_of_edges_around_the_searches_without_a_grid(
    every_numpy_backend, dtype, rng, closed
):
    assert portable.MOST_COMPARED_IN_TURN < 66
    for n_edges in range(67):
        edges = hostile.edges(rng, "signed geometric", dtype, n_edges)
        x = hostile.probes(rng, edges, dtype)
        assert_array_equal(nb.Bins(edges, closed=closed).index(x), oracle.index(x, edges, closed))


@pytest.mark.parametrize("edge_dtype", NUMERIC)
def test_a_one_off_call_is_exact_for_every_pair_of_dtypes(every_numpy_backend, edge_dtype, rng):
    for dtype in filter(every_numpy_backend.has, NUMERIC):
        for family in "past 2**53", "sentinels":
            edges = hostile.edges(rng, family, edge_dtype, 17)
            x = hostile.probes(rng, edges, dtype)
            with np.errstate(invalid="ignore"):
                assert_array_equal(
                    nb.searchsorted(edges, x), oracle.index(x, edges, "right", "last")
                )
                assert nb.histogram(x, edges)[0].tolist() == oracle.histogram(x, edges)


@pytest.mark.parametrize("edge_unit", ["Y", "M", "W", "D", "s", "25ms", "10ms", "ns", "as"])
def test_a_one_off_call_is_exact_for_every_pair_of_time_units(every_numpy_backend, edge_unit, rng):
    def times(unit):
        ticks = [*rng.integers(-40, 40, 9), *(10 ** rng.integers(0, 18, 9)), 2**63 - 1, 1 - 2**63]
        return np.sort(np.array(ticks, np.int64)).view(f"M8[{unit}]")

    edges = times(edge_unit)
    for unit in "M", "D", "s", "25ms", "ns":
        x = np.append(times(unit), np.datetime64("NaT", unit))
        for side, closed in ("left", "right"), ("right", "left"):
            expected = oracle.index(x, edges, closed, "last")
            assert_array_equal(nb.searchsorted(edges, x, side), expected)
            assert_array_equal(nb.searchsorted(edges[::-1], x, side, np.arange(20)[::-1]), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_few_edges_over_every_range_of_exponents(every_backend, dtype, rng):
    """A far sentinel, as in [0, 1, 1e30], once made the choice of a grid fail."""
    info, is_slow = np.finfo(dtype), every_backend.library == "jax" or every_backend.is_emulated
    sets = [[0, 1, 1e30], [0, 1, 1e300], [-1e300, -1, 0], [*range(30), 1e300]]
    for _ in range(0 if is_slow else 30):
        low, high = np.sort(rng.integers(info.minexp, info.maxexp, 2))
        n = rng.choice([2, 3, 4, 6, 30, 70])
        sets.append(np.ldexp(rng.choice([-1, 0, 1, 1, 1.5], n), rng.integers(low, high + 1, n)))
    for edges in map(np.sort, sets):
        x = hostile.probes(rng, edges, dtype, 4)
        x = x[hostile.is_normal(x)]
        assert_array_equal(
            every_backend.run(nb.Bins(edges).index, every_backend.array(x)), oracle.index(x, edges)
        )


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64"])
def test_the_portable_grid_is_sound_for_any_few_edges(dtype, rng):
    for _ in range(400):
        edges = hostile.edges(rng, "any bits", dtype, rng.choice([2, 3, 4, 9]))
        edges[rng.integers(edges.size + 1) :][:1] = 0
        table = nb.Bins(np.sort(edges))._binning.table(np.dtype(dtype))
        assert table.first[-1] == table.thresholds.of(0).size
        assert table.first.size < 2**13


def peak_of(call):
    call()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_few_values_never_touch_all_edges(default_route, tmp_path, monkeypatch):
    """Any pass of NumPy over the edges would allocate, and the kernels' tables are watched for."""
    edges = np.memmap(tmp_path / "edges", np.int64, "w+", shape=10**6)
    edges[:] = 2**60 + 1000 * np.arange(edges.size)
    x, plain, sorter = np.array([0.0, 2.0**60, 2.0**61]), np.asarray(edges), np.arange(edges.size)
    if not native.unavailable_reason():
        locator = native.kernels().Locator
        monkeypatch.setattr(
            native.kernels(), "Locator", lambda *a: pytest.fail("a table") if a[-1] else locator(*a)
        )
    times, seconds = plain.view("M8[ns]"), np.array([0, 1152921505, 2**40], "M8[s]")
    for call, expected in (
        (lambda: nb.searchsorted(edges, x, "right"), [0, 1, 10**6]),
        (lambda: nb.searchsorted(plain, x, "right", sorter), [0, 1, 10**6]),
        (lambda: nb.searchsorted(plain, np.ma.masked_equal(x, 0), "right"), [None, 1, 10**6]),
        (lambda: nb.searchsorted(times, seconds), [0, 393_154, 10**6]),
        (lambda: nb.searchsorted(times, seconds.astype("M8[M]")), [0, 0, 10**6]),
    ):
        found, peak = peak_of(call)
        assert found.tolist() == expected
        assert peak < 100_000


def test_ragged_features_take_as_much_memory_as_their_edges(numpy_backend):
    edges = [np.arange(10.0**5), *[[0.0, 1, 2]] * 100]
    values, x = [np.arange(len(each) + 1.0) for each in edges], np.full((3, 101), 1.5)
    found, peak = peak_of(lambda: nb.FeatureBins(edges).lookup(x, values))
    assert (found == 2).all()
    assert peak < 16e6  # Padding would take 80 MB for the values alone.


def test_hashing_and_comparing_keep_no_memory():
    first, second = nb.Bins(np.arange(10**6)), nb.Bins(np.arange(10.0**6))
    tracemalloc.start()
    try:
        assert first == second
        assert hash(first) == hash(second)
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 10**5
    assert peak < 16e6
    assert first != nb.Bins(np.append(np.arange(10**6 - 1), 10.0**6))


def test_a_route_is_chosen_once_for_each_signature(monkeypatch):
    chosen, choose = [], dispatch.choose_engine
    monkeypatch.setattr(dispatch, "_routes", {})
    monkeypatch.setattr(dispatch, "choose_engine", lambda own: chosen.append(own) or choose(own))
    for n in 2, 30, 4000, 200_000:
        edges, x = np.arange(float(n)), np.ones(n)
        nb.Bins(edges).index(x), nb.digitize(x, edges), nb.searchsorted(edges, x)
    assert len(chosen) == 1


@pytest.mark.parametrize("size", [100, 200_000])
def test_options_mean_the_same_at_every_size(size):
    x = np.ones(size)
    assert nb.searchsorted([1.0], x, b"right").all()
    assert not nb.searchsorted([1.0], x, b"left").any()
    for side in "middle", None, 1:
        with pytest.raises(ValueError, match="side must be"):
            nb.searchsorted([1.0], x, side)
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import bucketize

    found = bucketize(torch.ones(size), torch.ones(1), right=1, out_int32=np.True_)
    assert (found.dtype, found.min()) == (torch.int32, 1)


@pytest.mark.parametrize("threads", [1, 2])
def test_python_exits_cleanly_with_a_daemon_thread_inside_a_kernel(threads):
    code = """
        import sys, threading, time, numpy as np, nubin_xp as nb
        def work(call):
            with nb.config(threads=int(sys.argv[1])):
                while True:
                    call()
        bins, x = nb.Bins([1, 2]), np.ones(400_000)
        endless = np.broadcast_to(x, (10**6, x.size))
        calls = lambda: bins.index(x), lambda: bins.count(endless), lambda: nb.Bins(x).index(1.0)
        for call in calls:
            threading.Thread(target=work, args=[call], daemon=True).start()
        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(0.3)  # The threads ask for the GIL while Python is ending.
        slow = Slow()
        time.sleep(0.2)
        print("done")
    """
    assert run_python(code, threads, timeout=60) == "done"
