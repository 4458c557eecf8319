"""Builds every Dask graph, from one way to map over blocks and one to merge them as a tree.

Each chunk goes through an ordinary job. Until its last step, the blocks of a reduction are records,
such as states, and not arrays.
"""

import functools
import itertools
import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, HostArray, LibraryDType
from .._arrays.placement import HOST, placement_of
from .._config import Settings
from .._dispatch import execute
from .._inputs.column import Column, array_column, host_column
from .._inputs.readers import move_to_host, read_array
from .._ops import Job, Reduce, State, broadcast_job, map_operands, merge_all, quantile, slots_shape
from .._ops.count import Count, choose_count_reduction
from .._ops.missing import mask_missing
from .._pairing.data import Data, move_column, move_to_one_device, pair_with_edges
from .._pairing.outputs import apply_input_mask


class ChunkTask:
    """A job without its lazy arrays, under the settings that the graph was built with."""

    def __init__(self, job: Job[Any]) -> None:
        self.binnings, self.settings = job.binnings, worker_settings(job.settings)
        fields = job.op._asdict()
        self.operands = [name for name, field in fields.items() if type(field) is Column]
        self.op = map_operands(job.op, lambda column: None)
        self.has_own_metadata = [bool(c.metadata.unit or c.metadata.zone) for c in job.columns]
        # For each axis of unknown length, the arrays whose chunks must agree along it.
        self.paired = _find_paired_axes(_lazy_arrays(job))
        tables = [] if isinstance(job.op, Reduce) else job.op.operands()
        self.tables = [np.array(table.values) for table in tables]

    def make_job(self, chunks: tuple[Array, ...]) -> Job[Any]:
        """Make the job for a chunk of each column, and then of each lazy operand."""
        for axis, arrays in self.paired.items():
            if len(lengths := {chunks[i].shape[axis] for i in arrays}) > 1:
                raise ValueError(
                    f"chunks of unknown length turned out to have {min(lengths)} and "
                    f"{max(lengths)} entries; filter all arguments alike"
                )
        columns, n_columns = [read_array(chunk, "x") for chunk in chunks], len(self.binnings)
        data = Data(move_to_one_device(columns[:n_columns]))
        if not any(self.has_own_metadata):  # The lazy array may not have known that of its chunks.
            pair_with_edges(self.binnings, data)
        others = [*columns[n_columns:], *map(host_column, self.tables)]
        given = zip(self.operands, others, strict=True)
        op = self.op._replace(**{k: move_column(column, data.placement, k) for k, column in given})
        if isinstance(op, Reduce) and isinstance(op.reduction, Count) and op.weights:
            op = op._replace(weights=_match_declared_kind(op.weights, op.reduction))
        return broadcast_job(Job(self.binnings, data, op, None, self.settings))


def _match_declared_kind(weights: Column, count: Count) -> Column:
    """Fit a chunk of weights to the totals, whose dtype follows the one that Dask declared.

    A chunk may have another, as a packed netCDF variable gives floats for its integers.
    """
    placement = weights.placement
    if choose_count_reduction(weights.dtype, placement).family == count.family:
        return weights
    if count.family != "float":
        raise TypeError(
            f"weights has a chunk of {weights.dtype.name}, which its declared dtype of integers "
            "cannot hold; cast it with .astype(float)"
        )
    floats = placement.xp.astype(weights.values, placement.widest("float"))
    return array_column(floats, weights.mask)


def worker_settings(settings: Settings) -> Settings:
    """Return the settings for a task. Dask runs a task on each core already."""
    return Settings(settings.engine, settings.threads or 1)


def _lazy_arrays(job: Job[Any]) -> list[Any]:
    operands = job.op.operands() if isinstance(job.op, Reduce) else []
    return [column.values for column in (*job.columns, *operands)]


def _find_paired_axes(arrays: list[Any]) -> dict[int, list[int]]:
    paired = {}
    for axis in range(-max(array.ndim for array in arrays), 0):
        lengths = {i: a.shape[axis] for i, a in enumerate(arrays) if a.ndim >= -axis}
        if np.isnan(sum(lengths.values())):
            paired[axis] = [i for i, length in lengths.items() if length != 1]
    return paired


def _blockwise_arguments(job: Job[Any]) -> list[Any]:
    """Return the task and the arrays, in the same chunks, each followed by its axes."""
    task = ChunkTask(job)
    ndim, arrays = len(job.shape), _lazy_arrays(job)
    chunks: dict[int, Any] = {ndim - 1: (job.shape[-1],)} if job.has_features else {}
    operands = [_wrap_in_dask_scalar(task), ()]
    # An array that came from memory has one chunk, and must not make the others so large.
    for array in arrays:
        for axis, lengths in enumerate(array.chunks, ndim - array.ndim):
            if len(lengths) > 1:
                chunks.setdefault(axis, lengths)
    for array in arrays:
        axes = tuple(range(ndim - array.ndim, ndim))
        wanted = tuple(
            chunks.setdefault(i, own) if n == job.shape[i] and i - ndim not in task.paired else own
            for i, n, own in zip(axes, array.shape, array.chunks, strict=True)
        )
        changed = {i: new for i, new in enumerate(wanted) if new is not array.chunks[i]}
        operands += [array.rechunk(changed) if changed else array, axes]
    return operands


