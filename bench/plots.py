"""Pictures of the results, for whichever sweeps were run."""

from pathlib import Path
from typing import Any

import numpy as np

import nubin_xp as nb

from .contenders import OURS
from .libraries import need
from .model import Result

COLOURS = {
    "native": "#0b61a4",
    "portable": "#2e9e6b",
    "native/torch": "#56b4e9",
    "portable/jax": "#8fbf4d",
    "cuda/cupy": "#000000",
    "floor": "#777777",
    "np.searchsorted": "#d55e00",
    "numpy 2.5": "#e69f00",
    "polars": "#8e5fb5",
    "torch.bucketize": "#cc79a7",
    "jax.searchsorted": "#8c564b",
    "cupy.searchsorted": "#aa0000",
}
_MOST_PANELS = 12


def figure(columns: int = 1, width: float = 8.5, rows: int = 1) -> tuple[Any, Any]:
    need("matplotlib").use("Agg")
    return need("matplotlib.pyplot").subplots(
        rows, columns, figsize=(width, 4.4 if rows == 1 else 3.4 * rows), layout="constrained"
    )


def save(picture: Any, path: Path) -> Path:
    picture.savefig(path, dpi=100)
    need("matplotlib.pyplot").close(picture)
    return path


def draw_all(results: list[Result], folder: Path) -> list[Path]:
    sweeps = [
        ("bins", "bins", "10M float64 values, random edges, one thread"),
        ("size", "values", "256 random bins, float64, one thread"),
    ]
    drawn = []
    for prefix, label, title in sweeps:
        if len(chosen := _under(f"{prefix}/", results)) > 1:
            drawn.append(save(_lines(chosen, label, title), folder / f"{prefix}.png"))
    if len(chosen := _under("family/", results)) > 1:
        drawn.append(save(_bars(chosen), folder / "families.png"))
    if len(_under("dropin/", results)) > 1:
        drawn.append(save(_gains(results), folder / "dropins.png"))
    if chosen := _under("own/", results):
        drawn.append(save(_rankings(chosen), folder / "own.png"))
    if not drawn and (chosen := dict(list(_under("", results).items())[:_MOST_PANELS])):
        drawn.append(save(_rankings(chosen), folder / "overview.png"))
    return drawn


def _under(prefix: str, results: list[Result]) -> dict[str, Result]:
    chosen = (each for each in results if each.timings and each.name.startswith(prefix))
    return {each.name.removeprefix(prefix): each for each in chosen}


def _nanoseconds(result: Result, name: str) -> float:
    return result.seconds(name) / result.n_values * 1e9 if name in result.timings else np.nan


def _is_ours(name: str) -> bool:
    return name in OURS or name in ("prepared", "module") or name in nb.__all__


def _label(name: str) -> str:
    return f"nubin_xp {name}" if name in OURS else "floor (astype)" if name == "floor" else name


def _lines(results: dict[str, Result], label: str, title: str) -> Any:
    picture, axes = figure()
    for name, colour in COLOURS.items():
        times = [_nanoseconds(result, name) for result in results.values()]
        if not np.isnan(times).all():
            style = "o-" if name in OURS else ":" if name == "floor" else ".--"
            axes.loglog(list(map(int, results)), times, style, color=colour, label=_label(name))
    axes.set(xlabel=label, ylabel="ns a value (lower is better)", title=title)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    picture.legend(loc="outside right center", frameon=False)
    return picture


def _bars(results: dict[str, Result]) -> Any:
    picture, axes = figure(width=10)
    for offset, name in enumerate(["floor", "native", "portable", "polars", "np.searchsorted"]):
        times = [_nanoseconds(result, name) for result in results.values()]
        places = np.arange(len(results)) + (offset - 2) * 0.17
        axes.bar(places, times, 0.17, color=COLOURS[name], label=_label(name))
    axes.set_xticks(range(len(results)), list(results), rotation=30, ha="right")
    title = "10M values distributed like their 257 edges, one thread"
    axes.set(yscale="log", ylim=(0.5, None), ylabel="ns a value (lower is better)", title=title)
    axes.yaxis.set_major_formatter("{x:g}")
    picture.legend(loc="outside right center", frameon=False)
    return picture


def _gains(results: list[Result]) -> Any:
    """Each drop-in's speed as a multiple of the function that it replaces. A loss is red."""
    dropins = [("dropin/", name, f"np.{name}") for name in ("searchsorted", "histogram", "interp")]
    dropins.insert(1, ("torch/dropin/", "bucketize", "torch.bucketize"))
    picture, grid = figure(2, width=11, rows=2)
    for axes, (prefix, ours, theirs) in zip(grid.ravel(), dropins, strict=True):
        gains = {
            tuple(map(int, sizes.split("x"))): _nanoseconds(each, theirs) / _nanoseconds(each, ours)
            for sizes, each in _under(prefix, results).items()
        }
        axes.set_visible(bool(gains))
        if gains:
            _heat_map(axes, gains)
            axes.set(xlabel="values", ylabel="edges", title=f"{ours}: times as fast as {theirs}")
    return picture


def _heat_map(axes: Any, gains: dict[tuple[int, ...], float]) -> None:
    sizes, edge_counts = (sorted(set(each)) for each in zip(*gains, strict=True))
    cells = np.array([[gains.get((n, k), np.nan) for n in sizes] for k in edge_counts])
    axes.imshow(np.log10(cells), cmap="RdBu", vmin=-2.6, vmax=2.6, origin="lower", aspect="auto")
    for (row, column), gain in np.ndenumerate(cells):
        text = "" if np.isnan(gain) else f"{gain:.2g}" if gain < 10 else f"{gain:.0f}"
        axes.text(column, row, text, ha="center", va="center", color="kw"[int(gain > 30)])
    axes.set_xticks(range(len(sizes)), map(_short, sizes))
    axes.set_yticks(range(len(edge_counts)), map(_short, edge_counts))


def _short(number: int) -> str:
    for size, suffix in (10**6, "M"), (1000, "k"):
        if number % size == 0:
            return f"{number // size}{suffix}"
    return f"{number:,}"


def _rankings(results: dict[str, Result]) -> Any:
    columns = min(len(results), 3)
    picture, grid = figure(columns, 5.5 * columns, -(-len(results) // columns))
    panels = np.ravel(grid)
    for axes in panels[len(results) :]:
        axes.set_visible(False)
    for axes, (operation, result) in zip(panels, results.items(), strict=False):
        names = sorted(result.timings, key=result.seconds, reverse=True)
        colours = [COLOURS["native" if _is_ours(name) else "floor"] for name in names]
        times = [_nanoseconds(result, name) for name in names]
        axes.bar_label(axes.barh(list(map(_label, names)), times, color=colours), fmt=" {:.3g}")
        axes.margins(x=0.15)
        axes.set(xlabel="ns a value (lower is better)", title=operation)
    return picture
