"""`searchsorted` and `interp` with other edges in each row. No table would repay its building.

The edges are (..., k) and the values (..., m), and their leading axes broadcast.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import check_ordered, describe, exact_cast
from .._arrays.library import Library, Side
from .._arrays.placement import Placement, to_host
from .._config import settings
from .._edges.checks import MAX_EDGES
from .._edges.times import are_comparable, common_unit
from .._engines import native
from .._engines.composed import rows as composed
from .._engines.native import rows as compiled
from .._engines.native.views import from_numpy_like, is_viewable, view_of
from .._inputs.column import Column, array_column, host_column
from .._inputs.readers import move_to_host
from .._ops.maps import Interpolate
from .._pairing.data import move_column


def lazily(function: Callable[..., Any], columns: list[Column], dtype: LibraryDType) -> Any:
    """``function(x, *others)`` for each block of rows."""
    da, x = sys.modules["dask.array"], columns[0]
    arrays: list[Any] = [c.values if c.placement.is_lazy else _as_one_chunk(c) for c in columns]
    ndim = max(array.ndim for array in arrays)
    operands = [
        arrays[0] if x.shape else arrays[0][None],
        tuple(range(ndim - max(len(x.shape), 1), ndim)),
    ]
    for array in arrays[1:]:  # Their last axis is one that the result lacks.
        operands += [array, (*range(ndim - array.ndim, ndim - 1), ndim)]
    meta = np.empty((0,) * ndim, dtype)
    result = da.blockwise(function, tuple(range(ndim)), *operands, meta=meta, concatenate=True)
    result = result if x.shape else result[..., 0]
    is_computed = any(column.metadata.result == "computed" for column in columns)
    return result.compute() if is_computed else result  # xarray's lazy data gives NumPy arrays.


def _as_one_chunk(column: Column) -> Any:
    column = move_to_host(column, "an array")
    array: Any = np.array(column.values)
    array = array if column.mask is None else np.ma.MaskedArray(array, column.mask)
    return sys.modules["dask.array"].from_array(array, chunks=-1)


def in_rows(x: Column, others: list[Column], arguments: list[str]) -> list[Column]:
    """On one device, and with the same leading axes. The first of the others holds the edges."""
    columns = [x if x.shape else x.map_arrays(lambda xp, array: array[None]), *others]
    for column, argument in zip(columns[:2], arguments, strict=False):
        check_ordered(column.dtype, argument)
    if not are_comparable(others[0].dtype.host, x.dtype.host):
        raise TypeError(
            f"{arguments[0]} of {x.dtype.host} cannot be compared with edges of "
            f"{others[0].dtype.host}"
        )
    if (k := others[0].shape[-1]) > MAX_EDGES:
        raise ValueError(f"{arguments[1]} has {k} entries in a row, and the limit is 2**27")
    leading = {column.shape[:-1] for column in columns}
    try:
        shape = np.broadcast_shapes(*leading) if len(leading) > 1 else leading.pop()
    except ValueError:
        shapes = " and ".join(f"{a} {c.shape}" for a, c in zip(arguments, columns, strict=True))
        raise ValueError(f"all axes but the last must broadcast, but they are {shapes}") from None
    foreign = [c.placement for c in columns if not c.placement.is_host]
    placement = foreign[0] if foreign else x.placement
    if x.mask is not None and foreign:
        raise TypeError(f"{arguments[0]} is masked, which {placement.library.name} cannot follow")
    if x.dtype.kind in "mM":
        columns[:2] = _in_one_unit(columns[:2], arguments)

    def prepared(column: Column, argument: str, is_exact: bool) -> Column:
        column = move_to_host(column, argument) if column.dtype.swapped else column
        with placement.context():
            column = move_column(column, placement, argument, exactly=is_exact)
            if column.shape[:-1] == shape:
                return column
            return column.map_arrays(lambda xp, a: xp.broadcast_to(a, (*shape, a.shape[-1])))

    return list(map(prepared, columns, arguments, (True, True, False)))


def _in_one_unit(columns: list[Column], arguments: list[str]) -> list[Column]:
    unit = common_unit(*(column.dtype.host for column in columns))

    def in_unit(column: Column, argument: str) -> Column:
        if (times := exact_cast(np.asarray(column.values), unit)) is None:
            raise ValueError(f"{argument} holds times that {unit} cannot hold")
        return host_column(times, column.mask)

    return list(map(in_unit, columns, arguments))


def for_kernel(columns: list[Column]) -> list[Column] | None:
    """The columns as the native kernels can read them, if they can and may."""
    engine = settings().engine
    if all(is_viewable(column.spec) for column in columns):
        columns = list(map(view_of, columns))
    if engine in ("auto", "native") and all(native.serves(column.spec) for column in columns):
        return columns
    if engine in ("native", "cuda"):
        raise RuntimeError(f"engine {engine!r} cannot serve this call: the edges differ by row")
    return None


def _by_arrays(function: Callable[..., Array], columns: list[Column], *options: Any) -> Array:
    """``function(*arrays, *options, placement)``, with the leading axes as one."""
    placement = next((c for c in columns if c.placement.is_traced), columns[0]).placement
    program = _program(function, placement, tuple(map(repr, options)), *options)
    with placement.context(), np.errstate(all="ignore"):
        return program(*(column.values for column in columns))


@functools.lru_cache(maxsize=64)
def _program(
    function: Callable[..., Array], placement: Placement, texts: tuple[str, ...], *options: Any
) -> Callable[..., Array]:
    """`texts` tell apart the options that are equal, like the two zeros."""
    xp, library = placement.xp, placement.library

    def program(*arrays: Array) -> Array:
        flat = [xp.reshape(a, (math.prod(a.shape[:-1]), a.shape[-1])) for a in arrays]
        return xp.reshape(function(*flat, *options, placement), arrays[0].shape)

    return _compiled(program, library)


def _compiled(program: Callable[..., Array], library: Library) -> Callable[..., Array]:
    if library.jit is None or library.distribute is None:
        return program
    return functools.partial(_distributed, library.distribute, library.jit(program))


def _distributed(distribute: Any, program: Callable[..., Array], *arrays: Array) -> Array:
    return distribute(program, list(arrays), True)


def _nothing(x: Column, dtype: LibraryDType) -> Array:
    with x.placement.context():
        return x.placement.library.zeros(x.shape, dtype, x.placement.device)


def search(x: Column, edges: Column, side: Side) -> Array:
    """For columns from `in_rows`. A masked value is NaN."""
    placement, k = x.placement, edges.shape[-1]
    if k == 0 or 0 in x.shape:
        return _nothing(x, placement.index_dtype)
    slots: Any
    if plain := for_kernel([x, edges]):
        dtype = placement.index_dtype
        slots, _ = compiled.search(plain[1], plain[0], side == "right", dtype, settings())
        slots = slots if plain[0] is x else from_numpy_like(slots, x)
    else:
        slots = _by_arrays(composed.search, [x, edges], side)
    if x.mask is None:
        return slots
    array = np.asarray(edges.values)
    return np.where(x.mask, k if side == "right" else (array == array).sum(-1)[..., None], slots)


def interpolate(x: Column, knots: Column, op: Interpolate) -> Array:
    """For columns from `in_rows`, among which are the sink's values."""
    columns = [x, knots, op.values]
    has_gradient = any(column.carries_gradient() for column in columns)
    is_usual = describe(op.dtype).itemsize in (4, 8) and not _mixes_signs(x, knots)
    if 0 in x.shape and not has_gradient:
        return _nothing(x, op.dtype)
    result: Any
    if is_usual and not has_gradient and (plain := for_kernel(columns)):
        result = compiled.interpolate(plain[1], plain[0], op._replace(values=plain[2]), settings())
        result = result if plain[0] is x else from_numpy_like(result, x)
    else:
        if native.serves(x.spec) and native.serves(knots.spec):  # It may still find the slots.
            columns.append(array_column(search(x, knots, "right")))
        options = op.dtype, op.left, op.right, has_gradient
        result = _by_arrays(_interpolate_by_arrays, columns, options)
    return result if x.mask is None else np.where(x.mask, np.nan, result)


