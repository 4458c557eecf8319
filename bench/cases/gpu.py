"""The CUDA engine: on a GPU, and what can be measured of it with none."""

import contextlib
import functools
import importlib.util
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import nubin_xp as nb
from nubin_xp._arrays.dtypes import STORED_TYPES
from nubin_xp._engines.cuda import drivers
from nubin_xp._engines.cuda.drivers import Variant
from nubin_xp._engines.cuda.sinks import FIELDS

from .. import data
from ..data import Array, Missing
from ..libraries import Place, need, place
from ..model import Case, Contender, Makers, Setup

# A GPU case repeats so many values on the device, so that the host checks and copies no more.
# A rehearsal has fewer, and runs on the CPU.
DISTINCT, LARGE, PLACES = 10**6, 10**8, {"cupy": "cupy", "torch": "torch-cuda"}
EMBEDDED_ROWS = 8192
INSTRUCTIONS, SPILLS, NARROW = "instructions a value", "spills", "loads of x below 16 bytes"
DOUBLES = "FP64 instructions in float32 interp and locate"
Peers: TypeAlias = dict[str, Callable[..., Array]]


class Workload(NamedTuple):
    """The values of a case, and how they lie on the device."""

    x: Array
    size: int  # They are repeated up to this many.
    arrange: Callable[[Any, Array], Array] = lambda xp, x: x


def cases() -> Iterator[Case]:
    setups = _index, _count, _interp, _lookup, _locate, _summary, _histogram, _searchsorted, _joint
    for setup in (*setups, _table):
        yield Case(f"gpu/{setup.__name__[1:]}", functools.partial(_set_up, setup, ""))
    sizes, contended = ("10000 values", "1000000 values"), ("skewed", "one bin")
    for setup, kinds in {
        _index: (*sizes, *contended, "unaligned", "uint8"),
        _count: (*sizes, *contended, "unaligned"),
        _interp: sizes,
        _summary: (*sizes, *contended),
        _histogram: sizes,
        _searchsorted: sizes,
        _table: ("Fortran order",),
    }.items():
        for kind in kinds:
            yield Case(f"gpu/{setup.__name__[1:]}/{kind}", functools.partial(_set_up, setup, kind))
    yield Case("gpu/embedding", functools.partial(_embedding, has_backward=False))
    yield Case("gpu/embedding and its backward pass", functools.partial(_embedding, True))
    yield Case("gpu/python", _host_time)
    yield Case("gpu/compile", _compile_time)
    yield Case("gpu/machine code", _machine_code)


def _set_up(setup: Callable[[Workload], Setup], kind: str) -> Setup:
    _require_gpu()
    x, edges = data.values("random", DISTINCT, "float32"), _edges()
    if kind.endswith(" values"):
        size = min(int(kind.split()[0]), LARGE)
        return setup(Workload(x[:size], size))
    middle = edges[127] / 2 + edges[128] / 2
    # In skewed data, each bin has half as many values as the one before it.
    halving = edges[np.random.default_rng(0).geometric(0.5, x.size)]
    others = {"skewed": halving, "one bin": np.full_like(x, middle)}
    others["uint8"] = np.random.default_rng(0).integers(0, 256, x.size, np.uint8)
    workload = Workload(others.get(kind, x), LARGE)
    if kind == "unaligned":
        return setup(workload._replace(arrange=lambda xp, x: x[1:]))
    if kind == "Fortran order":
        return setup(workload._replace(arrange=lambda xp, x: x.reshape(x.shape[::-1]).T))
    return setup(workload)


def _require_gpu() -> None:
    for name in PLACES.values():
        with contextlib.suppress(Missing):
            place(name)
            return
    raise Missing("neither CuPy nor torch finds a GPU")


