"""What the kernel reads of some bins, in the layout of slots.cuh and sinks.cuh.

Each is uploaded once for a device, so that a later call can be captured into a CUDA graph.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import HostArray, HostDType
from ..._arrays.placement import Placement
from ..._edges.binning import Binning
from ..._edges.grid import Grid
from ..._edges.segments import make_segments
from ..._edges.table import CACHED_CELLS, Table, build_table
from ..._edges.thresholds import ordered_bits
from .driver import Driver, Upload

SHARED_BYTES = 48 << 10  # What any block may have.
_WIDEST_GRID = 80


class TableShape(NamedTuple):
    fields: bytes  # A `Table` of slots.cuh, up to `shared_at`.
    record_bytes: int
    shared_grid_bytes: int  # Zero if it has no features.


def upload_table(
    binning: Binning, dtype: HostDType, driver: Driver, placement: Placement
) -> tuple[Upload, TableShape]:
    thresholds = binning.thresholds(dtype)
    # One small table is sized for shared memory, with room left for the totals of a count.
    room = (SHARED_BYTES - 4 * binning.width) // (2 * dtype.itemsize) - 16
    is_small = not binning.per_feature and 3 * binning.width <= room
    table = build_table(thresholds, binning.cells, "any", room if is_small else CACHED_CELLS)
    keys, to_slot = ordered_bits(thresholds.values), thresholds.n_passed - thresholds.starts[:-1]
    grids, records = _grids(table, to_slot, binning), _records(table, to_slot, keys)
    upload, addresses = _upload_together([grids, records, keys], driver, placement)
    record_bytes = aligned(records.nbytes)
    numbers = np.array([*addresses, record_bytes, binning.width], np.uint64)
    fields = grids[:1].tobytes().ljust(_WIDEST_GRID, b"\0") + numbers.tobytes()
    grid_bytes = (grids.nbytes + 16 * (grids.size // 4)) * binning.per_feature
    return upload, TableShape(fields, record_bytes, grid_bytes)


def _grids(table: Table, to_slot: HostArray, binning: Binning) -> HostArray:
    size, grid = (
        table.thresholds.values.itemsize,
        Grid(*map(np.array, zip(*table.grids, strict=True))),
    )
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
    return _structs(columns, 16)


def _records(table: Table, to_slot: HostArray, keys: HostArray) -> HostArray:
    """One for each entry of `table.first`. That which ends a feature is never read."""
    first = table.first.astype(np.int32, casting="safe")
    counts = np.diff(first, append=first[-1])
    slots = first + np.repeat(to_slot, np.diff(table.cell_starts, append=first.size))
    key = np.where(counts == 0, np.iinfo(keys.dtype).max, keys[first])
    columns = {
        "key": (keys.dtype.str, np.where(counts > 1, counts, key)),
        "slot": ("i4", np.where(counts > 1, -2 - first, slots)),
    }
    return _structs(columns, 8)


class DeviceSegments(NamedTuple):
    upload: Upload
    ends: int
    gaps: int  # Zero if there are none.


def upload_segments(
    binning: Binning, subtracted: HostDType, driver: Driver, placement: Placement
) -> DeviceSegments:
    segments = make_segments(binning.edges, subtracted, np.dtype(np.float64))
    parts = [np.stack([segments.start, segments.end], axis=1)]
    is_exact = segments.starts_on_edge & (segments.start_gap == 0) & (segments.end_gap == 0)
    if not np.all(is_exact & (segments.scale == 1)):
        columns = {
            name: ("f8", getattr(segments, name))
            for name in ("start_gap", "end_gap", "width", "scale")
        }
        parts.append(_structs(columns | {"starts_on_edge": ("i8", segments.starts_on_edge)}, 16))
    upload, addresses = _upload_together(parts, driver, placement)
    return DeviceSegments(upload, addresses[0], addresses[1] if len(parts) > 1 else 0)


def upload_starts(binning: Binning, starts: bytes, driver: Driver, placement: Placement) -> Upload:
    return driver.upload(np.frombuffer(starts, np.uint8), placement)


def aligned(n_bytes: int, alignment: int = 16) -> int:
    return -(-n_bytes // alignment) * alignment


def _structs(columns: dict[str, tuple[str, Any]], alignment: int) -> HostArray:
    formats, arrays = zip(*columns.values(), strict=True)
    itemsize = aligned(sum(np.dtype(each).itemsize for each in formats), alignment)
    layout: Any = {"names": list(columns), "formats": formats, "itemsize": itemsize}
    structs = np.zeros(len(arrays[0]), np.dtype(layout))
    for name, array in zip(columns, arrays, strict=True):
        structs[name] = array
    return structs


def _upload_together(
    parts: list[HostArray], driver: Driver, placement: Placement
) -> tuple[Upload, list[int]]:
    """One allocation, and the aligned address of each part."""
    starts = np.cumsum([0, *(aligned(part.nbytes) for part in parts)]).tolist()
    data = np.zeros(starts.pop(), np.uint8)
    for start, part in zip(starts, parts, strict=True):
        data[start : start + part.nbytes] = part.reshape(-1).view(np.uint8)
    upload = driver.upload(data, placement)
    return upload, [upload.address + start for start in starts]
