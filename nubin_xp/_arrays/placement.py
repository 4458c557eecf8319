"""Finds an array's library, its device and the memory that it shares, and moves arrays.

Placements and array specs are made once and compared by identity, so that a call can look up its
route quickly. No library is imported here: an array's own library is always loaded already.
"""

import contextlib
import functools
import importlib
import operator
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from . import Array, Device, HostArray, LibraryDType, Place
from .dtypes import ORDERED_KINDS, describe, integer_range
from .library import NUMPY, Context, Library, MemorySpan, standard_library

# The module of each library with a file of its own, and the classes of its arrays.
_ADAPTED_LIBRARIES = {
    "torch": ("torch", "Tensor"),
    "jax": ("jax", "Array", "core.Tracer"),
    "cupy": ("cupy", "ndarray"),
    "dask": ("dask.array", "Array", "core.Array"),
}
# The functions that we call, among those that a partial implementation of the standard leaves out.
_REQUIRED_FUNCTIONS = """
    __array_namespace_info__ arange argsort astype broadcast_to concat cumulative_sum isdtype
    moveaxis permute_dims searchsorted sort take
""".split()
_libraries_by_type: dict[type, Library | None] = {np.ndarray: NUMPY}
_cached_standard_library = functools.cache(standard_library)
_placements: dict[Hashable, "Placement"] = {}
_NO_CONTEXT = contextlib.nullcontext()


class Placement:
    """A library and a device in it, or else a state of its arrays: traced, lazy or chunked."""

    def __init__(self, library: Library, place: Place, device: Device) -> None:
        self.library, self.xp, self.place, self.device = library, library.xp, place, device
        self.is_host = library is NUMPY
        self.has_memory, self.is_on_cpu = place in ("cpu", "cuda"), place in ("cpu", "chunked")
        self.is_lazy, self.is_traced = place == "lazy", place == "traced"
        self.is_chunked = place == "chunked"
        self.is_readable = place != "traced" and library.holds_values(device)
        self.is_viewable = place == "cpu" and library.is_viewable and device is not None
        self.specs: dict[LibraryDType, ArraySpec] = {}
        self.widest = functools.cache(self._find_widest)
        self.index_dtype = np.dtype(np.intp) if self.is_host else self.widest("int")

    def spec(self, dtype: LibraryDType) -> "ArraySpec":
        """Return the shared spec of arrays here that have this dtype."""
        spec = self.specs.get(dtype)
        if spec is None:
            spec = ArraySpec(self, dtype)
            if spec.dtype.kind in ORDERED_KINDS + "c":  # Strings have too many dtypes to cache.
                spec = self.specs.setdefault(dtype, spec)
        return spec

    def dtype(self, name: str) -> LibraryDType | None:
        """Return the library's dtype of that name, or None if it or the device has none."""
        return self.library.dtype_named(name, self.device)

    def _find_widest(self, family: str) -> LibraryDType:
        """Return the 64-bit dtype of a family, "int", "uint" or "float", or else the 32-bit one."""
        dtype = self.dtype(f"{family}64")
        return self.dtype(f"{family}32") if dtype is None else dtype

    def context(self) -> Context:
        """Return the context manager in which array operations must run."""
        return self.library.context(self.device) if self.library.context else _NO_CONTEXT

    def is_capturing(self) -> bool:
        """Return whether the work on this device is being recorded into a CUDA graph."""
        return self.library.cuda is not None and self.library.cuda.is_capturing(self.device)

    def reject_capture(self) -> None:
        """Raise if a CUDA graph is being captured here, which a copy or a wait would spoil."""
        if self.place == "cuda" and self.is_capturing():
            raise RuntimeError(
                "this call copies between the host and the GPU, which cannot be captured into a "
                "CUDA graph; use a method of Bins, with its arrays on the GPU and Python numbers "
                "as options, and make the same call once before the capture"
            )

    def put(self, array: HostArray, argument: str = "edges") -> Array:
        """Copy a NumPy array here. It is narrowed to 32 bits if there is nothing wider."""
        if self.is_host:
            return array
        self.reject_capture()
        kind, name, library = array.dtype.kind, array.dtype.name, self.library
        if self.dtype(name) is None:
            family = {"i": "int", "u": "uint", "f": "float"}.get(kind)
            if family is None and name != "complex128":
                raise TypeError(f"{argument} has dtype {name}, which {library.name} lacks")
            narrow = describe(self.widest(family)).host if family else np.dtype("c8")
            if kind in "iu" and array.size:
                least, most = integer_range(narrow)
                if int(array.min()) < least or int(array.max()) > most:
                    raise ValueError(
                        f"{argument} does not fit {narrow}, the widest in {library.name}"
                    )
            array = array.astype(narrow)
        return library.from_host(array, self.device)

    def move(self, array: Array, argument: str) -> Array:
        """Move an array of any library into this one, and onto this device."""
        source = placement_of(array)
        if source.library is not self.library:
            moved = self.put(to_host(array), argument)
            if describe(array.dtype).name == "bfloat16" and (dtype := self.dtype("bfloat16")):
                return self.xp.astype(moved, dtype)
            return moved
        if self.device is None or source.device in (self.device, None):
            return array
        import array_api_compat

        return array_api_compat.to_device(array, self.device)


class ArraySpec:
    """The placement and dtype of an array, which are all that its route depends on."""

    __slots__ = ("dtype", "library_dtype", "placement")

    def __init__(self, placement: Placement, dtype: LibraryDType) -> None:
        self.placement, self.library_dtype, self.dtype = placement, dtype, describe(dtype)


HOST = _placements[NUMPY, ("cpu", None)] = Placement(NUMPY, "cpu", "cpu")
CHUNKED = Placement(NUMPY, "chunked", "cpu")


