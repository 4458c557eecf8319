"""The exact quantiles of values in each slot, by NumPy's default method.

If the entries lie in parts that should not move, each part sorts its own and sends a sample. The
samples put a bracket around each wanted rank, and each part then sends only what lies strictly
inside some bracket. There an entry is the complex number position + value * 1j, since NumPy orders
those by their real part first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import HOST, Placement, to_host
from .._inputs.column import host_column
from .._inputs.readers import move_to_host, read_array
from .._pairing.alignment import convert_to_unit_of
from . import Finder, Job, Primitives, Reduce, Route, State, slots_shape
from .count import iter_entries


class Quantiles:
    """The reduction to the quantiles `q`, which are on the first axis. Its parts cannot merge."""

    def __init__(self, q: HostArray) -> None:
        self.q = q

    def compute(self, job: Job[Reduce], primitives: Primitives) -> State:
        found = _select_by_sorting(job, self.q, primitives.finder)
        return {"quantiles": job.placement.xp.reshape(found, (self.q.size, *job.totals_shape()))}


class Ranks(NamedTuple):
    """The two ranks around each quantile, in arrays of q by slots."""

    lower: Array  # Among the values of all slots, sorted by slot and then by value.
    upper: Array
    fraction: Array  # Of the way from the lower to the upper. It is NaN in an empty slot.


def find_ranks(q: HostArray, starts: Array, counts: Array, placement: Placement) -> Ranks:
    """Find the ranks around each quantile, for slots whose sorted values begin at `starts`."""
    xp, real = placement.xp, placement.widest("float")
    last = xp.maximum(counts - 1, xp.zeros_like(counts))
    place = xp.astype(placement.put(q), real)[:, None] * xp.astype(last, real)
    lower = xp.minimum(xp.astype(xp.floor(place), counts.dtype), last)
    fraction = xp.where(counts > 0, place - xp.floor(place), xp.full_like(place, math.nan))
    return Ranks(starts + lower, starts + xp.minimum(lower + 1, last), fraction)


def interpolate_ranks(lower: Array, upper: Array, fraction: Array, placement: Placement) -> Array:
    """Interpolate between two values as NumPy does, but exactly on a value and with no overflow."""
    xp, is_empty = placement.xp, placement.xp.isnan(fraction)
    zeros = xp.zeros_like(fraction)
    # No NaN may stand in a branch that is not taken, since it would reach the gradients.
    low, high, fraction = (
        xp.where(is_empty, zeros, xp.astype(array, fraction.dtype))
        for array in (lower, upper, fraction)
    )
    high = xp.where(fraction == 0, low, high)
    is_usual = xp.isfinite(high - low)
    rise = xp.where(is_usual, high - low, zeros)
    result = xp.where(fraction < 0.5, low + rise * fraction, high - rise * (1 - fraction))
    weighted = xp.where(low == high, low, low * (1 - fraction) + high * fraction)
    return xp.where(is_empty, xp.full_like(result, math.nan), xp.where(is_usual, result, weighted))


def validate_q(q: Any) -> HostArray:
    """Return the wanted quantiles as float64 on the host, or raise."""
    column = read_array(q, "q")
    if not column.placement.is_readable:
        raise TypeError("q must be concrete, not traced")
    unitless = host_column(np.empty(0))
    column = convert_to_unit_of(move_to_host(column, "q"), unitless)  # It may be in percent.
    if column.dtype.kind not in "biuf" or (column.mask is not None and column.mask.any()):
        raise TypeError(f"q must hold real numbers and no nulls, not {q!r}")
    fractions = np.array(column.values, np.float64)
    if (outside := fractions[~((fractions >= 0) & (fractions <= 1))]).size:
        raise ValueError(f"q must be from 0 to 1, not {outside[0]}")
    return fractions


def _list_entries(job: Job[Reduce], finder: Finder) -> tuple[Array, Array]:
    """Return the position and the value of each entry, as `FlatEntries` has them."""
    for positions, _, values in iter_entries(job, finder, None):
        assert values is not None
        return positions, values
    none = job.placement.library.zeros((0,), job.placement.index_dtype, job.placement.device)
    return none, none


def _select_by_sorting(job: Job[Reduce], q: HostArray, finder: Finder) -> Array:
    placement, xp, library = job.placement, job.placement.xp, job.placement.library
    (positions, values), spare = _list_entries(job, finder), math.prod(job.totals_shape())
    # One more entry, which is left out, gives an empty slot something to take.
    nan = xp.full((1,), math.nan, dtype=placement.widest("float"), device=placement.device)
    values = xp.concat([xp.astype(values, nan.dtype), nan])
    spares = xp.full((1,), spare, dtype=positions.dtype, device=placement.device)
    positions = xp.where(xp.isnan(values), spares, xp.concat([positions, spares]))
    # NaN has no place in the standard's order.
    order = xp.argsort(
        xp.where(positions == spares, xp.zeros_like(values), library.detach(values)), stable=False
    )
    order = library.take(order, xp.argsort(library.take(positions, order), stable=True))
    zeros = library.zeros((spare + 1,), positions.dtype, placement.device)
    counts = library.scatter(zeros, positions, xp.ones_like(positions), "add")[:spare]
    ranks = find_ranks(q, xp.cumulative_sum(counts, dtype=counts.dtype) - counts, counts, placement)
    lower, upper = (library.take(values, library.take(order, at)) for at in ranks[:2])
    return interpolate_ranks(lower, upper, ranks.fraction, placement)


class _AllEntries:
    """The reduction that only lists the entries, with the slots of whichever engine serves it."""

    def compute(self, job: Job[Reduce], primitives: Primitives) -> State:
        return dict(
            zip(("positions", "values"), _list_entries(job, primitives.finder), strict=True)
        )


class SortedPart(NamedTuple):
    entries: HostArray
    shape: tuple[int, ...]  # Of the totals.


class PartSample(NamedTuple):
    entries: HostArray
    step: int
    counts: HostArray


class RankBrackets(NamedTuple):
    """The entry of each rank lies between its low and its high one, or is one of them."""

    ranks: HostArray
    low: HostArray
    high: HostArray
    fraction: HostArray
    shape: tuple[int, ...]


class BracketedEntries(NamedTuple):
    entries: HostArray
    n_up_to_low: HostArray


def sort_part(job: Job[Reduce], run: Route) -> SortedPart:
    """Sort the entries of one part on the host, without those that are left out."""
    listed = run(job.with_operation(job.op._replace(reduction=_AllEntries())))
    positions, values = to_host(listed["positions"]), to_host(listed["values"])
    is_present = (positions < math.prod(job.totals_shape())) & (values == values)
    positions, values = positions[is_present], values[is_present]
    order = values.argsort()
    narrow = positions.astype(np.min_scalar_type(positions.max(initial=0)))  # Those sort by radix.
    order = order[narrow[order].argsort(stable=True)]
    entries = np.empty(order.size, np.complex128)
    entries.real, entries.imag = positions[order], values[order]
    return SortedPart(entries, (*job.totals_shape()[:-1], *slots_shape(job)))


def sample_part(part: SortedPart, n_quantiles: int) -> PartSample:
    """Take evenly spaced entries of a part, and count its entries in each slot."""
    n_slots = math.prod(part.shape)
    # With this step, the samples and what is inside the brackets are about as large.
    step = max(math.isqrt(part.entries.size // max(2 * n_slots * n_quantiles, 1)), 2)
    counts = np.bincount(part.entries.real.astype(np.intp), minlength=n_slots)
    return PartSample(part.entries[step - 1 :: step].copy(), step, counts.reshape(part.shape))


def find_brackets(q: HostArray, samples: list[PartSample]) -> RankBrackets:
    """Find two sampled entries that enclose each rank that the quantiles need."""
    counts = np.sum([sample.counts for sample in samples], axis=0)
    wanted: Any = find_ranks(q, counts.cumsum() - counts.ravel(), counts.ravel(), HOST)
    entries = np.concatenate([sample.entries for sample in samples])
    order = entries.argsort(stable=True)
    steps = np.repeat([sample.step for sample in samples], [s.entries.size for s in samples])
    # At least so many entries are at most each sample. Each chunk may hide a step less one more.
    passed = np.append(0, steps[order].cumsum())
    hidden, ranks = sum(sample.step - 1 for sample in samples), np.stack(wanted[:2])
    bounds = np.concatenate([[-1], entries[order], [counts.size]])
    low = bounds[np.searchsorted(passed[:-1] + hidden, ranks, "right")]
    high = bounds[np.searchsorted(passed, ranks, "right")]
    return RankBrackets(ranks, low, high, wanted.fraction, counts.shape)


def take_bracketed(part: SortedPart, brackets: RankBrackets) -> BracketedEntries:
    """Take the entries of a part that lie strictly inside some bracket."""
    starts, size = part.entries.searchsorted(brackets.low, "right"), part.entries.size
    stops = np.maximum(part.entries.searchsorted(brackets.high, "left"), starts)
    opened, closed = (np.bincount(ends.ravel(), minlength=size + 1) for ends in (starts, stops))
    return BracketedEntries(part.entries[(opened - closed).cumsum()[:size] > 0], starts)


def select_bracketed(parts: list[BracketedEntries], brackets: RankBrackets) -> Array:
    """Return the quantiles, from the bracketed entries of all parts."""
    ranks, low, high, fraction, shape = brackets
    entries = np.sort(np.concatenate([part.entries for part in parts]), stable=True)
    past_low = ranks - sum(part.n_up_to_low for part in parts)
    at: Any = entries.searchsorted(low, "right") + past_low
    is_inside = at < entries.searchsorted(high, "left")
    found = np.where(is_inside, np.append(entries, 0).take(at, mode="clip"), high)
    lower, upper = np.where(past_low < 0, low, found).imag
    with np.errstate(all="ignore"):
        return HOST.xp.reshape(
            interpolate_ranks(lower, upper, fraction, HOST), (len(fraction), *shape)
        )
