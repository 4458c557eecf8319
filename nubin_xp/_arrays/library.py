"""Defines the record of what an array library can do, and fills it in for the standard and NumPy.

NumPy is also the host: where edges, masks and tables are prepared.
"""

import contextlib
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from . import Array, Device, HostArray, LibraryDType, Namespace, Where
from .dtypes import DType, promotes_exactly

Combine: TypeAlias = Literal["add", "min", "max"]
Side: TypeAlias = Literal["left", "right"]
Context: TypeAlias = AbstractContextManager[Any]


class MemorySpan(NamedTuple):
    """Where an array lies. It holds no view, since printing one of GPU memory would crash."""

    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # In bytes.
    itemsize: int


class Compiler(NamedTuple):
    """The JIT of a library that is slow to dispatch single operations."""

    jit: Callable[[Callable[..., Any]], Callable[..., Any]]  # Compiles a function of arrays.
    # Calls a function of arrays that may be sharded. True says that the result has their shape.
    distribute: Callable[[Callable[..., Any], list[Array], bool], Any]
    # Returns the array. Its program fails with the message if a traced flag turns out true.
    fail_if: Callable[[Array, Array, str], Array]


class KernelAccess(NamedTuple):
    """How the compiled CPU kernels reach a library's memory."""

    buffer: Callable[[Any], object]  # What the kernels read an array through.
    plain_types: tuple[type, ...]  # The exact types that the fast path takes.
    cpu: Device = "cpu"
    plain_buffer: Callable[[Any], object] | None = None  # Gives None for an unusual array.
    fresh_address: Callable[[Any], int] | None = None  # Unless the library asks for huge pages.
    threads: Callable[[], int] | None = None  # If the library has a setting of its own.


class CudaAccess(NamedTuple):
    """What our CUDA kernel needs to know of a library's streams and modes."""

    stream: Callable[[Device], tuple[int, int]]  # The device's number, and its current stream.
    is_capturing: Callable[[Device], bool]  # Whether work is being recorded into a CUDA graph.
    record_stream: Callable[[Any], object]  # Keeps an array's memory until this stream is done.
    address: Callable[[Any], int]
    # Quickly gives an array's strides, and each flag or mode that may change how a call is run.
    describe: Callable[[Any], Hashable]
    wants_determinism: Callable[[], bool] = lambda: False


