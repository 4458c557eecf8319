"""What can be checked of the GPU path with no GPU. The common tests run its kernel on the host."""

import inspect
import re
import sys
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb
from nubin_xp._arrays.dtypes import STORED_TYPES
from nubin_xp._calls import routes
from nubin_xp._engines import cuda
from nubin_xp._engines.cuda import driver, launch

from ..support import cuda_host, hostile, oracle
from ..support.backends import Backend

BINS, X = nb.Bins([1, 4, 10]), np.float32([0, 4, 11])


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.fixture
def gpu(monkeypatch):
    """CuPy arrays with no driver, under `auto`. No kernel has been checked yet."""
    with Backend("cupy", "auto", "driverless").activated(monkeypatch) as backend:
        monkeypatch.setattr(cuda, "_verdicts", {})
        cuda_host.launches.clear()
        yield backend


@pytest.fixture
def emulated(gpu):
    return cuda_host.launches


@pytest.mark.parametrize(
    ("dtype", "arch"),
    [
        *((dtype, "90") for dtype in STORED_TYPES[:-1]),
        ("float32", "75"),
        ("float64", "80"),
        ("int64", "120"),
    ],
)
def test_nvrtc_compiles_every_variant(cupy, dtype, arch, monkeypatch, tmp_path):
    """Through CuPy's own compile step, so with its options. Only loading needs a driver."""
    compiler, module = cupy.cuda.compiler, mock.Mock()
    monkeypatch.setattr(compiler.function, "Module", lambda: module)
    for_any_device = compiler._get_arch_for_options_for_nvrtc.__wrapped__
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", for_any_device)
    with mock.patch.object(
        compiler.nvrtc, "compileProgram", wraps=compiler.nvrtc.compileProgram
    ) as spy:
        options = driver.options(STORED_TYPES.index(dtype))
        compile_step = compiler._compile_with_cache_cuda
        needs_folder = "cache_dir" in inspect.signature(compile_step).parameters  # CuPy 13.
        folder = {"cache_dir": str(tmp_path)} if needs_folder else {}
        compile_step(driver.source(), options, arch, cache_in_memory=True, **folder)
    assert {"-ftz=true", "--fmad=false", f"-arch=sm_{arch}"} <= set(spy.call_args.args[1])
    (cubin,) = module.load.call_args.args
    assert b"map_slots" in cubin
    assert b"count_slots" in cubin
    assert b"map_packed_1" in cubin


def test_the_kernel_and_the_launch_code_agree_on_fields_and_types():
    source = re.sub(r"//.*", "", driver.source())
    for name, dtype in ("Job", launch.JOB), ("Feature", launch.FEATURE):
        body = re.search(rf"struct {name} {{(.*?)}}", source, re.S)[1]
        assert tuple(re.findall(r"(\w+)(?:\[kMaxAxes])?[,;]", body)) == dtype.names
    short = [re.sub(r"([a-z])(?:loat|n?i?nt)", r"\1", name) for name in STORED_TYPES[:-1]]
    assert re.search(r"enum Type \{ (.*) \}", source)[1].lower().split(", ") == short


def test_the_installed_cupy_takes_the_arguments_of_each_driver_call(cupy, monkeypatch):
    """Arguments are checked first, so reaching the driver shows that they were accepted."""
    if not driver.why_missing():
        pytest.skip("there is a driver, which the other tests call")
    runtime, job = cupy.cuda.runtime, np.zeros(1, launch.JOB)
    for call in (
        lambda: runtime.memcpy(1, 1, 8, runtime.memcpyHostToDevice),
        lambda: cupy.cuda.Memory(8),
        lambda: driver._stream.__wrapped__(5).__enter__(),
        lambda: driver.kernel.__wrapped__("map_slots", 0)((1,), (1,), (job,), shared_mem=0),
        lambda: driver.kernel.__wrapped__("map_slots", 0).kernel,
        lambda: cupy.cuda.Device(0).attributes,
        lambda: cupy.cuda.Device(0).synchronize(),
        lambda: cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(1, driver.THREADS, 0),
    ):
        errors = []  # CuPy 13 has functions that cannot raise.
        monkeypatch.setattr(sys, "unraisablehook", lambda u, to=errors: to.append(u.exc_value))
        try:
            call()
        except RuntimeError as error:
            errors.append(error)
        assert re.search(r"(?i)driver|libcuda", str(errors[-1]))


