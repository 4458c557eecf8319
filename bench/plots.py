"""Pictures of the results, for whichever cases were run."""

import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .cases.grids import ENGINES, list_cell_counts, name_grid
from .cases.index import FAMILIES
from .contenders import NUMPY
from .libraries import need
from .model import Result, Run
from .report import (
    describe_cpu,
    describe_noise,
    format_count,
    format_number,
    is_doubtful,
    name_contender,
)


class Style(NamedTuple):
    colour: str
    line: str


STYLES = {
    "native": Style("#0b61a4", "o-"),
    "portable": Style("#2e9e6b", "s-"),
    "floor": Style("#777777", ":"),
    "np.searchsorted": Style("#d55e00", "v--"),
    "newer NumPy": Style("#e69f00", "^--"),
    "polars": Style("#8e5fb5", "d--"),
    "torch.bucketize": Style("#cc79a7", "x--"),
    "jax.searchsorted": Style("#8c564b", "+--"),
}
_BAR_COLOURS = {name: STYLES[name].colour for name in ("native", "portable", "floor")}
_BAR_COLOURS |= {"cuda": STYLES["native"].colour, "search": STYLES["portable"].colour}
_RIVALS = {
    "bins/256": "The bin of each float64, among 256",
    "integers/int64": "The bin of each int64, among 256",
    "count/plain": "A histogram of float64, in 256 uneven bins",
    "image/uint8/count": "A histogram of a uint8 image",
    "image/uint8/lookup": "A look-up table on a uint8 image",
    "image/uint16/interp": "A tone curve on a uint16 image, to float32",
}
_TIME_LABEL = "nanoseconds a value (lower is better)"
_ERROR_BARS = {"capsize": 2, "elinewidth": 1}
_MOST_PANELS = 12


def _make_figure(
    columns: int = 1, width: float = 8.5, rows: int = 1, height: float = 4.6, **options: Any
) -> tuple[Any, Any]:
    need("matplotlib").use("Agg")
    return need("matplotlib.pyplot").subplots(
        rows, columns, figsize=(width, height), layout="constrained", **options
    )


def _save_figure(figure: Any, path: Path) -> Path:
    figure.savefig(path, dpi=100)
    need("matplotlib.pyplot").close(figure)
    return path


def draw_plots(run: Run, folder: Path) -> list[Path]:
    """Draw each plot for which the run has cases. If there is none, draw the first cases."""
    figures = {}
    if len(chosen := _select_results(run, "bins/")) > 1:
        title = f"Finding the bin of {_count_values(chosen)} float64 values, with uneven edges"
        figures["bins"] = _draw_sweep(run, chosen, "bins", title)
    if len(chosen := _select_results(run, "size/")) > 1:
        title = "Finding the bin of each float64 value, among 256 uneven bins"
        figures["size"] = _draw_sweep(run, chosen, "values in a call", title)
    if len(chosen := _select_results(run, "family/")) > 1:
        figures["families"] = _draw_families(run, chosen)
    if len(_select_results(run, "dropin/")) > 1:
        figures["dropins"] = _draw_gains(run)
    if len(_select_results(run, "paper/")) > 1:
        figures["paper"] = _draw_paper(run)
    timed = _select_results(run, "")
    if chosen := {title: timed[name] for name, title in _RIVALS.items() if name in timed}:
        figures["rivals"] = _draw_rankings(run, chosen)
    if chosen := _select_results(run, "own/"):
        figures["own"] = _draw_rankings(run, chosen)
    if timed and not figures:
        figures["overview"] = _draw_rankings(run, dict(list(timed.items())[:_MOST_PANELS]))
    for name, figure in figures.items():
        _add_caption(run, figure, has_bars=name != "dropins")
    return [_save_figure(figure, folder / f"{name}.png") for name, figure in figures.items()]


def _select_results(run: Run, prefix: str) -> dict[str, Result]:
    """Return the timed cases under a prefix, by the rest of their names."""
    chosen = (each for each in run.results.values() if each.name.startswith(prefix))
    return {each.name.removeprefix(prefix): each for each in chosen if each.timings}


def _count_values(results: dict[Any, Result]) -> str:
    return format_count(max((result.n_values for result in results.values()), default=0))


