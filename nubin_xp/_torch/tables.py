"""The custom operators for `lookup` and `interp` in a compiled graph, forward and backward."""

from typing import Any

import torch
from torch import Tensor

from .._api import methods
from .._edges.binning import Binning
from .._ops.backward import backward
from .._ops.interp import interpolation_job
from .._ops.lookup import lookup_job
from .._pairing.data import read_data
from .._pairing.value_tables import read_values
from .._split import run
from .operators import OPERATOR_OPTIONS, Expected, checked_inputs, parsed

_INPUTS = "Tensor[] tensors, Tensor stored, Tensor values, str expected"


def _forward(tensors: list[Tensor], stored: Tensor, values: Tensor, expected: str) -> Tensor:
    options = parsed(expected)
    with torch.no_grad():
        held, x = checked_inputs(tensors, stored, options)
        if options.interpolates:
            ends = options.left, options.right, options.fill
            return methods.interp(held.binning, x, values, *ends, None).contiguous()
        return methods.lookup(held.binning, x, values, options.fill, None).contiguous()


def _fake(tensors: list[Tensor], stored: Tensor, values: Tensor, expected: str) -> Tensor:
    options = parsed(expected)
    side = () if options.names is None else (len(tensors),)
    return values.new_empty((*tensors[0].shape, *side, *values.shape[1 + options.per_feature :]))


def _job(binning: Binning, x: Any, values: Tensor, options: Expected) -> Any:
    if not options.interpolates:
        table = read_values(binning, values, 1)
        return lookup_job(*read_data(binning, x), table, options.fill)
    binned, table = read_data(binning.closed_left(), x), read_values(binning, values, 0)
    return interpolation_job(*binned, table, options.left, options.right, options.fill)


@torch.library.custom_op(
    "nubin_xp::table_backward",
    schema=f"(Tensor gradient, {_INPUTS}, bool[] wanted) -> Tensor[]",
    **OPERATOR_OPTIONS,
)
def _backward_operator(
    gradient: Tensor,
    tensors: list[Tensor],
    stored: Tensor,
    values: Tensor,
    expected: str,
    wanted: list[bool],
) -> list[Tensor]:
    """The gradients that are wanted, of the tensors and then of the values."""
    options = parsed(expected)
    with torch.no_grad():
        held, x = checked_inputs(tensors, stored, options)
        job = _job(held.binning, x, values, options)
        axis, last = job.data.feature_axis, len(job.shape) - 1
        found: Any = backward(
            job, gradient if axis == -1 else gradient.movedim(axis, last), wanted, run
        )
        if axis != -1 and wanted[0]:
            found[0] = found[0].movedim(last, axis)
        return [
            result.to(like.dtype).reshape(like.shape).contiguous()
            for result, like in zip(found, [*tensors, values], strict=True)
            if result is not None
        ]


@_backward_operator.register_fake
def _fake_backward(gradient: Tensor, *inputs: Any) -> list[Tensor]:
    tensors, _, values, _, wanted = inputs
    pairs = zip([*tensors, values], wanted, strict=True)
    return [like.new_empty(like.shape) for like, is_wanted in pairs if is_wanted]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    tensors, stored, values, ctx.expected = inputs
    interpolates = parsed(ctx.expected).interpolates
    ctx.wanted = [*(interpolates and x.requires_grad for x in tensors), values.requires_grad]
    ctx.save_for_backward(stored, values, *tensors)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    stored, values, *tensors = ctx.saved_tensors
    found = []
    if any(ctx.wanted):
        found = _backward_operator(gradient, tensors, stored, values, ctx.expected, ctx.wanted)
    remaining = iter(found)
    *of_tensors, of_values = [next(remaining) if is_wanted else None for is_wanted in ctx.wanted]
    return of_tensors, None, of_values, None


def _operator(name: str) -> Any:
    schema = f"({_INPUTS}) -> Tensor"
    operator = torch.library.custom_op(name, _forward, schema=schema, **OPERATOR_OPTIONS)
    operator.register_fake(_fake)
    operator.register_autograd(_backward, setup_context=_save)
    return operator


lookup_operator, interp_operator = _operator("nubin_xp::lookup"), _operator("nubin_xp::interp")


@torch.library.custom_op("nubin_xp::snapshot", mutates_args=(), schema="(Tensor x) -> Tensor")
def snapshot(x: Tensor) -> Tensor:
    """A copy for the backward pass. The compiler would remove a plain `clone`."""
    return x.clone(memory_format=torch.contiguous_format)


snapshot.register_fake(lambda x: x.new_empty(x.shape))
