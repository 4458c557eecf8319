"""index on large arrays, across bin counts, dtypes, edge families, sizes and threads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import CPU_PEERS, NEWER_NUMPY, NUMPY, make_copy_floor, race_index, select_makers
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

BASICS = "native", "portable", "floor", "polars"
FAMILIES = {
    "random": "uniform",
    "sorted": "uniform, with sorted values",
    "on edges": "every value on an edge",
    "lognormal": "lognormal",
    "sentinels": "outer edges at ±1e20",
    "flights": "real flight delays",
    "beta": "U-shaped",
    "probabilities": "probabilities near 0 and 1",
    "clusters": "three tight clusters",
    "five-clusters": "five clusters, decades apart",
    "bursts": "timestamps in five bursts",
    "cantor": "clusters within clusters",
}


def cases() -> Iterator[Case]:
    for n_bins in 4, 16, 256, 4096, 65_536:
        yield Case(f"bins/{n_bins}", partial(_set_up_random, n_bins), quick=n_bins == 256)
    for k, dtype in product((256, 4096), ("float64", "float32")):
        yield Case(f"reused/{dtype}/{k}", partial(_set_up_reused, dtype, k), quick=k == 256)
    yield Case("narrow/255", _set_up_narrow)
    for dtype in "int64", "int32":
        yield Case(f"integers/{dtype}", partial(_set_up_integers, dtype))
    yield Case("threads", _set_up_threads, threads=2)
    for power in range(8):
        yield Case(f"size/{10**power}", partial(_set_up_size, 10**power))
    for family in FAMILIES:
        yield Case(f"family/{family}", partial(_set_up_family, family))


def _set_up_random(n_bins: int) -> Setup:
    """Race every engine and library at 256 bins, and elsewhere only those in the plot."""
    x = data.values("random", N)
    makers = race_index(data.edges("random", n_bins + 1), x)
    return Setup(x.size, makers if n_bins == 256 else select_makers(makers, *BASICS, *CPU_PEERS))


def _set_up_size(n: int) -> Setup:
    edges, batches = data.edges("random", 257), data.make_batches(n)
    slots = edges.searchsorted(batches[0], "right")
    makers = select_makers(race_index(edges, batches[0], expected=slots), *BASICS[:3])
    by_numpy = Contender(edges.searchsorted, slots, None, [(x, "right") for x in batches])

    def make_ours() -> Contender:
        """Call the method itself, as NumPy's is called, since a wrapper would show."""
        return makers["native"]()._replace(run=nb.Bins(edges).index, inputs=[(x,) for x in batches])

    def make_polars() -> Contender:
        series = need("polars").Series
        inputs = [(series(x), "right") for x in batches]
        return by_numpy._replace(run=series(edges).search_sorted, inputs=inputs)

    return Setup(
        slots.size, makers | {"native": make_ours, NUMPY: lambda: by_numpy, "polars": make_polars}
    )


def _set_up_reused(dtype: str, k: int) -> Setup:
    """Leave no page faults to hide behind. polars, which has no `out`, also writes uint32."""
    edges, x = data.edges("random", k).astype(dtype), data.values("random", N, dtype)
    slots = edges.searchsorted(x, "right")
    makers: Makers = {
        "native": partial(_make_reusing, edges, x, slots),
        "floor": make_copy_floor(x, np.zeros(x.size, np.int32)),  # This cast has SIMD everywhere.
    }
    return Setup(x.size, makers | select_makers(race_index(edges, x, expected=slots), "polars"))


def _make_reusing(edges: Array, x: Array, slots: Array) -> Contender:
    bins, out = nb.Bins(edges), np.zeros(x.size, np.uint32)
    return Contender(lambda: bins.index(x, out=out), slots)


def _set_up_narrow() -> Setup:
    edges, x = data.edges("random", 255).astype(np.float32), data.values("random", N, "float32")
    return Setup(x.size, select_makers(race_index(edges, x, "uint8"), "native", "floor", "polars"))


def _set_up_integers(dtype: str) -> Setup:
    """Race on integers, which NumPy searches far faster from 2.5 on."""
    edges, x = data.edges("random", 257), data.values("random", N)
    makers = race_index((edges * 2**31).astype(dtype), (x * 2**31).astype(dtype))
    return Setup(x.size, select_makers(makers, *BASICS, NUMPY, NEWER_NUMPY))


def _set_up_family(family: str) -> Setup:
    """Race on values that are distributed like their edges, or that suit a search."""
    drawn_as = family if family in data.DRAWS else "random"
    edges, x = data.edges(drawn_as, 257), data.values(drawn_as, N)
    if family == "sorted":
        x = np.sort(x)
    elif family == "on edges":
        x = np.random.default_rng(2).choice(edges, x.size)
    slots = edges.searchsorted(x, "right")
    names = [*BASICS, NUMPY] if family == "sorted" else BASICS
    makers = select_makers(race_index(edges, x, expected=slots), *names)
    if family in data.CROWDED_FAMILIES:
        makers["reused"] = partial(_make_reusing, edges, x, slots)
        even = "timestamps" if x.dtype.kind == "i" else "random"
        # Other cases check the results on random edges.
        reference = data.edges(even, 257), data.values(even, N), None
        makers["reused, random edges"] = partial(_make_reusing, *reference)
    return Setup(x.size, makers)


def _set_up_threads() -> Setup:
    edges, x = data.edges("random", 257), data.values("random", N)
    bins, slots = nb.Bins(edges), np.searchsorted(edges, x, "right")

    def index(threads: int) -> Array:
        with nb.config(threads=threads):
            return bins.index(x)

    def cast(threads: int) -> Array:
        out = np.empty(x.size, np.int64)
        with ThreadPoolExecutor(threads) as pool:
            copy = partial(np.copyto, casting="unsafe")
            list(pool.map(copy, np.split(out, threads), np.split(x, threads)))
        return out

    kinds = ("native", index, slots), ("floor", cast, None)
    makers: Makers = {
        f"{name}, {threads}": partial(Contender, partial(run, threads), expected)
        for (name, run, expected), threads in product(kinds, (1, 2))
    }
    return Setup(x.size, makers)
