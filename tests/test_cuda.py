"""What can be checked of the GPU path with no GPU. The common tests run its kernel on the host."""

import inspect
import re
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb
from nubin_xp import _engines, _operations
from nubin_xp._dtypes import STORED_TYPES
from nubin_xp._engines import cuda
from nubin_xp._engines.cuda import launch

from . import cuda_host

BINS, X = nb.Bins([1, 4, 10]), np.float32([0, 4, 11])


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.fixture
def emulated(monkeypatch):
    """Host arrays count as CUDA arrays, and no kernel has been checked yet."""
    if sys.platform != "linux":
        pytest.skip("the kernel runs on the host only on Linux")
    cuda_host.install(monkeypatch)
    monkeypatch.setattr(cuda, "_faults", {})
    fastest = _engines._fastest

    def as_if_on_a_gpu(call):
        with mock.patch.object(cuda, "on_gpu", return_value=True):
            if not call.binning.per_feature:
                cuda.Cuda().refusal(call)  # The check itself needs the true place.
            return fastest(call._replace(place="cuda"))

    monkeypatch.setattr(_engines, "_fastest", as_if_on_a_gpu)
    cuda_host.launches.clear()
    return cuda_host.launches


@pytest.mark.parametrize("arch", ["75", "80", "90", "120"])
@pytest.mark.parametrize("dtype", STORED_TYPES[:-1])
def test_nvrtc_compiles_every_variant(cupy, dtype, arch, monkeypatch):
    """Through CuPy's own compile step, so with its options. Only loading needs a driver."""
    compiler, module = cupy.cuda.compiler, mock.Mock()
    monkeypatch.setattr(compiler.function, "Module", lambda: module)
    for_any_device = compiler._get_arch_for_options_for_nvrtc.__wrapped__
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", for_any_device)
    with mock.patch.object(
        compiler.nvrtc, "compileProgram", wraps=compiler.nvrtc.compileProgram
    ) as spy:
        options = launch.options(STORED_TYPES.index(dtype))
        compiler._compile_with_cache_cuda(launch.source(), options, arch, cache_in_memory=True)
    assert {"-ftz=true", "--fmad=false", f"-arch=sm_{arch}"} <= set(spy.call_args.args[1])
    (cubin,) = module.load.call_args.args
    assert b"map_slots" in cubin
    assert b"count_slots" in cubin


def test_the_kernel_and_the_launch_code_agree_on_fields_and_types():
    source = re.sub(r"//.*", "", launch.source())
    fields = re.findall(
        r"(\w+)(?:\[kMaxAxes])?[,;]", re.search(r"struct Job \{(.*?)\}", source, re.S)[1]
    )
    assert tuple(fields) == launch.JOB.names
    short = [re.sub(r"([a-z])(?:loat|n?i?nt)", r"\1", name) for name in STORED_TYPES[:-1]]
    assert re.search(r"enum Type \{ (.*) \}", source)[1].lower().split(", ") == short


def test_the_installed_cupy_has_each_call_that_is_made(cupy):
    assert cupy.RawKernel("", "name", ("--fmad=false",)).options == ("--fmad=false",)
    assert "grid, block, args, \\*, shared_mem=0" in cupy.RawKernel.__call__.__doc__
    assert "__cuda_stream__" in cupy.cuda.Stream.from_external.__doc__
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    for owner, names in [
        (cupy.cuda.Stream, "__enter__"),
        (cupy.cuda.Device, "__enter__ synchronize"),
        (cupy.cuda, "get_current_stream"),
        (cupy.cuda.MemoryPointer, "ptr"),
        (cupy.ndarray, "data device get strides view"),
        (cupy.add, "at"),
    ]:
        assert all(hasattr(owner, name) for name in names.split())
    xp = pytest.importorskip("array_api_compat.cupy")
    for creator in xp.asarray, xp.arange, xp.empty, xp.empty_like, xp.full, xp.zeros:
        assert {"dtype", "device"} <= inspect.signature(creator).parameters.keys()


def test_tensors_launch_on_their_device_and_on_torchs_stream(monkeypatch):
    torch, fake = pytest.importorskip("torch"), mock.MagicMock()
    assert hasattr(torch.cuda.Stream, "__cuda_stream__")
    monkeypatch.setattr(launch, "_cupy", lambda: fake)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: f"stream of {device}")
    call = SimpleNamespace(library=SimpleNamespace(name="torch"), device=torch.device("cuda:3"))
    with launch._device_and_stream(call):
        entered = [name for name, *_ in fake.mock_calls if name.endswith("__enter__")]
    assert entered == ["cuda.Device().__enter__", "cuda.Stream.from_external().__enter__"]
    fake.cuda.Device.assert_called_once_with(3)
    fake.cuda.Stream.from_external.assert_called_once_with("stream of cuda:3")


