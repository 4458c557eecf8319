"""CuPy's own kernels where they differ from NumPy, and the driver through CuPy."""

import itertools
import re
import sys
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb
from nubin_xp._engines.cuda import by_cupy, drivers
from nubin_xp._engines.cuda.variants import THREADS

from ..support import oracle

cupy = pytest.importorskip("cupy")
BINS = nb.Bins([1, 4, 10])
DTYPES = "bool int8 uint8 int16 uint16 int32 uint32 int64 uint64 float16 float32 float64".split()


@pytest.fixture
def state(driverless):
    return sys.modules["tests.support.driverless"].state


@pytest.mark.parametrize("engine", ["auto", "search"])
@pytest.mark.parametrize("sign", [1, -1])
def test_extremes_keep_all_their_digits(cupy_device, engine, sign):
    values = sign * (1.7e9 + np.arange(1, 41))
    with nb.config(engine=engine):
        summary = BINS.summarize(cupy_device.array(np.zeros(40)), cupy_device.array(values))
    assert cupy_device.host(summary.min)[0] == values.min()
    assert cupy_device.host(summary.max)[0] == values.max()


def test_drop_ins_are_exact_for_every_pair_of_dtypes(cupy_device):
    numbers = [-(2**24) - 1, -2049, -5, 0, 1, 10, 2049, 2**24 + 1, 2**31 + 1]
    with np.errstate(over="ignore"):
        arrays = [np.sort(np.array(numbers).astype(dtype)) for dtype in DTYPES]
    for x, edges in itertools.product(arrays, arrays):
        placed = cupy_device.array(edges), cupy_device.array(x)
        found = cupy_device.host(nb.searchsorted(*placed, side="right"))
        assert_array_equal(found, oracle.index(x, edges), f"{x.dtype} in {edges.dtype}")
    x, edges = cupy_device.array([-5], "int32"), cupy_device.array([0, 10], "uint32")
    assert cupy_device.host(nb.digitize(x, edges)).tolist() == [0]


def test_from_quantiles_leaves_the_sample_on_the_device(driverless, state, monkeypatch, rng):
    sample = rng.normal(size=200_000).astype("f4")
    monkeypatch.setattr(state, "most_copied", 0)
    assert nb.Bins.from_quantiles(driverless.array(sample), 9) == nb.Bins.from_quantiles(sample, 9)
    assert 0 < state.most_copied < sample.size / 100


def test_the_installed_cupy_takes_the_arguments_of_each_driver_call(monkeypatch):
    """Arguments are checked first, so reaching the driver shows that they were accepted."""
    if not drivers.unavailable_reason("cupy"):
        pytest.skip("there is a driver, which the other tests call")
    runtime, job = cupy.cuda.runtime, np.zeros(1, by_cupy._struct_of(16))
    kernel = cupy.RawKernel("", "name", ("--std=c++17",))
    for call in (
        lambda: runtime.memcpy(1, 1, 8, runtime.memcpyHostToDevice),
        lambda: cupy.cuda.Memory(8),
        lambda: by_cupy._stream.__wrapped__(5).__enter__(),
        lambda: cupy.cuda.Stream.null.is_capturing(),
        lambda: kernel((1,), (1,), (job,), shared_mem=0),
        lambda: kernel.kernel,
        lambda: kernel.compile(),
        lambda: cupy.cuda.Device(0).attributes,
        lambda: cupy.cuda.Device(0).synchronize(),
        lambda: cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(1, THREADS, 0),
    ):
        errors = []  # CuPy 13 has functions that cannot raise.
        monkeypatch.setattr(sys, "unraisablehook", lambda u, to=errors: to.append(u.exc_value))
        try:
            call()
        except RuntimeError as error:
            errors.append(error)
        assert re.search(r"(?i)driver|libcuda", str(errors[-1]))


def test_a_launch_is_on_the_device_of_x_and_the_callers_stream(driverless, state):
    BINS.index(driverless.array([0.0]))
    assert (state.launches[-1], state.devices) == (("nubin_index", 1, 7), [0])


def test_cupy_13_gets_an_external_stream(monkeypatch):
    older = mock.Mock()
    del older.cuda.Stream.from_external
    monkeypatch.setattr(by_cupy, "_cupy", lambda: older)
    assert by_cupy._stream.__wrapped__(5) is older.cuda.ExternalStream.return_value
    older.cuda.ExternalStream.assert_called_once_with(5)


def test_a_prepared_call_neither_uploads_nor_waits_nor_runs_another_kernel(driverless, state):
    x, values = driverless.array([[0.0, 11]]), driverless.array([[1.0, 2], [3, 4]])
    bins, knots = nb.FeatureBins([[1], [2]]), nb.FeatureBins([[0, 1], [2, 20]])
    totals = bins.count(x)
    for call, others in (
        (lambda: bins.index(x, offsets=True), set()),
        (lambda: bins.lookup(x, values, fill=0), set()),
        (lambda: knots.interp(x, values), set()),
        (lambda: knots.locate(x), set()),
        (lambda: bins.count(x), {"zeros"}),
        (lambda: bins.count(x, add_to=totals), set()),
        (lambda: bins.summarize(x, x), {"zeros"}),
    ):
        call()
        syncs = state.syncs
        state.operations.clear()
        call()
        assert (state.syncs, set(state.operations)) == (syncs, others)
