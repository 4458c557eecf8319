"""Compares each variant of the kernel with the host, at and around edges, before it is used."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._arrays import HostArray
from ..._arrays.dtypes import describe, integer_range
from ..._arrays.placement import ArraySpec, to_host
from ..._edges.binning import Binning
from ..._inputs.column import Column, array_column
from ..._ops import Job, Reduce, State, map_operands
from ..._ops.lookup import Lookup
from ..._warn import warn
from ..composed import make_composed_route
from ..search import SEARCH
from .drivers import THREADS, KernelError, Variant
from .launch import PackedLaunch, make_launcher, prepare_launch
from .sinks import SINKS, prepare_curve

_BLOCKS, _LARGEST_VALUE = 2, 100
_faults: dict[Hashable, str | None] = {}


class UnusableKernelError(RuntimeError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"engine 'cuda' cannot serve this call: {reason}")


def check_kernel(job: Job[Any], launch: PackedLaunch) -> None:
    """Raise unless a launch's kernel passes its check, made once for a device and these types.

    The first fault also warns. Errors that say nothing about the kernel, such as lack of memory,
    reach the caller and are not remembered.
    """
    key = job.placement, launch.variant, launch.types, launch.request.fields.values_type
    if key not in _faults:
        is_first = not any(_faults.values())
        fault = _faults[key] = _find_fault(job, launch.variant)
        if fault and is_first:
            message = f"nubin_xp is not using its CUDA engine on {job.placement.device}: {fault}"
            warn(message, RuntimeWarning)
    if fault := _faults[key]:
        raise UnusableKernelError(fault)


def _find_fault(job: Job[Any], variant: Variant) -> str | None:
    """Run a variant on samples with the job's dtypes and options, so nothing else is compiled."""
    per_feature, is_curve = job.binnings[0].per_feature, job.op.is_differentiable_in_x
    # Each thread goes round its loop more than once, and a few values are left over.
    size = _BLOCKS * THREADS * (17 if variant.types else 2) + 3
    shape = (size // 3, 3) if per_feature else (size,)
    for binning in _make_binnings(len(job.columns), per_feature, is_curve):
        sample = _make_sample(job, binning, shape)
        if is_curve:
            call = prepare_curve(sample, needs_doubles="double" in variant.sink)
        else:
            call = SINKS[sample.signature().operation](sample)
        launch, addresses, uploads = prepare_launch(sample, call, variant)
        assert launch
        assert launch.variant == variant
        try:
            make_launcher(launch, job.placement, uploads, _BLOCKS)(addresses, int(np.prod(shape)))
        except KernelError as error:
            return f"its kernel {variant.name} does not compile or run ({error})"
        if not _results_match(sample.op, call.result, _run_by_search(_move_to_host(sample))):
            return f"its kernel {variant.name} gives other answers than the host"
    return None


@functools.cache
def _make_binnings(n_columns: int, per_feature: bool, is_curve: bool) -> list[Binning]:
    """Make two binnings: one with logarithmic grids, and one with crowded uniform cells."""
    powers = 1.5 ** np.arange(-20, 25)
    signed = np.concatenate([-powers[::-1], [0], powers])
    edges = [signed[:: 1 if n_columns == 1 else 10 if n_columns == 2 else 57]]
    if per_feature:
        edges = [signed[::2], signed[1::4], np.arange(9.0)]
    return [
        Binning(edges, "left", per_feature=per_feature),
        Binning(edges, "left" if is_curve else "right", per_feature=per_feature, cells=99),
    ]


def _make_sample(job: Job[Any], binning: Binning, shape: tuple[int, ...]) -> Job[Any]:
    op, placement, random = job.op, job.placement, np.random.default_rng(0)

    def upload(array: HostArray, spec: ArraySpec) -> Column:
        uploaded = placement.put(array.astype(spec.dtype.host))
        return Column(placement.xp.astype(uploaded, spec.library_dtype, copy=False), spec)

    xs = [random.choice(_make_probes(binning, spec), shape) for spec in job.data.specs]
    if isinstance(op, Reduce):
        for x in xs:  # One slot is contended, and its first value is far from the rest.
            x[: len(x) // 2] = 1
        weights, values = random.integers(1, 4, (2, *shape))
        values[0] = 127
        op = op._replace(
            weights=op.weights and upload(weights, op.weights.spec),
            values=op.values and upload(values, op.values.spec),
            kept_axes=(1,) * binning.per_feature,
            broadcast_axes=(),
        )
    elif op.operands():
        starts = binning.starts(int(isinstance(op, Lookup)))
        n_entries = binning.width ** len(xs) if len(xs) > 1 else starts[-1]
        entry = (11,) if job.entry_shape else ()  # More components than a value has threads.
        table = random.integers(0, _LARGEST_VALUE, (n_entries, *entry))
        op = op._replace(values=upload(table, op.values.spec), starts=starts[:-1])
    elif getattr(op, "starts", None) is not None:
        op = op._replace(starts=binning.starts(2)[:-1])
    return job.part((binning,) * len(xs), tuple(map(upload, xs, job.data.specs)), op)


def _make_probes(binning: Binning, spec: ArraySpec) -> HostArray:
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


def _move_to_host(job: Job[Any]) -> Job[Any]:
    def move(column: Column) -> Column:
        return array_column(to_host(column.values))

    op = map_operands(job.op, move)
    if "dtype" in op._fields:
        op = op._replace(dtype=describe(op.dtype).host)
    return job.part(job.binnings, tuple(map(move, job.columns)), op)


def _run_by_search(job: Job[Any]) -> Any:
    return make_composed_route(job.signature(), SEARCH.finder, _run_by_search)(job)


def _results_match(op: Any, found: Any, expected: Any) -> bool:
    if isinstance(op, Reduce):
        found = _remove_pivots({field: to_host(array) for field, array in found.items()})
        expected = _remove_pivots(expected)
        return all(np.allclose(found[field], expected[field], 1e-9, 0) for field in expected)
    if isinstance(found, tuple):
        return all(map(functools.partial(_results_match, op), found, expected))
    if expected.dtype.kind != "f" or not op.is_differentiable_in_x:
        return np.array_equal(to_host(found), expected, equal_nan=True)
    # Engines differ by a few ulp of the values at a segment's ends.
    error = {2: 1e-2, 4: 1e-6, 8: 1e-14}[describe(op.dtype).itemsize]
    largest = _LARGEST_VALUE if op.operands() else 1
    return np.allclose(to_host(found), expected, error, error * largest, equal_nan=True)


def _remove_pivots(state: State) -> dict[str, Any]:
    """Make a state comparable: engines differ in their pivots, and in empty slots' extremes."""
    totals: dict[str, Any] = dict(state)
    if "pivot" not in totals:
        return totals
    pivot, weight = totals.pop("pivot"), totals.get("weight", totals["count"])
    totals["second"] = totals["second"] + pivot * (2 * totals["first"] + weight * pivot)
    totals["first"] = totals["first"] + weight * pivot
    return totals | {
        field: np.where(totals["count"], totals[field], 0) for field in {"min", "max"} & {*totals}
    }
