"""Bins.index: shapes, layouts, dtypes and `out`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from ..support.layouts import LAYOUTS, NUMPY_LAYOUTS

PAPER_EDGES = [2, 11, 19, 20, 21, 27, 29, 30]
BINS = nb.Bins([1, 4, 10])


@pytest.mark.parametrize("cells", [None, 7])
def test_the_papers_example(backend, cells):
    x = backend.array([25, 13, 10.5, 19.5])
    assert_array_equal(backend.run(nb.Bins(PAPER_EDGES, cells=cells).index, x), [5, 2, 1, 3])


def test_plan_tells_which_grid_was_chosen():
    edges = np.geomspace(1e-9, 1e9, 257)
    chosen, forced = nb.Bins(edges).plan(np.float64), nb.Bins(edges, cells=4096).plan("float64")
    assert "logarithmic" in str(chosen)
    assert "fullest cell 1 " in str(chosen)
    assert "uniform grid of 4096 cells, fullest cell 205 " in str(forced)


def test_a_million_edges_take_at_most_64_bytes_each(rng):
    for edges in np.sort(rng.random(10**6)), np.geomspace(1e-9, 1e9, 10**6):
        assert nb.Bins(edges).plan(float).bytes <= 64 * edges.size


@pytest.mark.parametrize("shape", [(), (0,), (3, 0, 2), (1,), (2, 3, 4), (1, 1, 5, 1)])
def test_the_result_has_the_shape_of_x(backend, shape, rng):
    x = rng.uniform(0, 12, shape).astype(np.float32)
    found = backend.run(BINS.index, backend.array(x))
    assert found.shape == shape
    assert found.dtype == (np.int32 if backend.is_narrow else np.int64)
    assert_array_equal(found, oracle.index(x, BINS.edges))


def test_repeated_small_calls_match_the_first():
    bins = nb.Bins([1, 4, 10])
    for x in np.array([0.5, 4, np.nan]), np.array(5.0), np.empty((0, 2)), np.eye(3)[::-1].T:
        for dtype, nan in (None, None), ("u1", 9), (">i2", -1), (int, 2**40), (np.int8, 1):
            first = nb.Bins([1, 4, 10]).index(x, dtype=dtype, nan=nan)
            for _ in range(2):
                again = bins.index(x, dtype=dtype, nan=nan)
                assert type(again) is type(first)
                assert_array_equal(again, first, strict=True)
    for bad in 1.0, True, [1]:
        with pytest.raises(TypeError, match="nan must be an integer"):
            bins.index(x, dtype=np.int8, nan=bad)


@pytest.mark.parametrize("dtype", hostile.INTEGERS)
def test_slots_are_written_in_the_dtype_asked_for(backend, dtype):
    most = int(np.iinfo(dtype).max)
    x = backend.array([0, 4, 11, np.nan])
    for nan in 0, most, int(np.iinfo(dtype).min):
        found = backend.run(BINS.index, x, dtype=backend.dtype(dtype), nan=nan)
        assert_array_equal(found, np.array([0, 2, 3, nan], dtype), strict=True)


def test_255_edges_fit_uint8(backend):
    x, dtype = backend.array([-1, 200, 999]), backend.dtype("uint8")
    assert_array_equal(backend.run(nb.Bins(range(255)).index, x, dtype=dtype), [0, 201, 255])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_any_strides_of_x_and_out(strided_backend, layout, dtype, rng):
    edges, host = np.sort(rng.uniform(0, 200, 50)), rng.uniform(0, 200, (6, 70, 300)).astype(dtype)
    bins, x = nb.Bins(edges), LAYOUTS[layout](strided_backend.array(host))
    expected = np.searchsorted(edges, LAYOUTS[layout](host), "right")
    assert_array_equal(strided_backend.host(bins.index(x)), expected)
    memory = strided_backend.array(np.full((*expected.shape, 2), -7, np.int16))
    out = memory[..., 1]
    assert bins.index(x, out=out) is out
    assert_array_equal(strided_backend.host(out), expected)
    assert (strided_backend.host(memory[..., 0]) == -7).all()


@pytest.mark.parametrize("layout", NUMPY_LAYOUTS)
@pytest.mark.parametrize("dtype", ["int16", "float16", "float32", "uint64", "float64"])
def test_layouts_that_only_numpy_has(numpy_backend, layout, dtype, rng):
    edges, plain = np.sort(rng.uniform(0, 200, 50)), rng.uniform(0, 200, (70, 300)).astype(dtype)
    x = NUMPY_LAYOUTS[layout](plain)
    before, expected = x.copy(), np.searchsorted(edges, x.astype(float), "right")
    assert_array_equal(nb.Bins(edges).index(x), expected)
    assert_array_equal(x, before)
    out = NUMPY_LAYOUTS[layout](np.zeros(plain.shape, np.int32))
    if out.flags.writeable:
        assert_array_equal(nb.Bins(edges).index(x, out=out), expected)


@pytest.mark.parametrize("dtype", ["uint8", "float16", ">f4", "float32", "float64"])
@pytest.mark.parametrize("result", ["int8", "int16", "int32", "int64"])
def test_every_width_of_interleaved_runs(native_backend, dtype, result, rng):
    edges = np.sort(rng.uniform(0, 200, 50))
    for width in range(2, 36):
        x = rng.uniform(0, 200, (300, 36)).astype(dtype)[:, :width]
        expected, memory = np.searchsorted(edges, x, "right"), np.full((300, 37), -7, result)
        for each in x, np.asfortranarray(x):
            nb.Bins(edges).index(each, out=memory[:, 1 : width + 1])
            padded = np.pad(expected, [(0, 0), (1, 36 - width)], constant_values=-7)
            assert_array_equal(memory, padded)
            memory[...] = -7


def test_every_tail_length(native_backend, rng):
    edges = np.sort(rng.random(100))
    for dtype in np.float32, np.float64:
        x = rng.random(600).astype(dtype)
        expected, bins = np.searchsorted(edges, x, "right"), nb.Bins(edges)
        for length in range(x.size):
            assert_array_equal(bins.index(x[:length]), expected[:length])


@where(lambda backend: backend.is_mutable)
@pytest.mark.parametrize("size", [5, 70_000])
def test_out_may_be_x_itself(backend, size, rng):
    host = rng.integers(0, 12, size).astype(np.int32)
    x = backend.array(host)
    assert BINS.index(x, out=x) is x
    assert_array_equal(backend.host(x), np.searchsorted([1, 4, 10], host, "right"))


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_the_thread_count_changes_nothing(native_backend, threads, rng):
    edges, x = np.sort(rng.random(300)), rng.random((1001, 1003))[:, 2:]
    with nb.config(threads=threads):
        assert_array_equal(nb.Bins(edges).index(x), np.searchsorted(edges, x, "right"))


def test_scalars_and_lists_mean_numpy(numpy_backend):
    assert type(BINS.index(4.5)) is np.intp
    assert type(BINS.index(np.float32(4.5), dtype=np.uint8)) is np.uint8
    assert type(BINS.index(np.nan, nan=2**40)) is np.intp
    assert BINS.index(np.nan, nan=2**40) == 2**40
    assert_array_equal(BINS.index([[0, 4], [10, True]]), [[0, 2], [3, 1]])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_mean_numpy(library):
    found = BINS.index(pytest.importorskip(library).Series([0.5, 4.0, None]), nan=-1)
    assert type(found) is np.ndarray
    assert_array_equal(found, [0, 2, -1])


def test_a_masked_array_keeps_its_mask(numpy_backend):
    x = np.ma.array([0.5, 4, 11], mask=[False, True, False])
    found = BINS.index(x)
    assert found.tolist() == [0, None, 3]
    found.mask[0] = True
    assert x.mask.tolist() == [False, True, False]


def test_jax_runs_without_a_jit_too():
    jax = pytest.importorskip("jax")
    bins, x = nb.Bins([1, 4, 10]), jax.numpy.array([0.5, 4, 11])
    # A table that is first built under a JIT must hold no tracer.
    for found in jax.jit(bins.index)(x), bins.index(x), jax.vmap(bins.index)(x):
        assert isinstance(found, jax.Array)
        assert_array_equal(found, [0, 2, 3])


def test_a_jit_cannot_fuse_the_callers_arithmetic_into_a_cell(rng):
    jax = pytest.importorskip("jax")
    halves = rng.random(4000).astype(np.float32)
    bins = nb.Bins(np.sort(halves * np.float32(3.3)))
    x, found = jax.jit(lambda y: (y * 3.3, bins.index(y * 3.3)))(halves)
    assert_array_equal(found, np.searchsorted(bins.edges, x, "right"))
