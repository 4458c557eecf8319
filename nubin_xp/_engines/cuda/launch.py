"""Uploads a table, and packs the arguments of kernel.cu for one job."""

import functools
import math
import struct
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.library import Span
from ..._arrays.typing import Array, HostArray, HostDType
from ..._jobs.job import Job, Sink
from ..._jobs.maps import Missing
from ..._prepare.binning import Binning
from ..._prepare.rounding import ordered_bits
from ..._prepare.table import CACHED_CELLS, build_table
from . import driver

MAX_AXES = 8
SHARED_BYTES = 48 << 10  # What any block may have.
PACKED_FROM = 2**15  # Fewer values would not repay copying the table into shared memory.
MOST_SHARED_TOTALS = 4096

FEATURE = np.dtype(
    [(name, "f8") for name in ("lo", "hi", "scale", "centre", "knee")]
    + [(name, "i8") for name in ("logarithmic", "last_cell", "bias", "shift", "base")]
    + [(name, "i8") for name in ("cell_start", "to_slot", "n_edges")]
)
_STEPS = "length", "x_step", "other_step", "row_step", "feature_step"
JOB = np.dtype(
    [(name, "u8") for name in ("features", "first", "keys", "x", "other", "values", "starts")]
    + [("totals", "u8"), ("fill", "u8")]
    + [(name, "i8") for name in ("values_step", "other_size", "weights_type", "nan_rule")]
    + [(name, "i8") for name in ("nan_slot", "width", "n_shared", "n_copies", "size", "n_axes")]
    + [(name, "i8", MAX_AXES) for name in _STEPS]
)
_BEFORE_LAYOUT = struct.Struct("=9Q8q")
_NAN_RULES: dict[Missing, int] = {None: 1, "own": 2}


class Fields(NamedTuple):
    """Those of JOB that the sink settles."""

    values: int = 0
    values_step: int = 0
    fill: int = 0
    totals: int = 0
    n_totals: int = 0
    weights_type: int = 0


class _DeviceTable(NamedTuple):
    memory: Any
    addresses: tuple[int, int, int]  # Of the features, `first` and the keys.
    record_bytes: int  # In shared memory, for the packed kernels.


class _Layout(NamedTuple):
    fields: bytes  # The end of JOB.
    is_packed: bool


