"""The methods that give a result for each slot."""

from typing import Any

from .._calls.streams import total_of_any
from .._calls.totals import Request
from .._engines.native.entry import compiled_entry
from .._jobs.job import Binnings
from .._prepare.binning import Binning
from .summary import Summary, Which, checked_which, summary_of
from .typed import for_each_slot, summarizes


class _Totalling:
    _binning: Binning  # JointBins have none, and their own `_request`.

    def _request(self, axis: Any) -> Request:
        return Request((self._binning,), False, axis)

    def _count(self, x: Any, weights: Any, axis: Any) -> Any:
        if axis is None and (binning := getattr(self, "_binning", None)):
            if (totals := compiled_entry().count(binning, x, weights)) is not None:
                return totals
        return total_of_any(self._request(axis), x, weights, None).state["total"]

    def _summarize(
        self, x: Any, values: Any, weights: Any, axis: Any, which: Which
    ) -> Summary[Any]:
        request = self._request(axis)._replace(which=checked_which(which, values is not None))
        return summary_of(request, total_of_any(request, x, weights, values))


class BinsStatistics(_Totalling):
    @for_each_slot
    def count(
        self, x: Any, /, *, weights: Any = None, axis: int | tuple[int, ...] | None = None
    ) -> Any:
        """How much falls in each slot. Missing values are left out.

        The slots are on the last axis, or for JointBins on the last D axes.

        Parameters
        ----------
        x : array_like
            Real numbers or times. An Arrow stream or a Dask frame is read a batch at a time.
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
        return self._count(x, weights, axis)

    @summarizes
    def summarize(
        self,
        x: Any,
        values: Any = None,
        /,
        *,
        weights: Any = None,
        axis: int | tuple[int, ...] | None = None,
        which: Which = None,
    ) -> Summary[Any]:
        """The statistics of `values` in each slot of x, in one pass.

        Parameters
        ----------
        x, weights, axis
            As for `count`.
        values : array_like, optional
            Broadcast to x. An entry whose value is missing is left out.
        which : str or iterable of str, optional
            The fields of `Summary` that are wanted. The default is all that the arguments allow.

        Examples
        --------
        >>> nb.Bins([10]).summarize([1, 2, 15], [4.0, 6.0, 9.0]).mean
        array([5., 9.])
        """
        return self._summarize(x, values, weights, axis, which)


class JointStatistics(BinsStatistics):
    _binnings: Binnings

    def _request(self, axis: Any) -> Request:
        return Request(self._binnings, True, axis)


class FeatureStatistics(_Totalling):
    @for_each_slot
    def count(self, x: Any, /, *, weights: Any = None) -> Any:
        """Totals of shape (features, most slots), zero beyond a feature's own slots."""
        return self._count(x, weights, None)

    @summarizes
    def summarize(
        self, x: Any, values: Any = None, /, *, weights: Any = None, which: Which = None
    ) -> Summary[Any]:
        """As `Bins.summarize`, with fields in the shape that `count` gives."""
        return self._summarize(x, values, weights, None, which)
