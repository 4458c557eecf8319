"""The piecewise-linear function through a table of numbers or of vectors, and `locate`.

The compiled kernels give the same results. Every step is monotone, and none can overflow. Special
cases are settled in small tables, so that the values themselves take few passes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, HostDType, LibraryDType
from .._arrays.dtypes import describe
from .._arrays.library import Library
from .._arrays.placement import ArraySpec, Placement
from .._edges.binning import Binning, Binnings, put_per_feature
from .._edges.segments import make_segments
from .._inputs.column import Column
from .._pairing.data import Data
from .._pairing.outputs import validate_table_out
from .._pairing.value_tables import Values, move_table, validate_fill
from . import Job, Primitives, Route
from .blocks import make_slot_finder, map_blocks, part_of
from .index import Index
from .lookup import GatherIndices, find_entries, flat_table, place_indices

BEYOND = 2.0  # The fraction of a value above the last edge, whose slot is that of the edge.


class Interpolate(NamedTuple):
    """Writes the function through each edge and its entry of `values`, laid out as for `Lookup`."""

    values: Column
    starts: HostArray | None
    dtype: LibraryDType
    left: float | None = None
    right: float | None = None
    fill: float = math.nan

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def operands(self) -> list[Column]:
        return [self.values]

    def compute(self, job: "Job[Interpolate]", primitives: Primitives) -> Array:
        if self.entry_shape:
            return _interpolate_vectors(job, primitives.run)
        return _interpolate_numbers(job, primitives)


class Fraction(NamedTuple):
    """Writes the place of each value within its segment, from 0 to 1.

    It is `Interpolate` with 0 at the start of every segment and 1 at its end. So it is 0 on any
    edge but the last, where it is 1.
    """

    dtype: LibraryDType
    left: float = 0.0
    right: float = 1.0
    fill: float = math.nan
    starts: HostArray | None = None  # Never given: it has no table.

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return []

    def compute(self, job: "Job[Fraction]", primitives: Primitives) -> Array:
        return _interpolate_numbers(job, primitives)


class Locate(NamedTuple):
    """Gives two results: each value's segment, in the index dtype, and its `Fraction` there."""

    dtype: LibraryDType  # Of the fractions.

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return []

    def compute(self, job: "Job[Locate]", primitives: Primitives) -> tuple[Array, Array]:
        return self.run_in_parts(job, primitives.run)

    def run_in_parts(self, job: "Job[Locate]", run: Route) -> tuple[Array, Array]:
        """Run a job for each result."""
        inner = tuple([binning.cached(_inner) for binning in job.binnings])
        index = Job(inner, job.data, Index(job.placement.index_dtype, 0), None, job.settings)
        return run(index), run(job.with_operation(Fraction(self.dtype)))


def interpolation_job(
    binnings: Binnings,
    data: Data,
    values: Values,
    left: Any = None,
    right: Any = None,
    fill: Any = None,
    out: Any = None,
    dtype: LibraryDType = None,
) -> Job[Interpolate]:
    """Check the options of `interp`. `binnings` must be closed on the left.

    `dtype` overrides that of the values.
    """
    if values.flat.dtype.kind == "c":
        raise TypeError(f"values must be real numbers, not {values.flat.dtype.name}")
    target = validate_table_out(data, values, out)
    if out is not None and describe(dtype := out.dtype).kind != "f":
        raise TypeError(f"out must be of a float dtype, not {describe(dtype).name}")
    table = move_table(data.placement, values.flat, None)
    if dtype is None:
        is_float = table.dtype.kind == "f"
        dtype = table.spec.library_dtype if is_float else data.placement.widest("float")
    op = Interpolate(table, values.starts, dtype, *validate_ends(left, right, fill, dtype))
    return Job(binnings, data, op, target)


def locate_job(binnings: Binnings, data: Data) -> Job[Locate]:
    """Make the job of `locate`. `binnings` must be closed on the left, with two edges or more."""
    return Job(binnings, data, Locate(_fraction_dtype(data)))


def validate_ends(
    left: Any, right: Any, fill: Any, dtype: LibraryDType
) -> tuple[float | None, float | None, float]:
    def real(number: Any, argument: str) -> float | None:
        return None if number is None else validate_fill(number, describe(dtype), argument).item()

    missing = real(fill, "fill")
    return real(left, "left"), real(right, "right"), math.nan if missing is None else missing


