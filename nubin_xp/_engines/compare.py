"""The rules for comparing values with thresholds by array operations."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, HostDType
from .._arrays.dtypes import integer_range
from .._arrays.placement import ArraySpec
from .._edges.thresholds import ordered_bits
from .._edges.times import NAT
from .._ops.maps import Missing


class Fixes(NamedTuple):
    """What a count of thresholds needs to become a slot, with one entry for each feature."""

    n_edges: Array
    zero_slot: Array | None  # None unless flush-to-zero could mislead a compare with zero.


def compares_bits(spec: ArraySpec) -> bool:
    return spec.dtype.itemsize >= 4 and spec.placement.library.lacks_operators(spec.library_dtype)


def placed_thresholds(thresholds: HostArray, spec: ArraySpec) -> Array:
    return spec.placement.put(ordered_bits(thresholds) if compares_bits(spec) else thresholds)


def widened(x: Any, spec: ArraySpec, dtype: HostDType) -> Array:
    """x in the dtype of the thresholds."""
    if spec.placement.is_host:
        x = x.astype(dtype, copy=False)
        return x.view(np.int64) if dtype.kind in "mM" else x
    return spec.placement.xp.astype(x, spec.placement.dtype(dtype.name), copy=False)


def comparable(wide: Array, spec: ArraySpec) -> Array:
    """Widened values, in a form that their library can compare with `placed_thresholds`."""
    if not compares_bits(spec):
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
    fixes: Fixes,
    missing: Missing,
    *,
    nan_is_last: bool = False,
) -> Array:
    """With zeros and missing values in their slots. `nan_is_last` if NaN has that one already."""
    placement, xp = spec.placement, spec.placement.xp
    # Looking costs the CPU far less than selecting, but would make a device sync.
    can_look = (
        placement.place == "cpu" and placement.library.buffer is not None and 0 not in wide.shape
    )
    if fixes.zero_slot is not None:
        # The threshold of an edge at zero is subnormal, and a flushed compare takes it for zero.
        is_zero = wide == 0
        if not can_look or is_zero.any():
            slots = xp.where(is_zero, xp.astype(fixes.zero_slot, slots.dtype, copy=False), slots)
    absent = None if mask is None else placement.put(mask)
    if spec.dtype.kind in "mM":
        absent = wide == NAT if absent is None else absent | (wide == NAT)
    elif spec.dtype.kind == "f" and not (nan_is_last and missing is None):
        if not can_look or math.isnan(wide.max()):
            absent = xp.isnan(wide) if absent is None else absent | xp.isnan(wide)
    if absent is None:
        return slots
    if isinstance(missing, int):
        return xp.where(absent, xp.full_like(fixes.n_edges, missing), slots)
    return xp.where(absent, fixes.n_edges if missing is None else fixes.n_edges + 1, slots)
