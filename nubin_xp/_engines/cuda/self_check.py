"""Compares each kernel's answers on a device with the host's, at and around the edges."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays.dtypes import integer_range
from ..._arrays.placement import HOST, ArraySpec, Placement, to_host
from ..._arrays.typing import HostArray
from ..._config import Settings
from ..._inputs.column import Column, array_column
from ..._jobs.data import Data
from ..._jobs.job import Job, Reduce, Sink
from ..._jobs.maps import Index, Lookup
from ..._jobs.reductions import count_for
from ..._prepare.binning import Binning
from ..composed import composed
from ..search import SEARCH
from . import routes
from .launch import PACKED_FROM


def agrees_with_host(spec: ArraySpec) -> bool:
    """Both kinds of grid, crowded cells and features are tried, with few values and with many."""
    placement, powers = spec.placement, 1.5 ** np.arange(-20, 25)
    spread = np.concatenate([-powers[::-1], [0], powers])
    binnings = [
        Binning([spread], "left"),
        Binning([spread], "right", cells=999),
        Binning([spread[::2], spread[1::4]], "left", per_feature=True),
    ]
    for binning in binnings:
        probes = _probes(binning, spec)
        for shape in [(probes.size, 2)] + [(PACKED_FROM + 3,)] * (not binning.per_feature):
            x = placement.xp.astype(placement.put(np.resize(probes, shape)), spec.library_dtype)
            on_host = array_column(to_host(x))  # bfloat16 has rounded them.
            sinks = zip(
                _sinks(binning, shape, placement), _sinks(binning, shape, HOST), strict=True
            )
            for on_device, plain in sinks:
                result = _run(binning, Column(x, spec), on_device, on_device=True)
                if not np.array_equal(result, _run(binning, on_host, plain, on_device=False)):
                    return False
    return True


def _sinks(binning: Binning, shape: tuple[int, ...], placement: Placement) -> Iterator[Sink]:
    def column(array: HostArray) -> Column:
        return array_column(placement.put(array))

    for name in "int8", "int16", "int32", "int64":
        yield Index(placement.dtype(name), -1)
    starts = binning.starts(1)
    values = column(np.arange(starts[-1], 0, -1, dtype=np.float32))
    yield Lookup(values, starts[:-1] if binning.per_feature else None, np.array(0.5, np.float32))
    kept = (1,) if binning.per_feature else ()
    yield Reduce(count_for(None, placement), kept=kept)
    for dtype in "int64", "float32":
        weights = column(np.resize(np.arange(99, dtype=dtype), shape))
        yield Reduce(count_for(weights.dtype, placement), weights, kept=kept)


def _run(binning: Binning, x: Column, sink: Sink, *, on_device: bool) -> HostArray:
    job = Job((binning,), Data([x]), sink, None, Settings("cuda", 1))
    signature = job.signature()
    route = composed(signature, routes.finder if on_device else SEARCH.finder)
    result: Any = (routes.fused(signature, route) if on_device else route)(job)
    return to_host(result["total"] if isinstance(result, dict) else result)


def _probes(binning: Binning, spec: ArraySpec) -> HostArray:
    dtype = spec.dtype.host
    with np.errstate(all="ignore"):
        near = binning.thresholds(spec.dtype.compared).of(0).astype(dtype)
        if dtype.kind != "f":
            ends = np.array([0, *integer_range(dtype)], dtype)
            steps = [] if dtype.kind == "b" else [near - 1, near + 1]
            return np.concatenate([near, *steps, ends])
        special = np.array([0.0, -0.0, np.inf, -np.inf, np.nan], dtype)
        steps = [np.nextafter(near, infinity) for infinity in special[2:4]]
        probes = np.concatenate([near, *steps])
        # Either side may flush subnormals.
        return np.concatenate([probes[np.abs(probes) >= np.finfo(dtype).tiny], special])