def check_enough_edges(binning: Binning, least: int) -> None:
    """`interp` needs one, and `locate` two."""
    if (fewest := binning.cached(_fewest_edges)) < least:
        need = "interp needs at least one edge" if least == 1 else "locate needs at least two edges"
        which = "there is" if fewest else "there are"
        if binning.per_feature:
            which = f"feature {binning.n_edges().argmin()} has"
        raise ValueError(f"{need}, but {which} {'one' if fewest else 'none'}")


def _fewest_edges(binning: Binning) -> int:
    return int(binning.n_edges().min(initial=2))


def _inner(binning: Binning) -> Binning:
    """Without the two outermost edges, so that its slots are the segments."""
    edges = [feature[1:-1] for feature in binning.edges]
    return Binning(edges, per_feature=binning.per_feature, n_values=binning.n_values)


def _fraction_dtype(data: Data) -> LibraryDType:
    is_narrow = all(spec.dtype.kind == "f" and spec.dtype.itemsize <= 4 for spec in data.specs)
    return data.placement.dtype("float32") if is_narrow else data.placement.widest("float")


def _interpolate_numbers(job: Job[Any], primitives: Primitives) -> Array:
    slots, between = make_slot_finder(job, primitives.finder, "own"), interpolator(job)
    x = job.columns[0].values
    return map_blocks(
        job, lambda block: between(part_of(x, block), slots(block)), primitives.block_size
    )


class Spans(NamedTuple):
    """A row for each slot of each feature, whose last slot is that of missing values.

    The distances are `scale` times those of x. A field is None if no row needs it.
    """

    bounds: Array  # The start and the end. Floats have `half_width` too, which saves a gather.
    half_width: Array
    lower: Array  # Where the values at both ends lie.
    upper: Array
    is_below: Array
    is_above: Array
    is_missing: Array
    is_boundless: Array  # From one infinity to the other.
    scale: Array | None = None
    start_gap: Array | None = None
    end_gap: Array | None = None
    starts_on_edge: Array | None = None


def interpolator(job: Job[Any]) -> Callable[[Array, Array], Array]:
    """From a part of x, and its left-closed slots under ``nan="own"``, to the results."""
    (binning,), (spec,), placement, op = job.binnings, job.data.specs, job.placement, job.op
    real = working_dtype(spec, *(operand.spec for operand in op.operands()))
    stored = spec.dtype.compared if spec.dtype.kind in "mM" else _subtracted(spec, real)
    starts = None if op.starts is None else op.starts.tobytes()
    spans, first_rows = binning.cached_on(placement, _place, placement, stored, real, starts)
    curve = curve_over(spans, op, placement, job.has_gradient())

    def between(x: Any, slots: Array) -> Array:
        if spec.dtype.kind in "mM":
            x = x.astype(stored, copy=False).view(np.int64)
        return curve(x, slots if first_rows is None else slots + first_rows)

    return between


def _place(
    binning: Binning, placement: Placement, stored: HostDType, real: HostDType, starts: bytes | None
) -> tuple[Spans, Array | None]:
    """With the first row of each feature."""
    first_rows, sizes = binning.starts(2)[:-1], binning.n_edges() + 2
    slot = np.arange(sizes.sum()) - first_rows.repeat(sizes)
    n_edges = binning.n_edges().repeat(sizes)
    indices = np.minimum(slot, n_edges) + binning.starts(1)[:-1].repeat(sizes)
    start, end, on_edge, start_gap, end_gap, width, scale = (
        table[indices] for table in make_segments(binning.edges, stored, real)
    )
    if stored.kind == "f":
        bounds = np.stack([start, end, width / 2], axis=-1)
        is_boundless = (start == -np.inf) & (end == np.inf)
    else:
        bounds = np.stack([start, end], axis=-1).view(f"i{start.itemsize}")
        is_boundless = np.isinf(start_gap) & np.isinf(end_gap)
    first_value = 0 if starts is None else np.frombuffer(starts, np.int64).repeat(sizes)
    ends = (np.clip(at, 0, n_edges - 1) + first_value for at in (slot - 1, slot))
    kinds = slot == 0, slot == n_edges, slot > n_edges, is_boundless
    optional = (scale, 1), (start_gap, 0), (end_gap, 0), (on_edge, True)
    spans = Spans._make(
        [
            *map(placement.put, (bounds, width / 2, *ends, *kinds)),
            *(None if np.all(t == usual) else placement.put(t) for t, usual in optional),
        ]
    )
    return spans, put_per_feature(binning, placement, first_rows) if binning.per_feature else None


