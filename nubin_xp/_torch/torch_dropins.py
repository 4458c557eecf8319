"""The drop-ins for `torch.bucketize` and `torch.searchsorted`, and their operator in a graph."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from .._api.searches import search_in_rows
from .._arrays.dtypes import describe
from .._arrays.torch_library import COMMON_DTYPE, SEARCHED, TORCH, is_plain, pin_dtype
from .._dispatch import (
    Strategy,
    choose_strategy,
    execute,
    find_sort_direction,
    make_one_off_binning,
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
from .graphs import is_recording, prefers_inlining
from .operators import OPERATOR_OPTIONS

_REAL = *SEARCHED, torch.bool, torch.uint16, torch.uint32, torch.uint64
# For each pair of dtypes that we take, whether torch searches it, and promotes without rounding.
_IS_EXACT_IN_TORCH = {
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
    """Compute `torch.bucketize` exactly for every pair of dtypes.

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
        input = _scalar_to_tensor(input, boundaries.device)
    if not (_are_searchable(input, boundaries, out_int32, out) and boundaries.ndim == 1):
        # The error is torch's own.
        return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)
    assert isinstance(input, Tensor)
    return _search(boundaries, input, out_int32, right, out)


def searchsorted(
    sorted_sequence: Tensor,
    input: Tensor | float,
    *,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
    out: Tensor | None = None,
    sorter: Tensor | None = None,
) -> Tensor:
    """Compute `torch.searchsorted` exactly for every pair of dtypes.

    Examples
    --------
    >>> searchsorted(torch.tensor([[1, 4, 10], [0, 2, 3]]), torch.tensor([[4, 5], [4, 0]]))
    tensor([[1, 2],
            [3, 0]])
    """
    edges, x, out_int32 = sorted_sequence, input, bool(out_int32)
    if not isinstance(x, Tensor) and isinstance(edges, Tensor):
        x = _scalar_to_tensor(x, edges.device)
    is_valid = (
        _are_searchable(x, edges, out_int32, out)
        and (side in (None, "right") or (side == "left" and not right))
        and (edges.ndim == 1 or (edges.ndim > 1 and _has_rows_of(x, edges)))
        and (sorter is None or _can_sort(sorter, edges))
    )
    if not is_valid:  # The error is torch's own.
        options: Any = {"out_int32": out_int32, "right": right, "side": side, "sorter": sorter}
        return torch.searchsorted(edges, input, out=out, **options)
    assert isinstance(x, Tensor)
    right = bool(right) or side == "right"
    if sorter is not None:
        edges = edges.detach().gather(-1, sorter)
    if edges.ndim == 1:
        return bucketize(x, edges, out_int32=out_int32, right=right, out=out)
    return _search(edges, x, out_int32, right, out)


def _has_rows_of(x: Any, edges: Tensor) -> bool:
    return x.ndim == edges.ndim and x.shape[:-1] == edges.shape[:-1]


def _can_sort(sorter: Any, edges: Tensor) -> bool:
    if not isinstance(sorter, Tensor) or sorter.dtype != torch.int64:
        return False
    if sorter.shape != edges.shape or sorter.device != edges.device:
        return False
    if is_compiling() or not _has_memory(sorter) or not sorter.numel():
        return True
    least, most = sorter.aminmax()
    return bool(least >= 0) and bool(most < edges.shape[-1])


def _scalar_to_tensor(number: Any, device: torch.device) -> Any:
    if isinstance(number, int | np.integer):
        return torch.full((), int(number), dtype=torch.int64, device=device)
    if isinstance(number, float | np.floating):
        has_float64 = device.type in ("cpu", "cuda") or TORCH.dtype_named("float64", device)
        dtype = torch.float64 if has_float64 else torch.float32
        return torch.full((), float(number), dtype=dtype, device=device)
    return number


def _are_searchable(input: Any, boundaries: Any, out_int32: bool, out: Tensor | None) -> bool:
    return (
        isinstance(input, Tensor)
        and isinstance(boundaries, Tensor)
        and input.dtype in _REAL
        and boundaries.dtype in _REAL
        and input.device == boundaries.device
        and (out is None or (out.dtype, out.device) == (_get_index_dtype(out_int32), input.device))
    )


def _has_memory(tensor: Tensor) -> bool:
    return is_plain(tensor) and not tensor.is_meta


def _get_index_dtype(out_int32: bool) -> torch.dtype:
    return torch.int32 if out_int32 else torch.int64


