"""Broadcast operands give what expanded ones give, in little memory. A line covers a call."""

import pathlib
import re
import signal
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nubin_xp as nb

from ..support.backends import where

BINS = nb.Bins(np.linspace(0, 1, 256))
JOINT = nb.JointBins([[0.2, 0.5], [0.7]])
N = -1  # Stands for the length that grows.
MAP, ROW, STACK = (60, 500), (60, 1), (N, 60, 1)

# The call, the shape of each argument, and how many last axes take no part in broadcasting.
CASES = {
    "count": (lambda x, w: BINS.count(x, weights=w, axis=(1, 2)), [MAP, STACK], 0),
    "count of all": (lambda x, w: BINS.count(x, weights=w), [MAP, STACK], 0),
    "joint count": (lambda x, w: JOINT.count((x, x), weights=w, axis=(1, 2)), [MAP, STACK], 0),
    "summary": (
        lambda x, v, w: BINS.summarize(x, v, weights=w, axis=(1, 2)).var,
        [MAP, STACK, ROW],
        0,
    ),
    "shared knots": (lambda x, a: nb.interp(x, a, a), [(N, 4), (1, 30_000)], 1),
    "shared edges": (lambda x, a: nb.searchsorted(a, x), [(N, 4), (1, 30_000)], 1),
}


def make_arguments(shapes, n, rng):
    """Each last axis is sorted, so that it may hold edges."""
    return [np.sort(rng.random([n if k == N else k for k in shape], "f4")) for shape in shapes]


@where(lambda backend: backend.library != "array_api_strict" and not backend.is_emulated)
@pytest.mark.parametrize("name", CASES)
def test_broadcast_operands_give_what_expanded_ones_give(backend, name, rng):
    call, shapes, n_own = CASES[name]
    arrays = make_arguments(shapes, 3, rng)
    shared = np.broadcast_shapes(*(a.shape[: a.ndim - n_own] for a in arrays))
    expanded = [np.broadcast_to(a, shared + a.shape[a.ndim - n_own :]).copy() for a in arrays]
    found = backend.host(call(*map(backend.array, arrays)))
    assert_allclose(found, call(*expanded), rtol=1e-4, atol=1e-6)


def measure_peak(call):
    """Return the most resident bytes that the call adds. tracemalloc would see only NumPy's."""
    status, reset = pathlib.Path("/proc/self/status"), pathlib.Path("/proc/self/clear_refs")

    def high_water_mark():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])

    try:
        reset.write_text("5")
    except OSError:
        pytest.skip("this system cannot reset the peak of a process's memory")
    before = high_water_mark()
    call()
    return high_water_mark() - before


@where(lambda backend: str(backend) == "numpy-portable" or backend.engine == "auto")
@where(lambda backend: not backend.is_on_device)
@pytest.mark.parametrize("name", CASES)
def test_broadcast_operands_are_not_expanded(backend, name, rng):
    call, shapes, _ = CASES[name]
    call(*map(backend.array, make_arguments(shapes, 3, rng)))  # It may import or compile.
    arrays = list(map(backend.array, make_arguments(shapes, 400, rng)))  # 12M entries.
    assert measure_peak(lambda: np.asarray(call(*arrays))) < 32e6


@pytest.mark.parametrize("method", ["count", "summarize"])
def test_ctrl_c_stops_a_call_with_broadcast_weights(method):
    """The call would take minutes."""
    x, sent = np.linspace(0, 1, 2**20), []

    def interrupt():
        sent.append(time.monotonic())
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, interrupt)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(BINS, method)(x, weights=np.broadcast_to(x, (2**18, x.size)))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - sent[0] < 20  # About 0.05 s on an idle machine.