def spans_between(knots: Array, n_edges: Array, placement: Placement) -> Spans:
    """For rows of k knots, of which only the first `n_edges` count. Each has k + 2 slots.

    They are in the widest floats or integers, and may be traced or need a gradient.
    """
    xp, (n_rows, k) = placement.xp, knots.shape

    def count_to(n: int) -> Array:
        return xp.arange(n, dtype=placement.index_dtype, device=placement.device)

    def flat(table: Array) -> Array:
        return xp.reshape(xp.broadcast_to(table, (n_rows, k + 2)), (-1,))

    slot, first, zero = count_to(k + 2)[None, :], count_to(n_rows)[:, None] * k, n_edges * 0
    lower, upper = (
        flat(xp.maximum(xp.minimum(at, n_edges - 1), zero) + first) for at in (slot - 1, slot)
    )
    start, end = (placement.library.take(xp.reshape(knots, (-1,)), at) for at in (lower, upper))
    is_missing = flat((slot > k) | (n_edges == 0))
    kinds = flat(slot == 0), flat(slot == n_edges), is_missing
    if describe(knots.dtype).kind != "f":
        half_width = _distance(start, end, None, placement.widest("float"), xp) * 0.5
        bounds = xp.stack([start, end], axis=-1)
        return Spans(bounds, half_width, lower, upper, *kinds, xp.zeros_like(is_missing))
    scale = xp.where(xp.isinf(end - start), xp.full_like(end, 0.5), xp.ones_like(end))
    half_width = (end * scale - start * scale) * 0.5
    bounds, is_boundless = xp.stack([start, end, half_width], axis=-1), xp.isinf(start - end)
    is_boundless = is_boundless & xp.isinf(start) & xp.isinf(end)
    return Spans(bounds, half_width, lower, upper, *kinds, is_boundless, scale)


def working_dtype(x: ArraySpec, *others: ArraySpec) -> HostDType:
    widest = describe(x.placement.widest("float")).host
    return max(
        [widest, *(spec.dtype.host for spec in (x, *others) if spec.dtype.kind == "f")],
        key=lambda dtype: dtype.itemsize,
    )


def _subtracted(x: ArraySpec, real: HostDType) -> HostDType:
    if x.dtype.kind == "f":
        return real
    widest = describe(x.placement.widest("int")).host
    return x.dtype.host if x.dtype.itemsize == widest.itemsize else widest


def _distance(low: Any, high: Any, scale: Any, real: Any, xp: Any) -> Array:
    """Between floats, or between the bits of integers as signed ones."""
    if describe(low.dtype).kind == "f":
        return high - low if scale is None else high * scale - low * scale
    wrapped = xp.astype(high - low, real)
    whole = xp.where(wrapped < 0, wrapped + 2.0 ** (8 * describe(low.dtype).itemsize), wrapped)
    return whole if scale is None else whole * scale


