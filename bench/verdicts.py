"""Checks on the results of cases, and the verdict on each target."""

from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from .model import Result


class Judgement(NamedTuple):
    figure: str
    margin: float  # The check is met from 1 up.


class Check(NamedTuple):
    text: str
    judge: Callable[[Result], Judgement]  # Raises KeyError if a contender was skipped.


# By its title: patterns of case names, each with a check that all those cases must meet.
Targets = dict[str, list[tuple[str, Check]]]


class Verdict(NamedTuple):
    status: str  # "met", "MISSED" or "skipped".
    target: str
    figures: list[str]  # For each check, in its worst case.


def has_target(name: str, targets: Targets) -> bool:
    return any(fnmatchcase(name, pattern) for checks in targets.values() for pattern, _ in checks)


def verdicts(targets: Targets, results: list[Result]) -> Iterator[Verdict]:
    """On the targets of which some case was run."""
    for title, checks in targets.items():
        margins, figures = [], []
        for pattern, check in checks:
            matching = [result for result in results if fnmatchcase(result.name, pattern)]
            try:
                judged = [(check.judge(result), result.name) for result in matching]
            except KeyError as error:
                figures.append(f"{pattern}: {check.text}: no {error.args[0]}")
                continue
            if judged:
                worst, name = min(judged, key=lambda pair: pair[0].margin)
                margins.append(worst.margin)
                mark = "" if worst.margin >= 1 else " (missed)"
                figures.append(f"{name}: {check.text}: {worst.figure}{mark}")
        if min(margins, default=1) < 1:
            yield Verdict("MISSED", title, figures)
        elif figures:
            yield Verdict("met" if len(margins) == len(figures) else "skipped", title, figures)


def summary(judged: list[Verdict]) -> str:
    lines = ["Targets"]
    for status, target, figures in judged:
        lines += [f"{status:8}{target}", *(f"{'':10}{figure}" for figure in figures)]
    statuses = [verdict.status for verdict in judged]
    tally = (f"{statuses.count(status)} {status.lower()}" for status in sorted(set(statuses)))
    return "\n".join([*lines, ", ".join(tally)])


def faster(factor: float, than: str | Sequence[str], who: str = "native") -> Check:
    """Against one peer, or the fastest of several."""
    peers = [than] if isinstance(than, str) else than

    def judge(result: Result) -> Judgement:
        present = [peer for peer in peers if peer in result.timings] or peers
        best = min(present, key=result.seconds)
        ratio = result.seconds(best) / result.seconds(who)
        figure = f"{ratio:.{1 if ratio >= 3 else 2}f}x" + (f" {best}" if len(peers) > 1 else "")
        return Judgement(figure + _dtypes(result, who, best), ratio / factor)

    return Check(f"{who} >= {factor}x {than if len(peers) == 1 else 'the fastest peer'}", judge)


def _dtypes(result: Result, who: str, peer: str) -> str:
    ours, theirs = result.timings[who].dtype, result.timings[peer].dtype
    return "" if ours == theirs else f" ({ours} against {theirs})"


def within(factor: float, of: str, who: str = "native", plus_us: float = 0) -> Check:
    def judge(result: Result) -> Judgement:
        ours, theirs = result.seconds(who), result.seconds(of)
        excess = f", {(ours - theirs) * 1e6:+.1f} us" if plus_us and ours < 1e-3 else ""
        return Judgement(f"{ours / theirs:.2f}x{excess}", (factor * theirs + plus_us * 1e-6) / ours)

    return Check(f"{who} time <= {factor}x {of}" + (f" + {plus_us} us" if plus_us else ""), judge)


def takes(seconds: float, who: str) -> Check:
    def judge(result: Result) -> Judgement:
        return Judgement(f"{result.seconds(who):.2g} s", seconds / result.seconds(who))

    return Check(f"{who} time <= {seconds} s", judge)


def memory(megabytes: float, who: str) -> Check:
    def judge(result: Result) -> Judgement:
        extra = result.timings[who].extra_bytes
        if extra is None:
            raise KeyError("peak memory")
        return Judgement(f"{extra / 1e6:.1f} MB", megabytes * 1e6 / max(extra, 1))

    return Check(f"{who} memory beyond the result <= {megabytes} MB", judge)


def at_most(limit: float, fact: str) -> Check:
    def judge(result: Result) -> Judgement:
        found = result.facts[fact]
        return Judgement(f"{found:.3g}", limit / found if found else float("inf"))

    return Check(f"{fact} <= {limit}", judge)
