"""The piecewise-linear function through a table of numbers or of vectors, and `locate`.

This is the one definition in Python. `measure_segment_offsets` places a value within its segment,
`make_lines` gives the line through a piece of a segment, and `evaluate_lines` joins the two. Each
of them works element by element, so it serves a table that is made once as well as knots that
differ by row.

A line starts at the nearer end of its segment, where the rounding errors are half as large. Every
step is monotone, none can overflow, and the steps themselves carry the gradients.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, HostDType, LibraryDType, Namespace
from .._arrays.dtypes import DType, describe
from .._arrays.library import Library
from .._arrays.placement import Placement
from .._edges.binning import Binning, Binnings, put_per_feature
from .._edges.segments import make_segments
from .._inputs.column import Column
from .._pairing.alignment import convert_option
from .._pairing.data import Data
from .._pairing.outputs import validate_table_out
from .._pairing.value_tables import Values, move_table, validate_fill
from . import Job, Primitives, Route
from .blocks import Block, make_slot_finder, map_blocks, slice_block
from .index import Index


class Interp(NamedTuple):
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

    def compute(self, job: "Job[Interp]", primitives: Primitives) -> Array:
        return _interpolate(job, primitives)


class Fraction(NamedTuple):
    """Writes the place of each value within its segment, from 0 to 1.

    It is `Interp` with 0 at the start of every segment and 1 at its end. So it is 0 on any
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
        return _interpolate(job, primitives)


class Locate(NamedTuple):
    """Gives two results: each value's segment, in the index dtype, and its `Fraction` there."""

    dtype: LibraryDType  # Of the fractions.

    @property
    def is_differentiable_in_x(self) -> bool:
        return True

    def operands(self) -> list[Column]:
        return []

    def compute(self, job: "Job[Locate]", primitives: Primitives) -> tuple[Array, Array]:
        return self.run_index_and_fraction(job, primitives.run)

    def run_index_and_fraction(self, job: "Job[Locate]", run: Route) -> tuple[Array, Array]:
        """Run an index job and a fraction job, and return both results."""
        inner = tuple([binning.cached(_drop_outer_edges) for binning in job.binnings])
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
) -> Job[Interp]:
    """Check the options of `interp`, and make its job. `binnings` must be closed on the left.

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
    constants = validate_constants(left, right, fill, values.given, dtype)
    return Job(binnings, data, Interp(table, values.starts, dtype, *constants), target)


def locate_job(binnings: Binnings, data: Data) -> Job[Locate]:
    """Make the job of `locate`. `binnings` must be closed on the left, with two edges or more."""
    placement, is_narrow = data.placement, _are_narrow_floats(spec.dtype for spec in data.specs)
    dtype = placement.dtype("float32") if is_narrow else placement.widest("float")
    return Job(binnings, data, Locate(dtype))


def validate_constants(
    left: Any, right: Any, fill: Any, table: Column, dtype: LibraryDType
) -> tuple[float | None, float | None, float]:
    """Return `left`, `right` and `fill` as numbers in the table's unit that `dtype` can hold."""

    def validate(option: Any, argument: str) -> float:
        number = convert_option(option, table, argument)
        return validate_fill(number, describe(dtype), argument).item()

    return (
        None if left is None else validate(left, "left"),
        None if right is None else validate(right, "right"),
        math.nan if fill is None else validate(fill, "fill"),
    )


def check_enough_edges(binning: Binning, least: int) -> None:
    """Raise unless each feature has `least` edges: one for `interp`, and two for `locate`."""
    if (fewest := binning.cached(_count_fewest_edges)) < least:
        need = "interp needs at least one edge" if least == 1 else "locate needs at least two edges"
        which = "there is" if fewest else "there are"
        if binning.per_feature:
            which = f"feature {binning.n_edges().argmin()} has"
        raise ValueError(f"{need}, but {which} {'one' if fewest else 'none'}")


def _count_fewest_edges(binning: Binning) -> int:
    return int(binning.n_edges().min(initial=2))


def _drop_outer_edges(binning: Binning) -> Binning:
    """Return the bins whose slots are the segments."""
    edges = [feature[1:-1] for feature in binning.edges]
    return Binning(edges, per_feature=binning.per_feature, n_values=binning.n_values)


def _are_narrow_floats(dtypes: Iterable[DType]) -> bool:
    return all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)