def _add_caption(run: Run, figure: Any, has_bars: bool) -> None:
    """Say where the figures were measured and how to read them, and warn of a noisy run."""
    text = f"One thread of {describe_cpu(run)}. Medians; "
    if has_bars:
        text += 'error bars span the quartiles. ★ is what you get by default (engine="auto").'
    else:
        text += "± follows from the quartiles. Default settings."
    lines = textwrap.wrap(text, int(figure.get_figwidth() * 15))
    lines += [describe_noise(run)] * is_doubtful(run)
    figure.supxlabel(
        "\n".join(lines), size="small", color="#b00000" if is_doubtful(run) else "#444444"
    )


def _label_contender(name: str, run: Run, result: Result) -> str:
    """Name a contender, with a star if engine="auto" picks it for that kind of array."""
    engine, slash, library = name.partition("/")
    has_kernel = any(f"{each}{slash}{library}" in result.timings for each in ("native", "cuda"))
    is_default = engine in ("native", "cuda") or (engine == "portable" and not has_kernel)
    return name_contender(name, run) + " ★" * is_default


def _extract_times(pairs: list[tuple[Result, str]]) -> tuple[Any, Any]:
    """Return each contender's nanoseconds a value, and the distances to its two quartiles."""
    quartiles = np.full((3, len(pairs)), np.nan)
    for at, (result, name) in enumerate(pairs):
        if timing := result.timings.get(name):
            quartiles[:, at] = timing.low, timing.seconds, timing.high
            quartiles[:, at] *= 1e9 / result.n_values
    return quartiles[1], np.diff(quartiles, axis=0)


def _draw_sweep(run: Run, results: dict[str, Result], swept: str, title: str) -> Any:
    figure, axes = _make_figure(width=9.5)
    places, first = list(map(int, results)), next(iter(results.values()))
    for name, (colour, line) in STYLES.items():
        times, errors = _extract_times([(result, name) for result in results.values()])
        if not np.isnan(times).all():
            label = _label_contender(name, run, first)
            axes.errorbar(
                places, times, errors, fmt=line, ms=4, color=colour, label=label, **_ERROR_BARS
            )
    axes.set(xscale="log", yscale="log", xlabel=swept, ylabel=_TIME_LABEL, title=title)
    axes.set_xticks(places, map(format_count, places))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _draw_bars(axes: Any, places: Any, pairs: list[tuple[Result, str]], **look: Any) -> None:
    times, errors = _extract_times(pairs)
    bars = axes.barh(places, times, xerr=errors, error_kw=_ERROR_BARS, **look)
    axes.bar_label(bars, map(format_number, times), padding=3, size="x-small")
    axes.margins(x=0.12, y=0.02)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_families(run: Run, results: dict[str, Result]) -> Any:
    figure, axes = _make_figure(width=9.5, height=1.6 + 0.6 * len(results))
    first = next(iter(results.values()))
    for offset, name in enumerate(["floor", "native", "portable", "polars"]):
        places = np.arange(len(results)) + (offset - 1.5) * 0.21
        label = _label_contender(name, run, first)
        pairs = [(result, name) for result in results.values()]
        _draw_bars(axes, places, pairs, height=0.21, color=STYLES[name].colour, label=label)
    axes.set_yticks(range(len(results)), [FAMILIES[name] for name in results])
    axes.invert_yaxis()
    axes.set_xlabel(_TIME_LABEL)
    figure.suptitle(f"{_count_values(results)} values that are distributed like their 256 bins")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _estimate_gain(result: Result, ours: str, theirs: str) -> tuple[float, float]:
    """Return our speed as a multiple of theirs, and its relative error. NaN if either is absent."""
    if not {ours, theirs} <= result.timings.keys():
        return np.nan, np.nan
    error = np.hypot(result.timings[ours].spread, result.timings[theirs].spread) / 2
    return result.seconds(theirs) / result.seconds(ours), error


