"""How to put an array in each library, wait for its device, and get a result back."""

import importlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nubin_xp._arrays.sites import to_host
from nubin_xp._config import settings
from nubin_xp._engines.cuda import driver

from .data import Array, Missing
from .model import Contender


def need(module: str) -> Any:
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        raise Missing(f"{module.partition('.')[0]} is not installed") from error
    if module == "torch":
        library.set_num_threads(settings().threads or 1)
    if module == "jax":
        library.config.update("jax_enable_x64", True)
    return library


class Place(NamedTuple):
    xp: Any
    put: Callable[[Array], Array]
    wait: Callable[[], object] | None = None
    compile: Callable[[Any], Any] = lambda function: function

    def contender(self, function: Any, *arrays: Array, expected: Array) -> Contender:
        placed, compiled, wait = (
            [self.put(each) for each in arrays],
            self.compile(function),
            self.wait,
        )

        def run_and_wait() -> Array:
            result = compiled(*placed)
            wait()  # type: ignore[misc]
            return result

        return Contender(run_and_wait if wait else lambda: compiled(*placed), expected, to_host)


def place(name: str) -> Place:
    if name == "numpy":
        return Place(np, np.asarray)
    if name == "jax":
        jax = need("jax")

        def blocking(function: Any) -> Any:
            compiled = jax.jit(function)
            return lambda *arrays: compiled(*arrays).block_until_ready()

        return Place(
            jax.numpy, lambda array: jax.device_put(array).block_until_ready(), None, blocking
        )
    if name == "cupy":
        if reason := driver.why_missing():
            raise Missing(reason.partition(" (")[0])
        cupy = need("cupy")
        return Place(cupy, cupy.asarray, cupy.cuda.Device().synchronize)
    torch = need("torch")
    if name == "torch":
        return Place(torch, torch.from_numpy)
    if not torch.cuda.is_available():
        raise Missing("torch finds no GPU")
    return Place(torch, lambda array: torch.from_numpy(array).cuda(), torch.cuda.synchronize)
