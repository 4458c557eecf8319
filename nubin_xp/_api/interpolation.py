"""The drop-in for `numpy.interp`."""

import functools
import math
from collections.abc import Hashable
from typing import Any, overload

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import is_wide_integer
from .._arrays.placement import HOST, Placement
from .._dispatch import (
    Strategy,
    choose_strategy,
    execute,
    find_sort_direction,
    make_one_off_binning,
)
from .._edges.checks import check_shape
from .._engines.native.fast_path import load_fast_path
from .._inputs.column import Column, UnreadableError, array_column, host_column
from .._inputs.readers import move_to_host, read_array
from .._ops import Job
from .._ops.interp import interpolation_job, validate_constants
from .._ops.rowwise import RowInterpolate, pair_rows, validate_row_order
from .._pairing.alignment import align_rows, convert_option, convert_to_unit_of
from .._pairing.data import Data, move_column
from .._pairing.value_tables import Values
from .._split import run_elementwise
from .._split.dask_graphs import map_rows_lazily
from .._split.xarray_dims import interpolate_along_dim
from .dropins import (
    drop_in,
    fill_padding,
    read_edges,
    read_rows,
    read_values,
    reconcile_units,
    to_single_array,
    with_unit,
    wrap_rows,
)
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
@overload
def interp(
    x: Any, xp: Any, fp: Any, left: Any = ..., right: Any = ..., period: Any = ..., *, dim: Hashable
) -> Any: ...
@drop_in
def interp(
    x: Any,
    xp: Any,
    fp: Any,
    left: Any = None,
    right: Any = None,
    period: Any = None,
    *,
    dim: Hashable = None,
) -> Any:
    """Interpolate as `numpy.interp` does, with no overflow or lost digits, in the library of `x`.

    Parameters
    ----------
    x : array_like
        The points to interpolate at. If `xp` or `fp` has rows, it is (..., m).
    xp, fp : array_like
        The knots, in increasing or decreasing order, and their values. Either may be (..., k),
        and the leading axes broadcast. A row of `xp` may begin or end in NaN, which is padding.
    left, right : scalar, optional
        The results below the least knot and above the greatest. By default, their values.
    period : scalar, optional
        The period of x. The knots must be 1-D, and may then be in any order.
    dim : hashable, optional
        The dimension of the DataArrays `xp` and `fp` to interpolate along. The result is a
        DataArray with their other dimensions, and then the new ones of x.

    Examples
    --------
    >>> nb.interp([2, 3], [2, 2, 4], [1, 5, 7])
    array([5., 6.])
    >>> nb.interp([1, 3], [[4, 2, 0], [0, 2, np.nan]], [0, 10, 30])
    array([[20.,  5.],
           [ 5., 10.]])
    """
    if dim is not None:
        by_row = functools.partial(
            _interpolate, left=left, right=right, period=period, in_rows=True
        )
        return interpolate_along_dim(by_row, x, xp, fp, dim)
    if period is None:
        if (result := load_fast_path().interp_once(xp, x, fp, left, right)) is not None:
            return result
    return _interpolate(x, xp, fp, left, right, period)


def _interpolate(
    x: Any, xp: Any, fp: Any, left: Any, right: Any, period: Any, in_rows: bool = False
) -> Any:
    """Read and pair the arguments, and interpolate. `in_rows` takes even 1-D knots for a row."""
    data, values = read_values(x, "x"), read_array(fp, "fp")
    in_rows = in_rows or len(values.shape) > 1
    knots = fill_padding(read_array(xp, "xp"), "xp") if in_rows else read_rows(xp, "xp")
    in_rows = in_rows or len(knots.shape) > 1
    if in_rows:
        data, knots, values = _validate_and_align_rows(data, knots, values, period)
    else:
        knots, values = _validate_curve(data, knots, read_edges(values, "fp"))
    knots, data = reconcile_units(knots, data, "x")
    left, right = _convert_constant(left, values, "left"), _convert_constant(right, values, "right")
    table = values
    if period is not None:
        like = data.columns[0] if data.columns[0].metadata.converter else knots
        period = _convert_constant(period, like, "period")
        data, knots, table = _wrap_into_period(data, knots, values, period)
        left = right = None
    if in_rows:
        return with_unit(_interpolate_rows(data, knots, table, left, right), values)
    interpolate = _interpolate_complex if table.dtype.kind == "c" else _interpolate_curve
    result = interpolate(data, knots, table, left, right)
    is_scalar = not data.shape and isinstance(result, np.ndarray)
    return with_unit(result[()] if is_scalar else result, values)


