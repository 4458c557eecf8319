"""Compares a kernel's answers on a device with the host's, at and around the edges."""

import numpy as np

from ..._binning import Binning
from ..._dtypes import describe, integer_range
from ..._libraries import NUMPY, Array, HostArray, from_host, index_dtype, to_host
from ..base import Call, Engine
from ..search import Search

_MOST_PROBED_EDGES = 4096


def find_fault(engine: Engine, call: Call) -> str | None:
    """Later calls bring other edges, so both kinds of grid are tried beside the caller's."""
    powers = 1.5 ** np.arange(-20, 25)
    spread = np.concatenate([-powers[::-1], [0], powers])
    binnings = call.binning, Binning((spread,), "left"), Binning((spread,), "right", cells=999)
    try:
        if all(_agrees(engine, call._replace(binning=binning)) for binning in binnings):
            return None
    except Exception as error:  # CuPy's compile, driver and loader errors share no other base.
        return f"does not compile or run ({type(error).__name__}: {error})"
    return "gives other answers than the host"


def _agrees(engine: Engine, call: Call) -> bool:
    def placed(array: HostArray) -> Array:
        return from_host(array, call.library, call.device)

    x = _probes(call)
    on_device = call._replace(x=call.library.xp.astype(placed(x), call.x.dtype))
    x = to_host(on_device.x)  # bfloat16 has rounded them.
    on_host = Call(call.binning, x, describe(x.dtype), NUMPY, "cpu", "cpu", None, call.settings)
    values, weights = np.arange(call.binning.width, 0, -1, dtype=np.float32), np.arange(x.size)
    host, dtype = Search(), index_dtype(call.library, call.device)
    answers = [
        (engine.index(on_device, -1, dtype, None), host.index(on_host, -1, np.intp, None)),
        (
            engine.lookup(on_device, None, placed(values), None),
            host.lookup(on_host, None, values, None),
        ),
        (engine.count(on_device, None, (), []), host.count(on_host, None, (), [])),
    ]
    answers += [
        (engine.count(on_device, placed(each), (), []), host.count(on_host, each, (), []))
        for each in (weights, weights.astype(np.float32))
    ]
    return all(np.array_equal(to_host(found), expected) for found, expected in answers)


def _probes(call: Call) -> HostArray:
    dtype = call.dtype.host
    near = call.binning.thresholds(call.dtype.compared)[0].values
    near = near[:: near.size // _MOST_PROBED_EDGES + 1]
    with np.errstate(all="ignore"):
        near = near.astype(dtype)
        if dtype.kind != "f":
            ends = np.array([0, *integer_range(dtype)], dtype)
            steps = [] if dtype.kind == "b" else [near - 1, near + 1]
            return np.concatenate([near, *steps, ends])
        special = np.array([0.0, -0.0, np.inf, -np.inf, np.nan], dtype)
        steps = [np.nextafter(near, infinity) for infinity in special[2:4]]
        probes = np.concatenate([near, *steps])
        # Either side may flush subnormals.
        return np.concatenate([probes[np.abs(probes) >= np.finfo(dtype).tiny], special])