def _draw_paper(run: Run) -> Any:
    """Draw the paper's Figures 2 and 3, for both engines, and for the default grid too."""
    figure, (left, right) = _make_figure(2, 11, height=5.2)

    def draw_curve(axes: Any, places: Any, gains: Any, engine: str, **look: Any) -> None:
        gain, error = np.reshape(gains, (-1, 2)).T
        axes.errorbar(
            places, gain, gain * error, color=STYLES[engine].colour, **look, **_ERROR_BARS
        )

    by_bins = {int(n): result for n, result in _select_results(run, "paper/bins/").items()}
    for engine in ENGINES:
        for is_default, fmt, grid in (True, "o-", "default grid"), (False, "o--", "paper's grid"):
            gains = [
                _estimate_gain(result, name_grid(engine, None if is_default else n), NUMPY)
                for n, result in by_bins.items()
            ]
            label = f"{name_contender(engine, run)}, {grid}" + " ★" * (
                is_default and engine == "native"
            )
            draw_curve(left, list(by_bins), gains, engine, fmt=fmt, label=label)
        by_cells = _select_results(run, "paper/cells/")
        for marker, (n_bins, result) in zip("os^", by_cells.items(), strict=False):
            counts = list_cell_counts(int(n_bins))
            names = [name_grid(engine, n_cells) for n_cells in (*counts, None)]
            gains = [_estimate_gain(result, name, names[0]) for name in names]
            places, label = np.divide(counts, counts[0]), f"{n_bins} bins" * (engine == "native")
            draw_curve(right, places, gains[:-1], engine, marker=marker, label=label)
            draw_curve(right, [2.35], gains[-1:], engine, marker=marker)
    left.set(xscale="log", xlabel="bins", ylabel=f"times as fast as {NUMPY}", ylim=(0, None))
    left.set_xticks(list(by_bins), map(str, by_bins))
    left.minorticks_off()
    right.axhline(1.25, color="#777777", linestyle=":", label="the paper, at two cells a bin")
    right.set_xticks([1, 1.5, 2, 2.35], ["1", "1.5", "2", "default grid"])
    right.set(xlabel="cells for each bin", ylabel="times as fast as with one cell a bin")
    for number, axes, results in (2, left, by_bins), (3, right, by_cells):
        axes.set_title(f"Figure {number} ({_count_values(results)} float64 values)")
        axes.legend(frameon=False, loc="upper left", fontsize="small")
        axes.grid(alpha=0.3)
    return figure


def _draw_gains(run: Run) -> Any:
    """Draw each drop-in's speed as a multiple of the function that it replaces. A loss is red."""
    dropins = [("dropin/", name, f"np.{name}") for name in ("searchsorted", "histogram", "interp")]
    dropins.insert(1, ("torch/dropin/", "bucketize", "torch.bucketize"))
    figure, grid = _make_figure(2, 11, 2, 6)
    for axes, (prefix, ours, theirs) in zip(grid.ravel(), dropins, strict=True):
        gains = {}
        for sizes, result in _select_results(run, prefix).items():
            if {ours, theirs} <= result.timings.keys():
                gains[tuple(map(int, sizes.split("x")))] = _estimate_gain(result, ours, theirs)
        axes.set_visible(bool(gains))
        if gains:
            _draw_heat_map(axes, gains)
            title = f"Our {ours}: times as fast as {theirs}"
            axes.set(xlabel="values in a call", ylabel="edges", title=title)
    return figure


def _draw_heat_map(axes: Any, gains: dict[tuple[int, ...], tuple[float, float]]) -> None:
    sizes, edge_counts = (sorted(set(each)) for each in zip(*gains, strict=True))
    cells = np.full((len(edge_counts), len(sizes)), np.nan)
    for (n, k), (gain, error) in gains.items():
        row, column = edge_counts.index(k), sizes.index(n)
        cells[row, column], look = gain, {"ha": "center", "color": "kw"[int(gain > 30)]}
        axes.text(column, row, format_number(gain), **look)
        axes.text(column, row - 0.28, f"±{error:.0%}", size="x-small", **look)
    axes.imshow(np.log10(cells), cmap="RdBu", vmin=-2.6, vmax=2.6, origin="lower", aspect="auto")
    axes.set_xticks(range(len(sizes)), map(format_count, sizes))
    axes.set_yticks(range(len(edge_counts)), map(format_count, edge_counts))


def _draw_rankings(run: Run, results: dict[str, Result]) -> Any:
    """Draw a panel for each case, with its contenders from the fastest to the slowest."""
    heights = [len(result.timings) for result in results.values()]
    height = 1.1 + 0.6 * len(heights) + 0.21 * sum(heights)
    figure, grid = _make_figure(1, 9.5, len(heights), height, height_ratios=heights, squeeze=False)
    for axes, (title, result) in zip(grid.ravel(), results.items(), strict=True):
        names = sorted(result.timings, key=result.seconds, reverse=True)
        colours = [_BAR_COLOURS.get(name.partition("/")[0], "#d9a066") for name in names]
        _draw_bars(axes, range(len(names)), [(result, name) for name in names], color=colours)
        axes.set_yticks(range(len(names)), [_label_contender(name, run, result) for name in names])
        axes.set_title(f"{title} ({format_count(result.n_values)} values)", loc="left")
    axes.set_xlabel(_TIME_LABEL)
    return figure