def _pieces(spans: Spans, op: Interpolate | Fraction, placement: Placement) -> Array:
    """The lower half of every span, then every upper half, then every start.

    A piece is a line from its nearer end, where the rounding errors are half as large, and the two
    limits of its results. Both halves stop at the middle, and a constant has itself as both limits.
    """
    xp, library, zeros = placement.xp, placement.library, placement.xp.zeros_like(spans.half_width)
    is_inside = ~(spans.is_below | spans.is_above | spans.is_missing)
    if isinstance(op, Fraction):
        live = [xp.astype(flags, zeros.dtype) for flags in (spans.is_above, ~spans.is_below)]
    else:
        values = xp.astype(op.values.values, zeros.dtype, copy=False)
        live = [library.take(values, at) for at in (spans.lower, spans.upper)]
    v0, v1 = map(library.detach, live)
    half_rise = live[1] * 0.5 - live[0] * 0.5
    is_line = is_inside & xp.isfinite(half_rise) & (~spans.is_boundless | (v0 == v1))
    half_rise = xp.where(is_line, half_rise, zeros)
    middle, half_width = v0 + library.detach(half_rise), library.detach(spans.half_width)
    # An infinite value fills its whole segment, unless that is infinitely wide.
    level = xp.where(is_inside & (v0 != v1), v0 + v1 + (half_width - half_width), v0)

    def piece(near: Array, rise: Array, is_start: bool = False) -> Array:
        end = library.detach(near)
        limits = [
            end if is_start else xp.where(is_line, choose(end, middle), level)
            for choose in (xp.minimum, xp.maximum)
        ]
        near = xp.where(xp.isfinite(near), near, zeros)
        constants = [(spans.is_below, op.left), (spans.is_missing, op.fill)]
        for is_there, constant in [(spans.is_above, op.right)] * (not is_start) + constants:
            if constant is not None:
                near = xp.where(is_there, zeros, near)
                limits = [xp.where(is_there, xp.full_like(zeros, constant), at) for at in limits]
        return xp.stack([near, rise, *limits], axis=-1)

    halves = piece(live[0], half_rise), piece(live[1], -half_rise)
    return xp.concat([*halves, piece(live[0], half_rise, is_start=True)])


def curve_over(
    spans: Spans, op: Interpolate | Fraction, placement: Placement, has_gradient: bool
) -> Callable[[Array, Array], Array]:
    """From x and its rows of the spans to the results."""
    xp, library, real = placement.xp, placement.library, spans.half_width.dtype
    take, pieces, n_rows = library.take, _pieces(spans, op, placement), spans.lower.shape[0]
    is_float = describe(spans.bounds.dtype).kind == "f"
    lower_half, upper_half, on_edge = (
        xp.full((), i * n_rows, dtype=placement.index_dtype, device=placement.device)
        for i in range(3)
    )

    def curve(live_x: Array, rows: Array) -> Array:
        live_x = xp.astype(live_x, spans.bounds.dtype, copy=False)
        live_bounds = _columns_at(spans.bounds, rows, placement)
        x, start, end, *rest = map(library.detach, (live_x, *live_bounds))
        half_width = rest[0] if is_float else take(spans.half_width, rows)
        scale = None if spans.scale is None else take(spans.scale, rows)
        after, before = _distance(start, x, scale, real, xp), _distance(x, end, scale, real, xp)
        is_on_edge = x == start
        if spans.start_gap is not None:
            after = after + take(spans.start_gap, rows)
        if spans.end_gap is not None:
            before = before + take(spans.end_gap, rows)
        if spans.starts_on_edge is not None:
            is_on_edge = is_on_edge & take(spans.starts_on_edge, rows)
        is_past_middle, share = before < after, xp.minimum(after, before) / half_width
        which = xp.where(is_on_edge, on_edge, xp.where(is_past_middle, upper_half, lower_half))
        piece = _columns_at(pieces, rows + which, placement)
        near, rise, least, most = map(library.detach, piece)
        y = near + share * rise
        y = xp.minimum(xp.where(y > least, y, least), most)  # NaN becomes a limit too.
        if has_gradient:  # The limits would cut it off, so it is added apart.
            is_usable = (share >= 0) & (share < 2)
            share = xp.where(is_usable, share, xp.zeros_like(share))
            if is_float:
                moved = _change_of_share(live_x, live_bounds, scale, is_usable, placement)
                share = share + xp.where(is_past_middle, -moved, moved)
            line = piece[0] + share * piece[1]
            y = y + library.gradient_alone(line)
        return xp.astype(y, op.dtype, copy=False)

    return curve


def _columns_at(table: Array, rows: Array, placement: Placement) -> list[Array]:
    """A device gathers whole rows in one pass. XLA would fuse none of that with what follows."""
    take, columns = placement.library.take, range(table.shape[1])
    if placement.library.compiler:
        return [take(table[:, i], rows) for i in columns]
    gathered = take(table, rows)
    return [gathered[..., i] for i in columns]


