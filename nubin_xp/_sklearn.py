"""The scikit-learn transformer, with its input checks and its one-hot encoding."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ._api.feature_bins import FeatureBins
from ._api.methods import index_data
from ._arrays import HostArray, HostDType
from ._arrays.placement import is_instance, library_of, placement_of, to_host
from ._edges.checks import Closed, validate_closed
from ._fit.samples import find_batch_opener
from ._fit.strategies import find_halfway, fit_strategy
from ._inputs.column import Column, to_masked_array
from ._inputs.frame import Frame
from ._inputs.readers import move_to_host, read, read_array, reader_module
from ._pairing.alignment import is_default_index
from ._pairing.data import read_data

# The first choice of each is its default.
_CHOICES = {
    "strategy": ("quantile", "uniform", "kmeans"),
    "encode": ("ordinal", "onehot", "onehot-dense"),
    "missing": ("own", "most_frequent", "error"),
}


class Discretizer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Puts each feature into bins, as `KBinsDiscretizer` does, but exactly and from all rows.

    Parameters
    ----------
    n_bins : int or sequence of int
        The most bins of each feature.
    closed, ties, at
        As for `FeatureBins.from_quantiles`. Only the strategy "quantile" uses `ties` and `at`.
    strategy : {"quantile", "uniform", "kmeans"}
        Bins of equal counts, of equal widths, or around the centres of k-means.
    encode : {"ordinal", "onehot", "onehot-dense"}
        Codes in the narrowest unsigned dtype, or a sparse or dense column for each code.
    missing : {"own", "most_frequent", "error"}
        Missing values get a code after their feature's last, or that of its fullest bin. "error"
        refuses them, and infinities too.

    Attributes
    ----------
    bins_ : FeatureBins
        The edges between the bins, which decide the codes.
    bin_edges_ : ndarray of ndarray
        The same between each feature's least and greatest value. Integers become float64.
    n_bins_ : ndarray of int

    Examples
    --------
    >>> from nubin_xp.sklearn import Discretizer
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
        at: Literal["midpoint", "sample"] = "midpoint",
        strategy: Literal["quantile", "uniform", "kmeans"] = "quantile",
        encode: Literal["ordinal", "onehot", "onehot-dense"] = "ordinal",
        missing: Literal["own", "most_frequent", "error"] = "own",
    ) -> None:
        self.n_bins, self.closed, self.ties, self.at = n_bins, closed, ties, at
        self.strategy, self.encode, self.missing = strategy, encode, missing

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the edges from all of X. A whole-number weight counts as that many repeats."""
        self._check_choices()
        table = self._read_input(X, reset=True)
        weights, closed = _read_weights(sample_weight, table), validate_closed(self.closed)
        binning, edges = fit_strategy(
            self.strategy, table, weights, self.n_bins, closed, self.ties, self.at
        )
        if weights is not None and binning.width == 1:
            given: Any = to_masked_array(move_to_host(weights, "sample_weight"))
            if not given.any():
                raise ValueError("sample_weight must have at least one weight that is not zero")
        self.bins_, self._fullest = FeatureBins._from_binning(binning), None
        self._set_edge_attributes(edges)
        if self.missing == "most_frequent":
            self._fullest = to_host(self.bins_.count(table, weights=weights)).argmax(axis=1)
        return self

    def transform(self, X: Any) -> Any:
        """Return each value's code, or its one-hot columns."""
        check_is_fitted(self)
        self._check_choices()
        table, binning = self._read_input(X, reset=False), self.bins_._binning
        keeps_mask = self.encode == "ordinal" and self.missing == "own"
        if isinstance(table, Frame):
            # As in scikit-learn, a fit on unlabelled columns takes named ones by position.
            names = binning.names or ()
            if is_default_index(names) and set(names).isdisjoint(table.names or ()):
                table = table._replace(names=binning.names)
        elif table.metadata.result == "masked" and not keeps_mask:
            table = table.with_metadata(result="array")
        if self.encode == "ordinal":
            return self._compute_codes(table)
        starts = self._find_one_hot_starts()
        if self.missing == "own":
            columns = to_host(index_data(*read_data(binning, table), "int32", "own", None, binning))
        else:
            codes = to_host(self._compute_codes(table))
            columns = np.add(codes, starts[:-1], dtype=np.int32, order="C")
        real = _choose_float_dtype([column.dtype.host for column in _list_columns(table)])
        return _encode_one_hot(columns, starts[-1], real, is_sparse=self.encode == "onehot")

    def inverse_transform(self, X: Any) -> HostArray:
        """Return the middle of each value's bin, and NaN for the code of missing values."""
        check_is_fitted(self)
        if self.encode == "ordinal":
            codes = X = check_array(np.asarray(to_host(X)) if library_of(X) else X)
        else:
            X = check_array(X, accept_sparse=True)
            codes = _decode_one_hot(X, self._find_one_hot_starts())
        return _look_up_middles(codes, list(self.bin_edges_), _choose_float_dtype([X.dtype]))

    def get_feature_names_out(self, input_features: Any = None) -> HostArray:
        """Name the columns as `KBinsDiscretizer` does, with "nan" for those of missing values."""
        names = super().get_feature_names_out(input_features)
        if self.encode == "ordinal":
            return names
        missing = ["nan"] * (self.missing == "own")
        features = zip(names, self.n_bins_.tolist(), strict=True)
        pairs = [(name, code) for name, n in features for code in [*map(float, range(n)), *missing]]
        return np.array([f"{name}_{code}" for name, code in pairs], object)

    def _check_choices(self) -> None:
        for name, choices in _CHOICES.items():
            if not isinstance(choice := getattr(self, name), str) or choice not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {choice!r}")

    def _read_input(self, X: Any, *, reset: bool) -> Column | Frame:
        table = _validate_feature_matrix(self, X, reset=reset)
        if self.missing == "error":
            _check_finite(table)
        return table

    def _set_edge_attributes(self, edges: Sequence[HostArray]) -> None:
        self.n_bins_ = self.bins_._binning.n_edges().astype(int) + 1
        self.bin_edges_ = np.fromiter(map(_to_public_edges, edges), object, len(edges))

    def _find_one_hot_starts(self) -> HostArray:
        """Return each feature's first one-hot column, and then the number of columns."""
        return self.bins_._binning.starts(2 if self.missing == "own" else 1)

    def _compute_codes(self, table: Column | Frame) -> Any:
        binning = self.bins_._binning
        binned, own_dtype = read_data(binning, table), np.min_scalar_type(binning.width)
        if self.missing == "own":
            return index_data(*binned, own_dtype, "own")
        dtype = np.min_scalar_type(binning.width - 1)
        if self.missing == "error":
            return index_data(*binned, dtype, "last")  # No value is missing.
        if self._fullest is None:
            raise ValueError("missing='most_frequent' was set after the fit; fit again")
        codes = index_data(*binned, own_dtype, "own")
        placement = placement_of(codes)
        own, fullest = (placement.put(a.astype(own_dtype)) for a in (self.n_bins_, self._fullest))
        codes = placement.xp.where(codes == own, fullest, codes)
        return placement.xp.astype(codes, placement.dtype(dtype.name), copy=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An option that it lacks gets the value that matches its behaviour."""
        implied = {name: choices[0] for name, choices in _CHOICES.items()} | {"at": "sample"}
        super().__setstate__(implied | state)
        if "bins_" in state and "bin_edges_" not in state:  # Before format 3 it kept no range.
            self._fullest = None
            self._set_edge_attributes(list(map(_add_unknown_ends, self.bins_._binning.edges)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        is_one_hot = self.encode != "ordinal"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"] if is_one_hot else []
        return tags


def _choose_float_dtype(dtypes: Sequence[HostDType]) -> HostDType:
    return np.dtype(np.float32 if set(dtypes) == {np.dtype(np.float32)} else np.float64)


def _to_public_edges(edges: HostArray) -> HostArray:
    if edges.size == 0:
        return _add_unknown_ends(edges)
    return edges if edges.dtype.kind in "fmM" else edges.astype(np.float64)


def _add_unknown_ends(inner: HostArray) -> HostArray:
    """Add infinite ends to inner edges. Times have none, so their outer edges repeat."""
    if inner.dtype.kind not in "mM":
        return np.concatenate([[-np.inf], inner, [np.inf]])
    return np.pad(inner, 1, "edge") if inner.size else np.full(2, "NaT", inner.dtype)


def _validate_feature_matrix(estimator: Any, X: Any, *, reset: bool) -> Column | Frame:
    """Check X as scikit-learn does, and read it without losing its dtypes, masks or library."""
    if not hasattr(X, "shape") and (isinstance(X, Iterator) or find_batch_opener(X, "X")):
        raise TypeError(
            f"X is a {type(X).__name__}, but Discretizer takes one table; for a source of batches, "
            "use nubin_xp.FeatureBins.from_quantiles, and its index for the codes"
        )
    is_plain = type(X) in (np.ndarray, np.memmap, np.matrix) or not (
        library_of(X)
        # A Dask frame does not know its shape, so scikit-learn computes it.
        or (reader_module(X) and not type(X).__module__.startswith("dask"))
        or hasattr(X, "__arrow_c_stream__")
    )
    if isinstance(X, (list, tuple)):
        X = to_masked_array(read_array(X, "X"))
    if is_plain and not np.ma.isMaskedArray(X):
        is_times = getattr(getattr(X, "dtype", None), "kind", "") in ("m", "M")
        dtype = None if is_times else "numeric"
        X = validate_data(estimator, X, reset=reset, ensure_all_finite=False, dtype=dtype)
        return read(X, "X")
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must have rows and features, but has shape {tuple(X.shape)}")
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return read(_convert_object_columns(X) if is_instance(X, "pandas", "DataFrame") else X, "X")


def _convert_object_columns(frame: Any) -> Any:
    """Give each column of Python numbers, which scikit-learn takes, a dtype that holds them."""
    positions = np.flatnonzero(frame.dtypes.to_numpy() == np.dtype(object)).tolist()
    frame = frame.copy(deep=False) if positions else frame
    for position in positions:
        column = read_array(frame.iloc[:, position].tolist(), "X")
        values, mask = np.asarray(column.values), column.mask
        if column.metadata.is_untyped:
            continue  # Only nulls, which fit edges of any dtype.
        if values.ndim == 1 and values.dtype.kind == "f":
            frame.isetitem(position, values if mask is None else np.where(mask, np.nan, values))
        elif values.ndim == 1 and values.dtype.kind in "biu":
            pandas = sys.modules["pandas"]
            nullable = pandas.Series(pandas.array(values), frame.index)
            frame.isetitem(position, (nullable if mask is None else nullable.mask(mask)).array)
    return frame


def _read_weights(sample_weight: Any, X: Column | Frame) -> Column | None:
    if sample_weight is None:
        return None
    weights = read(sample_weight, "sample_weight")
    n_rows = X.n_rows if isinstance(X, Frame) else X.shape[0]
    if isinstance(weights, Frame) or weights.shape not in ((), (n_rows,)):
        shape = None if isinstance(weights, Frame) else weights.shape
        raise ValueError(f"sample_weight must have shape {(n_rows,)}, not {shape}")
    return weights


def _list_columns(X: Column | Frame) -> tuple[Column, ...]:
    return X.readable_columns() if isinstance(X, Frame) else (X,)


def _check_finite(X: Column | Frame) -> None:
    for column in _list_columns(X):
        column = move_to_host(column, "X")
        values = np.asarray(column.values)
        has_null = column.mask is not None and column.mask.any()
        if has_null or (column.dtype.kind in "fmM" and not np.isfinite(values).all()):
            raise ValueError(
                "X holds NaN, null or infinity, which missing='error' refuses; "
                "use missing='own' or 'most_frequent'"
            )


def _encode_one_hot(
    columns: HostArray, n_columns: int, dtype: HostDType, *, is_sparse: bool
) -> Any:
    """Build one-hot rows. `columns` holds the place of each feature's 1, in each row."""
    n_rows, n_features = columns.shape
    if not is_sparse:
        dense = np.zeros((n_rows, n_columns), dtype)
        np.put_along_axis(dense, columns, 1, axis=1)
        return dense
    wants_array = get_config().get("sparse_interface") == "sparray"
    index_dtype = np.int32 if columns.size < 2**31 else np.int64
    row_starts = np.arange(n_rows + 1, dtype=index_dtype) * n_features
    parts = np.ones(columns.size, dtype), columns.ravel(), row_starts
    csr = scipy.sparse.csr_array if wants_array else scipy.sparse.csr_matrix
    return csr(parts, shape=(n_rows, n_columns))


def _decode_one_hot(rows: Any, starts: HostArray) -> HostArray:
    """Return the codes of one-hot rows. `starts` is as `_find_one_hot_starts` gives it."""
    rows, n_features = scipy.sparse.csr_array(rows, copy=True), starts.size - 1
    if rows.shape[1] != starts[-1]:
        raise ValueError(f"X must have {starts[-1]} columns, but has {rows.shape[1]}")
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if np.all(np.diff(rows.indptr) == n_features):
        columns = rows.indices.reshape(-1, n_features)
        if np.all((starts[:-1] <= columns) & (columns < starts[1:])):
            return columns - starts[:-1]
    raise ValueError("each row of X must mark exactly one bin of each feature")


def _look_up_middles(codes: HostArray, edges: Sequence[HostArray], real: HostDType) -> HostArray:
    """Return the middle of each code's bin. Times beside other kinds give an array of objects."""
    if codes.shape[1] != len(edges):
        raise ValueError(f"X must have {len(edges)} columns, but has {codes.shape[1]}")
    columns = []
    for feature, (column, own_edges) in enumerate(zip(codes.T, edges, strict=True)):
        middles = _compute_middles(own_edges, real)
        is_code = (column >= 0) & (column < middles.size) & (column == np.floor(column))
        if not is_code.all():
            raise ValueError(f"feature {feature} has no code {column[is_code.argmin()]}")
        columns.append(middles[column.astype(np.intp)])
    if len({column.dtype.kind for column in columns}) > 1:
        columns = [np.fromiter(column, object, len(column)) for column in columns]
    return np.stack(columns, axis=1)


def _compute_middles(edges: HostArray, real: HostDType) -> HostArray:
    """Return the middle of each bin, and then NaN or NaT for the code of missing values."""
    low, high = edges[:-1], edges[1:]
    if edges.dtype.kind in "mM":
        return np.append(find_halfway(low, high, "right"), np.array("NaT", edges.dtype))
    # The finite edge stands for a bin whose other edge is infinite.
    low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.concatenate([low / 2 + high / 2, [np.nan]], dtype=real)
