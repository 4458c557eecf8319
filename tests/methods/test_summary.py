"""summarize and Summary, against Fractions and SciPy."""

import math
import operator
import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import oracle
from ..support.backends import where

BINS = nb.Bins([1, 4, 10, 11])
FIELDS = "count", "weight", "weight2", "sum", "mean", "var", "std", "min", "max"


def by_fractions(x, values, weights=None):
    slots = oracle.index(x, BINS.edges, nan=-1).ravel()
    weights = oracle.exact(np.broadcast_to(1 if weights is None else weights, np.shape(x)))
    rows = []
    for slot in range(BINS.n_slots):
        own = [
            (v, w)
            for s, v, w in zip(slots, oracle.exact(values), weights, strict=True)
            if s == slot and v is not None
        ]
        total, weighted = sum(w for _, w in own), sum(v * w for v, w in own)
        mean = Fraction(weighted, total) if total else math.nan
        var = Fraction(sum(w * (v - mean) ** 2 for v, w in own), total) if total else math.nan
        ends = [f((v for v, _ in own), default=math.nan) for f in (min, max)]
        rows.append(
            [
                len(own),
                total,
                sum(w * w for _, w in own),
                weighted,
                mean,
                var,
                math.sqrt(var),
                *ends,
            ]
        )
    return dict(zip(FIELDS, np.array(rows, float).T, strict=True))


def check(summary, expected, rtol=1e-12, host=np.asarray):
    for field in FIELDS:
        wanted = expected[field] if isinstance(expected, dict) else getattr(expected, field)
        assert_allclose(host(getattr(summary, field)), wanted, rtol, err_msg=field)


def gappy(rng, size, offset=0.0, dtype="float64"):
    x, values = (
        rng.uniform(0, 10, size).astype(dtype),
        (offset + rng.lognormal(size=size)).astype(dtype),
    )
    x[rng.random(size) < 0.05], values[rng.random(size) < 0.05] = np.nan, np.nan
    return x, values, rng.uniform(0, 3, size).astype(dtype)


@pytest.mark.parametrize(
    ("is_weighted", "offset"), [(True, 0), (True, -1e4), (False, 1e15), (True, 1e15)]
)
def test_every_field_is_accurate_whatever_the_offset(every_backend, is_weighted, offset, rng):
    dtype = "float64" if every_backend.has("float64") else "float32"
    x, values, weights = gappy(
        rng, 400, offset if dtype == "float64" else offset**0.3 if offset > 0 else offset, dtype
    )
    weights = weights if is_weighted else None

    def fields(x, values, *weights):
        summary = BINS.summarize(x, values, weights=weights[0] if weights else None)
        assert summary.count.dtype == BINS.count(x).dtype
        return [getattr(summary, name) for name in FIELDS]

    arrays = [every_backend.array(each) for each in (x, values, weights) if each is not None]
    found = (every_backend.jit(fields))(*arrays)
    expected, rtol = by_fractions(x, values, weights), 1e-12 if dtype == "float64" else 1e-4
    for name, field in zip(FIELDS, found, strict=True):
        assert_allclose(every_backend.host(field), expected[name], rtol, err_msg=name)


@where(lambda backend: backend.has("float64"))
def test_the_traps(backend):
    def summary(values):
        return nb.Bins([5]).summarize(
            backend.array([0.0] * len(values)), backend.array(values, "float64")
        )

    assert backend.host(summary(1e9 + np.array([1, 2, 3])).var)[0] == pytest.approx(2 / 3, 1e-15)
    with_nan = summary([2, np.nan])
    assert [backend.host(f)[0] for f in (with_nan.count, with_nan.min, with_nan.max)] == [1, 2, 2]
    assert_array_equal(backend.host(summary([-3, -2]).max), [-2, np.nan])
    assert_array_equal(backend.host(summary([0.1] * 99).var), [0, np.nan])
    infinite = summary([1, np.inf, 2])
    assert_array_equal(
        [backend.host(getattr(infinite, f))[0] for f in FIELDS[3:]],
        [np.inf, np.inf, np.nan, np.nan, 1, np.inf],
    )


def test_an_outlier_that_comes_first_spoils_nothing(numpy_backend, rng):
    values = np.append(1e8, rng.normal(size=8000))
    for weights in (
        None,
        np.append(1e-30, rng.random(8000)),
        np.append(0, 1.005 ** np.arange(8000)),
    ):
        x = np.zeros(values.size)
        check(BINS.summarize(x, values, weights=weights), by_fractions(x, values, weights), 1e-10)


