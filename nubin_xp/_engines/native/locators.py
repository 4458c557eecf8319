"""Hands edges to the kernels, which prepare their own tables for all but the rare dtype pairs."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._arrays.dtypes import EXACT_IN_FLOAT64, DType, describe
from ..._arrays.typing import HostArray, HostDType
from ..._prepare.binning import Binning, Form
from ..._prepare.times import tick_ratio
from .loading import kernels

if TYPE_CHECKING:
    from ..._kernels import Locator

_MANY_VALUES = 2**62


def edge_fields(edges: DType, x: DType) -> tuple[int, ...] | None:
    """What follows such edges in a feature of a `Locator`; None if it cannot round them for x."""
    if edges.stored_code < 0 or edges.swapped:
        return None
    if edges.kind not in "mM":
        return (edges.stored_code,)
    ratio = tick_ratio(edges.host, x.host) if x.kind == edges.kind else None
    return None if ratio is None else (edges.stored_code, *ratio)


def make_locator(binning: Binning, x: DType) -> "Locator":
    closed_left, last_closed_left = binning.closed == "left", binning.last_closed == "left"
    fields = {each.host: edge_fields(each, x) for each in binning.form.dtypes}
    features: list[Any]
    if None in fields.values():
        thresholds, closed_left, last_closed_left = binning.thresholds(x.compared), False, False
        code = describe(thresholds.values.dtype).stored_code
        counts = zip(thresholds.n_passed.tolist(), thresholds.n_edges.tolist(), strict=True)
        features = [(thresholds.of(i), code, 1, 1, *own) for i, own in enumerate(counts)]
    else:
        nothing = np.empty(0, bool), 0
        features = [(e, *fields[e.dtype]) if e.size else nothing for e in binning.edges]  # type: ignore[misc]
    n_values = _MANY_VALUES if binning.n_values is None else binning.n_values
    locator = kernels().Locator(
        tuple(features),
        x.stored_code,
        binning.per_feature,
        closed_left,
        last_closed_left,
        binning.cells or 0,
        n_values,
    )
    return binning.cache.setdefault(x, locator)


def knots_for(edges: Sequence[HostArray], form: Form, x: DType) -> tuple[HostArray, bool] | None:
    """All edges in one array, and whether they are integers; None if x cannot be subtracted."""
    way = _way_to_subtract(form, x)
    if way == "integers":
        whole = [
            e.view(np.int64) if x.kind in "mM" else e.astype(np.int64, copy=False) for e in edges
        ]
        return _joined(whole, np.int64), True
    if way is None or (way == "small floats" and not all(map(_finite_ones_are_small, edges))):
        return None
    return _joined(edges, np.float64), False


@functools.cache
def _way_to_subtract(form: Form, x: DType) -> Literal["integers", "floats", "small floats"] | None:
    if x.kind in "mM":
        is_one_unit = all(tick_ratio(each.host, x.host) == (1, 1) for each in form.dtypes)
        return "integers" if is_one_unit else None
    if any(each.itemsize > 8 for each in form.dtypes):
        return None
    kinds = {x.kind, *(each.kind for each in form.dtypes)}
    if "f" not in kinds and not ("i" in kinds and x.name == "uint64"):
        return "integers"
    may_round = any(each.kind in "iu" and each.itemsize == 8 for each in (x, *form.dtypes))
    return "small floats" if may_round else "floats"


def _finite_ones_are_small(edges: HostArray) -> bool:
    if edges.item(0) > -EXACT_IN_FLOAT64 and edges.item(-1) < EXACT_IN_FLOAT64:
        return True
    return bool(np.all(np.abs(edges[np.isfinite(edges)].astype(float)) < EXACT_IN_FLOAT64))


def _joined(arrays: Sequence[HostArray], dtype: type) -> HostArray:
    if len(arrays) > 1:
        return np.concatenate(arrays, dtype=dtype)
    return aligned(arrays[0], dtype)


def aligned(array: HostArray, dtype: type | HostDType) -> HostArray:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()