def _race(
    workload: Workload,
    ours: Callable[..., Array],
    arrays: list[Array],
    peers: Peers,
    *tables: Array,
) -> Setup:
    """Time `ours` in each library, once it has given the host's answer for the distinct values.

    `arrays` are repeated, and `tables` follow them. A peer's name starts with its library, whose
    namespace it takes first. Peers have rules of their own, so their answers are not checked.
    """
    repeats = workload.size // arrays[0].size

    @functools.cache
    def inputs_in(library: str, copies: int) -> tuple[Array, ...]:
        where = place(PLACES[library])
        repeated = [where.xp.tile(where.put(a), (copies, 1)[: a.ndim]) for a in arrays]
        return *(workload.arrange(where.xp, a) for a in repeated), *map(where.put, tables)

    def contender(library: str, function: Callable[..., Array], is_ours: bool) -> Contender:
        where = place(PLACES[library])
        if not is_ours:
            return _make_waiting_contender(
                where, functools.partial(function, where.xp), inputs_in(library, repeats)
            )
        if reason := drivers.unavailable_reason(library):
            raise Missing(reason)
        with nb.config(engine="auto"):
            expected = ours(*map(where.to_host, inputs_in(library, 1)))
        with nb.config(engine="cuda"):  # So "auto" cannot fall back in silence when it is timed.
            found = where.to_host(ours(*inputs_in(library, 1)))
        np.testing.assert_allclose(found, expected, 1e-5, 1e-6)
        return _make_waiting_contender(where, ours, inputs_in(library, repeats))

    makers: Makers = {
        f"cuda/{each}": functools.partial(contender, each, ours, True) for each in PLACES
    }
    for name, peer in peers.items():
        library = "cupy" if name.startswith("cupy") else "torch"
        makers[name] = functools.partial(contender, library, peer, False)
    return Setup(workload.size, makers, may_fail=list(peers))


def _make_waiting_contender(
    where: Place, function: Callable[..., Array], inputs: tuple[Array, ...]
) -> Contender:
    """Return a contender that waits for the device, and copies only a first row to the host."""

    def run(*inputs: Array) -> Array:
        result = function(*inputs)
        if where.wait:
            where.wait()
        return result

    return Contender(run, None, lambda result: where.to_host(result[:1]), [inputs])


def _edges() -> Array:
    return data.edges("random", 256).astype("f4")


def _levels() -> Array:
    """Return a number for each slot."""
    return np.linspace(-1, 1, 257, dtype="f4") ** 3


def _slots(xp: Any, x: Array, edges: Array) -> Array:
    return xp.searchsorted(edges, x, side="right")


def _index(workload: Workload) -> Setup:
    """Time `index` into int64, which is what the peers give."""
    is_bytes = workload.x.dtype == np.uint8
    edges = np.arange(8, 256, 8, dtype=np.uint8) if is_bytes else _edges()
    bins = nb.Bins(edges)
    peers: Peers = {
        "torch.bucketize": lambda torch, x, edges: torch.bucketize(x, edges, right=True),
        "cupy.searchsorted": _slots,
        "floor": lambda torch, x, _: x.to(torch.int64),
    }
    return _race(workload, lambda x, _: bins.index(x), [workload.x], peers, edges)


def _searchsorted(workload: Workload) -> Setup:
    """Time `digitize`, which takes our kernel only for many values, to show whether that pays."""
    peers: Peers = {"torch.searchsorted": _slots, "cupy.searchsorted": _slots}
    return _race(workload, lambda x, edges: nb.digitize(x, edges), [workload.x], peers, _edges())


def _count(workload: Workload) -> Setup:
    bins = nb.Bins(_edges())
    peers: Peers = {
        "cupy.histogram": lambda cupy, x, edges: cupy.histogram(x, edges)[0],
        "torch.bincount": lambda torch, x, edges: torch.bincount(_slots(torch, x, edges)),
    }
    return _race(workload, lambda x, _: bins.count(x), [workload.x], peers, _edges())


def _lookup(workload: Workload) -> Setup:
    def ours(x: Array, edges: Array, levels: Array) -> Array:
        return bins.lookup(x, levels)

    def plain(xp: Any, x: Array, edges: Array, levels: Array) -> Array:
        return levels[_slots(xp, x, edges)]

    bins, peers = nb.Bins(_edges()), dict.fromkeys(["cupy", "torch"], plain)
    return _race(workload, ours, [workload.x], peers, _edges(), _levels())


def _plain_locate(xp: Any, x: Array, edges: Array) -> tuple[Array, Array]:
    segment = _slots(xp, x, edges[1:-1])
    start = edges[segment]
    return segment, ((x - start) / (edges[1:][segment] - start)).clip(0, 1)


def _interp(workload: Workload) -> Setup:
    def ours(x: Array, edges: Array, values: Array) -> Array:
        return bins.interp(x, values)

    def plain(torch: Any, x: Array, edges: Array, values: Array) -> Array:
        segment, fraction = _plain_locate(torch, x, edges)
        return torch.lerp(values[segment], values[1:][segment], fraction)

    bins = nb.Bins(_edges())
    peers: Peers = {"torch": plain, "cupy.interp": lambda cupy, *arrays: cupy.interp(*arrays)}
    return _race(workload, ours, [workload.x], peers, _edges(), _levels()[1:])


def _locate(workload: Workload) -> Setup:
    bins = nb.Bins(_edges())
    peers = dict.fromkeys(["cupy", "torch"], lambda *arguments: _plain_locate(*arguments)[1])
    return _race(workload, lambda x, _: bins.locate(x)[1], [workload.x], peers, _edges())


