"""Reads the quantities of astropy, pint and unyt, and astropy's masked arrays and tables."""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays.library import NUMPY
from .._arrays.placement import library_of
from .column import Column, host_column
from .frame import Frame, Reader, read_columns, to_array


class Unit:
    """A library's unit. ``attach(array, library_unit)`` makes a quantity."""

    def __init__(self, library_unit: Any, attach: Callable[[Any, Any], Any]) -> None:
        self.library_unit, self.attach = library_unit, attach
        self.package = type(library_unit).__module__.partition(".")[0]
        name = f"{library_unit:~D}" if self.package == "pint" else str(library_unit)
        self.name = name or "dimensionless"

    def is_named(self, name: str) -> bool:
        """Return whether `name` spells this unit, in any way that its library understands."""
        if name == self.name:
            return True
        try:
            return bool(np.all(self.convert(np.array([1.0, 2.0]), name) == [1, 2]))
        except self._conversion_errors():
            return False

    def unscaled(self) -> "Unit | None":
        """Return the dimensionless unit if this is a multiple of it, as percent is."""
        try:
            one = self.attach(np.ones(1), self.library_unit).to("")
        except self._conversion_errors():
            return None
        return None if _magnitude(one)[0] == 1 else Unit(_unit_of(one), self.attach)

    def convert(self, values: Any, unit: Any) -> Any:
        """Convert bare numbers from this unit into another, which may be given by its name."""
        return _magnitude(self.attach(values, self.library_unit).to(unit))

    def _conversion_errors(self) -> tuple[type[Exception], ...]:
        """Return what the library raises for a unit that it cannot parse or convert to."""
        if self.package == "unyt":
            return (sys.modules["unyt.exceptions"].UnytError,)
        if self.package == "pint":  # Its parser also lets through what tokenize and eval raise.
            own, unbalanced = sys.modules["pint"].PintError, sys.modules["tokenize"].TokenError
            return own, unbalanced, ValueError, TypeError, ArithmeticError, AssertionError
        return ValueError, TypeError


def _magnitude(quantity: Any) -> Any:
    bare = getattr(quantity, "magnitude", quantity)
    return np.asarray(bare) if library_of(bare) in (None, NUMPY) else bare


def _unit_of(quantity: Any) -> Any:
    unit = getattr(quantity, "unit", None)
    return getattr(quantity, "units", None) if unit is None else unit


def reader_for(value: Any, read: Reader) -> Reader | None:
    if hasattr(value, "colnames"):
        return functools.partial(_read_table, read)
    if hasattr(type(value), "magnitude"):
        return functools.partial(_read_pint, read)
    return functools.partial(_read_subclass, read) if isinstance(value, np.ndarray) else None


def _read_table(read: Reader, table: Any, argument: str) -> Frame:
    names = tuple(table.colnames)
    columns = read_columns(lambda i, label: read(table[names[i]], label), names, argument)
    return Frame(columns, names, len(table))


def _read_pint(read: Reader, quantity: Any, argument: str) -> Column:
    column = to_array(read(quantity.magnitude, argument), argument)
    return column.in_unit(Unit(quantity.units, type(quantity)))


def _read_subclass(read: Reader, array: Any, argument: str) -> Column:
    """Read one of the subclasses of ndarray that astropy and unyt define."""
    if hasattr(array, "unmasked"):
        column = to_array(read(array.unmasked, argument), argument).with_metadata(result="masked")
        column.mask = np.asarray(array.mask)
        return column
    if isinstance(array, np.ma.MaskedArray):
        masked = np.ma.MaskedArray(np.asarray(array), np.ma.getmask(array))
        column = to_array(read(masked, argument), argument)
    else:
        column = host_column(array.view(np.ndarray))
    unit = _unit_of(array)
    return column if unit is None else column.in_unit(Unit(unit, operator.mul))
