"""Bins as a uint8 tensor: a module's buffer, an entry of its `state_dict`, and a graph's input.

torch's tools copy, swap and broadcast buffers behind a module's back. So the tensor is the truth,
and what was parsed from it is used only while the tensor shows no sign of a change.
"""

import functools
import hashlib
import json
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.utils.weak import WeakTensorKeyDictionary

from .._api.bins import Bins
from .._api.feature_bins import FeatureBins
from .._arrays.placement import to_host
from .._arrays.torch_library import outside_tracing, tensor_version
from .._edges import storage
from .._edges.binning import Binning

_OTHER_SIZE = (
    "the stored bins were overwritten by others with another number or dtype of edges, as when "
    "DistributedDataParallel broadcasts those of rank 0 to ranks that fitted their own; fit the "
    "bins once, and send them to every rank (torch.distributed.broadcast_object_list)"
)
_AVERAGED = (
    "If this is a mean of checkpoints, note that a sum of uint8 wraps: "
    "copy the entry `bins` from one of the checkpoints instead"
)


class FeatureLayout(NamedTuple):
    """The facts about bins that shape a graph. Other bins with the same facts can run in it."""

    axis: int
    names: tuple[str | int, ...] | None
    is_edgeless: tuple[bool, ...] | None  # For each feature, if any has no edges.
    late_fill: Any  # The stored `fill`, if the module may have to write it after the call.


class StoredBins:
    """Parsed bins, with the bytes that they came from and any options of a module in those."""

    def __init__(self, binning: Binning, options: storage.ModuleOptions | None, data: bytes):
        self.binning, self.options, self.data = binning, options, data
        self.digest = _compute_digest(data)
        self.bins = wrap_binning(binning)

    @functools.cached_property
    def layout(self) -> FeatureLayout:
        binning, fill = self.binning, getattr(self.options, "fill", None)
        is_edgeless = tuple(edges.size == 0 for edges in binning.edges)
        if any(is_edgeless) and fill is not None:
            return FeatureLayout(binning.axis, binning.names, is_edgeless, fill)
        return FeatureLayout(binning.axis, binning.names, None, fill if fill == "tensor" else None)

    @functools.cached_property
    def layout_key(self) -> str:
        """The layout as text, which an operator can take, and which is equal even with NaN."""
        return repr(self.layout)

    @functools.cached_property
    def blank(self) -> "StoredBins":
        """These bins with zeros for edges. Their results have the same shapes and dtypes."""
        zeros = [np.zeros_like(edges) for edges in self.binning.edges]
        options = self.options or storage.TableOptions()
        return make_stored_bins(self.binning.replace(edges=zeros), options)


class GraphInput:
    """A real buffer, with plain facts about it on which Dynamo can guard a graph.

    A tracer swaps a module's own tensors for fake ones, but does not look in here.
    """

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self._read_tensor()

    def _read_tensor(self) -> None:
        self.stored = stored = from_tensor(self.tensor)
        self.digest, self.layout, self.layout_key = stored.digest, stored.layout, stored.layout_key
        self.blank_digest, self.snapshot = stored.blank.digest, _snapshots.get(self.tensor)

    def read(self, buffer: Tensor) -> StoredBins:
        """Return `from_tensor(buffer)`, sooner if that is the tensor held here, unchanged."""
        if buffer is self.tensor and self.snapshot and self.snapshot.is_current(buffer):
            return self.stored
        return from_tensor(buffer)

    @torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
    def refresh(self) -> None:
        """Catch up with any write to the buffer. Dynamo runs this once, as it traces."""
        with outside_tracing():
            self._read_tensor()


class _Snapshot:
    """What a tensor held, and the signs that it still does."""

    def __init__(self, tensor: Tensor, stored: StoredBins) -> None:
        self.stored, self.address = stored, tensor.data_ptr()
        self.version = None if tensor.is_inference() else tensor_version(tensor)
        # A write through `.data` leaves the version as it was, but not the checksum. The view is
        # that of an alias, so that it does not keep the tensor alive.
        alias = debug_unwrap(tensor.detach())  # `torch.func.grad` wraps every new tensor.
        self.prefix = to_host(alias)[: storage.PREFIX.size] if tensor.is_cpu else None
        self.prefix_bytes = None if self.prefix is None else self.prefix.tobytes()

    def is_current(self, tensor: Tensor) -> bool:
        if tensor.data_ptr() != self.address:
            return False
        if self.prefix is not None and self.prefix.tobytes() != self.prefix_bytes:
            return False
        if self.version is None:
            return self.prefix is not None
        return tensor_version(tensor) == self.version


