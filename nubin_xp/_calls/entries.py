"""Look-ups and interpolations in tables whose entries are arrays.

Ordinary jobs find the slots and the fractions, and the entries are then taken or blended.
"""

import functools
import math
import sys
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, HostArray, LibraryDType
from .._arrays.dtypes import stored_bits
from .._arrays.placement import HOST, Placement, assign
from .._config import Settings
from .._edges.binning import Binning, Binnings
from .._engines import native
from .._engines.composed import entries as composed
from .._engines.composed.jitted import as_one_program
from .._engines.native import entries as compiled
from .._engines.native.arguments import threads_for_shape
from .._engines.native.views import from_numpy_like, is_viewed, viewed
from .._inputs.column import Column, array_column, host_column
from .._inputs.readers import read_array
from .._ops.job import Job, Route
from .._ops.maps import Fraction, Index, Interpolate, Lookup
from .._ops.picks import BEYOND, GatherIndices
from .._pairing.data import Data, move_column
from .results import validate_out, with_mask
from .routes import execute

TableJob: TypeAlias = Job[Lookup] | Job[Interpolate]


def entry_shape(job: Job[Any]) -> tuple[int, ...]:
    return job.op.values.shape[1:] if isinstance(job.op, Lookup | Interpolate) else ()


def has_kernel(settings: Settings, *columns: Column) -> bool:
    """Whether the native kernels may read these, which then must need no gradient."""
    if settings.engine not in ("auto", "native") or native.unavailable_reason():
        return False
    return all(
        native.is_in_memory(column.spec)
        and (column.placement.is_host or column.dtype.kind != "c")  # Its bits may be conjugated.
        and not column.carries_gradient()
        for column in columns
    )


def real_for(placement: Placement, *columns: Column) -> LibraryDType:
    """The floats to compute in: those of the widest column, and at least float32."""
    widest = max(columns, key=lambda c: c.dtype.itemsize if c.dtype.kind == "f" else 8)
    if widest.dtype.kind != "f":
        return placement.widest("float")
    return widest.spec.library_dtype if widest.dtype.itemsize > 4 else placement.dtype("float32")


def flat_table(table: Column, dtype: LibraryDType) -> Array:
    xp, (n_entries, *entry) = table.placement.xp, table.shape
    array = table.values if table.values.dtype == dtype else xp.astype(table.values, dtype)
    return xp.reshape(array, (n_entries, math.prod(entry)))


def picks_of(job: TableJob, real: LibraryDType, run: Route, *, is_native: bool) -> GatherIndices:
    """`run` serves the job for the fractions. For the kernels, all is in C order."""
    op, placement = job.op, job.placement

    def served(route: Route, other: Index | Fraction) -> Array:
        out = compiled.fresh(job.shape, other.dtype, placement) if is_native else None
        return route(Job(job.binnings, job.data, other, out, job.settings))

    codes = placement.dtype("int32") if is_native else placement.index_dtype
    slots = served(execute, Index(codes, None if op.fill is None else -1))
    first = job.binnings[0]
    sizes = first.n_edges() if first.per_feature else np.array([b.width - 1 for b in job.binnings])
    if op.starts is None:  # The table is one for all columns.
        starts, sizes = np.zeros(1, np.int64), np.array(op.values.shape[:1], np.int64)
    else:
        starts, sizes = op.starts, sizes + isinstance(op, Lookup)
    if isinstance(op, Lookup):
        fill = None if op.fill is None else op.fill.reshape(-1)
        return GatherIndices(starts, sizes, slots, fill=fill)
    fractions = served(run, _fractions_in(real))
    return GatherIndices(starts, sizes, slots, fractions, op.left, op.right, op.fill)


def slots_and_fractions(binnings: Binnings, data: Data, real: LibraryDType) -> tuple[Array, Array]:
    """Those of `Picks`, for an interpolation."""
    slots = execute(Job(binnings, data, Index(data.placement.index_dtype, -1)))
    return slots, execute(Job(binnings, data, _fractions_in(real)))


def _fractions_in(real: LibraryDType) -> Fraction:
    return Fraction(real, right=BEYOND, fill=0.0)


