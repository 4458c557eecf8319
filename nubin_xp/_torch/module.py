"""Bucketize."""

from typing import Any

import torch
from torch import Tensor, nn

from .. import _operations, _storage
from .._arguments import any_dtype, check_features, check_holds_slots
from .._binning import Binning
from .._bins import Bins, FeatureBins
from .._dtypes import as_integer, describe
from .._libraries import as_array, is_plain_tensor, move
from .._values import checked_fill, checked_values
from .exported import exported_slots, is_exporting
from .stored import from_tensor, index_operator, to_tensor


class Bucketize(nn.Module):
    """Bins its input: `bins.index`, or `bins.lookup` if there are `values`.

    The edges are no buffer, so no cast of the module can round them. They are in the
    `state_dict` all the same, as the uint8 tensor ``bins``.

    Parameters
    ----------
    bins : Bins or FeatureBins
    values : array_like, optional
        As for `lookup`. A `nn.Parameter` is trained, and anything else becomes a buffer.
    dtype, nan : optional
        As for `index`, and so only without `values`.
    fill : scalar, optional
        As for `lookup`, and so only with `values`.

    Examples
    --------
    >>> Bucketize(nb.Bins([0, 10]), nan=-1)(torch.tensor([5.0, float("nan")]))
    tensor([ 1, -1])
    """

    values: Tensor | None

    def __init__(
        self,
        bins: Bins | FeatureBins,
        *,
        values: Any = None,
        dtype: torch.dtype | None = None,
        nan: int | None = None,
        fill: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(bins, Bins | FeatureBins):
            raise TypeError(f"bins must be a Bins or FeatureBins, not {type(bins).__name__}")
        if values is None and fill is not None:
            raise ValueError("fill needs values; without them, nan gives NaN its code")
        if values is not None and (dtype is not None or nan is not None):
            raise ValueError("dtype and nan apply to indices, so they cannot be used with values")
        index_dtype = describe(torch.int64 if dtype is None else any_dtype(dtype))
        self._nan = None if nan is None else as_integer(nan, "nan")
        check_holds_slots(index_dtype, 0, self._nan, "dtype")
        self._dtype: torch.dtype = getattr(torch, index_dtype.name)
        self._fill = None
        if values is None:
            self.register_buffer("values", None)
        else:
            table = _as_tensor(checked_values(bins._binning, values))
            if fill is not None:
                self._fill = checked_fill(fill, describe(table.dtype)).item()
            if isinstance(values, nn.Parameter):
                self.values = values
            else:
                self.register_buffer("values", table.detach().clone())
        self._adopt(bins._binning)

    def _adopt(self, binning: Binning) -> None:
        """Nothing changes unless the bins suit this module's options."""
        for edges in binning.edges:
            if edges.dtype.kind in "mM" or edges.itemsize > 8:
                raise TypeError(f"torch has no dtype for edges of {edges.dtype}")
        check_holds_slots(describe(self._dtype), binning.width - 1, self._nan, "dtype")
        if self.values is not None:
            checked_values(binning, self.values)
        self._binning, self._stored = binning, to_tensor(binning)
        self._n_features = len(binning.edges) if binning.per_feature else None

    def forward(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a tensor, not {type(x).__name__}")
        values = self.values
        if not torch.compiler.is_compiling() and is_plain_tensor(x) and not x.is_meta:
            if values is None:
                return _operations.index(self._binning, x, self._dtype, self._nan)
            return _operations.lookup(self._binning, x, values, self._fill)
        if self._n_features is not None:
            check_features(self._n_features, x)
        if values is None:
            return self._slots_in_graph(x, self._dtype, self._nan)
        values, nan = values.to(x.device), None
        if self._fill is not None:
            last = torch.full_like(values[..., :1], self._fill)
            values, nan = torch.cat([values, last], dim=-1), values.shape[-1]
        slots = self._slots_in_graph(x, torch.int32, nan)
        if self._n_features is not None:
            slots = slots + torch.arange(self._n_features, device=x.device) * values.shape[1]
        return values.reshape(-1).index_select(0, slots.reshape(-1)).reshape(x.shape)

    def _slots_in_graph(self, x: Tensor, dtype: torch.dtype, nan: int | None) -> Tensor:
        if is_exporting():
            return exported_slots(self, x, nan).to(dtype)
        return index_operator(x.detach(), self._stored, dtype, nan)

    def extra_repr(self) -> str:
        features = "" if self._n_features is None else f"features={self._n_features}, "
        return f"{features}slots={self._binning.width}, closed={self._binning.closed!r}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[prefix + "bins"] = self._stored.clone()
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
        key, values = prefix + "bins", state_dict.get(prefix + "values")
        rest = {name: value for name, value in state_dict.items() if name != key}
        values_fit = self.values is None or values is None or values.shape == self.values.shape
        if key not in state_dict:
            missing_keys.append(key)
        elif values_fit:  # Otherwise torch reports the mismatch, and the old edges stay too.
            try:
                self._adopt(from_tensor(state_dict[key]))
            except (TypeError, ValueError) as error:
                error_msgs.append(f"cannot load {key}: {error}")
                return
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def __getstate__(self) -> dict[str, Any]:
        derived = "_binning", "_n_features"
        state = {name: each for name, each in super().__getstate__().items() if name not in derived}
        return state | {"_stored": self._stored.numpy().tobytes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._adopt(_storage.from_bytes(state["_stored"]))


def _as_tensor(table: Any) -> Tensor:
    if isinstance(table, Tensor):
        return table
    library = as_array(torch.empty(0))[1]
    return move(table, library, torch.get_default_device(), "values")
