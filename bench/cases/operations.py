"""count, lookup and FeatureBins, and the memory that each operation needs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import Makers, for_count, for_features, for_lookup, only, ours
from ..model import Case, Setup, faster, memory, within
from .index import N

ENGINES = "native", "portable"


def cases() -> Iterator[Case]:
    targets = [faster(4, "np.histogram"), faster(15, "boost-histogram")]
    yield Case("count/plain", _count, [*targets, faster(2, "cupy.histogram", "cuda/cupy")], True)
    yield Case("count/weighted", partial(_count, weighted=True), [faster(10, "np.histogram")])
    yield Case("count/skewed", _skewed, [within(1.3, "native, spread")])
    yield Case("lookup", _lookup, [faster(30, "values[np.searchsorted]")])
    for order in "CF":
        targets = [faster(15, "KBinsDiscretizer"), faster(5, "sklearn bin mapper")]
        yield Case(f"features/{order}", partial(_features, order), targets)
    for n in N, 10 * N:
        for operation in "index", "strided", "lookup", "count":
            targets = [memory(16, engine) for engine in ENGINES]
            yield Case(f"memory/{operation}/{n}", partial(_memory, operation, n), targets)


def _count(weighted: bool = False) -> Setup:
    weights = data.values("mu-law", N) + 1 if weighted else None
    return Setup(N, for_count(data.edges("random", 257), data.values("random", N), weights))


def _skewed() -> Setup:
    edges, spread = data.edges("random", 257), data.values("random", N)
    heavy = edges[100] + spread * (edges[101] - edges[100])
    skewed = np.where(np.random.default_rng(2).random(N) < 0.9, heavy, spread)
    reference = {"native, spread": for_count(edges, spread)["native"]}
    return Setup(N, only(for_count(edges, skewed), "native", "np.histogram") | reference)


def _lookup() -> Setup:
    edges = data.edges("random", 257).astype(np.float32)
    return Setup(N, for_lookup(edges, data.values("random", N, "float32")))


def _features(order: Any) -> Setup:
    rng = np.random.default_rng(3)
    draws = rng.normal, rng.lognormal, rng.uniform, rng.exponential, rng.logistic
    x = np.array(np.stack([draw(size=200_000) for draw in draws * 10], axis=-1), order=order)
    names = *ENGINES, "native/torch", "floor", "KBinsDiscretizer", "sklearn bin mapper"
    return Setup(x.size, only(for_features(x), *names))


def _memory(operation: str, n: int) -> Setup:
    """A short pattern repeats, so that the right answer is cheap to know."""
    edges, pattern = data.edges("random", 255), data.values("random", 10**5, "float32")
    slots, repeats = np.searchsorted(edges, pattern, "right").astype(np.uint8), n // pattern.size
    x, levels = np.tile(pattern, repeats), np.arange(256, dtype=np.uint8)
    if operation == "strided":
        x = np.repeat(x, 2)[::2]

    def run(bins: nb.Bins, x: data.Array) -> data.Array:
        if operation == "count":
            return bins.count(x)
        return bins.lookup(x, levels) if operation == "lookup" else bins.index(x, dtype=np.uint8)

    counts = np.bincount(slots, minlength=256) * repeats
    expected = counts if operation == "count" else np.tile(slots, repeats)
    makers: Makers = ours(lambda: nb.Bins(edges), run, x, expected=expected)
    return Setup(n, only(makers, *ENGINES))
