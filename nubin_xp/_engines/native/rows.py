"""Other edges in each row, through the kernels. All arrays have the same leading axes."""

from ..._arrays import Array, LibraryDType
from ..._config import Settings
from ..._inputs.column import Column
from ..._ops.maps import Interpolate
from .arguments import buffer_of, threads_for_shape
from .entries import fresh
from .loading import kernels


def _rows(column: Column) -> tuple[object, int]:
    return buffer_of(column.values, column.placement), column.dtype.stored_code


def search(
    edges: Column, x: Column, closed_left: bool, dtype: LibraryDType, settings: Settings
) -> tuple[Array, bool]:
    """The slots, and whether any row of edges ended in NaN."""
    out = fresh(x.shape, dtype, x.placement)
    target, n_threads = (
        buffer_of(out, x.placement),
        threads_for_shape(out.shape, settings, x.placement),
    )
    return out, kernels().search_rows(_rows(edges), _rows(x), closed_left, target, n_threads)


def interpolate(knots: Column, x: Column, op: Interpolate, settings: Settings) -> Array:
    out, inputs = fresh(x.shape, op.dtype, x.placement), (knots, x, op.values)
    target, n_threads = (
        buffer_of(out, x.placement),
        threads_for_shape(out.shape, settings, x.placement),
    )
    edge_rows, x_rows, value_rows = map(_rows, inputs)
    kernels().interpolate_rows(edge_rows, x_rows, value_rows, op.left, op.right, target, n_threads)
    return out
