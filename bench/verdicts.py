"""Checks on the results of cases, and the verdict on each target."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from .model import Result
from .report import format_fact


class Judgement(NamedTuple):
    figure: str
    margin: float  # The check is met from 1 up.


class Check(NamedTuple):
    text: str
    judge: Callable[[Result], Judgement]  # Raises KeyError if a contender was not timed.


# By its title: patterns of case names, each with a check that all those cases must meet.
Targets = dict[str, list[tuple[str, Check]]]


class Finding(NamedTuple):
    """The outcome of one check, in its worst case."""

    status: str  # One of STATUSES.
    case: str
    check: str
    figure: str


class Verdict(NamedTuple):
    status: str  # The worst of its findings'.
    target: str
    findings: list[Finding]


STATUSES = "FAILED", "MISSED", "skipped", "met"  # From worst to best.


def has_target(name: str, targets: Targets) -> bool:
    return any(fnmatchcase(name, pattern) for checks in targets.values() for pattern, _ in checks)


def judge_targets(targets: Targets, results: Iterable[Result]) -> Iterator[Verdict]:
    """Give a verdict on each target of which some case was run."""
    results = list(results)
    for title, checks in targets.items():
        findings = []
        for pattern, check in checks:
            matching = [_judge(check, each) for each in results if fnmatchcase(each.name, pattern)]
            if matching:
                findings.append(min(matching, key=lambda p: (STATUSES.index(p[0].status), p[1]))[0])
        if findings:
            yield Verdict(min((f.status for f in findings), key=STATUSES.index), title, findings)


def _judge(check: Check, result: Result) -> tuple[Finding, float]:
    """Return the finding in one case, and its margin."""
    try:
        figure, margin = check.judge(result)
    except KeyError as error:
        absent = error.args[0]
        failure = result.failed.get(absent) or result.failed.get("all")
        reason = failure or result.skipped.get(absent) or result.skipped.get("all") or "not run"
        status = "FAILED" if failure else "skipped"
        return Finding(status, result.name, check.text, f"no {absent}: {reason}"), 0
    figure += ", in a noisy case" if result.is_noisy else ""
    return Finding("met" if margin >= 1 else "MISSED", result.name, check.text, figure), margin


def format_verdicts(verdicts: list[Verdict]) -> str:
    lines = ["Targets"]
    for status, target, findings in verdicts:
        lines.append(f"{status:8}{target}")
        for each in findings:
            mark = " (missed)" if each.status == "MISSED" else ""
            lines.append(f"{'':10}{each.case}: {each.check}: {each.figure}{mark}")
    return "\n".join([*lines, tally_verdicts(verdicts)])


def tally_verdicts(verdicts: list[Verdict]) -> str:
    found = [verdict.status for verdict in verdicts]
    return ", ".join(f"{found.count(s)} {s.lower()}" for s in reversed(STATUSES) if s in found)


def faster(factor: float, than: str | Sequence[str], who: str = "native") -> Check:
    """Require a speed of `factor` times one peer's, or that of the fastest of several."""
    peers = [than] if isinstance(than, str) else than

    def judge(result: Result) -> Judgement:
        present = [peer for peer in peers if peer in result.timings] or peers
        best = min(present, key=result.seconds)
        ratio = result.seconds(best) / result.seconds(who)
        figure = f"{ratio:.{1 if ratio >= 3 else 2}f}x" + (f" {best}" if len(peers) > 1 else "")
        return Judgement(figure + _compare_dtypes(result, who, best), ratio / factor)

    return Check(f"{who} >= {factor}x {than if len(peers) == 1 else 'the fastest peer'}", judge)


def _compare_dtypes(result: Result, who: str, peer: str) -> str:
    ours, theirs = result.timings[who].dtype, result.timings[peer].dtype
    return "" if ours == theirs else f" ({ours} against {theirs})"


def within(factor: float, of: str, who: str = "native", plus_us: float = 0) -> Check:
    """Require a time of at most `factor` times another contender's, plus some microseconds."""

    def judge(result: Result) -> Judgement:
        ours, theirs = result.seconds(who), result.seconds(of)
        excess = f", {(ours - theirs) * 1e6:+.1f} us" if plus_us and ours < 1e-3 else ""
        return Judgement(f"{ours / theirs:.2f}x{excess}", (factor * theirs + plus_us * 1e-6) / ours)

    return Check(f"{who} time <= {factor}x {of}" + (f" + {plus_us} us" if plus_us else ""), judge)


def takes(seconds: float, who: str) -> Check:
    """Require a time of at most `seconds`."""

    def judge(result: Result) -> Judgement:
        return Judgement(f"{result.seconds(who):.2g} s", seconds / result.seconds(who))

    return Check(f"{who} time <= {seconds} s", judge)


def memory(megabytes: float, who: str) -> Check:
    """Require that memory rises by at most `megabytes` beyond the result."""

    def judge(result: Result) -> Judgement:
        extra = result.timings[who].extra_bytes
        if extra is None:
            raise KeyError("peak memory")
        return Judgement(f"{extra / 1e6:.1f} MB", megabytes * 1e6 / max(extra, 1))

    return Check(f"{who} memory beyond the result <= {megabytes} MB", judge)


def at_most(limit: float, fact: str) -> Check:
    """Require that one of the case's facts is at most `limit`."""

    def judge(result: Result) -> Judgement:
        found = result.facts[fact]
        return Judgement(format_fact(found), limit / found if found else float("inf"))

    return Check(f"{fact} <= {limit}", judge)
