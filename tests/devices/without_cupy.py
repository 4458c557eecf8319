"""Tensors through the real cuda-bindings and NVRTC, with CuPy out of reach, and with no GPU.

test_cuda_tensors.py runs this in a process of its own.
"""

import concurrent.futures
import contextlib
import sys

import numpy as np
import pytest
import torch

import nubin_xp as nb

from ..support import cuda_host, stand_in_libcuda
from ..support.internals import TORCH, drivers, main
from ..support.stand_in_libcuda import state

sys.path.insert(0, str(cuda_host.HERE / "no_cupy"))
stand_in_libcuda.install()
X = torch.tensor([0.0, 4, 11])


@pytest.fixture(autouse=True)
def tensors_as_cuda(monkeypatch):
    with contextlib.ExitStack() as stack:
        cuda_host.install(monkeypatch, stack, drivers.DRIVERS["torch"])
        stack.enter_context(nb.config(engine="cuda"))
        yield


def test_each_operation_is_compiled_loaded_and_launched_on_the_device_and_stream_of_x():
    bins, many = nb.Bins([1, 4, 10]), X.repeat(20_000)
    assert bins.index(many).tolist() == [0, 2, 3] * 20_000
    assert state.launches[-1] == ("nubin_index_float32_uint64", 1, 7)
    assert bins.interp(X, [1.0, 2, 3]).tolist() == [1, 2, 3]
    assert bins.summarize(X, X).max[2:].tolist() == [4, 11]
    assert nb.histogram(X, 2)[0].tolist() == [2, 1]
    assert set(state.images) == {"cubin"}
    assert {"--fmad=false", "-arch=sm_90"} <= set(state.compiled[-1][1])
    assert not stand_in_libcuda.thread.contexts


def test_a_thread_needs_no_context_and_the_allocator_learns_of_each_further_stream(monkeypatch):
    bins, streams = nb.Bins([1, 4, 10]), [7]
    monkeypatch.setattr(TORCH, "cuda", TORCH.cuda._replace(stream=lambda device: (1, streams[-1])))
    bins.index(X)
    streams.append(8)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: f"that of {device}")
    recorded = []
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda *both: recorded.append(both))

    def twice():
        with nb.config(engine="cuda"):
            return [bins.index(X).tolist() for _ in range(2)]

    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert pool.submit(twice).result() == [[0, 2, 3]] * 2
    assert [(table.dtype, stream) for table, stream in recorded] == [(torch.uint8, "that of cpu")]
    assert state.launches[-1] == ("nubin_index", 1, 8)


def test_a_gpu_that_is_newer_than_nvrtc_gets_ptx(monkeypatch):
    monkeypatch.setattr(state, "capability", (99, 0))
    assert nb.Bins([1]).index(X).tolist() == [0, 1, 1]
    assert b".entry nubin_index" in state.images[-1]


def test_a_compile_error_comes_with_its_log(monkeypatch):
    monkeypatch.setattr(drivers, "read_source", lambda: "no_such_type x;")
    with pytest.warns(RuntimeWarning), pytest.raises(RuntimeError, match="no_such_type"):
        nb.Bins([1]).lookup(X, np.arange(2))


def test_the_diagnosis_loads_a_kernel(capsys):
    main()
    report = capsys.readouterr().out
    assert "through cuda-bindings: available (a kernel compiles and loads)" in report
    assert "through CuPy: CuPy is not installed" in report
