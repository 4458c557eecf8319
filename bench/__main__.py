"""Times nubin_xp beside its peers and the memory floor. With no flags, it takes about a minute."""

import argparse
import json
from fnmatch import fnmatchcase
from pathlib import Path

from . import data, machine, manual, other_python, plots, report, verdicts
from .cases import all_cases
from .data import Missing
from .model import Case, Result, Run, Setup
from .own_data import OPERATIONS, make_own_cases
from .targets import TARGETS
from .timing import measure


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m {__package__}", description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", help="run the cases that match, like 'family/*' or 'bins/256'")
    add("--targets", action="store_true", help="run the cases that have a target, and judge it")
    add("--full", action="store_true", help="run every case, and judge the targets")
    add("--write-manual", action="store_true", help="as --full, then write the docs of this clone")
    add("--list", action="store_true", help="only print the names of all cases")
    add("--values", type=Path, help="a .npy file of your own values; needs --edges")
    add("--edges", type=Path, action="append", help="a .npy file of edges; one for each column")
    add("--operation", action="append", choices=OPERATIONS, help="on your own data; may repeat")
    add("--only", action="append", metavar="NAME", help="time only this contender; may repeat")
    add("--seconds", type=float, default=0.2, help="about how long to time each contender for")
    add("--other-python", metavar="PATH", help="a Python with NumPy 2.5 or later, to time that too")
    add("--rehearse", action="store_true", help="only check the cases, on 1%% of the large data")
    add("--resume", action="store_true", help="run only what the saved run lacks, or got badly")
    add("--out", type=Path, default=Path("bench-results"), help="the folder for JSON and plots")
    return parser


def select_cases(options: argparse.Namespace, cases: list[Case]) -> list[Case]:
    if bool(options.values) != bool(options.edges) or (options.operation and not options.values):
        raise ValueError("--values and --edges go together, and --operation needs both")
    if options.write_manual and (options.patterns or options.values or options.only):
        raise ValueError("--write-manual needs every case and contender")
    if options.write_manual and not all(map(Path.is_file, manual.PAGES)):
        raise ValueError("--write-manual must be run at the top of a clone")
    if options.values:
        return make_own_cases(options.values, options.edges, options.operation)
    for pattern in options.patterns:
        if not any(fnmatchcase(case.name, pattern) for case in cases):
            raise ValueError(f"no case matches {pattern!r}; --list shows them")
    if options.patterns:
        return [each for each in cases if any(fnmatchcase(each.name, p) for p in options.patterns)]
    if options.targets and not options.full:
        return [case for case in cases if verdicts.has_target(case.name, TARGETS)]
    return [case for case in cases if options.full or case.quick]


def restrict_contenders(cases: list[Case], names: list[str]) -> list[Case]:
    """Keep only the named contenders. To check the names, cases are set up here, untimed."""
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

    def restrict_case(case: Case) -> Case:
        def set_up() -> Setup:
            whole = case.setup()
            chosen = {name: make for name, make in whole.contenders.items() if name in names}
            return whole._replace(contenders=chosen)

        return case._replace(setup=set_up)

    return list(map(restrict_case, cases))


def start_run(options: argparse.Namespace, path: Path) -> Run:
    """Return an empty run, or under --resume the saved one."""
    run = Run(machine.describe_machine(), is_rehearsal=options.rehearse)
    if options.resume:
        saved = Run.load(path)
        if (saved.machine, saved.is_rehearsal) != (run.machine, run.is_rehearsal):
            raise ValueError(f"{path} is from another machine, other versions or other sizes")
        return saved
    return run


def list_pending(cases: list[Case], run: Run) -> list[Case]:
    """Return the cases with no result, then the noisy, and last those that may crash again."""
    saved = [(case, run.results[case.name]) for case in cases if case.name in run.results]
    return [
        *(case for case in cases if case.name not in run.results),
        *(case for case, result in saved if result.is_noisy and not result.failed),
        *(case for case, result in saved if result.failed),
    ]


def main(arguments: list[str] | None = None) -> None:
    options, cases = make_parser().parse_args(arguments), all_cases()
    options.full |= options.write_manual
    if options.list:
        print("\n".join(case.name for case in cases))
        return
    data.is_rehearsal, other_python.with_newer_numpy = options.rehearse, options.other_python
    path = options.out / "results.json"
    try:
        chosen = select_cases(options, cases)
        chosen = restrict_contenders(chosen, options.only) if options.only else chosen
        run = start_run(options, path)
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError, ValueError) as error:
        make_parser().error(str(error))
    print(json.dumps(run.machine))
    pending = list_pending(chosen, run)
    for number, case in enumerate(pending, 1):
        print(f"\n[{number}/{len(pending)}] {case.name}, {case.threads} thread(s)", flush=True)
        run.results[case.name] = Result(case.name, case.threads, failed={"all": "it never ended"})
        run.save(path)
        effort = 0 if options.rehearse else case.effort
        run.results[case.name] = measure(case._replace(effort=effort), options.seconds)
        print(report.format_result(run.results[case.name]), flush=True)
    run.save(path)
    finish_run(run, path, options)


def finish_run(run: Run, path: Path, options: argparse.Namespace) -> None:
    """Draw the plots and print the conclusions. Exit with an error if any contender failed."""
    written = [path]
    try:
        written += (
            manual.write_manual(run) if options.write_manual else plots.draw_plots(run, path.parent)
        )
    except Missing as reason:
        print(f"\nNo plots: {reason}")
    print(f"\nWrote {', '.join(map(str, written))}")
    judged = list(verdicts.judge_targets(TARGETS, run.results.values()))
    if judged and (options.targets or options.full):
        print(f"\n{verdicts.format_verdicts(judged)}")
    print(f"\n{report.describe_noise(run)}")
    failures = [
        f"FAILED {result.name}: {name}: {reason}"
        for result in run.results.values()
        for name, reason in result.failed.items()
    ]
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
