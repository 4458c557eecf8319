"""The drop-in for `torch.searchsorted`, and the operator that stands for its rows in a graph."""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from .._api.one_off import search_in_rows
from .._arrays.library import Side
from .._arrays.torch_library import COMMON_DTYPE, TORCH
from .._inputs.column import array_column
from .._ops.rowwise import search_traced
from .bucketize import (
    IS_EXACT_IN_TORCH,
    are_searchable,
    bucketize,
    deliver,
    has_memory,
    index_dtype,
    scalar_tensor,
)
from .exported import is_exporting, recorded
from .operators import OPERATOR_OPTIONS, with_batch_at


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
    """`torch.searchsorted`, exact for every pair of dtypes.

    Examples
    --------
    >>> searchsorted(torch.tensor([[1, 4, 10], [0, 2, 3]]), torch.tensor([[4, 5], [4, 0]]))
    tensor([[1, 2],
            [3, 0]])
    """
    edges, x, out_int32 = sorted_sequence, input, bool(out_int32)
    if not isinstance(x, Tensor) and isinstance(edges, Tensor):
        x = scalar_tensor(x, edges.device)
    is_valid = (
        are_searchable(x, edges, out_int32, out)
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
    if not is_compiling() and has_memory(x) and has_memory(edges):
        return deliver(_run(edges, x, out_int32, right), out)
    if is_exporting():
        return deliver(_by_torch(recorded(edges), recorded(x), out_int32, right), out)
    return deliver(_operator(edges.detach(), x.detach(), out_int32, right), out)


def _has_rows_of(x: Any, edges: Tensor) -> bool:
    return x.ndim == edges.ndim and x.shape[:-1] == edges.shape[:-1]


def _can_sort(sorter: Any, edges: Tensor) -> bool:
    if not isinstance(sorter, Tensor) or sorter.dtype != torch.int64:
        return False
    if sorter.shape != edges.shape or sorter.device != edges.device:
        return False
    if is_compiling() or not has_memory(sorter) or not sorter.numel():
        return True
    least, most = sorter.aminmax()
    return bool(least >= 0) and bool(most < edges.shape[-1])


def _run(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    """For tensors with memory, on one device."""
    if not (edges.numel() and x.numel()):
        return torch.zeros(x.shape, dtype=index_dtype(out_int32), device=x.device)
    # Rows that end in NaN give whatever torch gives.
    if not x.is_cpu or (IS_EXACT_IN_TORCH[x.dtype, edges.dtype] and edges[..., -1].isnan().any()):
        return _by_torch(edges.detach(), x.detach(), out_int32, right)
    side: Side = "right" if right else "left"
    return search_in_rows(array_column(x), array_column(edges), side, index_dtype(out_int32))  # type: ignore[return-value]


def _by_torch(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    if IS_EXACT_IN_TORCH[x.dtype, edges.dtype]:
        common = COMMON_DTYPE[x.dtype, edges.dtype]
        edges, x = edges.to(common).contiguous(), x.to(common).contiguous()
        return torch.searchsorted(edges, x, out_int32=out_int32, right=right)
    rows, side = (edges.flatten(0, -2), x.flatten(0, -2)), "right" if right else "left"
    ranks = search_traced(*rows, side, TORCH)  # type: ignore[arg-type]
    return ranks.to(index_dtype(out_int32)).reshape(x.shape)


@torch.library.custom_op("nubin_xp::searchsorted", **OPERATOR_OPTIONS)
def _operator(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    return _run(edges, x, out_int32, right).contiguous()


@_operator.register_fake
def _fake(edges: Tensor, x: Tensor, out_int32: bool, right: bool) -> Tensor:
    return x.new_empty(x.shape, dtype=index_dtype(out_int32))


@_operator.register_vmap
def _batched(
    info: Any, in_dims: Any, edges: Tensor, x: Tensor, *options: bool
) -> tuple[Tensor, int]:
    edges, x = with_batch_at(0, info.batch_size, (edges, x), in_dims[:2])
    return _operator(edges, x, *options), 0
