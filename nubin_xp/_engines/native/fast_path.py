"""The compiled fast path, which takes a whole call on small, plain arrays.

Each method in _native/bindings/fast_path.cpp gives None if anything is unusual, and the caller then
takes the general path.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ..._arrays import Array, Device, HostArray
from ..._arrays.dtypes import STORED_TYPES, describe
from ..._arrays.library import NUMPY, Library
from ..._arrays.placement import library_of
from ..._config import SETTINGS_SOURCES
from ..._inputs.column import Column, array_column
from .loading import kernels, unavailable_reason

if TYPE_CHECKING:
    from ..._kernels import FastPath

TABLE_COSTS = 600, 10  # As the other costs in _dispatch.py.
ALWAYS_CHECKED = 4096  # More edges are checked for order only beside as many values.
# What `FastPath.search` requires of the edges.
ANY_ORDER, SORTED, AS_FOR_TORCH = 0, 1, 2
# So small a result is passed through a compiled function, in a fifth of `device_put`'s time.
_MOST_PASSED = 2**14
_LONGEST_LIST = 512  # Beyond it, the general path reads a list sooner.
# The nanoseconds in a step of each common dtype of times, negated for durations.
_TICKS = {
    np.dtype(f"{kind}8[{unit}]"): sign * int(np.timedelta64(1, unit) // np.timedelta64(1, "ns"))
    for kind, sign in (("M", 1), ("m", -1))
    for unit in ("D", "s", "ms", "us", "ns")
}


class PlainType(NamedTuple):
    """How the fast path handles one exact type, in the order of `Field` in plain_array.hpp.

    None stands for what a NumPy array needs.
    """

    dtypes: dict[Any, tuple[Any, ...]]  # By each way to name one: it, its code, and any tick.
    device: Device
    as_array: Callable[[Any], Any] | None  # For scalars and lists. It may give None.
    memory: Callable[[Any], object] | None
    fresh_memory: Callable[[Any], object] | None
    carries_gradient: Callable[[Any], bool] | None
    is_writable: Callable[[Any], bool] | None
    note_write: Callable[[Any], None] | None
    empty_vector: Callable[..., Any] | None  # From a length and a dtype, if that is quicker.
    empty_like: Callable[..., Any]
    empty: Callable[..., Any]
    zeros: Callable[..., Any]


class _NoFastPath:
    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *arguments: None


@functools.cache
def load_fast_path() -> "FastPath":
    if unavailable_reason():
        return cast("FastPath", _NoFastPath())
    return kernels().FastPath(_plain_type_of, SETTINGS_SOURCES, *TABLE_COSTS, ALWAYS_CHECKED)


def _plain_type_of(value: Any) -> PlainType | None:
    if type(value) in (int, float, np.memmap) or (
        isinstance(value, np.generic) and type(value).__module__ == "numpy"
    ):
        return _make_plain_type(NUMPY)._replace(as_array=np.asarray)
    if type(value) in (list, tuple):
        return _make_plain_type(NUMPY)._replace(as_array=_short_list_to_array)
    library = library_of(value)
    if library and library.kernel_access and type(value) in library.kernel_access.plain_types:
        return _make_plain_type(library)
    return None


def _short_list_to_array(items: list[Any] | tuple[Any, ...]) -> HostArray | None:
    if len(items) > _LONGEST_LIST or not set(map(type, items)) <= {int, float}:
        return None
    array = np.array(items)
    # Python compares ints with floats exactly.
    is_exact = array.dtype.kind == "i" or (array.dtype.kind == "f" and array.tolist() == [*items])
    return array if is_exact else None


@functools.cache
def _make_plain_type(library: Library) -> PlainType:
    access = library.kernel_access
    assert access
    is_numpy, device = library is NUMPY, access.cpu
    ticks = _TICKS.items() if is_numpy else ()
    dtypes: dict[Any, Any] = {t: (t, describe(t).stored_code, tick) for t, tick in ticks}
    spellings: dict[Any, str] = {None: np.dtype(np.intp).name if is_numpy else "int64"}
    for name in STORED_TYPES[:-1]:
        if (dtype := library.dtype_named(name, device)) is not None:
            host = describe(dtype).host
            spellings |= dict.fromkeys(
                [name, dtype, *[host, host.type] * (host.name == name)], name
            )
    for spelling, name in spellings.items():
        dtype = library.dtype_named(name, device)
        dtypes[spelling] = dtype, describe(dtype).stored_code
    return PlainType(
        dtypes,
        device,
        None,
        access.plain_buffer,
        None if is_numpy else access.buffer,
        None if is_numpy else library.carries_gradient,
        None if is_numpy else lambda out: library.read_only_reason(out) is None,
        library.note_write,
        np.empty if is_numpy else None,
        library.empty_like,
        library.empty,
        library.zeros,
    )


def viewable_column(value: Any) -> Column | None:
    """Read an array that the kernels can take as a NumPy view, or return None for any other."""
    library = library_of(value)
    if library is None or not library.is_viewable:
        return None
    column = array_column(value)
    return column if column.placement.is_viewable else None


def from_numpy_like(result: Any, like: Column) -> Array:
    """Convert a NumPy result to the library of `like`, on its device."""
    library, array = like.placement.library, np.asarray(result)
    if array.size > _MOST_PASSED or library.compiler is None:
        return library.from_host(array, like.placement.device)
    return _jit_device_transfer(library.compiler.jit)(like.values, array)


@functools.cache
def _jit_device_transfer(jit: Any) -> Any:
    return jit(lambda like, array: array)
