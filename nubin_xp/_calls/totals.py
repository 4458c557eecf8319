"""Counts and summaries of data that is at hand: their arguments are checked, and a job is run."""

from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays.dtypes import as_integer
from .._edges.binning import Binnings
from .._inputs.column import PLAIN, Column, Metadata
from .._inputs.frame import Frame
from .._inputs.readers import read, read_column
from .._ops.job import Job, Reduce
from .._ops.reductions import Reduction, State, Statistics, count_for
from .._pairing.data import Data, broadcast_data, move_column, read_data, read_operand, read_points
from .add_to import add_totals, validate_totals
from .results import wrap_state
from .routes import check_dtypes, execute


class Request(NamedTuple):
    """What is to be totalled, apart from the data."""

    binnings: Binnings  # Of a Bins or FeatureBins, or of each axis of a JointBins.
    is_joint: bool = False
    axis: Any = None
    which: tuple[str, ...] | None = None  # The fields of a summary; None asks for a count.
    counts_missing: bool = False

    def read(self, x: Any) -> tuple[Binnings, Data]:
        return read_points(self.binnings, x) if self.is_joint else read_data(self.binnings[0], x)


class Totals(NamedTuple):
    reduction: Reduction
    state: State
    kept_axes: tuple[int, ...]  # The axes that were not counted over, from the end.
    units: tuple[Metadata, Metadata]  # Of the weights and of the values.


def count(binnings: Binnings, data: Data, weights: Any) -> Any:
    """Over all axes, for the drop-ins."""
    job, _ = job_for(Request(binnings), binnings, data, weights, None)
    return wrap_state(job, execute(job))["total"]


def total(
    request: Request, x: Any, weights: Any = None, values: Any = None, add_to: Any = None
) -> Totals:
    job, units = job_for(request, *request.read(x), weights, values)
    kept_axes = tuple([axis - len(job.shape) for axis in job.op.kept_axes])
    if add_to is None:
        return Totals(job.op.reduction, wrap_state(job, execute(job)), kept_axes, units)
    job.out = validate_totals(job, add_to)
    state = execute(job)
    if state["total"] is not job.out:
        add_totals(add_to, job.op.reduction, wrap_state(job, state))
    elif job.placement.library.note_write:
        job.placement.library.note_write(add_to)
    return Totals(job.op.reduction, {"total": add_to}, kept_axes, units)


def job_for(
    request: Request, binnings: Binnings, data: Data, weights: Any, values: Any
) -> tuple[Job[Reduce], tuple[Metadata, Metadata]]:
    """The job, and the metadata of the weights and of the values."""
    named = {"weights": weights, "values": values}
    sources = {name: read(v, name) for name, v in named.items() if v is not None}
    given = {name: read_column(source, name) for name, source in sources.items()}
    for name, column in given.items():
        if type(sources[name]) is Frame or data.names or data.columns[0].row_labels is not None:
            _check_not_crossed(data.shape, column.shape, name)
        if column.placement.is_lazy and column.metadata.result != "computed":
            data = data.with_columns([move_column(x, column.placement, "x") for x in data.columns])
    # Named dimensions are aligned with x's instead, and features have no axis to spare.
    shapes = [column.shape for column in given.values() if not _are_named(column, data)]
    is_fixed = not shapes or request.binnings[0].per_feature
    data, broadcast_axes = (data, ()) if is_fixed else broadcast_data(data, shapes)
    operands = {name: read_operand(data, column, name) for name, column in given.items()}
    weights, values = operands.get("weights"), operands.get("values")
    reduction: Reduction
    if request.which is None:
        reduction = count_for(weights and weights.dtype, data.placement)
    else:
        reduction = Statistics(weights is not None, values is not None, request.which)
    kept_axes = _kept_axes(request, binnings, data)
    op = Reduce(reduction, weights, values, kept_axes, request.counts_missing, broadcast_axes)
    units = weights.metadata if weights else PLAIN, values.metadata if values else PLAIN
    return Job(binnings, data, op), units


def _check_not_crossed(x: tuple[int, ...], operand: tuple[int, ...], argument: str) -> None:
    """A column and a frame of one column would broadcast into all pairs of their rows."""
    if x[:1] != (1,) and (operand == (*x, 1) or x == (*operand, 1)) and len(x + operand) == 3:
        raise ValueError(
            f"{argument} of shape {operand} do not broadcast to x's shape {x} row by row; "
            "pass both as columns, or both as frames"
        )


def _are_named(operand: Column, data: Data) -> bool:
    return operand.metadata.dims is not None and any(x.metadata.dims for x in data.columns)


def _kept_axes(request: Request, binnings: Binnings, data: Data) -> tuple[int, ...]:
    """The axes that are not counted over."""
    ndim, axis = len(data.shape), request.axis
    if axis is None:
        return (ndim - 1,) if request.binnings[0].per_feature else ()
    check_dtypes(binnings, data)
    named = [as_integer(number, "axis") for number in (axis if isinstance(axis, tuple) else [axis])]
    counted = normalize_axis_tuple(named, ndim, "axis")
    return tuple(number for number in range(ndim) if number not in counted)
