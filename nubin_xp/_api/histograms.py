"""The drop-ins for NumPy's histogram, histogram2d and histogramdd."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from .._arrays import Array, HostArray, HostDType
from .._arrays.dtypes import ORDERED_KINDS, describe
from .._arrays.placement import Placement, placement_of, to_host
from .._dispatch import Strategy, choose_strategy, find_sort_direction, make_one_off_binning
from .._edges.binning import Binning, Binnings
from .._edges.checks import check_shape, check_sorted, host_edges
from .._engines.cuda.replay import replay_or_run
from .._engines.native.fast_path import load_fast_path
from .._fit.even import even_edges
from .._inputs.column import Column, UnreadableError, array_column, host_column, view_with_utc_tag
from .._inputs.frame import Frame
from .._inputs.readers import compute_column, read, read_column
from .._inputs.sequences import is_scalar_type
from .._ops.count import ReductionRequest, make_reduction_job
from .._ops.rowwise import search_traced
from .._pairing.data import (
    Data,
    broadcast_columns,
    check_joint_size,
    move_to_one_device,
    split_coordinates,
)
from .._split import run_reduction
from .dropins import (
    drop_in,
    read_edges,
    read_values,
    reconcile_units,
    to_traced_namespace,
    with_unit,
)
from .typed import ArrayT, Coordinates, NumPyArray


class HistogramAxis(NamedTuple):
    x: Data  # What is to be counted.
    binning: Binning
    edges: Column
    unit_source: Column

    @property
    def zone(self) -> str | None:
        return self.edges.metadata.zone or self.x.columns[0].metadata.zone

    def inner_slots(self) -> slice:
        return slice(1, max(self.binning.width - 1, 1))

    def widths(self, placement: Placement) -> Array:
        if not self.edges.placement.is_readable:
            widths = self.edges.placement.xp.diff(self.edges.values)
            return placement.xp.astype(widths, placement.widest("float"))
        return placement.put(_measure_widths(host_edges(self.edges, "bins")))

    def edges_for_caller(self, placement: Placement) -> Any:
        edges = self.edges.values
        if placement.is_lazy:
            return view_with_utc_tag(np.array(to_host(edges)), self.zone)
        if placement.is_host and self.zone:
            return view_with_utc_tag(to_host(edges), self.zone)
        try:
            edges = placement.move(edges, "bins")
        except (TypeError, ValueError):  # The library has no dtype for them.
            edges = placement.put(to_host(edges).astype(np.float64))
        return with_unit(edges, self.unit_source)


def _read_bins(bins: Any, argument: str) -> Any:
    """Read a column of edges, or else a scalar: the number of bins, or an estimator's name."""
    if type(bins) in (int, str):
        return bins
    edges = read_edges(bins, argument)
    if edges.values.ndim == 0:
        return to_host(edges.values)[()]
    if edges.values.ndim != 1:
        raise ValueError(f"{argument} must be 1d, but has shape {edges.shape}")
    check_shape(edges.shape, argument)
    return edges


def _estimate_slot_count(bins: Any) -> int:
    if isinstance(bins, Column):
        return bins.shape[0] + 1
    return max(int(bins), 0) + 2 if isinstance(bins, (int, np.integer)) else 1


def _read_axis(
    x: Data, bins: Any, span: Any, is_weighted: bool, argument: str, dtype: HostDType | None = None
) -> HistogramAxis:
    if isinstance(bins, Column):
        edges, x = reconcile_units(bins, x, "a")
    else:
        edges, x = _make_even_edges(x, bins, span, is_weighted, dtype)
    unit_source = edges if edges.metadata.unit else x.columns[0]
    strategy = choose_strategy(edges, x)
    if strategy is Strategy.TRACED_SEARCH:
        whole_numbers = Binning([np.arange(1, edges.shape[0] + 1)])
        return HistogramAxis(_find_traced_slots(edges, x), whole_numbers, edges, unit_source)
    if find_sort_direction(edges, argument) != 1:
        check_sorted(host_edges(edges, argument), argument)
    return HistogramAxis(
        x, make_one_off_binning(edges, x, strategy, "left", True), edges, unit_source
    )


