"""A source of batches, which is read once for each pass and never held whole."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._arrays import HostDType
from .._arrays.placement import library_of
from .._inputs.readers import reader_module
from .samples import Block, Part, Sample, cast_exactly, common_dtype, concatenated, read_sample
from .sorted_values import RowWeights

Opener: TypeAlias = Callable[[], Iterable[Any]]
# Small batches are joined until they have so many values, and so many rows.
JOINED_VALUES, _JOINED_ROWS = 2**19, 2**12
_DATA_PROTOCOLS = "__array__", "__array_interface__", "__arrow_c_stream__", "__arrow_c_array__"
_END = object()


def opener_of(source: Any, argument: str) -> Opener | None:
    """What starts a pass over a source of batches. None for anything else, which is data."""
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
        return lambda: map(functools.partial(_without_labels, argument), source)
    return source if callable(source) else None


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return bool(loaded) and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def _without_labels(argument: str, batch: Any) -> Any:
    """A loader's (x, y) could be read as one array, and its labels would then move the edges."""
    if not (isinstance(batch, (list, tuple)) and batch and all(map(library_of, batch))):
        return batch
    if len(batch) > 1:
        raise TypeError(
            f"each batch of {argument} holds {len(batch)} arrays; pass a function that picks one, "
            "such as lambda: (x for x, y in loader)"
        )
    return batch[0]


def changed_between_passes() -> ValueError:
    return ValueError(
        "sample changed between two passes. Each pass must give the same rows, in any order: "
        "return a fresh iterator each time, and turn off drop_last, sampling and random transforms"
    )


class Batches:
    """The first batch tells the features. It is read at once, and kept for the first pass."""

    n_rows, is_lazy = math.nan, False

    def __init__(self, opener: Opener, weights: Any, axis: int | None) -> None:
        self.opener, self.weights, self.axis = opener, weights, axis
        self.weights_opener = None if weights is None else opener_of(weights, "weights")
        if weights is not None and self.weights_opener is None and np.ndim(weights):
            raise TypeError("sample is a source of batches, so weights must be one too, in step")
        self.empty_batch: Any = _END
        samples = self._samples()
        first = next(samples, None)
        if first is None and self.empty_batch is _END:
            raise ValueError("sample is empty: it gave no batch")
        first = first or read_sample(self.empty_batch, None, axis, is_batch=True)
        self.names, self.metadata = first.names, first.metadata
        self.features = range(len(first.metadata))
        self.widths = [len(part.features) for part in first.parts]
        self.dtypes: dict[int, HostDType] = {}  # By the first feature of each part.
        self.n_seen: int | None = None
        self.begun: Iterator[Sample] | None = _after([first], samples)

    def fold(self, visit: Callable[[Block], Any], merge: Callable[[Any, Any], Any]) -> Any:
        samples, self.begun, self.n_values = self.begun or self._samples(), None, 0
        least_rows = max(JOINED_VALUES // max(len(self.metadata), 1), _JOINED_ROWS)
        # With `map`, nothing refers to a batch while the next one is made.
        blocks = itertools.chain.from_iterable(map(self._blocks, samples))
        found: Any = functools.reduce(merge, map(visit, _joined(blocks, least_rows)), {})
        if self.n_seen not in (None, self.n_values):
            raise changed_between_passes()
        self.n_seen = self.n_values
        return found

    def _samples(self) -> Iterator[Sample]:
        batches = _opened(self.opener, "sample")
        samples: Iterator[Sample | None]
        if self.weights_opener is None:
            samples = map(self._read, batches, itertools.repeat(self.weights))
        else:
            pairs = itertools.zip_longest(
                batches, _opened(self.weights_opener, "weights"), fillvalue=_END
            )
            samples = itertools.starmap(self._read, pairs)
        return filter(None, samples)

    def _read(self, batch: Any, weights: Any) -> Sample | None:
        """None if it has no rows. Such a batch may have any dtype, or no columns."""
        if batch is _END or weights is _END:
            raise ValueError("sample and weights must give the same number of batches")
        if 0 in getattr(batch, "shape", ()) or (isinstance(batch, list) and not batch):
            self.empty_batch = batch  # It tells the features, if no other does.
            return None
        return read_sample(batch, weights, self.axis, is_batch=True)

    def _blocks(self, sample: Sample) -> Iterator[Block]:
        for part in self._matched(sample):
            for block in part.move_to_host().blocks():
                self.n_values += block.values.size
                key, dtype = block.features[0], block.values.dtype
                if (known := self.dtypes.setdefault(key, dtype)) != dtype:
                    self.dtypes[key] = known = common_dtype(known, dtype)
                    block = block._replace(values=cast_exactly(block.values, known))
                yield block

    def _matched(self, sample: Sample) -> list[Part]:
        """With the features in the order of the first batch."""
        parts, metadata, names = sample
        if names != self.names and names and self.names and set(names) == set(self.names):
            order = [names.index(name) for name in self.names]
            parts = [parts[at]._replace(features=[i]) for i, at in enumerate(order)]
            metadata, names = [metadata[at] for at in order], self.names
        if names != self.names or [len(part.features) for part in parts] != self.widths:
            raise ValueError(
                "each batch of sample must have the features of the first, which has "
                f"{self.names or len(self.metadata)}, but one has {names or len(metadata)}"
            )
        for first, later in zip(self.metadata, metadata, strict=True):
            is_named = later.converter and first.unit and later.converter.is_named(first.unit)
            if (first.zone is None) != (later.zone is None) or not (
                first.unit == later.unit or is_named
            ):
                raise TypeError(
                    "each batch of sample must have the unit or zone of the first, which has "
                    f"{first.unit or first.zone}, but one has {later.unit or later.zone}"
                )
        return parts


def _opened(opener: Opener, argument: str) -> Iterator[Any]:
    batches = opener()
    if hasattr(batches, "shape") or not isinstance(batches, Iterable):
        raise TypeError(
            f"{argument} must return an iterator of batches, not a {type(batches).__name__}"
        )
    return iter(batches)


def _after(first: list[Sample], rest: Iterator[Sample]) -> Iterator[Sample]:
    """`chain` would keep the first alive."""
    yield first.pop()
    yield from rest


def _joined(blocks: Iterator[Block], least_rows: int) -> Iterator[Block]:
    """A visit costs time for each cell, so small blocks wait for more of their features."""
    waiting: dict[int, list[Block]] = {}
    n_waiting: dict[int, int] = {}
    for block in blocks:
        key, n_rows = block.features[0], block.values.shape[1]
        if n_rows >= least_rows // 4:
            yield block
        else:
            waiting.setdefault(key, []).append(_copied(block))  # A loader may reuse its memory.
            n_waiting[key] = n_waiting.get(key, 0) + n_rows
            if n_waiting[key] >= least_rows:
                del n_waiting[key]
                yield _as_one(waiting.pop(key))
        del block
    yield from map(_as_one, waiting.values())


def _copied(block: Block) -> Block:
    features, values, mask, weights = block
    mask = None if mask is None else mask.copy()
    return Block(features, values.copy(), mask, weights and RowWeights(weights.values.copy()))


def _as_one(blocks: list[Block]) -> Block:
    mask = weights = None
    if any(block.mask is not None for block in blocks):
        masks = [np.zeros(b.values.shape, bool) if b.mask is None else b.mask for b in blocks]
        mask = concatenated(masks)
    if parts := [block.weights.values for block in blocks if block.weights]:
        weights = RowWeights(concatenated(parts))
    return Block(blocks[0].features, concatenated([b.values for b in blocks]), mask, weights)
