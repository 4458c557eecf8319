"""The class Summary, with its exports as columns and in version 1 of the UHI schema."""

import math
import typing
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from .._arrays import HostArray
from .._arrays.placement import Placement, compute_lazy, placement_of, to_host
from .._edges import storage
from .._edges.binning import Binning, slot_bounds
from .._edges.checks import are_equal
from .._inputs.column import Metadata
from .._ops import State, merge_all
from .._ops.count import ReductionRequest
from .._ops.statistics import Statistics, statistics_for
from .._split.dask_graphs import merge_lazily
from . import Immutable, make_public_bins, register_pytrees

FieldName = Literal["count", "weight", "weight2", "sum", "mean", "var", "std", "min", "max"]
Which: TypeAlias = FieldName | Iterable[FieldName] | None
_FIELDS = get_args(FieldName)
_FIELDS_WITHOUT_VALUES = _FIELDS[:3]

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    from .bins import Bins
    from .feature_bins import FeatureBins
    from .joint_bins import JointBins

    ArrayT = TypeVar("ArrayT", covariant=True, default=Any)
else:
    ArrayT = typing.TypeVar("ArrayT", covariant=True)


class FieldLabels(NamedTuple):
    """The dimensions and coordinates that make each field a DataArray."""

    dims: tuple[Hashable, ...]
    coords: Any  # A Dataset with only coordinates.

    def __eq__(self, other: object) -> bool:
        """Compare as a whole, as JAX needs. Datasets compare each element."""
        is_alike = isinstance(other, FieldLabels) and self.dims == other.dims
        return is_alike and self.coords.identical(other.coords)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.dims)

    def to_stored(self) -> list[Any]:
        """Return plain data, unless that would lose a coordinate's levels or its pandas dtype."""
        has_levels = any(index.nlevels > 1 for index in self.coords.indexes.values())
        dtypes = (coord.dtype for coord in self.coords.coords.values())
        is_plain = not has_levels and all(isinstance(dtype, np.dtype) for dtype in dtypes)
        return [self.dims, self.coords.to_dict(data="array") if is_plain else self.coords]

    @classmethod
    def from_stored(cls, stored: list[Any]) -> "FieldLabels":
        import xarray as xr

        dims, coords = stored
        return cls(tuple(dims), xr.Dataset.from_dict(coords) if type(coords) is dict else coords)


