"""The routes through the compiled CPU kernels. Other operations are composed from their slots."""

import functools
import math
from typing import Any

import numpy as np

from ..._arrays.dtypes import describe
from ..._arrays.placement import HOST, ArraySpec, Placement
from ..._arrays.typing import Array, LibraryDType
from ..._config import Settings, default_threads
from ..._inputs.column import Column
from ..._jobs.data import Data
from ..._jobs.job import Index, Interpolate, Job, Lookup, Missing, Reduce, Route, Signature, Sink
from ..._jobs.reductions import Count, State, merge_all
from ..._prepare.binning import Binning
from ..engine import Locate
from .loading import kernels, why_missing
from .locators import locator_for

VALUES_PER_THREAD = 2**17  # With fewer, starting a thread costs more than it saves.
# A reduction is cut into parts by its size alone, so its bits do not depend on the threads.
_MOST_PARTS, _MOST_PRIVATE_TOTALS = 64, 2**19
_MOST_SUMMARY_PARTS, _MOST_PRIVATE_RECORDS = 8, 2**16
_CACHED_RECORDS = 2**10


def is_in_memory(spec: ArraySpec) -> bool:
    return spec.placement.is_on_cpu and spec.placement.library.buffer is not None


def reads(spec: ArraySpec) -> bool:
    return is_in_memory(spec) and spec.dtype.stored_code >= 0


def finder(binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings) -> Locate:
    sink = Index(spec.placement.index_dtype, missing)
    return lambda x, mask: _index(
        Job((binning,), Data([Column(x, spec, mask)]), sink, None, settings)
    )


def fused(signature: Signature, composed: Route) -> Route:
    if not _has_kernel(signature):
        return composed
    routes: dict[type, Route] = {Index: _index, Lookup: _lookup, Count: _count}
    routes[Interpolate] = functools.partial(_interpolate, composed)
    return routes.get(signature.operation, _summarize)


def _has_kernel(signature: Signature) -> bool:
    """Whether one kernel does the whole job."""
    if signature.has_gradient or any(spec.placement.place != "cpu" for spec in signature.operands):
        return False
    if not signature.side_by_side and len(signature.specs) > kernels().MAX_COORDINATES:
        return False
    if signature.operation in (Index, Lookup, Interpolate):
        result = describe(signature.result_dtype)
        is_conjugable = (
            result.kind == "c" and not signature.placement.is_host
        )  # Its bits may differ.
        if result.swapped or result.itemsize > 8 or is_conjugable:
            return False
        if signature.operation is not Interpolate:
            return True
        if result.itemsize < 4:
            return False
    return not signature.side_by_side and all(map(reads, signature.operands))


def _buffer(array: Array, placement: Placement) -> object:
    assert placement.library.buffer
    return placement.library.buffer(array)


def _columns(job: Job[Sink]) -> tuple[Any, ...]:
    pairs = zip(job.binnings, job.columns, strict=True)
    return tuple(
        [
            (locator_for(binning, x.spec), _buffer(x.values, x.placement), x.mask)
            for binning, x in pairs
        ]
    )


def _operand(column: Column | None) -> Any:
    return column and (
        _buffer(column.values, column.placement),
        column.dtype.stored_code,
        column.mask,
    )


def _threads(job: Job[Sink]) -> int:
    if math.prod(job.shape) < 2 * VALUES_PER_THREAD:
        return 1
    return job.settings.threads or (job.placement.library.threads or default_threads)()


def _output(job: Job[Sink], dtype: LibraryDType) -> Array:
    if job.out is not None:
        return job.out
    placement, library = job.placement, job.placement.library
    if job.data.side_by_side or len(job.columns) > 1:
        by_column = job.data.side_by_side and len(job.shape) == 2
        out = library.empty(job.shape, dtype, placement.device, by_column)
    else:
        out = library.empty_like(job.columns[0].values, dtype)
    advise_fresh(out, placement)
    return out


