"""Bins.lookup."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from ..support.layouts import LAYOUTS

BINS = nb.Bins([1, 4, 10])
X = [0, 1, 5, 99, np.nan]


def has_values(backend, name):
    if name in ("longdouble", "complex128"):
        return backend.library == "numpy"
    # The emulated CUDA kernel is compiled for each size of values.
    return backend.has(name) and (
        not backend.is_emulated or name in ("int8", "float32", "complex64")
    )


@where(has_values)
@pytest.mark.parametrize("name", [*hostile.DTYPES, "complex64", "complex128"])
def test_values_set_the_dtype(backend, name):
    dtype = name
    values = np.array([0, 1, 1, 0] if dtype == "bool" else [7, 5, 3, 1])
    table = values.astype(dtype) if backend.library == "numpy" and dtype != "bfloat16" else None
    table = backend.array(values, dtype) if table is None else table
    found = BINS.lookup(backend.array(X), table, fill="last")
    assert found.dtype == table.dtype
    assert_array_equal(backend.host(found), values[[0, 1, 2, 3, 3]])
    filled = backend.host(BINS.lookup(backend.array(X), table, fill=0))
    assert_array_equal(filled, [*values, 0])


def test_values_move_to_the_library_of_x(backend):
    values = np.float32([0.5, -0.0, np.inf, np.nan])
    found = backend.run(lambda x: BINS.lookup(x, values, fill=-1), backend.array(X))
    assert found.tobytes() == np.append(values, np.float32(-1)).tobytes()


def test_values_of_another_library_move_to_numpy():
    torch = pytest.importorskip("torch")
    values = torch.tensor([4, 3, 2, 1], dtype=torch.bfloat16, requires_grad=True)
    assert_array_equal(BINS.lookup(X, values), np.float32([4, 3, 2, 1, np.nan]), strict=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_equals_values_at_the_index(strided_backend, layout, rng, closed):
    edges, values = np.sort(rng.random(255)), rng.random(512).astype(np.float32)
    host = rng.random((4, 40, 130)).astype(np.float32)
    x, table = LAYOUTS[layout](strided_backend.array(host)), strided_backend.array(values)[::2]
    slots = np.searchsorted(edges, LAYOUTS[layout](host), "right" if closed == "left" else "left")
    found = nb.Bins(edges, closed=closed).lookup(x, table)
    assert_array_equal(strided_backend.host(found), values[::2][slots])


def test_quantizing_in_place(strided_backend, rng):
    host, levels = rng.uniform(0, 12, 70_000).astype(np.float32), np.array([0.1, 2, 7, 11])
    x = strided_backend.array(host)
    assert BINS.lookup(x, levels, out=x) is x
    expected = levels.astype(np.float32)[oracle.index(host, BINS.edges)]
    assert_array_equal(strided_backend.host(x), expected)


@pytest.mark.parametrize("shape", [(), (0,), (2, 0)])
def test_empty_and_0d(backend, shape):
    x = backend.array(np.full(shape, 5, np.float32))
    found = backend.run(lambda x: BINS.lookup(x, np.int8([9, 8, 7, 6]), fill=0), x)
    assert_array_equal(found, np.full(shape, 7, np.int8), strict=True)


def test_scalars_masks_and_swapped_values(numpy_backend):
    assert type(BINS.lookup(5, np.float32([9, 8, 7, 6]))) is np.float32
    assert BINS.lookup(np.ma.array([0, 5], mask=[True, False]), [9, 8, 7, 6]).tolist() == [None, 7]
    assert BINS.lookup(X, np.array([9, 8, 7, 6], ">i4"), fill=-1).tolist() == [9, 8, 7, 6, -1]
    out = np.zeros(5, ">f8")
    assert BINS.lookup(X, [9, 8, 7, 6], fill=0.5, out=out).tolist() == [9, 8, 7, 6, 0.5]


@where(lambda backend: backend.has("uint64"))
def test_fill_keeps_all_its_digits(backend):
    for dtype, fill in ("uint64", 2**64 - 1), ("int64", -(2**63) + 1):
        table = backend.array([1, 2, 3, 4], dtype)
        assert int(backend.run(BINS.lookup, backend.array(X), table, fill=fill)[-1]) == fill