def launch(
    job: Job[Sink],
    other: Array | None,
    missing: Missing,
    starts: HostArray | None,
    kept: tuple[int, ...],
    fields: Fields,
) -> bool:
    """Runs a kernel over the job's one column. Returns False if it has too many axes."""
    (binning,), (column,), placement = job.binnings, job.columns, job.placement
    span, dtype, size = placement.library.span, column.dtype, math.prod(job.shape)
    assert span
    if size == 0:
        return True
    x = span(column.values)
    beside = Span(0, (), (0,) * len(x.shape), 0) if other is None else span(other)
    layout = _layout(
        x.shape, x.strides, x.itemsize, beside.strides, beside.itemsize, kept, binning.per_feature
    )
    if layout is None:
        return False
    device, stream = driver.stream_of(placement)
    table = binning.cached(_upload_table, dtype.compared, device)
    n_shared = fields.n_totals if fields.n_totals <= MOST_SHARED_TOTALS else 0
    n_copies = (
        min(MOST_SHARED_TOTALS // n_shared, driver.THREADS // 32)
        if n_shared and other is not None
        else 1
    )
    packed_bytes = table.record_bytes + 4 * n_shared
    is_packed = (
        layout.is_packed
        and size >= PACKED_FROM
        and packed_bytes <= SHARED_BYTES
        and (x.address | beside.address) % 16 == 0
        and starts is None
        and not (fields.totals and other is not None)
    )
    if fields.totals:
        name = "count_packed" if is_packed else "count_slots"
    else:
        name = f"map_packed_{beside.itemsize}" if is_packed else "map_slots"
    shared_bytes = packed_bytes if is_packed else 8 * n_shared * n_copies
    function = driver.kernel(name, dtype.stored_code // 2)
    wanted = -(-size // (driver.THREADS * (8 if is_packed else 1)))
    # A block counts in 32 bits, so it gets fewer than 2**32 values.
    blocks = max(
        min(wanted, driver.resident_blocks(function, device, shared_bytes)), -(-size >> 31)
    )
    packed = _BEFORE_LAYOUT.pack(
        *(*table.addresses, x.address, beside.address, fields.values),
        0 if starts is None else binning.cached(_upload_starts, starts.tobytes(), device).ptr,
        *(fields.totals, fields.fill, fields.values_step, beside.itemsize, fields.weights_type),
        *(_NAN_RULES.get(missing, 0), missing if type(missing) is int else 0),
        *(binning.width, n_shared, n_copies),
    )
    driver.launch(
        function, device, stream, blocks, np.frombuffer(packed + layout.fields, JOB), shared_bytes
    )
    return True


@functools.lru_cache(maxsize=256)
def _layout(
    shape: tuple[int, ...],
    x_steps: tuple[int, ...],
    x_size: int,
    other_steps: tuple[int, ...],
    other_size: int,
    kept: tuple[int, ...],
    per_feature: bool,
) -> _Layout | None:
    """The length and four steps of each axis, tightest first, so that a warp reads together."""
    numbers = range(len(shape))
    row_steps = [math.prod(shape[k] for k in kept if k > axis) * (axis in kept) for axis in numbers]
    feature_steps = [int(per_feature and axis == len(shape) - 1) for axis in numbers]
    axes = zip(shape, x_steps, other_steps, row_steps, feature_steps, strict=True)
    merged: list[list[int]] = []
    for length, *steps in sorted(axes, key=lambda axis: abs(axis[1])):
        if merged and steps == [step * merged[-1][0] for step in merged[-1][1:]]:
            merged[-1][0] *= length
        elif length != 1:
            merged.append([length, *steps])
    if len(merged) > MAX_AXES:
        return None
    padded = np.zeros((MAX_AXES, len(_STEPS)), np.int64)
    padded[: len(merged)] = np.reshape(merged, (-1, len(_STEPS)))
    size = math.prod(shape)
    head = np.array([size, max(len(merged), 1)], np.int64)
    return _Layout(
        head.tobytes() + padded.T.tobytes(), merged == [[size, x_size, other_size, 0, 0]]
    )


def _upload_table(binning: Binning, dtype: HostDType, device: int) -> _DeviceTable:
    """Once for each device, so that a later call can be captured into a CUDA graph."""
    thresholds, record_size = binning.thresholds(dtype), 2 * dtype.itemsize
    # One small table is sized for shared memory, with room left for the totals of a count.
    room = (SHARED_BYTES - 4 * binning.width) // record_size - 16
    is_small = not binning.per_feature and 3 * binning.width <= room
    table = build_table(thresholds, binning.cells, "any", room if is_small else CACHED_CELLS)
    features = np.zeros(len(table.grids), FEATURE)
    for name, column in zip(table.grids[0]._fields, zip(*table.grids, strict=True), strict=True):
        features[name] = column
    features["cell_start"], features["n_edges"] = table.cell_starts, thresholds.n_edges
    features["to_slot"] = thresholds.n_passed - thresholds.starts[:-1]
    # The keys come before `first`, so that all are aligned.
    parts = features, ordered_bits(thresholds.values), table.first.astype(np.int32, casting="safe")
    memory = driver.upload(np.concatenate([part.view(np.uint8) for part in parts]), device)
    keys = memory.ptr + features.nbytes
    addresses = memory.ptr, keys + parts[1].nbytes, keys
    return _DeviceTable(memory, addresses, record_size * (table.grids[0].last_cell + 1))


def _upload_starts(binning: Binning, starts: bytes, device: int) -> Any:
    return driver.upload(np.frombuffer(starts, np.int64), device)
