"""Turns every argument that holds data into a column or a frame.

Masks, units and time zones are respected; unsupported input raises `TypeError`. An argument must be
read only once, since that empties a stream; `read` returns a column or a frame as it is.
A reader is chosen once for each type. No library is imported: an object's own is loaded already.
"""

import datetime
import functools
import importlib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays.library import Library
from .._arrays.placement import HOST, library_of, placement_in, to_host
from . import sequences
from .column import (
    MASKED,
    PLAIN,
    SCALAR,
    UTC,
    Column,
    host_column,
    null_column,
    unreadable_error,
)
from .frame import Frame, Reader, read_columns, to_array
from .frame import StreamReader as StreamReader

# The module here that reads each package's containers.
_READER_MODULES = {
    "awkward": "wrappers",
    "dask": "wrappers",
    "pandas": "pandas_reader",
    "polars": "polars_reader",
    "pyarrow": "arrow",
    "xarray": "wrappers",
    "astropy": "wrappers",
    "pint": "wrappers",
    "unyt": "wrappers",
}
# An unknown object means more than its numbers if such an attribute is not None, False or 0.
_METADATA_ATTRIBUTES = {
    "a mask or nulls": ("mask", "_mask", "get_mask", "null_count", "validity", "isna", "is_null"),
    "a unit": ("unit", "units"),
    "a time zone": ("tz", "tzinfo", "time_zone"),
    "an order of its own": ("ordered", "categories"),
}
_HOST_SPECS = HOST.specs
_readers: dict[type, Reader] = dict.fromkeys([Column, Frame], lambda value, argument: value)


def read(value: Any, argument: str) -> Column | Frame:
    """Read any argument. The result may have any dtype, and shares its memory wherever it can."""
    if type(value) is np.ndarray:
        dtype = value.dtype
        if dtype.metadata and dtype.metadata.get("zone") == "UTC":  # See `view_with_utc_tag`.
            return host_column(value.view(dtype.str), None, UTC)
        if spec := _HOST_SPECS.get(dtype):
            return Column(value, spec)
        is_null = dtype.kind == "O" and value.ndim and sequences.holds_only_nulls(value)
        return null_column(value.shape) if is_null else host_column(value)
    return (_readers.get(type(value)) or reader_of(value, argument))(value, argument)


def reader_of(value: Any, argument: str) -> Reader:
    """Return the function that reads objects of this type."""
    reader = _readers.get(type(value))
    return reader or _readers.setdefault(type(value), _choose_reader(value, argument))


def read_array(value: Any, argument: str) -> Column:
    """Read an argument as one array. A table is copied, into a dtype that holds it all."""
    source = read(value, argument)
    is_array = type(source) is Column and not source.placement.is_chunked
    return source if is_array else to_array(source, argument)  # type: ignore[return-value]


def read_column(value: Any, argument: str) -> Column:
    """Read an argument as `read_array` does, but leave a chunked column in its chunks."""
    data = read(value, argument)
    return data if type(data) is Column else to_array(data, argument)


def read_field(value: Any, argument: str) -> Column | Frame:
    """Read one entry of a mapping or of a tuple of coordinates, where None is a missing value."""
    return (
        null_column(()).with_metadata(result="scalar") if value is None else read(value, argument)
    )


def move_to_host(column: Column, argument: str) -> Column:
    """Return a column as one NumPy array, in the CPU's byte order."""
    if column.placement is HOST and not column.dtype.swapped:
        return column
    column = column.to_one_array()
    if column.placement.is_lazy:
        return compute_column(column, argument)
    return host_column(to_host(column.values), column.mask, column.metadata)


def compute_column(column: Column, argument: str) -> Column:
    """Compute a lazy column, whose chunks may have masks or units of their own."""
    inner = move_to_host(read_array(column.values.compute(), argument), argument)  # type: ignore[attr-defined]
    facts = {name: fact for name, fact in column.metadata._asdict().items() if fact is not None}
    return inner.with_metadata(**facts | {"result": "array"})


def reader_module(value: Any) -> Any:
    """Return the module that reads the package which defines this object's class, if any."""
    for base in type(value).__mro__:
        if name := _READER_MODULES.get(str(base.__module__).partition(".")[0]):
            return importlib.import_module(f".{name}", __package__)
    return None


