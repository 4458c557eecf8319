"""Search and interpolation among edges that no table is built for.

Those are other edges in each row, (..., k) against values of (..., m), and edges that the host
cannot read, such as a JIT's tracers. NaN and NaT pad a row. Knots may need a gradient.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, ArrayT, LibraryDType, Namespace
from .._arrays.dtypes import check_ordered, describe, exact_cast
from .._arrays.library import Library, Side
from .._arrays.placement import HOST, Placement, to_host
from .._edges.checks import MAX_EDGES
from .._edges.times import NAT, are_comparable, common_unit
from .._inputs.column import Column, host_column
from .._inputs.readers import move_to_host
from .._pairing.data import Data, move_column
from . import Job, Primitives, arrays_of
from .interp import (
    Pieces,
    SegmentBounds,
    choose_working_dtype,
    compute_once,
    evaluate_lines,
    make_lines_between,
    measure_segment_offsets,
)


class RowSearch(NamedTuple):
    """Writes each value's slot among the edges of its row. As in NumPy, NaN sorts last."""

    edges: Column
    side: Side
    dtype: LibraryDType

    @property
    def is_differentiable_in_x(self) -> bool:
        return False

    def operands(self) -> list[Column]:
        return [self.edges]

    def compute(self, job: "Job[RowSearch]", primitives: Primitives) -> Array:
        xp, library, k = job.placement.xp, job.placement.library, self.edges.shape[-1]
        (x, is_missing), (edges, is_padding) = (
            _move_missing_last(library.detach(array), library) for array in arrays_of(job)
        )
        slots = search_traced(edges, x, self.side, library)
        n_edges: Any = k
        if is_padding is not None:
            is_edge = xp.astype(~is_padding, slots.dtype)
            n_edges = xp.sum(is_edge, axis=-1, dtype=slots.dtype, keepdims=True)
            slots = xp.minimum(slots, n_edges)
        if is_missing is not None:
            slots = xp.where(is_missing, n_edges if self.side == "left" else k, slots)
        return xp.astype(slots, self.dtype, copy=False)


class RowInterpolate(NamedTuple):
    """Writes the function through the knots of each value's row, and that row of `values`.

    A row may increase or decrease, with padding at either end. One in no order raises an error
    where the knots can be read, and elsewhere gives NaN.
    """

    knots: Column
    values: Column
    dtype: LibraryDType
    left: float | None
    right: float | None
    fill: float = math.nan

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return [self.knots, self.values]

    def compute(self, job: "Job[RowInterpolate]", primitives: Primitives) -> Array:
        validate_row_order(self.knots, "xp")
        columns = job.columns[0], self.knots, self.values
        # If any array is traced, new ones must be made among the tracers.
        placement = next((c for c in columns if c.placement.is_traced), columns[0]).placement
        xp, library = placement.xp, placement.library
        real = choose_working_dtype(placement, [describe(self.dtype), *(c.dtype for c in columns)])
        pieces, entries, share = _find_pieces(job, real, placement)
        lines = make_lines_between(*entries, pieces, self, library)
        y = evaluate_lines(lines, share, library, placement.is_traced or job.has_gradient())
        return xp.astype(y, self.dtype, copy=False)


def row_search_job(
    x: Column, edges: Column, side: Side, dtype: LibraryDType = None
) -> Job[RowSearch]:
    """Make the job for columns from `pair_rows`. It ignores the mask of x."""
    plain = Column(edges.placement.library.detach(edges.values), edges.spec)
    dtype = x.placement.index_dtype if dtype is None else dtype
    return Job((), Data([Column(x.values, x.spec)]), RowSearch(plain, side, dtype))


class RowOrder(NamedTuple):
    """Where the knots of each row lie within its padding, and which way they run."""

    first: Any
    n_knots: Any
    is_falling: Array
    is_ordered: Array

    def locate(self, rank: Array, xp: Namespace) -> Array:
        """Return the position in its row of the knot that has this rank."""
        return self.first + xp.where(self.is_falling, self.n_knots - 1 - rank, rank)


