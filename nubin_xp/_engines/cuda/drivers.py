"""Compiles the variants of the kernel and launches them, through cuda-bindings or through CuPy.

`compile` takes a compute capability, like 90, and needs no GPU. `load` compiles for a device.
"""

import ctypes
import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays.dtypes import STORED_TYPES
from ..._arrays.placement import Placement

THREADS = 512
# A cell must round on the device exactly as it did when the host built the table.
OPTIONS = "--std=c++17", "--fmad=false"
# Lack of memory, a busy device, and the errors of a graph capture. They are the same numbers in
# CUDA's driver and in its runtime.
_TRANSIENT_STATUSES = 2, 46, *range(900, 909)
_INSTALL_CUPY = "install nubin_xp[cuda12] or nubin_xp[cuda13], to match the NVIDIA driver"


class Variant(NamedTuple):
    """The macros that make one entry of the kernel. Each is compiled on first use."""

    sink: str  # A type of sinks.cuh.
    fields: int = 0  # A bit for each row of totals.
    weighted: bool = False
    columns: int = 1  # The coordinates of x.
    operands: int = 1  # The results of a map, or the weights and values of a reduction.
    features: bool = False
    shared_sink: bool = False  # Whether the totals, or the pieces of `interp`, fit shared memory.
    shared_tables: bool = False
    unaligned: int = 0  # A bit for each array that a packed kernel takes item by item.
    # Of each array, for a packed kernel. The general one reads any types in any layout.
    types: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The name that a profiler shows."""
        types = (STORED_TYPES[code] for code in self.types)
        return "_".join(["nubin", self.sink.partition("<")[0].lower(), *types])

    def source(self) -> str:
        macros = {name.upper(): int(getattr(self, name)) for name in self._fields[1:-1]} | {
            "ENTRY": self.name,
            "SINK": self.sink,
            "THREADS": THREADS,
            "PACKED": int(bool(self.types)),
            "TYPES": ", ".join(map(str, self.types or [0])),
        }
        return "".join(f"#define {name} {text}\n" for name, text in macros.items()) + read_source()


@functools.cache
def read_source() -> str:
    folder = Path(__file__).parent
    names = "items.cuh", "slots.cuh", "sinks.cuh", "kernel.cu"
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in names)


class KernelError(RuntimeError):
    """A kernel does not compile, load or launch, and another try would not help."""


def _make_error(message: str, status: int | None) -> RuntimeError:
    return RuntimeError(message) if status in _TRANSIENT_STATUSES else KernelError(message)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of cuda-bindings, which returns a status and then any result."""
    results = function(*arguments)
    if status := results[0]:
        raise _make_error(f"{function.__name__} gives {status.name}", status)
    return results[-1]


