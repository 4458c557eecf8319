"""Masks, units and time zones are respected, or the input is refused."""

import array
import collections
import datetime as dt
import pickle
import types
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.holders import need
from ..support.processes import run_python

N = 1_700_000_000_000_000_000
NEW_YORK = ZoneInfo("America/New_York")


def _library(name):
    return pytest.fixture(lambda: pytest.importorskip(name))


pd, pl, pa, xr, da = map(_library, ["pandas", "polars", "pyarrow", "xarray", "dask.array"])
u = _library("astropy.units")


@pytest.fixture(params=["astropy", "pint", "unyt"])
def quantity(request):
    library = pytest.importorskip({"astropy": "astropy.units"}.get(request.param, request.param))
    make = library.unyt_array if request.param == "unyt" else library.Quantity
    return lambda values, unit: make(np.array(values, float), unit)


def test_a_drop_in_converts_units_and_bins_refuse_another(quantity):
    metres, edges = quantity([300, 1500], "m"), quantity([1, 2], "km")
    assert nb.digitize(metres, edges).tolist() == nb.searchsorted(edges, metres).tolist() == [0, 1]
    for bins in nb.Bins(edges), pickle.loads(pickle.dumps(nb.Bins(edges))):
        assert bins.index(metres.to("km")).tolist() == bins.index([0.3, 1.5]).tolist() == [0, 1]
        with pytest.raises(TypeError, match="x is in m, but the edges are in km"):
            bins.index(metres)
    assert nb.Bins([1000]).index(metres).tolist() == [0, 1]
    assert nb.Bins(edges) != nb.Bins([1, 2])
    for bins in nb.Bins.from_quantiles(edges, 2), nb.Bins(list(edges)), nb.JointBins([edges]):
        with pytest.raises(TypeError, match="in km"):
            bins.count((metres,) if isinstance(bins, nb.JointBins) else metres)


def test_a_unit_is_the_same_however_it_is_spelt(quantity):
    assert nb.Bins(quantity([1], "J")).index(quantity([2], "N*m")).tolist() == [1]


@pytest.mark.parametrize(
    "name", ["m / s2", "mag(AB)", "1e-17 erg / (s cm2)", "m / (", "m**", "1/0"]
)
def test_a_unit_that_the_library_cannot_parse_is_another_unit(quantity, name):
    stored = nb.Bins(quantity([1], "km")).to_json().replace('"km"', f'"{name}"')
    with pytest.raises(TypeError, match="x is in m, but the edges are in"):
        nb.Bins.from_json(stored).index(quantity([1], "m"))


def test_units_that_do_not_convert_are_an_error(quantity):
    with pytest.raises(Exception, match=r"(?i)convert"):
        nb.histogram(quantity([1, 3], "kg"), quantity([0, 2, 4], "s"))
    with pytest.raises(TypeError, match="more than one unit"):
        nb.Bins([1]).index([quantity([1], "m"), quantity([1], "km")])


def test_a_drop_in_gives_the_units_that_numpy_gives(u):
    x, edges, weights = [300, 1500, 1600] * u.m, [0, 1, 2] * u.km, [1, 2, 3] * u.kg
    calls = [
        lambda xp: xp.histogram(x, edges, weights=weights),
        lambda xp: xp.histogram(x, edges, density=True),
        lambda xp: xp.histogram(x, 2, (0 * u.km, 2 * u.km)),
        lambda xp: xp.histogram2d(x, weights, [edges, 2], density=True),
        lambda xp: [xp.interp(x, edges, weights)],
    ]
    for call in calls:
        for ours, numpys in zip(call(nb), call(np), strict=True):
            assert getattr(ours, "unit", None) == getattr(numpys, "unit", None)
            assert_allclose(np.asarray(ours), np.asarray(numpys))


