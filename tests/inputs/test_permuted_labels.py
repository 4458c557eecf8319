"""Labelled input in another order gives the same answer, or an error.

All shapes are square, so that a mix-up would fit. A new operation joins with a line in one of the
tables: it names its arguments, and each is permuted in each way that its kind allows.
"""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nubin_xp as nb

from ..support.holders import plain

pd, pl, xr = map(pytest.importorskip, ["pandas", "polars", "xarray"])
RNG = np.random.default_rng(31)
NAMES, ORDER = ["a", "b", "c"], [2, 0, 1]
EDGES = [0, 2, 5, 9]
BINS, JOINT = nb.Bins(EDGES), nb.JointBins([EDGES, [3, 6]])
FEATURES = nb.FeatureBins({"a": [1, 5, 7], "b": [2, 3, 8], "c": [4, 6, 7]})


def numbers(*shape):
    return RNG.permutation(np.linspace(0.5, 8.5, np.prod(shape))).reshape(shape)


def series():
    return pd.Series(numbers(3), [10, 20, 30])


def frame():
    return pd.DataFrame(numbers(3, 3), [10, 20, 30], NAMES)


def field(*dims, along=None):
    """A DataArray with coordinates on each dimension, but the one that it is sorted along."""
    values = numbers(*[3] * len(dims))
    coords = {dim: NAMES for dim in dims if dim != along}
    return xr.DataArray(np.sort(values) if along else values, coords, dims)


ARGUMENTS = {
    **{name: series() for name in ("s", "s2", "s3")},
    **{name: frame() for name in ("df", "df2")},
    **{name: pl.from_pandas(frame()) for name in ("polars", "polars2")},
    **{name: field("lat", "lon") for name in ("grid", "grid2", "grid3")},
    **{name: field("lat") for name in ("line", "line2")},
    **{name: field("lat", "lon", "z", along="z") for name in ("knots", "heights")},
    "levels": field("lat", "lon", "level", along="level"),
    "row": pd.Series(numbers(3), NAMES),
    "tables": pd.DataFrame(numbers(3, 3), NAMES),
    "columns": frame().reset_index(drop=True),
    "mapping": dict(frame()),
    "table": xr.DataArray(frame().rename_axis(index="row", columns="column")),
}
PLAIN_ROWS, PLAIN_GRID = numbers(3, 3), numbers(3, 3)

