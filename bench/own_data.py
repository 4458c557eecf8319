"""Cases from a user's own .npy files."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import nubin_xp as nb

from . import contenders
from .data import Array
from .model import Case, Makers, Setup

OPERATIONS = "index", "count", "lookup", "features", "joint"
_FOR_ONE_AXIS: dict[str, Callable[[Array, Array], Makers]] = {
    "index": contenders.race_index,
    "count": contenders.race_count,
    "lookup": contenders.race_lookup,
}
_ALWAYS_RIGHT = "portable", "search"


def make_own_cases(
    values: Path, edge_files: list[Path], operations: list[str] | None
) -> list[Case]:
    """Return a case for each operation. A 2-D file of edges has a row for each column."""
    x, loaded = (
        _load_array(values, "--values"),
        [_load_array(each, "--edges") for each in edge_files],
    )
    rows = [row for each in loaded for row in (each if each.ndim == 2 else [each])]
    edges = [nb.Bins(row).edges.copy() for row in rows]
    if x.size == 0 or not edges:
        raise ValueError("--values or --edges is empty")
    x = x.astype(x.dtype.newbyteorder("="), copy=False)
    is_table = len(loaded) > 1 or loaded[0].ndim == 2
    cases = []
    for operation in dict.fromkeys(operations or (["features"] if is_table else _FOR_ONE_AXIS)):
        if operation in _FOR_ONE_AXIS and is_table:
            raise ValueError(f"{operation} takes one 1-D file of --edges")
        cases.append(_make_case(operation, edges, x))
    for own in edges[:8]:
        print(nb.Bins(own).plan(x.dtype))
    return cases


def _make_case(operation: str, edges: list[Array], x: Array) -> Case:
    if operation in _FOR_ONE_AXIS:
        x = x.ravel()
        nb.Bins(edges[0]).index(x[:1])  # These calls raise at once for what cannot be binned.
    elif x.ndim != 2 or x.shape[1] != len(edges):
        raise ValueError(f"--values must have rows of {len(edges)}, but has shape {x.shape}")
    else:
        (nb.FeatureBins if operation == "features" else nb.JointBins)(edges).index(x[:1])

    def set_up() -> Setup:
        if operation == "features":
            makers = contenders.race_features(edges, x)
        elif operation == "joint":
            makers = contenders.race_joint(edges, [np.ascontiguousarray(each) for each in x.T])
        else:
            makers = _FOR_ONE_AXIS[operation](edges[0], x)
        # Only NumPy has times and longdouble, and the kernels do not read longdouble.
        is_odd = x.dtype.kind in "mM" or x.itemsize > 8 or any(e.itemsize > 8 for e in edges)
        sure = _ALWAYS_RIGHT if is_odd else contenders.OURS
        n_values = len(x) if operation == "joint" else x.size
        return Setup(n_values, makers, None, [name for name in makers if name not in sure])

    return Case(f"own/{operation}", set_up)


def _load_array(path: Path, flag: str) -> Array:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"{flag} must be a .npy file of numbers or times: {error}") from error
