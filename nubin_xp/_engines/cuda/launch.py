"""Chooses the variant of the kernel for a job, shares out its memory, and packs its argument."""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._arrays.typing import Array
from ..._jobs.job import Job, Sink
from .driver import Launch, Upload
from .drivers import driver_for, kernel_for
from .layout import layout_of
from .tables import SHARED_BYTES, aligned, upload_table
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


_ARGUMENTS, _INTEGER = struct.Struct("=8Q8q3q"), struct.Struct("=q")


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
    uploads: list[Upload]


def make_plan(job: Job[Sink], request: Request, like: Variant | None = None) -> Plan | None:
    """None if the arrays have too many axes. A job that allows it gets the variant `like`."""
    placement, per_feature = job.placement, job.binnings[0].per_feature
    span, driver, size = placement.library.span, driver_for(placement), math.prod(job.shape)
    assert span
    spans = [span(column.values) for column in job.columns] + list(map(span, request.arrays))
    addresses, _, strides, itemsizes = zip(*spans, strict=True)
    layout = layout_of(
        tuple(job.shape), strides, itemsizes, request.kept, request.width, per_feature
    )
    if layout is None:
        return None
    tables = [
        binning.cached(upload_table, column.dtype.compared, driver, placement)
        for binning, column in zip(job.binnings, job.columns, strict=True)
    ]
    types = (*[column.dtype.stored_code // 2 for column in job.columns], *request.types)

    # Shared memory goes to the grids, the sink, the records and further copies of totals, in turn.
    grid_bytes = tables[0].shared_grid_bytes if per_feature else 0
    is_packed = (
        layout.is_contiguous
        and (bool(like.types) if like else size >= PACKED_FROM)
        and grid_bytes <= SHARED_BYTES
        and math.gcd(16, *addresses) == 16
    )
    grid_bytes *= is_packed
    room, sink_bytes = SHARED_BYTES - grid_bytes, request.shared_bytes
    sink_bytes *= sink_bytes <= room and (like is None or like.shared_sink)
    record_bytes = sum([table.record_bytes for table in tables])
    record_bytes *= is_packed and record_bytes <= room - sink_bytes
    record_bytes *= like is None or like.shared_tables
    n_copies = 1
    if sink_bytes and request.variant.fields and request.arrays:
        n_copies = min((room - record_bytes) // sink_bytes, THREADS // 32)

    fields, shared_at = [], 0
    for table in tables:
        fields += [table.fields, _INTEGER.pack(shared_at)]
        shared_at += table.record_bytes
    sink_at = record_bytes + grid_bytes
    fields.append(_ARGUMENTS.pack(*request.arguments, record_bytes, sink_at, n_copies))
    variant = request.variant._replace(
        columns=len(tables),
        operands=len(request.arrays),
        features=per_feature,
        shared_sink=sink_bytes > 0,
        shared_tables=record_bytes > 0,
        types=types if is_packed else (),
    )
    return Plan(
        variant,
        types,
        size,
        sink_at + sink_bytes * n_copies,
        b"".join(fields),
        struct.pack(f"={2 * len(types)}Q", *addresses, *types) + layout.fields,
        [*[table.upload for table in tables], *request.uploads],
    )


def run(job: Job[Sink], request: Request, plan: Plan, most_blocks: int = 2**31) -> Any:
    placement, driver = job.placement, driver_for(job.placement)
    kernel, resident = kernel_for(driver, plan.variant, placement, plan.shared_bytes)
    wanted = -(-plan.size // (THREADS * (8 if plan.variant.types else 1)))
    # A block counts in 32 bits, so it gets fewer than 2**32 values.
    blocks = max(min(wanted, resident, most_blocks), -(-plan.size >> 31))
    for phase in request.phases:
        argument = plan.before_phase + _INTEGER.pack(phase) + plan.after_phase
        argument = argument.ljust(aligned(len(argument)), b"\0")
        driver.launch(Launch(kernel, placement, blocks, plan.shared_bytes, argument, plan.uploads))
    return request.result
