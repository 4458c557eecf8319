"""Turns what users pass as edges into a checked, read-only NumPy array."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from ._dtypes import as_integer, describe_ordered, integer_range
from ._libraries import HostArray, library_of, mask_of, place_of, to_host
from ._times import as_ticks

Closed: TypeAlias = Literal["left", "right"]
MAX_EDGES = 2**27
MAX_CELLS = 2**28


def checked_closed(closed: Any) -> Closed:
    if not isinstance(closed, str) or closed not in ("left", "right"):
        raise ValueError(f"closed must be 'left' or 'right', not {closed!r}")
    return "left" if closed == "left" else "right"


def checked_cells(cells: Any) -> int | None:
    if cells is None:
        return None
    if not 1 <= as_integer(cells, "cells") <= MAX_CELLS:
        raise ValueError(f"cells must be from 1 to 2**28, not {cells}")
    return int(cells)


def checked_edges(edges: Any, argument: str = "edges") -> HostArray:
    """A copy of the edges that nothing can change."""
    array = host_edges(edges, argument)
    check_sorted(array, argument)
    return np.frombuffer(array.tobytes(), array.dtype)


def host_edges(edges: Any, argument: str) -> HostArray:
    """The edges as a 1-D NumPy array, in whatever order they came."""
    library = library_of(edges)
    if library is not None and place_of(edges, library) == "traced" and library.name == "jax":
        raise TypeError(f"{argument} must be concrete: prepare the bins outside the traced code")
    if isinstance(edges, Sequence) and not isinstance(edges, str | bytes):
        check_shape((len(edges),), argument)
        edges = _from_sequence(edges, argument)
    elif library is None:
        edges = np.asarray(edges)
    describe_ordered(edges.dtype, argument)
    check_shape(tuple(edges.shape), argument)
    check_unmasked(edges, argument)
    return to_host(edges)


def check_unmasked(edges: Any, argument: str) -> None:
    if (mask := mask_of(edges)) is not None and mask.any():
        raise ValueError(f"{argument} must not be masked, but {argument}[{mask.argmax()}] is")


def check_shape(shape: tuple[int, ...], argument: str) -> None:
    if len(shape) != 1:
        raise ValueError(f"{argument} must be 1-D, but has shape {shape}")
    if shape[0] > MAX_EDGES:
        raise ValueError(f"{argument} has {shape[0]} entries, and the limit is 2**27")


def _from_sequence(items: Sequence[Any], argument: str) -> HostArray:
    types = set(map(type, items))
    if not all(issubclass(each, numbers.Number | np.generic) for each in types):
        items = [to_host(item)[()] if library_of(item) else item for item in items]  # 0-d arrays.
        types = set(map(type, items))
    alike_numpy_scalars = len(types) == 1 and issubclass(next(iter(types)), np.generic)
    if alike_numpy_scalars or not all(issubclass(each, numbers.Real | np.bool_) for each in types):
        try:
            return np.asarray(items)
        except ValueError as error:
            raise ValueError(f"{argument} must be 1-D, but holds sequences") from error
    # Python compares ints, floats and Fractions exactly; NumPy's scalars do not.
    exact = [item.item() if isinstance(item, np.generic) else item for item in items]
    if all(abs(item) <= 2**64 and item == int(item) for item in exact):
        whole = [int(item) for item in exact]
        for dtype in np.dtype("int64"), np.dtype("uint64"):
            least, most = integer_range(dtype)
            if least <= min(whole, default=0) and max(whole, default=0) <= most:
                return np.array(whole, dtype)
    for position, item in enumerate(exact):
        too_large = not isinstance(item, float) and abs(item) > np.finfo(float).max.item()
        if too_large or (float(item) != item and item == item):
            raise ValueError(
                f"none of int64, uint64 and float64 holds all {argument} exactly: "
                f"{argument}[{position}] is not a float64"
            )
    return np.array(exact, np.float64)


def is_sorted(edges: HostArray) -> bool:
    """Non-decreasing, with no NaN."""
    if edges.size < 2:
        return edges.size == 0 or bool(edges[0] == edges[0])
    return np.count_nonzero(edges[:-1] <= edges[1:]) == edges.size - 1


def check_sorted(edges: HostArray, argument: str, *, decreasing: bool = False) -> None:
    if is_sorted(edges[::-1] if decreasing else edges):
        return
    bad = edges != edges
    bad[1:] |= edges[1:] > edges[:-1] if decreasing else edges[1:] < edges[:-1]
    at = int(bad.argmax())
    if edges[at] != edges[at]:
        raise ValueError(f"{argument} must not hold NaN or NaT, but {argument}[{at}] = {edges[at]}")
    order, side = ("non-increasing", "above") if decreasing else ("non-decreasing", "below")
    raise ValueError(
        f"{argument} must be monotonically {order}, but {argument}[{at}] = {edges[at]} "
        f"is {side} {argument}[{at - 1}] = {edges[at - 1]}"
    )


def exact_values(edges: HostArray) -> Hashable:
    """Equal, and of equal hash, for edges that are the same numbers or times in any dtype."""
    if edges.dtype.kind in "mM" and edges.size:
        base, ticks = as_ticks(edges)
        return edges.dtype.kind, base, tuple(ticks)
    if edges.dtype.itemsize > 8:
        return tuple(_exact_longdouble(edge) for edge in edges)
    return tuple(edges.tolist())


def _exact_longdouble(edge: Any) -> Hashable:
    if not np.isfinite(edge):
        return float(edge)
    from fractions import Fraction  # Slow to import, and rarely needed.

    return Fraction(*edge.as_integer_ratio())
