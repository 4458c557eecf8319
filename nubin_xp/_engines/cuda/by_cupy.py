"""The driver through CuPy. It serves CuPy's arrays, and tensors where there is no other."""

import functools
import importlib
from typing import Any

import numpy as np

from ..._arrays import HostArray
from ..._arrays.placement import Placement
from .driver import Driver, Launch, Upload, stream_of
from .variants import OPTIONS, THREADS, Variant

_INSTALL = "install nubin_xp[cuda12] or nubin_xp[cuda13], to match the NVIDIA driver"


@functools.cache
def _cupy() -> Any:
    return importlib.import_module("cupy")


@functools.cache
def _unavailable_reason() -> str | None:
    try:
        cupy = _cupy()
    except ImportError:
        return f"CuPy is not installed; on an NVIDIA GPU, {_INSTALL}"
    if cupy.cuda.runtime.is_hip:
        return "this CuPy is built for ROCm, and the kernel is for NVIDIA GPUs"
    try:
        cupy.cuda.nvrtc.getVersion()
    except RuntimeError as error:
        return f"CuPy finds no NVRTC ({str(error).splitlines()[0]}); {_INSTALL}"
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return None
        cause = "none is visible"
    except RuntimeError as error:
        cause = str(error)
    return f"CuPy finds no GPU ({cause}); install an NVIDIA driver for its CUDA version"


def _compile(variant: Variant, capability: int) -> bytes:
    """CuPy's own step asks the driver for a device, even when it is given the architecture."""
    nvrtc = _cupy().cuda.nvrtc
    program = nvrtc.createProgram(variant.source(), "kernel.cu", [], [])
    try:  # With the two options that CuPy adds.
        options = [*OPTIONS, "-ftz=true", "-default-device", f"-arch=sm_{capability}"]
        nvrtc.compileProgram(program, options)
        return nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)


def _load(variant: Variant, device: int) -> Any:
    cupy = _cupy()
    kernel = cupy.RawKernel(variant.source(), variant.name, OPTIONS)
    with cupy.cuda.Device(device):
        kernel.compile()
    return kernel


def _resident_blocks(kernel: Any, device: int, shared_bytes: int) -> int:
    cuda = _cupy().cuda
    with cuda.Device(device) as current:
        per_processor = cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(
            kernel.kernel.ptr, THREADS, shared_bytes
        )
        return per_processor * current.attributes["MultiProcessorCount"]


def _upload(data: HostArray, placement: Placement) -> Upload:
    """It is outside the memory pools, so that freeing it waits for every stream."""
    cuda = _cupy().cuda
    with cuda.Device(stream_of(placement)[0]) as current:
        memory = cuda.Memory(data.nbytes)
        cuda.runtime.memcpy(
            memory.ptr, data.ctypes.data, data.nbytes, cuda.runtime.memcpyHostToDevice
        )
        current.synchronize()
    return Upload(memory.ptr, memory)


class _ForeignStream:
    """torch's own streams have this protocol only from 2.10."""

    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


@functools.lru_cache(maxsize=256)
def _stream(handle: int) -> Any:
    cuda = _cupy().cuda
    if hasattr(cuda.Stream, "from_external"):
        return cuda.Stream.from_external(_ForeignStream(handle))
    return cuda.ExternalStream(handle)  # CuPy 13.


@functools.cache
def _struct_of(n_bytes: int) -> np.dtype[Any]:
    """CuPy passes an array of one such item by value."""
    return np.dtype([("bytes", np.uint8, n_bytes)])


def _launch(launch: Launch) -> None:
    device, stream = stream_of(launch.placement)
    job = np.frombuffer(launch.argument, _struct_of(len(launch.argument)))
    with _cupy().cuda.Device(device), _stream(stream):
        launch.kernel((launch.blocks,), (THREADS,), (job,), shared_mem=launch.shared_bytes)


CUPY = Driver("CuPy", _unavailable_reason, _compile, _load, _resident_blocks, _upload, _launch)
