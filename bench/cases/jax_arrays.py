"""JAX on the CPU, eager and jitted, beside its own functions."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import race_functions
from ..libraries import need
from ..model import Case, Setup


def cases() -> Iterator[Case]:
    for method, n in product(("index", "interp"), (1000, 1_000_000)):
        yield Case(f"jax/{method}/{n}", partial(_set_up_prepared, method, n))
    for name in "interp", "gradient":
        yield Case(f"jax/rows/{name}", partial(_set_up_rows, name == "gradient"))


def _race_on_device(functions: dict[str, Any], peer: str, inputs: list[tuple[Any, ...]]) -> Setup:
    """Race functions that must agree with `peer`, and wait for each result."""
    jax = need("jax")
    inputs = jax.block_until_ready(jax.device_put(inputs, jax.devices("cpu")[0]))
    blocking = {
        name: lambda *arrays, function=function: function(*arrays).block_until_ready()
        for name, function in functions.items()
    }
    expected = np.asarray(functions[peer](*inputs[0]))
    return Setup(inputs[0][0].size, race_functions(blocking, expected, inputs))


def _set_up_prepared(method: str, n: int) -> Setup:
    jax, edges = need("jax"), data.make_knots(256)
    bins = nb.Bins(edges)
    knots, values = jax.device_put((edges, np.sqrt(edges)), jax.devices("cpu")[0])
    functions: dict[str, Any] = {
        "eager": bins.index,
        "JAX's own, eager": lambda x: jax.numpy.searchsorted(knots, x, side="right"),
    }
    if method == "interp":
        functions = {
            "eager": lambda x: bins.interp(x, values),
            "JAX's own, eager": lambda x: jax.numpy.interp(x, knots, values),
        }
    functions |= {name.replace("eager", "jitted"): jax.jit(f) for name, f in functions.items()}
    inputs = [(x,) for x in data.make_batches(n, "float32")[:200]]
    return _race_on_device(functions, "JAX's own, eager", inputs)


def _set_up_rows(is_gradient: bool) -> Setup:
    """Race on 4,096 rows of 128 values and 64 knots, with the gradient to x and the heights."""
    jax, rng, n_rows = need("jax"), np.random.default_rng(4), data.scale_size(4096)
    knots = rng.uniform(0.5, 1.5, (n_rows, 64)).cumsum(1).astype(np.float32)
    x, heights = 64 * rng.random((n_rows, 128), np.float32), rng.random(knots.shape, np.float32)

    def differentiate(interp: Any) -> Any:
        find_gradients = jax.grad(lambda *arrays: (interp(*arrays) ** 2).sum(), argnums=(0, 2))
        return lambda *arrays: jax.numpy.concatenate(find_gradients(*arrays), axis=1)

    interps = {"interp": nb.interp, "vmap(jnp.interp)": jax.vmap(jax.numpy.interp)}
    functions = {
        name: jax.jit(differentiate(interp) if is_gradient else interp)
        for name, interp in interps.items()
    }
    return _race_on_device(functions, "vmap(jnp.interp)", [(x, knots, heights)])