def choose_working_dtype(
    placement: Placement, dtypes: list[DType], edge_dtypes: Iterable[DType] = ()
) -> LibraryDType:
    """Choose the floats to compute in. Only `dtypes` can make them wider than float64."""
    if _are_narrow_floats([*dtypes, *edge_dtypes]):
        return placement.dtype("float32")
    longdouble = next((d for d in dtypes if d.kind == "f" and d.itemsize > 8), None)
    return placement.widest("float") if longdouble is None else longdouble.host


class SegmentBounds(NamedTuple):
    """The segment around each value, as in `Segments`. A field is None if no segment needs it."""

    start: Array
    end: Array
    half_width: Array  # Never zero, and without a gradient. It is negative above the last edge.
    scale: Array | None = None
    start_gap: Array | None = None
    end_gap: Array | None = None
    starts_on_edge: Array | None = None


class Pieces(NamedTuple):
    """Pieces of the function: the lower half of a segment, its upper half, or its first edge.

    A piece runs from the entry `near` towards the entry `far`, and is flat if they are one. That
    of the last edge runs back along the last segment, which gives it that segment's slope.
    """

    near: Array
    far: Array
    is_on_edge: Array
    is_below: Array
    is_above: Array
    is_missing: Array
    is_unbounded: Array | None  # Its segment has an infinite end. None if no segment has.
    is_boundless: Array | None  # Its segment runs from one infinity to the other.


class Lines(NamedTuple):
    """The line through each piece, and the limits of its results."""

    origin: Array
    rise: Array  # Over half the segment.
    least: Array | None = None
    most: Array | None = None


def measure_segment_offsets(
    x: Array, bounds: SegmentBounds, xp: Namespace
) -> tuple[Array, Array, Array]:
    """Return each value's distance from the nearer end of its segment, in half widths.

    With it come whether that end is the upper one, and whether the value is on the lower one. The
    distance is always finite, so that a flat line stays flat.
    """
    start, end, half_width, scale, start_gap, end_gap, starts_on_edge = bounds
    after = _subtract(x, start, scale, half_width.dtype, xp)
    before = _subtract(end, x, scale, half_width.dtype, xp)
    after = after if start_gap is None else after + start_gap
    before = before if end_gap is None else before + end_gap
    is_on_edge = x == start if starts_on_edge is None else (x == start) & starts_on_edge
    is_upper = before < after
    share = xp.where(is_upper, before, after) / half_width
    return xp.where(xp.abs(share) < 2, share, 0.0), is_upper, is_on_edge


def _subtract(high: Any, low: Any, scale: Array | None, real: LibraryDType, xp: Namespace) -> Array:
    """Return ``(high - low) * scale``. Integers are subtracted first, as if they had no sign."""
    if describe(low.dtype).kind == "f":
        return high - low if scale is None else high * scale - low * scale
    wrapped = xp.astype(high - low, real)
    whole = xp.where(wrapped < 0, wrapped + 2.0 ** (8 * describe(low.dtype).itemsize), wrapped)
    return whole if scale is None else whole * scale


def make_lines(table: Array, pieces: Pieces, op: Any, library: Library) -> Lines:
    """Make the line of each piece. `op` has the constants `left`, `right` and `fill`."""
    near, far = library.take(table, pieces.near), library.take(table, pieces.far)
    return make_lines_between(near, far, pieces, op, library)


def make_lines_between(near: Array, far: Array, pieces: Pieces, op: Any, library: Library) -> Lines:
    """Make the line of each piece from its two entries."""
    xp, n_entry_axes = library.xp, near.ndim - pieces.near.ndim

    def for_entries(flags: Array) -> Array:
        return flags[..., *[None] * n_entry_axes]

    rise, level = far * 0.5 - near * 0.5, library.detach(near + far)
    is_finite = xp.isfinite(rise)
    # An infinite entry fills its whole segment, unless that is infinitely wide.
    if pieces.is_unbounded is not None and pieces.is_boundless is not None:
        is_finite = is_finite & ~for_entries(pieces.is_boundless)
        level = xp.where(for_entries(pieces.is_unbounded), math.nan, level)
    origin = xp.where(is_finite | (near == far) | for_entries(pieces.is_on_edge), near, level)
    rise = xp.where(is_finite & for_entries(pieces.near != pieces.far), rise, 0.0)
    for is_there, constant in list_constants(pieces, op):
        result = library.full((), constant, origin.dtype, library.device_of(origin))
        origin = xp.where(for_entries(is_there), result, origin)
    if n_entry_axes:  # Limits would double the cost of vectors, which need not be monotone.
        return Lines(origin, rise)
    # Both halves of a segment stop at the same middle, which keeps the function monotone. XLA would
    # turn a sum of two halves into half of a sum, which can overflow.
    end, near, far, step = map(library.detach, (origin, near, far, rise))
    middle = xp.where(step == 0, end, xp.minimum(near, far) + xp.abs(step))
    return Lines(origin, rise, xp.minimum(end, middle), xp.maximum(end, middle))