def _make_even_edges(
    x: Data, bins: Any, span: Any, is_weighted: bool, dtype: HostDType | None
) -> tuple[Column, Data]:
    if x.columns[0].metadata.result == "computed" and (span is None or isinstance(bins, str)):
        x = Data([compute_column(x.columns[0], "a")])  # Its range and its counts both need it.
    for column in x.columns:
        if column.dtype.kind not in ORDERED_KINDS:
            raise UnreadableError(f"a drop-in cannot order values of {column.dtype.name}")
    return host_column(even_edges(x.columns, bins, span, is_weighted, dtype)), x


def _find_traced_slots(edges: Column, x: Data) -> Data:
    """Replace the values by their slots, which are then counted. Traced edges make no table."""
    values, library = to_traced_namespace(edges, x, "a").values, edges.placement.library
    with edges.placement.context():
        inner = search_traced(edges.values[:-1], values, "right", library)
        last = search_traced(edges.values[-1:], values, "left", library)
        return Data([array_column(inner + last)])


def _count_all(binnings: Binnings, data: Data, weights: Column | None) -> Any:
    def general_path() -> Any:
        job, _ = make_reduction_job(ReductionRequest(binnings), binnings, data, weights, None)
        return run_reduction(job)["total"]

    x, *others = data.columns
    if others or weights or x.mask is not None:
        return general_path()
    return replay_or_run(binnings[0], "histogram", (), (x.values,), general_path)


def _apply_density(
    totals: Any, axes: list[HistogramAxis], density: bool | None, weights: Column | None
) -> Any:
    if not density:
        return with_unit(totals, weights)
    placement = placement_of(totals)
    with placement.context():
        if describe(totals.dtype).kind != "f":
            totals = placement.xp.astype(totals, placement.widest("float"))
        whole = placement.xp.sum(totals)
        for position, axis in enumerate(axes):
            totals = totals / axis.widths(placement)[:, *[None] * (len(axes) - 1 - position)]
        totals = totals / whole
    for axis in axes:
        if axis.unit_source.metadata.unit:
            totals = totals * with_unit(1.0, axis.unit_source, -1)
    return totals


def _measure_widths(edges: HostArray) -> HostArray:
    """Return NumPy's widths of the bins, except where its subtraction would wrap or overflow."""
    if edges.dtype.kind != "f":
        wide = edges.view(np.int64) if edges.dtype.kind in "mM" else edges
        return np.diff(wide.astype(np.uint64)).astype(np.float64)
    with np.errstate(over="ignore"):
        widths = np.diff(edges).astype(np.float64)
        return np.where(np.isinf(widths), np.diff(edges.astype(np.float64)), widths)


@overload
def histogram(
    a: NumPyArray, bins: Any = ..., range: Any = ..., density: bool | None = ..., weights: Any = ...
) -> tuple[NumPyArray, Any]: ...
@overload
def histogram(
    a: ArrayT, bins: Any = ..., range: Any = ..., density: bool | None = ..., weights: Any = ...
) -> tuple[ArrayT, Any]: ...
@overload
def histogram(
    a: object, bins: Any = ..., range: Any = ..., density: bool | None = ..., weights: Any = ...
) -> tuple[NumPyArray, Any]: ...
@drop_in
def histogram(
    a: Any,
    bins: Any = 10,
    range: Any = None,
    density: bool | None = None,
    weights: Any = None,
) -> tuple[Any, Any]:
    """Compute `numpy.histogram` exactly for every pair of dtypes, in the library of `a`.

    Examples
    --------
    >>> nb.histogram([1, 4, 10, 10], [1, 4, 10])
    (array([1, 3]), array([ 1,  4, 10]))
    """
    if type(bins) is int and type(a) is np.ndarray and a.dtype.kind in "iuf":
        bins = even_edges([host_column(a)], bins, range, weights is not None)
    if not density and (totals := load_fast_path().histogram(bins, a, weights)) is not None:
        return totals[1:-1], np.array(bins) if isinstance(bins, (list, tuple)) else bins
    x = read_values(a, "a")
    weights = _read_weights(weights, x.columns, x.shape, "a")
    axis = _read_axis(x, _read_bins(bins, "bins"), range, weights is not None, "bins")
    binnings = (axis.binning,) * len(axis.x.columns)
    totals = _count_all(binnings, axis.x, weights)[axis.inner_slots()]
    edges = axis.edges_for_caller(placement_of(totals))
    return _apply_density(totals, [axis], density, weights), edges


