"""What is stored of bins: edges and options under a format number, never tables.

docs/development.md gives the layouts. Every release must read every earlier format.
"""

import json
import re
import struct
import zlib
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._arrays import HostArray
from .._inputs.column import Metadata
from .binning import Binning
from .checks import shorten, validate_cells, validate_closed, validate_edges

FORMAT = 4
PREFIX = struct.Struct("<II")  # The format, and the CRC-32 of all that follows.
_DTYPE = re.compile(r"[<|][biuf]\d{1,2}|<[mM]8(\[\d{0,10}[a-zA-Z]{1,2}])?")


class IndexOptions(NamedTuple):
    """What the codes of a module with no table mean."""

    nan: int | Literal["own", "last"] | None = None
    offsets: bool = False


class TableOptions(NamedTuple):
    """What a module with a table gives outside the edges, and for a missing value."""

    left: float | None = None
    right: float | None = None
    fill: complex | Literal["last", "tensor"] | None = None  # "tensor" is the module's `fill`.


ModuleOptions: TypeAlias = IndexOptions | TableOptions


class _Header(NamedTuple):
    closed: str
    cells: int | None
    per_feature: bool
    edges: list[tuple[str, int]]  # The dtype and number of each feature's edges.
    long_double_digits: int | None  # Its layout differs between platforms.
    # Format 2 adds the rest, and leaves out any that has its default.
    names: list[str | int] | None = None
    axis: int = -1
    meanings: list[tuple[str | None, str | None]] | None = None  # Each feature's unit and zone.
    module: IndexOptions | None = None
    include_outer: bool = False  # From format 3.
    ends: list[Any] | None = None  # `TableOptions`, from format 4. A complex number is a pair.


def to_state(binning: Binning) -> dict[str, Any]:
    return {"format": FORMAT, "bins": to_bytes(binning)}


def from_state(state: Any, *, per_feature: bool) -> Binning:
    _check_state(state)
    binning, _ = from_bytes(state.get("bins"))
    if binning.per_feature != per_feature:
        raise damaged_error("Bins and FeatureBins are mixed up")
    return binning


def axes_to_state(binnings: tuple[Binning, ...]) -> dict[str, Any]:
    return {"format": FORMAT, "axes": [to_bytes(binning) for binning in binnings]}


def axes_from_state(state: Any) -> tuple[Binning, ...]:
    _check_state(state)
    if not isinstance(axes := state.get("axes"), list) or not axes:
        raise damaged_error("they have no axes")
    return tuple(from_bytes(axis)[0] for axis in axes)


def _check_state(state: Any) -> None:
    if not isinstance(state, dict) or "format" not in state:
        raise damaged_error("they have no format number")
    check_format(state["format"])


def damaged_error(cause: object) -> ValueError:
    return ValueError(f"the stored bins are damaged: {shorten(cause)}")


def to_bytes(binning: Binning, options: ModuleOptions | None = None) -> bytes:
    ends = None
    if isinstance(options, TableOptions) and options != TableOptions():
        ends = [[end.real, end.imag] if isinstance(end, complex) else end for end in options]
    arrays = [edges.astype(edges.dtype.newbyteorder("<"), copy=False) for edges in binning.edges]
    has_long_double = any(array.itemsize > 8 for array in arrays)
    header = _Header(
        binning.closed,
        binning.cells,
        binning.per_feature,
        [(array.dtype.str, array.size) for array in arrays],
        np.finfo(np.longdouble).nmant if has_long_double else None,
        None if binning.names is None else list(binning.names),
        binning.axis,
        [(feature.unit, feature.zone) for feature in binning.metadata] or None,
        options if isinstance(options, IndexOptions) else None,
        binning.include_outer,
        ends,
    )
    defaults = _Header._field_defaults
    fields = {k: v for k, v in header._asdict().items() if k not in defaults or v != defaults[k]}
    body = b"".join([json.dumps(fields).encode(), b"\n", *map(_serialize_edges, arrays)])
    return PREFIX.pack(FORMAT, zlib.crc32(body)) + body


