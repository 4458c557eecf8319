"""Bins as a uint8 tensor: a module's buffer, an entry of its `state_dict`, and a graph's input.

torch's tools copy, swap and broadcast buffers behind a module's back. So the tensor is the truth,
and what was parsed from it is used only while the tensor shows no sign of a change.
"""

import ctypes
import hashlib
import json
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays.placement import to_host
from .._arrays.torch_library import tensor_version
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


class Stored:
    def __init__(
        self, binning: Binning, options: storage.IndexOptions | None, data: bytes
    ) -> None:
        self.binning, self.data = binning, data
        self.options = options  # None in format 1, and for a module with values.


class _Reading:
    """What a tensor held, and the signs that it still does."""

    __slots__ = ("address", "prefix", "seen_prefix", "stored", "version", "watch")

    def __init__(self, tensor: Tensor, stored: Stored) -> None:
        self.stored, self.address = stored, tensor.data_ptr()
        self.version = None if tensor.is_inference() else tensor_version(tensor)
        # A write through `.data` leaves the version as it was, but not the checksum.
        self.prefix = ctypes.c_uint64.from_address(self.address) if tensor.is_cpu else None
        self.seen_prefix = self.prefix and self.prefix.value
        key, readings = id(tensor), _readings  # The module's names may be gone at exit.
        self.watch = weakref.ref(tensor, lambda _: readings.pop(key, None))

    def holds_for(self, tensor: Tensor) -> bool:
        if tensor.data_ptr() != self.address:
            return False
        if self.prefix is not None and self.prefix.value != self.seen_prefix:
            return False
        if self.version is None:
            return self.prefix is not None
        return tensor_version(tensor) == self.version


_readings: dict[int, _Reading] = {}  # By the tensor's id, while it lives.
# Copies of one module, and aliases of its buffer, share their tables.
_by_digest: weakref.WeakValueDictionary[bytes, Stored] = weakref.WeakValueDictionary()


def store(binning: Binning, options: storage.IndexOptions | None) -> Stored:
    data = storage.to_bytes(binning, options)
    return _by_digest.setdefault(hashlib.sha256(data).digest(), Stored(binning, options, data))


def parse(data: bytes) -> Stored:
    digest = hashlib.sha256(data).digest()
    if known := _by_digest.get(digest):
        return known
    binning, options = storage.from_bytes(data)
    return _by_digest.setdefault(digest, Stored(binning, options, data))


def to_tensor(stored: Stored, device: torch.device) -> Tensor:
    """Bins on the meta device would be lost, so they stay on the CPU instead."""
    with torch.inference_mode(False):
        tensor = torch.frombuffer(bytearray(stored.data), dtype=torch.uint8)
        tensor = tensor.to("cpu" if device.type == "meta" else device, copy=True)
    _readings[id(tensor)] = _Reading(tensor, stored)
    return tensor


def mend(tensor: Tensor) -> None:
    """Undoes what a moving average has truncated."""
    stored = from_tensor(tensor)
    if to_host(tensor).tobytes() != stored.data:
        tensor.data.copy_(to_tensor(stored, tensor.device))


def from_tensor(tensor: Any) -> Stored:
    reading = _readings.get(id(tensor))
    if reading is not None and reading.holds_for(tensor):
        return reading.stored
    if not isinstance(tensor, Tensor) or tensor.dtype != torch.uint8 or tensor.ndim != 1:
        raise storage.damaged_error("they must be a 1-D uint8 tensor")
    if tensor.is_meta:
        raise ValueError("the stored bins are on the meta device, so they hold no data")
    data = to_host(tensor).tobytes()
    is_same = reading is not None and _is_same_or_averaged(data, reading.stored.data)
    try:
        stored = reading.stored if reading and is_same else parse(data)
    except ValueError as error:
        if reading and _edge_layout(data) not in (None, _edge_layout(reading.stored.data)):
            raise ValueError(_OTHER_SIZE) from error
        raise
    if tensor.is_contiguous():
        _readings[id(tensor)] = _Reading(tensor, stored)
    return stored


def _edge_layout(data: bytes) -> Any:
    """The dtype and number of each feature's edges, if the header is whole."""
    try:
        return json.loads(data[storage.PREFIX.size :].partition(b"\n")[0])["edges"]
    except (ValueError, KeyError, TypeError):
        return None


def from_checkpoint(tensor: Any, own: Stored) -> Stored:
    """The mean of equal checkpoints has the same bytes, in floats or truncated from them."""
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
    """Whether this is `before`, perhaps after a moving average with an equal buffer.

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
