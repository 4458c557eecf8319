"""A job as one program, for a library that compiles: JAX is slow to dispatch each step."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._edges.binning import Binning
from ..._inputs.column import Column
from ..._ops.job import Job, Reduce, Route
from ..._ops.rebuilt import Template, arrays_of
from ..._ops.reductions import Reduction

_MOST_PROGRAMS = 64  # For one binning. Each `fill` makes another.


def as_one_program(run: Route, job: Job[Any]) -> Any:
    """``run(job)``, with every array of the job as the argument of a function."""
    library = job.placement.library
    if library.distribute is None:
        return run(job)
    template = Template.of(job)

    def function(*arrays: Array) -> Any:
        return run(template.job(arrays))

    if library.jit and _is_worth_compiling(job):
        programs, key = job.binnings[0].cached(_programs), (run, _key_of(job))
        if len(programs) >= _MOST_PROGRAMS:
            programs.clear()
        function = programs.get(key) or programs.setdefault(key, library.jit(function))
    return library.distribute(function, arrays_of(job), not isinstance(job.op, Reduce))


def _is_worth_compiling(job: Job[Any]) -> bool:
    """Edges and masks are constants of the program, so those of one call would compile in each."""
    if any(binning.n_values is not None for binning in job.binnings):
        return False
    columns = *job.columns, *job.op.operands()
    return not any(column.placement.is_traced or column.mask is not None for column in columns)


def _programs(binning: Binning) -> dict[Hashable, Callable[..., Any]]:
    return {}


def _key_of(job: Job[Any]) -> tuple[Any, ...]:
    def key(field: Any) -> Any:
        if isinstance(field, Column):
            return field.spec
        if isinstance(field, np.ndarray):
            return field.dtype, field.tobytes()
        if isinstance(field, Reduction):
            return type(field), repr(vars(field))
        return repr(field) if isinstance(field, float) else field  # NaN, and the two zeros.

    return job.binnings[1:], job.data.specs, job.settings, type(job.op), *map(key, job.op)
