"""Our engines, the peers and the floor, for each operation. Each is made only when it is needed."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from . import other_python
from .data import Array, Missing
from .libraries import need, place
from .model import Contender, Makers

# Each of our contenders is an engine on a library.
OURS = {
    "native": ("numpy", "native"),
    "portable": ("numpy", "portable"),
    "search": ("numpy", "search"),
    "native/torch": ("torch", "native"),
    "portable/torch": ("torch", "portable"),
    "native/jax": ("jax", "native"),
    "portable/jax.jit": ("jax-jit", "portable"),
    "cuda/cupy": ("cupy", "cuda"),
    "portable/cupy": ("cupy", "portable"),
    "cuda/torch": ("torch-cuda", "cuda"),
}
NUMPY, NEWER_NUMPY = "np.searchsorted", "newer NumPy"
AVX2_HISTOGRAM = "np.histogram, no AVX-512"
CPU_PEERS = [NUMPY, NEWER_NUMPY, "polars", "torch.bucketize", "jax.searchsorted"]


def make_ours(
    make_bins: Callable[[], Any], operation: Callable[..., Array], *arrays: Array, expected: Array
) -> Makers:
    """Return a maker for each of OURS. `operation` takes the bins, and then the arrays."""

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

        def build_table() -> None:
            with nb.config(engine=engine):
                make_bins().index(arrays[0][:1])

        # "auto" takes the native engine, so these calls are made just as a user would make them.
        is_default = engine == "native" and arrays[0].itemsize <= 8
        function = partial(operation, bins) if is_default else run
        contender = where.contender(function, *arrays, expected=expected)
        has_table = library == "numpy" and not isinstance(bins, nb.JointBins)
        return contender._replace(build=build_table) if has_table else contender

    return {name: partial(make, *pair) for name, pair in OURS.items()}


def on(library: str, function: Any, *arrays: Array, expected: Array) -> Callable[[], Contender]:
    """Return the maker of a peer. `function` takes the library's namespace, and then the arrays."""

    def make() -> Contender:
        where = place(library)
        return where.contender(partial(function, where.xp), *arrays, expected=expected)

    return make


def _make_in_other_python(
    python: str, expression: str, expected: Array, arrays: dict[str, Array], **environment: str
) -> Contender:
    other = other_python.OtherPython(python, expression, arrays, environment)
    if other.failure:
        raise Missing(f"the other Python fails: {other.failure}")
    return Contender(other.load_result, expected, own_clock=other.time_runs)


def make_without_avx512(expression: str, expected: Array, **arrays: Array) -> Contender:
    """Return NumPy with its AVX-512 code switched off. On Zen 4, that sorts six times as fast."""
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    features = " ".join(name for name in found if name.startswith(("AVX512", "X86_V4")))
    if not features:
        raise Missing("NumPy uses no AVX-512 here")
    return _make_in_other_python(
        sys.executable, expression, expected, arrays, NPY_DISABLE_CPU_FEATURES=features
    )


def make_cast_floor(x: Array, dtype: Any) -> Callable[[], Contender]:
    return lambda: Contender(lambda: x.astype(dtype))


def make_copy_floor(x: Array, out: Array) -> Callable[[], Contender]:
    """Return the maker of a cast into a reused output."""

    def cast() -> Array:
        np.copyto(out, x, casting="unsafe")
        return out

    return lambda: Contender(cast)


def make_read_floor(*arrays: Array) -> Callable[[], Contender]:
    return lambda: Contender(lambda: np.array([each.max() for each in arrays], object))


def search_slots(edges: Array, x: Array) -> Array:
    """Find the exact slots by a search, which shares no table with the engines that are timed.

    Missing values get the last slot, as in NumPy.
    """
    if edges.dtype == x.dtype:
        return np.searchsorted(edges, x, "right")
    with nb.config(engine="search"):
        return nb.Bins(edges).index(x, nan=edges.size)


