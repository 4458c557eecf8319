"""Data in many small parts, beside joining it first; and streams, for their memory."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..data import Array
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

PARTS, JOINED, NUMPY, BATCH = "in parts", "joined first", "NumPy", 100_000
EDGES = data.edges("random", 256)
BINS = nb.Bins(EDGES)
# A drop-in takes the module that it is to come from.
OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "index": lambda _, x: BINS.index(x),
    "count": lambda _, x: BINS.count(x),
    "summarize": lambda _, x: BINS.summarize(x, x).count,
    "quantile": lambda _, x: BINS.quantile(x, x, 0.5),
    "from_quantiles": lambda _, x: nb.Bins.from_quantiles(x, 256).edges,
    "drop-in digitize": lambda module, x: module.digitize(x, EDGES),
    "drop-in histogram": lambda module, x: module.histogram(x, 100)[0],
    "drop-in histogram2d": lambda module, x: module.histogram2d(x, x, 1000)[0],
}
REFUSED = {
    "histogramdd": lambda: nb.histogramdd(np.ones((9, 3)), np.int64(10**8)),
    "histogram": lambda: nb.histogram([1, 2], np.int64(2**28)),
    "edges": lambda: nb.Bins(range(2**28)),
    "joint": lambda: nb.JointBins([np.arange(2000)] * 3),
}


def cases() -> Iterator[Case]:
    for holder, name in product(
        ("arrow chunks", "polars chunks", "pandas frame", "polars frame"), OPERATIONS
    ):
        if "chunks" in holder or "2d" not in name:
            yield Case(f"parts/{holder}/{name}", partial(_in_parts, holder, name))
    for source, n in product(("arrow", "dask"), (10**7, 10**8)):
        yield Case(f"stream/{source}/{n}", partial(_stream, source, n))
    yield Case("refused", _refused)


def _held(holder: str) -> tuple[Any, Callable[[Any], Any]]:
    """1M values in 10,000 chunks, or a frame of 100 by 2,000; and how its library joins it."""
    if "frame" in holder:
        columns = data.values("random", 200_000).reshape(2000, 100)
        frame = need(holder.split()[0]).DataFrame({f"c{i}": c for i, c in enumerate(columns)})
        return frame, lambda frame: frame.to_numpy()
    chunked = need("pyarrow").chunked_array(np.split(data.values("random", 10**6), 10_000))
    if "arrow" in holder:
        return chunked, lambda column: column.combine_chunks()
    return need("polars").from_arrow(chunked, rechunk=False), lambda column: column.rechunk()


def _in_parts(holder: str, name: str) -> Setup:
    (x, join), operation = _held(holder), OPERATIONS[name]
    whole: Array = np.asarray(join(x))
    runs = {PARTS: lambda: operation(nb, x), JOINED: lambda: operation(nb, join(x))}
    if "drop-in" in name:
        runs[NUMPY] = lambda: operation(np, x)
    expected = operation(nb, whole)
    return Setup(whole.size, {k: partial(Contender, run, expected) for k, run in runs.items()})


def _stream(source: str, n: int) -> Setup:
    """Each batch of 100,000 rows is made when it is read."""
    pattern = data.values("random", BATCH)

    def stream() -> Any:
        if source == "dask":
            parts = range(n // BATCH)
            return need("dask.dataframe").from_map(
                lambda _: need("pandas").Series(pattern + 0), parts
            )
        pa = need("pyarrow")
        batches = (pa.record_batch({"x": pattern + 0}) for _ in range(n // BATCH))
        return pa.RecordBatchReader.from_batches(pa.schema({"x": pa.float64()}), batches)

    def make(name: str) -> Contender:
        def run() -> Array:
            with need("dask").config.set(scheduler="synchronous"):
                return OPERATIONS[name](nb, stream())

        stream()  # Its library is imported before memory is measured.
        return Contender(run, BINS.count(pattern) * (n // BATCH))

    return Setup(n, {name: partial(make, name) for name in ("count", "summarize")})


def _refused() -> Setup:
    def is_refused(call: Callable[[], Any]) -> bool:
        with contextlib.suppress(ValueError):
            call()
            return False
        return True

    makers: Makers = {
        k: partial(Contender, partial(is_refused, f), True) for k, f in REFUSED.items()
    }
    return Setup(10**8, makers)
