"""Where results go: the checks of `out`, and the same kind out as in."""

import functools
from typing import Any

import numpy as np

from .._arrays import Array
from .._arrays.overlap import coincide, overlap, overlaps_itself
from .._arrays.placement import assign, library_of, placement_in
from .._inputs.column import ChunkedValues, Column
from .._inputs.readers import reject_mask_unit_or_zone
from .._ops.job import Job, Reduce
from .._ops.reductions import State
from .._pairing.data import Data

_NOTHING: Any = np.empty(0)


def validate_out(data: Data, out: Any) -> Array | None:
    """Checks `out`, before anything is written. Gives the view of it that an engine may write."""
    if out is None:
        return None
    placement, library = data.placement, data.placement.library
    is_masked = type(out) is not np.ndarray and isinstance(out, np.ndarray) and hasattr(out, "mask")
    if is_masked or any(column.metadata.result == "masked" for column in data.columns):
        raise ValueError("out cannot be used with masked arrays")
    if is_computed(data):
        _check_shape(data, out)
        return None
    if not library.is_mutable(data.columns[0].values):
        raise ValueError(f"out cannot be used with {library.name} arrays, which are immutable")
    if library_of(out) is not library:
        raise TypeError(f"out must be a {library.name} array, like x, not {type(out).__name__}")
    if type(out) is not np.ndarray and placement.is_host:
        reject_mask_unit_or_zone(out, "out")
    destination = placement if placement.is_host else placement_in(library, out)
    if destination is not placement and destination.device != placement.device:
        raise ValueError(f"out is on {destination.device}, but x is on {placement.device}")
    _check_shape(data, out)
    if reason := library.read_only_reason(out):
        raise ValueError(reason)
    target = out if data.feature_axis == -1 else library.xp.moveaxis(out, data.feature_axis, -1)
    if destination.has_memory or placement.is_host:
        for position, column in enumerate(data.columns):
            if isinstance(column.values, ChunkedValues):
                _check_apart_from_chunks(data, target, column.values, position)
            elif column.placement.has_memory and library.may_overlap(target, column.values):
                _check_apart(data, target, column.values, position)
    return target if destination is placement and library.takes_raw_writes(out) else None


def _check_shape(data: Data, out: Any) -> None:
    shape = data.callers_shape()
    if out.shape != shape:
        raise ValueError(f"out must have x's shape {tuple(shape)}, not {tuple(out.shape)}")


def _check_apart(data: Data, out: Array, x: Array, position: int, rows: Any = ...) -> None:
    """`rows` are those of `out` that x has the values for, or None if it has no such values."""
    span = data.placement.library.span
    assert span
    written, read = span(out), span(x)
    if position == 0 and overlaps_itself(written):
        raise ValueError("out overlaps itself, so it cannot hold a result for each value")
    if overlap(written, read):
        part = out[..., position] if data.is_frame else out
        if rows is None or out.dtype != x.dtype or not coincide(span(part[rows]), read):
            raise ValueError(
                "out overlaps x; it may be x itself, but share no other memory with it"
            )


def _check_apart_from_chunks(data: Data, out: Any, x: ChunkedValues, position: int) -> None:
    if data.placement.library.may_overlap(out, _NOTHING):
        _check_apart(data, out, _NOTHING, position)
    for source, row in x.sources():
        if np.may_share_memory(out, source):
            rows = None if row is None else slice(row, row + len(source))
            _check_apart(data, out, source, position, rows)


def check_apart_from_values(out: Any, values: Column) -> None:
    placement = values.placement
    library = placement.library
    if out is not None and placement.has_memory and library.span and library_of(out) is library:
        is_beside = placement.is_host or placement_in(library, out) is placement
        if is_beside and library.may_overlap(out, values.values):
            if overlap(library.span(out), library.span(values.values)):
                raise ValueError("out overlaps values")


def wrap_result(data: Data, result: Any, out: Any = None, *, is_written: bool = False) -> Any:
    """A result for each value, as the caller expects it. `is_written` if it is in `out` already."""
    placement = data.placement
    if is_written:
        if placement.library.note_write and not placement.is_traced:
            placement.library.note_write(out)
        return out
    result = placement.library.compute(result) if is_computed(data) else with_mask(data, result)
    if data.feature_axis != -1:
        xp = np if isinstance(result, np.ndarray) else placement.xp
        result = xp.moveaxis(result, -1, data.feature_axis)
    if out is not None:
        assign(out, (), result, placement)
        return out
    is_scalar = not data.shape and all(c.metadata.result == "scalar" for c in data.columns)
    return result[()] if is_scalar else result


def with_mask(data: Data, result: Any) -> Any:
    masked = [c.metadata.result == "masked" for c in data.columns]
    if not any(masked) or not data.placement.is_host:
        return result
    masks = [
        c.mask if is_masked else None for c, is_masked in zip(data.columns, masked, strict=True)
    ]
    if all(mask is None for mask in masks):
        return np.ma.MaskedArray(result)
    if data.is_frame:
        full = [np.zeros(data.shape[:-1], bool) if mask is None else mask for mask in masks]
        return np.ma.MaskedArray(result, np.stack(full, axis=-1))
    union = functools.reduce(np.logical_or, [mask for mask in masks if mask is not None])
    return np.ma.MaskedArray(result, np.array(union))


def is_computed(data: Data) -> bool:
    """xarray's lazy data gives NumPy arrays."""
    if not data.placement.is_lazy:
        return False
    return any(c.metadata.result == "computed" for c in data.columns)


def slots_shape(job: Job[Any]) -> tuple[int, ...]:
    """The slots of joint columns get an axis each."""
    if len(job.columns) > 1 and not job.data.is_frame:
        return tuple([binning.width for binning in job.binnings])
    return (job.width,)


def wrap_state(job: Job[Reduce], state: State) -> State:
    placement, slots = job.placement, slots_shape(job)
    if len(slots) > 1 and not placement.is_lazy:
        with placement.context():
            state = {k: placement.xp.reshape(a, (*a.shape[:-1], *slots)) for k, a in state.items()}
    return placement.library.compute(state) if is_computed(job.data) else state
