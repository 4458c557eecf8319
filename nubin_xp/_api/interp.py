"""interp."""

import math
from typing import Any

import numpy as np

from .._arrays.dtypes import describe, is_wide_integer
from .._arrays.placement import HOST
from .._arrays.typing import Array
from .._calls import operations
from .._calls.columns import moved
from .._calls.one_off import pairing_for, shortcut_for
from .._calls.values import Values, checked_fill
from .._config import settings
from .._engines.interpolation import interp_at, position_in
from .._engines.traced import search_traced, widened
from .._inputs.column import Column, UnreadableError, array_column, host_column
from .._inputs.metadata import in_unit_of
from .._inputs.readers import on_host, read_array, unwrapped
from .._jobs.job import Interpolate
from .._prepare.edges import check_shape, check_sorted, host_edges
from .dropins import (
    Data,
    beside_traced,
    drop_in,
    have_meaning,
    read_edges,
    reconciled,
    unwrapped_edges,
    with_unit,
)

_ALWAYS_CHECKED = 4096  # More knots are checked for order only if the values repay it.
_FLOAT64 = np.dtype(np.float64)
_PLAIN = type(None), float


@drop_in
def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """`numpy.interp`, with no overflow or lost digits on the way, in the library of `x`.

    Examples
    --------
    >>> nb.interp([2, 3], [2, 2, 4], [1, 5, 7])
    array([5., 6.])
    """
    if not (type(x) is type(xp) is type(fp) is np.ndarray):
        x, xp, fp = unwrapped(x, "x"), unwrapped_edges(xp, "xp"), unwrapped_edges(fp, "fp")
    if period is None and (result := _by_shortcut(x, xp, fp, left, right)) is not None:
        return result
    data, knots, values = Data(x, "x"), read_edges(xp, "xp"), read_edges(fp, "fp")
    shape = knots.values.shape
    if shape == values.values.shape == (0,) and 0 in data.shape:  # No value needs a knot.
        knots, values = (host_column(np.zeros(1, each.spec.dtype.host)) for each in (knots, values))
    elif len(shape) != 1 or shape != values.values.shape or not shape[0]:
        _refuse_shapes(knots, values)
    if values.spec.dtype.kind not in "biufc":
        raise UnreadableError(f"fp must hold numbers, not {values.spec.dtype.name}")
    if have_meaning(knots, data):
        knots = reconciled(knots, data, "x")
    if values.metadata is not None:
        left, right = (_in_unit(each, values) for each in (left, right))
    table = values
    if period is not None:
        knots, table = _periodic(data, knots, values, _in_unit(period, data.columns[0]))
        left = right = None
    if table.spec.dtype.kind == "c":
        result = _complex(data, knots, table, left, right)
    else:
        result = _real(data, knots, table, left, right)
    if not data.shape and isinstance(result, np.ndarray):
        result = result[()]
    return result if values.metadata is None else with_unit(result, values)


def _by_shortcut(x: Any, xp: Any, fp: Any, left: Any, right: Any) -> Any:
    """None for all but the plainest calls."""
    if type(fp) is not np.ndarray or fp.dtype.kind not in "biuf" or fp.itemsize > 8:
        return None
    shortcut = shortcut_for(xp, x) if type(left) in _PLAIN and type(right) in _PLAIN else None
    if shortcut is None or fp.shape != xp.shape or not xp.size:
        return None
    if xp.size <= _ALWAYS_CHECKED + x.size and shortcut.order(xp) != 1:
        return None
    return shortcut.curve(xp, x, fp, left, right)


def _refuse_shapes(knots: Column, values: Column) -> None:
    check_shape(tuple(knots.values.shape), "xp")
    check_shape(tuple(values.values.shape), "fp")
    if knots.values.shape != values.values.shape:
        raise ValueError("fp and xp are not of the same length.")
    raise ValueError("array of sample points is empty")


def _in_unit(number: Any, like: Column) -> Any:
    if number is None or type(number) in (int, float):
        return number
    return on_host(in_unit_of(read_array(number, "a constant"), like), "a constant").values[()]