def test_other_libraries_masks(u):
    from astropy.table import MaskedColumn, QTable
    from astropy.utils.masked import Masked

    mask = [False, True, False]
    for x in (
        Masked([1.0, 3, 3], mask=mask),
        Masked([1.0, 3, 3] * u.m, mask=mask),
        MaskedColumn([1.0, 3, 3], mask=mask, unit="m"),
        np.ma.array([1.0, 3, 3] * u.m, mask=mask),
        [1.0, np.ma.masked, 3],
    ):
        assert nb.Bins([2]).count(x).tolist() == [1, 1]
        assert nb.Bins([2]).index(x).tolist() == [0, None, 1]
    assert nb.Bins([2]).count([np.ma.array([1, 3], mask=[0, 1]), [1, 3]]).tolist() == [2, 1]
    with pytest.raises(TypeError, match='column "a" of x is in m'):
        nb.FeatureBins({"a": [1] * u.km}).index(QTable({"a": [1] * u.m}))


def test_a_mask_inside_dask(da):
    x = da.from_array(np.ma.masked_greater([1, 2, 3, 4, *[1e20] * 4], 5), chunks=3)
    assert nb.Bins.from_quantiles(x, 2).edges.tolist() == [2.5]
    assert nb.Bins([3]).count(da.ones(8), weights=x).compute().tolist() == [10, 0]
    assert (
        nb.Bins([3]).count(da.ones(2), weights=np.ma.array([1, 5], mask=[0, 1])).compute()[0] == 1
    )


def test_nan_and_fill_apply_to_masked_values(numpy_backend):
    x = np.ma.masked_equal([5, -9], -9)
    looked_up = nb.Bins([100]).lookup(x, [1, 2], fill=0)
    assert (looked_up.data.tolist(), looked_up.mask.tolist()) == ([1, 0], [False, True])
    assert nb.Bins([100]).index(x, nan="own").data.tolist() == [0, 2]
    assert nb.Bins([0, 10]).interp(x, [0.0, 1], fill=7).data.tolist() == [0.5, 7]


def test_a_null_rounds_no_integer(pd, pl, pa):
    values = [N - 1, N, None]
    for x in pl.Series(values), pd.Series(values, dtype="Int64"), pa.array(values), values:
        assert nb.Bins([N]).count(x).tolist() == [1, 1]
        assert nb.Bins([0]).count([1, 1, 1], weights=x).tolist() == [0, 2 * N - 1]
        assert nb.Bins.from_quantiles(x, 2).edges.tolist() == [N]
        with pytest.raises(ValueError, match=r"null, but edges\[2\]"):
            nb.Bins(x)
        with pytest.raises(ValueError, match="values must not be masked or null"):
            nb.Bins([0, 1]).lookup([0], x)


NOTHING = {
    "list": lambda n: [None] * n or np.array([], object),
    "objects": lambda n: np.full(n, None),
    "pandas": lambda n: need("pandas").Series([None] * n, dtype=object),
    "pandas text": lambda n: need("pandas").Series([None] * n, dtype="string"),
    "pandas NaT": lambda n: [need("pandas").NaT] * n or np.array([], object),
    "polars": lambda n: need("polars").Series([None] * n),
    "polars text": lambda n: need("polars").Series([None] * n, dtype=str),
    "arrow": lambda n: need("pyarrow").nulls(n),
}


@pytest.mark.parametrize("n", [0, 2])
@pytest.mark.parametrize("kind", NOTHING)
def test_a_column_of_only_none_is_missing_beside_any_edges(kind, n):
    x = NOTHING[kind](n)
    for edges in [1], [dt.timedelta(1)], [dt.datetime(2013, 1, 1, tzinfo=NEW_YORK)]:
        features = nb.FeatureBins({"a": edges, "b": [0]})
        assert nb.Bins(edges).index(x, nan=-1).tolist() == [-1] * n
        assert nb.Bins(edges).count(x).tolist() == [0, 0]
        assert features.index({"a": x, "b": np.ones(n)}, nan=-1).tolist() == [[-1, 1]] * n
        assert nb.digitize(x, edges).tolist() == [1] * n
    if "NaT" not in kind:
        assert nb.Bins([1]).summarize(np.ones(n), x).count.tolist() == [0, 0]


