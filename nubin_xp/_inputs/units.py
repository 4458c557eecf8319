"""Quantities of astropy, pint and unyt, and astropy's masks. Their library is imported already."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .column import Column, host_column
from .frame import Frame
from .readers import read, read_array, read_masked


class Unit:
    """A library's unit. ``attach(array, library_unit)`` makes a quantity."""

    def __init__(self, library_unit: Any, attach: Callable[[Any, Any], Any]) -> None:
        self.library_unit, self.attach = library_unit, attach
        self.package = type(library_unit).__module__.partition(".")[0]
        name = f"{library_unit:~D}" if self.package == "pint" else str(library_unit)
        self.name = name or "dimensionless"

    def is_named(self, name: str) -> bool:
        """Whether that is this unit, however it is spelt."""
        if name == self.name:
            return True
        try:
            return bool(np.all(self.convert(np.array([1.0, 2.0]), name) == [1, 2]))
        except Exception:  # The three libraries' errors share no other base.
            return False

    def unscaled(self) -> "Unit | None":
        """The dimensionless unit, if this is another multiple of it."""
        try:
            one = read_array(self.attach(np.ones(1), self.library_unit).to(""), "a quantity")
        except Exception:  # As above.
            return None
        return None if one.values[0] == 1 else one.metadata.converter

    def convert(self, values: Any, unit: Any) -> Any:
        return read_array(self.attach(values, self.library_unit).to(unit), "a quantity").values


def reader_for(value: Any) -> Callable[[Any, str], Column | Frame] | None:
    if hasattr(value, "colnames"):
        return _read_table
    if hasattr(type(value), "magnitude"):
        return _read_pint
    return _read_subclass if isinstance(value, np.ndarray) else None


def _read_table(table: Any, argument: str) -> Frame:
    frame = read(dict(table.columns), argument)
    assert isinstance(frame, Frame)
    return frame._replace(n_rows=len(table), is_mapping=False)


def _read_pint(quantity: Any, argument: str) -> Column:
    return read_array(quantity.magnitude, argument).in_unit(Unit(quantity.units, type(quantity)))


def _read_subclass(array: Any, argument: str) -> Column:
    if hasattr(array, "unmasked"):
        column = read_array(array.unmasked, argument).with_metadata(result="masked")
        column.mask = np.asarray(array.mask)
        return column
    if isinstance(array, np.ma.MaskedArray):
        column = read_masked(array, argument, ("unit",))
    else:
        column = host_column(array.view(np.ndarray))
    unit = getattr(array, "unit", None)
    unit = getattr(array, "units", None) if unit is None else unit
    return column if unit is None else column.in_unit(Unit(unit, _times))


def _times(values: Any, unit: Any) -> Any:
    return values * unit
