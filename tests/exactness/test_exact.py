"""Seeded property tests: hostile edges of every dtype, against values of every dtype."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where

EDGE_DTYPES = [*hostile.INTEGERS, *hostile.FLOATS, "bool", "longdouble"]
# Around the limits of each search in registers, and well past them.
SIZES = [1, 2, 3, 7, 8, 31, 32, 127, 128, 255, 256, 700]


@functools.cache
def cases(dtype, seed, flushes=False):
    rng = np.random.default_rng([seed, hostile.DTYPES.index(dtype)])
    found = []
    for family in hostile.FAMILIES:
        own = "float32" if dtype == "bfloat16" else dtype
        for edge_dtype in own, "float64", rng.choice(EDGE_DTYPES):
            edges = hostile.edges(rng, family, edge_dtype, rng.choice(SIZES))
            x = hostile.probes(rng, edges, dtype)
            if flushes:
                x, edges = x[hostile.is_normal(x)], edges[hostile.is_normal(edges, x.dtype)]
            closed, cells = rng.choice(["left", "right"]), rng.choice([None, None, 1, 7, 5000])
            options = {"closed": str(closed), "cells": cells}
            found.append((edges, options, x, oracle.index(x, edges, closed, -1)))
    # Some cells hold two of the first, and the second needs one logarithm.
    for edges, cells in (np.sort(rng.uniform(0, 100, 100)), 4000), (np.geomspace(1, 1e9, 99), None):
        x = hostile.probes(rng, edges, dtype)
        x = x[hostile.is_normal(x)] if flushes else x
        found.append((edges, {"cells": cells}, x, oracle.index(x, edges, "left", -1)))
    return found


def check(backend, dtype, chosen):
    for edges, options, x, expected in chosen:
        found = backend.run(nb.Bins(edges, **options).index, backend.array(x, dtype), nan=-1)
        assert_array_equal(found, expected, f"{options}, edges {edges!r}")


@pytest.mark.parametrize("dtype", hostile.DTYPES)
def test_every_edge_and_its_neighbours_fall_where_the_oracle_says(every_backend, dtype):
    chosen = cases(dtype, 0, every_backend.flushes)
    # A case is slow in the emulators, and costs JAX a compilation. Their dtypes share the cases.
    step = {"jax": 32, "array_api_strict": 6}.get(every_backend.library, 1)
    step = 8 if every_backend.variant in ("host", "driverless") else step
    check(every_backend, dtype, chosen[7 * hostile.DTYPES.index(dtype) % step :: step])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", hostile.DTYPES)
def test_many_more_hostile_edges(every_backend, dtype):
    for seed in range(2 if every_backend.flushes else 9):
        check(every_backend, dtype, cases(dtype, seed, every_backend.flushes))


@pytest.mark.parametrize("engine", ["native", "portable"])
def test_the_cases_reach_every_kind_of_grid_and_cell(engine):
    with nb.config(engine=engine):
        plans = [nb.Bins(e, **options).plan(float) for e, options, *_ in cases("float64", 0)]
    assert {plan.grid for plan in plans} >= {"uniform", "logarithmic"}
    assert {min(plan.fullest, 3) for plan in plans} >= {1, 2, 3}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@where(lambda backend: backend.engine == "portable")
def test_a_sum_of_terms_in_every_library(every_backend, dtype, rng):
    edges = np.sort(
        np.r_[rng.normal([-50, 80], 0.001, (99, 2)).ravel(), np.geomspace(1e-20, 1e-3, 99)]
    )
    x = hostile.probes(rng, edges, dtype)
    x = x[hostile.is_normal(x)] if every_backend.flushes else x
    assert nb.Bins(edges).plan(dtype).grid == "3-term"
    check(every_backend, dtype, [(edges, {}, x, oracle.index(x, edges, "left", -1))])


@functools.cache
def all_values(dtype):
    bits = np.arange(2 ** (8 if dtype.endswith("int8") else 16))
    if dtype == "bfloat16":
        x = (bits.astype(np.uint32) << 16).view(np.float32)
    else:
        x = bits.astype(f"u{np.dtype(dtype).itemsize}").view(dtype)
    rng = np.random.default_rng(7)
    families = [("uniform", 20), ("signed geometric", 600), ("clusters", 300)]
    bins = [
        nb.Bins(hostile.edges(rng, family, "float64", n), closed=closed)
        for (family, n), closed in zip(families, ["left", "right", "left"], strict=True)
    ]
    return x, [(each, oracle.index(x, each.edges, each.closed, -1)) for each in bins]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint16", "float16", "bfloat16"])
def test_every_value_of_the_narrow_dtypes(every_backend, dtype):
    x, expectations = all_values(dtype)
    for bins, expected in expectations if every_backend.library == "numpy" else expectations[1:2]:
        assert_array_equal(
            every_backend.run(bins.index, every_backend.array(x, dtype), nan=-1), expected
        )


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64"])
@where(lambda backend, dtype: backend.library != "jax" or dtype == "float32")
def test_tables_far_larger_than_the_cache(every_backend, dtype, rng):
    edges = hostile.edges(rng, "any bits", dtype, 100_000)
    edges = edges[hostile.is_normal(edges)]
    x = rng.choice(edges, 3000)
    expected = np.searchsorted(edges, x, "right")  # Exact, since the dtypes are the same.
    assert_array_equal(every_backend.run(nb.Bins(edges).index, every_backend.array(x)), expected)


UNITS = ["Y", "M", "W", "D", "h", "s", "25ms", "us", "ns", "as"]


@pytest.mark.parametrize("kind", "Mm")
@pytest.mark.parametrize("edge_unit", UNITS)
def test_times_of_mixed_units(every_numpy_backend, kind, edge_unit, rng, closed):
    ticks = [*rng.integers(-500, 500, 12), *rng.integers(-(2**63) + 1, 2**63, 4), 0]
    edges = np.sort(np.array(ticks, np.int64)).view(f"{kind}8[{edge_unit}]")
    bins = nb.Bins(edges, closed=closed)
    for unit in UNITS:
        dtype = np.dtype(f"{kind}8[{unit}]")
        if kind == "m" and (unit in "YM") != (edge_unit in "YM"):
            with pytest.raises(TypeError, match="cannot be compared"):
                bins.index(np.zeros(1, dtype))
            continue
        x, expected = times_around(edges.tobytes(), edges.dtype, dtype)
        assert_array_equal(bins.index(x, nan=-1), expected[closed])


@functools.cache
def times_around(edge_bytes, edge_dtype, dtype):
    edges = np.frombuffer(edge_bytes, edge_dtype)
    near = [first_tick_from(edge, dtype) for edge in oracle.exact(edges)]
    around = np.array([*near, 0], np.int64)[:, None] + [-1, 0, 1]
    x = np.append(around, hostile.extremes("int64")).view(dtype)
    return x, {closed: oracle.index(x, edges, closed, -1) for closed in ("left", "right")}


def first_tick_from(time, dtype):
    low, high = -(2**63) + 1, 2**63 - 1
    while low < high:
        middle = (low + high) // 2
        is_before = oracle.exact_time(middle, dtype) < time
        low, high = (middle + 1, high) if is_before else (low, middle)
    return low


def test_the_oracle_knows_the_calendar():
    months = np.arange("1599-01", "2401-01", dtype="M8[M]")
    assert oracle.exact(months) == months.astype("M8[s]").astype(np.int64).tolist()