def _change_of_share(
    x: Array, bounds: list[Array], scale: Array | None, is_usable: Array, placement: Placement
) -> Array:
    """Zeros with the gradient of the distance from the start, in half widths."""
    xp, half_width = placement.xp, bounds[2]
    rate = (1 if scale is None else scale) / placement.library.detach(half_width)
    is_usable = is_usable & (rate > 0) & (rate < math.inf)
    x, start = (xp.where(is_usable, at, xp.zeros_like(at)) for at in (x, bounds[0]))
    half_width = xp.where(is_usable, half_width, xp.ones_like(half_width))
    share = _distance(start, x, scale, half_width.dtype, xp) / half_width
    return placement.library.gradient_alone(share)


def _neighbours(indices: GatherIndices, xp: Any) -> list[Array]:
    """The entries at both ends of each segment. Outside the edges, they are one."""
    zero = xp.zeros_like(indices.sizes)
    lower, upper = xp.maximum(indices.slots - 1, zero), xp.maximum(indices.slots, zero)
    return [lower + indices.starts, xp.minimum(upper, indices.sizes - 1) + indices.starts]


def _constants(indices: GatherIndices) -> list[tuple[Array, float]]:
    """Where the result comes from no entry, and what it is."""
    assert indices.fractions is not None
    places = [(indices.slots < 0, indices.fill)]
    if indices.left is not None:
        places.append((indices.slots == 0, indices.left))
    if indices.right is not None:
        places.append((indices.fractions > 1, indices.right))
    return places


def _half_rise(v0: Array, v1: Array, xp: Any) -> tuple[Array, Array]:
    """With zeros where it is not finite."""
    half_rise = v1 * 0.5 - v0 * 0.5
    is_finite = xp.isfinite(half_rise)
    return xp.where(is_finite, half_rise, xp.zeros_like(half_rise)), is_finite


def blend(table: Array, indices: GatherIndices, library: Library) -> Array:
    """From the nearer end, so that both ends and a flat segment are exact."""
    assert indices.fractions is not None
    xp, fractions = library.xp, indices.fractions[..., None]
    v0, v1 = [library.take(table, rows) for rows in _neighbours(indices, xp)]
    half_rise, is_finite = _half_rise(v0, v1, xp)
    is_past_middle = fractions > 0.5
    share = xp.where(is_past_middle, fractions - 1, fractions) * 2
    line = xp.where(is_past_middle, v1, v0) + share * half_rise
    y = xp.where(is_finite | (fractions == 0), line, library.detach(v0 + v1))
    for is_there, constant in _constants(indices):
        y = xp.where(is_there[..., None], xp.full_like(fractions, constant), y)
    return y


def widest_real(placement: Placement, *columns: Column) -> LibraryDType:
    """Return the floats to compute in: those of the widest column, and at least float32."""
    widest = max(columns, key=lambda c: c.dtype.itemsize if c.dtype.kind == "f" else 8)
    if widest.dtype.kind != "f":
        return placement.widest("float")
    return widest.spec.library_dtype if widest.dtype.itemsize > 4 else placement.dtype("float32")


def blend_dtype(job: Job[Interpolate]) -> LibraryDType:
    """Return the floats in which the entries of a table of vectors are blended."""
    table = job.op.values
    result = Column(table.values, table.placement.spec(job.op.dtype))
    return widest_real(job.placement, table, result)


def unclamped_fraction(real: LibraryDType) -> Fraction:
    """Return the operation that gives the fractions of `GatherIndices`."""
    return Fraction(real, right=BEYOND, fill=0.0)


def with_fractions(indices: GatherIndices, op: Interpolate, fractions: Array) -> GatherIndices:
    return indices._replace(fractions=fractions, left=op.left, right=op.right)


def _interpolate_vectors(job: Job[Interpolate], run: Route) -> Array:
    op, placement, xp, real = job.op, job.placement, job.placement.xp, blend_dtype(job)
    fractions = run(job.with_operation(unclamped_fraction(real)))
    indices = with_fractions(find_entries(job, run, placement.index_dtype), op, fractions)
    y = blend(flat_table(op.values, real), place_indices(indices, job, real), placement.library)
    shape = *job.shape, *op.entry_shape
    return job.deliver(xp.reshape(xp.astype(y, op.dtype, copy=False), shape))
