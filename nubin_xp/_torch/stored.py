"""Bins as a uint8 tensor, which a `state_dict` holds and a compiled graph takes as an input."""

import functools
import weakref
from typing import Any

import torch
from torch import Tensor

from .. import _operations, _storage
from .._binning import Binning
from .._engines.native import advise_fresh
from .._libraries import to_host

# The bins of live modules, so that their graphs never rebuild a table, however many there are.
_live: weakref.WeakValueDictionary[bytes, Binning] = weakref.WeakValueDictionary()
_parse = functools.lru_cache(maxsize=16)(_storage.from_bytes)


def to_tensor(binning: Binning) -> Tensor:
    stored = _storage.to_bytes(binning)
    _live[stored] = binning
    with torch.inference_mode(False):
        return torch.frombuffer(bytearray(stored), dtype=torch.uint8).clone()


def from_tensor(tensor: Any) -> Binning:
    if not isinstance(tensor, Tensor) or tensor.dtype != torch.uint8 or tensor.ndim != 1:
        raise ValueError("the stored bins are damaged: they must be a 1-D uint8 tensor")
    if tensor.is_meta:
        raise ValueError("the stored bins are on the meta device, so they hold no data")
    stored = to_host(tensor).tobytes()
    return _live.get(stored) or _parse(stored)


@torch.library.custom_op("nubin_xp::index", mutates_args=())
def index_operator(x: Tensor, stored: Tensor, dtype: torch.dtype, nan: int | None) -> Tensor:
    out = torch.empty_like(x, dtype=dtype)
    advise_fresh(out)
    return _operations.index(from_tensor(stored), x, None, nan, out)


@index_operator.register_fake
def _fake(x: Tensor, stored: Tensor, dtype: torch.dtype, nan: int | None) -> Tensor:
    return torch.empty_like(x, dtype=dtype)


@index_operator.register_vmap
def _batched(info: Any, in_dims: Any, x: Tensor, *rest: Any) -> tuple[Tensor, int]:
    # Features must stay on the last axis.
    return index_operator(x.movedim(in_dims[0], 0), *rest), 0