@overload
def histogram2d(
    x: NumPyArray,
    y: Any,
    bins: Any = ...,
    range: Any = ...,
    density: bool | None = ...,
    weights: Any = ...,
) -> tuple[NumPyArray, Any, Any]: ...
@overload
def histogram2d(
    x: ArrayT,
    y: Any,
    bins: Any = ...,
    range: Any = ...,
    density: bool | None = ...,
    weights: Any = ...,
) -> tuple[ArrayT, Any, Any]: ...
@overload
def histogram2d(
    x: object,
    y: Any,
    bins: Any = ...,
    range: Any = ...,
    density: bool | None = ...,
    weights: Any = ...,
) -> tuple[NumPyArray, Any, Any]: ...
@drop_in
def histogram2d(
    x: Any,
    y: Any,
    bins: Any = 10,
    range: Any = None,
    density: bool | None = None,
    weights: Any = None,
) -> tuple[Any, Any, Any]:
    """Compute `numpy.histogram2d`, with each axis exact in its dtype, in the data's library.

    Examples
    --------
    >>> nb.histogram2d([0, 4], [0, 4], [[0, 1, 4], [0, 1, 4]])[0]
    array([[1., 0.],
           [0., 1.]])
    """
    columns = [read_column(x, "x"), read_column(y, "y")]
    if not all(column.values.ndim for column in columns):
        raise TypeError("x and y must be arrays, not scalars")
    if not _shapes_match(columns[0].shape[:1], columns[1].shape[:1]):
        raise ValueError("x and y must have the same length.")
    n_entries = _length_or_none(bins)
    bins = [bins, bins] if n_entries not in (None, 1, 2) else bins
    totals, (x_edges, y_edges) = _count_coordinates(columns, bins, range, density, weights)
    return totals, x_edges, y_edges


@overload
def histogramdd(
    sample: Coordinates[NumPyArray],
    bins: Any = ...,
    range: Any = ...,
    density: bool | None = ...,
    weights: Any = ...,
) -> tuple[NumPyArray, list[Any]]: ...
@overload
def histogramdd(
    sample: Coordinates[ArrayT],
    bins: Any = ...,
    range: Any = ...,
    density: bool | None = ...,
    weights: Any = ...,
) -> tuple[ArrayT, list[Any]]: ...
@overload
def histogramdd(
    sample: object,
    bins: Any = ...,
    range: Any = ...,
    density: bool | None = ...,
    weights: Any = ...,
) -> tuple[NumPyArray, list[Any]]: ...
@drop_in
def histogramdd(
    sample: Any, bins: Any = 10, range: Any = None, density: bool | None = None, weights: Any = None
) -> tuple[Any, list[Any]]:
    """Compute `numpy.histogramdd`, with each axis exact in its dtype, in the data's library.

    Examples
    --------
    >>> nb.histogramdd(np.array([[0, 0], [4, 4], [4, 4]]), 2)[0]
    array([[1., 0.],
           [0., 2.]])
    """
    return _count_coordinates(_read_sample(sample), bins, range, density, weights)


def _read_sample(sample: Any) -> list[Column]:
    """Read the coordinates. An array has a point in each row, but a list has a coordinate."""
    if isinstance(sample, (list, tuple)) and sample and not _is_scalar(sample[0]):
        return [read_column(coordinate, f"sample[{i}]") for i, coordinate in enumerate(sample)]
    data = read(sample, "sample")
    if isinstance(data, Frame):
        return list(data.readable_columns())
    shape = data.shape
    if len(shape) == 2:
        return split_coordinates(data, shape[1])
    return [data if shape else data.map_arrays(lambda xp, array: array[None])]


