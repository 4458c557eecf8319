"""Counts and summaries where x, values and weights broadcast; the missing slot; and add_to."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.backends import where
from ..support.holders import Stream, chunked, need
from ..support.internals import count, reductions, statistics

BINS = nb.Bins([1, 4, 10])
FIELDS = "count", "weight", "weight2", "sum", "mean", "var", "min", "max"
SHAPE = 11, 3, 150


def gappy(rng, shape):
    return np.where(rng.random(shape) < 0.1, np.nan, rng.integers(0, 12, shape))


def is_native_numpy(every_backend):
    return (every_backend.library, every_backend.engine) == ("numpy", "native")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("x_shape", [(150,), (3, 150), (11, 1, 150), (11, 1, 1), ()])
def test_a_small_x_gives_what_its_copies_give(x_shape, order, rng):
    x, values = gappy(rng, x_shape), np.asarray(gappy(rng, SHAPE) + 1e9, order=order)
    weights, copies = (
        np.asarray(rng.integers(-2, 9, SHAPE), order=order),
        np.broadcast_to(x, SHAPE).copy(),
    )
    for axis, nan, engine in itertools.product(
        [None, -1, 0, (1, 2), (0, 2)], [None, "own"], ["native", "portable"]
    ):
        options = {"axis": axis, "nan": nan}
        with nb.config(engine=engine):
            for own in weights, weights.astype("f2"), weights.astype("u8"), weights > 3:
                found = BINS.count(x, weights=own, **options)
                assert_array_equal(found, BINS.count(copies, weights=own, **options), strict=True)
            for v, w in (values, None), (values, weights[:, :1] + 3), (None, weights):
                found, expected = (BINS.summarize(e, v, weights=w, **options) for e in (x, copies))
                for name in FIELDS[: 3 if v is None else None]:
                    assert_allclose(getattr(found, name), getattr(expected, name), 1e-10, 1e-12)


@where(lambda backend: str(backend) in ("numpy-portable", "numpy-auto", "torch-auto"))
@pytest.mark.parametrize("x_shape", [(150,), (3, 150), (11, 1, 150), SHAPE])
def test_small_blocks_give_what_one_block_gives(backend, x_shape, rng, monkeypatch):
    x, values, weights = gappy(rng, x_shape), gappy(rng, SHAPE), rng.integers(1, 9, (3, 1))
    x, values, weights = (backend.array(each, "float32") for each in (x, values, weights))

    def results(axis):
        summary = BINS.summarize(x, values, weights=weights, axis=axis)
        found = [getattr(summary, name) for name in FIELDS]
        found.append(BINS.count(x, weights=backend.xp.ones_like(values), axis=axis))
        if backend.engine == "auto":
            found.extend(BINS.quantile(x, values, [0.9, 0.1, 0.5], axis=axis))
        return np.stack([backend.host(each) for each in found])

    axes = [None, (1, 2), (0, 2), 2]
    expected = list(map(results, axes))
    for name, size in {
        "HELD": 800,
        "READ": 900,
        "RECORD_BYTES": 5000,
        "PRIVATE_RECORDS": 9,
    }.items():
        monkeypatch.setattr(reductions, f"_MOST_{name}", size)
    monkeypatch.setattr(reductions, "_MOST_QUANTILES", 30)
    monkeypatch.setattr(reductions, "_MOST_RANKS", 2)
    monkeypatch.setattr(statistics, "_BLOCK_TOTALS", 9)
    for module in count, statistics:
        monkeypatch.setattr(module, "choose_block_size", lambda *_: 100)
    for axis, whole in zip(axes, expected, strict=True):
        assert_allclose(results(axis), whole, rtol=1e-12 if backend.has("float64") else 1e-4)


@where(is_native_numpy)
@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u1"])
def test_a_repeat_has_the_same_bits_among_any_others(every_backend, dtype, rng):
    x, stack = gappy(rng, 333), (200 * rng.random((19, 333))).astype(dtype)

    def totals(stack):
        summary = BINS.summarize(x, stack, weights=stack, axis=1)
        plain = BINS.summarize(x, stack, axis=1, which="var").var
        return np.hstack([BINS.count(x, weights=stack, axis=1), summary.var, summary.max, plain])

    whole = totals(stack)
    for layer, found in zip(stack, whole, strict=True):
        assert_allclose(found, totals(layer[None])[0], rtol=1e-11)
    assert_array_equal(totals(np.asfortranarray(stack)), whole)
    assert_array_equal(totals(stack[:2:-2]), whole[:2:-2])


@where(is_native_numpy)
@pytest.mark.parametrize("first", [1e9, 1e9 + 40, 0, np.nan, 1e140])
@pytest.mark.parametrize("first_weight", [None, 0, 1e-30])
def test_a_far_first_value_costs_a_repeat_no_digits(every_backend, first, first_weight, rng):
    stack = 1e9 + rng.normal(size=(3, 4000))
    stack[1, 0], stack[2] = first, 0.1
    weights = None if first_weight is None else np.append(first_weight, np.ones(3999))
    found = BINS.summarize(np.full(4000, 2), stack, weights=weights, axis=1).var[:, 1]
    for layer, variance in zip(stack, found, strict=True):
        pairs = zip(layer, np.ones(4000) if weights is None else weights, strict=True)
        pairs = [(Fraction(v), Fraction(w)) for v, w in pairs if v == v]
        total, powers = sum(w for _, w in pairs), [sum(w * v**p for v, w in pairs) for p in (1, 2)]
        assert_allclose(variance, float(powers[1] / total - (powers[0] / total) ** 2), rtol=1e-12)


def test_many_weights_and_a_stack_of_images_on_every_library(backend, rng):
    x, stack = gappy(rng, (6, 7)).astype("f4"), rng.integers(0, 99, (9, 6, 7)).astype("f4")
    slots = BINS.index(x, nan="own").ravel()
    sums = np.array([np.bincount(slots, frame.ravel(), 5) for frame in stack])

    def both(x, stack):
        summary = BINS.summarize(x, stack, axis=(1, 2), which="mean", nan="own")
        return BINS.count(x, weights=stack, axis=(1, 2)), summary.mean

    found = np.hstack(list(map(backend.host, backend.jit(both)(*map(backend.array, (x, stack))))))
    assert_allclose(found, np.hstack([sums[:, :4], sums / np.bincount(slots)]), rtol=1e-6)


def test_each_x_is_binned_once_and_threads_change_no_bit(rng, monkeypatch):
    sizes, positions = [], reductions._bin_once
    monkeypatch.setattr(
        reductions, "_bin_once", lambda *a: sizes.append(positions(*a).size) or positions(*a)
    )
    x, weights, results = rng.uniform(0, 12, 10_000), rng.random((50, 10_000)), []
    for threads in 1, 3:
        with nb.config(threads=threads):
            results.append(
                [BINS.count(x, weights=weights, axis=1), BINS.summarize(x, weights, axis=1).var]
            )
    assert sizes == [10_000] * 4
    assert_array_equal(*results)


def test_frames_joint_points_masks_and_dask_broadcast_too(rng):
    pd, da = need("pandas"), need("dask.array")
    x, weights = gappy(rng, (40, 2)), rng.random((5, 40, 2))
    expected = np.stack([BINS.count(x, weights=layer) for layer in weights])
    lazy = da.from_array(weights, chunks=(2, 15, 1))
    for own, w in (pd.DataFrame(x), weights), (x, lazy), (da.from_array(x, chunks=7), weights):
        assert_allclose(BINS.count(own, weights=w, axis=(1, 2)), expected)
    masked = np.ma.masked_less(weights, 0.3)
    assert_allclose(*(BINS.count(x, weights=w, axis=(1, 2)) for w in (masked, masked.filled(0))))
    joint = nb.JointBins([BINS, [5]])
    expected = np.stack([joint.count(x, weights=layer) for layer in weights[..., 0]])
    assert_allclose(joint.count(x, weights=weights[..., 0], axis=1), expected)
    for library in pd, need("polars"):
        frame = library.DataFrame({"x": x[:, 0], "v": x[:, 1]})
        for call in (
            lambda frame: BINS.summarize(frame["x"], frame[["v"]]),
            lambda frame: BINS.quantile(x[:, 0], frame[["v"]], 0.5),
            lambda frame: joint.count(frame, weights=x[:, :1]),
        ):
            with pytest.raises(ValueError, match="row by row"):
                call(frame)


def test_missing_values_may_have_a_slot_of_their_own(every_backend):
    x, v = (every_backend.array(e, "float32") for e in ([0, np.nan, 5, np.nan], [1, 2, 3, np.nan]))

    def fields(x, v):
        summary = BINS.summarize(x, v, nan="own")
        return BINS.count(x, nan="own"), summary.count

    found = [every_backend.host(each).tolist() for each in every_backend.jit(fields)(x, v)]
    assert found == [[1, 0, 1, 0, 2], [1, 0, 1, 0, 1]]


def test_the_missing_slot_takes_nulls_and_follows_each_feature(numpy_backend):
    columns = {"a": [0, None, 9], "b": [np.nan, np.nan, 3]}
    features, frame = nb.FeatureBins({"a": [1], "b": [1, 4]}), need("pandas").DataFrame(columns)
    for x in columns, frame, frame.to_numpy(), need("dask.array").from_array(frame.to_numpy(), 2):
        assert_array_equal(features.count(x, nan="own"), [[1, 1, 1, 0], [0, 1, 0, 2]])
        assert_array_equal(features.summarize(x, 2, nan="own").sum, [[2, 2, 2, 0], [0, 2, 0, 4]])
    for x in Stream([0, None, 9]), np.ma.masked_equal([0, 1, 9], 1):
        assert BINS.count(x, nan="own").tolist() == [1, 0, 1, 0, 1]
    with pytest.raises(ValueError, match="JointBins have no slot"):
        nb.JointBins([[1]]).count([[1]], nan="own")
    with pytest.raises(ValueError, match="nan must be None or 'own'"):
        BINS.count([1], nan=-1)


@where(lambda backend: backend.is_mutable)
@pytest.mark.parametrize("weights", [None, [0.5, np.inf, 2, 4]])
def test_add_to_adds_in_place(backend, weights):
    x = backend.array([0, np.nan, 5, 5])
    options = {"weights": weights and backend.array(weights)}
    joint = nb.JointBins([BINS, [1]])
    for call in lambda **o: BINS.count(x, **o), lambda **o: joint.count((x, x), **o):
        totals = call(**options)
        once = backend.host(totals).copy()
        assert call(**options, add_to=totals) is totals
        assert_array_equal(backend.host(totals), 2 * once)


def test_add_to_takes_any_layout_and_any_container(numpy_backend, rng):
    x = gappy(rng, 70_000)
    for held in lambda: x, lambda: chunked(x, 30_000), lambda: Stream(x), lambda: x.reshape(-1, 2):
        for totals in np.ones(4, "i8"), np.ones(8, "i8")[::-2], np.ones(4, ">i8"):
            assert BINS.count(held(), add_to=totals) is totals
            assert_array_equal(totals, BINS.count(x) + 1)


def test_add_to_touches_only_the_slots_that_it_fills(numpy_backend, tmp_path):
    joint = nb.JointBins([np.arange(999)] * 3)
    totals = np.memmap(tmp_path / "totals", np.int64, "w+", shape=joint.shape)  # 8 GB, but sparse.
    joint.count([[5, 6, 7], [5, 6, 7], [0, np.nan, 0]], add_to=totals)
    totals.flush()
    assert (totals[6, 7, 8], totals[0, 0, 0]) == (2, 0)
    assert (tmp_path / "totals").stat().st_blocks < 2**16


def test_wrong_totals_are_refused_before_anything_is_written():
    x, frozen = np.array([0.0, 2, 5, 12]), np.broadcast_to(0.0, 4)
    for totals, error, cause in [
        ([0] * 4, TypeError, "must be a numpy array"),
        (np.zeros(5), ValueError, r"shape \(4,\), not \(5,\)"),
        (np.zeros(4, "f4"), ValueError, "dtype float64, not float32"),
        (frozen, ValueError, "add_to is read-only"),
        (np.ma.masked_less(x, 1), TypeError, "mask"),
        (x, ValueError, "overlaps x"),
    ]:
        with pytest.raises(error, match=cause):
            BINS.count(x, weights=0.5, add_to=totals)
    assert x.tolist() == [0, 2, 5, 12]
    totals = np.zeros(4)
    with pytest.raises(ValueError, match="has more"):
        BINS.count(Stream(np.ones(900)), weights=np.ones(899), add_to=totals)
    assert not totals.any()
    for library in "dask.array", "jax.numpy":
        with pytest.raises(ValueError, match="immutable"):
            BINS.count(need(library).ones(3), add_to=need(library).zeros(4, dtype=int))
