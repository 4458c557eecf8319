"""Puts a run's tables and plots into the manual, in place of those that are there.

A run with --write-manual does this at its end. As a command, it takes a run that was saved.
A table lies between the comments `<!-- bench: NAME -->` and `<!-- /bench -->`.
"""

# ruff: noqa: RUF001  # The manual writes "times" with the multiplication sign.

import argparse
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from . import occupancy, plots, report, tables, verdicts
from .cases.grids import ENGINES, name_grid
from .contenders import NUMPY, OURS
from .model import Result, Run
from .report import format_count, format_number
from .tables import Row
from .targets import TARGETS

PAGES, IMAGES = (Path("docs/benchmark.md"), Path("README.md")), Path("docs/images")
_BLOCK = re.compile(r"(<!-- bench: (.+?) -->\n).*?(<!-- /bench -->)", re.DOTALL)
_LEAST_LOSS = 1.05  # A smaller lead is within the noise.


def _format_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |".replace("  |", " |") for cells in [header, *rows]]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _format_label(label: str, result: Result) -> str:
    return label + " †" * result.is_noisy


def _format_time(result: Result, name: str) -> str:
    return format_number(result.nanoseconds_a_value(name)) if name in result.timings else ""


def _format_duration(seconds: float) -> str:
    return report.format_duration(seconds).replace("us", "µs")


def _name_peer(name: str, run: Run) -> str:
    return tables.PEER_NAMES.get(name, f"`{name}`").format_map(_shorten_versions(run))


def _shorten_versions(run: Run) -> dict[str, str]:
    versions = {"newer numpy": "2.5"} | run.machine["versions"]
    return {name: ".".join(version.split(".")[:2]) for name, version in versions.items()}


def _match_results(pattern: str, run: Run) -> list[Result]:
    return [result for result in run.results.values() if fnmatchcase(result.name, pattern)]


def _find_results(row: Row, run: Run) -> list[Result]:
    return [result for result in _match_results(row.case, run) if row.ours in result.timings]


def _find_gains(row: Row, result: Result) -> list[tuple[float, str]]:
    """Return our speed as a multiple of each peer's, with the fastest peer first."""
    others = [name for name in result.timings if name not in (*OURS, "floor", row.ours)]
    peers = [name for name in (others if row.peers is None else row.peers) if name in others]
    return sorted((result.seconds(name) / result.seconds(row.ours), name) for name in peers)


def _format_gains(row: Row, result: Result, run: Run) -> str:
    gains = _find_gains(row, result)
    return ", ".join(f"{format_number(gain)}× {_name_peer(name, run)}" for gain, name in gains)


def _render_comparison(rows: Sequence[Row], run: Run, *, per_call: bool = False) -> str:
    """Render each row's time, its floor if the table has any, and its gain over each peer."""
    found = [(row, result) for row in rows for result in _find_results(row, run)]
    has_floor = any("floor" in result.timings for _, result in found)
    lines = [
        [
            _format_label(row.label, result),
            _format_duration(result.seconds(row.ours))
            if per_call
            else _format_time(result, row.ours),
            *[_format_time(result, "floor")] * has_floor,
            _format_gains(row, result, run),
        ]
        for row, result in found
    ]
    unit = "A call" if per_call else "ns a value"
    return _format_table(["Case", unit, *["Floor"] * has_floor, "Times as fast as"], lines)


def _render_headline(run: Run) -> str:
    lines = [
        [row.label, _format_gains(row, result, run)]
        for row in tables.HEADLINE
        for result in _find_results(row, run)
    ]
    return f"{_render_setting(run)}\n\n{_format_table(['Job', 'Times as fast as'], lines)}"


def _render_index(run: Run) -> str:
    columns = {name: text.format_map(_shorten_versions(run)) for name, text in tables.INDEX.items()}
    lines = [
        [_format_label(label, result), *(_format_time(result, name) for name in columns)]
        for case, label in tables.INDEX_CASES.items()
        if (result := run.results.get(case))
    ]
    return _format_table(["Bins", *columns.values()], lines)


def _render_losses(run: Run) -> str:
    """Render the worst case of each known loss, and any loss that another table shows."""
    lines, seen = [], set()
    for row in tables.list_rows():
        results = [r for r in _find_results(row, run) if (r.name, row.ours) not in seen]
        seen |= {(result.name, row.ours) for result in results}
        gains = [
            (gain, peer, result.name)
            for result in results
            for gain, peer in _find_gains(row, result)
            if peer not in tables.OUR_OWN
        ]
        gain, peer, case = min(gains, default=(1, "", ""))
        if 1 / gain >= _LEAST_LOSS:
            result = run.results[case]
            lead = result.seconds(row.ours) - result.seconds(peer)
            by = f", a lead of {format_number(lead * 1e6)} µs" if lead < 1e-3 else ""
            figure = f"{format_number(1 / gain)}×{by}"
            lines.append([_format_label(row.label, result), _name_peer(peer, run), figure, row.why])
    return _format_table(["Case", "Peer", "Its speed, at most", "Why"], lines)


def _render_memory(run: Run) -> str:
    def list_rows() -> Iterator[list[str]]:
        for pattern, label in tables.MEMORY.items():
            results = _match_results(pattern, run)
            extras = [t.extra_bytes for result in results for t in result.timings.values()]
            if extras and None not in extras and not any(result.failed for result in results):
                yield [label, f"{max(extra or 0 for extra in extras) / 1e6:.1f}"]
        if (fit := run.results.get("fit/batches")) and fit.facts:
            label = f"`from_quantiles` of 100M values in batches, in {fit.facts['passes']} passes"
            yield [label, f"{fit.facts['MB allocated']:.1f}"]

    return _format_table(["Case", "Most MB beyond the inputs and the result"], list_rows())


