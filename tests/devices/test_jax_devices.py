"""JAX on an accelerator: on a GPU if there is one, and on a CPU that is taken for one."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle

jax = pytest.importorskip("jax")
from ..support.internals import JAX  # noqa: E402


@pytest.fixture(params=["jax-gpu", "jax-disguised"])
def put(request, monkeypatch):
    """The function that moves an array to the accelerator."""
    platform = "gpu" if request.param == "jax-gpu" else "cpu"
    if platform == "gpu" and jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")
    if platform == "cpu":
        where = JAX.where

        def where_disguised(array):
            place, key = where(array)
            return "device" if place == "cpu" else place, key

        monkeypatch.setattr(JAX, "where", where_disguised)
    return lambda array: jax.device_put(array, jax.devices(platform)[0])


@pytest.mark.parametrize("family", ["uniform", "signed geometric", "clusters"])
def test_eager_and_jitted_calls_are_exact(put, family, rng):
    edges = hostile.edges(rng, family, "float32", 60)
    probes = hostile.probes(rng, edges, "float32")
    probes = np.resize(probes[hostile.is_normal(probes)], 256)
    bins, x = nb.Bins(edges), put(probes)
    eager = functools.partial(bins.index, nan="own")
    for index in eager, jax.jit(eager):
        assert_array_equal(index(x), oracle.index(probes, edges, nan=edges.size + 1))
        assert index(x).devices() == x.devices()
    assert bins.count(x).tolist() == oracle.count(probes, edges)


def test_interp_and_its_gradient(put):
    bins, x, values = nb.Bins([0, 1, 3]), put(np.float32([0.5, 2, 9])), put(np.float32([0, 2, 3]))
    assert_allclose(bins.interp(x, values), [1, 2.5, 3], 1e-6)
    gradient = jax.jit(jax.grad(lambda x: bins.interp(x, values).sum()))
    assert_allclose(gradient(x), [2, 0.5, 0], 1e-6)


def test_an_eager_call_is_one_jitted_table_with_no_loop(put, monkeypatch):
    """JAX's own search is a loop, with a kernel for each step."""
    programs, jit = [], JAX.compiler.jit

    def recording_jit(function):
        def run(*arrays):
            programs.append(jit(function).lower(*arrays).as_text())
            return jit(function)(*arrays)

        return run

    monkeypatch.setattr(JAX, "compiler", JAX.compiler._replace(jit=recording_jit))
    assert nb.Bins(np.arange(256)).index(put(np.float32([0.5, 9]))).tolist() == [1, 10]
    (program,) = programs
    assert "gather" in program
    assert "while" not in program
