"""Checked edges and options, with a cache of everything that is prepared from them."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array, HostArray, HostDType, LibraryDType
from .._arrays.dtypes import describe, exact_cast
from .._arrays.placement import Placement
from .._inputs.column import PLAIN, Metadata, view_with_utc_tag
from .checks import Closed, are_equal, edges_hash
from .table import Grids, Table, build_table
from .thresholds import Thresholds, make_thresholds

if TYPE_CHECKING:
    from .._kernels import Locator

Prepared = TypeVar("Prepared")
Key = ParamSpec("Key")
Locators = dict[LibraryDType, "Locator"]
_MANY_FEATURES = 8


class Binning:
    """One array of edges for all values, or one for each feature."""

    def __init__(
        self,
        edges: Sequence[HostArray],
        closed: Closed = "left",
        *,
        include_outer: bool = False,
        metadata: Sequence[Metadata] = (),
        per_feature: bool = False,
        names: tuple[str | int, ...] | None = None,
        axis: int = -1,
        cells: int | None = None,
        n_values: int | None = None,
    ) -> None:
        self.edges, self.closed, self.include_outer = tuple(edges), closed, include_outer
        # Each feature's, as `Metadata.stored` gives it; or empty, if none has a unit or a zone.
        self.metadata = () if metadata.count(PLAIN) == len(metadata) else tuple(metadata)
        self.per_feature, self.names, self.axis, self.cells = per_feature, names, axis, cells
        # The expected input size, which limits the table's size. Zero asks for no table.
        self.n_values = n_values
        self.n_slots = tuple([len(array) + 1 for array in edges])  # Dynamo can read these.
        self.width = max(self.n_slots, default=1)
        self.dtypes = frozenset(map(describe, {array.dtype for array in edges if array.size}))
        self._cache: dict[Hashable, Any] = {}
        # The fast path reads these: the native tables by x's dtype, and those of each name.
        self.locators: Locators = {}
        self.named_locators: tuple[tuple[str | int, Locators], ...] = ()

    def replace(self, **options: Any) -> "Binning":
        """Return a copy with other edges or options, and an empty cache."""
        return Binning(**self.__getstate__() | options)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state that Dask sends to workers. What users store is in `storage.py`."""
        names = "edges closed include_outer metadata per_feature names axis cells n_values".split()
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Binning.__init__(self, **state)

    def cached(
        self,
        build: Callable[Concatenate["Binning", Key], Prepared],
        *key: Key.args,
        **_: Key.kwargs,
    ) -> Prepared:
        """Return ``build(self, *key)``, which is computed only once.

        Racing threads build equal things and keep one. A lock could be held across a fork.
        """
        try:
            return self._cache[build, key]
        except KeyError:
            return self._cache.setdefault((build, key), build(self, *key, **_))

    def cached_on(
        self,
        placement: Placement,
        build: Callable[Concatenate["Binning", Key], Prepared],
        *key: Key.args,
        **_: Key.kwargs,
    ) -> Prepared:
        """Cache a result that holds a library's arrays. The key must determine the placement."""
        context = placement.library.constants()
        if context is None:
            return build(self, *key, **_)
        with context:
            return self.cached(build, *key, **_)

    def metadata_of(self, feature: int) -> Metadata:
        return self.metadata[feature] if self.metadata else PLAIN

    def n_edges(self) -> HostArray:
        return self.cached(_count_edges)

    def starts(self, beyond_edges: int) -> HostArray:
        """Return where each feature begins in a flat table, and then the table's length.

        Each feature has `beyond_edges` more entries than edges.
        """
        return self.cached(_compute_starts, beyond_edges)

    def feature(self, position: int, n_values: int | None = None) -> "Binning":
        """Make the binning of one feature."""
        return Binning(
            [self.edges[position]],
            self.closed,
            include_outer=self.include_outer,
            metadata=[self.metadata_of(position)],
            n_values=n_values,
        )

    def features(self) -> tuple["Binning", ...]:
        """Return a binning for each feature, and show their locators to the fast path."""
        features = self.cached(_split_features)
        if self.names and not self.named_locators:
            locators = (feature.locators for feature in features)
            self.named_locators = tuple(zip(self.names, locators, strict=True))
        return features

    def closed_left(self) -> "Binning":
        """Return the same edges with every bin ``[a, b)``."""
        is_already = self.closed == "left" and not self.include_outer
        return self if is_already else self.cached(_close_on_the_left)

    def thresholds(self, dtype: HostDType) -> Thresholds:
        return make_thresholds(self.edges, dtype, self.closed, self.include_outer)

    def table(self, dtype: HostDType, grids: Grids = "any") -> Table:
        return build_table(self.thresholds(dtype), self.cells, grids)

    def _identity(self) -> Hashable:
        metadata = tuple(feature.comparison_key() for feature in self.metadata)
        sides = self.closed, self.include_outer
        return self.per_feature, sides, self.names, self.axis, metadata, len(self.edges)

    def has_same_bins(self, other: "Binning") -> bool:
        """Return whether both give every input the same slots."""
        return self is other or (
            self._identity() == other._identity() and all(map(are_equal, self.edges, other.edges))
        )

    def hash_of_bins(self) -> int:
        return self.cached(_compute_hash)


