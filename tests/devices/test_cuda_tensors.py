"""CUDA tensors: without CuPy, in compiled code, on streams, and in CUDA graphs."""

import gc
import sys
from unittest import mock

import numpy as np
import pytest

import nubin_xp as nb
from nubin_xp._engines.cuda import drivers, verdicts

from ..support import cuda_host
from ..support.backends import where
from ..support.processes import output_of

torch = pytest.importorskip("torch")
from nubin_xp._arrays.torch_library import TORCH  # noqa: E402
from nubin_xp.torch import Bucketize  # noqa: E402

X = np.float32([0, 4, 11])


@pytest.mark.build
@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in is a library for Linux")
def test_the_real_bindings_drive_a_stand_in_for_libcuda():
    pytest.importorskip("cuda.bindings")
    if torch.cuda.is_available():
        pytest.skip("there is a real libcuda, which the other tests call")
    report = output_of(sys.executable, "-m", "pytest", "-q", "tests/devices/without_cupy.py")
    assert "5 passed" in report


def test_tensors_prefer_the_bindings_and_then_cupy_and_cupy_keeps_to_its_own(monkeypatch):
    def chosen(library, *present):
        bindings, cupy = (
            each._replace(
                unavailable_reason=lambda each=each: None if each.name in present else "absent"
            )
            for each in drivers.DRIVERS
        )
        with mock.patch.multiple(drivers, DRIVERS=(bindings, cupy), CUPY=cupy):
            placement = mock.Mock(**{"library.name": library})
            return (
                drivers.unavailable_reason(library)
                or drivers.driver_for.__wrapped__(placement).name
            )

    assert chosen("torch", "cuda-bindings", "CuPy") == "cuda-bindings"
    assert chosen("torch", "CuPy") == chosen("cupy", "cuda-bindings", "CuPy") == "CuPy"
    assert chosen("cupy", "cuda-bindings") == "absent"


def test_tensors_launch_on_their_device_and_on_torchs_stream(monkeypatch):
    assert hasattr(torch._C._CudaStreamBase, "cuda_stream") or not torch.version.cuda
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda on: mock.Mock(cuda_stream=100 + on.index)
    )
    assert TORCH.cuda_stream(torch.device("cuda:3")) == (3, 103)


def captured(backend, call):
    """The graph of a call that has been made once before, and its result."""
    call()
    graph = cuda_host.Graph() if backend.is_emulated else torch.cuda.CUDAGraph()
    with graph if backend.is_emulated else torch.cuda.graph(graph):
        return graph, call()


@pytest.mark.parametrize(
    ("method", "expected"),
    [("index", [3, 2, 0]), ("interp", [11, 4, 0]), ("count", [1, 0, 1, 1])],
)
def test_a_captured_graph_outlives_its_bins(torch_device, passes, method, expected):
    x, calls = torch_device.array(X), [getattr(nb.Bins([1, 4, 10]), method)]
    arguments = (x, torch_device.array(X)) if method == "interp" else (x,)
    graph, result = captured(torch_device, lambda: calls[0](*arguments))
    assert len(passes) == 2
    calls.clear()
    gc.collect(1)
    others = [nb.Bins([-9, -8, -7]) for _ in range(4)]  # Their tables would take its memory.
    assert all(other.index(x).tolist() == [3] * 3 for other in others)
    x.copy_(x.flip(0))
    graph.replay()
    assert result.tolist() == expected


def test_compiled_code_reaches_the_kernel(torch_device, passes):
    x = torch_device.array(X)
    module = Bucketize(nb.Bins([1, 4, 10])).to(x.device)
    backend = "eager" if torch_device.is_emulated else "inductor"
    compiled = torch.compile(lambda x: module(x + 1) * 2, fullgraph=True, backend=backend)
    assert compiled(x).tolist() == [2, 4, 6]
    assert [variant.sink for variant in passes] == ["Index"]


@where(lambda backend: not backend.is_emulated)
@pytest.mark.parametrize("driver", drivers.DRIVERS, ids=lambda driver: driver.name)
def test_either_driver_serves_tensors(torch_device, passes, driver, monkeypatch):
    if reason := driver.unavailable_reason():
        pytest.skip(reason)
    monkeypatch.setattr(drivers, "DRIVERS", (driver,))
    monkeypatch.setattr(verdicts, "_faults", {})
    drivers.driver_for.cache_clear()
    try:
        assert nb.Bins([1, 4, 10]).count(torch_device.array(X)).tolist() == [1, 0, 1, 1]
    finally:
        drivers.driver_for.cache_clear()
    assert len(passes) == 1


@where(lambda backend: not backend.is_emulated)
def test_a_call_waits_its_turn_on_the_callers_stream(torch_device):
    bins, x = nb.Bins([1, 4, 10]), torch.zeros(10**6, device="cuda")
    bins.index(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)
        assert bins.index(x.add_(5)).eq(2).all()
