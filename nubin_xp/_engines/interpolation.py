"""The piecewise-linear function through the knots, for values whose slots are known.

_native/interpolate.hpp is its twin. Every step is monotone, and none can overflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays.dtypes import describe
from .._arrays.placement import ArraySpec, Placement
from .._arrays.typing import Array, HostDType
from .._jobs.job import Job
from .._jobs.maps import Interpolate
from .._prepare.binning import Binning
from .._prepare.knots import make_segments
from .compare import per_feature


class Position(NamedTuple):
    """Where values lie in their segments. The distances share one unit, `scale` times that of x."""

    after: Array
    before: Array
    width: Array
    scale: Array | None
    is_on_edge: Array


def interpolator(
    job: Job[Interpolate], value_starts: Array | None
) -> Callable[[Array, Array], Array]:
    """From a part of x, and its left-closed slots with -1 for a missing value, to the results."""
    (binning,), (spec,), placement, xp = (
        job.binnings,
        job.data.specs,
        job.placement,
        job.placement.xp,
    )
    real = working_dtype(spec, job.sink.values.spec)
    library_real = placement.dtype(real.name)
    is_float = spec.dtype.kind == "f"
    stored = spec.dtype.compared if spec.dtype.kind in "mM" else _subtracted(spec, real)

    tables, slot_starts, n_edges = binning.cached_at(placement, _place, placement, stored, real)
    has_gradient = job.has_gradient()

    def between(x: Array, slots: Array) -> Array:
        rows = xp.maximum(slots, xp.zeros_like(n_edges)) + slot_starts
        segment = {
            k: None if t is None else placement.library.take(t, rows) for k, t in tables.items()
        }
        plain: Any = placement.library.detach(x)
        if spec.dtype.kind in "mM":
            plain = plain.astype(stored, copy=False).view(np.int64)
        plain = xp.astype(plain, tables["start"].dtype, copy=False)
        position = position_in(
            plain, segment["start"], segment["end"], segment["scale"], library_real, placement
        )
        after, before, _, _, is_on_edge = position
        if segment["start_gap"] is not None:
            after = after + segment["start_gap"]
        if segment["end_gap"] is not None:
            before = before + segment["end_gap"]
        if segment["starts_on_edge"] is not None:
            is_on_edge = is_on_edge & segment["starts_on_edge"]
        position = Position(after, before, segment["width"], segment["scale"], is_on_edge)  # type: ignore[arg-type]
        return interp_at(
            x if is_float else None,
            position,
            slots,
            n_edges,
            job.sink,
            value_starts,
            placement,
            has_gradient,
        )

    return between


def _place(
    binning: Binning, placement: Placement, stored: HostDType, real: HostDType
) -> tuple[dict[str, Any], Array, Array]:
    """The tables of the segments, where each feature's slots start, and its number of edges."""
    whole = make_segments(binning.edges, stored, real)
    signed = whole.start.dtype if stored.kind == "f" else f"i{whole.start.itemsize}"
    segments = whole._replace(start=whole.start.view(signed), end=whole.end.view(signed))
    # The usual tables need no gaps and no scale, which saves a gather for each.
    usual = {"starts_on_edge": True, "start_gap": 0, "end_gap": 0, "scale": 1}
    tables = {
        name: None if name in usual and np.all(table == usual[name]) else placement.put(table)
        for name, table in segments._asdict().items()
    }
    slot_starts = per_feature(binning, placement, binning.starts(1)[:-1])
    return tables, slot_starts, per_feature(binning, placement, binning.n_edges())


def working_dtype(x: ArraySpec, values: ArraySpec) -> HostDType:
    widest = describe(x.placement.widest("float")).host
    return max(
        [widest, *(k.dtype.host for k in (x, values) if k.dtype.kind == "f")],
        key=lambda d: d.itemsize,
    )


