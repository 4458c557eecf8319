"""Where overhead counts: small calls, the cost of a table, and the drop-ins at every size."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..model import Case, Contender, Result, Setup, Target, faster, within

NUMPY = "np.searchsorted"
SIZES = 1, 100, 10_000, 100_000, 1_000_000, 10_000_000
EDGE_COUNTS = 2, 256, 100_000, 10_000_000


def cases() -> Iterator[Case]:
    for n in 1, 10, 100, 1000:
        target = (
            within(1, NUMPY, "prepared", plus_us=1) if n < 100 else faster(1, NUMPY, "prepared")
        )
        yield Case(f"small/{n}", partial(_prepared, n), [target], quick=n == 100)
    for family in "random", "lognormal":
        targets = [faster(1, NUMPY, "build and index")]
        yield Case(f"build/{family}", partial(_repaid, family), targets, quick=family == "random")
    yield Case("build/growth", _growth, [Target("build time about linear", _is_linear)])
    targets = [within(1.2, f"np.{name}", name, plus_us=5) for name in ("searchsorted", "digitize")]
    for n, k in product(SIZES, EDGE_COUNTS):
        yield Case(f"dropin/{n}x{k}", partial(_dropins, n, k), targets)


def setup_of(n: int, expected: data.Array, runs: dict[str, Callable[[], Any]]) -> Setup:
    return Setup(n, {name: partial(Contender, run, expected) for name, run in runs.items()})


def _prepared(n: int) -> Setup:
    edges, x = data.edges("random", 256), data.values("random", n)
    bins = nb.Bins(edges)
    runs = {"prepared": lambda: bins.index(x), NUMPY: lambda: np.searchsorted(edges, x, "right")}
    return setup_of(n, runs[NUMPY](), runs)


def _repaid(family: str) -> Setup:
    edges, x = data.edges(family, 256), data.values(family, 20_000)
    runs = {
        "build and index": lambda: nb.Bins(edges).index(x),
        NUMPY: lambda: np.searchsorted(edges, x, "right"),
    }
    return setup_of(x.size, runs[NUMPY](), runs)


def _growth() -> Setup:
    def build(edges: data.Array) -> data.Array:
        return nb.Bins(edges).index([-1.0])

    runs = {f"{k} edges": partial(build, data.edges("random", k)) for k in (10**4, 10**5, 10**6)}
    return setup_of(1, np.zeros(1, int), dict(runs))


def _is_linear(result: Result) -> tuple[str, bool]:
    each = [result.seconds(f"{k} edges") / k * 1e9 for k in (10**4, 10**5, 10**6)]
    return ", ".join(f"{ns:.0f}" for ns in each) + " ns an edge", each[-1] <= 2 * each[0]


def _dropins(n: int, k: int) -> Setup:
    edges, x = data.edges("random", k), data.values("random", n)
    runs = {
        "searchsorted": lambda: nb.searchsorted(edges, x, "right"),
        "np.searchsorted": lambda: np.searchsorted(edges, x, "right"),
        "digitize": lambda: nb.digitize(x, edges),
        "np.digitize": lambda: np.digitize(x, edges),
    }
    return setup_of(n, runs[NUMPY](), runs)
