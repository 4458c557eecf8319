"""CuPy's own kernels where they differ from NumPy, and the driver through CuPy."""

import gc
import itertools
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import oracle
from ..support.internals import drivers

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


def test_the_installed_cupy_takes_the_arguments_of_each_driver_call():
    """Arguments are checked first, so reaching the driver shows that they were accepted."""
    if not drivers.unavailable_reason("cupy"):
        pytest.skip("there is a driver, which the other tests call")
    job = np.zeros(1, drivers._struct_dtype(16))
    kernel = cupy.RawKernel("", "name", ("--std=c++17",))
    calls = [
        lambda: cupy.cuda.Stream.from_external(drivers._StreamHandle(5)).__enter__(),
        lambda: cupy.cuda.Stream.null.is_capturing(),
        lambda: kernel((1,), (1,), (job,), shared_mem=0),
        lambda: kernel.kernel,
        lambda: kernel.compile(),
        lambda: cupy.cuda.Device(0).attributes,
        lambda: cupy.cuda.Stream.null.synchronize(),
    ]
    if not cupy.__version__.startswith("14.0."):  # That one prints this error, and raises none.
        occupancy = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        calls.append(lambda: occupancy(1, drivers.THREADS, 0))
    for call in calls:
        with pytest.raises(RuntimeError, match=r"(?i)driver|libcuda"):
            call()


def test_a_launch_is_on_the_device_of_x_and_the_callers_stream(driverless, state):
    for _ in "first", "warm":
        BINS.index(driverless.array([0.0]))
        assert (state.launches[-1], state.devices) == (("nubin_index", 1, 7), [0])


def test_a_table_is_freed_only_once_another_stream_is_done(driverless, state, monkeypatch):
    bins, x = nb.Bins([1, 2]), driverless.array([0.0])
    bins.index(x)
    monkeypatch.setattr(state, "stream", 8)
    bins.index(x)
    assert (state.launches[-1][2], state.last_synchronized) == (8, 7)
    del bins
    gc.collect(1)
    assert state.last_synchronized == 8


def test_bins_that_die_during_a_capture_do_not_wait(driverless, state, monkeypatch):
    bins, x = nb.Bins([1, 2]), driverless.array([0.0])
    bins.index(x)
    monkeypatch.setattr(state, "stream", 8)
    bins.index(x)
    monkeypatch.setattr(state, "is_capturing", True)
    syncs = state.syncs
    del bins
    gc.collect(1)
    assert state.syncs == syncs


def test_a_prepared_call_neither_uploads_nor_waits_nor_runs_another_kernel(driverless, state):
    x, values = driverless.array([[0.0, 11]]), driverless.array([[1.0, 2], [3, 4]])
    bins, knots = nb.FeatureBins([[1], [2]]), nb.FeatureBins([[0, 1], [2, 20]])
    totals = bins.count(x)
    for call, others in (
        (lambda: bins.index(x, offsets=True, nan="own"), set()),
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