def race_index(
    edges: Array, x: Array, dtype: str = "int64", expected: Array | None = None
) -> Makers:
    """Return the contenders for `index`. Peers write their own dtype, whatever `dtype` is."""
    slots = search_slots(edges, x) if expected is None else expected
    is_missing = x != x
    codes = slots + is_missing if is_missing.any() else slots  # Ours has a code for those.

    def searchsorted(xp: Any, edges: Array, x: Array) -> Array:
        return xp.searchsorted(edges, x, side="right")

    def bucketize(torch: Any, edges: Array, x: Array) -> Array:
        return torch.bucketize(x, edges, right=True)

    def make_polars() -> Contender:
        own_edges, own_x = need("polars").Series(edges), need("polars").Series(x)
        return Contender(lambda: own_edges.search_sorted(own_x, side="right"), slots)

    def make_newer_numpy() -> Contender:
        if (python := other_python.with_newer_numpy) is None:
            raise Missing("pass --other-python, with NumPy 2.5 or later")
        call = "np.searchsorted(edges, x, 'right')"
        return _make_in_other_python(python, call, slots, {"edges": edges, "x": x})

    def index(bins: nb.Bins, x: Array) -> Array:
        return bins.index(x, dtype=dtype)

    return make_ours(lambda: nb.Bins(edges), index, x, expected=codes) | {
        "floor": make_cast_floor(x, dtype),
        NUMPY: on("numpy", searchsorted, edges, x, expected=slots),
        NEWER_NUMPY: make_newer_numpy,
        "polars": make_polars,
        "torch.bucketize": on("torch", bucketize, edges, x, expected=slots),
        "jax.searchsorted": on("jax-jit", searchsorted, edges, x, expected=slots),
        "cupy.searchsorted": on("cupy", searchsorted, edges, x, expected=slots),
        "torch.bucketize/cuda": on("torch-cuda", bucketize, edges, x, expected=slots),
    }


def race_count(edges: Array, x: Array, weights: Array | None = None) -> Makers:
    """Return the contenders for `count`. Each peer is checked by its own rule for the last edge."""
    is_present, slots = x == x, search_slots(edges, x)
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

    def make_boost() -> Contender:
        bh = need("boost_histogram")
        axis = bh.axis.Variable(edges)
        return Contender(lambda: bh.Histogram(axis).fill(x, weight=weights).values(), inner)

    named = dict(zip(("x", "weights"), arrays, strict=False))
    call = f"np.histogram(x, edges, weights={'None' if weights is None else 'weights'})[0]"
    return make_ours(lambda: nb.Bins(edges), count, *arrays, expected=totals) | {
        "floor": make_read_floor(*arrays),
        "np.histogram": on("numpy", histogram, edges, *arrays, expected=closed),
        AVX2_HISTOGRAM: partial(make_without_avx512, call, closed, edges=edges, **named),
        "boost-histogram": make_boost,
        "torch.histogram": on("torch", torch_histogram, edges, *arrays, expected=closed),
        "cupy.histogram": on("cupy", histogram, edges, *arrays, expected=closed),
    }


def race_lookup(edges: Array, x: Array) -> Makers:
    """Return the contenders for `lookup` in a float table."""
    levels = np.linspace(-1, 1, edges.size + 1, dtype="f8" if x.itemsize > 4 else "f4")
    expected = levels[search_slots(edges, x)]
    with_nan = np.where(x == x, expected, np.nan)

    def search_and_gather(xp: Any, edges: Array, x: Array, levels: Array) -> Array:
        return levels[xp.searchsorted(edges, x, side="right")]

    def make_polars() -> Contender:
        own_edges, own_x, own_levels = map(need("polars").Series, (edges, x, levels))
        return Contender(
            lambda: own_levels.gather(own_edges.search_sorted(own_x, side="right")), expected
        )

    arguments = search_and_gather, edges, x, levels
    return make_ours(lambda: nb.Bins(edges), nb.Bins.lookup, x, levels, expected=with_nan) | {
        "floor": make_cast_floor(x, levels.dtype),
        "values[np.searchsorted]": on("numpy", *arguments, expected=expected),
        "values[torch.searchsorted]": on("torch", *arguments, expected=expected),
        "polars": make_polars,
    }


