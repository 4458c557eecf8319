"""Runs one case: check, warm up, then time the contenders in turns."""

import functools
import gc
import itertools
import math
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import machine
from .data import Missing
from .model import Case, Contender, Result, Timing

LEAST_SAMPLE_SECONDS = 0.002
_SLOW_SECONDS = 0.3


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
                contender = make()
                result.timings[name] = _checked(name, contender, setup.n_values)
                contenders[name] = contender
            except Missing as reason:
                result.skipped[name] = str(reason)
            except Exception as error:  # Each library has errors of its own.
                if name not in setup.may_fail:
                    error.add_note(f"in the case {case.name}")
                    raise
                result.skipped[name] = _why_it_failed(error)
        _time_in_turns(contenders, result.timings, seconds_each)
    return result


class WrongResultError(AssertionError):
    pass


def _why_it_failed(error: Exception) -> str:
    if isinstance(error, WrongResultError):
        return "its result differs from the exact one"
    return f"it raises {type(error).__name__}: {str(error).strip().partition(chr(10))[0][:100]}"


def _checked(name: str, contender: Contender, n_values: int) -> Timing:
    """A first timing, from a run whose result is right."""
    run = functools.partial(contender.run, *contender.inputs[0])
    output, peak, seconds = _first_run(run, n_values)
    if seconds < _SLOW_SECONDS or n_values < 10**6:  # It may have built or compiled.
        del output
        output, peak, seconds = _first_run(run, n_values)
    found, expected = (contender.to_host or np.asarray)(output), contender.expected
    if expected is not None and not _agree(found, np.asarray(expected)):
        raise WrongResultError(f"{name} gives a wrong result")
    is_array = hasattr(output, "shape") and hasattr(output, "dtype")
    dtype = str(output.dtype if is_array else found.dtype).rpartition(".")[2].lower()
    extra = None
    if peak is not None and not contender.own_clock:
        extra = max(peak - getattr(output, "nbytes", found.nbytes), 0)
    build = contender.build and min(_clock(contender.build, iter([()]), 1) for _ in range(3))
    return Timing(seconds, 0, 0, dtype if len(dtype) < 15 else "category", build, extra)


def _first_run(run: Callable[[], Any], n_values: int) -> tuple[Any, int | None, float]:
    """Its result, peak memory and time. A small call's memory is below what can be seen."""
    start = time.perf_counter()
    output, peak = machine.with_peak_memory(run) if n_values >= 10**6 else (run(), None)
    return output, peak, time.perf_counter() - start


def _agree(found: Any, expected: Any) -> bool:
    if found.shape != expected.shape:
        return False
    if expected.dtype.kind != "f":
        return np.array_equal(found, expected)
    tolerance = max(1e-7, 64 * float(np.finfo(expected.dtype).eps))
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(found, expected, tolerance, tolerance * min(size, 1), equal_nan=True)


def _clock(run: Callable[..., Any], inputs: Iterator[tuple[Any, ...]], loops: int) -> float:
    calls = list(itertools.islice(inputs, loops))
    start = time.perf_counter()
    for arguments in calls:
        run(*arguments)
    return time.perf_counter() - start


def _time_in_turns(
    contenders: dict[str, Contender], timings: dict[str, Timing], seconds_each: float
) -> None:
    clocks = {
        name: each.own_clock or functools.partial(_clock, each.run, itertools.cycle(each.inputs))
        for name, each in contenders.items()
    }
    loops, turns = {}, []
    for name, timing in timings.items():
        is_slow = timing.seconds > _SLOW_SECONDS and not contenders[name].own_clock
        once = timing.seconds if is_slow else min(clocks[name](1), clocks[name](1))
        loops[name] = math.ceil(LEAST_SAMPLE_SECONDS / once)
        repeats = min(max(round(seconds_each / (once * loops[name])), 3), 31)
        # Each contender's turns are spread over the whole case, so drift touches all alike.
        turns += [((turn + random.random()) / repeats, name) for turn in range(repeats)]
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    gc.disable()
    try:
        for _, name in sorted(turns):
            samples[name].append(clocks[name](loops[name]) / loops[name])
    finally:
        gc.enable()
    for name, seconds in samples.items():
        low, median, high = np.percentile(seconds, [25, 50, 75]).tolist()
        timing = timings[name]
        timing.seconds, timing.spread, timing.repeats = median, (high - low) / median, len(seconds)
