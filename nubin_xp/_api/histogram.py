"""histogram, histogram2d and histogramdd."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays.dtypes import ORDERED_KINDS, describe
from .._arrays.placement import HOST, Placement, placement_of, to_host
from .._arrays.typing import Array, HostArray, HostDType
from .._calls import operations
from .._calls.columns import (
    check_joint_size,
    columns_of,
    fitted_operand,
    in_one_shape,
    on_one_device,
    read_column,
)
from .._calls.one_off import pairing_for, shortcut_for
from .._config import settings
from .._engines.native import SMALL
from .._engines.traced import search_traced
from .._fit.even import even_edges, usual_even_edges
from .._inputs.column import Column, Frame, UnreadableError, array_column, host_column
from .._inputs.readers import computed, read, unwrapped
from .._jobs.job import Job
from .._prepare.binning import NO_EDGES, kept_binning
from .._prepare.edges import MAX_EDGES, check_shape, check_sorted, host_edges
from .dropins import (
    Data,
    beside_traced,
    drop_in,
    have_meaning,
    read_edges,
    reconciled,
    unwrapped_edges,
    with_unit,
)


@drop_in
def histogram(
    a: Any,
    bins: Any = 10,
    range: tuple[Any, Any] | None = None,
    density: bool | None = None,
    weights: Any = None,
) -> tuple[Any, Any]:
    """`numpy.histogram`, exact for every pair of dtypes, in the library of `a`.

    Examples
    --------
    >>> nb.histogram([1, 4, 10, 10], [1, 4, 10])
    (array([1, 3]), array([ 1,  4, 10]))
    """
    if type(a) is not np.ndarray:
        a = unwrapped(a, "a")
    if type(bins) not in (np.ndarray, int, str):
        bins = unwrapped_edges(bins, "bins")
    if not density and (result := _by_shortcut(a, bins, range, weights)):
        return result
    x = Data(a, "a")
    own_weights = _read_weights(weights, x.columns, x.shape, "a")
    axis = _Axis(x, bins, range, weights is not None, "bins")
    if own_weights is None and axis.is_for_numpy:
        totals = np.histogram(np.asarray(x.columns[0].values), np.asarray(axis.edges.values))[0]
    else:
        job = x.job(axis.binning)
        totals = operations.count_with(job, own_weights and fitted_operand(job, own_weights))
        totals = totals[1 : max(axis.binning.width - 1, 1)]
    if not density and own_weights is None and axis.is_plain:
        return totals, axis.edges.values
    return _finished(totals, [axis], density, own_weights), axis.returned_edges(
        placement_of(totals)
    )


def _by_shortcut(x: Any, bins: Any, span: Any, weights: Any) -> tuple[Any, Any] | None:
    """None for all but the plainest calls."""
    if weights is not None:
        if type(weights) is not np.ndarray or weights.dtype.kind not in "biuf":
            return None
        if weights.itemsize > 8 or weights.shape != getattr(x, "shape", None):
            return None
    if is_even := type(bins) is int and type(x) is np.ndarray and x.size < SMALL:
        bins = usual_even_edges(x, bins, span)
    shortcut = shortcut_for(bins, x)
    if shortcut is None or not (is_even or shortcut.order(bins) == 1):
        return None
    return shortcut.histogram(bins, x, weights), bins


@drop_in
def histogram2d(
    x: Any,
    y: Any,
    bins: Any = 10,
    range: Any = None,
    density: bool | None = None,
    weights: Any = None,
) -> tuple[Any, Any, Any]:
    """`numpy.histogram2d`, with each axis exact in its own dtype, in the library of the data.

    Examples
    --------
    >>> nb.histogram2d([0, 4], [0, 4], [[0, 1, 4], [0, 1, 4]])[0]
    array([[1., 0.],
           [0., 1.]])
    """
    columns = [read_column(x, "x"), read_column(y, "y")]
    if not all(each.values.ndim for each in columns):
        raise TypeError("x and y must be arrays, not scalars")
    if not _are_alike(columns[0].values.shape[:1], columns[1].values.shape[:1]):
        raise ValueError("x and y must have the same length.")
    n_entries = _length(bins)
    bins = [bins, bins] if n_entries not in (None, 1, 2) else bins
    totals, (x_edges, y_edges) = _histogram_of(columns, bins, range, density, weights)
    return totals, x_edges, y_edges


@drop_in
def histogramdd(
    sample: Any, bins: Any = 10, range: Any = None, density: bool | None = None, weights: Any = None
) -> tuple[Any, list[Any]]:
    """`numpy.histogramdd`, with each axis exact in its own dtype, in the library of the data.

    Examples
    --------
    >>> nb.histogramdd(np.array([[0, 0], [4, 4], [4, 4]]), 2)[0]
    array([[1., 0.],
           [0., 2.]])
    """
    return _histogram_of(_coordinates(sample), bins, range, density, weights)


def _coordinates(sample: Any) -> list[Column]:
    """An array has a point in each row, but a list has a coordinate in each."""
    if isinstance(sample, (list, tuple)) and sample and _length(sample[0]) is not None:
        return [read_column(each, f"sample[{i}]") for i, each in enumerate(sample)]
    data = read(sample, "sample")
    if isinstance(data, Frame):
        return list(data.readable())
    shape = data.values.shape
    if len(shape) == 2:
        return columns_of(data, shape[1])
    return [data if shape else data.viewed(lambda xp, array: array[None])]


def _length(value: Any) -> int | None:
    try:
        return len(value)
    except TypeError:
        return None


def _are_alike(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """A length that Dask does not know yet is NaN."""
    if first == second or len(first) != len(second):
        return first == second
    return all(a == b or math.isnan(a + b) for a, b in zip(first, second, strict=True))


def _histogram_of(
    columns: list[Column], bins: Any, spans: Any, density: bool | None, weights: Any
) -> tuple[Any, list[Any]]:
    shapes, n_axes = [each.values.shape for each in columns], len(columns)
    if not columns or len(shapes[0]) != 1 or not all(_are_alike(s, shapes[0]) for s in shapes):
        listed = ", ".join(str(tuple(each)) for each in shapes)
        raise ValueError(f"the coordinates must be 1-D and of one length, but have shapes {listed}")
    if _length(bins) not in (None, n_axes):
        raise ValueError("The dimension of bins must be equal to the dimension of the sample x.")
    if spans is not None and len(spans) != n_axes:
        raise ValueError("range argument must have one entry per dimension")
    bins = [bins] * n_axes if _length(bins) is None else list(bins)
    spans = [None] * n_axes if spans is None else spans
    if any(isinstance(each, str) for each in bins):
        raise TypeError("bins must be numbers or edges; an estimator serves only one dimension")
    if all(type(each) is int for each in bins):
        check_joint_size([each + 2 for each in bins])
    own_weights = _read_weights(weights, columns, shapes[0], "the sample's rows")
    datas, dtype = [Data(each, "sample") for each in on_one_device(columns)], _promoted(columns)
    axes = [
        _Axis(data, own, span, False, f"bins[{i}]", dtype)
        for i, (data, own, span) in enumerate(zip(datas, bins, spans, strict=True))
    ]
    check_joint_size([axis.binning.width for axis in axes])
    placed, shape = in_one_shape(on_one_device([data.columns[0] for data in datas]), broadcast=True)
    job = Job(tuple(axis.binning for axis in axes), tuple(placed), shape)
    totals = operations.count_with(job, own_weights and fitted_operand(job, own_weights))
    placement = placement_of(totals)
    with placement.context():
        inner = totals[tuple(slice(1, max(axis.binning.width - 1, 1)) for axis in axes)]
        totals = placement.xp.astype(inner, placement.widest("float"))
    edges = [axis.returned_edges(placement) for axis in axes]
    return _finished(totals, axes, density, own_weights), edges


def _promoted(columns: Sequence[Column]) -> HostDType:
    """NumPy stacks the coordinates, so their common dtype is that of its even edges."""
    numbers = {each.spec.dtype.host for each in columns if each.spec.dtype.kind in "biuf"}
    return np.result_type(np.bool_, *numbers)


def _read_weights(
    weights: Any, columns: Sequence[Column], shape: tuple[int, ...], subject: str
) -> Column | None:
    if weights is None:
        return None
    column = read_column(weights, "weights")
    if column.spec.dtype.kind not in "biuf":
        raise UnreadableError(f"weights must hold real numbers, not {column.spec.dtype.name}")
    if column.values.shape != shape and not _are_alike(column.values.shape, shape):
        if not (
            column.metadata
            and column.metadata.dims
            and columns[0].metadata
            and columns[0].metadata.dims
        ):
            own = tuple(column.values.shape)
            raise ValueError(
                f"weights should have the same shape as {subject}, {tuple(shape)}, not {own}"
            )
    return column


class _Axis:
    """The edges for some data, and their binning. It may replace the data's columns."""

    def __init__(
        self,
        x: Data,
        bins: Any,
        span: Any,
        is_weighted: bool,
        argument: str,
        dtype: HostDType | None = None,
    ) -> None:
        edges = None if type(bins) in (int, str) else read_edges(bins, argument)
        if is_even := edges is None or edges.values.ndim == 0:
            edges = self._even(x, bins, span, is_weighted, dtype)
        assert edges is not None
        if edges.values.ndim != 1:
            raise ValueError(f"{argument} must be 1d, but has shape {tuple(edges.values.shape)}")
        first, n_edges = x.columns[0], edges.values.shape[0]
        if n_edges > MAX_EDGES:
            check_shape((n_edges,), argument)
        if not is_even and have_meaning(edges, x):
            edges = reconciled(edges, x, "a")
        pairing = pairing_for(edges.spec, x.specs, settings().engine)
        self.edges, self.unit_source = (
            edges,
            edges if edges.metadata and edges.metadata.unit else first,
        )
        self.is_plain = (
            edges.spec.placement is first.spec.placement is HOST
            and first.metadata is edges.metadata is None
        )
        self.is_for_numpy, self.binning = False, NO_EDGES
        if pairing.is_traced:
            self._search_traced(x, argument)
            return
        if not is_even and pairing.order(edges, argument) != 1:
            check_sorted(host_edges(edges, argument), argument)
        n_values = math.prod(x.shape)
        is_bare = self.is_plain and not x.is_table and first.mask is None and not is_weighted
        if is_bare and dtype is None and first.spec.dtype.kind in "iuf" and not pairing.borrows:
            is_few = not pairing.repays_table(n_values, n_edges)
            self.is_for_numpy = is_few and pairing.is_exact_for(edges, first)
        if not self.is_for_numpy:
            self.binning = pairing.binning(edges, n_values, "left", "right")

    @staticmethod
    def _even(x: Data, bins: Any, span: Any, is_weighted: bool, dtype: HostDType | None) -> Column:
        first = x.columns[0]
        needs_two_passes = span is None or isinstance(bins, str)
        if first.metadata and first.metadata.result == "computed" and needs_two_passes:
            x.replace(computed(first, "a"))  # Its range and its counts would each compute it.
        for spec in x.specs:
            if spec.dtype.kind not in ORDERED_KINDS:
                raise UnreadableError(f"a drop-in cannot order values of {spec.dtype.name}")
        count = bins if type(bins) in (int, str) else to_host(read_edges(bins, "bins").values)[()]
        return host_column(even_edges(x.columns, count, span, is_weighted, dtype))

    def _search_traced(self, x: Data, argument: str) -> None:
        """The values become their slots, which are then counted against whole numbers."""
        if x.is_table:
            raise TypeError("a data frame cannot meet edges that are traced")
        edges, values = (
            each.values for each in beside_traced(self.edges, x.columns[0], (argument, "a"))
        )
        library = self.edges.spec.placement.library
        with self.edges.spec.placement.context():
            inner = search_traced(edges[:-1], values, "right", library)
            x.replace(array_column(inner + search_traced(edges[-1:], values, "left", library)))
        self.binning = kept_binning([np.arange(1, edges.shape[0] + 1)], [], "left")

    def widths(self, placement: Placement) -> Array:
        own = self.edges.spec.placement
        if not own.is_readable:
            return placement.xp.astype(own.xp.diff(self.edges.values), placement.widest("float"))
        return placement.put(_widths(host_edges(self.edges, "bins")))

    def returned_edges(self, placement: Placement) -> Any:
        edges = self.edges.values
        if placement.place == "lazy":
            return np.array(to_host(edges))
        try:
            edges = placement.move(edges, "bins")
        except (TypeError, ValueError):  # The library has no dtype for them.
            edges = placement.put(to_host(edges).astype(np.float64))
        return with_unit(edges, self.unit_source)


def _finished(totals: Any, axes: list[_Axis], density: bool | None, weights: Column | None) -> Any:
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
        if axis.unit_source.metadata and axis.unit_source.metadata.unit:
            totals = totals * with_unit(1.0, axis.unit_source, -1)
    return totals


def _widths(edges: HostArray) -> HostArray:
    """NumPy's widths, except where its subtraction would wrap or overflow."""
    if edges.dtype.kind != "f":
        wide = edges.view(np.int64) if edges.dtype.kind in "mM" else edges
        return np.diff(wide.astype(np.uint64)).astype(np.float64)
    with np.errstate(over="ignore"):
        widths = np.diff(edges).astype(np.float64)
        return np.where(np.isinf(widths), np.diff(edges.astype(np.float64)), widths)
