"""The kernels for tables whose entries are arrays, and for the gradient of any table."""

from typing import Any

import numpy as np

from ..._arrays import Array, LibraryDType
from ..._arrays.dtypes import describe, stored_bits
from ..._arrays.placement import Placement, is_packed
from ..._ops import Job
from ..._ops.backward import Backward
from ..._ops.interp import Fraction, Interp, choose_working_dtype
from ..._ops.lookup import Lookup, find_lookup_slots, has_integer_sized_entries
from .arguments import allocate_array, buffer_of, locator_for, threads_for_shape
from .loading import kernels
from .maps import index


def look_up_vectors(job: Job[Lookup]) -> Array | None:
    """Copy each value's entry, or return None if that is quicker as a look-up of integers."""
    if has_integer_sized_entries(job) or 0 in (*job.shape, *job.entry_shape):
        return None
    op, placement, int32 = job.op, job.placement, job.placement.dtype("int32")
    slots = find_lookup_slots(job, index, int32, allocate_array(job.shape, int32, placement))
    table, out = _to_contiguous_buffer(op.values.values, placement), _choose_output(job, op.dtype)
    fill = None if op.fill is None else stored_bits(op.fill.reshape(-1), op.values.dtype)
    buffers = buffer_of(slots, placement), fill, buffer_of(out, placement)
    kernels().take_entries(table, op.starts, *buffers, _count_threads(out, job))
    return out if out is job.out else job.write_to_out(out)


def interpolate_vectors(job: Job[Interp]) -> Array | None:
    """Blend the two entries around each value, or return None if the kernel cannot."""
    op, placement = job.op, job.placement
    real = choose_working_dtype(placement, [op.values.dtype, describe(op.dtype)])
    if describe(real).itemsize > 8 or 0 in (*job.shape, *op.entry_shape):
        return None
    if not (call := _make_table_call_fields(job, op, real)):
        return None
    out = _choose_output(job, real)
    kernels().interpolate_vectors(call, buffer_of(out, placement), _count_threads(out, job))
    if out is job.out:
        return out
    return job.write_to_out(out if real == op.dtype else placement.xp.astype(out, op.dtype))


def differentiate_table(job: Job[Backward]) -> tuple[Array | None, Array | None] | None:
    """Compute the gradients of the table and of x, or return None if the kernel cannot."""
    op, placement, gradients = job.op, job.placement, job.op.gradient.values
    if type(op.forward) is Fraction or len(job.columns) > 1 or 0 in gradients.shape:
        return None
    if not (call := _make_table_call_fields(job, op.forward, op.dtype)):
        return None
    of_table = (
        allocate_array(op.forward.values.shape, op.dtype, placement) if op.wants_table else None
    )
    of_x = allocate_array(job.shape, op.dtype, placement) if op.wants_x else None
    totals, slopes = (None if a is None else buffer_of(a, placement) for a in (of_table, of_x))
    threads = _count_threads(gradients, job)
    kernels().differentiate_table(
        call, _to_contiguous_buffer(gradients, placement), totals, slopes, threads
    )
    return of_table, of_x


def _make_table_call_fields(
    job: Job[Any], op: Lookup | Interp, real: LibraryDType
) -> tuple[object, ...] | None:
    """Return the fields of a `TableCall`, with the table in the floats `real`."""
    placement, x, table = job.placement, job.columns[0], op.values.values
    locator = locator_for(job.binnings[0], x.spec)
    if isinstance(op, Interp):
        if not locator.can_interpolate():
            return None
        options = True, op.left, op.right, op.fill
    else:
        options = False, None, None, None if op.fill is None else 0.0  # type: ignore[assignment]
    table = table if table.dtype == real else placement.xp.astype(table, real)
    mask = None if x.mask is None else np.ascontiguousarray(x.mask)
    return (
        locator,
        _to_contiguous_buffer(x.values, placement),
        mask,
        _to_contiguous_buffer(table, placement),
        op.starts,
        *options,
    )


def _to_contiguous_buffer(array: Array, placement: Placement) -> object:
    """Return the buffer of an array, or of a copy if it is not aligned and in C order."""
    if not is_packed(array, placement):
        array, given = allocate_array(tuple(array.shape), array.dtype, placement), array
        array[...] = given
    return buffer_of(array, placement)


def _choose_output(job: Job[Any], dtype: LibraryDType) -> Array:
    """Return the job's `out` if the kernel can write this dtype there, or else a new array."""
    if job.out is not None and dtype == job.op.dtype and is_packed(job.out, job.placement):
        return job.out
    return allocate_array((*job.shape, *job.entry_shape), dtype, job.placement)


def _count_threads(array: Array, job: Job[Any]) -> int:
    return threads_for_shape(array.shape, job.settings, job.placement)