def _wrap_in_dask_scalar(task: object) -> Any:
    """Wrap a task in a 0-d array, so that each worker gets it once and builds its tables once."""
    name = f"nubin-{sys.modules['dask.base'].tokenize(task)}"
    return sys.modules["dask.array"].from_array(np.array(task, object), chunks=(), name=name)


def _map_blocks(
    function: Callable[..., Any],
    axes: Sequence[int],
    *arguments: Any,
    dtype: Any = float,
    **options: Any,
) -> Any:
    """Apply a function to each block. Each array among the arguments is followed by its axes."""
    defaults = {"align_arrays": False, "meta": np.empty((0,) * len(axes), dtype)}
    return sys.modules["dask.array"].blockwise(function, axes, *arguments, **defaults | options)


def _merge_blocks(records: Any, axes: tuple[int, ...], merge: Callable[[list[Any]], Any]) -> Any:
    """Merge the records along some axes as a tree, and drop those axes."""
    if not axes:
        return records
    step, meta = (
        functools.partial(_merge_nested, merge),
        np.empty((0,) * (records.ndim - len(axes))),
    )
    return sys.modules["dask.array"].reduction(
        records, _keep_record, step, axes, dtype=meta.dtype, concatenate=False, meta=meta
    )


def _keep_record(record: Any, axis: tuple[int, ...], keepdims: bool) -> Any:
    return record


def _merge_nested(
    merge: Callable[..., Any], records: Any, *others: Any, axis: Sequence[int], **options: Any
) -> Any:
    """Call `merge` on records that Dask has nested in a level of lists for each axis."""
    if options.get("computing_meta"):  # Dask is asking for the type of the result.
        return records
    records = [records]
    for _ in axis:
        records = list(itertools.chain.from_iterable(records))
    return merge(records, *others)


def map_lazily(job: Job[Any]) -> Any:
    """Build the graph of a job that has a result for each value."""
    ndim, arguments = len(job.shape), _blockwise_arguments(job)
    new_axes, name = dict(enumerate(job.entry_shape, ndim)), type(job.op).__name__.lower()
    meta_from_array = sys.modules["dask.array.utils"].meta_from_array
    with np.errstate(invalid="ignore"):  # A masked array casts its fill value.
        meta = meta_from_array(arguments[2], ndim + len(new_axes), job.op.dtype)
    axes = *range(ndim), *new_axes
    return _map_blocks(_map_chunk, axes, *arguments, new_axes=new_axes, meta=meta, token=name)


def _map_chunk(task: Any, *chunks: Array) -> Array:
    job = mask_missing(task.item().make_job(chunks))
    return apply_input_mask(job.data, execute(job))


def reduce_lazily(job: Job[Reduce]) -> State:
    """Build the graph of a reduction. Its state has an axis for each joint coordinate."""
    axes, kept_axes, reduction = tuple(range(len(job.shape))), job.op.kept_axes, job.op.reduction
    counted = tuple(axis for axis in axes if axis not in kept_axes)
    if isinstance(reduction, quantile.Quantiles):
        return {"quantiles": _select_quantiles(job, reduction.q, counted)}
    states = _map_blocks(_reduce_chunk, axes, *_blockwise_arguments(job))
    merged = _merge_blocks(states, counted, functools.partial(_merge_states, reduction))
    new_axes = dict(enumerate(slots_shape(job), len(axes)))
    arguments, state = ((*kept_axes, *new_axes), merged, kept_axes), {}
    for name, dtype in reduction.dtypes(HOST).items():
        extract = functools.partial(_extract_field, name, slots_shape(job))
        state[name] = _map_blocks(extract, *arguments, new_axes=new_axes, dtype=dtype)
    return state


def _reduce_chunk(task: Any, *chunks: Array) -> State:
    return execute(task.item().make_job(chunks))


def _merge_states(reduction: Any, states: list[State]) -> State:
    return merge_all(reduction, states, placement_of(next(iter(states[0].values()))))


def _extract_field(name: str, slots: tuple[int, ...], state: State) -> Array:
    return placement_of(state[name]).xp.reshape(state[name], (*state[name].shape[:-1], *slots))


def _select_quantiles(job: Job[Reduce], q: HostArray, counted: tuple[int, ...]) -> Any:
    """Run the steps for quantiles of entries in parts. The sorted chunks stay on their workers."""
    axes, kept_axes = tuple(range(len(job.shape))), job.op.kept_axes
    gather = functools.partial(functools.partial, _merge_nested, axis=counted)
    parts = _map_blocks(_sort_chunk, axes, *_blockwise_arguments(job))
    samples = _map_blocks(quantile.sample_part, axes, parts, axes, q.size, None)
    find_brackets = gather(functools.partial(quantile.find_brackets, q))
    brackets = _map_blocks(find_brackets, kept_axes, samples, axes)
    inside = _map_blocks(quantile.take_bracketed, axes, parts, axes, brackets, kept_axes)
    new_axes = dict(enumerate((q.size, *slots_shape(job)), len(axes)))
    result_axes, select = (len(axes), *kept_axes, *list(new_axes)[1:]), quantile.select_bracketed
    arguments = inside, axes, brackets, kept_axes
    return _map_blocks(gather(select), result_axes, *arguments, new_axes=new_axes)