def _choose_reader(value: Any, argument: str) -> Reader:
    if (module := reader_module(value)) and (reader := module.find_reader(value, read)):
        return reader
    if type(value) is np.memmap:
        return lambda value, argument: host_column(np.asarray(value))
    if isinstance(value, np.ndarray):
        is_masked = sys.modules.get("numpy.ma") and isinstance(value, np.ma.MaskedArray)
        return _read_masked if is_masked else _read_unknown
    if library := library_of(value):
        reject_mask_unit_or_zone(value, argument)
        is_plain = type(value).__module__.startswith(library.name)
        return functools.partial(
            _read_library_array if is_plain else _read_library_subclass, library
        )
    if isinstance(value, (np.generic, float)):
        return lambda value, argument: host_column(np.asarray(value), None, SCALAR)
    if sequences.is_scalar_type(type(value)):
        return _read_scalar
    if isinstance(value, datetime.time):
        return _refuse_time_of_day
    if isinstance(value, Mapping):
        return _read_mapping
    speaks_arrow = hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__")
    if speaks_arrow and not _is_plain_array(value):
        arrow = importlib.import_module(".arrow", __package__)
        if hasattr(value, "__arrow_c_array__"):
            return arrow.read_arrow
        return StreamReader(arrow.read_arrow, arrow.read_batches)
    if hasattr(value, "__dask_graph__"):
        return lambda value, argument: read(value.compute(), argument)
    if isinstance(value, Sequence) and not _is_array_like(value):
        return _read_sequence
    return _read_unknown


def _is_plain_array(value: Any) -> bool:
    """Return whether NumPy reads all that this object holds.

    The Arrow form of such an object may be its storage instead: Pillow's is flat, and padded.
    """
    if any(hasattr(value, name) for names in _METADATA_ATTRIBUTES.values() for name in names):
        return False
    has_interface = any(name in dir(value) for name in ("__array_interface__", "__array_struct__"))
    has_dtype = isinstance(getattr(value, "dtype", None), np.dtype)
    return has_interface or (has_dtype and hasattr(value, "__array__"))


def _is_array_like(value: Any) -> bool:
    if isinstance(value, (str, bytes)) or hasattr(value, "__array__"):
        return True
    try:
        memoryview(value).release()
    except TypeError:
        return False
    return True


def _read_library_array(library: Library, array: Any, argument: str) -> Column:
    try:
        placement = placement_in(library, array)
    except TypeError as error:
        raise TypeError(f"{argument} cannot be read: {error}") from None
    return Column(array, placement.specs.get(array.dtype) or placement.spec(array.dtype))


def _read_library_subclass(library: Library, array: Any, argument: str) -> Column:
    reject_mask_unit_or_zone(array, argument)
    return _read_library_array(library, array, argument)


def _read_sequence(items: Sequence[Any], argument: str) -> Column:
    return sequences.read_sequence(items, argument, _read_item)


def _read_item(item: Any, argument: str) -> Column:
    return move_to_host(read_array(item, argument), argument)


def _read_scalar(value: Any, argument: str) -> Column:
    if type(value) is int and -(2**63) <= value < 2**63:
        return host_column(np.asarray(value), None, SCALAR)
    if value is None:  # As a whole argument, it is a mistake and no missing value.
        return host_column(np.asarray(None), None, SCALAR)
    column = _read_sequence([value], argument)
    return column.map_arrays(lambda xp, array: array.reshape(())).with_metadata(result="scalar")


def _refuse_time_of_day(value: Any, argument: str) -> Column:
    raise unreadable_error(argument, "a time of day", "pass the timedelta since midnight")


def _read_mapping(mapping: Mapping[Any, Any], argument: str) -> Frame:
    names = tuple(mapping)
    columns = read_columns(lambda i, label: read_field(mapping[names[i]], label), names, argument)
    return Frame(columns, names, 0, True)


def _read_masked(array: Any, argument: str) -> Column:
    data, mask = array.data, np.ma.getmask(array)
    if type(array) is not np.ma.MaskedArray:
        reject_mask_unit_or_zone(array, argument, ("mask", "_mask"))
    column = host_column(data) if type(data) is np.ndarray else read_array(data, argument)
    if mask is not np.ma.nomask and mask.dtype == bool:
        column.mask = np.asarray(mask)
    column.metadata = (
        MASKED if column.metadata is PLAIN else column.metadata._replace(result="masked")
    )
    return column


def reject_mask_unit_or_zone(value: Any, argument: str, known: tuple[str, ...] = ()) -> None:
    """Refuse an object whose attributes, but those in `known`, suggest more than numbers."""
    for meaning, names in _METADATA_ATTRIBUTES.items():
        for name in names:
            sign = None if name in known else getattr(value, name, None)
            if sign is not None and not (isinstance(sign, (int, np.bool_)) and not sign):
                has = "that may have" if callable(sign) else "with"
                what = f"a {type(value).__name__} {has} {meaning} (its attribute {name!r})"
                raise unreadable_error(argument, what, "pass plain or masked NumPy arrays")


def _read_unknown(value: Any, argument: str) -> Column | Frame:
    reject_mask_unit_or_zone(value, argument)
    if isinstance(value, np.ndarray):
        return host_column(np.asarray(value))
    try:
        array = np.asanyarray(value)
    except (ValueError, RuntimeError, NotImplementedError) as error:
        what = f"a {type(value).__name__} that is no regular array ({error})"
        raise unreadable_error(argument, what, "flatten it, or pad it with NaN") from error
    if array.dtype == object and array.ndim == 0:
        raise unreadable_error(argument, f"a {type(value).__name__}", "pass real numbers or times")
    column = read_array(array, argument)
    return column.with_metadata(result="scalar") if array.ndim == 0 else column
