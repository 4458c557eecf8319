"""One axis of a histogram: its edges, given or made, and the density along it."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.dtypes import ORDERED_KINDS, describe
from .._arrays.placement import Placement, placement_of, to_host
from .._arrays.typing import Array, HostArray, HostDType
from .._calls.strategy import Strategy, choose_strategy, one_off_binning, order_of
from .._engines.traced import search_traced
from .._fit.even import even_edges
from .._inputs.column import Column, UnreadableError, array_column, host_column
from .._inputs.metadata import as_instants
from .._inputs.readers import computed
from .._jobs.data import Data
from .._prepare.binning import Binning
from .._prepare.edges import check_shape, check_sorted, host_edges
from .dropins import beside_traced, read_edges, reconciled, with_unit


class Axis(NamedTuple):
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
        return placement.put(_widths(host_edges(self.edges, "bins")))

    def returned_edges(self, placement: Placement) -> Any:
        edges = self.edges.values
        if placement.is_lazy:
            return as_instants(np.array(to_host(edges)), self.zone)
        if placement.is_host and self.zone:
            return as_instants(to_host(edges), self.zone)
        try:
            edges = placement.move(edges, "bins")
        except (TypeError, ValueError):  # The library has no dtype for them.
            edges = placement.put(to_host(edges).astype(np.float64))
        return with_unit(edges, self.unit_source)


def read_bins(bins: Any, argument: str) -> Any:
    """A column of edges, or else a scalar: their number, or an estimator's name."""
    if type(bins) in (int, str):
        return bins
    edges = read_edges(bins, argument)
    if edges.values.ndim == 0:
        return to_host(edges.values)[()]
    if edges.values.ndim != 1:
        raise ValueError(f"{argument} must be 1d, but has shape {edges.shape}")
    check_shape(edges.shape, argument)
    return edges


def n_slots_of(bins: Any) -> int:
    if isinstance(bins, Column):
        return bins.shape[0] + 1
    return max(int(bins), 0) + 2 if isinstance(bins, (int, np.integer)) else 1


def read_axis(
    x: Data, bins: Any, span: Any, is_weighted: bool, argument: str, dtype: HostDType | None = None
) -> Axis:
    if isinstance(bins, Column):
        edges, x = reconciled(bins, x, "a")
    else:
        edges, x = _even(x, bins, span, is_weighted, dtype)
    unit_source, strategy = (
        edges if edges.metadata.unit else x.columns[0],
        choose_strategy(edges, x, counts=True),
    )
    if strategy is Strategy.TRACED_SEARCH:
        whole_numbers = Binning([np.arange(1, edges.shape[0] + 1)])
        return Axis(_traced_slots(edges, x), whole_numbers, edges, unit_source)
    if order_of(edges, argument) != 1:
        check_sorted(host_edges(edges, argument), argument)
    return Axis(x, one_off_binning(edges, x, strategy, "left", True), edges, unit_source)


def _even(
    x: Data, bins: Any, span: Any, is_weighted: bool, dtype: HostDType | None
) -> tuple[Column, Data]:
    if x.columns[0].metadata.result == "computed" and (span is None or isinstance(bins, str)):
        x = Data([computed(x.columns[0], "a")])  # Its range and its counts would each compute it.
    for column in x.columns:
        if column.dtype.kind not in ORDERED_KINDS:
            raise UnreadableError(f"a drop-in cannot order values of {column.dtype.name}")
    return host_column(even_edges(x.columns, bins, span, is_weighted, dtype)), x


def _traced_slots(edges: Column, x: Data) -> Data:
    """Traced edges make no table, so the values become their slots, which are then counted."""
    values, library = beside_traced(edges, x, "a").values, edges.placement.library
    with edges.placement.context():
        inner = search_traced(edges.values[:-1], values, "right", library)
        last = search_traced(edges.values[-1:], values, "left", library)
        return Data([array_column(inner + last)])


def finished(totals: Any, axes: list[Axis], density: bool | None, weights: Column | None) -> Any:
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


def _widths(edges: HostArray) -> HostArray:
    """NumPy's widths, except where its subtraction would wrap or overflow."""
    if edges.dtype.kind != "f":
        wide = edges.view(np.int64) if edges.dtype.kind in "mM" else edges
        return np.diff(wide.astype(np.uint64)).astype(np.float64)
    with np.errstate(over="ignore"):
        widths = np.diff(edges).astype(np.float64)
        return np.where(np.isinf(widths), np.diff(edges.astype(np.float64)), widths)
