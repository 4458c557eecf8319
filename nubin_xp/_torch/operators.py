"""The two opaque operators through which a compiled graph reaches our kernels: forward and back.

They read the bins from their stored tensors each time, so a graph follows any change to those.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._config import config
from .._edges.binning import Binning
from .._ops.backward import backward
from .._ops.interp import Fraction, interpolation_job, locate_job
from .._ops.lookup import lookup_job
from .._pairing.data import read_data
from .._pairing.value_tables import read_values
from .._split import run
from .buffers import from_digest, from_tensor
from .calls import Call, decode_call, encode_call, list_tensors

# An operator of ours reads edges on the host, which a replayed CUDA graph would skip.
OPERATOR_OPTIONS: dict[str, Any] = {"mutates_args": (), "tags": (torch.Tag.cudagraph_unsafe,)}


def needs_gradient(value: Any) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in list_tensors(value))


def _list_differentiable(call: Call) -> list[str]:
    """Name the arguments to which a gradient must flow."""
    if call.name in ("index", "digitize", "searchsorted"):
        return []
    fixed = ("x",) if call.name in ("lookup", "count") else ()
    return [k for k, value in call.arguments.items() if k not in fixed and needs_gradient(value)]


def fits_operator(call: Call) -> bool:
    """Tell whether the operators can run a call, with every gradient that it needs."""
    if any(call.arguments.get(name) is not None for name in ("out", "add_to")):
        return False
    if not (names := _list_differentiable(call)):
        return True
    if call.owner not in ("bins", "module") or call.name == "count":
        return False
    return "values" not in names or isinstance(call.arguments["values"], Tensor)


def call_operator(call: Call, stored: list[Tensor]) -> Any:
    """Run a call as one opaque operator, with another as its backward pass."""
    text, tensors = encode_call(call), list_tensors(call.arguments)
    if names := _list_differentiable(call):
        n_columns = len(list_tensors(call.arguments["x"]))
        if "x" not in names:
            tensors[:n_columns] = [tensor.detach() for tensor in tensors[:n_columns]]
        results = _WithBackward.apply(text, n_columns, *stored, *tensors)[n_columns:]
    else:
        results = _forward(text, stored, [tensor.detach() for tensor in tensors], 0)
    return tuple(results) if call.name == "locate" else results[0]


def _list_results(result: Any) -> list[Tensor]:
    return list(result) if isinstance(result, tuple) else [result]


def _keeps_strides(call: Call, result: Tensor) -> bool:
    """Tell whether a result is laid out like x, as in an eager call. Others are contiguous."""
    x, is_map = call.arguments["x"], call.owner in ("bins", "module") and call.name != "count"
    return is_map and isinstance(x, Tensor) and x.ndim == result.ndim


def _with_promised_strides(call: Call, result: Tensor) -> Tensor:
    if not _keeps_strides(call, result) or (x := call.arguments["x"]).is_contiguous():
        return result.contiguous()
    if torch.empty_like(x, device="meta").stride() == result.stride():
        return result
    return torch.empty_like(x, dtype=result.dtype).copy_(result)


@torch.library.custom_op("nubin_xp::call", **OPERATOR_OPTIONS)
def _forward(text: str, stored: list[Tensor], tensors: list[Tensor], n_copied: int) -> list[Tensor]:
    """Return copies of the first `n_copied` tensors, and then the call's results.

    The backward pass reads those copies. A compiler would remove a `clone` that it could see.
    """
    call = decode_call(text, tensors)
    with torch.no_grad():
        results = _list_results(call.run([from_tensor(tensor) for tensor in stored]))
        copies = [x.clone(memory_format=torch.contiguous_format) for x in tensors[:n_copied]]
        return copies + [_with_promised_strides(call, result) for result in results]


@_forward.register_fake
def _fake_forward(
    text: str, stored: list[Tensor], tensors: list[Tensor], n_copied: int
) -> list[Tensor]:
    """Learn the results' shapes, and check the arguments, by running the call on fake tensors."""
    call = decode_call(text, tensors)
    with torch.no_grad(), config(engine="auto"):
        bins = [from_digest(digest) for digest in call.digests]
        results = _list_results(call.run(bins, is_for_shapes=True))
    return [x.new_empty(x.shape) for x in tensors[:n_copied]] + [
        torch.empty_like(tensors[0], dtype=result.dtype)
        if _keeps_strides(call, result)
        else result.new_empty(result.shape)
        for result in results
    ]


