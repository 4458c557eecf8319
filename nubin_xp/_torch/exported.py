"""A module's codes in operators that `torch.export` and ONNX both have, with no table of cells.

One `bucketize` ranks every value among the thresholds of all features together. Each feature's
code for a rank is then read from a table, or found by a second search if that would be too large.
"""

import sys
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arrays.dtypes import check_ordered, describe
from .._arrays.torch_library import TORCH, pin_dtype
from .._edges.binning import Binning
from .._edges.segments import make_segments
from .._edges.thresholds import from_ordered_bits, may_be_flushed, ordered_bits
from .._ops import Missing
from .._ops.backward import half_width_rates
from .._ops.index import code_starts
from .._ops.interp import BEYOND, check_enough_edges
from .._ops.rowwise import widened
from .operators import Expected, Places
from .stored import Stored, from_tensor

Made = TypeVar("Made")
MOST_TABULATED = 2**20
_CHECKSUM = slice(4, 8)
_sources: "weakref.WeakValueDictionary[int, Source]" = weakref.WeakValueDictionary()


class Source:
    """A module's real buffer, out of sight of the tracers that swap its tensors for fakes.

    It is found by its id, since Dynamo hands only constants to a function that it does not trace.
    """

    def __init__(self, buffer: Tensor, expected: Expected) -> None:
        self.buffer, self.expected = buffer, expected
        _sources[id(self)] = self


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def is_exporting() -> bool:
    """Whether the graph being recorded must run without this package.

    Dynamo must call this and not trace it: before torch 2.12 it takes `is_exporting` to be true.
    """
    if torch.jit.is_tracing():  # type: ignore[attr-defined]
        return True
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    frame: Any = sys._getframe()  # torch 2.6 cannot be asked.
    while frame and not frame.f_globals.get("__name__", "").startswith("torch.export"):
        frame = frame.f_back
    return frame is not None


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def is_for_onnx() -> bool:
    return torch.jit.is_tracing() or torch.onnx.is_in_onnx_export()  # type: ignore[attr-defined]


def recorded(tensor: Tensor) -> Tensor:
    """Off the graph, and refusing any other dtype when the program runs, as ONNX does itself."""
    if torch.jit.is_tracing():  # type: ignore[attr-defined]
        return TORCH.detach(tensor)
    return tensor.detach() if is_for_onnx() else pin_dtype(tensor.detach())


def exported_codes(source_id: int, x: Tensor, bins: Tensor, feature: int | None) -> Tensor:
    """For one feature, or for all on the last axis of x."""
    x = recorded(x)
    is_keys = x.dtype == torch.uint64
    x = x.to(torch.int64) ^ -(2**63) if is_keys else widened(x, TORCH)
    constants = _constants(source_id, torch.uint64 if is_keys else x.dtype, feature)
    union, zero_rank, checksum, starts, table, keys, to_code, nan_codes = constants

    def constant(numbers: Any, dtype: torch.dtype = torch.int64) -> Tensor:
        return _constant(numbers, dtype, x.device)

    ranks = _count_below(constant(union, x.dtype), x)
    if x.is_floating_point() and is_for_onnx():
        ranks = torch.where(x != x, len(union), ranks)
    if zero_rank is not None:  # A runtime may flush subnormal thresholds.
        ranks = torch.where(x == 0, zero_rank, ranks)
    # The thresholds are constants. If other bins are loaded, this index is out of range.
    changed = (bins[_CHECKSUM].to(x.device) != constant(checksum, torch.uint8)).sum(0, keepdim=True)
    offsets = constant([starts]).index_select(0, changed)
    positions = ranks + (offsets[0] if len(starts) > 1 else offsets[0, 0])
    if table is not None:
        return constant(table).index_select(0, positions.reshape(-1)).reshape(x.shape)
    codes = _count_below(constant(keys), positions) + constant(to_code)
    return torch.where(ranks == len(union), constant(nan_codes), codes)


