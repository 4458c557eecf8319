"""What a benchmark is made of: cases, their contenders, and targets on the results."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Contender(NamedTuple):
    run: Callable[[], Any]  # Returns only when the device is done.
    expected: Any = None  # None for a floor, which computes something else.
    to_host: Callable[[Any], Any] | None = None  # Untimed: brings a result to `expected`'s form.
    build: Callable[[], Any] | None = None  # Makes the table afresh, and is timed apart.
    own_clock: Callable[[int], float] | None = None  # Times that many runs in another process.


class Setup(NamedTuple):
    n_values: int
    contenders: dict[str, Callable[[], Contender]]  # Each may raise Missing.
    facts: dict[str, float] | None = None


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


class Target(NamedTuple):
    text: str
    judge: Callable[[Result], tuple[str, bool]]  # Raises KeyError if a contender was skipped.


class Case(NamedTuple):
    name: str
    setup: Callable[[], Setup]
    targets: Sequence[Target] = ()
    quick: bool = False
    threads: int = 1


def faster(factor: float, than: str | Sequence[str], who: str = "native") -> Target:
    """Against one peer, or the fastest of several."""
    peers = [than] if isinstance(than, str) else than

    def judge(result: Result) -> tuple[str, bool]:
        present = [peer for peer in peers if peer in result.timings] or peers
        best = min(present, key=result.seconds)
        ratio = result.seconds(best) / result.seconds(who)
        return f"{ratio:.1f}x" + (f" {best}" if len(peers) > 1 else ""), ratio >= factor

    return Target(f"{who} >= {factor}x {than if len(peers) == 1 else 'the fastest peer'}", judge)


def within(factor: float, of: str, who: str = "native", plus_us: float = 0) -> Target:
    def judge(result: Result) -> tuple[str, bool]:
        ours, theirs = result.seconds(who), result.seconds(of)
        excess = f", {(ours - theirs) * 1e6:+.1f} us" if plus_us and ours < 1e-3 else ""
        return f"{ours / theirs:.2f}x{excess}", ours <= factor * theirs + plus_us * 1e-6

    return Target(f"{who} time <= {factor}x {of}" + (f" + {plus_us} us" if plus_us else ""), judge)


def memory(megabytes: float, who: str) -> Target:
    def judge(result: Result) -> tuple[str, bool]:
        extra = result.timings[who].extra_bytes
        if extra is None:
            raise KeyError("peak memory")
        return f"{extra / 1e6:.1f} MB", extra <= megabytes * 1e6

    return Target(f"{who} memory beyond the result <= {megabytes} MB", judge)
