"""The class FeatureBins: an array of edges for each feature."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import as_integer
from .._arrays.placement import is_instance
from .._arrays.tracing import intercept_tracing
from .._edges import json_form
from .._edges.binning import Binning
from .._edges.checks import (
    Closed,
    check_shape,
    readonly_edges,
    validate_closed,
    validate_edges,
    validate_flag,
    warn_of_lost_gradient,
)
from .._inputs.column import Metadata, view_with_utc_tag
from .._inputs.frame import Frame
from .._inputs.readers import move_to_host, read, read_array
from .._pairing.alignment import is_default_index, to_feature_names, to_storable_name
from . import BinsBase, methods, totals
from .bins import Bins
from .summary import Summary, Which
from .typed import Own, for_each_slot, for_each_value, summarizes, two_for_each_value


class FeatureBins(BinsBase):
    """One array of edges for each feature: each column of a table, or position along an axis.

    Parameters
    ----------
    edges : sequence or mapping of array_like, or a 2-D array
        The edges of each feature, as for Bins. They may differ in length and dtype. The keys of a
        mapping, or the labels of the rows, become the features' names.
    closed : {"left", "right"}
        Whether bins are ``[a, b)`` or ``(a, b]``.
    axis : int
        The axis of an array x that holds the features.
    include_outer : bool
        Closes each feature's outermost bin on both sides, as for Bins.

    Examples
    --------
    >>> nb.FeatureBins([[0], [10, 20]]).index([[-1, 15], [1, 25]])
    array([[0, 1],
           [1, 2]])
    """

    _per_feature = True

    @intercept_tracing
    def __init__(
        self, edges: Any, *, closed: Closed = "left", axis: int = -1, include_outer: bool = False
    ) -> None:
        closed, axis = validate_closed(closed), as_integer(axis, "axis")
        include_outer = validate_flag(include_outer, "include_outer")
        names = _read_names(edges)
        features = _read_features(edges)
        arrays, metadata = [array for array, _ in features], [facts for _, facts in features]
        binning = Binning(
            arrays,
            closed,
            include_outer=include_outer,
            metadata=metadata,
            per_feature=True,
            names=names,
            axis=axis,
        )
        self._set_binnings(binning)

    @classmethod
    @intercept_tracing
    def from_quantiles(
        cls,
        sample: Any,
        n_bins: int | Sequence[int],
        *,
        closed: Closed = "left",
        weights: Any = None,
        ties: Literal["merge", "spread"] = "spread",
        at: Literal["midpoint", "sample"] = "midpoint",
        axis: int = -1,
        outer: bool = False,
    ) -> Self:
        """Fit each feature of an array, a data frame or a mapping, as `Bins.from_quantiles` does.

        There is one weight for each row. A feature with no values gets no edges.
        """
        from .._fit.quantiles import fit_quantiles

        axis = as_integer(axis, "axis")
        binning = fit_quantiles(sample, n_bins, closed, weights, ties, at, outer, axis)
        return cls._from_binning(binning)

    @property
    @intercept_tracing
    def edges(self) -> tuple[HostArray, ...]:
        """The edges of each feature, as read-only NumPy arrays."""
        features = enumerate(self._binning.edges)
        return tuple(view_with_utc_tag(e, self._binning.metadata_of(i).zone) for i, e in features)

    @property
    def closed(self) -> Closed:
        """The side on which each bin includes its edge."""
        return self._binning.closed

    @property
    def include_outer(self) -> bool:
        """Whether each feature's outermost bin is closed on both sides."""
        return self._binning.include_outer

    @property
    def names(self) -> tuple[str | int, ...] | None:
        """The features' names, if the bins were made from a data frame or a mapping."""
        return self._binning.names

    @property
    def n_slots(self) -> tuple[int, ...]:
        """One more than each feature's number of edges."""
        return self._binning.n_slots

    @for_each_value
    def index(
        self,
        x: Any,
        /,
        *,
        dtype: Any = None,
        nan: int | Literal["own", "last"] | None = None,
        out: Any = None,
        offsets: bool = False,
    ) -> Any:
        """Return the slots of an array, a data frame or a mapping, as `Bins.index` does.

        With `offsets`, each feature's codes follow those of the one before, so that one embedding
        table serves them all. A missing value then needs `nan`.

        Examples
        --------
        >>> bins = nb.FeatureBins({"age": [18, 65], "price": [9.5]})
        >>> bins.index({"price": [3, np.nan], "age": [70, 30]}, nan="own", offsets=True)
        array([[2, 4],
               [1, 6]])
        """
        return methods.index(self._binning, x, dtype, nan, out, offsets)

    @for_each_value
    def lookup(self, x: Any, values: Any, /, *, fill: Any = None, out: Any = None) -> Any:
        """Look up each feature in its own table. `values` lists those, or is one padded array."""
        return methods.lookup(self._binning, x, values, fill, out)

    @for_each_value
    def interp(
        self,
        x: Any,
        values: Any,
        /,
        *,
        left: Any = None,
        right: Any = None,
        fill: Any = None,
        out: Any = None,
    ) -> Any:
        """Interpolate as `Bins.interp` does, with `values` laid out as for `lookup`."""
        return methods.interp(self._binning, x, values, left, right, fill, out)

    @two_for_each_value
    def locate(self, x: Any, /) -> tuple[Any, Any]:
        """Locate values as `Bins.locate` does, among each feature's own edges."""
        return methods.locate(self._binning, x)

    @for_each_slot
    def count(self, x: Any, /, *, weights: Any = None, nan: Own = None, add_to: Any = None) -> Any:
        """Return totals of shape (features, most slots), zero beyond a feature's own slots."""
        return totals.count(self, x, weights, None, nan, add_to, None)

    @summarizes
    def summarize(
        self,
        x: Any,
        values: Any = None,
        /,
        *,
        weights: Any = None,
        which: Which = None,
        nan: Own = None,
    ) -> Summary[Any]:
        """Summarize as `Bins.summarize` does, with fields in the shape that `count` gives."""
        return totals.summarize(self, x, values, weights, None, which, nan, None)

    def to_json(self) -> str:
        """Write the edges, options and names as strict JSON."""
        return json_form.to_json("FeatureBins", [self._binning])

    @classmethod
    @intercept_tracing
    def from_json(cls, text: str | bytes) -> Self:
        """Read the bins that `to_json` wrote. Any other text raises ValueError."""
        return cls._from_binning(json_form.from_json("FeatureBins", text)[0])

    @intercept_tracing
    def __getitem__(self, feature: Hashable) -> Bins:
        """Return the Bins of the feature with this name, or else at this position."""
        binning, n_features = self._binning, len(self._binning.edges)
        is_name = isinstance(feature, str | tuple) or to_storable_name(feature) in (
            binning.names or ()
        )
        key = to_storable_name(feature) if is_name else as_integer(feature, "a feature's position")
        position = binning.cached(_positions).get(key, key)
        if isinstance(position, str):
            raise KeyError(f"no feature is named {position!r}")
        if not -n_features <= position < n_features:
            raise IndexError(f"there is no feature {position}, among {n_features}")
        return Bins._from_binning(binning.feature(position))

    __iter__ = None  # Python would try 0, 1, ..., which may be names.

    def __repr__(self) -> str:
        features, slots = len(self._binning.edges), self._binning.width
        axis = "" if self._binning.axis == -1 else f", axis={self._binning.axis}"
        outer = ", include_outer=True" if self.include_outer else ""
        options = f"closed={self.closed!r}{axis}{outer}"
        return f"<FeatureBins: {features} features, up to {slots} slots, {options}>"


