"""The parts of a job, as the kernels take them."""

import math
from typing import Any

from ..._arrays import Array
from ..._arrays.placement import Placement
from ..._config import Settings, default_threads
from ..._inputs.column import Column
from ..._ops.job import Job, Operation
from .locators import locator_for

VALUES_PER_THREAD = 2**17  # With fewer, starting a thread costs more than it saves.


def buffer_of(array: Array, placement: Placement) -> object:
    assert placement.library.buffer
    return placement.library.buffer(array)


def columns_of(job: Job[Operation]) -> tuple[Any, ...]:
    pairs = zip(job.binnings, job.columns, strict=True)
    return tuple(
        [
            (locator_for(binning, x.spec), buffer_of(x.values, x.placement), x.mask)
            for binning, x in pairs
        ]
    )


def operand_of(column: Column | None) -> Any:
    return column and (
        buffer_of(column.values, column.placement),
        column.dtype.stored_code,
        column.mask,
    )


def threads_for(job: Job[Operation]) -> int:
    return threads_for_shape(job.shape, job.settings, job.placement)


def threads_for_shape(shape: tuple[int, ...], settings: Settings, placement: Placement) -> int:
    if math.prod(shape) < 2 * VALUES_PER_THREAD:
        return 1
    return settings.threads or (placement.library.threads or default_threads)()
