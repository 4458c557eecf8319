"""`from_quantiles`: chooses how each part of the sample is put in order, and gathers the edges."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import as_integer, greatest
from .._arrays.placement import to_host
from .._edges.binning import Binning
from .._edges.checks import MAX_EDGES, Closed, validate_flag
from .._inputs.column import PLAIN, Column
from .batch_sources import Batches, opener_of
from .edge_rules import Rule, edges_of, kept, midpoints
from .samples import Block, Part, Sample, read_sample
from .selection import Extremes, Source, put_in_order, run_together
from .sorted_values import Query, RunningSums, Sorted, answer, check_weights, sort_keys, values_of

_FEATURES_AT_ONCE = 16  # Each takes memory for its cells.


def fit_quantiles(
    sample: Any,
    n_bins: Any,
    closed: Closed,
    weights: Any,
    ties: Any,
    outer: Any,
    axis: int | None,
    *,
    at: Any = "sample",
) -> Binning:
    """`axis` holds an array's features. It is None for Bins."""
    if not isinstance(ties, str) or ties not in ("merge", "spread"):
        raise ValueError(f"ties must be 'merge' or 'spread', not {ties!r}")
    if not isinstance(at, str) or at not in ("midpoint", "sample"):
        raise ValueError(f"at must be 'midpoint' or 'sample', not {at!r}")
    rule, outer = Rule(closed, ties, at), validate_flag(outer, "outer")  # type: ignore[arg-type]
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
    feature = yield from put_in_order(source, n_bins, rule)
    if feature.total == 0:
        return kept((yield from feature.at(np.zeros(0, np.int64))).values)
    return kept((yield from edges_of(feature, n_bins, rule)))


MOST_ROWS = 2**16  # Beyond this, selection is quicker than a sort.
_SORTED_BYTES, _CACHE_LINE = 2**21, 64


def is_short(part: Part) -> bool:
    return part.weights is None and part.n_rows <= MOST_ROWS and not part.is_lazy


