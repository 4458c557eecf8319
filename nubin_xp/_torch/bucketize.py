"""The drop-in for `torch.bucketize`, and the operator that stands for it in a graph."""

from typing import Any, TypeGuard

import array_api_compat.torch as xp
import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from .. import _operations
from .._binning import Binning
from .._config import settings
from .._dropins.choice import NEVER_REPAYS, repays_table, settings_for
from .._dropins.traced import search_traced
from .._edges import is_sorted
from .._engines.native import advise_fresh
from .._libraries import as_array, is_plain_tensor, to_host
from .exported import is_exporting

_FLOATS = torch.float16, torch.bfloat16, torch.float32, torch.float64
_INTEGERS = torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64
_SEARCHABLE = _FLOATS + _INTEGERS
_REAL = (*_SEARCHABLE, torch.bool, torch.uint16, torch.uint32, torch.uint64)
# The pairs of dtypes that torch searches, and promotes without rounding.
_EXACT_IN_TORCH = {
    (first, second)
    for first in _SEARCHABLE
    for second in _SEARCHABLE
    if (first in _FLOATS) == (second in _FLOATS)
    or max(first, second, key=lambda each: (each.itemsize, each in _INTEGERS)) in _FLOATS
}


def bucketize(
    input: Tensor | float,
    boundaries: Tensor,
    *,
    out_int32: bool = False,
    right: bool = False,
    out: Tensor | None = None,
) -> Tensor:
    """`torch.bucketize`, exact for every pair of dtypes.

    Examples
    --------
    >>> bucketize(torch.tensor([1, 4, 10]), torch.tensor([1, 4, 10]), right=True)
    tensor([1, 2, 3])
    """
    if (
        not is_compiling()
        and type(input) is Tensor
        and type(boundaries) is Tensor
        and input.numel() < NEVER_REPAYS
        and (input.dtype, boundaries.dtype) in _EXACT_IN_TORCH
        and settings().engine == "auto"
    ):
        # Keywords take torch a microsecond.
        if out is None and not (out_int32 or right) and input.dtype is boundaries.dtype:
            return torch.bucketize(input.contiguous(), boundaries.contiguous())
        return _by_torch(input, boundaries, out_int32, right, out)
    if not isinstance(input, Tensor) and isinstance(boundaries, Tensor):
        input = _scalar_tensor(input, boundaries.device)
    if not _is_valid(input, boundaries, out_int32, out):  # The error is torch's own.
        return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)
    assert isinstance(input, Tensor)
    if not is_compiling() and _has_memory(input) and _has_memory(boundaries):
        return _run(input, boundaries, out_int32, right, out)
    if is_exporting():
        result = _by_torch(input, boundaries, out_int32, right, None)
    else:
        result = _operator(input.detach(), boundaries.detach(), out_int32, right)
    return _deliver(result, out)


def _scalar_tensor(number: Any, device: torch.device) -> Any:
    if isinstance(number, int | np.integer):
        return torch.full((), int(number), dtype=torch.int64, device=device)
    if isinstance(number, float | np.floating):
        dtype = torch.float32 if device.type == "mps" else torch.float64
        return torch.full((), float(number), dtype=dtype, device=device)
    return number


def _is_valid(input: Any, boundaries: Any, out_int32: bool, out: Tensor | None) -> bool:
    return (
        isinstance(input, Tensor)
        and isinstance(boundaries, Tensor)
        and boundaries.ndim == 1
        and input.dtype in _REAL
        and boundaries.dtype in _REAL
        and input.device == boundaries.device
        and (out is None or (out.dtype, out.device) == (_index_dtype(out_int32), input.device))
    )


def _has_memory(tensor: Tensor) -> bool:
    return is_plain_tensor(tensor) and not tensor.is_meta


def _index_dtype(out_int32: bool) -> torch.dtype:
    return torch.int32 if out_int32 else torch.int64


def _run(
    input: Tensor, boundaries: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    is_exact = (input.dtype, boundaries.dtype) in _EXACT_IN_TORCH
    # Reading boundaries from a device would make it wait, which only a long call repays.
    n_values = input.numel() if input.is_cpu else input.numel() // 256
    if is_exact and settings().engine == "auto" and not repays_table(n_values, len(boundaries)):
        return _by_torch(input, boundaries, out_int32, right, out)
    edges = to_host(boundaries)
    if not is_sorted(edges):
        if is_exact:
            return _by_torch(input, boundaries, out_int32, right, out)
        edges = np.sort(edges[edges == edges])
    binning = Binning((edges,), "left" if right else "right")
    if _can_fill(out, input):
        result, out = out, None
    else:
        result = torch.empty(input.shape, dtype=_index_dtype(out_int32), device=input.device)
        advise_fresh(result)
    chosen = settings_for(*as_array(input), edges.size)
    _operations.index(binning, input, None, len(boundaries), result, chosen)
    return _deliver(result, out)


def _can_fill(out: Tensor | None, input: Tensor) -> TypeGuard[Tensor]:
    if out is None or out.shape != input.shape or not out.is_contiguous():
        return False
    return out.untyped_storage().data_ptr() != input.untyped_storage().data_ptr()


def _by_torch(
    input: Tensor, boundaries: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    input, boundaries = input.contiguous(), boundaries.contiguous()
    if input.dtype is not boundaries.dtype or input.dtype not in _SEARCHABLE:
        if (input.dtype, boundaries.dtype) not in _EXACT_IN_TORCH:
            ranks = search_traced(boundaries, input, "right" if right else "left", xp)
            return ranks.to(_index_dtype(out_int32))
        # torch would round a 0-d input to the dtype of the boundaries.
        common = torch.promote_types(input.dtype, boundaries.dtype)
        input, boundaries = input.to(common), boundaries.to(common)
    return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)


def _deliver(result: Tensor, out: Tensor | None) -> Tensor:
    if out is None:
        return result
    return (out if out.shape == result.shape else out.resize_(result.shape)).copy_(result)


@torch.library.custom_op("nubin_xp::bucketize", mutates_args=())
def _operator(input: Tensor, boundaries: Tensor, out_int32: bool, right: bool) -> Tensor:
    return _run(input, boundaries, out_int32, right, None)


@_operator.register_fake
def _fake(input: Tensor, boundaries: Tensor, out_int32: bool, right: bool) -> Tensor:
    return input.new_empty(input.shape, dtype=_index_dtype(out_int32))


@_operator.register_vmap
def _batched(
    info: Any, in_dims: Any, input: Tensor, boundaries: Tensor, *options: bool
) -> tuple[Tensor, int]:
    if in_dims[1] is None:
        return _operator(input, boundaries, *options), in_dims[0]
    inputs = [input] * info.batch_size if in_dims[0] is None else input.unbind(in_dims[0])
    pairs = zip(inputs, boundaries.unbind(in_dims[1]), strict=True)
    return torch.stack([_operator(*pair, *options) for pair in pairs]), 0
