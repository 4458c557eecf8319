"""Times nubin_xp beside its peers and the memory floor. With no flags, it takes about a minute."""

import argparse
import dataclasses
import json
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

import nubin_xp as nb

from . import machine, other_numpy, plots, report
from .cases import all_cases
from .contenders import for_index, only
from .data import Missing
from .model import Case, Setup
from .timing import measure


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", help="run the cases that match, like 'family/*' or 'bins/256'")
    add("--targets", action="store_true", help="run every case that has a target")
    add("--full", action="store_true", help="run every case")
    add("--list", action="store_true", help="only print the names of all cases")
    add("--values", type=Path, help="a .npy file of your own values; needs --edges")
    add("--edges", type=Path, help="a .npy file of your own edges")
    add("--only", action="append", metavar="NAME", help="time only this contender; may repeat")
    add("--seconds", type=float, default=0.7, help="about how long to time each contender for")
    add("--other-python", metavar="PATH", help="a Python with NumPy 2.5, to time that too")
    add("--out", type=Path, default=Path("bench-results"), help="the folder for JSON and plots")
    return parser


def own_case(values: Path, edges_path: Path) -> Case:
    x, bins = _load(values, "--values"), nb.Bins(_load(edges_path, "--edges"))
    if x.size == 0:
        raise ValueError("--values is empty")
    x, edges = x.astype(x.dtype.newbyteorder("=")).ravel(), bins.edges.copy()
    print(bins.plan(x.dtype))
    contenders = for_index(edges, x, expected=bins.index(x))
    if x.dtype != edges.dtype or x.dtype.name not in ("float32", "float64", "int32", "int64"):
        contenders = only(contenders, "native", "portable", "search", "floor", "np.searchsorted")
    if not np.array_equal(np.searchsorted(edges, x, "right"), bins.index(x)):
        print("np.searchsorted is left out: its promotion rounds these values or edges")
        del contenders["np.searchsorted"]
    if x.dtype.itemsize > 8:
        del contenders["native"]
    return Case("own", lambda: Setup(x.size, contenders))


def _load(path: Path, flag: str) -> np.ndarray:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"{flag} must be a .npy file of numbers or times: {error}") from error


def chosen_cases(options: argparse.Namespace, cases: list[Case]) -> list[Case]:
    if bool(options.values) != bool(options.edges):
        raise ValueError("--values and --edges go together")
    if options.values:
        return [own_case(options.values, options.edges)]
    for pattern in options.patterns:
        if not any(fnmatchcase(case.name, pattern) for case in cases):
            raise ValueError(f"no case matches {pattern!r}; --list shows them")
    if options.patterns:
        return [each for each in cases if any(fnmatchcase(each.name, p) for p in options.patterns)]
    return [
        each for each in cases if options.full or (each.targets if options.targets else each.quick)
    ]


def _restricted(case: Case, names: list[str]) -> Case:
    def setup() -> Setup:
        whole = case.setup()
        return whole._replace(contenders=only(whole.contenders, *whole.contenders.keys() & names))

    return case._replace(setup=setup)


def main(arguments: list[str] | None = None) -> None:
    options, cases = parser().parse_args(arguments), all_cases()
    if options.list:
        print("\n".join(case.name for case in cases))
        return
    try:
        chosen = chosen_cases(options, cases)
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError, ValueError) as error:
        parser().error(str(error))
    other_numpy.python, hardware, results = options.other_python, machine.describe(), []
    print(json.dumps(hardware))
    for number, case in enumerate(chosen, 1):
        print(f"\n[{number}/{len(chosen)}] {case.name}, {case.threads} thread(s)", flush=True)
        case = _restricted(case, options.only) if options.only else case
        results.append(measure(case, options.seconds))
        print(report.table(results[-1]), flush=True)
    verdicts = list(report.verdicts(cases, results))
    record = {
        "machine": hardware,
        "results": [dataclasses.asdict(result) for result in results],
        "targets": [verdict._asdict() for verdict in verdicts],
    }
    written = [options.out / "results.json"]
    written[0].write_text(json.dumps(record, indent=1))
    try:
        written += plots.draw_all(results, options.out)
    except Missing as reason:
        print(f"\nNo plots: {reason}")
    print(f"\nWrote {', '.join(map(str, written))}\n\n{report.summary(verdicts)}")


if __name__ == "__main__":
    main()
