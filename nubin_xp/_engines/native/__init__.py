"""The compiled CPU kernels in _native. What they have no sink for is composed from their slots."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays.dtypes import describe
from ..._arrays.placement import HOST, ArraySpec, Placement, to_host
from ..._arrays.typing import Array, HostArray, LibraryDType
from ..._config import Settings, default_threads
from ..._inputs.column import Column
from ..._jobs.job import Index, Interpolate, Job, Lookup, Missing, Route, Signature
from ..._jobs.reductions import Count, State, merge_all
from ..._prepare.binning import Binning
from ..engine import Engine, Locate, Refusal
from .loading import kernels, warn_if_missing, why_missing
from .locators import aligned, edge_fields, knots_for, make_locator
from .small import SMALL, BorrowedEdges

__all__ = [
    "NATIVE",
    "SMALL",
    "BorrowedEdges",
    "advise_fresh",
    "edge_fields",
    "fill_bits",
    "is_kernel",
    "kernels",
    "make_locator",
    "reads",
    "warn_if_missing",
    "why_missing",
]

VALUES_PER_THREAD = 2**17  # Fewer would not repay starting one.
# A reduction is cut into parts by its size alone, so its bits do not depend on the threads.
_MOST_PARTS, _MOST_PRIVATE_TOTALS = 64, 2**19
_MOST_SUMMARY_PARTS, _MOST_PRIVATE_RECORDS = 8, 2**16
_CACHED_RECORDS = 2**10


def reads(spec: ArraySpec) -> bool:
    return _is_in_memory(spec) and spec.dtype.stored_code >= 0


def _is_in_memory(spec: ArraySpec) -> bool:
    return spec.placement.place in ("cpu", "chunked") and spec.placement.library.buffer is not None


def _refusal(signature: Signature) -> Refusal | None:
    for spec in signature.specs:
        if not _is_in_memory(spec):
            return Refusal("it reads only NumPy arrays and plain CPU tensors")
        if not reads(spec):
            return Refusal("it has no kernel for longdouble")
    reason = why_missing()
    return Refusal(reason) if reason else None


def _finder(binning: Binning, spec: ArraySpec, missing: Missing, settings: Settings) -> Locate:
    index, sink = _Kernels(spec.placement).index, Index(spec.placement.index_dtype, missing)

    def locate(x: Array, mask: HostArray | None) -> Array:
        job = Job((binning,), (Column(x, spec, mask),), x.shape)
        job.sink, job.settings = sink, settings
        return index(job)

    return locate


def _has_kernel(signature: Signature) -> bool:
    """Whether one kernel does the whole job."""
    need = signature.need
    if need.has_gradient or any(spec.placement.place != "cpu" for spec in need.operands):
        return False
    if not signature.side_by_side and len(signature.specs) > kernels().MAX_COORDINATES:
        return False
    if need.operation in (Index, Lookup, Interpolate):
        result = describe(need.dtype)
        is_conjugable = (
            result.kind == "c" and not signature.placement.is_host
        )  # Its bits may differ.
        if result.swapped or result.itemsize > 8 or is_conjugable:
            return False
        if need.operation is not Interpolate:
            return True
        if result.itemsize < 4:
            return False
    return not signature.side_by_side and all(map(reads, need.operands))


def _fused(signature: Signature, composed: Route) -> Route:
    if not _has_kernel(signature):
        return composed
    own = _Kernels(signature.placement)
    routes: dict[type, Route] = {Index: own.index, Lookup: own.lookup, Count: own.count}
    routes[Interpolate] = functools.partial(own.interpolate, composed)
    return routes.get(signature.need.operation, own.summarize)


def is_kernel(route: Route) -> bool:
    return isinstance(getattr(route, "__self__", None), _Kernels)


def fill_bits(sink: Lookup) -> HostArray | None:
    """bfloat16 is the high half of its float32."""
    if sink.fill is None or sink.values.spec.dtype.name != "bfloat16":
        return sink.fill
    return np.array(sink.fill.view(np.uint32) >> 16, np.uint16)


class _Kernels:
    """Each method is a route. They are short, since they are most of the time of a small call."""

    def __init__(self, placement: Placement) -> None:
        assert placement.library.buffer
        self.placement, self.library, self.module = placement, placement.library, kernels()
        self.buffer: Callable[[Any], Any] = placement.library.buffer

    def columns(self, job: Job) -> tuple[Any, ...]:
        columns = []
        for binning, column in zip(job.binnings, job.columns, strict=False):
            dtype = column.spec.dtype
            locator = binning.cache.get(dtype) or make_locator(binning, dtype)
            columns.append((locator, self.buffer(column.values), column.mask))
        return tuple(columns)

    def threads(self, job: Job) -> int:
        if math.prod(job.shape) < 2 * VALUES_PER_THREAD:
            return 1
        return job.settings.threads or (self.library.threads or default_threads)()

    def output(self, job: Job, dtype: LibraryDType) -> Array:
        if job.side_by_side:
            out = self.library.empty(job.shape, dtype, self.placement.device, len(job.shape) == 2)
        elif len(job.columns) > 1:
            out = self.library.empty(job.shape, dtype, self.placement.device, False)
        else:
            out = self.library.empty_like(job.columns[0].values, dtype)
        if self.library.fresh_address and math.prod(job.shape) >= VALUES_PER_THREAD:
            advise_fresh(out, self.placement)
        return out

    def index(self, job: Job) -> Array:
        sink = job.sink
        out = self.output(job, sink.dtype) if job.out is None else job.out
        columns, target, threads = self.columns(job), self.buffer(out), self.threads(job)
        self.module.index(columns, job.side_by_side, target, sink.missing, sink.starts, threads)
        return out

    def lookup(self, job: Job) -> Array:
        sink = job.sink
        out = self.output(job, sink.dtype) if job.out is None else job.out
        values, fill = self.buffer(sink.values.values), fill_bits(sink)
        columns, target, threads = self.columns(job), self.buffer(out), self.threads(job)
        self.module.lookup(columns, job.side_by_side, target, values, sink.starts, fill, threads)
        return out

    def interpolate(self, composed: Route, job: Job) -> Array:
        sink, binning, dtype = job.sink, job.binnings[0], job.specs[0].dtype
        knots = binning.cache.get(("knots", dtype))
        if knots is None:
            knots = binning.cache["knots", dtype] = (
                knots_for(binning.edges, binning.form, dtype) or ()
            )
        if not knots:
            return composed(job)
        out = self.output(job, sink.dtype) if job.out is None else job.out
        values = sink.values.values
        values = aligned(values if self.placement is HOST else to_host(values), np.float64)
        edges, subtracts_integers = knots
        self.module.interpolate(
            self.columns(job),
            self.buffer(out),
            edges,
            subtracts_integers,
            values,
            sink.starts,
            sink.left,
            sink.right,
            sink.fill,
            self.threads(job),
        )
        return out

    def operand(self, column: Column | None) -> tuple[Any, ...] | None:
        if column is None:
            return None
        return self.buffer(column.values), column.spec.dtype.stored_code, column.mask

    def count(self, job: Job) -> State:
        sink, placement, shape = job.sink, self.placement, job.totals_shape()
        kept = _as_bits(sink.kept) if sink.kept else 0
        columns, weights, size = self.columns(job), self.operand(sink.weights), math.prod(job.shape)
        dtype, n_totals = sink.reduction.family + "64", math.prod(shape) + 1
        n_parts = size // VALUES_PER_THREAD and min(
            size // max(VALUES_PER_THREAD, 16 * n_totals),
            _MOST_PARTS,
            _MOST_PRIVATE_TOTALS // n_totals,
        )
        threads = self.threads(job)
        if n_parts <= 1:
            totals = self.library.zeros(shape, placement.dtype(dtype), placement.device)
            self.module.count(columns, weights, kept, self.buffer(totals), threads)
            return {"total": totals}
        parts = np.zeros((n_parts, *shape), dtype)
        self.module.count(columns, weights, kept, parts, threads)
        merged = merge_all(sink.reduction, ({"total": part} for part in parts), HOST)
        return {"total": placement.put(np.asarray(merged["total"]))}

    def summarize(self, job: Job) -> State:
        sink, shape, fields = job.sink, job.totals_shape(), job.sink.reduction.fields
        if fields == ("count",):
            return {"count": self.count(_as_count(job))["total"]}
        size, n_records = math.prod(job.shape), max(math.prod(shape), 1)
        n_parts = min(size // max(VALUES_PER_THREAD, 64 * n_records), _MOST_SUMMARY_PARTS)
        n_parts = min(n_parts, _MOST_PRIVATE_RECORDS // n_records)
        n_copies = 2 if n_parts and n_records <= _CACHED_RECORDS else 1
        sets = np.zeros((max(n_parts, 1) * n_copies, *shape, len(fields)))
        columns, kept, threads = self.columns(job), _as_bits(sink.kept), self.threads(job)
        weights, values = self.operand(sink.weights), self.operand(sink.values)
        self.module.summarize(columns, weights, values, kept, sets, n_copies, threads)
        states = ({name: own[..., i] for i, name in enumerate(fields)} for own in sets)
        merged: dict[str, Any] = merge_all(sink.reduction, states, HOST)
        merged["count"] = merged["count"].astype(np.int64)
        return {name: self.placement.put(array) for name, array in merged.items()}


def _as_bits(axes: tuple[int, ...]) -> int:
    return sum(1 << axis for axis in axes)


def _as_count(job: Job) -> Job:
    return job.part(job.binnings, job.columns, type(job.sink)(Count("int"), kept=job.sink.kept))


def advise_fresh(array: Array, placement: Placement) -> None:
    """Ask for huge pages, as NumPy does for its own arrays and other libraries do not."""
    if placement.library.fresh_address and placement.place == "cpu" and not why_missing():
        size = math.prod(array.shape) * array.dtype.itemsize
        kernels().advise_huge_pages(placement.library.fresh_address(array), size)


NATIVE = Engine(_refusal, _finder, _fused)
