"""Labelled results: `dim=` for xarray, and a summary's bins and columns."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.holders import need, quantity, zoned
from ..support.processes import ROOT

xr, pd, pl = map(pytest.importorskip, ["xarray", "pandas", "polars"])
BINS = nb.Bins([1, 4, 10])


@pytest.fixture
def ocean(rng):
    shape, dims = (4, 5, 30), ("time", "depth", "cell")
    temperature = np.where(rng.random(shape) < 0.1, np.nan, rng.uniform(0, 12, shape))
    return xr.Dataset(
        {
            "temperature": (dims, temperature, {"long_name": "not of the counts"}),
            "salt": (dims[::-1], rng.uniform(33, 36, shape[::-1])),
            "volume": (dims[1:], rng.random(shape[1:])),
        },
        {
            "time": ("time", [3, 5, 8, 9], {"units": "years"}),
            "season": ("time", list("abcd")),
            "depth": range(5),
        },
    )


def test_a_chunked_census_is_lazy_and_equals_that_of_xhistogram_and_flox(ocean):
    dask, lazy = need("dask"), ocean.chunk(time=3, cell=11)
    joint, dims = nb.JointBins([BINS, [33, 34.5, 36]]), ["depth", "cell"]
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("it computed")):
        census = joint.count(lazy[["temperature", "salt"]], weights=lazy.volume, dim=dims)
        mean = BINS.summarize(lazy.temperature, lazy.salt, dim=dims).mean
    assert census.dims == ("time", "temperature_bin", "salt_bin")
    assert (census.attrs, census.time.attrs) == ({}, {"units": "years"})
    assert (census.season.values.tolist(), "depth" in census.coords) == (list("abcd"), False)
    assert census.temperature_lower.values.tolist() == [-np.inf, 1, 4, 10]
    assert census.salt_upper.values.tolist() == [33, 34.5, 36, np.inf]
    edges = [axis.edges for axis in joint.axes]
    theirs = need("xhistogram.xarray").histogram(
        ocean.temperature, ocean.salt, bins=edges, weights=ocean.volume, dim=dims
    )
    assert_allclose(census[:, 1:-1, 1:-1], theirs)
    groups = pd.IntervalIndex.from_breaks(edges[0], closed="left")
    theirs = need("flox.xarray").xarray_reduce(
        ocean.salt, ocean.temperature, func="mean", expected_groups=groups, dim=dims
    )
    assert_allclose(mean[:, 1:-1], theirs.transpose("time", ...))


def test_dimensions_broadcast_by_name(ocean):
    x, salt = ocean.temperature.isel(time=0, drop=True), ocean.salt
    plain = x.values, salt.T.values
    found = BINS.quantile(x, salt, [0.1, 0.5], dim=("cell", "depth"))
    assert (found.dims, found["quantile"].values.tolist()) == (
        ("quantile", "time", "temperature_bin"),
        [0.1, 0.5],
    )
    assert_array_equal(found, BINS.quantile(*plain, [0.1, 0.5], axis=(1, 2)))
    assert_array_equal(BINS.quantile(x, salt.chunk(), 0.5, dim=...), BINS.quantile(*plain, 0.5))
    by_depth = BINS.count(x.rename(None), weights=salt, dim=["time", "cell"], nan="own")
    assert (by_depth.dims, np.isnan(by_depth.x_lower[-1])) == (("depth", "x_bin"), True)
    assert_allclose(by_depth, BINS.count(plain[0], weights=plain[1], axis=(0, 2), nan="own"))
    assert_array_equal(BINS.count(x, weights=2, dim=...), 2 * BINS.count(x))
    assert type(BINS.count(x.chunk())) is np.ndarray


def test_units_and_zones_are_respected_under_labels():
    km = xr.DataArray(quantity("pint", np.array([2.0]), "km"), dims="row", name="depth")
    assert nb.Bins(km).count(km, dim="row").depth_lower.attrs == {"units": "km"}
    with pytest.raises(TypeError, match="edges are in m"):
        nb.Bins(quantity("pint", np.ones(1), "m")).count(km, dim="row")
    times = np.array(["2024-01-01", "2024-01-03"], "M8[s]")
    tokyo = xr.Dataset(coords={"t": pd.DatetimeIndex(zoned(times, "Asia/Tokyo"))}).t
    assert nb.Bins(zoned(times[1:], "UTC")).count(tokyo, dim="t").values.tolist() == [1, 1]
    with pytest.raises(TypeError, match="time zone"):
        nb.Bins(times).count(tokyo, dim="t")


def test_bad_dimensions_are_refused(ocean):
    x = ocean.temperature
    for options, error, cause in [
        ({"dim": "level"}, ValueError, "dim names 'level'"),
        ({"dim": "cell", "axis": 0}, ValueError, "axis and dim"),
        ({"dim": ..., "add_to": np.zeros(4, int)}, ValueError, "add_to and dim"),
        ({"dim": ..., "weights": np.ones(30)}, TypeError, "weights must be a DataArray"),
        ({"dim": ..., "weights": ocean.volume[::-1]}, ValueError, "align"),
    ]:
        with pytest.raises(error, match=cause):
            BINS.count(x, **options)


def test_labelled_summaries_add_up_and_are_stored(ocean):
    def summary(part):
        return BINS.summarize(
            part.temperature, part.salt, weights=part.volume, dim=["depth", "cell"]
        )

    total = pickle.loads(pickle.dumps(sum(summary(ocean.isel(depth=[i])) for i in range(5))))
    xr.testing.assert_allclose(total.std, summary(ocean).std)
    assert list(total.to_dict())[:4] == ["time", "temperature_lower", "temperature_upper", "count"]
    assert total.to_dict()["time"].tolist() == np.repeat([3, 5, 8, 9], 4).tolist()
    with pytest.raises(ValueError, match="other dimensions or coordinates"):
        total + summary(ocean.assign_coords(time=range(4)))


@pytest.mark.parametrize("bins", [BINS, nb.JointBins([BINS]), nb.FeatureBins({"a": [1]})], ids=repr)
def test_a_summary_knows_its_bins(bins):
    stored = pickle.loads(pickle.dumps(bins.summarize([[2]]))).bins
    assert (type(stored), stored) == (type(bins), bins)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_to_dict_has_a_row_for_each_slot(library):
    def rows(summary):
        frame = library.DataFrame(summary.to_dict())
        return [
            list(frame.columns),
            *zip(*(frame[name].to_list() for name in frame.columns), strict=True),
        ]

    def counts(bins, x, **options):
        return rows(bins.summarize(x, which="count", **options))

    inf, one = np.inf, nb.Bins([1])
    assert counts(one, [[0, 0], [0, 5]], axis=1)[::4] == [
        ["axis0", "lower", "upper", "count"],
        (1, 1, inf, 1),
    ]
    assert counts(nb.JointBins([one, [7]]), [[0, 9]])[:3:2] == [
        ["x0_lower", "x0_upper", "x1_lower", "x1_upper", "count"],
        (-inf, 1, 7, inf, 1),
    ]
    assert counts(nb.FeatureBins({"a": [], "b": [1]}), [[0, 5]])[1:] == [
        ("a", -inf, inf, 1),
        ("b", -inf, 1, 0),
        ("b", 1, inf, 1),
    ]
    assert_array_equal(counts(one, [np.nan], nan="own")[-1], [np.nan, np.nan, 1])
    assert counts(nb.Bins([2**53 + 1]), [0])[1] == (-inf, 2**53 + 1, 1)
    hours = np.array(["2024-01-01T06"], "M8[h]")
    assert counts(nb.Bins(hours), hours)[2][::2] == (pd.Timestamp("2024-01-01T06"), 1)
    lazy = need("dask.array").arange(4.0, chunks=3)
    assert rows(one.summarize(lazy, lazy, which="mean"))[1:] == [(-inf, 1, 0), (1, inf, 2)]


def test_a_summary_of_format_3():
    stored = pickle.loads((ROOT / "tests" / "stored" / "format3-summary.pickle").read_bytes())
    assert (stored.bins, stored.mean.dims) == (nb.Bins([1]), ("day", "depth_bin"))
    assert_array_equal(stored.mean.sel(day=[4, 3]), [[9, 5, np.nan], [1, 3, 2]])
    metres = quantity("pint", np.ones((2, 1)), "m")
    with pytest.raises(TypeError, match="in km and in m"):
        stored + stored.bins.summarize(np.ones((2, 1)), metres, axis=1, nan="own")
