"""Bins and FeatureBins."""

import functools
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from . import _operations, _storage
from ._arguments import check_features
from ._binning import Binning
from ._config import settings
from ._edges import Closed, check_shape, checked_cells, checked_closed, checked_edges, exact_values
from ._engines.native import SMALL_CALL, remember_small_call
from ._libraries import Array, HostArray, mask_of, to_host, untraced
from ._plan import describe_plan
from ._quantiles import checked_n_bins, host_sample, quantile_edges


class _Prepared:
    """What Bins and FeatureBins share."""

    _binning: Binning

    @property
    def closed(self) -> Closed:
        """The side on which each bin includes its edge."""
        return self._binning.closed

    def index(
        self, x: Array, /, *, dtype: Any = None, nan: int | None = None, out: Array | None = None
    ) -> Array:
        """The slot of each value, in x's shape and library, on its device.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        dtype : dtype, optional
            An integer dtype. The default is the index dtype of x's library.
        nan : int, optional
            The code for NaN and NaT, which otherwise go to the last slot.
        out : array, optional
            Where to write. It sets the dtype, and may be x itself.

        Examples
        --------
        >>> nb.Bins([1, 4, 10]).index([0.5, 4, np.nan], dtype=np.int8, nan=-1)
        array([ 0,  2, -1], dtype=int8)
        """
        binning = self._binning
        if type(x) is not np.ndarray or out is not None or x.size >= SMALL_CALL:
            return _operations.index(binning, x, dtype, nan, out)
        # Checks would be most of a small call, so those that an earlier one passed are skipped.
        options: tuple[Any, ...] = x.dtype, dtype, nan, type(nan)
        try:
            kernel, checked_dtype = binning.small_calls[options]
        except (KeyError, TypeError):
            out = _operations.index(binning, x, dtype, nan)
            remember_small_call(binning, options, x, nan, out)
            return out
        if settings().engine not in ("auto", "native"):
            return _operations.index(binning, x, dtype, nan)
        if binning.per_feature:
            check_features(len(binning.edges), x)
        out = np.empty_like(x, checked_dtype)
        kernel(x, out, nan, 1)
        return out

    def lookup(
        self, x: Array, values: Any, /, *, fill: Any = None, out: Array | None = None
    ) -> Array:
        """``values[self.index(x)]``, in one pass.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        values : array_like
            A number or bool for each slot; it sets the result's dtype. FeatureBins take one
            such table for each feature, or a padded 2-D array.
        fill : scalar, optional
            The result for NaN and NaT, which otherwise get the last slot's value.
        out : array, optional
            Where to write. It sets the dtype, and may be x itself.

        Examples
        --------
        >>> nb.Bins([-0.5, 0.5]).lookup([-0.9, 0.2, 3], [-1.0, 0.0, 1.0])
        array([-1.,  0.,  1.])
        """
        return _operations.lookup(self._binning, x, values, fill, out)

    @functools.cached_property
    def _identity(self) -> Hashable:
        binning = self._binning
        return binning.per_feature, binning.closed, tuple(map(exact_values, binning.edges))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Prepared):
            return NotImplemented
        return self is other or self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __getstate__(self) -> dict[str, Any]:
        return _storage.to_state(self._binning)

    def __setstate__(self, state: dict[str, Any]) -> None:
        per_feature = isinstance(self, FeatureBins)
        vars(self)["_binning"] = _storage.from_state(state, per_feature=per_feature)


