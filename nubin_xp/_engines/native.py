"""The same tables, read by the compiled CPU kernels in _native."""

import functools
import importlib.machinery
import importlib.util
import math
import os
import sys
import warnings
from collections.abc import Hashable
from types import ModuleType
from typing import Any

import numpy as np

from .._binning import Binning
from .._config import default_threads
from .._dtypes import DType, describe, stored_type
from .._libraries import NUMPY, Array, HostArray, memory_view
from .._xp import can_write_memory, without_gradient
from .base import SLOT_RANGE, Call, Compiled, is_plain, total_dtype, totals_shape

INTERFACE = 1  # Must equal the one in _native/module.cpp.
SMALL_CALL = 2**17  # Below this many values, the kernels use one thread.
ISAS = ("baseline", "avx2")


@functools.cache
def _load() -> ModuleType | str:
    """The compiled module, or why there is none."""
    name = f"{__name__.partition('.')[0]}._kernels"
    # Python started in a checkout imports the source folder, and the kernels are elsewhere.
    installed = [os.path.join(folder, "nubin_xp") for folder in sys.path]
    try:
        spec = importlib.util.find_spec(name)
        spec = spec or importlib.machinery.PathFinder.find_spec(name, installed)
        if spec is None or spec.loader is None:
            return "the compiled kernels were not built; install again with a C++17 compiler"
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except ImportError as error:
        return f"the compiled kernels do not load ({error}); install again"
    if module.INTERFACE != INTERFACE:
        return f"the compiled kernels at {spec.origin} are from another version; install again"
    cap = os.environ.get("NUBIN_XP_ISA") or ISAS[-1]
    if cap not in ISAS:
        raise ValueError(f"NUBIN_XP_ISA must be one of {', '.join(ISAS)}, not {cap!r}")
    module.use_isa([isa for isa in module.usable_isas() if isa in ISAS[: ISAS.index(cap) + 1]][-1])
    return module


def why_missing() -> str | None:
    loaded = _load()
    return loaded if isinstance(loaded, str) else None


def kernels() -> Any:
    return _load()


@functools.cache
def warn_if_missing() -> None:
    if reason := why_missing():
        message = f"nubin_xp is using its slower portable engine: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class Native(Compiled):
    def refusal(self, call: Call) -> str | None:
        if call.place != "cpu" or call.library.name not in ("numpy", "torch"):
            return "it reads only NumPy arrays and plain CPU tensors"
        if call.dtype.itemsize > 8:
            return "it has no kernel for longdouble"
        return why_missing()

    def index(self, call: Call, nan: int | None, dtype: Any, out: Array | None) -> Array:
        if not can_write_memory(dtype, out, call.library):
            return super().index(call, nan, dtype, out)
        tables, out = _tables(call), _output(call, dtype, out)
        tables.index(_memory(call, call.x), _memory(call, out), nan, _threads(call))
        return out

    def lookup(self, call: Call, nan: int | None, values: Array, out: Array | None) -> Array:
        if not (can_write_memory(values.dtype, out, call.library) and is_plain(call, values)):
            return super().lookup(call, nan, values, out)
        tables, out = _tables(call), _output(call, values.dtype, out)
        table = memory_view(without_gradient(values, call.library), call.library)
        x, memory = _memory(call, call.x), _memory(call, out)
        tables.lookup(x, np.ascontiguousarray(table), memory, nan, _threads(call))
        return out

    def count(
        self, call: Call, weights: Array | None, kept: tuple[int, ...], masks: list[HostArray]
    ) -> Array:
        stored = call.dtype if weights is None else describe(weights.dtype)
        if masks or stored.itemsize > 8 or not is_plain(call, weights):
            return super().count(call, weights, kept, masks)
        dtype = total_dtype(call, weights)
        totals = call.library.xp.zeros(totals_shape(call, kept), dtype=dtype, device=call.device)
        if 0 not in call.x.shape:
            _tables(call).count(
                _memory(call, call.x),
                None if weights is None else _memory(call, without_gradient(weights, call.library)),
                stored_type(stored),
                stored.swapped,
                sum(1 << axis for axis in kept),
                memory_view(totals, call.library),
                _threads(call),
            )
        return totals


def _tables(call: Call) -> Any:
    binning, dtype = call.binning, call.dtype

    def build() -> Any:
        tables = kernels().Tables(stored_type(dtype), dtype.swapped, binning.per_feature)
        for table in binning.tables(dtype.compared):
            tables.append(table.grid, *table.in_keys(), binning.cells is None)
        return tables

    return binning.prepared(_cache_key(dtype), build)


def _cache_key(dtype: DType) -> Hashable:
    return "native", dtype


def remember_small_call(
    binning: Binning, options: Hashable, x: HostArray, nan: Any, result: HostArray
) -> None:
    """Note the kernel for a call that has passed its checks, if one alone can repeat it."""
    tables = binning.cache.get(_cache_key(describe(x.dtype)))
    is_plain_nan = nan is None or (type(nan) is int and nan in SLOT_RANGE)
    if tables and is_plain_nan and result.dtype.isnative and len(binning.small_calls) < 64:
        binning.small_calls[options] = tables.index, result.dtype


def _memory(call: Call, array: Array) -> Any:
    """What the kernels take for an array. A capsule is the cheapest way to describe a tensor."""
    return array if call.library is NUMPY else sys.modules["torch"].to_dlpack(array)


def _output(call: Call, dtype: Any, out: Array | None) -> Array:
    if out is not None:
        return out
    if call.library is NUMPY:
        return np.empty_like(call.x, dtype)
    out = sys.modules["torch"].empty_like(call.x, dtype=dtype, device=call.device)
    advise_fresh(out)
    return out


def advise_fresh(tensor: Array) -> None:
    """Ask for huge pages, as NumPy does for its own arrays and torch does not."""
    if tensor.numel() >= SMALL_CALL and tensor.is_cpu and not why_missing():
        kernels().advise_huge_pages(tensor.data_ptr(), tensor.nbytes)


def _threads(call: Call) -> int:
    if math.prod(call.x.shape) < SMALL_CALL:
        return 1
    if call.settings.threads:
        return call.settings.threads
    return default_threads() if call.library is NUMPY else sys.modules["torch"].get_num_threads()
