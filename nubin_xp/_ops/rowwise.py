"""Search and interpolation among edges that no table is built for.

Those are other edges in each row, (..., k) against values of (..., m), and edges that the host
cannot read, such as a JIT's tracers. A row may end in NaN, and may need a gradient. The edges are
rounded into x's dtype, towards the side that keeps each compare.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, ArrayT, LibraryDType, Namespace
from .._arrays.dtypes import check_ordered, describe, exact_cast
from .._arrays.library import Library, Side
from .._arrays.placement import Placement, to_host
from .._config import Settings
from .._edges.checks import MAX_EDGES
from .._edges.times import NAT, are_comparable, common_unit
from .._inputs.column import Column, host_column
from .._inputs.readers import move_to_host
from .._pairing.data import Data, move_column
from . import Job, Primitives, arrays_of
from .interp import Interpolate, curve_over, spans_between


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
        placement = _working_placement(job)
        xp, library = placement.xp, placement.library
        (x, is_missing), (edges, is_padding) = (
            _numbers(library.detach(array), placement) for array in _flat_rows(job)
        )
        n_edges = _count_present(edges, is_padding, placement)
        slots = search_traced(edges[0, :] if edges.shape[0] == 1 else edges, x, self.side, library)
        slots = xp.minimum(xp.astype(slots, n_edges.dtype, copy=False), n_edges)
        if is_missing is not None:
            last = n_edges if self.side == "left" else xp.full_like(n_edges, edges.shape[1])
            slots = xp.where(is_missing, last, slots)
        return xp.reshape(xp.astype(slots, self.dtype, copy=False), job.shape)


class RowInterpolate(NamedTuple):
    """Writes the function through the knots of each value's row, and that row of `values`."""

    knots: Column
    values: Column
    dtype: LibraryDType
    left: float | None
    right: float | None

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return [self.knots, self.values]

    def compute(self, job: "Job[RowInterpolate]", primitives: Primitives) -> Array:
        placement, (x, knots, values) = _working_placement(job), _flat_rows(job)
        xp, (n_rows, k) = placement.xp, knots.shape
        search = row_search_job(job.columns[0], self.knots, "right", settings=job.settings)
        slots = xp.reshape(primitives.run(search), x.shape)
        is_whole = "f" not in (describe(knots.dtype).kind, describe(x.dtype).kind)
        common = placement.index_dtype if is_whole else placement.widest("float")
        (knots, is_padding), (x, is_missing) = _numbers(knots, placement), _numbers(x, placement)
        knots, x = (xp.astype(array, common, copy=False) for array in (knots, x))
        if is_missing is not None:
            slots = xp.where(is_missing, xp.full_like(slots, k + 1), slots)
        if n_rows > 1:
            rows = xp.arange(n_rows, dtype=placement.index_dtype, device=placement.device)
            slots = slots + rows[:, None] * (k + 2)
        spans = spans_between(knots, _count_present(knots, is_padding, placement), placement)
        table = Column(xp.reshape(values, (-1,)), placement.spec(values.dtype))
        op = Interpolate(table, None, self.dtype, self.left, self.right)
        return xp.reshape(curve_over(spans, op, placement, job.has_gradient())(x, slots), job.shape)


def row_search_job(
    x: Column,
    edges: Column,
    side: Side,
    dtype: LibraryDType = None,
    settings: Settings | None = None,
) -> Job[RowSearch]:
    """Make the job for columns that have the same leading axes. It ignores the mask of x."""
    plain = Column(edges.placement.library.detach(edges.values), edges.spec)
    dtype = x.placement.index_dtype if dtype is None else dtype
    return Job((), Data([Column(x.values, x.spec)]), RowSearch(plain, side, dtype), None, settings)


def _working_placement(job: Job[Any]) -> Placement:
    """Return where constants are to be made: among the tracers, if any array is traced."""
    columns = *job.columns, *job.op.operands()
    return next((c for c in columns if c.placement.is_traced), columns[0]).placement


def _flat_rows(job: Job[Any]) -> list[Array]:
    """Return x and the operands, each with its leading axes as one."""
    reshape = job.placement.xp.reshape
    return [reshape(a, (math.prod(a.shape[:-1]), a.shape[-1])) for a in arrays_of(job)]


