"""The CUDA engine: on a GPU, and what can be measured of it with none."""

import functools
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import nubin_xp as nb
from nubin_xp._arrays.dtypes import STORED_TYPES
from nubin_xp._engines.cuda import drivers
from nubin_xp._engines.cuda.sinks import FIELDS
from nubin_xp._engines.cuda.variants import Variant

from .. import data
from ..contenders import elsewhere, on
from ..data import Array, Missing, N
from ..libraries import need, place
from ..model import Case, Contender, Makers, Setup

# The values of a GPU case are so many copies of N. A rehearsal has fewer, and runs on the CPU.
COPIES, PLACES = 10, {"cupy": "cupy", "torch": "torch-cuda"}
INSTRUCTIONS, SPILLS, NARROW = "instructions a value", "spills", "loads of x below 16 bytes"
# A real cupy.ndarray over host memory, with each call into the driver taken out.
_STUBBED = """
import contextlib, types, cupy, nubin_xp as nb
from nubin_xp._engines.cuda import by_cupy, driver, drivers, verdicts

class Device(cupy.cuda.Device):
    def __enter__(self): return self
    def __exit__(self, *error): pass

def launch(*arguments, **options):
    launches[:] = [1]

pointer = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(x.ctypes.data, x.nbytes, x, 0), 0)
cupy.cuda.set_allocator(lambda size: pointer)
x, launches = cupy.ndarray(x.shape, x.dtype, pointer), []
stream = types.SimpleNamespace(ptr=0, is_capturing=lambda: False)
cupy.cuda.Device, cupy.cuda.get_current_stream = Device, lambda: stream
verdicts.agrees_with_host, by_cupy._stream = lambda *_: True, lambda _: contextlib.nullcontext()
drivers.CUPY = drivers.CUPY._replace(
    why_missing=lambda: None,
    load=lambda *_: launch,
    resident_blocks=lambda *_: 100,
    upload=lambda *_: driver.Upload(0, None),
)
bins = nb.Bins(edges)
"""


def cases() -> Iterator[Case]:
    for setup in _index, _count, _interp, _lookup, _locate, _summary, _histogram, _joint, _table:
        yield Case(f"gpu/{setup.__name__[1:]}", setup)
    yield Case("gpu/python", _python_time)
    yield Case("gpu/compile", _compile_time)
    yield Case("gpu/machine code", _machine_code)


def _race(
    ours: Callable[..., Array],
    arrays: list[Array],
    peers: dict[str, Callable[..., Array]],
    *tables: Array,
) -> Setup:
    """`arrays` are repeated, and `tables` follow them. A peer's name starts with its library, whose
    namespace it takes first. Ours is checked against the host; peers have rules of their own."""
    if not any(map(_is_there, PLACES.values())):
        raise Missing("neither CuPy nor torch finds a GPU")
    arrays = [np.concatenate([array] * COPIES) for array in arrays] + list(tables)

    def ours_on(library: str) -> Contender:
        where = place(PLACES[library])
        if reason := drivers.unavailable_reason(library):
            raise Missing(reason)
        return where.contender(in_the_kernel, *arrays, expected=expected)

    def in_the_kernel(*placed: Array) -> Array:
        with nb.config(engine="cuda"):
            return ours(*placed)

    with nb.config(engine="auto"):
        expected = ours(*arrays)
    makers: Makers = {f"cuda/{name}": functools.partial(ours_on, name) for name in PLACES}
    for name, peer in peers.items():
        library = "cupy" if name.startswith("cupy") else "torch"

        makers[name] = on(PLACES[library], peer, *arrays, expected=None)
    return Setup(arrays[0].size, makers)


def _is_there(name: str) -> bool:
    try:
        return bool(place(name))
    except Missing:
        return False


def _usual() -> tuple[nb.Bins, Array, Array, Array]:
    """256 edges, values, and a number for each slot, all float32."""
    edges, x = data.edges("random", 256).astype("f4"), data.values("random", N, "float32")
    return nb.Bins(edges), edges, x, np.linspace(-1, 1, 257, dtype="f4") ** 3


def _slots(xp: Any, x: Array, edges: Array) -> Array:
    return xp.searchsorted(edges, x, side="right")


