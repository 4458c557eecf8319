"""One CUDA kernel for every operation. What it cannot do in one pass is composed from its slots."""

import math
from collections.abc import Callable
from typing import Any

from ..._arrays import Array, HostArray
from ..._arrays.dtypes import describe
from ..._arrays.placement import ArraySpec, Placement
from ..._config import Settings
from ..._edges.binning import Binning, put_per_feature
from ..._inputs.column import Column
from ..._ops import FindSlots, Job, Missing, Reduce, Route, Signature
from ..._ops.count import Count
from ..._ops.index import Index
from ..._ops.lookup import Lookup
from ..._pairing.data import Data
from .. import Engine, Refusal
from . import drivers
from .launch import MAX_AXES, make_launcher, prepare_launch
from .replay import Replay, captured_binnings, recorded_launches
from .self_check import UnusableKernelError, check_kernel
from .sinks import SINKS, SinkCall

_MOST_COLUMNS = 4


def has_kernel(placement: Placement) -> bool:
    return drivers.on_gpu(placement) and not drivers.unavailable_reason(placement.library.name)


def keep_captured_tables(route: Route, placement: Placement) -> Route:
    """Wrap a route, so that the tables that any engine reads outlive a graph that captures it."""
    if not drivers.on_gpu(placement) and placement.place != "device":  # ROCm has graphs too.
        return route

    def run_and_keep(job: Job[Any]) -> Any:
        if placement.is_capturing():
            captured_binnings.update(job.binnings)
        return route(job)

    return run_and_keep


def _find_cuda_refusal(signature: Signature) -> Refusal | None:
    if any(spec.placement.place == "device" for spec in signature.specs):
        return Refusal("it runs only on NVIDIA GPUs")
    if reason := drivers.unavailable_reason(signature.placement.library.name):
        return Refusal(reason)
    if not all(drivers.on_gpu(spec.placement) for spec in signature.specs):
        return Refusal("it reads only CuPy arrays and plain CUDA tensors")
    return None


def _run_kernel(job: Job[Any], prepare_sink: Callable[[Job[Any]], SinkCall]) -> Any:
    """Return the job's result, or None if its arrays have too many axes."""
    if job.placement.library.constants() is None:
        raise UnusableKernelError("new tensors have no memory under a transform of torch.func")
    call = prepare_sink(job)
    if 0 in job.shape or 0 in job.entry_shape:
        return call.result
    launch, addresses, uploads = prepare_launch(job, call)
    if launch is None:
        return None
    if 0 in addresses:
        raise UnusableKernelError("one of torch's lazy zero tensors has no memory")
    check_kernel(job, launch)
    launcher = make_launcher(launch, job.placement, uploads)
    launcher(addresses, math.prod(job.shape))
    if call.allocate and (recorded := recorded_launches.get(None)) is not None:
        replay = Replay(launcher, call.allocate, job.placement, job.shape, launch.is_resizable)
        recorded.append((replay, [job.columns[0].values, *call.arrays], addresses))
    return call.result


def _make_cuda_finder(
    binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings
) -> FindSlots:
    placement, xp = spec.placement, spec.placement.xp

    def find_slots(x: Array, mask: HostArray | None) -> Array:
        if x.ndim > MAX_AXES:  # A copy has few enough axes, once they are merged.
            x = xp.reshape(xp.reshape(x, (-1,), copy=True), x.shape)
        index = Index(placement.index_dtype, missing)
        job = Job((binning,), Data([Column(x, spec)]), index, None, settings)
        slots = _run_kernel(job, SINKS[Index])
        if mask is None:
            return slots
        n_edges = binning.n_edges()
        codes = [missing] * n_edges.size if type(missing) is int else n_edges + (missing == "own")
        return xp.where(placement.put(mask), put_per_feature(binning, placement, codes), slots)

    return find_slots


def _make_cuda_route(signature: Signature, composed: Route) -> Route:
    prepare_sink, dtype = SINKS.get(signature.operation), signature.result_dtype
    if not prepare_sink or signature.has_gradient or len(signature.specs) > _MOST_COLUMNS:
        return composed
    if signature.has_vectors and signature.operation is Lookup:
        return composed
    if (dtype is not None and describe(dtype).swapped) or any(
        spec.placement is not signature.placement
        or spec.dtype.stored_code < 0
        or spec.dtype.swapped
        for spec in signature.operands
    ):
        return composed

    def route(job: Job[Any]) -> Any:
        result = _run_kernel(job, prepare_sink) if _takes_arrays(job) else None
        return composed(job) if result is None else result

    return route


def _takes_arrays(job: Job[Any]) -> bool:
    """Return whether the kernel can take a job's arrays as they lie."""
    op, library, operands = job.op, job.placement.library, job.op.operands()
    if isinstance(op, Reduce):
        # Float atomics add in any order. The library's own scatter can be asked not to.
        is_exact = isinstance(op.reduction, Count) and op.reduction.family != "float"
        if not is_exact and library.cuda and library.cuda.wants_determinism():
            return False
    elif job.entry_shape and job.out is not None:  # Its entries may not be contiguous.
        return False
    walked = (*job.columns, *operands) if isinstance(op, Reduce) else job.columns
    return all(column.shape == job.shape for column in walked) and all(
        column.mask is None and library.takes_raw_writes(column.values)
        for column in (*job.columns, *operands)
    )


CUDA = Engine(_find_cuda_refusal, _make_cuda_finder, _make_cuda_route)