def advise_fresh(array: Array, placement: Placement) -> None:
    """Asks for huge pages, as NumPy does for its own arrays and other libraries do not."""
    if placement.library.fresh_address and placement.is_on_cpu and not why_missing():
        size = math.prod(array.shape) * array.dtype.itemsize
        kernels().advise_huge_pages(placement.library.fresh_address(array), size)


def _index(job: Job[Index]) -> Array:
    sink, out = job.sink, _output(job, job.sink.dtype)
    target, side_by_side = _buffer(out, job.placement), job.data.side_by_side
    kernels().index(_columns(job), side_by_side, target, sink.missing, sink.starts, _threads(job))
    return out


def _lookup(job: Job[Lookup]) -> Array:
    sink, out, fill = job.sink, _output(job, job.sink.dtype), job.sink.fill
    if fill is not None and sink.values.dtype.name == "bfloat16":
        fill = np.array(fill.view(np.uint32) >> 16, np.uint16)  # The high half of its float32.
    target, values = _buffer(out, job.placement), _buffer(sink.values.values, job.placement)
    kernels().lookup(
        _columns(job), job.data.side_by_side, target, values, sink.starts, fill, _threads(job)
    )
    return out


def _interpolate(composed: Route, job: Job[Interpolate]) -> Array:
    sink, columns = job.sink, _columns(job)
    if not columns[0][0].can_interpolate():
        return composed(job)
    out, ends = _output(job, sink.dtype), (sink.left, sink.right, sink.fill)
    target, values = _buffer(out, job.placement), _operand(sink.values)
    kernels().interpolate(columns, target, values, sink.starts, *ends, _threads(job))
    return out


def _count(job: Job[Reduce]) -> State:
    sink, placement, shape = job.sink, job.placement, job.totals_shape()
    dtype, n_totals = sink.reduction.dtypes(placement)["total"], math.prod(shape) + 1
    n_parts = math.prod(job.shape) // max(VALUES_PER_THREAD, 16 * n_totals)
    n_parts = min(n_parts, _MOST_PARTS, _MOST_PRIVATE_TOTALS // n_totals)
    arguments = _columns(job), _operand(sink.weights), _as_bits(sink.kept)
    if n_parts <= 1:
        totals = placement.library.zeros(shape, dtype, placement.device)
        kernels().count(*arguments, _buffer(totals, placement), _threads(job))
        return {"total": totals}
    parts = np.zeros((n_parts, *shape), describe(dtype).host)
    kernels().count(*arguments, parts, _threads(job))
    merged = merge_all(sink.reduction, ({"total": part} for part in parts), HOST)
    return {"total": placement.put(np.asarray(merged["total"]))}


def _summarize(job: Job[Any]) -> State:
    sink, shape, fields = job.sink, job.totals_shape(), job.sink.reduction.fields
    if fields == ("count",):
        counting = job.part(job.binnings, job.columns, Reduce(Count("int"), kept=sink.kept))
        return {"count": _count(counting)["total"]}
    size, n_records = math.prod(job.shape), max(math.prod(shape), 1)
    n_parts = min(size // max(VALUES_PER_THREAD, 64 * n_records), _MOST_SUMMARY_PARTS)
    n_parts = min(n_parts, _MOST_PRIVATE_RECORDS // n_records)
    n_copies = 2 if n_parts and n_records <= _CACHED_RECORDS else 1
    sets = np.zeros((max(n_parts, 1) * n_copies, *shape, len(fields)))
    operands = _operand(sink.weights), _operand(sink.values)
    kernels().summarize(
        _columns(job), *operands, _as_bits(sink.kept), sets, n_copies, _threads(job)
    )
    states = ({name: records[..., i] for i, name in enumerate(fields)} for records in sets)
    merged: dict[str, Any] = merge_all(sink.reduction, states, HOST)
    merged["count"] = merged["count"].astype(np.int64)
    return {name: job.placement.put(array) for name, array in merged.items()}


def _as_bits(axes: tuple[int, ...]) -> int:
    return sum(1 << axis for axis in axes)
