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

SIZES = 1, 10, 100, 1000, 10_000, 100_000, 1_000_000
EDGE_COUNTS = 10, 256, 100_000


def cases() -> Iterator[Case]:
    for n, k in product(SIZES, EDGE_COUNTS):
        yield Case(f"dropin/{n}x{k}", partial(_set_up_plain, n, k), quick=(n, k) == (1000, 256))
    for n in 1000, 1_000_000:
        yield Case(f"even/{n}", partial(_set_up_even, n))
    for n in 100, 10_000:
        yield Case(f"dropin2d/{n}", partial(_set_up_two_axes, n))
    for kind in AWKWARD:
        yield Case(f"awkward/{kind}/100x256", partial(_set_up_awkward, kind, 100, 256))
    for kind in RARE:
        yield Case(f"awkward/{kind}/100000x256", partial(_set_up_awkward, kind, 100_000, 256))
    for kind in "memmap", "coarser times", "finer times":
        yield Case(f"one value/{kind}", partial(_set_up_awkward, kind, 1, 1_000_000))


def _race_numpy(name: str, bind: Callable[[Any], Any], inputs: Sequence[tuple[Any, ...]]) -> Makers:
    """Return a drop-in and its NumPy function. `bind` makes either a function of the inputs."""

    def to_array(result: Any) -> Array:
        return np.asarray(result[0] if isinstance(result, tuple) else result)

    def make_ours() -> Contender:
        expected = to_array(bind(getattr(np, name))(*inputs[0]))
        return Contender(bind(getattr(nb, name)), expected, to_array, inputs)

    return {
        name: make_ours,
        f"np.{name}": lambda: Contender(bind(getattr(np, name)), None, to_array, inputs),
    }


def _race_on_edges(edges: Any, batches: list[Any], names: Sequence[str], **options: Any) -> Makers:
    heights = np.cos(np.arange(len(edges))) if "interp" in names else None
    binders: dict[str, Callable[[Any], Any]] = {
        "searchsorted": lambda function: lambda x: function(edges, x, **options),
        "digitize": lambda function: lambda x: function(x, edges),
        "histogram": lambda function: lambda x: function(x, edges),
        "interp": lambda function: lambda x: function(x, edges, heights),
    }
    makers: Makers = {}
    for name in names:
        makers |= _race_numpy(name, binders[name], [(x,) for x in batches])
    return makers


def _set_up_plain(n: int, k: int) -> Setup:
    batches = data.make_batches(n)
    names = ["searchsorted", "histogram", "interp"] + ["digitize"] * (k == 256)
    return Setup(batches[0].size, _race_on_edges(data.edges("random", k), batches, names))


def _set_up_even(n: int) -> Setup:
    """Race on 100 even bins, which NumPy finds by arithmetic."""
    inputs = [(x, 100) for x in data.make_batches(n)]
    return Setup(inputs[0][0].size, _race_numpy("histogram", lambda function: function, inputs))


def _set_up_two_axes(n: int) -> Setup:
    edges = [data.edges("random", 65, seed) for seed in (0, 1)]
    inputs = [(*batch.reshape(2, n), edges) for batch in data.make_batches(2 * n)]
    return Setup(n, _race_numpy("histogram2d", lambda function: function, inputs))


def _leave(array: Array) -> Array:
    return array


def _swap_bytes(array: Array) -> Array:
    return array.astype(array.dtype.newbyteorder())


def _to_seconds(array: Array) -> Array:
    return (array * 2**30).astype(np.int64).view("M8[s]")


def _to_nanoseconds(array: Array) -> Array:
    return (array * 2**30 * 10**9).astype(np.int64).view("M8[ns]")


def _add_mask(array: Array) -> Array:
    return np.ma.MaskedArray(array, array < 0)


def _to_memmap(array: Array) -> Array:
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, array.dtype, "w+", shape=array.shape)
    mapped[:] = array
    return mapped


# What is done to the values, and to the edges. Both start as float64 from 0 to 1.
AWKWARD: dict[str, tuple[Callable[[Array], Any], Callable[[Array], Any]]] = {
    "masked": (_add_mask, _leave),
    "masked edges": (_leave, _add_mask),
    "memmap": (_leave, _to_memmap),
    "big-endian": (_swap_bytes, _swap_bytes),
    "sorter": (_leave, lambda edges: np.random.default_rng(0).permutation(edges)),
    "coarser times": (_to_seconds, _to_nanoseconds),
    "finer times": (_to_nanoseconds, _to_seconds),
    "float32 values": (lambda x: x.astype(np.float32), _leave),
    "lists": (np.ndarray.tolist, np.ndarray.tolist),
    "pandas": (lambda x: need("pandas").Series(x), lambda edges: need("pandas").Index(edges)),
    "polars": (lambda x: need("polars").Series(x), _leave),
    "xarray": (lambda x: need("xarray").DataArray(x), _leave),
}
RARE = list(AWKWARD)[:5]


def _set_up_awkward(kind: str, n: int, k: int) -> Setup:
    """Race `searchsorted`, whose NumPy version has the least overhead. One value is a scalar."""
    change_values, change_edges = AWKWARD[kind]
    edges = change_edges(data.edges("random", k))
    batches = [change_values(x) for x in data.make_batches(n)[:400]]
    batches = [x[0] for x in batches] if n == 1 else batches
    options = {"sorter": np.argsort(edges)} if kind == "sorter" else {}
    return Setup(n, _race_on_edges(edges, batches, ["searchsorted"], **options))