def test_zero_and_negative_weights(numpy_backend):
    x, values, weights = [0, 0, 2, 2, 2, 5, 5], [1.0, 2, 3, 4, 9, 1, 3], [0, 0, 2, -2, 1, 1, -1]
    whole = BINS.summarize(x, values, weights=weights)
    parts = sum(
        BINS.summarize(x[i : i + 2], values[i : i + 2], weights=weights[i : i + 2])
        for i in (0, 2, 4, 6)
    )
    for summary in whole, parts:
        assert_array_equal(summary.mean[:3], [np.nan, 7, np.nan])
        assert (summary.count[0], summary.max[0], summary.sum[2], summary.var[1]) == (2, 2, -2, 18)


def test_weights_of_both_signs_can_make_the_variance_negative(every_backend):
    def moments(x, values, weights, rows):
        whole = BINS.summarize(x, values, weights=weights)
        parts = sum(
            BINS.summarize(x[:1], values[i : i + 1], weights=weights[i : i + 1]) for i in (0, 1)
        )
        repeats = BINS.summarize(x, rows, weights=weights, axis=1)
        return whole.var[:1], parts.var[:1], repeats.var[2, :1], whole.std[:1]

    arrays = [
        every_backend.array(each, "float32") for each in ([0, 0], [1, 9], [3, -1], [[1, 9]] * 3)
    ]
    found = every_backend.jit(moments)(*arrays)
    assert_allclose(
        list(map(every_backend.host, found)), [[-48], [-48], [-48], [np.nan]], rtol=1e-6
    )


@where(lambda backend: backend.library in ("numpy", "array_api_strict"))
def test_rounding_never_makes_the_variance_negative(backend, rng):
    """Each row is constant, but for two outliers that weigh nothing."""
    dtype = "float64" if backend.has("float64") else "float32"
    values = np.repeat(rng.lognormal(0, 9, (300, 1)), 40, axis=1).astype(dtype)
    weights = rng.lognormal(0, 3, values.shape).astype(dtype)
    values[:, :2], weights[:, :2] = values[:, :2] * [0.3, 7], 0
    values, weights = backend.array(values), backend.array(weights)
    for x in backend.array([0.0] * 40), backend.xp.zeros_like(values):
        summary = BINS.summarize(x, values, weights=weights, axis=1)
        for each in summary, summary + summary:
            spread = backend.host(each.std)[:, 0] / backend.host(values)[:, -1]
            assert np.all(spread < np.finfo(dtype).eps * 100)


def test_it_agrees_with_scipy(rng):
    stats = pytest.importorskip("scipy.stats")
    x, y, values = rng.uniform(0, 12, (3, 400_000))
    one, two = BINS.summarize(x, values), nb.JointBins([BINS, BINS]).summarize((x, y), values)
    for field in "count", "sum", "mean", "std", "min", "max":
        assert_allclose(
            getattr(one, field)[1:-1],
            stats.binned_statistic(x, values, field, BINS.edges)[0],
            1e-10,
        )
        theirs = stats.binned_statistic_2d(x, y, values, field, [BINS.edges] * 2)[0]
        assert_allclose(getattr(two, field)[1:-1, 1:-1], theirs, 1e-10)


@pytest.mark.parametrize("axis", [0, 1, ()])
def test_along_an_axis_and_for_features(backend, axis, rng):
    x, values = rng.uniform(0, 12, (6, 2)).astype("f4"), rng.integers(0, 9, (6, 1)).astype("i2")
    found = backend.run(lambda x: BINS.summarize(x, values, axis=axis).sum, backend.array(x))
    assert_array_equal(found, BINS.count(x, weights=values, axis=axis))
    features = nb.FeatureBins([[3], [2, 9]])
    found = backend.run(lambda x: features.summarize(x, weights=values).weight2, backend.array(x))
    assert_array_equal(found, features.count(x, weights=values**2))


def test_masked_values_and_weights_are_left_out(numpy_backend):
    x, values, weights = (np.ma.array([0.0, 0, 0, 0.5], mask=np.arange(4) == i) for i in range(3))
    summary = BINS.summarize(x, values, weights=weights)
    assert (summary.count[0], summary.mean[0], summary.weight[0]) == (1, 0.5, 0.5)


