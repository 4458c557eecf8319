"""Whether a one-off call should build a table, search our thresholds, or go to its namesake."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._config import Settings, settings
from .._dtypes import describe, describe_ordered
from .._edges import MAX_EDGES, check_shape, check_unmasked, host_edges
from .._engines import native
from .._libraries import (
    NUMPY,
    Array,
    HostArray,
    Library,
    as_array,
    device_of,
    dtype_named,
    library_of,
    move,
    place_of,
    to_host,
)

NEVER_REPAYS = 30_000  # `repays_table` is false for fewer values, whatever the number of edges.
_EXACT_IN_FLOAT64 = 2**53


def repays_table(n_values: int, n_edges: int) -> bool:
    """Costs are in steps of a search of sorted values, several times cheaper than of others."""
    if n_values * n_edges.bit_length() < 600_000 + 20 * n_edges or n_edges > MAX_EDGES:
        return False
    # The portable engine needs a longer search to beat.
    return n_edges >= 16 or not native.why_missing()


def prefers_search(x: Array, library: Library, n_edges: int) -> bool:
    if settings().engine != "auto" or place_of(x, library) == "traced":
        return False
    return not repays_table(math.prod(x.shape), n_edges)


def settings_for(x: Array, library: Library, n_edges: int) -> Settings:
    """The settings in force, with `auto` turned to `search` where no table would repay."""
    chosen = settings()
    return chosen._replace(engine="search") if prefers_search(x, library, n_edges) else chosen


def edges_array(edges: Any, argument: str) -> tuple[Array, Library]:
    """As the namesake reads them, unless that would round the integers of a list."""
    array, library = as_array(edges, argument)
    if array is edges:
        if type(array) is not np.ndarray:
            check_unmasked(array, argument)
    elif isinstance(edges, Sequence) and _may_be_rounded(array):
        try:
            array = host_edges(edges, argument)
        except ValueError:
            if np.finfo(np.longdouble).nmant < 63:
                raise
            array = np.array(edges, np.longdouble)  # It holds int64, uint64 and float64 alike.
    return array, library


def _may_be_rounded(edges: HostArray) -> bool:
    is_floats = edges.dtype.kind == "f" and edges.ndim == 1 and edges.size > 0
    return is_floats and not _ends_are_small(edges)


def only_numpy_can(function: str, *operands: tuple[Array, Library]) -> bool:
    """Strings, complex numbers and objects go to the namesake, which takes NumPy arrays."""
    dtypes = [describe(array.dtype) for array, _ in operands]
    odd = [dtype.name for dtype in dtypes if dtype.kind not in "biufmM"]
    others = [library.name for _, library in operands if library is not NUMPY]
    if odd and others:
        raise TypeError(f"{function} takes {odd[0]} data with NumPy only, not with {others[0]}")
    return bool(odd)


def numpy_is_exact(edges: HostArray, x: HostArray) -> bool:
    """Whether NumPy's promotion keeps every compare of x with these sorted edges."""
    if edges.dtype == x.dtype:
        return True
    verdict = _promotion_is_exact(edges.dtype, x.dtype)
    if verdict is not None or edges.size == 0 or x.size == 0:
        return verdict is not False
    # Integers round only beyond 2**53, and stay beyond it.
    if _ends_are_small(edges):
        return True
    if edges.dtype.kind != "f":
        return False
    return max(-int(x.min()), int(x.max())) <= _EXACT_IN_FLOAT64


def library_can_search(edges: Array, x: Array, library: Library) -> bool:
    """Whether another library's own search gives NumPy's answers, and no table would repay."""
    if library.name not in ("torch", "cupy", "jax") or library_of(edges) != library:
        return False
    dtype = describe(x.dtype)
    if edges.ndim != 1 or edges.dtype != x.dtype or dtype.kind not in "if" or 0 in edges.shape:
        return False
    if not prefers_search(x, library, edges.shape[0]):
        return False
    if device_of(edges, library) != device_of(x, library):
        return False
    return library.name != "torch" or not edges[-1].isnan()  # torch sorts NaN its own way.


def _ends_are_small(edges: HostArray) -> bool:
    return bool(abs(edges.item(0)) < _EXACT_IN_FLOAT64 > abs(edges.item(-1)))


@functools.lru_cache(maxsize=512)
def _promotion_is_exact(first: np.dtype[Any], second: np.dtype[Any]) -> bool | None:
    """None if it depends on the values."""
    if first.kind not in "biuf" or second.kind not in "biuf":
        return False
    common = np.promote_types(first, second)
    is_wide_integer = any(each.kind in "iu" and each.itemsize == 8 for each in (first, second))
    return None if is_wide_integer and common == np.float64 else True


def has_traced_edges(edges: Array, library: Library) -> bool:
    """Such edges can only be searched."""
    if library.name not in ("torch", "jax"):
        return False
    if place_of(edges, library) != "traced" and not getattr(edges, "is_meta", False):
        return False
    if (engine := settings().engine) not in ("auto", "search"):
        raise RuntimeError(f"engine {engine!r} cannot serve this call: the edges are traced")
    return True


def beside_traced(edges: Array, x: Array, argument: str) -> tuple[Array, Array]:
    """Both in the library of whichever is traced."""
    check_shape(tuple(edges.shape), argument)
    describe_ordered(edges.dtype, argument)
    describe_ordered(x.dtype, "x")
    traced, library = as_array(edges) if has_traced_edges(*as_array(edges)) else as_array(x)
    device = device_of(traced, library)
    return _unrounded(edges, library, device, argument), _unrounded(x, library, device, "x")


def _unrounded(array: Array, library: Library, device: Any, argument: str) -> Array:
    dtype = describe(array.dtype)
    if dtype.kind == "f" and dtype_named(dtype.name, library, device) is None:
        host = to_host(array)
        with np.errstate(over="ignore"):
            if not np.array_equal(host.astype(np.float32), host, equal_nan=True):
                raise TypeError(f"{argument} is {dtype.name}, which {library.name} would round")
    return move(array, library, device, argument)
