"""Every operation in the array API standard, composed from an engine's slots.

Shapes and the number of operations never depend on the values, so this runs on a device or under
a JIT with no host sync.
"""

from typing import Any

import numpy as np

from ..._arrays.typing import Array
from ..._inputs.column import Column
from ..._jobs.job import Job, Reduce, Route, Signature
from ..engine import Finder
from .maps import MAPPERS, map_chunks
from .totals import reduce_chunks


def composed(signature: Signature, finder: Finder) -> Route:
    placement = signature.placement
    mapper = MAPPERS.get(signature.operation)
    in_chunks = placement.place == "cpu" and not signature.has_gradient
    limit = placement.library.chunk_size if in_chunks else None
    if any(spec.placement.is_traced for spec in (*signature.specs, *signature.operands)):
        limit = None

    def run(job: Job[Any]) -> Any:
        with np.errstate(all="ignore"):
            return (
                map_chunks(job, mapper(job, finder), limit)
                if mapper
                else reduce_chunks(job, finder, limit)
            )

    if placement.library.distribute is None:
        return run
    return lambda job: _distributed(run, job)


def _distributed(run: Route, job: Job[Any]) -> Any:
    """Hands the library every array of the job, as the arguments of a function."""
    is_reduction = isinstance(job.sink, Reduce)
    columns = [*job.columns, *(job.sink.operands() if is_reduction else [])]

    def with_arrays(*arrays: Array) -> Any:
        new = iter([Column(a, c.spec, c.mask) for a, c in zip(arrays, columns, strict=True)])
        replaced = tuple(next(new) for _ in job.columns)
        sink = (
            job.sink.with_operands(lambda _: next(new), job.sink.kept) if is_reduction else job.sink
        )
        return run(job.part(job.binnings, replaced, sink))

    assert job.placement.library.distribute
    return job.placement.library.distribute(
        with_arrays, [c.values for c in columns], not is_reduction
    )