def find_row_order(knots: Array, is_padding: Array | None, placement: Placement) -> RowOrder:
    """Find the order of each row of knots. Padding between two knots is no order."""
    xp, k = placement.xp, knots.shape[-1]
    positions = xp.arange(k, dtype=placement.index_dtype, device=placement.device)
    is_padding = xp.zeros_like(knots, dtype=xp.bool) if is_padding is None else is_padding
    stop = xp.max(xp.where(is_padding, 0, positions + 1), axis=-1, keepdims=True)
    first = xp.minimum(xp.min(xp.where(is_padding, k, positions), axis=-1, keepdims=True), stop)
    is_outside = (positions[1:] <= first) | (positions[1:] >= stop)
    earlier, later = knots[..., :-1], knots[..., 1:]
    rises = xp.all((earlier <= later) | is_outside, axis=-1, keepdims=True)
    falls = xp.all((earlier >= later) | is_outside, axis=-1, keepdims=True)
    return RowOrder(first, stop - first, ~rises, rises | falls)


def validate_row_order(knots: Column, argument: str) -> RowOrder | None:
    """Raise if a row is in no order. Only knots on the CPU are read, since a device would wait."""
    if not knots.placement.is_on_cpu:
        return None
    array = to_host(knots.values)
    order = find_row_order(*_to_numbers(array, HOST.library), HOST)
    if (is_ordered := np.asarray(order.is_ordered)[..., 0]).all():
        return order
    row = tuple(map(int, np.unravel_index(is_ordered.argmin(), is_ordered.shape)))
    first, n_knots = int(order.first[*row, 0]), int(order.n_knots[*row, 0])
    own = array[row][first : first + n_knots]
    in_order = own[:-1] >= own[1:] if own[0] > own[-1] else own[:-1] <= own[1:]
    at = first + int(in_order.argmin())
    earlier, later = (f"{argument}{[*row, i]} = {array[*row, i]}" for i in (at, at + 1))
    raise ValueError(
        f"{'each row of ' if row else ''}{argument} must be in increasing or decreasing order, "
        f"with any NaN at its ends, but {later} follows {earlier}"
    )


def _find_pieces(
    job: Job[RowInterpolate], real: LibraryDType, placement: Placement
) -> tuple[Pieces, tuple[Array, Array], Array]:
    """Return each value's piece, its near and its far entry, and the value's offset in it."""
    xp, library, (x, knots, values) = placement.xp, placement.library, arrays_of(job)
    (x, is_missing), (knots, is_padding) = _to_numbers(x, library), _to_numbers(knots, library)
    order = find_row_order(library.detach(knots), is_padding, placement)
    rising = _put_in_rising_order(knots, order, placement)
    slots = search_traced(library.detach(rising), library.detach(x), "right", library)
    slots = xp.minimum(compute_once(slots, knots.shape[-1] + 1, placement), order.n_knots)

    # Above the last knot, the segment runs back from it. Below the first, it has no width.
    is_below, is_last, zero = slots == 0, slots == order.n_knots, xp.zeros_like(order.n_knots)
    ranks = [xp.maximum(rank, zero) for rank in (slots - 1, xp.where(is_last, slots - 2, slots))]
    start, end = (_take_in_rows(rising, rank, placement) for rank in ranks)
    share, is_upper, is_on_edge = _measure_between(x, start, end, is_last, real, placement)

    has_no_curve = ~order.is_ordered | (order.n_knots == 0)
    is_missing = has_no_curve if is_missing is None else has_no_curve | is_missing
    is_above, is_upper = is_last & ~is_on_edge, is_upper & ~is_on_edge
    is_flat = is_above | is_missing | (start == end)

    def order_by_nearness(lower: Array, upper: Array) -> tuple[Array, Array]:
        upper = xp.where(is_flat, lower, upper)
        return xp.where(is_upper, upper, lower), xp.where(is_upper, lower, upper)

    # Entries are gathered first and chosen then, since XLA computes an address without SIMD.
    table = xp.astype(values, real, copy=False)
    entries = (_take_in_rows(table, order.locate(rank, xp), placement) for rank in ranks)
    (near, far), infinite_ends = order_by_nearness(*ranks), _find_infinite_ends(start, end, xp)
    pieces = Pieces(near, far, is_on_edge, is_below, is_above, is_missing, *infinite_ends)
    return pieces, order_by_nearness(*entries), share