@pytest.mark.parametrize("n_edges", [4, 3000])
def test_the_bits_do_not_depend_on_the_threads(native_backend, n_edges, rng):
    x, values, weights = gappy(rng, 1_200_000, 1e6)
    bins, found = nb.Bins(np.linspace(0, 10, n_edges)), set()
    for threads in 1, 2, 5:
        with nb.config(threads=threads):
            summary = bins.summarize(x, values, weights=weights)
        found.add(b"".join(getattr(summary, name).tobytes() for name in FIELDS))
    assert len(found) == 1
    with nb.config(engine="search"):
        check(summary, bins.summarize(x, values, weights=weights), 1e-10)


def test_a_stream_adds_up_to_the_whole(backend, rng):
    x, values, weights = gappy(rng, 60, 1e3, "float32")
    weights[:9] = 1
    cuts = [slice(0, 9), slice(9, 9), slice(9, 60)]
    parts = [
        BINS.summarize(
            backend.array(x[cut]), values[cut], weights=weights[cut] if cut.start else None
        )
        for cut in cuts
    ]
    check(
        sum(parts),
        by_fractions(x, values, weights),
        1e-12 if backend.has("float64") else 1e-3,
        backend.host,
    )


def test_only_the_wanted_fields_are_there():
    summary = BINS.summarize([2], [3.0], which=["mean", "count"])
    assert (summary.mean[1], summary.count[1]) == (3, 1)
    with pytest.raises(AttributeError, match="no var, since which left it out"):
        summary.var  # noqa: B018
    with pytest.raises(AttributeError, match="no mean, since it was given no values"):
        BINS.summarize([2]).mean  # noqa: B018
    assert BINS.summarize([2, 2], which="weight2").weight2.tolist() == [0, 2, 0, 0, 0]
    assert not hasattr(summary + BINS.summarize([2], [3.0]), "var")


def test_it_is_immutable_and_picklable():
    summary = BINS.summarize([2, 3], [3.0, 5])
    summary.count[1] = summary.sum[1] = 99
    with pytest.raises(AttributeError):
        summary.count = 0
    check(pickle.loads(pickle.dumps(summary)), by_fractions([2, 3], [3.0, 5]))


