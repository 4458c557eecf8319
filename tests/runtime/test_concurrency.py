"""Threads, fork, flush-to-zero and Ctrl-C."""

import asyncio
import contextlib
import ctypes
import os
import platform
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.internals import settings
from ..support.processes import run_python


@pytest.mark.parametrize("engine", ["native", "portable", "search"])
def test_many_threads_share_bins_from_their_first_call(engine, rng):
    edges, x = np.sort(rng.lognormal(0, 3, 500)), rng.lognormal(0, 3, 20_000)
    dtypes = ["float32", "float64", "int64", "float32"] * 2
    barrier, expected = (
        threading.Barrier(8),
        {d: edges.searchsorted(x.astype(d), "right") for d in dtypes},
    )

    def work(bins, dtype):
        barrier.wait()
        with nb.config(engine=engine):
            return np.array_equal(bins.index(x.astype(dtype)), expected[dtype])

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            for _ in range(10):
                assert all(pool.map(work, [nb.Bins(edges)] * 8, dtypes))
    finally:
        sys.setswitchinterval(interval)


def test_settings_belong_to_one_thread_or_task():
    async def engine_seen(engine):
        with nb.config(engine=engine):
            await asyncio.sleep(0)
            return settings().engine

    async def both():
        return await asyncio.gather(engine_seen("portable"), engine_seen("search"))

    assert asyncio.run(both()) == ["portable", "search"]
    with nb.config(engine="search"), nb.config(threads=3), ThreadPoolExecutor(1) as pool:
        assert settings() == ("search", 3)
        # On a free-threaded build, a new thread inherits the context.
        inherits = getattr(sys.flags, "thread_inherit_context", False)
        assert pool.submit(settings).result().engine == ("search" if inherits else "auto")
    assert settings().engine == "auto"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
def test_fork_after_threads_were_used():
    code = """
        import os, numpy as np, nubin_xp as nb
        bins, x = nb.Bins([1]), np.arange(10**6)
        with nb.config(threads=4):
            bins.count(x)
            if os.fork() == 0:
                print(bins.count(x), bins.index(x).sum(), flush=True)
                os._exit(0)
        os.wait()
    """
    assert run_python(code, timeout=60).split() == ["[", "1", "999999]", "999999"]


def test_the_kernels_release_the_gil_and_stop_on_ctrl_c():
    """The timer thread needs the GIL, and each call would take hours."""
    code = """
        import signal, threading, time, numpy as np, nubin_xp as nb
        x = np.broadcast_to(np.arange(1000.0), (2**34, 1000))
        for engine, threads in ("native", 1), ("native", 2), ("portable", 1):
            sent = []
            def interrupt():
                sent.append(time.monotonic())
                signal.raise_signal(signal.SIGINT)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            threading.Timer(0.5, interrupt).start()
            try:
                with nb.config(engine=engine, threads=threads):
                    nb.Bins([5]).count(x)
            except KeyboardInterrupt:
                print(time.monotonic() - sent[0])
    """
    delays = [float(each) for each in run_python(code, timeout=120).split()]
    assert len(delays) == 3
    assert max(delays) < 3  # About 0.1 s on an idle machine.


# The word of glibc's `fenv_t` that holds the flush-to-zero bits, and those bits.
FLUSH_BITS = {"x86_64": (7, 0x8040), "aarch64": (0, 1 << 24)}


@contextlib.contextmanager
def flushing(switched_on=True):
    if platform.libc_ver()[0] != "glibc" or platform.machine() not in FLUSH_BITS:
        pytest.skip("the test does not know this platform's floating-point environment")
    word, bits = FLUSH_BITS[platform.machine()]
    if torch := sys.modules.get("torch"):
        torch.ones(10**6).sum()  # Threads that start below would go on flushing in later tests.
    libm, saved = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
    libm.fegetenv(saved)
    changed = (ctypes.c_uint32 * 8)(*saved)
    changed[word] |= bits * switched_on
    tiny = np.array([5e-324])
    libm.fesetenv(changed)
    try:
        yield
        assert bool(tiny > 0) != switched_on  # And no call has left it changed.
    finally:
        libm.fesetenv(saved)


@pytest.mark.parametrize(("at_build", "at_call"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_flush_to_zero_moves_no_zero_or_normal_number(
    strided_backend, dtype, at_build, at_call, closed, rng
):
    tiny = np.finfo(dtype).tiny
    near_zero = [[0.0], tiny * np.arange(-9.0, 9), tiny * (1 + np.arange(40) / 64)]
    families = [np.append(hostile.edges(rng, each, dtype, 40), [0]) for each in hostile.FAMILIES]
    for edges in map(np.sort, near_zero + families):
        edges = edges[hostile.is_normal(edges, dtype)]
        x = hostile.probes(rng, edges, dtype)
        x = x[hostile.is_normal(x)]
        expected, own = oracle.index(x, edges, closed), strided_backend.array(x)
        with flushing(at_build):
            bins = nb.Bins(edges, closed=closed)
            bins.index(own)
        with flushing(at_call):
            found = bins.index(own)
        assert_array_equal(strided_backend.host(found), expected)


def test_flush_to_zero_reaches_no_worker_thread(native_backend):
    with flushing(), nb.config(threads=4):
        assert nb.Bins([0]).count(np.zeros(10**6, np.float32)).tolist() == [0, 10**6]
        assert nb.Bins([0]).index(np.zeros(10**6, np.float16)).all()


def test_where_a_library_flushes_a_subnormal_reads_as_itself_or_zero():
    x = pytest.importorskip("jax.numpy").asarray(np.float32([-1e-40, 1e-40]))
    negative, positive = nb.Bins([-1, 0, 1]).index(x).tolist()
    assert negative in (1, 2)
    assert positive == 2
