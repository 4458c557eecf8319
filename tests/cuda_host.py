"""Stands in for CuPy, so that the real launch code runs the real kernel on host arrays."""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

from nubin_xp._engines import cuda
from nubin_xp._engines.cuda import launch

SHIM = Path(__file__).with_name("cuda_shim.cpp")
launches = []


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


@functools.cache
def _compile(code, options):
    folder = Path(_folder().name) / hashlib.sha256(repr((code, options)).encode()).hexdigest()
    folder.mkdir(exist_ok=True)
    (folder / "kernel.cu").write_text(code)
    flags = {"--fmad=false": "-ffp-contract=off", "--std=c++17": "-std=c++17"}
    command = [os.environ.get("CXX", "c++"), "-O1", "-shared", "-fPIC", f"-I{folder}", SHIM]
    command += [*(flags.get(each, each) for each in options), "-o", folder / "kernel.so"]
    subprocess.run(command, check=True, capture_output=True)
    return ctypes.CDLL(str(folder / "kernel.so"))


class RawKernel:
    def __init__(self, code, name, options):
        self.code, self.name, self.options = code, name, options

    def __call__(self, grid, block, args, *, shared_mem):
        library, (job,) = _compile(self.code, self.options), args
        launches.append((self.name, grid, block, shared_mem))
        status = library.launch(
            getattr(library, self.name),
            *grid,
            *block,
            ctypes.c_size_t(shared_mem),
            ctypes.c_void_p(job.ctypes.data),
            ctypes.c_size_t(job.nbytes),
        )
        assert status == 0


def install(monkeypatch):
    def fits_a_gpu(call):
        return call.place == "cpu" and call.library.name in ("numpy", "torch")

    monkeypatch.setattr(cuda, "on_gpu", fits_a_gpu)
    monkeypatch.setattr(launch, "why_missing", lambda: None)
    monkeypatch.setattr(launch, "_cupy", lambda: SimpleNamespace(RawKernel=RawKernel))
    monkeypatch.setattr(launch, "_kernel", launch._kernel.__wrapped__)
    monkeypatch.setattr(launch, "_device_and_stream", lambda call: contextlib.nullcontext(0))
    monkeypatch.setattr(cuda, "_faults", _verdicts)


_verdicts = {}
