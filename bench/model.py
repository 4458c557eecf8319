"""What a benchmark is made of: cases, their contenders, and their results."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

_WIDE_SPREAD, _WILD_SPREAD = 0.2, 0.5
_BUSY_CPU_SHARE = 0.85


class Contender(NamedTuple):
    run: Callable[..., Any]  # Returns only when the device is done.
    expected: Any = None  # For the first input. None if it computes something else, like a floor.
    to_host: Callable[[Any], Any] | None = None  # Untimed: brings a result to `expected`'s form.
    # The arguments of successive calls. With the same values each time, a small search would run
    # from the branch predictor's memory.
    inputs: Sequence[tuple[Any, ...]] = ((),)
    build: Callable[[], Any] | None = None  # Makes the table afresh, and is timed apart.
    own_clock: Callable[[int], float] | None = None  # Times that many runs in another process.
    tolerance: float = 1e-7  # For floats. It is never below 64 ulp of `expected`'s dtype.


Makers: TypeAlias = dict[str, Callable[[], Contender]]  # Each may raise Missing.


class Setup(NamedTuple):
    n_values: int
    contenders: Makers
    facts: dict[str, float] | None = None
    may_fail: Sequence[str] = ()  # Peers that are left out, with a reason, if they raise or err.


class Case(NamedTuple):
    name: str
    setup: Callable[[], Setup]
    quick: bool = False
    threads: int = 1
    effort: int = 1  # Multiplies the repeats. With 0, the case runs for its memory or facts alone.


@dataclasses.dataclass
class Timing:
    seconds: float  # The median.
    low: float  # The lower quartile.
    high: float  # The upper quartile.
    repeats: int
    dtype: str
    build_seconds: float | None = None
    extra_bytes: int | None = None  # Peak memory beyond the result.
    peak_bytes: int = 0  # With the result.

    @property
    def spread(self) -> float:
        return (self.high - self.low) / self.seconds


@dataclasses.dataclass
class Result:
    name: str
    threads: int
    n_values: int = 0
    timings: dict[str, Timing] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    failed: dict[str, str] = dataclasses.field(default_factory=dict)
    facts: dict[str, float] = dataclasses.field(default_factory=dict)
    cpu_share: float = 1  # Of the time on the clock, while the contenders ran.
    wall_seconds: float = 0  # Of the whole case, with its set-up.

    def seconds(self, contender: str) -> float:
        return self.timings[contender].seconds

    def nanoseconds_a_value(self, contender: str) -> float:
        return self.seconds(contender) / self.n_values * 1e9

    @property
    def is_noisy(self) -> bool:
        """Tell whether other work took the CPU, or the timings are widely spread."""
        spreads = [timing.spread for timing in self.timings.values()]
        return (
            self.cpu_share < _BUSY_CPU_SHARE
            or 2 * sum(spread > _WIDE_SPREAD for spread in spreads) > len(spreads)
            or any(spread > _WILD_SPREAD for spread in spreads)
        )


@dataclasses.dataclass
class Run:
    """Everything that one run has measured so far."""

    machine: dict[str, Any]
    results: dict[str, Result] = dataclasses.field(default_factory=dict)
    is_rehearsal: bool = False

    def save(self, path: Path) -> None:
        """Write the run as JSON, so that an interruption leaves the last whole file."""
        results = [dataclasses.asdict(result) for result in self.results.values()]
        record = {"machine": self.machine, "rehearsal": self.is_rehearsal, "results": results}
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(record, indent=1))
        draft.replace(path)

    @classmethod
    def load(cls, path: Path) -> Self:
        record, results = json.loads(path.read_text()), {}
        for fields in record["results"]:
            timings = {name: Timing(**timing) for name, timing in fields.pop("timings").items()}
            results[fields["name"]] = Result(**fields, timings=timings)
        return cls(record["machine"], results, record["rehearsal"])