def _count_edges(binning: Binning) -> HostArray:
    return np.array([edges.size for edges in binning.edges], np.int64)


def _compute_starts(binning: Binning, beyond_edges: int) -> HostArray:
    return np.cumsum([0, *(binning.n_edges() + beyond_edges)])


def _split_features(binning: Binning) -> tuple[Binning, ...]:
    # The tables of many features share the CPU's cache, so each is kept small.
    are_many = len(binning.edges) >= _MANY_FEATURES
    return tuple(
        binning.feature(i, max(2 * edges.size + 2, 4096) if are_many else None)
        for i, edges in enumerate(binning.edges)
    )


def _close_on_the_left(binning: Binning) -> Binning:
    return binning.replace(closed="left", include_outer=False)


def _compute_hash(binning: Binning) -> int:
    return hash((binning._identity(), *map(edges_hash, binning.edges)))


Binnings: TypeAlias = tuple[Binning, ...]  # One for each column.


def put_per_feature(
    binning: Binning, placement: Placement, numbers: Any, dtype: Any = np.intp
) -> Array:
    """Put one number for each feature on x's device, in a shape that broadcasts against x."""
    return placement.put(np.array(numbers, dtype).reshape((-1,) if binning.per_feature else ()))


# Data frames lack the coarse units of time, so bounds are converted to these.
_TIME_UNITS = {
    "M": dict.fromkeys("YMW", "D") | dict.fromkeys("hms", "ms"),
    "m": dict.fromkeys("WDhms", "ms"),
}


def slot_bounds(
    binning: Binning, feature: int, counts_missing: bool
) -> tuple[HostArray, HostArray]:
    """Return the lower and the upper bound of each slot.

    An open end is infinite or NaT, and the slot of missing values has NaN or NaT for both.
    """
    edges = binning.edges[feature]
    if edges.dtype.kind in "mM":
        unit = _TIME_UNITS[edges.dtype.kind].get(np.datetime_data(edges.dtype)[0])
        finer = exact_cast(edges, np.dtype(f"{edges.dtype.kind}8[{unit}]")) if unit else None
        edges = edges if finer is None else finer
        below = above = missing = np.array(["NaT"], edges.dtype)
    else:
        with np.errstate(over="ignore"):
            floats = edges.astype(np.float64)
        edges = floats if are_equal(edges, floats) else edges.astype(object)
        below, above, missing = np.array([[-np.inf], [np.inf], [np.nan]], edges.dtype)
    tail, zone = [missing] * counts_missing, binning.metadata_of(feature).zone
    lower, upper = np.concatenate([below, edges, *tail]), np.concatenate([edges, above, *tail])
    return view_with_utc_tag(lower, zone), view_with_utc_tag(upper, zone)
