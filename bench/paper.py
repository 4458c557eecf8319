"""Reproduces Cadenas and Megson (2021): the occupancy model, and Figures 2 and 3."""

import argparse
import json
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nubin_xp as nb

from . import data, machine, occupancy, plots
from .contenders import NUMPY, make_ours, race_index, select_makers
from .model import Case, Makers, Result, Setup
from .timing import measure

ENGINES = "native", "portable"
FIGURE_2_BINS, FIGURE_3_BINS = [4, 8, 16, 32, 64, 128, 256, 512], [10, 25, 50]
LAWS: dict[str, Callable[[int, int], list[Fraction]]] = {
    "the paper's model": occupancy.predict_by_paper,
    "binomial": occupancy.predict_binomial,
    "measured": occupancy.measure_tables,
}


def check_model() -> None:
    print("Occupancy model: the paper's values | ours")
    for claim, papers, found in occupancy.compare_printed_values():
        print(f"  {claim:24}{_format_row(papers)} | {_format_row(found)}")
        if not np.allclose(papers, found, rtol=2e-3):
            raise SystemExit("The model does not give the paper's values.")
    sizes = [(n_edges, n_cells) for n_edges in range(1, 8) for n_cells in range(3, 8)]
    if any(
        occupancy.predict_by_paper(*size) != occupancy.enumerate_patterns(*size) for size in sizes
    ):
        raise SystemExit("The model differs from enumeration.")
    print(f"  It equals enumeration at {len(sizes)} sizes.")
    for size in (3, 3), (512, 512), (512, 1024):
        print(f"\n{size[0]} edges in {size[1]} cells: P0, P1, P2, P>2, mean crowded cell")
        for name, law in LAWS.items():
            shares = law(*size)
            numbers = [*shares[:3], sum(shares[3:]), occupancy.average_crowded_cells(shares)]
            print(f"  {name:18}{_format_row(numbers)}")


def _format_row(numbers: Iterable[Any]) -> str:
    return " ".join(f"{float(each):6.3f}" for each in numbers)


def _time_grids(n_bins: int, cells: list[int | None], n_values: int, seed: int) -> Result:
    """Time grids of so many cells. As in the paper, the values lie between the outer edges."""

    def set_up() -> Setup:
        edges = np.array([0, *data.edges("random", n_bins - 1, seed), 1])
        x = data.values("random", n_values)
        slots = np.searchsorted(edges, x, "right")
        contenders: Makers = select_makers(race_index(edges, x, expected=slots), NUMPY)
        for each in cells:
            makers = make_ours(
                partial(nb.Bins, edges, cells=each), nb.Bins.index, x, expected=slots
            )
            contenders |= {f"{engine} {each}": makers[engine] for engine in ENGINES}
        return Setup(n_values, contenders)

    result = measure(Case(f"{n_bins} bins", set_up), 0.3)
    if result.failed:
        raise SystemExit(f"FAILED with {n_bins} bins: {result.failed}")
    return result


def measure_figure_2(n_values: int) -> dict[str, list[float]]:
    """Return the speed-up over binary search, for each engine and grid."""
    labels = [f"{engine}, {grid} grid" for engine in ENGINES for grid in ("paper's", "default")]
    curves: dict[str, list[float]] = {label: [] for label in labels}
    print(f"\nFigure 2: speed-up over {NUMPY}\n  bins: {'; '.join(labels)}")
    for n_bins in FIGURE_2_BINS:
        result = _time_grids(n_bins, [n_bins, None], n_values, seed=0)
        names = [f"{engine} {cells}" for engine in ENGINES for cells in (n_bins, None)]
        for label, name in zip(labels, names, strict=True):
            curves[label].append(result.seconds(NUMPY) / result.seconds(name))
        print(f"  {n_bins:4}: {_format_row(curve[-1] for curve in curves.values())}", flush=True)
    return curves


def measure_figure_3(n_values: int, n_seeds: int) -> dict[str, list[float]]:
    """Return the mean gain over m cells from k more, and last from the default grid."""
    curves = {}
    print(
        "\nFigure 3: gain from k = 0, m/4, m/2, 3m/4 and m + 1 extra cells; then the default grid"
    )
    for m in FIGURE_3_BINS:
        cells = [*(m + k for k in _list_extra_cells(m)), None]
        results = [_time_grids(m, cells, n_values, seed) for seed in range(n_seeds)]
        for engine in ENGINES:
            totals = [sum(each.seconds(f"{engine} {n}") for each in results) for n in cells]
            curves[f"{engine}, {m} bins"] = gains = [totals[0] / total for total in totals]
            print(f"  {engine:9}{m} bins: {_format_row(gains)}", flush=True)
    return curves


def _list_extra_cells(m: int) -> list[int]:
    return [0, m // 4, m // 2, 3 * m // 4, m + 1]


def draw_figures(
    speedups: dict[str, list[float]], gains: dict[str, list[float]], path: Path
) -> Path:
    picture, (left, right) = plots.make_figure(2, width=11)
    for label, curve in speedups.items():
        style, colour = (
            "o--" if "paper" in label else "o-",
            plots.STYLES[label.split(",")[0]].colour,
        )
        left.semilogx(FIGURE_2_BINS, curve, style, color=colour, label=label)
    left.set_xticks(FIGURE_2_BINS, FIGURE_2_BINS)
    left.minorticks_off()
    left.set(xlabel="bins", ylabel=f"speed-up over {NUMPY}", title="Figure 2", ylim=(0, None))
    for label, curve in gains.items():
        engine, m = label.split(",")[0], int(label.split()[1])
        look = {"color": plots.STYLES[engine].colour, "marker": "os^"[FIGURE_3_BINS.index(m)]}
        right.plot(np.array(_list_extra_cells(m)) / m, curve[:-1], label=label, **look)
        right.plot([1.35], curve[-1:], **look)
    right.axhline(1.25, color="#777777", linestyle=":", label="the paper, at k = m + 1")
    right.set_xticks([0, 0.5, 1, 1.35], ["0", "m / 2", "m", "default grid"])
    right.set(xlabel="extra cells k", ylabel="gain over m cells", title="Figure 3")
    for axes, columns in (left, 1), (right, 2):
        axes.legend(frameon=False, loc="upper left", ncols=columns, fontsize="small")
        axes.grid(alpha=0.3)
    return plots.save_figure(picture, path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(f"python -m {__package__}.paper", description=__doc__)
    parser.add_argument("--values", type=int, default=20_000_000, help="how many, for Figure 2")
    parser.add_argument("--seeds", type=int, default=8, help="sets of edges, for Figure 3")
    parser.add_argument("--out", type=Path, default=Path("bench-results"))
    options = parser.parse_args(arguments)
    if options.values < 20 or options.seeds < 1:
        parser.error("--values must be at least 20, and --seeds at least 1")
    options.out.mkdir(parents=True, exist_ok=True)
    check_model()
    speedups = measure_figure_2(options.values)
    gains = measure_figure_3(options.values // 20, options.seeds)
    record = {"machine": machine.describe_machine(), "figure 2": speedups, "figure 3": gains}
    (options.out / "paper.json").write_text(json.dumps(record, indent=1))
    try:
        print(f"\nWrote {draw_figures(speedups, gains, options.out / 'paper.png')}")
    except data.Missing as reason:
        print(f"\nNo plot: {reason}")


if __name__ == "__main__":
    main()
