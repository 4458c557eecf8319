"""Reads lists and other sequences, where `np.asarray` would round or drop masks and zones."""

import datetime
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import EXACT_IN_FLOAT64, describe, integer_range, promotes_exactly
from .column import PLAIN, Column, Metadata, host_column, join_masks, null_column, unreadable_error

ReadItem: TypeAlias = Callable[[Any, str], Column]
_NULL_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}
_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
_NUMBERS = int, float, np.integer, np.floating, np.bool_
_ONE_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)


def is_scalar_type(kind: type) -> bool:
    """Return whether objects of this type are one number, one time or a null."""
    return issubclass(kind, (*_TIMES, numbers.Number, np.generic)) or kind.__name__ in _NULL_TYPES


def holds_only_nulls(objects: HostArray) -> bool:
    """Return whether an array of objects holds nothing but None and its like, or is empty."""
    return all(type(item).__name__ in _NULL_TYPES for item in objects.flat)


def read_sequence(items: Sequence[Any], argument: str, read_item: ReadItem) -> Column:
    """Read a sequence of any depth. `read_item` reads the items that are containers."""
    types = _item_types(items)
    if types == {float} or not types:
        return host_column(np.fromiter(items, np.float64, len(items)))
    if types == {int}:
        try:
            return host_column(np.fromiter(items, np.int64, len(items)))
        except OverflowError:
            pass
    if all(map(is_scalar_type, types)):
        return read_scalars(items, types, argument)
    if all(issubclass(cls, (str, bytes)) or is_scalar_type(cls) for cls in types):
        return host_column(np.asarray(items))
    if types <= {list, tuple} and len(lengths := set(map(len, items))) == 1:
        flat = read_sequence([item for row in items for item in row], argument, read_item)
        shape = len(items), lengths.pop(), *flat.shape[1:]
        return flat.map_arrays(lambda xp, array: array.reshape(shape))
    return stack_rows([read_item(item, argument) for item in items], argument)


def _item_types(items: Sequence[Any]) -> set[type]:
    if type(items) is range:
        return {int}
    types = list(map(type, items))  # Counting is twice as quick as hashing.
    return {types[0]} if types and types.count(types[0]) == len(types) else set(types)


def read_scalars(items: Sequence[Any], types: set[type], argument: str) -> Column:
    """Read a flat sequence of scalars, whose types are `types`, with no value rounded."""
    nulls = {cls for cls in types if cls.__name__ in _NULL_TYPES}
    if nulls:
        return _read_with_nulls(items, types - nulls, nulls, argument)
    if all(issubclass(cls, _TIMES) for cls in types):
        return _read_times(items, argument)
    array = np.asarray(items)
    if any(issubclass(cls, _TIMES) for cls in types):
        return host_column(np.array(items, object))
    may_be_rounded = array.dtype == np.float64 and all(issubclass(t, _NUMBERS) for t in types)
    if may_be_rounded and np.count_nonzero(np.abs(array) >= EXACT_IN_FLOAT64):
        array = exact_array(items, argument, or_longdouble=True, as_floats=True)
    return host_column(array)


def _read_with_nulls(
    items: Sequence[Any], types: set[type], nulls: set[type], argument: str
) -> Column:
    mask = np.array([type(item) in nulls for item in items])
    names = {cls.__name__ for cls in nulls}
    if types:
        present = read_scalars([item for item in items if type(item) not in nulls], types, argument)
        values = np.zeros(mask.size, present.values.dtype)
        values[~mask] = np.asarray(present.values)
        column = host_column(values, mask, present.metadata)
    else:
        column = null_column(mask.shape, "M8[s]" if "NaTType" in names else "f8")
    return column.with_metadata(result="masked") if "MaskedConstant" in names else column


def exact_array(
    items: Sequence[Any], argument: str, *, or_longdouble: bool = False, as_floats: bool = False
) -> HostArray:
    """Convert real numbers into the first of int64, uint64 and float64 that holds them all.

    `as_floats` tries float64 first. longdouble holds all three, where it is wider.
    """
    # Python compares ints, floats and Fractions exactly; NumPy's scalars do not.
    exact = [item.item() if isinstance(item, np.generic) else item for item in items]
    rounded = next((i for i, item in enumerate(exact) if not _is_float64(item)), None)
    is_whole = all(abs(item) <= 2**64 and item == int(item) for item in exact)
    if is_whole and not (as_floats and rounded is None):
        whole = [int(item) for item in exact]
        for dtype in np.dtype("int64"), np.dtype("uint64"):
            least, most = integer_range(dtype)
            if least <= min(whole, default=0) and max(whole, default=0) <= most:
                return np.array(whole, dtype)
    if rounded is None:
        return np.array(exact, np.float64)
    if or_longdouble and np.finfo(np.longdouble).nmant >= 63:
        return np.array(exact, np.longdouble)
    raise ValueError(
        f"none of int64, uint64 and float64 holds all {argument} exactly: "
        f"{argument}[{rounded}] is not a float64"
    )


