"""Reads a source of batches once for each pass, and never holds it whole."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._arrays import HostDType
from .._arrays.placement import library_of
from .._inputs.column import Metadata
from .._inputs.readers import reader_module
from .samples import (
    FeatureGroup,
    RowBlock,
    Sample,
    cast_exactly,
    common_dtype,
    concatenate_exactly,
    read_sample,
)
from .sorted_values import RowWeights

BatchOpener: TypeAlias = Callable[[], Iterable[Any]]
# Small batches are joined until they have so many values, and so many rows.
JOINED_VALUES, _JOINED_ROWS = 2**19, 2**12
_DATA_PROTOCOLS = "__array__", "__array_interface__", "__arrow_c_stream__", "__arrow_c_array__"
_END = object()


def find_batch_opener(source: Any, argument: str) -> BatchOpener | None:
    """Return the function that starts a pass over a source of batches, or None for plain data."""
    if _is_instance(source, "polars", "LazyFrame"):
        return source.collect_batches
    if _is_instance(source, "pyarrow.dataset", "Dataset", "Scanner"):
        return source.to_batches
    if _is_instance(source, "dask.dataframe", "DataFrame", "Series"):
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
    if _is_instance(source, "torch.utils.data", "IterableDataset") or (
        isinstance(source, Iterable) and not is_sequence
    ):
        return lambda: map(functools.partial(_unwrap_loader_batch, argument), source)
    return source if callable(source) else None


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return bool(loaded) and isinstance(value, tuple(getattr(loaded, name) for name in classes))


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
    """A sample in batches. The first tells the features, and is kept for the first pass."""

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
        self.features, self.labels = range(len(self.metadata)), self._label_features(self.metadata)
        self.widths = [len(group.features) for group in first.groups]
        self.dtypes: dict[int, HostDType] = {}  # By the first feature of each group.
        self.n_seen: int | None = None
        self.first_pass: Iterator[Sample] | None = _prepend([first], samples)

    def reduce_blocks(
        self, visit: Callable[[RowBlock], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        samples, self.first_pass, self.n_values = self.first_pass or self._iter_samples(), None, 0
        least_rows = max(JOINED_VALUES // max(len(self.metadata), 1), _JOINED_ROWS)
        # With `map`, nothing refers to a batch while the next one is made.
        blocks = itertools.chain.from_iterable(map(self._to_blocks, samples))
        blocks = itertools.chain(blocks, self._iter_untyped_blocks())
        found: Any = functools.reduce(merge, map(visit, _join_small_blocks(blocks, least_rows)), {})
        if self.n_seen not in (None, self.n_values):
            raise changed_sample_error()
        self.n_seen = self.n_values
        return found

    def _iter_samples(self) -> Iterator[Sample]:
        batches = _open_batches(self.opener, "sample")
        samples: Iterator[Sample | None]
        if self.weights_opener is None:
            samples = map(self._read_batch, batches, itertools.repeat(self.weights))
        else:
            pairs = itertools.zip_longest(
                batches, _open_batches(self.weights_opener, "weights"), fillvalue=_END
            )
            samples = itertools.starmap(self._read_batch, pairs)
        return filter(None, samples)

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
                    self.dtypes[key] = known = common_dtype(known, dtype)
                    block = block._replace(values=cast_exactly(block.values, known))
                yield block

    def _iter_untyped_blocks(self) -> Iterator[RowBlock]:
        """Yield an empty block for each feature that held only nulls, so that it is visited."""
        for feature, metadata in enumerate(self.metadata):
            if metadata.is_untyped:
                yield RowBlock([feature], np.empty((1, 0)), None, None)

    def _label_features(self, metadata: list[Metadata]) -> tuple[Hashable, ...]:
        """Return the dimension that holds a DataArray's features, and then their coordinates."""
        if self.axis is None or not metadata or len(dims := metadata[0].dims or ()) < 2:
            return ()
        return dims[self.axis], *getattr(metadata[0].labels, "indexes", {}).get(dims[self.axis], ())

    def _match_features(self, sample: Sample) -> list[FeatureGroup]:
        """Check a batch against the first, and return its groups in that one's order."""
        groups, metadata, names = sample
        if names != self.names and names and self.names and set(names) == set(self.names):
            order = [names.index(name) for name in self.names]
            groups = [groups[at]._replace(features=[i]) for i, at in enumerate(order)]
            metadata, names = [metadata[at] for at in order], self.names
        widths, labels = [len(group.features) for group in groups], self._label_features(metadata)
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
    mask = weights = None
    if any(block.mask is not None for block in blocks):
        masks = [np.zeros(b.values.shape, bool) if b.mask is None else b.mask for b in blocks]
        mask = concatenate_exactly(masks)
    if groups := [block.weights.values for block in blocks if block.weights]:
        weights = RowWeights(concatenate_exactly(groups))
    return RowBlock(
        blocks[0].features, concatenate_exactly([b.values for b in blocks]), mask, weights
    )
