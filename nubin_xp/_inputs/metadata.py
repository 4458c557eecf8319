"""The unit and zone that bins remember, and the rules for data that has its own."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from .column import Column


class Meaning(NamedTuple):
    unit: str | None = None
    zone: str | None = None

    def identity(self) -> Hashable:
        """Zoned times are instants, whatever the zone; but only UTC also meets naive ones."""
        return self.unit, self.zone and self.zone == "UTC"


BARE = Meaning()


def meaning_of(column: Column) -> Meaning:
    metadata = column.metadata
    if metadata is None:
        return BARE
    return Meaning(None if metadata.unit is None else metadata.unit.name, metadata.zone)


def check_meaning(edges: Meaning, x: Column, argument: str) -> None:
    unit, zone = (x.metadata.unit, x.metadata.zone) if x.metadata else (None, None)
    if unit is not None and edges.unit is not None and not unit.is_named(edges.unit):
        raise TypeError(
            f"{argument} is in {unit.name}, but the edges are in {edges.unit}; "
            f"convert it with .to({edges.unit!r})"
        )
    if x.spec.dtype.kind == "M" and (zone is None) != (edges.zone is None):
        if zone not in (None, "UTC"):
            raise TypeError(
                f"{argument} has the time zone {zone}, but the edges have none; "
                "give the edges a zone"
            )
        if edges.zone not in (None, "UTC"):
            raise TypeError(
                f"{argument} has no time zone, but the edges have {edges.zone}; give it a zone"
            )


def in_unit_of(column: Column, other: Column) -> Column:
    """Converted by its own library, as a namesake would, if both have units."""
    own, wanted = column.metadata and column.metadata.unit, other.metadata and other.metadata.unit
    if not own or not wanted or own.is_named(wanted.name):
        return column
    is_same_library = own.package == wanted.package
    values = own.convert(column.values, wanted.own if is_same_library else wanted.name)
    converted = Column(
        values, column.spec.placement.spec(values.dtype), column.mask, column.metadata
    )
    return converted.described(unit=wanted)


def aligned(
    column: Column, dims: tuple[Hashable, ...], others: list[Column], argument: str
) -> Column:
    """With its named dimensions in the order of `dims`, and length 1 for the ones that it lacks."""
    own = column.metadata and column.metadata.dims
    if own is None:
        return column
    if unknown := [each for each in own if each not in dims]:
        raise ValueError(f"{argument} has the dimension {unknown[0]!r}, which x lacks")
    labels = _labels(column)
    for other in others:
        for name, index in _labels(other).items():
            if name in own and name in labels and not index.equals(labels[name]):
                raise ValueError(f"{argument} has other coordinates along {name!r}; align it first")
    order = tuple(own.index(each) for each in dims if each in own)
    spread = tuple(slice(None) if each in own else None for each in dims)
    turned = column.viewed(lambda xp, array: xp.permute_dims(array, order)[*spread, ...])
    return turned.described(dims=dims)


def _labels(column: Column) -> Any:
    return getattr(column.metadata and column.metadata.indexes, "indexes", {})