def _serialize_edges(edges: HostArray) -> bytes:
    """Return the edges' bytes. Those that pad an 80-bit float hold stale memory, so zero them."""
    if edges.dtype.kind != "f" or np.finfo(edges.dtype).nmant != 63:
        return edges.tobytes()
    padded = np.frombuffer(bytearray(edges.tobytes()), np.uint8).reshape(-1, edges.itemsize)
    padded[:, 10:] = 0
    return padded.tobytes()


def from_bytes(stored: Any) -> tuple[Binning, ModuleOptions | None]:
    """Read bins and a module's options. Those are None if the format had no room for them."""
    if not isinstance(stored, bytes) or len(stored) < PREFIX.size:
        raise damaged_error("they are cut short")
    version, checksum = PREFIX.unpack_from(stored)
    check_format(version)
    body = stored[PREFIX.size :]
    if zlib.crc32(body) != checksum:
        raise damaged_error("their checksum does not match")
    try:
        return _parse(body, version)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise damaged_error(error) from error


def _parse(body: bytes, version: int) -> tuple[Binning, ModuleOptions | None]:
    """Read and check each field. A right checksum shows only that the bytes are as written."""
    text, _, data = body.partition(b"\n")
    header = _Header(**json.loads(text))
    if header.long_double_digits not in (None, np.finfo(np.longdouble).nmant):
        raise ValueError("their longdouble edges come from another kind of machine")
    edges, offset = [], 0
    for dtype, size in validate_field(header.edges, "edges", list):
        if (
            not _DTYPE.fullmatch(validate_field(dtype, "dtype", str))
            or validate_field(size, "size", int) < 0
        ):
            raise ValueError(f"no edges have dtype {dtype!r} and size {size}")
        edges.append(validate_edges(np.frombuffer(data, dtype, size, offset))[0])
        offset += edges[-1].nbytes
    per_feature = validate_field(header.per_feature, "per_feature", bool)
    names = validate_field(header.names, "names", list, None)
    meanings = validate_field(header.meanings, "meanings", list, None)
    meanings = meanings or [[None, None]] * len(edges)
    is_whole = offset == len(data) and len(meanings) == len(edges)
    if names is not None:
        is_whole &= (
            len({validate_field(name, "name", str, int) for name in names})
            == len(names)
            == len(edges)
        )
    if not is_whole or not (per_feature or (len(edges), names, header.axis) == (1, None, -1)):
        raise ValueError("the edges do not match their description")
    binning = Binning(
        edges,
        validate_closed(header.closed),
        include_outer=validate_field(header.include_outer, "include_outer", bool),
        metadata=[
            Metadata(_parse_text(unit, "unit"), _parse_text(zone, "zone"))
            for unit, zone in meanings
        ],
        per_feature=per_feature,
        cells=None if per_feature else validate_cells(header.cells),  # Only Bins take it.
        names=None if names is None else tuple(names),
        axis=validate_field(header.axis, "axis", int),
    )
    return binning, _parse_options(header, version)


def _parse_options(header: _Header, version: int) -> ModuleOptions | None:
    if header.module is not None:
        nan, offsets = validate_field(header.module, "module", list)
        if nan is None and version < 4:  # Missing values then took the last slot by default.
            nan = "last"
        nan = nan if nan in ("own", "last") else validate_field(nan, "nan", int, None)
        return IndexOptions(nan, validate_field(offsets, "offsets", bool))
    if version < 4:
        return None
    left, right, fill = validate_field(header.ends, "ends", list, None) or TableOptions()
    if type(fill) is list:
        fill = complex(*(validate_field(part, "fill", float) for part in fill))
    elif fill not in ("last", "tensor"):
        validate_field(fill, "fill", bool, int, float, None)
    left, right = (validate_field(end, "left or right", float, None) for end in (left, right))
    return TableOptions(left, right, fill)


def _parse_text(value: Any, name: str) -> str | None:
    return validate_field(value, name, str, None) or None


def validate_field(value: Any, name: str, *types: type | None) -> Any:
    if (None if value is None else type(value)) not in types:
        raise TypeError(f"{name} must not be of type {type(value).__name__}")
    return value


def check_format(version: Any, first: int = 1) -> None:
    if type(version) is not int or version < first:
        raise damaged_error(f"{version!r} is no format number")
    if version > FORMAT:
        raise ValueError(
            f"the stored bins have format {shorten(version)}, and this release of nubin_xp reads "
            f"up to format {FORMAT}: upgrade it"
        )
