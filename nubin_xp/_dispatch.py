"""Chooses each job's engine, and for a drop-in a table or a search. No choice changes a result.

Only this file and the compiled fast path choose. A route is checked and chosen once for each
signature, and then cached.
"""

import enum
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ._arrays import HostDType
from ._arrays.dtypes import ORDERED_KINDS, check_ordered, parse_dtype, promotes_exactly
from ._arrays.placement import HOST, ArraySpec
from ._config import settings
from ._edges.binning import Binning
from ._edges.checks import MAX_EDGES, Closed, host_edges, is_sorted
from ._edges.times import are_comparable, tick_ratio
from ._engines import Engine, Refusal, TableDescription, cuda, native, portable
from ._engines.composed import make_composed_route
from ._engines.cuda import CUDA, keep_captured_tables
from ._engines.cuda.self_check import UnusableKernelError
from ._engines.portable import PORTABLE
from ._engines.search import SEARCH, searches_all_features
from ._inputs.column import Column, UnreadableError
from ._ops import Job, Route, Signature, check_dtypes
from ._ops.backward import run_with_autograd
from ._ops.interp import Fraction, Interp
from ._ops.lookup import Lookup
from ._ops.missing import run_unless_missing
from ._pairing.data import Data

ENGINES = {"portable": PORTABLE, "native": native.NATIVE, "cuda": CUDA, "search": SEARCH}
_MOST_ROUTES = 2048
_routes: dict[Signature, Route | None] = {}
# A table is built once the steps of all searches reach a fixed cost, plus a cost for each edge.
PORTABLE_COSTS = 600_000, 20
SORTER_COSTS = 4000, 3  # Of putting the edges in order, which NumPy's search does not need.
# Estimated, never measured: reading the edges makes a device wait, and its search is quick. The
# cost for each edge begins where their table is no longer cached.
DEVICE_COSTS = 2**27, 200
_MOST_CACHED_EDGES = 4096
_LEAST_PORTABLE_EDGES = 16  # A search among fewer is too quick for the portable engine to beat.


def execute(job: Job[Any]) -> Any:
    """Run a job on plain arrays."""
    route = route_for(job)
    assert route, "a frame must be split first"
    return route(job)


def route_for(job: Job[Any]) -> Route | None:
    """Return the route for such jobs, or None for a frame that no kernel takes whole."""
    signature = job.signature()
    try:
        return _routes[signature]
    except KeyError:
        check_dtypes(job.binnings, job.data)
    if len(_routes) >= _MOST_ROUTES:
        _routes.clear()
    return _routes.setdefault(signature, _choose_route(signature))


def _choose_route(signature: Signature) -> Route | None:
    placement, engine = signature.placement, choose_engine(signature)
    if signature.is_frame and not engine.takes_frame(signature):
        return None
    fused = engine.fused(signature, make_composed_route(signature, engine.finder, execute))
    if engine is CUDA and signature.engine == "auto":
        searched = SEARCH.fused(signature, make_composed_route(signature, SEARCH.finder, execute))
        fused = functools.partial(_run_with_fallback, fused, searched)
    route = keep_captured_tables(fused, placement)
    if signature.has_gradient and signature.operation in (Lookup, Interp, Fraction):
        route = functools.partial(_with_backward_pass, route)
    if signature.rejects_missing and not engine.finds_missing(signature):
        route = functools.partial(run_unless_missing, route)
    if placement.library.context is None:
        return route

    def in_context(job: Job[Any]) -> Any:
        with placement.context():
            return route(job)

    return in_context


def _with_backward_pass(route: Route, job: Job[Any]) -> Any:
    result = run_with_autograd(job, execute)
    return route(job) if result is None else result


def _run_with_fallback(route: Route, fallback: Route, job: Job[Any]) -> Any:
    """Run a job on the CUDA engine, which learns only as it runs whether a kernel is usable."""
    try:
        return route(job)
    except UnusableKernelError:
        return fallback(job)