def _summary(workload: Workload) -> Setup:
    """Time a whole summary, against peers that give only the mean."""

    def ours(x: Array, values: Array, edges: Array) -> Array:
        return bins.summarize(x, values).mean

    def mean(xp: Any, x: Array, values: Array, edges: Array) -> Array:
        slots = _slots(xp, x, edges)
        return xp.bincount(slots, values) / xp.bincount(slots)

    bins, values = nb.Bins(_edges()), data.values("random", workload.x.size, "float32")[::-1] + 2
    peers = dict.fromkeys(["cupy", "torch"], mean)
    return _race(workload, ours, [workload.x, values], peers, _edges())


def _histogram(workload: Workload) -> Setup:
    span = float(workload.x.min()), float(workload.x.max())
    peers: Peers = {
        "cupy.histogram": lambda cupy, x: cupy.histogram(x, 100, span)[0],
        "torch.histc": lambda torch, x: torch.histc(x, 100, *span),
    }
    return _race(workload, lambda x: nb.histogram(x, 100, span)[0], [workload.x], peers)


def _joint(workload: Workload) -> Setup:
    def plain(xp: Any, x: Array, y: Array, edges: Array) -> Array:
        return xp.bincount(_slots(xp, x, edges) * 65 + _slots(xp, y, edges))

    edges, arrays = _edges()[::4].copy(), [workload.x, workload.x[::-1].copy()]
    joint, peers = nb.JointBins([edges] * 2), dict.fromkeys(["cupy", "torch"], plain)
    return _race(workload, lambda x, y, _: joint.count((x, y)), arrays, peers, edges)


def _table(workload: Workload) -> Setup:
    """Time `index` of 50 features into uint8."""
    rows = _edges()[2:] * np.linspace(1, 2, 50, dtype="f4")[:, None]
    bins, x = nb.FeatureBins(rows), workload.x.reshape(-1, 50)
    peers: Peers = {
        "torch.searchsorted": lambda torch, x, rows: _slots(torch, x.T.contiguous(), rows)
    }
    return _race(workload, lambda x, _: bins.index(x, dtype="uint8"), [x], peers, rows)


def _embedding(has_backward: bool) -> Setup:
    """Time an embedding of 20 features with 49 edges each, and 32 components."""
    where, random = place(PLACES["torch"]), np.random.default_rng(0)
    torch, edges = where.xp, np.sort(random.normal(size=(20, 49))).astype("f4")
    x, rows = where.put(random.normal(size=(EMBEDDED_ROWS, 20)).astype("f4")), where.put(edges)
    values = torch.nn.Parameter(where.put(random.normal(size=(20, 49, 32)).astype("f4")))
    module = need("nubin_xp.torch").Interpolate(nb.FeatureBins(edges), values).to(x.device)
    inner, features = rows[:, 1:-1].contiguous(), torch.arange(20, device=x.device)

    def plain(x: Array) -> Array:
        segment = _slots(torch, x.T.contiguous(), inner).T
        start, end = rows[features, segment], rows[features, segment + 1]
        fraction = ((x - start) / (end - start)).clip(0, 1)[..., None]
        return torch.lerp(values[features, segment], values[features, segment + 1], fraction)

    def contender(forward: Callable[[Array], Array]) -> Contender:
        def step(x: Array) -> Array:
            y = forward(x)
            return torch.autograd.grad(y, values, upstream)[0] if has_backward else y.detach()

        return _make_waiting_contender(where, step, (x,))

    upstream = plain(x).detach()
    torch.testing.assert_close(module(x), upstream, rtol=1e-4, atol=1e-4)
    makers: Makers = {"cuda/torch": lambda: contender(module), "torch": lambda: contender(plain)}
    return Setup(x.numel(), makers)


def _host_time() -> Setup:
    """Time warm calls in a process of their own, since that takes the GPU's driver out."""
    need("torch")
    package = __name__.rsplit(".", 2)[0]  # A wheel has it under another name.
    command = sys.executable, "-m", f"{package}.host_time", "--json"
    return Setup(1, {}, json.loads(subprocess.check_output(command)))


def _make_packed_variant(sink: str, *types: str, fields: str = "", **options: Any) -> Variant:
    bits = sum(1 << FIELDS.index(field) for field in fields.split())
    columns = options.setdefault("columns", 1)
    options.setdefault("shared_sink", sink not in ("Index", "Lookup"))
    codes = tuple(map(STORED_TYPES.index, types))
    operands = len(types) - columns
    return Variant(sink, bits, operands=operands, shared_tables=True, types=codes, **options)