def _mixes_signs(x: Column, knots: Column) -> bool:
    """The distance between a uint64 and a negative number may need 65 bits."""
    return "uint64" in (x.dtype.name, knots.dtype.name) and "i" in (x.dtype.kind, knots.dtype.kind)


def _interpolate_by_arrays(x: Array, knots: Array, values: Array, *rest: Any) -> Array:
    *slots, (dtype, left, right, has_gradient), placement = rest
    flat = Column(placement.xp.reshape(values, (-1,)), placement.spec(values.dtype))
    found = slots[0] if slots else composed.search(x, knots, "right", placement)
    op = Interpolate(flat, None, dtype, left, right)
    return composed.interpolate(x, knots, found, op, placement, has_gradient)


def check_rows_in_order(knots: Column, argument: str) -> None:
    """Only on the CPU, since a device would have to wait."""
    if not knots.placement.is_on_cpu:
        return
    array = to_host(knots.values)
    following = array[..., 1:]
    if not (is_in_order := (array[..., :-1] <= following) | (following != following)).all():
        *row, i = map(int, np.unravel_index(is_in_order.argmin(), is_in_order.shape))
        places = [f"{argument}{[*row, at]} = {array[*row, at]}" for at in (i + 1, i)]
        raise ValueError(
            f"each row of {argument} must be non-decreasing, with any NaN at its end, "
            f"but {places[0]} follows {places[1]}"
        )
