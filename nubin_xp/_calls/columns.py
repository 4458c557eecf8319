"""From what users pass as data to the columns of a job: on one site, in one shape, and matched."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays.placement import Placement, to_host
from .._inputs.column import Column, Frame, array_column, host_column
from .._inputs.metadata import aligned, check_meaning
from .._inputs.readers import computed, read, read_array
from .._jobs.job import Job
from .._prepare.binning import Binning
from .._warn import warn


def job_for(binning: Binning, x: Any) -> Job:
    """For Bins and FeatureBins."""
    data = read(x, "x")
    if type(data) is not Column:
        return frame_job(binning, data)  # type: ignore[arg-type]
    if binning.form.per_feature:
        job = _features_job(binning, data)
    else:
        job = Job((binning,), (data,), data.values.shape)
    if data.metadata is not None or binning.meanings is not None:
        check_meanings(job)
    return job


def _features_job(binning: Binning, column: Column) -> Job:
    shape, axis, n_features = column.values.shape, binning.axis, len(binning.edges)
    check_features(n_features, axis, tuple(shape))
    if axis == -1 and column.spec.placement.place != "chunked":
        return Job((binning,), (column,), shape)
    axis = normalize_axis_index(axis, len(shape))
    moved = column.viewed(lambda xp, array: xp.moveaxis(array, axis, -1))
    job = Job((binning,), (moved,), moved.values.shape)
    job.feature_axis = axis
    return job


def check_features(n_features: int, axis: int, shape: tuple[int, ...]) -> None:
    if not -len(shape) <= axis < len(shape) or shape[axis] != n_features:
        where = "its last axis" if axis == -1 else f"axis {axis}"
        raise ValueError(f"x must have {n_features} features on {where}, but has shape {shape}")


def check_meanings(job: Job) -> None:
    for position, (binning, column) in enumerate(zip(job.binnings, job.columns, strict=True)):
        if column.metadata is None and (binning.meanings is None or column.spec.dtype.kind != "M"):
            continue
        for feature, edges in enumerate(binning.edges):
            if edges.size:
                check_meaning(binning.meaning(feature), column, job.argument(position))


def frame_job(binning: Binning, frame: Frame) -> Job:
    if binning.per_feature:
        frame = _matched(binning, frame)
    elif frame.is_mapping:
        raise TypeError("x is a mapping, which only FeatureBins with names and JointBins take")
    if not frame.columns:
        return Job((binning,), (host_column(np.empty((frame.n_rows, 0))),), (frame.n_rows, 0))
    columns, shape = in_one_shape(on_one_device(frame.readable()), broadcast=False)
    binnings = binning.features() if binning.per_feature else (binning,) * len(columns)
    job = Job(binnings, tuple(columns), (*shape, len(columns)), side_by_side=True)
    job.names = frame.names
    check_meanings(job)
    return job


def feature_names(names: Sequence[Hashable] | None) -> tuple[str | int, ...] | None:
    """As they can be stored. Names that repeat identify nothing."""
    if names is None:
        return None
    plain = [each.item() if isinstance(each, np.generic) else each for each in names]
    stored = tuple(each if type(each) in (str, int) else str(each) for each in plain)
    return stored if len(set(stored)) == len(stored) else None  # type: ignore[return-value]


def _matched(binning: Binning, frame: Frame) -> Frame:
    """The columns that bear the features' names, in their order; or else all, by position."""
    wanted, n_features = binning.names, len(binning.edges)
    if wanted is not None and wanted == frame.names:
        return frame
    if wanted is not None:
        found = dict(zip(feature_names(frame.names) or (), frame.columns, strict=False))
        absent = [name for name in wanted if name not in found]
        if not absent:
            return frame._replace(columns=tuple(found[name] for name in wanted), names=wanted)
        if frame.is_mapping or len(frame.columns) != n_features:
            raise ValueError(f"x must have a column for each feature, but lacks {absent[0]!r}")
        message = f"x has no column {absent[0]!r}, so its columns are matched by position"
        warn(message, UserWarning)
    elif frame.is_mapping:
        raise ValueError("x is a mapping, but the bins have no names to match it by")
    check_features(n_features, -1, (frame.n_rows, len(frame.columns)))
    return frame


def joint_job(binnings: tuple[Binning, ...], data: Any) -> Job:
    n_axes, names = len(binnings), None
    if isinstance(data, tuple):
        columns = [read_column(each, f"x[{i}]") for i, each in enumerate(data)]
    elif isinstance(whole := read(data, "x"), Frame):
        columns, names = list(whole.readable()), whole.names
    else:
        columns = columns_of(whole, n_axes)
    if len(columns) != n_axes:
        raise ValueError(
            f"x must have {n_axes} coordinates, one for each axis, but has {len(columns)}"
        )
    columns, shape = in_one_shape(on_one_device(columns), broadcast=True)
    job = Job(binnings, tuple(columns), shape)
    job.names = names
    check_meanings(job)
    return job


def check_joint_size(slots: Sequence[int]) -> None:
    if (total := math.prod(slots)) >= 2**31:
        shape = " x ".join(map(str, slots))
        raise ValueError(f"the axes make {shape} = {total} slots, and the limit is 2**31 - 1")


def read_column(value: Any, argument: str) -> Column:
    """One array, or a column that stays in its chunks."""
    data = read(value, argument)
    return data if type(data) is Column else read_array(value, argument)