def _real(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    placement, engine, n_values = x.specs[0].placement, settings().engine, math.prod(x.shape)
    pairing, own = pairing_for(knots.spec, x.specs, engine), knots.spec.placement
    if own is not HOST:
        if pairing.is_traced or own.library.carries_gradient(knots.values):
            return _by_search(x, knots, values, left, right)
        knots = on_host(knots, "xp")
        pairing = pairing_for(knots.spec, x.specs, engine)
    is_checked = not pairing.borrows or knots.values.shape[0] <= _ALWAYS_CHECKED + n_values
    if is_checked and pairing.order(knots, "xp") != 1:
        if placement.is_host:
            raise UnreadableError("xp is not in order")  # NumPy gives some answer.
        check_sorted(host_edges(knots, "xp"), "xp")
    if placement.is_host or placement.place == "lazy":
        dtype = _FLOAT64
    elif values.spec.placement.library is not placement.library and values.spec.dtype.kind == "f":
        dtype = placement.widest("float")
    else:
        dtype = None
    job = x.job(pairing.binning(knots, n_values, "left", "left"))
    return operations.interpolate(job, Values(values, None, values), left, right, None, None, dtype)


def _complex(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Any:
    if not x.specs[0].placement.is_host:
        raise TypeError(
            f"fp is complex, which only NumPy interpolates, not {x.specs[0].placement.library.name}"
        )
    table, parts = np.asarray(on_host(values, "fp").values), []
    for part in np.real, np.imag:
        ends = (None if each is None else part(each) for each in (left, right))
        parts.append(_real(x, knots, host_column(part(table)), *ends))
    result = np.asanyarray(parts[0]).astype(np.complex128)
    np.asarray(result).imag = parts[1]  # A product with 1j would turn infinities into NaN.
    return result


def _periodic(x: Data, knots: Column, values: Column, period: Any) -> tuple[Column, Column]:
    """Brings x into one period, and gives the knots there, with one more at each end."""
    if period == 0:
        raise ValueError("period must be a non-zero value")
    if x.is_table or "m" in (x.specs[0].dtype.kind.lower(), knots.spec.dtype.kind.lower()):
        raise UnreadableError("a period takes arrays of numbers")
    period, column = abs(period), x.columns[0].whole()

    def within(own: Column) -> Array:
        placement, array = own.spec.placement, own.values
        with placement.context(), np.errstate(invalid="ignore"):
            if is_wide_integer(own.spec.dtype) and period == int(period) < 2**63:
                array = array % int(period)  # Before it is rounded.
            return placement.xp.astype(array, placement.widest("float")) % float(period)

    wrapped = array_column(within(column), column.mask)
    wrapped.metadata = column.metadata
    x.replace(wrapped)
    placement, xp = knots.spec.placement, knots.spec.placement.xp
    if not placement.library.carries_gradient(knots.values):
        knots, placement, xp = on_host(knots, "xp"), HOST, HOST.xp
    with placement.context():
        points = within(knots)
        order = xp.argsort(points, stable=True)
        points = xp.take(points, order)
        points = xp.concat([points[-1:] - float(period), points, points[:1] + float(period)])
        order = xp.concat([order[-1:], order, order[:1]])
    values = values if placement is HOST else moved(values, placement, "fp")
    own = values.spec.placement
    with own.context():
        return array_column(points), array_column(own.xp.take(values.values, own.move(order, "xp")))


def _by_search(x: Data, knots: Column, values: Column, left: Any, right: Any) -> Array:
    """For knots that are traced, or that need a gradient of their own."""
    if x.is_table:
        raise TypeError("a data frame cannot meet knots that are traced")
    placement, xp, library = (
        knots.spec.placement,
        knots.spec.placement.xp,
        knots.spec.placement.library,
    )
    _, column = beside_traced(knots, x.columns[0], ("xp", "x"))
    with placement.context():
        values, real = moved(values, placement, "fp"), placement.widest("float")
        dtype = values.spec.library_dtype if values.spec.dtype.kind == "f" else real
        points = widened(knots.values, library)
        at = widened(xp.reshape(column.values, (-1,)), library)
        n_edges = xp.full((), points.shape[0], dtype=placement.index_dtype, device=placement.device)
        slots = search_traced(library.detach(points), library.detach(at), "right", library)
        slots = xp.astype(slots, placement.index_dtype)
        is_whole = "f" not in (knots.spec.dtype.kind, column.spec.dtype.kind)
        points, at = (
            xp.astype(each, placement.index_dtype if is_whole else real) for each in (points, at)
        )
        ends = xp.maximum(slots - 1, xp.zeros_like(n_edges)), xp.minimum(slots, n_edges - 1)
        start, end = (library.take(points, each) for each in ends)
        fixed = [library.detach(each) for each in (at, start, end)]
        scale = None
        if not is_whole:
            scale = xp.where(xp.isinf(fixed[2] - fixed[1]), xp.full_like(at, 0.5), xp.ones_like(at))
            slots = xp.where(xp.isnan(at), xp.full_like(slots, -1), slots)
        position = position_in(fixed[0], fixed[1], fixed[2], scale, real, placement)
        if not is_whole:
            # Moving a knot moves the curve as moving x the other way would, by that knot's share.
            share = position.after / position.width
            share = xp.where(xp.isfinite(share), share, xp.zeros_like(share))
            at = at - (1 - share) * _change(start, placement) - share * _change(end, placement)
        left, right = (
            e if e is None else checked_fill(e, describe(dtype), "left").item()
            for e in (left, right)
        )
        sink = Interpolate(values, None, dtype, (left, right, math.nan), True)
        result = interp_at(
            None if is_whole else at, position, slots, n_edges, sink, None, placement
        )
        return xp.reshape(result, column.values.shape)


def _change(array: Array, placement: Any) -> Array:
    """Zeros with the array's gradient."""
    finite = placement.xp.where(placement.xp.isfinite(array), array, placement.xp.zeros_like(array))
    return finite - placement.library.detach(finite)
