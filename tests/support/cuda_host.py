"""Stands in for the driver, so that the real launch code runs the real kernel on host arrays."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from nubin_xp._calls import routes
from nubin_xp._engines import cuda
from nubin_xp._engines.cuda import driver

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


def run_kernel(code, name, options, grid, block, job, shared_bytes):
    library = _compile(code, options)
    launches.append((name, grid, block, shared_bytes))
    status = library.launch(
        getattr(library, name),
        *grid,
        *block,
        ctypes.c_size_t(shared_bytes),
        ctypes.c_void_p(job.ctypes.data),
        ctypes.c_size_t(job.nbytes),
    )
    assert status == 0


def _launch(function, device, stream, blocks, job, shared_bytes):
    run_kernel(*function, (blocks,), (driver.THREADS,), job, shared_bytes)


def _upload(data, device):
    copy = np.array(data)
    return SimpleNamespace(ptr=copy.ctypes.data, owner=copy)


def install(monkeypatch):
    def fits_a_gpu(kind):
        return kind.placement.place == "cpu" and kind.placement.library.buffer is not None

    monkeypatch.setattr(cuda, "on_gpu", fits_a_gpu)
    monkeypatch.setattr(cuda, "_verdicts", _verdicts)
    monkeypatch.setattr(routes, "_routes", {})
    replacements = {
        "why_missing": lambda: None,
        "kernel": lambda name, x_type: (driver.source(), name, driver.options(x_type)),
        "stream_of": lambda site: ("host", 0),
        "upload": _upload,
        "resident_blocks": lambda function, device, shared_bytes: 3,
        "launch": _launch,
    }
    for name, replacement in replacements.items():
        monkeypatch.setattr(driver, name, replacement)


_verdicts = {}
