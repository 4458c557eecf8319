"""The class Bins: one array of edges."""

import functools
from typing import Any, Literal, Self

import numpy as np

from .._arrays import HostArray
from .._arrays.tracing import intercept_tracing
from .._dispatch import describe_table
from .._edges import json_form
from .._edges.binning import Binning
from .._edges.checks import Closed, validate_cells, validate_closed, validate_edges, validate_flag
from .._inputs.column import view_with_utc_tag
from . import BinsBase, methods, totals
from .summary import Summary, Which
from .typed import Axis, Dim, Own, for_each_slot, for_each_value, summarizes, two_for_each_value


class Bins(BinsBase):
    """Edges, prepared once to bin many arrays. Immutable, thread-safe and picklable.

    k edges make k + 1 slots: 0 lies below the first edge, and k above the last.

    Parameters
    ----------
    edges : array_like
        1-D and non-decreasing. They are copied, and their unit or time zone is remembered.
    closed : {"left", "right"}
        Whether bins are ``[a, b)`` or ``(a, b]``.
    cells : int, optional
        Forces a uniform grid of this many cells. By default the grid is chosen from the edges.
    include_outer : bool
        Closes the outermost bin on both sides, as `numpy.histogram` does. A value on the last
        edge (or on the first, if bins are closed on the right) is then inside.

    Examples
    --------
    >>> nb.Bins([2, 11, 19, 20, 21, 27, 29, 30]).index([25, 13, 10.5, 19.5])
    array([5, 2, 1, 3])
    """

    @intercept_tracing
    def __init__(
        self,
        edges: Any,
        *,
        closed: Closed = "left",
        cells: int | None = None,
        include_outer: bool = False,
    ) -> None:
        closed, cells = validate_closed(closed), validate_cells(cells)
        include_outer = validate_flag(include_outer, "include_outer")
        array, metadata = validate_edges(edges)
        self._set_binnings(
            Binning([array], closed, include_outer=include_outer, metadata=[metadata], cells=cells)
        )

    @classmethod
    @intercept_tracing
    def from_quantiles(
        cls,
        sample: Any,
        n_bins: int,
        *,
        closed: Closed = "left",
        weights: Any = None,
        ties: Literal["merge", "spread"] = "spread",
        at: Literal["midpoint", "sample"] = "midpoint",
        outer: bool = False,
    ) -> Self:
        """Fit at most `n_bins` slots, which the sample fills as evenly as its ties allow.

        Parameters
        ----------
        sample : array_like, or a source of batches
            All of it is used, apart from missing values. It may be larger than memory. A source
            is read a few times: a function that returns an iterator, a DataLoader or the like, a
            polars LazyFrame, an Arrow dataset, or a Dask frame.
        weights : array_like, optional
            Broadcast to the sample. A whole number counts as that many repeats. For a source of
            batches, they are a source too, with a batch for each of the sample's.
        ties : {"spread", "merge"}
            With "spread", a heavy value gets a slot to itself, and the other values share all the
            other slots. With "merge", edges that fall on one value become one.
        at : {"midpoint", "sample"}
            An inner edge of floats lies midway between the two values that it parts, or on one of
            them. The sample falls into the same groups either way.
        outer : bool
            Adds the least and the greatest value as edges, and sets `include_outer`. The sample
            then lies in the same groups, between two further slots that it leaves empty.

        Examples
        --------
        >>> nb.Bins.from_quantiles([0, 0, 0, 0, 0, 3, 7, np.nan], 4).edges
        array([1.5, 5. ])
        >>> nb.Bins.from_quantiles([0, 0, 0, 0, 0, 3, 7], 4, ties="merge", at="sample").edges
        array([3])
        """
        from .._fit.quantiles import fit_quantiles

        binning = fit_quantiles(sample, n_bins, closed, weights, ties, at, outer, None)
        return cls._from_binning(binning)

    @property
    @intercept_tracing
    def edges(self) -> HostArray:
        """The edges, as a read-only NumPy array."""
        return view_with_utc_tag(self._binning.edges[0], self._binning.metadata_of(0).zone)

    @property
    def closed(self) -> Closed:
        """The side on which each bin includes its edge."""
        return self._binning.closed

    @property
    def include_outer(self) -> bool:
        """Whether the outermost bin is closed on both sides."""
        return self._binning.include_outer

    @property
    def n_slots(self) -> int:
        """One more than the number of edges."""
        return self._binning.width

    @for_each_value
    def index(
        self,
        x: Any,
        /,
        *,
        dtype: Any = None,
        nan: int | Literal["own", "last"] | None = None,
        out: Any = None,
    ) -> Any:
        """Return the slot of each value, in x's shape and library, on its device.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        dtype : dtype, optional
            An integer dtype. The default is the index dtype of x's library.
        nan : int, "own" or "last", optional
            The code for missing values: "own" is k + 1, and "last" is k. The default is k + 1. If
            the dtype cannot hold that, a missing value raises ValueError.
        out : array, optional
            Where to write. It sets the dtype, and may be x itself.

        Examples
        --------
        >>> nb.Bins([1, 4, 10]).index([0.5, 4, np.nan], dtype=np.int8, nan=-1)
        array([ 0,  2, -1], dtype=int8)
        """
        return methods.index(self._binning, x, dtype, nan, out)

    @for_each_value
    def lookup(self, x: Any, values: Any, /, *, fill: Any = None, out: Any = None) -> Any:
        """Return ``values[self.index(x)]``, computed in one pass.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        values : array_like
            An entry for each slot; it sets the result's dtype. An entry is a number or bool, or
            an array of them, whose axes follow x's in the result.
        fill : scalar, array_like or "last", optional
            The entry for missing values; "last" is the last slot's. The default is NaN. If the
            result is of integers or bools, a missing value raises ValueError.
        out : array, optional
            Where to write. It sets the dtype, and may be x itself.

        Examples
        --------
        >>> nb.Bins([-0.5, 0.5]).lookup([-0.9, 0.2, 3], [-1.0, 0.0, 1.0])
        array([-1.,  0.,  1.])
        >>> nb.Bins([0]).lookup([5, -5], [[0, 0, 255], [255, 0, 0]])
        array([[255,   0,   0],
               [  0,   0, 255]])
        """
        return methods.lookup(self._binning, x, values, fill, out)

    @for_each_value
    def interp(
        self,
        x: Any,
        values: Any,
        /,
        *,
        left: Any = None,
        right: Any = None,
        fill: Any = None,
        out: Any = None,
    ) -> Any:
        """Evaluate the piecewise-linear function through each edge and its value.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        values : array_like
            An entry for each edge; a float dtype sets that of the result. An entry is a real
            number, or an array of them, whose axes follow x's in the result.
        left, right : scalar, optional
            The results outside the edges. The defaults are the end values.
        fill : scalar, optional
            The result for missing values. The default is NaN.
        out : array, optional
            Where to write. It sets the dtype, and may be x itself.

        Examples
        --------
        >>> nb.Bins([0, 10, 30]).interp([-5, 5, 20], [0.0, 1.0, 2.0])
        array([0. , 0.5, 1.5])
        """
        return methods.interp(self._binning, x, values, left, right, fill, out)

    @two_for_each_value
    def locate(self, x: Any, /) -> tuple[Any, Any]:
        """Return the index of the segment that each value lies in, and its fraction of that.

        For k edges the index runs from 0 to k - 2, and the fraction from 0 to 1. Both are clamped
        outside the edges. A missing value gives 0 and NaN. As in `interp`, a value on an edge
        starts the last segment that it can, whichever side is closed.

        Parameters
        ----------
        x : array_like
            Real numbers or times. The fraction is float32 for floats of up to 32 bits, and
            otherwise float64. It passes gradients to x.

        Examples
        --------
        >>> nb.Bins([0, 10, 30]).locate([-5, 5, 25, 99])
        (array([0, 0, 1, 1]), array([0.  , 0.5 , 0.75, 1.  ]))
        """
        return methods.locate(self._binning, x)

    @for_each_slot
    def count(
        self,
        x: Any,
        /,
        *,
        weights: Any = None,
        axis: Axis = None,
        nan: Own = None,
        add_to: Any = None,
        dim: Dim = None,
    ) -> Any:
        """Count the values, or sum their weights, in each slot. Missing values are left out.

        The slots are on the last axis.

        Parameters
        ----------
        x : array_like
            Real numbers or times. An Arrow stream or a Dask frame is read a batch at a time.
        weights : array_like, optional
            Broadcast with x, which is binned once. Integers add in 64 bits, and floats in float64.
        axis : int or tuple of int, optional
            The axes counted over, in the broadcast shape. The default is all.
        nan : "own", optional
            Counts missing values in slot k + 1.
        add_to : array, optional
            Totals of the right shape and dtype, which are added to in place and returned.
        dim : hashable, sequence or ..., optional
            For xarray, the dimensions counted over. The result is then a DataArray.

        Examples
        --------
        >>> nb.Bins([1, 4]).count([[0, 2, 3], [5, 5, np.nan]], axis=1)
        array([[1, 2, 0],
               [0, 0, 2]])
        """
        return totals.count(self, x, weights, axis, nan, add_to, dim)

    @summarizes
    def summarize(
        self,
        x: Any,
        values: Any = None,
        /,
        *,
        weights: Any = None,
        axis: Axis = None,
        which: Which = None,
        nan: Own = None,
        dim: Dim = None,
    ) -> Summary[Any]:
        """Compute the statistics of `values` in each slot of x, in one pass.

        Parameters
        ----------
        x, weights, axis, nan, dim
            As for `count`.
        values : array_like, optional
            Broadcast with x. An entry whose value is missing is left out.
        which : str or iterable of str, optional
            The fields of `Summary` that are wanted. The default is all that the arguments allow.

        Examples
        --------
        >>> nb.Bins([10]).summarize([1, 2, 15], [4.0, 6.0, 9.0]).mean
        array([5., 9.])
        """
        return totals.summarize(self, x, values, weights, axis, which, nan, dim)

    @for_each_slot
    def quantile(
        self, x: Any, values: Any, q: Any, /, *, axis: Axis = None, dim: Dim = None
    ) -> Any:
        """Compute the exact quantiles of `values` in each slot of x, by NumPy's default method.

        Parameters
        ----------
        x, values, axis, dim
            As for `summarize`. Missing entries are left out, and an empty slot gives NaN.
        q : float or array_like
            From 0 to 1. The result has its shape, and then that of `count`.

        Examples
        --------
        >>> nb.Bins([10]).quantile([1, 2, 3, 15], [4.0, 6.0, 20.0, 9.0], [0.5, 0.75])
        array([[ 6.,  9.],
               [13.,  9.]])
        """
        return totals.quantile(self, x, values, q, axis, dim)

    @intercept_tracing
    def label(self, column: Any, labels: Any = None, *, precision: int | None = None) -> Any:
        """Label each value, in an ordered categorical of the column's library or a NumPy array.

        Parameters
        ----------
        column : array_like
            Real numbers or times. A missing value gives null.
        labels : sequence, optional
            One for each slot. They may repeat, and None gives null.
        precision : int, optional
            The significant digits of default labels; more wherever two edges would read alike.
            Durations always take their largest whole unit.

        Examples
        --------
        >>> nb.Bins([1, 4]).label([0, 2, np.nan])
        array(['[-inf, 1)', '[1, 4)', None], dtype=object)
        """
        from .labels import label

        return label(self._binning, column, labels, precision)

    def plan(self, dtype: Any) -> object:
        """Describe the table for data of this dtype, for diagnosis. The text may change."""
        return describe_table(self._binning, dtype)

    def to_json(self) -> str:
        """Write the edges and options as strict JSON, which every later release reads.

        Examples
        --------
        >>> nb.Bins.from_json(nb.Bins([0.5, np.inf]).to_json())
        Bins([0.5, inf], closed='left')
        """
        return json_form.to_json("Bins", [self._binning])

    @classmethod
    @intercept_tracing
    def from_json(cls, text: str | bytes) -> Self:
        """Read the bins that `to_json` wrote. Any other text raises ValueError."""
        return cls._from_binning(json_form.from_json("Bins", text)[0])

    def __repr__(self) -> str:
        binning, show = self._binning, functools.partial(np.array2string, separator=", ")
        try:
            edges = show(self.edges, threshold=16)
        except OverflowError:  # NumPy cannot write a time that exceeds int64 in its base unit.
            edges = f"{show(self.edges.view(np.int64), threshold=16)} {self.edges.dtype}"
        unit = "".join(f" {name}" for name in binning.metadata_of(0)[:2] if name)
        cells = "" if binning.cells is None else f", cells={binning.cells}"
        outer = ", include_outer=True" if binning.include_outer else ""
        return f"Bins({edges}{unit}, closed={self.closed!r}{cells}{outer})"
