"""interp."""

import functools
import math
from typing import Any, overload

import numpy as np

from .._arrays import Array
from .._arrays.dtypes import is_wide_integer
from .._arrays.placement import HOST
from .._dispatch import Strategy, choose_strategy, one_off_binning, order_of, takes_any_order
from .._edges.checks import check_shape, check_sorted, host_edges
from .._engines.native.fast_path import ALWAYS_CHECKED, load_fast_path
from .._inputs.column import PLAIN, Column, UnreadableError, array_column, host_column
from .._inputs.readers import move_to_host, read_array
from .._ops.interp import interpolation_job, validate_ends
from .._ops.rowwise import RowInterpolate, check_rows_in_order, in_rows
from .._pairing.alignment import convert_to_unit_of
from .._pairing.data import Data, move_column
from .._pairing.value_tables import Values
from .._split import map_result
from .._split.dask_graphs import map_rows_lazily
from .dropins import (
    drop_in,
    fill_padding,
    one_column,
    read_edges,
    read_rows,
    read_values,
    reconcile_units,
    to_traced_namespace,
    with_unit,
    wrap_rows,
)
from .one_off import interpolate_in_rows
from .typed import ArrayT, NumPyArray, Scalar


@overload
def interp(
    x: NumPyArray, xp: Any, fp: Any, left: Any = ..., right: Any = ..., period: Any = ...
) -> NumPyArray: ...
@overload
def interp(
    x: Scalar, xp: Any, fp: Any, left: Any = ..., right: Any = ..., period: Any = ...
) -> Any: ...
@overload
def interp(
    x: ArrayT, xp: Any, fp: Any, left: Any = ..., right: Any = ..., period: Any = ...
) -> ArrayT: ...
@overload
def interp(
    x: object, xp: Any, fp: Any, left: Any = ..., right: Any = ..., period: Any = ...
) -> NumPyArray: ...
@drop_in
def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """`numpy.interp`, with no overflow or lost digits on the way, in the library of `x`.

    `xp` and `fp` may be (..., k), with other knots for each row of an x of (..., m). The leading
    axes broadcast, and a row of `xp` may end in NaN.

    Examples
    --------
    >>> nb.interp([2, 3], [2, 2, 4], [1, 5, 7])
    array([5., 6.])
    >>> nb.interp([1, 3], [[0, 2, 4], [0, 2, np.nan]], [0, 10, 30])
    array([[ 5., 20.],
           [ 5., 10.]])
    """
    if period is None:
        if (result := load_fast_path().interp_once(xp, x, fp, left, right)) is not None:
            return result
    data, knots, values = read_values(x, "x"), read_rows(xp, "xp"), read_array(fp, "fp")
    if len(knots.shape) > 1:
        return _by_rows(data, knots, values, left, right, period)
    values = read_edges(values, "fp")
    shape = knots.shape
    if shape == values.shape == (0,) and 0 in data.shape:  # No value needs a knot.
        knots, values = (host_column(np.zeros(1, column.dtype.host)) for column in (knots, values))
    elif len(shape) != 1 or shape != values.shape or not shape[0]:
        _refuse_shapes(knots, values)
    if values.dtype.kind not in "biufc":
        raise UnreadableError(f"fp must hold numbers, not {values.dtype.name}")
    knots, data = reconcile_units(knots, data, "x")
    if values.metadata is not PLAIN:
        left, right = (_in_unit(end, values) for end in (left, right))
    table = values
    if period is not None:
        data, knots, table = _periodic(data, knots, values, _in_unit(period, data.columns[0]))
        left = right = None
    if table.dtype.kind == "c":
        result = _complex(data, knots, table, left, right)
    else:
        result = _real(data, knots, table, left, right)
    if not data.shape and isinstance(result, np.ndarray):
        result = result[()]
    return with_unit(result, values)


def _by_rows(x: Data, knots: Column, values: Column, left: Any, right: Any, period: Any) -> Any:
    if period is not None:
        raise ValueError(f"period needs a 1-D xp, but it has shape {knots.shape}")
    if values.shape[-1:] != knots.shape[-1:] or not knots.shape[-1]:
        raise ValueError(
            "xp and fp must have rows of one length, which are not empty, "
            f"but have shapes {knots.shape} and {values.shape}"
        )
    if values.dtype.kind not in "biuf":
        raise TypeError(f"fp must hold real numbers if xp has rows, not {values.dtype.name}")
    knots, x = reconcile_units(knots, one_column(x, "x"), "x")
    if values.metadata is not PLAIN:
        left, right = (_in_unit(end, values) for end in (left, right))
    columns = [x.columns[0], knots, values]
    if any(column.placement.is_lazy for column in columns):
        validate_ends(left, right, None, dtype := np.dtype(np.float64))
        by_block = functools.partial(interp, left=left, right=right)
        return with_unit(map_rows_lazily(by_block, columns, dtype), values)
    check_rows_in_order(knots, "xp")
    column, knots, table = in_rows(
        columns[0], [knots, fill_padding(values, "fp")], ["x", "xp", "fp"]
    )
    placement = column.placement
    is_own = table.dtype.kind == "f" and not values.placement.is_host
    dtype = table.spec.library_dtype if is_own else placement.widest("float")
    op = RowInterpolate(knots, table, dtype, *validate_ends(left, right, None, dtype)[:2])
    return with_unit(wrap_rows(x, column, interpolate_in_rows(column, op)), values)


