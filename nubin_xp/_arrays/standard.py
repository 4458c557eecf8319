"""Any library of the array API standard, by the standard's own functions alone."""

import contextlib
from typing import Any

import array_api_compat
import numpy as np

from .library import Combine, Library, Side, Span
from .typing import Array, HostArray, LibraryDType, Namespace, Where


def standard(xp: Namespace) -> Library:
    def where(array: Any) -> Where:
        return "cpu" if "cpu" in str(array.device).lower() else "device", str(array.device)

    def to_host(array: Any) -> HostArray:
        try:
            return np.from_dlpack(array, device="cpu")
        except (TypeError, ValueError, BufferError, RuntimeError):  # Either side may be too old.
            default = xp.__array_namespace_info__().default_device()
            return np.from_dlpack(array_api_compat.to_device(array, default))

    def take(table: Array, indices: Array) -> Array:
        rows = xp.take(table, xp.reshape(indices, (-1,)), axis=0)
        return xp.reshape(rows, (*indices.shape, *table.shape[1:]))

    def search(edges: Array, x: Array, side: Side, dtype: LibraryDType) -> Array:
        return xp.astype(xp.searchsorted(edges, x, side=side), dtype, copy=False)

    return Library(
        name=xp.__name__.removeprefix("array_api_compat.").partition(".")[0],
        xp=xp,
        where=where,
        device_of=lambda array: array.device,
        holds_values=lambda device: True,
        dtype_named=lambda name, on: xp.__array_namespace_info__().dtypes(device=on).get(name),
        to_host=to_host,
        is_viewable=lambda device: False,
        compute=lambda arrays: arrays,
        from_host=lambda array, device: xp.asarray(np.array(array, order="C"), device=device),
        context=None,
        constants=contextlib.nullcontext,
        distribute=None,
        jit=None,
        detach=lambda array: array,
        gradient_alone=xp.zeros_like,
        carries_gradient=lambda array: False,
        with_backward=None,
        take=take,
        clamp=lambda x, lo, hi: xp.minimum(xp.where(x > lo, x, lo), hi),
        scatter=lambda *arguments: _scatter(xp, *arguments),
        search=search,
        search_rows=None,
        searches_nan_last=False,
        searches_nan_edges=False,
        searches_exactly=lambda edges, values: False,
        has_bit_view=lambda: False,
        lacks_operators=lambda dtype: False,
        position_dtype="int32",
        chunk_size=2**16,
        is_mutable=array_api_compat.is_writeable_array,
        why_read_only=lambda array: None,
        takes_raw_writes=lambda array: True,
        note_write=None,
        empty_like=lambda array, dtype: xp.empty_like(array, dtype=dtype),
        empty=lambda shape, dtype, device, _: xp.empty(shape, dtype=dtype, device=device),
        zeros=lambda shape, dtype, device: xp.zeros(shape, dtype=dtype, device=device),
        span=lambda array: host_span(np.from_dlpack(array)),
        may_overlap=lambda first, second: where(first)[0] == "cpu",
        buffer=None,
        cpu="cpu",
        plain_types=(),
        plain_buffer=None,
        fresh_address=None,
        threads=None,
        cuda_stream=None,
        is_capturing=lambda device: False,
        wants_determinism=lambda: False,
    )


def host_span(array: HostArray) -> Span:
    return Span(array.__array_interface__["data"][0], array.shape, array.strides, array.itemsize)


def _scatter(xp: Namespace, totals: Array, indices: Array, values: Array, how: Combine) -> Array:
    combine = {"add": xp.add, "min": xp.minimum, "max": xp.maximum}[how]
    # A piece's indices and positions must fit together in one integer.
    piece = int(xp.iinfo(indices.dtype).max) // totals.shape[0]
    for start in range(0, indices.shape[0], piece):
        part = slice(start, min(start + piece, indices.shape[0]))
        combined, is_found = _combine_by_index(xp, indices[part], values[part], totals, combine)
        totals = xp.where(is_found, combine(totals, combined), totals)
    return totals


def _combine_by_index(
    xp: Namespace, indices: Any, values: Array, totals: Array, combine: Any
) -> tuple[Array, Array]:
    """Sort, then combine within runs by doubling, so that no total's rounding touches another.

    `argsort` and `searchsorted` would be shorter, but fail on devices with no 64-bit integers.
    """
    n, device = indices.shape[0], indices.device
    keys = xp.sort(indices * n + xp.arange(n, dtype=indices.dtype, device=device))
    indices, runs = keys // n, xp.take(values, keys % n)
    wanted = xp.arange(totals.shape[0], dtype=indices.dtype, device=device)
    last = xp.zeros_like(wanted)  # Becomes the end of each wanted run, if there is one.
    for level in reversed(range((n - 1).bit_length())):
        further = xp.minimum(last + (1 << level), xp.full_like(last, n - 1))
        last = xp.where(xp.take(indices, further) <= wanted, further, last)
    for reach in (1 << level for level in range((n - 1).bit_length())):
        same_run = indices[reach:] == indices[:-reach]
        later = xp.where(same_run, combine(runs[reach:], runs[:-reach]), runs[reach:])
        runs = xp.concat([runs[:reach], later])
    return xp.take(runs, last), xp.take(indices, last) == wanted