class Library:
    """The functions and abilities of an array library. None stands for one that it lacks."""

    name: str
    xp: Namespace

    # Where arrays are, and how they move.
    where: Callable[[Any], Where]  # Arrays with equal answers share a `Placement`.
    device_of: Callable[[Any], Device]  # For arrays that are to be combined with this one.
    holds_values: Callable[[Device], bool]  # Some devices have only shapes and dtypes.
    dtype_named: Callable[[str, Device], LibraryDType | None]
    to_host: Callable[[Any], HostArray]  # The result may share memory.
    # Whether a traced array holds NaN. It gives None if the values cannot be seen at no cost.
    peek_for_nan: Callable[[Any], bool | None] | None = None
    # Makes a traced program fail with a message unless a flag is true, with no call to the host.
    assert_in_graph: Callable[[Any, str], None] | None = None
    is_viewable: bool = False  # Its arrays are immutable, and on a CPU `to_host` is a free view.
    from_host: Callable[[HostArray, Device], Array]  # The result shares none.
    context: Callable[[Device], Context] | None = None  # All operations run inside it.
    constants: Callable[[], Context | None]  # Makes arrays that may be cached; None if none may.

    # Gradients.
    detach: Callable[[Any], Any]
    gradient_alone: Callable[[Any], Any]  # Zeros with the gradient of a finite array.
    carries_gradient: Callable[[Any], bool]
    with_backward: Callable[..., Any] | None = None  # Gives a result a backward pass of ours.

    # Operations that the standard lacks.
    take: Callable[[Any, Any], Array]  # Along a table's first axis, at valid indices of any shape.
    clamp: Callable[[Any, Any, Any], Array]  # NaN must become something that `take` forgives.
    scatter: Callable[[Any, Any, Any, Combine], Array]  # May or may not work in place.
    search: Callable[[Any, Any, Side, LibraryDType], Array]  # In a 1-D array, giving that dtype.
    search_rows: Callable[[Any, Any, Side, LibraryDType], Array] | None = None  # In 2-D edges.
    searches_nan_last: bool = False  # Whether a NaN value goes after all edges.
    searches_nan_edges: bool = False  # Whether NaN edges, at the end, exceed any number.
    searches_exactly: Callable[[DType, DType], bool]  # For edges and values of these dtypes.
    has_bit_view: Callable[[], bool]
    lacks_operators: Callable[[LibraryDType], bool]  # Such a dtype can only be cast and viewed.

    # Memory.
    chunk_size: int | None = 2**16  # The values that array operations take at a time on a CPU.
    is_mutable: Callable[[Any], bool]
    read_only_reason: Callable[[Any], str | None]  # For an `out`; None if it can be written.
    takes_raw_writes: Callable[[Any], bool]  # Whether its values are the bits in its memory.
    note_write: Callable[[Any], None] | None = None
    empty_like: Callable[[Any, LibraryDType], Array]
    empty: Callable[[tuple[int, ...], LibraryDType, Device, bool], Array]  # True prefers F order.
    zeros: Callable[[tuple[int, ...], LibraryDType, Device], Array]
    full: Callable[[tuple[int, ...], Any, LibraryDType, Device], Array]  # Keeps all its digits.
    span: Callable[[Any], MemorySpan] | None
    may_overlap: Callable[[Any, Any], bool]  # A quick test; the first may also overlap itself.

    # Ways to run that only some libraries offer.
    compiler: Compiler | None = None
    kernel_access: KernelAccess | None = None
    cuda: CudaAccess | None = None

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def replace(self, **changes: Any) -> "Library":
        assert changes.keys() <= Library.__annotations__.keys()
        return Library(**vars(self) | changes)

    def signed_bits(self, array: Any) -> Array:
        """View an array's bits as signed integers. The library must have `has_bit_view`."""
        return array.view(getattr(self.xp, f"int{8 * array.dtype.itemsize}"))


def standard_library(xp: Namespace) -> Library:
    """Describe a library by the functions of the array API standard alone."""
    name = xp.__name__.removeprefix("array_api_compat.").partition(".")[0]

    def where(array: Any) -> Where:
        device = str(array.device)
        return "cpu" if "cpu" in device.lower() else "device", device

    def dtype_named(dtype: str, device: Device) -> LibraryDType | None:
        return xp.__array_namespace_info__().dtypes(device=device, kind=None).get(dtype)

    def to_host(array: Any) -> HostArray:
        try:
            return np.from_dlpack(array, device="cpu")
        except (TypeError, ValueError, BufferError, RuntimeError):  # Either side may be too old.
            default = xp.__array_namespace_info__().default_device()
        try:
            return np.from_dlpack(array if array.device == default else array.to_device(default))
        except (ValueError, BufferError) as error:
            message = f"this call reads an array through DLPack, which {name} lacks: {error}"
            raise TypeError(message) from None

    def take(table: Any, indices: Array) -> Array:
        dtype = xp.__array_namespace_info__().default_dtypes(device=table.device)["indexing"]
        rows = xp.take(table, xp.astype(xp.reshape(indices, (-1,)), dtype, copy=False), axis=0)
        return xp.reshape(rows, (*indices.shape, *table.shape[1:]))

    def search(edges: Array, x: Array, side: Side, dtype: LibraryDType) -> Array:
        return xp.astype(xp.searchsorted(edges, x, side=side), dtype, copy=False)

    return Library(
        name=name,
        xp=xp,
        where=where,
        device_of=lambda array: array.device,
        holds_values=lambda device: True,
        dtype_named=dtype_named,
        to_host=to_host,
        from_host=lambda array, device: xp.asarray(np.array(array, order="C"), device=device),
        constants=contextlib.nullcontext,
        detach=lambda array: array,
        gradient_alone=xp.zeros_like,
        carries_gradient=lambda array: False,
        take=take,
        clamp=lambda x, lo, hi: xp.minimum(xp.where(x > lo, x, lo), hi),
        scatter=lambda *arguments: _scatter_by_sorting(xp, *arguments),
        search=search,
        searches_exactly=lambda edges, values: False,
        has_bit_view=lambda: False,
        lacks_operators=lambda dtype: False,
        is_mutable=lambda array: hasattr(array, "__setitem__"),
        read_only_reason=lambda array: None,
        takes_raw_writes=lambda array: True,
        empty_like=lambda array, dtype: xp.empty_like(array, dtype=dtype),
        empty=lambda shape, dtype, device, _: xp.empty(shape, dtype=dtype, device=device),
        zeros=lambda shape, dtype, device: xp.zeros(shape, dtype=dtype, device=device),
        full=lambda shape, value, dtype, device: xp.full(shape, value, dtype=dtype, device=device),
        span=lambda array: host_span(np.from_dlpack(array)),
        may_overlap=lambda first, second: where(first)[0] == "cpu",
    )


