"""Checks of the arguments of index, lookup and count, all made before anything is written."""

import math
import sys
from collections.abc import Hashable
from typing import Any

import array_api_compat
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ._binning import Binning
from ._dtypes import DType, as_integer, describe, describe_ordered, integer_range
from ._engines.base import Call
from ._libraries import (
    NUMPY,
    Array,
    HostArray,
    as_array,
    device_of,
    dtype_named,
    index_dtype,
    library_of,
    mask_of,
    memory_view,
    move,
    place_of,
)
from ._thresholds import check_comparable


def checked_data(binning: Binning, x: Array) -> DType:
    dtype = describe_ordered(x.dtype, "x")
    for edge_dtype in binning.edge_dtypes:
        check_comparable(edge_dtype, dtype.host)
    if binning.per_feature:
        check_features(len(binning.edges), x)
    return dtype


def check_features(n_features: int, x: Array) -> None:
    if x.ndim == 0 or x.shape[-1] != n_features:
        raise ValueError(
            f"x must have {n_features} features on its last axis, but has shape {tuple(x.shape)}"
        )


def any_dtype(dtype: Any) -> Any:
    """A dtype object for whatever names one: a library's dtype, a scalar type or a string."""
    if isinstance(dtype, type | str):
        try:
            return np.dtype(dtype)
        except TypeError as error:
            raise TypeError(f"dtype {dtype!r} is not understood") from error
    if not isinstance(dtype, Hashable) or library_of(dtype) is not None:
        raise TypeError(f"dtype must be a dtype, not an object of type {type(dtype).__name__}")
    return dtype


def checked_index_dtype(call: Call, dtype: Any, nan: int | None, out: Array | None) -> Any:
    if out is not None:
        if dtype is not None and describe(any_dtype(dtype)).name != describe(out.dtype).name:
            raise ValueError(f"dtype is {dtype}, but out has dtype {out.dtype}")
        chosen = out.dtype
    elif dtype is None:
        chosen = index_dtype(call.library, call.device)
    else:
        chosen = any_dtype(dtype)
    described = describe(chosen)
    check_holds_slots(described, call.binning.width - 1, nan, "dtype" if out is None else "out")
    if (
        dtype is not None
        and out is None
        and not (call.library is NUMPY and isinstance(chosen, np.dtype))
    ):
        chosen = dtype_named(described.name, call.library, call.device)
        if chosen is None:
            raise ValueError(f"dtype {described.name} is not available in {call.library.name}")
    return chosen


def check_holds_slots(dtype: DType, last_slot: int, nan: int | None, argument: str) -> None:
    if dtype.kind not in "iu":
        raise TypeError(f"{argument} must be of an integer dtype, not {dtype.name}")
    least, most = integer_range(dtype.host)
    subject = "dtype" if argument == "dtype" else f"{argument} of dtype"
    if last_slot > most:
        wide_enough = "int16" if last_slot < 2**15 else "int32"
        raise ValueError(
            f"{subject} {dtype.name} cannot hold slot {last_slot}; use {wide_enough} or wider"
        )
    if nan is not None and not least <= nan <= most:
        raise ValueError(f"{subject} {dtype.name} cannot hold nan={nan}")


def check_out(call: Call, out: Array) -> None:
    x, library = call.x, call.library
    if call.mask is not None or mask_of(out) is not None:
        raise ValueError("out cannot be used with masked arrays")
    if library.name == "dask" or (library != NUMPY and not array_api_compat.is_writeable_array(x)):
        raise ValueError(f"out cannot be used with {library.name} arrays, which are immutable")
    if library_of(out) != library:
        raise TypeError(f"out must be a {library.name} array, like x, not {type(out).__name__}")
    if device_of(out, library) != call.device:
        raise ValueError(f"out is on {device_of(out, library)}, but x is on {call.device}")
    if tuple(out.shape) != tuple(x.shape):
        raise ValueError(f"out must have x's shape {tuple(x.shape)}, not {tuple(out.shape)}")
    if library is NUMPY and not out.flags.writeable:
        raise ValueError("out is read-only")
    if library.name == "torch":
        torch = sys.modules["torch"]
        if out.requires_grad and torch.is_grad_enabled():
            raise ValueError("out must not require grad")
        if out.is_inference() and not torch.is_inference_mode_enabled():
            raise ValueError("out is an inference tensor, which is read-only here")
    written, read = _memory(call, out), _memory(call, x)
    if written is None or read is None or written.size == 0:
        return
    if _overlaps_itself(written):
        raise ValueError("out overlaps itself, so it cannot hold a result for each value")
    if _overlap(written, read) and (out.dtype != x.dtype or _layout(written) != _layout(read)):
        raise ValueError("out overlaps x; it may be x itself, but share no other memory with it")


def check_apart(call: Call, out: Array, values: Any) -> None:
    if library_of(values) == call.library and device_of(values, call.library) == call.device:
        written, read = _memory(call, out), _memory(call, values)
        if written is not None and read is not None and _overlap(written, read):
            raise ValueError("out overlaps values")


def _memory(call: Call, array: Array) -> HostArray | None:
    """Where an array lies, if its library will tell."""
    place = place_of(array, call.library)
    if call.library.name in ("numpy", "torch", "cupy"):
        return memory_view(array, call.library) if place in ("cpu", "cuda") else None
    return np.from_dlpack(array) if place == "cpu" else None


def _layout(array: HostArray) -> tuple[int, list[int]]:
    steps = [step for step, length in zip(array.strides, array.shape, strict=True) if length > 1]
    return array.__array_interface__["data"][0], steps


def _overlap(first: HostArray, second: HostArray) -> bool:
    try:
        return np.shares_memory(first, second, max_work=10**6)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True


def _overlaps_itself(array: HostArray) -> bool:
    """Two elements overlap if, at the first axis where they differ, a step stays on the memory."""
    if array.flags.forc:
        return False
    slices = (array[(0,) * axis + (...,)] for axis in range(array.ndim))
    return any(len(rest) > 1 and _overlap(rest[:1], rest[1:]) for rest in slices)


def checked_weights(call: Call, weights: Any) -> tuple[Array, HostArray | None]:
    """The weights beside x and in its shape, and their mask."""
    array, library = as_array(weights, "weights")
    if describe(array.dtype).kind not in "biuf":
        raise TypeError(f"weights must hold real numbers, not {describe(array.dtype).name}")
    if library.name == "dask" and call.library.name != "dask":
        raise TypeError("weights is a Dask array, so x must be one too")
    shape, own = tuple(call.x.shape), tuple(array.shape)
    pairs = zip(reversed(own), reversed(shape), strict=False)
    if len(own) > len(shape) or any(a not in (1, b) and not math.isnan(a + b) for a, b in pairs):
        raise ValueError(f"weights of shape {own} do not broadcast to x's shape {shape}")
    if call.library.name == "dask":
        return array, None
    mask = mask_of(array)
    if mask is not None and call.library is not NUMPY:
        array, mask = array.filled(0), None
    array = move(array, call.library, call.device, "weights")
    if own != shape:
        array = call.library.xp.broadcast_to(array, shape)
    return array, None if mask is None else np.broadcast_to(mask, shape)


def kept_axes(call: Call, axis: Any) -> tuple[int, ...]:
    """The axes that are not counted over."""
    ndim = call.x.ndim
    if axis is None:
        return (ndim - 1,) if call.binning.per_feature else ()
    named = [as_integer(each, "axis") for each in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, ndim, "axis")
    return tuple(each for each in range(ndim) if each not in counted)
