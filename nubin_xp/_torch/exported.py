"""The slots of x in operators that `torch.export` and ONNX both have.

That rules out the grids, which need a bit view, and `searchsorted`. So this is the bounded search
of the portable engine over one cell, in plain torch that Dynamo can trace.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._binning import Binning
from .._dtypes import describe_ordered
from .._engines.compare import host_rows, zero_slots
from .._thresholds import as_keys

_WIDENED = {
    **dict.fromkeys([torch.float16, torch.bfloat16], torch.float32),
    **dict.fromkeys([torch.bool, torch.int8, torch.uint8, torch.int16, torch.uint16], torch.int32),
    torch.uint32: torch.int64,
}


def is_exporting() -> bool:
    """Whether the graph being recorded must run without this package."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()  # type: ignore[attr-defined]


def exported_slots(owner: Any, x: Tensor, nan: int | None) -> Tensor:
    """`owner` is the module, which Dynamo can hand to a function that it does not trace."""
    x = x.detach().to(_WIDENED.get(x.dtype, x.dtype))
    steps, *lists = _constants(owner, x.dtype)
    if x.dtype == torch.uint64:
        x = x.to(torch.int64) ^ -(2**63)
    thresholds = torch.tensor(lists[0], dtype=x.dtype, device=x.device)
    starts, n_passed, n_edges, zero_slot = (
        torch.tensor(each, dtype=torch.int64, device=x.device) for each in lists[1:]
    )
    found = torch.zeros_like(x, dtype=torch.int64) + starts
    for level in reversed(range(steps)):
        probes = (found + ((1 << level) - 1)).reshape(-1)
        passed = x > thresholds.index_select(0, probes).reshape(x.shape)
        found = found + passed.to(torch.int64) * (1 << level)
    slots = found + (n_passed - starts)
    if not x.is_floating_point():
        return slots
    slots = torch.where(x == 0, zero_slot, slots)  # A runtime may flush subnormal thresholds.
    return torch.where(x != x, n_edges if nan is None else torch.full_like(n_edges, nan), slots)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _constants(owner: Any, dtype: torch.dtype) -> tuple[Any, ...]:
    binning: Binning = owner._binning
    compared = describe_ordered(dtype, "x").compared
    features = binning.thresholds(compared)
    longest = max((each.values.size for each in features), default=0)
    steps = longest.bit_length()
    rows = host_rows(features, compared, (1 << steps) - longest)
    by_feature = [
        np.arange(len(features)) << steps,
        np.array([each.n_passed for each in features]),
        np.array([each.n_edges for each in features]),
        zero_slots(features, rows),
    ]
    flat = as_keys(rows) if dtype == torch.uint64 else rows
    lists = [each.tolist() if binning.per_feature else each.item() for each in by_feature]
    return steps, flat.ravel().tolist(), *lists
