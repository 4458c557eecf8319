"""A rehearsal of the timings that only a GPU machine runs."""

import contextlib
import sys

import pytest

from bench.cases import all_cases, gpu
from bench.timing import measure

from .. import gpu_machine
from ..support import cuda_host

TIMED = [
    argument
    for name, (_, command) in gpu_machine.checks(gpu_machine.ROOT).items()
    for argument in command
    if str(argument).startswith("gpu/") and not name.endswith(gpu_machine.WITHOUT_CUPY)
]


@pytest.mark.skipif(sys.platform != "linux", reason="the kernel runs on the host only on Linux")
@pytest.mark.parametrize("name", TIMED)
def test_each_operation_is_timed_beside_the_librarys_own_way(name, monkeypatch):
    """Tensors on the CPU go through the emulated kernel, and NumPy runs CuPy's contenders."""
    pytest.importorskip("torch")
    monkeypatch.setattr(gpu, "PLACES", {"cupy": "numpy", "torch": "torch"})
    monkeypatch.setattr(gpu, "N", 2000)
    monkeypatch.setattr(gpu, "COPIES", 2)
    (case,) = (case for case in all_cases() if case.name == name)
    with contextlib.ExitStack() as stack:
        cuda_host.install(monkeypatch, stack)
        timed = measure(case, 0).timings
    assert "cuda/torch" in timed
    assert any(contender.startswith("torch") for contender in timed)