def _refuse_shapes(knots: Column, values: Column) -> None:
    check_shape(tuple(knots.shape), "xp")
    check_shape(tuple(values.shape), "fp")
    if knots.shape != values.shape:
        raise ValueError("fp and xp are not of the same length.")
    raise ValueError("array of sample points is empty")


def _in_unit(number: Any, like: Column) -> Any:
    """A bare number is in the unit of `like`, unless pint takes it for a dimensionless one."""
    is_pint = like.metadata.converter and like.metadata.converter.package == "pint"
    if number is None or (type(number) in (int, float) and not is_pint):
        return number
    return move_to_host(
        convert_to_unit_of(read_array(number, "a constant"), like), "a constant"
    ).values[()]


def _real(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    if choose_strategy(knots, x) is Strategy.TRACED_SEARCH or knots.carries_gradient():
        return _by_search(x, knots, values, left, right)
    placement, given, knots = x.placement, knots, move_to_host(knots, "xp")
    is_few = knots.shape[0] <= ALWAYS_CHECKED + math.prod(x.shape)
    if (is_few or not takes_any_order(knots, x)) and order_of(knots, "xp") != 1:
        if placement.is_host:
            raise UnreadableError("xp is not in order")  # NumPy gives some answer.
        check_sorted(host_edges(knots, "xp"), "xp")
    if placement.library.compiler and placement.place == "device" and not x.is_frame:
        if given.placement is values.placement is placement:  # One program serves any knots.
            return _by_search(x, given, values, left, right)
    is_foreign = values.placement.library is not placement.library and values.dtype.kind == "f"
    dtype = placement.widest("float") if placement.is_host or is_foreign else None
    if placement.is_lazy:
        dtype = np.dtype(np.float64)
    binnings = (one_off_binning(knots, x, choose_strategy(knots, x), "left"),) * len(x.columns)
    table = Values(values, None, values)
    return map_result(interpolation_job(binnings, x, table, left, right, dtype=dtype))


def _complex(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    if not x.placement.is_host:
        raise TypeError(
            f"fp is complex, which only NumPy interpolates, not {x.placement.library.name}"
        )
    table, parts = np.asarray(move_to_host(values, "fp").values), []
    for part in np.real, np.imag:
        ends = (None if end is None else part(end) for end in (left, right))
        parts.append(_real(x, knots, host_column(part(table)), *ends))
    result = np.asanyarray(parts[0]).astype(np.complex128)
    np.asarray(result).imag = parts[1]  # A product with 1j would turn infinities into NaN.
    return result


def _periodic(x: Data, knots: Column, values: Column, period: Any) -> tuple[Data, Column, Column]:
    """Brings x into one period, and gives the knots there, with one more at each end."""
    if period == 0:
        raise ValueError("period must be a non-zero value")
    if x.is_frame or "m" in (x.specs[0].dtype.kind.lower(), knots.dtype.kind.lower()):
        raise UnreadableError("a period takes arrays of numbers")
    period, column = abs(period), x.columns[0].to_one_array()

    def within(numbers: Column) -> Array:
        placement, array = numbers.placement, numbers.values
        with placement.context(), np.errstate(invalid="ignore"):
            if is_wide_integer(numbers.dtype) and period < 2**63 and period == int(period):
                array = array % int(period)  # Before it is rounded.
            return placement.xp.astype(array, placement.widest("float")) % float(period)

    x = Data([array_column(within(column), column.mask, column.metadata)])
    placement, xp = knots.placement, knots.placement.xp
    if not placement.library.carries_gradient(knots.values):
        knots, placement, xp = move_to_host(knots, "xp"), HOST, HOST.xp
    with placement.context():
        points = within(knots)
        order = xp.argsort(points, stable=True)
        points = xp.take(points, order)
        points = xp.concat([points[-1:] - float(period), points, points[:1] + float(period)])
        order = xp.concat([order[-1:], order, order[:1]])
    values = values if placement is HOST else move_column(values, placement, "fp")
    with values.placement.context():
        table = values.placement.xp.take(values.values, values.placement.move(order, "xp"))
    return x, array_column(points), array_column(table)


def _by_search(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Array:
    """For knots that are traced, or that need a gradient of their own."""
    placement, xp = knots.placement, knots.placement.xp
    column = to_traced_namespace(knots, x, "x")
    with placement.context():
        values, real = move_column(values, placement, "fp"), placement.widest("float")
        dtype = values.spec.library_dtype if values.dtype.kind == "f" else real
        at, points, values = (c.map_arrays(_as_one_row) for c in (column, knots, values))
        op = RowInterpolate(points, values, dtype, *validate_ends(left, right, None, dtype)[:2])
        return xp.reshape(interpolate_in_rows(at, op), column.shape)


def _as_one_row(xp: Any, array: Array) -> Array:
    return xp.reshape(array, (1, -1))
