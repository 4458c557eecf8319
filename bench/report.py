"""The printed table, and the verdict on each target."""

from collections.abc import Iterator
from typing import NamedTuple

from .model import Case, Result, Target


class Verdict(NamedTuple):
    status: str  # "met", "MISSED", "skipped" or "not run".
    case: str  # The worst of a sweep.
    target: str
    figure: str
    n_met: int = 0
    n_cases: int = 1


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def table(result: Result) -> str:
    columns = f"{'time':>9} {'ns/value':>9} {'spread':>6} {'vs best':>8} {'result':>8}"
    lines = [f"  {'':28}{columns} {'build':>9} {'extra MB':>8}"] if result.timings else []
    best = min(
        (each.seconds for name, each in result.timings.items() if name != "floor"), default=1
    )
    for name, timing in sorted(result.timings.items(), key=lambda item: item[1].seconds):
        build = "" if timing.build_seconds is None else duration(timing.build_seconds)
        extra = "" if timing.extra_bytes is None else f"{timing.extra_bytes / 1e6:.1f}"
        lines.append(
            f"  {name:28}{duration(timing.seconds):>9}"
            f" {timing.seconds / result.n_values * 1e9:9.2f} {timing.spread:6.0%}"
            f" {timing.seconds / best:7.2f}x {timing.dtype:>8} {build:>9} {extra:>8}"
        )
    lines += [f"  {name}: {fact:.3g}" for name, fact in result.facts.items()]
    for reason in dict.fromkeys(result.skipped.values()):
        names = ", ".join(name for name, why in result.skipped.items() if why == reason)
        lines.append(f"  skipped {names}: {reason}")
    return "\n".join(lines)


def verdicts(cases: list[Case], results: list[Result]) -> Iterator[Verdict]:
    sweeps: dict[tuple[str, str], list[tuple[str, Target]]] = {}
    for case in cases:
        for target in case.targets:
            key = case.name.partition("/")[0], target.text
            sweeps.setdefault(key, []).append((case.name, target))
    by_name = {result.name: result for result in results}
    for (_, text), sweep in sweeps.items():
        judged, absent = [], None
        for name, target in sweep:
            try:
                judged += [(target.judge(by_name[name]), name)] if name in by_name else []
            except KeyError as error:
                absent = Verdict("skipped", name, text, f"no {error.args[0]}", 0, len(sweep))
        if not judged:
            yield absent or Verdict("not run", sweep[0][0], text, "", 0, len(sweep))
            continue
        worst, name = min(judged, key=lambda each: each[0].margin)
        n_met = sum(each.margin >= 1 for each, _ in judged)
        status = "met" if worst.margin >= 1 else "MISSED"
        yield Verdict(status, name, text, worst.figure, n_met, len(judged))


def summary(judged: list[Verdict]) -> str:
    lines = [
        f"{each.status:8}{each.case:34} {each.target}: {each.figure}"
        + (f" [met in {each.n_met} of {each.n_cases} cases]" if each.n_cases > 1 else "")
        for each in judged
        if each.status != "not run"
    ]
    statuses = [each.status for each in judged]
    tally = ", ".join(f"{statuses.count(each)} {each.lower()}" for each in sorted(set(statuses)))
    hint = " (--targets runs them all)" if "not run" in statuses else ""
    return "\n".join(["Targets, each by its worst case", *lines, tally + hint])