def _put_in_rising_order(knots: Array, order: RowOrder, placement: Placement) -> Array:
    """Make each row increase, and repeat its greatest knot in place of its padding."""
    xp = placement.xp
    ranks = xp.arange(knots.shape[-1], dtype=placement.index_dtype, device=placement.device)
    ranks = xp.minimum(ranks, xp.where(order.n_knots > 0, order.n_knots - 1, 0))
    return _take_in_rows(knots, order.locate(ranks, xp), placement)


def _take_in_rows(rows: Array, positions: Array, placement: Placement) -> Array:
    """Gather from each row at its own positions. The leading axes broadcast with no copy."""
    xp, (*leading, k) = placement.xp, rows.shape
    numbers = xp.arange(math.prod(leading), dtype=placement.index_dtype, device=placement.device)
    starts = xp.reshape(numbers * k, (*leading, 1))
    return placement.library.take(xp.reshape(rows, (-1,)), starts + positions)


def _measure_between(
    x: Array, start: Array, end: Array, is_last: Array, real: LibraryDType, placement: Placement
) -> tuple[Array, Array, Array]:
    """Measure offsets in segments that have no table, with a gradient to their ends."""
    xp, library = placement.xp, placement.library
    (x, x_rest), (start, start_rest), (end, end_rest) = (
        _split_integers(array, real, xp) for array in (x, start, end)
    )
    # With this scale no difference overflows, and halving one loses no digit of a subnormal number.
    is_narrow = xp.abs(library.detach(end - start)) < 1
    scale = xp.where(is_narrow, 2.0, xp.full_like(library.detach(end), 0.5))
    width, gaps = end * scale - start * scale, []
    if not (isinstance(x_rest, float) and isinstance(end_rest, float)):
        width = width + (end_rest - start_rest) * scale
        gaps = [(x_rest - start_rest) * scale, (end_rest - x_rest) * scale, x_rest == start_rest]
    half_width = xp.where(xp.abs(width) > 0, width * 0.5, 1.0)
    fixed = library.detach(half_width)
    bounds = SegmentBounds(start, xp.where(is_last, math.inf, end), fixed, scale, *gaps)
    share, is_upper, is_on_edge = measure_segment_offsets(x, bounds, xp)
    if placement.is_traced or library.carries_gradient(half_width):
        # This divides by 1. The gradient of a division by the width itself would square that.
        change = library.gradient_alone(xp.where(xp.isinf(fixed), 0.0, half_width))
        share = share / (1 + change / fixed)
    return share, is_upper, is_on_edge


def _split_integers(array: Array, real: LibraryDType, xp: Namespace) -> tuple[Array, Any]:
    """Round numbers to floats, and return with them what any wide integers lose that way."""
    dtype = describe(array.dtype)
    if dtype.kind == "f" or dtype.itemsize < describe(real).itemsize:
        return xp.astype(array, real, copy=False), 0.0
    low_bits = array & 2047
    high, low = xp.astype(array - low_bits, real), xp.astype(low_bits, real)  # Both are exact.
    rounded = high + low
    return rounded, (high - rounded) + low


def _find_infinite_ends(start: Array, end: Array, xp: Namespace) -> tuple[Array | None, ...]:
    """Tell whether either end of each segment is infinite, and whether both are."""
    if not _is_float(start, xp):
        return None, None
    # In ONNX, `isinf` would round them to float32 first.
    at_start, at_end = xp.abs(start) == math.inf, xp.abs(end) == math.inf
    return at_start | at_end, at_start & at_end