def _constant(numbers: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if device.type != "cpu" or torch.compiler.is_dynamo_compiling():
        return torch.tensor(numbers, dtype=dtype, device=device)
    # A program copies, in each call, any tensor that the tracer saw being made.
    return _unseen(lambda: torch.tensor(numbers, dtype=dtype, device="cpu"))


def exported_places(
    source_id: int, x: Tensor, bins: Tensor, feature: int | None, real: torch.dtype, least: int
) -> Places:
    """As `exported_codes`. The fractions are measured as in _engines/interpolation.py."""
    slots, device = exported_codes(source_id, x, bins, feature), x.device
    wide = torch.float32 if device.type == "mps" else torch.float64
    n_edges, starts, bounds, measures = _segments(source_id, x.dtype, wide, feature, least)
    n_edges, is_float = _constant(n_edges, torch.int64, device), x.is_floating_point()
    x, rows = x.detach().to(wide if is_float else torch.int64), slots.clamp(min=0)
    rows = rows + _constant(starts, torch.int64, device)
    start, end = _take(_constant(bounds, x.dtype, device), rows).unbind(-1)
    facts = _take(_constant(measures, wide, device), rows).unbind(-1)
    starts_on_edge, start_gap, end_gap, width, scale, rates = facts

    def distance(low: Tensor, high: Tensor) -> Tensor:
        if is_float:
            return high * scale - low * scale
        wrapped = (high - low).to(wide)
        return torch.where(wrapped < 0, wrapped + 2.0**64, wrapped) * scale

    after, before = distance(start, x) + start_gap, distance(x, end) + end_gap
    is_on_edge = (x == start) & (starts_on_edge > 0)
    fractions = torch.where(before < after, 1 - before / width, after / width)
    fractions = torch.where(is_on_edge | (slots < 1), 0, fractions)
    fractions = torch.where(slots == n_edges, BEYOND - is_on_edge.to(wide), fractions)
    return Places(slots, fractions.to(real), rates.to(real), n_edges)


def _take(table: Tensor, rows: Tensor) -> Tensor:
    return table.index_select(0, rows.reshape(-1)).reshape((*rows.shape, *table.shape[1:]))


# Only what every tracer can follow, for the functions of _engines/composed/entries.py.
IN_GRAPH = TORCH.replace(xp=torch, take=_take, detach=lambda tensor: tensor.detach())


def _count_below(boundaries: Tensor, x: Tensor) -> Tensor:
    """The last boundary is one that nothing exceeds. NaN goes past it, unless this is for ONNX."""
    if not is_for_onnx():
        return torch.bucketize(x.contiguous(), boundaries)
    last, ranks = int(boundaries.shape[0]) - 1, torch.zeros_like(x, dtype=torch.int64)
    for level in reversed(range(last.bit_length())):
        probes = (ranks + ((1 << level) - 1)).clamp(max=last).reshape(-1)
        passed = x > boundaries.index_select(0, probes).reshape(x.shape)
        ranks = ranks + passed.to(torch.int64) * (1 << level)
    return ranks


def _unseen(function: Callable[[], Made]) -> Made:
    """Another thread is outside any tracer's modes."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def _held(source_id: int) -> Stored:
    return _unseen(lambda: from_tensor(_sources[source_id].buffer))


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _segments(
    source_id: int, dtype: torch.dtype, wide: torch.dtype, feature: int | None, least: int
) -> tuple[Any, ...]:
    """Each feature's number of edges and first row; and each slot's bounds, and its measures."""
    binning, real, x = _held(source_id).binning, describe(wide).host, describe(dtype)
    check_enough_edges(binning, least)
    binning = binning if feature is None else binning.features()[feature]
    stored = real if x.kind == "f" else np.dtype("uint64" if x.name == "uint64" else "int64")
    start, end, *measures = make_segments(binning.edges, stored, real)
    bounds = np.stack([start, end], axis=-1).view(real if x.kind == "f" else np.int64)
    facts = np.stack([*measures, half_width_rates(binning, real) / 2], axis=-1)
    shape = (-1,) if binning.per_feature else ()
    by_feature = (n.reshape(shape).tolist() for n in (binning.n_edges(), binning.starts(1)[:-1]))
    return *by_feature, bounds.tolist(), facts.tolist()


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _constants(source_id: int, dtype: torch.dtype, feature: int | None) -> tuple[Any, ...]:
    stored, expected = _held(source_id), _sources[source_id].expected
    nan, offsets = (not expected.n_values and stored.options) or expected[:2]
    check_ordered(described := describe(dtype), "x")
    binning = stored.binning.closed_left() if expected.interpolates else stored.binning
    first_codes = code_starts(binning, nan)[:-1] if offsets else binning.n_edges() * 0
    if feature is not None:
        binning, first_codes = binning.features()[feature], first_codes[feature : feature + 1]
    thresholds = binning.thresholds(described.compared)
    own_keys = ordered_bits(thresholds.values)
    union_keys = np.unique(own_keys)
    union = (
        union_keys
        if dtype == torch.uint64
        else from_ordered_bits(union_keys, thresholds.values.dtype)
    )
    zero_rank = int(np.sum(union_keys < 0)) if may_be_flushed(thresholds.values) else None

    # A feature has a position for each rank, and one more for NaN.
    n_ranks, sizes = union.size + 1, np.diff(thresholds.starts)
    starts = np.arange(sizes.size) * n_ranks
    keys = union_keys.searchsorted(own_keys) + starts.repeat(sizes)
    to_code = thresholds.n_passed - thresholds.starts[:-1] + first_codes
    nan_codes = _nan_codes(binning, nan, first_codes)
    common = union.tolist(), zero_rank, list(stored.data[_CHECKSUM]), starts.tolist()
    if sizes.size > 1 and sizes.size * n_ranks > MOST_TABULATED:
        return *common, None, [*keys.tolist(), 2**62], to_code.tolist(), nan_codes
    table = (keys.searchsorted(starts[:, None] + np.arange(n_ranks)) + to_code[:, None]).tolist()
    flat = [code for row, last in zip(table, nan_codes, strict=True) for code in (*row[:-1], last)]
    return *common, flat, None, None, None


def _nan_codes(binning: Binning, nan: Missing | None, first_codes: Any) -> list[int]:
    if isinstance(nan, int):
        return [nan if nan < 2**63 else nan - 2**64] * len(binning.edges)
    return (binning.n_edges() + (nan == "own") + first_codes).tolist()
