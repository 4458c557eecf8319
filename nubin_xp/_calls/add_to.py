"""Totals that the caller holds, and that a count adds to in place."""

from typing import Any

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import describe
from .._arrays.overlap import is_packed, overlap, overlaps_itself
from .._arrays.placement import HOST, Placement, assign, library_of, placement_in, placement_of
from .._inputs.column import ChunkedValues, Column
from .._inputs.readers import reject_mask_unit_or_zone
from .._ops.job import Job, Reduce
from .._ops.reductions import Reduction, State
from .results import is_computed, slots_shape


def check_totals(
    add_to: Any, shape: tuple[int, ...], dtype: LibraryDType, placement: Placement
) -> None:
    library = placement.library
    if library_of(add_to) is not library:
        given = type(add_to).__name__
        raise TypeError(f"add_to must be a {library.name} array, like the totals, not {given}")
    if not library.is_mutable(add_to):
        raise ValueError(f"add_to cannot be used with {library.name} arrays, which are immutable")
    if type(add_to) is not np.ndarray and placement.is_host:
        reject_mask_unit_or_zone(add_to, "add_to")
    if (device := placement_in(library, add_to).device) != placement.device:
        raise ValueError(f"add_to is on {device}, but x is on {placement.device}")
    if tuple(add_to.shape) != shape:
        raise ValueError(f"add_to must have the totals' shape {shape}, not {tuple(add_to.shape)}")
    if (given := describe(add_to.dtype).name) != (name := describe(dtype).name):
        raise ValueError(f"add_to must have the totals' dtype {name}, not {given}")
    if reason := library.read_only_reason(add_to):
        raise ValueError(reason.replace("out ", "add_to ", 1))
    if placement.has_memory and library.span and overlaps_itself(library.span(add_to)):
        raise ValueError("add_to overlaps itself, so it cannot hold a total for each slot")


def validate_totals(job: Job[Reduce], add_to: Any) -> Array | None:
    """Checks them before anything is written. Gives the view that an engine may add to, if any."""
    is_on_host = job.placement.is_host or is_computed(job.data)
    placement, shape = HOST if is_on_host else job.placement, job.totals_shape()
    dtype = job.op.reduction.dtypes(placement)["total"]
    check_totals(add_to, (*shape[:-1], *slots_shape(job)), dtype, placement)
    if job.has_gradient():
        raise ValueError("add_to cannot be used with weights that require grad")
    library = placement.library
    if not (placement.has_memory and library.span and (library.buffer or library.cuda_stream)):
        return None
    span = library.span(add_to)
    for column in *job.columns, *job.op.operands():
        for array in _memory_of(column):
            if library.may_overlap(add_to, array) and overlap(span, library.span(array)):
                raise ValueError("add_to overlaps x or weights")
    is_plain = placement_of(add_to) is placement and library.takes_raw_writes(add_to)
    if is_plain and not describe(add_to.dtype).swapped and is_packed(add_to, placement):
        return None if job.placement.is_lazy else placement.xp.reshape(add_to, shape)
    return None


def _memory_of(column: Column) -> list[Any]:
    if isinstance(column.values, ChunkedValues):
        return [array for array, _ in column.values.sources()]
    return [column.values] if column.placement.has_memory else []


def add_totals(add_to: Any, reduction: Reduction, state: State) -> None:
    placement = placement_of(add_to)
    with placement.context():
        assign(add_to, (), reduction.merge({"total": add_to}, state, placement)["total"], placement)