def _render_cuda(run: Run) -> str:
    """Render what can be measured of the CUDA engine with no GPU."""
    lines = []
    for case, label in tables.CUDA.items():
        if (result := run.results.get(case)) and (result.timings or result.facts):
            figures = [f"{n} {_format_duration(t.seconds)}" for n, t in result.timings.items()]
            figures += [
                f"{name}: {report.format_fact(fact)}" for name, fact in result.facts.items()
            ]
            lines.append([_format_label(label, result), "; ".join(figures)])
    return _format_table(["Case", "Figures"], lines)


def _render_occupancy(run: Run) -> str:
    lines, columns = [], {}
    for result in _match_results("paper/occupancy/*", run):
        for law in occupancy.LAWS:
            own = (name for name in result.facts if name.startswith(law))
            columns = {name.partition(": ")[2]: f"{result.facts[name]:.3f}" for name in own}
            lines.append([f"{int(result.name.rpartition('/')[2]):,}", law, *columns.values()])
    return _format_table(["Cells", "Law", *columns], lines)


def _render_paper(run: Run) -> str:
    """Render the range of each engine's gain, for each of the paper's two claims."""

    def format_range(pattern: str, name_pair: Callable[[int], tuple[str, str]]) -> str:
        gains = []
        for result in _match_results(pattern, run):
            ours, baseline = name_pair(int(result.name.rpartition("/")[2]))
            if {ours, baseline} <= result.timings.keys():
                gains.append(result.seconds(baseline) / result.seconds(ours))
        ends = (min(gains), max(gains)) if gains else ()
        return " to ".join(dict.fromkeys(f"{format_number(gain)}×" for gain in ends))

    def list_gains(engine: str) -> list[str]:
        grid = partial(name_grid, engine)
        return [
            format_range("paper/bins/512", lambda n: (grid(n), NUMPY)),
            format_range("paper/bins/512", lambda n: (grid(None), NUMPY)),
            format_range("paper/cells/*", lambda n: (grid(2 * n + 1), grid(n))),
            format_range("paper/cells/*", lambda n: (grid(None), grid(n))),
        ]

    rows = zip(tables.PAPER, tables.PAPER.values(), *map(list_gains, ENGINES), strict=True)
    return _format_table(["Gain", "The paper", "Native engine", "Portable engine"], rows)


def _render_targets(run: Run) -> str:
    """Render the tally, and a row for each target that was not met."""
    judged, lines = list(verdicts.judge_targets(TARGETS, run.results.values())), []
    for verdict in judged:
        missed = [
            f"`{finding.case}`: {finding.figure} (wanted: {finding.check})"
            for finding in verdict.findings
            if finding.status in ("MISSED", "FAILED")
        ]
        if missed:
            lines.append(
                [verdict.target, "<br>".join(missed), tables.CAUSES.get(verdict.target, "")]
            )
    tally = f"Of {len(TARGETS)} targets, this run gave: {verdicts.tally_verdicts(judged)}."
    table = _format_table(["Missed target", "Worst case and its figure", "Why"], lines)
    return f"{tally}\n\n{table}" if lines else tally


def _render_machine(run: Run) -> str:
    machine, minutes = run.machine, sum(r.wall_seconds for r in run.results.values()) / 60
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    lines = [
        ["CPU", f"{report.describe_cpu(run)}, {machine['cpus']} CPUs"],
        ["Software", f"{machine['system']}, {versions}"],
        ["Length", f"{format_count(len(run.results))} cases in {minutes:.0f} minutes"],
        ["Noise", report.describe_noise(run)],
    ]
    return _format_table(["The run", ""], lines)


def _render_setting(run: Run) -> str:
    """Say in the README what its figures were measured on, and warn if they are doubtful."""
    text = (
        f"One thread of {report.describe_cpu(run)}. Unless stated, 10M values and about 256 bins."
    )
    return f"{text} {report.describe_noise(run)}" if report.is_doubtful(run) else text


def _render_rivals(run: Run) -> str:
    """Link the plot, if the run has drawn it."""
    link = "![Each library's time for a search, a histogram and jobs on images](images/rivals.png)"
    return link if "bins/256" in run.results else ""


RENDERERS: dict[str, Callable[[Run], str]] = {
    **{
        name: partial(_render_comparison, rows, per_call=name in tables.PER_CALL)
        for name, rows in tables.COMPARISONS.items()
    },
    "headline": _render_headline,
    "machine": _render_machine,
    "rivals": _render_rivals,
    "bins": _render_index,
    "memory": _render_memory,
    "cuda": _render_cuda,
    "occupancy": _render_occupancy,
    "paper": _render_paper,
    "losses": _render_losses,
    "targets": _render_targets,
}


def replace_tables(page: str, run: Run) -> str:
    """Return a page's text with each marked table rendered from the run."""
    return _BLOCK.sub(lambda found: f"{found[1]}\n{RENDERERS[found[2]](run)}\n\n{found[3]}", page)


def write_manual(run: Run) -> list[Path]:
    """Rewrite the pages and plots of the clone that is the working directory, and return them."""
    for page in PAGES:
        page.write_text(replace_tables(page.read_text("utf-8"), run), "utf-8")
    for row in tables.list_rows():
        if not _find_results(row, run):
            print(f"The run has no {row.ours!r} in {row.case}, so this is left out: {row.label}")
    return [*PAGES, *plots.draw_plots(run, IMAGES)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(f"python -m {__package__}.manual", description=__doc__)
    parser.add_argument("results", type=Path, help="the results.json of a run with --full")
    try:
        written = write_manual(Run.load(parser.parse_args(arguments).results))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"Wrote {', '.join(map(str, written))}")


if __name__ == "__main__":
    main()
