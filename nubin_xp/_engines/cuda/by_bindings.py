"""The driver for tensors, through NVIDIA's cuda-bindings and the NVRTC that torch ships."""

import ctypes
import functools
import importlib
from collections.abc import Callable
from typing import Any

from ..._arrays import HostArray
from ..._arrays.placement import Placement
from .driver import Driver, Launch, Upload, stream_of
from .variants import OPTIONS, THREADS, Variant


@functools.cache
def _bindings(name: str) -> Any:
    return importlib.import_module(f"cuda.bindings.{name}")


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The bindings return a status, and then the results."""
    status, *results = function(*arguments)
    if status != 0:
        raise RuntimeError(f"{function.__name__} gives {status.name}")
    return results[0] if len(results) == 1 else results


@functools.cache
def _unavailable_reason() -> str | None:
    try:
        cuda, nvrtc = _bindings("driver"), _bindings("nvrtc")
    except ImportError:
        return "cuda-bindings is not installed; install the one for torch's version of CUDA"
    try:
        _call(nvrtc.nvrtcVersion)
    except RuntimeError as error:
        return (
            f"cuda-bindings finds no NVRTC ({str(error).splitlines()[0]}); "
            "install the cuda-bindings for torch's version of CUDA"
        )
    try:
        _call(cuda.cuInit, 0)
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        return f"cuda-bindings finds no GPU ({cause}); install an NVIDIA driver"
    return None


def _compile(variant: Variant, capability: int) -> bytes:
    """Machine code; or PTX, for the driver to translate, if NVRTC is older than the GPU."""
    nvrtc = _bindings("nvrtc")
    known = [arch for arch in _call(nvrtc.nvrtcGetSupportedArchs) if arch <= capability]
    arch = max(known, default=capability)
    form, target = ("CUBIN", f"sm_{arch}") if arch == capability else ("PTX", f"compute_{arch}")
    options = [text.encode() for text in (*OPTIONS, "-default-device", f"-arch={target}")]
    program = _call(nvrtc.nvrtcCreateProgram, variant.source().encode(), b"kernel.cu", 0, [], [])

    def output(kind: str) -> bytes:
        buffer = bytearray(_call(getattr(nvrtc, f"nvrtcGet{kind}Size"), program))
        _call(getattr(nvrtc, f"nvrtcGet{kind}"), program, buffer)
        return bytes(buffer)

    try:
        _call(nvrtc.nvrtcCompileProgram, program, len(options), options)
        return output(form)
    except RuntimeError as error:
        log = output("ProgramLog").rstrip(b"\0").decode(errors="replace")
        raise RuntimeError(f"{error}: {log}") from None
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@functools.cache
def _primary_context(device: int) -> Any:
    """That of torch, which is kept for the life of the process."""
    cuda = _bindings("driver")
    return _call(cuda.cuDevicePrimaryCtxRetain, _call(cuda.cuDeviceGet, device))


def _call_on(device: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """The calling thread may have another device's context, or none yet."""
    cuda = _bindings("driver")
    _call(cuda.cuCtxPushCurrent, _primary_context(device))
    try:
        return _call(function, *arguments)
    finally:
        cuda.cuCtxPopCurrent()


def _attribute(name: str, device: int) -> int:
    cuda = _bindings("driver")
    attribute = getattr(cuda.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
    return _call(cuda.cuDeviceGetAttribute, attribute, _call(cuda.cuDeviceGet, device))


def _load(variant: Variant, device: int) -> Any:
    cuda = _bindings("driver")
    major, minor = (_attribute(f"COMPUTE_CAPABILITY_{part}", device) for part in ("MAJOR", "MINOR"))
    module = _call_on(device, cuda.cuModuleLoadData, _compile(variant, 10 * major + minor))
    return _call_on(device, cuda.cuModuleGetFunction, module, variant.name.encode())


def _resident_blocks(kernel: Any, device: int, shared_bytes: int) -> int:
    occupancy = _bindings("driver").cuOccupancyMaxActiveBlocksPerMultiprocessor
    per_processor = _call_on(device, occupancy, kernel, THREADS, shared_bytes)
    return per_processor * _attribute("MULTIPROCESSOR_COUNT", device)


def _upload(data: HostArray, placement: Placement) -> Upload:
    """A tensor, and the streams that torch's allocator knows to read it."""
    tensor: Any = placement.put(data)
    return Upload(tensor.data_ptr(), (tensor, {stream_of(placement)[1]}))


def _launch(launch: Launch) -> None:
    placement, cuda = launch.placement, _bindings("driver")
    device, stream = stream_of(placement)
    for _, (tensor, streams) in launch.uploads:
        if stream not in streams:  # Once freed, it must not be reused until this stream is done.
            tensor.record_stream(importlib.import_module("torch").cuda.current_stream(device))
            streams.add(stream)
    pointers = (ctypes.c_char_p * 1)(launch.argument)
    shape = launch.blocks, 1, 1, THREADS, 1, 1
    arguments = launch.shared_bytes, stream, ctypes.addressof(pointers), 0
    _call_on(device, cuda.cuLaunchKernel, launch.kernel, *shape, *arguments)


BINDINGS = Driver(
    "cuda-bindings", _unavailable_reason, _compile, _load, _resident_blocks, _upload, _launch
)
