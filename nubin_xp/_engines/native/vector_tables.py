"""The kernels for tables whose entries are arrays, and for the gradient of any table."""

from typing import Any

from ..._arrays import Array, LibraryDType
from ..._arrays.dtypes import describe, stored_bits
from ..._arrays.placement import Placement, is_packed
from ..._ops import Job
from ..._ops.backward import Backward
from ..._ops.interp import Fraction, Interpolate, blend_dtype, unclamped_fraction, with_fractions
from ..._ops.lookup import (
    GatherIndices,
    Lookup,
    find_entries,
    flat_table,
    has_integer_sized_entries,
)
from .arguments import (
    buffer_of,
    fresh,
    locator_for,
    threads_for_shape,
)
from .loading import kernels
from .maps import index, interpolate


def _packed(array: Array, placement: Placement) -> object:
    if not is_packed(array, placement):
        array, given = fresh(tuple(array.shape), array.dtype, placement), array
        array[...] = given
    return buffer_of(array, placement)


def _fields(table: Array, indices: GatherIndices, placement: Placement) -> tuple[Any, ...]:
    fractions = None if indices.fractions is None else buffer_of(indices.fractions, placement)
    slots, ends = buffer_of(indices.slots, placement), (indices.left, indices.right, indices.fill)
    return _packed(table, placement), indices.starts, indices.sizes, slots, fractions, *ends


def look_up_vectors(job: Job[Lookup]) -> Array | None:
    if has_integer_sized_entries(job) or 0 in (*job.shape, *job.entry_shape):
        return None
    op, out = job.op, _output_in_c_order(job, job.op.dtype)
    indices = _find_entries(job)
    fields = _fields(flat_table(op.values, op.dtype), indices, job.placement)
    fill = None if indices.fill is None else stored_bits(indices.fill, op.values.dtype)
    kernels().take_entries(fields, fill, buffer_of(out, job.placement), _threads_for(out, job))
    return out if out is job.out else job.deliver(out)


def interpolate_vectors(job: Job[Interpolate]) -> Array | None:
    op, placement, real = job.op, job.placement, blend_dtype(job)
    if describe(real).itemsize > 8 or 0 in (*job.shape, *job.entry_shape):
        return None
    fractions = fresh(job.shape, real, placement)
    if interpolate(job.with_operation(unclamped_fraction(real), fractions)) is None:
        return None
    indices, out = with_fractions(_find_entries(job), op, fractions), _output_in_c_order(job, real)
    fields = _fields(flat_table(op.values, real), indices, placement)
    kernels().blend_entries(fields, buffer_of(out, placement), _threads_for(out, job))
    return out if out is job.out else job.deliver(placement.xp.astype(out, op.dtype, copy=False))


def _find_entries(job: Job[Any]) -> GatherIndices:
    int32 = job.placement.dtype("int32")
    return find_entries(job, index, int32, fresh(job.shape, int32, job.placement))


def _output_in_c_order(job: Job[Any], dtype: LibraryDType) -> Array:
    if job.out is not None and dtype == job.op.dtype and is_packed(job.out, job.placement):
        return job.out
    return fresh((*job.shape, *job.entry_shape), dtype, job.placement)


def _threads_for(array: Array, job: Job[Any]) -> int:
    return threads_for_shape(array.shape, job.settings, job.placement)


def table_backward(job: Job[Backward]) -> tuple[Array | None, Array | None] | None:
    op, placement, x = job.op, job.placement, job.columns[0]
    forward, gradients = op.forward, op.gradient.values
    if type(forward) is Fraction or len(job.columns) > 1 or x.mask is not None:
        return None
    locator, interpolates = locator_for(job.binnings[0], x.spec), type(forward) is Interpolate
    if 0 in gradients.shape or (interpolates and not locator.can_interpolate()):
        return None
    table = placement.xp.astype(forward.values.values, op.dtype, copy=False)
    of_table = fresh(tuple(table.shape), op.dtype, placement) if op.wants_table else None
    of_x = fresh(job.shape, op.dtype, placement) if op.wants_x else None
    left, right = (forward.left, forward.right) if interpolates else (None, None)
    kernels().spread_gradients(
        [(locator, _packed(x.values, placement))],
        _packed(table, placement),
        forward.starts,
        interpolates,
        (left is not None, right is not None, forward.fill is not None),
        _packed(gradients, placement),
        None if of_table is None else buffer_of(of_table, placement),
        None if of_x is None else buffer_of(of_x, placement),
        _threads_for(gradients, job),
    )
    return of_table, of_x
