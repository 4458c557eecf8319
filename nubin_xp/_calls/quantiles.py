"""The exact quantiles of values in each slot."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array, HostArray
from .._arrays.placement import HOST, to_host
from .._engines import native
from .._engines.composed.totals import missing_code, positions_in_rows
from .._engines.native.arguments import threads_for
from .._engines.native.slots import slot_kernels
from .._inputs.column import Column, host_column
from .._inputs.readers import move_to_host, read_array
from .._ops.job import Job, Reduce
from .._ops.maps import Index
from .._ops.ranks import between, ranks_of
from .._ops.reductions import Count
from .._pairing.alignment import convert_to_unit_of
from .results import slots_shape
from .routes import check_dtypes, execute
from .totals import Request, job_for

_BLOCK_SIZE = 2**16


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


def quantile(request: Request, x: Any, values: Any, q: HostArray) -> Array:
    if values is None:
        raise TypeError("values must hold real numbers, not None")
    job, _ = job_for(request, *request.read(x), None, values)
    check_dtypes(job.binnings, job.data)
    placement = job.placement
    if placement.is_lazy:
        from .lazy_quantiles import lazily

        return lazily(job, q, entries_of)
    with placement.context(), np.errstate(all="ignore"):
        result = (_by_selection if _is_native(job) else _by_sorting)(job, q.ravel())
        return placement.xp.reshape(result, (*q.shape, *job.totals_shape()[:-1], *slots_shape(job)))


def entries_of(job: Job[Reduce]) -> tuple[Array, Array]:
    """The position and the value of each entry, in 1-D arrays. See `Entries`."""
    placement, xp = job.placement, job.placement.xp
    op = job.op.with_operands(Column.to_one_array, job.op.kept_axes)
    assert op.values
    index = Index(placement.index_dtype, missing_code(job))
    slots = execute(
        Job(job.binnings, job.data.collapse_axes(op.broadcast_axes), index, None, job.settings)
    )
    whole = Job(job.binnings, job.data, op, None, job.settings)
    positions = positions_in_rows(whole, xp.broadcast_to(slots, job.shape), ())
    return xp.reshape(positions, (-1,)), xp.reshape(op.values.values, (-1,))


def _by_sorting(job: Job[Reduce], q: HostArray) -> Array:
    placement, xp, library = job.placement, job.placement.xp, job.placement.library
    (positions, values), spare = entries_of(job), math.prod(job.totals_shape())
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


def _is_native(job: Job[Reduce]) -> bool:
    specs = *job.data.specs, *(operand.spec for operand in job.op.operands())
    is_wanted = job.settings.engine in ("auto", "native") and not job.has_gradient()
    return is_wanted and all(map(native.serves, specs))


def _by_selection(job: Job[Reduce], q: HostArray) -> Array:
    """The values are copied once, into a group for each slot, and then only partly sorted."""
    op, kernels = job.op, slot_kernels()
    assert op.values
    counting = op._replace(reduction=Count("int"), values=None)
    counts = to_host(execute(Job(job.binnings, job.data, counting, None, job.settings))["total"])
    limits = np.cumsum(counts, dtype=np.int64)
    starts = limits - counts.ravel()
    ends, dtype = starts.copy(), np.result_type(op.values.dtype.host, np.float32)
    grouped = np.empty(counts.sum() + 1, dtype)
    grouped[-1] = 0  # For an empty slot to take.
    for block in _blocks(job):
        positions, values = map(to_host, entries_of(block))
        positions, values = (
            np.require(positions, np.int64, ["C", "A"]),
            np.require(values, dtype, ["C", "A"]),
        )
        kernels.group_values(positions, values, ends, limits, grouped)
    ranks: Any = ranks_of(q, starts, ends - starts, HOST)
    wanted = np.sort(np.ascontiguousarray(np.concatenate(ranks[:2]).T))
    kernels.select_ranks(grouped, starts, ends, wanted, threads_for(job))
    result: Any = between(grouped[ranks.lower], grouped[ranks.upper], ranks.share, HOST)
    return job.placement.put(result)


def _blocks(job: Job[Reduce]) -> Iterator[Job[Reduce]]:
    """Along the first axis if it is counted over, so that the positions take little memory."""
    if not job.columns[0].shape or 0 in (*job.op.kept_axes, *job.op.broadcast_axes, *job.shape):
        yield job
        return
    step = max(_BLOCK_SIZE // math.prod(job.shape[1:]), 1)
    for start in range(0, job.shape[0], step):
        stop = min(start + step, job.shape[0])
        cut = operator.methodcaller("slice_rows", start, stop)
        data = job.data.with_columns(list(map(cut, job.columns)), (stop - start, *job.shape[1:]))
        yield Job(
            job.binnings, data, job.op.with_operands(cut, job.op.kept_axes), None, job.settings
        )
