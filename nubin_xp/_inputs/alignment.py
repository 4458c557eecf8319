"""Brings one column into the unit, or the named dimensions, of others."""

from collections.abc import Hashable, Sequence
from typing import Any

from .column import Column, array_column


def in_unit_of(column: Column, other: Column) -> Column:
    """Converted by its own library, as the NumPy function would, if both have units."""
    unit, wanted = column.metadata.converter, other.metadata.converter
    if not unit or not wanted or unit.is_named(wanted.name):
        return column
    is_same_library = unit.package == wanted.package
    values = unit.convert(column.values, wanted.library_unit if is_same_library else wanted.name)
    return array_column(values, column.mask, column.metadata).in_unit(wanted)


def aligned(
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
    turned = column.viewed(lambda xp, array: xp.permute_dims(array, order)[*spread, ...])
    return turned.described(dims=dims)


def _labels(column: Column) -> Any:
    return getattr(column.metadata.labels, "indexes", {})
