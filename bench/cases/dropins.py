"""The drop-ins beside NumPy's functions: across sizes, and on input that is awkward for them."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

SIZES = 1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000
EDGE_COUNTS = 2, 10, 256, 100_000, 10_000_000
NAMES = "searchsorted", "digitize", "histogram", "interp"


def cases() -> Iterator[Case]:
    for n, k in product(SIZES, EDGE_COUNTS):
        yield Case(f"dropin/{n}x{k}", partial(_plain, n, k), quick=(n, k) == (1000, 256))
    for n, bins, weights in product(SIZES[3:], ("edges", "even"), ("plain", "weighted")):
        setup = partial(_histogram, n, bins == "even", weights == "weighted")
        yield Case(f"histogram/{bins}/{weights}/{n}", setup)
    for n, n_bins in (1, 10), (100, 10), (100, 10**6), (50_000, 1000), (10**6, 10**7):
        for weights in "plain", "weighted":
            setup = partial(_histogram, n, True, weights == "weighted", n_bins)
            yield Case(f"even/{weights}/{n}x{n_bins}", setup)
    for kind, n, k in product(AWKWARD, (1, 100, 100_000), (2, 256, 1_000_000)):
        setup = partial(_awkward, kind, n, k, ONLY_FOR.get(kind, NAMES[:3]))
        yield Case(f"awkward/{kind}/{n}x{k}", setup)


def pair(name: str, call: Callable[[Any], Any], inputs: Sequence[tuple[Any, ...]]) -> Makers:
    """`call` gives a function of the inputs, from the drop-in or from NumPy's function."""

    def totals(result: Any) -> Array:
        return np.asarray(result[0] if isinstance(result, tuple) else result)

    def ours() -> Contender:
        expected = totals(call(getattr(np, name))(*inputs[0]))
        return Contender(call(getattr(nb, name)), expected, totals, inputs)

    return {
        name: ours,
        f"np.{name}": lambda: Contender(call(getattr(np, name)), None, totals, inputs),
    }


def _pairs(edges: Any, batches: list[Any], names: Sequence[str], **options: Any) -> Makers:
    heights = np.cos(np.arange(len(edges))) if "interp" in names else None
    calls: dict[str, Callable[[Any], Any]] = {
        "searchsorted": lambda function: lambda x: function(edges, x, **options),
        "digitize": lambda function: lambda x: function(x, edges),
        "histogram": lambda function: lambda x: function(x, edges),
        "interp": lambda function: lambda x: function(x, edges, heights),
    }
    makers: Makers = {}
    for name in names:
        makers |= pair(name, calls[name], [(x,) for x in batches])
    return makers


def _plain(n: int, k: int) -> Setup:
    return Setup(n, _pairs(data.edges("random", k), data.batches("random", n), NAMES))


def _histogram(n: int, is_even: bool, is_weighted: bool, n_bins: int = 100) -> Setup:
    bins, batches = n_bins if is_even else data.edges("random", 256), data.batches("random", n)
    weights = data.values("mu-law", n) + 1 if is_weighted else None

    def call(function: Any) -> Any:
        return lambda x: function(x, bins, weights=weights)

    return Setup(n, pair("histogram", call, [(x,) for x in batches]))


def _same(array: Array) -> Array:
    return array


def _scaled(dtype: str, factor: float = 2**40) -> Callable[[Array], Array]:
    return lambda array: (array * factor).astype(np.int64 if "8[" in dtype else dtype).view(dtype)


def _on_disk(array: Array) -> Array:
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, array.dtype, "w+", shape=array.shape)
    mapped[:] = array
    return mapped


def _in_chunks(array: Array) -> Any:
    return need("pyarrow").chunked_array(np.array_split(array, 4))


def _square(array: Array) -> Array:
    return array.reshape(min(array.size, 10), -1).T


# What is done to the values, and to the edges. Both start as float64 from 0 to 1.
AWKWARD: dict[str, tuple[Callable[[Array], Any], Callable[[Array], Any]]] = {
    "float32 values": (_scaled("f4", 1), _same),
    "float32 edges": (_same, _scaled("f4", 1)),
    "float16 values": (_scaled("f2", 1), _same),
    "longdouble": (_scaled("g", 1), _scaled("g", 1)),
    "int64 values": (_scaled("i8"), _scaled("f8")),
    "int64 edges": (_scaled("f8"), _scaled("i8")),
    "uint8 values": (_scaled("u1", 256), _scaled("f8", 256)),
    "two time units": (_scaled("M8[ms]", 2**30 * 1000), _scaled("M8[s]", 2**30)),
    "big-endian": (_scaled(">f8", 1), _scaled(">f8", 1)),
    "strided": (lambda x: x.repeat(2)[::2], lambda edges: edges.repeat(2)[::2]),
    "transposed": (_square, _same),
    "sorted": (np.sort, _same),
    "constant": (lambda x: np.full_like(x, 0.5), _same),
    "decreasing": (_same, lambda edges: edges[::-1].copy()),
    "sorter": (_same, lambda edges: np.random.default_rng(0).permutation(edges)),
    "lists": (lambda x: x.tolist() if x.size > 1 else x.item(), np.ndarray.tolist),
    "memmap": (_same, _on_disk),
    "masked": (lambda x: np.ma.MaskedArray(x, x < 0), _same),
    "masked edges": (_same, lambda edges: np.ma.MaskedArray(edges, edges < 0)),
    "pandas": (lambda x: need("pandas").Series(x), lambda edges: need("pandas").Index(edges)),
    "polars": (lambda x: need("polars").Series(x), _same),
    "arrow": (_in_chunks, _same),
    "xarray": (lambda x: need("xarray").DataArray(x), _same),
}
ONLY_FOR = {"decreasing": ["digitize"], "sorter": ["searchsorted"]}
ONLY_FOR |= {"two time units": ["searchsorted", "histogram"], "longdouble": ["searchsorted"]}


def _awkward(kind: str, n: int, k: int, names: Sequence[str]) -> Setup:
    change_values, change_edges = AWKWARD[kind]
    edges = change_edges(data.edges("random", k))
    batches = list(map(change_values, data.batches("random", n)[:400]))
    options = {"sorter": np.argsort(edges)} if kind == "sorter" else {}
    return Setup(n, _pairs(edges, batches, names, **options))