def _validate_and_align_rows(
    x: Data, knots: Column, values: Column, period: Any
) -> tuple[Data, Column, Column]:
    """Check knots and values that have rows, and align any named dimensions with those of x."""
    x, values = to_single_array(x, "x"), fill_padding(values, "fp")
    _, knots, values = align_rows(x.columns[0], [knots, values], ["x", "xp", "fp"])
    if period is not None and len(knots.shape) > 1:
        raise ValueError(f"period needs a 1-D xp, but it has shape {knots.shape}")
    if values.shape[-1:] != knots.shape[-1:] or not knots.shape[-1]:
        raise ValueError(
            "xp and fp must have rows of one length, which are not empty, "
            f"but have shapes {knots.shape} and {values.shape}"
        )
    if values.dtype.kind not in "biuf":
        raise TypeError(f"fp must hold real numbers if there are rows, not {values.dtype.name}")
    return x, knots, values


def _validate_curve(x: Data, knots: Column, values: Column) -> tuple[Column, Column]:
    """Check 1-D knots and values, and return them with at least one entry."""
    check_shape(knots.shape, "xp")
    check_shape(values.shape, "fp")
    if knots.shape != values.shape:
        raise ValueError("fp and xp are not of the same length.")
    if values.dtype.kind not in "biufc":
        raise UnreadableError(f"fp must hold numbers, not {values.dtype.name}")
    if knots.metadata.dims and values.metadata.dims:  # Their coordinates must agree.
        align_rows(host_column(np.empty(0)), [knots, values], ["x", "xp", "fp"])
    if knots.shape[0]:
        return knots, values
    if 0 not in x.shape:
        raise ValueError("array of sample points is empty")
    return host_column(np.zeros(1, knots.dtype.host)), host_column(np.zeros(1, values.dtype.host))


def _convert_constant(number: Any, like: Column, argument: str) -> Any:
    """Convert an option into the unit of `like`. To pint, a bare number is dimensionless."""
    unit = like.metadata.converter
    if unit and unit.package == "pint" and type(number) in (int, float):
        return convert_to_unit_of(read_array(number, argument), like).values[()]
    return convert_option(number, like, argument)


def _choose_result_dtype(placement: Placement, values: Column) -> LibraryDType:
    """Return float64 as NumPy does, unless the values are floats of another library, like x."""
    if placement.is_host or placement.is_lazy:
        return np.dtype(np.float64)
    is_own = values.placement.library is placement.library and values.dtype.kind == "f"
    return values.spec.library_dtype if is_own else placement.widest("float")


