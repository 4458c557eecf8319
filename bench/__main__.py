"""Times nubin_xp beside its peers and the memory floor. With no flags, it takes about a minute."""

import argparse
import dataclasses
import json
import shutil
from fnmatch import fnmatchcase
from pathlib import Path

from . import machine, other_python, plots, report, verdicts
from .cases import all_cases
from .data import Missing
from .model import Case, Setup
from .own_data import OPERATIONS, own_cases
from .targets import TARGETS
from .timing import measure


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m {__package__}", description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", help="run the cases that match, like 'family/*' or 'bins/256'")
    add("--targets", action="store_true", help="run the cases that have a target, and judge it")
    add("--full", action="store_true", help="run every case")
    add("--list", action="store_true", help="only print the names of all cases")
    add("--values", type=Path, help="a .npy file of your own values; needs --edges")
    add("--edges", type=Path, action="append", help="a .npy file of edges; one for each column")
    add("--operation", action="append", choices=OPERATIONS, help="on your own data; may repeat")
    add("--only", action="append", metavar="NAME", help="time only this contender; may repeat")
    add("--seconds", type=float, default=0.7, help="about how long to time each contender for")
    add("--other-python", metavar="PATH", help="a Python with NumPy 2.5, to time that too")
    add("--out", type=Path, default=Path("bench-results"), help="the folder for JSON and plots")
    return parser


def chosen_cases(options: argparse.Namespace, cases: list[Case]) -> list[Case]:
    if bool(options.values) != bool(options.edges) or (options.operation and not options.values):
        raise ValueError("--values and --edges go together, and --operation needs both")
    if options.values:
        return own_cases(options.values, options.edges, options.operation)
    for pattern in options.patterns:
        if not any(fnmatchcase(case.name, pattern) for case in cases):
            raise ValueError(f"no case matches {pattern!r}; --list shows them")
    if options.patterns:
        return [each for each in cases if any(fnmatchcase(each.name, p) for p in options.patterns)]
    if options.targets and not options.full:
        return [case for case in cases if verdicts.has_target(case.name, TARGETS)]
    return [case for case in cases if options.full or case.quick]


def restricted(cases: list[Case], names: list[str]) -> list[Case]:
    """A case's contenders are known only once it is set up, so that is done here, untimed."""
    known: dict[str, None] = {}
    for case in cases:
        if known.keys() >= set(names):
            break
        try:
            known |= dict.fromkeys(case.setup().contenders)
        except Missing:
            continue
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"--only {unknown[0]!r} is none of these cases' contenders: {list(known)}")

    def restrict(case: Case) -> Case:
        def setup() -> Setup:
            whole = case.setup()
            kept = {name: make for name, make in whole.contenders.items() if name in names}
            return whole._replace(contenders=kept)

        return case._replace(setup=setup)

    return list(map(restrict, cases))


def main(arguments: list[str] | None = None) -> None:
    options, cases = parser().parse_args(arguments), all_cases()
    if options.list:
        print("\n".join(case.name for case in cases))
        return
    other_python.with_newer_numpy = options.other_python
    try:
        if options.other_python and not shutil.which(options.other_python):
            raise ValueError(f"there is no program {options.other_python}")
        chosen = chosen_cases(options, cases)
        chosen = restricted(chosen, options.only) if options.only else chosen
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError, ValueError) as error:
        parser().error(str(error))
    hardware, results = machine.describe(), []
    print(json.dumps(hardware))
    for number, case in enumerate(chosen, 1):
        print(f"\n[{number}/{len(chosen)}] {case.name}, {case.threads} thread(s)", flush=True)
        results.append(measure(case, options.seconds))
        print(report.table(results[-1]), flush=True)
    judged = list(verdicts.verdicts(TARGETS, results)) if options.targets or options.full else []
    record = {
        "machine": hardware,
        "results": [dataclasses.asdict(result) for result in results],
        "targets": [verdict._asdict() for verdict in judged],
    }
    written = [options.out / "results.json"]
    written[0].write_text(json.dumps(record, indent=1))
    try:
        written += plots.draw_all(results, options.out)
    except Missing as reason:
        print(f"\nNo plots: {reason}")
    print(f"\nWrote {', '.join(map(str, written))}")
    if judged:
        print(f"\n{verdicts.summary(judged)}")


if __name__ == "__main__":
    main()
