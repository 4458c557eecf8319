"""lookup and interp in tables whose entries are arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.backends import where
from ..support.layouts import LAYOUTS
from .test_interp import is_affordable

BINS, NAN, INF = nb.Bins([1, 4, 10]), np.nan, np.inf
X, SLOTS = np.float32([[0, 1, 5], [99, NAN, 3]]), np.array([[0, 1, 2], [3, 3, 1]])
FEATURES = [[0, 2], [1], [0, 1, 5]]


@pytest.mark.parametrize(
    ("dtype", "entry"),
    [
        ("uint8", (4,)),
        ("uint8", (3,)),
        ("bool", (2, 1)),
        ("bfloat16", (2,)),
        ("float32", (2, 5)),
        ("int32", (0,)),
    ],
)
def test_lookup_gives_each_slots_entry(backend, dtype, entry, rng):
    host = rng.integers(0, 2 if dtype == "bool" else 99, (4, *entry))
    x, table = backend.array(X), backend.array(host, dtype)
    found = BINS.lookup(x, table, fill="last")
    assert found.dtype == table.dtype
    assert_array_equal(backend.host(found), host[SLOTS])
    for fill in 1, host[0]:
        expected = host[SLOTS]
        expected[1, 1] = fill
        assert_array_equal(backend.host(BINS.lookup(x, table, fill=fill)), expected)
    assert_array_equal(backend.run(lambda x: BINS.lookup(x[0, 2], table, fill=0), x), host[2])
    assert BINS.lookup(x[:0, :], table, fill=0).shape == (0, 3, *entry)


@where(is_affordable)
@pytest.mark.parametrize("dtype", ["int16", "float16", "float32", "float64"])
def test_interp_gives_what_each_number_of_an_entry_would(every_backend, dtype):
    backend, bins = every_backend, nb.Bins([0, 2, 2, 6])
    x = backend.array([-1, 0, 0.5, 2, 5, 6, 7, NAN], "float32")
    table = backend.array([[0, 8], [4, 8], [-4, 0], [4, 4]], dtype)
    plain = [[0, 8], [0, 8], [1, 8], [-4, 0], [2, 3], [4, 4], [4, 4], [NAN, NAN]]
    found = bins.interp(x, table)
    assert found.dtype == table.dtype or dtype == "int16"
    assert_array_equal(backend.host(found), plain)
    found = backend.run(bins.interp, x, table, left=-1, right=9, fill=0)
    assert found.tolist() == [[-1, -1], *plain[1:6], [9, 9], [0, 0]]


def test_huge_infinite_and_flat_entries(backend):
    table = np.float32([[-3e38, 1, 0.1, INF], [3e38, INF, 0.1, -INF]])
    found = backend.run(nb.Bins([0, 10]).interp, backend.array([0, 5, 10]), backend.array(table))
    assert_array_equal(found, [table[0], np.float32([0, INF, 0.1, NAN]), table[1]])


@pytest.mark.parametrize("edges", [[-INF, 2], [0, INF], [-INF, INF]], ids=str)
def test_entries_in_an_infinite_segment_give_what_their_numbers_would(backend, edges):
    ends, bins = [0, 1, INF, -INF, NAN], nb.Bins(edges)
    table = np.float32([np.repeat(ends, 5), np.tile(ends, 5)])
    x = np.float32([-INF, -1, 0, 1, 2, 3, INF])
    expected = np.stack([bins.interp(x, numbers) for numbers in table.T], axis=-1)
    assert expected[3, 6] == 1
    assert_array_equal(backend.run(bins.interp, backend.array(x), backend.array(table)), expected)


@pytest.mark.parametrize("length", [2, 5])
@pytest.mark.parametrize("method", ["lookup", "interp"])
def test_features_padded_or_not_and_on_any_axis(backend, method, length, rng):
    padded = rng.random((3, 4, length), np.float32)
    ragged = [t[: len(e) + (method == "lookup")] for t, e in zip(padded, FEATURES, strict=True)]
    x = rng.uniform(-1, 6, (7, 3)).astype(np.float32)
    call = getattr(nb.FeatureBins(FEATURES), method)
    expected = np.stack([call(x, padded[..., j]) for j in range(length)], axis=-1)
    for table in backend.array(padded), list(map(backend.array, ragged)):
        assert_allclose(backend.host(call(backend.array(x), table)), expected, 1e-5)
    first = getattr(nb.FeatureBins(FEATURES, axis=0), method)(backend.array(x.T), padded)
    assert_allclose(backend.host(first), expected.swapaxes(0, 1), 1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_long_calls_in_any_layout(layout, rng):
    edges, x = np.sort(rng.random(99)), LAYOUTS[layout](rng.random((5, 300, 100), np.float32))
    slots, table = np.searchsorted(edges, x, "right"), rng.random((5, 100)).T
    with nb.config(threads=2):
        for palette in (table[:, :4] * 255).astype(np.uint8), table[:, ::2]:
            assert_array_equal(nb.Bins(edges).lookup(x, palette), palette[slots], strict=True)
        found = nb.Bins(edges).interp(x, table[1:])
    assert_allclose(found[..., 3], np.interp(x, edges, table[1:, 3]), 0, 1e-15)


@pytest.mark.parametrize("length", [3, 4])
def test_out(strided_backend, length):
    palette, x = np.arange(4 * length, dtype=np.uint8).reshape(4, -1), strided_backend.array(X)
    memory = strided_backend.array(np.zeros(99, np.uint8))
    for view in memory[: 6 * length], memory[1 : 6 * length + 1], memory[: 12 * length : 2]:
        out = view.reshape(2, 3, length)
        assert BINS.lookup(x, palette, fill="last", out=out) is out
        assert_array_equal(strided_backend.host(out), palette[SLOTS])
    out = strided_backend.array(np.zeros((2, 3, length), np.float32))
    assert BINS.interp(x, palette[1:], out=out) is out
    assert_allclose(strided_backend.host(out), BINS.interp(X, palette[1:]), 1e-6)


@pytest.mark.parametrize("length", [2, 3])
def test_containers(length):
    pa, da = pytest.importorskip("pyarrow"), pytest.importorskip("dask.array")
    table = np.arange(4.0 * length, dtype=np.float32).reshape(4, -1)
    masked = np.ma.masked_invalid(X)
    for method, values in (BINS.lookup, table), (BINS.interp, table[1:]):
        expected = method(X, values, fill=-1)
        lazy = method(da.from_array(X, chunks=2), values, fill=-1)
        assert (type(lazy), lazy.shape, lazy.dtype) == (da.Array, expected.shape, np.float32)
        assert_array_equal(lazy.compute(), expected)
        for found in method(masked, values), method(da.from_array(masked, 2), values).compute():
            assert_array_equal(found.mask, expected == -1)
            assert_array_equal(found.filled(-1), expected)
        frame = pa.table({"a": X[:, 0], "b": [1, None], "c": X[:, 2]})
        assert_array_equal(method(frame, values, fill=-1), expected)
        chunked = pa.chunked_array([X.ravel()] * 6000)
        assert_array_equal(method(chunked, values, fill=-1)[-6:], expected.reshape(6, -1))
    named = nb.FeatureBins({"a": [0, 100], "b": [0, 1, 2]})
    found = named.interp({"b": [0.5], "a": [100]}, {"a": table[:2], "b": table[1:]})
    assert_array_equal(found, [[table[1], (table[1] + table[2]) / 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BINS.lookup(X, np.ones((3, 4))), r"4 entries, one for each slot, .* \(3, 4\)"),
        (lambda: BINS.lookup(X, np.ones((4, 2)), fill=[1]), r"fill must be .* shape \(2,\)"),
        (lambda: BINS.lookup(X, np.ones((4, 2), "u1"), fill=[1, 256]), "cannot hold fill=256"),
        (lambda: BINS.lookup(X, np.ones((4, 2)), out=np.ones((2, 3))), r"shape \(2, 3, 2\)"),
        (lambda: BINS.lookup(X[0], table := np.ones((4, 2)), out=table[:3]), "overlaps values"),
        (
            lambda: nb.FeatureBins([[0], [1]]).interp([0, 0], [np.ones((1, 2)), np.ones((1, 3))]),
            r"entries of values\[1\] have shape \(3,\)",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
