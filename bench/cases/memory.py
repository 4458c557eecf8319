"""The memory that a call needs beyond its inputs and its result. Nothing here is raced."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data, machine
from ..contenders import race_functions
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

_BATCH = 100_000
_LATITUDES, _LONGITUDES = 360, 720
_MOST_BYTES_TO_SCALE_UP = 300 * 10**6
_PAST_A_LIMIT: dict[str, Callable[[], Any]] = {
    "histogramdd": lambda: nb.histogramdd(np.ones((9, 3)), np.int64(10**8)),
    "histogram": lambda: nb.histogram([1, 2], np.int64(2**28)),
    "edges": lambda: nb.Bins(range(2**28)),
    "joint": lambda: nb.JointBins([np.arange(2000)] * 3),
}


def cases() -> Iterator[Case]:
    yield Case("memory/100M", _set_up_large, effort=0)
    for source, n in ("arrow", 10 * N), ("dask", 2 * N):
        yield Case(f"memory/stream/{source}", partial(_set_up_stream, source, n), effort=0)
    for name, make, size in (
        ("count", _make_broadcast_count, 1000),
        ("summarize", _make_area_weighted_summary, 40),
        ("shared knots", _make_interp_on_shared_knots, 2000),
    ):
        setup = partial(_set_up_two_sizes, make, size)
        yield Case(f"memory/broadcast/{name}", setup, effort=0)
    yield Case("refused", _set_up_refusals, effort=0)


def _set_up_large() -> Setup:
    """Repeat a short pattern, so that the right answer is cheap to know."""
    edges, pattern = data.edges("random", 255), data.values("random", _BATCH, "float32")
    slots, repeats = edges.searchsorted(pattern, "right").astype(np.uint8), data.scale_size(1000)
    bins, x, levels = nb.Bins(edges), np.tile(pattern, repeats), np.arange(256, dtype=np.uint8)
    maps = {"index": lambda: bins.index(x, dtype="u1"), "lookup": lambda: bins.lookup(x, levels)}
    counts = {"count": lambda: bins.count(x), "summarize": lambda: bins.summarize(x, x).count}
    makers = race_functions(maps, np.tile(slots, repeats))
    return Setup(x.size, makers | race_functions(counts, np.bincount(slots, None, 256) * repeats))


def _set_up_stream(source: str, n: int) -> Setup:
    """Make each batch of 100,000 rows when it is read."""
    edges, pattern = data.edges("random", 256), data.values("random", _BATCH)
    bins, n_batches = nb.Bins(edges), data.scale_size(n // _BATCH)

    def open_stream() -> Any:
        if source == "dask":
            return need("dask.dataframe").from_map(
                lambda _: need("pandas").Series(pattern + 0), range(n_batches)
            )
        pa = need("pyarrow")
        batches = (pa.record_batch({"x": pattern + 0}) for _ in range(n_batches))
        return pa.RecordBatchReader.from_batches(pa.schema({"x": pa.float64()}), batches)

    def reduce_stream(reduce: Callable[[Any], Array]) -> Array:
        with need("dask").config.set(scheduler="synchronous"):
            return reduce(open_stream())

    open_stream()  # Its library is imported before memory is measured.
    functions = {
        "count": partial(reduce_stream, bins.count),
        "summarize": partial(reduce_stream, lambda x: bins.summarize(x).count),
    }
    expected = np.bincount(edges.searchsorted(pattern, "right"), None, 257) * n_batches
    return Setup(n_batches * _BATCH, race_functions(functions, expected))


def _set_up_two_sizes(make: Callable[[int], Contender], size: int) -> Setup:
    size = data.scale_size(size)

    def make_ten_times() -> Contender:
        _, peak = machine.measure_peak_memory(make(size).run)
        if peak and peak > _MOST_BYTES_TO_SCALE_UP:
            raise MemoryError(f"a tenth of the size already takes {peak / 1e6:.0f} MB")
        return make(10 * size)

    return Setup(size, {"usual size": partial(make, size), "ten times": make_ten_times})


def _make_globe() -> tuple[nb.Bins, Array, Array]:
    """Return bins, a field on a grid of half a degree, and each latitude's count in each slot."""
    edges = data.edges("random", 256)
    field = np.random.default_rng(1).random((_LATITUDES, _LONGITUDES), np.float32)
    counts = np.stack([np.bincount(edges.searchsorted(row, "right"), None, 257) for row in field])
    return nb.Bins(edges), field, counts


def _make_broadcast_count(n_members: int) -> Contender:
    """Count one field under many sets of weights, each of which varies only by latitude."""
    bins, field, counts = _make_globe()
    weights = np.random.default_rng(2).random((n_members, _LATITUDES, 1))
    count = partial(bins.count, field, weights=weights, axis=(1, 2))
    return Contender(count, weights[..., 0] @ counts)


def _make_area_weighted_summary(n_days: int) -> Contender:
    bins, field, counts = _make_globe()
    days, areas = np.tile(field, (n_days, 1, 1)), np.cos(np.linspace(-1.5, 1.5, _LATITUDES))
    summarize = partial(bins.summarize, days, days, weights=areas[:, None])
    return Contender(summarize, n_days * areas @ counts, lambda summary: summary.weight)


def _make_interp_on_shared_knots(n_rows: int) -> Contender:
    """Run forward and backward in torch, with one row of 1,000 knots for all rows of x."""
    torch = need("torch")
    knots = torch.linspace(0, 1, 1000, dtype=torch.float64)[None].square().requires_grad_()
    x = torch.from_numpy(np.random.default_rng(2).random((n_rows, 4)))

    def run() -> Array:
        y = nb.interp(x, knots, knots)
        y.sum().backward()
        return y.detach()

    return Contender(run, x.numpy())


def _set_up_refusals() -> Setup:
    def is_refused(call: Callable[[], Any]) -> bool:
        with contextlib.suppress(ValueError):
            call()
            return False
        return True

    makers: Makers = {
        name: partial(Contender, partial(is_refused, call), True)
        for name, call in _PAST_A_LIMIT.items()
    }
    return Setup(1, makers)
