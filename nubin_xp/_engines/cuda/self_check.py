"""Compares a variant of the kernel with the host, at and around the edges, before it is used."""

import functools
from typing import Any

import numpy as np

from ..._arrays import HostArray
from ..._arrays.dtypes import describe, integer_range
from ..._arrays.placement import ArraySpec, to_host
from ..._edges.binning import Binning
from ..._inputs.column import Column, array_column
from ..._ops import Job, Operation, Reduce, State
from ..._ops.index import Index
from ..._ops.lookup import Lookup
from ..._pairing.data import Data
from ..composed import composed
from ..search import SEARCH
from .launch import make_plan, run
from .sinks import REQUESTS
from .variants import THREADS, Variant

_BLOCKS = 2


def agrees_with_host(job: Job[Operation], variant: Variant) -> bool:
    """The samples have the job's dtypes and options, so that nothing else is compiled."""
    per_feature, is_curve = job.binnings[0].per_feature, job.op.is_differentiable_in_x
    # Each thread goes round its loop more than once, and a few values are left over.
    size = _BLOCKS * THREADS * (17 if variant.types else 2) + 3
    shape = (size // 3, 3) if per_feature else (size,)
    for binning in _binnings(len(job.columns), per_feature, is_curve):
        sample = _sample(job, binning, shape)
        request = REQUESTS[sample.signature().operation](sample)
        plan = make_plan(sample, request, variant)
        assert plan
        assert plan.variant == variant
        on_host = _on_host(sample)
        expected = _by_search(on_host)
        if not _agree(sample.op, run(sample, request, plan, _BLOCKS), expected):
            return False
    return True


@functools.cache
def _binnings(n_columns: int, per_feature: bool, is_curve: bool) -> list[Binning]:
    """One with logarithmic grids, and one with crowded cells in uniform grids."""
    powers = 1.5 ** np.arange(-20, 25)
    spread = np.concatenate([-powers[::-1], [0], powers])
    edges = [spread[:: 1 if n_columns == 1 else 10 if n_columns == 2 else 57]]
    if per_feature:
        edges = [spread[::2], spread[1::4], np.arange(9.0)]
    return [
        Binning(edges, "left", per_feature=per_feature),
        Binning(edges, "left" if is_curve else "right", per_feature=per_feature, cells=99),
    ]


def _sample(job: Job[Any], binning: Binning, shape: tuple[int, ...]) -> Job[Any]:
    sink, placement, random = job.op, job.placement, np.random.default_rng(0)

    def placed(array: HostArray, spec: ArraySpec) -> Column:
        uploaded = placement.put(array.astype(spec.dtype.host))
        return Column(placement.xp.astype(uploaded, spec.library_dtype, copy=False), spec)

    xs = [random.choice(_probes(binning, spec), shape) for spec in job.data.specs]
    if isinstance(sink, Reduce):
        for x in xs:  # One slot is contended, and its first value is far from the rest.
            x[: len(x) // 2] = 1
        numbers = random.integers(1, 4, (2, *shape))
        numbers[1, 0] = 127
        weights, values = (
            operand and placed(array, operand.spec)
            for operand, array in zip((sink.weights, sink.values), numbers, strict=True)
        )
        kept = (1,) * binning.per_feature
        sink = sink._replace(weights=weights, values=values, kept_axes=kept, broadcast_axes=())
    elif sink.operands():
        starts = binning.starts(int(isinstance(sink, Lookup)))
        n_values = binning.width ** len(xs) if len(xs) > 1 else starts[-1]
        table = placed(random.integers(0, 100, n_values), sink.values.spec)
        sink = sink._replace(values=table, starts=starts[:-1])
    elif sink.starts is not None:
        sink = sink._replace(starts=binning.starts(2)[:-1])
    columns = list(map(placed, xs, job.data.specs))
    return Job((binning,) * len(columns), Data(columns), sink, None, job.settings)


def _probes(binning: Binning, spec: ArraySpec) -> HostArray:
    dtype = spec.dtype.host
    with np.errstate(all="ignore"):
        near = binning.thresholds(spec.dtype.compared).values.astype(dtype)
        if dtype.kind != "f":
            ends = np.array([0, *integer_range(dtype)], dtype)
            steps = [] if dtype.kind == "b" else [near - 1, near + 1]
            return np.concatenate([near, *steps, ends])
        special = np.array([0.0, -0.0, np.inf, -np.inf, np.nan], dtype)
        steps = [np.nextafter(near, infinity) for infinity in special[2:4]]
        probes = np.concatenate([near, *steps, near * 1.2])
        # Either side may flush subnormals.
        return np.concatenate([probes[np.abs(probes) >= np.finfo(dtype).tiny], special])


def _on_host(job: Job[Any]) -> Job[Operation]:
    def moved(column: Column) -> Column:
        return array_column(to_host(column.values))

    sink = job.op
    if isinstance(sink, Reduce):
        sink = sink.with_operands(moved, sink.kept_axes)
    else:
        sink = sink._replace(values=moved(sink.values)) if sink.operands() else sink
        if not isinstance(sink, Lookup):
            sink = sink._replace(dtype=describe(sink.dtype).host)
    return job.part(job.binnings, tuple(map(moved, job.columns)), sink)


def _agree(sink: Operation, found: Any, expected: Any) -> bool:
    if isinstance(sink, Reduce):
        found = _comparable({field: to_host(array) for field, array in found.items()})
        expected = _comparable(expected)
        return all(np.allclose(found[field], expected[field], 1e-9, 0) for field in expected)
    if isinstance(sink, (Index, Lookup)):
        return np.array_equal(to_host(found), expected, equal_nan=True)
    tolerance = {2: 1e-2, 4: 1e-6, 8: 1e-14}[describe(sink.dtype).itemsize]
    return np.allclose(to_host(found), expected, tolerance, tolerance, equal_nan=True)


def _comparable(state: State) -> dict[str, Any]:
    """Engines choose different pivots, and leave different extremes in empty slots."""
    totals: dict[str, Any] = dict(state)
    if "pivot" not in totals:
        return totals
    pivot, weight = totals.pop("pivot"), totals.get("weight", totals["count"])
    totals["second"] = totals["second"] + pivot * (2 * totals["first"] + weight * pivot)
    totals["first"] = totals["first"] + weight * pivot
    return totals | {
        field: np.where(totals["count"], totals[field], 0) for field in {"min", "max"} & {*totals}
    }


def _by_search(job: Job[Any]) -> Any:
    return composed(job.signature(), SEARCH.finder, _by_search)(job)