def _is_float64(number: Any) -> bool:
    if isinstance(number, float) or number != number:
        return True
    return abs(number) <= np.finfo(float).max.item() and bool(float(number) == number)


def _read_times(items: Sequence[Any], argument: str) -> Column:
    zones = {id(zone := getattr(item, "tzinfo", None)): zone for item in items}  # Not all hash.
    names = sorted(zone_name(zone) for zone in zones.values() if zone is not None)
    if id(None) in zones and set(names) - {"UTC"}:
        raise TypeError(f"{argument} mixes times that have a zone with times that have none")
    times = [np.asarray(_as_numpy_time(item)) for item in items]
    if len({time.dtype.kind for time in times}) > 1:
        raise TypeError(f"{argument} mixes points in time with durations")
    zone = next((name for name in names if name != "UTC"), "UTC") if names else None
    return host_column(
        _stack_exactly(times, argument), None, Metadata(zone=zone) if zone else PLAIN
    )


def _as_numpy_time(item: Any) -> Any:
    if isinstance(item, np.generic):
        return item
    if hasattr(item, "asm8"):  # pandas keeps nanoseconds there, in UTC.
        return item.asm8
    if isinstance(item, datetime.timedelta):
        ticks = item // _ONE_MICROSECOND
        if abs(ticks) < 2**63:
            return np.timedelta64(ticks, "us")
        raise ValueError(f"{item} is too long for timedelta64[us]")
    if isinstance(item, datetime.datetime):
        since = item.replace(tzinfo=None) - _EPOCH - (item.utcoffset() or datetime.timedelta())
        return np.datetime64(since // _ONE_MICROSECOND, "us")
    return np.datetime64(item, "D")


def zone_name(zone: Any) -> str:
    name = str(zone)
    is_utc = name.upper() in ("UTC", "ETC/UTC", "Z", "+00:00", "UTC+00:00", "TZUTC()")
    return "UTC" if is_utc else name


def stack_rows(rows: Sequence[Column], argument: str) -> Column:
    """Stack NumPy columns of one shape, unit and kind of zone on a new first axis."""
    if len({row.shape for row in rows}) > 1:
        raise ValueError(f"{argument} cannot be read as an array: its rows differ in length")
    metadatas = [row.metadata for row in rows]
    units = [metadata.converter for metadata in metadatas if metadata.converter]
    zones = {metadata.zone for metadata in metadatas}
    if any(not units[0].is_named(unit.name) for unit in units):
        raise unreadable_error(argument, "in more than one unit", "convert it to one")
    if None in zones and zones - {None, "UTC"}:
        raise TypeError(f"{argument} mixes times that have a zone with times that have none")
    mask = join_masks([(row.values, row.mask) for row in rows], np.stack)
    is_masked = any(metadata.result == "masked" for metadata in metadatas)
    zone = max(zones, key=lambda name: (name is not None, name != "UTC"))
    arrays: list[Any] = [row.values for row in rows]
    metadata = Metadata(zone=zone, result="masked" if is_masked else "array")
    column = host_column(
        _stack_exactly(arrays, argument), mask, PLAIN if metadata == PLAIN else metadata
    )
    return column.tag_with_unit(units[0]) if units else column


def _stack_exactly(arrays: list[HostArray], argument: str) -> HostArray:
    """Stack arrays as `np.stack` does, unless its common dtype would change a value."""
    dtypes = {describe(array.dtype) for array in arrays}
    kinds = {dtype.kind for dtype in dtypes}
    if len(dtypes) == 1:
        return np.array(arrays)
    if kinds in ({"m"}, {"M"}):
        try:
            joined = np.array(arrays)
            pairs = zip(joined, arrays, strict=True)
            if all(np.array_equal(a.astype(b.dtype), b, equal_nan=True) for a, b in pairs):
                return joined
        except (OverflowError, TypeError):
            pass
        raise ValueError(f"no time unit holds all of {argument} exactly")
    if not kinds <= set("biufc"):
        return np.array([array.astype(object) for array in arrays])
    joined = np.array(arrays)
    common = describe(joined.dtype)
    if common.kind == "f" and not all(promotes_exactly(dtype, common) for dtype in dtypes):
        if np.count_nonzero(np.abs(joined) >= EXACT_IN_FLOAT64):
            items = [item for array in arrays for item in array.ravel().tolist()]
            exact = exact_array(items, argument, or_longdouble=True, as_floats=True)
            return exact.reshape(joined.shape)
    return joined
