"""Brings a column into the unit, the named dimensions or the feature order of other arguments."""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._edges.binning import Binning
from .._inputs.column import Column, array_column
from .._inputs.frame import Frame
from .._warn import warn

if TYPE_CHECKING:
    from .._inputs.units import Unit


def convert_to_unit_of(column: Column, other: Column) -> Column:
    """Converted by its own library, as the NumPy function would, if both have units.

    Against a scaled unit such as percent, bare numbers are dimensionless.
    """
    unit, wanted = column.metadata.converter, other.metadata.converter
    if (only := unit or wanted) and not (unit and wanted) and column.dtype.kind in "biuf":
        unscaled = only.unscaled()
        unit, wanted = unit or unscaled, wanted or unscaled
    if not unit or not wanted or unit.is_named(wanted.name):
        return column
    column = column.to_one_array()
    target = wanted.library_unit if unit.package == wanted.package else wanted.name
    convert, values = functools.partial(_converted, unit, target), column.values
    if column.placement.is_lazy:
        empty = convert(np.empty((0,) * values.ndim, values.dtype))
        values = values.map_blocks(convert, meta=empty)  # type: ignore[attr-defined]
    else:
        values = convert(values)
    return array_column(values, column.mask, column.metadata).in_unit(wanted)


def _converted(unit: "Unit", target: Any, values: Any) -> Any:
    if np.ma.isMaskedArray(values):
        return np.ma.MaskedArray(unit.convert(values.data, target), values.mask)
    return unit.convert(values, target)


def warn_if_reordered(column: Column, other: Column, argument: str, other_argument: str) -> None:
    """pandas would pair rows by their labels, and we pair them by position."""
    ours, theirs = column.row_labels, other.row_labels
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    # Looking for a few labels first is far quicker than hashing all.
    if ours.nlevels != theirs.nlevels or not theirs.isin(ours[-1:]).any():
        return
    if ours.isin(theirs).all() and theirs.isin(ours).all():
        warn(
            f"{argument} has the index of {other_argument} in another order, and is paired with it "
            "by position; reindex it, or pass its to_numpy() if that is meant",
            UserWarning,
        )


def align_dims(
    column: Column, dims: tuple[Hashable, ...], others: Sequence[Column], argument: str
) -> Column:
    """With its named dimensions in the order of `dims`, and length 1 for the ones that it lacks."""
    names = column.metadata.dims
    if names is None:
        return column
    if unknown := [name for name in names if name not in dims]:
        raise ValueError(f"{argument} has the dimension {unknown[0]!r}, which x lacks")
    labels = _labels(column)
    for other in others:
        for name, index in _labels(other).items():
            if name in names and name in labels and not index.equals(labels[name]):
                raise ValueError(f"{argument} has other coordinates along {name!r}; align it first")
    order = tuple(names.index(name) for name in dims if name in names)
    spread = tuple(slice(None) if name in names else None for name in dims)
    turned = column.map_arrays(lambda xp, array: xp.permute_dims(array, order)[*spread, ...])
    return turned.with_metadata(dims=dims)


def _labels(column: Column) -> Any:
    return getattr(column.metadata.labels, "indexes", {})


def check_features(n_features: int, axis: int, shape: tuple[int, ...]) -> None:
    if not -len(shape) <= axis < len(shape) or shape[axis] != n_features:
        where = "its last axis" if axis == -1 else f"axis {axis}"
        raise ValueError(f"x must have {n_features} features on {where}, but has shape {shape}")


def stored_name(name: Hashable) -> str | int:
    name = name.item() if isinstance(name, np.generic) else name
    return name if type(name) is str or type(name) is int else str(name)


def feature_names(names: Sequence[Hashable] | None) -> tuple[str | int, ...] | None:
    """As they can be stored. Names that repeat identify nothing."""
    stored = None if names is None else tuple(map(stored_name, names))
    return stored if stored is not None and len(set(stored)) == len(stored) else None


def match_features(binning: Binning, frame: Frame) -> Frame:
    """The columns that bear the features' names, in their order; or else all, by position."""
    wanted, n_features = binning.names, len(binning.edges)
    if wanted is not None and wanted == frame.names:
        return frame
    if wanted is not None:
        given = list(map(stored_name, frame.names or ()))
        counts = collections.Counter(given)
        if repeated := [name for name in wanted if counts[name] > 1]:
            raise ValueError(f"x has {counts[repeated[0]]} columns that are named {repeated[0]!r}")
        absent = [name for name in wanted if not counts[name]]
        if not absent:
            positions = {name: position for position, name in enumerate(given)}
            return frame.select([positions[name] for name in wanted], wanted)
        if frame.is_mapping or len(frame.columns) != n_features:
            raise ValueError(f"x must have a column for each feature, but lacks {absent[0]!r}")
        known = set(wanted)
        for name, feature in zip(given, wanted, strict=False):
            if name != feature and name in known:
                raise ValueError(
                    f"x lacks the column {absent[0]!r}, and by position its column {name!r} "
                    f"would get the edges of {feature!r}; rename or reorder the columns"
                )
        message = f"x has no column {absent[0]!r}, so its columns are matched by position"
        warn(message, UserWarning)
    elif frame.is_mapping:
        raise ValueError("x is a mapping, but the bins have no names to match it by")
    check_features(n_features, -1, (frame.n_rows, len(frame.columns)))
    return frame
