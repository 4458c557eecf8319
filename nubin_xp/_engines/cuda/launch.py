"""Chooses a variant of the kernel for a job, divides its shared memory, and packs its argument."""

import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays.placement import Placement
from ..._ops import Job
from .drivers import THREADS, Variant, load_kernel
from .sinks import SinkCall, SinkRequest
from .uploads import SHARED_BYTES, TableFields, Upload, round_up, upload_table

MAX_AXES = 8
PACKED_FROM = 2**15  # Fewer values would not repay copying the tables into shared memory.
# Launches a kernel on the current stream, given the address of each array and the number of values.
Launcher: TypeAlias = Callable[[list[int], int], None]


class PackedLaunch(NamedTuple):
    """All of a launch but its addresses and its number of values."""

    variant: Variant
    types: tuple[int, ...]  # Of the arrays that the kernel walks.
    shared_bytes: int
    fields: bytes  # The `Job` of slots.cuh, up to `size`.
    request: SinkRequest
    is_resizable: bool  # Whether it serves any length of the first axis above 1.


def prepare_launch(
    job: Job[Any], call: SinkCall, like: Variant | None = None
) -> tuple[PackedLaunch | None, list[int], list[Upload]]:
    """Return the launch, or None for too many axes; its addresses; and the uploads that it reads.

    A job that allows it gets the variant `like`.
    """
    placement, span, ndim = job.placement, job.placement.library.span, len(job.shape)
    assert span
    pairs = zip(job.binnings, job.columns, strict=True)
    uploaded = [binning.cached(upload_table, x.dtype.compared, placement) for binning, x in pairs]
    uploads, tables = zip(*uploaded, strict=True)
    types = *(x.dtype.stored_code // 2 for x in job.columns), *call.request.types
    spans = [*(span(x.values) for x in job.columns), *map(span, call.arrays)]
    arrays = [(each.itemsize, each.address % 16, *each.strides[:ndim]) for each in spans]
    launch = _pack(call.request, tables, types, job.shape, tuple(arrays[: len(types)]), like)
    return launch, [each.address for each in spans], [*uploads, *call.uploads]


@functools.lru_cache(maxsize=1024)
def _pack(
    request: SinkRequest,
    tables: tuple[TableFields, ...],
    types: tuple[int, ...],
    shape: tuple[int, ...],
    arrays: tuple[tuple[int, ...], ...],
    like: Variant | None,
) -> PackedLaunch | None:
    """Pack a launch. Each of `arrays` is an item size, an address modulo 16, and the strides."""
    itemsizes, offsets, *strides = zip(*arrays, strict=True)
    axes = _merge_axes(request, shape, strides, has_features := tables[0].shared_grid_bytes > 0)
    if len(axes) > MAX_AXES:
        return None
    # A packed kernel takes arrays that are dense in one order, with at most a row for each feature.
    is_dense, size, features = True, 1, (1, 1, 0)
    for length, row_step, feature_step, *steps in axes:
        is_dense &= steps == [size * itemsize for itemsize in itemsizes]
        is_dense &= size < 2**31 if feature_step else not row_step
        features = (length, size, row_step) if feature_step else features
        size *= length
    is_packed = is_dense and (bool(like.types) if like else size >= PACKED_FROM)
    is_packed &= request.lanes == 1 and tables[0].shared_grid_bytes <= SHARED_BYTES
    # Its runs begin where the array of the widest items is aligned.
    head = -offsets[itemsizes.index(max(itemsizes))] % 16 // max(itemsizes)
    unaligned = sum(bool((at + head * n) % 16) << k for k, (n, at, *_) in enumerate(arrays))
    variant = request.variant._replace(
        columns=len(tables),
        operands=len(request.types),
        features=has_features,
        unaligned=like.unaligned if like else unaligned * is_packed,
        types=types if is_packed else (),
    )
    variant, shared_bytes, fields = _divide_shared_memory(variant, request, tables, like)
    padded = np.zeros((MAX_AXES, 3 + len(arrays)), np.int64)
    padded[: len(axes)] = np.reshape(axes, (-1, padded.shape[1]))
    fields += _pack_integers(*types, head, *features, max(len(axes), 1)) + padded.T.tobytes()
    # The kernel never reads the length of its outermost axis. Weights would not change with x.
    is_resizable = is_dense and size > 1 and axes[-1][1:3] == [0, 0] and shape[0] > 1
    is_resizable = is_resizable and strides[0][0] * shape[0] == size * itemsizes[0]
    is_resizable &= not (variant.fields and variant.operands)
    return PackedLaunch(variant, types, shared_bytes, fields, request, is_resizable)


def _merge_axes(
    request: SinkRequest, shape: tuple[int, ...], strides: list[Any], has_features: bool
) -> list[list[int]]:
    """Return each axis as its length and its steps: in the totals, the features and each array.

    The tightest axis of x comes first, so that a warp reads together. Where x is broadcast, the
    last array decides.
    """
    axes, row_step = [], request.width
    for axis in reversed(range(len(shape))):
        is_kept, is_features = axis in request.kept_axes, has_features and axis == len(shape) - 1
        axes.append([shape[axis], row_step * is_kept, int(is_features), *strides[axis]])
        row_step *= shape[axis] if is_kept else 1
    merged: list[list[int]] = []
    for length, *steps in sorted(axes, key=lambda axis: abs(axis[3] or axis[-1])):
        if merged and steps == [step * merged[-1][0] for step in merged[-1][1:]]:
            merged[-1][0] *= length
        elif length != 1:
            merged.append([length, *steps])
    return merged


def _divide_shared_memory(
    variant: Variant, request: SinkRequest, tables: tuple[TableFields, ...], like: Variant | None
) -> tuple[Variant, int, bytes]:
    """Give shared memory to the grids, the sink, the records and copies of totals, in turn.

    Return the whole variant, its shared bytes, and the fields of `Job` before `types`.
    """
    is_packed, sink_bytes = bool(variant.types), request.shared_bytes
    grid_bytes = tables[0].shared_grid_bytes * is_packed
    room = SHARED_BYTES - grid_bytes
    sink_bytes *= sink_bytes <= room and (like is None or like.shared_sink)
    record_bytes = sum(table.record_bytes for table in tables)
    record_bytes *= is_packed and record_bytes <= room - sink_bytes
    record_bytes *= like is None or like.shared_tables
    n_copies, sink_at = 1, record_bytes + grid_bytes
    if sink_bytes and variant.fields and variant.operands:
        n_copies = min((room - record_bytes) // sink_bytes, THREADS // 32)
    fields, shared_at = b"", 0
    for table in tables:
        fields += table.fields + _pack_integers(shared_at)
        shared_at += table.record_bytes
    fields += _pack_integers(*request.fields, record_bytes, sink_at, n_copies)
    variant = variant._replace(shared_sink=sink_bytes > 0, shared_tables=record_bytes > 0)
    return variant, sink_at + sink_bytes * n_copies, fields


def _pack_integers(*numbers: int) -> bytes:
    return struct.pack(f"={len(numbers)}Q", *(number % 2**64 for number in numbers))


def make_launcher(
    launch: PackedLaunch, placement: Placement, uploads: list[Upload], most_blocks: int = 2**31
) -> Launcher:
    """Load the kernel, and return the function that launches it. That keeps the uploads alive."""
    variant, _, shared_bytes, fields, request, _ = launch
    driver, kernel, resident_blocks = load_kernel(variant, placement, shared_bytes)
    cuda, most = placement.library.cuda, min(resident_blocks, most_blocks)
    values_a_block = THREADS * 8 if variant.types else THREADS // request.lanes
    n_walked, has_last = len(launch.types), bool(variant.fields or request.fields.n_components)
    form = f"={len(fields)}s2Q{n_walked + has_last}Q"  # The last address is of a table or totals.
    padding = round_up(len(fields) + 8 * (3 + n_walked)) - struct.calcsize(form)
    pack = struct.Struct(f"{form}{padding}x").pack
    assert cuda

    def launcher(addresses: list[int], size: int) -> None:
        device, stream = cuda.stream(placement.device)
        for upload in uploads:
            if stream not in upload.streams:
                cuda.record_stream(upload.array)
                upload.streams.add(stream)
        # A block counts in 32 bits, so it gets fewer than 2**32 values.
        blocks = max(min(-(-size // values_a_block), most), -(-size >> 31))
        for phase in request.phases:
            job = pack(fields, size, phase, *addresses)
            driver.launch(kernel, device, stream, blocks, shared_bytes, job)

    return launcher
