"""Every call that the CUDA engine makes into CuPy, which compiles and launches for torch too."""

import functools
import importlib
import importlib.resources
from typing import Any

from ..._arrays.placement import Placement
from ..._arrays.typing import HostArray

THREADS = 512
_INSTALL = "install nubin_xp[cuda12] or nubin_xp[cuda13], to match the NVIDIA driver"


def _cupy() -> Any:
    return importlib.import_module("cupy")


@functools.cache
def why_missing() -> str | None:
    try:
        cupy = _cupy()
    except ImportError:
        return f"CuPy is not installed; on an NVIDIA GPU, {_INSTALL}"
    if cupy.cuda.runtime.is_hip:
        return "this CuPy is built for ROCm, and the kernel is for NVIDIA GPUs"
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            return None
        cause = "none is visible"
    except RuntimeError as error:
        cause = str(error)
    return f"CuPy finds no GPU ({cause}); install an NVIDIA driver for its CUDA version"


def may_pass(error: Exception) -> bool:
    """Lack of memory, or a stream that is being captured, says nothing about the kernel."""
    text = f"{type(error).__name__} {error}".lower().replace("_", "").replace(" ", "")
    return isinstance(error, MemoryError) or any(
        sign in text for sign in ("outofmemory", "memoryallocation", "captur", "unavailable")
    )


def source() -> str:
    return importlib.resources.files(__package__).joinpath("kernel.cu").read_text("utf-8")


def options(x_type: int) -> tuple[str, ...]:
    # A cell must round here exactly as it did when the host built the table.
    return "--std=c++17", "--fmad=false", f"-DX_TYPE={x_type}"


@functools.cache
def kernel(name: str, x_type: int) -> Any:
    return _cupy().RawKernel(source(), name, options(x_type))


def stream_of(placement: Placement) -> tuple[int, int]:
    """The number of a placement's device, and the caller's current stream on it."""
    assert placement.library.cuda_stream
    return placement.library.cuda_stream(placement.device)


def upload(data: HostArray, device: int) -> Any:
    """A copy that any stream may read. It is outside the memory pools, so that freeing it waits
    for all of them. The result has the address as `ptr`."""
    cuda = _cupy().cuda
    with cuda.Device(device) as current:
        pointer = cuda.MemoryPointer(cuda.Memory(data.nbytes), 0)
        cuda.runtime.memcpy(
            pointer.ptr, data.ctypes.data, data.nbytes, cuda.runtime.memcpyHostToDevice
        )
        current.synchronize()
    return pointer


@functools.lru_cache(maxsize=256)
def resident_blocks(function: Any, device: int, shared_bytes: int) -> int:
    """How many blocks the whole device runs at once."""
    cuda = _cupy().cuda
    with cuda.Device(device) as current:
        per_processor = cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(
            function.kernel.ptr, THREADS, shared_bytes
        )
        return max(per_processor, 1) * current.attributes["MultiProcessorCount"]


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


def launch(
    function: Any, device: int, stream: int, blocks: int, job: HostArray, shared_bytes: int
) -> None:
    with _cupy().cuda.Device(device), _stream(stream):
        function((blocks,), (THREADS,), (job,), shared_mem=shared_bytes)
