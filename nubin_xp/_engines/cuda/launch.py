"""Chooses the variant of the kernel for a job, shares out its memory, and packs its argument."""

import array
import functools
import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._arrays import Array
from ..._ops import Job, Operation
from .driver import Launch, Upload
from .drivers import driver_for, kernel_for
from .layout import layout_of
from .tables import SHARED_BYTES, TableShape, aligned, upload_table
from .variants import THREADS, Variant

MOST_COLUMNS = 4
PACKED_FROM = 2**15  # Fewer values would not repay copying the tables into shared memory.
ADD, SETTLE, REDO = range(3)  # The phases of `Totals` in sinks.cuh.


class Arguments(NamedTuple):
    """The fields of `Job` in slots.cuh that the sink settles. Floats are given as their bits."""

    values: int = 0
    starts: int = 0
    segments: int = 0
    gaps: int = 0
    totals: int = 0
    fill: int = 0
    left: int = 0
    right: int = 0
    start: int = 0
    values_step: int = 0
    values_type: int = 0
    has_left: int = 0
    has_right: int = 0
    missing_rule: int = 0
    missing_slot: int = 0
    n_totals: int = 0


_ARGUMENTS = struct.Struct("=8Q8q")


class Request(NamedTuple):
    """What a sink asks of the kernel."""

    variant: Variant  # As far as the sink settles it.
    arrays: list[Array]  # The results of a map, or the weights and values of a reduction.
    types: tuple[int, ...]  # Of those.
    arguments: Arguments
    result: Any
    uploads: Sequence[Upload] = ()
    shared_bytes: int = 0  # What the sink would keep in shared memory.
    kept: tuple[int, ...] = ()
    width: int = 0  # Of a row of totals.
    phases: tuple[int, ...] = (ADD,)


class Plan(NamedTuple):
    variant: Variant
    types: tuple[int, ...]  # Of all the arrays.
    size: int
    shared_bytes: int
    before_phase: bytes
    after_phase: bytes
    uploads: Sequence[Upload]


def make_plan(job: Job[Operation], request: Request, like: Variant | None = None) -> Plan | None:
    """None if the arrays have too many axes. A job that allows it gets the variant `like`."""
    placement, per_feature = job.placement, job.binnings[0].per_feature
    span, driver, size = placement.library.span, driver_for(placement), math.prod(job.shape)
    assert span
    spans, tables, types = [], [], []
    for binning, column in zip(job.binnings, job.columns, strict=True):
        spans.append(span(column.values))
        tables.append(binning.cached(upload_table, column.dtype.compared, driver, placement))
        types.append(column.dtype.stored_code // 2)
    addresses, _, strides, itemsizes = zip(*spans, *map(span, request.arrays), strict=True)
    layout = layout_of(job.shape, strides, itemsizes, request.kept, request.width, per_feature)
    if layout is None:
        return None
    uploads, shapes = zip(*tables, strict=True)
    all_types = (*types, *request.types)
    is_large = bool(like.types) if like else size >= PACKED_FROM
    may_pack = is_large and layout.is_contiguous and math.gcd(16, *addresses) == 16
    variant, shared_bytes, table_fields, shared_fields = _share_memory(
        request.variant, all_types, shapes, request.shared_bytes, may_pack, like
    )
    return Plan(
        variant,
        all_types,
        size,
        shared_bytes,
        table_fields + _ARGUMENTS.pack(*request.arguments) + shared_fields,
        _integers(*addresses, *all_types) + layout.fields,
        (*uploads, *request.uploads),
    )


@functools.lru_cache(maxsize=1024)
def _share_memory(
    variant: Variant,
    types: tuple[int, ...],
    tables: tuple[TableShape, ...],
    sink_bytes: int,
    may_pack: bool,
    like: Variant | None,
) -> tuple[Variant, int, bytes, bytes]:
    """It goes to the grids, the sink, the records and further copies of totals, in that order.

    Gives the whole variant, its shared bytes, and the fields of `Job` around `Arguments`.
    """
    is_packed = may_pack and tables[0].shared_grid_bytes <= SHARED_BYTES
    grid_bytes = tables[0].shared_grid_bytes * is_packed
    room, n_operands = SHARED_BYTES - grid_bytes, len(types) - len(tables)
    sink_bytes *= sink_bytes <= room and (like is None or like.shared_sink)
    record_bytes = sum(table.record_bytes for table in tables)
    record_bytes *= is_packed and record_bytes <= room - sink_bytes
    record_bytes *= like is None or like.shared_tables
    n_copies, sink_at = 1, record_bytes + grid_bytes
    if sink_bytes and variant.fields and n_operands:
        n_copies = min((room - record_bytes) // sink_bytes, THREADS // 32)
    table_fields, shared_at = b"", 0
    for table in tables:
        table_fields += table.fields + _integers(shared_at)
        shared_at += table.record_bytes
    whole = variant._replace(
        columns=len(tables),
        operands=n_operands,
        features=tables[0].shared_grid_bytes > 0,
        shared_sink=sink_bytes > 0,
        shared_tables=record_bytes > 0,
        types=types if is_packed else (),
    )
    shared_fields = _integers(record_bytes, sink_at, n_copies)
    return whole, sink_at + sink_bytes * n_copies, table_fields, shared_fields


def _integers(*numbers: int) -> bytes:
    return array.array("Q", numbers).tobytes()


def run(job: Job[Operation], request: Request, plan: Plan, most_blocks: int = 2**31) -> Any:
    placement, driver = job.placement, driver_for(job.placement)
    kernel, resident = kernel_for(driver, plan.variant, placement, plan.shared_bytes)
    wanted = -(-plan.size // (THREADS * (8 if plan.variant.types else 1)))
    # A block counts in 32 bits, so it gets fewer than 2**32 values.
    blocks = max(min(wanted, resident, most_blocks), -(-plan.size >> 31))
    for phase in request.phases:
        argument = plan.before_phase + _integers(phase) + plan.after_phase
        argument = argument.ljust(aligned(len(argument)), b"\0")
        driver.launch(Launch(kernel, placement, blocks, plan.shared_bytes, argument, plan.uploads))
    return request.result