def _positions(binning: Binning) -> dict[str | int, int]:
    return {name: position for position, name in enumerate(binning.names or ())}


def _read_names(edges: Any) -> tuple[str | int, ...] | None:
    """Return the keys of a mapping, or the labels of the rows of a pandas object or a DataArray."""
    if isinstance(edges, Mapping):
        return to_feature_names(list(edges))
    labels = edges.index if is_instance(edges, "pandas", "Series", "DataFrame") else ()
    if is_instance(edges, "xarray", "DataArray") and edges.ndim:
        labels = edges.indexes.get(edges.dims[0], ())
    if not is_default_index(labels):
        return to_feature_names(list(labels))
    is_table = len(getattr(edges, "shape", ())) == 2
    if is_table and isinstance(frame := read(edges, "edges"), Frame):
        if not is_default_index(frame.names or ()):
            raise ValueError(
                "edges is a frame with named columns, but its rows would be the features; pass a "
                "dict of its columns, or .to_numpy() for its rows"
            )
    return None


def _read_features(edges: Any) -> list[tuple[HostArray, Metadata]]:
    if isinstance(edges, Mapping):
        return [validate_edges(row, f"edges[{name!r}]") for name, row in edges.items()]
    if len(getattr(edges, "shape", ())) == 2:
        check_shape(tuple(edges.shape[1:]), "each row of edges")
        table = move_to_host(read_array(edges, "edges"), "edges")
        warn_of_lost_gradient(edges)
        rows = (table.map_arrays(lambda xp, array, i=i: array[i]) for i in range(edges.shape[0]))  # type: ignore[misc]
        return [
            (readonly_edges(row, f"edges[{i}]"), table.metadata.stored())
            for i, row in enumerate(rows)
        ]
    if isinstance(edges, (str, bytes)) or not np.iterable(edges):
        raise ValueError("edges must be a 2-D array, or a sequence or mapping of 1-D arrays")
    return [validate_edges(row, f"edges[{i}]") for i, row in enumerate(edges)]
