"""Which driver serves an array, and the kernels that have been loaded through it."""

import functools
from typing import Any

from ..._arrays.placement import Placement
from .by_bindings import BINDINGS
from .by_cupy import CUPY
from .driver import Driver, stream_of
from .variants import Variant

DRIVERS = BINDINGS, CUPY  # In order of preference.


def on_gpu(placement: Placement) -> bool:
    return placement.place == "cuda"


def _candidates(library: str) -> tuple[Driver, ...]:
    return (CUPY,) if library == "cupy" else DRIVERS


def unavailable_reason(library: str = "torch") -> str | None:
    """Why no driver serves the arrays of a library."""
    reasons = []
    for driver in _candidates(library):
        if (reason := driver.unavailable_reason()) is None:
            return None
        reasons.append(reason)
    return ". ".join(reasons)


@functools.cache
def driver_for(placement: Placement) -> Driver:
    return next(
        each for each in _candidates(placement.library.name) if not each.unavailable_reason()
    )


@functools.cache
def _kernel(driver: Driver, variant: Variant, device: int) -> Any:
    return driver.load(variant, device)


@functools.lru_cache(maxsize=1024)
def kernel_for(
    driver: Driver, variant: Variant, placement: Placement, shared_bytes: int
) -> tuple[Any, int]:
    """The kernel, and how many of its blocks the whole device runs at once."""
    device = stream_of(placement)[0]
    kernel = _kernel(driver, variant, device)
    return kernel, max(driver.resident_blocks(kernel, device, shared_bytes), 1)