def placed(
    indices: GatherIndices, dtype: LibraryDType, binning: Binning, placement: Placement
) -> GatherIndices:
    """With its small arrays on the device, where they are kept: a copy might make it wait."""

    def put(array: Any) -> Array:
        return binning.cached_on(placement, _put, placement, array.tobytes(), array.dtype)

    indices = indices._replace(starts=put(indices.starts), sizes=put(indices.sizes))
    if indices.fractions is not None or indices.fill is None:
        return indices
    return indices._replace(fill=placement.xp.astype(put(indices.fill), dtype, copy=False))


def _put(binning: Binning, placement: Placement, data: bytes, dtype: Any) -> Array:
    return placement.put(np.frombuffer(data, dtype))


def entries_at(job: TableJob) -> Array:
    """In the job's shape, and then that of an entry. Its `out`, if it has one, is in C order."""
    if is_viewed(job):
        return from_numpy_like(entries_at(viewed(job)), job.columns[0])
    with job.placement.context():
        if isinstance(job.op, Lookup) and (result := _as_integers(job)) is not None:
            return result
        return as_one_program(_entries_at, job)


def _entries_at(job: TableJob) -> Array:
    op, placement, entry = job.op, job.placement, entry_shape(job)
    is_lookup = isinstance(op, Lookup)
    real = op.dtype if is_lookup else _blended_dtype(job)
    table = Column(flat_table(op.values, real), op.values.placement.spec(real))
    live = [] if is_lookup else [c for c in job.columns if c.carries_gradient()]
    is_native = (
        placement.is_on_cpu
        and has_kernel(job.settings, table, *live)
        and (is_lookup or table.dtype.itemsize <= 8)
        and not (table.dtype.swapped or 0 in (*table.shape, *job.shape))
    )
    indices = picks_of(job, real, execute, is_native=is_native)
    if placement.is_lazy:
        return _lazily(job, table, indices)
    if not is_native:
        return _composed(table, indices, op.dtype, entry, job.binnings[0], placement)
    is_direct = job.out is not None and real == op.dtype
    out = job.out if is_direct else compiled.fresh((*job.shape, *entry), real, placement)
    assert out is not None
    n_threads = threads_for_shape(out.shape, job.settings, placement)
    compiled.write(table.values, indices, out, placement, n_threads)
    return out if real == op.dtype else placement.xp.astype(out, op.dtype)


def _blended_dtype(job: TableJob) -> LibraryDType:
    table = job.op.values
    result = Column(table.values, table.placement.spec(job.op.dtype))
    return real_for(job.placement, table, result)


def _composed(
    table: Column,
    indices: GatherIndices,
    dtype: LibraryDType,
    entry: tuple[int, ...],
    binning: Binning,
    placement: Placement,
) -> Array:
    xp, shape = placement.xp, (*indices.slots.shape, *entry)
    indices = placed(indices, table.values.dtype, binning, placement)
    function = composed.take if indices.fractions is None else composed.blend
    with np.errstate(all="ignore"):
        result = function(table.values, indices, placement.library)
        return xp.reshape(xp.astype(result, dtype, copy=False), shape)


def _as_integers(job: Job[Lookup]) -> Array | None:
    """Entries of 2, 4 or 8 bytes, like colours, are each looked up as one integer."""
    op, placement, entry = job.op, job.placement, entry_shape(job)
    table, library, size = op.values, placement.library, math.prod(entry)
    n_bytes = size * table.dtype.itemsize
    if n_bytes not in (2, 4, 8) or not (placement.has_memory or placement.is_chunked):
        return None
    if not (library.span and library.has_bit_view() and table.placement.has_memory):
        return None
    if table.carries_gradient() or table.dtype.kind == "c" or 0 in job.shape:
        return None
    whole, out, fill = placement.dtype(f"int{8 * n_bytes}"), None, None

    def as_integers(array: Any, shape: tuple[int, ...]) -> Array:
        return array.reshape(-1).view(whole).reshape(shape)

    packed: Any = library.empty(table.shape, op.dtype, placement.device, False)
    assign(packed, (), table.values, placement)
    if op.fill is not None:
        fill = stored_bits(op.fill, table.dtype).reshape(-1).view(f"i{n_bytes}")[0, ...]
    if job.out is not None and compiled.is_packed(job.out, placement, n_bytes):
        out = as_integers(job.out, job.shape)
    lookup = Lookup(array_column(as_integers(packed, table.shape[:1])), op.starts, fill)
    result = execute(Job(job.binnings, job.data, lookup, out, job.settings))
    if out is not None:
        return job.out
    return result[..., None].view(op.dtype).reshape(*job.shape, *entry)


