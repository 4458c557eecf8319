"""The record of what an array library can do. `standard.py` fills it in for any library."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, TypeAlias

from .dtypes import DType
from .typing import Array, Device, HostArray, LibraryDType, Namespace, Where

Combine: TypeAlias = Literal["add", "min", "max"]
Side: TypeAlias = Literal["left", "right"]
Context: TypeAlias = AbstractContextManager[Any]


class Span(NamedTuple):
    """Where an array lies. It holds no view, since printing one of GPU memory would crash."""

    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # In bytes.
    itemsize: int


class Library:
    """Functions and abilities. A field that may be None is one that some libraries lack."""

    name: str
    xp: Namespace

    # Where arrays are, and how they move.
    where: Callable[[Any], Where]  # Arrays with equal answers share a `Placement`.
    device_of: Callable[[Any], Device]  # For arrays that are to be combined with this one.
    holds_values: Callable[[Device], bool]  # Some devices have only shapes and dtypes.
    dtype_named: Callable[[str, Device], LibraryDType | None]
    to_host: Callable[[Any], HostArray]  # The result may share memory.
    is_viewable: Callable[[Device], bool]  # Immutable, but `to_host` is a view that costs nothing.
    compute: Callable[[Any], Any]  # Lazy arrays in a container, with their shared work done once.
    from_host: Callable[[HostArray, Device], Array]  # The result shares none.
    context: Callable[[Device], Context] | None  # All operations run inside it.
    constants: Callable[[], Context | None]  # Makes arrays that may be cached; None if none may.
    distribute: Callable[[Callable[..., Any], list[Array], bool], Any] | None
    jit: Callable[[Callable[..., Any]], Callable[..., Any]] | None  # Compiles a function of arrays.

    # Gradients.
    detach: Callable[[Any], Any]
    gradient_alone: Callable[[Any], Any]  # Zeros with the gradient of a finite array.
    carries_gradient: Callable[[Any], bool]
    with_backward: Callable[..., Any] | None  # Gives a result a backward pass of ours.

    # Operations that the standard lacks.
    take: Callable[[Any, Any], Array]  # Along a table's first axis, at valid indices of any shape.
    clamp: Callable[[Any, Any, Any], Array]  # NaN must become something that `take` forgives.
    scatter: Callable[[Any, Any, Any, Combine], Array]  # May or may not work in place.
    search: Callable[[Any, Any, Side, LibraryDType], Array]  # In a 1-D array, giving that dtype.
    search_rows: Callable[[Any, Any, Side, LibraryDType], Array] | None  # A row for each feature.
    searches_nan_last: bool  # Whether a NaN value goes after all edges.
    searches_nan_edges: bool  # Whether NaN edges, at the end, count as greater than any number.
    searches_exactly: Callable[[DType, DType], bool]  # For edges and values of these dtypes.
    has_bit_view: Callable[[], bool]
    lacks_operators: Callable[[LibraryDType], bool]  # Such a dtype can only be cast and viewed.
    position_dtype: str  # The quickest for `take`.

    # Memory.
    chunk_size: int | None  # On the CPU, array operations take so many values at a time.
    is_mutable: Callable[[Any], bool]
    why_read_only: Callable[[Any], str | None]  # For an `out`; None if it can be written.
    takes_raw_writes: Callable[[Any], bool]  # Whether its values are the bits in its memory.
    note_write: Callable[[Any], None] | None
    empty_like: Callable[[Any, LibraryDType], Array]
    empty: Callable[[tuple[int, ...], LibraryDType, Device, bool], Array]  # True asks for F order.
    zeros: Callable[[tuple[int, ...], LibraryDType, Device], Array]
    span: Callable[[Any], Span] | None
    may_overlap: Callable[[Any, Any], bool]  # A quick test; the first may also overlap itself.

    # For the compiled kernels.
    buffer: Callable[[Any], object] | None  # What the CPU kernels read an array through.
    cpu: Device
    plain_types: tuple[type, ...]  # The exact types that the compiled entry takes.
    plain_buffer: Callable[[Any], object] | None  # `buffer`, or None if the array is unusual.
    fresh_address: Callable[[Any], int] | None  # Unless the library asks for huge pages itself.
    threads: Callable[[], int] | None
    cuda_stream: Callable[[Device], tuple[int, int]] | None  # The device's number, and the stream.
    is_capturing: Callable[[Device], bool]  # Whether its work is being recorded into a CUDA graph.
    wants_determinism: Callable[[], bool]

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def replace(self, **changes: Any) -> "Library":
        assert changes.keys() <= Library.__annotations__.keys()
        return Library(**vars(self) | changes)

    def signed_bits(self, array: Any) -> Array:
        """The same bits, as signed integers. It needs `has_bit_view`."""
        return array.view(getattr(self.xp, f"int{8 * array.dtype.itemsize}"))
