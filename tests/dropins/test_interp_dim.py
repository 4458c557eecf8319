"""interp of DataArrays: along a named dimension, and in rows that are aligned by name."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

xr = pytest.importorskip("xarray")
RNG, LEVELS = np.random.default_rng(7), np.array([0.25, 0.5, 0.75])
COORDS = {"z": [5, 10, 20], "y": [1, 2, 3], "x": [7, 8, 9]}
SIGMA = xr.DataArray(np.sort(RNG.random((3, 3, 3)), axis=0), COORDS, name="sigma")
HEAT = xr.DataArray(RNG.random((3, 3, 3)), COORDS, name="heat", attrs={"units": "K"})


def by_column(points):
    columns = (array.transpose(..., "z").values.reshape(9, 3) for array in (SIGMA, HEAT))
    results = [np.interp(points, *pair) for pair in zip(*columns, strict=True)]
    return np.reshape(results, (3, 3, *np.shape(points)))


def test_plain_levels_are_named_after_the_knots():
    found = nb.interp(LEVELS, SIGMA.transpose("x", "y", "z"), HEAT, dim="z")
    assert (found.name, found.attrs, found.dims) == ("heat", HEAT.attrs, ("y", "x", "sigma"))
    coords = {name: coord.values.tolist() for name, coord in found.coords.items()}
    assert coords == {"y": COORDS["y"], "x": COORDS["x"], "sigma": LEVELS.tolist()}
    assert_allclose(found, by_column(LEVELS))
    assert nb.interp(LEVELS, SIGMA.rename(None), HEAT, dim="z").dims == ("y", "x", "z")
    surface = nb.interp(0.5, SIGMA, HEAT, dim="z")
    assert (surface.dims, surface.sigma) == (("y", "x"), 0.5)
    assert_allclose(surface, by_column(0.5))


@pytest.mark.parametrize("name", ["level", "z"])
def test_the_new_dimensions_of_x_come_last_with_their_coordinates(name):
    points = xr.DataArray(RNG.random((2, 4)), {name: [3, 4], "run": list("abcd")})
    found = nb.interp(points, SIGMA, HEAT, dim="z")
    assert found.dims == ("y", "x", name, "run")
    assert (found[name].values.tolist(), "".join(found.run.values)) == ([3, 4], "abcd")
    assert_allclose(found, by_column(points.values))


def test_the_other_dimensions_of_x_align_by_name():
    xr.testing.assert_equal(
        nb.interp(SIGMA.transpose("x", "z", "y"), SIGMA, HEAT, dim="z"), HEAT.transpose(..., "z")
    )
    found = nb.interp(SIGMA.isel(z=1, drop=True).T, SIGMA, HEAT, dim="z")
    xr.testing.assert_equal(found, HEAT.isel(z=1, drop=True))


def test_one_coordinate_serves_every_column():
    found = nb.interp([7.5, 30], HEAT.z, HEAT, right=np.nan, dim="z")
    assert (found.dims, found.z.values.tolist()) == (("y", "x", "z"), [7.5, 30])
    assert_allclose(found[..., 0], HEAT[:2].mean("z"))
    assert found[..., 1].isnull().all()
    assert_array_equal(nb.interp(35, HEAT.z, HEAT, period=30, dim="z"), HEAT[0])


def test_one_padded_column_gives_what_it_gives_in_its_field():
    sigma = SIGMA.where(SIGMA.z < 20)
    column = nb.interp([0, 0.5, 1], sigma[:, 0, 0], HEAT[:, 0, 0], dim="z")
    xr.testing.assert_identical(column, nb.interp([0, 0.5, 1], sigma, HEAT, dim="z")[0, 0])


@pytest.mark.parametrize("lazy", ["x", "xp", "fp"])
def test_it_is_lazy_if_any_input_is(lazy):
    dask = pytest.importorskip("dask")
    given = {"x": xr.DataArray(LEVELS, dims="level"), "xp": SIGMA, "fp": HEAT}
    given[lazy] = given[lazy].chunk(2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        found = nb.interp(**given, dim="z")
    assert found.chunks is not None
    assert_allclose(found, by_column(LEVELS))


def test_times_and_units():
    pint, pd = pytest.importorskip("pint").UnitRegistry(), pytest.importorskip("pandas")
    depth = xr.DataArray([0, 1000] * pint.m, dims="z", name="depth")
    found = nb.interp(
        [0.5] * pint.km, depth, xr.DataArray([[0, 8]] * pint.K, dims=["y", "z"]), dim="z"
    )
    assert (found.data.m.tolist(), found.data.u, found.depth.units) == ([[4]], pint.K, "km")
    assert nb.interp(0.5 * pint.km, depth, xr.DataArray([0, 8], dims="z"), dim="z") == 4
    times = pd.date_range("2024-01-01", periods=2, freq="2h", tz="Europe/Paris")
    series = xr.DataArray([0, 8], {"time": times})
    assert nb.interp(pd.DatetimeIndex(["2024-01-01 00:00Z"]), series.time, series, dim="time") == 4
    polars, arrow = map(pytest.importorskip, ["polars", "pyarrow"])
    for points in times, pd.Series(times), list(times), polars.Series(times), arrow.array(times):
        found = nb.interp(points, series.time, series, dim="time")
        assert (str(found.indexes["time"].tz), found.values.tolist()) == ("Europe/Paris", [0, 8])
        assert (found - series).values.tolist() == [0, 0]
    with_null = arrow.array([times[1], None])
    assert_array_equal(nb.interp(with_null, series.time, series, dim="time"), [8, np.nan])
    local = datetime.timezone(datetime.timedelta(hours=-8), "PST")
    for time in times[1], times[1].to_pydatetime().astimezone(local):
        assert nb.interp(time, series.time, series, dim="time") == 8


def test_without_dim_rows_are_aligned_by_name_too():
    found = nb.interp(LEVELS, SIGMA.transpose("y", "x", "z"), HEAT.transpose("x", "z", "y"))
    assert_allclose(found, by_column(LEVELS))
    with pytest.raises(ValueError, match="fp has other coordinates along 'z'"):
        nb.interp(LEVELS, SIGMA[:, 0, 0], HEAT[::-1, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((LEVELS, SIGMA.values, HEAT), TypeError, "xp must be a DataArray"),
        ((LEVELS, SIGMA, HEAT[0]), ValueError, "dim names 'z', but fp has"),
        ((LEVELS[None], SIGMA, HEAT), ValueError, "x must be 1-D or a DataArray"),
        ((LEVELS, SIGMA, HEAT[::-1]), ValueError, "cannot align"),
        ((SIGMA[0, ::-1], SIGMA, HEAT), ValueError, "cannot align"),
        ((["a"], SIGMA, HEAT), TypeError, "x must hold"),
        ((LEVELS, SIGMA.roll(z=1), HEAT), ValueError, "increasing or decreasing"),
    ],
)
def test_errors(arguments, error, message):
    with pytest.raises(error, match=message):
        nb.interp(*arguments, dim="z")
