"""The backward pass of look-ups, interpolations and fractions, for a library that takes one.

Only copies of the inputs are saved: finding the slots again is quicker than reading them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import describe
from .._arrays.library import Library
from .._arrays.placement import Placement
from .._edges.binning import Binning
from .._edges.segments import make_segments
from .._inputs.column import Column, array_column
from . import Job, JobTemplate, Primitives, Route, arrays_of
from .interp import (
    Fraction,
    Interpolate,
    _constants,
    _half_rise,
    _neighbours,
    unclamped_fraction,
    widest_real,
    with_fractions,
)
from .lookup import GatherIndices, Lookup, find_entries, flat_table, place_indices


class Backward(NamedTuple):
    """Gives the gradients of the table and of x, each of which is None unless it is wanted."""

    forward: Any  # A `Lookup`, an `Interpolate` or a `Fraction`.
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
        """The results have gradients themselves, for a second derivative."""
        placement, xp, real, run = job.placement, job.placement.xp, self.dtype, primitives.run
        forward, gradient = job.with_operation(self.forward), self.gradient.values
        if isinstance(self.forward, Fraction):
            rates = rates_at(job, real, run)  # The gradient of a missing value may be NaN.
            return None, xp.where(rates == 0, rates, rates * gradient * 0.5)
        indices = find_entries(forward, run, placement.index_dtype)
        if isinstance(self.forward, Interpolate):
            fractions = run(job.with_operation(unclamped_fraction(real)))
            indices = with_fractions(indices, self.forward, fractions)
        table = flat_table(self.forward.values, real)
        rows = xp.reshape(gradient, (*(job.shape or (1,)), table.shape[1]))
        arguments = table, place_indices(indices, job, real), rows, placement.library
        of_table = of_x = None
        if self.wants_table:
            of_table = xp.reshape(table_gradient(*arguments), self.forward.values.shape)
        if self.wants_x:
            of_x = xp.reshape(half_slopes(*arguments), job.shape) * rates_at(job, real, run)
        return of_table, of_x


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
    real = widest_real(placement, *[job.columns[i] for i in live], *operands)
    column = array_column(placement.xp.astype(gradient, real, copy=False))
    op = Backward(job.op, column, bool(operands) and wanted[-1], bool(live))
    of_table, of_x = run(job.with_operation(op))
    results: list[Array | None] = [None] * len(job.columns)
    for i in live:
        results[i] = of_x[..., i] if job.data.is_frame else of_x
    return results + [of_table] * len(operands)


def rates_at(job: Job[Any], real: LibraryDType, run: Route) -> Array:
    """Return twice the derivative of each value's fraction."""
    placement = job.placement
    return run(job.with_operation(job.binnings[0].cached_on(placement, _rates, placement, real)))


def table_gradient(
    table: Array, indices: GatherIndices, gradients: Array, library: Library
) -> Array:
    xp, n_entries, is_constant = library.xp, table.shape[0], indices.slots < 0
    parts = [(indices.slots + indices.starts, gradients)]
    if indices.fractions is not None:
        for is_there, _ in _constants(indices):
            is_constant = is_constant | is_there
        share = xp.where(
            xp.isnan(indices.fractions), xp.zeros_like(indices.fractions), indices.fractions
        )
        shares = (1 - share)[..., None] * gradients, share[..., None] * gradients
        parts = list(zip(_neighbours(indices, xp), shares, strict=True))
    # The gradients of constants go to one more row, which is dropped.
    totals = library.zeros((n_entries + 1, table.shape[1]), table.dtype, library.device_of(table))
    for rows, part in parts:
        rows = xp.reshape(xp.where(is_constant, xp.full_like(rows, n_entries), rows), (-1,))
        totals = library.scatter(totals, rows, part.reshape(-1, table.shape[1]), "add")  # type: ignore[attr-defined]
    return totals[:n_entries, :]


def half_slopes(table: Array, indices: GatherIndices, gradients: Array, library: Library) -> Array:
    """Half the gradient of each fraction."""
    xp, (lower, upper) = library.xp, _neighbours(indices, library.xp)
    half_rise, _ = _half_rise(library.take(table, lower), library.take(table, upper), xp)
    slopes = xp.sum(half_rise * gradients, axis=-1)
    return xp.where(lower < upper, slopes, xp.zeros_like(slopes))


def half_width_rates(binning: Binning, dtype: Any) -> Any:
    """For each slot, how many half segments one unit of x is. Outside the edges it is none."""
    wide = np.dtype(np.float64)
    segments = make_segments(binning.edges, wide, wide)
    with np.errstate(all="ignore"):
        rates = (segments.scale / (segments.width / 2)).astype(dtype)
    return np.where(np.isfinite(rates), rates, 0)


def _rates(binning: Binning, placement: Placement, real: LibraryDType) -> Lookup:
    rates = half_width_rates(binning, describe(real).host)
    starts = binning.starts(1)[:-1] if binning.per_feature else None
    table = Column(placement.put(rates), placement.spec(real))
    return Lookup(table, starts, np.zeros((), rates.dtype))
