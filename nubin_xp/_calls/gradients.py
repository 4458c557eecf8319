"""The backward pass of look-ups, interpolations and fractions, for a library that takes one.

Nothing is saved but the inputs: the slots are found again, which is quicker than reading them. On
the CPU a kernel then spreads the gradients. Elsewhere, and for a second derivative, arrays do.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays.dtypes import describe
from .._arrays.placement import Placement
from .._arrays.typing import Array, LibraryDType
from .._config import Settings
from .._engines.composed import entries as composed
from .._engines.native import entries as compiled
from .._inputs.column import Column, array_column
from .._jobs.data import Data
from .._jobs.job import Job
from .._jobs.maps import Fraction, Lookup, MapSink
from .._jobs.rebuilt import Template
from .._prepare.binning import Binning
from .._prepare.knots import make_segments
from .entries import entries_at, entry_shape, flat_table, has_kernel, picks_of, placed, real_for
from .routes import execute


def differentiably(job: Job[MapSink]) -> Array:
    """The job's result, with our backward pass if it needs one and can have it."""
    with_backward = job.placement.library.with_backward
    if with_backward is None or not job.has_gradient():
        return _forward(job)
    columns = [*job.columns, *job.sink.operands()]
    if job.out is not None or not all(
        column.placement.is_readable and column.dtype.kind != "c" for column in columns
    ):
        return _forward(job)
    template, arrays = Template.of(job), [column.values for column in columns]
    if not job.sink.is_differentiable_in_x:
        arrays[:-1] = map(job.placement.library.detach, arrays[:-1])
    result = with_backward(
        lambda *arrays: _forward(template.job(arrays)),
        lambda gradient, wanted, *arrays: backward(template.job(arrays), gradient, wanted),
        arrays,
    )
    return _forward(job) if result is None else result


def _forward(job: Job[Any]) -> Array:
    return entries_at(job) if entry_shape(job) else execute(job)


def backward(job: Job[Any], gradient: Array, wanted: Sequence[bool]) -> list[Array | None]:
    """The gradient of each column and then of the table, where it is wanted."""
    placement, xp, n_columns = job.placement, job.placement.xp, len(job.columns)
    live = [column for column, is_wanted in zip(job.columns, wanted, strict=False) if is_wanted]
    real = real_for(placement, *live, *job.sink.operands())
    if gradient.dtype != real:
        gradient = xp.astype(gradient, real)
    results: list[Array | None]
    slopes: Array | None
    if isinstance(job.sink, Fraction):
        results, slopes = [], gradient * 0.5
    else:
        *results, slopes = _through_table(job, gradient, real, (wanted[-1], bool(live)))
    for i in reversed(range(n_columns)):
        result = None
        if wanted[i]:
            assert slopes is not None
            rates = rates_at(job.binnings[i], job.columns[i], real, job.settings)
            result = rates * (slopes[..., i] if job.data.side_by_side else slopes)
            if isinstance(job.sink, Fraction):  # The gradient of a missing value may be NaN.
                result = xp.where(rates == 0, rates, result)
        results.insert(0, result)
    return results


def _through_table(
    job: Job[Any], gradient: Any, real: LibraryDType, wanted: tuple[bool, bool]
) -> tuple[Array | None, Array | None]:
    """The table's gradient, and half that of each fraction."""
    placement, given = job.placement, job.sink.values
    table, library = flat_table(given, real), placement.library
    is_native = 0 not in gradient.shape and has_kernel(
        job.settings, given, array_column(gradient), *job.columns
    )
    picks = picks_of(job, real, differentiably, is_native=is_native)
    if is_native:
        n_threads = compiled.threads_for(gradient, job.settings, placement)
        totals, slopes = compiled.gradients_of(table, picks, gradient, wanted, placement, n_threads)
    else:
        picks = placed(picks, real, job.binnings[0], placement)
        arguments = table, picks, gradient.reshape(*job.shape or (1,), table.shape[1]), library
        totals = composed.table_gradient(*arguments) if wanted[0] else None
        slopes = composed.half_slopes(*arguments).reshape(job.shape) if wanted[1] else None  # type: ignore[attr-defined]
    return None if totals is None else totals.reshape(given.shape), slopes  # type: ignore[attr-defined]


def rates_at(
    binning: Binning, x: Column, real: LibraryDType, settings: Settings | None = None
) -> Array:
    """Twice the derivative of each value's fraction."""
    lookup = binning.cached_at(x.placement, _rates, x.placement, real)
    return execute(Job((binning,), Data([x]), lookup, None, settings))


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
