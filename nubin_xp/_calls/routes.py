"""The route for each signature: checked and chosen once, then cached.

This is the only place that picks an engine. `strategy.py` adds what only the drop-ins can choose.
"""

import functools
from typing import Any

from .._arrays.dtypes import check_ordered
from .._edges.binning import Binnings
from .._edges.times import are_comparable
from .._engines import native
from .._engines.composed import composed
from .._engines.cuda import CUDA, keeping_captured_tables
from .._engines.engine import Engine
from .._engines.portable import PORTABLE
from .._engines.search import SEARCH, searches_all_features
from .._ops.job import Job, Operation, Route, Signature
from .._pairing.data import Data
from . import dask, splitting

ENGINES = {"portable": PORTABLE, "native": native.NATIVE, "cuda": CUDA, "search": SEARCH}
_MOST_ROUTES = 2048
_routes: dict[Signature, Route] = {}


def execute(job: Job[Operation]) -> Any:
    signature = job.signature()
    route = _routes.get(signature)
    if route is None:
        check_dtypes(job.binnings, job.data)
        route = _choose(signature)
        if len(_routes) >= _MOST_ROUTES:
            _routes.clear()
        _routes[signature] = route
    return route(job)


def check_dtypes(binnings: Binnings, data: Data) -> None:
    for position, (binning, column) in enumerate(zip(binnings, data.columns, strict=True)):
        argument, dtype = data.argument(position), column.dtype
        check_ordered(dtype, argument)
        for edges in binning.dtypes:
            if not are_comparable(edges.host, dtype.host):
                raise TypeError(
                    f"{argument} of {dtype.host} cannot be compared with edges of {edges.host}"
                )


def _choose(signature: Signature) -> Route:
    placement, specs = signature.placement, (*signature.specs, *signature.operands)
    places = {spec.placement.place for spec in specs}
    by_column = functools.partial(splitting.by_column, execute=execute)
    if "lazy" in places:
        lazily = functools.partial(dask.lazily, execute=execute)
        return by_column if signature.is_frame else lazily
    engine = choose_engine(signature)
    if "chunked" in places:
        by_rows = functools.partial(splitting.by_rows, execute=execute)
        return by_column if signature.is_frame else by_rows
    unfused = by_column if signature.is_frame else composed(signature, engine.finder)
    route = keeping_captured_tables(engine.fused(signature, unfused), placement)
    if placement.library.context is None:
        return route

    def in_context(job: Job[Operation]) -> Any:
        with placement.context():
            return route(job)

    return in_context


def choose_engine(signature: Signature) -> Engine:
    if (name := signature.engine) != "auto":
        if refusal := ENGINES[name].refusal(signature):
            raise RuntimeError(f"engine {name!r} cannot serve this call: {refusal.reason}")
        return ENGINES[name]
    places = {spec.placement.place for spec in signature.specs}
    wants_table = signature.wants_table
    if "traced" in places:
        return ENGINES["portable"]
    if places <= {"cpu", "chunked"}:
        if ENGINES["native"].refusal(signature) is None:
            return ENGINES["native"]
        if all(map(native.reads, signature.specs)):
            native.warn_if_missing()
        return ENGINES["portable" if wants_table else "search"]
    if wants_table and ENGINES["cuda"].refusal(signature) is None:
        return ENGINES["cuda"]
    # On a device, a chain of array operations loses to the library's one kernel.
    name = "search" if searches_all_features(signature) else "portable"
    return ENGINES[name]