def list_constants(pieces: Pieces, op: Any) -> list[tuple[Array, float]]:
    """List the pieces whose result comes from no entry, each with that result."""
    pairs = (pieces.is_below, op.left), (pieces.is_above, op.right), (pieces.is_missing, op.fill)
    return [(is_there, constant) for is_there, constant in pairs if constant is not None]


def evaluate_lines(lines: Lines, share: Array, library: Library, needs_gradient: bool) -> Array:
    """Return the height of each line, at a distance from `measure_segment_offsets`."""
    xp, origin, rise, least, most = library.xp, *lines
    share = xp.astype(share, rise.dtype, copy=False)
    if least is None or most is None:
        return origin + share[..., *[None] * (rise.ndim - share.ndim)] * rise
    height = origin + share * rise
    limited = xp.minimum(xp.maximum(library.detach(height), least), most)
    if not needs_gradient:
        return limited
    # The limits would cut the gradient off, so it is added again where they apply.
    return xp.where(limited == height, height, limited + library.gradient_alone(height))


def compute_once(slots: Array, n_slots: int, placement: Placement) -> Array:
    """Return the slots, as the result of a gather.

    XLA keeps such a result. Any other it would work out again for each of its uses.
    """
    every = placement.xp.arange(n_slots, dtype=slots.dtype, device=placement.device)
    return placement.library.take(every, slots)


