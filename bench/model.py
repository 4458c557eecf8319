"""What a benchmark is made of: cases, their contenders, and targets on the results."""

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


class Judgement(NamedTuple):
    figure: str
    margin: float  # The target is met from 1 up.


class Target(NamedTuple):
    """Cases with one first name that share a target's text are a sweep, and count as one target."""

    text: str
    judge: Callable[[Result], Judgement]  # Raises KeyError if a contender was skipped.


class Case(NamedTuple):
    name: str
    setup: Callable[[], Setup]
    targets: Sequence[Target] = ()
    quick: bool = False
    threads: int = 1


def faster(factor: float, than: str | Sequence[str], who: str = "native") -> Target:
    """Against one peer, or the fastest of several."""
    peers = [than] if isinstance(than, str) else than

    def judge(result: Result) -> Judgement:
        present = [peer for peer in peers if peer in result.timings] or peers
        best = min(present, key=result.seconds)
        ratio = result.seconds(best) / result.seconds(who)
        figure = f"{ratio:.{1 if ratio >= 3 else 2}f}x" + (f" {best}" if len(peers) > 1 else "")
        return Judgement(figure + _dtypes(result, who, best), ratio / factor)

    return Target(f"{who} >= {factor}x {than if len(peers) == 1 else 'the fastest peer'}", judge)


def _dtypes(result: Result, who: str, peer: str) -> str:
    ours, theirs = result.timings[who].dtype, result.timings[peer].dtype
    return "" if ours == theirs else f" ({ours} against {theirs})"


def within(factor: float, of: str, who: str = "native", plus_us: float = 0) -> Target:
    def judge(result: Result) -> Judgement:
        ours, theirs = result.seconds(who), result.seconds(of)
        excess = f", {(ours - theirs) * 1e6:+.1f} us" if plus_us and ours < 1e-3 else ""
        return Judgement(f"{ours / theirs:.2f}x{excess}", (factor * theirs + plus_us * 1e-6) / ours)

    return Target(f"{who} time <= {factor}x {of}" + (f" + {plus_us} us" if plus_us else ""), judge)


def memory(megabytes: float, who: str) -> Target:
    def judge(result: Result) -> Judgement:
        extra = result.timings[who].extra_bytes
        if extra is None:
            raise KeyError("peak memory")
        return Judgement(f"{extra / 1e6:.1f} MB", megabytes * 1e6 / max(extra, 1))

    return Target(f"{who} memory beyond the result <= {megabytes} MB", judge)


def at_most(limit: float, fact: str) -> Target:
    def judge(result: Result) -> Judgement:
        found = result.facts[fact]
        return Judgement(f"{found:.3g}", limit / found if found else float("inf"))

    return Target(f"{fact} <= {limit}", judge)
