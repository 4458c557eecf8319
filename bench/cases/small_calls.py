"""Where overhead counts: prepared calls on few values, the cost of a table, and the import."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import NUMPY, setup_of
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

BUILD, ON_700 = "build and first call", "np.searchsorted on 700 values"
CALLS = "lookup", "count", "out=", "tensor", "tensor, out=", "tensor, lookup", "tensor, count"


def cases() -> Iterator[Case]:
    for n in 1, 10, 100, 1000:
        yield Case(f"small/{n}", partial(_prepared, n), quick=n == 100)
    yield Case("small/calls", _other_calls)
    yield Case("small/ten values", _ten_values)
    for family in data.DRAWS:
        yield Case(f"build/{family}", partial(_build, family))
    yield Case("build/features", _build_features)
    yield Case("build/growth", _growth)
    yield Case("import", _import)


def _ten_values() -> Setup:
    edges, batches = data.edges("random", 100), data.batches("random", 10)
    bins, heights, inputs = nb.Bins(edges), np.cos(np.arange(100)), [(x,) for x in batches]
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
    slots = setup_of(10, np.digitize(batches[0], edges), dict(searches), inputs)
    points = setup_of(10, np.interp(batches[0], edges, heights), dict(curves), inputs)
    return Setup(10, slots.contenders | points.contenders)


def _prepared(n: int) -> Setup:
    edges, batches = data.edges("random", 256), data.batches("random", n)
    runs: dict[str, Any] = {
        "prepared": nb.Bins(edges).index,
        NUMPY: lambda x: np.searchsorted(edges, x, "right"),
    }
    slots = np.searchsorted(edges, batches[0], "right")
    return setup_of(n, slots, runs, [(x,) for x in batches])


def _other_calls() -> Setup:
    edges, batches = data.edges("random", 256), data.batches("random", 100)
    bins, levels, out = nb.Bins(edges), np.arange(257.0), np.empty(100, np.int64)
    slots = edges.searchsorted(batches[0], "right")

    def make(name: str, put: Callable[[Array], Array]) -> Contender:
        own_levels, own_out = put(levels), put(out)
        runs: dict[str, Callable[[Array], Array]] = {
            "lookup": lambda x: bins.lookup(x, own_levels),
            "count": lambda x: bins.count(x),
            "out=": lambda x: bins.index(x, out=own_out),
        }
        run = runs.get(name, lambda x: bins.index(x))
        expected = np.bincount(slots, None, 257) if name == "count" else slots
        return Contender(run, expected, None, [(put(x),) for x in batches])

    def put_tensor(array: Array) -> Array:
        return need("torch").from_numpy(array)

    makers: Makers = {}
    for name in "index", *CALLS:
        put = put_tensor if name.startswith("tensor") else np.asarray
        makers[name] = partial(make, name.removeprefix("tensor, "), put)
    return Setup(100, makers)


def _searches(edges: Array, batches: list[Array]) -> Contender:
    return Contender(lambda x: np.searchsorted(edges, x), None, None, [(x,) for x in batches])


def _build(family: str) -> Setup:
    edges, batches = data.edges(family, 256), data.batches(family, 700)
    x = batches[0][:1]
    contender = Contender(lambda: nb.Bins(edges).index(x), edges.searchsorted(x, "right"))
    return Setup(700, {BUILD: lambda: contender, ON_700: lambda: _searches(edges, batches)})


def _build_features() -> Setup:
    """The search is run once for each of the 1,000 features."""
    x = data.feature_table(700, 1000, "F")
    edges = np.sort(data.feature_table(256, 1000)[::-1], axis=0).T.copy()
    first = np.array([[e.searchsorted(v, "right") for e, v in zip(edges, x[0], strict=True)]])
    makers: Makers = {
        BUILD: lambda: Contender(lambda: nb.FeatureBins(edges).index(x[:1]), first),
        ON_700: lambda: Contender(lambda: list(map(np.searchsorted, edges, x.T))),
    }
    return Setup(x.size, makers)


def _growth() -> Setup:
    def build(edges: Array) -> Array:
        return nb.Bins(edges).index([-1.0])

    runs = {f"{k} edges": partial(build, data.edges("random", k)) for k in (10**4, 10**5, 10**6)}
    return setup_of(1, np.zeros(1, int), dict(runs))


def _import() -> Setup:
    """In a fresh interpreter that has imported NumPy already."""
    code = "import numpy, time; t = time.perf_counter(); import nubin_xp"
    code += "; print(time.perf_counter() - t)"

    def make(python: Any) -> Contender:
        def clock(loops: int) -> float:
            return sum(float(subprocess.check_output([python, "-Ic", code])) for _ in range(loops))

        return Contender(lambda: 0, own_clock=clock)

    return Setup(1, {"import": partial(make, sys.executable)})