class PieceTable(NamedTuple):
    """The bounds of each slot of some bins and its three pieces, on a device."""

    ends: Array | list[Array]  # The first two fields of `SegmentBounds`, from `_join_columns`.
    measures: list[Array | None]  # The others.
    pieces: Pieces  # For each slot in turn: its lower half, its upper half and its edge.
    first_slots: Array | None  # Of each feature.
    dtype: HostDType  # In which x is subtracted.

    def find_pieces(
        self, x: Any, slots: Array, placement: Placement
    ) -> tuple[Array, Array, SegmentBounds]:
        """Return each value's piece, its offset in the piece, and the bounds of its segment.

        The slots are closed on the left, and a missing value has its own.
        """
        xp, take = placement.xp, placement.library.take
        slots = slots if self.first_slots is None else slots + self.first_slots
        if placement.library.compiler:
            slots = compute_once(slots, self.pieces.near.shape[0] // 3, placement)
        measures = [None if table is None else take(table, slots) for table in self.measures]
        bounds = SegmentBounds(*_take_columns(self.ends, slots, placement), *measures)
        if self.dtype.kind in "mM":
            x = x.astype(self.dtype, copy=False).view(np.int64)
        x = xp.astype(x, bounds.start.dtype, copy=False)
        share, is_upper, is_on_edge = measure_segment_offsets(x, bounds, xp)
        # A select between the halves would become a branch, which the CPU cannot predict.
        piece = xp.where(is_on_edge, 2, xp.astype(is_upper, slots.dtype))
        return slots * 3 + piece, share, bounds

    def take_pieces(self, indices: Array, library: Library) -> Pieces:
        return Pieces._make(None if a is None else library.take(a, indices) for a in self.pieces)


def prepare_tables(job: Job[Any]) -> tuple[PieceTable, Array]:
    """Return the pieces of an `Interp` or a `Fraction`, and the entries that they index."""
    (binning,), (spec,), placement, op = job.binnings, job.data.specs, job.placement, job.op
    dtypes = [describe(op.dtype), *(operand.dtype for operand in op.operands())]
    real = choose_working_dtype(placement, [spec.dtype, *dtypes], binning.dtypes)
    starts = None if op.starts is None else op.starts.tobytes()
    key = placement, spec.dtype, describe(real).host, starts, isinstance(op, Fraction)
    table = binning.cached_on(placement, _build_piece_table, *key)
    if isinstance(op, Fraction):
        return table, placement.xp.arange(2, dtype=real, device=placement.device)
    blended = choose_working_dtype(placement, dtypes) if op.entry_shape else real
    return table, placement.xp.astype(op.values.values, blended, copy=False)


def _build_piece_table(
    binning: Binning,
    placement: Placement,
    x: DType,
    real: HostDType,
    starts: bytes | None,
    is_fraction: bool,
) -> PieceTable:
    widest = describe(placement.widest("int")).host
    whole = x.host if x.itemsize == widest.itemsize else widest
    dtype = real if x.kind == "f" else x.compared if x.kind in "mM" else whole
    segments = make_segments(binning.edges, dtype, real)

    # Each feature has one more slot, for missing values.
    first_slots, sizes = binning.starts(2)[:-1], binning.n_edges() + 2
    slot, n = np.arange(sizes.sum()) - first_slots.repeat(sizes), binning.n_edges().repeat(sizes)
    own = np.minimum(slot, n) + binning.starts(1)[:-1].repeat(sizes)
    start, end, starts_on_edge, start_gap, end_gap = (field[own] for field in segments[:5])
    is_last = slot == n
    width, scale = segments.width[own - is_last], segments.scale[own - is_last]
    has_slope = (width != 0) & (slot <= n)
    half_width = np.where(has_slope, np.where(is_last, -width, width) / 2, 1).astype(real)
    if dtype.kind == "f":
        is_boundless = (start == -np.inf) & (end == np.inf)
    else:
        start, end = (bound.view(f"i{bound.itemsize}") for bound in (start, end))
        is_boundless = np.isinf(start_gap) & np.isinf(end_gap) & ~is_last

    first_entry = 0 if starts is None else np.frombuffer(starts, np.int64).repeat(sizes)
    lower = is_last * 1 if is_fraction else np.clip(slot - 1, 0, n - 1) + first_entry
    upper, nowhere = lower + (has_slope & ~is_last), np.zeros_like(is_last)
    by_piece = [
        (lower, upper, lower),
        (upper, lower, upper - (has_slope & is_last)),
        (nowhere, nowhere, ~nowhere),
        (slot == 0,) * 3,
        (is_last, is_last, nowhere),
        (slot > n,) * 3,
        *(
            (flags,) * 3 if np.isinf(width).any() else None
            for flags in (np.isinf(width), is_boundless)
        ),
    ]
    put = placement.put
    optional = (scale, 1), (start_gap, 0), (end_gap, 0), (starts_on_edge, True)
    return PieceTable(
        _join_columns([put(start), put(end)], placement),
        [put(half_width), *(None if np.all(a == usual) else put(a) for a, usual in optional)],
        Pieces._make(parts and put(np.stack(parts, 1).ravel()) for parts in by_piece),
        put_per_feature(binning, placement, first_slots) if binning.per_feature else None,
        dtype,
    )


def _join_columns(columns: list[Array], placement: Placement) -> Array | list[Array]:
    """Stack tables, so that a device gathers from all in one pass. A compiler fuses them itself."""
    is_compiled = placement.is_traced or placement.library.compiler
    return columns if is_compiled else placement.xp.stack(columns, axis=-1)


def _take_columns(table: Array | list[Array], indices: Array, placement: Placement) -> list[Array]:
    if isinstance(table, list):
        return [placement.library.take(column, indices) for column in table]
    gathered = placement.library.take(table, indices)
    return [gathered[..., i] for i in range(table.shape[-1])]


def _interpolate(job: Job[Any], primitives: Primitives) -> Array:
    op, placement, library, xp = job.op, job.placement, job.placement.library, job.placement.xp
    find_slots, (table, entries) = (
        make_slot_finder(job, primitives.finder, "own"),
        prepare_tables(job),
    )
    # An exported program may be differentiated later.
    needs_gradient = placement.is_traced or job.has_gradient()
    all_lines: Array | list[Array] | None = None
    if placement.is_traced or table.pieces.near.shape[0] <= math.prod(job.shape):
        fields = [a for a in make_lines(entries, table.pieces, op, library) if a is not None]
        all_lines = fields if job.entry_shape else _join_columns(fields, placement)

    def interpolate(block: Block) -> Array:
        x = slice_block(job.columns[0].values, block)
        indices, share, _ = table.find_pieces(x, find_slots(block), placement)
        if all_lines is None:  # The values are too few to repay a line for every piece.
            lines = make_lines(entries, table.take_pieces(indices, library), op, library)
        else:
            lines = Lines(*_take_columns(all_lines, indices, placement))
        return xp.astype(
            evaluate_lines(lines, share, library, needs_gradient), op.dtype, copy=False
        )

    if not job.entry_shape:
        return map_blocks(job, interpolate, primitives.block_size)
    return job.write_to_out(interpolate(()) if job.shape else interpolate(())[0, ...])
