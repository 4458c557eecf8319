"""index on large arrays, across bin counts, dtypes, edge families, sizes and threads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import CPU_PEERS, NUMPY, for_index, only
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

BASICS = "native", "portable", "floor", NUMPY, "polars"
RANDOM = "native, random edges"


def cases() -> Iterator[Case]:
    for n_bins in 4, 16, 64, 256, 512, 4096, 65_536, 10**6:
        yield Case(f"bins/{n_bins}", partial(_random, n_bins, N), quick=n_bins == 256)
    for dtype, k in product(("float64", "float32"), (16, 64, 256, 4096)):
        yield Case(f"reused/{dtype}/{k}", partial(_reused, dtype, k), quick=k == 256)
    for family in data.CROWDED_FAMILIES:
        yield Case(f"crowded/{family}", partial(_crowded, family))
    for k in 15, 255:
        yield Case(f"narrow/{k}", partial(_narrow, k))
    for k in 2, 16, 64, 256, 4096:
        yield Case(f"portable/{k}", partial(_portable, k))
    for family in [*data.DRAWS, "on edges"]:
        yield Case(f"family/{family}", partial(_family, family))
    for order in "sorted", "constant":
        yield Case(f"order/{order}", partial(_order, order))
    yield Case("threads", _threads, threads=2)
    for dtype in "uint8", "int16", "float16", "int32", "int64", "datetime64[ns]":
        yield Case(f"dtype/{dtype}", partial(_dtype, dtype))
    yield Case("strided", _strided)
    for power in range(8):
        yield Case(f"size/{10**power}", partial(_size, 10**power))


def _random(n_bins: int, n: int) -> Setup:
    contenders = for_index(data.edges("random", n_bins + 1), data.values("random", n))
    return Setup(n, only(contenders, *BASICS) if n_bins > 65_536 else contenders)


def _size(n: int) -> Setup:
    edges, batches = data.edges("random", 257), data.batches("random", n)
    contenders = only(for_index(edges, batches[0]), "native", "portable", "floor")

    def by_numpy() -> Contender:
        expected = edges.searchsorted(batches[0], "right")
        return Contender(edges.searchsorted, expected, None, [(x, "right") for x in batches])

    def by_polars() -> Contender:
        series = need("polars").Series
        inputs = [(series(x), "right") for x in batches]
        return by_numpy()._replace(run=series(edges).search_sorted, inputs=inputs)

    return Setup(n, contenders | {NUMPY: by_numpy, "polars": by_polars})


def _reused(dtype: str, k: int) -> Setup:
    """With no page faults to hide behind. polars, which has no `out`, also writes uint32."""
    edges, x = data.edges("random", k).astype(dtype), data.values("random", N, dtype)
    out, slots = np.zeros(N, np.uint32), np.searchsorted(edges, x, "right")

    def cast() -> Array:
        np.copyto(out.view(np.int32), x, casting="unsafe")  # Only this cast has SIMD everywhere.
        return out

    def by_torch() -> Contender:
        torch = need("torch")
        own_x, own_edges, own_out = map(torch.from_numpy, (x, edges, out.view(np.int32)))
        options = {"out_int32": True, "right": True, "out": own_out}
        return Contender(lambda: torch.bucketize(own_x, own_edges, **options), slots)

    contenders = _into_reused(edges, x) | {
        "floor": lambda: Contender(cast),
        "torch.bucketize": by_torch,
    }
    return Setup(N, contenders | only(for_index(edges, x, expected=slots), "polars"))


def _into_reused(edges: Array, x: Array) -> Makers:
    out, slots = np.zeros(x.size, np.uint32), np.searchsorted(edges, x, "right")
    bins = nb.Bins(edges)
    return {"native": lambda: Contender(lambda: bins.index(x, out=out), slots)}


def _crowded(family: str) -> Setup:
    """Beside random edges of the same dtype."""
    x = data.values(family, N)
    even = "timestamps" if x.dtype.kind == "i" else "random"
    reference = _into_reused(data.edges(even, 256), data.values(even, N))["native"]
    return Setup(N, _into_reused(data.edges(family, 256), x) | {RANDOM: reference})


def _narrow(k: int) -> Setup:
    edges, x = data.edges("random", k).astype(np.float32), data.values("random", N, "float32")
    return Setup(N, only(for_index(edges, x, "uint8"), *BASICS))


def _portable(k: int) -> Setup:
    """polars writes uint32, and so do we."""
    contenders = for_index(data.edges("random", k), data.values("random", N), "uint32")
    return Setup(N, only(contenders, "portable", "polars", NUMPY, "floor"))


def _family(family: str) -> Setup:
    random_edges = data.edges("random", 257)
    if family == "on edges":
        contenders = for_index(random_edges, np.random.default_rng(2).choice(random_edges, N))
    else:
        contenders = for_index(data.edges(family, 257), data.values(family, N))
    reference = for_index(random_edges, data.values("random", N))["native"]
    return Setup(N, only(contenders, *BASICS) | {RANDOM: reference})


def _order(order: str) -> Setup:
    """A search gains much from such input, and a table nothing."""
    x = np.sort(data.values("random", N)) if order == "sorted" else np.full(N, 0.5)
    contenders = for_index(data.edges("random", 257), x)
    return Setup(N, only(contenders, "native", "portable", "floor", *CPU_PEERS))


def _threads() -> Setup:
    edges, x = data.edges("random", 257), data.values("random", N)
    bins, slots = nb.Bins(edges), np.searchsorted(edges, x, "right")

    def native(threads: int) -> Array:
        with nb.config(engine="native", threads=threads):
            return bins.index(x)

    def cast(threads: int) -> Array:
        out = np.empty(N, np.int64)
        with ThreadPoolExecutor(threads) as pool:
            copy = partial(np.copyto, casting="unsafe")
            list(pool.map(copy, np.split(out, threads), np.split(x, threads)))
        return out

    kinds = ("native", native, slots), ("floor", cast, None)
    contenders = {
        f"{name}, {threads}": partial(Contender, partial(run, threads), expected)
        for (name, run, expected), threads in product(kinds, (1, 2))
    }
    return Setup(N, dict(contenders))


def _dtype(dtype: str) -> Setup:
    top = {"uint8": 2**8, "int16": 2**15, "float16": 1}.get(dtype, 2**31)
    edges, x = data.edges("random", 255) * top, data.values("random", N) * top
    whole = np.float64 if dtype == "float16" else np.int64
    edges, x = edges.astype(whole).astype(dtype), x.astype(whole).astype(dtype)
    return Setup(N, only(for_index(edges, x, "uint8"), *BASICS), None, ["polars"])


def _strided() -> Setup:
    edges, whole = data.edges("random", 257), data.values("random", 2 * N)
    slots = edges.searchsorted(whole[::2], "right")
    contenders = for_index(edges, whole[::2], expected=slots)
    return Setup(N, only(contenders, "native", "portable", "floor", NUMPY))