def test_none_is_a_missing_value_in_a_row_but_not_as_the_whole_argument():
    features = nb.FeatureBins({"a": [dt.date(2013, 1, 1)], "b": [0]})
    assert features.index({"a": None, "b": 1}, nan=-1).tolist() == [-1, 1]
    assert nb.JointBins([[0], [0]]).index((None, 1), nan=-1) == -1
    with pytest.raises(TypeError, match="x must hold real numbers"):
        nb.Bins([1]).index(None)


def test_a_float_rounds_no_neighbour(pd, pl, pa):
    columns = {"a": [N - 1], "b": [0.5]}
    for x in pd.DataFrame(columns), pl.DataFrame(columns), pa.table(columns), [[N - 1, 0.5]]:
        assert nb.FeatureBins([[N], [2]]).index(x).tolist() == [[0, 0]]
        assert nb.Bins([N]).index(x).tolist() == nb.digitize(x, [N]).tolist() == [[0, 0]]
    assert nb.Bins([N]).index([np.array([N - 1]), np.array([0.5])]).tolist() == [[0], [0]]


def test_nullable_and_bool_frames(pd):
    frame = pd.DataFrame({"a": [1, None, 3], "b": [True, False, None], "c": [0.5, 2, None]})
    found = nb.Bins([1]).index(frame.convert_dtypes(), nan=-1)
    assert found.tolist() == [[1, 1, 0], [-1, 0, 1], [1, -1, -1]]


def test_zoned_times_compare_as_instants(pd, pl):
    edges = pd.date_range("2013", periods=3, freq="MS", tz=NEW_YORK)
    late = dt.datetime(2013, 1, 31, 22, tzinfo=NEW_YORK)  # February, in UTC.
    columns = [late], pd.Series([late]), pl.Series([late]), pd.Series([late]).dt.tz_convert("UTC")
    for bins in nb.Bins(edges), nb.Bins(list(edges)), pickle.loads(pickle.dumps(nb.Bins(edges))):
        assert [bins.index(x).tolist() for x in columns] == [[1]] * 4
        with pytest.raises(TypeError, match="x has no time zone"):
            bins.index(np.array(["2013-01-31"], "M8[D]"))
    assert (
        nb.Bins(edges) == nb.Bins(edges.tz_convert("Asia/Tokyo")) != nb.Bins(edges.tz_convert(None))
    )
    assert nb.Bins(edges).index(late) == 1


def test_zoned_against_naive_raises_unless_the_zone_is_utc(pd, pl):
    months = np.array(["2013-01", "2013-02"], "M8[M]")
    column = pl.Series([dt.datetime(2013, 1, 31, 22, tzinfo=NEW_YORK)])
    for call in (
        nb.Bins(months).count,
        lambda x: nb.digitize(x, months),
        lambda x: nb.histogram(x, months),
    ):
        with pytest.raises(TypeError, match="time zone America/New_York"):
            call(column)
    assert nb.Bins(months).index(column.dt.convert_time_zone("UTC")).tolist() == [2]
    assert nb.Bins(pd.date_range("2013", periods=3, tz="UTC")).index(months).tolist() == [1, 3]
    with pytest.raises(TypeError, match="mixes times"):
        nb.Bins([dt.datetime(2013, 1, 1), dt.datetime(2014, 1, 1, tzinfo=NEW_YORK)])


