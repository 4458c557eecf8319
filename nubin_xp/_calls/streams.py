"""Counts and summaries of data that may be an Arrow stream or a Dask frame: a batch at a time."""

import itertools
import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays.placement import HOST
from .._config import Settings, config, settings
from .._inputs.batches import in_step, is_stream
from .._inputs.dask_reader import is_dask_frame
from .._ops.reductions import merge_all
from .add_to import add_totals, check_totals
from .splitting import ROWS_PER_SLOT
from .totals import Request, Totals, total

Arguments = dict[str, Any]  # By the names that errors give them.
_FAN_IN = 8


def total_of_any(request: Request, x: Any, weights: Any, values: Any, add_to: Any = None) -> Totals:
    is_tuple = request.is_joint and isinstance(x, tuple)
    arguments = {f"x[{i}]": part for i, part in enumerate(x)} if is_tuple else {"x": x}
    if not any(is_stream(part, name) for name, part in arguments.items()):
        return total(request, x, weights, values, add_to)
    operands = {"weights": weights, "values": values}
    arguments |= {name: operand for name, operand in operands.items() if operand is not None}
    if any(hasattr(a, "__dask_graph__") and not is_dask_frame(a) for a in arguments.values()):
        return total(request, x, weights, values, add_to)  # A lazy array makes the result lazy.
    totals = _by_partitions(request, arguments) or _by_batches(request, arguments)
    if add_to is None:
        return totals
    check_totals(add_to, totals.state["total"].shape, totals.state["total"].dtype, HOST)
    add_totals(add_to, totals.reduction, totals.state)  # Only now, since a stream may fail.
    return totals._replace(state={"total": add_to})


def _of_batch(request: Request, batch: Arguments, row_axis: int) -> tuple[Totals, int]:
    """Its totals, and the axis of those that has its rows, or -1 if they are counted over."""
    weights, values = batch.pop("weights", None), batch.pop("values", None)
    totals = total(request, batch["x"] if "x" in batch else tuple(batch.values()), weights, values)
    batch.clear()  # Its memory is free before the next one is read.
    return totals, totals.kept_axes.index(row_axis) if row_axis in totals.kept_axes else -1


def _merged(parts: Iterable[tuple[Totals, int]]) -> tuple[Totals, int]:
    parts = iter(parts)
    first, axis = next(parts)
    states = (totals.state for totals, _ in parts)
    if axis < 0:
        state = merge_all(first.reduction, itertools.chain([first.state], states), HOST)
    else:
        rows: list[Any] = [first.state, *states]
        state = {name: np.concatenate([row[name] for row in rows], axis) for name in first.state}
    return first._replace(state=state), axis


def _by_batches(request: Request, arguments: Arguments) -> Totals:
    least = ROWS_PER_SLOT * math.prod(binning.width for binning in request.binnings)
    batches = in_step(arguments, least, "x" if request.is_joint else None)
    return _merged(_of_batch(request, *batch) for batch in batches)[0]


def _by_partitions(request: Request, arguments: Arguments) -> Totals | None:
    """As one graph, so that shared work is done once. None unless the partitions pair up."""
    if not all(is_dask_frame(a) or isinstance(a, numbers.Number) for a in arguments.values()):
        return None
    frames = {name: a.to_delayed() for name, a in arguments.items() if is_dask_frame(a)}
    if len(lengths := set(map(len, frames.values()))) > 1:
        return None
    delayed, given = sys.modules["dask"].delayed, settings()
    # Dask runs a task on each core already.
    task = delayed((request, Settings(given.engine, given.threads or 1)), traverse=False)
    parts = [
        delayed(_of_partition)(task, arguments | {name: row[i] for name, row in frames.items()})
        for i in range(lengths.pop())
    ]
    return (merged := tree_of(parts, _merged_if_paired).compute()) and merged[0]


def tree_of(parts: list[Any], merge: Any) -> Any:
    """One delayed result, from `merge` of a few delayed parts at a time, in their order."""
    merge = sys.modules["dask"].delayed(merge)
    while len(parts) > 1:
        parts = [merge(parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _of_partition(task: tuple[Request, Settings], batch: Arguments) -> tuple[Totals, int] | None:
    request = task[0]
    frames: Arguments = {n: a for n, a in batch.items() if not isinstance(a, numbers.Number)}
    ndims = {part.ndim - (request.is_joint and n == "x") for n, part in frames.items()}
    if len(set(map(len, frames.values()))) > 1 or len(ndims) > 1:
        return None
    with config(engine=task[1].engine, threads=task[1].threads):  # type: ignore[arg-type]
        return _of_batch(request, dict(batch), -ndims.pop())


def _merged_if_paired(parts: list[Any]) -> tuple[Totals, int] | None:
    return None if None in parts else _merged(parts)
