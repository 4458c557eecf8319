"""The drop-in for `torch.bucketize`, and the operator that stands for it in a graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from .._arrays.dtypes import describe
from .._arrays.placement import placement_in
from .._arrays.torch import COMMON_DTYPE, SEARCHED, TORCH, is_plain, is_tracing, is_wrapped
from .._calls.one_off import chosen_once, pairing_for
from .._calls.results import wrap_result
from .._calls.routes import execute
from .._config import settings
from .._engines import native
from .._engines.traced import search_traced
from .._inputs.column import Column, host_column
from .._jobs.job import Index, Job
from .._prepare.edges import MAX_EDGES, host_edges
from .exported import is_exporting, recorded
from .operators import OPERATOR_OPTIONS

# With fewer values, torch's own search is done before ours has started.
LEAST_VALUES = 250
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
    """`torch.bucketize`, exact for every pair of dtypes.

    Examples
    --------
    >>> bucketize(torch.tensor([1, 4, 10]), torch.tensor([1, 4, 10]), right=True)
    tensor([1, 2, 3])
    """
    out_int32, right = bool(out_int32), bool(right)
    if not is_compiling() and type(input) is Tensor and type(boundaries) is Tensor:
        dtypes, n_values, engine = (input.dtype, boundaries.dtype), input.numel(), settings().engine
        is_exact = _IS_EXACT_IN_TORCH.get(dtypes)
        if n_values < LEAST_VALUES and is_exact and engine == "auto" and not is_tracing():
            # Keywords take torch a microsecond.
            if out is None and not (out_int32 or right) and dtypes[0] is dtypes[1]:
                return torch.bucketize(input.contiguous(), boundaries.contiguous())
            return _by_torch(input, boundaries, out_int32, right, out)
        is_usual = is_exact is not None and out is None and input.is_cpu and boundaries.is_cpu
        if is_usual and boundaries.ndim == 1 and is_plain(input) and not is_wrapped(boundaries):
            shortcut = _shortcut_for(dtypes, engine) if n_values < native.SMALL else None
            slots = shortcut(input, boundaries, n_values, out_int32, right) if shortcut else None
            return _run(input, boundaries, out_int32, right, None) if slots is None else slots
    if not isinstance(input, Tensor) and isinstance(boundaries, Tensor):
        input = _scalar_tensor(input, boundaries.device)
    if not _is_valid(input, boundaries, out_int32, out):  # The error is torch's own.
        return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)
    assert isinstance(input, Tensor)
    if not is_compiling() and _has_memory(input) and _has_memory(boundaries):
        return _run(input, boundaries, out_int32, right, out)
    if is_exporting():
        result = _by_torch(recorded(input), recorded(boundaries), out_int32, right, None)
    else:
        result = _operator(input.detach(), boundaries.detach(), out_int32, right)
    return _deliver(result, out)


@chosen_once
def _shortcut_for(dtypes: tuple[torch.dtype, torch.dtype], engine: str) -> Any:
    """For small, plain CPU tensors: the way straight to a kernel, which gives None to decline."""
    placement, is_exact = (
        placement_in(TORCH, torch.empty(0, device="cpu")),
        _IS_EXACT_IN_TORCH[dtypes],
    )
    pairing = pairing_for(placement.spec(dtypes[1]), (placement.spec(dtypes[0]),), engine)
    if not pairing.borrows:
        return None
    (borrower,), kernel, device = (
        pairing.borrowers.values(),
        native.kernels().index,
        placement.device,
    )
    to_dlpack = torch.to_dlpack  # type: ignore[attr-defined]

    def shortcut(x: Tensor, boundaries: Tensor, n_values: int, out_int32: bool, right: bool) -> Any:
        n_edges = boundaries.numel()
        repays_table = pairing.repays_table(n_values, n_edges)
        if is_exact and not repays_table:
            return _by_torch(x, boundaries, out_int32, right, None)
        if n_edges > MAX_EDGES or x.is_neg() or boundaries.is_neg() or not x.is_contiguous():
            return None
        edges = to_dlpack(boundaries)
        if repays_table and borrower.order(edges) != 1:
            return None
        locator = borrower.locator(edges, (n_values or 1) * repays_table, right, right)
        slots = torch.empty_like(x, dtype=torch.int32 if out_int32 else torch.int64, device=device)
        kernel(((locator, to_dlpack(x), None),), False, to_dlpack(slots), n_edges, None, 1)
        return slots

    return shortcut


def _scalar_tensor(number: Any, device: torch.device) -> Any:
    if isinstance(number, int | np.integer):
        return torch.full((), int(number), dtype=torch.int64, device=device)
    if isinstance(number, float | np.floating):
        has_float64 = device.type in ("cpu", "cuda") or TORCH.dtype_named("float64", device)
        dtype = torch.float64 if has_float64 else torch.float32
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
    return is_plain(tensor) and not tensor.is_meta


def _index_dtype(out_int32: bool) -> torch.dtype:
    return torch.int32 if out_int32 else torch.int64


def _run(
    input: Tensor, boundaries: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    """For tensors with memory, on one device."""
    placement, own, shape = placement_in(TORCH, input), settings(), input.shape
    x = Column(input, placement.spec(input.dtype))
    edges = Column(boundaries, placement.spec(boundaries.dtype))
    pairing = pairing_for(edges.spec, (x.spec,), own.engine)
    n_values, n_edges = input.numel(), len(boundaries)
    is_exact = _IS_EXACT_IN_TORCH[input.dtype, boundaries.dtype]
    repays_table = pairing.repays_table(n_values, n_edges)
    if not repays_table and is_exact:
        return _by_torch(input, boundaries, out_int32, right, out)
    if (repays_table or not pairing.borrows) and pairing.order(edges, "boundaries") != 1:
        if is_exact:  # Its answer for such boundaries is its own.
            return _by_torch(input, boundaries, out_int32, right, out)
        array = host_edges(edges, "boundaries")
        edges = host_column(np.sort(array[array == array]))
        pairing = pairing_for(edges.spec, (x.spec,), own.engine)
    closed: Any = "left" if right else "right"
    job = Job((pairing.binning(edges, n_values, closed, closed),), (x,), shape)
    job.sink, job.settings = Index(torch.int32 if out_int32 else torch.int64, n_edges), own
    if out is not None and _can_fill(out, input):
        TORCH.check_writable(out)
        job.out = out
        return wrap_result(job, execute(job), out)
    if not input.is_contiguous():  # torch's result always is.
        job.out = TORCH.empty(shape, job.sink.dtype, placement.device, False)
        native.advise_fresh(job.out, placement)
    return _deliver(execute(job), out)


def _can_fill(out: Tensor, input: Tensor) -> bool:
    if out.shape != input.shape or not out.is_contiguous() or out.is_neg() or not is_plain(out):
        return False
    return not TORCH.may_overlap(out, input)


def _by_torch(
    input: Tensor, boundaries: Tensor, out_int32: bool, right: bool, out: Tensor | None
) -> Tensor:
    input, boundaries = input.contiguous(), boundaries.contiguous()
    if not _IS_EXACT_IN_TORCH[input.dtype, boundaries.dtype]:
        ranks = search_traced(boundaries, input, "right" if right else "left", TORCH)
        return _deliver(ranks.to(_index_dtype(out_int32)), out)
    if input.dtype is not boundaries.dtype:
        # torch would round a 0-d input to the dtype of the boundaries.
        common = COMMON_DTYPE[input.dtype, boundaries.dtype]
        input, boundaries = input.to(common), boundaries.to(common)
    return torch.bucketize(input, boundaries, out_int32=out_int32, right=right, out=out)


def _deliver(result: Tensor, out: Tensor | None) -> Tensor:
    if out is None:
        return result
    return (out if out.shape == result.shape else out.resize_(result.shape)).copy_(result)


@torch.library.custom_op("nubin_xp::bucketize", **OPERATOR_OPTIONS)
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