def test_a_kernel_is_checked_once_and_then_each_call_is_one_launch(emulated):
    assert_array_equal(BINS.index(X), [0, 2, 3])
    assert len(emulated) > 1
    emulated.clear()
    BINS.lookup(X, [1, 2, 3, 4])
    BINS.count(X)
    nb.Bins(range(5000)).count(X)
    shared_bytes = [(name, shared) for name, _, _, shared in emulated]
    assert shared_bytes == [("map_slots", 0), ("count_slots", 32), ("count_slots", 0)]


def test_a_thread_takes_many_values_when_the_blocks_run_out(emulated, monkeypatch, rng):
    monkeypatch.setattr(launch, "MOST_BLOCKS", 3)
    x = rng.uniform(0, 12, 5000).astype(np.float32)
    assert_array_equal(BINS.index(x), np.searchsorted(BINS.edges, x, "right"))
    assert emulated[-1][1] == (3,)


def test_offsets_have_64_bits(emulated, tmp_path):
    sparse = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=2**31 + 1)
    x = sparse[:: 2**30]
    x[:] = X
    assert_array_equal(BINS.index(x), [0, 2, 3])


BREAKS = {
    "wrong compare": ("if (key > ", "if (key >= ", "other answers"),
    "missing barrier": ("  });\n  __syncthreads();", "  });", "other answers"),
    "compile error": ("struct Job", "struct Jib", "does not compile"),
}


@pytest.mark.parametrize("kind", BREAKS)
def test_a_broken_kernel_warns_once_and_falls_back_or_raises(emulated, monkeypatch, kind):
    right, wrong, message = BREAKS[kind]
    broken = launch.source().replace(right, wrong)
    monkeypatch.setattr(launch, "source", lambda: broken)
    with pytest.warns(RuntimeWarning, match=message):
        assert_array_equal(BINS.count(X), [1, 0, 1, 1])
    assert_array_equal(BINS.index(X), [0, 2, 3])  # A second warning would be an error.
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match=message):
        BINS.index(X)


@pytest.fixture
def fresh_diagnosis():
    launch.why_missing.cache_clear()
    yield
    launch.why_missing.cache_clear()


def test_without_cupy_the_error_says_what_to_install(monkeypatch, fresh_diagnosis):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match=r"install nubin_xp\[cuda12]"):
        BINS.index(X)


def test_without_a_driver_the_error_says_what_to_install(cupy, monkeypatch, fresh_diagnosis):
    error = cupy.cuda.runtime.CUDARuntimeError(35)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", mock.Mock(side_effect=error))
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match="install an NVIDIA driver"):
        BINS.index(X)


@pytest.mark.parametrize("place", ["cuda", "device"])
def test_where_the_kernel_cannot_serve_auto_searches(place, monkeypatch):
    x = pytest.importorskip("torch").zeros(2)
    monkeypatch.setattr(launch, "why_missing", lambda: "CuPy is not installed")
    for bins in BINS, nb.FeatureBins([[0], [1]]):
        call = _operations._call(bins._binning, x, None)._replace(place=place)
        assert _engines.choose_engine(call) is _engines.ENGINES["search"]


@pytest.mark.parametrize("engine", ["portable", "search"])
@pytest.mark.parametrize("dtype", ["uint8", "int64", "uint64", "bfloat16", "float32", "float64"])
def test_no_host_sync_and_no_mixed_devices_on_meta(engine, dtype):
    """A meta tensor has no values to read, and the mode sees any tensor left on the host."""
    torch = pytest.importorskip("torch")
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves

    seen = set()

    class Devices(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.update(t.device.type for t in tree_leaves((args, kwargs)) if torch.is_tensor(t))
            return operator(*args, **(kwargs or {}))

    x = torch.empty((300, 300, 2), dtype=getattr(torch, dtype), device="meta")
    edges, ones = [0, *np.geomspace(1e-9, 1e9, 98)], torch.ones((2, 100), device="meta")

    def run_all():
        for bins, values in (single, ones[0]), (features, ones):
            yield bins.index(x, nan=-1)
            yield bins.lookup(x, values, fill=0)
            yield bins.count(x, weights=x)
        yield single.count(x, axis=1)

    single, features = nb.Bins(edges), nb.FeatureBins([edges, [1, 2]])
    with nb.config(engine=engine):
        assert all(result.is_meta for result in run_all())
        # The mode would otherwise make the tensors count as traced, and rebuild the tables.
        with mock.patch.object(torch._C, "_len_torch_dispatch_stack", return_value=0), Devices():
            list(run_all())
    assert seen == {"meta"}