def columns_of(points: Column, n_axes: int) -> list[Column]:
    shape = tuple(points.values.shape)
    if shape[-1:] != (n_axes,):
        raise ValueError(
            f"x must be a tuple of {n_axes} coordinates, or have them on its last axis, "
            f"but has shape {shape}"
        )
    if points.metadata and points.metadata.dims:
        points = points.described(dims=points.metadata.dims[:-1])
    if len(shape) == 1 and points.spec.placement.is_host:
        points = points.described(result="scalar") if points.mask is None else points
    return [points.viewed(lambda xp, array, i=i: array[..., i]) for i in range(n_axes)]  # type: ignore[misc]


def on_one_device(columns: Sequence[Column]) -> list[Column]:
    """That of the first which is not in NumPy. No value is rounded on its way there."""
    placements = {column.spec.placement for column in columns}
    if len(placements) == 1 or all(placement.is_host for placement in placements):
        return list(columns)
    foreign = [column.spec.placement for column in columns if not column.spec.placement.is_host]
    placement = next((each for each in foreign if each.place == "lazy"), foreign[0])
    return [moved(column, placement, f"x[{i}]", exactly=True) for i, column in enumerate(columns)]


def moved(column: Column, placement: Placement, argument: str, *, exactly: bool = False) -> Column:
    own = column.spec.placement
    if own is placement or (own.is_host and placement.is_host):
        return column
    if own.place == "lazy":
        return moved(computed(column, argument), placement, argument, exactly=exactly)
    column, dtype = column.whole(), column.spec.dtype
    if placement.place == "lazy" and column.mask is not None:
        return array_column(placement.put(np.ma.MaskedArray(to_host(column.values), column.mask)))
    if exactly and dtype.kind == "f" and dtype.itemsize > 4 and placement.dtype(dtype.name) is None:
        host = to_host(column.values)
        with np.errstate(over="ignore"):
            if not np.array_equal(host.astype(np.float32), host, equal_nan=True):
                raise TypeError(
                    f"{argument} is {dtype.name}, which {placement.library.name} would round"
                )
    result = array_column(placement.move(column.values, argument), column.mask)
    result.metadata = column.metadata
    return result


def in_one_shape(columns: list[Column], *, broadcast: bool) -> tuple[list[Column], tuple[int, ...]]:
    """Named dimensions are aligned first. Lazy columns are left for their chunks to broadcast."""
    if named := [each.metadata.dims for each in columns if each.metadata and each.metadata.dims]:
        dims = tuple(
            dict.fromkeys(name for own in sorted(named, key=len, reverse=True) for name in own)
        )
        columns = [aligned(each, dims, columns[:i], f"x[{i}]") for i, each in enumerate(columns)]
    shapes = [each.values.shape for each in columns]
    if shapes.count(shapes[0]) == len(shapes):
        return columns, tuple(shapes[0])
    shape = _broadcast_shape(shapes)
    if shape is None or not (broadcast or math.isnan(sum(shape))):
        listed = ", ".join(dict.fromkeys(str(tuple(each)) for each in shapes))
        rule = "broadcast together" if broadcast else "have one shape"
        raise ValueError(f"the arrays of x must {rule}, but have shapes {listed}")
    return [_broadcast(each, shape) for each in columns], shape


def _broadcast_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...] | None:
    """A length that Dask does not know yet is NaN, and fits any other."""
    lengths = []
    for axis in range(-max(map(len, shapes)), 0):
        own = [each[axis] for each in shapes if len(each) >= -axis and each[axis] != 1]
        known = [n for n in own if not math.isnan(n)]
        if any(n != known[0] for n in known):
            return None
        lengths.append((known or own or [1])[0])
    return tuple(lengths)


def _broadcast(column: Column, shape: tuple[int, ...]) -> Column:
    if column.values.shape == shape or column.spec.placement.place == "lazy":
        return column
    return column.viewed(lambda xp, array: xp.broadcast_to(array, shape))


def read_operand(job: Job, value: Any, argument: str) -> Column:
    """Weights or values, with one for each entry of the job."""
    column = read_column(value, argument)
    if column.spec.dtype.kind not in "biuf":
        raise TypeError(f"{argument} must hold real numbers, not {column.spec.dtype.name}")
    return fitted_operand(job, column, argument)


def fitted_operand(job: Job, column: Column, argument: str = "weights") -> Column:
    spec = column.spec
    if spec.placement is job.specs[0].placement and column.values.shape == job.shape:
        if column.metadata is None and job.feature_axis == -1:
            return column
    if spec.placement.place == "lazy" and job.placement.place != "lazy":
        if not (column.metadata and column.metadata.result == "computed"):
            raise TypeError(f"{argument} is a Dask array, so x must be one too")
    dims = next((c.metadata.dims for c in job.columns if c.metadata and c.metadata.dims), None)
    if dims is not None and column.metadata and column.metadata.dims is not None:
        column = aligned(column, dims, list(job.columns), argument)
        if job.side_by_side:
            column = column.viewed(lambda xp, array: array[..., None])
    shape, own, axis = job.callers_shape(), tuple(column.values.shape), job.feature_axis
    pairs = zip(reversed(own), reversed(shape), strict=False)
    if len(own) > len(shape) or any(a not in (1, b) and not math.isnan(a + b) for a, b in pairs):
        raise ValueError(f"{argument} of shape {own} do not broadcast to x's shape {shape}")
    if axis != -1:
        spread = (None,) * (len(shape) - len(own))
        column = column.viewed(lambda xp, array: xp.moveaxis(array[*spread, ...], axis, -1))
    return placed_operand(job, column, argument)


def placed_operand(job: Job, column: Column, argument: str) -> Column:
    with job.placement.context():
        return _broadcast(moved(column, job.placement, argument), job.shape)
