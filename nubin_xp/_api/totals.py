"""What the methods that give a result for each slot do, for all three classes of bins."""

import functools
from typing import Any

from .._arrays import HostArray
from .._arrays.placement import placement_of
from .._engines.native.fast_path import load_fast_path
from .._ops.count import ReductionRequest, ReductionResult, reduce_job
from .._ops.quantile import Quantiles, validate_q
from .._split import reduce_result
from .._split.streams import total_of_any
from .._split.xarray_dims import over_dims
from . import BinsBase
from .summary import Labels, Summary, Which, summary_of, validate_which


def _request(bins: BinsBase, axis: Any, nan: Any) -> ReductionRequest:
    if bins._is_joint and nan is not None:
        raise ValueError("JointBins have no slot for missing points, and take no nan")
    if not (nan is None or (isinstance(nan, str) and nan == "own")):
        raise ValueError(f"nan must be None or 'own' in a count or a summary, not {nan!r}")
    return ReductionRequest(bins._binnings, bins._is_joint, axis, None, nan is not None)


def count(bins: BinsBase, x: Any, weights: Any, axis: Any, nan: Any, add_to: Any, dim: Any) -> Any:
    if axis is None and nan is None and add_to is None and dim is None and not bins._is_joint:
        if (totals := load_fast_path().count(bins._binnings[0], x, weights)) is not None:
            return totals
    if dim is None:
        return _count_along_axes(_request(bins, axis, nan), x, weights, add_to)
    if add_to is not None:
        raise ValueError("add_to and dim cannot both be given")
    return over_dims(_count_along_axes, _request(bins, axis, nan), x, {"weights": weights}, dim)


def _count_along_axes(request: ReductionRequest, x: Any, weights: Any, add_to: Any = None) -> Any:
    return total_of_any(request, x, weights, None, add_to).state["total"]


def summarize(
    bins: BinsBase, x: Any, values: Any, weights: Any, axis: Any, which: Which, nan: Any, dim: Any
) -> Summary[Any]:
    request = _request(bins, axis, nan)._replace(which=validate_which(which, values is not None))
    if dim is None:
        return summary_of(request, total_of_any(request, x, weights, values))
    found: list[ReductionResult] = []

    def counts(request: ReductionRequest, x: Any, weights: Any, values: Any) -> Any:
        found.append(total_of_any(request, x, weights, values))
        return found[0].state["count"]

    labelled = over_dims(counts, request, x, {"weights": weights, "values": values}, dim)
    return summary_of(request, found[0], Labels(labelled.dims, labelled.coords.to_dataset()))


def quantile(bins: BinsBase, x: Any, values: Any, q: Any, axis: Any, dim: Any) -> Any:
    request, q = _request(bins, axis, None), validate_q(q)
    if dim is None:
        return _quantile_along_axes(request, x, values, q)
    if q.ndim > 1:
        raise ValueError(f"with dim, q must be a number or 1-D, but has shape {q.shape}")
    compute, leading = functools.partial(_quantile_along_axes, q=q), ("quantile",) * q.ndim
    result = over_dims(compute, request, x, {"values": values}, dim, leading)
    return result.assign_coords(quantile=q)


def _quantile_along_axes(request: ReductionRequest, x: Any, values: Any, q: HostArray) -> Any:
    if values is None:
        raise TypeError("values must hold real numbers, not None")
    job, _ = reduce_job(request, *request.read(x), None, values, Quantiles(q.ravel()))
    found = reduce_result(job)["quantiles"]
    if q.ndim == 1:
        return found
    placement = placement_of(found)
    with placement.context():
        return (
            found[0, ...]
            if q.ndim == 0
            else placement.xp.reshape(found, (*q.shape, *found.shape[1:]))
        )
