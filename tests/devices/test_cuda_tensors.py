"""CUDA tensors: through either driver, and on streams."""

import contextlib
import sys
from pathlib import Path

import numpy as np
import pytest

import nubin_xp as nb

from ..support import cuda_host
from ..support.backends import where
from ..support.internals import drivers
from ..support.processes import output_of

torch = pytest.importorskip("torch")
from ..support.internals import TORCH  # noqa: E402

X = np.float32([0, 4, 11])


@pytest.mark.build
@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in is a library for Linux")
def test_the_real_bindings_drive_a_stand_in_for_libcuda():
    pytest.importorskip("cuda.bindings")
    if torch.cuda.is_available():
        pytest.skip("there is a real libcuda, which the other tests call")
    report = output_of(sys.executable, "-m", "pytest", "-q", "tests/devices/without_cupy.py")
    assert "5 passed" in report


def test_tensors_fall_back_to_the_next_driver(torch_device, monkeypatch):
    absent = cuda_host.HostDriver()
    absent.unavailable_reason, absent.load = "absent", None
    monkeypatch.setitem(drivers.DRIVERS, "torch", (absent, *drivers.DRIVERS["torch"]))
    cuda_host.forget_kernels()
    with nb.config(engine="cuda"):
        assert nb.Bins([1, 4, 10]).index(torch_device.array(X)).tolist() == [0, 2, 3]


def test_tensors_launch_on_their_device_and_on_torchs_stream(monkeypatch):
    """A build for the CPU lacks the private function, but declares it."""
    name, stubs = "_cuda_getCurrentRawStream", Path(torch.__file__).parent / "_C" / "__init__.pyi"
    assert f"def {name}(device: _int) -> _int" in stubs.read_text("utf-8")
    monkeypatch.setattr(torch._C, name, lambda number: 100 + number, raising=False)
    assert TORCH.cuda.stream(torch.device("cuda:3")) == (3, 103)


@where(lambda backend: not backend.is_emulated)
@pytest.mark.parametrize("driver", drivers.DRIVERS["torch"], ids=lambda driver: driver.name)
def test_either_driver_serves_tensors(torch_device, passes, driver, monkeypatch):
    if driver.unavailable_reason:
        pytest.skip(driver.unavailable_reason)
    monkeypatch.setitem(drivers.DRIVERS, "torch", (driver,))
    with contextlib.ExitStack() as stack:
        cuda_host.start_afresh(monkeypatch, stack, faults={})
        assert nb.Bins([1, 4, 10]).count(torch_device.array(X)).tolist() == [1, 0, 1, 1]
    assert len(passes) == 1


@where(lambda backend: not backend.is_emulated)
def test_a_call_waits_its_turn_on_the_callers_stream(torch_device):
    bins, x = nb.Bins([1, 4, 10]), torch.zeros(10**6, device="cuda")
    bins.index(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)
        assert bins.index(x.add_(5)).eq(2).all()
