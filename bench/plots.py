"""Pictures of the results, for whichever sweeps were run."""

from pathlib import Path
from typing import Any

import numpy as np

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


def figure(columns: int = 1, width: float = 8.5) -> tuple[Any, Any]:
    need("matplotlib").use("Agg")
    return need("matplotlib.pyplot").subplots(
        1, columns, figsize=(width, 4.4), layout="constrained"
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
        if len(chosen := _under(prefix, results)) > 1:
            drawn.append(save(_lines(chosen, label, title), folder / f"{prefix}.png"))
    if len(chosen := _under("family", results)) > 1:
        drawn.append(save(_bars(chosen), folder / "families.png"))
    return drawn


def _under(prefix: str, results: list[Result]) -> dict[str, Result]:
    names = ((result.name.partition("/"), result) for result in results if result.timings)
    return {rest: result for (first, _, rest), result in names if first == prefix}


def _nanoseconds(result: Result, name: str) -> float:
    return result.seconds(name) / result.n_values * 1e9 if name in result.timings else np.nan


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
    axes.yaxis.set_major_formatter("{x:,.0f}")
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
    axes.set(yscale="log", ylim=(1, None), ylabel="ns a value (lower is better)", title=title)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    picture.legend(loc="outside right center", frameon=False)
    return picture