def test_a_launch_is_on_the_device_of_x_and_the_callers_stream(gpu):
    from ..support import driverless

    BINS.index(gpu.array(X))
    assert driverless.state.launches[-1] == ("map_slots", driverless.DEVICE, 7)
    assert driverless.state.devices == [0]


def test_cupy_13_gets_an_external_stream(monkeypatch):
    older = mock.Mock()
    del older.cuda.Stream.from_external
    monkeypatch.setattr(driver, "_cupy", lambda: older)
    assert driver._stream.__wrapped__(5) is older.cuda.ExternalStream.return_value
    older.cuda.ExternalStream.assert_called_once_with(5)


def test_tensors_launch_on_their_device_and_on_torchs_stream(monkeypatch):
    torch = pytest.importorskip("torch")
    from nubin_xp._arrays.torch import TORCH

    assert hasattr(torch._C._CudaStreamBase, "cuda_stream") or not torch.version.cuda
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda on: mock.Mock(cuda_stream=100 + on.index)
    )
    assert TORCH.cuda_stream(torch.device("cuda:3")) == (3, 103)


def test_a_kernel_is_checked_once_and_then_each_call_is_one_launch(gpu, emulated):
    x = gpu.array(X)
    assert_array_equal(gpu.host(BINS.index(x)), [0, 2, 3])
    assert {name for name, *_ in emulated} == {
        *("map_slots", "count_slots", "count_packed"),
        *(f"map_packed_{size}" for size in (1, 2, 4, 8)),
    }
    emulated.clear()
    BINS.lookup(x, [1, 2, 3, 4])
    BINS.count(x)
    nb.Bins(range(5000)).count(x)
    shared_bytes = [(name, shared) for name, _, _, shared in emulated]
    assert shared_bytes == [("map_slots", 0), ("count_slots", 32), ("count_slots", 0)]


def test_a_prepared_call_neither_uploads_nor_waits_on_any_stream(gpu, emulated, monkeypatch):
    """So it can be captured into a CUDA graph, which runs on a stream of its own."""
    from ..support import driverless

    x, values = gpu.array([[0.0, 11]]), gpu.array([[1.0, 2], [3, 4]])
    bins = nb.FeatureBins([[1], [2]])
    calls = [lambda: bins.index(x, offsets=True), lambda: bins.lookup(x, values, fill=0)]
    first = [gpu.host(call()).tolist() for call in calls]
    monkeypatch.setattr(gpu.xp.cuda, "get_current_stream", lambda: driverless.Stream(8))
    emulated.clear()
    syncs, n_operations = driverless.state.syncs, len(driverless.state.operations)
    again = [call() for call in calls]
    assert (driverless.state.syncs, len(driverless.state.operations), len(emulated)) == (
        syncs,
        n_operations,
        2,
    )
    assert [gpu.host(each).tolist() for each in again] == first == [[[0, 3]], [[1, 4]]]


@pytest.mark.parametrize("dtype", ["uint8", "float16", "float32", "uint32", "int64", "float64"])
@pytest.mark.parametrize("family", ["uniform", "signed geometric", "clusters", "repeats"])
def test_the_packed_kernels_match_the_oracle(gpu, emulated, dtype, family, rng, closed):
    edges = hostile.edges(rng, family, "float64", 200)
    probes = hostile.probes(rng, edges, dtype)
    probes, size = probes[hostile.is_normal(probes)], launch.PACKED_FROM + int(rng.integers(4))
    expected = np.resize(oracle.index(probes, edges, closed, -1), size)
    bins, x = nb.Bins(edges, closed=closed), gpu.array(np.resize(probes, size))
    assert_array_equal(gpu.host(bins.index(x, dtype="int16", nan=-1)), expected)
    assert_array_equal(gpu.host(bins.lookup(x, np.arange(201.0), fill=-1)), expected)
    assert_array_equal(gpu.host(bins.count(x)), np.bincount(expected + 1, minlength=202)[1:])
    assert [name for name, *_ in emulated[-3:]] == ["map_packed_2", "map_packed_8", "count_packed"]
    assert_array_equal(gpu.host(bins.index(x[1:], nan=-1)), expected[1:])  # It is not aligned.
    assert emulated[-1][:2] == ("map_slots", (3,))


