"""Turns what users pass as edges into a checked, read-only NumPy array."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import EXACT_IN_FLOAT64, as_integer, check_ordered
from .._arrays.placement import library_of, to_host
from .._inputs.column import PLAIN, Column, Metadata, host_column
from .._inputs.readers import move_to_host, read_array
from .._inputs.sequences import exact_array
from .._warn import warn
from .times import as_ticks

Closed: TypeAlias = Literal["left", "right"]
MAX_EDGES = 2**27
MAX_CELLS = 2**28
_REALS = numbers.Real, np.bool_
_COMPARED_AT_ONCE, _HASHED = 2**16, 64
_MAX_MESSAGE = 160


def shorten(cause: object) -> str:
    """Return the text for a message, with its middle cut out if it quotes a huge input."""
    text, half = str(cause), _MAX_MESSAGE // 2
    return text if len(text) <= _MAX_MESSAGE else f"{text[:half]} ... {text[-half:]}"


def validate_closed(closed: Any) -> Closed:
    if not isinstance(closed, str) or closed not in ("left", "right"):
        raise ValueError(f"closed must be 'left' or 'right', not {closed!r}")
    return "left" if closed == "left" else "right"


def validate_flag(flag: Any, argument: str) -> bool:
    if not isinstance(flag, (bool, np.bool_)):
        raise TypeError(f"{argument} must be True or False, not {flag!r}")
    return bool(flag)


def validate_cells(cells: Any) -> int | None:
    if cells is None:
        return None
    if not 1 <= as_integer(cells, "cells") <= MAX_CELLS:
        raise ValueError(f"cells must be from 1 to 2**28, not {cells}")
    return int(cells)


def validate_edges(edges: Any, argument: str = "edges") -> tuple[HostArray, Metadata]:
    """Return a checked, read-only copy of the edges, and their unit or zone."""
    if isinstance(edges, np.ndarray) and edges.dtype.kind in "mM":
        _check_time_unit(edges, argument)
    is_list = isinstance(edges, (list, tuple, range))
    column = _read_edge_list(edges, argument) if is_list else read_array(edges, argument)
    return readonly_edges(column, argument), column.metadata.stored()


def _check_time_unit(edges: HostArray, argument: str) -> None:
    """Refuse dates with no unit, and steps of no length: NumPy crashes on comparing that dtype."""
    unit, multiple = np.datetime_data(edges.dtype)
    if multiple < 1 or (unit == "generic" and edges.dtype.kind == "M" and edges.size):
        raise ValueError(f"{argument} must count a unit of time, but has dtype {edges.dtype.name}")


def readonly_edges(column: Column, argument: str) -> HostArray:
    """Check that the edges are sorted, and return a copy that cannot be made writable."""
    array = host_edges(column, argument)
    check_sorted(array, argument)
    warn_of_lost_gradient(column.values)
    return np.frombuffer(array.tobytes(), array.dtype)


def warn_of_lost_gradient(*edges: Any) -> None:
    for part in edges:
        if (library := library_of(part)) and library.carries_gradient(part):
            return warn(
                "edges require a gradient, but bins copy them, so they get none; to train them use "
                "nb.interp(x, edges, values), or else pass edges.detach()",
                UserWarning,
            )


def host_edges(column: Column, argument: str) -> HostArray:
    """Return the edges as a 1-D NumPy array, with no check of their order."""
    check_ordered(column.dtype, argument)
    check_shape(tuple(column.shape), argument)
    placement = column.placement
    if placement.is_traced and not placement.library.is_mutable(column.values):
        raise TypeError(f"{argument} must be concrete: prepare the bins outside the traced code")
    column = move_to_host(column, argument)
    check_unmasked(column, argument)
    return np.asarray(column.values)


def check_unmasked(edges: Column, argument: str) -> None:
    if edges.mask is not None and edges.mask.any():
        raise ValueError(
            f"{argument} must not be masked or null, but {argument}[{edges.mask.argmax()}] is"
        )


def check_shape(shape: tuple[int, ...], argument: str) -> None:
    if len(shape) != 1:
        raise ValueError(f"{argument} must be 1-D, but has shape {shape}")
    if shape[0] > MAX_EDGES:
        raise ValueError(f"{argument} has {shape[0]} entries, and the limit is 2**27")


def check_length(items: Any, argument: str) -> None:
    """Refuse a sequence past the limit before it is read. A range may be too long for `len`."""
    if isinstance(items, range) and items:
        check_shape(((items[-1] - items[0]) // items.step + 1,), argument)
    elif isinstance(items, (list, tuple)):
        check_shape((len(items),), argument)


def _read_edge_list(items: Sequence[Any], argument: str) -> Column:
    """Read a list of edges. Numbers take the first of int64, uint64 and float64 that holds all."""
    check_length(items, argument)
    types = set(map(type, items))
    if types <= {int, float}:
        return host_column(_read_python_numbers(items, types, argument))
    if types & {list, tuple}:
        raise ValueError(f"{argument} must be 1-D, but holds sequences")
    if any(hasattr(cls, "ndim") and not issubclass(cls, np.generic) for cls in types):
        column = read_array(items, argument)
        warn_of_lost_gradient(*items)
        if column.metadata is not PLAIN or column.values.ndim != 1:
            return column
        items = [to_host(item)[()] if library_of(item) else item for item in items]
        types = set(map(type, items))
    are_alike = len(types) == 1 and issubclass(next(iter(types)), np.generic)
    are_reals = np.timedelta64 not in types and all(issubclass(cls, _REALS) for cls in types)
    if are_alike or not are_reals:
        return read_array(items, argument)
    return host_column(exact_array(items, argument))


def _read_python_numbers(items: Sequence[Any], types: set[type], argument: str) -> HostArray:
    """Return what `exact_array` does, but look at each number only if some are huge."""
    limit = EXACT_IN_FLOAT64 if len(types) > 1 else 2**63
    if types == {float} and not all(map(float.is_integer, items)):
        return np.fromiter(items, np.float64, len(items))
    if not max(map(abs, items), default=0) < limit:
        return exact_array(items, argument)
    is_whole = len(types) < 2 or all(map(float.is_integer, map(float, items)))
    return np.fromiter(items, np.int64 if is_whole else np.float64, len(items))


def is_sorted(edges: HostArray) -> bool:
    """Return whether the edges are non-decreasing, with no NaN."""
    if edges.size < 2:
        return edges.size == 0 or bool(edges[0] == edges[0])
    in_order = edges[:-1] <= edges[1:]
    return bool(in_order[in_order.argmin()])  # On short arrays, `all` takes several times as long.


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


def are_equal(first: HostArray, second: HostArray) -> bool:
    """Return whether two arrays of edges hold the same numbers or times, in any dtypes."""
    if first.size != second.size or first.dtype == second.dtype:
        return np.array_equal(first, second)
    parts = (slice(at, at + _COMPARED_AT_ONCE) for at in range(0, first.size, _COMPARED_AT_ONCE))
    return all(_to_exact_values(first[part]) == _to_exact_values(second[part]) for part in parts)


def edges_hash(edges: HostArray) -> int:
    """Hash a few of the edges, so that arrays for which `are_equal` holds hash alike."""
    return hash((edges.size, _to_exact_values(edges[:: edges.size // _HASHED + 1])))


def _to_exact_values(edges: HostArray) -> Hashable:
    if edges.dtype.kind in "mM" and edges.size:
        base, ticks = as_ticks(edges)
        return edges.dtype.kind, base, tuple(ticks)
    if edges.dtype.itemsize > 8:
        return tuple(_to_fraction(edge) for edge in edges)
    return tuple(edges.tolist())


def _to_fraction(edge: Any) -> Hashable:
    if not np.isfinite(edge):
        return float(edge)
    from fractions import Fraction  # Slow to import, and rarely needed.

    return Fraction(*edge.as_integer_ratio())
