"""The custom operators that stand for a module's slots in a compiled or batched graph.

They read the bins from the stored tensor each time, so a graph follows any change to them.
"""

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._api import methods
from .._arrays.placement import Placement
from .._edges.binning import Binning, put_per_feature
from .._ops import Job, Missing
from .._ops.backward import rates_at
from .._ops.index import Index
from .._ops.interp import check_enough_edges, unclamped_fraction
from .._pairing.data import Data, read_data
from .._split import run
from .stored import Stored, from_tensor

# All our operators read edges on the host, which a replayed CUDA graph would skip. Older versions
# of torch have no tag to say so.
_TAG = getattr(torch.Tag, "cudagraph_unsafe", None)
OPERATOR_OPTIONS: dict[str, Any] = {"mutates_args": ()} | ({"tags": (_TAG,)} if _TAG else {})


class Expected(NamedTuple):
    """What a graph was built for. It travels as JSON, since an operator takes no such type."""

    nan: Missing | None = (
        None  # This and `offsets` serve if the stored bins bring none of their own.
    )
    offsets: bool = False
    n_values: int = 0  # For each feature, if the slots are for a look-up.
    axis: int = -1
    names: list[str | int] | None = None  # Of the tensors, if there is one for each feature.
    per_feature: bool = False
    interpolates: bool = False
    left: float | None = None
    right: float | None = None
    fill: Any = None


class Places(NamedTuple):
    """Where values lie among the edges, as `Picks` has it. Any features are on the last axis."""

    slots: Tensor
    fractions: Tensor
    rates: Tensor  # The derivative of each fraction.
    n_edges: Tensor  # Of each feature.


def is_transforming() -> bool:
    """Whether torch.func is at work, which cannot differentiate a custom operator."""
    return bool(torch._C._are_functorch_transforms_active())


def codes(stored: Stored, x: Any, dtype: torch.dtype, nan: Missing | None, offsets: bool) -> Any:
    nan, offsets = stored.options or (nan, offsets)
    return methods.index(stored.binning, x, dtype, nan, None, offsets)


# torch 2.6 cannot infer this from `list[Tensor]`.
_SCHEMA = "(Tensor[] tensors, Tensor stored, ScalarType dtype, str expected) -> Tensor"


@torch.library.custom_op("nubin_xp::index", schema=_SCHEMA, **OPERATOR_OPTIONS)
def index_operator(
    tensors: list[Tensor], stored: Tensor, dtype: torch.dtype, expected: str
) -> Tensor:
    options = parsed(expected)
    held, x = checked_inputs(tensors, stored, options)
    if options.n_values:
        result = methods.index(held.binning, x, dtype, options.nan, None)
    else:
        result = codes(held, x, dtype, options.nan, options.offsets)
    return _like(result, tensors, options.names)


def checked_inputs(tensors: list[Tensor], stored: Tensor, options: Expected) -> tuple[Stored, Any]:
    """The bins, which must suit the graph, and the tensor or the dict of them."""
    held, names = from_tensor(stored), options.names
    binning = held.binning
    is_misfit = options.n_values and (
        binning.width - options.interpolates > options.n_values
        or binning.per_feature != options.per_feature
    )
    if binning.axis != options.axis or is_misfit:
        raise ValueError(
            "the stored bins have another axis than the module's, or more slots than values"
        )
    if names is not None and binning.names != tuple(names):
        raise ValueError(f"the stored bins have the names {binning.names}, not {tuple(names)}")
    return held, tensors[0] if names is None else dict(zip(names, tensors, strict=True))


def _like(result: Tensor, tensors: list[Tensor], names: Any) -> Tensor:
    """In the strides that `_fake` has promised."""
    if names is not None:
        return result.contiguous()
    promised = torch.empty_like(tensors[0], device="meta")
    if promised.stride() == result.stride():
        return result
    return torch.empty_like(tensors[0], dtype=result.dtype, device=result.device).copy_(result)