def search_traced(edges: ArrayT, x: ArrayT, side: Side, library: Library) -> ArrayT:
    """``searchsorted(edges, x, side)``, for any pair of real dtypes.

    Edges of shape (n, k) are a row for each row of x. They must hold no NaN.
    """
    xp, edges, x = library.xp, widened(edges, library), widened(x, library)
    x_is_float, edges_are_float = _is_float(x, xp), _is_float(edges, xp)
    if edges.dtype == x.dtype or (x_is_float and edges_are_float):
        common = edges.dtype if _bits(edges, xp) > _bits(x, xp) else x.dtype
        edges, x = (xp.astype(array, common, copy=False) for array in (edges, x))
        return _search(edges, x, side, library)
    if x_is_float:
        return _search(_as_floats(edges, x, side, xp), x, side, library)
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
    xp = library.xp
    if edges.ndim == 1:
        return xp.searchsorted(edges, x, side=side)
    if library.search_rows:
        return library.search_rows(edges, x.T, side, xp.int64).T  # type: ignore[attr-defined]
    (n_rows, k), flat, device = edges.shape, xp.reshape(edges, (-1,)), library.device_of(x)
    dtype = library.dtype_named("int64", device) or xp.int32
    first = xp.arange(n_rows, dtype=dtype, device=device)[:, None] * k

    def is_passed(positions: Array) -> Array:
        edge = library.take(flat, positions)
        return xp.astype(edge <= x if side == "right" else edge < x, dtype)

    positions = xp.broadcast_to(first, x.shape)
    while k > 1:
        positions, k = positions + is_passed(positions + k // 2) * (k // 2), k - k // 2
    return positions - first + is_passed(positions)


def _is_float(array: Array, xp: Namespace) -> bool:
    return bool(xp.isdtype(array.dtype, "real floating"))


def _bits(array: Array, xp: Namespace) -> int:
    if xp.isdtype(array.dtype, "bool"):
        return 1
    return (xp.finfo if _is_float(array, xp) else xp.iinfo)(array.dtype).bits


def widened(array: ArrayT, library: Library) -> ArrayT:
    """In a dtype of at least 32 bits that the library can compare."""
    xp, is_lacking = library.xp, library.lacks_operators(array.dtype)
    if _bits(array, xp) < 32:
        return xp.astype(array, xp.float32 if _is_float(array, xp) else xp.int32)
    if is_lacking and array.dtype.itemsize == 8:
        raise TypeError(
            f"{library.name} cannot search uint64 when the edges are traced, or differ by row on "
            "a device; use a Bins"
        )
    return xp.astype(array, xp.int64) if is_lacking else array


def _as_floats(edges: Array, x: Array, side: Side, xp: Namespace) -> Array:
    nearest = xp.astype(edges, x.dtype)
    overflows = nearest >= float(int(xp.iinfo(edges.dtype).max) + 1)
    back = xp.astype(xp.where(overflows, xp.zeros_like(nearest), nearest), edges.dtype)
    if side == "right":
        wrong_way, towards = ~overflows & (back < edges), xp.inf
    else:
        wrong_way, towards = overflows | (back > edges), -xp.inf
    return xp.where(wrong_way, xp.nextafter(nearest, xp.full_like(nearest, towards)), nearest)


def _numbers(array: Any, placement: Placement) -> tuple[Array, Array | None]:
    """As real numbers, in which missing entries are the greatest; and where those are."""
    xp, kind = placement.xp, describe(array.dtype).kind
    if kind in "mM":
        ticks = array.view(xp.int64)
        return xp.where(ticks == NAT, 2**63 - 1, ticks), ticks == NAT
    if kind != "f":
        return array, None
    is_missing = xp.isnan(array)
    return xp.where(is_missing, xp.full_like(array, xp.inf), array), is_missing


def _count_present(edges: Array, is_missing: Array | None, placement: Placement) -> Array:
    xp, (n_rows, k), dtype = placement.xp, edges.shape, placement.index_dtype
    if is_missing is None:
        return xp.full((n_rows, 1), k, dtype=dtype, device=placement.device)
    return xp.sum(xp.astype(~is_missing, dtype), axis=-1, dtype=dtype, keepdims=True)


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

    def prepare(column: Column, argument: str, is_exact: bool) -> Column:
        column = move_to_host(column, argument) if column.dtype.swapped else column
        with placement.context():
            column = move_column(column, placement, argument, exactly=is_exact)
            if column.shape[:-1] == shape:
                return column
            return column.map_arrays(lambda xp, a: xp.broadcast_to(a, (*shape, a.shape[-1])))

    return list(map(prepare, columns, arguments, (True, True, False)))


def _in_one_unit(columns: list[Column], arguments: list[str]) -> list[Column]:
    unit = common_unit(*(column.dtype.host for column in columns))

    def in_unit(column: Column, argument: str) -> Column:
        if (times := exact_cast(np.asarray(column.values), unit)) is None:
            raise ValueError(f"{argument} holds times that {unit} cannot hold")
        return host_column(times, column.mask)

    return list(map(in_unit, columns, arguments))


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