def test_lists_of_times(pd):
    bins = nb.Bins([dt.date(2024, 2, 1)])
    x = [dt.date(2024, 1, 31), dt.datetime(2024, 2, 1), None, pd.NaT, np.datetime64("2024-03")]
    assert bins.index(x, nan=-1).tolist() == [0, 1, -1, -1, 1]
    assert bins.index(pd.Series([dt.date(2024, 1, 31), None]), nan=-1).tolist() == [0, -1]
    assert nb.Bins([pd.Timestamp(N + 1)]).index(
        [pd.Timestamp(N), pd.Timestamp(N + 1)]
    ).tolist() == [0, 1]
    assert nb.Bins([dt.timedelta(hours=1)]).index(
        [pd.Timedelta("59min"), dt.timedelta(1)]
    ).tolist() == [0, 1]
    with pytest.raises(ValueError, match="no time unit holds"):
        nb.Bins([pd.Timestamp(N + 1), dt.date(9999, 1, 1)])


def test_weights_and_values_align_by_dimension_name(xr):
    x = xr.DataArray([[0, 0], [5, 5]], dims=("lat", "lon"), coords={"lat": [10, 20]})
    weights, bins = xr.DataArray([1, 100], dims="lat", coords={"lat": [10, 20]}), nb.Bins([1])
    assert (
        bins.count(x, weights=weights).tolist()
        == bins.count(x.T, weights=weights).tolist()
        == [2, 200]
    )
    assert bins.summarize(x, x.T).mean.tolist() == [0, 5]
    assert nb.histogram(x, [0, 1, 9], weights=(x + 1).T)[0].tolist() == [2, 12]
    assert nb.JointBins([[1], [50]]).count((x, weights)).tolist() == [[2, 0], [0, 2]]
    assert nb.FeatureBins([[1], [9]], axis=0).count(x, weights=weights).tolist() == [
        [2, 0],
        [200, 0],
    ]
    only_first = weights.copy(data=[100, 0])
    assert nb.Bins.from_quantiles(x, 4, weights=only_first, outer=True).edges.tolist() == [0, 0]
    with pytest.raises(ValueError, match="dimension 'time'"):
        bins.count(x, weights=weights.rename(lat="time"))
    with pytest.raises(ValueError, match="other coordinates along 'lat'"):
        bins.count(x, weights=weights[::-1])


def test_lazy_xarray_is_computed_once_and_gives_numpy(xr, da):
    computed = []
    lazy = da.arange(8.0, chunks=2).map_blocks(lambda c: computed.append(1) or c, meta=np.empty(0))
    x, bins = xr.DataArray(lazy, dims="t"), nb.Bins([2, 5])
    for call in (
        bins.index,
        bins.count,
        lambda x: bins.summarize(x, x).max,
        lambda x: nb.histogram(x, 3)[0],
        lambda x: bins.index(x, out=np.empty(8, int)),
        lambda x: bins.count(np.ones(8), weights=x),
    ):
        computed.clear()
        found = call(x)
        assert (type(found), len(computed)) == (np.ndarray, 4)
        assert_array_equal(found, call(np.arange(8.0)))


def test_what_cannot_be_read_is_refused_by_methods_and_handed_on_by_drop_ins(pd, pl, pa):
    prices = pl.DataFrame({"n": [1], "price": [Decimal("1.5")]})
    for frame in prices, prices.to_arrow(), prices.to_pandas():
        with pytest.raises(TypeError, match=r'column "price" of x is Decimal.*cast it'):
            nb.FeatureBins([[0], [1]]).index(frame)
        assert nb.FeatureBins({"n": [0]}).index(frame).tolist() == [[1]]
    ordered = pd.Series(pd.Categorical([1, 9], [9, 1], ordered=True))
    jagged, periods = pa.array([[1], [2, 3]]), pd.period_range("2013", periods=2, freq="M")
    for column in (
        ordered,
        pa.array(ordered),
        jagged,
        periods,
        pa.array(periods.array),
        prices.lazy(),
    ):
        for argument, call in ("x", nb.Bins([1]).index), ("edges", nb.Bins):
            with pytest.raises(TypeError, match=f"^{argument} is .*cannot be binned"):
                call(column)
    assert nb.searchsorted(pd.Series(pd.Categorical([9, 1], [9, 1], ordered=True)), 1) == 1
    assert nb.searchsorted([1, 2], prices["price"]).tolist() == [1]