def _to_numbers(array: Any, library: Library) -> tuple[Array, Array | None]:
    """Return numbers that the library can compare, and where they are missing, if any can be."""
    if (kind := describe(array.dtype).kind) in "mM":
        return array.view(np.int64), array.view(np.int64) == NAT
    return widen_for_search(array, library), library.xp.isnan(array) if kind == "f" else None


def _move_missing_last(array: Array, library: Library) -> tuple[Array, Array | None]:
    """Return `_to_numbers`, with the greatest number in the place of each missing one."""
    numbers, is_missing = _to_numbers(array, library)
    if is_missing is None:
        return numbers, None
    greatest = math.inf if _is_float(numbers, library.xp) else 2**63 - 1
    return library.xp.where(is_missing, greatest, numbers), is_missing


def search_traced(edges: ArrayT, x: ArrayT, side: Side, library: Library) -> ArrayT:
    """Return ``searchsorted(edges, x, side)`` for any pair of real dtypes, reading no edge.

    Edges of shape (..., k) are a row for each row of x, and broadcast. They must hold no NaN.
    """
    xp, edges, x = library.xp, widen_for_search(edges, library), widen_for_search(x, library)
    x_is_float, edges_are_float = _is_float(x, xp), _is_float(edges, xp)
    if edges.dtype == x.dtype or (x_is_float and edges_are_float):
        common = edges.dtype if _count_bits(edges, xp) > _count_bits(x, xp) else x.dtype
        edges, x = (xp.astype(array, common, copy=False) for array in (edges, x))
        return _search(edges, x, side, library)
    if x_is_float:
        return _search(_round_to_floats(edges, x, side, xp), x, side, library)
    least, most = int(xp.iinfo(x.dtype).min), int(xp.iinfo(x.dtype).max)
    if edges_are_float:
        edges = xp.ceil(edges) if side == "right" else xp.floor(edges)
        below, above = edges < float(least), ~(edges < float(most + 1))
    else:
        limits = xp.iinfo(edges.dtype)
        below = edges < xp.full_like(edges, max(least, int(limits.min)))
        above = edges > xp.full_like(edges, min(most, int(limits.max)))
    inside = xp.astype(xp.where(below | above, xp.zeros_like(edges), edges), x.dtype)
    inside = xp.where(below, xp.full_like(inside, least), inside)
    ranks = _search(xp.where(above, xp.full_like(inside, most), inside), x, side, library)
    n_below, n_reachable = (
        xp.sum(xp.astype(flags, ranks.dtype), axis=-1, dtype=ranks.dtype, keepdims=edges.ndim > 1)
        for flags in (below, ~above)
    )
    return xp.minimum(xp.maximum(ranks, n_below), n_reachable)


