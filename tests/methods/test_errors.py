"""Bad input gets an error that names the argument and the cause, before anything is written."""

import numpy as np
import pytest

import nubin_xp as nb

BINS, FEATURES = nb.Bins([1, 4, 10]), nb.FeatureBins([[0], [1, 2]])
X, DAYS = np.arange(6.0), np.arange(3).astype("M8[D]")
HUGE = np.broadcast_to(0.0, 2**27 + 1)
RAGGED = [[1], [2, 3]]

VALUE_ERRORS = [
    (lambda: nb.Bins([1.0, 8, 4.5]), r"edges\[2\] = 4.5 is below edges\[1\] = 8.0"),
    (lambda: nb.Bins([np.nan]), r"edges\[0\] = nan"),
    (lambda: nb.Bins(np.array(["2031", "NaT"], "M8[Y]")), r"edges\[1\] = NaT"),
    (lambda: nb.Bins([[1, 2]]), "edges must be 1-D"),
    (lambda: nb.Bins(RAGGED), "edges must be 1-D"),
    (lambda: nb.Bins(3), "edges must be 1-D"),
    (lambda: nb.Bins(np.ma.masked_equal([1, 2], 2)), r"edges\[1\]"),
    (lambda: nb.Bins(HUGE), r"limit is 2\*\*27"),
    (lambda: nb.Bins(range(2**40)), r"limit is 2\*\*27"),
    (lambda: nb.Bins([1], closed="both"), "closed"),
    (lambda: nb.Bins([1], cells=0), "cells"),
    (lambda: nb.Bins([1], cells=2**28 + 1), "cells"),
    (lambda: nb.FeatureBins([[1], [3, 2]]), r"edges\[1\]\[1\]"),
    (lambda: nb.FeatureBins([1, 2]), r"edges\[0\] must be 1-D"),
    (lambda: nb.Bins.from_quantiles([np.nan], 3), "sample is empty"),
    (lambda: nb.Bins.from_quantiles([1], 0), "n_bins"),
    (lambda: nb.Bins(range(300)).index(X, dtype=np.uint8), "cannot hold slot 300; use int16"),
    (lambda: BINS.index(X, dtype=np.uint8, nan=-1), "nan=-1"),
    (lambda: BINS.index(X, nan=2**63), "nan="),
    (lambda: BINS.index(X, dtype=np.int8, out=np.zeros(6, int)), "dtype"),
    (lambda: BINS.index(X, out=np.broadcast_to(0, 6)), "out is read-only"),
    (lambda: BINS.index(np.ma.array(X), out=np.zeros(6, int)), "masked"),
    (lambda: BINS.lookup(X, [1, 2, 3]), "values must have 4 entries"),
    (lambda: BINS.lookup(X, np.uint8([1, 2, 3, 4]), fill=-1), "fill=-1"),
    (lambda: BINS.lookup(X, [1, 2, 3, 4], fill=np.nan), "fill=nan"),
    (lambda: BINS.lookup(X, np.float16([1, 2, 3, 4]), fill=1e9), "fill="),
    (lambda: BINS.lookup(X, [1, 2, 3, 400], out=np.zeros(6, np.uint8)), "out of dtype uint8"),
    (lambda: BINS.count(X, weights=[1, 2]), "weights of shape"),
    (lambda: BINS.count(X, weights=np.ones((6, 2))), "weights of shape"),
    (lambda: BINS.count(X, axis=1), "axis"),
    (lambda: BINS.count(X, axis=(0, -1)), "axis"),
    (lambda: FEATURES.index(X), "2 features on its last axis"),
    (lambda: FEATURES.index(1.0), "2 features on its last axis"),
    (lambda: FEATURES.lookup(X[:2], [[1, 2], [1, 2]]), r"values\[1\]"),
    (lambda: FEATURES.lookup(X[:2], np.zeros((2, 2))), "values must have a row"),
    (lambda: nb.config(engine="fast"), "engine"),
    (lambda: nb.config(engine=X), "engine"),
    (lambda: nb.config(threads=0), "threads"),
    (lambda: BINS.index(RAGGED), "^x cannot be read"),
    (lambda: BINS.lookup(X, RAGGED), "^values cannot be read"),
    (lambda: BINS.lookup(X, [1, 2, 3, 4], fill=RAGGED), "^fill cannot be read"),
    (lambda: BINS.count(X, weights=RAGGED), "^weights cannot be read"),
    (lambda: nb.Bins.from_quantiles(RAGGED, 2), "^sample cannot be read"),
    (lambda: nb.digitize(X, RAGGED), "^bins cannot be read"),
    (lambda: nb.searchsorted(X, RAGGED), "^v cannot be read"),
    (lambda: nb.histogram(RAGGED, X), "^a cannot be read"),
]
TYPE_ERRORS = [
    (lambda: nb.Bins([1j]), "edges must hold real numbers"),
    (lambda: nb.Bins(["a"]), "edges must hold real numbers"),
    (lambda: nb.Bins(np.array([1], object)), "edges must hold real numbers"),
    (lambda: nb.Bins([1], cells=2.5), "cells must be an integer"),
    (lambda: BINS.index([1j]), "x must hold real numbers"),
    (lambda: BINS.index(["a"]), "x must hold real numbers"),
    (lambda: BINS.index(np.array(["a"], "T")), "x must hold real numbers"),
    (lambda: BINS.index(np.array([1], object)), "x must hold real numbers"),
    (lambda: BINS.index(DAYS), "cannot be compared"),
    (lambda: nb.Bins(DAYS).index(X), "cannot be compared"),
    (lambda: nb.Bins(DAYS).count(DAYS.view("m8[D]")), "cannot be compared"),
    (lambda: BINS.index(X, dtype=float), "dtype must be of an integer dtype"),
    (lambda: BINS.index(X, dtype=[int]), "dtype must be a dtype, not an object of type list"),
    (lambda: BINS.plan(X), "dtype must be a dtype, not an object of type ndarray"),
    (lambda: BINS.index(X, nan=0.5), "nan must be an integer"),
    (lambda: BINS.index(X, out=[0] * 6), "out must be a numpy array"),
    (lambda: BINS.lookup(X, list("abcd")), "values must be numeric"),
    (lambda: BINS.lookup(X, [1, 2, 3, 4], fill="a"), "fill must be a number"),
    (lambda: BINS.count(X, weights=X * 1j), "weights must hold real numbers"),
    (lambda: BINS.count(X, axis=0.0), "axis must be an integer"),
]


