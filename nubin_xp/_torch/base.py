"""What the modules share: their bins as a buffer, their table, and how both are stored."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from .._api.bins import Bins
from .._api.feature_bins import FeatureBins
from .._arrays import HostArray
from .._arrays.placement import placement_of
from .._arrays.torch_library import is_plain
from .._edges.binning import Binning
from .._edges.storage import IndexOptions
from .._ops import Missing
from .._pairing.alignment import check_features, stored_name
from .._pairing.value_tables import is_ragged, read_values
from .exported import Source, is_exporting
from .operators import Expected, is_transforming
from .stored import Stored, from_checkpoint, from_tensor, mend, parse, store, to_tensor

_DERIVED = "_source _source_id _names _n_features _expected _for_tensor _for_dict".split()


class BinsModule(nn.Module):
    """The bins are the uint8 buffer ``bins``, which torch's tools follow and no cast rounds."""

    bins: Tensor
    values: Tensor | None
    _beyond_edges: ClassVar[int]  # A feature's table has so many more entries than edges.

    def _hold(self, binning: Binning, values: Any) -> None:
        """Registers the table, which is trained if it is a parameter."""
        self.register_buffer("bins", None)
        table = None if values is None else _padded_values(binning, values, self._beyond_edges)
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", None if table is None else table.detach().clone())

    def _check(self, binning: Binning, nan: Missing | None, offsets: bool) -> None:
        for edges in binning.edges:
            if edges.dtype.kind in "mM" or edges.itemsize > 8:
                raise TypeError(f"torch has no dtype for edges of {edges.dtype}")
        if self.values is not None:
            read_values(binning, self.values, self._beyond_edges)

    def _expectation(self, nan: Missing | None, offsets: bool) -> Expected:
        """The module's own options, as a graph needs them."""
        raise NotImplementedError

    def _adopt(
        self, binning: Binning, nan: Missing | None, offsets: bool, device: torch.device
    ) -> None:
        """Nothing changes unless the bins suit this module's options."""
        self._check(binning, nan, offsets)
        stored = store(binning, IndexOptions(nan, offsets) if self.values is None else None)
        self._take(to_tensor(stored, device), stored, nan, offsets)

    def _take(self, buffer: Tensor, stored: Stored, nan: Missing | None, offsets: bool) -> None:
        """Notes what a graph must know as plain constants."""
        binning, values = stored.binning, self.values
        self._buffers["bins"] = buffer
        self._nan, self._offsets, self._names = nan, offsets, binning.names
        self._n_features = len(binning.edges) if binning.per_feature else None
        self._expected = self._expectation(nan, offsets)._replace(
            n_values=0 if values is None else values.shape[int(binning.per_feature)],
            axis=binning.axis,
            per_feature=binning.per_feature,
        )
        self._source = Source(buffer, self._expected)
        self._source_id = id(self._source)
        self._for_tensor = json.dumps(self._expected)
        names = None if binning.names is None else list(binning.names)
        self._for_dict = json.dumps(self._expected._replace(names=names))

    def _stored(self) -> Stored:
        return from_tensor(self._buffers["bins"])

    def _options(self, stored: Stored) -> tuple[Missing | None, bool]:
        is_own = stored.options is not None and self.values is None
        return stored.options if is_own else (self._nan, self._offsets)  # type: ignore[return-value]

    @property
    def edges(self) -> HostArray | tuple[HostArray, ...]:
        """Those of the bins now in the buffer, as `Bins` or `FeatureBins` gives them."""
        binning = self._stored().binning
        edges = tuple(feature.view() for feature in binning.edges)
        return edges if binning.per_feature else edges[0]

    def _graph_inputs(self, x: Any) -> list[Tensor] | None:
        """The tensors of x if torch is following this call, and None if it may go its own way."""
        tensors = [x] if isinstance(x, Tensor) else self._columns(x)
        first, bins = tensors[0], self._buffers["bins"]
        assert bins is not None
        if not is_compiling() and is_plain(first) and is_plain(bins) and not first.is_meta:
            return None
        if self._n_features is not None and first is x:
            check_features(self._n_features, self._expected.axis, tuple(first.shape))
        return tensors

    def _columns(self, x: Any) -> list[Tensor]:
        if not isinstance(x, Mapping):
            raise TypeError(f"x must be a tensor or a dict of tensors, not {type(x).__name__}")
        if not self._names:
            raise ValueError("x is a mapping, but the bins have no names to match it by")
        if any(name not in x for name in self._names):  # A name like a tuple is stored as text.
            x = {stored_name(name): tensor for name, tensor in x.items()}
        tensors = [x.get(name) for name in self._names]
        for name, tensor in zip(self._names, tensors, strict=True):
            if not isinstance(tensor, Tensor):
                if name not in x:
                    raise ValueError(f"x must have a column for each feature, but lacks {name!r}")
                raise TypeError(f"x[{name!r}] must be a tensor, not {type(tensor).__name__}")
        return tensors

    def _is_one_operator(self, tensors: list[Tensor]) -> bool:
        """Whether a compiled graph does best with our kernels for the table, forward and back."""
        values = self.values
        if values is None or not is_compiling() or is_exporting() or is_transforming():
            return False
        is_float = values.dtype in (torch.float32, torch.float64)
        return is_float and values.device.type == tensors[0].device.type == "cpu"

    def _flat_values(self, device: torch.device) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """With a row for each entry; where each feature's rows start; and an entry's shape."""
        assert self.values is not None
        n_features = 1 if self._n_features is None else self._n_features
        n_values, *entry = self.values.shape[int(self._expected.per_feature) :]
        starts = torch.arange(n_features, device=device) * n_values
        table = self.values.to(device).reshape(n_features * n_values, math.prod(entry))
        return table, starts if self._expected.per_feature else starts[0], tuple(entry)

    def extra_repr(self) -> str:
        binning = self._stored().binning
        features = f"features={len(binning.edges)}, " if binning.per_feature else ""
        if not self._beyond_edges:
            return f"{features}edges={binning.width - 1}"
        outer = ", include_outer=True" if binning.include_outer else ""
        return f"{features}slots={binning.width}, closed={binning.closed!r}{outer}"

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
                stored = from_checkpoint(state_dict[key], self._stored())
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


