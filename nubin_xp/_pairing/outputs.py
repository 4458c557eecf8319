"""Checks `out` and `add_to`, and converts results to the caller's kind of array."""

from typing import Any

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import describe
from .._arrays.placement import (
    HOST,
    Placement,
    assign,
    compute_lazy,
    library_of,
    overlap,
    overlaps_itself,
    placement_in,
    spans_coincide,
)
from .._inputs.column import ChunkedValues, Column, join_masks
from .._inputs.readers import reject_mask_unit_or_zone
from .data import Data
from .value_tables import Values

_EMPTY: Any = np.empty(0)


def validate_out(data: Data, out: Any) -> Array | None:
    """Check `out` before anything is written, and return the view that an engine may write.

    None means that the engine makes its own result, which `wrap_result` then copies.
    """
    if out is None:
        return None
    placement, library = data.placement, data.placement.library
    is_masked = type(out) is not np.ndarray and isinstance(out, np.ndarray) and hasattr(out, "mask")
    if is_masked or any(column.metadata.result == "masked" for column in data.columns):
        raise ValueError("out cannot be used with masked arrays")
    if needs_eager_result(data):
        _validate_destination(out, HOST, "out", "x")
        _check_out_shape(data, out)
        return None
    if not library.is_mutable(data.columns[0].values):
        raise ValueError(f"out cannot be used with {library.name} arrays, which are immutable")
    destination = _validate_destination(out, placement, "out", "x")
    _check_out_shape(data, out)
    target = out if data.feature_axis == -1 else library.xp.moveaxis(out, data.feature_axis, -1)
    if destination.has_memory or placement.is_host:
        for position, column in enumerate(data.columns):
            if isinstance(column.values, ChunkedValues):
                _reject_overlap_with_chunks(data, target, column.values, position)
            elif column.placement.has_memory and library.may_overlap(target, column.values):
                _reject_overlap(data, target, column.values, position)
    return target if destination is placement and library.takes_raw_writes(out) else None


def _validate_destination(array: Any, placement: Placement, argument: str, like: str) -> Placement:
    """Check that an array lies on this device and can be written, and return its placement."""
    library = placement.library
    if library_of(array) is not library:
        given = type(array).__name__
        raise TypeError(f"{argument} must be a {library.name} array, like {like}, not {given}")
    if type(array) is not np.ndarray and placement.is_host:
        reject_mask_unit_or_zone(array, argument)
    destination = placement if placement.is_host else placement_in(library, array)
    if destination is not placement and destination.device != placement.device:
        raise ValueError(f"{argument} is on {destination.device}, but x is on {placement.device}")
    if reason := library.read_only_reason(array):
        raise ValueError(reason.replace("out", argument, 1))
    return destination


def _check_out_shape(data: Data, out: Any) -> None:
    shape = data.original_shape()
    if out.shape != shape:
        raise ValueError(f"out must have x's shape {tuple(shape)}, not {tuple(out.shape)}")


def _reject_overlap(data: Data, out: Array, x: Array, position: int, rows: Any = ...) -> None:
    """Raise if `out` shares memory with a column of x, unless item for item.

    `rows` are those of `out` that x has the values for, or None if it has no such values.
    """
    span = data.placement.library.span
    assert span
    written, read = span(out), span(x)
    if position == 0 and overlaps_itself(written):
        raise ValueError("out overlaps itself, so it cannot hold a result for each value")
    if overlap(written, read):
        part = out[..., position] if data.is_frame else out
        if rows is None or out.dtype != x.dtype or not spans_coincide(span(part[rows]), read):
            raise ValueError(
                "out overlaps x; it may be x itself, but share no other memory with it"
            )


def _reject_overlap_with_chunks(data: Data, out: Any, x: ChunkedValues, position: int) -> None:
    if data.placement.library.may_overlap(out, _EMPTY):
        _reject_overlap(data, out, _EMPTY, position)
    for source, row in x.sources():
        if np.may_share_memory(out, source):
            rows = None if row is None else slice(row, row + len(source))
            _reject_overlap(data, out, source, position, rows)


