"""Scale, the stated limits, and leaks."""

import gc
import sys
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import oracle
from ..support.processes import run_python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@linux_only
def test_input_past_the_limits_is_refused_under_a_memory_cap():
    code = """
        import resource, numpy as np, nubin_xp as nb
        in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + 50_000_000,) * 2)
        huge = np.broadcast_to(0.0, 2**27 + 1)
        for call in (
            lambda: nb.Bins(huge),
            lambda: nb.Bins(range(2**27 + 1)),
            lambda: nb.FeatureBins(huge[None]),
            lambda: nb.Bins([0, 1], cells=2**28 + 1),
            lambda: nb.Bins.from_quantiles([0, 1], 2**40),
            lambda: nb.histogram([0], huge),
            lambda: nb.histogram([0], 2**40),
            lambda: nb.histogram([1.0], np.array(2**27 + 5)),
            lambda: nb.histogram([0, 1, 2, 3, 1e9], "fd"),
            lambda: nb.histogram([0], range(2**70)),
            lambda: nb.Bins(range(2**70)),
        ):
            try:
                call()
            except ValueError as error:
                print("2**2" in str(error))
    """
    assert run_python(code).split() == ["True"] * 11


@linux_only
def test_repeated_calls_and_discarded_bins_leak_nothing():
    """Each round makes about 1 MB of tables and results, and starts a thread."""
    code = """
        import gc, os, numpy as np, nubin_xp as nb
        gc.disable()  # Memory must come back at once, not when a cycle is found.
        edges, x = np.sort(np.random.default_rng(0).random(1000)), np.linspace(0, 1, 270_000)
        for rounds in 20, 300:
            for _ in range(rounds):
                bins = nb.Bins(edges)
                with nb.config(threads=2):
                    bins.index(x, dtype="i2"), bins.lookup(x[:9], np.arange(1001)), bins.count(x)
                with nb.config(engine="portable"):
                    bins.index(x[:9])
                for _ in range(300):
                    bins.index(x[:9])
            pages = int(open("/proc/self/statm").read().split()[1])
            print(pages * os.sysconf("SC_PAGE_SIZE"), len(os.listdir("/proc/self/task")))
    """
    memory, threads, memory_after, threads_after = map(int, run_python(code).split())
    assert memory_after - memory < 3e6
    assert threads_after == threads


def test_no_array_is_kept_alive(strided_backend):
    bins, x = nb.Bins([1]), strided_backend.array([0.0, 2])
    arrays = [x, bins.index(x), bins.lookup(x, x), bins.count(x, weights=x)]
    references = [weakref.ref(each) for each in arrays]
    del x, arrays
    gc.collect()
    assert [each() for each in references] == [None] * 4


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "threads"), [("native", 1), ("native", 2), ("portable", 1)])
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_more_than_2_to_the_31_values(engine, threads, dtype):
    size, marked = 2**31 + 1001, [7, 2**31 - 1, 2**31, 2**31 + 1000]
    x, bins = np.zeros(size, dtype), nb.Bins([0, 100])  # Untouched zeros take no memory.
    x[marked] = 200
    with nb.config(engine=engine, threads=threads):
        assert bins.count(x).tolist() == [0, size - 4, 4]
        slots = bins.index(x, dtype=np.uint8)
    assert slots[marked].tolist() == [2] * 4
    slots[marked] = 1
    assert slots.min() == slots.max() == 1


SPREAD = np.random.default_rng(5).normal(size=255)
GRIDS = {
    "registers": (nb.Bins([-np.inf, -1, 0, 1e-45, 0.1, 3e38, np.inf]), None),
    "uniform": (nb.Bins(np.sort([*SPREAD, 0, 0]), closed="right"), "uniform"),
    "logarithmic": (nb.Bins(np.sinh(np.linspace(-40, 40, 257))), "logarithmic"),
    "terms": (nb.Bins(np.sort(np.resize([-50, 0, 80], 255) + SPREAD / 100)), "3-term"),
    "crowded": (nb.Bins(np.sort(SPREAD**21), cells=50), "uniform"),
}


@pytest.mark.slow
@pytest.mark.parametrize("grid", GRIDS)
def test_every_float32(native_backend, grid):
    check_every_float32(*GRIDS[grid])


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["uniform", "logarithmic", "terms"])
def test_every_float32_on_the_portable_engine(grid):
    with nb.config(engine="portable"):
        check_every_float32(*GRIDS[grid])


def check_every_float32(bins, grid):
    """Within one sign, slots are monotone in the bits. So they are right throughout a range if
    the oracle agrees at both of its ends, and on both sides of each step."""
    assert grid in (None, bins.plan(np.float32).grid)
    length = 2**22
    for start in range(0, 2**32, length):
        x = np.arange(start, start + length, dtype=np.uint32).view(np.float32)
        slots = bins.index(x, dtype=np.int16, nan=-1)
        steps = np.flatnonzero(slots[1:] != slots[:-1])
        ends = np.concatenate([[0, length - 1], steps, steps + 1])
        assert_array_equal(slots[ends], oracle.index(x[ends], bins.edges, bins.closed, -1))
