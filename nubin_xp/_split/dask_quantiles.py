"""The exact quantiles of each slot of Dask arrays, with the values left where they lie.

Each chunk sorts its entries by position and value, and sends every so many. Those put a bracket
around each wanted rank. Each chunk then sends only what lies strictly inside some bracket.
An entry is a complex number, since NumPy orders those by their real part first.
"""

import functools
import math
import sys
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import HOST, to_host
from .._dispatch import execute
from .._ops import Job, Reduce, State, slots_shape
from .._ops.quantile import between, entries_of, ranks_of
from .dask_graphs import blockwise_arguments


class _Run(NamedTuple):
    entries: HostArray
    shape: tuple[int, ...]  # Of the totals.


class _Sample(NamedTuple):
    entries: HostArray
    step: int
    counts: HostArray


class _Brackets(NamedTuple):
    """The entry of each rank lies between its low and its high one, or is one of them."""

    ranks: HostArray
    low: HostArray
    high: HostArray
    share: HostArray
    shape: tuple[int, ...]


class _Inside(NamedTuple):
    entries: HostArray
    n_up_to_low: HostArray


def quantiles_lazily(job: Job[Reduce]) -> State:
    q = job.op.reduction.q
    da, axes, kept_axes = sys.modules["dask.array"], tuple(range(len(job.shape))), job.op.kept_axes
    lengths = *q.shape, *slots_shape(job)
    new_axes = dict(enumerate(lengths, len(axes)))

    def stage(function: Any, out: tuple[int, ...], *arguments: Any, **options: Any) -> Any:
        """Until the last stage, a block is a record and no array."""
        meta = np.empty((0,) * len(out))
        return da.blockwise(function, out, *arguments, meta=meta, align_arrays=False, **options)

    arguments = blockwise_arguments(job)
    runs = stage(_sorted_run, axes, *arguments)
    samples = stage(_sample, axes, runs, axes, q.size, None)
    brackets = stage(functools.partial(_brackets, q), kept_axes, samples, axes)
    inside = stage(_inside, axes, runs, axes, brackets, kept_axes)
    out = len(axes), *kept_axes, *list(new_axes)[1:]
    finish = functools.partial(_quantiles, q.shape)
    result = stage(finish, out, inside, axes, brackets, kept_axes, new_axes=new_axes)
    return {"quantiles": result}


def _sorted_run(task: Any, *chunks: Array) -> _Run:
    job = task.item().job(chunks)
    with job.placement.context():
        positions, values = map(to_host, entries_of(job, execute))
    is_present = (positions < math.prod(job.totals_shape())) & (values == values)
    positions, values = positions[is_present], values[is_present]
    order = values.argsort()
    narrow = positions.astype(np.min_scalar_type(positions.max(initial=0)))  # Those sort by radix.
    order = order[narrow[order].argsort(stable=True)]
    entries = np.empty(order.size, np.complex128)
    entries.real, entries.imag = positions[order], values[order]
    return _Run(entries, (*job.totals_shape()[:-1], *slots_shape(job)))


def _sample(run: _Run, n_quantiles: int) -> _Sample:
    n_slots = math.prod(run.shape)
    # With this step, the samples and what is inside the brackets are about as large.
    step = max(math.isqrt(run.entries.size // max(2 * n_slots * n_quantiles, 1)), 2)
    counts = np.bincount(run.entries.real.astype(np.intp), minlength=n_slots)
    return _Sample(run.entries[step - 1 :: step].copy(), step, counts.reshape(run.shape))


def _flattened(blocks: Any) -> list[Any]:
    """Dask gives a level of lists for each axis that is counted over."""
    return list(sys.modules["dask.core"].flatten([blocks]))


def _brackets(q: HostArray, blocks: Any) -> _Brackets:
    samples = _flattened(blocks)
    counts = np.sum([sample.counts for sample in samples], axis=0)
    wanted: Any = ranks_of(q, counts.cumsum() - counts.ravel(), counts.ravel(), HOST)
    entries = np.concatenate([sample.entries for sample in samples])
    order = entries.argsort(stable=True)
    steps = np.repeat([sample.step for sample in samples], [s.entries.size for s in samples])
    # At least so many entries are at most each sample. Each chunk may hide a step less one more.
    passed = np.append(0, steps[order].cumsum())
    hidden, ranks = sum(sample.step - 1 for sample in samples), np.stack(wanted[:2])
    bounds = np.concatenate([[-1], entries[order], [counts.size]])
    low = bounds[np.searchsorted(passed[:-1] + hidden, ranks, "right")]
    high = bounds[np.searchsorted(passed, ranks, "right")]
    return _Brackets(ranks, low, high, wanted.share, counts.shape)


def _inside(run: _Run, brackets: _Brackets) -> _Inside:
    starts, size = run.entries.searchsorted(brackets.low, "right"), run.entries.size
    stops = np.maximum(run.entries.searchsorted(brackets.high, "left"), starts)
    opened, closed = (np.bincount(ends.ravel(), minlength=size + 1) for ends in (starts, stops))
    return _Inside(run.entries[(opened - closed).cumsum()[:size] > 0], starts)


def _quantiles(q_shape: tuple[int, ...], blocks: Any, brackets: _Brackets) -> Array:
    parts, (ranks, low, high, share, shape) = _flattened(blocks), brackets
    entries = np.sort(np.concatenate([part.entries for part in parts]), stable=True)
    past_low = ranks - sum(part.n_up_to_low for part in parts)
    at = entries.searchsorted(low, "right") + past_low
    is_inside = at < entries.searchsorted(high, "left")
    found = np.where(is_inside, np.append(entries, 0).take(at, mode="clip"), high)
    lower, upper = np.where(past_low < 0, low, found).imag
    with np.errstate(all="ignore"):
        return HOST.xp.reshape(between(lower, upper, share, HOST), (*q_shape, *shape))
