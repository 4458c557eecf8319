"""No table: the library's own binary search, over boundaries that make its answer exact.

On a device, this must be as quick as that search alone. So the boundaries have the dtype of
x and one entry for each edge, and further operations run only where exactness needs them.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, HostDType, LibraryDType
from .._arrays.dtypes import max_value_of
from .._arrays.library import Side
from .._arrays.placement import ArraySpec
from .._config import Settings
from .._edges.binning import Binning, put_per_feature
from .._edges.thresholds import Thresholds, may_be_flushed, next_above
from .._ops import FindSlots, Job, Missing, Route, Signature
from .._ops.index import Index
from . import Engine
from .compare import (
    SpecialSlots,
    fix_zeros_and_missing,
    put_thresholds,
    to_comparable,
    widen_values,
)


class _Boundaries(NamedTuple):
    """The boundaries of all features, on the device of x."""

    dtype: HostDType | None  # What x must be widened to, if anything.
    side: Side
    rows: Array | None  # Padded, for a library that searches all features at once.
    lengths: Array | None  # Of those rows, unless all are full.
    features: list[Array]  # Otherwise.
    nan_is_last: bool
    special_slots: SpecialSlots


def searches_all_features(signature: Signature) -> bool:
    """Tell whether the library searches all features of a column in one call."""
    return signature.placement.library.search_rows is not None or not signature.per_feature


def _make_finder(
    binning: Binning,
    spec: ArraySpec,
    missing: Missing,
    settings: Settings,
    dtype: LibraryDType = None,
) -> FindSlots:
    placement, xp, library = spec.placement, spec.placement.xp, spec.placement.library
    placed = binning.cached_on(placement, _put_boundaries, spec)
    dtype = placement.index_dtype if dtype is None else dtype

    def find_slots(x: Array, mask: HostArray | None) -> Array:
        wide = x if placed.dtype is None else widen_values(x, spec, placed.dtype)
        values = to_comparable(wide, spec)
        if 0 in x.shape:
            return xp.zeros_like(x, dtype=dtype)
        if placed.rows is not None and library.search_rows:
            slots = library.search_rows(placed.rows, values, placed.side, dtype)
            slots = slots if placed.lengths is None else xp.minimum(slots, placed.lengths)
        elif binning.per_feature:
            columns = [
                _search(f, values[..., i], placed.side, dtype, spec)
                for i, f in enumerate(placed.features)
            ]
            slots = xp.stack(columns, axis=-1)
        else:
            slots = _search(placed.features[0], values, placed.side, dtype, spec)
        return fix_zeros_and_missing(
            slots, wide, mask, spec, placed.special_slots, missing, nan_is_last=placed.nan_is_last
        )

    return find_slots


def _search(boundaries: Array, x: Array, side: Side, dtype: LibraryDType, spec: ArraySpec) -> Array:
    if boundaries.shape[0] == 0:
        return spec.placement.xp.zeros_like(x, dtype=dtype)
    return spec.placement.library.search(boundaries, x, side, dtype)


def _choose_index_route(signature: Signature, composed: Route) -> Route:
    """Let a search on a device write int32 itself, where a cast would be a second pass."""
    placement = signature.placement
    if signature.operation is not Index or len(signature.specs) > 1 or placement.place == "cpu":
        return composed
    if signature.result_dtype != placement.dtype("int32") or placement.library.compiler:
        return composed

    def index(job: Job[Index]) -> Array:
        (column,), op = job.columns, job.op
        if job.out is not None or op.starts is not None or not job.shape:
            return composed(job)
        find_slots = _make_finder(job.binnings[0], column.spec, op.missing, job.settings, op.dtype)
        slots = find_slots(placement.library.detach(column.values), column.mask)
        return placement.xp.astype(slots, op.dtype, copy=False)

    return index


def _make_boundaries(thresholds: Thresholds, closed_left: bool) -> tuple[list[HostArray], Side]:
    """Return an array for each feature, and the side on which a search of it gives the slot."""
    dtype = thresholds.values.dtype
    # An edge at zero then stays zero, where the other side would need a subnormal.
    # Only this side has a boundary for an edge that every value passes.
    inclusive = closed_left or dtype.kind != "f" or bool(thresholds.n_passed.any())
    least = -np.inf if dtype.kind == "f" else np.iinfo(dtype).min
    features = []
    for i, (n_passed, n_edges) in enumerate(
        zip(thresholds.n_passed, thresholds.n_edges, strict=True)
    ):
        live = thresholds.of(i)
        if inclusive:
            features.append(np.append(np.full(n_passed, least, dtype), next_above(live)))
        else:
            features.append(np.append(live, np.full(n_edges - live.size, np.inf, dtype)))
    return features, "right" if inclusive else "left"


def _to_bfloat16(boundaries: HostArray, side: Side) -> HostArray:
    """Round float32 boundaries to bfloat16 values, in the direction that keeps each compare."""
    bits = boundaries.view(np.uint32)
    goes_outward = (bits >> 31 == (side == "left")) & (bits & 0xFFFF != 0)
    return (((bits >> 16) + goes_outward) << 16).view(np.float32)


def _put_boundaries(binning: Binning, spec: ArraySpec) -> _Boundaries:
    placement, stored, library = spec.placement, spec.dtype, spec.placement.library
    is_as_stored = stored.kind in "iuf" and not (
        stored.swapped or library.lacks_operators(spec.library_dtype)
    )
    dtype = stored.host if is_as_stored else stored.compared
    thresholds = binning.thresholds(dtype)
    features, side = _make_boundaries(thresholds, binning.closed == "left")
    if stored.name == "bfloat16":
        features = [_to_bfloat16(boundaries, side) for boundaries in features]

    def put(boundaries: HostArray) -> Any:
        placed = put_thresholds(boundaries, spec)
        return (
            placement.xp.astype(placed, spec.library_dtype, copy=False) if is_as_stored else placed
        )

    sizes = np.array([boundaries.size for boundaries in features], np.int64)
    longest, rows = sizes.max(initial=0), None
    # Padding must not make very ragged features much larger than their edges.
    if (
        binning.per_feature
        and library.search_rows
        and 0 < longest * sizes.size <= 8 * sizes.sum() + 2**16
    ):
        rows = np.full(
            (sizes.size, longest), max_value_of(thresholds.values.dtype), thresholds.values.dtype
        )
        for row, boundaries in zip(rows, features, strict=True):
            row[: boundaries.size] = boundaries
    is_flushed = any(map(may_be_flushed, features))
    zero_slot = put_per_feature(binning, placement, thresholds.zero_slots()) if is_flushed else None
    return _Boundaries(
        None if is_as_stored else dtype,
        side,
        None if rows is None else put(rows),
        None if np.all(sizes == longest) else put_per_feature(binning, placement, sizes),
        list(map(put, features)) if rows is None else [],
        library.searches_nan_last and bool(np.all(sizes == thresholds.n_edges)),
        SpecialSlots(put_per_feature(binning, placement, thresholds.n_edges), zero_slot),
    )


SEARCH = Engine(lambda signature: None, _make_finder, _choose_index_route)