def race_features(edges: Sequence[Array], x: Array) -> Makers:
    """Return the contenders for `index` of a table. The peers search one column at a time."""
    is_missing = x != x
    dtype = np.min_scalar_type(max(each.size for each in edges) + int(is_missing.any())).name
    slots = np.stack([search_slots(*pair) for pair in zip(edges, x.T, strict=True)], -1)

    def index(bins: nb.FeatureBins, x: Array) -> Array:
        return bins.index(x, dtype=dtype)

    def search_columns() -> Array:
        out = np.empty(x.shape, dtype, "F")
        for feature, own in enumerate(edges):
            out[:, feature] = own.searchsorted(x[:, feature], "right")
        return out

    def make_polars() -> Contender:
        pl = need("polars")
        pairs = [(pl.Series(e), pl.Series(column)) for e, column in zip(edges, x.T, strict=True)]
        return Contender(
            lambda: [e.search_sorted(column, side="right") for e, column in pairs],
            slots,
            lambda columns: np.stack(columns, -1),
        )

    return make_ours(lambda: nb.FeatureBins(edges), index, x, expected=slots + is_missing) | {
        "floor": make_cast_floor(x, dtype),
        NUMPY: lambda: Contender(search_columns, slots),
        "polars": make_polars,
    }


def race_joint(edges: Sequence[Array], columns: Sequence[Array], weights: Array = None) -> Makers:
    """Return the contenders for a joint `count`. Some peers differ if a value is a last edge."""
    shape, n_axes = [each.size + 1 for each in edges], len(edges)
    slots = [search_slots(*pair) for pair in zip(edges, columns, strict=True)]
    is_present = np.logical_and.reduce([each == each for each in columns])
    flat = np.ravel_multi_index(slots, shape)[is_present]
    own_weights = None if weights is None else weights[is_present]
    totals = np.bincount(flat, own_weights, np.prod(shape)).reshape(shape)
    inner = totals[(slice(1, -1),) * n_axes]
    arrays = [*columns] if weights is None else [*columns, weights]

    def count(joint: nb.JointBins, *arrays: Array) -> Array:
        return joint.count(arrays[:n_axes], weights=None if weights is None else arrays[-1])

    def make_boost() -> Contender:
        bh = need("boost_histogram")
        axes = [bh.axis.Variable(each) for each in edges]
        return Contender(lambda: bh.Histogram(*axes).fill(*columns, weight=weights).values(), inner)

    def make_pygram11() -> Contender:
        if n_axes != 2:
            raise Missing("pygram11 has at most two axes")
        var2d = need("pygram11").var2d
        return Contender(lambda: var2d(*columns, *edges, weights=weights)[0], inner)

    def torch_histogramdd(torch: Any, points: Array, *rest: Array) -> Array:
        weight = None if weights is None else rest[-1]
        return torch.histogramdd(points, list(rest[:n_axes]), weight=weight)[0]

    def make_torch() -> Contender:
        points = np.stack(columns, -1)
        return on("torch", torch_histogramdd, points, *edges, *arrays[n_axes:], expected=inner)()

    return make_ours(lambda: nb.JointBins(edges), count, *arrays, expected=totals) | {
        "floor": make_read_floor(*arrays),
        "np.histogramdd": lambda: Contender(
            lambda: np.histogramdd(columns, edges, weights=weights)[0], inner
        ),
        "boost-histogram": make_boost,
        "pygram11": make_pygram11,
        "torch.histogramdd": make_torch,
    }


def select_makers(makers: Makers, *names: str) -> Makers:
    return {name: makers[name] for name in names}


def race_functions(
    functions: dict[str, Any], expected: Array, inputs: Sequence[tuple[Any, ...]] = ((),)
) -> Makers:
    """Return contenders that take the same inputs, and must give the same result."""
    return {
        name: partial(Contender, function, expected, inputs=inputs)
        for name, function in functions.items()
    }
