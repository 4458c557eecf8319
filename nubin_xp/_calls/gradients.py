"""The backward pass of look-ups, interpolations and fractions, for a library that takes one.

Only copies of the inputs are saved: finding the slots again is quicker than reading them. On the
CPU one kernel does all. Elsewhere, and for a second derivative, array operations follow them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, LibraryDType
from .._arrays.dtypes import describe
from .._arrays.placement import Placement
from .._config import Settings
from .._edges.binning import Binning, Binnings
from .._edges.segments import make_segments
from .._engines.composed import entries as composed
from .._engines.native import entries as compiled
from .._inputs.column import Column, array_column
from .._ops.job import Job
from .._ops.maps import Lookup, MapOperation
from .._ops.rebuilt import Template
from .._pairing.data import Data
from .entries import entries_at, entry_shape, flat_table, has_kernel, picks_of, placed, real_for
from .routes import execute


def run_with_autograd(job: Job[MapOperation]) -> Array:
    """The job's result, with our backward pass if it needs one and can have it."""
    with_backward = job.placement.library.with_backward
    if with_backward is None or not job.has_gradient():
        return _forward(job)
    columns = [*job.columns, *job.op.operands()]
    if job.out is not None or not all(
        column.placement.is_readable and column.dtype.kind != "c" for column in columns
    ):
        return _forward(job)
    template, arrays = Template.of(job), [column.values for column in columns]
    if not job.op.is_differentiable_in_x:
        arrays[:-1] = map(job.placement.library.detach, arrays[:-1])
    result = with_backward(
        lambda: _forward(job),
        lambda gradient, wanted, *arrays: backward(template.job(arrays), gradient, wanted),
        arrays,
    )
    return _forward(job) if result is None else result


def _forward(job: Job[Any]) -> Array:
    return entries_at(job) if entry_shape(job) else execute(job)


def backward(job: Job[Any], gradient: Any, wanted: Sequence[bool]) -> list[Array | None]:
    """The gradient of each column and then of the table, where it is wanted."""
    placement, operands = job.placement, job.op.operands()
    live = [i for i in range(len(job.columns)) if wanted[i]]
    real = real_for(placement, *[job.columns[i] for i in live], *operands)
    gradient = _cast(gradient, real, placement)
    of_x: Any
    if not operands:
        rates = _rates_of(job, real)  # The gradient of a missing value may be NaN.
        of_table, of_x = None, placement.xp.where(rates == 0, rates, rates * gradient * 0.5)
    elif _is_for_kernel(job, gradient):
        table = _cast(operands[0].values, real, placement)
        of_table, of_x = compiled.spread(job, table, gradient, (wanted[-1], bool(live)))
    else:
        of_table, of_x = _by_arrays(job, gradient, real, (wanted[-1], bool(live)))
    results: list[Array | None] = [None] * len(job.columns)
    for i in live:
        results[i] = of_x[..., i] if job.data.is_frame else of_x
    return results + [of_table] * len(operands)


def _cast(array: Array, dtype: LibraryDType, placement: Placement) -> Array:
    return array if array.dtype == dtype else placement.xp.astype(array, dtype)


def _is_for_kernel(job: Job[Any], gradient: Array) -> bool:
    columns = job.op.values, array_column(gradient), *job.columns
    return (
        0 not in gradient.shape and has_kernel(job.settings, *columns) and compiled.can_spread(job)
    )


def _by_arrays(
    job: Job[Any], gradient: Any, real: LibraryDType, wanted: tuple[bool, bool]
) -> tuple[Array | None, Array | None]:
    """The gradients of the table and of x, which have gradients themselves."""
    placement, given = job.placement, job.op.values
    table, indices = (
        flat_table(given, real),
        picks_of(job, real, run_with_autograd, is_native=False),
    )
    indices, xp = placed(indices, real, job.binnings[0], placement), placement.xp
    rows = xp.reshape(gradient, (*(job.shape or (1,)), table.shape[1]))
    arguments, of_table, of_x = (table, indices, rows, placement.library), None, None
    if wanted[0]:
        of_table = xp.reshape(composed.table_gradient(*arguments), given.shape)
    if wanted[1]:
        of_x = xp.reshape(composed.half_slopes(*arguments), job.shape) * _rates_of(job, real)
    return of_table, of_x


def _rates_of(job: Job[Any], real: LibraryDType) -> Array:
    return rates_at(job.binnings, job.data, real, job.settings)


def rates_at(
    binnings: Binnings, data: Data, real: LibraryDType, settings: Settings | None = None
) -> Array:
    """Twice the derivative of each value's fraction."""
    placement, rates = data.placement, []
    for binning, x in zip(binnings, data.columns, strict=True):
        lookup = binning.cached_on(placement, _rates, placement, real)
        rates.append(execute(Job((binning,), Data([x]), lookup, None, settings)))
    return placement.xp.stack(rates, axis=-1) if data.is_frame else rates[0]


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
