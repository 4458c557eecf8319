"""The rules for comparing values with thresholds by array operations."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays.dtypes import integer_range
from .._arrays.sites import Kind, Site
from .._arrays.typing import Array, HostArray, HostDType
from .._jobs.job import Missing
from .._prepare.binning import Binning
from .._prepare.rounding import as_keys

NAT = -(2**63)


class Fixes(NamedTuple):
    """What a count of thresholds needs to become a slot, with one entry for each feature."""

    n_edges: Array
    zero_slot: Array | None  # None unless flush-to-zero could mislead a compare with zero.


def per_feature(binning: Binning, site: Site, numbers: Any, dtype: Any = np.intp) -> Array:
    """One number for each feature, in a shape that broadcasts against x."""
    return site.put(np.array(numbers, dtype).reshape((-1,) if binning.per_feature else ()))


def compares_keys(kind: Kind) -> bool:
    return kind.dtype.itemsize >= 4 and kind.site.library.lacks_operators(kind.own_dtype)


def placed_thresholds(thresholds: HostArray, kind: Kind) -> Array:
    return kind.site.put(as_keys(thresholds) if compares_keys(kind) else thresholds)


def widened(x: Any, kind: Kind, dtype: HostDType) -> Array:
    """x in the dtype of the thresholds."""
    if kind.site.is_host:
        x = x.astype(dtype, copy=False)
        return x.view(np.int64) if dtype.kind in "mM" else x
    return kind.site.xp.astype(x, kind.site.dtype(dtype.name), copy=False)


def comparable(wide: Array, kind: Kind) -> Array:
    """Widened values, in a form that their library can compare with `placed_thresholds`."""
    if not compares_keys(kind):
        return wide
    signed = np.dtype(f"i{kind.dtype.itemsize}")
    return kind.site.xp.astype(wide, kind.site.dtype(signed.name)) ^ integer_range(signed)[0]


def fixed_up(
    slots: Array,
    wide: Any,
    mask: HostArray | None,
    kind: Kind,
    fixes: Fixes,
    missing: Missing,
    *,
    nan_is_last: bool = False,
) -> Array:
    """With zeros and missing values in their slots. `nan_is_last` if NaN has that one already."""
    site, xp = kind.site, kind.site.xp
    # Looking costs the CPU far less than selecting, but would make a device sync.
    can_look = site.place == "cpu" and site.library.buffer is not None and 0 not in wide.shape
    if fixes.zero_slot is not None:
        # The threshold of an edge at zero is subnormal, and a flushed compare takes it for zero.
        is_zero = wide == 0
        if not can_look or is_zero.any():
            slots = xp.where(is_zero, xp.astype(fixes.zero_slot, slots.dtype, copy=False), slots)
    absent = None if mask is None else site.put(mask)
    if kind.dtype.kind in "mM":
        absent = wide == NAT if absent is None else absent | (wide == NAT)
    elif kind.dtype.kind == "f" and not (nan_is_last and missing is None):
        if not can_look or math.isnan(wide.max()):
            absent = xp.isnan(wide) if absent is None else absent | xp.isnan(wide)
    if absent is None:
        return slots
    if isinstance(missing, int):
        return xp.where(absent, xp.full_like(fixes.n_edges, missing), slots)
    return xp.where(absent, fixes.n_edges if missing is None else fixes.n_edges + 1, slots)