def _is_scalar(value: Any) -> bool:
    return is_scalar_type(type(value)) or getattr(value, "ndim", None) == 0


def _length_or_none(value: Any) -> int | None:
    try:
        return len(value)
    except (TypeError, ValueError):  # Dask may not know it.
        return None


def _shapes_match(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Return whether two shapes may be equal. A length that Dask does not know yet is NaN."""
    if first == second or len(first) != len(second):
        return first == second
    return all(a == b or math.isnan(a + b) for a, b in zip(first, second, strict=True))


def _count_coordinates(
    columns: list[Column], bins: Any, spans: Any, density: bool | None, weights: Any
) -> tuple[Any, list[Any]]:
    columns = [column.set_labels(None) for column in columns]  # NumPy pairs them by position.
    if len(dims := dict.fromkeys(c.metadata.dims for c in columns if c.metadata.dims)) > 1:
        listed = " and ".join(map(str, dims))
        raise ValueError(f"the coordinates must have one dimension in common, but have {listed}")
    shapes, n_axes = [column.shape for column in columns], len(columns)
    if not columns or len(shapes[0]) != 1 or not all(_shapes_match(s, shapes[0]) for s in shapes):
        listed = ", ".join(str(tuple(shape)) for shape in shapes)
        raise ValueError(f"the coordinates must be 1-D and of one length, but have shapes {listed}")
    if _length_or_none(bins) not in (None, n_axes):
        raise ValueError("The dimension of bins must be equal to the dimension of the sample x.")
    if spans is not None and len(spans) != n_axes:
        raise ValueError("range argument must have one entry per dimension")
    bins = [_read_bins(bins, "bins")] * n_axes if _length_or_none(bins) is None else list(bins)
    spans = [None] * n_axes if spans is None else list(spans)
    if any(isinstance(entry, str) for entry in bins):
        raise TypeError("bins must be numbers or edges; an estimator serves only one dimension")
    bins = [_read_bins(entry, f"bins[{i}]") for i, entry in enumerate(bins)]
    check_joint_size(list(map(_estimate_slot_count, bins)))  # Before any edges are made.
    weights = _read_weights(weights, columns, shapes[0], "the sample's rows")
    dtype = _stacked_dtype(columns)
    axes = [
        _read_axis(Data([column]), bins[i], spans[i], False, f"bins[{i}]", dtype)
        for i, column in enumerate(move_to_one_device(columns))
    ]
    points = broadcast_columns(
        move_to_one_device([axis.x.columns[0] for axis in axes]), broadcast=True
    )
    totals = _count_all(tuple(axis.binning for axis in axes), Data(*points), weights)
    placement = placement_of(totals)
    with placement.context():
        inner = totals[tuple(axis.inner_slots() for axis in axes)]
        totals = placement.xp.astype(inner, placement.widest("float"))
    edges = [axis.edges_for_caller(placement) for axis in axes]
    return _apply_density(totals, axes, density, weights), edges


def _stacked_dtype(columns: Sequence[Column]) -> HostDType:
    """Return the dtype of the coordinates once NumPy has stacked them, which its edges follow."""
    numbers = {column.dtype.host for column in columns if column.dtype.kind in "biuf"}
    return np.result_type(np.bool_, *numbers)


def _read_weights(
    weights: Any, columns: Sequence[Column], shape: tuple[int, ...], subject: str
) -> Column | None:
    if weights is None:
        return None
    column = read_column(weights, "weights").set_labels(None)
    if column.dtype.kind not in "biuf":
        raise UnreadableError(f"weights must hold real numbers, not {column.dtype.name}")
    if column.shape != shape and not _shapes_match(column.shape, shape):
        if not (column.metadata.dims and columns[0].metadata.dims):
            raise ValueError(
                f"weights should have the same shape as {subject}, {shape}, not {column.shape}"
            )
    return column
