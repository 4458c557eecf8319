"""The fit behind `from_quantiles`. Each way of ordering a sample gives the same edges.

Short features are sorted many at a time. A sample on a device is sorted there by its own library,
and only the edges come to the host. Any other is read in passes, by `selection`.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import as_integer, max_value_of
from .._arrays.placement import to_host
from .._edges.binning import Binning
from .._edges.checks import MAX_EDGES, validate_closed, validate_flag
from .._inputs.column import Column, to_masked_array
from .._inputs.readers import read_array, reader_module
from .._pairing.alignment import match_rows
from .edge_rules import EdgeRule, find_sorted_edges, freeze_edges, move_to_midpoints
from .samples import BatchSource, FeatureGroup, RowBlock, open_sample
from .selection import fit_by_passes
from .sorted_values import (
    CumulativeWeights,
    SortedFeature,
    check_weights,
    from_sort_keys,
    to_sort_keys,
)

_FEATURES_AT_ONCE = 16  # Each takes memory for its cells.
MAX_SORTED_ROWS = 2**16  # Beyond this, selection is quicker than a sort.
_SORTED_BYTES, _CACHE_LINE = 2**21, 64
DEVICE_PLACES = "cuda", "device"
_ROWS_PER_EDGE = 4  # With fewer, finding the edges would move more than the sample.


def fit_quantiles(
    sample: Any,
    n_bins: Any,
    closed: Any,
    weights: Any,
    ties: Any,
    at: Any,
    outer: Any,
    axis: int | None,
) -> Binning:
    """Fit the edges of a sample. `axis` holds an array's features, or is None for Bins."""
    closed = validate_closed(closed)
    if not isinstance(ties, str) or ties not in ("merge", "spread"):
        raise ValueError(f"ties must be 'merge' or 'spread', not {ties!r}")
    if not isinstance(at, str) or at not in ("midpoint", "sample"):
        raise ValueError(f"at must be 'midpoint' or 'sample', not {at!r}")
    rule, outer = EdgeRule(closed, ties, at), validate_flag(outer, "outer")  # type: ignore[arg-type]
    if axis is None or not _is_sequence(n_bins):
        n_bins = _validate_n_bins(n_bins)  # Before a source of batches is opened.
    source = open_sample(sample, weights, axis)
    counts = broadcast_n_bins(n_bins, len(source.metadata), source.names)
    if isinstance(source, BatchSource):
        found = fit_by_passes(source, counts, rule)
    else:
        found = dict(pair for group in source.groups for pair in _fit_group(group, counts, rule))
    if axis is None and found[0].size == 0:
        raise ValueError("sample is empty, apart from any missing values and zero weights")
    return Binning(
        [found[i] if outer else found[i][1:-1] for i in range(len(counts))],
        closed,
        include_outer=outer,
        metadata=[metadata.stored() for metadata in source.metadata],
        per_feature=axis is not None,
        names=source.names,
        axis=-1 if axis is None else axis,
    )


def _validate_n_bins(n_bins: Any) -> int:
    if not 1 <= as_integer(n_bins, "n_bins") <= MAX_EDGES + 1:
        raise ValueError(f"n_bins must be from 1 to 2**27 + 1, not {n_bins}")
    return int(n_bins)


def _is_sequence(n_bins: Any) -> bool:
    is_many = isinstance(n_bins, Sequence) or getattr(n_bins, "ndim", 0) > 0
    return is_many and not isinstance(n_bins, str)


def broadcast_n_bins(n_bins: Any, n_features: int, names: Sequence[Hashable] | None) -> list[int]:
    """Return the checked number of bins of each feature. Labelled numbers are matched by name."""
    if not _is_sequence(n_bins):
        return [_validate_n_bins(n_bins)] * n_features
    if names and reader_module(n_bins):
        n_bins = to_masked_array(match_rows(read_array(n_bins, "n_bins"), names, "n_bins"))
    if len(n_bins) != n_features:
        raise ValueError(f"n_bins has {len(n_bins)} entries, for {n_features} features")
    return list(map(_validate_n_bins, n_bins))


