"""What the methods that give a result for each slot do, for all three classes of bins."""

import functools
from typing import Any

from .._arrays import Array, HostArray
from .._arrays.dtypes import describe
from .._arrays.placement import HOST, assign, is_packed, overlap, placement_of
from .._engines.cuda.replay import replay_or_run
from .._engines.native.fast_path import load_fast_path
from .._inputs.column import ChunkedValues, Column
from .._ops import Job, Reduce, slots_shape
from .._ops.count import ReductionRequest, ReductionResult, make_reduction_job
from .._ops.quantile import Quantiles, validate_q
from .._ops.statistics import statistics_for
from .._pairing.alignment import to_feature_names
from .._pairing.outputs import check_totals, needs_eager_result
from .._split import run_reduction
from .._split.streams import reduce_stream
from .._split.xarray_dims import reduce_along_dims
from . import BinsBase
from .summary import FieldLabels, Summary, Which, validate_which


def _make_request(
    bins: BinsBase, axis: Any, nan: Any, which: tuple[str, ...] | None = None
) -> ReductionRequest:
    if bins._is_joint and nan is not None:
        raise ValueError("JointBins have no slot for missing points, and take no nan")
    if not (nan is None or (isinstance(nan, str) and nan == "own")):
        raise ValueError(f"nan must be None or 'own' in a count or a summary, not {nan!r}")
    return ReductionRequest(bins._binnings, bins._is_joint, axis, which, nan is not None)


def count(bins: BinsBase, x: Any, weights: Any, axis: Any, nan: Any, add_to: Any, dim: Any) -> Any:
    if axis is None and nan is None and add_to is None and dim is None and not bins._is_joint:
        if (totals := load_fast_path().count(bins._binnings[0], x, weights)) is not None:
            return totals
    request = _make_request(bins, axis, nan)
    if dim is None:
        general_path = functools.partial(_count_along_axes, request, x, weights, add_to)
        if bins._is_joint or not hasattr(type(x), "__dlpack__"):  # Only arrays are replayed.
            return general_path()
        options, arrays = (axis, nan, add_to), (x,) if weights is None else (x, weights)
        return replay_or_run(bins._binnings[0], "count", options, arrays, general_path)
    if add_to is not None:
        raise ValueError("add_to and dim cannot both be given")
    return reduce_along_dims(_count_along_axes, request, x, {"weights": weights}, dim)


def _count_along_axes(request: ReductionRequest, x: Any, weights: Any, add_to: Any = None) -> Any:
    if add_to is None:
        return _reduce(request, x, weights, None).state["total"]
    if result := reduce_stream(_reduce_arrays, request, x, weights, None):
        reduction, state = result.reduction, result.state  # A stream that fails adds nothing.
        check_totals(add_to, state["total"].shape, state["total"].dtype, HOST)
    else:
        job, _ = make_reduction_job(request, *request.read(x), weights, None)
        job.out = _validate_add_to(job, add_to)
        reduction, state = job.op.reduction, run_reduction(job)
        if state["total"] is job.out:
            if job.placement.library.note_write:
                job.placement.library.note_write(add_to)
            return add_to
    placement = placement_of(add_to)
    with placement.context():
        assign(add_to, (), reduction.merge({"total": add_to}, state, placement)["total"], placement)
    return add_to


def summarize(
    bins: BinsBase, x: Any, values: Any, weights: Any, axis: Any, which: Which, nan: Any, dim: Any
) -> Summary[Any]:
    request = _make_request(bins, axis, nan, validate_which(which, values is not None))
    if dim is None:
        result = _reduce(request, x, weights, values)
        request = request._replace(names=result.names) if result.names else request
        return Summary._from_state(request, result.reduction, result.state, result.units)
    results: list[ReductionResult] = []

    def count_entries(request: ReductionRequest, x: Any, weights: Any, values: Any) -> Any:
        results.append(_reduce(request, x, weights, values))
        return results[0].state["count"]

    counts = reduce_along_dims(
        count_entries, request, x, {"weights": weights, "values": values}, dim
    )
    (result,), labels = results, FieldLabels(counts.dims, counts.coords.to_dataset())
    return Summary._from_state(request, result.reduction, result.state, result.units, labels)


