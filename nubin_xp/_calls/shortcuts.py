"""index, lookup and count of prepared bins, with a shortcut for small calls that repeat.

Making a job would be most of such a call. So once one has passed its checks and taken the native
kernel, later ones with the same types and options go straight there. A shortcut decides nothing and
reports nothing: if it has any doubt, the call takes the whole way.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

from .._arrays.placement import Placement
from .._arrays.typing import Array, LibraryDType
from .._config import settings
from .._engines import native
from .._inputs.column import Column
from .._jobs.job import Index, Job, Lookup
from .._prepare.binning import Binning
from . import operations
from .columns import job_for
from .routes import route_for
from .values import read_values

# It takes x, `out`, and the values or weights. It gives None, or raises, if it declines.
Shortcut: TypeAlias = Callable[[Any, Any, Any], Any]
# An unknown signature, an argument that is no array, or one that a kernel refuses before it writes.
_DOUBTS = KeyError, AttributeError, TypeError, ValueError, RuntimeError
_CONSTANTS = type(None), bool, int, float, str
_MOST_SHORTCUTS = 64


def index(binning: Binning, x: Any, dtype: Any, nan: Any, out: Any, offsets: Any = False) -> Any:
    key: Any = None
    try:
        written = None if out is None else (type(out), out.dtype)
        read = None if type(x) is dict else x.dtype
        key = type(x), read, dtype, nan, type(nan), written, not offsets, settings().engine
        if (result := binning.shortcuts[key](x, out, None)) is not None:
            return result
        key = None
    except _DOUBTS:
        pass
    job = job_for(binning, x)
    result = operations.index(job, dtype, nan, out, binning if offsets else None)
    if key and type(nan) in _CONSTANTS and type(job.sink) is Index:
        if _is_plain(job, x, out):
            _remember(binning, key, _for_index(job, out is not None))
        elif type(x) is dict and out is None and _has_plain_columns(job, x):
            _remember(binning, key, _for_dict(job))
    return result


def lookup(binning: Binning, x: Any, values: Any, fill: Any, out: Any) -> Any:
    key: Any = None
    try:
        if type(fill) in _CONSTANTS:  # Its text tells apart equal numbers, like the two zeros.
            table = type(values), values.dtype, values.shape, fill is None or repr(fill)
            written = None if out is None else (type(out), out.dtype)
            key = Lookup, type(x), x.dtype, table, written, settings().engine
            if (result := binning.shortcuts[key](x, out, values)) is not None:
                return result
            key = None
    except _DOUBTS:
        pass
    job = job_for(binning, x)
    result = operations.lookup(job, read_values(binning, values, 1), fill, out)
    if key and _is_as_given(job.sink.values, values) and _is_plain(job, x, out):
        _remember(binning, key, _for_lookup(job))
    return result


def count(binning: Binning, x: Any, weights: Any, axis: Any) -> Any:
    key: Any = None
    try:
        if axis is None:
            weighing = None if weights is None else (type(weights), weights.dtype)
            key = type(x), x.dtype, weighing, settings().engine
            if (result := binning.shortcuts[key](x, None, weights)) is not None:
                return result
            key = None
    except _DOUBTS:
        pass
    job = job_for(binning, x)
    result = operations.count(job, weights, axis)
    is_as_given = weights is None or _is_as_given(job.sink.weights, weights)
    if key and is_as_given and _is_plain(job, x, None):
        _remember(binning, key, _for_count(job))
    return result


def _is_as_given(column: Column, array: Any) -> bool:
    """Whether any array of this type would be read as it is. A subclass could differ each time."""
    placement = column.spec.placement
    is_own_type = type(array).__module__.startswith(placement.library.name)
    return column.values is array and is_own_type and placement.place == "cpu"


def _is_plain(job: Job, x: Any, out: Any) -> bool:
    if not _is_as_given(job.columns[0], x) or job.out is not out:
        return False
    return (out is None or type(out) is type(x)) and native.is_kernel(route_for(job))


def _has_plain_columns(job: Job, x: dict[Any, Any]) -> bool:
    pairs = zip(job.columns, job.names or (), strict=False)
    is_as_given = job.side_by_side and all(_is_as_given(c, x.get(name)) for c, name in pairs)
    return is_as_given and native.is_kernel(route_for(job))


def _remember(binning: Binning, key: Hashable, shortcut: Shortcut) -> None:
    if len(binning.shortcuts) >= _MOST_SHORTCUTS:
        binning.shortcuts.clear()
    binning.shortcuts[key] = shortcut


class _Bound:
    """What a job's successors share with it. It holds none of that job's arrays."""

    def __init__(self, job: Job) -> None:
        binning, column = job.binnings[0], job.columns[0]
        self.placement: Placement = job.placement
        self.library, self.kernels = self.placement.library, native.kernels()
        self.buffer: Any = self.library.buffer
        self.locator = binning.cache[column.spec.dtype]
        self.where = self.library.where(column.values)
        self.most_bytes = native.SMALL * column.spec.dtype.itemsize

    def takes_operand(self, array: Array) -> bool:
        return self.library.where(array) == self.where and not self.library.carries_gradient(array)

    def output(self, x: Any, out: Any, dtype: LibraryDType, values: Array | None = None) -> Any:
        """None if the call is declined."""
        library = self.library
        if library.where(x) != self.where or x.nbytes >= self.most_bytes:
            return None
        if out is None:
            return library.empty_like(x, dtype)
        if library.where(out) != self.where or not library.takes_raw_writes(out):
            return None
        library.check_writable(out)
        if library.may_overlap(out, x) or (values is not None and library.may_overlap(out, values)):
            return None
        if library.note_write:
            library.note_write(out)
        return out


def _for_index(job: Job, has_out: bool) -> Shortcut:
    bound, dtype, missing, starts = _Bound(job), job.sink.dtype, job.sink.missing, job.sink.starts
    locator, most_bytes, empty_like = bound.locator, bound.most_bytes, bound.library.empty_like
    kernel, buffer = bound.kernels.index, bound.buffer

    def on_host(x: Any, out: None, _: None) -> Any:
        """The commonest call, in the fewest steps."""
        if x.nbytes >= most_bytes:
            return None
        slots = empty_like(x, dtype)
        kernel(((locator, x, None),), False, slots, missing, starts, 1)
        return slots

    def anywhere(x: Array, out: Array | None, _: None) -> Any:
        if (out := bound.output(x, out, dtype)) is not None:
            kernel(((locator, buffer(x), None),), False, buffer(out), missing, starts, 1)
        return out

    return on_host if bound.placement.is_host and not has_out else anywhere


def _for_dict(job: Job) -> Shortcut:
    bound, sink, placement = _Bound(job), job.sink, job.placement
    dtype, missing, starts = sink.dtype, sink.missing, sink.starts
    where, buffer = placement.library.where, bound.buffer
    features = [
        (name, type(column.values), column.spec.library_dtype, binning.cache[column.spec.dtype])
        for name, binning, column in zip(job.names or (), job.binnings, job.columns, strict=True)
    ]

    def shortcut(x: dict[Any, Any], out: None, _: None) -> Any:
        columns = []
        for name, spec, library_dtype, locator in features:
            array = x[name]
            if (
                type(array) is not spec
                or array.dtype != library_dtype
                or where(array) != bound.where
            ):
                return None
            columns.append((locator, buffer(array), None))
        shape = (*array.shape, len(features))
        if math.prod(shape) >= native.SMALL:
            return None
        slots = placement.library.empty(shape, dtype, placement.device, len(shape) == 2)
        bound.kernels.index(tuple(columns), True, buffer(slots), missing, starts, 1)
        return slots

    return shortcut


def _for_lookup(job: Job) -> Shortcut:
    bound, dtype, fill = _Bound(job), job.sink.dtype, native.fill_bits(job.sink)
    locator, kernel, buffer = bound.locator, bound.kernels.lookup, bound.buffer

    def shortcut(x: Array, out: Array | None, values: Array) -> Any:
        out = bound.output(x, out, dtype, values) if bound.takes_operand(values) else None
        if out is not None:
            kernel(((locator, buffer(x), None),), False, buffer(out), buffer(values), None, fill, 1)
        return out

    return shortcut


def _for_count(job: Job) -> Shortcut:
    bound, shape, placement = _Bound(job), job.totals_shape(), job.placement
    dtype, buffer = job.sink.reduction.dtypes(placement)["total"], bound.buffer
    code = job.sink.weights.spec.dtype.stored_code if job.sink.weights else 0

    def shortcut(x: Any, _: None, weights: Array | None) -> Any:
        if placement.library.where(x) != bound.where or x.nbytes >= bound.most_bytes:
            return None
        if weights is not None and not bound.takes_operand(weights):
            return None
        totals = placement.library.zeros(shape, dtype, placement.device)
        operand = None if weights is None else (buffer(weights), code, None)
        bound.kernels.count(((bound.locator, buffer(x), None),), operand, 0, buffer(totals), 1)
        return totals

    return shortcut
