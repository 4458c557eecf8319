"""What one pass over a sample finds out about a feature: from each piece, and merged."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arrays import HostArray
from .._arrays.placement import HOST
from .._calls.routes import execute
from .._config import Settings
from .._edges.binning import Binning
from .._inputs.column import host_column
from .._ops.job import Job, Operation, Reduce
from .._ops.maps import Lookup
from .._ops.reductions import count_for
from .._pairing.data import Data
from .blocks import Block, Piece, concatenated
from .ordered import Query


class Pass(Protocol):
    def visit(self, piece: Piece) -> Any:
        """The result shares no memory with the piece."""

    def merge(self, first: Any, second: Any) -> Any: ...


class Source(Protocol):
    @property
    def features(self) -> Sequence[int]: ...

    @property
    def n_rows(self) -> float:
        """NaN if that is not known yet."""

    @property
    def is_lazy(self) -> bool: ...

    def fold(self, visit: Callable[[Block], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """One pass."""


def run_together(source: Source, queries: dict[int, Query[Any]]) -> dict[int, Any]:
    """Each feature's answer. One reading of the source serves the next pass of them all."""
    answers, replies = {}, dict.fromkeys(queries)
    while True:
        passes = {}
        for feature in list(replies):
            try:
                passes[feature] = queries[feature].send(replies.pop(feature))
            except StopIteration as done:
                answers[feature] = done.value
        if not passes:
            return answers
        replies = source.fold(functools.partial(_visit, passes), functools.partial(_merge, passes))


def _visit(passes: dict[int, Pass], block: Block) -> dict[int, Any]:
    if not all(isinstance(passes[f], Draw) for f in block.features if f in passes):
        block = block.compact()
    features = enumerate(block.features)
    return {f: passes[f].visit(block.piece(row)) for row, f in features if f in passes}


def _merge(
    passes: dict[int, Pass], first: dict[int, Any], second: dict[int, Any]
) -> dict[int, Any]:
    for f, found in second.items():
        first[f] = passes[f].merge(first[f], found) if f in first else found
    return first


class Entries(NamedTuple):
    """Some of a feature's values that are not missing, and their weights if it has any."""

    values: list[HostArray]
    weights: list[HostArray]

    def extended(self, more: "Entries") -> "Entries":
        self.values.extend(more.values)
        self.weights.extend(more.weights)
        return self

    def pop_all(self) -> tuple[HostArray, HostArray | None]:
        """As two arrays. The parts are let go, to save memory."""
        joined = concatenated(self.values), concatenated(self.weights) if self.weights else None
        self.values.clear()
        self.weights.clear()
        return joined


@functools.lru_cache(maxsize=2)
def _spaced(n: int, step: int) -> HostArray | slice:
    """About one of every `step` positions. They are jittered, so that no period hides a value."""
    if step == 1:
        return slice(None)
    starts = np.arange(0, n, step)
    return np.minimum(starts + np.random.default_rng(n).integers(step, size=starts.size), n - 1)


def present_entries(piece: Piece, rows: HostArray | slice) -> Entries:
    values = piece.values[rows]
    kept = values == values if piece.mask is None else (values == values) & ~piece.mask[rows]
    take = np.copy if kept.all() else operator.itemgetter(kept)
    return Entries([take(values)], [take(piece.weights.values[rows])] if piece.weights else [])


class Extremes:
    """The least and the greatest value, or nothing."""

    def visit(self, piece: Piece) -> HostArray:
        return self._ends(piece.values if piece.mask is None else piece.values[~piece.mask])

    def merge(self, first: HostArray, second: HostArray) -> HostArray:
        return self._ends(concatenated([first, second]))

    def _ends(self, values: HostArray) -> HostArray:
        if values.size == 0:
            return values.copy()
        ends = np.array([values.min(), values.max()], values.dtype)
        return ends if ends[0] == ends[0] else self._ends(values[values == values])


class Drawn(NamedTuple):
    entries: Entries
    n_rows: int  # That they were drawn from.
    step: int


class Draw(NamedTuple):
    """One row in so many. The draw thins out as more rows turn up."""

    step_for: Callable[[int], int]  # A power of two, for that number of rows.
    least_step: int

    def visit(self, piece: Piece) -> Drawn:
        n_rows = piece.values.size
        step = max(self.least_step, self.step_for(n_rows))
        return Drawn(present_entries(piece, _spaced(n_rows, step)), n_rows, step)

    def merge(self, first: Drawn, second: Drawn) -> Drawn:
        n_rows = first.n_rows + second.n_rows
        step = max(first.step, second.step, self.step_for(n_rows))
        return Drawn(_thinned(first, step).extended(_thinned(second, step)), n_rows, step)


def _thinned(drawn: Drawn, step: int) -> Entries:
    if drawn.step == step:
        return drawn.entries
    values, _ = drawn.entries.pop_all()  # Pivots need no weights.
    return Entries([values[_spaced(values.size, step // drawn.step)]], [])


def _run(binning: Binning, settings: Settings, piece: Piece, sink: Operation) -> Any:
    data = Data([host_column(piece.values, piece.mask)])
    return execute(Job((binning,), data, sink, None, settings))


class Tally(NamedTuple):
    """Each cell's entries under None, and the sum of each limb of the weights under its power."""

    cells: Binning
    settings: Settings

    def visit(self, piece: Piece) -> dict[int | None, HostArray]:
        count, limbs = count_for(None, HOST), piece.weights.limbs if piece.weights else {}
        sinks: dict[int | None, Operation] = {None: Reduce(count)}
        sinks |= {power: Reduce(count, host_column(limb)) for power, limb in limbs.items()}
        return {k: _run(self.cells, self.settings, piece, s)["total"] for k, s in sinks.items()}

    def merge(self, first: dict[Any, HostArray], second: dict[Any, HostArray]) -> Any:
        return first | {k: sums + first[k] if k in first else sums for k, sums in second.items()}


class Collect(NamedTuple):
    """The entries of the wanted cells, or one of every `step` of them."""

    cells: Binning
    is_wanted: HostArray
    step: int
    settings: Settings

    def visit(self, piece: Piece) -> Entries:
        sink = Lookup(host_column(self.is_wanted), None, np.array(False))
        rows = np.flatnonzero(_run(self.cells, self.settings, piece, sink))
        rows = rows[_spaced(rows.size, self.step)]
        return Entries([piece.values[rows]], [piece.weights.values[rows]] if piece.weights else [])

    def merge(self, first: Entries, second: Entries) -> Entries:
        return first.extended(second)
