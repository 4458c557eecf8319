"""Describes the dtypes of every array library in one way, and checks and casts by them."""

import functools
import operator
from collections.abc import Hashable
from typing import Any

import numpy as np

from . import HostArray, HostDType, LibraryDType

# In the order of `Type` in _native/common/kernel_interface.hpp and _engines/cuda/items.cuh.
STORED_TYPES = (
    *("bool", "int8", "uint8", "int16", "uint16", "float16", "bfloat16"),
    *("int32", "uint32", "float32", "int64", "uint64", "float64", "time"),
)
ORDERED_KINDS = "biufmM"
EXACT_IN_FLOAT64 = 2**53


class DType:
    """The description of a dtype. Equal dtypes of any libraries share one, which hashes quickly."""

    __slots__ = ("compared", "host", "itemsize", "kind", "name", "stored_code", "swapped")

    def __init__(self, name: str, stored: HostDType) -> None:
        self.name = name
        self.kind = stored.kind  # NumPy's letter.
        self.itemsize = 2 if name == "bfloat16" else stored.itemsize
        self.swapped = not stored.isnative
        # The NumPy dtype that holds every value, in the CPU's byte order.
        self.host = stored.newbyteorder() if self.swapped else stored
        # Values are widened to this, and thresholds are made in it.
        self.compared = self.host
        if self.kind in "biuf" and self.itemsize < 4:
            self.compared = np.dtype("float32" if self.kind == "f" else "int32")
        # What the compiled kernels call it, or -1 if they cannot read it.
        known = "time" if self.kind in "mM" else name
        is_known = known in STORED_TYPES and self.kind in ORDERED_KINDS
        self.stored_code = 2 * STORED_TYPES.index(known) + self.swapped if is_known else -1


_shared: dict[Hashable, DType] = {}


@functools.lru_cache(maxsize=512, typed=True)
def describe(dtype: LibraryDType) -> DType:
    """Describe a dtype of any library. One that NumPy has no match for gets kind "V"."""
    name = dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]
    if name == "bfloat16":
        stored: HostDType = np.dtype("float32")
    else:
        stored = dtype if isinstance(dtype, np.dtype) else np.dtype(np.sctypeDict.get(name, "V"))
    if stored.isbuiltin == 2:  # Registered by another package, like the 8-bit floats.
        stored = np.dtype("V")
    if stored.metadata and stored.kind == "M":  # Equal dtypes share a description.
        stored = np.dtype(stored.str)
    described = DType(name, stored)
    if stored.kind not in ORDERED_KINDS + "c":
        return described
    return _shared.setdefault((name, stored.str), described)


def check_ordered(dtype: DType, argument: str) -> None:
    """Raise unless the dtype holds real numbers or times, as data and edges must."""
    if dtype.kind in "UST":
        raise TypeError(
            f"{argument} must hold real numbers or times, not text; parse it first, "
            "as with astype(float) or astype('datetime64')"
        )
    if dtype.kind not in ORDERED_KINDS:
        raise TypeError(f"{argument} must hold real numbers or times, not {dtype.name}")


def parse_dtype(dtype: Any) -> LibraryDType:
    """Return the dtype object for a library's dtype, a scalar type or a string."""
    if isinstance(dtype, (type, str)):
        try:
            return np.dtype(dtype)
        except (TypeError, SyntaxError) as error:
            raise TypeError(f"dtype {dtype!r} is not understood") from error
    if type(dtype).__hash__ is None or hasattr(type(dtype), "__array__"):
        raise TypeError(f"dtype must be a dtype, not an object of type {type(dtype).__name__}")
    return dtype


@functools.cache
def integer_range(dtype: HostDType) -> tuple[int, int]:
    """Return the least and the greatest value of an integer or bool dtype."""
    if dtype.kind == "b":
        return 0, 1
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def max_value_of(dtype: HostDType) -> float:
    """Return the value of a numeric dtype that no other exceeds."""
    return np.inf if dtype.kind == "f" else integer_range(dtype)[1]


def is_wide_integer(dtype: DType | HostDType) -> bool:
    """Return whether the dtype has whole numbers that float64 would round."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def promotes_exactly(first: DType, second: DType) -> bool | None:
    """Return True if NumPy's common dtype of two holds both, or None if the values decide."""
    common = np.promote_types(first.host, second.host)
    may_round = is_wide_integer(first) or is_wide_integer(second)
    return None if may_round and common == np.float64 else True


def exact_cast(values: HostArray, dtype: HostDType) -> HostArray | None:
    """Cast the values, or return None if that would change any.

    Times that overflow wrap, or raise from NumPy 2.5 on.
    """
    if values.dtype == dtype:
        return values
    try:
        with np.errstate(invalid="ignore"):
            cast = values.astype(dtype)
            is_exact = np.array_equal(cast.astype(values.dtype), values, equal_nan=True)
    except OverflowError:
        return None
    return cast if is_exact else None


def as_integer(value: Any, argument: str) -> int:
    try:
        if not isinstance(value, bool):
            return operator.index(value)
    except TypeError:
        pass
    raise TypeError(f"{argument} must be an integer, not {value!r}")


def stored_bits(numbers: HostArray, dtype: DType) -> HostArray:
    """Return the numbers as kernels store that dtype: bfloat16 is the high half of a float32."""
    if dtype.name != "bfloat16":
        return numbers
    return np.array(numbers.view(np.uint32) >> 16, np.uint16)