def _reject_overlap_with_table(out: Any, values: Column) -> None:
    placement = values.placement
    library = placement.library
    if out is not None and placement.has_memory and library.span and library_of(out) is library:
        is_beside = placement.is_host or placement_in(library, out) is placement
        if is_beside and library.may_overlap(out, values.values):
            if overlap(library.span(out), library.span(values.values)):
                raise ValueError("out overlaps values")


def wrap_result(data: Data, result: Any, out: Any = None, *, is_written: bool = False) -> Any:
    """Convert a result for each value to the caller's array type, or write it to `out`.

    `is_written` says that it is in `out` already.
    """
    placement = data.placement
    if is_written:
        if placement.library.note_write and not placement.is_traced:
            placement.library.note_write(out)
        return out
    kinds = {column.metadata.result for column in data.columns}
    if placement.is_lazy and "computed" in kinds:
        result = compute_lazy(result)
    elif "masked" in kinds:
        result = apply_input_mask(data, result)
    if data.feature_axis != -1:
        xp = np if isinstance(result, np.ndarray) else placement.xp
        result = xp.moveaxis(result, len(data.shape) - 1, data.feature_axis)
    if out is not None:
        with placement.context():
            assign(out, (), result, placement)
        return out
    return result[()] if not data.shape and kinds == {"scalar"} else result


def apply_input_mask(data: Data, result: Any) -> Any:
    """Give the result the mask of those columns that were masked arrays."""
    if not data.placement.is_host or all(c.metadata.result != "masked" for c in data.columns):
        return result
    pieces = [(c.values, c.mask if c.metadata.result == "masked" else None) for c in data.columns]
    if (masks := join_masks(pieces, np.array)) is None:
        return np.ma.MaskedArray(result)
    union = np.moveaxis(masks, 0, -1) if data.is_frame else masks.any(axis=0)
    mask = np.empty(result.shape, bool)
    mask[...] = np.asarray(union)[..., *[None] * (result.ndim - len(data.shape))]
    return np.ma.MaskedArray(result, mask)


def needs_eager_result(data: Data) -> bool:
    """Return whether the data is lazy but its result must not be, as for a chunked DataArray."""
    if not data.placement.is_lazy:
        return False
    return any(c.metadata.result == "computed" for c in data.columns)


def check_totals(
    add_to: Any, shape: tuple[int, ...], dtype: LibraryDType, placement: Placement
) -> None:
    """Raise unless `add_to` can take totals of this shape and dtype on this device."""
    library = placement.library
    _validate_destination(add_to, placement, "add_to", "the totals")
    if not library.is_mutable(add_to):
        raise ValueError(f"add_to cannot be used with {library.name} arrays, which are immutable")
    if tuple(add_to.shape) != shape:
        raise ValueError(f"add_to must have the totals' shape {shape}, not {tuple(add_to.shape)}")
    if (given := describe(add_to.dtype).name) != (name := describe(dtype).name):
        raise ValueError(f"add_to must have the totals' dtype {name}, not {given}")
    if placement.has_memory and library.span and overlaps_itself(library.span(add_to)):
        raise ValueError("add_to overlaps itself, so it cannot hold a total for each slot")


def validate_table_out(data: Data, values: Values, out: Any) -> Array | None:
    """Check `out` as `validate_out` does, for results that come from a table."""
    if out is None:
        return None
    entry = values.flat.shape[1:]
    target = _validate_vector_out(data, out, entry) if entry else validate_out(data, out)
    _reject_overlap_with_table(out, values.given)
    return target


def _validate_vector_out(data: Data, out: Any, entry: tuple[int, ...]) -> Array | None:
    """Check `out` for a table of vectors. Return it only if its features are last, apart from x."""
    if not hasattr(out, "shape"):
        return validate_out(data, out)
    if tuple(out.shape) != (shape := (*data.original_shape(), *entry)):
        raise ValueError(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
    if 0 in entry or validate_out(data, out[..., *[0] * len(entry)]) is None:
        return None
    placement = data.placement
    if data.feature_axis != -1 or not (placement.has_memory or placement.is_chunked):
        return None
    in_memory = [column.values for column in data.columns if column.placement.has_memory]
    return None if any(placement.library.may_overlap(out, x) for x in in_memory) else out
