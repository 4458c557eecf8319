"""One description for the dtypes of every array library."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

# In the order of `Type` in _native/kernels.hpp and _engines/cuda/kernel.cu.
STORED_TYPES = (
    *("bool", "int8", "uint8", "int16", "uint16", "float16", "bfloat16"),
    *("int32", "uint32", "float32", "int64", "uint64", "float64", "time"),
)


class DType(NamedTuple):
    name: str
    kind: str  # NumPy's letter, with "f" for bfloat16 too.
    itemsize: int
    swapped: bool
    host: np.dtype[Any]  # The NumPy dtype that holds every value, in the CPU's byte order.
    compared: np.dtype[Any]  # Values are widened to this, and thresholds are made in it.


@functools.lru_cache(maxsize=512, typed=True)
def describe(dtype: Any) -> DType:
    """Describe a dtype of any library. One that NumPy has no match for gets kind "V"."""
    name = dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]
    if name == "bfloat16":
        return DType(name, "f", 2, False, np.dtype("float32"), np.dtype("float32"))
    stored = dtype if isinstance(dtype, np.dtype) else np.dtype(np.sctypeDict.get(name, "V"))
    if stored.isbuiltin == 2:  # Registered by another package, like the 8-bit floats.
        stored = np.dtype("V")
    host = compared = stored if stored.isnative else stored.newbyteorder()
    if stored.kind in "biuf" and stored.itemsize < 4:
        compared = np.dtype("float32" if stored.kind == "f" else "int32")
    return DType(name, stored.kind, stored.itemsize, not stored.isnative, host, compared)


def describe_ordered(dtype: Any, argument: str) -> DType:
    """Describe the dtype of data or edges, which must be real numbers or times."""
    described = describe(dtype)
    if described.kind not in "biufmM":
        raise TypeError(f"{argument} must hold real numbers or times, not {described.name}")
    return described


def stored_type(dtype: DType) -> int:
    return STORED_TYPES.index("time" if dtype.kind in "mM" else dtype.name)


@functools.cache
def integer_range(dtype: np.dtype[Any]) -> tuple[int, int]:
    if dtype.kind == "b":
        return 0, 1
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def as_integer(value: Any, argument: str) -> int:
    try:
        if not isinstance(value, bool):
            return operator.index(value)
    except TypeError:
        pass
    raise TypeError(f"{argument} must be an integer, not {value!r}")
