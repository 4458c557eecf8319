"""Which column of the data belongs to which feature."""

import collections
from collections.abc import Hashable, Sequence

import numpy as np

from .._inputs.frame import Frame
from .._prepare.binning import Binning
from .._warn import warn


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


def matched(binning: Binning, frame: Frame) -> Frame:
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