def _search(edges: Tensor, x: Tensor, out_int32: bool, right: bool, out: Tensor | None) -> Tensor:
    """Search checked tensors, eagerly or into the graph that is being traced."""
    if not is_compiling() and _has_memory(x) and _has_memory(edges):
        return _search_eagerly(edges, x, out_int32, right, out)
    # With edges that the host cannot read there is no table, so an inlined call is torch's search.
    can_inline = torch.uint64 not in (edges.dtype, x.dtype)
    if is_recording() or (is_compiling() and can_inline and prefers_inlining(x.device.type)):
        return _write_to_out(_inline_search(edges, x, out_int32, right), out)
    return _write_to_out(_operator(edges.detach(), x.detach(), out_int32, right), out)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _inline_search(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    edges, x = (pin_dtype(t.detach()) if is_recording() else t.detach() for t in (edges, x))
    return _search_by_torch(edges, x, out_int32, right, None)


def _search_eagerly(
    edges: Tensor, x: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    """Search tensors that have memory, on one device."""
    if edges.ndim == 1:
        return _search_shared_edges(edges, x, out_int32, right, out)
    dtype, side = _get_index_dtype(out_int32), "right" if right else "left"
    # Rows that end in NaN give whatever torch gives. Looking for those would make a device wait.
    if _IS_EXACT_IN_TORCH[x.dtype, edges.dtype] and (not x.is_cpu or edges[..., -1:].isnan().any()):
        return _search_by_torch(edges.detach(), x.detach(), out_int32, right, out)
    return _write_to_out(search_in_rows(array_column(x), array_column(edges), side, dtype), out)  # type: ignore[arg-type]


def _search_shared_edges(
    boundaries: Tensor, input: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    edges, x = array_column(boundaries), Data([array_column(input)])
    strategy = choose_strategy(edges, x)
    if strategy is Strategy.LIBRARY_SEARCH:
        return _search_by_torch(boundaries, input, out_int32, right, out)
    is_few = len(boundaries) <= ALWAYS_CHECKED + input.numel()
    needs_order = is_few or strategy is Strategy.TABLE or not takes_any_order(edges, x)
    if (needs_order or boundaries[-1].isnan()) and find_sort_direction(edges, "boundaries") != 1:
        if _IS_EXACT_IN_TORCH[input.dtype, boundaries.dtype]:  # Give whatever torch gives.
            return _search_by_torch(boundaries, input, out_int32, right, out)
        array = host_edges(edges, "boundaries")
        edges = host_column(np.sort(array[array == array]))
    binning = make_one_off_binning(edges, x, strategy, "left" if right else "right")
    op = Index(_get_index_dtype(out_int32), len(boundaries))
    if out is not None and _can_fill(out, input):
        target = validate_out(x, out)
        return wrap_result(x, execute(Job((binning,), x, op, target)), out, is_written=True)
    target = None
    if not input.is_contiguous():  # torch's result always is.
        target = TORCH.empty(x.shape, op.dtype, input.device, False)
        native.advise_huge_pages_for(target, x.placement)
    return _write_to_out(execute(Job((binning,), x, op, target)), out)


def _can_fill(out: Tensor, input: Tensor) -> bool:
    if out.shape != input.shape or not out.is_contiguous() or out.is_neg() or not is_plain(out):
        return False
    return not TORCH.may_overlap(out, input)


def _search_by_torch(
    edges: Tensor, x: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    """Search with torch's own operators, in a dtype in which nothing is rounded."""
    edges, x = edges.contiguous(), x.contiguous()
    if not _IS_EXACT_IN_TORCH[x.dtype, edges.dtype]:
        rows = (edges, x) if edges.ndim == 1 else (edges.flatten(0, -2), x.flatten(0, -2))
        ranks = search_traced(*rows, "right" if right else "left", TORCH)
        return _write_to_out(ranks.to(_get_index_dtype(out_int32)).reshape(x.shape), out)
    if x.dtype is not edges.dtype:  # torch would round a 0-d x to the dtype of the edges.
        common = COMMON_DTYPE[x.dtype, edges.dtype]
        edges, x = edges.to(common), x.to(common)
    if edges.ndim == 1:
        return torch.bucketize(x, edges, out_int32=out_int32, right=right, out=out)
    return torch.searchsorted(edges, x, out_int32=out_int32, right=right, out=out)


def _write_to_out(result: Tensor, out: Tensor | None) -> Tensor:
    if out is None:
        return result
    return (out if out.shape == result.shape else out.resize_(result.shape)).copy_(result)


@torch.library.custom_op("nubin_xp::searchsorted", **OPERATOR_OPTIONS)
def _operator(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    return _search_eagerly(edges, x, out_int32, right, None).contiguous()


@_operator.register_fake
def _fake_operator(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    return x.new_empty(x.shape, dtype=_get_index_dtype(out_int32))


@_operator.register_vmap
def _search_batch(
    info: Any, in_dims: Any, edges: Tensor, x: Tensor, *options: bool
) -> tuple[Tensor, int]:
    if in_dims[0] is None and edges.ndim == 1:
        return _operator(edges, x, *options), in_dims[1]
    edges, x = (
        tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip((edges, x), in_dims, strict=False)
    )
    rows = x.reshape(info.batch_size, math.prod(x.shape[1:])) if edges.ndim == 2 else x
    return _operator(edges, rows, *options).reshape(x.shape), 0
