"""How a drop-in serves edges that last for one call. No strategy changes a result."""

import enum
import functools
import math
from typing import NamedTuple

from .._arrays.dtypes import ORDERED_KINDS, promotes_exactly
from .._arrays.placement import HOST, ArraySpec
from .._config import settings
from .._edges.binning import Binning
from .._edges.checks import MAX_EDGES, Closed, host_edges, is_sorted
from .._edges.times import are_comparable, tick_ratio
from .._engines import cuda, native
from .._inputs.column import Column, UnreadableError
from .._pairing.data import Data

# A table is built once the steps of all searches reach a fixed cost, plus a cost for each edge.
PORTABLE_COSTS = 600_000, 20
SORTER_COSTS = 4000, 3  # Of putting the edges in order, which NumPy's search does not need.
# Estimated, never measured: reading the edges makes a device wait, and its search is quick.
DEVICE_COSTS = 2**29, 20_000
_LEAST_PORTABLE_EDGES = 16  # A search among fewer is too quick for the portable engine to beat.


class Strategy(enum.Enum):
    TABLE = enum.auto()
    OUR_SEARCH = enum.auto()  # In the native kernels, or else in the search engine.
    LIBRARY_SEARCH = enum.auto()
    TRACED_SEARCH = enum.auto()  # For edges that the host cannot read.


def choose_strategy(
    edges: Column, x: Data, *, has_sorter: bool = False, counts: bool = False
) -> Strategy:
    engine, placement = settings().engine, x.placement
    abilities = _abilities(edges.spec, x.specs, engine)
    if not edges.placement.is_readable:
        if engine not in ("auto", "search"):
            raise RuntimeError(f"engine {engine!r} cannot serve this call: the edges are traced")
        return Strategy.TRACED_SEARCH
    if engine != "auto" or placement.is_traced or placement.is_lazy:
        return Strategy.TABLE

    n_edges = edges.shape[0]
    if counts and abilities.has_device_kernel and n_edges <= MAX_EDGES:
        return Strategy.TABLE  # The host reads its edges anyway, and a search would need atomics.
    is_beside = len(x.columns) == 1 and not x.is_frame and edges.placement is placement
    with_sorter = has_sorter and is_beside and placement.is_host
    fixed, per_edge = SORTER_COSTS if with_sorter else abilities.table_costs
    is_possible = n_edges <= MAX_EDGES and (abilities.is_native or n_edges >= _LEAST_PORTABLE_EDGES)
    if (
        is_possible
        and math.prod(x.shape) * (n_edges.bit_length() + 3) >= fixed + per_edge * n_edges
    ):
        return Strategy.TABLE
    if abilities.reads_edges and n_edges <= MAX_EDGES and not with_sorter:
        return Strategy.OUR_SEARCH
    # NumPy's search becomes exact once the values are rounded into the edges' dtype.
    is_exact = placement.is_host or abilities.library_is_exact
    return Strategy.LIBRARY_SEARCH if is_beside and is_exact else Strategy.OUR_SEARCH


class _Abilities(NamedTuple):
    is_native: bool
    has_device_kernel: bool
    reads_edges: bool  # The native kernels can search them where they lie, in any order.
    library_is_exact: bool
    table_costs: tuple[float, int]


@functools.lru_cache(maxsize=1024)
def _abilities(edges: ArraySpec, specs: tuple[ArraySpec, ...], engine: str) -> _Abilities:
    for spec in edges, *specs:
        if spec.dtype.kind not in ORDERED_KINDS:
            raise UnreadableError(f"a drop-in cannot order values of {spec.dtype.name}")
    for spec in specs:
        if not are_comparable(edges.dtype.host, spec.dtype.host):
            raise TypeError(
                f"x of {spec.dtype.host} cannot be compared with edges of {edges.dtype.host}"
            )
    is_native = engine in ("auto", "native") and all(map(native.serves, specs))
    reads_edges = is_native and native.serves(edges)
    reads_edges = reads_edges and all(native.edge_fields(edges.dtype, x.dtype) for x in specs)
    costs: tuple[float, int] = native.TABLE_COSTS if reads_edges else PORTABLE_COSTS
    placement = specs[0].placement
    has_kernel = cuda.has_kernel(placement)
    if not placement.is_on_cpu:
        costs = DEVICE_COSTS if has_kernel else (math.inf, 0)
    return _Abilities(is_native, has_kernel, reads_edges, _searches_exactly(edges, specs[0]), costs)


def _searches_exactly(edges: ArraySpec, x: ArraySpec) -> bool:
    if edges.dtype.kind in "mM":
        units = edges.dtype.host, x.dtype.host
        return units[0] == units[1] or tick_ratio(*units) == (1, 1)
    library_is_exact = x.placement.library.searches_exactly(edges.dtype, x.dtype)
    return bool(library_is_exact and promotes_exactly(edges.dtype, x.dtype))


def library_is_exact(edges: Column, x: Data) -> bool:
    return _abilities(edges.spec, x.specs, settings().engine).library_is_exact


def takes_any_order(edges: Column, x: Data) -> bool:
    """Whether the edges may be unsorted, or end in NaN, without a look at all of them."""
    return _abilities(edges.spec, x.specs, settings().engine).reads_edges


def one_off_binning(
    edges: Column, x: Data, strategy: Strategy, closed: Closed, include_outer: bool = False
) -> Binning:
    array = host_edges(edges, "edges")
    if not x.placement.is_on_cpu:  # A lazy or queued result must not see later changes.
        array = array.copy()
    if x.placement.is_lazy:  # Its size may be unknown.
        metadata = [edges.metadata.stored()]  # Its chunks may turn out to have another unit.
        return Binning([array], closed, include_outer=include_outer, metadata=metadata)
    n_values = max(math.prod(x.shape), 1) if strategy is Strategy.TABLE else 0
    return Binning([array], closed, include_outer=include_outer, n_values=n_values)


def order_of(edges: Column, argument: str) -> int:
    """1 if they never fall, else -1 if they never rise, and otherwise or with any NaN, 0."""
    array = host_edges(edges, argument)
    if native.serves(spec := HOST.spec(array.dtype)):
        return native.kernels().order_of(array, spec.dtype.stored_code)
    return 1 if is_sorted(array) else -1 if is_sorted(array[::-1]) else 0