def library_of(value: object) -> Library | None:
    """Return the library of an array, or None for scalars, lists, columns and the like."""
    try:
        return _libraries_by_type[type(value)]
    except KeyError:
        return _libraries_by_type.setdefault(type(value), _identify_library(value))


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Return whether `value` has one of these classes, without importing their module."""
    loaded = sys.modules.get(module)  # It is None too if its import is blocked.
    return loaded is not None and any(
        isinstance(value, operator.attrgetter(name)(loaded)) for name in classes
    )


def _identify_library(value: Any) -> Library | None:
    if isinstance(value, np.ndarray):
        return NUMPY
    for name, classes in _ADAPTED_LIBRARIES.items():
        if is_instance(value, *classes):
            adapter = importlib.import_module(f".{name}_library", __package__)
            return getattr(adapter, name.upper())
    if isinstance(value, np.generic) or not hasattr(type(value), "__array_namespace__"):
        return None
    xp = value.__array_namespace__()
    lacking = [name for name in _REQUIRED_FUNCTIONS if not hasattr(xp, name)]
    lacking += [f"array.{name}" for name in ("device", "__dlpack__") if not hasattr(value, name)]
    if lacking:
        raise TypeError(
            f"an array of {xp.__name__} cannot be binned, since it lacks these parts of the array "
            f"API standard: {', '.join(lacking)}; convert it to a NumPy array"
        )
    return _cached_standard_library(xp)


def placement_in(library: Library, array: Array) -> Placement:
    """Return the placement of an array whose library is known."""
    key = library, library.where(array)
    placement = _placements.get(key)
    if placement is None:
        placement = _placements.setdefault(
            key, Placement(library, key[1][0], library.device_of(array))
        )
    return placement


def placement_of(array: Array) -> Placement:
    return placement_in(library_of(array) or NUMPY, array)


def to_host(array: Array) -> HostArray:
    """Return the same values in NumPy, in the CPU's byte order, with bfloat16 widened."""
    library = library_of(array) or NUMPY
    if library.cuda:
        placement_in(library, array).reject_capture()
    host = library.to_host(array)
    dtype = describe(host.dtype)
    return host if dtype.kind == "V" else host.astype(dtype.host, copy=False)


def compute_lazy(arrays: Any) -> Any:
    """Compute a Dask array, or all those in a container with their shared work done once."""
    return sys.modules["dask"].compute(arrays)[0]


def assign(out: Array, where: tuple[Any, ...], result: Array, placement: Placement) -> None:
    """Write a result to ``out[where]``, also in a dtype that the library can only view."""
    if placement.library.lacks_operators(out.dtype):
        out, result = placement.library.signed_bits(out), placement.library.signed_bits(result)
    out[where or ...] = result


class _ArrayInterface:
    __slots__ = ("__array_interface__", "owner")


def view_memory(span: MemorySpan, typestr: str, owner: object, *, is_read_only: bool) -> HostArray:
    """Return a NumPy array on this memory, which keeps its owner alive."""
    holder: Any = _ArrayInterface()
    holder.owner = owner
    holder.__array_interface__ = {
        "data": (span.address, is_read_only),
        "shape": tuple(span.shape),
        "strides": span.strides,
        "typestr": typestr,
        "version": 3,
    }
    return np.asarray(holder)


def _as_opaque_array(span: MemorySpan) -> HostArray:
    """Return an array for NumPy's solver. Its items have no fields, so printing reads nothing."""
    opaque = np.dtype({"names": [], "formats": [], "itemsize": span.itemsize})
    return view_memory(span, f"V{span.itemsize}", None, is_read_only=True).view(opaque)


def overlap(first: MemorySpan, second: MemorySpan) -> bool:
    """Return whether two arrays share any byte, or might if that is too hard to work out."""
    if 0 in first.shape or 0 in second.shape or not (first.address and second.address):
        return False
    (first_start, first_end), (second_start, second_end) = (
        _address_range(first),
        _address_range(second),
    )
    if first_end <= second_start or second_end <= first_start:
        return False
    try:
        return np.shares_memory(_as_opaque_array(first), _as_opaque_array(second), 10**6)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True


def _address_range(span: MemorySpan) -> tuple[int, int]:
    reaches = [step * (n - 1) for n, step in zip(span.shape, span.strides, strict=True)]
    start = span.address + sum(reach for reach in reaches if reach < 0)
    return start, start + sum(map(abs, reaches)) + span.itemsize


def overlaps_itself(span: MemorySpan) -> bool:
    """Return whether any two items of an array share memory.

    They do if, at the first axis where they differ, a step stays on the same memory.
    """
    address, shape, strides, itemsize = span
    return 0 not in shape and any(
        overlap(
            MemorySpan(address, shape[axis + 1 :], strides[axis + 1 :], itemsize),
            MemorySpan(
                address + strides[axis], (n - 1, *shape[axis + 1 :]), strides[axis:], itemsize
            ),
        )
        for axis, n in enumerate(shape)
    )


def spans_coincide(first: MemorySpan, second: MemorySpan) -> bool:
    """Return whether two arrays have one shape, and each item in the same place."""
    steps = zip(first.shape, first.strides, second.strides, strict=False)
    return (first.address, first.shape) == (second.address, second.shape) and all(
        a == b for n, a, b in steps if n > 1
    )


def is_packed(array: Array, placement: Placement, alignment: int = 1) -> bool:
    """Return whether an array is in C order, at an address that suits its items and `alignment`."""
    assert placement.library.span
    address, shape, strides, step = placement.library.span(array)
    if address % max(min(step, 8), alignment):
        return False
    for length, stride in zip(reversed(shape), reversed(strides), strict=True):
        if length > 1 and stride != step:
            return False
        step *= length
    return True
