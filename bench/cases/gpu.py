"""The CUDA engine: on a GPU, and what can be measured of it with none."""

import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nubin_xp._arrays.dtypes import STORED_TYPES
from nubin_xp._engines.cuda import driver

from .. import data
from ..contenders import elsewhere, for_count, for_index, on, only
from ..data import Missing, N
from ..libraries import need, place
from ..model import Case, Makers, Setup

CUPY, TORCH = "cupy.searchsorted", "torch.bucketize/cuda"
INSTRUCTIONS, SPILLS, NARROW = "instructions a value", "spills", "loads of x below 16 bytes"
# A real cupy.ndarray over host memory, with each call into the driver taken out.
_STUBBED = """
import contextlib, types, cupy, nubin_xp as nb
from nubin_xp._engines import cuda
from nubin_xp._engines.cuda import driver

class Device(cupy.cuda.Device):
    def __enter__(self): return self
    def __exit__(self, *error): pass

pointer = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(x.ctypes.data, x.nbytes, x, 0), 0)
cupy.cuda.set_allocator(lambda size: pointer)
x, stream = cupy.ndarray(x.shape, x.dtype, pointer), types.SimpleNamespace(ptr=0)
cupy.cuda.Device, cupy.cuda.get_current_stream = Device, lambda: stream
launches = []
driver.why_missing, cuda.agrees_with_host = lambda: None, lambda kind: True
driver.upload, driver.resident_blocks = lambda *_: pointer, lambda *_: 100
driver.kernel, driver._stream = lambda *_: launch, lambda handle: contextlib.nullcontext()

def launch(*arguments, **options):
    launches[:] = [1]

bins = nb.Bins(edges)
"""


def cases() -> Iterator[Case]:
    yield Case("gpu/index", _index)
    yield Case("gpu/count", _count)
    yield Case("gpu/python", _python_time)
    yield Case("gpu/machine code", _machine_code)


def _index() -> Setup:
    """float32 values, and int64 slots as the peers give."""
    place("cupy")
    edges, pattern = data.edges("random", 256).astype("f4"), data.values("random", N, "float32")
    x, slots = np.tile(pattern, 10), np.tile(edges.searchsorted(pattern, "right").astype("i2"), 10)
    names = "cuda/cupy", "cuda/torch", "portable/cupy", CUPY, TORCH
    cast = on("cupy", lambda cupy, x: x.astype(np.int64), x, expected=None)
    return Setup(x.size, only(for_index(edges, x, expected=slots), *names) | {"floor": cast})


def _count() -> Setup:
    place("cupy")
    contenders = for_count(data.edges("random", 257), data.values("random", N))
    return Setup(N, only(contenders, "cuda/cupy", "cuda/torch", "cupy.histogram"))


def _python_time() -> Setup:
    need("cupy")
    arrays = {"edges": data.edges("random", 256), "x": data.values("random", 10**5, "float32")}
    call = "(bins.index(x), launches)[1]"
    makers: Makers = {
        "stubbed": lambda: elsewhere(sys.executable, "", _STUBBED, call, np.ones(1), **arrays)
    }
    return Setup(1, makers)


def _machine_code() -> Setup:
    """For sm_90, in the loops that read contiguous float32 and write uint8 slots."""
    listing = _disassembled("map_packed_1")
    instructions = re.findall(r"(?m)^(?:(\.L_x_\d+):\n)?\s+/\*\w+\*/\s+(.*?) ;", listing)
    loops = [each for each in _hot_paths(instructions) if any("STG" in line for line in each)]
    loads = [[line for line in each if "LDG" in line] for each in loops]
    # A look-up also loads each slot's value.
    indexing = [loop for loop, own in zip(loops, loads, strict=True) if len(own) == 2]
    if not indexing:
        raise AssertionError("the kernel has no loop with just two loads")
    facts = {
        INSTRUCTIONS: max(map(len, indexing)) / 8,  # Each load brings four values.
        SPILLS: len(re.findall(r"\b(STL|LDL)\b", listing)),
        NARROW: sum("LDG" in line and ".128" not in line for each in indexing for line in each),
    }
    return Setup(1, {}, facts)


def _hot_paths(instructions: list[tuple[str, str]]) -> Iterator[list[str]]:
    """Each loop's shortest way round, which is that of values in no crowded cell."""
    labels = {label: at for at, (label, _) in enumerate(instructions) if label}
    jumps = {
        at: labels[found[1]]
        for at, (_, line) in enumerate(instructions)
        if (found := re.search(r"\bBRA\b.*\((\.L_x_\d+)\)", line))
    }
    for end, start in jumps.items():
        paths: dict[int, list[str]] = {start: []}
        for at in range(start, end + 1):
            if at in paths:
                line = instructions[at][1]
                goes_on = at not in jumps or line.startswith("@")
                for following in [at + 1] * goes_on + [jumps.get(at, 0)]:
                    known, path = paths.get(following), [*paths[at], line]
                    if following > at and (known is None or len(path) < len(known)):
                        paths[following] = path
        if start <= end and end in paths:
            yield [*paths[end], instructions[end][1]]


def _disassembled(kernel: str) -> str:
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations or [] if spec else []
    found = [str(path) for each in folders for path in Path(each).glob("*/bin/nvdisasm")]
    program = found[0] if found else shutil.which("nvdisasm")
    if program is None:
        raise Missing("nvidia-cuda-nvdisasm is not installed")
    need("cupy")
    nvrtc = need("cupy_backends.cuda.libs.nvrtc")
    options = [*driver.options(STORED_TYPES.index("float32")), "-arch=sm_90", "-ftz=true"]
    options.append("--device-as-default-execution-space")  # CuPy adds this and flush-to-zero.
    try:
        compiled = nvrtc.createProgram(driver.source(), "kernel.cu", [], [])
    except RuntimeError as error:
        raise Missing(f"CuPy finds no NVRTC ({error})") from error
    nvrtc.compileProgram(compiled, options)
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(nvrtc.getCUBIN(compiled) + bytes(1))  # CuPy drops the last zero.
        listing = subprocess.check_output([program, "-c", cubin], text=True)
    return listing.partition(f".text.{kernel}:")[2].partition("//-----")[0]
