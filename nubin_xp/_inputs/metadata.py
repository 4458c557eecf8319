"""What a container says beyond its numbers, and the rules for units and time zones."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .._arrays.typing import HostArray

if TYPE_CHECKING:
    from .units import Unit


class Metadata(NamedTuple):
    unit: str | None = None
    zone: str | None = None
    # Bins keep only the two above, so that they load without the libraries of the rest.
    converter: "Unit | None" = None
    # What the result must be: a NumPy scalar, a masked array, or computed though x is lazy.
    result: Literal["array", "scalar", "masked", "computed"] = "array"
    dims: tuple[Hashable, ...] | None = None
    labels: Any = None  # An object whose `indexes` label those dimensions.

    def stored(self) -> "Metadata":
        return Metadata(self.unit, self.zone) if self.unit or self.zone else PLAIN

    def identity(self) -> Hashable:
        """Zoned times are instants, whatever the zone; but only UTC also meets naive ones."""
        return self.unit, self.zone and self.zone == "UTC"


PLAIN, SCALAR, MASKED = Metadata(), Metadata(result="scalar"), Metadata(result="masked")
UTC = Metadata(zone="UTC")


def as_instants(edges: HostArray, zone: str | None) -> HostArray:
    """A view of edges for the user. If they had a zone, their dtype remembers that they are in UTC.

    So they can be passed back with the times that they came from, which naive edges could not.
    """
    if zone in (None, "UTC") or edges.dtype.kind != "M":
        return edges.view()
    return edges.view(np.dtype(edges.dtype.str, metadata={"zone": "UTC"}))


def check_comparable(edges: Metadata, x: Metadata, is_time: bool, argument: str) -> None:
    if x.converter and edges.unit and not x.converter.is_named(edges.unit):
        raise TypeError(
            f"{argument} is in {x.unit}, but the edges are in {edges.unit}; "
            f"convert it with .to({edges.unit!r})"
        )
    if is_time and (x.zone is None) != (edges.zone is None):
        if x.zone not in (None, "UTC"):
            raise TypeError(
                f"{argument} has the time zone {x.zone}, but the edges have none; "
                "give the edges a zone"
            )
        if edges.zone not in (None, "UTC"):
            raise TypeError(
                f"{argument} has no time zone, but the edges have {edges.zone}; give it a zone"
            )
