"""JointBins."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from ..support.layouts import LAYOUTS

JOINT = nb.JointBins([[0], nb.Bins([10, 20], closed="right")])


@where(lambda backend, n_axes: n_axes == 3 or backend.library != "jax")
@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_each_axis_is_exact_in_its_own_dtype(every_backend, n_axes, rng):
    dtypes = [each for each in ["int64", "float32", "uint8", "int32"] if every_backend.has(each)][
        :n_axes
    ]
    edges = [hostile.edges(rng, "past 2**53", "float64", n) for n in (3, 70, 9)[:n_axes]]
    columns = [hostile.probes(rng, e, dtype) for e, dtype in zip(edges, dtypes, strict=True)]
    columns = [np.resize(each[hostile.is_normal(each)], 600) for each in columns]
    slots = np.array([oracle.index(x, e, nan=-1) for x, e in zip(columns, edges, strict=True)])
    joint, is_missing = nb.JointBins(edges), (slots < 0).any(axis=0)
    last = np.ravel_multi_index(slots, joint.shape, mode="wrap")
    x, size, weights = (
        list(map(every_backend.array, columns)),
        np.prod(joint.shape),
        rng.integers(9, size=600, dtype="i4"),
    )
    values = np.arange(size, dtype=np.float32).reshape(joint.shape)

    def calls(*x):
        codes = [joint.index(x, nan=nan) for nan in ("last", -1, None)]
        return *codes, joint.lookup(x, values, fill=-1), joint.count(x, weights=weights)

    *codes, totals = map(every_backend.host, every_backend.jit(calls)(*x))
    assert_array_equal(codes, [np.where(is_missing, code, last) for code in (last, -1, size, -1)])
    assert_array_equal(totals.ravel(), np.bincount(last, weights * ~is_missing, size))
    assert totals.shape == joint.shape


def test_the_data_may_be_a_tuple_an_array_or_a_frame(backend):
    x, y = backend.array([[-1.0], [1]]), backend.array([10, 15, 99])
    assert backend.run(lambda x, y: JOINT.index((x, y)), x, y).tolist() == [[0, 1, 2], [3, 4, 5]]
    assert backend.run(lambda x: JOINT.index((x, 15)), x).tolist() == [[1], [4]]
    rows = backend.run(lambda x, y: JOINT.count((x, y), axis=1), x, y)
    assert rows.tolist() == [[[1, 1, 1], [0, 0, 0]], [[0, 0, 0], [1, 1, 1]]]
    assert backend.run(JOINT.index, backend.array([[[1.0, 15]], [[-1, 99]]])).tolist() == [[4], [2]]
    assert backend.host(JOINT.index({"y": y, "x": y})).tolist() == [3, 4, 5]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_long_calls_in_any_layout(numpy_backend, layout, rng):
    x, y = rng.uniform(-1, 1, (5, 300, 200)), np.asfortranarray(rng.integers(0, 30, (5, 300, 200)))
    x, y = LAYOUTS[layout](x), LAYOUTS[layout](y)
    expected = 3 * (x >= 0) + (y > 10) + (y > 20)
    with nb.config(threads=2):
        assert_array_equal(JOINT.index((x, y), out=np.empty(x.shape, "u1")), expected)
        assert_array_equal(JOINT.count((x, y)).ravel(), np.bincount(expected.ravel(), minlength=6))


def test_more_axes_than_the_kernels_fuse(numpy_backend, rng):
    points = rng.integers(0, 2, (500, 11))
    expected = points @ 2 ** np.arange(11)[::-1]
    assert_array_equal(nb.JointBins([[1]] * 11).index(points), expected)
    assert_array_equal(
        nb.JointBins([[1]] * 11).count(points).ravel(), np.bincount(expected, minlength=2**11)
    )


def test_masks_scalars_and_wide_codes(numpy_backend):
    x, y = np.ma.masked_equal([-1, 9, 1], 9), [15, 15, None]
    assert JOINT.index((x, y), nan="last").data.tolist() == [1, 4, 5]
    assert JOINT.index((x, y), nan=2**40).tolist() == [1, None, 2**40]
    assert JOINT.count((x, y)).tolist() == [[0, 1, 0], [0, 0, 0]]
    assert type(JOINT.index((1, 15))) is type(JOINT.index([1, 15])) is np.intp


def test_lazy_coordinates_stay_lazy(rng):
    da = pytest.importorskip("dask.array")
    x, y = rng.normal(size=(40, 1)), rng.integers(0, 30, 50)
    for call in JOINT.index, JOINT.count, lambda p: JOINT.count(p, weights=y, axis=0):
        for own in y, da.from_array(y, chunks=7):
            assert_array_equal(call((da.from_array(x, chunks=9), own)).compute(), call((x, y)))


def test_it_is_an_immutable_value():
    twin = pickle.loads(pickle.dumps(JOINT))
    assert (twin, hash(twin), twin.shape) == (JOINT, hash(JOINT), (2, 3))
    assert JOINT.axes == (nb.Bins([0]), nb.Bins([10, 20], closed="right"))
    assert nb.JointBins([[0], [10, 20]]) != JOINT
    with pytest.raises(AttributeError):
        JOINT.axes = ()


MEMORY = np.zeros(4, int)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nb.JointBins([]), "at least one"),
        (lambda: nb.JointBins([[1], [2, 1]]), r"axes\[1\]: edges must be"),
        (
            lambda: nb.JointBins([range(2047)] * 3),
            r"8589934592 slots, and the limit is 2\*\*31 - 1",
        ),
        (lambda: JOINT.index(([1], [2], [3])), "2 coordinates, one for each axis, but has 3"),
        (lambda: JOINT.index(np.zeros((2, 5))), r"last axis, but has shape \(2, 5\)"),
        (
            lambda: JOINT.count(([1, 2], [1, 2, 3])),
            r"broadcast together, but have shapes \(2,\), \(3,\)",
        ),
        (lambda: JOINT.lookup((1, 2), np.zeros((3, 2))), r"values must have shape \(2, 3\)"),
        (lambda: JOINT.count(([1, 2, 3], [2]), weights=[1, 2]), "weights of shape"),
        (lambda: JOINT.index((np.ones(3), MEMORY[1:]), out=MEMORY[:3]), "out overlaps x"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
