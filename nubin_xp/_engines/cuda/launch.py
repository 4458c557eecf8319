"""Compiles kernel.cu, packs its arguments and launches it. Every call into CuPy is here."""

import contextlib
import functools
import importlib
import importlib.resources
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._dtypes import stored_type
from ..._grid import Grid
from ..._libraries import Array, HostArray, from_host, memory_view
from ..base import Call

MAX_AXES = 8
THREADS = 256
MOST_BLOCKS = 2048  # Enough to fill any GPU, and few enough to merge their totals cheaply.
MOST_SHARED_TOTALS = 4096  # 32 KB, of the 48 KB that any block may have.
_INSTALL = "install nubin_xp[cuda12] or nubin_xp[cuda13], to match the NVIDIA driver"

JOB = np.dtype(
    [(name, "u8") for name in ("x", "other", "keys", "first", "values", "totals")]
    + [("size", "i8"), ("n_axes", "i8")]
    + [(name, "i8", MAX_AXES) for name in ("length", "x_step", "other_step", "row_step")]
    + [(name, "i8") for name in ("other_size", "weights_type", "n_edges", "nan_slot", "n_shared")]
    + [(name, "f8") for name in ("lo", "hi", "scale", "centre", "knee")]
    + [(name, "i8") for name in ("logarithmic", "last_cell", "bias", "shift", "base")]
)


class _DeviceTable(NamedTuple):
    grid: Grid
    keys: Array
    first: Array


def _cupy() -> Any:
    return importlib.import_module("cupy")


@functools.cache
def why_missing() -> str | None:
    try:
        cupy = _cupy()
    except ImportError:
        return f"CuPy is not installed; {_INSTALL}"
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return None
        cause = "none is visible"
    except RuntimeError as error:
        cause = str(error)
    return f"CuPy finds no GPU ({cause}); install an NVIDIA driver for its CUDA version"


def source() -> str:
    return importlib.resources.files(__package__).joinpath("kernel.cu").read_text("utf-8")


def options(x_type: int) -> tuple[str, ...]:
    # A cell must round here exactly as it did when the host built the table.
    return "--std=c++17", "--fmad=false", f"-DX_TYPE={x_type}"


@functools.cache
def _kernel(name: str, x_type: int) -> Any:
    return _cupy().RawKernel(source(), name, options(x_type))


def launch(
    call: Call, name: str, other: Array | None, kept: tuple[int, ...] = (), **fields: int
) -> None:
    """Run a kernel over x, which is not empty. `fields` are those of JOB that x does not settle."""
    x = memory_view(call.x, call.library)
    job = np.zeros(1, JOB)
    other_steps: tuple[int, ...] = (0,) * x.ndim
    if other is not None:
        memory = memory_view(other, call.library)
        job["other"], job["other_size"] = _start(memory), memory.itemsize
        other_steps = memory.strides
    axes = _merged_axes(x, other_steps, kept)
    for column, field in enumerate(["length", "x_step", "other_step", "row_step"]):
        job[field][0, : len(axes)] = [axis[column] for axis in axes]
    # A block counts in 32 bits, so it gets fewer than 2**32 values.
    blocks = max(min(-(-x.size // THREADS), MOST_BLOCKS), -(-x.size // 2**31))
    with _device_and_stream(call) as stream:
        table = _table(call, stream)
        fields |= table.grid._asdict() | {
            "x": _start(x),
            "size": x.size,
            "n_axes": len(axes),
            "n_edges": call.binning.width - 1,
            "keys": address(call, table.keys),
            "first": address(call, table.first),
        }
        for field, value in fields.items():
            job[field] = value
        kernel = _kernel(name, stored_type(call.dtype))
        kernel((blocks,), (THREADS,), (job,), shared_mem=8 * fields.get("n_shared", 0))


def address(call: Call, array: Array) -> int:
    return _start(memory_view(array, call.library))


def _start(memory: HostArray) -> int:
    return int(memory.__array_interface__["data"][0])


def _merged_axes(
    x: HostArray, other_steps: tuple[int, ...], kept: tuple[int, ...]
) -> list[list[int]]:
    """The length and three steps of each axis, tightest first, so that a warp reads together."""
    row_steps = [
        math.prod(x.shape[later] for later in kept if later > axis) * (axis in kept)
        for axis in range(x.ndim)
    ]
    axes = zip(x.shape, x.strides, other_steps, row_steps, strict=True)
    merged: list[list[int]] = []
    for length, *steps in sorted(axes, key=lambda axis: abs(axis[1])):
        if merged and steps == [step * merged[-1][0] for step in merged[-1][1:]]:
            merged[-1][0] *= length
        elif length != 1:
            merged.append([length, *steps])
    return merged or [[1, 0, 0, 0]]


@contextlib.contextmanager
def _device_and_stream(call: Call) -> Iterator[int]:
    """Make x's device and the caller's stream current for CuPy, and give the stream's handle."""
    cuda = _cupy().cuda
    if call.library.name != "torch":
        yield cuda.get_current_stream().ptr  # The operation has made x's device current.
        return
    torch_stream = sys.modules["torch"].cuda.current_stream(call.device)
    with cuda.Device(call.device.index), cuda.Stream.from_external(torch_stream) as stream:
        yield stream.ptr


def _table(call: Call, stream: int) -> _DeviceTable:
    """Each stream has its own copy, so uploading and freeing it are ordered with its uses."""

    def upload() -> _DeviceTable:
        (table,) = call.binning.tables(call.dtype.compared)
        keys, first = (from_host(each, call.library, call.device) for each in table.in_keys())
        return _DeviceTable(table.grid, keys, first)

    key = ("cuda", call.library.name, call.dtype.compared, str(call.device), stream)
    return call.binning.prepared(key, upload)