def host_span(array: HostArray) -> MemorySpan:
    return MemorySpan(
        array.__array_interface__["data"][0], array.shape, array.strides, array.itemsize
    )


def _scatter_by_sorting(
    xp: Namespace, totals: Array, indices: Array, values: Array, how: Combine
) -> Array:
    """Combine values into the totals at their indices, for a library with no scatter."""
    combine = {"add": xp.add, "min": xp.minimum, "max": xp.maximum}[how]
    # A piece's indices and positions must fit together in one integer.
    piece = int(xp.iinfo(indices.dtype).max) // totals.shape[0]
    for start in range(0, indices.shape[0], piece):
        part = slice(start, min(start + piece, indices.shape[0]))
        combined, is_found = _reduce_by_index(xp, indices[part], values[part], totals, combine)
        totals = xp.where(is_found, combine(totals, combined), totals)
    return totals


def _reduce_by_index(
    xp: Namespace, indices: Any, values: Array, totals: Array, combine: Any
) -> tuple[Array, Array]:
    """Return the combined values of each index, and whether the index occurs.

    It sorts, and combines within runs by doubling, so that no total's rounding touches another.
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


_UFUNCS = {"add": np.add, "min": np.minimum, "max": np.maximum}


def _numpy_dtype_named(name: str, device: Device) -> LibraryDType | None:
    return None if name == "bfloat16" else np.dtype(name)


def _scatter_numpy(
    totals: HostArray, indices: HostArray, values: HostArray, how: Combine
) -> HostArray:
    _UFUNCS[how].at(totals, indices, values)
    return totals


NUMPY = standard_library(np).replace(
    where=lambda array: ("cpu", None),
    device_of=lambda array: "cpu",
    dtype_named=_numpy_dtype_named,
    to_host=np.asarray,
    from_host=lambda array, device: array,
    take=lambda table, indices: table.take(indices, axis=0, mode="clip"),
    clamp=lambda x, lo, hi: x.clip(lo, hi),
    scatter=_scatter_numpy,
    searches_nan_last=True,
    searches_nan_edges=True,
    searches_exactly=lambda edges, values: edges is values or bool(promotes_exactly(edges, values)),
    has_bit_view=lambda: True,
    chunk_size=2**14,
    is_mutable=lambda array: True,
    read_only_reason=lambda out: None if out.flags.writeable else "out is read-only",
    empty_like=getattr(np.empty_like, "__wrapped__", np.empty_like),  # With no dispatch.
    empty=lambda shape, dtype, device, fortran: np.empty(shape, dtype, "F" if fortran else "C"),
    zeros=lambda shape, dtype, device: np.zeros(shape, dtype),
    span=host_span,
    may_overlap=lambda first, second: not first.flags.forc or np.may_share_memory(first, second),
    kernel_access=KernelAccess(buffer=np.asarray, plain_types=(np.ndarray,)),
)