def choose_engine(signature: Signature) -> Engine:
    if (name := signature.engine) != "auto":
        refusal = ENGINES[name].refusal(signature)
        if name == "cuda" and not signature.edge_dtypes and not signature.has_gradient:
            refusal = Refusal("the edges differ by row")
        if refusal:
            raise RuntimeError(f"engine {name!r} cannot serve this call: {refusal.reason}")
        return ENGINES[name]
    place, wants_table = signature.placement.place, signature.wants_table
    if any(spec.placement.is_traced for spec in signature.specs):
        return ENGINES["portable"]
    if place == "cpu":
        if ENGINES["native"].refusal(signature) is None:
            return ENGINES["native"]
        if all(map(native.is_kernel_readable, signature.specs)):
            native.warn_if_missing()
        return ENGINES["portable" if wants_table else "search"]
    if wants_table and ENGINES["cuda"].refusal(signature) is None:
        return ENGINES["cuda"]
    if wants_table and signature.placement.library.compiler:
        return ENGINES["portable"]  # It is compiled into one kernel, and JAX's search is a loop.
    # On a device, a chain of array operations loses to the library's one kernel.
    return ENGINES["search" if searches_all_features(signature) else "portable"]


def prefers_inlining(is_opaque_costly: bool) -> bool:
    """Return whether a compiled graph gets the portable engine's operators, and not our kernels."""
    engine = settings().engine
    return engine == "portable" or (engine == "auto" and is_opaque_costly)


def describe_table(binning: Binning, dtype: Any) -> TableDescription:
    """Describe the table of the engine that a NumPy array of this dtype would get."""
    spec = ArraySpec(HOST, parse_dtype(dtype))
    check_ordered(spec.dtype, "dtype")
    no_values: Any = np.empty(0)
    check_dtypes((binning,), Data([Column(no_values, spec)]))
    is_native = settings().engine in ("auto", "native") and native.supports_array(spec)
    return (native if is_native else portable).describe_table(binning, spec)


class Strategy(enum.Enum):
    TABLE = enum.auto()
    OUR_SEARCH = enum.auto()  # In the native kernels, or else in the search engine.
    LIBRARY_SEARCH = enum.auto()
    TRACED_SEARCH = enum.auto()  # For edges that the host cannot read.


def choose_strategy(edges: Column, x: Data, *, has_sorter: bool = False) -> Strategy:
    engine, placement = settings().engine, x.placement
    abilities = _find_abilities(edges.spec, x.specs, engine)
    if not edges.placement.is_readable:
        if engine not in ("auto", "search"):
            raise RuntimeError(f"engine {engine!r} cannot serve this call: the edges are traced")
        return Strategy.TRACED_SEARCH
    if engine != "auto" or placement.is_traced or placement.is_lazy:
        return Strategy.TABLE

    n_edges = edges.shape[0]
    n_steps = math.prod(x.shape) * (n_edges.bit_length() + 3)
    is_beside = len(x.columns) == 1 and not x.is_frame and edges.placement is placement
    if abilities.has_device_kernel and n_edges <= MAX_EDGES:
        fixed_cost, edge_cost = DEVICE_COSTS
        is_short = n_steps < fixed_cost + edge_cost * max(n_edges - _MOST_CACHED_EDGES, 0)
        keeps_search = is_short and is_beside and abilities.library_is_exact
        return Strategy.LIBRARY_SEARCH if keeps_search else Strategy.TABLE
    with_sorter = has_sorter and is_beside and placement.is_host
    fixed, per_edge = SORTER_COSTS if with_sorter else abilities.table_costs
    is_possible = n_edges <= MAX_EDGES and (abilities.is_native or n_edges >= _LEAST_PORTABLE_EDGES)
    if is_possible and n_steps >= fixed + per_edge * n_edges:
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
def _find_abilities(edges: ArraySpec, specs: tuple[ArraySpec, ...], engine: str) -> _Abilities:
    for spec in edges, *specs:
        if spec.dtype.kind not in ORDERED_KINDS:
            raise UnreadableError(f"a drop-in cannot order values of {spec.dtype.name}")
    for spec in specs:
        if not are_comparable(edges.dtype.host, spec.dtype.host):
            raise TypeError(
                f"x of {spec.dtype.host} cannot be compared with edges of {edges.dtype.host}"
            )
    is_native = engine in ("auto", "native") and all(map(native.supports_array, specs))
    reads_edges = is_native and native.supports_array(edges)
    reads_edges = reads_edges and all(native.edge_fields(edges.dtype, x.dtype) for x in specs)
    costs: tuple[float, int] = native.TABLE_COSTS if reads_edges else PORTABLE_COSTS
    placement = specs[0].placement
    if not placement.is_on_cpu:  # With no kernel of ours, a table never repays its making.
        costs = math.inf, 0
    has_kernel = cuda.has_kernel(placement)
    return _Abilities(is_native, has_kernel, reads_edges, _searches_exactly(edges, specs[0]), costs)