class Bins(_Prepared):
    """Edges, prepared once to bin many arrays. Immutable, thread-safe and picklable.

    k edges make k + 1 slots: 0 lies below the first edge, and k above the last.

    Parameters
    ----------
    edges : array_like
        1-D and non-decreasing. They are copied.
    closed : {"left", "right"}
        Whether bins are ``[a, b)`` or ``(a, b]``.
    cells : int, optional
        Forces a uniform grid of this many cells. By default the grid is chosen from the edges.

    Examples
    --------
    >>> nb.Bins([2, 11, 19, 20, 21, 27, 29, 30]).index([25, 13, 10.5, 19.5])
    array([5, 2, 1, 3])
    """

    @untraced
    def __init__(self, edges: Any, *, closed: Closed = "left", cells: int | None = None) -> None:
        closed, cells = checked_closed(closed), checked_cells(cells)
        vars(self)["_binning"] = Binning((checked_edges(edges),), closed, cells=cells)

    @classmethod
    @untraced
    def from_quantiles(cls, sample: Any, n_bins: int, *, closed: Closed = "left") -> Self:
        """At most `n_bins` slots, which the sample fills as evenly as its ties allow.

        Examples
        --------
        >>> nb.Bins.from_quantiles([0, 0, 0, 0, 0, 3, 7, np.nan], 4).edges
        array([3.])
        """
        n_bins, closed = checked_n_bins(n_bins), checked_closed(closed)
        return cls(quantile_edges(*host_sample(sample), n_bins, closed, "sample"), closed=closed)

    @property
    def edges(self) -> HostArray:
        """The edges, as a read-only NumPy array."""
        return self._binning.edges[0].view()

    def count(
        self,
        x: Array,
        /,
        *,
        weights: Array | None = None,
        axis: int | tuple[int, ...] | None = None,
    ) -> Array:
        """How much falls in each slot, on the last axis. NaN and masked values are left out.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        weights : array_like, optional
            Broadcast to x. Integers add in 64 bits, and floats in float64.
        axis : int or tuple of int, optional
            The axes counted over. The default is all.

        Examples
        --------
        >>> nb.Bins([1, 4]).count([[0, 2, 3], [5, 5, np.nan]], axis=1)
        array([[1, 2, 0],
               [0, 0, 2]])
        """
        return _operations.count(self._binning, x, weights, axis)

    def plan(self, dtype: Any) -> object:
        """A printable account of the table for data of this dtype. Its content may change."""
        return describe_plan(self._binning, dtype)

    def __repr__(self) -> str:
        edges = np.array2string(self.edges, separator=", ", threshold=16)
        cells = "" if self._binning.cells is None else f", cells={self._binning.cells}"
        return f"Bins({edges}, closed={self.closed!r}{cells})"


class FeatureBins(_Prepared):
    """One array of edges for each feature, matched to the last axis of x.

    Parameters
    ----------
    edges : sequence of array_like, or a 2-D array
        The edges of each feature, as for Bins. They may differ in length and dtype.
    closed : {"left", "right"}
        Whether bins are ``[a, b)`` or ``(a, b]``.

    Examples
    --------
    >>> nb.FeatureBins([[0], [10, 20]]).index([[-1, 15], [1, 25]])
    array([[0, 1],
           [1, 2]])
    """

    @untraced
    def __init__(self, edges: Any, *, closed: Closed = "left") -> None:
        closed = checked_closed(closed)
        if len(getattr(edges, "shape", ())) == 2:
            check_shape(tuple(edges.shape[1:]), "each row of edges")
            edges = edges if mask_of(edges) is not None else to_host(edges)
        elif isinstance(edges, str | bytes) or not np.iterable(edges):
            raise ValueError("edges must be a 2-D array, or a sequence of 1-D arrays")
        features = tuple(checked_edges(each, f"edges[{i}]") for i, each in enumerate(edges))
        vars(self)["_binning"] = Binning(features, closed, per_feature=True)

    @classmethod
    @untraced
    def from_quantiles(cls, sample: Any, n_bins: int, *, closed: Closed = "left") -> Self:
        """`Bins.from_quantiles` for each feature on the sample's last axis."""
        n_bins, closed = checked_n_bins(n_bins), checked_closed(closed)
        values, present = host_sample(sample)
        if values.ndim < 2:
            raise ValueError(f"sample must have rows and features, but has shape {values.shape}")
        edges = [
            quantile_edges(values[..., i], present[..., i], n_bins, closed, f"sample[..., {i}]")
            for i in range(values.shape[-1])
        ]
        return cls(edges, closed=closed)

    @property
    def edges(self) -> tuple[HostArray, ...]:
        """The edges of each feature, as read-only NumPy arrays."""
        return tuple(each.view() for each in self._binning.edges)

    def count(self, x: Array, /, *, weights: Array | None = None) -> Array:
        """Totals of shape (features, most slots), zero beyond a feature's own slots."""
        return _operations.count(self._binning, x, weights, None)

    def __repr__(self) -> str:
        features, slots = len(self._binning.edges), self._binning.width
        return f"<FeatureBins: {features} features, up to {slots} slots, closed={self.closed!r}>"
