"""Every operation in the array API standard, composed from an engine's slots.

Shapes and the number of operations never depend on the values, so this runs on a device or under
a JIT with no host sync.
"""

from typing import Any

import numpy as np

from ..._ops.job import Job, Route, Signature
from ..engine import Finder
from .jitted import as_one_program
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
    return lambda job: as_one_program(run, job)
