"""What is stored of bins: edges and options under a format number, never tables.

docs/development.md gives both layouts. Every release must read every earlier format.
"""

import json
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from ._binning import Binning
from ._edges import checked_cells, checked_closed, checked_edges

FORMAT = 1
_PREFIX = struct.Struct("<II")  # The format, and the CRC-32 of all that follows.


class _Header(NamedTuple):
    closed: str
    cells: int | None
    per_feature: bool
    edges: list[tuple[str, int]]  # The dtype and number of each feature's edges.
    long_double_digits: int | None  # Its layout differs between platforms.


def to_state(binning: Binning) -> dict[str, Any]:
    return {"format": FORMAT, "bins": to_bytes(binning)}


def from_state(state: Any, *, per_feature: bool) -> Binning:
    if not isinstance(state, dict) or "format" not in state:
        raise ValueError("the stored bins are damaged: they have no format number")
    _check_format(state["format"])
    binning = from_bytes(state.get("bins"))
    if binning.per_feature != per_feature:
        raise ValueError("the stored bins are damaged: Bins and FeatureBins are mixed up")
    return binning


def to_bytes(binning: Binning) -> bytes:
    arrays = [each.astype(each.dtype.newbyteorder("<"), copy=False) for each in binning.edges]
    has_long_double = any(each.itemsize > 8 for each in arrays)
    header = _Header(
        binning.closed,
        binning.cells,
        binning.per_feature,
        [(each.dtype.str, each.size) for each in arrays],
        np.finfo(np.longdouble).nmant if has_long_double else None,
    )
    lines = [json.dumps(header._asdict()).encode(), b"\n", *(each.tobytes() for each in arrays)]
    body = b"".join(lines)
    return _PREFIX.pack(FORMAT, zlib.crc32(body)) + body


def from_bytes(stored: Any) -> Binning:
    if not isinstance(stored, bytes) or len(stored) < _PREFIX.size:
        raise ValueError("the stored bins are damaged: they are cut short")
    version, checksum = _PREFIX.unpack_from(stored)
    _check_format(version)
    body = stored[_PREFIX.size :]
    if zlib.crc32(body) != checksum:
        raise ValueError("the stored bins are damaged: their checksum does not match")
    try:
        return _parse(body)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"the stored bins are damaged: {error}") from error


def _parse(body: bytes) -> Binning:
    text, _, data = body.partition(b"\n")
    header = _Header(**json.loads(text))
    if header.long_double_digits not in (None, np.finfo(np.longdouble).nmant):
        raise ValueError("their longdouble edges come from another kind of machine")
    edges, offset = [], 0
    for dtype, size in header.edges:
        edges.append(checked_edges(np.frombuffer(data, dtype, size, offset)))
        offset += edges[-1].nbytes
    if offset != len(data) or not (header.per_feature or len(edges) == 1):
        raise ValueError("the edges do not match their description")
    closed, cells = checked_closed(header.closed), checked_cells(header.cells)
    return Binning(tuple(edges), closed, per_feature=bool(header.per_feature), cells=cells)


def _check_format(version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"the stored bins are damaged: {version!r} is no format number")
    if version > FORMAT:
        raise ValueError(
            f"the stored bins have format {version}, and this release of nubin_xp reads up to "
            f"format {FORMAT}: upgrade it"
        )