def _subtracted(x: ArraySpec, real: HostDType) -> HostDType:
    if x.dtype.kind == "f":
        return real
    widest = describe(x.placement.widest("int")).host
    return x.dtype.host if x.dtype.itemsize == widest.itemsize else widest


def position_in(
    x: Array, start: Any, end: Any, scale: Any, real: Any, placement: Placement
) -> Position:
    """For x and its segments' ends in one dtype: floats, or the bits of integers as signed ones."""
    xp = placement.xp

    def distance(low: Array, high: Array) -> Array:
        if describe(x.dtype).kind == "f":
            return high - low if scale is None else high * scale - low * scale
        wrapped = xp.astype(high - low, real)
        whole = xp.where(wrapped < 0, wrapped + 2.0 ** (8 * describe(x.dtype).itemsize), wrapped)
        return whole if scale is None else whole * scale

    return Position(distance(start, x), distance(x, end), distance(start, end), scale, x == start)


def interp_at(
    x: Array | None,
    position: Position,
    slots: Array,
    n_edges: Array,
    sink: Interpolate,
    value_starts: Array | None,
    placement: Placement,
    has_gradient: bool,
) -> Array:
    """`x` is given only so that a gradient can flow to it."""
    xp, library = placement.xp, placement.library
    after, before, width, _, is_on_edge = position
    values, zero = xp.astype(sink.values.values, after.dtype), xp.zeros_like(n_edges)
    ends = xp.maximum(slots - 1, zero), xp.minimum(xp.maximum(slots, zero), n_edges - 1)
    live = [library.take(values, at if value_starts is None else at + value_starts) for at in ends]
    v0, v1 = map(library.detach, live)

    # From the nearer end, the rounding errors are half as large. Both halves stop at the middle.
    half_rise = v1 * 0.5 - v0 * 0.5
    middle, is_past_middle = v0 + half_rise, before < after
    near = xp.where(is_past_middle, v1, v0)
    share = xp.where(is_past_middle, -before, after) / width
    y = near + share * 2.0 * half_rise
    y = xp.minimum(xp.maximum(y, xp.minimum(near, middle)), xp.maximum(near, middle))
    # An infinite value fills its whole segment, unless that is infinitely wide.
    y = xp.where(xp.isfinite(half_rise), y, v0 + v1 + (width - width))
    y = xp.where(is_on_edge | (v0 == v1), v0, y)
    is_inside = (slots > 0) & (slots < n_edges)
    y = xp.where(is_inside, y, v0)
    if has_gradient:
        y = y + _zero_with_gradient(x, position, is_inside, live, half_rise, placement)
    outside = (slots == 0, sink.left), ((slots == n_edges) & ~is_on_edge, sink.right)
    for is_there, constant in (*outside, (slots < 0, sink.fill)):
        if constant is not None:
            y = xp.where(is_there, xp.full((), constant, dtype=y.dtype, device=placement.device), y)
    return xp.astype(y, sink.dtype, copy=False)


def _zero_with_gradient(
    x: Array | None,
    position: Position,
    is_inside: Array,
    values: list[Array],
    half_rise: Array,
    placement: Placement,
) -> Array:
    """The selects above would give knots and flat segments no gradient, so it is added apart."""
    xp, (after, before, width, scale, _) = placement.xp, position
    zeros = xp.zeros_like(after)

    def finite(array: Array) -> Array:
        return xp.where(xp.isfinite(array), array, zeros)

    def change(array: Array) -> Array:
        return (kept := finite(array)) - placement.library.detach(kept)

    share = xp.where(before < after, 1 - finite(before / width), finite(after / width))
    share, result = xp.where(is_inside, share, zeros), zeros
    if x is not None:
        per_unit = xp.ones_like(width) if scale is None else scale
        moved = change(xp.astype(x, after.dtype)) * xp.where(
            is_inside, finite(per_unit / width), zeros
        )
        share, result = share + moved, moved * 2.0 * finite(half_rise)
    return result + (1 - share) * change(values[0]) + share * change(values[1])