_SUMMARY = "sum first second pivot min max is_redone count"
# Each sink for float32, and then the extremes of width and of work.
PACKED = {
    "index": _make_packed_variant("Index", "float32", "uint8"),
    "lookup": _make_packed_variant("Lookup", "float32", "uint32"),
    "interp": _make_packed_variant("Interpolate<float>", "float32", "float32"),
    "locate": _make_packed_variant("Locate<float>", "float32", "uint64", "float32"),
    "count": _make_packed_variant("Totals", "float32", fields="count"),
    "summary": _make_packed_variant("Totals", "float32", "float32", fields=_SUMMARY),
    "joint": _make_packed_variant("Totals", "float32", "float64", fields="count", columns=2),
    "table": _make_packed_variant("Index", "float32", "uint8", features=True),
    "bytes": _make_packed_variant("Lookup", "uint8", "uint64"),
    "doubles": _make_packed_variant("Interpolate<double>", "float64", "float64"),
    "halves": _make_packed_variant(
        "Interpolate<float>", "bfloat16", "bfloat16", features=True, shared_sink=False
    ),
    "weighted": _make_packed_variant(
        "Totals", "uint8", "float64", "uint8", fields=f"weight weight2 {_SUMMARY}", weighted=True
    ),
}


def _compile(variant: Variant, capability: int = 90) -> bytes:
    """Compile a variant, with CuPy's options if it is there."""
    for driver in reversed(drivers.DRIVERS["torch"]):
        if not re.search("not installed|no NVRTC|ROCm", driver.unavailable_reason or ""):
            return driver.compile(variant, capability)
    raise Missing("neither CuPy nor cuda-bindings finds NVRTC")


def _compile_time() -> Setup:
    """Time the compiling that a first call does."""
    _compile(Variant("Index"))
    variants = {"any layout": Variant("Index")} | dict(list(PACKED.items())[:8])

    def contender(variant: Variant) -> Contender:
        return Contender(lambda: np.array(len(_compile(variant))))

    return Setup(1, {name: functools.partial(contender, each) for name, each in variants.items()})


def _machine_code() -> Setup:
    """Read the code for sm_90, and for sm_89, whose GPUs are slow with doubles."""
    listings = {name: _disassemble(variant) for name, variant in PACKED.items()}
    curves = PACKED["interp"], PACKED["locate"]
    floats = "".join(_disassemble(variant, 89) for variant in curves)
    facts = {INSTRUCTIONS: _count_instructions_a_value(listings["index"])}  # Of float32 to uint8.
    facts[DOUBLES] = len(re.findall(r"\b(DADD|DMUL|DFMA|DSETP|DMNMX)\b|\.F64\b", floats))
    return Setup(1, {}, facts | _count_faults(listings))


def _count_faults(listings: dict[str, str]) -> dict[str, float]:
    """Count spills and narrow loads. Only the arrays are read with the hint to evict first."""
    narrow = 0
    for name, listing in listings.items():
        variant, loads = PACKED[name], re.findall(r"LDG\.E\.EF(\S*)", listing)
        n_loaded = len(variant.types) if variant.sink == "Totals" else variant.columns
        narrow += sum(".128" not in width for width in loads) + max(n_loaded - len(loads), 0)
    return {SPILLS: len(re.findall(r"\b(STL|LDL)\b", "".join(listings.values()))), NARROW: narrow}


def _count_instructions_a_value(listing: str) -> float:
    instructions = re.findall(r"(?m)^(?:(\.L_x_\d+):\n)?\s+/\*\w+\*/\s+(.*?) ;", listing)
    loops = [
        path for path in _find_hot_paths(instructions) if sum(".EF" in line for line in path) == 2
    ]
    if not loops:
        raise AssertionError("the kernel has no loop with just two loads")
    return max(map(len, loops)) / 8  # Each load brings four values.


def _find_hot_paths(instructions: list[tuple[str, str]]) -> Iterator[list[str]]:
    """Yield each loop's shortest way round, which is that of values in no crowded cell."""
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


def _disassemble(variant: Variant, capability: int = 90) -> str:
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations or [] if spec else []
    found = [str(path) for each in folders for path in Path(each).glob("*/bin/nvdisasm")]
    program = found[0] if found else shutil.which("nvdisasm")
    if program is None:
        raise Missing("nvidia-cuda-nvdisasm is not installed")
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(_compile(variant, capability) + bytes(1))  # CuPy drops the last zero.
        return subprocess.check_output([program, "-c", cubin], text=True)
