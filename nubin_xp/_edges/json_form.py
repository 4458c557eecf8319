"""Writes and reads bins as strict JSON. docs/preprocessing.md gives the layout.

Every number in it is exact as a double, which is all that some parsers have. The rest are strings.
"""

import contextlib
import json
import math
import re
import sys
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import EXACT_IN_FLOAT64, integer_range
from .._inputs.column import Metadata
from .binning import Binning
from .checks import shorten, validate_cells, validate_closed, validate_edges
from .storage import FORMAT, check_format, damaged_error, validate_field

ClassName: TypeAlias = Literal["Bins", "FeatureBins", "JointBins"]
_FIRST_FORMAT = 3
_INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}
_DTYPE = re.compile(
    r"bool|u?int(8|16|32|64)|float(16|32|64)|longdouble"
    r"|(datetime|timedelta)64(\[([1-9][0-9]{0,9})?([YMWDhm]|[munpfa]?s)])?"
)
_DATE = re.compile(r"-?\d{1,19}(-\d\d(-\d\d(T[\d:.]{2,27}Z?)?)?)?", re.ASCII)
_INTEGER = re.compile(r"-?([0-9]{1,20}|0x[0-9a-f]{1,16})")
_HEX_FLOAT = re.compile(r"-?0x[0-9a-f]{1,40}p-?[0-9]{1,6}")


def to_json(name: ClassName, binnings: Sequence[Binning]) -> str:
    if name == "JointBins":
        fields: dict[str, Any] = {"axes": list(map(_write_binning, binnings))}
    else:
        fields = _write_binning(binnings[0])
    return json.dumps({"format": FORMAT, "class": name} | fields, indent=2, allow_nan=False)


def _write_binning(binning: Binning) -> dict[str, Any]:
    sides = {"closed": binning.closed, "include_outer": binning.include_outer}
    features = [
        _write_feature(edges, binning.metadata_of(i)) for i, edges in enumerate(binning.edges)
    ]
    if not binning.per_feature:
        return sides | ({"cells": binning.cells} if binning.cells else {}) | features[0]
    if binning.names is not None:
        features = [
            {"name": name} | rest for name, rest in zip(binning.names, features, strict=True)
        ]
    return sides | {"axis": binning.axis, "named": binning.names is not None, "features": features}


def _write_feature(edges: HostArray, metadata: Metadata) -> dict[str, Any]:
    fields: dict[str, Any] = {"dtype": "longdouble" if edges.itemsize > 8 else edges.dtype.name}
    fields |= {key: text for key in ("unit", "zone") if (text := getattr(metadata, key))}
    return fields | {"edges": _write_edges(edges, is_zoned=metadata.zone is not None)}


def _write_edges(edges: HostArray, *, is_zoned: bool) -> list[Any]:
    kind = edges.dtype.kind
    if kind == "f":
        infinities = {number: text for text, number in _INFINITIES.items()}
        finite: Any = float if edges.itemsize <= 8 else _format_hex_float
        return [infinities.get(edge) or finite(edge) for edge in edges.tolist()]
    if kind == "M" and edges.size:
        with contextlib.suppress(OverflowError):
            texts = np.datetime_as_string(edges, timezone="UTC" if is_zoned else "naive").tolist()
            if np.array_equal(_parse_dates(texts, edges.dtype), edges):
                return texts
    whole = edges.view(np.int64) if kind in "mM" else edges
    # Dates that are too far off for NumPy's calendar come here, and digits would read as a year.
    as_text = hex if kind == "M" else str
    return [edge if abs(edge) < EXACT_IN_FLOAT64 else as_text(edge) for edge in whole.tolist()]


def _format_hex_float(number: Any) -> str:
    """Write a hexadecimal float, as C does. No decimal one is exact on every machine."""
    numerator, denominator = number.as_integer_ratio()
    zeros = max((numerator & -numerator).bit_length() - 1, 0)
    return f"{numerator >> zeros:#x}p{zeros + 1 - denominator.bit_length()}"


def _parse_hex_float(text: str) -> Any:
    if not _HEX_FLOAT.fullmatch(text):
        raise ValueError(f"the edge {text!r} is no hexadecimal float")
    digits, _, power = text.partition("p")
    with np.errstate(all="ignore"):
        number = np.ldexp(np.longdouble(int(digits, 16)), int(power))
    if np.isinf(number) or _format_hex_float(number) != text:
        raise ValueError(f"{text} is not exactly a longdouble of this machine")
    return number


def _parse_dates(texts: list[str], dtype: HostDType) -> HostArray:
    return np.array([text.removesuffix("Z") for text in texts], dtype)


def from_json(name: ClassName, text: Any) -> list[Binning]:
    """Return the bins of each axis, or the only ones, if the text holds the class `name`."""
    if not isinstance(text, (str, bytes, bytearray)):
        raise TypeError(f"text must be a string of JSON, not {type(text).__name__}")
    try:
        fields = json.loads(text, object_pairs_hook=_reject_repeated_keys)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"text is not valid JSON: {shorten(error)}") from error
    if not isinstance(fields, dict) or not {"format", "class"} <= fields.keys():
        raise ValueError("text was not written by to_json: it has no format number and class")
    check_format(_restore_integer(fields.pop("format")), _FIRST_FORMAT)
    if (found := fields.pop("class")) != name:
        raise ValueError(f"text holds {shorten(repr(found))}, so {name}.from_json cannot read it")
    try:
        if name != "JointBins":
            return [_read_binning(fields, per_feature=name == "FeatureBins")]
        axes = _pop_objects(fields, "axes", "an axis")
        _reject_unknown_fields(fields)
        return [_read_binning(axis, per_feature=False) for axis in axes]
    except (TypeError, ValueError, OverflowError) as error:
        raise damaged_error(shorten(error)) from error


