"""Counts and summaries: each checks its arguments, makes a job, and has it executed."""

from typing import Any

from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays.dtypes import as_integer
from .._engines.native.entry import compiled_entry
from .._jobs.data import Data
from .._jobs.job import Binnings, Job, Reduce
from .._jobs.reductions import State, Statistics, count_for
from .._prepare.binning import Binning
from .columns import read_data, read_operand
from .results import wrap_state
from .routes import check_dtypes, execute


def count_prepared(binning: Binning, x: Any, weights: Any, axis: Any) -> Any:
    if axis is None and (totals := compiled_entry().count(binning, x, weights)) is not None:
        return totals
    return count(*read_data(binning, x), weights, axis, by_feature=binning.per_feature)


def count(
    binnings: Binnings,
    data: Data,
    weights: Any = None,
    axis: Any = None,
    *,
    by_feature: bool = False,
) -> Any:
    weights = None if weights is None else read_operand(data, weights, "weights")
    reduction = count_for(weights and weights.dtype, data.placement)
    sink = Reduce(reduction, weights, None, _kept_axes(binnings, data, axis, by_feature))
    return _reduced(Job(binnings, data, sink))["total"]


def summarize(
    binnings: Binnings,
    data: Data,
    values: Any,
    weights: Any,
    axis: Any,
    *,
    by_feature: bool = False,
) -> tuple[Statistics, State]:
    weights = None if weights is None else read_operand(data, weights, "weights")
    values = None if values is None else read_operand(data, values, "values")
    reduction = Statistics(weights is not None, values is not None)
    sink = Reduce(reduction, weights, values, _kept_axes(binnings, data, axis, by_feature))
    return reduction, _reduced(Job(binnings, data, sink))


def _reduced(job: Job[Reduce]) -> State:
    return wrap_state(job, execute(job))


def _kept_axes(binnings: Binnings, data: Data, axis: Any, by_feature: bool) -> tuple[int, ...]:
    """The axes that are not counted over."""
    ndim = len(data.shape)
    if axis is None:
        return (ndim - 1,) if by_feature else ()
    check_dtypes(binnings, data)
    named = [as_integer(number, "axis") for number in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, ndim, "axis")
    return tuple(number for number in range(ndim) if number not in counted)
