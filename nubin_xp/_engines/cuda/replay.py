"""Repeats a warm call's launch with other addresses, without the general path.

It chooses nothing. A call is recorded if the general path made it one launch, from the caller's
own arrays to the very array that it returned. The key holds all else that this path depends on.
"""

import math
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, NamedTuple

from ..._arrays import Array
from ..._arrays.placement import Placement, library_of
from ..._config import settings
from ..._edges.binning import Binning
from .launch import PACKED_FROM, Launcher

_MOST_REPLAYS = 64  # For one binning.
_SCALAR_TYPES = frozenset([type(None), bool, int, float, str])


class Replay(NamedTuple):
    launcher: Launcher
    allocate: Callable[[Array], Array]  # Makes the result for an x.
    placement: Placement
    shape: tuple[int, ...]
    is_resizable: bool  # Whether it serves any length of the first axis above 1.


# Each launch of the running call, with its arrays and their addresses.
recorded_launches: ContextVar[list[tuple[Replay, list[Array], list[int]]]] = ContextVar("launches")
# A CUDA graph replays the addresses of tables, and nothing tells when a graph is destroyed. So
# these are kept for the life of the process.
captured_binnings: set[Binning] = set()


def replay_or_run(
    binning: Binning,
    operation: Hashable,
    options: tuple[Any, ...],
    arrays: tuple[Any, ...],
    general_path: Callable[[], Any],
) -> Any:
    """Return ``general_path()``, which must depend only on the other arguments.

    `arrays` are x, and then any table of values or weights.
    """
    x, library = arrays[0], library_of(arrays[0])
    if not (library and (cuda := library.cuda) and _SCALAR_TYPES.issuperset(map(type, options))):
        return general_path()
    # The text tells apart what compares equal, like 0, False and -0.0.
    key: tuple[Any, ...] = operation, repr(options), settings().engine, cuda.wants_determinism()
    addresses: list[int] = []
    try:
        for array in arrays:
            if library_of(array) is not library or (where := library.where(array))[0] == "traced":
                break
            extent = (
                array.shape if addresses else (size := math.prod(shape := x.shape)) >= PACKED_FROM
            )
            addresses.append(address := cuda.address(array))
            key += where, type(array), array.dtype, extent, cuda.describe(array), address % 16
        replay, position = binning.cached(_make_replay_cache).get(key, (None, 0))
    except TypeError:  # The general path says what is wrong with the arguments.
        addresses.clear()
    if len(addresses) < len(arrays) or 0 in addresses:
        return general_path()
    if replay is None or not (shape == replay.shape or _is_resized(replay, shape)):
        return _run_and_record(binning, key, x, addresses, general_path)
    if cuda.is_capturing((placement := replay.placement).device):
        captured_binnings.add(binning)
    with placement.context():  # CuPy's current stream is that of the current device.
        result = replay.allocate(x)
        addresses.insert(position, cuda.address(result))
        replay.launcher(addresses, size)
    return result


def _make_replay_cache(binning: Binning) -> dict[Hashable, tuple[Replay, int]]:
    """Make the cache of replays, each with the position of its result among its addresses."""
    return {}


def _is_resized(replay: Replay, shape: tuple[int, ...]) -> bool:
    return replay.is_resizable and shape[0] > 1 and shape[1:] == replay.shape[1:]


def _run_and_record(
    binning: Binning, key: Hashable, x: Any, addresses: list[int], general_path: Callable[[], Any]
) -> Any:
    token = recorded_launches.set([])
    try:
        result, launches = general_path(), recorded_launches.get()
    finally:
        recorded_launches.reset(token)
    if len(launches) == 1:
        replay, arrays, used = launches[0]
        position = next((i for i, array in enumerate(arrays) if array is result), 0)
        if position and arrays[0] is x and used[:position] + used[position + 1 :] == addresses:
            if len(replays := binning.cached(_make_replay_cache)) >= _MOST_REPLAYS:
                replays.clear()
            replays[key] = replay, position
    return result