def _fit_group(
    group: FeatureGroup, n_bins: list[int], rule: EdgeRule
) -> Iterator[tuple[int, HostArray]]:
    """Yield each feature's number, and its edges between its least and its greatest value."""
    if _can_fit_on_device(group, n_bins):
        yield from _fit_on_device(group, n_bins, rule)
        return
    group = group if group.is_lazy else group.move_to_host()
    if group.weights is None and group.n_rows <= MAX_SORTED_ROWS and not group.is_lazy:
        yield from _fit_short_features(group, n_bins, rule)
        return
    for some in group.split(_FEATURES_AT_ONCE):
        yield from fit_by_passes(some.make_contiguous(), n_bins, rule).items()


def _fit_short_features(
    group: FeatureGroup, n_bins: Sequence[int], rule: EdgeRule
) -> Iterator[tuple[int, HostArray]]:
    """Sort features with no weights in blocks that fit the cache, and yield their edges."""
    bytes_per_row = max(_SORTED_BYTES // max(int(group.n_rows), 1), _CACHE_LINE)
    for some in group.split(bytes_per_row // group.values.dtype.itemsize):
        block = some.to_block().make_contiguous(copy=True)
        alike: dict[tuple[int, int], list[int]] = {}
        for row, n_present in enumerate(_sort_block(block)):
            alike.setdefault((n_present, n_bins[block.features[row]]), []).append(row)
        for (n_present, wanted), rows in alike.items():
            ordered = block.values[slice(None) if len(alike) == 1 else rows, :n_present]
            features = [block.features[row] for row in rows]
            yield from zip(features, _cut_sorted_rows(ordered, wanted, rule), strict=True)


def _sort_block(block: RowBlock) -> list[int]:
    """Sort each feature in place, with missing values last, and return how many are present."""
    values, dtype = block.values, block.values.dtype
    has_nan, n_present = dtype.kind in "fmM", np.full(len(values), values.shape[1])
    if block.mask is not None:
        values[block.mask] = np.array(
            "NaT" if dtype.kind in "mM" else np.nan if has_nan else max_value_of(dtype), dtype
        )
        n_present -= 0 if has_nan else np.count_nonzero(block.mask, axis=1)
    values.sort(axis=1)
    if has_nan and values.size:
        rows = np.flatnonzero(np.isnan(values[:, -1]))
        n_present[rows] -= np.count_nonzero(np.isnan(values[rows]), axis=1)
    return n_present.tolist()


def _cut_sorted_rows(ordered: HostArray, n_bins: int, rule: EdgeRule) -> list[HostArray]:
    """Return what `find_edges` gives for each row. Rows with no heavy value are cut together."""
    n = ordered.shape[1]
    if n == 0:
        return [freeze_edges(ordered[0])] * len(ordered)
    n_slots = min(n_bins, n)
    # If no value outweighs a slot's share, both rules cut at even ranks.
    share, ranks = n // n_slots, np.arange(1, n_slots) * n // n_slots
    ranks = ranks if rule.closed == "left" else n - 1 - ranks[::-1]
    has_heavy = (ordered[:, share:] == ordered[:, : n - share]).any(axis=1) | (n == 1)
    table = ordered.take(np.concatenate([[0], ranks, [n - 1]]), axis=1)
    if step := rule.find_neighbour_side(ordered.dtype):
        neighbours = ordered.take(np.concatenate([[0], ranks + step, [n - 1]]), axis=1)
        is_tied = (neighbours == table)[:, 1:-1].any(axis=1)
        for row in np.flatnonzero(is_tied & ~has_heavy).tolist():
            beyond_ties = ordered[row].searchsorted(table[row, 1:-1], rule.closed) - (step < 0)
            neighbours[row, 1:-1] = ordered[row].take(beyond_ties)
        table = move_to_midpoints(table, neighbours)
    edges: list[Any] = list(freeze_edges(table))
    for row in np.flatnonzero(has_heavy).tolist():
        values = ordered[row]
        is_step = values[1:] != values[:-1]
        if rule.ties == "spread" and np.count_nonzero(is_step) < n_slots:  # Each value has a slot.
            low, high = values[:-1][is_step], values[1:][is_step]
            inner, others = (high, low) if rule.closed == "left" else (low, high)
            inner = move_to_midpoints(inner, others) if step else inner
            edges[row] = freeze_edges(np.concatenate([values[:1], inner, values[-1:]]))
        else:
            edges[row] = find_sorted_edges(SortedFeature(values), n_bins, rule)
    return edges


def _can_fit_on_device(group: FeatureGroup, n_bins: Sequence[int]) -> bool:
    placement = group.values.placement
    if placement.place not in DEVICE_PLACES or placement.device is None:  # None, if it is sharded.
        return False
    if placement.dtype("int64") is None and not placement.library.searches_nan_last:
        return False  # Of its `searchsorted` nothing is known, and it may need int64.
    if group.n_rows <= _ROWS_PER_EDGE * max(n_bins[feature] for feature in group.features):
        return False
    with placement.context():
        return group.weights is None or _can_add_exactly(group.weights)


def _can_add_exactly(weights: Column) -> bool:
    """Return whether the device has 64 bits, and meets no subnormal float32, which it may flush."""
    placement, dtype = weights.placement, weights.dtype
    if dtype.name == "uint64" or any(placement.dtype(n) is None for n in ("int64", "float64")):
        return False
    if dtype.compared != np.float32 or not placement.library.has_bit_view():
        return True
    sizes = placement.xp.abs(to_sort_keys(weights)[0])
    return not to_host(placement.xp.any((sizes > 0) & (sizes < 2**23)))


def _fit_on_device(
    group: FeatureGroup, n_bins: Sequence[int], rule: EdgeRule
) -> Iterator[tuple[int, HostArray]]:
    """Sort one feature at a time on its device, and return each one's number and edges."""
    placement, found = group.values.placement, []
    with placement.context():
        weights = group.weights and _widen_weights(group.weights)
        for one in group.split(1):
            feature = _sort_on_device(_flatten_column(one.values), weights)
            found.append(find_sorted_edges(feature, n_bins[one.features[0]], rule))
    return zip(group.features, found, strict=True)


def _flatten_column(column: Column) -> Column:
    return column.map_arrays(lambda xp, array: xp.reshape(array, (-1,)))


def _widen_weights(weights: Column) -> Any:
    """Return checked, flat weights in 64 bits, with zero for the masked ones."""
    placement, xp, weights = weights.placement, weights.placement.xp, _flatten_column(weights)
    wide = xp.float64 if weights.dtype.kind == "f" else xp.int64
    array = xp.astype(placement.library.detach(weights.values), wide)
    if weights.mask is not None:
        array = xp.where(placement.put(weights.mask), xp.zeros_like(array), array)
    check_weights(*to_host(xp.stack([xp.min(array), xp.max(array)])))
    return array


def _sort_on_device(column: Column, weights: Any) -> SortedFeature:
    placement, xp = column.placement, column.placement.xp
    keys, is_present = to_sort_keys(column)
    if column.mask is not None:
        is_present = is_present & placement.put(~column.mask)
    if weights is not None:
        is_present = is_present & (weights > 0)
    if not to_host(xp.all(is_present)):
        keys, weights = keys[is_present], None if weights is None else weights[is_present]
    if keys.shape[0] == 0:
        return SortedFeature(np.empty(0, column.dtype.host))
    decode = functools.partial(from_sort_keys, column=column)
    if weights is None:
        return SortedFeature(xp.sort(keys), None, placement, decode)
    order, take = xp.argsort(keys), placement.library.take
    sums = CumulativeWeights(take(weights, order), placement)
    return SortedFeature(take(keys, order), sums, placement, decode)
