"""Reads a sample, whole or from a source of batches, as blocks that take little memory."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays import HostArray, HostDType
from .._arrays.dtypes import DType, check_ordered, exact_cast
from .._arrays.placement import is_instance, library_of
from .._edges.times import are_comparable, common_unit
from .._inputs.column import Column, Metadata, host_column, row_ranges
from .._inputs.frame import Frame
from .._inputs.readers import move_to_host, read, read_array, read_column, reader_module
from .._pairing.alignment import read_coordinate, to_feature_names
from .._pairing.data import Data, broadcast_columns, read_operand
from .._split.dask_graphs import fold_chunks
from .sorted_values import RowWeights, check_weights

BLOCK_SIZE = 2**21
_WEIGHTED_BLOCK_SIZE = 2**19  # Weights are split into several temporaries.
_TILE_ROWS = 512
# Small batches are joined until they have so many values, and so many rows.
JOINED_VALUES, _JOINED_ROWS = 2**19, 2**12
_DATA_PROTOCOLS = "__array__", "__array_interface__", "__arrow_c_stream__", "__arrow_c_array__"
_END = object()

BatchOpener: TypeAlias = Callable[[], Iterable[Any]]
Visit: TypeAlias = Callable[["RowBlock"], Any]
Merge: TypeAlias = Callable[[Any, Any], Any]  # It may change its first argument.


class FeatureRows(NamedTuple):
    """Some rows of one feature. A row of no weight is masked."""

    values: HostArray
    mask: HostArray | None
    weights: RowWeights | None


class RowBlock(NamedTuple):
    features: Sequence[int]
    values: HostArray  # Features by rows.
    mask: HostArray | None
    weights: RowWeights | None

    def select_feature(self, row: int) -> FeatureRows:
        mask = None if self.mask is None else self.mask[row]
        return FeatureRows(self.values[row], mask, self.weights)

    def make_contiguous(self, *, copy: bool = False) -> "RowBlock":
        """Put each feature's values next to each other, copying by tiles that stay in the cache."""
        n_features, n_rows = self.values.shape
        if n_features == 1 or abs(self.values.strides[1]) <= self.values.itemsize:
            return self._replace(values=self.values.copy()) if copy else self
        values = np.empty((n_features, n_rows), self.values.dtype)
        for at in range(0, n_rows, _TILE_ROWS):
            values[:, at : at + _TILE_ROWS] = self.values[:, at : at + _TILE_ROWS]
        return self._replace(values=values)


