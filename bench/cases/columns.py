"""Data as analysts hold it: columns with nulls, labels, frames, small chunks and xarray fields."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import race_functions
from ..data import Array, Missing, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup

# Each takes the module that a drop-in is to come from, the bins, and the data.
_OPERATIONS: dict[str, Callable[[Any, nb.Bins, Any], Any]] = {
    "index": lambda _, bins, x: bins.index(x),
    "summarize": lambda _, bins, x: bins.summarize(x, x).count,
    "from_quantiles": lambda _, bins, x: nb.Bins.from_quantiles(x, 256).edges,
    "drop-in histogram": lambda module, bins, x: module.histogram(x, 100)[0],
}


def cases() -> Iterator[Case]:
    yield Case("nulls", _set_up_nulls)
    yield Case("label", _set_up_label)
    yield Case("frame", _set_up_frame)
    for container, name in product(("arrow chunks", "pandas frame"), _OPERATIONS):
        yield Case(f"parts/{container}/{name}", partial(_set_up_parts, container, name))
    yield Case("regrid", _set_up_regridding)


def _set_up_nulls() -> Setup:
    edges, x = data.edges("random", 256), data.values("random", N)
    is_null, bins = np.random.default_rng(2).random(x.size) < 0.05, nb.Bins(edges)
    slots = edges.searchsorted(x, "right")
    codes = np.where(is_null, 257, slots)

    def make_pandas() -> Contender:
        column = need("pandas").Series(need("pandas").arrays.FloatingArray(x, is_null))
        return Contender(lambda: bins.index(column), codes)

    def make_polars() -> Contender:
        column = need("polars").from_arrow(need("pyarrow").array(x, mask=is_null))
        return Contender(lambda: bins.index(column), codes)

    plain = race_functions({"plain array": lambda: bins.index(x)}, slots)
    return Setup(x.size, plain | {"in pandas": make_pandas, "in polars": make_polars})


def _set_up_label() -> Setup:
    edges, x = data.edges("random", 256), data.values("random", N)
    bins, slots = nb.Bins(edges), edges.searchsorted(x, "right")
    names = [f"bin {i}" for i in range(257)]

    def make_in_pandas(function: Any) -> Contender:
        column = need("pandas").Series(x)
        return Contender(lambda: function(column), slots, lambda s: s.cat.codes.to_numpy())

    def make_in_polars(function: Any) -> Contender:
        column, enum = need("polars").Series(x), need("polars").Enum(names)
        return Contender(
            lambda: function(column), slots, lambda s: s.cast(enum).to_physical().to_numpy()
        )

    def cut(column: Any) -> Any:
        return need("pandas").cut(column, [-np.inf, *edges, np.inf], right=False, labels=names)

    def bin_intervals(column: Any) -> Any:
        if not hasattr(column, "bin_intervals"):
            raise Missing("this polars has no bin_intervals")
        return column.bin_intervals(edges.tolist(), labels=names)

    makers: Makers = {
        "label, pandas": partial(make_in_pandas, lambda column: bins.label(column, names)),
        "label, polars": partial(make_in_polars, lambda column: bins.label(column, names)),
        "pd.cut": partial(make_in_pandas, cut),
        "polars bin_intervals": partial(make_in_polars, bin_intervals),
    }
    return Setup(x.size, makers)


def _set_up_frame() -> Setup:
    table = data.make_table(data.scale_size(200_000), 50, "F") * 1000
    dtypes = ["float64", "float32", "int64", "int32", "float64"] * 10
    columns = {f"c{i}": table[:, i].astype(dtype) for i, dtype in enumerate(dtypes)}
    table = np.array(list(columns.values()), np.float64).T
    edges = nb.FeatureBins.from_quantiles(table[:20_000], 257).edges
    bins = nb.FeatureBins(dict(zip(columns, edges, strict=True)))
    slots = np.stack([e.searchsorted(x, "right") for e, x in zip(edges, table.T, strict=True)], -1)

    def make(x: Array) -> Contender:
        return Contender(lambda: bins.index(x), slots)

    makers: Makers = {
        "plain array": lambda: make(table),
        "in pandas": lambda: make(need("pandas").DataFrame(columns)),
        "in polars": lambda: make(need("polars").DataFrame(columns)),
    }
    return Setup(table.size, makers)


def _set_up_parts(container: str, name: str) -> Setup:
    """Race 1M values in chunks of 100, or a frame of 100 by 2,000, against joining them first."""
    if container == "pandas frame":
        columns = data.values("random", 200_000).reshape(-1, 100)
        x = need("pandas").DataFrame({f"c{i}": column for i, column in enumerate(columns)})
        join = x.to_numpy
    else:
        x = need("pyarrow").chunked_array(list(data.values("random", 10**6).reshape(-1, 100)))
        join = x.combine_chunks
    bins, operation, whole = nb.Bins(data.edges("random", 256)), _OPERATIONS[name], np.array(join())
    functions = {
        "in parts": lambda: operation(nb, bins, x),
        "joined first": lambda: operation(nb, bins, join()),
    }
    if "drop-in" in name:
        functions["NumPy"] = lambda: operation(np, bins, x)
    return Setup(whole.size, race_functions(functions, operation(nb, bins, whole)))


def _set_up_regridding() -> Setup:
    """Regrid 180,000 columns from 50 depths to 30 densities, with NaN where a column has none."""
    xr, rng = need("xarray"), np.random.default_rng(7)
    need("dask.array")
    shape = 50, data.scale_size(300), 600
    density, heat = 1020 + rng.uniform(0.01, 0.3, shape).cumsum(0), rng.random(shape)
    levels = np.linspace(1020.1, 1028, 30)
    columns = zip(density.reshape(50, -1).T, heat.reshape(50, -1).T, strict=True)
    expected = np.reshape(
        [np.interp(levels, *column, np.nan, np.nan) for column in columns], (*shape[1:], 30)
    )
    dims = "depth", "y", "x"
    field = xr.Dataset({"density": (dims, density), "heat": (dims, heat)}, {"depth": np.arange(50)})
    field, target = field.chunk(y=75), xr.DataArray(levels, {"level": levels})

    def make_ours() -> Contender:
        interp: Any = partial(nb.interp, target, field.density, field.heat, np.nan, np.nan)
        return Contender(lambda: interp(dim="depth").compute(scheduler="sync"), expected)

    def make_xgcm() -> Contender:
        need("numba")
        grid = need("xgcm").Grid(field, {"Z": {"center": "depth"}}, autoparse_metadata=False)
        transform = partial(grid.transform, field.heat, "Z", target, target_data=field.density)
        return Contender(lambda: transform().compute(scheduler="sync"), expected)

    return Setup(expected.size, {"interp": make_ours, "xgcm transform": make_xgcm})
