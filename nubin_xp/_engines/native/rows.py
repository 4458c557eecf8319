"""The kernels for other edges in each row. They broadcast the leading axes themselves."""

from ..._arrays import Array
from ..._inputs.column import Column
from ..._ops import Job
from ..._ops.rowwise import RowInterpolate, RowSearch
from .arguments import allocate_array, buffer_of, threads_for
from .loading import kernels


def _describe_rows(column: Column) -> tuple[object, int]:
    return buffer_of(column.values, column.placement), column.dtype.stored_code


def search_rows(job: Job[RowSearch]) -> Array:
    op, out = job.op, allocate_array(job.shape, job.op.dtype, job.placement)
    edges, x = _describe_rows(op.edges), _describe_rows(job.columns[0])
    target = buffer_of(out, job.placement)
    kernels().search_rows(edges, x, op.side == "right", target, threads_for(job))
    return out


def interpolate_rows(job: Job[RowInterpolate]) -> Array | None:
    """Interpolate each row. Return None if one is in no order, or a double would round."""
    op, (x,) = job.op, job.columns
    dtypes = x.dtype, op.knots.dtype
    if any(d.name == "uint64" for d in dtypes) and any(d.kind == "i" for d in dtypes):
        return None  # The distance between a uint64 and a negative number may need 65 bits.
    out = allocate_array(job.shape, op.dtype, job.placement)
    knots, points, values = map(_describe_rows, (op.knots, x, op.values))
    target, threads = buffer_of(out, job.placement), threads_for(job)
    is_served = kernels().interpolate_rows(
        knots, points, values, op.left, op.right, target, threads
    )
    return out if is_served else None