def test_an_unknown_type_that_means_more_than_its_numbers_is_refused():
    for sign in "mask", "unit", "units", "tz", "ordered":
        subclass = type("Odd", (np.ndarray,), {sign: "something"})
        container = type("Odd", (), {sign: "something", "__array__": lambda *_, **__: np.ones(2)})
        for x in np.ones(2).view(subclass), container():
            calls = {
                "x": lambda x: nb.Bins([1]).index(x),
                "edges": nb.Bins,
                "weights": lambda x: nb.Bins([1]).count([1, 2], weights=x),
                "values": lambda x: nb.Bins([1]).lookup([1], x),
                "sample": lambda x: nb.Bins.from_quantiles(x, 2),
            }
            for argument, call in calls.items():
                with pytest.raises(TypeError, match=f"^{argument} is a Odd with .*'{sign}'"):
                    call(x)
            assert nb.digitize(x, [0]).tolist() == [1, 1]


def test_whatever_is_only_its_numbers_still_works(pd, pl):
    subclass = type("Plain", (np.ndarray,), {"unit": None})
    wrapper = type("Wrapper", (), {"__array__": lambda *_, **__: np.array([0, 2])})
    for x in (
        *(
            array.array("h", [0, 2]),
            memoryview(np.float32([0, 2])),
            bytearray([0, 2]),
            range(0, 3, 2),
        ),
        *(collections.deque([0, 2]), np.array([0, 2]).view(subclass), wrapper(), pd.Index([0, 2])),
        *(
            pd.Series([0, 2], dtype="category"),
            pd.Series([0, 2], dtype="Sparse[int]"),
            pd.array([0, 2]),
        ),
        pd.Series([0, 2]).array,
    ):
        assert nb.Bins([1]).index(x).tolist() == [0, 1]
    assert nb.Bins([1]).index(
        pl.Series([[0, 2], None], dtype=pl.Array(pl.Int8, 2)), nan=-1
    ).tolist() == [[0, 1], [-1, -1]]
    assert nb.FeatureBins(pd.DataFrame([[0, 1], [5, 6]])) == nb.FeatureBins([[0, 1], [5, 6]])


def test_a_library_that_lacks_part_of_the_standard_is_told_what():
    """As sparse and MLX do. This is array-api-strict, with those parts taken away."""
    xp = types.ModuleType("partial")
    vars(xp).update(vars(need("array_api_strict")), __name__="partial")
    del xp.searchsorted
    x = type("Array", (), {"__array_namespace__": lambda self: xp, "__dlpack__": None})()
    for call in nb.Bins, nb.Bins([1]).index, lambda x: nb.digitize(x, [1]):
        with pytest.raises(TypeError, match=r"of partial .* lacks.* searchsorted, array.device"):
            call(x)


def test_a_blocked_import_is_a_library_that_is_not_there():
    need("array_api_strict")
    code = """
        import sys
        blocked = "jax torch cupy dask dask.array pandas polars xarray sparse ndonnx"
        sys.modules.update(dict.fromkeys(blocked.split()))
        import array, array_api_strict as xp, numpy as np, nubin_xp as nb
        for x in [0.0, 2], array.array("d", [0, 2]), np.ma.array([0.0, 2]), xp.asarray([0.0, 2]):
            bins = nb.Bins.from_quantiles(x, 2)
            print(int(bins.index(x)[1]), int(bins.summarize(x, x).sum[1]))
            print(int(nb.digitize(x, x)[1]))
    """
    assert run_python(code).split() == ["1", "2", "2"] * 4


def test_polars_needs_no_other_package(pl):
    code = """
        import sys
        sys.modules.update(pyarrow=None, pandas=None, narwhals=None)
        import polars as pl, nubin_xp as nb
        print(nb.Bins([1]).label(pl.Series([0, None, 2]), ["low", "high"]).to_list())
    """
    assert run_python(code) == "['low', None, 'high']"
