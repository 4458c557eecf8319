"""Prints the time that a warm call on a CUDA tensor spends on the host. It needs no GPU.

CPU tensors are taken for CUDA tensors, and each call into NVIDIA's driver returns at once. So no
kernel runs, and the results mean nothing. It patches the package, so it needs its own process.
"""

import functools
import json
import sys
import timeit
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

import nubin_xp as nb
from nubin_xp._arrays import torch_library
from nubin_xp._engines.cuda import drivers, self_check
from nubin_xp.torch import Interpolate

YARDSTICK = "torch.bucketize"  # Of 50 values, on the CPU.


def remove_the_gpu() -> list[int]:
    """Patch the package, and return a list whose one item counts the launches."""
    launches = [0]

    def launch(*arguments: Any) -> tuple[int]:
        launches[0] += 1
        return (0,)

    driver: Any = drivers.BindingsDriver()
    driver._cuda = SimpleNamespace(
        cuLaunchKernel=launch, cuCtxPushCurrent=lambda _: (0,), cuCtxPopCurrent=lambda: (0,)
    )
    vars(driver).update(unavailable_reason=None, _contexts={0: 0})
    vars(driver).update(load=lambda *_: 0, count_resident_blocks=lambda *_: 100)
    drivers.DRIVERS["torch"] = (driver,)
    vars(self_check).update(_find_fault=lambda *_: None)
    vars(torch_library).update(_ON_CPU=("cuda", torch.device("cpu")))
    library: Any = torch_library.TORCH
    library.kernel_access = library.kernel_access._replace(plain_buffer=lambda _: None)
    library.cuda = library.cuda._replace(stream=lambda _: (0, 0))
    return launches


def make_calls() -> dict[str, Callable[[], object]]:
    random = torch.Generator().manual_seed(0)
    x, values = torch.rand(50, generator=random), torch.rand(256, generator=random)
    edges, levels = torch.linspace(0, 1, 256) ** 2, torch.arange(257.0)
    bins, table = nb.Bins(edges.numpy()), x.reshape(10, 5)
    features = nb.FeatureBins(np.tile(edges.numpy(), (5, 1)))
    embedding = Interpolate(features, torch.zeros(5, 256, 8))
    return {
        "index": lambda: bins.index(x),
        "count": lambda: bins.count(x),
        "interp": lambda: bins.interp(x, values),
        "lookup": lambda: bins.lookup(x, levels),
        "locate": lambda: bins.locate(x),
        "summarize": lambda: bins.summarize(x, x),
        "embedding": lambda: embedding(table),
        "histogram": lambda: nb.histogram(x, 100, (0, 1)),
        "nb.interp": lambda: nb.interp(x, edges, values),
        YARDSTICK: functools.partial(torch.bucketize, x, edges),
    }


def time_calls() -> dict[str, float]:
    """Return the best time of each call in microseconds. The calls take turns."""
    launches, calls = remove_the_gpu(), make_calls()
    for name, call in calls.items():
        call()
        before = launches[0]
        call()
        if launches[0] == before and name != YARDSTICK:
            raise AssertionError(f"{name} does not reach the kernel")
    rounds = [[timeit.timeit(call, number=50) / 50 for call in calls.values()] for _ in range(20)]
    return dict(zip(calls, np.min(rounds, axis=0) * 1e6, strict=True))


def main() -> None:
    torch.set_num_threads(1)
    times = time_calls()
    ratios = {name: time / times[YARDSTICK] for name, time in times.items()}
    if "--json" in sys.argv:
        print(json.dumps({name: ratio for name, ratio in ratios.items() if name != YARDSTICK}))
        return
    print(f"{'A warm call':16}{'us':>8}   times {YARDSTICK} of 50 values on the CPU")
    for name, time in times.items():
        print(f"{name:16}{time:8.1f}{ratios[name]:8.1f}")


if __name__ == "__main__":
    main()
