"""Runs the array API code of an operation on an engine's slots.

Shapes and the number of steps never depend on the values, so this runs on a device or under a JIT
with no host sync. JAX is slow to dispatch each step, so there a job becomes one compiled program.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .._arrays import Array
from .._edges.binning import Binning
from .._inputs.column import Column
from .._ops import (
    Finder,
    Job,
    JobTemplate,
    Primitives,
    Reduce,
    Route,
    Signature,
    arrays_of,
    broadcast_job,
)

_MOST_PROGRAMS = 64  # For one binning. Each `fill` makes another.
_programs_without_bins: dict[Hashable, Callable[..., Any]] = {}


def make_composed_route(signature: Signature, finder: Finder, run: Route) -> Route:
    """Return the route that uses no kernel of its own. `run` serves the jobs that it is made of."""
    placement, specs = signature.placement, (*signature.specs, *signature.operands)
    is_plain = placement.place == "cpu" and not any(spec.placement.is_traced for spec in specs)
    block_size = placement.library.chunk_size if is_plain and not signature.has_gradient else None
    primitives = Primitives(finder, block_size, run)

    def compute(job: Job[Any]) -> Any:
        with np.errstate(all="ignore"):
            return job.op.compute(job, primitives)

    if placement.library.compiler is None:
        return compute
    return functools.partial(_run_as_one_program, compute)


def _run_as_one_program(run: Route, job: Job[Any]) -> Any:
    """Return ``run(job)``, with every array of the job as the argument of a function."""
    library, template = job.placement.library, JobTemplate.of(job)
    assert library.compiler

    def function(*arrays: Array) -> Any:
        return run(broadcast_job(template.fill(arrays)))

    if _is_worth_compiling(job):
        programs = (
            job.binnings[0].cached(_make_program_cache) if job.binnings else _programs_without_bins
        )
        if len(programs) >= _MOST_PROGRAMS:
            programs.clear()
        key = run, job.binnings[1:], job.data.specs, job.settings, *map(_as_key, job.op)
        function = programs.get(key) or programs.setdefault(key, library.compiler.jit(function))
    return library.compiler.distribute(function, arrays_of(job), not isinstance(job.op, Reduce))


def _is_worth_compiling(job: Job[Any]) -> bool:
    """Return whether a program could be reused. Its edges and masks are constants."""
    columns = *job.columns, *job.op.operands()
    if any(column.mask is not None for column in columns):
        return False
    if any(binning.n_values is not None for binning in job.binnings):
        return False
    return not (job.binnings and any(column.placement.is_traced for column in columns))


def _make_program_cache(binning: Binning) -> dict[Hashable, Callable[..., Any]]:
    return {}


def _as_key(field: Any) -> Any:
    """Return what a program depends on, of one field of an operation."""
    if isinstance(field, Column):
        return field.spec
    if isinstance(field, np.ndarray):
        return field.dtype, field.tobytes()
    if hasattr(field, "compute"):  # A reduction.
        return type(field), *map(_as_key, vars(field).values())
    return repr(field) if isinstance(field, float) else field  # NaN, and the two zeros.