_snapshots = WeakTensorKeyDictionary()  # Of each buffer that has been read, while it lives.
# Copies of one module, and aliases of its buffer, share their tables.
_by_digest: weakref.WeakValueDictionary[str, StoredBins] = weakref.WeakValueDictionary()


def _compute_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def wrap_binning(binning: Binning) -> Bins | FeatureBins:
    return (FeatureBins if binning.per_feature else Bins)._from_binning(binning)


def make_stored_bins(binning: Binning, options: storage.ModuleOptions) -> StoredBins:
    stored = StoredBins(binning, options, storage.to_bytes(binning, options))
    return _by_digest.setdefault(stored.digest, stored)


def parse_bins(data: bytes) -> StoredBins:
    if known := _by_digest.get(digest := _compute_digest(data)):
        return known
    return _by_digest.setdefault(digest, StoredBins(*storage.from_bytes(data), data))


def from_digest(digest: str) -> StoredBins:
    """Find the bins that a graph is being traced for, which their owner keeps alive."""
    return _by_digest[digest]


def to_tensor(stored: StoredBins, device: torch.device) -> Tensor:
    """Make a buffer. Bins on the meta device would be lost, so they stay on the CPU instead."""
    with torch.inference_mode(False):
        tensor = torch.frombuffer(bytearray(stored.data), dtype=torch.uint8)
        tensor = debug_unwrap(tensor.to("cpu" if device.type == "meta" else device, copy=True))
    _snapshots[tensor] = _Snapshot(tensor, stored)
    return tensor


def repair_buffer(tensor: Tensor) -> None:
    """Restore the bytes that a moving average has truncated."""
    stored = from_tensor(tensor)
    if to_host(tensor).tobytes() != stored.data:
        tensor.data.copy_(to_tensor(stored, tensor.device))


def from_tensor(tensor: Any) -> StoredBins:
    """Return the bins that a buffer holds now. It is parsed again only if it may have changed."""
    if not isinstance(tensor, Tensor) or tensor.dtype != torch.uint8 or tensor.ndim != 1:
        raise storage.damaged_error("they must be a 1-D uint8 tensor")
    if (snapshot := _snapshots.get(tensor)) and snapshot.is_current(tensor):
        return snapshot.stored
    if tensor.is_meta:
        raise ValueError("the stored bins are on the meta device, so they hold no data")
    data = to_host(tensor).tobytes()
    is_same = snapshot is not None and _is_same_or_averaged(data, snapshot.stored.data)
    try:
        stored = snapshot.stored if snapshot and is_same else parse_bins(data)
    except ValueError as error:
        if snapshot and _read_sizes(data) not in (None, _read_sizes(snapshot.stored.data)):
            raise ValueError(_OTHER_SIZE) from error
        raise
    if tensor.is_contiguous():
        _snapshots[tensor] = _Snapshot(tensor, stored)
    return stored


def _read_sizes(data: bytes) -> Any:
    """Read the dtype and number of each feature's edges, if the header is whole."""
    try:
        return json.loads(data[storage.PREFIX.size :].partition(b"\n")[0])["edges"]
    except (ValueError, KeyError, TypeError):
        return None


def from_checkpoint(tensor: Any, own: StoredBins) -> StoredBins:
    """Parse an entry of a `state_dict`, which may be the mean of equal ones, in any dtype."""
    if not isinstance(tensor, Tensor) or tensor.is_meta or tensor.ndim != 1:
        return from_tensor(tensor)
    if tensor.dtype != torch.uint8:
        tensor = tensor.detach().cpu().double().nan_to_num().round().clamp(0, 255).to(torch.uint8)
    try:
        return from_tensor(tensor)
    except ValueError as error:
        if _is_same_or_averaged(to_host(tensor).tobytes(), own.data):
            return own
        raise ValueError(f"{error}. {_AVERAGED}") from None


def _is_same_or_averaged(data: bytes, before: bytes) -> bool:
    """Tell whether this is `before`, perhaps after a moving average with an equal buffer.

    That is computed in floats and truncated, so some byte values lose 1, wherever they stand. With
    any other buffer, they go on falling.
    """
    if len(data) != len(before) or data == before:
        return data == before
    old = np.frombuffer(before, np.uint8)
    losses = old - np.frombuffer(data, np.uint8)
    by_value = np.zeros(256, np.uint8)
    by_value[old] = losses
    return bool(losses.max() <= 1 and np.array_equal(by_value[old], losses))
