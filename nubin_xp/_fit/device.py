"""A sample on a device is sorted there by its own library, and only the edges come to the host."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import integer_range
from .._arrays.placement import Placement, to_host
from .._edges.thresholds import from_ordered_bits, ordered_bits
from .._inputs.column import Column
from .blocks import Part
from .ordered import Sorted, answer
from .tables import kept
from .ties import Rule, edges_of
from .weights import RunningSums, check_weights

PLACES = "cuda", "device"
_ROWS_PER_EDGE = 4  # With fewer, finding the edges would move more than the sample.


def stays_on_device(part: Part, n_bins: Sequence[int]) -> bool:
    placement = part.values.placement
    if placement.place not in PLACES or placement.device is None:  # None, if it is sharded.
        return False
    if placement.dtype("int64") is None and not placement.library.searches_nan_last:
        return False  # Of its `searchsorted` nothing is known, and it may need int64.
    if part.n_rows <= _ROWS_PER_EDGE * max(n_bins[feature] for feature in part.features):
        return False
    with placement.context():
        return part.weights is None or _adds_exactly(part.weights)


def _adds_exactly(weights: Column) -> bool:
    """Exact sums need 64 bits, and a device may take a subnormal float32 for zero."""
    placement, dtype = weights.placement, weights.dtype
    if (
        placement.dtype("int64") is None
        or placement.dtype("float64") is None
        or dtype.name == "uint64"
    ):
        return False
    if dtype.compared != np.float32 or not placement.library.has_bit_view():
        return True
    sizes = placement.xp.abs(sort_keys(weights)[0])
    return not to_host(placement.xp.any((sizes > 0) & (sizes < 2**23)))


def fit_on_device(part: Part, n_bins: Sequence[int], rule: Rule) -> Iterator[tuple[int, HostArray]]:
    """Each feature, with what `edges_of` gives."""
    placement, found = part.values.placement, []
    with placement.context():
        weights = part.weights and _widened(part.weights)
        for one in part.split(1):
            feature = _sorted(_flat(one.values), weights)
            if feature.total:
                keys = answer(edges_of(feature, n_bins[one.features[0]], rule))
                found.append(kept(values_of(keys, one.values)))
            else:
                found.append(kept(np.empty(0, one.values.dtype.host)))
    return zip(part.features, found, strict=True)


def _flat(column: Column) -> Column:
    return column.map_arrays(lambda xp, array: xp.reshape(array, (-1,)))


def _widened(weights: Column) -> Any:
    placement, xp, weights = weights.placement, weights.placement.xp, _flat(weights)
    wide = xp.float64 if weights.dtype.kind == "f" else xp.int64
    array = xp.astype(placement.library.detach(weights.values), wide)
    if weights.mask is not None:
        array = xp.where(placement.put(weights.mask), xp.zeros_like(array), array)
    check_weights(*to_host(xp.stack([xp.min(array), xp.max(array)])))
    return array


def _sorted(column: Column, weights: Any) -> Sorted:
    placement, xp = column.placement, column.placement.xp
    keys, is_present = sort_keys(column)
    if column.mask is not None:
        is_present = is_present & placement.put(~column.mask)
    if weights is not None:
        is_present = is_present & (weights > 0)
    if not to_host(xp.all(is_present)):
        keys, weights = keys[is_present], None if weights is None else weights[is_present]
    if weights is None or keys.shape[0] == 0:
        return Sorted(xp.sort(keys), None, placement)
    order, take = xp.argsort(keys), placement.library.take
    return Sorted(take(keys, order), RunningSums(take(weights, order), placement), placement)


def _has_bit_keys(placement: Placement, dtype: HostDType) -> bool:
    return dtype.kind in "uf" and placement.library.has_bit_view()


def sort_keys(column: Column) -> tuple[Any, Any]:
    """An array that sorts as the values do, and which of them are not NaN.

    It holds signed integers where it can: a device may flush subnormals, or lack unsigned compares.
    """
    placement, xp, dtype = column.placement, column.placement.xp, column.dtype.compared
    values = placement.library.detach(column.values)
    values = xp.astype(values, placement.dtype(dtype.name), copy=False)
    if not _has_bit_keys(placement, dtype):
        return values, values == values
    bits, (least, most) = (
        placement.library.signed_bits(values),
        integer_range(np.dtype(f"i{dtype.itemsize}")),
    )
    if dtype.kind == "u":
        return bits ^ least, bits == bits
    size, infinity = bits & most, int(ordered_bits(np.array([np.inf], dtype))[0])
    return xp.where(bits < 0, -size, size), size <= infinity


def values_of(keys: HostArray, column: Column) -> HostArray:
    """The inverse of `sort_keys`."""
    dtype = column.dtype.compared
    if _has_bit_keys(column.placement, dtype):
        # The two zeros share a key, so negative floats are one step above their ordered bits.
        keys = from_ordered_bits(keys - (keys < 0) if dtype.kind == "f" else keys, dtype)
    return keys.astype(column.dtype.host)