def _reject_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("an object has a key twice")
    return fields


def _pop_field(fields: dict[str, Any], key: str, *types: type | None) -> Any:
    """Remove and return a field that has one of `types`. With None among them, it may be absent."""
    if key not in fields and None not in types:
        raise ValueError(f"{key!r} is missing")
    return validate_field(_restore_integer(fields.pop(key, None)), key, *types)


def _pop_objects(fields: dict[str, Any], key: str, what: str) -> list[dict[str, Any]]:
    return [validate_field(item, what, dict) for item in _pop_field(fields, key, list)]


def _restore_integer(value: Any) -> Any:
    """Undo a parser's change of 18 into 18.0. From 2**53 on, it may have changed the number."""
    is_whole = type(value) is float and value.is_integer() and abs(value) < EXACT_IN_FLOAT64
    return int(value) if is_whole else value


def _reject_unknown_fields(fields: dict[str, Any]) -> None:
    if fields:
        raise ValueError(f"{next(iter(fields))!r} has no meaning there")


def _read_binning(fields: dict[str, Any], *, per_feature: bool) -> Binning:
    closed = validate_closed(_pop_field(fields, "closed", str))
    options: dict[str, Any] = {"include_outer": _pop_field(fields, "include_outer", bool)}
    if per_feature:
        features = _pop_objects(fields, "features", "a feature")
        options["axis"] = _pop_field(fields, "axis", int)
        if _pop_field(fields, "named", bool):
            options["names"] = names = tuple(_pop_field(f, "name", str, int) for f in features)
            if len(set(names)) < len(names):
                raise ValueError("two features have one name")
        _reject_unknown_fields(fields)
    else:
        features = [fields]
        options["cells"] = validate_cells(_pop_field(fields, "cells", int, None))
    metadata = [
        Metadata(_pop_field(f, "unit", str, None) or None, _pop_field(f, "zone", str, None) or None)
        for f in features
    ]
    edges = list(map(_read_edges, features))
    return Binning(edges, closed, metadata=metadata, per_feature=per_feature, **options)


def _read_edges(fields: dict[str, Any]) -> HostArray:
    name, entries = _pop_field(fields, "dtype", str), _pop_field(fields, "edges", list)
    try:
        dtype = np.dtype(name) if _DTYPE.fullmatch(name) else None
    except TypeError:  # The multiple of a time unit is too large.
        dtype = None
    if dtype is None:
        raise ValueError(f"no edges have dtype {name!r}")
    _reject_unknown_fields(fields)
    return validate_edges(_parse_edges(entries, dtype))[0]


def _parse_edges(entries: list[Any], dtype: HostDType) -> HostArray:
    """Convert the entries to `dtype`, and refuse any that it would change."""
    if dtype.name == "datetime64" and entries:
        raise ValueError("the dtype of dates needs a unit, as in 'datetime64[D]'")
    if dtype.kind == "M" and any(type(entry) is str and "0x" not in entry for entry in entries):
        for entry in entries:
            if type(entry) is not str or not _DATE.fullmatch(entry):
                raise ValueError(
                    f"the edge {entry!r} is no date in ISO 8601 with a T and no offset"
                )
        edges = _parse_dates(entries, dtype)
        exact = [text.removesuffix("Z") for text in entries]
        found = np.datetime_as_string(edges).tolist()
    else:
        exact = [_parse_number(entry, dtype) for entry in entries]
        with np.errstate(over="ignore"):
            edges = np.array(exact, np.int64 if dtype.kind in "mM" else dtype)
        found = edges.tolist()
    if found != exact:
        given, held = next(pair for pair in zip(exact, found, strict=True) if pair[0] != pair[1])
        raise ValueError(f"the edge {given} is not exactly a value of {dtype}, which gives {held}")
    return edges.view(dtype)


def _parse_number(entry: Any, dtype: HostDType) -> Any:
    if dtype.kind == "b":
        return validate_field(entry, "an edge", bool)
    if dtype.kind != "f":
        if type(entry) is str and _INTEGER.fullmatch(entry):
            entry = int(entry, 16 if "x" in entry else 10)
        least, most = integer_range(np.dtype(np.int64) if dtype.kind in "mM" else dtype)
        if type(entry := _restore_integer(entry)) is not int or not least <= entry <= most:
            raise ValueError(f"the edge {entry!r} is not exactly a value of {dtype}")
        return entry
    if type(entry) is str and (entry in _INFINITIES or dtype.char == "g"):
        return _INFINITIES.get(entry) or _parse_hex_float(entry)
    if type(entry) not in (int, float) or not abs(entry) <= sys.float_info.max:
        raise ValueError(f'the edge {entry!r} is neither a finite number nor the text "Infinity"')
    if type(entry) is int and np.format_float_positional(float(entry), trim="-") == str(entry):
        return float(entry)  # JavaScript writes a large double as its shortest digits, and zeros.
    return entry