def _sort_chunk(task: Any, *chunks: Array) -> quantile.SortedPart:
    return quantile.sort_part(task.item().make_job(chunks), execute)


def merge_lazily(reduction: Any, first: State, second: State) -> State:
    """Merge two states of Dask arrays. Those of unknown length must be cut alike."""
    arrays: list[Any] = [state[name] for state in (first, second) for name in reduction.fields]
    axes, is_known = tuple(range(arrays[0].ndim)), not np.isnan(sum(arrays[0].shape))
    if not is_known and arrays[0].numblocks != arrays[-1].numblocks:
        raise ValueError("summaries of unknown length cannot be added unless they are cut alike")
    arguments = itertools.chain.from_iterable((array, axes) for array in arrays)
    merge = functools.partial(_merge_chunks, reduction)
    merged = _map_blocks(merge, axes, *arguments, align_arrays=is_known)
    return {
        name: _map_blocks(operator.itemgetter(name), axes, merged, axes, dtype=dtype)
        for name, dtype in reduction.dtypes(HOST).items()
    }


def _merge_chunks(reduction: Any, *chunks: Array) -> State:
    if (ours := chunks[0].shape) != (theirs := chunks[-1].shape):
        raise ValueError(f"summaries with chunks of {ours} and {theirs} cannot be added")
    halves = chunks[: len(chunks) // 2], chunks[len(chunks) // 2 :]
    return _merge_states(reduction, [dict(zip(reduction.fields, h, strict=True)) for h in halves])


def map_rows_lazily(
    function: Callable[..., Any], columns: list[Column], dtype: LibraryDType
) -> Any:
    """Return ``function(x, *others)`` for each block of rows. The others keep their rows whole."""
    x = columns[0]
    arrays: list[Any] = [c.values if c.placement.is_lazy else _as_one_chunk(c) for c in columns]
    ndim = max(array.ndim for array in arrays)
    operands = [
        arrays[0] if x.shape else arrays[0][None],
        tuple(range(ndim - max(len(x.shape), 1), ndim)),
    ]
    for array in arrays[1:]:  # Their last axis is one that the result lacks.
        operands += [array, (*range(ndim - array.ndim, ndim - 1), ndim)]
    options = {"dtype": dtype, "align_arrays": True, "concatenate": True}
    result = _map_blocks(function, tuple(range(ndim)), *operands, **options)
    result = result if x.shape else result[..., 0]
    needs_eager_result = any(column.metadata.result == "computed" for column in columns)
    return (
        result.compute() if needs_eager_result else result
    )  # xarray's lazy data gives NumPy arrays.


def _as_one_chunk(column: Column) -> Any:
    column = move_to_host(column, "an array")
    array: Any = np.array(column.values)
    array = array if column.mask is None else np.ma.MaskedArray(array, column.mask)
    return sys.modules["dask.array"].from_array(array, chunks=-1)


def fold_chunks(
    values: Any, weights: Any, visit: Callable[[Any, Any], Any], merge: Callable[[Any, Any], Any]
) -> Any:
    """Compute and merge ``visit(chunk, its weights or None)`` for chunks of whole rows."""
    values, axes = values.rechunk({values.ndim - 1: -1}), tuple(range(values.ndim))
    if weights is not None:  # Along an axis of unknown length, the chunks pair as they are.
        weights = weights[(None,) * (values.ndim - 1 - weights.ndim)]
        lengths = enumerate(zip(weights.shape, values.shape[:-1], strict=True))
        weights = weights.rechunk({i: values.chunks[i] for i, (a, b) in lengths if a == b})
    arguments = values, axes, weights, None if weights is None else axes[:-1]
    records = _map_blocks(_visit, axes, _wrap_in_dask_scalar(visit), (), *arguments)
    merged = _merge_blocks(records, axes, functools.partial(functools.reduce, merge))
    return _map_blocks(_box_record, (), merged, (), dtype=object).compute().item()


def _visit(visit: Any, *chunks: Any) -> Any:
    return visit.item()(*chunks)


def _box_record(record: Any) -> HostArray:
    return np.fromiter([record], object).reshape(())


def fold_partitions(
    visit: Callable[[Any], Any], partitions: Iterable[Any], merge: Callable[[list[Any]], Any]
) -> Any:
    """Compute and merge ``visit(partition)`` for delayed partitions of frames, in their order.

    They cannot be the blocks of an array, since Dask's query planning has no `from_delayed`.
    """
    delayed, fan_in = sys.modules["dask"].delayed, 8
    task = delayed(np.array(visit, object))
    results = [delayed(_visit)(task, partition) for partition in partitions]
    while len(results) > 1:
        results = [delayed(merge)(results[i : i + fan_in]) for i in range(0, len(results), fan_in)]
    return results[0].compute()
