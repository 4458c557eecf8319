"""A driver with no GPU, so that the real launch code runs the real kernel on host arrays."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from .internals import NUMPY, dispatch, drivers, replay, self_check

HERE = Path(__file__).parent
# Builds are named for their text, so runs and workers can share them.
BUILDS = HERE.parents[1] / "build" / "cuda-host"
FLAGS = {"--fmad=false": "-ffp-contract=off", "--std=c++17": "-std=c++17"}
launches = []
_one_at_a_time = threading.Lock()


class Launched(NamedTuple):
    name: str
    blocks: int
    shared_bytes: int


def built(source, flags, mode=ctypes.RTLD_LOCAL):
    library = BUILDS / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILDS) as folder:
            command = [os.environ.get("CXX", "c++"), *flags, "-shared", "-fPIC", "-xc++", "-"]
            command += ["-o", f"{folder}/built.so"]
            done = subprocess.run(command, input=source, capture_output=True, text=True)
            if done.returncode:
                raise drivers.KernelError(done.stderr)
            os.replace(f"{folder}/built.so", library)
    return ctypes.CDLL(str(library), mode)


@functools.cache
def _scheduler():
    launch = built((HERE / "cuda_threads.cpp").read_text(), ("-O2",), ctypes.RTLD_GLOBAL).launch
    launch.restype = ctypes.c_char_p
    return launch


@functools.cache
def build(source, options):
    _scheduler()
    whole = (HERE / "cuda_shim.cpp").read_text().replace("THE_VARIANT", source)
    return built(whole, ("-O0", *(FLAGS[option] for option in options)))


def argument_bytes(library):
    return ctypes.c_ulong.in_dll(library, "argument_bytes").value


def run_kernel(library, name, blocks, threads, shared_bytes, argument):
    assert hasattr(library, name)
    assert len(argument) == argument_bytes(library)
    launches.append(Launched(name, blocks, shared_bytes))
    with _one_at_a_time:
        fault = _scheduler()(library.thread, blocks, threads, shared_bytes, argument)
    assert fault is None, fault


class Graph:
    """As `torch.cuda.CUDAGraph`: it records the bytes of each launch, and runs none until asked."""

    recording = None

    def __init__(self):
        self.launches = []

    def __enter__(self):
        Graph.recording = self

    def __exit__(self, *error):
        Graph.recording = None

    def replay(self):
        for arguments in self.launches:
            run_kernel(*arguments)


class HostDriver:
    name, unavailable_reason = "the host", None

    def load(self, variant, device):
        return build(variant.source(), drivers.OPTIONS), variant.name

    def count_resident_blocks(self, kernel, device, shared_bytes):
        return 3

    def launch(self, kernel, device, stream, blocks, shared_bytes, job):
        arguments = *kernel, blocks, drivers.THREADS, shared_bytes, job
        if graph := Graph.recording:
            graph.launches.append(arguments)
        else:
            run_kernel(*arguments)


def forget_kernels():
    drivers._load.cache_clear()
    drivers.load_kernel.cache_clear()


def start_afresh(monkeypatch, stack, faults=None):
    """No choice of a route or a driver crosses a test's bounds. The checks of kernels do."""
    monkeypatch.setattr(self_check, "_faults", _faults if faults is None else faults)
    monkeypatch.setattr(replay, "_make_replay_cache", lambda binning: {})
    monkeypatch.setattr(dispatch, "_routes", {})
    for forget in forget_kernels, dispatch._find_abilities.cache_clear:
        forget()
        stack.callback(forget)


def install(monkeypatch, stack, through=None):
    """Tensors and arrays on the CPU count as being on a GPU: on device 1 and stream 7."""
    from .internals import TORCH

    start_afresh(monkeypatch, stack)
    monkeypatch.setattr(
        drivers, "on_gpu", lambda at: at.place == "cpu" and bool(at.library.kernel_access)
    )
    for library in TORCH, NUMPY:
        cuda = TORCH.cuda._replace(
            stream=lambda device: (1, 7), is_capturing=lambda device: Graph.recording is not None
        )
        if library is NUMPY:
            cuda = cuda._replace(address=lambda a: a.ctypes.data, describe=lambda a: a.strides)
        monkeypatch.setattr(library, "cuda", cuda)
        monkeypatch.setitem(drivers.DRIVERS, library.name, through or (HostDriver(),))


def disguise_tensors(monkeypatch):
    """After `install`: every layer takes a tensor for a CUDA tensor, so that "auto" does too."""
    from .internals import torch_library as torch

    monkeypatch.setattr(torch, "_ON_CPU", ("cuda", "emulated"))
    access = torch.TORCH.kernel_access._replace(plain_types=())
    monkeypatch.setattr(torch.TORCH, "kernel_access", access)
    monkeypatch.setattr(drivers, "on_gpu", _on_gpu)


_faults, _on_gpu = {}, drivers.on_gpu
