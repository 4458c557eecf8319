"""The same tables, read by one fused CUDA kernel. It is checked on each device before use."""

import math
import warnings
from typing import Any

from ..._dtypes import describe, stored_type
from ..._libraries import Array, HostArray
from ..._xp import can_write_memory, without_gradient
from ..base import Call, Compiled, is_plain, total_dtype, totals_shape
from . import launch
from .self_check import find_fault

_faults: dict[tuple[str, str, str], str | None] = {}


def on_gpu(call: Call) -> bool:
    return call.place == "cuda"


class Cuda(Compiled):
    def refusal(self, call: Call) -> str | None:
        if reason := launch.why_missing():
            return reason
        if not on_gpu(call):
            return "it reads only CuPy arrays and plain CUDA tensors"
        if call.binning.per_feature:
            return "it has no kernel for FeatureBins"
        if sum(length > 1 for length in call.x.shape) > launch.MAX_AXES:
            return f"it walks at most {launch.MAX_AXES} axes"
        key = call.library.name, call.dtype.name, str(call.device)
        if key not in _faults:
            fault, is_first = find_fault(self, call), not any(_faults.values())
            _faults[key] = fault and f"its kernel for {call.dtype.name} {fault}"
            if fault and is_first and call.settings.engine == "auto":
                message = f"nubin_xp is not using its CUDA engine on {call.device}: {_faults[key]}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return _faults[key]

    def index(self, call: Call, nan: int | None, dtype: Any, out: Array | None) -> Array:
        if not can_write_memory(dtype, out, call.library):
            return super().index(call, nan, dtype, out)
        return _map_slots(call, nan, 0, dtype, out)

    def lookup(self, call: Call, nan: int | None, values: Array, out: Array | None) -> Array:
        if not (can_write_memory(values.dtype, out, call.library) and is_plain(call, values)):
            return super().lookup(call, nan, values, out)
        packed = call.library.xp.empty(values.shape, dtype=values.dtype, device=call.device)
        packed[...] = values  # Contiguous, whatever the caller's strides.
        return _map_slots(call, nan, launch.address(call, packed), values.dtype, out)

    def count(
        self, call: Call, weights: Array | None, kept: tuple[int, ...], masks: list[HostArray]
    ) -> Array:
        if masks or not is_plain(call, weights):
            return super().count(call, weights, kept, masks)
        shape = totals_shape(call, kept)
        totals = call.library.xp.zeros(shape, dtype=total_dtype(call, weights), device=call.device)
        n_totals, size = math.prod(shape), math.prod(call.x.shape)
        if size:
            weights = None if weights is None else without_gradient(weights, call.library)
            launch.launch(
                *(call, "count_slots", weights, kept),
                totals=launch.address(call, totals),
                weights_type=0 if weights is None else stored_type(describe(weights.dtype)),
                nan_slot=-1,
                n_shared=n_totals if n_totals <= launch.MOST_SHARED_TOTALS else 0,
            )
        return totals


def _map_slots(call: Call, nan: int | None, values: int, dtype: Any, out: Array | None) -> Array:
    if out is None:
        out = call.library.xp.empty_like(call.x, dtype=dtype, device=call.device)
    if 0 not in call.x.shape:
        nan_slot = call.binning.width - 1 if nan is None else nan
        launch.launch(call, "map_slots", out, values=values, nan_slot=nan_slot)
    return out
