"""Runs one case: it checks each contender's result, and then times the contenders in turns."""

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

_LEAST_SAMPLE_SECONDS = 0.002
_SLOW_SECONDS = 0.08  # Such a run is too dear to waste on a warm-up.
_VERY_SLOW_SECONDS = 1.5  # Two such runs suffice.
_LEAST_VALUES_FOR_MEMORY = 10**6  # A smaller call's memory is below what can be seen.
_LEAST_BYTES_TO_WARM = 2**25  # The allocator keeps smaller blocks when they are freed.


class WrongResultError(AssertionError):
    pass


def measure(case: Case, seconds_each: float) -> Result:
    """Run a case, and time each contender for about `seconds_each`.

    An error or a wrong result is recorded and not raised, so that it does not end a long run.
    """
    start, result = time.perf_counter(), Result(case.name, case.threads)
    with machine.limit_threads(case.threads):
        try:
            contenders = _check_contenders(case, result)
            if case.effort and contenders:
                _time_in_turns(contenders, result, seconds_each, case.effort)
        except Missing as reason:
            result.skipped["all"] = str(reason)
        except Exception as error:  # Each library has errors of its own.
            result.failed["all"] = _describe_failure(error)
            result.timings.clear()
    result.wall_seconds = time.perf_counter() - start
    return result


def _check_contenders(case: Case, result: Result) -> dict[str, Contender]:
    """Return the contenders whose result is right, and record in `result` why the rest are out."""
    setup = case.setup()
    result.n_values, result.facts, contenders = setup.n_values, setup.facts or {}, {}
    is_large = setup.n_values >= _LEAST_VALUES_FOR_MEMORY or not case.effort
    for name, make in setup.contenders.items():
        try:
            contender = make()
            result.timings[name] = _run_and_check(contender, is_large, bool(case.effort))
            contenders[name] = contender
        except Missing as reason:
            result.skipped[name] = str(reason)
        except Exception as error:
            reasons = result.skipped if name in setup.may_fail else result.failed
            reasons[name] = _describe_failure(error)
    return contenders


def _describe_failure(error: Exception) -> str:
    if isinstance(error, WrongResultError):
        return "its result differs from the exact one"
    return f"it raises {type(error).__name__}: {str(error).strip().partition(chr(10))[0][:160]}"


def _run_and_check(contender: Contender, is_large: bool, is_timed: bool) -> Timing:
    """Return the time and memory of one run, or raise if its result is wrong."""
    run = functools.partial(contender.run, *contender.inputs[0])
    output, peak, seconds = _run_once(run, is_large)
    # The first run's memory includes the table and any imports, so a second tells more.
    if is_large and seconds < (_SLOW_SECONDS if is_timed else _VERY_SLOW_SECONDS):
        del output
        output, peak, seconds = _run_once(run, is_large)
    found = (contender.to_host or np.asarray)(output)
    if contender.expected is not None and not _agree(found, contender):
        raise WrongResultError
    is_array = hasattr(output, "shape") and hasattr(output, "dtype")
    dtype = str(output.dtype if is_array else found.dtype).rpartition(".")[2].lower()
    timing = Timing(seconds, seconds, seconds, 1, dtype if len(dtype) < 15 else "category")
    if peak is not None:
        timing.peak_bytes = peak
    if peak is not None and not contender.own_clock:
        parts = output if isinstance(output, tuple) else [output]
        result_bytes = sum(getattr(part, "nbytes", 0) for part in parts) or found.nbytes
        timing.extra_bytes = max(peak - result_bytes, 0)
    if contender.build:
        timing.build_seconds = min(_time_calls(contender.build, iter([()]), 1) for _ in range(3))
    return timing


def _run_once(run: Callable[[], Any], is_large: bool) -> tuple[Any, int | None, float]:
    """Return the result of a run, its peak memory if it is large, and its time."""

    def run_and_time() -> tuple[Any, float]:
        start = time.perf_counter()
        return run(), time.perf_counter() - start

    (output, seconds), peak = (
        machine.measure_peak_memory(run_and_time) if is_large else (run_and_time(), None)
    )
    return output, peak, seconds


def _agree(found: Any, contender: Contender) -> bool:
    expected = np.asarray(contender.expected)
    if found.shape != expected.shape:
        return False
    is_equal = np.array_equal(found, expected)
    if is_equal or expected.dtype.kind != "f":
        return is_equal
    tolerance = max(contender.tolerance, 64 * float(np.finfo(expected.dtype).eps))
    size = np.abs(expected).max(initial=0, where=np.isfinite(expected))
    return np.allclose(found, expected, tolerance, tolerance * min(size, 1), equal_nan=True)


def _time_calls(run: Callable[..., Any], inputs: Iterator[tuple[Any, ...]], loops: int) -> float:
    calls = list(itertools.islice(inputs, loops))
    start = time.perf_counter()
    for arguments in calls:
        run(*arguments)
    return time.perf_counter() - start


class _Sampler:
    """Collects one contender's times. Quick calls are timed in loops."""

    def __init__(self, contender: Contender, checked: Timing) -> None:
        inputs = itertools.cycle(contender.inputs)
        self._time = contender.own_clock or functools.partial(_time_calls, contender.run, inputs)
        self._peak_bytes = checked.peak_bytes
        self._once = self._clock(1)
        self.samples: list[float] = []
        if self._once < _SLOW_SECONDS:
            self._once = min(self._once, self._clock(1))
        else:
            self.samples.append(self._once)
            # The run that was checked counts too, unless it was slowed by compiling.
            if not contender.own_clock and checked.seconds < 1.3 * self._once:
                self.samples.append(checked.seconds)
        self._loops = math.ceil(_LEAST_SAMPLE_SECONDS / self._once)

    def _clock(self, loops: int) -> float:
        if self._peak_bytes >= _LEAST_BYTES_TO_WARM:
            machine.warm_free_memory(self._peak_bytes)
        return self._time(loops)

    def count_turns(self, seconds_each: float, effort: int) -> int:
        least = 2 if self._once > _VERY_SLOW_SECONDS else 3
        repeats = min(max(round(seconds_each / (self._once * self._loops)), least), 31)
        return repeats * effort - len(self.samples)

    def take_turn(self) -> None:
        self.samples.append(self._clock(self._loops) / self._loops)


def _time_in_turns(
    contenders: dict[str, Contender], result: Result, seconds_each: float, effort: int
) -> None:
    samplers = {name: _Sampler(each, result.timings[name]) for name, each in contenders.items()}
    turns = []
    for name, sampler in samplers.items():
        n_turns = sampler.count_turns(seconds_each, effort)
        # Each contender's turns are spread over the whole case, so drift touches all alike.
        turns += [((turn + random.random()) / n_turns, name) for turn in range(n_turns)]
    on_cpu = on_clock = 0.0
    gc.disable()
    try:
        for _, name in sorted(turns):
            cpu_start, clock_start = time.process_time(), time.perf_counter()
            samplers[name].take_turn()
            if not contenders[name].own_clock:
                on_cpu += time.process_time() - cpu_start
                on_clock += time.perf_counter() - clock_start
    finally:
        gc.enable()
    result.cpu_share = on_cpu / on_clock if on_clock else 1
    for name, sampler in samplers.items():
        timing = result.timings[name]
        quartiles = np.percentile(sampler.samples, [25, 50, 75])
        timing.low, timing.seconds, timing.high = quartiles.tolist()
        timing.repeats = len(sampler.samples)
