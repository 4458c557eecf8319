"""Runs one case: check, warm up, then time the contenders in turns."""

import gc
import math
import random
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import machine
from .data import Missing
from .model import Case, Contender, Result, Timing

LEAST_SAMPLE_SECONDS = 0.002


def measure(case: Case, seconds_each: float) -> Result:
    """`seconds_each` is about how long one contender is timed for, within 3 to 31 repeats."""
    result, contenders = Result(case.name, case.threads), {}
    with machine.limited_to(case.threads):
        try:
            setup = case.setup()
        except Missing as reason:
            result.skipped["all"] = str(reason)
            return result
        result.n_values, result.facts = setup.n_values, setup.facts or {}
        for name, make in setup.contenders.items():
            try:
                contenders[name] = make()
            except Missing as reason:
                result.skipped[name] = str(reason)
        for name, contender in contenders.items():
            result.timings[name] = _checked(f"{case.name}: {name}", contender, setup.n_values)
        _time_in_turns(contenders, result.timings, seconds_each)
    return result


def _checked(name: str, contender: Contender, n_values: int) -> Timing:
    """A first timing, from a run whose result is right."""
    start = time.perf_counter()
    output, peak = machine.with_peak_memory(contender.run)
    if time.perf_counter() - start < 0.3 or n_values < 10**6:  # It may have built or compiled.
        del output
        start = time.perf_counter()
        output, peak = machine.with_peak_memory(contender.run)
    seconds = time.perf_counter() - start
    found = (contender.to_host or np.asarray)(output)
    expected = contender.expected
    if expected is not None:
        agrees = np.allclose if expected.dtype == np.float64 else np.array_equal
        if found.shape != expected.shape or not agrees(found, expected):
            raise AssertionError(f"{name} gives a wrong result")
    dtype = str(getattr(output, "dtype", found.dtype)).rpartition(".")[2].lower()
    is_here = peak is not None and not contender.own_clock
    extra = max((peak or 0) - getattr(output, "nbytes", found.nbytes), 0) if is_here else None
    build = contender.build and min(_clock(contender.build, 1) for _ in range(3))
    return Timing(seconds, 0, 0, dtype, build, extra)


def _clock(run: Callable[[], Any], loops: int) -> float:
    start = time.perf_counter()
    for _ in range(loops):
        run()
    return time.perf_counter() - start


def _time_in_turns(
    contenders: dict[str, Contender], timings: dict[str, Timing], seconds_each: float
) -> None:
    def sample(name: str, loops: int) -> float:
        contender = contenders[name]
        clock = contender.own_clock or (lambda loops: _clock(contender.run, loops))
        return clock(loops) / loops

    loops, turns = {}, []
    for name, timing in timings.items():
        once = timing.seconds if timing.seconds > 0.3 else min(sample(name, 1), sample(name, 1))
        loops[name] = math.ceil(LEAST_SAMPLE_SECONDS / once)
        repeats = min(max(round(seconds_each / (once * loops[name])), 3), 31)
        # Each contender's turns are spread over the whole case, so drift touches all alike.
        turns += [((turn + random.random()) / repeats, name) for turn in range(repeats)]
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    gc.disable()
    try:
        for _, name in sorted(turns):
            samples[name].append(sample(name, loops[name]))
    finally:
        gc.enable()
    for name, seconds in samples.items():
        low, median, high = np.percentile(seconds, [25, 50, 75]).tolist()
        timing = timings[name]
        timing.seconds, timing.spread, timing.repeats = median, (high - low) / median, len(seconds)