def _search(edges: Any, x: Any, side: Side, library: Library) -> Any:
    xp, (*leading, k), device = library.xp, edges.shape, library.device_of(x)
    if not leading:
        return xp.searchsorted(edges, x, side=side)
    n_rows, dtype = math.prod(leading), library.dtype_named("int64", device) or xp.int32
    if library.search_rows and n_rows == 1:
        return library.search(xp.reshape(edges, (k,)), x, side, dtype)
    if library.search_rows and tuple(leading) == tuple(x.shape[:-1]):
        by_row = xp.reshape(edges, (n_rows, k)), xp.reshape(x, (n_rows, x.shape[-1])).T
        return xp.reshape(library.search_rows(*by_row, side, dtype).T, x.shape)  # type: ignore[attr-defined]
    first = xp.reshape(xp.arange(n_rows, dtype=dtype, device=device) * k, (*leading, 1))
    flat = xp.reshape(edges, (-1,))

    def is_passed(positions: Array) -> Array:
        edge = library.take(flat, positions)
        return xp.astype(edge <= x if side == "right" else edge < x, dtype)

    positions = xp.broadcast_to(first, x.shape)
    while k > 1:
        positions, k = positions + is_passed(positions + k // 2) * (k // 2), k - k // 2
    return positions - first + is_passed(positions)


def _is_float(array: Array, xp: Namespace) -> bool:
    return bool(xp.isdtype(array.dtype, "real floating"))


def _count_bits(array: Array, xp: Namespace) -> int:
    if xp.isdtype(array.dtype, "bool"):
        return 1
    return (xp.finfo if _is_float(array, xp) else xp.iinfo)(array.dtype).bits


def widen_for_search(array: ArrayT, library: Library) -> ArrayT:
    """Cast an array to a dtype of at least 32 bits that the library can compare."""
    xp, is_lacking = library.xp, library.lacks_operators(array.dtype)
    if _count_bits(array, xp) < 32:
        return xp.astype(array, xp.float32 if _is_float(array, xp) else xp.int32)
    if is_lacking and array.dtype.itemsize == 8:
        raise TypeError(
            f"{library.name} cannot search uint64 when the edges are traced, or differ by row on "
            "a device; use a Bins"
        )
    return xp.astype(array, xp.int64) if is_lacking else array


def _round_to_floats(edges: Array, x: Array, side: Side, xp: Namespace) -> Array:
    """Round integer edges to the floats of x, in the direction that keeps each compare."""
    nearest = xp.astype(edges, x.dtype)
    overflows = nearest >= float(int(xp.iinfo(edges.dtype).max) + 1)
    back = xp.astype(xp.where(overflows, xp.zeros_like(nearest), nearest), edges.dtype)
    if side == "right":
        wrong_way, towards = ~overflows & (back < edges), xp.inf
    else:
        wrong_way, towards = overflows | (back > edges), -xp.inf
    return xp.where(wrong_way, xp.nextafter(nearest, xp.full_like(nearest, towards)), nearest)


def pair_rows(x: Column, others: list[Column], arguments: list[str]) -> list[Column]:
    """Put x and the edges, which come first in `others`, and any table on one device.

    x is broadcast to all the rows. The others only get as many axes, so that none is ever expanded.
    """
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
    shape = _broadcast_leading_axes(columns, arguments)
    foreign = [c.placement for c in columns if not c.placement.is_host]
    placement = foreign[0] if foreign else x.placement
    if x.mask is not None and foreign:
        raise TypeError(f"{arguments[0]} is masked, which {placement.library.name} cannot follow")
    if x.dtype.kind in "mM":
        columns[:2] = _convert_to_one_unit(columns[:2], arguments)

    def prepare(column: Column, argument: str, is_exact: bool) -> Column:
        column = move_to_host(column, argument) if column.dtype.swapped else column
        column = move_column(column, placement, argument, exactly=is_exact)
        if n_new := len(shape) + 1 - len(column.shape):
            return column.map_arrays(lambda xp, array: array[*[None] * n_new, ...])
        return column

    with placement.context():
        x, *others = map(prepare, columns, arguments, (True, True, False))
        if x.shape[:-1] != shape:
            x = x.map_arrays(lambda xp, array: xp.broadcast_to(array, (*shape, array.shape[-1])))
    return [x, *others]


def _broadcast_leading_axes(columns: list[Column], arguments: list[str]) -> tuple[int, ...]:
    """Return the shape of all rows together. NumPy's function would fix a symbolic size."""
    backwards = itertools.zip_longest(*(column.shape[-2::-1] for column in columns), fillvalue=1)
    by_axis = [[n for n in sizes if n != 1] or [1] for sizes in backwards]
    if any(n != sizes[0] for sizes in by_axis for n in sizes):
        shapes = " and ".join(f"{a} {c.shape}" for a, c in zip(arguments, columns, strict=True))
        raise ValueError(f"all axes but the last must broadcast, but they are {shapes}")
    return tuple([sizes[0] for sizes in reversed(by_axis)])


def _convert_to_one_unit(columns: list[Column], arguments: list[str]) -> list[Column]:
    unit = common_unit(*(column.dtype.host for column in columns))

    def convert(column: Column, argument: str) -> Column:
        if (times := exact_cast(np.asarray(column.values), unit)) is None:
            raise ValueError(f"{argument} holds times that {unit} cannot hold")
        return host_column(times, column.mask)

    return list(map(convert, columns, arguments))