class BindingsDriver:
    """Serves tensors, through NVIDIA's cuda-bindings and the NVRTC that torch ships."""

    name = "cuda-bindings"

    def __init__(self) -> None:
        self._contexts: dict[int, Any] = {}

    @functools.cached_property
    def unavailable_reason(self) -> str | None:
        """Return what must be installed, if anything. This imports the bindings, so comes first."""
        try:
            cuda = self._cuda = importlib.import_module("cuda.bindings.driver")
            nvrtc = self._nvrtc = importlib.import_module("cuda.bindings.nvrtc")
        except ImportError:
            return "cuda-bindings is not installed; install the one for torch's version of CUDA"
        for part, probe, cure in (
            ("NVRTC", nvrtc.nvrtcVersion, "the cuda-bindings for torch's version of CUDA"),
            ("GPU", lambda: _call(cuda.cuInit, 0), "an NVIDIA driver"),
        ):
            try:
                probe()
            except RuntimeError as error:
                cause = str(error).splitlines()[0]
                return f"cuda-bindings finds no {part} ({cause}); install {cure}"
        return None

    def compile(self, variant: Variant, capability: int) -> bytes:
        """Return machine code; or PTX for the driver to translate, if NVRTC predates the GPU."""
        nvrtc, source = self._nvrtc, variant.source().encode()
        known = [arch for arch in _call(nvrtc.nvrtcGetSupportedArchs) if arch <= capability]
        arch = max(known, default=capability)
        form, target = ("CUBIN", f"sm_{arch}") if arch == capability else ("PTX", f"compute_{arch}")
        options = [text.encode() for text in (*OPTIONS, "-default-device", f"-arch={target}")]
        program = _call(nvrtc.nvrtcCreateProgram, source, b"kernel.cu", 0, [], [])

        def read_output(kind: str) -> bytes:
            buffer = bytearray(_call(getattr(nvrtc, f"nvrtcGet{kind}Size"), program))
            _call(getattr(nvrtc, f"nvrtcGet{kind}"), program, buffer)
            return bytes(buffer)

        try:
            _call(nvrtc.nvrtcCompileProgram, program, len(options), options)
            return read_output(form)
        except RuntimeError as error:
            log = read_output("ProgramLog").rstrip(b"\0").decode(errors="replace")
            raise KernelError(f"{error}: {log}") from None
        finally:
            nvrtc.nvrtcDestroyProgram(program)

    def _call_on(self, device: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call in torch's context. The thread may have another device's, or none yet."""
        cuda = self._cuda
        if device not in self._contexts:
            handle = _call(cuda.cuDeviceGet, device)
            self._contexts[device] = _call(cuda.cuDevicePrimaryCtxRetain, handle)
        _call(cuda.cuCtxPushCurrent, self._contexts[device])
        try:
            return _call(function, *arguments)
        finally:
            cuda.cuCtxPopCurrent()

    def _read_attribute(self, name: str, device: int) -> int:
        cuda = self._cuda
        attribute = getattr(cuda.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return _call(cuda.cuDeviceGetAttribute, attribute, _call(cuda.cuDeviceGet, device))

    def load(self, variant: Variant, device: int) -> Any:
        capability = 10 * self._read_attribute("COMPUTE_CAPABILITY_MAJOR", device)
        capability += self._read_attribute("COMPUTE_CAPABILITY_MINOR", device)
        image = self.compile(variant, capability)
        module = self._call_on(device, self._cuda.cuModuleLoadData, image)
        return self._call_on(device, self._cuda.cuModuleGetFunction, module, variant.name.encode())

    def count_resident_blocks(self, kernel: Any, device: int, shared_bytes: int) -> int:
        occupancy = self._cuda.cuOccupancyMaxActiveBlocksPerMultiprocessor
        per_processor = self._call_on(device, occupancy, kernel, THREADS, shared_bytes)
        return per_processor * self._read_attribute("MULTIPROCESSOR_COUNT", device)

    def launch(
        self, kernel: Any, device: int, stream: int, blocks: int, shared_bytes: int, job: bytes
    ) -> None:
        pointer = ctypes.c_char_p(job)
        arguments = blocks, 1, 1, THREADS, 1, 1, shared_bytes, stream, ctypes.addressof(pointer), 0
        self._call_on(device, self._cuda.cuLaunchKernel, kernel, *arguments)


class _StreamHandle(NamedTuple):
    """A stream in the protocol that CuPy takes, which torch's own have only from 2.10."""

    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


class CupyDriver:
    """Serves CuPy's arrays, and tensors where cuda-bindings is missing."""

    name = "CuPy"

    @functools.cached_property
    def unavailable_reason(self) -> str | None:
        try:
            self._cupy = importlib.import_module("cupy")
        except ImportError:
            return f"CuPy is not installed; on an NVIDIA GPU, {_INSTALL_CUPY}"
        if (cuda := self._cupy.cuda).runtime.is_hip:
            return "this CuPy is built for ROCm, and the kernel is for NVIDIA GPUs"
        try:
            cuda.nvrtc.getVersion()
        except RuntimeError as error:
            return f"CuPy finds no NVRTC ({str(error).splitlines()[0]}); {_INSTALL_CUPY}"
        try:
            if cuda.runtime.getDeviceCount() > 0:
                return None
            cause = "none is visible"
        except RuntimeError as error:
            cause = str(error)
        return f"CuPy finds no GPU ({cause}); install an NVIDIA driver for its CUDA version"

    def compile(self, variant: Variant, capability: int) -> bytes:
        """Call NVRTC as CuPy does. Its own step needs a device, even for a given architecture."""
        nvrtc = self._cupy.cuda.nvrtc
        program = nvrtc.createProgram(variant.source(), "kernel.cu", [], [])
        try:
            options = [*OPTIONS, "-ftz=true", "-default-device", f"-arch=sm_{capability}"]
            nvrtc.compileProgram(program, options)
            return nvrtc.getCUBIN(program)
        finally:
            nvrtc.destroyProgram(program)

    def load(self, variant: Variant, device: int) -> Any:
        cuda = self._cupy.cuda
        kernel = self._cupy.RawKernel(variant.source(), variant.name, OPTIONS)
        try:
            with cuda.Device(device):
                kernel.compile()
        except (cuda.compiler.CompileException, RuntimeError, OSError) as error:
            raise _make_error(str(error), getattr(error, "status", None)) from error
        return kernel

    def count_resident_blocks(self, kernel: Any, device: int, shared_bytes: int) -> int:
        occupancy = self._cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        with self._cupy.cuda.Device(device) as current:
            per_processor = occupancy(kernel.kernel.ptr, THREADS, shared_bytes)
            return per_processor * current.attributes["MultiProcessorCount"]

    def launch(
        self, kernel: Any, device: int, stream: int, blocks: int, shared_bytes: int, job: bytes
    ) -> None:
        cuda, argument = self._cupy.cuda, np.frombuffer(job, _struct_dtype(len(job)))
        try:
            with cuda.Device(device), cuda.Stream.from_external(_StreamHandle(stream)):
                kernel((blocks,), (THREADS,), (argument,), shared_mem=shared_bytes)
        except cuda.driver.CUDADriverError as error:
            raise _make_error(str(error), error.status) from error


@functools.cache
def _struct_dtype(n_bytes: int) -> np.dtype[Any]:
    """Return a dtype of this size, of which CuPy passes an array of one item by value."""
    return np.dtype([("bytes", np.uint8, n_bytes)])


Driver: TypeAlias = BindingsDriver | CupyDriver
# The drivers for each library's arrays, in order of preference.
DRIVERS: dict[str, tuple[Driver, ...]] = {"torch": (BindingsDriver(), CupyDriver())}
DRIVERS["cupy"] = DRIVERS["torch"][1:]


def on_gpu(placement: Placement) -> bool:
    return placement.place == "cuda"


def unavailable_reason(library: str) -> str | None:
    """Return why no driver serves the arrays of a library, or None if one does."""
    reasons = []
    for driver in DRIVERS.get(library, DRIVERS["torch"]):
        if (reason := driver.unavailable_reason) is None:
            return None
        reasons.append(reason)
    return ". ".join(reasons)


@functools.cache
def _load(driver: Driver, variant: Variant, device: int) -> Any:
    return driver.load(variant, device)


@functools.lru_cache(maxsize=1024)
def load_kernel(
    variant: Variant, placement: Placement, shared_bytes: int
) -> tuple[Driver, Any, int]:
    """Return the driver, the kernel, and how many of its blocks the whole device runs at once."""
    assert placement.library.cuda
    driver = next(each for each in DRIVERS[placement.library.name] if not each.unavailable_reason)
    device, _ = placement.library.cuda.stream(placement.device)
    kernel = _load(driver, variant, device)
    return driver, kernel, max(driver.count_resident_blocks(kernel, device, shared_bytes), 1)
