"""Each value's entry of a table, which holds a number or an array for each slot."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, HostArray, LibraryDType
from .._arrays.dtypes import describe, stored_bits
from .._arrays.placement import Placement, assign, is_packed
from .._edges.binning import Binning, Binnings
from .._inputs.column import Column, array_column, host_column
from .._pairing.alignment import convert_option
from .._pairing.data import Data
from .._pairing.outputs import validate_table_out
from .._pairing.value_tables import Values, move_table, validate_entry
from . import Finder, Job, Missing, Primitives, Route
from .blocks import Block, ByBlock, make_slot_finder, map_blocks, place_starts
from .index import Index


class Lookup(NamedTuple):
    """Writes each slot's entry of `values`, whose first axis has a start for each feature."""

    values: Column
    starts: HostArray | None
    fill: HostArray | None  # The entry of a missing value. With None it takes the last slot's.
    missing_error: str | None = None

    @property
    def dtype(self) -> LibraryDType:
        return self.values.spec.library_dtype

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def is_differentiable_in_x(self) -> bool:
        return False

    def operands(self) -> list[Column]:
        return [self.values]

    def compute(self, job: "Job[Lookup]", primitives: Primitives) -> Array:
        if not self.entry_shape:
            return map_blocks(job, _look_up_numbers(job, primitives.finder), primitives.block_size)
        if has_integer_sized_entries(job):
            return _look_up_as_integers(job, primitives.run)
        return _look_up_vectors(job, primitives.run)


def lookup_job(
    binnings: Binnings, data: Data, values: Values, fill: Any = None, out: Any = None
) -> Job[Lookup]:
    """Check the options of `lookup`."""
    target = validate_table_out(data, values, out)
    table = move_table(data.placement, values.flat, None if out is None else out.dtype)
    entry, error = resolve_fill(convert_option(fill, values.given, "fill"), table)
    return Job(binnings, data, Lookup(table, values.starts, entry, error), target)


def resolve_fill(fill: Any, table: Column) -> tuple[HostArray | None, str | None]:
    """Return the entry of a missing value, and the error to raise for one if it can have none."""
    if isinstance(fill, str) and fill == "last":
        return None, None
    if fill is None and table.dtype.kind not in "fc":
        return None, (
            f"a table of {table.dtype.name} has no NaN for it; pass an entry as fill, a float "
            'table, or fill="last" to give it the entry of the last slot'
        )
    return validate_entry(math.nan if fill is None else fill, table), None


def index_as_lookup(job: Job[Index]) -> Job[Lookup]:
    """Make a job for a code of missing values that is too wide for an engine's 32-bit slots."""
    host = describe(job.op.dtype).host
    slots = move_table(job.placement, host_column(np.arange(job.width, dtype=host)), job.op.dtype)
    return job.with_operation(Lookup(slots, None, np.array(job.op.missing, host)), job.out)


def _look_up_numbers(job: Job[Lookup], finder: Finder) -> ByBlock:
    op, placement, xp = job.op, job.placement, job.placement.xp
    table, starts, fill_at = op.values.values, place_starts(job, op.starts), op.values.shape[0]
    missing: Missing = "last"
    if op.fill is not None:
        # Unlike a copy from the host, `full` makes no device wait.
        last = placement.library.full((1,), op.fill.item(), table.dtype, placement.device)
        table = xp.astype(xp.concat([table, last]), table.dtype, copy=False)
        missing = fill_at if starts is None else -1
    slots = make_slot_finder(job, finder, missing)

    def look_up(block: Block) -> Array:
        unshifted = positions = slots(block)
        if starts is not None:
            positions = unshifted + starts
            if op.fill is not None:
                positions = xp.where(unshifted < 0, xp.full_like(positions, fill_at), positions)
        return placement.library.take(table, positions)

    return look_up


def find_lookup_slots(
    job: Job[Lookup], run: Route, dtype: LibraryDType, out: Array | None = None
) -> Array:
    """Find the slots through `run`, in this integer dtype. A value that takes `fill` gets -1."""
    index = Index(dtype, "last" if job.op.fill is None else -1, None, job.missing_error)
    return run(job.with_operation(index, out))


def find_table_rows(job: Job[Lookup], run: Route) -> Array:
    """Find each value's row of the table. That of `fill` is the one after the last."""
    op, slots = job.op, find_lookup_slots(job, run, job.placement.index_dtype)
    rows = slots if (starts := place_starts(job, op.starts)) is None else slots + starts
    return rows if op.fill is None else job.placement.xp.where(slots < 0, op.values.shape[0], rows)


def _look_up_vectors(job: Job[Lookup], run: Route) -> Array:
    op, placement, xp, table = job.op, job.placement, job.placement.xp, job.op.values.values
    if op.fill is not None:  # It is cached on the device, since a copy might make that wait.
        fill = job.binnings[0].cached_on(
            placement, _put, placement, op.fill.tobytes(), op.fill.dtype
        )
        last = xp.reshape(xp.astype(fill, op.dtype, copy=False), (1, *op.entry_shape))
        table = xp.astype(xp.concat([table, last]), op.dtype, copy=False)
    return job.write_to_out(placement.library.take(table, find_table_rows(job, run)))


def _put(binning: Binning, placement: Placement, data: bytes, dtype: Any) -> Array:
    return placement.put(np.frombuffer(data, dtype))


def has_integer_sized_entries(job: Job[Lookup]) -> bool:
    """Return whether each entry, like a colour of 4 bytes, can be looked up as one integer."""
    table, library = job.op.values, job.placement.library
    if math.prod(job.entry_shape) * table.dtype.itemsize not in (2, 4, 8) or 0 in job.shape:
        return False
    if not (job.placement.has_memory and table.placement.has_memory and library.span):
        return False
    return library.has_bit_view() and not (table.carries_gradient() or table.dtype.kind == "c")


def _look_up_as_integers(job: Job[Lookup], run: Route) -> Array:
    op, placement, table = job.op, job.placement, job.op.values
    n_bytes = math.prod(op.entry_shape) * table.dtype.itemsize
    integer, out, fill = placement.dtype(f"int{8 * n_bytes}"), None, None

    def as_integers(array: Any, shape: tuple[int, ...]) -> Array:
        return array.reshape(-1).view(integer).reshape(shape)

    packed: Any = placement.library.empty(table.shape, op.dtype, placement.device, False)
    assign(packed, (), table.values, placement)
    if op.fill is not None:
        bits = stored_bits(op.fill, table.dtype).reshape(-1)
        fill = (bits.byteswap() if table.dtype.swapped else bits).view(f"i{n_bytes}")[0, ...]
    if job.out is not None and is_packed(job.out, placement, n_bytes):
        out = as_integers(job.out, job.shape)
    integers = array_column(as_integers(packed, table.shape[:1]))
    result = run(job.with_operation(op._replace(values=integers, fill=fill), out))
    if out is not None:
        assert job.out is not None
        return job.out
    return job.write_to_out(result[..., None].view(op.dtype).reshape(*job.shape, *op.entry_shape))
