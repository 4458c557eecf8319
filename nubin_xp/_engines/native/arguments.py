"""The parts of a job as the kernels take them: tables, buffers, new arrays and thread counts.

The kernels prepare their own tables from the edges, for all but the rare pairs of dtypes.
"""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, LibraryDType
from ..._arrays.dtypes import DType, describe
from ..._arrays.placement import ArraySpec, Placement
from ..._config import Settings, default_threads
from ..._edges.binning import Binning
from ..._edges.table import most_cells
from ..._edges.times import tick_ratio
from ..._inputs.column import Column
from ..._ops import Job, Operation
from .. import TableDescription
from .loading import kernels, unavailable_reason

if TYPE_CHECKING:
    from ..._kernels import Locator

VALUES_PER_THREAD = 2**17  # With fewer, starting a thread costs more than it saves.
_MANY_VALUES = 2**62
_NO_EDGES = np.empty(0, bool), 0


@functools.cache
def edge_fields(edges: DType, x: DType) -> tuple[int, ...] | None:
    """Return the dtype code and tick ratio of edges, or None if no kernel can round them for x."""
    if edges.stored_code < 0 or edges.swapped:
        return None
    if edges.kind not in "mM":
        return (edges.stored_code,)
    ratio = tick_ratio(edges.host, x.host) if x.kind == edges.kind else None
    return None if ratio is None else (edges.stored_code, *ratio)


def locator_for(binning: Binning, x: ArraySpec) -> "Locator":
    if (locator := binning.locators.get(x.library_dtype)) is not None:
        return locator
    locator = binning.cached(_make_locator, x.dtype)
    # The fast path would neither move an axis, nor refuse naive times against zoned edges.
    if binning.axis == -1 and not (binning.metadata and x.dtype.kind == "M"):
        binning.locators[x.library_dtype] = locator
    return locator


def _make_locator(binning: Binning, x: DType) -> "Locator":
    fields = {dtype.host: edge_fields(dtype, x) for dtype in binning.dtypes}
    features: list[Any]
    if None in fields.values():
        thresholds, sides = binning.thresholds(x.compared), (False, False)
        code = describe(thresholds.values.dtype).stored_code
        counts = zip(thresholds.n_passed.tolist(), thresholds.n_edges.tolist(), strict=True)
        features = [(thresholds.of(i), code, 1, 1, *pair) for i, pair in enumerate(counts)]
    else:
        sides = binning.closed == "left", binning.include_outer
        features = [(e, *fields[e.dtype]) if e.size else _NO_EDGES for e in binning.edges]  # type: ignore[misc]
    n_values = _MANY_VALUES if binning.n_values is None else binning.n_values
    cells = min(binning.cells or 0, most_cells(binning.width - 1))
    return kernels().Locator(
        tuple(features), x.stored_code, binning.per_feature, *sides, cells, n_values
    )


def describe_table(binning: Binning, spec: ArraySpec) -> TableDescription:
    n_terms, n_cells, fullest, n_levels, n_bytes = locator_for(binning, spec).plan()
    search = "searched in registers" if n_levels == 0 else "one load"
    if n_levels and fullest > 1:
        search = f"one load, then a tree of depth {n_levels} if it is crowded"
    sizes = n_terms, n_cells, fullest
    return TableDescription(spec.dtype.name, binning.width - 1, "native", *sizes, search, n_bytes)


def buffer_of(array: Array, placement: Placement) -> object:
    assert placement.library.kernel_access
    return placement.library.kernel_access.buffer(array)


def columns_of(job: Job[Operation]) -> tuple[Any, ...]:
    pairs = zip(job.binnings, job.columns, strict=True)
    return tuple(
        [
            (locator_for(binning, x.spec), buffer_of(x.values, x.placement), x.mask)
            for binning, x in pairs
        ]
    )


def operand_of(column: Column | None) -> Any:
    return column and (
        buffer_of(column.values, column.placement),
        column.dtype.stored_code,
        column.mask,
    )


def threads_for(job: Job[Operation]) -> int:
    return threads_for_shape(job.shape, job.settings, job.placement)


def threads_for_shape(shape: tuple[int, ...], settings: Settings, placement: Placement) -> int:
    if math.prod(shape) < 2 * VALUES_PER_THREAD:
        return 1
    access = placement.library.kernel_access
    return settings.threads or ((access and access.threads) or default_threads)()


def is_in_memory(spec: ArraySpec) -> bool:
    return spec.placement.is_on_cpu and spec.placement.library.kernel_access is not None


def is_kernel_readable(spec: ArraySpec) -> bool:
    return is_in_memory(spec) and spec.dtype.stored_code >= 0


def advise_huge_pages_for(array: Array, placement: Placement) -> None:
    """Ask for huge pages, as NumPy does for its own arrays and other libraries do not."""
    access = placement.library.kernel_access
    if access and access.fresh_address and placement.is_on_cpu and not unavailable_reason():
        size = math.prod(array.shape) * array.dtype.itemsize
        kernels().advise_huge_pages(access.fresh_address(array), size)


def allocate_array(shape: tuple[int, ...], dtype: LibraryDType, placement: Placement) -> Array:
    array = placement.library.empty(shape, dtype, placement.device, False)
    if math.prod(shape) >= VALUES_PER_THREAD:
        advise_huge_pages_for(array, placement)
    return array
