"""Checked edges and options, with everything that has been prepared from them."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._arrays.dtypes import DType, describe
from .._arrays.placement import Placement
from .._arrays.typing import HostArray, HostDType
from .._inputs.metadata import BARE, Meaning
from .edges import Closed, are_equal, edges_hash
from .table import Grids, Table, build_table
from .thresholds import Thresholds, make_thresholds

Prepared = TypeVar("Prepared")
_MANY_FEATURES = 8


class Form:
    """All that the choice of a route asks about edges. Equal forms are one object."""

    def __init__(self, dtypes: frozenset[DType], per_feature: bool, wants_table: bool) -> None:
        self.dtypes, self.per_feature, self.wants_table = dtypes, per_feature, wants_table


form_of = functools.cache(Form)


class Binning:
    """One array of edges for all values, or one for each feature."""

    cells: int | None = None
    names: tuple[str | int, ...] | None = None
    axis = -1
    meanings: tuple[Meaning, ...] | None = None  # None if all features are bare.

    def __init__(
        self,
        edges: tuple[HostArray, ...],
        form: Form,
        width: int,
        closed: Closed,
        last_closed: Closed,
        n_values: int | None = None,
    ) -> None:
        self.edges, self.form = edges, form
        self.width = width  # The most slots of any feature.
        self.closed, self.last_closed = closed, last_closed  # A histogram closes its last bin.
        self.n_values = n_values  # So many are to repay the table. None asks for the quickest one.
        self.cache: dict[Hashable, Any] = {}
        self.shortcuts: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """For Dask's workers. What users store is in `storage.py`."""
        form = self.form.per_feature, self.form.wants_table
        return vars(self) | {"cache": {}, "shortcuts": {}, "form": form}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, form=form_for(state["edges"], *state["form"]))

    @property
    def per_feature(self) -> bool:
        return self.form.per_feature

    def prepared(self, key: Hashable, build: Callable[[], Prepared]) -> Prepared:
        """Racing threads build equal things and keep one. A lock could be held across a fork."""
        try:
            return self.cache[key]
        except KeyError:
            return self.cache.setdefault(key, build())

    def placed(
        self, placement: Placement, key: Hashable, build: Callable[[], Prepared]
    ) -> Prepared:
        """The same, for arrays at a site."""
        context = placement.library.constants()
        if context is None:
            return build()
        with context:
            return self.prepared((placement, key), build)

    def meaning(self, feature: int) -> Meaning:
        return BARE if self.meanings is None else self.meanings[feature]

    def n_edges(self) -> HostArray:
        return self.prepared("n_edges", lambda: np.array([e.size for e in self.edges], np.int64))

    def starts(self, beyond_edges: int) -> HostArray:
        """Where each feature begins, and the total, if each has so many more entries than edges."""
        return self.prepared(
            ("starts", beyond_edges), lambda: np.cumsum([0, *(self.n_edges() + beyond_edges)])
        )

    def features(self) -> tuple["Binning", ...]:
        """Each feature on its own."""

        def split() -> tuple[Binning, ...]:
            pairs = enumerate(self.edges)
            features = tuple(kept_binning([e], [self.meaning(i)], self.closed) for i, e in pairs)
            for each in features if len(features) >= _MANY_FEATURES else ():
                each.n_values = max(2 * each.width, 4096)  # Their tables share the cache.
            return features

        return self.prepared("features", split)

    def closed_left(self) -> "Binning":
        if self.closed == "left":
            return self

        def twin() -> Binning:
            binning = Binning(self.edges, self.form, self.width, "left", "left")
            binning.cells, binning.meanings = self.cells, self.meanings
            binning.names, binning.axis = self.names, self.axis
            return binning

        return self.prepared("closed_left", twin)

    def thresholds(self, dtype: HostDType) -> Thresholds:
        return make_thresholds(self.edges, dtype, self.closed, self.last_closed)

    def table(self, dtype: HostDType, grids: Grids = "any") -> Table:
        return build_table(self.thresholds(dtype), self.cells, grids)

    def _options(self) -> Hashable:
        meanings = tuple(each.identity() for each in self.meanings or ())
        return self.per_feature, self.closed, self.names, self.axis, meanings, len(self.edges)

    def bins_alike(self, other: "Binning") -> bool:
        """Whether both give every input the same slots."""
        return self is other or (
            self._options() == other._options() and all(map(are_equal, self.edges, other.edges))
        )

    def hash_of_bins(self) -> int:
        return self.prepared("hash", lambda: hash((self._options(), *map(edges_hash, self.edges))))


def form_for(edges: Sequence[HostArray], per_feature: bool, wants_table: bool = True) -> Form:
    dtypes = frozenset([describe(each.dtype) for each in edges if each.size])
    return form_of(dtypes, per_feature, wants_table)


def kept_binning(
    edges: Sequence[HostArray],
    meanings: Sequence[Meaning],
    closed: Closed,
    *,
    per_feature: bool = False,
    cells: int | None = None,
    names: tuple[str | int, ...] | None = None,
    axis: int = -1,
) -> Binning:
    width = 1 + max([each.size for each in edges], default=0)
    binning = Binning(tuple(edges), form_for(edges, per_feature), width, closed, closed)
    binning.cells, binning.names, binning.axis = cells, names, axis
    if any(each != BARE for each in meanings):
        binning.meanings = tuple(meanings)
    return binning


# For a job that is never run, and only stands for its columns.
NO_EDGES = kept_binning([np.empty(0)], [], "left")