@torch.library.custom_op("nubin_xp::call_backward", **OPERATOR_OPTIONS)
def _backward(
    text: str, stored: list[Tensor], tensors: list[Tensor], gradient: Tensor, wanted: list[bool]
) -> list[Tensor]:
    """Return the gradient of each tensor that is `wanted`: the columns of x, and the values."""
    call = decode_call(text, tensors)
    bins, arguments = call.bind([from_tensor(stored[0])])
    with torch.no_grad():
        found = _compute_gradients(bins._binning, call.name, gradient, wanted, **arguments)
        return [
            result.to(like.dtype).reshape(like.shape).contiguous()
            for result, like in zip(found, tensors, strict=False)
            if result is not None
        ]


def _compute_gradients(
    binning: Binning,
    name: str,
    gradient: Tensor,
    wanted: list[bool],
    x: Any,
    values: Any = None,
    out: None = None,
    **options: Any,
) -> list[Any]:
    """Run the backward pass that an eager call would have, for each column and then the table."""
    paired = read_data(binning if name == "lookup" else binning.closed_left(), x)
    job: Any
    if name == "lookup":
        job = lookup_job(*paired, read_values(binning, values, 1), **options)
    elif name == "interp":
        job = interpolation_job(*paired, read_values(binning, values, 0), **options)
    else:
        job = locate_job(*paired)
        job = job.with_operation(Fraction(job.op.dtype))
    n_columns, axis, last = len(job.columns), job.data.feature_axis, len(job.shape) - 1
    wanted = [*wanted[:n_columns], any(wanted[n_columns:])]
    found: Any = backward(
        job, gradient if axis == -1 else gradient.movedim(axis, last), wanted, run
    )
    if axis != -1 and wanted[0]:
        found[0] = found[0].movedim(last, axis)
    return found


@_backward.register_fake
def _fake_backward(
    text: str, stored: list[Tensor], tensors: list[Tensor], gradient: Tensor, wanted: list[bool]
) -> list[Tensor]:
    pairs = zip(tensors, wanted, strict=True)
    return [like.new_empty(like.shape) for like, is_wanted in pairs if is_wanted]


class _WithBackward(torch.autograd.Function):
    """Joins the two operators. Unlike `register_autograd`, this works under torch.func too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(text: str, n_columns: int, stored: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(_forward(text, [stored], list(tensors), n_columns))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.text, n_columns, stored, *tensors = inputs
        ctx.mark_non_differentiable(*output[:-1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(stored, *output[:n_columns], *tensors[n_columns:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (stored, *tensors), wanted = ctx.saved_tensors, list(ctx.needs_input_grad[3:])
        found = iter(_backward(ctx.text, [stored], tensors, gradients[-1], wanted))
        return None, None, None, *[next(found) if is_wanted else None for is_wanted in wanted]


def _loop_over_batch(operator: Callable[..., list[Tensor]]) -> Callable[..., Any]:
    """Make a rule for `vmap`. It serves an ensemble, in which each member has its own bins."""

    def select(value: Any, dim: Any, member: int) -> Any:
        if isinstance(value, list) and dim is not None:
            return [select(*pair, member) for pair in zip(value, dim, strict=True)]
        return value if dim is None else value.select(dim, member)

    def rule(info: Any, in_dims: Any, *arguments: Any) -> tuple[list[Tensor], list[int]]:
        members = range(info.batch_size)
        results = [operator(*select(list(arguments), in_dims, member)) for member in members]
        return [torch.stack(parts) for parts in zip(*results, strict=True)], [0] * len(results[0])

    return rule


_forward.register_vmap(_loop_over_batch(_forward))
_backward.register_vmap(_loop_over_batch(_backward))