def quantile(bins: BinsBase, x: Any, values: Any, q: Any, axis: Any, dim: Any) -> Any:
    request, q = _make_request(bins, axis, None), validate_q(q)
    if dim is None:
        return _quantile_along_axes(request, x, values, q)
    if q.ndim > 1:
        raise ValueError(f"with dim, q must be a number or 1-D, but has shape {q.shape}")
    compute, leading = functools.partial(_quantile_along_axes, q=q), ("quantile",) * q.ndim
    result = reduce_along_dims(compute, request, x, {"values": values}, dim, leading)
    return result.assign_coords(quantile=q)


def _quantile_along_axes(request: ReductionRequest, x: Any, values: Any, q: HostArray) -> Any:
    if values is None:
        raise TypeError("values must hold real numbers, not None")
    job, _ = make_reduction_job(request, *request.read(x), None, values, Quantiles(q.ravel()))
    found = run_reduction(job)["quantiles"]
    with (placement := placement_of(found)).context():
        if q.ndim > 1:
            return placement.xp.reshape(found, (*q.shape, *found.shape[1:]))
        return found if q.ndim else found[0, ...]


def _reduce(request: ReductionRequest, x: Any, weights: Any, values: Any) -> ReductionResult:
    """Count or summarize data of any kind."""
    result = reduce_stream(_reduce_arrays, request, x, weights, values)
    return result or _reduce_arrays(request, x, weights, values)


def _reduce_arrays(request: ReductionRequest, x: Any, weights: Any, values: Any) -> ReductionResult:
    """Count or summarize data that is no stream, or one batch of a stream."""
    reduction = None
    if request.which is not None:
        reduction = statistics_for(weights is not None, values is not None, request.which)
    job, units = make_reduction_job(request, *request.read(x), weights, values, reduction)
    kept_axes = tuple([axis - len(job.shape) for axis in job.op.kept_axes])
    is_ordered = request.is_joint or (job.data.last_axis == "columns" and -1 in kept_axes)
    names = to_feature_names(job.data.names) if is_ordered else None
    return ReductionResult(job.op.reduction, run_reduction(job), kept_axes, units, names)


def _validate_add_to(job: Job[Reduce], add_to: Any) -> Array | None:
    """Check `add_to` before anything is written, and return any view that an engine may add to."""
    is_on_host = job.placement.is_host or needs_eager_result(job.data)
    placement, shape = HOST if is_on_host else job.placement, job.totals_shape()
    dtype = job.op.reduction.dtypes(placement)["total"]
    check_totals(add_to, (*shape[:-1], *slots_shape(job)), dtype, placement)
    if job.has_gradient():
        raise ValueError("add_to cannot be used with weights that require grad")
    library = placement.library
    if not (placement.has_memory and library.span and (library.kernel_access or library.cuda)):
        return None
    span = library.span(add_to)
    for column in *job.columns, *job.op.operands():
        for array in _arrays_in_memory(column):
            if library.may_overlap(add_to, array) and overlap(span, library.span(array)):
                raise ValueError("add_to overlaps x or weights")
    is_plain = placement_of(add_to) is placement and library.takes_raw_writes(add_to)
    if is_plain and not describe(add_to.dtype).swapped and is_packed(add_to, placement):
        return None if job.placement.is_lazy else placement.xp.reshape(add_to, shape)
    return None


def _arrays_in_memory(column: Column) -> list[Any]:
    if isinstance(column.values, ChunkedValues):
        return [array for array, _ in column.values.sources()]
    return [column.values] if column.placement.has_memory else []
