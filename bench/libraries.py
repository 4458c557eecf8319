"""How to put an array in each library, wait for its device, and get a result back."""

import importlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import machine
from .data import Array, Missing
from .model import Contender


def need(module: str) -> Any:
    """Import a peer and give it the case's threads, or raise Missing."""
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        raise Missing(f"{error.name or module} is not installed") from error
    if module == "torch":
        library.set_num_threads(machine.threads)
    if module == "cv2":
        library.setNumThreads(machine.threads)
    if module == "jax":
        library.config.update("jax_enable_x64", True)
    return library


class Place(NamedTuple):
    """A library, and the device that its arrays are on."""

    xp: Any
    put: Callable[[Array], Array]
    to_host: Callable[[Array], Array] = np.asarray
    wait: Callable[[], object] | None = None
    compile: Callable[[Any], Any] = lambda function: function

    def contender(self, function: Any, *arrays: Array, expected: Array) -> Contender:
        """Put the arrays in this library, and return a contender that calls `function` on them."""
        placed = tuple(self.put(each) for each in arrays)
        compiled, wait = self.compile(function), self.wait or (lambda: None)

        def run_and_wait(*placed: Array) -> Array:
            result = compiled(*placed)
            wait()
            return result

        return Contender(run_and_wait if self.wait else compiled, expected, self.to_host, [placed])


def place(name: str) -> Place:
    """Return the place of that name, or raise Missing."""
    if name == "numpy":
        return Place(np, np.asarray)
    if name in ("jax", "jax-jit"):
        return _make_jax_place(need("jax"), name == "jax-jit")
    if name == "cupy":
        cupy = need("cupy")
        if not cupy.is_available():
            raise Missing("CuPy finds no GPU")
        return Place(cupy, cupy.asarray, cupy.asnumpy, cupy.cuda.Device().synchronize)
    torch = need("torch")
    if name == "torch":
        return Place(torch, torch.from_numpy)
    if not torch.cuda.is_available():
        raise Missing("torch finds no GPU")
    return Place(
        torch,
        lambda array: torch.from_numpy(array).cuda(),
        lambda tensor: tensor.cpu().numpy(),
        torch.cuda.synchronize,
    )


def _make_jax_place(jax: Any, is_jitted: bool) -> Place:
    def make_blocking(function: Any) -> Any:
        compiled = jax.jit(function) if is_jitted else function
        return lambda *arrays: compiled(*arrays).block_until_ready()

    def put(array: Array) -> Array:
        return jax.device_put(array, jax.devices("cpu")[0]).block_until_ready()

    return Place(jax.numpy, put, compile=make_blocking)
