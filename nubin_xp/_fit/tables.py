"""Short features with no weights: sorted many at a time, and most of them cut together."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import HostArray
from .._arrays.dtypes import greatest
from .blocks import Block, Part
from .ordered import Sorted, answer
from .ties import Rule, edges_of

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
    edges: list[Any] = list(kept(ordered.take(np.concatenate([[0], ranks, [n - 1]]), axis=1)))
    has_heavy = (ordered[:, share:] == ordered[:, : n - share]).any(axis=1) | (n == 1)
    for row in np.flatnonzero(has_heavy).tolist():
        values = ordered[row]
        is_step = values[1:] != values[:-1]
        if rule.ties == "spread" and np.count_nonzero(is_step) < n_slots:  # Each value has a slot.
            inner = (values[1:] if rule.closed == "left" else values[:-1])[is_step]
            edges[row] = kept(np.concatenate([values[:1], inner, values[-1:]]))
        else:
            edges[row] = kept(answer(edges_of(Sorted(values), n_bins, rule)))
    return edges


def kept(edges: HostArray) -> HostArray:
    """Read-only. Which of the two zeros a sort met is chance, so it is the positive one."""
    if edges.dtype.kind == "f":
        edges[edges == 0] = 0
    return np.frombuffer(edges.tobytes(), edges.dtype).reshape(edges.shape)
