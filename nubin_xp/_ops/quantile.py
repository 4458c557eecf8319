"""The exact quantiles of values in each slot, by NumPy's default method."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import Placement
from .._inputs.column import host_column
from .._inputs.readers import move_to_host, read_array
from .._pairing.alignment import convert_to_unit_of
from . import Job, Primitives, Reduce, Route, State
from .count import missing_code, positions_in_rows
from .index import Index


class Quantiles:
    """The reduction to the quantiles `q`, which are on the first axis. Its parts cannot merge."""

    def __init__(self, q: HostArray) -> None:
        self.q = q

    def compute(self, job: Job[Reduce], primitives: Primitives) -> State:
        found = _by_sorting(job, self.q, primitives.run)
        return {"quantiles": job.placement.xp.reshape(found, (self.q.size, *job.totals_shape()))}


class Ranks(NamedTuple):
    """Each has a row for each quantile, and a column for each slot."""

    lower: Array  # Among the values of all slots, sorted by slot and then by value.
    upper: Array
    share: Array  # Of the way from the lower to the upper. It is NaN in an empty slot.


def ranks_of(q: HostArray, starts: Array, counts: Array, placement: Placement) -> Ranks:
    xp, real = placement.xp, placement.widest("float")
    last = xp.maximum(counts - 1, xp.zeros_like(counts))
    place = xp.astype(placement.put(q), real)[:, None] * xp.astype(last, real)
    lower = xp.minimum(xp.astype(xp.floor(place), counts.dtype), last)
    share = xp.where(counts > 0, place - xp.floor(place), xp.full_like(place, math.nan))
    return Ranks(starts + lower, starts + xp.minimum(lower + 1, last), share)


def between(lower: Array, upper: Array, share: Array, placement: Placement) -> Array:
    """NumPy's result, except that it is exact on a value, and nothing overflows on the way."""
    xp, is_empty = placement.xp, placement.xp.isnan(share)
    zeros = xp.zeros_like(share)
    # No NaN may stand in a branch that is not taken, since it would reach the gradients.
    low, high, share = (
        xp.where(is_empty, zeros, xp.astype(array, share.dtype)) for array in (lower, upper, share)
    )
    high = xp.where(share == 0, low, high)
    is_usual = xp.isfinite(high - low)
    rise = xp.where(is_usual, high - low, zeros)
    result = xp.where(share < 0.5, low + rise * share, high - rise * (1 - share))
    weighted = xp.where(low == high, low, low * (1 - share) + high * share)
    return xp.where(is_empty, xp.full_like(result, math.nan), xp.where(is_usual, result, weighted))


def validate_q(q: Any) -> HostArray:
    column = read_array(q, "q")
    if not column.placement.is_readable:
        raise TypeError("q must be concrete, not traced")
    column = convert_to_unit_of(
        move_to_host(column, "q"), host_column(np.empty(0))
    )  # It may be in percent.
    if column.dtype.kind not in "biuf" or (column.mask is not None and column.mask.any()):
        raise TypeError(f"q must hold real numbers and no nulls, not {q!r}")
    shares = np.array(column.values, np.float64)
    if (outside := shares[~((shares >= 0) & (shares <= 1))]).size:
        raise ValueError(f"q must be from 0 to 1, not {outside[0]}")
    return shares


def entries_of(job: Job[Reduce], run: Route) -> tuple[Array, Array]:
    """Return the position and the value of each entry, in 1-D arrays. See `Entries`."""
    placement, xp = job.placement, job.placement.xp
    op = job.op
    assert op.values
    index = Index(placement.index_dtype, missing_code(job))
    slots = run(
        Job(job.binnings, job.data.collapse_axes(op.broadcast_axes), index, None, job.settings)
    )
    positions = positions_in_rows(job, xp.broadcast_to(slots, job.shape), ())
    return xp.reshape(positions, (-1,)), xp.reshape(op.values.values, (-1,))


def _by_sorting(job: Job[Reduce], q: HostArray, run: Route) -> Array:
    placement, xp, library = job.placement, job.placement.xp, job.placement.library
    (positions, values), spare = entries_of(job, run), math.prod(job.totals_shape())
    # One more entry, which is left out, gives an empty slot something to take.
    values = xp.astype(values, placement.widest("float"))
    values = xp.concat(
        [values, xp.full((1,), math.nan, dtype=values.dtype, device=placement.device)]
    )
    spares = xp.full((1,), spare, dtype=positions.dtype, device=placement.device)
    positions = xp.where(xp.isnan(values), spares, xp.concat([positions, spares]))
    # NaN has no place in the standard's order.
    order = xp.argsort(
        xp.where(positions == spares, xp.zeros_like(values), library.detach(values)), stable=False
    )
    order = library.take(order, xp.argsort(library.take(positions, order), stable=True))
    zeros = library.zeros((spare + 1,), positions.dtype, placement.device)
    counts = library.scatter(zeros, positions, xp.ones_like(positions), "add")[:spare]
    ranks = ranks_of(q, xp.cumulative_sum(counts, dtype=counts.dtype) - counts, counts, placement)
    lower, upper = (library.take(values, library.take(order, at)) for at in ranks[:2])
    return between(lower, upper, ranks.share, placement)