def test_more_axes_than_the_kernel_walks(gpu, rng):
    host = rng.uniform(0, 12, (3,) * 9).astype(np.float32)
    view = (slice(None, None, 2),) * 9
    found = gpu.host(BINS.index(gpu.array(host)[view]))
    assert_array_equal(found, np.searchsorted(BINS.edges, host[view], "right"))


@pytest.fixture
def tensors_as_cuda(monkeypatch):
    with Backend("torch", "cuda", "host").activated(monkeypatch) as backend:
        yield backend.xp


def test_offsets_have_64_bits(tensors_as_cuda, tmp_path):
    sparse = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=2**31 + 1)
    x = sparse[:: 2**30]
    x[:] = X
    assert_array_equal(BINS.index(tensors_as_cuda.from_numpy(x)), [0, 2, 3])


def test_float_weights_follow_torchs_wish_for_determinism(tensors_as_cuda):
    torch = tensors_as_cuda
    x = torch.from_numpy(X)
    for is_deterministic, kernel in (False, "count_slots"), (True, "map_slots"):
        torch.use_deterministic_algorithms(is_deterministic)
        try:
            assert BINS.count(x, weights=x).tolist() == [0, 0, 4, 11]
        finally:
            torch.use_deterministic_algorithms(False)
        assert cuda_host.launches[-1][0] == kernel


BREAKS = {
    "wrong compare": ("if (key > keys", "if (key >= keys", "other answers"),
    "missing barrier": ("  });\n  __syncthreads();", "  });", "other answers"),
    "compile error": ("struct Job", "struct Jib", "does not compile"),
}


@pytest.mark.parametrize("kind", BREAKS)
def test_a_broken_kernel_warns_once_and_falls_back_or_raises(gpu, monkeypatch, kind):
    right, wrong, message = BREAKS[kind]
    broken, x = driver.source().replace(right, wrong), gpu.array(X)
    monkeypatch.setattr(driver, "source", lambda: broken)
    with pytest.warns(RuntimeWarning, match=message):
        assert_array_equal(gpu.host(BINS.count(x)), [1, 0, 1, 1])
    assert_array_equal(gpu.host(BINS.index(x)), [0, 2, 3])  # A second warning would be an error.
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match=message):
        BINS.index(x)


def test_a_passing_error_is_not_remembered(gpu, emulated):
    x, error = gpu.array(X), gpu.xp.cuda.memory.OutOfMemoryError(8, 0)
    with mock.patch.object(driver, "upload", side_effect=error):
        assert_array_equal(gpu.host(nb.Bins([1, 4, 10]).index(x)), [0, 2, 3])
    assert not emulated
    assert_array_equal(gpu.host(nb.Bins([1, 4, 10]).index(x)), [0, 2, 3])
    assert emulated


@pytest.fixture
def fresh_diagnosis(monkeypatch):
    monkeypatch.setattr(routes, "_routes", {})
    driver.why_missing.cache_clear()
    yield
    driver.why_missing.cache_clear()


def test_without_cupy_the_error_says_what_to_install(monkeypatch, fresh_diagnosis):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match=r"install nubin_xp\[cuda12]"):
        BINS.index(X)


def test_without_a_driver_the_error_says_what_to_install(cupy, monkeypatch, fresh_diagnosis):
    error = cupy.cuda.runtime.CUDARuntimeError(35)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", mock.Mock(side_effect=error))
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match="install an NVIDIA driver"):
        BINS.index(X)


def test_rocm_is_not_told_to_install_nvidias_packages(cupy, monkeypatch, fresh_diagnosis):
    monkeypatch.setattr(cupy.cuda.runtime, "is_hip", True)
    assert "ROCm" in driver.why_missing()
    assert "install" not in driver.why_missing()
