"""One CUDA kernel for every operation. Each variant of it is checked before it is used."""

from typing import Any

from ..._arrays.placement import Placement
from ..._edges.binning import Binning
from ..._ops import Job, Route, Signature
from .. import Engine, Refusal
from . import drivers, routes

# Nothing tells when a graph is destroyed, so these are kept for the life of the process.
_captured: set[Binning] = set()


def has_kernel(placement: Placement) -> bool:
    return drivers.on_gpu(placement) and not drivers.unavailable_reason(placement.library.name)


def keeping_captured_tables(route: Route, placement: Placement) -> Route:
    """A CUDA graph replays the addresses of the tables that any engine has read."""
    if not drivers.on_gpu(placement) and placement.place != "device":  # ROCm has graphs too.
        return route

    def keeping(job: Job[Any]) -> Any:
        if placement.is_capturing():
            _captured.update(job.binnings)
        return route(job)

    return keeping


def _refusal(signature: Signature) -> Refusal | None:
    if any(spec.placement.place == "device" for spec in signature.specs):
        return Refusal("it runs only on NVIDIA GPUs")
    if reason := drivers.unavailable_reason(signature.placement.library.name):
        return Refusal(reason)
    if not all(drivers.on_gpu(spec.placement) for spec in signature.specs):
        return Refusal("it reads only CuPy arrays and plain CUDA tensors")
    return None


CUDA = Engine(_refusal, routes.finder, routes.fused)
