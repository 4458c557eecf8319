"""The rules for comparing values with thresholds by array operations."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, HostDType, LibraryDType, Namespace
from .._arrays.dtypes import integer_range
from .._arrays.placement import ArraySpec
from .._edges.thresholds import ordered_bits
from .._edges.times import NAT
from .._ops import Missing


class SpecialSlots(NamedTuple):
    """The slots of the values that a compare gets wrong, with one entry for each feature."""

    n_edges: Array  # The last slot. That of a missing value follows from it.
    zero_slot: Array | None  # None unless flush-to-zero could mislead a compare with zero.


def cast(array: Array, dtype: LibraryDType, xp: Namespace) -> Array:
    """Convert an array, with no operator for a tracer to record if it has that dtype already."""
    return array if array.dtype == dtype else xp.astype(array, dtype)


def _compares_bits(spec: ArraySpec) -> bool:
    """Tell whether unsigned values are compared as signed ones, for lack of their own operators."""
    return spec.dtype.itemsize >= 4 and spec.placement.library.lacks_operators(spec.library_dtype)


def put_thresholds(thresholds: HostArray, spec: ArraySpec) -> Array:
    return spec.placement.put(ordered_bits(thresholds) if _compares_bits(spec) else thresholds)


def widen_values(x: Any, spec: ArraySpec, dtype: HostDType) -> Array:
    """Convert x to the dtype of the thresholds."""
    if spec.placement.is_host:
        x = x.astype(dtype, copy=False)
        return x.view(np.int64) if dtype.kind in "mM" else x
    return cast(x, spec.placement.dtype(dtype.name), spec.placement.xp)


def to_comparable(wide: Array, spec: ArraySpec) -> Array:
    """Give widened values a form that their library can compare with the placed thresholds."""
    if not _compares_bits(spec):
        return wide
    signed = np.dtype(f"i{spec.dtype.itemsize}")
    return (
        spec.placement.xp.astype(wide, spec.placement.dtype(signed.name)) ^ integer_range(signed)[0]
    )


def fix_zeros_and_missing(
    slots: Array,
    wide: Any,
    mask: HostArray | None,
    spec: ArraySpec,
    special: SpecialSlots,
    missing: Missing,
    *,
    nan_is_last: bool = False,
) -> Array:
    """Move zeros and missing values to their slots. `nan_is_last` if NaN is in the last now."""
    placement, xp = spec.placement, spec.placement.xp
    # Looking costs the CPU far less than selecting, but would make a device sync.
    can_look = (
        placement.place == "cpu"
        and placement.library.kernel_access is not None
        and 0 not in wide.shape
    )
    if special.zero_slot is not None:
        # The threshold of an edge at zero is subnormal, and a flushed compare takes it for zero.
        is_zero = wide == 0
        if not can_look or is_zero.any():
            slots = xp.where(is_zero, cast(special.zero_slot, slots.dtype, xp), slots)
    absent = None if mask is None else placement.put(mask)
    if spec.dtype.kind in "mM":
        absent = wide == NAT if absent is None else absent | (wide == NAT)
    elif spec.dtype.kind == "f" and not (nan_is_last and missing == "last"):
        if not can_look or math.isnan(wide.max()):
            absent = xp.isnan(wide) if absent is None else absent | xp.isnan(wide)
    if absent is None:
        return slots
    if isinstance(missing, int):
        return xp.where(absent, xp.full_like(special.n_edges, missing), slots)
    return xp.where(absent, special.n_edges if missing == "last" else special.n_edges + 1, slots)