def _index() -> Setup:
    """int64 slots, as the peers give."""
    bins, edges, x, _ = _usual()
    peers: dict[str, Callable[..., Array]] = {
        "torch.bucketize": lambda torch, x, edges: torch.bucketize(x, edges, right=True),
        "cupy.searchsorted": _slots,
        "floor": lambda torch, x, _: x.to(torch.int64),
    }
    return _race(lambda x, _: bins.index(x), [x], peers, edges)


def _count() -> Setup:
    bins, edges, x, _ = _usual()
    peers: dict[str, Callable[..., Array]] = {
        "cupy.histogram": lambda cupy, x, edges: cupy.histogram(x, edges)[0],
        "torch.bincount": lambda torch, x, edges: torch.bincount(_slots(torch, x, edges)),
    }
    return _race(lambda x, _: bins.count(x), [x], peers, edges)


def _lookup() -> Setup:
    bins, edges, x, levels = _usual()

    def plain(xp: Any, x: Array, edges: Array, levels: Array) -> Array:
        return levels[_slots(xp, x, edges)]

    peers = dict.fromkeys(["cupy", "torch"], plain)
    return _race(lambda x, _, levels: bins.lookup(x, levels), [x], peers, edges, levels)


def _plain_locate(xp: Any, x: Array, edges: Array) -> tuple[Array, Array]:
    segment = _slots(xp, x, edges[1:-1])
    start = edges[segment]
    return segment, ((x - start) / (edges[1:][segment] - start)).clip(0, 1)


def _interp() -> Setup:
    bins, edges, x, levels = _usual()

    def plain(torch: Any, x: Array, edges: Array, values: Array) -> Array:
        segment, fraction = _plain_locate(torch, x, edges)
        return torch.lerp(values[segment], values[1:][segment], fraction)

    peers: dict[str, Callable[..., Array]] = {
        "torch": plain,
        "cupy.interp": lambda cupy, *arrays: cupy.interp(*arrays),
    }
    return _race(lambda x, _, values: bins.interp(x, values), [x], peers, edges, levels[1:])


def _locate() -> Setup:
    bins, edges, x, _ = _usual()
    peers = dict.fromkeys(["cupy", "torch"], lambda *arguments: _plain_locate(*arguments)[1])
    return _race(lambda x, _: bins.locate(x)[1], [x], peers, edges)


def _summary() -> Setup:
    """The peers give only the mean."""
    bins, edges, x, _ = _usual()

    def mean(xp: Any, x: Array, values: Array, edges: Array) -> Array:
        slots = _slots(xp, x, edges)
        return xp.bincount(slots, values) / xp.bincount(slots)

    peers, values = dict.fromkeys(["cupy", "torch"], mean), x[::-1] + 2
    return _race(lambda x, values, _: bins.summarize(x, values).mean, [x, values], peers, edges)


def _histogram() -> Setup:
    peers: dict[str, Callable[..., Array]] = {
        "cupy.histogram": lambda cupy, x: cupy.histogram(x, 100)[0],
        "torch.histc": lambda torch, x: torch.histc(x, 100),
    }
    return _race(lambda x: nb.histogram(x, 100)[0], [_usual()[2]], peers)


def _joint() -> Setup:
    _, edges, x, _ = _usual()
    joint = nb.JointBins([edges[::4]] * 2)

    def plain(xp: Any, x: Array, y: Array, edges: Array) -> Array:
        return xp.bincount(_slots(xp, x, edges) * 65 + _slots(xp, y, edges))

    peers = dict.fromkeys(["cupy", "torch"], plain)
    return _race(lambda x, y, _: joint.count((x, y)), [x, x[::-1]], peers, edges[::4].copy())


def _table() -> Setup:
    """50 features in C order, to uint8."""
    _, edges, x, _ = _usual()
    rows = edges[1:] * np.linspace(1, 2, 50, dtype="f4")[:, None]
    bins = nb.FeatureBins(rows)
    peers = {"torch.searchsorted": lambda torch, x, rows: _slots(torch, x.T.contiguous(), rows)}
    return _race(lambda x, _: bins.index(x, dtype="uint8"), [x.reshape(-1, 50)], peers, rows)


def _python_time() -> Setup:
    need("cupy")
    arrays = {"edges": data.edges("random", 256), "x": data.values("random", 10**5, "float32")}
    call = "(bins.index(x), launches)[1]"
    makers: Makers = {
        "stubbed": lambda: elsewhere(sys.executable, "", _STUBBED, call, np.ones(1), **arrays)
    }
    return Setup(1, makers)


