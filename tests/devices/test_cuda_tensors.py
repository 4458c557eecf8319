"""CUDA tensors: through either driver, and on streams."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import nubin_xp as nb
from nubin_xp._engines.cuda import drivers, verdicts

from ..support.backends import where
from ..support.processes import output_of

torch = pytest.importorskip("torch")
from nubin_xp._arrays.torch_library import TORCH  # noqa: E402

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
    """A build for the CPU lacks the private function, but declares it."""
    name, stubs = "_cuda_getCurrentRawStream", Path(torch.__file__).parent / "_C" / "__init__.pyi"
    assert f"def {name}(device: _int) -> _int" in stubs.read_text("utf-8")
    monkeypatch.setattr(torch._C, name, lambda number: 100 + number, raising=False)
    assert TORCH.cuda.stream(torch.device("cuda:3")) == (3, 103)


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
