"""What Bins and FeatureBins share."""

from typing import Any, Self

from .._arrays.pytrees import register_static_pytree
from .._edges import storage
from .._edges.binning import Binning
from .._edges.checks import Closed
from . import methods
from .immutable import Immutable
from .typed import for_each_value, two_for_each_value


class BinsBase(Immutable):
    _binning: Binning
    _per_feature = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register_static_pytree(cls)

    @classmethod
    def _from_binning(cls, binning: Binning) -> Self:
        bins = cls.__new__(cls)
        vars(bins)["_binning"] = binning
        return bins

    @property
    def closed(self) -> Closed:
        """The side on which each bin includes its edge."""
        return self._binning.closed

    @for_each_value
    def lookup(self, x: Any, values: Any, /, *, fill: Any = None, out: Any = None) -> Any:
        """``values[self.index(x)]``, in one pass.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        values : array_like
            An entry for each slot; it sets the result's dtype. An entry is a number or bool, or
            an array of them, whose axes follow x's in the result. FeatureBins take one such
            table for each feature, or one array of padded tables.
        fill : scalar or array_like, optional
            The entry for missing values, which otherwise get the last slot's.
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
        """The piecewise-linear function through each edge and its value.

        Parameters
        ----------
        x : array_like
            Real numbers or times.
        values : array_like
            An entry for each edge; a float dtype sets that of the result. An entry is a real
            number, or an array of them, whose axes follow x's in the result. FeatureBins take
            one such table for each feature, or one array of padded tables.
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
        """The segment between two edges that each value lies in, and its place there.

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

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BinsBase):
            return NotImplemented
        return self._binning.has_same_bins(other._binning)

    def __hash__(self) -> int:
        return self._binning.hash_of_bins()

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_state(self._binning)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self)["_binning"] = storage.from_state(state, per_feature=self._per_feature)
