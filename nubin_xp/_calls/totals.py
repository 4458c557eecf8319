"""Counts and summaries of data that is at hand: their arguments are checked, and a job is run."""

from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays.dtypes import as_integer
from .._inputs.metadata import PLAIN, Metadata
from .._inputs.readers import read_column
from .._jobs.data import Data
from .._jobs.job import Binnings, Job, Reduce
from .._jobs.reductions import Reduction, State, Statistics, count_for
from .columns import moved, read_data, read_operand, read_points
from .results import wrap_state
from .routes import check_dtypes, execute


class Request(NamedTuple):
    """What is to be totalled, apart from the data."""

    binnings: Binnings  # Of a Bins or FeatureBins, or of each axis of a JointBins.
    is_joint: bool = False
    axis: Any = None
    which: tuple[str, ...] | None = None  # The fields of a summary; None asks for a count.

    def read(self, x: Any) -> tuple[Binnings, Data]:
        return read_points(self.binnings, x) if self.is_joint else read_data(self.binnings[0], x)


class Totals(NamedTuple):
    reduction: Reduction
    state: State
    kept: tuple[int, ...]  # The axes that were not counted over, from the end.
    units: tuple[Metadata, Metadata]  # Of the weights and of the values.


def count(binnings: Binnings, data: Data, weights: Any) -> Any:
    """Over all axes, for the drop-ins."""
    return _total(Request(binnings), binnings, data, weights, None).state["total"]


def total(request: Request, x: Any, weights: Any = None, values: Any = None) -> Totals:
    return _total(request, *request.read(x), weights, values)


def _total(request: Request, binnings: Binnings, data: Data, weights: Any, values: Any) -> Totals:
    data, weights, values = read_operands(data, weights, values)
    reduction: Reduction
    if request.which is None:
        reduction = count_for(weights and weights.dtype, data.placement)
    else:
        reduction = Statistics(weights is not None, values is not None, request.which)
    kept = kept_axes(request, binnings, data)
    job = Job(binnings, data, Reduce(reduction, weights, values, kept))
    units = weights.metadata if weights else PLAIN, values.metadata if values else PLAIN
    from_the_end = tuple([axis - len(data.shape) for axis in kept])
    return Totals(reduction, wrap_state(job, execute(job)), from_the_end, units)


def read_operands(data: Data, weights: Any, values: Any) -> tuple[Data, Any, Any]:
    """Both as columns in the data's shape, or None. If one is lazy, the data becomes so."""
    named = {"weights": weights, "values": values}
    given = {name: read_column(v, name) for name, v in named.items() if v is not None}
    for column in given.values():
        if column.placement.is_lazy and column.metadata.result != "computed":
            data = data.with_columns([moved(x, column.placement, "x") for x in data.columns])
    operands = {name: read_operand(data, column, name) for name, column in given.items()}
    return data, operands.get("weights"), operands.get("values")


def kept_axes(request: Request, binnings: Binnings, data: Data) -> tuple[int, ...]:
    """The axes that are not counted over."""
    ndim, axis = len(data.shape), request.axis
    if axis is None:
        return (ndim - 1,) if request.binnings[0].per_feature else ()
    check_dtypes(binnings, data)
    named = [as_integer(number, "axis") for number in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, ndim, "axis")
    return tuple(number for number in range(ndim) if number not in counted)