def _searches_exactly(edges: ArraySpec, x: ArraySpec) -> bool:
    if edges.dtype.kind in "mM":
        units = edges.dtype.host, x.dtype.host
        return units[0] == units[1] or tick_ratio(*units) == (1, 1)
    library_is_exact = x.placement.library.searches_exactly(edges.dtype, x.dtype)
    return bool(library_is_exact and promotes_exactly(edges.dtype, x.dtype))


def library_is_exact(edges: Column, x: Data) -> bool:
    return _find_abilities(edges.spec, x.specs, settings().engine).library_is_exact


def takes_any_order(edges: Column, x: Data) -> bool:
    """Return whether the edges may be unsorted, or end in NaN, with no scan of them all."""
    return _find_abilities(edges.spec, x.specs, settings().engine).reads_edges


def make_one_off_binning(
    edges: Column, x: Data, strategy: Strategy, closed: Closed, include_outer: bool = False
) -> Binning:
    array = host_edges(edges, "edges")
    # Once the host has read the edges, our CUDA kernel beats a search and what must follow it.
    if cuda.has_kernel(x.placement) and array.size <= MAX_EDGES:
        make = _make_cached_binning if array.size <= _MOST_CACHED_EDGES else _make_binning
        return make(array.tobytes(), array.dtype, closed, include_outer)
    if not x.placement.is_on_cpu:  # A lazy or queued result must not see later changes.
        array = array.copy()
    if x.placement.is_lazy:  # Its size may be unknown.
        metadata = [edges.metadata.stored()]  # Its chunks may turn out to have another unit.
        return Binning([array], closed, include_outer=include_outer, metadata=metadata)
    if x.placement.is_traced:  # Its size may be a symbol.
        return Binning([array], closed, include_outer=include_outer)
    n_values = max(math.prod(x.shape), 1) if strategy is Strategy.TABLE else 0
    return Binning([array], closed, include_outer=include_outer, n_values=n_values)


def _make_binning(edges: bytes, dtype: HostDType, closed: Closed, include_outer: bool) -> Binning:
    return Binning([np.frombuffer(edges, dtype)], closed, include_outer=include_outer)


# Calls in a loop have the same edges, and then upload nothing.
_make_cached_binning = functools.lru_cache(maxsize=32)(_make_binning)


def find_sort_direction(edges: Column, argument: str) -> int:
    """Return 1 if the edges never fall, else -1 if they never rise, and else or with any NaN 0."""
    array = host_edges(edges, argument)
    if native.supports_array(spec := HOST.spec(array.dtype)):
        return native.kernels().order_of(array, spec.dtype.stored_code)
    return 1 if is_sorted(array) else -1 if is_sorted(array[::-1]) else 0
