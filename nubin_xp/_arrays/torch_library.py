"""The `Library` of PyTorch. This is imported only once torch itself has been."""

import contextlib
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_exporting
from torch.func import debug_unwrap
from torch.jit import is_tracing  # type: ignore[attr-defined]

from . import HostArray, LibraryDType, Where
from .dtypes import DType, describe
from .library import Combine, Context, CudaAccess, KernelAccess, MemorySpan, Side, standard_library
from .placement import view_memory

_WITHOUT_OPERATORS = {torch.uint16, torch.uint32, torch.uint64}
_SIGNED = {2: torch.int16, 4: torch.int32, 8: torch.int64}
SEARCHED = (
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
    *(torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
)
_READABLE = {*SEARCHED, *_WITHOUT_OPERATORS, torch.bool}
# A tracer would record a call of `promote_types`.
COMMON_DTYPE = {(a, b): torch.promote_types(a, b) for a in SEARCHED for b in SEARCHED}
_ON_CPU: Where = "cpu", None
_PLAIN_DISPATCH = Tensor.__torch_dispatch__


def _find_private(path: str, fallback: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Return a private function of torch if it exists and takes these arguments, or `fallback`."""
    try:
        function = functools.reduce(getattr, path.split("."), torch)
        function(*arguments)  # type: ignore[operator]
    except (AttributeError, TypeError, RuntimeError):
        return fallback
    return function  # type: ignore[return-value]


def _has_no_storage(tensor: Tensor) -> bool:
    try:
        tensor.untyped_storage().data_ptr()
    except RuntimeError:
        return True
    return False


# Every private name of torch that the package uses is in this file. Those that eager calls need
# have a fallback, which gives the answer that is right in every case, at some cost in speed.
_is_batched = _find_private("_C._functorch.is_legacy_batchedtensor", _has_no_storage, Tensor())
_is_zero = _find_private(
    "Tensor._is_zerotensor", lambda t: t.numel() and not t.data_ptr(), Tensor()
)
_count_dispatch_modes = _find_private("_C._len_torch_dispatch_stack", lambda: 1)
_transform_level = _find_private("_C._functorch.maybe_current_level", lambda: 0)
tensor_version = _find_private("Tensor._version.__get__", lambda tensor: None, Tensor())
_frame_callback = _find_private("_C._dynamo.eval_frame.get_eval_frame_callback", lambda: True)


def outside_tracing() -> Context:
    """Return a context in which real tensors can be made and read, unseen by a graph's tracer."""
    return torch.utils._python_dispatch._disable_current_modes()


def assert_in_graph(condition: Tensor, message: str) -> None:
    """Make a graph fail when it runs, unless a tensor of one element is true. No device waits."""
    if is_wrapped(condition):  # `vmap` has no rule for an assertion, so it gets the whole batch.
        condition = debug_unwrap(condition).all()
    torch._assert_async(condition, message)


def is_transforming() -> bool:
    """Tell whether a transform of torch.func, such as `vmap` or `grad`, is at work."""
    return _transform_level() is not None


def is_wrapped(tensor: Tensor) -> bool:
    """Tell whether a transform of torch.func has wrapped the tensor."""
    return debug_unwrap(tensor, recurse=False) is not tensor


def is_recording() -> bool:
    """Tell whether a program is being recorded that must run without this package."""
    return is_exporting() or is_tracing()


def is_plain(tensor: Tensor) -> bool:
    """Tell whether a kernel can read the tensor's memory, and write that of a new one."""
    return is_readable(tensor) and not _wraps_new_tensors()


def _wraps_new_tensors() -> bool:
    """Tell whether a transform such as `torch.func.grad` hides the memory of every new tensor."""
    return _transform_level() is not None and is_wrapped(torch.empty(0))


def is_readable(tensor: Tensor) -> bool:
    """Tell whether reading the tensor's memory directly would go unnoticed by torch."""
    return not (
        (type(tensor) is not Tensor and type(tensor).__torch_dispatch__ is not _PLAIN_DISPATCH)
        or is_wrapped(tensor)
        or _is_batched(tensor)
        or _count_dispatch_modes()
        or is_tracing()
    )


def dynamo_may_be_watching() -> bool:
    """Tell whether Dynamo would try to compile the Python frames that are entered now."""
    return torch.compiler.is_dynamo_compiling() or bool(_frame_callback())


def _find_place(tensor: Tensor) -> Where:
    if tensor.layout is not torch.strided or tensor.is_nested:
        raise TypeError("it is a sparse or nested tensor, and must be a dense one")
    if not is_plain(tensor):
        return "traced", tensor.device
    if tensor.is_cpu:
        return _ON_CPU
    # ROCm's devices are called "cuda" too, but no NVIDIA kernel runs on them.
    return "cuda" if tensor.is_cuda and not torch.version.hip else "device", tensor.device


@functools.cache
def _has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.ones(1, dtype=torch.float64, device=device).add_(1)
    except (TypeError, RuntimeError):
        return False
    return True


def _dtype_named(name: str, device: torch.device) -> LibraryDType | None:
    if name in ("float64", "complex128") and not _has_float64(device):
        return None
    return getattr(torch, name, None)


def _detach(tensor: Tensor) -> Tensor:
    """Return the plain values: off the graph, with no negation pending."""
    plain = tensor.detach().resolve_neg()
    return pin_dtype(plain) if is_tracing() else plain


def pin_dtype(tensor: Tensor) -> Tensor:
    """Make a recorded program refuse any other dtype, since its thresholds suit only this one."""
    if not is_tracing():
        return tensor.to(tensor.dtype)  # An export asserts the dtype before any conversion.
    if tensor.dtype in _WITHOUT_OPERATORS:
        return tensor
    nowhere = torch.zeros((), dtype=torch.bool, device=tensor.device)
    return tensor.masked_scatter(nowhere, torch.empty(0, dtype=tensor.dtype, device=tensor.device))


def _carries_gradient(tensor: Tensor) -> bool:
    return (tensor.requires_grad and torch.is_grad_enabled()) or _has_tangent(tensor)


def _has_tangent(tensor: Tensor) -> bool:
    in_forward_mode = getattr(forward_ad, "_current_level", 0) >= 0
    return in_forward_mode and forward_ad.unpack_dual(tensor).tangent is not None


class NubinFunction(torch.autograd.Function):
    """The node of our backward passes. Its name is what users see in `grad_fn`."""

    @staticmethod
    def forward(ctx: Any, passes: tuple[Callable[..., Any], ...], *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        forward, ctx.backward_pass = passes
        return forward().detach()  # A view could not be changed in place later.

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        run = ctx.backward_pass
        if dynamo_may_be_watching():  # It would redo our NumPy calls by torch's rules.
            run = torch.compiler.disable(run)
        return None, *run(gradient, ctx.needs_input_grad[1:], *ctx.saved_tensors)


def _attach_backward(
    forward: Callable[[], Tensor], backward: Callable[..., Any], inputs: list[Tensor]
) -> Tensor | None:
    """Run `forward` with our backward pass.

    Return None in forward mode and under torch.func, which follow only torch's own operators.
    """
    if is_transforming() or any(map(_has_tangent, inputs)):
        return None
    # The backward pass reads copies, since callers may change a buffer or a table before it runs.
    return NubinFunction.apply((forward, backward), *[tensor.clone() for tensor in inputs])


def _get_span(tensor: Tensor) -> MemorySpan:
    size = tensor.element_size()
    return MemorySpan(
        tensor.data_ptr(), tensor.shape, tuple([n * size for n in tensor.stride()]), size
    )


def _to_host(tensor: Tensor) -> HostArray:
    """View or copy a tensor. `Tensor.numpy` would refuse some, and stop others being resized."""
    dtype = describe(tensor.dtype)
    if dtype.kind == "V":
        raise TypeError(f"NumPy has no dtype like {tensor.dtype}")
    if not tensor.is_cpu or tensor.is_neg() or dtype.kind == "c":
        copied = tensor.detach().cpu().resolve_conj().resolve_neg()
        tensor = copied if is_wrapped(tensor) else debug_unwrap(copied)  # `grad` wraps new ones.
    if not tensor.data_ptr():  # Empty, or one of torch's lazy zero tensors.
        return np.zeros(tensor.shape, dtype.host)
    if dtype.name == "bfloat16":
        bits = view_memory(_get_span(tensor), "u2", tensor, is_read_only=True)
        return np.asarray(bits.astype(np.uint32) << 16).view("f4")
    return view_memory(_get_span(tensor), dtype.host.str, tensor, is_read_only=False)


def _peek_for_nan(tensor: Tensor) -> bool | None:
    """Look through the wrappers of `vmap` and `grad`, behind which the CPU has real values."""
    flags = debug_unwrap(tensor.isnan().any())
    return bool(_to_host(flags).any()) if flags.is_cpu and is_readable(flags) else None


def _get_cache_context() -> Context | None:
    """Allow caching, unless under a transform or a tracer, whose tensors must not outlive it."""
    if is_transforming() or _count_dispatch_modes() or is_tracing():
        return None
    return contextlib.nullcontext()


def _from_host(array: HostArray, device: torch.device) -> Tensor:
    """Copy an array to a device. A graph holds it there as a constant, and uploads nothing."""
    array = np.array(array, order="C")
    if not _count_dispatch_modes():
        return torch.tensor(array, device=device)
    with outside_tracing():
        constant = torch.from_dlpack(array).to(device)  # type: ignore[attr-defined]
    # A compiler takes no real tensor unless it is declared. An export would copy it in each call.
    return constant if is_exporting() else torch.ops.aten.lift_fresh(constant)


def _full(shape: tuple[int, ...], value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fill a small tensor. An export gets it as a constant, since ONNX has float32 scalars."""
    with outside_tracing() if is_exporting() else contextlib.nullcontext():
        return torch.full(shape, value, dtype=dtype, device=device)


def _take(table: Tensor, indices: Tensor) -> Tensor:
    if table.dtype in _WITHOUT_OPERATORS:
        return _take(table.view(_SIGNED[table.dtype.itemsize]), indices).view(table.dtype)
    if is_exporting() and table.ndim == 1:  # ONNX Runtime is eight times as quick with `gather`.
        return table.gather(0, indices.reshape(-1)).reshape(indices.shape)
    if is_exporting() and table.ndim == 2 and table.is_floating_point():
        return torch.embedding(table, indices)  # It needs no reshapes.
    return table.index_select(0, indices.reshape(-1)).reshape((*indices.shape, *table.shape[1:]))


def _clamp(x: Tensor, lo: Tensor, hi: Tensor) -> Tensor:
    if _count_dispatch_modes():  # Inductor and ONNX spell `nan_to_num` in about nine operators.
        return torch.where(x.isnan(), 0.0, x).clamp(lo, hi)
    return x.nan_to_num(-math.inf).clamp(lo, hi)


def _scatter(totals: Tensor, indices: Tensor, values: Tensor, how: Combine) -> Tensor:
    if how != "add":
        return totals.scatter_reduce(0, indices, values, "a" + how)
    if is_plain(values) and is_plain(indices):
        return totals.index_add_(0, indices, values)
    return totals.index_add(0, indices, values)


def _search(edges: Tensor, x: Tensor, side: Side, dtype: torch.dtype) -> Tensor:
    if edges.dtype != x.dtype:  # torch would round a 0-d x to the dtype of the edges.
        common = COMMON_DTYPE[edges.dtype, x.dtype]
        edges, x = edges.to(common), x.to(common)
    # It would warn of any other layout.
    edges, x, is_narrow = edges.contiguous(), x.contiguous(), dtype.itemsize < 8
    return torch.searchsorted(edges, x, out_int32=is_narrow, right=side == "right").to(dtype)


def _search_rows(rows: Tensor, x: Tensor, side: Side, dtype: torch.dtype) -> Tensor:
    return _search(rows, x.reshape(-1, rows.shape[0]).T, side, dtype).T.reshape(x.shape)


def _searches_exactly(edges: DType, values: DType) -> bool:
    for dtype in edges, values:
        if dtype.kind not in "iuf" or (dtype.kind == "u" and dtype.itemsize > 1):
            return False
    if (edges.kind == "f") == (values.kind == "f"):
        return True
    real, whole = (edges, values) if edges.kind == "f" else (values, edges)
    return real.itemsize > whole.itemsize  # torch turns the integers into these floats.


def _read_only_reason(out: Tensor) -> str | None:
    if out.requires_grad and torch.is_grad_enabled():
        return "out must not require grad"
    if _is_zero(out):
        return "out is one of torch's lazy zero tensors, which are read-only"
    if out.is_inference() and not torch.is_inference_mode_enabled():
        return "out is an inference tensor, which is read-only here"
    return None


def _increment_version(out: Tensor) -> None:
    """Tell autograd of a write that went past it."""
    if not out.is_inference():
        torch.autograd.graph.increment_version(out)


def _may_overlap(first: Tensor, second: Tensor) -> bool:
    if not (first.is_contiguous() and second.is_contiguous()):
        return True
    return -first.nbytes < first.data_ptr() - second.data_ptr() < second.nbytes


def _to_dlpack(tensor: Tensor) -> object:
    if _is_zero(tensor):  # It has no memory.
        tensor = torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
    return torch.to_dlpack(tensor.resolve_neg() if tensor.is_neg() else tensor)  # type: ignore[attr-defined]


def _to_dlpack_if_plain(tensor: Tensor) -> object:
    if not tensor.is_cpu or tensor.layout is not torch.strided or tensor.is_nested:
        return None
    if tensor.is_neg() or is_wrapped(tensor) or _count_dispatch_modes() or is_tracing():
        return None
    has_data = tensor.dtype in _READABLE and tensor.data_ptr() and not _wraps_new_tensors()
    return torch.to_dlpack(tensor) if has_data else None  # type: ignore[attr-defined]


def _cuda_stream(device: torch.device) -> tuple[int, int]:
    # This is what Inductor calls. `current_stream` would take microseconds to build an object.
    return device.index, torch._C._cuda_getCurrentRawStream(device.index)


# `vmap` has a rule for `movedim`, but none for its alias.
_NAMESPACE = ModuleType(array_api_compat.torch.__name__)
vars(_NAMESPACE).update(vars(array_api_compat.torch), moveaxis=torch.movedim)

TORCH = standard_library(_NAMESPACE).replace(
    where=_find_place,
    holds_values=lambda device: device.type != "meta",
    dtype_named=_dtype_named,
    to_host=_to_host,
    peek_for_nan=_peek_for_nan,
    assert_in_graph=assert_in_graph,
    from_host=_from_host,
    constants=_get_cache_context,
    detach=_detach,
    gradient_alone=lambda tensor: tensor - _detach(tensor),
    carries_gradient=_carries_gradient,
    with_backward=_attach_backward,
    take=_take,
    clamp=_clamp,
    scatter=_scatter,
    search=_search,
    search_rows=_search_rows,
    searches_nan_last=True,
    searches_exactly=_searches_exactly,
    has_bit_view=lambda: not is_recording(),  # TorchScript and ONNX have no such operator.
    lacks_operators=lambda dtype: dtype in _WITHOUT_OPERATORS,
    is_mutable=lambda tensor: True,
    read_only_reason=_read_only_reason,
    takes_raw_writes=lambda tensor: not (tensor.is_neg() or tensor.is_conj()),
    note_write=_increment_version,
    # The device is named, since a default device would win over that of the tensor.
    empty_like=lambda tensor, dtype: torch.empty_like(tensor, dtype=dtype, device=tensor.device),
    empty=lambda shape, dtype, device, _: torch.empty(size=shape, dtype=dtype, device=device),
    zeros=lambda shape, dtype, device: torch.zeros(size=shape, dtype=dtype, device=device),
    full=_full,
    span=_get_span,
    may_overlap=_may_overlap,
    kernel_access=KernelAccess(
        buffer=_to_dlpack,
        plain_types=(Tensor, torch.nn.Parameter),
        cpu=torch.device("cpu"),
        plain_buffer=_to_dlpack_if_plain,
        fresh_address=Tensor.data_ptr,
        threads=torch.get_num_threads,
    ),
    cuda=CudaAccess(
        _cuda_stream,
        lambda device: device.type == "cuda" and torch.cuda.is_current_stream_capturing(),
        lambda tensor: tensor.record_stream(torch.cuda.current_stream(tensor.device)),
        Tensor.data_ptr,
        lambda t: (t.stride(), t.is_neg(), _carries_gradient(t), _transform_level()),
        torch.are_deterministic_algorithms_enabled,
    ),
)
