"""Bucketize."""

import json
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from .._api.bins import Bins
from .._api.features import FeatureBins
from .._arrays.dtypes import any_dtype, describe
from .._arrays.placement import placement_of
from .._arrays.torch import is_plain
from .._arrays.typing import HostArray
from .._calls import operations, prepared
from .._calls.columns import check_features
from .._calls.values import checked_fill, is_ragged, read_values
from .._jobs.maps import Missing
from .._prepare.binning import Binning
from .._prepare.storage import ModuleOptions
from .exported import Source, exported_codes, is_exporting
from .operators import Expected, codes, index_operator
from .stored import Stored, from_tensor, mend, parse, store, to_tensor

_DERIVED = "_source _source_id _names _n_features _expected _for_tensor _for_dict".split()


class Bucketize(nn.Module):
    """Bins its input: `bins.index`, or `bins.lookup` if there are `values`.

    The bins are the uint8 buffer ``bins``, so torch's tools follow them and no cast rounds them.

    Parameters
    ----------
    bins : Bins or FeatureBins
        If they have names, the input may be a dict of tensors.
    values : array_like, optional
        As for `lookup`. A `nn.Parameter` is trained, and anything else becomes a buffer.
    dtype, nan, offsets : optional
        As for `index`, and so only without `values`.
    fill : scalar, optional
        As for `lookup`, and so only with `values`.

    Examples
    --------
    >>> Bucketize(nb.Bins([0, 10]), nan=-1)(torch.tensor([5.0, float("nan")]))
    tensor([ 1, -1])
    """

    bins: Tensor
    values: Tensor | None

    def __init__(
        self,
        bins: Bins | FeatureBins,
        *,
        values: Any = None,
        dtype: torch.dtype | None = None,
        nan: int | Literal["own"] | None = None,
        fill: Any = None,
        offsets: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(bins, Bins | FeatureBins):
            raise TypeError(f"bins must be a Bins or FeatureBins, not {type(bins).__name__}")
        if values is None and fill is not None:
            raise ValueError("fill needs values; without them, nan gives NaN its code")
        if values is not None and (dtype is not None or nan is not None or offsets):
            raise ValueError(
                "dtype, nan and offsets apply to indices, so they cannot be used with values"
            )
        index_dtype = describe(torch.int64 if dtype is None else any_dtype(dtype))
        operations.check_holds_codes(index_dtype, 0, None, "dtype")
        self._dtype: torch.dtype = getattr(torch, index_dtype.name)
        self._fill = None
        self.register_buffer("bins", None)
        if values is None:
            self.register_buffer("values", None)
        else:
            table = _padded_values(bins._binning, values)
            if fill is not None:
                self._fill = checked_fill(fill, describe(table.dtype)).item()
            if isinstance(values, nn.Parameter):
                self.values = values
            else:
                self.register_buffer("values", table.detach().clone())
        self._adopt(bins._binning, operations.checked_nan(nan), bool(offsets), torch.device("cpu"))

    def _check(self, binning: Binning, nan: Missing, offsets: bool) -> None:
        for edges in binning.edges:
            if edges.dtype.kind in "mM" or edges.itemsize > 8:
                raise TypeError(f"torch has no dtype for edges of {edges.dtype}")
        counted = None if isinstance(nan, int) and not offsets else nan
        last_code = _n_codes(binning, counted, offsets) - 1
        operations.check_holds_codes(describe(self._dtype), last_code, nan, "dtype")
        if self.values is not None:
            read_values(binning, self.values, 1)

    def _adopt(self, binning: Binning, nan: Missing, offsets: bool, device: torch.device) -> None:
        """Nothing changes unless the bins suit this module's options."""
        self._check(binning, nan, offsets)
        stored = store(binning, ModuleOptions(nan, offsets) if self.values is None else None)
        self._take(to_tensor(stored, device), stored, nan, offsets)

    def _take(self, buffer: Tensor, stored: Stored, nan: Missing, offsets: bool) -> None:
        """Notes what a graph must know as plain constants."""
        binning, n_values = stored.binning, 0 if self.values is None else self.values.shape[-1]
        self._buffers["bins"] = buffer
        self._nan, self._offsets, self._names = nan, offsets, binning.names
        self._n_features = len(binning.edges) if binning.per_feature else None
        nan = nan if self.values is None else None if self._fill is None else -1
        self._source = Source(buffer, nan, offsets)
        self._source_id = id(self._source)
        self._expected = Expected(nan, offsets, n_values, binning.axis)
        self._for_tensor = json.dumps(self._expected)
        names = None if binning.names is None else list(binning.names)
        self._for_dict = json.dumps(self._expected._replace(names=names))

    def _stored(self) -> Stored:
        return from_tensor(self._buffers["bins"])

    def _options(self, stored: Stored) -> tuple[Missing, bool]:
        is_own = stored.options is not None and self.values is None
        return stored.options if is_own else (self._nan, self._offsets)  # type: ignore[return-value]

    @property
    def edges(self) -> HostArray | tuple[HostArray, ...]:
        """Those of the bins now in the buffer, as `Bins` or `FeatureBins` gives them."""
        binning = self._stored().binning
        edges = tuple(feature.view() for feature in binning.edges)
        return edges if binning.per_feature else edges[0]

    @property
    def num_embeddings(self) -> int:
        """The rows that an embedding of the codes needs: one more than the greatest code."""
        stored = self._stored()
        return _n_codes(stored.binning, *self._options(stored))

    def forward(self, x: Tensor | Mapping[Any, Tensor]) -> Tensor:
        tensors = [x] if isinstance(x, Tensor) else self._columns(x)
        first, bins = tensors[0], self._buffers["bins"]
        assert bins is not None
        if is_compiling() or not (is_plain(first) and is_plain(bins)) or first.is_meta:
            return self._in_graph(tensors, bins, is_dict=first is not x)
        stored = from_tensor(bins)
        if self._expected.n_values == 0:
            return codes(stored, x, self._dtype, self._nan, self._offsets)
        return prepared.lookup(stored.binning, x, self.values, self._fill, None)

    def _columns(self, x: Any) -> list[Tensor]:
        if not isinstance(x, Mapping):
            raise TypeError(f"x must be a tensor or a dict of tensors, not {type(x).__name__}")
        if not self._names:
            raise ValueError("x is a mapping, but the bins have no names to match it by")
        tensors = [x.get(name) for name in self._names]
        for name, tensor in zip(self._names, tensors, strict=True):
            if not isinstance(tensor, Tensor):
                if name not in x:
                    raise ValueError(f"x must have a column for each feature, but lacks {name!r}")
                raise TypeError(f"x[{name!r}] must be a tensor, not {type(tensor).__name__}")
        return tensors  # type: ignore[return-value]

    def _in_graph(self, tensors: list[Tensor], bins: Tensor, is_dict: bool) -> Tensor:
        values, axis = self.values, -1 if is_dict else self._expected.axis
        if self._n_features is not None and not is_dict:
            check_features(self._n_features, axis, tuple(tensors[0].shape))
        dtype = self._dtype if values is None else torch.int64
        if not is_exporting():
            expected = self._for_dict if is_dict else self._for_tensor
            slots = index_operator([tensor.detach() for tensor in tensors], bins, dtype, expected)
        elif is_dict:
            columns = [exported_codes(self._source_id, x, bins, i) for i, x in enumerate(tensors)]
            slots = torch.stack(columns, -1).to(dtype)
        else:
            x = _moved(tensors[0], axis, -1)
            slots = _moved(exported_codes(self._source_id, x, bins, None), -1, axis)
            slots = slots if dtype == torch.int64 else slots.to(dtype)
        if values is None:
            return slots
        flat, positions = values.to(slots.device).reshape(-1), slots
        if self._n_features is not None:
            starts = torch.arange(self._n_features, device=slots.device) * values.shape[1]
            positions = _moved(_moved(slots, axis, -1) + starts, -1, axis)
        if self._fill is not None:
            positions = torch.where(slots < 0, flat.shape[0], positions)
            flat = torch.cat([flat, torch.full_like(flat[:1], self._fill)])
        return flat.index_select(0, positions.reshape(-1)).reshape(slots.shape)

    def extra_repr(self) -> str:
        binning = self._stored().binning
        features = f"features={len(binning.edges)}, " if binning.per_feature else ""
        return f"{features}slots={binning.width}, closed={binning.closed!r}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bins" and isinstance(value, Bins | FeatureBins):
            self._adopt(value._binning, *self._options(self._stored()), self.bins.device)
        elif (
            name == "bins" and isinstance(value, Tensor) and is_plain(value) and not is_compiling()
        ):
            stored = from_tensor(value)
            self._check(stored.binning, *self._options(stored))
            self._take(value, stored, *self._options(stored))
        elif name == "bins" and not isinstance(value, Tensor):
            raise TypeError(f"bins must be a Bins or FeatureBins, not {type(value).__name__}")
        else:
            super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The bins follow a change of device, but no cast, and `to_empty` does not empty them."""
        buffer, stored = self.bins, self._stored()
        self._buffers["bins"] = None
        try:
            super()._apply(fn, recurse)
            applied = fn(buffer)
            buffer = buffer if applied is buffer else to_tensor(stored, applied.device)
        finally:
            self._take(buffer, stored, *self._options(stored))
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if is_plain(self.bins):
            mend(self.bins)
        destination[prefix + "bins"] = None  # It comes first, whether `values` is trained or not.
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """The edges change only if all else has loaded, and `values` only if the edges can."""
        key, buffer, n_errors = prefix + "bins", self.bins, len(error_msgs)
        values, stored = state_dict.get(prefix + "values"), None
        if key not in state_dict:
            missing_keys.append(key)
        elif (
            self.values is None or getattr(values, "shape", self.values.shape) == self.values.shape
        ):
            try:  # Otherwise torch reports the mismatch.
                stored = from_tensor(state_dict[key])
                self._check(stored.binning, *self._options(stored))
            except (TypeError, ValueError) as error:
                error_msgs.append(f"cannot load {key}: {error}")
                return
        rest = {name: value for name, value in state_dict.items() if name != key}
        self._buffers["bins"] = None
        try:
            super()._load_from_state_dict(
                rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
            )
        finally:
            self._buffers["bins"] = buffer
        if stored is not None and len(error_msgs) == n_errors:
            self._adopt(stored.binning, *self._options(stored), buffer.device)

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: value for name, value in super().__getstate__().items() if name not in _DERIVED
        }
        return state | {"_stored": self._stored().data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 1 has no buffer for the bins, and no `_offsets`."""
        stored = parse(state["_stored"])
        super().__setstate__(
            {"_offsets": False} | {k: v for k, v in state.items() if k != "_stored"}
        )
        buffer = self._buffers.get("bins")
        self._buffers = {"bins": None} | self._buffers
        device = torch.device("cpu") if buffer is None else buffer.device
        self._adopt(stored.binning, *self._options(stored), device)


def _moved(tensor: Tensor, source: int, destination: int) -> Tensor:
    return tensor if source == destination else tensor.movedim(source, destination)


def _n_codes(binning: Binning, nan: Missing, offsets: bool) -> int:
    if offsets:
        return int(operations.code_starts(binning, nan)[-1])
    return max(binning.width + (nan == "own"), nan + 1 if isinstance(nan, int) else 0)


def _padded_values(binning: Binning, values: Any) -> Tensor:
    """One tensor, in which each feature's row is padded with its own last entry."""
    if is_ragged(values) and any(getattr(row, "requires_grad", False) for row in values):
        raise TypeError(
            "values is a list of parameters, which would not be trained; "
            "pass one nn.Parameter, with a padded row for each feature"
        )
    flat, starts, given = read_values(binning, values, 1)
    table = (
        given.values
        if isinstance(given.values, Tensor)
        else placement_of(torch.empty(0)).move(given.values, "values")
    )
    assert isinstance(table, Tensor)
    if starts is None or given is not flat:
        return table
    lengths = np.diff(np.append(starts, table.shape[0]))[:, None]
    picks = starts[:, None] + np.minimum(np.arange(lengths.max(initial=1)), lengths - 1)
    placement = placement_of(table)
    return placement.library.take(table, placement.put(picks))  # type: ignore[return-value]