_known: dict[str, Expected] = {}


def parsed(expected: str) -> Expected:
    if expected not in _known:
        _known[expected] = Expected(*json.loads(expected))
    return _known[expected]


@index_operator.register_fake
def _fake(tensors: list[Tensor], stored: Tensor, dtype: torch.dtype, expected: str) -> Tensor:
    if parsed(expected).names is None:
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
    options = parsed(expected)
    batch = (
        -1 if options.axis >= 0 and options.names is None else 0
    )  # Where it leaves the features' axis.
    moved = with_batch_at(batch, info.batch_size, tensors, in_dims[0])
    if in_dims[1] is None:
        result = index_operator(moved, stored, dtype, expected)
        return result, batch % result.ndim
    results = [
        index_operator([tensor.select(batch, i) for tensor in moved], bins, dtype, expected)
        for i, bins in enumerate(stored.unbind(in_dims[1]))
    ]
    return torch.stack(results), 0


def with_batch_at(axis: int, size: int, tensors: Any, dims: Any) -> list[Tensor]:
    return [
        tensor.expand(size, *tensor.shape).movedim(0, axis)
        if dim is None
        else tensor.movedim(dim, axis)
        for tensor, dim in zip(tensors, dims, strict=True)
    ]


@torch.library.custom_op(
    "nubin_xp::locate",
    schema="(Tensor[] tensors, Tensor stored, ScalarType real, int least, str expected)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    **OPERATOR_OPTIONS,
)
def locate_operator(
    tensors: list[Tensor], stored: Tensor, real: torch.dtype, least: int, expected: str
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of `Places`, for bins with at `least` so many edges."""
    held, x = checked_inputs(tensors, stored, parsed(expected))
    check_enough_edges(held.binning, least)
    binning = held.binning.cached(_with_features_last)
    binnings, data = read_data(binning, x)
    slots = run(Job(binnings, data, Index(torch.int64, -1)))
    fractions = run(Job(binnings, data, unclamped_fraction(real)))
    by_column = zip(binnings, data.columns, strict=True)
    jobs = [Job((own,), Data([x]), Index(torch.int64, -1)) for own, x in by_column]
    each = [rates_at(job, real, run) for job in jobs]
    rates = data.placement.xp.stack(each, axis=-1) if data.is_frame else each[0]
    n_edges = binning.cached_on(data.placement, _placed_n_edges, data.placement).clone()
    found: Any = slots, fractions, rates * 0.5, n_edges
    return tuple(tensor.contiguous() for tensor in found)


def _with_features_last(binning: Binning) -> Binning:
    return binning.closed_left() if binning.axis == -1 else binning.closed_left().replace(axis=-1)


def _placed_n_edges(binning: Binning, placement: Placement) -> Any:
    return put_per_feature(binning, placement, binning.n_edges())


@locate_operator.register_fake
def _fake_places(
    tensors: list[Tensor], stored: Tensor, real: torch.dtype, least: int, expected: str
) -> tuple[Tensor, ...]:
    options, first = parsed(expected), tensors[0]
    shape = first.shape if options.names is None else (*first.shape, len(tensors))
    by_value = [first.new_empty(shape, dtype=dtype) for dtype in (torch.int64, real, real)]
    return *by_value, first.new_empty(shape[-1:] if options.per_feature else (), dtype=torch.int64)


@locate_operator.register_vmap
def _batched_places(
    info: Any, in_dims: Any, tensors: list[Tensor], stored: Tensor, *options: Any
) -> tuple[Any, Any]:
    moved = with_batch_at(0, info.batch_size, tensors, in_dims[0])
    if in_dims[1] is None:
        return locate_operator(moved, stored, *options), (0, 0, 0, None)
    results = [
        locate_operator([tensor[i] for tensor in moved], bins, *options)
        for i, bins in enumerate(stored.unbind(in_dims[1]))
    ]
    return tuple(map(torch.stack, zip(*results, strict=True))), (0, 0, 0, 0)