def _interpolate_rows(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    """Interpolate with no table: in rows, or among knots that are traced or need a gradient."""
    columns = [to_single_array(x, "x").columns[0], knots, values]
    if any(column.placement.is_lazy for column in columns):
        validate_constants(left, right, None, values, dtype := np.dtype(np.float64))
        by_block = functools.partial(
            _interpolate, left=left, right=right, period=None, in_rows=True
        )
        return map_rows_lazily(by_block, columns, dtype)
    column, rows, table = pair_rows(columns[0], columns[1:], ["x", "xp", "fp"])
    placement = column.placement
    if placement.library.compiler or not placement.is_on_cpu or 0 in column.shape:
        validate_row_order(knots, "xp")  # The operation would not be able to raise.
    dtype = _choose_result_dtype(placement, values)
    op = RowInterpolate(rows, table, dtype, *validate_constants(left, right, None, table, dtype))
    result = execute(Job((), Data([Column(column.values, column.spec)]), op))
    if column.mask is not None:
        result = np.where(column.mask, np.nan, result)
    return wrap_rows(x, column, result)


def _interpolate_curve(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    """Interpolate real values between 1-D knots."""
    placement = x.placement
    if choose_strategy(knots, x) is Strategy.TRACED_SEARCH or knots.carries_gradient():
        return _interpolate_rows(x, knots, values, left, right)
    given, knots = knots, move_to_host(knots, "xp")
    direction = find_sort_direction(knots, "xp")
    order = None if direction else validate_row_order(knots, "xp")
    if placement.library.compiler and placement.place == "device" and not x.is_frame:
        if given.placement is values.placement is placement:  # One program serves any knots.
            return _interpolate_rows(x, given, values, left, right)
    first, stop = 0, knots.shape[0]
    if order is not None:  # They are padded.
        first, stop = int(order.first[0]), int(order.first[0] + order.n_knots[0])
        direction = -1 if order.is_falling[0] else 1
        if first == stop:
            raise ValueError("xp must hold a knot, but is all NaN or NaT")
        if placement.is_host or placement.is_lazy:  # To NumPy, NaN is a knot that is unknown.
            is_unknown = (first > 0, stop < knots.shape[0])[::direction]
            left = math.nan if left is None and is_unknown[0] else left
            right = math.nan if right is None and is_unknown[1] else right
    if order is not None or direction == -1:
        knots, values = (_take_rising(column, first, stop, direction) for column in (knots, values))
    binnings = (make_one_off_binning(knots, x, choose_strategy(knots, x), "left"),) * len(x.columns)
    table, dtype = Values(values, None, values), _choose_result_dtype(placement, values)
    return run_elementwise(interpolation_job(binnings, x, table, left, right, dtype=dtype))


def _take_rising(column: Column, first: int, stop: int, direction: int) -> Column:
    """Return the entries from `first` to `stop`, reversed if the direction is -1."""
    with column.placement.context():
        column = column.slice_rows(first, stop)
        return column if direction == 1 else column.map_arrays(lambda xp, array: xp.flip(array))


def _interpolate_complex(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    if not x.placement.is_host:
        raise TypeError(
            f"fp is complex, which only NumPy interpolates, not {x.placement.library.name}"
        )
    table, parts = np.asarray(move_to_host(values, "fp").values), []
    for part in np.real, np.imag:
        ends = (None if end is None else part(end) for end in (left, right))
        parts.append(_interpolate_curve(x, knots, host_column(part(table)), *ends))
    result = np.asanyarray(parts[0]).astype(np.complex128)
    np.asarray(result).imag = parts[1]  # A product with 1j would turn infinities into NaN.
    return result


def _wrap_into_period(
    x: Data, knots: Column, values: Column, period: Any
) -> tuple[Data, Column, Column]:
    """Bring x into one period, and return the knots there, with one more at each end."""
    if period == 0:
        raise ValueError("period must be a non-zero value")
    if x.is_frame or "m" in (x.specs[0].dtype.kind.lower(), knots.dtype.kind.lower()):
        raise UnreadableError("a period takes arrays of numbers")
    period, column = abs(period), x.columns[0].to_one_array()

    def wrap(numbers: Column) -> Array:
        placement, array = numbers.placement, numbers.values
        with placement.context(), np.errstate(invalid="ignore"):
            if is_wide_integer(numbers.dtype) and period < 2**63 and period == int(period):
                array = array % int(period)  # Before it is rounded.
            real = placement.widest("float")
            divisor = placement.library.full((), float(period), real, placement.device)
            return placement.xp.astype(array, real) % divisor

    x = Data([array_column(wrap(column), column.mask, column.metadata)])
    placement, xp = knots.placement, knots.placement.xp
    if placement.is_readable and not knots.carries_gradient():
        knots, placement, xp = move_to_host(knots, "xp"), HOST, HOST.xp
    with placement.context():
        points = wrap(knots)
        if placement is HOST and xp.any(xp.isnan(points)):
            raise ValueError("with a period, xp must be finite, so it can have no padding")
        order = xp.argsort(points, stable=True)
        points = xp.take(points, order)
        points = xp.concat([points[-1:] - float(period), points, points[:1] + float(period)])
        order = xp.concat([order[-1:], order, order[:1]])
    values = values if placement is HOST else move_column(values, placement, "fp")
    with values.placement.context():
        table = values.placement.xp.take(values.values, values.placement.move(order, "xp"), axis=-1)
    return x, array_column(points), array_column(table)
