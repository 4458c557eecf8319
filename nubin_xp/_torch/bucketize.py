"""The drop-in for `torch.bucketize`, and the operator that stands for it in a graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from .._arrays.dtypes import describe
from .._arrays.torch_library import COMMON_DTYPE, SEARCHED, TORCH, is_plain
from .._dispatch import (
    Strategy,
    choose_strategy,
    execute,
    one_off_binning,
    order_of,
    takes_any_order,
)
from .._edges.checks import host_edges
from .._engines import native
from .._engines.native.fast_path import ALWAYS_CHECKED, AS_FOR_TORCH, load_fast_path
from .._inputs.column import array_column, host_column
from .._ops import Job
from .._ops.index import Index
from .._ops.rowwise import search_traced
from .._pairing.data import Data
from .._pairing.outputs import validate_out, wrap_result
from .exported import is_exporting, recorded
from .operators import OPERATOR_OPTIONS

_REAL = *SEARCHED, torch.bool, torch.uint16, torch.uint32, torch.uint64
# For each pair of dtypes that we take, whether torch searches it, and promotes without rounding.
IS_EXACT_IN_TORCH = {
    (first, second): TORCH.searches_exactly(describe(first), describe(second))
    for first in _REAL
    for second in _REAL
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
    out_int32, right = bool(out_int32), bool(right)
    if not is_compiling() and out is None and type(input) is Tensor:
        slots = load_fast_path().search(boundaries, input, right, AS_FOR_TORCH, out_int32)
        if slots is not None:
            return slots
    if not isinstance(input, Tensor) and isinstance(boundaries, Tensor):
        input = scalar_tensor(input, boundaries.device)
    if not (are_searchable(input, boundaries, out_int32, out) and boundaries.ndim == 1):
        # The error is torch's own.
        return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)
    assert isinstance(input, Tensor)
    if not is_compiling() and has_memory(input) and has_memory(boundaries):
        return _run(input, boundaries, out_int32, right, out)
    if is_exporting():
        result = _by_torch(recorded(input), recorded(boundaries), out_int32, right, None)
    else:
        result = _operator(input.detach(), boundaries.detach(), out_int32, right)
    return deliver(result, out)


def scalar_tensor(number: Any, device: torch.device) -> Any:
    if isinstance(number, int | np.integer):
        return torch.full((), int(number), dtype=torch.int64, device=device)
    if isinstance(number, float | np.floating):
        has_float64 = device.type in ("cpu", "cuda") or TORCH.dtype_named("float64", device)
        dtype = torch.float64 if has_float64 else torch.float32
        return torch.full((), float(number), dtype=dtype, device=device)
    return number


def are_searchable(input: Any, boundaries: Any, out_int32: bool, out: Tensor | None) -> bool:
    return (
        isinstance(input, Tensor)
        and isinstance(boundaries, Tensor)
        and input.dtype in _REAL
        and boundaries.dtype in _REAL
        and input.device == boundaries.device
        and (out is None or (out.dtype, out.device) == (index_dtype(out_int32), input.device))
    )


def has_memory(tensor: Tensor) -> bool:
    return is_plain(tensor) and not tensor.is_meta


def index_dtype(out_int32: bool) -> torch.dtype:
    return torch.int32 if out_int32 else torch.int64


def _run(
    input: Tensor, boundaries: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    """For tensors with memory, on one device."""
    edges, x = array_column(boundaries), Data([array_column(input)])
    strategy = choose_strategy(edges, x)
    if strategy is Strategy.LIBRARY_SEARCH:
        return _by_torch(input, boundaries, out_int32, right, out)
    is_few = len(boundaries) <= ALWAYS_CHECKED + input.numel()
    needs_order = is_few or strategy is Strategy.TABLE or not takes_any_order(edges, x)
    if (needs_order or boundaries[-1].isnan()) and order_of(edges, "boundaries") != 1:
        if IS_EXACT_IN_TORCH[input.dtype, boundaries.dtype]:  # Give whatever torch gives.
            return _by_torch(input, boundaries, out_int32, right, out)
        array = host_edges(edges, "boundaries")
        edges = host_column(np.sort(array[array == array]))
    binning = one_off_binning(edges, x, strategy, "left" if right else "right")
    op = Index(index_dtype(out_int32), len(boundaries))
    if out is not None and _can_fill(out, input):
        target = validate_out(x, out)
        return wrap_result(x, execute(Job((binning,), x, op, target)), out, is_written=True)
    target = None
    if not input.is_contiguous():  # torch's result always is.
        target = TORCH.empty(x.shape, op.dtype, input.device, False)
        native.advise_fresh(target, x.placement)
    return deliver(execute(Job((binning,), x, op, target)), out)


def _can_fill(out: Tensor, input: Tensor) -> bool:
    if out.shape != input.shape or not out.is_contiguous() or out.is_neg() or not is_plain(out):
        return False
    return not TORCH.may_overlap(out, input)


def _by_torch(
    input: Tensor, boundaries: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    input, boundaries = input.contiguous(), boundaries.contiguous()
    if not IS_EXACT_IN_TORCH[input.dtype, boundaries.dtype]:
        ranks = search_traced(boundaries, input, "right" if right else "left", TORCH)
        return deliver(ranks.to(index_dtype(out_int32)), out)
    if input.dtype is not boundaries.dtype:
        # torch would round a 0-d input to the dtype of the boundaries.
        common = COMMON_DTYPE[input.dtype, boundaries.dtype]
        input, boundaries = input.to(common), boundaries.to(common)
    return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)


def deliver(result: Tensor, out: Tensor | None) -> Tensor:
    if out is None:
        return result
    return (out if out.shape == result.shape else out.resize_(result.shape)).copy_(result)


@torch.library.custom_op("nubin_xp::bucketize", **OPERATOR_OPTIONS)
def _operator(input: Tensor, boundaries: Tensor, out_int32: bool, right: bool) -> Tensor:
    return _run(input, boundaries, out_int32, right, None)


@_operator.register_fake
def _fake(input: Tensor, boundaries: Tensor, out_int32: bool, right: bool) -> Tensor:
    return input.new_empty(input.shape, dtype=index_dtype(out_int32))


@_operator.register_vmap
def _batched(
    info: Any, in_dims: Any, input: Tensor, boundaries: Tensor, *options: bool
) -> tuple[Tensor, int]:
    if in_dims[1] is None:
        return _operator(input, boundaries, *options), in_dims[0]
    inputs = [input] * info.batch_size if in_dims[0] is None else input.unbind(in_dims[0])
    pairs = zip(inputs, boundaries.unbind(in_dims[1]), strict=True)
    return torch.stack([_operator(*pair, *options) for pair in pairs]), 0
