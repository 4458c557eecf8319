"""The custom operator that stands for a module's slots in a compiled or batched graph.

It reads the bins from the stored tensor each time, so a graph follows any change to them.
"""

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calls import prepared
from .._jobs.maps import Missing
from .stored import Stored, from_tensor

# Both operators read edges on the host, which a replayed CUDA graph would skip. Older versions
# of torch have no tag to say so.
_TAG = getattr(torch.Tag, "cudagraph_unsafe", None)
OPERATOR_OPTIONS: dict[str, Any] = {"mutates_args": ()} | ({"tags": (_TAG,)} if _TAG else {})


class Expected(NamedTuple):
    """What a graph was built for. It travels as JSON, since an operator takes no such type."""

    nan: Missing = None  # This and `offsets` serve if the stored bins bring none of their own.
    offsets: bool = False
    n_values: int = 0  # For each feature, if the slots are for a look-up.
    axis: int = -1
    names: list[str | int] | None = None  # Of the tensors, if there is one for each feature.


def codes(stored: Stored, x: Any, dtype: torch.dtype, nan: Missing, offsets: bool) -> Any:
    nan, offsets = stored.options or (nan, offsets)
    return prepared.index(stored.binning, x, dtype, nan, None, offsets)


# torch 2.6 cannot infer this from `list[Tensor]`.
_SCHEMA = "(Tensor[] tensors, Tensor stored, ScalarType dtype, str expected) -> Tensor"


@torch.library.custom_op("nubin_xp::index", schema=_SCHEMA, **OPERATOR_OPTIONS)
def index_operator(
    tensors: list[Tensor], stored: Tensor, dtype: torch.dtype, expected: str
) -> Tensor:
    parsed, (nan, offsets, n_values, axis, names) = from_tensor(stored), _parsed(expected)
    binning = parsed.binning
    if binning.axis != axis or binning.width > n_values > 0:
        raise ValueError(
            "the stored bins have another axis than the module's, or more slots than values"
        )
    if names is not None and binning.names != tuple(names):
        raise ValueError(f"the stored bins have the names {binning.names}, not {tuple(names)}")
    x = tensors[0] if names is None else dict(zip(names, tensors, strict=True))
    if n_values:
        return _like(prepared.index(binning, x, dtype, nan, None), tensors, names)
    return _like(codes(parsed, x, dtype, nan, offsets), tensors, names)


def _like(result: Tensor, tensors: list[Tensor], names: Any) -> Tensor:
    """In the strides that `_fake` has promised."""
    if names is not None:
        return result.contiguous()
    promised = torch.empty_like(tensors[0], device="meta")
    if promised.stride() == result.stride():
        return result
    return torch.empty_like(tensors[0], dtype=result.dtype, device=result.device).copy_(result)


_known: dict[str, Expected] = {}


def _parsed(expected: str) -> Expected:
    if expected not in _known:
        _known[expected] = Expected(*json.loads(expected))
    return _known[expected]


@index_operator.register_fake
def _fake(tensors: list[Tensor], stored: Tensor, dtype: torch.dtype, expected: str) -> Tensor:
    if _parsed(expected).names is None:
        return torch.empty_like(tensors[0], dtype=dtype)
    return tensors[0].new_empty((*tensors[0].shape, len(tensors)), dtype=dtype)


@index_operator.register_vmap
def _batched(
    info: Any,
    in_dims: Any,
    tensors: list[Tensor],
    stored: Tensor,
    dtype: torch.dtype,
    expected: str,
) -> tuple[Tensor, int]:
    options = _parsed(expected)
    batch = (
        -1 if options.axis >= 0 and options.names is None else 0
    )  # Where it leaves the features' axis.
    moved = [
        tensor.expand(info.batch_size, *tensor.shape).movedim(0, batch)
        if dim is None
        else tensor.movedim(dim, batch)
        for tensor, dim in zip(tensors, in_dims[0], strict=True)
    ]
    if in_dims[1] is None:
        result = index_operator(moved, stored, dtype, expected)
        return result, batch % result.ndim
    results = [
        index_operator([tensor.select(batch, i) for tensor in moved], bins, dtype, expected)
        for i, bins in enumerate(stored.unbind(in_dims[1]))
    ]
    return torch.stack(results), 0