class FeatureGroup(NamedTuple):
    """Features of one dtype, on the last axis of `values`. `weights` has the other axes' shape.

    A 1-D column is one feature, with no such axis.
    """

    features: Sequence[int]
    values: Column
    weights: Column | None

    @property
    def n_rows(self) -> float:
        shape = self.values.shape
        return math.prod(shape[:-1] or shape)

    @property
    def is_lazy(self) -> bool:
        return self.values.placement.is_lazy

    def split(self, n_features: int) -> Iterator["FeatureGroup"]:
        if len(self.features) <= n_features:
            yield self
            return
        for at in range(0, len(self.features), n_features):
            some = slice(at, min(at + n_features, len(self.features)))
            yield FeatureGroup(
                self.features[some], _index_column(self.values, ..., some), self.weights
            )

    def make_contiguous(self) -> "FeatureGroup":
        """Transpose the values once for all passes, if that takes little memory."""
        if self.is_lazy or len(self.features) == 1 or math.prod(self.values.shape) > 2 * BLOCK_SIZE:
            return self
        _, values, mask, weights = self.to_block().make_contiguous()
        column = host_column(values.T, None if mask is None else mask.T)
        return FeatureGroup(self.features, column, host_column(weights.values) if weights else None)

    def move_to_host(self) -> "FeatureGroup":
        if self.values.placement.is_host:
            return self
        weights = self.weights and move_to_host(self.weights, "weights")
        return FeatureGroup(self.features, move_to_host(self.values, "sample"), weights)

    def reduce_blocks(self, visit: Visit, merge: Merge) -> Any:
        """Read the sample once, and merge what `visit` returns for its blocks."""
        if not self.is_lazy:
            return functools.reduce(merge, map(visit, self.iter_blocks()))
        of_chunk = functools.partial(_reduce_chunk, self.features, visit, merge)
        weights = self.weights and self.weights.values
        return fold_chunks(self.values.values, weights, of_chunk, merge)

    def iter_blocks(self) -> Iterator[RowBlock]:
        """Yield the rows of a group in host memory, in at least one block."""
        features, values, weights = self
        most, shape = BLOCK_SIZE if weights is None else _WEIGHTED_BLOCK_SIZE, values.shape
        if len(shape) == 1:
            for start, stop in row_ranges([values, *([weights] if weights else [])], most):
                rows = _index_column(values.slice_rows(start, stop), ..., None)
                own_weights = weights and weights.slice_rows(start, stop)
                yield FeatureGroup(features, rows, own_weights).to_block()
        elif self.n_rows * self._count_copied_features() <= most or self.n_rows == 1:
            yield self.to_block()
        else:
            # Halves along the axis with the widest steps, so that each block is compact in memory.
            strides = np.abs(np.asarray(values.values).strides[:-1]) + 1
            axis = int(np.argmax(strides * (np.array(shape[:-1]) > 1)))
            weights = weights and weights.to_one_array()
            for half in slice(shape[axis] // 2), slice(shape[axis] // 2, None):
                cut = *[slice(None)] * axis, half
                own_weights = weights and _index_column(weights, *cut)
                yield from FeatureGroup(
                    features, _index_column(values, *cut), own_weights
                ).iter_blocks()

    def _count_copied_features(self) -> int:
        """Return how many features a pass copies at a time: all, if they need transposing."""
        array = np.asarray(self.values.values)
        return 1 if array.flags.f_contiguous and array.dtype.isnative else len(self.features)

    def to_block(self) -> RowBlock:
        """Return all rows as one block, with checked weights. Rows of no weight are masked."""
        column = self.values.to_one_array()
        array, flat = np.asarray(column.values), (int(self.n_rows), len(self.features))
        order: Any = "F" if array.flags.f_contiguous else "C"
        values = array.reshape(flat, order=order).T.astype(column.dtype.host, copy=False)
        mask = None if column.mask is None else column.mask.reshape(flat, order=order).T
        if self.weights is None:
            return RowBlock(self.features, values, mask, None)
        given = self.weights.to_one_array()
        weights = np.asarray(given.values).reshape(-1, order=order)
        weights = weights.astype(given.dtype.host, copy=False)
        if given.mask is not None:
            weights = np.where(given.mask.reshape(-1, order=order), weights.dtype.type(0), weights)
        least = weights.min(initial=1)
        check_weights(least, weights.max(initial=0))
        if least == 0:
            weightless = np.broadcast_to(weights == 0, values.shape)
            mask = weightless if mask is None else mask | weightless
        return RowBlock(self.features, values, mask, RowWeights(weights))


def _index_column(column: Column, *where: Any) -> Column:
    return column.map_arrays(lambda xp, array: array[where])


def _reduce_chunk(
    features: Sequence[int], visit: Visit, merge: Merge, values: Any, weights: Any
) -> Any:
    column = move_to_host(read_array(values, "sample"), "sample")
    if weights is not None:
        weights = move_to_host(read_array(weights, "weights"), "weights")
        weights = _pair_weights(_index_column(column, ..., 0), weights)
    return FeatureGroup(features, column, weights).reduce_blocks(visit, merge)


def _promote_dtypes(first: HostDType, second: HostDType) -> HostDType:
    if not are_comparable(first, second):
        raise TypeError(f"the batches cannot be joined: one holds {first}, and another {second}")
    return common_unit(first, second)


def _cast_exactly(values: HostArray, dtype: HostDType) -> HostArray:
    if (cast := exact_cast(values, dtype)) is not None:
        return cast
    raise ValueError(
        f"the batches cannot be joined: {dtype} would change values of {values.dtype}; "
        "give them all one dtype"
    )


def concatenate_exactly(arrays: Sequence[HostArray]) -> HostArray:
    """Join arrays along their last axis, in a common dtype that changes no value."""
    if len(arrays) == 1:
        return arrays[0]
    dtype = functools.reduce(_promote_dtypes, {array.dtype for array in arrays})
    return np.concatenate([_cast_exactly(array, dtype) for array in arrays], axis=-1)


class Sample(NamedTuple):
    groups: list[FeatureGroup]
    metadata: list[Metadata]  # Of each feature.
    names: tuple[str | int, ...] | None = None


def open_sample(sample: Any, weights: Any, axis: int | None) -> "Sample | BatchSource":
    """Read a sample as `read_sample` does, unless it is a source of batches."""
    opener = find_batch_opener(sample, "sample")
    # Weights need not be cut as a Dask frame is, so with them it is computed whole.
    if opener is None or (weights is not None and hasattr(sample, "__dask_graph__")):
        return read_sample(sample, weights, axis)
    return BatchSource(opener, weights, axis)


def read_sample(sample: Any, weights: Any, axis: int | None, *, is_batch: bool = False) -> Sample:
    """Read a sample, and pair the weights with its rows.

    `axis` holds an array's features. With None, all values are of one feature. The columns of a
    batch stay apart, so that all batches have the same groups.
    """
    data = read(sample, "sample")
    if axis is None and isinstance(data, Frame):
        data = data.stack_if_small() or read_column(data, "sample")
    if weights is not None:
        weights = read_column(weights, "weights")
        _check_concrete(weights, "weights")
    if isinstance(data, Frame):
        return _read_frame(data, weights, may_join=weights is None and not is_batch)
    if axis is None:
        return Sample([_make_column_group(0, data, weights)], [data.metadata])
    groups, dims = _make_array_groups(data, weights, axis), data.metadata.dims
    names = to_feature_names(read_coordinate(data, dims[axis]) or None) if dims else None
    return Sample(groups, [data.metadata] * data.shape[axis], names)


def _read_frame(frame: Frame, weights: Column | None, *, may_join: bool) -> Sample:
    """Read a frame's columns. With `may_join`, many short ones of one dtype become one group."""
    names, features = to_feature_names(frame.names), range(len(frame.columns))
    if may_join and (table := frame.stack_if_small(promote=False)):
        check_ordered(table.dtype, "sample")
        return Sample(
            [FeatureGroup(features, table, None)], [table.metadata] * len(features), names
        )
    columns, groups = list(frame.readable_columns()), []
    if columns and weights is not None:
        columns, _ = broadcast_columns(columns, broadcast=False)
    by_dtype: dict[DType, list[int]] = {}
    for feature, column in enumerate(columns):
        by_dtype.setdefault(column.dtype, []).append(feature)
    for dtype, alike in by_dtype.items():
        check_ordered(dtype, "sample")
        if may_join and (table := frame.select(alike, ()).stack_if_small(promote=False)):
            groups.append(FeatureGroup(alike, table, None))
        else:
            groups += [_make_column_group(feature, columns[feature], weights) for feature in alike]
    groups.sort(key=lambda group: group.features[0])
    return Sample(groups, [column.metadata for column in columns], names)


def _check_concrete(column: Column, argument: str) -> None:
    placement = column.placement
    is_tracer = placement.is_traced and not placement.library.is_mutable(column.values)
    if is_tracer or not placement.library.holds_values(placement.device):
        raise TypeError(
            f"{argument} has no values yet, and the number of edges depends on them: "
            "fit the bins on a concrete array, outside jit and other traced code"
        )


def _pair_weights(rows: Column, weights: Column | None) -> Column | None:
    return None if weights is None else read_operand(Data([rows]), weights, "weights")


def _make_column_group(feature: int, column: Column, weights: Column | None) -> FeatureGroup:
    """Return a group in which all values of the column, of any shape, are one feature."""
    check_ordered(column.dtype, "sample")
    _check_concrete(column, "sample")
    weights = _pair_weights(column, weights)
    if column.placement.is_chunked:
        return FeatureGroup([feature], column, weights)
    if column.values.ndim == 0:
        column, weights = _index_column(column, None), weights and _index_column(weights, None)
    return FeatureGroup([feature], _index_column(column, ..., None), weights)


def _make_array_groups(column: Column, weights: Column | None, axis: int) -> list[FeatureGroup]:
    check_ordered(column.dtype, "sample")
    _check_concrete(column, "sample")
    shape = tuple(column.shape)
    if len(shape) < 2:
        raise ValueError(f"sample must have rows and features, but has shape {shape}")
    axis = normalize_axis_index(axis, len(shape), "axis")
    if shape[axis] != shape[axis]:
        raise ValueError("sample has an unknown number of features; call its compute_chunk_sizes()")
    if shape[axis] == 0:
        return []
    column = column.map_arrays(lambda xp, array: xp.moveaxis(array, axis, -1))
    rows = _index_column(column, ..., 0)
    if dims := column.metadata.dims:
        rows = rows.with_metadata(dims=(*dims[:axis], *dims[axis + 1 :]))
    return [FeatureGroup(range(shape[axis]), column, _pair_weights(rows, weights))]


def find_batch_opener(source: Any, argument: str) -> BatchOpener | None:
    """Return the function that starts a pass over a source of batches, or None for plain data."""
    if is_instance(source, "polars", "LazyFrame"):
        return source.collect_batches
    if is_instance(source, "pyarrow.dataset", "Dataset", "Scanner"):
        return source.to_batches
    if is_instance(source, "dask.dataframe", "DataFrame", "Series"):
        return lambda: (partition.compute() for partition in source.to_delayed())
    if library_of(source) or reader_module(source) or isinstance(source, (Mapping, tuple, list)):
        return None
    if any(hasattr(type(source), protocol) for protocol in _DATA_PROTOCOLS):
        return None
    if isinstance(source, Iterator):
        raise TypeError(
            f"{argument} is a {type(source).__name__}, which can be read only once, and a fit "
            "takes several passes; pass a function that returns a fresh one"
        )
    is_sequence = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if is_instance(source, "torch.utils.data", "IterableDataset") or (
        isinstance(source, Iterable) and not is_sequence
    ):
        return lambda: map(functools.partial(_unwrap_loader_batch, argument), source)
    return source if callable(source) else None


def _unwrap_loader_batch(argument: str, batch: Any) -> Any:
    """Take x from a loader's (x,). Refuse (x, y), whose labels would move the edges."""
    if not (isinstance(batch, (list, tuple)) and batch and all(map(library_of, batch))):
        return batch
    if len(batch) > 1:
        raise TypeError(
            f"each batch of {argument} holds {len(batch)} arrays; pass a function that picks one, "
            "such as lambda: (x for x, y in loader)"
        )
    return batch[0]


def changed_sample_error() -> ValueError:
    return ValueError(
        "sample changed between two passes. Each pass must give the same rows, in any order: "
        "return a fresh iterator each time, and turn off drop_last, sampling and random transforms"
    )


class BatchSource:
    """A sample that is read a batch at a time, once for each pass, and is never held whole.

    The first batch tells the features, and is kept for the first pass.
    """

    n_rows, is_lazy = math.nan, False

    def __init__(self, opener: BatchOpener, weights: Any, axis: int | None) -> None:
        self.opener, self.weights, self.axis = opener, weights, axis
        self.weights_opener = None if weights is None else find_batch_opener(weights, "weights")
        if weights is not None and self.weights_opener is None and np.ndim(weights):
            raise TypeError("sample is a source of batches, so weights must be one too, in step")
        self.empty_batch: Any = _END
        samples = self._iter_samples()
        first = next(samples, None)
        if first is None and self.empty_batch is _END:
            raise ValueError("sample is empty: it gave no batch")
        first = first or read_sample(self.empty_batch, None, axis, is_batch=True)
        self.names, self.metadata = first.names, first.metadata
        self.features, self.labels = (
            range(len(self.metadata)),
            self._read_feature_labels(self.metadata),
        )
        self.widths = [len(group.features) for group in first.groups]
        self.dtypes: dict[int, HostDType] = {}  # By the first feature of each group.
        self.n_seen: int | None = None
        self.first_pass: Iterator[Sample] | None = _prepend([first], samples)

    def reduce_blocks(self, visit: Visit, merge: Merge) -> Any:
        samples, self.first_pass, self.n_values = self.first_pass or self._iter_samples(), None, 0
        least_rows = max(JOINED_VALUES // max(len(self.metadata), 1), _JOINED_ROWS)
        # With `map`, nothing refers to a batch while the next one is made.
        blocks = itertools.chain.from_iterable(map(self._to_blocks, samples))
        # A feature that held only nulls needs an empty block, so that it is visited.
        untyped = (i for i, metadata in enumerate(self.metadata) if metadata.is_untyped)
        empty_blocks = (RowBlock([i], np.empty((1, 0)), None, None) for i in untyped)
        blocks = itertools.chain(blocks, empty_blocks)
        found: Any = functools.reduce(merge, map(visit, _join_small_blocks(blocks, least_rows)), {})
        if self.n_seen not in (None, self.n_values):
            raise changed_sample_error()
        self.n_seen = self.n_values
        return found

    def _iter_samples(self) -> Iterator[Sample]:
        batches = _open_batches(self.opener, "sample")
        if self.weights_opener is None:
            return filter(None, map(self._read_batch, batches, itertools.repeat(self.weights)))
        weights = _open_batches(self.weights_opener, "weights")
        pairs = itertools.zip_longest(batches, weights, fillvalue=_END)
        return filter(None, itertools.starmap(self._read_batch, pairs))

    def _read_batch(self, batch: Any, weights: Any) -> Sample | None:
        """Read a batch, or return None if it has no rows: it may then have any dtype or columns."""
        if batch is _END or weights is _END:
            raise ValueError("sample and weights must give the same number of batches")
        if 0 not in getattr(batch, "shape", ()) and not (isinstance(batch, list) and not batch):
            sample = read_sample(batch, weights, self.axis, is_batch=True)
            if any(group.n_rows for group in sample.groups):
                return sample
        self.empty_batch = batch  # It tells the features, if no other does.
        return None

    def _to_blocks(self, sample: Sample) -> Iterator[RowBlock]:
        """Yield a batch's blocks, in the common dtype of the batches so far."""
        for group in self._match_features(sample):
            group = group.move_to_host()
            self.n_values += math.prod(group.values.shape)
            for block in () if group.values.metadata.is_untyped else group.iter_blocks():
                key, dtype = block.features[0], block.values.dtype
                if (known := self.dtypes.setdefault(key, dtype)) != dtype:
                    self.dtypes[key] = known = _promote_dtypes(known, dtype)
                    block = block._replace(values=_cast_exactly(block.values, known))
                yield block

    def _read_feature_labels(self, metadata: list[Metadata]) -> tuple[Hashable, ...]:
        """Return the dimension that holds a DataArray's features, and then their coordinates."""
        if self.axis is None or not metadata or len(dims := metadata[0].dims or ()) < 2:
            return ()
        return dims[self.axis], *getattr(metadata[0].labels, "indexes", {}).get(dims[self.axis], ())

    def _match_features(self, sample: Sample) -> list[FeatureGroup]:
        """Check a batch against the first, and return its groups in that one's order."""
        groups, metadata, names = sample
        is_permuted = names != self.names and set(names or ()) == set(self.names or ())
        if is_permuted and names and self.names and len(groups) == len(names):
            order = [names.index(name) for name in self.names]
            groups = [groups[at]._replace(features=[i]) for i, at in enumerate(order)]
            metadata, names = [metadata[at] for at in order], self.names
        widths, labels = (
            [len(group.features) for group in groups],
            self._read_feature_labels(metadata),
        )
        if (names, widths, labels) != (self.names, self.widths, self.labels):
            raise ValueError(
                "each batch of sample must have the features of the first, which has "
                f"{self.names or self.labels or len(self.metadata)}, but one has "
                f"{names or labels or len(metadata)}"
            )
        for feature, (first, later) in enumerate(zip(self.metadata, metadata, strict=True)):
            if first.is_untyped or later.is_untyped:  # Only nulls tell no dtype, unit or zone.
                self.metadata[feature] = later if first.is_untyped else first
                continue
            is_named = later.converter and first.unit and later.converter.is_named(first.unit)
            if (first.zone is None) != (later.zone is None) or not (
                first.unit == later.unit or is_named
            ):
                raise TypeError(
                    "each batch of sample must have the unit or zone of the first, which has "
                    f"{first.unit or first.zone}, but one has {later.unit or later.zone}"
                )
        return groups


def _open_batches(opener: BatchOpener, argument: str) -> Iterator[Any]:
    batches = opener()
    if hasattr(batches, "shape") or not isinstance(batches, Iterable):
        raise TypeError(
            f"{argument} must return an iterator of batches, not a {type(batches).__name__}"
        )
    return iter(batches)


def _prepend(first: list[Sample], rest: Iterator[Sample]) -> Iterator[Sample]:
    """Yield the only item of `first`, and then the rest. `chain` would keep that item alive."""
    yield first.pop()
    yield from rest


def _join_small_blocks(blocks: Iterator[RowBlock], least_rows: int) -> Iterator[RowBlock]:
    """Join small blocks of the same features, since each visit costs time for each cell."""
    waiting: dict[int, list[RowBlock]] = {}
    n_waiting: dict[int, int] = {}
    for block in blocks:
        key, n_rows = block.features[0], block.values.shape[1]
        if n_rows >= least_rows // 4:
            yield block
        else:
            waiting.setdefault(key, []).append(_copy_block(block))  # A loader may reuse its memory.
            n_waiting[key] = n_waiting.get(key, 0) + n_rows
            if n_waiting[key] >= least_rows:
                del n_waiting[key]
                yield _concatenate_blocks(waiting.pop(key))
        del block
    yield from map(_concatenate_blocks, waiting.values())


def _copy_block(block: RowBlock) -> RowBlock:
    features, values, mask, weights = block
    mask = None if mask is None else mask.copy()
    return RowBlock(features, values.copy(), mask, weights and RowWeights(weights.values.copy()))


def _concatenate_blocks(blocks: list[RowBlock]) -> RowBlock:
    values, mask = concatenate_exactly([block.values for block in blocks]), None
    if any(block.mask is not None for block in blocks):
        masks = [np.zeros(b.values.shape, bool) if b.mask is None else b.mask for b in blocks]
        mask = concatenate_exactly(masks)
    parts = [block.weights.values for block in blocks if block.weights]
    weights = RowWeights(concatenate_exactly(parts)) if parts else None
    return RowBlock(blocks[0].features, values, mask, weights)
