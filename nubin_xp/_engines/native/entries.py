"""The functions of composed/entries.py through the kernels. Slots are int32, in C order."""

import math
from typing import Any

import numpy as np

from ..._arrays.dtypes import describe
from ..._arrays.placement import Placement
from ..._arrays.typing import Array, LibraryDType
from ..._config import Settings, default_threads
from ..._jobs.picks import Picks
from .arguments import VALUES_PER_THREAD, buffer_of
from .loading import kernels
from .routes import advise_fresh, stored_bits

_MOST_PARTS = 8  # They follow the size alone, so a gradient's bits do not depend on the threads.


def is_packed(array: Array, placement: Placement, alignment: int = 1) -> bool:
    """Whether it lies in C order, from an address that suits its items and this alignment."""
    assert placement.library.span
    address, shape, strides, step = placement.library.span(array)
    if address % max(min(step, 8), alignment):
        return False
    for length, stride in zip(reversed(shape), reversed(strides), strict=True):
        if length > 1 and stride != step:
            return False
        step *= length
    return True


def fresh(shape: tuple[int, ...], dtype: LibraryDType, placement: Placement) -> Array:
    array = placement.library.empty(shape, dtype, placement.device, False)
    if math.prod(shape) >= VALUES_PER_THREAD:
        advise_fresh(array, placement)
    return array


def _packed(array: Array, placement: Placement) -> object:
    if not is_packed(array, placement):
        array, given = fresh(tuple(array.shape), array.dtype, placement), array
        array[...] = given
    return buffer_of(array, placement)


def _fields(table: Array, picks: Picks, placement: Placement) -> tuple[Any, ...]:
    fractions = None if picks.fractions is None else buffer_of(picks.fractions, placement)
    slots, ends = buffer_of(picks.slots, placement), (picks.left, picks.right, picks.fill)
    return _packed(table, placement), picks.starts, picks.sizes, slots, fractions, *ends


def threads_for(result: Array, settings: Settings, placement: Placement) -> int:
    """By the size of the result, which may be far greater than that of x."""
    is_small = math.prod(result.shape) < 2 * VALUES_PER_THREAD
    return 1 if is_small else settings.threads or (placement.library.threads or default_threads)()


def write(table: Array, picks: Picks, out: Array, placement: Placement, n_threads: int) -> None:
    """`take` or `blend`, into an array in C order."""
    fields, target = _fields(table, picks, placement), buffer_of(out, placement)
    if picks.fractions is not None:
        return kernels().blend_entries(fields, target, n_threads)
    fill = None if picks.fill is None else stored_bits(picks.fill, describe(table.dtype))
    return kernels().take_entries(fields, fill, target, n_threads)


def gradients_of(
    table: Array,
    picks: Picks,
    gradients: Array,
    wanted: tuple[bool, bool],
    placement: Placement,
    n_threads: int,
) -> tuple[Array | None, Array | None]:
    """`table_gradient` and `half_slopes`, each if it is wanted."""
    parts = slopes = None
    if wanted[0]:
        n_parts = math.prod(gradients.shape) // max(VALUES_PER_THREAD, 16 * math.prod(table.shape))
        parts = np.zeros((min(max(n_parts, 1), _MOST_PARTS), *table.shape))
    if wanted[1]:
        slopes = fresh(tuple(picks.slots.shape), table.dtype, placement)
    kernels().spread_gradients(
        _fields(table, picks, placement),
        _packed(gradients, placement),
        parts,
        None if slopes is None else buffer_of(slopes, placement),
        n_threads,
    )
    if parts is None:
        return None, slopes
    totals = fresh(tuple(table.shape), table.dtype, placement)
    placement.library.to_host(totals)[...] = parts[0] if len(parts) == 1 else parts.sum(axis=0)
    return totals, slopes
