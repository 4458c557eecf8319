"""Bucketize."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from .._api import methods
from .._arrays.dtypes import any_dtype, describe
from .._edges.binning import Binning
from .._inputs.column import array_column
from .._ops import Missing
from .._ops.index import check_holds_codes, code_starts, validate_nan
from .._ops.lookup import GatherIndices, take
from .._pairing.value_tables import validate_entry
from .base import BinsModule, binning_of, moved
from .exported import IN_GRAPH, exported_codes, is_exporting
from .operators import Expected, codes, index_operator
from .stored import from_tensor
from .tables import lookup_operator, snapshot


class Bucketize(BinsModule):
    """Bins its input: `bins.index`, or `bins.lookup` if there are `values`.

    The bins are the uint8 buffer ``bins``, so torch's tools follow them and no cast rounds them.

    Parameters
    ----------
    bins : Bins, FeatureBins or their edges
        If they have names, the input may be a dict of tensors.
    values : array_like, optional
        As for `lookup`. A `nn.Parameter` is trained, and anything else becomes a buffer.
    dtype, nan, offsets : optional
        As for `index`, and so only without `values`.
    fill : scalar or array_like, optional
        As for `lookup`, and so only with `values`.

    Examples
    --------
    >>> Bucketize(nb.Bins([0, 10]), nan=-1)(torch.tensor([5.0, float("nan")]))
    tensor([ 1, -1])
    """

    _beyond_edges = 1

    def __init__(
        self,
        bins: Any,
        *,
        values: Any = None,
        dtype: torch.dtype | None = None,
        nan: int | Literal["own"] | None = None,
        fill: Any = None,
        offsets: bool = False,
    ) -> None:
        super().__init__()
        binning = binning_of(bins)
        if values is None and fill is not None:
            raise ValueError("fill needs values; without them, nan gives NaN its code")
        if values is not None and (dtype is not None or nan is not None or offsets):
            raise ValueError(
                "dtype, nan and offsets apply to indices, so they cannot be used with values"
            )
        index_dtype = describe(torch.int64 if dtype is None else any_dtype(dtype))
        check_holds_codes(index_dtype, 0, None, "dtype")
        self._dtype: torch.dtype = getattr(torch, index_dtype.name)
        self._fill: Any = None
        self._hold(binning, values)
        if self.values is not None and fill is not None:
            table = self.values.flatten(0, int(binning.per_feature))
            self._fill = validate_entry(fill, array_column(table)).tolist()
        self._adopt(binning, validate_nan(nan), bool(offsets), torch.device("cpu"))

    def _check(self, binning: Binning, nan: Missing | None, offsets: bool) -> None:
        super()._check(binning, nan, offsets)
        counted = None if isinstance(nan, int) and not offsets else nan
        last_code = _n_codes(binning, counted, offsets) - 1
        check_holds_codes(describe(self._dtype), last_code, nan, "dtype")

    def _expectation(self, nan: Missing | None, offsets: bool) -> Expected:
        if self.values is None:
            return Expected(nan, offsets)
        fill = None if self.values.is_complex() else self._fill  # JSON has no such number.
        return Expected(None if self._fill is None else -1, offsets, fill=fill)

    @property
    def num_embeddings(self) -> int:
        """The rows that an embedding of the codes needs: one more than the greatest code."""
        stored = self._stored()
        return _n_codes(stored.binning, *self._options(stored))

    def forward(self, x: Tensor | Mapping[Any, Tensor]) -> Tensor:
        if (tensors := self._graph_inputs(x)) is not None:
            return self._in_graph(tensors, is_dict=tensors[0] is not x)
        stored = from_tensor(self._buffers["bins"])
        if self._expected.n_values == 0:
            return codes(stored, x, self._dtype, self._nan, self._offsets)
        return methods.lookup(stored.binning, x, self.values, self._fill, None)

    def _in_graph(self, tensors: list[Tensor], is_dict: bool) -> Tensor:
        bins, axis = self.bins, -1 if is_dict else self._expected.axis
        expected = self._for_dict if is_dict else self._for_tensor
        dtype = self._dtype if self.values is None else torch.int64
        if self._is_one_operator(tensors):
            tensors = [tensor.detach() for tensor in tensors]
            if torch.is_grad_enabled() and self.values.requires_grad:  # type: ignore[union-attr]
                tensors = [snapshot(tensor) for tensor in tensors]
            return lookup_operator(tensors, bins, self.values, expected)
        if not is_exporting():
            slots = index_operator([tensor.detach() for tensor in tensors], bins, dtype, expected)
        elif is_dict:
            columns = [exported_codes(self._source_id, x, bins, i) for i, x in enumerate(tensors)]
            slots = torch.stack(columns, -1).to(dtype)
        else:
            x = moved(tensors[0], axis, -1)
            slots = moved(exported_codes(self._source_id, x, bins, None), -1, axis)
            slots = slots if dtype == torch.int64 else slots.to(dtype)
        if self.values is None:
            return slots
        (table, starts, entry), fill = self._flat_values(slots.device), None
        if self._fill is not None:
            fill = torch.tensor(self._fill, dtype=table.dtype, device=table.device).reshape(-1)
        last, slots = slots.ndim - 1, moved(slots, axis, -1)
        taken = take(table, GatherIndices(starts, starts, slots, fill=fill), IN_GRAPH)
        taken = taken.reshape((*slots.shape, *entry))  # type: ignore[attr-defined]
        return taken if axis == -1 else taken.movedim(last, axis % slots.ndim)


def _n_codes(binning: Binning, nan: Missing | None, offsets: bool) -> int:
    if offsets:
        return int(code_starts(binning, nan)[-1])
    return max(binning.width + (nan == "own"), nan + 1 if isinstance(nan, int) else 0)
