"""The methods that give a result for each slot."""

import functools
from collections.abc import Hashable, Iterable
from types import EllipsisType
from typing import Any, Literal, TypeAlias

from .._edges.binning import Binning, Binnings
from .._engines.native.fast_path import load_fast_path
from .._ops.count import Request, Totals
from .._ops.quantile import validate_q
from .._split.streams import total_of_any
from .._split.xarray_dims import over_dims
from .methods import quantile_along_axes
from .summary import Labels, Summary, Which, summary_of, validate_which
from .typed import for_each_slot, summarizes

Axis: TypeAlias = int | tuple[int, ...] | None
Dim: TypeAlias = Hashable | Iterable[Hashable] | EllipsisType | None
Own: TypeAlias = Literal["own"] | None


class _Totalling:
    _binning: Binning  # JointBins have none, and their own `_request`.

    def _request(self, axis: Any, nan: Any) -> Request:
        if not (nan is None or (isinstance(nan, str) and nan == "own")):
            raise ValueError(f"nan must be None or 'own' in a count or a summary, not {nan!r}")
        return Request((self._binning,), False, axis, None, nan is not None)

    def _count(self, x: Any, weights: Any, axis: Any, nan: Any, add_to: Any, dim: Any) -> Any:
        is_usual = axis is None and nan is None and add_to is None and dim is None
        if is_usual and (binning := getattr(self, "_binning", None)):
            if (totals := load_fast_path().count(binning, x, weights)) is not None:
                return totals
        if dim is None:
            return _count(self._request(axis, nan), x, weights, add_to)
        if add_to is not None:
            raise ValueError("add_to and dim cannot both be given")
        return over_dims(_count, self._request(axis, nan), x, {"weights": weights}, dim)

    def _summarize(
        self, x: Any, values: Any, weights: Any, axis: Any, which: Which, nan: Any, dim: Any
    ) -> Summary[Any]:
        request = self._request(axis, nan)._replace(which=validate_which(which, values is not None))
        if dim is None:
            return summary_of(request, total_of_any(request, x, weights, values))
        found: list[Totals] = []

        def counts(request: Request, x: Any, weights: Any, values: Any) -> Any:
            found.append(total_of_any(request, x, weights, values))
            return found[0].state["count"]

        labelled = over_dims(counts, request, x, {"weights": weights, "values": values}, dim)
        return summary_of(request, found[0], Labels(labelled.dims, labelled.coords.to_dataset()))


def _count(request: Request, x: Any, weights: Any, add_to: Any = None) -> Any:
    return total_of_any(request, x, weights, None, add_to).state["total"]


class BinsStatistics(_Totalling):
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
        """How much falls in each slot. Missing values are left out.

        The slots are on the last axis, or for JointBins on the last D axes.

        Parameters
        ----------
        x : array_like
            Real numbers or times. An Arrow stream or a Dask frame is read a batch at a time.
        weights : array_like, optional
            Broadcast with x, which is binned once. Integers add in 64 bits, and floats in float64.
        axis : int or tuple of int, optional
            The axes counted over, in the broadcast shape. The default is all.
        nan : "own", optional
            Counts missing values in slot k + 1. Not for JointBins.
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
        return self._count(x, weights, axis, nan, add_to, dim)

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
        """The statistics of `values` in each slot of x, in one pass.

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
        return self._summarize(x, values, weights, axis, which, nan, dim)

    @for_each_slot
    def quantile(
        self, x: Any, values: Any, q: Any, /, *, axis: Axis = None, dim: Dim = None
    ) -> Any:
        """The exact quantiles of `values` in each slot of x, by NumPy's default method.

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
        request, q = self._request(axis, None), validate_q(q)
        if dim is None:
            return quantile_along_axes(request, x, values, q)
        if q.ndim > 1:
            raise ValueError(f"with dim, q must be a number or 1-D, but has shape {q.shape}")
        compute, leading = functools.partial(quantile_along_axes, q=q), ("quantile",) * q.ndim
        result = over_dims(compute, request, x, {"values": values}, dim, leading)
        return result.assign_coords(quantile=q)


class JointStatistics(BinsStatistics):
    _binnings: Binnings

    def _request(self, axis: Any, nan: Any) -> Request:
        if nan is not None:
            raise ValueError("JointBins have no slot for missing points, and take no nan")
        return Request(self._binnings, True, axis)


class FeatureStatistics(_Totalling):
    @for_each_slot
    def count(self, x: Any, /, *, weights: Any = None, nan: Own = None, add_to: Any = None) -> Any:
        """Totals of shape (features, most slots), zero beyond a feature's own slots."""
        return self._count(x, weights, None, nan, add_to, None)

    @summarizes
    def summarize(
        self,
        x: Any,
        values: Any = None,
        /,
        *,
        weights: Any = None,
        which: Which = None,
        nan: Own = None,
    ) -> Summary[Any]:
        """As `Bins.summarize`, with fields in the shape that `count` gives."""
        return self._summarize(x, values, weights, None, which, nan, None)