def test_gradients_reach_values_and_weights():
    torch = pytest.importorskip("torch")
    x, inputs = (
        torch.tensor([0.0, 0, 0, 5, 5, torch.nan]),
        (torch.rand(2, 6, dtype=torch.float64) + 1).requires_grad_(),
    )

    def moments(inputs):
        summary = nb.Bins([1]).summarize(x, inputs[0], weights=inputs[1])
        return summary.mean, summary.var, summary.max

    assert torch.autograd.gradcheck(moments, inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BINS.summarize([1], which="mean"), "'mean', which needs values"),
        (lambda: BINS.summarize([1], [1], which=["median"]), "'median', which is none of"),
        (lambda: BINS.summarize([1, 2, 3], [1, 2]), "values of shape"),
        (lambda: BINS.summarize([1]) + nb.Bins([1, 4, 10, 12]).summarize([1]), "different bins"),
        (lambda: BINS.summarize([1]) + BINS.summarize([1], [1]), "one without any"),
        (lambda: BINS.summarize([[1]], axis=1) + BINS.summarize([1]), "shapes"),
        (lambda: BINS.summarize([[1]], axis=1).to_uhi(), "axis kept"),
        (lambda: nb.Bins([1, 2], closed="right").summarize([1]).to_uhi(), "closed='left'"),
        (lambda: nb.Bins([1, 2**53 + 1]).summarize([1]).to_uhi(), "float64 holds exactly"),
        (lambda: nb.FeatureBins([[1, 2]]).summarize([1]).to_uhi(), "not FeatureBins"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("n_axes", [1, 2])
@pytest.mark.parametrize("storage", ["Weight", "Mean", "WeightedMean"])
def test_boost_histogram_and_hist_load_it_as_they_would_fill_it(n_axes, storage, rng):
    bh, hist = pytest.importorskip("boost_histogram"), pytest.importorskip("hist")
    *x, values, weights = rng.uniform(0, 10.5, (n_axes + 2, 900))
    options = {"sample": values} if "Mean" in storage else {}
    options |= {"weight": weights} if "Weight" in storage else {}
    theirs = bh.Histogram(
        *[bh.axis.Variable(BINS.edges)] * n_axes, storage=getattr(bh.storage, storage)()
    )
    theirs.fill(*x, **options)
    bins, data = (BINS, x[0]) if n_axes == 1 else (nb.JointBins([BINS] * 2), tuple(x))
    record = bins.summarize(data, options.get("sample"), weights=options.get("weight")).to_uhi()
    for ours in bh.Histogram(record), hist.Hist(record):
        assert ours.storage_type is theirs.storage_type
        assert_array_equal(ours.axes[0].edges, BINS.edges)
        # It turns the variance of an empty weighted mean into NaN, as it does for its own.
        for name in theirs.view().dtype.names:
            found = np.nan_to_num(ours.view(flow=True)[name])
            assert_allclose(found, theirs.view(flow=True)[name], 1e-10, 1e-12, err_msg=name)


@pytest.mark.parametrize("which", ["count", "sum", "mean", "max", ["min", "var"]])
def test_fewer_fields_change_no_field_and_no_export(numpy_backend, which, rng):
    bins, (x, values) = nb.Bins([0.2, 0.5, 0.9]), rng.random((2, 300))
    whole, part = bins.summarize(x, values + 1e6), bins.summarize(x, values + 1e6, which=which)
    part, whole = pickle.loads(pickle.dumps(part)) + whole, whole + whole
    for name in np.atleast_1d(which):
        assert_allclose(getattr(part, name), getattr(whole, name), rtol=1e-9)
    for name in "values", "variances":
        assert_allclose(*(each.to_uhi()["storage"][name] for each in (part, whole)), rtol=1e-9)


def test_32_bit_sums_do_not_drift(rng):
    jax = pytest.importorskip("jax")
    values = (1000 + rng.standard_normal(3_000_001)).astype(np.float32)
    bins, exact = nb.Bins([0]), values.astype(np.float64)

    def totals(v):
        summary = bins.summarize(v, v)
        return summary.sum[1], bins.count(v, weights=v)[1], summary.var[1]

    with jax.enable_x64(False):
        found = np.array(jax.jit(totals)(values))
    assert_allclose(found, [exact.sum(), exact.sum(), exact.var()], rtol=1e-6)


@where(lambda backend: backend.library == "jax" and backend.engine != "search")
def test_it_leaves_jit_and_is_carried_through_scan(every_backend, rng):
    jax, (x, values, weights) = pytest.importorskip("jax"), gappy(rng, (5, 40), 3, "float32")

    def summarize(x, values, weights):
        return nb.Bins(BINS.edges).summarize(x, values, weights=weights)

    @jax.jit
    def total(start, batches):
        return jax.lax.scan(lambda s, batch: (s + summarize(*batch), None), start, batches)[0]

    first = jax.jit(summarize)(x[0], values[0], weights[0])
    loaded = pickle.loads(pickle.dumps(first))
    assert jax.tree.structure(loaded) == jax.tree.structure(first)
    expected = BINS.summarize(x, values, weights=weights)
    for found in (
        total(loaded, (x[1:], values[1:], weights[1:])),
        total(jax.tree.map(jax.numpy.zeros_like, first), (x, values, weights)),
    ):
        assert found.bins == BINS
        check(jax.device_get(found), expected, 1e-5)
    by_row = jax.jit(jax.vmap(summarize))(x, values, weights)
    assert_allclose(by_row.sum, BINS.summarize(x, values, weights=weights, axis=1).sum, 1e-5)


def test_a_pytree_keeps_its_labels_and_refuses_a_count_that_wraps():
    jax, xr = pytest.importorskip("jax"), pytest.importorskip("xarray")
    x = xr.DataArray([[0.0, 0], [5, 0]], {"day": [3, 4]}, ("day", "cell"), "x")
    one, two = (BINS.summarize(x, dim="cell") for _ in range(2))
    assert jax.tree.map(np.add, one, two).count.sel(day=4).values.tolist() == [2, 0, 2, 0, 0]
    with jax.enable_x64(False):
        huge = jax.tree.map(lambda count: count * 2**30, BINS.summarize(jax.numpy.zeros(1)))
        for add in operator.add, jax.jit(operator.add):
            with pytest.raises((ValueError, RuntimeError), match="a total does not fit int32"):
                add(huge, huge).count.block_until_ready()
