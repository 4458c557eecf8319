"""Where overhead counts: prepared calls on few values, the cost of a table, and the package."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import NUMPY, race_functions
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup


def cases() -> Iterator[Case]:
    yield Case("small/100", _set_up_prepared, quick=True)
    yield Case("small/ten values", _set_up_ten_values)
    yield Case("small/table of three", _set_up_vector_table)
    yield Case("small/summaries", _set_up_summaries)
    yield Case("small/files", _count_files_on_the_path, effort=0)
    for family, k in ("random", 256), ("clusters", 256), ("random", 10**6):
        yield Case(f"build/{family}/{k}", partial(_set_up_build, family, k))
    yield Case("import", _set_up_import, effort=2)
    yield Case("package", _count_source, effort=0)


def _set_up_prepared() -> Setup:
    edges, batches = data.edges("random", 256), data.make_batches(100)
    bins, slots = nb.Bins(edges), np.searchsorted(edges, batches[0], "right")
    functions = {"index": bins.index, NUMPY: lambda x: np.searchsorted(edges, x, "right")}

    def make_on_tensors(function: Any) -> Contender:
        return Contender(function, slots, None, [(need("torch").tensor(x),) for x in batches])

    def make_bucketize() -> Contender:
        torch = need("torch")
        return make_on_tensors(partial(torch.bucketize, boundaries=torch.tensor(edges), right=True))

    makers = race_functions(functions, slots, [(x,) for x in batches])
    makers["index, tensor"] = partial(make_on_tensors, bins.index)
    return Setup(100, makers | {"torch.bucketize": make_bucketize})


def _set_up_ten_values() -> Setup:
    edges, batches = data.edges("random", 256), data.make_batches(10)
    bins, heights, inputs = nb.Bins(edges), np.cos(np.arange(256)), [(x,) for x in batches]
    searches = {
        "digitize": lambda x: nb.digitize(x, edges),
        "np.digitize": lambda x: np.digitize(x, edges),
        "index": lambda x: bins.index(x),
        NUMPY: lambda x: np.searchsorted(edges, x, "right"),
    }
    curves = {
        "interp": lambda x: bins.interp(x, heights),
        "np.interp": lambda x: np.interp(x, edges, heights),
    }
    makers = race_functions(searches, np.digitize(batches[0], edges), inputs)
    return Setup(10, makers | race_functions(curves, np.interp(batches[0], edges, heights), inputs))


def _set_up_vector_table() -> Setup:
    """Race on ten values. NumPy gets each curve contiguous, and its results stay apart."""
    edges, inputs = data.edges("random", 256), [(x,) for x in data.make_batches(10)]
    curves = list(np.cos(np.arange(3 * 256)).reshape(3, 256))
    bins, table = nb.Bins(edges), np.stack(curves, -1)

    def interp_each(x: Array) -> list[Array]:
        return [np.interp(x, edges, curve) for curve in curves]

    expected = np.transpose(interp_each(*inputs[0]))
    makers: Makers = {
        "interp": lambda: Contender(lambda x: bins.interp(x, table), expected, None, inputs),
        "three np.interp": lambda: Contender(interp_each, expected, np.transpose, inputs),
    }
    return Setup(10, makers)


def _set_up_summaries() -> Setup:
    """Add up 200 batches of 256 values. The peer keeps counts, sums and sums of squares."""
    edges, batches = data.edges("random", 256), np.random.default_rng(2).random((200, 2, 256))
    bins, pairs = nb.Bins(edges), [tuple(batch) for batch in batches]

    def add_summaries() -> Array:
        total = bins.summarize(*pairs[0])
        for x, values in pairs[1:]:
            total = total + bins.summarize(x, values)
        return total.mean

    def add_bincounts() -> Array:
        counts, sums, squares = np.zeros(257, np.int64), np.zeros(257), np.zeros(257)
        for x, values in pairs:
            slots = edges.searchsorted(x, "right")
            counts += np.bincount(slots, None, 257)
            sums += np.bincount(slots, values, 257)
            squares += np.bincount(slots, values * values, 257)
        return sums / counts

    functions = {"native": add_summaries, "three np.bincount": add_bincounts}
    return Setup(200 * 256, race_functions(functions, add_bincounts()))


def _count_files_on_the_path() -> Setup:
    """Count the package's files that a warm, weighted `count` of a Series passes through."""
    x, weights = map(need("pandas").Series, data.make_coordinates(1000, 2))
    bins, package, files = nb.Bins(data.edges("random", 256)), Path(nb.__file__).parent, set()

    def record_file(frame: FrameType, event: str, _: Any) -> None:
        if event == "call":
            files.add(Path(frame.f_code.co_filename))

    bins.count(x, weights=weights)
    sys.setprofile(record_file)
    try:
        bins.count(x, weights=weights)
    finally:
        sys.setprofile(None)
    return Setup(x.size, {}, {"files": sum(file.is_relative_to(package) for file in files)})


def _set_up_build(family: str, k: int) -> Setup:
    edges, x = data.edges(family, k), data.values(family, 1)
    functions = {"build and first call": lambda: nb.Bins(edges).index(x)}
    return Setup(k, race_functions(functions, edges.searchsorted(x, "right")))


def _set_up_import() -> Setup:
    """Time each import in a fresh interpreter. Ours includes NumPy's."""

    def make(module: str) -> Contender:
        code = (
            f"import sys, time; sys.path.append({str(Path(nb.__file__).parents[1])!r});"
            f"start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
        )
        command = [sys.executable, "-Ic", code]  # In isolation, Python always caches its bytecode.

        def time_imports(loops: int) -> float:
            return sum(float(subprocess.check_output(command)) for _ in range(loops))

        return Contender(partial(time_imports, 1), own_clock=time_imports)

    return Setup(1, {f"import {name}": partial(make, name) for name in ("nubin_xp", "numpy")})


def _count_source() -> Setup:
    """Count the package's Python, without the benchmark that a wheel holds."""
    files = set(Path(nb.__file__).parent.rglob("*.py")) - set(Path(data.__file__).parent.rglob("*"))
    n_lines = sum(file.read_bytes().count(b"\n") for file in files)
    return Setup(1, {}, {"files": len(files), "lines": n_lines})
