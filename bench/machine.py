"""The hardware and versions, thread limits, and peak memory."""

import contextlib
import ctypes
import importlib.metadata
import mmap
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import nubin_xp as nb
from nubin_xp._engines import native

from . import other_python

PACKAGES = ["numpy", "torch", "jax", "cupy", "polars", "pandas", "pyarrow", "scipy", "sklearn"]
PACKAGES += ["boost_histogram", "pygram11", "cv2", "ihist", "xgcm", "onnxruntime"]
threads = 1  # Of the case that is being measured.


def describe_machine() -> dict[str, Any]:
    cpu = platform.processor()
    with contextlib.suppress(OSError, KeyError):
        fields = dict(re.findall(r"(?m)^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text()))
        cpu = f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"
    owners = importlib.metadata.packages_distributions()
    versions = {n: importlib.metadata.version(owners[n][0]) for n in PACKAGES if n in owners}
    if other_python.with_newer_numpy:
        versions["newer numpy"] = other_python.find_numpy_version(other_python.with_newer_numpy)
    return {
        "cpu": cpu,
        "cpus": os.cpu_count(),
        "instruction set": native.unavailable_reason() or native.kernels().current_isa(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version(), "nubin_xp": nb.__version__} | versions,
    }


@contextlib.contextmanager
def limit_threads(n_threads: int) -> Iterator[None]:
    """Limit our threads, and pin the process to as many CPUs, for libraries like JAX."""
    global threads
    threads = n_threads
    with contextlib.ExitStack() as stack:
        stack.enter_context(nb.config(engine="auto", threads=threads))
        stack.enter_context(np.errstate(invalid="ignore"))  # The floor casts NaN.
        if hasattr(os, "sched_setaffinity"):
            allowed = os.sched_getaffinity(0)
            stack.callback(_pin_all_threads, allowed)
            _pin_all_threads(set(sorted(allowed)[-threads:]))
        yield


def _pin_all_threads(cpus: set[int]) -> None:
    for task in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(task), cpus)


def warm_free_memory(n_bytes: int) -> None:
    """Write to so much memory and free it, so that the next allocation gets those pages.

    A virtual machine may give idle pages back to its host. Filling those takes ten times as long,
    and in turns it would befall whichever contender follows a slow one.
    """
    np.empty(n_bytes, np.uint8)[:: mmap.PAGESIZE] = 1


def measure_peak_memory(run: Callable[[], Any]) -> tuple[Any, int | None]:
    """Return the result, and how far resident memory rose meanwhile. Only Linux tells that."""
    if sys.platform != "linux":
        return run(), None
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # Or memory that was freed earlier would hide the rise.
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return run(), None
    before = _read_high_water_mark()
    result = run()
    return result, _read_high_water_mark() - before


def _read_high_water_mark() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