def _lazily(job: TableJob, table: Column, indices: GatherIndices) -> Any:
    da, entry, ndim = sys.modules["dask.array"], entry_shape(job), len(job.shape)
    axes, new_axes = tuple(range(ndim)), dict(enumerate(entry, ndim))
    operands: list[Any] = []
    for array in indices.slots, indices.fractions:
        if array is not None:
            operands += [array.rechunk({ndim - 1: -1}) if job.has_features else array, axes]  # type: ignore[attr-defined]
    bare = indices._replace(slots=None, fractions=None)  # type: ignore[arg-type]
    task = functools.partial(_of_chunk, np.array(table.values), bare, job.op.dtype, entry)
    with np.errstate(invalid="ignore"):  # A masked array casts its fill value.
        meta = sys.modules["dask.array.utils"].meta_from_array(
            indices.slots, ndim + len(entry), job.op.dtype
        )
    return da.blockwise(
        task, (*axes, *new_axes), *operands, new_axes=new_axes, meta=meta, align_arrays=False
    )


def _of_chunk(
    table: HostArray,
    bare: GatherIndices,
    dtype: LibraryDType,
    entry: tuple[int, ...],
    *chunks: Array,
) -> Array:
    slots, *fractions = (read_array(chunk, "x") for chunk in chunks)
    indices = bare._replace(
        slots=slots.values, fractions=fractions[0].values if fractions else None
    )
    beside = move_column(host_column(table), slots.placement, "values")
    result = _composed(beside, indices, dtype, entry, Binning([]), slots.placement)
    return _with_mask(Data([slots]), result)


def checked_out_of_entries(data: Data, out: Any, entry: tuple[int, ...]) -> Array | None:
    """As `checked_out`. It gives `out` itself only if that lies in C order, apart from x."""
    if out is None or not hasattr(out, "shape"):
        return validate_out(data, out)
    if tuple(out.shape) != (shape := (*data.callers_shape(), *entry)):
        raise ValueError(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
    if 0 in entry or validate_out(data, out[..., *[0] * len(entry)]) is None:
        return None
    placement = data.placement
    if data.feature_axis != -1 or not (placement.has_memory or placement.is_chunked):
        return None
    in_memory = [column.values for column in data.columns if column.placement.has_memory]
    is_apart = not any(placement.library.may_overlap(out, values) for values in in_memory)
    return out if is_apart and compiled.is_packed(out, placement) else None


def wrap_entries(data: Data, result: Any, out: Any) -> Any:
    """As `wrap_result`."""
    placement = data.placement
    if result is out:
        if placement.library.note_write:
            placement.library.note_write(out)
        return out
    if placement.is_lazy and any(c.metadata.result == "computed" for c in data.columns):
        result, placement = placement.library.compute(result), HOST
    else:
        result = _with_mask(data, result)
    if data.feature_axis != -1:
        xp = np if isinstance(result, np.ndarray) else placement.xp
        result = xp.moveaxis(result, len(data.shape) - 1, data.feature_axis)
    if out is not None:
        with placement.context():
            assign(out, (), result, placement)
    return result if out is None else out


def _with_mask(data: Data, result: Any) -> Any:
    if not data.placement.is_host or all(c.metadata.result != "masked" for c in data.columns):
        return result
    mask = with_mask(data, np.broadcast_to(False, data.shape)).mask
    if mask is not np.ma.nomask:
        spread = mask[..., *[None] * (result.ndim - mask.ndim)]
        mask = np.broadcast_to(spread, result.shape).copy()
    return np.ma.MaskedArray(result, mask)
