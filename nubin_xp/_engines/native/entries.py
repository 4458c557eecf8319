"""The functions of composed/entries.py through the kernels. Slots are int32, in C order."""

import math
from typing import Any

from ..._arrays import Array, LibraryDType
from ..._arrays.dtypes import describe, stored_bits
from ..._arrays.overlap import is_packed
from ..._arrays.placement import Placement
from ..._ops.job import Job
from ..._ops.maps import Interpolate, Lookup
from ..._ops.picks import GatherIndices
from .arguments import VALUES_PER_THREAD, buffer_of, threads_for_shape
from .loading import kernels
from .locators import locator_for
from .routes import advise_fresh


def fresh(shape: tuple[int, ...], dtype: LibraryDType, placement: Placement) -> Array:
    array = placement.library.empty(shape, dtype, placement.device, False)
    if math.prod(shape) >= VALUES_PER_THREAD:
        advise_fresh(array, placement)
    return array


def _packed(array: Array, placement: Placement) -> object:
    if not is_packed(array, placement):
        array, given = fresh(tuple(array.shape), array.dtype, placement), array
        array[...] = given
    return buffer_of(array, placement)


def _fields(table: Array, indices: GatherIndices, placement: Placement) -> tuple[Any, ...]:
    fractions = None if indices.fractions is None else buffer_of(indices.fractions, placement)
    slots, ends = buffer_of(indices.slots, placement), (indices.left, indices.right, indices.fill)
    return _packed(table, placement), indices.starts, indices.sizes, slots, fractions, *ends


def write(
    table: Array, indices: GatherIndices, out: Array, placement: Placement, n_threads: int
) -> None:
    """`take` or `blend`, into an array in C order."""
    fields, target = _fields(table, indices, placement), buffer_of(out, placement)
    if indices.fractions is not None:
        return kernels().blend_entries(fields, target, n_threads)
    fill = None if indices.fill is None else stored_bits(indices.fill, describe(table.dtype))
    return kernels().take_entries(fields, fill, target, n_threads)


def can_spread(job: Job[Lookup] | Job[Interpolate]) -> bool:
    if len(job.columns) > 1 and not job.data.is_frame:
        return False
    return all(
        x.mask is None
        and (type(job.op) is Lookup or locator_for(binning, x.spec).can_interpolate())
        for binning, x in zip(job.binnings, job.columns, strict=True)
    )


def spread(
    job: Job[Any], table: Array, gradients: Array, wanted: tuple[bool, bool]
) -> tuple[Array | None, Array | None]:
    """The gradients of the table and of x, each if it is wanted, in the dtype of both arrays."""
    op, placement, interpolates = job.op, job.placement, type(job.op) is Interpolate
    results = [
        fresh(shape, table.dtype, placement) if is_wanted else None
        for shape, is_wanted in zip((tuple(table.shape), job.shape), wanted, strict=True)
    ]
    left, right = (op.left, op.right) if interpolates else (None, None)
    pairs = zip(job.binnings, job.columns, strict=True)
    of_table, of_x = (None if each is None else buffer_of(each, placement) for each in results)
    kernels().spread_gradients(
        [(locator_for(binning, x.spec), _packed(x.values, placement)) for binning, x in pairs],
        _packed(table, placement),
        op.starts,
        interpolates,
        (left is not None, right is not None, op.fill is not None),
        _packed(gradients, placement),
        of_table,
        of_x,
        threads_for_shape(gradients.shape, job.settings, placement),
    )
    return results[0], results[1]