def _packed(sink: str, *types: str, fields: str = "", **options: Any) -> Variant:
    bits = sum(1 << FIELDS.index(field) for field in fields.split())
    columns = options.setdefault("columns", 1)
    options.setdefault("shared_sink", sink not in ("Index", "Lookup"))
    codes = tuple(map(STORED_TYPES.index, types))
    operands = len(types) - columns
    return Variant(sink, bits, operands=operands, shared_tables=True, types=codes, **options)


_SUMMARY = "sum first second pivot min max is_redone count"
# Each sink for float32, and then the extremes of width and of work.
PACKED = {
    "index": _packed("Index", "float32", "uint8"),
    "lookup": _packed("Lookup", "float32", "uint32"),
    "interp": _packed("Interpolate", "float32", "float32"),
    "locate": _packed("Fraction", "float32", "float32"),
    "count": _packed("Totals", "float32", fields="count"),
    "summary": _packed("Totals", "float32", "float32", fields=_SUMMARY),
    "joint": _packed("Totals", "float32", "float64", fields="count", columns=2),
    "table": _packed("Index", "float32", "uint8", features=True),
    "bytes": _packed("Lookup", "uint8", "uint64"),
    "halves": _packed("Interpolate", "bfloat16", "bfloat16", features=True, shared_sink=False),
    "weighted": _packed(
        "Totals", "uint8", "float64", "uint8", fields=f"weight weight2 {_SUMMARY}", weighted=True
    ),
}


def _compiled(variant: Variant) -> bytes:
    """For sm_90, with CuPy's options if it is there."""
    for driver in reversed(drivers.DRIVERS):
        if not re.search("not installed|no NVRTC|ROCm", driver.unavailable_reason() or ""):
            return driver.compile(variant, 90)
    raise Missing("neither CuPy nor cuda-bindings finds NVRTC")


def _compile_time() -> Setup:
    """What a first call compiles."""
    _compiled(Variant("Index"))
    variants = {"any layout": Variant("Index")} | dict(list(PACKED.items())[:8])

    def contender(variant: Variant) -> Contender:
        return Contender(lambda: np.array(len(_compiled(variant))))

    return Setup(1, {name: functools.partial(contender, each) for name, each in variants.items()})


def _machine_code() -> Setup:
    """For sm_90. The instructions are those from contiguous float32 to uint8 slots."""
    listings = {name: _disassembled(variant) for name, variant in PACKED.items()}
    return Setup(
        1, {}, {INSTRUCTIONS: _instructions_a_value(listings["index"])} | _faults(listings)
    )


def _faults(listings: dict[str, str]) -> dict[str, float]:
    """Only the arrays are read with the hint to evict them first. Each needs a load of its own."""
    narrow = 0
    for name, listing in listings.items():
        variant, loads = PACKED[name], re.findall(r"LDG\.E\.EF(\S*)", listing)
        n_loaded = len(variant.types) if variant.sink == "Totals" else variant.columns
        narrow += sum(".128" not in width for width in loads) + max(n_loaded - len(loads), 0)
    return {SPILLS: len(re.findall(r"\b(STL|LDL)\b", "".join(listings.values()))), NARROW: narrow}


def _instructions_a_value(listing: str) -> float:
    instructions = re.findall(r"(?m)^(?:(\.L_x_\d+):\n)?\s+/\*\w+\*/\s+(.*?) ;", listing)
    loops = [path for path in _hot_paths(instructions) if sum(".EF" in line for line in path) == 2]
    if not loops:
        raise AssertionError("the kernel has no loop with just two loads")
    return max(map(len, loops)) / 8  # Each load brings four values.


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


def _disassembled(variant: Variant) -> str:
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations or [] if spec else []
    found = [str(path) for each in folders for path in Path(each).glob("*/bin/nvdisasm")]
    program = found[0] if found else shutil.which("nvdisasm")
    if program is None:
        raise Missing("nvidia-cuda-nvdisasm is not installed")
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(_compiled(variant) + bytes(1))  # CuPy drops the last zero.
        return subprocess.check_output([program, "-c", cubin], text=True)
