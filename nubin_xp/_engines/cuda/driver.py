"""The interface through which the engine compiles, uploads and launches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._arrays import HostArray
from ..._arrays.placement import Placement
from .variants import Variant


class Upload(NamedTuple):
    """Bytes on a device, which any stream may read for as long as this lives."""

    address: int
    owner: Any


class Launch(NamedTuple):
    kernel: Any
    placement: Placement
    blocks: int
    shared_bytes: int
    argument: bytes  # The `Job` of slots.cuh.
    uploads: Sequence[Upload]  # Those that it reads.


class Driver(NamedTuple):
    name: str
    unavailable_reason: Callable[[], str | None]  # It is quick, and compiles nothing.
    compile: Callable[[Variant, int], bytes]  # For a compute capability like 90. It needs no GPU.
    load: Callable[[Variant, int], Any]  # Compiles a kernel for the device of that number.
    resident_blocks: Callable[[Any, int, int], int]  # Of a kernel, on a device, with shared bytes.
    upload: Callable[[HostArray, Placement], Upload]
    launch: Callable[[Launch], None]  # On the caller's current stream.


def stream_of(placement: Placement) -> tuple[int, int]:
    """The number of a placement's device, and the caller's current stream on it."""
    assert placement.library.cuda
    return placement.library.cuda.stream(placement.device)
