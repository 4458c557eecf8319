"""index on large arrays, across bin counts, dtypes, edge families, sizes and threads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import CPU_PEERS, for_index, only
from ..model import Case, Contender, Result, Setup, Target, faster, within

N = 10_000_000
NUMPY = "np.searchsorted"
BASICS = "native", "portable", "floor", NUMPY


def cases() -> Iterator[Case]:
    yield from _by_bin_count()
    for k in 15, 255:
        targets = [within(2.5, "floor"), *([faster(50, NUMPY), faster(75, NUMPY)] * (k == 255))]
        yield Case(f"narrow/{k}", partial(_narrow, k), targets, quick=k == 255)
    for family in data.EASY_FAMILIES:
        targets = [within(1.3, "native, random edges")] * (family != "random")
        targets += [faster(4, NUMPY, "portable")] * (family not in ("flights", "timestamps"))
        yield Case(f"family/{family}", partial(_family, family), targets, family == "lognormal")
    for family in data.HARD_FAMILIES:
        yield Case(f"family/{family}", partial(_family, family), [faster(8, NUMPY)])
    yield Case("order", _order, [within(1, "native", who) for who in ("sorted", "constant")])
    yield Case(
        "threads", _threads, [Target("2 threads >= 1.7x, or as the floor", _scales)], threads=2
    )
    for dtype in "uint8", "int16", "float16", "int32", "int64", "datetime64[ns]":
        yield Case(f"dtype/{dtype}", partial(_dtype, dtype))
    yield Case("strided", _strided)
    for power in range(8):
        yield Case(f"size/{10**power}", partial(_random, 256, 10**power))


def _by_bin_count() -> Iterator[Case]:
    on_gpu = [faster(2, "cupy.searchsorted", "cuda/cupy")]
    on_gpu += [faster(2, "torch.bucketize/cuda", "cuda/torch")]
    for n_bins in 4, 16, 64, 256, 512, 4096, 65_536:
        targets = [within(1.5, "floor"), faster(5, CPU_PEERS)] * (16 <= n_bins <= 4096)
        targets += [faster(20, NUMPY)] * (n_bins in (256, 512))
        targets += [faster(5, NUMPY, "portable")] * (n_bins == 512)
        targets += on_gpu * (n_bins in (256, 4096))
        yield Case(f"bins/{n_bins}", partial(_random, n_bins, N), targets, quick=n_bins == 256)
    small_table = Target("table <= 64 bytes an edge", _table_size)
    yield Case("bins/1000000", _million, [faster(10, NUMPY), small_table])


def _random(n_bins: int, n: int) -> Setup:
    return Setup(n, for_index(data.edges("random", n_bins + 1), data.values("random", n)))


def _million() -> Setup:
    edges = data.edges("random", 10**6)
    contenders = only(for_index(edges, data.values("random", N)), *BASICS, "polars")
    return Setup(N, contenders, {"bytes an edge": nb.Bins(edges).plan(float).bytes / edges.size})  # type: ignore[attr-defined]


def _table_size(result: Result) -> tuple[str, bool]:
    size = result.facts["bytes an edge"]
    return f"{size:.0f} bytes", size <= 64


def _narrow(k: int) -> Setup:
    edges, x = data.edges("random", k).astype(np.float32), data.values("random", N, "float32")
    return Setup(N, only(for_index(edges, x, "uint8"), *BASICS, "polars"))


def _family(family: str) -> Setup:
    contenders = for_index(data.edges(family, 257), data.values(family, N))
    reference = for_index(data.edges("random", 257), data.values("random", N))["native"]
    return Setup(N, only(contenders, *BASICS, "polars") | {"native, random edges": reference})


def _order() -> Setup:
    edges, x = data.edges("random", 257), data.values("random", N)
    orders = {"native": x, "sorted": np.sort(x), "constant": np.full(N, 0.5)}
    return Setup(N, {name: for_index(edges, each)["native"] for name, each in orders.items()})


def _threads() -> Setup:
    edges, x = data.edges("random", 257), data.values("random", N)
    bins, slots = nb.Bins(edges), np.searchsorted(edges, x, "right")

    def native(threads: int) -> data.Array:
        with nb.config(engine="native", threads=threads):
            return bins.index(x)

    def cast(threads: int) -> data.Array:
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


def _scales(result: Result) -> tuple[str, bool]:
    ours, floor = (
        result.seconds(f"{n}, 1") / result.seconds(f"{n}, 2") for n in ("native", "floor")
    )
    return f"{ours:.2f}x (floor {floor:.2f}x)", ours >= min(1.7, floor)


def _dtype(dtype: str) -> Setup:
    top = {"uint8": 2**8, "int16": 2**15, "float16": 1}.get(dtype, 2**31)
    edges, x = data.edges("random", 255) * top, data.values("random", N) * top
    whole = np.float64 if dtype == "float16" else np.int64
    edges, x = edges.astype(whole).astype(dtype), x.astype(whole).astype(dtype)
    return Setup(N, only(for_index(edges, x, "uint8"), *BASICS))


def _strided() -> Setup:
    x = data.values("random", 2 * N)[::2]
    return Setup(N, only(for_index(data.edges("random", 257), x), *BASICS))
