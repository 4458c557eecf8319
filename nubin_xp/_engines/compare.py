"""Thresholds on a device, and the rules for comparing values with them by array operations."""

import math
import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._dtypes import integer_range
from .._libraries import NUMPY, Array, HostArray, dtype_named, from_host, index_dtype
from .._thresholds import Thresholds, as_keys
from .._xp import lacks_operators
from .base import Call

Prepared = TypeVar("Prepared")
_NAT = -(2**63)


class Rows(NamedTuple):
    """The thresholds of all features; the other fields have one entry for each."""

    thresholds: Array  # 2-D, padded with a value that nothing exceeds.
    n_passed: Array | None  # None if all are zero.
    n_edges: Array
    zero_slot: Array | None  # None unless flush-to-zero could mislead a compare with zero.


def prepared_on_device(call: Call, key: Hashable, build: Callable[[], Prepared]) -> Prepared:
    """Built once for each dtype and device."""
    library = call.library
    if library.name == "torch" and (call.place == "traced" or _inside_transform()):
        return build()  # A tensor made under a transform or a fake mode must not outlive it.
    indices = str(index_dtype(library, call.device))
    key = (key, library.name, call.dtype.compared, call.device, indices)
    if library.name != "jax":
        return call.binning.prepared(key, build)
    with sys.modules["jax"].ensure_compile_time_eval():  # A cached table must hold no tracer.
        return call.binning.prepared(key, build)


def _inside_transform() -> bool:
    return sys.modules["torch"]._C._functorch.maybe_current_level() is not None


def per_feature(call: Call, numbers: list[Any], dtype: Any) -> Array:
    """One number for each feature, in a shape that broadcasts against x."""
    host = np.array(numbers if call.binning.per_feature else numbers[0], dtype)
    return from_host(host, call.library, call.device)


def host_rows(features: list[Thresholds], dtype: np.dtype[Any], padding: int) -> HostArray:
    length = max((each.values.size for each in features), default=0) + padding
    greatest = np.inf if dtype.kind == "f" else integer_range(dtype)[1]
    rows = np.full((len(features), length), greatest, dtype)
    for row, each in zip(rows, features, strict=True):
        row[: each.values.size] = each.values
    return rows


def zero_slots(features: list[Thresholds], rows: HostArray) -> HostArray:
    """The slot of a float zero in each feature, found by keys, which nothing flushes."""
    n_passed = np.array([each.n_passed for each in features], np.int64)
    return n_passed + np.sum(as_keys(rows) < 0, axis=1)


def place_rows(call: Call, features: list[Thresholds], padding: int) -> Rows:
    dtype: np.dtype[Any] = np.dtype(np.int64) if call.dtype.kind in "mM" else call.dtype.compared
    rows = host_rows(features, dtype, padding)
    zero_slot = None
    if dtype.kind == "f" and dtype.itemsize <= 8:
        keys = as_keys(rows)
        if np.any((keys < 0) & (keys >= -(1 << np.finfo(dtype).nmant))):
            zero_slot = per_feature(call, zero_slots(features, rows).tolist(), np.intp)
    n_passed = [each.n_passed for each in features]
    return Rows(
        from_host(as_keys(rows) if _compares_keys(call) else rows, call.library, call.device),
        per_feature(call, n_passed, np.intp) if any(n_passed) else None,
        per_feature(call, [each.n_edges for each in features], np.intp),
        zero_slot,
    )


def _compares_keys(call: Call) -> bool:
    return call.dtype.itemsize >= 4 and lacks_operators(call.x.dtype, call.library)


def widened(call: Call, x: Array) -> Array:
    """x in the dtype of the thresholds."""
    compared = call.dtype.compared
    if call.library is NUMPY:
        x = x.astype(compared, copy=False)
        return x.view(np.int64) if compared.kind in "mM" else x
    dtype = dtype_named(compared.name, call.library, call.device)
    return call.library.xp.astype(x, dtype, copy=False)


def comparable(call: Call, wide: Array) -> Array:
    """Widened values, in a form that their library can compare with `Rows.thresholds`."""
    if not _compares_keys(call):
        return wide
    signed = np.dtype(f"i{call.dtype.itemsize}")
    return wide.to(getattr(call.library.xp, signed.name)) ^ integer_range(signed)[0]


def finish(call: Call, rows: Rows, wide: Array, ranks: Array, nan: int | None) -> Array:
    """From the number of thresholds that each value exceeds, to its slot."""
    xp = call.library.xp
    slots = ranks if rows.n_passed is None else ranks + rows.n_passed
    if rows.zero_slot is not None:
        # The threshold of an edge at zero is subnormal, and a flushed compare takes it for zero.
        is_zero = wide == 0
        if not _can_look_first(call, wide) or is_zero.any():
            slots = xp.where(is_zero, rows.zero_slot, slots)
    if call.dtype.kind == "f":
        if _can_look_first(call, wide) and not math.isnan(wide.max()):
            return slots
    elif call.dtype.kind not in "mM":
        return slots
    missing = xp.isnan(wide) if call.dtype.kind == "f" else wide == _NAT
    return xp.where(
        missing, rows.n_edges if nan is None else xp.full_like(rows.n_edges, nan), slots
    )


def _can_look_first(call: Call, x: Array) -> bool:
    """Looking costs the CPU far less than selecting, but would make a device sync."""
    return call.place == "cpu" and call.library.name in ("numpy", "torch") and 0 not in x.shape
