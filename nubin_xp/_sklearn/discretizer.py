"""Discretizer."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._api.features import FeatureBins
from .._arrays.placement import library_of, to_host
from .._calls import operations
from .._calls.columns import read_data
from .._inputs.frame import Frame
from .._inputs.readers import read, reader_module
from .._prepare.edges import Closed


class Discretizer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Puts each feature into exact quantile bins, with missing values in a slot of their own.

    `transform` gives the narrowest unsigned dtype that holds the codes.

    Parameters
    ----------
    n_bins : int or sequence of int
        The most bins of each feature.
    closed, ties
        As for `FeatureBins.from_quantiles`.

    Attributes
    ----------
    bins_ : FeatureBins

    Examples
    --------
    >>> Discretizer(2).fit_transform([[1.0], [2.0], [np.nan]])
    array([[0],
           [1],
           [2]], dtype=uint8)
    """

    def __init__(
        self,
        n_bins: int | Sequence[int] = 255,
        *,
        closed: Closed = "left",
        ties: Literal["merge", "spread"] = "spread",
    ) -> None:
        self.n_bins, self.closed, self.ties = n_bins, closed, ties

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Finds the edges from all of X. A whole-number weight counts as that many repeats."""
        X = self._validated(X, reset=True)
        if sample_weight is not None:
            sample_weight = weights = read(sample_weight, "sample_weight")
            shape = None if isinstance(weights, Frame) else tuple(weights.shape)
            if shape not in ((), (X.shape[0],)):
                raise ValueError(f"sample_weight must have shape {(X.shape[0],)}, not {shape}")
        bins = FeatureBins.from_quantiles(
            X, self.n_bins, closed=self.closed, weights=sample_weight, ties=self.ties
        )
        if sample_weight is not None and max(bins.n_slots) == 1:
            if not np.any(to_host(weights.values)):  # type: ignore[union-attr]
                raise ValueError("sample_weight must have at least one weight that is not zero")
        self.bins_ = bins
        return self

    def transform(self, X: Any) -> Any:
        """Each value's slot. A missing one gets its feature's number of slots."""
        check_is_fitted(self)
        X, binning = self._validated(X, reset=False), self.bins_._binning
        data = read(X, "X")
        # scikit-learn has checked any names, and otherwise goes by position.
        data = data._replace(names=binning.names) if isinstance(data, Frame) else data
        return operations.index(*read_data(binning, data), np.min_scalar_type(binning.width), "own")

    def _validated(self, X: Any, *, reset: bool) -> Any:
        """Frames, masks and other libraries' arrays stay as they are, so that nothing is lost."""
        is_plain = type(X) in (np.ndarray, np.memmap, np.matrix) or not (
            reader_module(X) or library_of(X) or hasattr(X, "__arrow_c_stream__")
        )
        if is_plain:
            table = X if not isinstance(X, (list, tuple)) else _exact(X)
            if not np.ma.isMaskedArray(table):
                is_times = getattr(getattr(table, "dtype", None), "kind", "") in ("m", "M")
                return validate_data(
                    self,
                    table,
                    reset=reset,
                    ensure_all_finite=False,
                    dtype=None if is_times else "numeric",
                )
            X = table
        if len(X.shape) != 2 or 0 in X.shape:
            raise ValueError(f"X must have rows and features, but has shape {tuple(X.shape)}")
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def _exact(rows: Sequence[Any]) -> Any:
    column = read(rows, "X")
    assert not isinstance(column, Frame)
    return column.values if column.mask is None else np.ma.MaskedArray(column.values, column.mask)