def binning_of(bins: Any) -> Binning:
    """Plain edges are those of a Bins, or of FeatureBins if there are some for each feature."""
    if isinstance(bins, Bins | FeatureBins):
        return bins._binning
    is_nested = isinstance(bins, Sequence) and any(
        isinstance(item, Sequence) or getattr(item, "ndim", 0) > 0 for item in bins[:1]
    )
    has_features = is_nested or isinstance(bins, Mapping) or getattr(bins, "ndim", 1) > 1
    if isinstance(bins, str) or not (has_features or np.iterable(bins)):
        raise TypeError(f"bins must be a Bins, FeatureBins or edges, not {type(bins).__name__}")
    return (FeatureBins if has_features else Bins)(bins)._binning


def moved(tensor: Tensor, source: int, destination: int) -> Tensor:
    return tensor if source == destination else tensor.movedim(source, destination)


def _padded_values(binning: Binning, values: Any, beyond_edges: int) -> Tensor:
    """One tensor, in which each feature's row is padded with its own last entry."""
    rows = values.values() if isinstance(values, Mapping | nn.ParameterDict) else values
    if (rows is not values or is_ragged(values)) and any(
        getattr(row, "requires_grad", False) for row in rows
    ):
        raise TypeError(
            "values is a list of parameters, which would not be trained; "
            "pass one nn.Parameter, with a padded row for each feature"
        )
    flat, starts, given = read_values(binning, values, beyond_edges)
    table = (
        given.values
        if isinstance(given.values, Tensor)
        else placement_of(torch.empty(0)).move(given.values, "values")
    )
    assert isinstance(table, Tensor)
    if starts is None or given is not flat:
        return table
    lengths = np.diff(np.append(starts, table.shape[0]))[:, None]
    indices = starts[:, None] + np.minimum(np.arange(lengths.max(initial=1)), lengths - 1)
    placement = placement_of(table)
    return placement.library.take(table, placement.put(indices))  # type: ignore[return-value]
