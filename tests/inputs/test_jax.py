"""JAX: eager calls, gradients, and bins as arguments of a jitted function."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nubin_xp as nb

from ..support.processes import run_python

jax = pytest.importorskip("jax")
jnp = jax.numpy
HOST = np.float32([[0.5, 2], [3, np.nan], [9, 1]])
BINS, FEATURES = nb.Bins([1, 2, 4]), nb.FeatureBins([[1, 4], [0, 2]])
CALLS = {
    "index": lambda x: BINS.index(x, nan=-1),
    "lookup": lambda x: FEATURES.lookup(x, np.arange(6.0).reshape(2, 3), fill=0),
    "interp": lambda x: BINS.interp(x, np.float32([0, 4, 2])),
    "entries": lambda x: BINS.interp(x, np.float32([[0, 1], [4, 2], [2, 2]])),
    "locate": lambda x: FEATURES.locate(x)[1],
    "count": lambda x: BINS.count(x, weights=x),
    "rows": lambda x: nb.interp(x, np.float32([[0, 4], [2, 8], [0, 2]]), np.float32([0, 8])),
}


def compilations(caplog, call, x):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        found = call(x)
    assert isinstance(found, jax.Array)
    assert_allclose(found, call(np.asarray(x)))
    return sum(record.getMessage().startswith("Compiling") for record in caplog.records)


@pytest.mark.parametrize("name", CALLS)
def test_eager_calls_on_the_cpu_compile_no_steps(name, caplog):
    """A reshape of the table is the most that one needs."""
    assert compilations(caplog, CALLS[name], jax.device_put(np.tile(HOST, (7, 1, 1)))) <= 2


@pytest.mark.parametrize("name", ["entries", "count"])
def test_without_the_kernels_an_eager_call_is_one_program(name, caplog):
    x = jax.device_put(np.tile(HOST, (5, 1, 1)))
    with nb.config(engine="search"):
        assert 1 <= compilations(caplog, CALLS[name], x) <= 8  # Others place the tables.
        assert compilations(caplog, CALLS[name], x) == 0


def test_bins_are_static_arguments():
    traces = []

    @jax.jit
    def slots(bins, x):
        traces.append(bins)
        return bins.index(x)

    x = jnp.array([[0.5, 3]])
    for bins in BINS, nb.Bins([1, 2, 4]), nb.Bins([0]), FEATURES, nb.JointBins([[0], [1]]):
        assert slots(bins, x).tolist() == bins.index(x).tolist()
    assert len(traces) == 4  # Equal bins share a program.
    assert jax.tree.leaves({"bins": BINS, "weight": 1.0}) == [1.0]


@pytest.mark.build
@pytest.mark.parametrize("then", ["import nubin_xp.jax", "pickle.loads(pickle.dumps(bins))"])
def test_jax_may_be_imported_after_the_bins_are_made(then):
    code = f"""
        import pickle, sys
        finders = list(sys.meta_path)
        import nubin_xp as nb
        bins = nb.Bins([1, 2])
        assert "jax" not in sys.modules and sys.meta_path == finders
        import jax
        {then}
        print(jax.tree.leaves(bins))
    """
    assert run_python(code) == "[]"


def test_gradients_of_a_scalar():
    gradient = jax.grad(nb.interp, (0, 1, 2))
    found = gradient(2.0, jnp.array([0.0, 1, 3]), jnp.array([0.0, 2, 3]))
    assert [each.tolist() for each in found] == [0.5, [0, -0.25, -0.25], [0, 0.5, 0.5]]
    assert jax.jit(jax.grad(lambda x: BINS.locate(x)[1]))(3.0) == 0.5
    assert jax.grad(nb.interp)(2.0, jnp.array([0.0, 1, 3]), jnp.array([0.0, 2, 3])) == 0.5
    assert jax.grad(lambda x: x * BINS.index(x))(3.0) == BINS.index(3.0)
    assert jax.jvp(lambda x: BINS.locate(x)[1], (3.0,), (1.0,))[1] == 0.5


def test_eager_totals_that_32_bits_cannot_hold_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="a total does not fit int32"):
        BINS.count(jnp.zeros(3), weights=jnp.full(3, 2**30))


@pytest.mark.parametrize("length", [None, 2])
def test_gradients_on_knots_and_at_missing_values(length):
    """A knot has the slope to its right, but the last has that to its left."""
    bins, x = nb.Bins([0, 2, 2, 4]), np.float32([0, 2, 4, np.nan, np.inf])

    def total(x, values):
        table = jnp.stack([values / length] * length, -1) if length else values
        return bins.interp(x, table, fill=0).sum()

    found = jax.jit(jax.grad(total, (0, 1)))(x, np.float32([1, 5, 3, 9]))
    assert [each.tolist() for each in found] == [[2, 3, 3, 0, 0], [1, 0, 1, 2]]


def test_what_needs_concrete_values_says_so():
    for call in lambda x: nb.Bins.from_quantiles(x, 4), lambda x: BINS.lookup(HOST, x):
        with pytest.raises(TypeError, match="outside") as error:
            jax.jit(call)(jnp.arange(4.0))
        assert type(error.value) is TypeError
