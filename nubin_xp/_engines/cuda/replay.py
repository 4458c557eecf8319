"""Repeats a warm call's launch with other addresses, without the general path.

It chooses nothing. A call is recorded if the general path made it one launch, from the caller's
own arrays to the very array that it returned. The key holds all else that this path depends on.
"""

import math
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, NamedTuple

from ..._arrays import Array
from ..._arrays.placement import Placement, library_of, placement_in
from ..._config import settings
from ..._edges.binning import Binning
from . import drivers
from .launch import PACKED_FROM, Launcher

_MOST_REPLAYS = 64  # For one binning.
_SCALAR_TYPES = frozenset([type(None), bool, int, float, str])


class RecordedLaunch(NamedTuple):
    launcher: Launcher
    allocate: Callable[[Array], Array] | None
    is_resizable: bool
    arrays: list[Array]
    addresses: list[int]


class _Replay(NamedTuple):
    launcher: Launcher
    allocate: Callable[[Array], Array]
    is_resizable: bool
    shape: tuple[int, ...]
    result_position: int  # Among the addresses.


recorded_launches: ContextVar[list[RecordedLaunch] | None] = ContextVar("launches", default=None)
# A CUDA graph replays the addresses of tables, and nothing tells when a graph is destroyed. So
# these are kept for the life of the process.
captured_binnings: set[Binning] = set()


def replay_or_run(
    binning: Binning,
    operation: Hashable,
    options: tuple[Any, ...],
    x: Any,
    operand: Any,
    general_path: Callable[[], Any],
) -> Any:
    """Return ``general_path()``, which must depend only on the other arguments.

    `operand` is a table of values or the weights, or None.
    """
    try:
        call = _describe_call(operation, options, (x,) if operand is None else (x, operand))
        replay = call and binning.cached(_replays).get(call[0])
    except TypeError:  # The general path says what is wrong with the arguments.
        call = None
    if call is None:
        return general_path()
    key, placement, shape, addresses = call
    if replay and (replay.shape == shape or (replay.is_resizable and shape[0] > 1)):
        if placement.is_capturing():
            captured_binnings.add(binning)
        with placement.context():
            result = replay.allocate(x)
        addresses.insert(replay.result_position, placement.library.span(result).address)  # type: ignore[misc]
        replay.launcher(addresses, math.prod(shape))
        return result

    launches: list[RecordedLaunch] = []
    token = recorded_launches.set(launches)
    try:
        result = general_path()
    finally:
        recorded_launches.reset(token)
    if len(launches) == 1 and (replay := _make_replay(launches[0], x, addresses, result)):
        if len(replays := binning.cached(_replays)) >= _MOST_REPLAYS:
            replays.clear()
        replays[key] = replay
    return result


def _replays(binning: Binning) -> dict[Hashable, _Replay]:
    return {}


def _describe_call(
    operation: Hashable, options: tuple[Any, ...], arrays: tuple[Any, ...]
) -> tuple[Hashable, Placement, tuple[int, ...], list[int]] | None:
    """Return the key, x's placement and shape, and the addresses; or None for an unusual call."""
    library = library_of(arrays[0])
    if not (library and library.cuda and library.span):
        return None
    placement = placement_in(library, arrays[0])
    if not (drivers.on_gpu(placement) and _SCALAR_TYPES.issuperset(map(type, options))):
        return None
    # The text tells apart what compares equal, like 0, False and -0.0.
    key = [operation, repr(options), placement, settings().engine, library.cuda.wants_determinism()]
    key.append(library.constants() is None)
    addresses, shapes = [], []
    for array in arrays:
        if addresses and not (
            library_of(array) is library and placement_in(library, array) is placement
        ):
            return None
        address, shape, strides, _ = library.span(array)
        key += type(array), array.dtype, strides, address % 16
        key += library.carries_gradient(array), library.takes_raw_writes(array)
        addresses.append(address)
        shapes.append(shape)
    shape, shapes[0] = shapes[0], (math.prod(shapes[0]) >= PACKED_FROM, *shapes[0][1:])
    return (*key, *shapes), placement, shape, addresses


def _make_replay(
    launch: RecordedLaunch, x: Any, addresses: list[int], result: Any
) -> _Replay | None:
    """Return a replay, unless the launch read a copy of an argument or its result was reworked."""
    position = next((i for i, array in enumerate(launch.arrays) if array is result), 0)
    if not (position and launch.allocate and launch.arrays[0] is x):
        return None
    if launch.addresses[:position] + launch.addresses[position + 1 :] != addresses:
        return None
    is_resizable = launch.is_resizable and position == 1  # Weights would not change with x.
    return _Replay(launch.launcher, launch.allocate, is_resizable, tuple(x.shape), position)