def fit_table(part: Part, n_bins: Sequence[int], rule: Rule) -> Iterator[tuple[int, HostArray]]:
    """Each feature, with what `edges_of` gives."""
    width = (
        max(_SORTED_BYTES // max(int(part.n_rows), 1), _CACHE_LINE) // part.values.dtype.itemsize
    )
    for some in part.split(width):
        block = some.as_block().compact(copy=True)
        alike: dict[tuple[int, int], list[int]] = {}
        for row, n_present in enumerate(_sort(block)):
            alike.setdefault((n_present, n_bins[block.features[row]]), []).append(row)
        for (n_present, wanted), rows in alike.items():
            ordered = block.values[slice(None) if len(alike) == 1 else rows, :n_present]
            features = [block.features[row] for row in rows]
            yield from zip(features, _edges_of_rows(ordered, wanted, rule), strict=True)


def _sort(block: Block) -> list[int]:
    """In place, with missing values last. It returns how many others each feature has."""
    values, dtype = block.values, block.values.dtype
    has_nan, n_present = dtype.kind in "fmM", np.full(len(values), values.shape[1])
    if block.mask is not None:
        values[block.mask] = np.array(
            "NaT" if dtype.kind in "mM" else np.nan if has_nan else greatest(dtype), dtype
        )
        n_present -= 0 if has_nan else np.count_nonzero(block.mask, axis=1)
    values.sort(axis=1)
    if has_nan and values.size:
        rows = np.flatnonzero(np.isnan(values[:, -1]))
        n_present[rows] -= np.count_nonzero(np.isnan(values[rows]), axis=1)
    return n_present.tolist()


def _edges_of_rows(ordered: HostArray, n_bins: int, rule: Rule) -> list[HostArray]:
    n = ordered.shape[1]
    if n == 0:
        return [kept(ordered[0])] * len(ordered)
    n_slots = min(n_bins, n)
    # If no value outweighs a slot's share, both rules cut at even ranks.
    share, ranks = n // n_slots, np.arange(1, n_slots) * n // n_slots
    ranks = ranks if rule.closed == "left" else n - 1 - ranks[::-1]
    has_heavy = (ordered[:, share:] == ordered[:, : n - share]).any(axis=1) | (n == 1)
    table = ordered.take(np.concatenate([[0], ranks, [n - 1]]), axis=1)
    if step := rule.neighbour_step(ordered.dtype):
        neighbours = ordered.take(np.concatenate([[0], ranks + step, [n - 1]]), axis=1)
        is_tied = (neighbours == table)[:, 1:-1].any(axis=1)
        for row in np.flatnonzero(is_tied & ~has_heavy).tolist():
            beyond_ties = ordered[row].searchsorted(table[row, 1:-1], rule.closed) - (step < 0)
            neighbours[row, 1:-1] = ordered[row].take(beyond_ties)
        table = midpoints(table, neighbours)
    edges: list[Any] = list(kept(table))
    for row in np.flatnonzero(has_heavy).tolist():
        values = ordered[row]
        is_step = values[1:] != values[:-1]
        if rule.ties == "spread" and np.count_nonzero(is_step) < n_slots:  # Each value has a slot.
            low, high = values[:-1][is_step], values[1:][is_step]
            inner, others = (high, low) if rule.closed == "left" else (low, high)
            inner = midpoints(inner, others) if step else inner
            edges[row] = kept(np.concatenate([values[:1], inner, values[-1:]]))
        else:
            edges[row] = kept(answer(edges_of(Sorted(values), n_bins, rule)))
    return edges


PLACES = "cuda", "device"
_ROWS_PER_EDGE = 4  # With fewer, finding the edges would move more than the sample.


def stays_on_device(part: Part, n_bins: Sequence[int]) -> bool:
    placement = part.values.placement
    if placement.place not in PLACES or placement.device is None:  # None, if it is sharded.
        return False
    if placement.dtype("int64") is None and not placement.library.searches_nan_last:
        return False  # Of its `searchsorted` nothing is known, and it may need int64.
    if part.n_rows <= _ROWS_PER_EDGE * max(n_bins[feature] for feature in part.features):
        return False
    with placement.context():
        return part.weights is None or _adds_exactly(part.weights)


def _adds_exactly(weights: Column) -> bool:
    """Exact sums need 64 bits, and a device may take a subnormal float32 for zero."""
    placement, dtype = weights.placement, weights.dtype
    if (
        placement.dtype("int64") is None
        or placement.dtype("float64") is None
        or dtype.name == "uint64"
    ):
        return False
    if dtype.compared != np.float32 or not placement.library.has_bit_view():
        return True
    sizes = placement.xp.abs(sort_keys(weights)[0])
    return not to_host(placement.xp.any((sizes > 0) & (sizes < 2**23)))


def fit_on_device(part: Part, n_bins: Sequence[int], rule: Rule) -> Iterator[tuple[int, HostArray]]:
    """Each feature, with what `edges_of` gives."""
    placement, found = part.values.placement, []
    with placement.context():
        weights = part.weights and _widened(part.weights)
        for one in part.split(1):
            feature = _sorted(_flat(one.values), weights)
            if feature.total:
                found.append(kept(answer(edges_of(feature, n_bins[one.features[0]], rule))))
            else:
                found.append(kept(np.empty(0, one.values.dtype.host)))
    return zip(part.features, found, strict=True)


def _flat(column: Column) -> Column:
    return column.map_arrays(lambda xp, array: xp.reshape(array, (-1,)))


def _widened(weights: Column) -> Any:
    placement, xp, weights = weights.placement, weights.placement.xp, _flat(weights)
    wide = xp.float64 if weights.dtype.kind == "f" else xp.int64
    array = xp.astype(placement.library.detach(weights.values), wide)
    if weights.mask is not None:
        array = xp.where(placement.put(weights.mask), xp.zeros_like(array), array)
    check_weights(*to_host(xp.stack([xp.min(array), xp.max(array)])))
    return array


def _sorted(column: Column, weights: Any) -> Sorted:
    placement, xp = column.placement, column.placement.xp
    keys, is_present = sort_keys(column)
    if column.mask is not None:
        is_present = is_present & placement.put(~column.mask)
    if weights is not None:
        is_present = is_present & (weights > 0)
    if not to_host(xp.all(is_present)):
        keys, weights = keys[is_present], None if weights is None else weights[is_present]
    decode = functools.partial(values_of, column=column)
    if weights is None or keys.shape[0] == 0:
        return Sorted(xp.sort(keys), None, placement, decode)
    order, take = xp.argsort(keys), placement.library.take
    return Sorted(
        take(keys, order), RunningSums(take(weights, order), placement), placement, decode
    )
