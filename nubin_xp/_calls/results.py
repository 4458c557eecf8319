"""Where results go: the checks of `out`, and the same kind out as in."""

import functools
from typing import Any

import numpy as np

from .._arrays.overlap import coincide, overlap, overlaps_itself
from .._arrays.placement import library_of, placement_in
from .._arrays.typing import Array
from .._engines.composed import assign
from .._inputs.column import Column
from .._inputs.readers import check_shows_nothing_more
from .._jobs.job import Job
from .._jobs.reductions import State


def take_out(job: Job, out: Any) -> None:
    """Checks `out`, before anything is written, and lets the job write to it if it can."""
    placement, library = job.specs[0].placement, job.specs[0].placement.library
    is_masked = type(out) is not np.ndarray and isinstance(out, np.ndarray) and hasattr(out, "mask")
    for column in job.columns:
        is_masked |= column.metadata is not None and column.metadata.result == "masked"
    if is_masked:
        raise ValueError("out cannot be used with masked arrays")
    if _is_computed(job):
        return _check_shape(job, out)
    if not library.is_mutable(job.columns[0].values):
        raise ValueError(f"out cannot be used with {library.name} arrays, which are immutable")
    if library_of(out) is not library:
        raise TypeError(f"out must be a {library.name} array, like x, not {type(out).__name__}")
    if type(out) is not np.ndarray and placement.is_host:
        check_shows_nothing_more(out, "out")
    own = placement if placement.is_host else placement_in(library, out)
    if own is not placement and own.device != placement.device:
        raise ValueError(f"out is on {own.device}, but x is on {placement.device}")
    _check_shape(job, out)
    library.check_writable(out)
    target = out if job.feature_axis == -1 else library.xp.moveaxis(out, job.feature_axis, -1)
    if own.has_memory or placement.is_host:
        for position, column in enumerate(job.columns):
            if column.spec.placement.has_memory and library.may_overlap(target, column.values):
                _check_apart(job, target, column, position)
    if own is placement and library.takes_raw_writes(out):
        job.out = target


def _check_shape(job: Job, out: Any) -> None:
    shape = job.shape if job.feature_axis == -1 else job.callers_shape()
    if out.shape != shape:
        raise ValueError(f"out must have x's shape {tuple(shape)}, not {tuple(out.shape)}")


def _check_apart(job: Job, out: Array, column: Column, position: int) -> None:
    span = job.placement.library.span
    assert span
    written, read = span(out), span(column.values)
    if position == 0 and overlaps_itself(written):
        raise ValueError("out overlaps itself, so it cannot hold a result for each value")
    if overlap(written, read):
        own = span(out[..., position]) if job.side_by_side else written
        if out.dtype != column.values.dtype or not coincide(own, read):
            raise ValueError(
                "out overlaps x; it may be x itself, but share no other memory with it"
            )


def check_apart_from_values(out: Any, values: Column) -> None:
    placement = values.spec.placement
    library = placement.library
    if placement.has_memory and library.span and library_of(out) is library:
        is_beside = placement.is_host or placement_in(library, out) is placement
        if is_beside and library.may_overlap(out, values.values):
            if overlap(library.span(out), library.span(values.values)):
                raise ValueError("out overlaps values")


def wrap_result(job: Job, result: Any, out: Any) -> Any:
    """A result for each value, as the caller expects it."""
    if out is not None and job.out is not None:
        placement = job.specs[0].placement
        if placement.library.note_write and placement.place != "traced":
            placement.library.note_write(out)
        return out
    is_bare = len(job.columns) == 1 and job.columns[0].metadata is None
    if is_bare and job.feature_axis == -1 and out is None:
        return result
    placement, results = (
        job.placement,
        {c.metadata.result if c.metadata else "array" for c in job.columns},
    )
    result = placement.library.compute(result) if _is_computed(job) else with_mask(job, result)
    if job.feature_axis != -1:
        xp = np if isinstance(result, np.ndarray) else placement.xp
        result = xp.moveaxis(result, -1, job.feature_axis)
    if out is not None:
        assign(out, (), result, placement)
        return out
    return result[()] if results == {"scalar"} and not job.shape else result


def with_mask(job: Job, result: Any) -> Any:
    masked = [c.metadata is not None and c.metadata.result == "masked" for c in job.columns]
    if not any(masked) or not job.placement.is_host:
        return result
    masks = [
        c.mask if is_masked else None for c, is_masked in zip(job.columns, masked, strict=True)
    ]
    if all(mask is None for mask in masks):
        return np.ma.MaskedArray(result)
    if job.side_by_side:
        full = [np.zeros(job.shape[:-1], bool) if mask is None else mask for mask in masks]
        return np.ma.MaskedArray(result, np.stack(full, axis=-1))
    union = functools.reduce(np.logical_or, [mask for mask in masks if mask is not None])
    return np.ma.MaskedArray(result, np.array(union))


def _is_computed(job: Job) -> bool:
    """xarray's lazy data gives NumPy arrays."""
    if job.specs[0].placement.place != "lazy":
        return False
    return any(c.metadata is not None and c.metadata.result == "computed" for c in job.columns)


def wrap_state(job: Job, state: State) -> State:
    """With the slots of joint columns on an axis each."""
    placement = job.specs[0].placement
    if len(job.columns) > 1 and not job.side_by_side and placement.place != "lazy":
        slots = [each.width for each in job.binnings]
        with placement.context():
            state = {k: placement.xp.reshape(a, (*a.shape[:-1], *slots)) for k, a in state.items()}
    return placement.library.compute(state) if _is_computed(job) else state
