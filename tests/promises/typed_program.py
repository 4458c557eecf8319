"""What a type checker must infer for users. test_types.py has mypy check this; it is never run."""

from typing import Any, assert_type

import dask.array as da
import jax
import numpy as np
import polars as pl
import torch
import xarray as xr

import nubin_xp as nb

NumPy = np.ndarray[Any, np.dtype[Any]]


def arrays(
    x: np.ndarray[tuple[int], np.dtype[np.float32]],
    masked: np.ma.MaskedArray[tuple[int], np.dtype[np.float32]],
    tensor: torch.Tensor,
    traced: jax.Array,
    lazy: da.Array,
    column: pl.Series,
    field: xr.DataArray,
) -> None:
    bins, features, joint = nb.Bins([1]), nb.FeatureBins([[1]]), nb.JointBins([[1], [2]])
    assert_type(bins.index(x), NumPy)
    assert_type(bins.index(masked), np.ma.MaskedArray[Any, np.dtype[Any]])
    assert_type(bins.index(tensor, nan="own"), torch.Tensor)
    assert_type(bins.lookup(traced, [1, 2]), jax.Array)
    assert_type(bins.interp(lazy, [1]), da.Array)
    assert_type(bins.index(column), NumPy)
    assert_type(bins.index([1.0]), NumPy)
    assert_type(bins.count(masked), NumPy)
    assert_type(bins.count(tensor, weights=x), torch.Tensor)
    assert_type(features.index({"a": tensor}, offsets=True), torch.Tensor)
    assert_type(joint.count((tensor, tensor)), torch.Tensor)

    assert_type(bins.locate(tensor), tuple[torch.Tensor, torch.Tensor])
    assert_type(bins.quantile(tensor, tensor, 0.5), torch.Tensor)
    assert_type(bins.index(field), NumPy)
    assert_type(bins.count(field, dim=...), Any)

    summary = bins.summarize(tensor, x, which=["mean", "max"])
    assert_type(summary, nb.Summary[torch.Tensor])
    assert_type((summary + summary).mean, torch.Tensor)
    assert_type(joint.summarize((x, x)).count, NumPy)

    assert_type(nb.digitize(x, [1]), NumPy)
    assert_type(nb.digitize(bins=[1], x=tensor), torch.Tensor)
    assert_type(nb.searchsorted(x, traced), jax.Array)
    assert_type(nb.interp(tensor, x, x), torch.Tensor)
    assert_type(nb.histogram(lazy, [1, 2])[0], da.Array)
    assert_type(nb.histogram2d(column, column)[0], NumPy)
    assert_type(nb.histogramdd([tensor, tensor])[0], torch.Tensor)


def mistakes(bins: nb.Bins, summary: nb.Summary) -> None:
    """Under --strict, an ignore that is not needed is an error."""
    nb.config(engine="natve")  # type: ignore[arg-type]
    nb.Bins([1], closed="both")  # type: ignore[arg-type]
    nb.Bins.from_quantiles([1], 2, ties="first")  # type: ignore[arg-type]
    nb.searchsorted([1], [1], "middle")  # type: ignore[call-overload]
    bins.index([1], nan="first")  # type: ignore[call-overload]
    bins.summarize([1], [1], which="median")  # type: ignore[arg-type]
    print(summary.median)  # type: ignore[attr-defined]
