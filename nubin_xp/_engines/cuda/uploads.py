"""Lays out what the kernel reads of some bins, as slots.cuh and sinks.cuh do, and uploads it.

Each part is uploaded once for a device, so that a later call can be captured into a CUDA graph.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, HostArray, HostDType
from ..._arrays.placement import Placement
from ..._edges.binning import Binning
from ..._edges.grid import Grid
from ..._edges.segments import make_segments
from ..._edges.table import CACHED_CELLS, Table, build_table
from ..._edges.thresholds import ordered_bits

SHARED_BYTES = 48 << 10  # What any block may have.
PIECE_BYTES = 32
_WIDEST_GRID = 80


class Upload(NamedTuple):
    """One array in the library's memory pool, which holds several parts."""

    array: Array
    addresses: list[int]
    streams: set[int]  # Those that the pool knows to read it.


class TableFields(NamedTuple):
    fields: bytes  # A `Table` of slots.cuh, up to `shared_at`.
    record_bytes: int
    shared_grid_bytes: int  # Zero if it has no features.


def upload_table(
    binning: Binning, dtype: HostDType, placement: Placement
) -> tuple[Upload, TableFields]:
    thresholds = binning.thresholds(dtype)
    # One small table is sized for shared memory, with room left for the totals of a count.
    room = (SHARED_BYTES - 4 * binning.width) // (2 * dtype.itemsize) - 16
    is_small = not binning.per_feature and 3 * binning.width <= room
    table = build_table(thresholds, binning.cells, "any", room if is_small else CACHED_CELLS)
    keys, to_slot = ordered_bits(thresholds.values), thresholds.n_passed - thresholds.starts[:-1]
    grids, records = _make_grids(table, to_slot, binning), _make_records(table, to_slot, keys)
    upload, record_bytes = _upload([grids, records, keys], placement), round_up(records.nbytes)
    numbers = np.array([*upload.addresses, record_bytes, binning.width], np.uint64)
    fields = grids[:1].tobytes().ljust(_WIDEST_GRID, b"\0") + numbers.tobytes()
    grid_bytes = (grids.nbytes + 16 * (grids.size // 4)) * binning.per_feature
    return upload, TableFields(fields, record_bytes, grid_bytes)


def _make_grids(table: Table, to_slot: HostArray, binning: Binning) -> HostArray:
    size = table.thresholds.values.itemsize
    grid = Grid(*map(np.array, zip(*table.grids, strict=True)))
    columns = {
        "lo": (f"f{size}", grid.lo),
        "hi": (f"f{size}", grid.hi),
        "scale_or_knee": (f"f{size}", np.where(grid.logarithmic, grid.knee, grid.scale)),
        "centre": (f"f{size}", grid.centre),
        "bias": (f"i{size}", grid.bias),
        "shift": ("i4", np.where(grid.logarithmic, grid.shift, -1)),
        "base": ("i4", grid.base),  # Cells are found modulo 2**32.
        "last_cell": ("i4", grid.last_cell),
        "first_record": ("i4", table.cell_starts),
        "to_slot": ("i4", to_slot),
        "n_edges": ("i4", table.thresholds.n_edges),
        "first_slot": ("i4", binning.starts(1)[:-1]),
    }
    return _make_structs(columns, 16)


def _make_records(table: Table, to_slot: HostArray, keys: HostArray) -> HostArray:
    """Return a record for each entry of `table.first`. A feature's last is never read."""
    first = table.first.astype(np.int32, casting="safe")
    counts = np.diff(first, append=first[-1])
    slots = first + np.repeat(to_slot, np.diff(table.cell_starts, append=first.size))
    key = np.where(counts == 0, np.iinfo(keys.dtype).max, keys[first])
    columns = {
        "key": (keys.dtype.str, np.where(counts > 1, counts, key)),
        "slot": ("i4", np.where(counts > 1, -2 - first, slots)),
    }
    return _make_structs(columns, 8)


def upload_double_pieces(binning: Binning, subtracted: HostDType, placement: Placement) -> Upload:
    """Upload a `Piece<double>` for each slot, and then `Gaps` if any slot needs them."""
    segments = make_segments(binning.edges, subtracted, np.dtype(np.float64))
    ends = {name: (segments.start.dtype.str, getattr(segments, name)) for name in ("start", "end")}
    parts = [_make_structs(ends, PIECE_BYTES)]
    is_exact = segments.starts_on_edge & (segments.start_gap == 0) & (segments.end_gap == 0)
    if not np.all(is_exact & (segments.scale == 1)):
        names = "start_gap", "end_gap", "width", "scale"
        gaps = {name: ("f8", getattr(segments, name)) for name in names}
        parts.append(_make_structs(gaps | {"starts_on_edge": ("i8", segments.starts_on_edge)}, 16))
    return _upload(parts, placement)


def upload_float_pieces(binning: Binning, placement: Placement) -> Upload | None:
    """Upload a `Piece<float>` for each slot. Return None if a distance or a rate could overflow."""
    start, end, starts_on_edge, start_gap, end_gap, width, scale = make_segments(
        binning.edges, np.dtype(np.float32), np.dtype(np.float64)
    )
    is_moderate = (np.maximum(abs(start), abs(end)) < 2.0**125) & (scale == 1)
    if not np.all(is_moderate & ((width == 0) | (width > 2.0**-125))):
        return None
    rate = 2 / np.where(width == 0, np.inf, width)
    # Only a segment that starts on its edge has a share of zero there. A share above 2 belongs to
    # a segment that holds no float.
    start_share = np.where(starts_on_edge, 0, np.clip(start_gap * rate, 2.0**-126, 2))
    columns = {"start": start, "end": end, "start_share": start_share}
    columns |= {"end_share": np.minimum(end_gap * rate, 2), "rate": rate}
    pieces = _make_structs({name: ("f4", column) for name, column in columns.items()}, PIECE_BYTES)
    return _upload([pieces], placement)


def upload_starts(binning: Binning, starts: bytes, placement: Placement) -> Upload:
    return _upload([np.frombuffer(starts, np.uint8)], placement)


def round_up(n_bytes: int, alignment: int = 16) -> int:
    return -(-n_bytes // alignment) * alignment


def _make_structs(columns: dict[str, tuple[str, Any]], alignment: int) -> HostArray:
    """Interleave columns, each of which is given as its dtype and its values."""
    formats, arrays = zip(*columns.values(), strict=True)
    itemsize = round_up(sum(np.dtype(each).itemsize for each in formats), alignment)
    layout: Any = {"names": list(columns), "formats": formats, "itemsize": itemsize}
    structs = np.zeros(len(arrays[0]), np.dtype(layout))
    with np.errstate(under="ignore"):
        for name, array in zip(columns, arrays, strict=True):
            structs[name] = array
    return structs


def _upload(parts: list[HostArray], placement: Placement) -> Upload:
    library, starts = placement.library, np.cumsum([0, *(round_up(part.nbytes) for part in parts)])
    data = b"".join(part.tobytes().ljust(round_up(part.nbytes), b"\0") for part in parts)
    array = placement.put(np.frombuffer(data, np.uint8).copy())
    assert library.span
    assert library.cuda
    addresses = [library.span(array).address + int(start) for start in starts[:-1]]
    return Upload(array, addresses, {library.cuda.stream(placement.device)[1]})
