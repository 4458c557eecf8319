"""Our engines, the peers and the floor, for each operation. Each is made only when it is needed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from . import other_python
from .data import Array, Missing
from .libraries import need, place
from .model import Contender, Makers, Setup

# Each of our contenders is an engine on a library.
OURS = {
    "native": ("numpy", "native"),
    "portable": ("numpy", "portable"),
    "search": ("numpy", "search"),
    "native/torch": ("torch", "native"),
    "portable/torch": ("torch", "portable"),
    "portable/jax": ("jax", "portable"),
    "cuda/cupy": ("cupy", "cuda"),
    "portable/cupy": ("cupy", "portable"),
    "cuda/torch": ("torch-cuda", "cuda"),
}
NUMPY = "np.searchsorted"
CPU_PEERS = [NUMPY, "numpy 2.5", "polars", "torch.bucketize", "jax.searchsorted"]


def ours(
    make_bins: Callable[[], Any], operation: Callable[..., Array], *arrays: Array, expected: Array
) -> Makers:
    """`operation` takes the bins, then the arrays in each library."""

    def make(library: str, engine: Any) -> Contender:
        where, bins = place(library), make_bins()
        try:
            with nb.config(engine=engine):
                nb.Bins([0]).index(where.put(np.zeros(1, np.float32)))
        except RuntimeError as refusal:
            raise Missing(str(refusal)) from refusal

        def run(*placed: Array) -> Array:
            with nb.config(engine=engine):
                return operation(bins, *placed)

        def build() -> None:
            with nb.config(engine=engine):
                make_bins().index(arrays[0][:1])

        # "auto" takes the native engine, so small calls need not pay for `config`.
        is_default = engine == "native" and arrays[0].itemsize <= 8
        function = partial(operation, bins) if is_default else run
        contender = where.contender(function, *arrays, expected=expected)
        has_table = library == "numpy" and not isinstance(bins, nb.JointBins)
        return contender._replace(build=build) if has_table else contender

    return {name: partial(make, *pair) for name, pair in OURS.items()}


def on(library: str, function: Any, *arrays: Array, expected: Array) -> Callable[[], Contender]:
    """A peer's `function`, which takes the library's namespace and then the arrays."""

    def make() -> Contender:
        where = place(library)
        return where.contender(partial(function, where.xp), *arrays, expected=expected)

    return make


def elsewhere(
    python: str | None, hint: str, setup: str, expression: str, expected: Array, **arrays: Array
) -> Contender:
    if python is None:
        raise Missing(hint)
    other = other_python.OtherPython(python, setup, expression, **arrays)
    if other.failure:
        raise Missing(f"the other Python fails: {other.failure}")
    return Contender(other.result, expected, own_clock=other.clock)


def floor(x: Array, dtype: Any) -> Callable[[], Contender]:
    return lambda: Contender(lambda: x.astype(dtype))


def reading_floor(*arrays: Array) -> Callable[[], Contender]:
    return lambda: Contender(lambda: np.array([each.max() for each in arrays], object))


def exact_slots(edges: Array, x: Array) -> Array:
    """By a search, which shares no table with the engines that are timed."""
    if edges.dtype == x.dtype:
        return np.searchsorted(edges, x, "right")
    with nb.config(engine="search"):
        return nb.Bins(edges).index(x)


def for_index(
    edges: Array, x: Array, dtype: str = "int64", expected: Array | None = None
) -> Makers:
    """Peers write their own index dtype, whatever `dtype` is."""
    slots = exact_slots(edges, x) if expected is None else expected

    def searchsorted(xp: Any, edges: Array, x: Array) -> Array:
        return xp.searchsorted(edges, x, side="right")

    def bucketize(torch: Any, edges: Array, x: Array) -> Array:
        return torch.bucketize(x, edges, right=True)

    def polars() -> Contender:
        own_edges, own_x = need("polars").Series(edges), need("polars").Series(x)
        return Contender(lambda: own_edges.search_sorted(own_x, side="right"), slots)

    def index(bins: nb.Bins, x: Array) -> Array:
        return bins.index(x, dtype=dtype)

    newer_numpy = partial(
        elsewhere,
        other_python.with_newer_numpy,
        "pass --other-python, a Python 3.12 or later with NumPy 2.5",
        "assert np.__version__.startswith('2.5'), 'it has NumPy ' + np.__version__",
        "np.searchsorted(edges, x, 'right')",
    )
    return ours(lambda: nb.Bins(edges), index, x, expected=slots) | {
        "floor": floor(x, dtype),
        NUMPY: on("numpy", searchsorted, edges, x, expected=slots),
        "numpy 2.5": partial(newer_numpy, slots, edges=edges, x=x),
        "polars": polars,
        "torch.bucketize": on("torch", bucketize, edges, x, expected=slots),
        "jax.searchsorted": on("jax", searchsorted, edges, x, expected=slots),
        "cupy.searchsorted": on("cupy", searchsorted, edges, x, expected=slots),
        "torch.bucketize/cuda": on("torch-cuda", bucketize, edges, x, expected=slots),
    }


def for_count(edges: Array, x: Array, weights: Array | None = None) -> Makers:
    """Each peer is checked by its own rule for the last edge."""
    is_present, slots = x == x, exact_slots(edges, x)
    own_weights = None if weights is None else weights[is_present]
    totals = np.bincount(slots[is_present], own_weights, edges.size + 1)
    arrays, inner = [x] if weights is None else [x, weights], totals[1:-1]
    is_on_last = is_present & (slots == edges.size) & (x == edges[-1:])
    closed = inner.copy()
    closed[-1:] += is_on_last.sum() if weights is None else weights[is_on_last].sum()

    def count(bins: nb.Bins, x: Array, weights: Array | None = None) -> Array:
        return bins.count(x, weights=weights)

    def histogram(xp: Any, edges: Array, x: Array, weights: Array | None = None) -> Array:
        return xp.histogram(x, edges, weights=weights)[0]

    def torch_histogram(torch: Any, edges: Array, x: Array, weights: Array | None = None) -> Array:
        return torch.histogram(x, edges, weight=weights)[0]

    def boost() -> Contender:
        bh = need("boost_histogram")
        axis = bh.axis.Variable(edges)
        return Contender(lambda: bh.Histogram(axis).fill(x, weight=weights).values(), inner)

    return ours(lambda: nb.Bins(edges), count, *arrays, expected=totals) | {
        "floor": reading_floor(*arrays),
        "np.histogram": on("numpy", histogram, edges, *arrays, expected=closed),
        "boost-histogram": boost,
        "torch.histogram": on("torch", torch_histogram, edges, *arrays, expected=closed),
        "cupy.histogram": on("cupy", histogram, edges, *arrays, expected=closed),
    }


def for_lookup(edges: Array, x: Array) -> Makers:
    levels = np.linspace(-1, 1, edges.size + 1, dtype="f8" if x.itemsize > 4 else "f4")
    expected = levels[exact_slots(edges, x)]

    def by_search(xp: Any, edges: Array, x: Array, levels: Array) -> Array:
        return levels[xp.searchsorted(edges, x, side="right")]

    def polars() -> Contender:
        own_edges, own_x, own_levels = map(need("polars").Series, (edges, x, levels))
        return Contender(
            lambda: own_levels.gather(own_edges.search_sorted(own_x, side="right")), expected
        )

    return ours(lambda: nb.Bins(edges), nb.Bins.lookup, x, levels, expected=expected) | {
        "floor": floor(x, levels.dtype),
        "values[np.searchsorted]": on("numpy", by_search, edges, x, levels, expected=expected),
        "values[torch.searchsorted]": on("torch", by_search, edges, x, levels, expected=expected),
        "polars": polars,
    }


def for_features(edges: Sequence[Array], x: Array) -> Makers:
    """x has a row for each sample. The peers search one column at a time."""
    dtype = np.min_scalar_type(max(each.size for each in edges)).name
    slots = np.stack([exact_slots(*pair) for pair in zip(edges, x.T, strict=True)], -1)

    def index(bins: nb.FeatureBins, x: Array) -> Array:
        return bins.index(x, dtype=dtype)

    def by_numpy() -> Array:
        out = np.empty(x.shape, dtype, "F")
        for feature, own in enumerate(edges):
            out[:, feature] = own.searchsorted(x[:, feature], "right")
        return out

    def polars() -> Contender:
        pl = need("polars")
        pairs = [(pl.Series(e), pl.Series(column)) for e, column in zip(edges, x.T, strict=True)]
        return Contender(
            lambda: [e.search_sorted(column, side="right") for e, column in pairs],
            slots,
            lambda columns: np.stack(columns, -1),
        )

    return ours(lambda: nb.FeatureBins(edges), index, x, expected=slots) | {
        "floor": floor(x, dtype),
        NUMPY: lambda: Contender(by_numpy, slots),
        "polars": polars,
    }


def for_joint(edges: Sequence[Array], columns: Sequence[Array], weights: Array = None) -> Makers:
    """The count of points. No value may lie on a last edge, or some peers will differ."""
    shape, n_axes = [each.size + 1 for each in edges], len(edges)
    slots = [exact_slots(*pair) for pair in zip(edges, columns, strict=True)]
    is_present = np.logical_and.reduce([each == each for each in columns])
    flat = np.ravel_multi_index(slots, shape)[is_present]
    own_weights = None if weights is None else weights[is_present]
    totals = np.bincount(flat, own_weights, np.prod(shape)).reshape(shape)
    inner, arrays = totals[(slice(1, -1),) * n_axes], [*columns, weights][: n_axes + 1]
    arrays = arrays[:-1] if weights is None else arrays

    def count(joint: nb.JointBins, *arrays: Array) -> Array:
        return joint.count(arrays[:n_axes], weights=None if weights is None else arrays[-1])

    def boost() -> Contender:
        bh = need("boost_histogram")
        axes = [bh.axis.Variable(each) for each in edges]
        return Contender(lambda: bh.Histogram(*axes).fill(*columns, weight=weights).values(), inner)

    def pygram11() -> Contender:
        if n_axes != 2:
            raise Missing("pygram11 has at most two axes")
        var2d = need("pygram11").var2d
        return Contender(lambda: var2d(*columns, *edges, weights=weights)[0], inner)

    def by_torch(torch: Any, points: Array, *rest: Array) -> Array:
        weight = None if weights is None else rest[-1]
        return torch.histogramdd(points, list(rest[:n_axes]), weight=weight)[0]

    def torch_histogramdd() -> Contender:
        points = np.stack(columns, -1)
        return on("torch", by_torch, points, *edges, *arrays[n_axes:], expected=inner)()

    return ours(lambda: nb.JointBins(edges), count, *arrays, expected=totals) | {
        "floor": reading_floor(*arrays),
        "np.histogramdd": lambda: Contender(
            lambda: np.histogramdd(columns, edges, weights=weights)[0], inner
        ),
        "boost-histogram": boost,
        "pygram11": pygram11,
        "torch.histogramdd": torch_histogramdd,
    }


def only(makers: Makers, *names: str) -> Makers:
    return {name: makers[name] for name in names}


def setup_of(
    n_values: int,
    expected: Array,
    runs: dict[str, Callable[..., Any]],
    inputs: Sequence[tuple[Any, ...]] = ((),),
) -> Setup:
    """Contenders that take the same inputs, and give the same result."""
    makers = {name: partial(Contender, run, expected, None, inputs) for name, run in runs.items()}
    return Setup(n_values, dict(makers))
