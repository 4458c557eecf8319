"""The route for each signature: checked and chosen once, then cached.

This is the only place that picks an engine. `one_off.py` adds what only the drop-ins can choose.
"""

import functools
from collections.abc import Hashable
from typing import Any

from .._arrays.dtypes import check_ordered
from .._engines import native
from .._engines.composed import composed
from .._engines.cuda import CUDA
from .._engines.engine import Engine
from .._engines.portable import PORTABLE
from .._engines.search import SEARCH, searches_all_features
from .._jobs.job import Job, Need, Route, Signature
from .._prepare.times import are_comparable
from . import dask, splitting

ENGINES = {"portable": PORTABLE, "native": native.NATIVE, "cuda": CUDA, "search": SEARCH}
_MOST_ROUTES = 2048
_routes: dict[Hashable, Route] = {}


def execute(job: Job) -> Any:
    return route_for(job)(job)


def route_for(job: Job) -> Route:
    key = job.forms, job.specs, job.side_by_side, job.sink.need, job.settings.engine
    return _routes.get(key) or _new_route(job, key)


def _new_route(job: Job, key: Hashable) -> Route:
    check_dtypes(job)
    need, engine = Need(*job.sink.need), job.settings.engine
    route, is_lasting = _choose(Signature(job.forms, job.specs, job.side_by_side, need, engine))
    if is_lasting:
        if len(_routes) >= _MOST_ROUTES:
            _routes.clear()
        _routes[key] = route
    return route


def check_dtypes(job: Job) -> None:
    for position, (form, spec) in enumerate(zip(job.forms, job.specs, strict=True)):
        argument = job.argument(position)
        check_ordered(spec.dtype, argument)
        for edges in form.dtypes:
            if not are_comparable(edges.host, spec.dtype.host):
                raise TypeError(
                    f"{argument} of {spec.dtype.host} cannot be compared with edges of {edges.host}"
                )


def _choose(signature: Signature) -> tuple[Route, bool]:
    """The route, and whether it may be kept."""
    placement, specs = signature.placement, (*signature.specs, *signature.need.operands)
    places = {spec.placement.place for spec in specs}
    by_column = functools.partial(splitting.by_column, execute=execute)
    if "lazy" in places:
        lazily = functools.partial(dask.lazily, execute=execute)
        return by_column if signature.side_by_side else lazily, True
    engine, is_lasting = choose_engine(signature)
    if "chunked" in places:
        by_rows = functools.partial(splitting.by_rows, execute=execute)
        return by_column if signature.side_by_side else by_rows, True
    unfused = by_column if signature.side_by_side else composed(signature, engine.finder)
    route = engine.fused(signature, unfused)
    if placement.library.context is None:
        return route, is_lasting

    def in_context(job: Job) -> Any:
        with placement.context():
            return route(job)

    return in_context, is_lasting


def choose_engine(signature: Signature) -> tuple[Engine, bool]:
    """The engine, and whether the choice will hold."""
    if (name := signature.engine) != "auto":
        if refusal := ENGINES[name].refusal(signature):
            raise RuntimeError(f"engine {name!r} cannot serve this call: {refusal.reason}")
        return ENGINES[name], True
    places = {spec.placement.place for spec in signature.specs}
    wants_table = any(form.wants_table for form in signature.forms)
    if "traced" in places:
        return ENGINES["portable"], True
    if places <= {"cpu", "chunked"}:
        if ENGINES["native"].refusal(signature) is None:
            return ENGINES["native"], True
        if all(map(native.reads, signature.specs)):
            native.warn_if_missing()
        return ENGINES["portable" if wants_table else "search"], True
    refusal = ENGINES["cuda"].refusal(signature) if wants_table else None
    if wants_table and refusal is None:
        return ENGINES["cuda"], True
    # On a device, a chain of array operations loses to the library's one kernel.
    name = "search" if searches_all_features(signature) else "portable"
    return ENGINES[name], not (refusal and refusal.may_pass)
