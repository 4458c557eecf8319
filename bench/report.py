"""The printed table, and the verdict on each target."""

from collections.abc import Iterator
from typing import NamedTuple

from .model import Case, Result


class Verdict(NamedTuple):
    status: str  # "met", "MISSED", "skipped" or "not run".
    case: str
    target: str
    figure: str


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def table(result: Result) -> str:
    columns = f"{'time':>9} {'ns/value':>9} {'spread':>6} {'vs best':>8} {'result':>8}"
    lines = [f"  {'':24}{columns} {'build':>9} {'extra MB':>8}"] if result.timings else []
    best = min(
        (each.seconds for name, each in result.timings.items() if name != "floor"), default=1
    )
    for name, timing in sorted(result.timings.items(), key=lambda item: item[1].seconds):
        build = "" if timing.build_seconds is None else duration(timing.build_seconds)
        extra = "" if timing.extra_bytes is None else f"{timing.extra_bytes / 1e6:.1f}"
        lines.append(
            f"  {name:24}{duration(timing.seconds):>9}"
            f" {timing.seconds / result.n_values * 1e9:9.2f} {timing.spread:6.0%}"
            f" {timing.seconds / best:7.2f}x {timing.dtype:>8} {build:>9} {extra:>8}"
        )
    for reason in dict.fromkeys(result.skipped.values()):
        names = ", ".join(name for name, why in result.skipped.items() if why == reason)
        lines.append(f"  skipped {names}: {reason}")
    return "\n".join(lines)


def verdicts(cases: list[Case], results: list[Result]) -> Iterator[Verdict]:
    by_name = {result.name: result for result in results}
    for case in cases:
        for target in case.targets:
            if case.name not in by_name:
                yield Verdict("not run", case.name, target.text, "")
                continue
            try:
                figure, is_met = target.judge(by_name[case.name])
            except KeyError as absent:
                yield Verdict("skipped", case.name, target.text, f"no {absent.args[0]}")
            else:
                yield Verdict("met" if is_met else "MISSED", case.name, target.text, figure)


def summary(judged: list[Verdict]) -> str:
    lines = [
        f"{each.status:8}{each.case:30}{each.target}: {each.figure}"
        for each in judged
        if each.status != "not run"
    ]
    statuses = [each.status for each in judged]
    tally = ", ".join(f"{statuses.count(each)} {each.lower()}" for each in sorted(set(statuses)))
    hint = " (--targets runs them all)" if "not run" in statuses else ""
    return "\n".join(["Targets", *lines, tally + hint])