@pytest.mark.parametrize(("call", "message"), VALUE_ERRORS)
def test_value_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), TYPE_ERRORS)
def test_type_errors(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda x, out: BINS.index(x[:5], out=out),
        lambda x, out: BINS.index(x, nan=200, out=out),
        lambda x, out: nb.Bins(range(200)).index(x, out=out),
        lambda x, out: BINS.lookup(x, [1, 2, 3], out=out),
        lambda x, out: BINS.lookup(x, [1, 2, 3, 4], fill=0.5, out=out),
        lambda x, out: FEATURES.index(x, out=out),
    ],
)
def test_out_is_untouched_after_an_error(backend, call):
    out = backend.array([77] * 6, "int8")
    with pytest.raises(ValueError):
        call(backend.array(X.tolist()), out)
    assert backend.host(out).tolist() == [77] * 6


def test_out_may_not_overlap_x_values_or_itself(strided_backend):
    memory = strided_backend.array(np.arange(12))
    square = memory[:9].reshape(3, 3)
    for x, out in (memory[:6], memory[1:7]), (square, square.T):
        with pytest.raises(ValueError, match="out overlaps x"):
            BINS.index(x, out=out)
    with pytest.raises(ValueError, match="out overlaps values"):
        BINS.lookup(memory[8:], memory[:4], out=memory[2:6])
    assert strided_backend.host(memory).tolist() == list(range(12))
    BINS.index(memory[::2], out=memory[1::2])  # Interleaved, but apart.
    assert strided_backend.host(memory[1::2]).tolist() == [0, 1, 2, 2, 2, 3]


def test_out_may_not_repeat_an_element():
    out = np.lib.stride_tricks.as_strided(np.zeros(4, int), (2, 3), (8, 8))
    with pytest.raises(ValueError, match="out overlaps itself"):
        BINS.index(X.reshape(2, 3), out=out)


def test_immutable_arrays_take_no_out():
    x = pytest.importorskip("jax.numpy").arange(3)
    with pytest.raises(ValueError, match="immutable"):
        BINS.index(x, out=x)
