"""Calls the kernels that write a number for each value."""

from typing import Any

from ..._arrays import Array, LibraryDType
from ..._arrays.dtypes import stored_bits
from ..._arrays.placement import ArraySpec
from ..._config import Settings
from ..._edges.binning import Binning
from ..._inputs.column import Column
from ..._ops import FindSlots, Job, Missing
from ..._ops.index import Index
from ..._ops.interp import Fraction, Interp, Locate
from ..._ops.lookup import Lookup
from ..._ops.missing import reject_missing
from ..._pairing.data import Data
from .arguments import advise_huge_pages_for, buffer_of, columns_of, operand_of, threads_for
from .loading import kernels


def make_finder(
    binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings
) -> FindSlots:
    """Make the function that finds slots for the operations that have no kernel of their own."""
    op = Index(spec.placement.index_dtype, missing)
    return lambda x, mask: index(Job((binning,), Data([Column(x, spec, mask)]), op, None, settings))


def get_or_allocate_output(job: Job[Any]) -> Array:
    """Return the job's `out`, or else a new array for its results."""
    return allocate_result(job, job.op.dtype) if job.out is None else job.out


def allocate_result(job: Job[Any], dtype: LibraryDType) -> Array:
    """Make an array in the job's shape, in the layout that is quickest to write."""
    placement, library = job.placement, job.placement.library
    if job.data.is_frame or len(job.columns) > 1:
        by_column = job.data.is_frame and len(job.shape) == 2
        out = library.empty(job.shape, dtype, placement.device, by_column)
    else:
        out = library.empty_like(job.columns[0].values, dtype)
    advise_huge_pages_for(out, placement)
    return out


def index(job: Job[Index]) -> Array:
    op, out = job.op, get_or_allocate_output(job)
    target, is_frame = buffer_of(out, job.placement), job.data.is_frame
    has_missing = kernels().index(
        columns_of(job), is_frame, target, op.missing, op.starts, threads_for(job)
    )
    if has_missing and op.missing_error:
        reject_missing(job)
    return out


def lookup(job: Job[Lookup]) -> Array:
    op, out = job.op, get_or_allocate_output(job)
    fill = None if op.fill is None else stored_bits(op.fill, op.values.dtype)
    target, values = buffer_of(out, job.placement), buffer_of(op.values.values, job.placement)
    has_missing = kernels().lookup(
        columns_of(job), job.data.is_frame, target, values, op.starts, fill, threads_for(job)
    )
    if has_missing and op.missing_error:
        reject_missing(job)
    return out


def interpolate(job: Job[Interp] | Job[Fraction]) -> Array | None:
    """Run the job, or return None if the kernel cannot subtract its edges from x exactly."""
    op, columns = job.op, columns_of(job)
    if not columns[0][0].can_interpolate():
        return None
    out, ends = get_or_allocate_output(job), (op.left, op.right, op.fill)
    target = buffer_of(out, job.placement)
    values = operand_of(op.values) if isinstance(op, Interp) else None
    kernels().interpolate(columns, target, values, op.starts, *ends, threads_for(job))
    return out


def locate(job: Job[Locate]) -> tuple[Array, Array] | None:
    """Write the segments and fractions in one pass, or decline as `interpolate` does."""
    columns, placement = columns_of(job), job.placement
    if not columns[0][0].can_interpolate():
        return None
    segments, fractions = allocate_result(job, placement.index_dtype), get_or_allocate_output(job)
    buffers = buffer_of(segments, placement), buffer_of(fractions, placement)
    kernels().locate(columns, *buffers, threads_for(job))
    return segments, fractions
