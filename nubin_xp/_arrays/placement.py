"""Which library an array belongs to, where it lives, and how it moves.

Placements and array specs are made once and compared by identity, so that a call can look up its
route quickly. No library is imported here: an array's own library is always loaded already.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from . import Array, Device, HostArray, LibraryDType, Place
from .dtypes import ORDERED_KINDS, describe, integer_range
from .library import NUMPY, Context, Library, standard

# The module of each library with a file of its own, and the classes of its arrays.
_KNOWN = {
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
_by_type: dict[type, Library | None] = {np.ndarray: NUMPY}
_standard = functools.cache(standard)
_placements: dict[Hashable, "Placement"] = {}
_NO_CONTEXT = contextlib.nullcontext()


class Placement:
    """A library, and a place in it."""

    def __init__(self, library: Library, place: Place, device: Device) -> None:
        self.library, self.xp, self.place, self.device = library, library.xp, place, device
        self.is_host = library is NUMPY
        self.has_memory, self.is_on_cpu = place in ("cpu", "cuda"), place in ("cpu", "chunked")
        self.is_lazy, self.is_traced = place == "lazy", place == "traced"
        self.is_chunked = place == "chunked"
        self.is_readable = place != "traced" and library.holds_values(device)
        self.specs: dict[LibraryDType, ArraySpec] = {}
        self.index_dtype = np.dtype(np.intp) if self.is_host else self.widest("int")

    def spec(self, dtype: LibraryDType) -> "ArraySpec":
        spec = self.specs.get(dtype)
        if spec is None:
            spec = ArraySpec(self, dtype)
            if (
                spec.dtype.kind in ORDERED_KINDS + "c"
            ):  # Others, like strings, are too many to cache.
                spec = self.specs.setdefault(dtype, spec)
        return spec

    def dtype(self, name: str) -> LibraryDType | None:
        """The library's dtype of that name, or None if it or the device has none."""
        return self.library.dtype_named(name, self.device)

    def widest(self, family: str) -> LibraryDType:
        """The 64-bit dtype of a family ("int", "uint" or "float"), or else the 32-bit one."""
        dtype = self.dtype(f"{family}64")
        return self.dtype(f"{family}32") if dtype is None else dtype

    def context(self) -> Context:
        """Array operations must run inside this."""
        return self.library.context(self.device) if self.library.context else _NO_CONTEXT

    def reject_capture(self) -> None:
        """Raise if a CUDA graph is being captured here, which a copy or a wait would spoil."""
        if self.place == "cuda" and self.library.is_capturing(self.device):
            raise RuntimeError(
                "this call copies between the host and the GPU, which cannot be captured into a "
                "CUDA graph; keep its arrays on the GPU, and make the same call once before the "
                "capture"
            )

    def put(self, array: HostArray, argument: str = "edges") -> Array:
        """A NumPy array, moved here. It is narrowed to 32 bits if there is nothing wider."""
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
        """An array of any library, in this one and on this device."""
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
    """The library of an array; None for scalars, lists, columns and the like."""
    try:
        return _by_type[type(value)]
    except KeyError:
        return _by_type.setdefault(type(value), _identify(value))


def _identify(value: Any) -> Library | None:
    if isinstance(value, np.ndarray):
        return NUMPY
    for name, (module, *classes) in _KNOWN.items():
        if loaded := sys.modules.get(module):  # It is None if its import is blocked.
            array_types = [functools.reduce(getattr, c.split("."), loaded) for c in classes]
            if isinstance(value, cast(Any, tuple(array_types))):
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
    return _standard(xp)


def placement_in(library: Library, array: Array) -> Placement:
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
    """The same values in NumPy, in the CPU's byte order, with bfloat16 widened."""
    library = library_of(array) or NUMPY
    if library.cuda_stream:
        placement_in(library, array).reject_capture()
    host = library.to_host(array)
    dtype = describe(host.dtype)
    return host if dtype.kind == "V" else host.astype(dtype.host, copy=False)


def assign(out: Array, where: tuple[Any, ...], result: Array, placement: Placement) -> None:
    if placement.library.lacks_operators(out.dtype):
        out, result = placement.library.signed_bits(out), placement.library.signed_bits(result)
    out[where or ...] = result
