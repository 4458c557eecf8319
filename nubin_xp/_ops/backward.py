"""The backward pass of look-ups, interpolations and fractions, for a library that takes one.

Only copies of the inputs are saved: finding the slots again is quicker than reading them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._arrays import Array, LibraryDType
from .._inputs.column import Column, array_column
from . import Job, JobTemplate, Primitives, Route, arrays_of
from .blocks import make_slot_finder, slice_block
from .interp import choose_working_dtype, list_constants, make_lines, prepare_tables
from .lookup import Lookup, find_table_rows


class Backward(NamedTuple):
    """Gives the gradients of the table and of x, each of which is None unless it is wanted."""

    forward: Any  # A `Lookup`, an `Interp` or a `Fraction`.
    gradient: Column  # Of the results, in the floats to compute in.
    wants_table: bool
    wants_x: bool

    @property
    def dtype(self) -> LibraryDType:
        return self.gradient.spec.library_dtype

    @property
    def is_differentiable_in_x(self) -> bool:
        return self.forward.is_differentiable_in_x

    def operands(self) -> list[Column]:
        return [*self.forward.operands(), self.gradient]

    def compute(self, job: "Job[Backward]", primitives: Primitives) -> tuple[Any, Any]:
        """Compute both gradients. They have gradients themselves, for a second derivative."""
        if isinstance(self.forward, Lookup):
            rows = find_table_rows(job.with_operation(self.forward), primitives.run)
            return _sum_by_row(job, [(rows, None)]), None
        return _differentiate_interpolation(job, primitives)


def run_with_autograd(job: Job[Any], run: Route) -> Array | None:
    """Run a job with our backward pass attached, or return None if it cannot have one."""
    library, columns = job.placement.library, [*job.columns, *job.op.operands()]
    if library.with_backward is None or job.out is not None:
        return None
    if not all(column.placement.is_readable and column.dtype.kind != "c" for column in columns):
        return None
    template, arrays = JobTemplate.of(job), arrays_of(job)
    if not job.op.is_differentiable_in_x:
        arrays[:-1] = map(library.detach, arrays[:-1])
    return library.with_backward(
        lambda: run(job),
        lambda gradient, wanted, *arrays: backward(template.fill(arrays), gradient, wanted, run),
        arrays,
    )


def backward(
    job: Job[Any], gradient: Any, wanted: Sequence[bool], run: Route
) -> list[Array | None]:
    """Return the gradient of each column and then of the table, where it is wanted."""
    placement, operands = job.placement, job.op.operands()
    live = [i for i in range(len(job.columns)) if wanted[i]]
    dtypes = [column.dtype for column in (*[job.columns[i] for i in live], *operands)]
    real = choose_working_dtype(placement, dtypes)
    column = array_column(placement.xp.astype(gradient, real, copy=False))
    op = Backward(job.op, column, bool(operands) and wanted[-1], bool(live))
    of_table, of_x = run(job.with_operation(op))
    results: list[Array | None] = [None] * len(job.columns)
    for i in live:
        results[i] = of_x[..., i] if job.data.is_frame else of_x
    return results + [of_table] * len(operands)


def _differentiate_interpolation(job: Job[Backward], primitives: Primitives) -> tuple[Any, Any]:
    op, placement, library, xp = job.op, job.placement, job.placement.library, job.placement.xp
    forward = job.with_operation(op.forward)
    (table, entries), x = prepare_tables(forward), slice_block(job.columns[0].values, ())
    slots = make_slot_finder(forward, primitives.finder, "own")(())
    indices, share, bounds = table.find_pieces(x, slots, placement)
    pieces, of_table, of_x = table.take_pieces(indices, library), None, None
    if op.wants_table:
        is_constant = pieces.is_missing
        for is_there, _ in list_constants(pieces, op.forward):
            is_constant = is_constant | is_there
        share = xp.where(pieces.near == pieces.far, 0.0, xp.astype(share, op.dtype) * 0.5)
        near, far = (xp.where(is_constant, entries.shape[0], at) for at in pieces[:2])
        of_table = _sum_by_row(job, [(near, 1 - share), (far, share)])
    if op.wants_x:
        rises = make_lines(entries, pieces, op.forward, library).rise * op.gradient.values
        length = math.prod(forward.entry_shape)
        slopes = xp.sum(xp.reshape(rises, (*x.shape, length)), axis=-1) / xp.abs(bounds.half_width)
        slopes = slopes if bounds.scale is None else slopes * bounds.scale
        # The gradient of a missing value may be NaN, and must not reach x.
        slopes = xp.where(pieces.near == pieces.far, 0.0, slopes)
        of_x = xp.reshape(xp.where(pieces.near > pieces.far, -slopes, slopes), job.shape)
    return of_table, of_x


def _sum_by_row(job: Job[Backward], terms: list[tuple[Array, Array | None]]) -> Array:
    """Add the gradient of each result to a row of the table's, for each pair of rows and weights.

    The gradients of constants go to the row after the last, which is dropped.
    """
    library, xp, shape = job.placement.library, job.placement.xp, job.op.forward.values.shape
    n_values, length = math.prod(job.shape), math.prod(shape[1:])
    gradients = xp.reshape(job.op.gradient.values, (n_values, length))
    totals = library.zeros((shape[0] + 1, length), job.op.dtype, job.placement.device)
    for rows, weights in terms:
        part = gradients if weights is None else gradients * xp.reshape(weights, (n_values, 1))
        totals = library.scatter(totals, xp.reshape(rows, (n_values,)), part, "add")
    return xp.reshape(totals[: shape[0], :], shape)