OPERATIONS = {
    "count": lambda s, s2: BINS.count(s, weights=s2),
    "summarize": lambda s, s2, s3: BINS.summarize(s, s2, weights=s3).sum,
    "summarize, plain x": lambda s, s2: BINS.summarize([1, 3, 3], s, weights=s2).sum[1:3].sum(),
    "quantile": lambda s, s2: BINS.quantile(s, s2, 0.5),
    "from_quantiles": lambda s, s2: nb.Bins.from_quantiles(s, 2, weights=s2**4).edges,
    "Series and DataArray": lambda row, line: BINS.count(line, weights=row),
    "frame and Series": lambda df, s: BINS.count(df, weights=s),
    "frame and DataArray": lambda df, table: BINS.summarize(df, table).sum,
    "DataArray and frame": lambda table, df: BINS.summarize(table, df).sum,
    "features and DataArray": lambda df, table: FEATURES.summarize(df, table).sum,
    "DataArray of features and Series": lambda table, s: FEATURES.summarize(table, s).sum,
    "field and Series": lambda table, row: BINS.summarize(table, row).sum,
    "joint frame and DataArray": lambda df, table: JOINT.count((df, table)),
    "two frames": lambda df, df2: BINS.summarize(df, df2).sum,
    "two frames, fitted": lambda df, df2: nb.Bins.from_quantiles(df, 4, weights=df2**4).edges,
    "joint count": lambda s, s2, s3: JOINT.count((s, s2), weights=s3),
    "joint frame": lambda df, s: JOINT.summarize(df[["a", "b"]], s).sum,
    "feature count": lambda df, s: FEATURES.count(df, weights=s),
    "feature frames": lambda df, df2: FEATURES.summarize(df, df2).sum,
    "feature mapping": lambda mapping, s: FEATURES.summarize(mapping, s).sum,
    "feature entries": lambda s, s2, s3: FEATURES.summarize({"a": s, "b": s2, "c": s}, s3).sum,
    "feature row": lambda row: FEATURES.index(row),
    "feature line": lambda line: FEATURES.index(line),
    "feature grid": lambda grid: FEATURES.count(grid.transpose("lat", "lon")),
    "feature tables": lambda tables: FEATURES.interp(PLAIN_ROWS, tables),
    "feature columns": lambda columns: FEATURES.interp(PLAIN_ROWS, columns.sort_index()),
    "feature weights": lambda df: FEATURES.count(PLAIN_ROWS, weights=df.sort_index()),
    "features with no names": lambda df, df2: (
        nb.FeatureBins([[]] * 3).summarize(PLAIN_ROWS, df, weights=df2).sum.sum()
    ),
    "polars frames": lambda polars, polars2: FEATURES.summarize(polars, polars2).sum,
    "feature from_quantiles": lambda df, s: (
        nb.FeatureBins.from_quantiles(df, 2, weights=s**4)["a"].edges
    ),
    "fields": lambda grid, grid2, line: BINS.summarize(grid, grid2, weights=line).sum,
    "fields, plain x": lambda grid, grid2: BINS.summarize(1, grid, weights=grid2).sum,
    "fields, x without coordinates": lambda line, line2: (
        BINS.summarize(xr.DataArray([1, 1, 1], dims="lat"), line, weights=line2).sum
    ),
    "fields by dim": lambda grid, grid2: BINS.count(grid, weights=grid2, dim="lon").sortby("lat"),
    "fields, quantile": lambda grid, grid2: BINS.quantile(grid, grid2, 0.5),
    "fields, fitted": lambda grid, line: nb.Bins.from_quantiles(grid, 3, weights=line**4).edges,
    "joint fields": lambda grid, grid2, grid3: JOINT.count((grid, grid2), weights=grid3),
    "histogram": lambda grid, grid2: nb.histogram(grid, EDGES, weights=grid2)[0],
    "histogram2d": lambda line, line2: nb.histogram2d(line, line2, [EDGES, EDGES])[0],
    "histogramdd": lambda line, line2: nb.histogramdd([line], [EDGES], weights=line2)[0],
    "searchsorted in rows": lambda knots, levels: np.sort(nb.searchsorted(knots, levels), None),
    "interp": lambda line, line2: nb.interp(
        [5], line.copy(data=np.sort(line)), line2.sortby("lat")
    ),
    "interp in rows": lambda levels, knots, heights: np.sort(
        nb.interp(levels, knots, heights), None
    ),
    "interp by dim": lambda levels, knots, heights: nb.interp(
        levels, knots, heights, dim="z"
    ).transpose("lat", "lon", ...),
}


def permutations_of(held):
    """The same labelled data in other orders, by the name of what has moved."""
    if isinstance(held, dict):
        return {"keys": dict(reversed(held.items()))}
    if isinstance(held, pl.DataFrame):
        return {"columns": held[:, ORDER]}
    if isinstance(held, pd.Series):
        return {"rows": held.iloc[ORDER]}
    if isinstance(held, pd.DataFrame):
        moved = {"rows": held.iloc[ORDER], "columns": held.iloc[:, ORDER]}
        return moved if list(held) == NAMES else {"rows": moved["rows"]}
    moved = {dim: held.isel({dim: ORDER}) for dim in held.indexes}
    return moved | ({"dims": held.transpose(*held.dims[1::-1], ...)} if held.ndim > 1 else {})


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_permutation_gives_the_same_answer_or_an_error(operation):
    call = OPERATIONS[operation]
    given = {name: ARGUMENTS[name] for name in inspect.signature(call).parameters}
    expected = plain(call(**given))
    for name, held in given.items():
        for moved, permuted in permutations_of(held).items():
            try:
                found = plain(call(**given | {name: permuted}))
            except ValueError as error:
                message = str(error)
                assert any(word in message for word in ("index", "coordinates", "align")), message
            else:
                assert_allclose(found, expected, rtol=1e-12, err_msg=f"{name}: {moved}")