class Summary(Immutable, Generic[ArrayT]):
    """The statistics of each slot, from `summarize`. Immutable, picklable, and a JAX pytree.

    Each field has the shape that `count` gives, in the library of x. ``s + t`` is the summary of
    both sets of data.

    Examples
    --------
    >>> bins = nb.Bins([10])
    >>> both = bins.summarize([1, 15], [4.0, 9.0]) + bins.summarize([2], [6.0])
    >>> both.count, both.mean, both.var
    (array([2, 1]), array([5., 9.]), array([1., 0.]))
    """

    _request: ReductionRequest  # Its bins, its fields, and whether it has a slot for missing x.
    _statistics: Statistics
    _state: State
    _units: tuple[Metadata, ...]  # Of the weights and of the values.
    _labels: FieldLabels | None

    @property
    def count(self) -> ArrayT:
        """The number of entries."""
        return self._field("count")

    @property
    def weight(self) -> ArrayT:
        """The sum of their weights."""
        return self._field("weight")

    @property
    def weight2(self) -> ArrayT:
        """The sum of the squares of their weights."""
        return self._field("weight2")

    @property
    def sum(self) -> ArrayT:
        """The weighted sum of the values."""
        return self._field("sum")

    @property
    def mean(self) -> ArrayT:
        """The weighted mean of the values; NaN in an empty slot."""
        return self._field("mean")

    @property
    def var(self) -> ArrayT:
        """Their weighted variance, divided by `weight`; NaN in an empty slot.

        With weights of both signs it may be negative.
        """
        return self._field("var")

    @property
    def std(self) -> ArrayT:
        """The square root of `var`; NaN where that is negative."""
        return self._field("std")

    @property
    def min(self) -> ArrayT:
        """The least value; NaN in an empty slot."""
        return self._field("min")

    @property
    def max(self) -> ArrayT:
        """The greatest value; NaN in an empty slot."""
        return self._field("max")

    @property
    def bins(self) -> "Bins | FeatureBins | JointBins":
        """The bins that it was made with."""
        return make_public_bins(self._request.binnings, self._request.is_joint)

    @property
    def _which(self) -> tuple[str, ...]:
        return self._request.which or ()

    @classmethod
    def _register_pytree(cls, tree_util: Any) -> None:
        """Make the arrays of its state its leaves, and all else static."""
        tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Hashable]:
        """Return the leaves, and what two summaries must share to take turns in a `scan`."""
        fields, units = self._statistics.fields, tuple(each.unit for each in self._units)
        static = self.bins, self._which, self._request.counts_missing, fields, units, self._labels
        return [self._state[name] for name in fields], static

    @classmethod
    def _unflatten(cls, static: Any, leaves: Iterable[Any]) -> "Summary[Any]":
        bins, which, counts_missing, fields, units, labels = static
        request = ReductionRequest(bins._binnings, bins._is_joint, None, which, counts_missing)
        state = dict(zip(fields, leaves, strict=True))
        statistics, units = _infer_statistics(state, which), tuple(map(Metadata, units))
        return cls._from_state(request, statistics, state, units, labels)

    def __init__(self) -> None:
        raise TypeError("a Summary is made by the method summarize")

    @staticmethod
    def _from_state(
        request: ReductionRequest,
        statistics: Statistics,
        state: State,
        units: tuple[Metadata, ...],
        labels: FieldLabels | None = None,
    ) -> "Summary[Any]":
        register_pytrees()
        summary: Summary[Any] = Summary.__new__(Summary)
        vars(summary).update(
            _request=request, _statistics=statistics, _state=state, _units=units, _labels=labels
        )
        return summary

    def _field(self, name: str) -> Any:
        if name not in self._which:
            is_allowed = self._statistics.has_values or name in _FIELDS_WITHOUT_VALUES
            cause = "which left it out" if is_allowed else "it was given no values"
            raise AttributeError(f"this Summary has no {name}, since {cause}")
        if self._labels is None:
            return self._compute_field(name)
        import xarray as xr

        return xr.DataArray(
            self._compute_field(name), self._labels.coords.coords, self._labels.dims, name
        )

    def _compute_field(self, name: str) -> Any:
        placement = placement_of(self._state["count"])
        with placement.context(), np.errstate(all="ignore"):
            field = self._statistics.compute_field(self._state, name, placement)
            # A copy, so that the caller cannot change the summary.
            is_shared = any(field is array for array in self._state.values())
            if is_shared and placement.library.is_mutable(field):
                return placement.xp.asarray(field, copy=True)
            return field

    def _convert_state(self, statistics: Statistics, placement: Placement) -> State:
        """Convert the state to the fields of `statistics`. An entry with no weight weighs 1."""
        state = self._state
        if statistics.fields != self._statistics.fields:
            state = {
                k: state[k] if k in state else self._compute_field(k) for k in statistics.fields
            }
        if placement_of(state["count"]) is placement:
            return state
        return {name: placement.move(array, name) for name, array in state.items()}

    def __add__(self, other: "Summary[Any]") -> "Summary[ArrayT]":
        if not isinstance(other, Summary):
            return NotImplemented
        ours, theirs = self._request.binnings, other._request.binnings
        if len(ours) != len(theirs) or not all(map(Binning.has_same_bins, ours, theirs)):
            raise ValueError("summaries of different bins cannot be added")
        shapes = tuple(self._state["count"].shape), tuple(other._state["count"].shape)
        if shapes[0] != shapes[1] and _mark_unknown(shapes[0]) != _mark_unknown(shapes[1]):
            raise ValueError(f"summaries of shapes {shapes[0]} and {shapes[1]} cannot be added")
        if self._statistics.has_values != other._statistics.has_values:
            raise ValueError("a summary of values cannot be added to one without any")
        units = tuple(map(_common_unit, self._units, other._units, ("weights", "values")))
        labels = _common_labels(self._labels, other._labels)
        request, statistics = self._request, self._statistics
        if other._request.names:
            request = request._replace(names=_common_names(request, other._request.names))
        if request.which != other._request.which or statistics.fields != other._statistics.fields:
            request = request._replace(which=tuple(k for k in self._which if k in other._which))
            is_weighted = statistics.is_weighted or other._statistics.is_weighted
            statistics = statistics_for(is_weighted, statistics.has_values, request.which)
        placement = placement_of(self._state["count"])
        placement = placement_of(other._state["count"]) if placement.is_host else placement
        with placement.context():
            states = [summary._convert_state(statistics, placement) for summary in (self, other)]
            if placement.is_lazy:
                merged = merge_lazily(statistics, *states)
            else:
                merged = merge_all(statistics, states, placement)
        return Summary._from_state(request, statistics, merged, units, labels)

    def __radd__(self, other: int) -> "Summary[ArrayT]":
        """Let the built-in `sum`, which starts from 0, add up summaries."""
        return self if type(other) is int and other == 0 else NotImplemented

    def to_uhi(self) -> dict[str, Any]:
        """Export a dict in version 1 of the UHI schema, which boost-histogram and hist load."""

        def field(name: str) -> HostArray:
            return to_host(self._compute_field(name)).astype(np.float64)

        if self._request.counts_missing:
            raise ValueError("to_uhi takes no summary with nan='own', since that slot has no edges")
        axes, weight = list(map(_to_uhi_axis, self._request.binnings)), field("weight")
        if weight.ndim != len(axes):
            raise ValueError("to_uhi takes no summary with an axis kept, since that has no edges")
        weight2 = field("weight2")
        sums: dict[str, Any] = {"type": "weighted", "values": weight, "variances": weight2}
        if self._statistics.has_values:
            # The schema's variance is the sample's, and its empty bins hold zeros.
            with np.errstate(all="ignore"):
                freedom = weight - weight2 / weight
                variances = np.where(
                    (field("count") > 1) & (freedom != 0), field("var") * weight / freedom, 0
                )
            sums = {"values": np.where(weight == 0, 0, field("mean")), "variances": variances}
            if self._statistics.is_weighted:
                weights = {"sum_of_weights": weight, "sum_of_weights_squared": weight2}
                sums = {"type": "weighted_mean"} | weights | sums
            else:
                sums = {"type": "mean", "counts": weight} | sums
        return {"uhi_schema": 1, "axes": axes, "storage": sums}

    def to_dict(self) -> dict[str, HostArray]:
        """Export flat NumPy columns with a row for each slot: its bounds, and the fields.

        Examples
        --------
        >>> nb.Bins([10]).summarize([1, 2, 15], which="count").to_dict()
        {'lower': array([-inf,  10.]), 'upper': array([10., inf]), 'count': array([2, 1])}
        """
        fields = {name: self._compute_field(name) for name in self._which}
        if placement_of(self._state["count"]).is_lazy:
            fields = compute_lazy(fields)
        shape = tuple(next(iter(fields.values()), self._state["count"]).shape)
        columns, rows = _make_slot_columns(self._request, shape, self._labels)
        if shared := columns.keys() & fields.keys():
            raise ValueError(f"the dimension {shared.pop()!r} has the name of a field; rename it")
        return columns | {name: to_host(field).reshape(-1)[rows] for name, field in fields.items()}

    def __repr__(self) -> str:
        return f"<Summary of shape {tuple(self._state['count'].shape)}: {', '.join(self._which)}>"

    def __getstate__(self) -> dict[str, Any]:
        request, labels = self._request, self._labels
        return storage.axes_to_state(request.binnings) | {
            "which": self._which,
            "state": self._state,
            "units": [metadata.unit for metadata in self._units],
            "joint": request.is_joint,
            "nan": "own" if request.counts_missing else None,
            "labels": labels and labels.to_stored(),
            "names": request.names,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        binnings = storage.axes_from_state(state)
        arrays, which = state.get("state"), state.get("which")
        if not isinstance(arrays, dict) or not isinstance(which, tuple):
            raise storage.damaged_error("the summary has no fields")
        is_joint = bool(state.get("joint")) or len(binnings) > 1
        counts_missing = state.get("nan") == "own"
        statistics = _infer_statistics(arrays, which)
        shapes = {_mark_unknown(getattr(array, "shape", ())) for array in arrays.values()}
        slots = tuple(binning.width + counts_missing for binning in binnings)
        allowed = set(_allowed_fields(statistics.has_values))
        is_whole = arrays.keys() == set(statistics.fields) and set(which) <= allowed
        if not is_whole or len(shapes) != 1 or shapes.pop()[-len(slots) :] != slots:
            raise storage.damaged_error("the fields of the summary do not match its bins")
        units = state.get("units", [None, None])
        if not isinstance(units, list) or [isinstance(u, str | None) for u in units] != [True] * 2:
            raise storage.damaged_error("the units of the summary are not two names")
        labels = FieldLabels.from_stored(state["labels"]) if state.get("labels") else None
        if not isinstance(names := state.get("names"), tuple | None):
            raise storage.damaged_error("the column names of the summary are no tuple")
        request = ReductionRequest(binnings, is_joint, None, which, counts_missing, names)
        loaded = self._from_state(request, statistics, arrays, tuple(map(Metadata, units)), labels)
        vars(self).update(vars(loaded))


def _infer_statistics(state: State, which: tuple[str, ...]) -> Statistics:
    return Statistics("weight" in state, "sum" in state, (*state, *which))


def _mark_unknown(shape: tuple[int, ...]) -> tuple[int | None, ...]:
    """Replace each length that Dask does not know by None, since its NaN equals nothing."""
    return tuple(length if length == length else None for length in shape)


def _allowed_fields(has_values: bool) -> tuple[str, ...]:
    return _FIELDS if has_values else _FIELDS_WITHOUT_VALUES


def validate_which(which: Which, has_values: bool) -> tuple[str, ...]:
    allowed = _allowed_fields(has_values)
    if which is None:
        return allowed
    if not np.iterable(which):
        raise TypeError(f"which must be a name or a sequence of names, not {which!r}")
    wanted = [which] if isinstance(which, str) else list(which)
    for name in wanted:
        if name not in allowed:
            cause = "needs values" if name in _FIELDS else f"is none of {', '.join(_FIELDS)}"
            raise ValueError(f"which names {name!r}, which {cause}")
    return tuple(name for name in allowed if name in wanted)


def _common_unit(first: Metadata, second: Metadata, argument: str) -> Metadata:
    """Return the unit of a sum. If either side has none, its numbers are bare."""
    if first.unit and second.unit and first.unit != second.unit:
        pairs = (first.converter, second.unit), (second.converter, first.unit)
        if not any(unit and unit.is_named(name) for unit, name in pairs):
            raise TypeError(
                f"summaries of {argument} in {first.unit} and in {second.unit} cannot be added; "
                "convert them to one unit first"
            )
    return first if first.unit else second


def _common_names(request: ReductionRequest, names: tuple[str | int, ...]) -> tuple[str | int, ...]:
    """Return the column names of a sum. Joint coordinates may be renamed, but not reordered."""
    ours = request.names or names
    is_renamed = request.is_joint and all(
        a == b or a not in names for a, b in zip(ours, names, strict=True)
    )
    if ours != names and not is_renamed:
        raise ValueError(
            "summaries of frames with other columns, or in another order, cannot be added; select "
            "the same columns, or pass .to_numpy() to add them by position"
        )
    return ours


def _common_labels(first: FieldLabels | None, second: FieldLabels | None) -> FieldLabels | None:
    if not (first and second):
        return first or second
    ours, theirs = first.coords, second.coords
    if first.dims != second.dims or not all(
        ours[dim].variable.equals(theirs[dim].variable)
        for dim in first.dims
        if dim in ours and dim in theirs
    ):
        raise ValueError("summaries with other dimensions or coordinates cannot be added")
    differing = [
        name
        for name in ours.coords
        if name in theirs and not ours[name].variable.equals(theirs[name].variable)
    ]
    return FieldLabels(first.dims, ours.drop_vars(differing))


def _make_slot_columns(
    request: ReductionRequest, shape: tuple[int, ...], labels: Any
) -> tuple[dict[str, HostArray], Any]:
    """Return columns that tell the slots apart, and an index of the flat slots that get a row."""
    binnings, columns = request.binnings, {}
    if binnings[0].per_feature:
        return _make_feature_slot_columns(binnings[0], request.counts_missing)
    n_kept = len(shape) - len(binnings)
    for axis, at in enumerate(np.indices(shape).reshape(len(shape), math.prod(shape))):
        dim = labels.dims[axis] if labels else None
        if axis < n_kept:
            names = np.asarray(labels.coords[dim]) if labels and dim in labels.coords else None
            columns[str(dim) if labels else f"axis{axis}"] = at if names is None else names[at]
            continue
        stem = f"x{axis - n_kept}_" if request.is_joint else ""
        stem = str(dim).removesuffix("bin") if labels else stem
        lower, upper = slot_bounds(binnings[axis - n_kept], 0, request.counts_missing)
        columns |= {f"{stem}lower": lower[at], f"{stem}upper": upper[at]}
    return columns, slice(None)


def _make_feature_slot_columns(
    binning: Binning, counts_missing: bool
) -> tuple[dict[str, HostArray], Any]:
    """Return the feature and bound columns, and a mask of the slots that are not padding."""
    features = range(len(binning.edges))
    n_slots = binning.n_edges() + 1 + counts_missing
    names = np.array(binning.names or features)  # Mixed with text, numbers become text.
    columns = {"feature": names.repeat(n_slots)}
    bounds = [slot_bounds(binning, feature, counts_missing) for feature in features]
    is_mixed = len({lower.dtype for lower, _ in bounds}) > 1
    for side, name in enumerate(("lower", "upper")):
        parts: Any = [
            np.fromiter(pair[side], object) if is_mixed else pair[side] for pair in bounds
        ]
        columns[name] = np.concatenate(parts or [np.empty(0)])
    return columns, (np.arange(binning.width + counts_missing) < n_slots[:, None]).ravel()


def _to_uhi_axis(binning: Binning) -> dict[str, Any]:
    if binning.per_feature:
        raise ValueError("to_uhi serves Bins and JointBins, not FeatureBins")
    (edges,) = binning.edges
    if binning.closed != "left" or edges.dtype.kind in "mM":
        raise ValueError("to_uhi needs numeric edges and closed='left', as the schema's bins are")
    if binning.include_outer:
        raise ValueError("to_uhi cannot keep include_outer, since the schema's bins are half open")
    with np.errstate(over="ignore"):
        floats = edges.astype(np.float64)
    if edges.size < 2 or not np.all(floats[:-1] < floats[1:]) or not are_equal(edges, floats):
        raise ValueError("to_uhi needs two or more distinct edges, which float64 holds exactly")
    flows = {"underflow": True, "overflow": True, "circular": False}
    return {"type": "variable", "edges": floats} | flows
