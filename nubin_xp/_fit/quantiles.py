"""`from_quantiles`: chooses how each part of the sample is put in order, and gathers the edges."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import as_integer
from .._edges.binning import Binning
from .._edges.checks import MAX_EDGES, Closed, validate_flag
from .._inputs.column import PLAIN
from .batches import Batches, opener_of
from .blocks import Part
from .device import fit_on_device, stays_on_device
from .ordered import Query
from .passes import Extremes, Source, run_together
from .samples import Sample, read_sample
from .selection import put_in_order
from .tables import fit_table, is_short, kept
from .ties import Rule, edges_of

_FEATURES_AT_ONCE = 16  # Each takes memory for its cells.


def fit_quantiles(
    sample: Any, n_bins: Any, closed: Closed, weights: Any, ties: Any, outer: Any, axis: int | None
) -> Binning:
    """`axis` holds an array's features. It is None for Bins."""
    if not isinstance(ties, str) or ties not in ("merge", "spread"):
        raise ValueError(f"ties must be 'merge' or 'spread', not {ties!r}")
    rule, outer = Rule(closed, ties), validate_flag(outer, "outer")  # type: ignore[arg-type]
    if axis is None or not _is_sequence(n_bins):
        n_bins = _checked_n_bins(n_bins)
    source = _read(sample, weights, axis)
    counts = n_bins_of_each(n_bins, len(source.metadata))
    if isinstance(source, Batches):
        found = _by_passes(source, counts, rule)
    else:
        found = dict(pair for part in source.parts for pair in _fit_part(part, counts, rule))
    if axis is None and found[0].size == 0:
        raise ValueError("sample is empty, apart from any missing values and zero weights")
    is_plain = all(metadata is PLAIN for metadata in source.metadata)
    return Binning(
        [found[i] if outer else found[i][1:-1] for i in range(len(counts))],
        closed,
        include_outer=outer,
        metadata=[] if is_plain else [metadata.stored() for metadata in source.metadata],
        per_feature=axis is not None,
        names=source.names,
        axis=-1 if axis is None else axis,
    )


def _checked_n_bins(n_bins: Any) -> int:
    if not 1 <= as_integer(n_bins, "n_bins") <= MAX_EDGES + 1:
        raise ValueError(f"n_bins must be from 1 to 2**27 + 1, not {n_bins}")
    return int(n_bins)


def _is_sequence(n_bins: Any) -> bool:
    is_many = isinstance(n_bins, Sequence) or getattr(n_bins, "ndim", 0) > 0
    return is_many and not isinstance(n_bins, str)


def n_bins_of_each(n_bins: Any, n_features: int) -> list[int]:
    if not _is_sequence(n_bins):
        return [_checked_n_bins(n_bins)] * n_features
    if len(n_bins) != n_features:
        raise ValueError(f"n_bins has {len(n_bins)} entries, for {n_features} features")
    return list(map(_checked_n_bins, n_bins))


def _read(sample: Any, weights: Any, axis: int | None) -> Sample | Batches:
    opener = opener_of(sample, "sample")
    # Weights need not be cut as a Dask frame is, so with them it is computed whole.
    if opener is None or (weights is not None and hasattr(sample, "__dask_graph__")):
        return read_sample(sample, weights, axis)
    return Batches(opener, weights, axis)


def _fit_part(part: Part, n_bins: list[int], rule: Rule) -> Iterator[tuple[int, HostArray]]:
    if stays_on_device(part, n_bins):
        yield from fit_on_device(part, n_bins, rule)
        return
    part = part if part.is_lazy else part.move_to_host()
    if is_short(part):
        yield from fit_table(part, n_bins, rule)
        return
    for some in part.split(_FEATURES_AT_ONCE):
        yield from _by_passes(some.compact(), n_bins, rule).items()


def _by_passes(source: Source, n_bins: list[int], rule: Rule) -> dict[int, HostArray]:
    return run_together(source, {i: _query(source, n_bins[i], rule) for i in source.features})


def _query(source: Source, n_bins: int, rule: Rule) -> Query[HostArray]:
    if n_bins == 1:
        return kept((yield Extremes()))
    feature = yield from put_in_order(source, n_bins)
    if feature.total == 0:
        return kept((yield from feature.at(np.zeros(0, np.int64))).values)
    return kept((yield from edges_of(feature, n_bins, rule)))
