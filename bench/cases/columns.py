"""Data as analysts hold it: columns with nulls, frames of mixed dtypes, and labels."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import floor
from ..data import Array, Missing, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

LIBRARIES = "pandas", "polars", "pyarrow"
ARRAY, FORTRAN = "plain array", "Fortran-ordered array"


def cases() -> Iterator[Case]:
    for operation in "index", "count":
        yield Case(f"nulls/{operation}", partial(_nulls, operation))
    yield Case("label", _label)
    yield Case("frame", _frame)


def _nulls(operation: str) -> Setup:
    edges, x = data.edges("random", 256), data.values("random", N)
    is_null, run = np.random.default_rng(2).random(N) < 0.05, getattr(nb.Bins(edges), operation)

    def make(library: str) -> Contender:
        if library == "pandas":
            column = need("pandas").Series(need("pandas").arrays.FloatingArray(x, is_null))
        else:
            column = need("pyarrow").array(x, mask=is_null)
            column = need("polars").from_arrow(column) if library == "polars" else column
        slots = np.where(is_null, 256, edges.searchsorted(x, "right"))
        expected = slots if operation == "index" else np.bincount(slots[~is_null])
        return Contender(lambda: run(column), expected)

    plain: Makers = {ARRAY: lambda: Contender(lambda: run(x))}
    return Setup(N, plain | {each: partial(make, each) for each in LIBRARIES})


def _label() -> Setup:
    edges, x = data.edges("random", 256), data.values("random", N)
    bins, slots = nb.Bins(edges), edges.searchsorted(x, "right")
    names = [f"bin {i}" for i in range(257)]

    def in_pandas(function: Any) -> Contender:
        pd = need("pandas")
        column = pd.Series(x)
        return Contender(lambda: function(pd, column), slots, lambda s: s.cat.codes.to_numpy())

    def in_polars(function: Any) -> Contender:
        column = need("polars").Series(x)
        enum = need("polars").Enum(names)
        return Contender(
            lambda: function(column), slots, lambda s: s.cast(enum).to_physical().to_numpy()
        )

    def pandas_cut(pd: Any, column: Any) -> Any:
        return pd.cut(column, [-np.inf, *edges, np.inf], right=False, labels=names)

    def bin_intervals(column: Any) -> Any:
        if not hasattr(column, "bin_intervals"):
            raise Missing("this polars has no bin_intervals")
        return column.bin_intervals(edges.tolist(), labels=names)

    def polars_cut(column: Any) -> Any:
        return column.cut(edges.tolist(), labels=names, left_closed=True)

    makers: Makers = {
        "label, pandas": partial(in_pandas, lambda pd, column: bins.label(column, names)),
        "label, polars": partial(in_polars, lambda column: bins.label(column, names)),
        "pd.cut": partial(in_pandas, pandas_cut),
        "polars cut": partial(in_polars, polars_cut),
        "polars bin_intervals": partial(in_polars, bin_intervals),
        "floor": floor(x, np.int16),
    }
    return Setup(N, makers, None, ["polars cut"])


def _frame() -> Setup:
    table = data.feature_table(N // 50, 50, "F") * 1000
    dtypes = ["float64", "float32", "int64", "int32", "float64"] * 10
    columns = {f"c{i}": table[:, i].astype(dtype) for i, dtype in enumerate(dtypes)}
    table = np.array(list(columns.values()), np.float64).T
    edges = nb.FeatureBins.from_quantiles(table[:20_000], 257).edges
    bins = nb.FeatureBins(dict(zip(columns, edges, strict=True)))
    slots = np.stack([e.searchsorted(x, "right") for e, x in zip(edges, table.T, strict=True)], -1)

    def make(x: Array) -> Contender:
        return Contender(lambda: bins.index(x), slots)

    makers: Makers = {
        FORTRAN: lambda: make(table),
        "pandas": lambda: make(need("pandas").DataFrame(columns)),
        "polars": lambda: make(need("polars").DataFrame(columns)),
        "pyarrow": lambda: make(need("pyarrow").table(columns)),
        "floor": floor(table, np.int64),
    }
    return Setup(N, makers)
