"""What a benchmark is made of: cases, their contenders, and their results."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias


class Contender(NamedTuple):
    run: Callable[..., Any]  # Returns only when the device is done.
    expected: Any = None  # For the first input. None if it computes something else, like a floor.
    to_host: Callable[[Any], Any] | None = None  # Untimed: brings a result to `expected`'s form.
    # The arguments of successive calls. With the same values each time, a small search would run
    # from the branch predictor's memory.
    inputs: Sequence[tuple[Any, ...]] = ((),)
    build: Callable[[], Any] | None = None  # Makes the table afresh, and is timed apart.
    own_clock: Callable[[int], float] | None = None  # Times that many runs in another process.


Makers: TypeAlias = dict[str, Callable[[], Contender]]  # Each may raise Missing.


class Setup(NamedTuple):
    n_values: int
    contenders: Makers
    facts: dict[str, float] | None = None
    may_fail: Sequence[str] = ()  # Peers that are left out, with a reason, if they raise or err.


@dataclasses.dataclass
class Timing:
    seconds: float  # The median.
    spread: float  # The interquartile range, as a share of the median.
    repeats: int
    dtype: str
    build_seconds: float | None
    extra_bytes: int | None  # Peak memory beyond the result.


@dataclasses.dataclass
class Result:
    name: str
    threads: int
    n_values: int = 0
    timings: dict[str, Timing] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    facts: dict[str, float] = dataclasses.field(default_factory=dict)

    def seconds(self, contender: str) -> float:
        return self.timings[contender].seconds


class Case(NamedTuple):
    name: str
    setup: Callable[[], Setup]
    quick: bool = False
    threads: int = 1
