"""How many edges share a cell: the paper's model, the binomial law, and measurement."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from fractions import Fraction

import numpy as np

import nubin_xp as nb


def predict_by_paper(n_edges: int, n_cells: int) -> list[Fraction]:
    """Return P_j by the paper's recurrence, which takes all patterns as equally likely."""
    shares = [Fraction(n_cells - 1, n_edges + n_cells - 1)]
    for j in range(n_edges):
        shares.append(shares[-1] * Fraction(n_edges - j, n_edges + n_cells - j - 2))
    return shares


def enumerate_patterns(n_edges: int, n_cells: int) -> list[Fraction]:
    """Return P_j, by listing each pattern once."""
    patterns = list(itertools.combinations_with_replacement(range(n_cells), n_edges))
    seen = Counter(pattern.count(cell) for pattern in patterns for cell in range(n_cells))
    return [Fraction(seen[j], len(patterns) * n_cells) for j in range(n_edges + 1)]


def predict_binomial(n_edges: int, n_cells: int) -> list[Fraction]:
    """Return P_j for edges that are drawn independently."""
    ways = [math.comb(n_edges, j) * (n_cells - 1) ** (n_edges - j) for j in range(n_edges + 1)]
    return [Fraction(each, n_cells**n_edges) for each in ways]


def measure_tables(n_edges: int, n_cells: int, trials: int = 500) -> list[Fraction]:
    """Return P_j in the library's own tables, for uniformly drawn inner edges."""
    rng, seen = np.random.default_rng(0), np.zeros(n_edges + 1, int)
    for _ in range(trials):
        edges = np.sort([0, *rng.random(n_edges), 1])
        table = nb.Bins(edges, closed="right", cells=n_cells)._binning.table(edges.dtype)
        counts = np.diff(table.first)
        counts[[0, -1]] -= 1  # The outer edges only span the grid.
        seen += np.bincount(counts, minlength=n_edges + 1)
    return [Fraction(int(each), trials * n_cells) for each in seen]


LAWS: dict[str, Callable[[int, int], list[Fraction]]] = {
    "the paper's model": predict_by_paper,
    "binomial": predict_binomial,
    "measured": measure_tables,
}


def summarize_shares(shares: list[Fraction]) -> dict[str, float]:
    """Return the shares of cells with 0, 1, 2 and more edges, and the mean size of the last."""
    summary = {f"P{j}": shares[j] for j in range(3)}
    summary |= {"More": Fraction(sum(shares[3:])), "Mean of those": average_crowded_cells(shares)}
    return {name: float(number) for name, number in summary.items()}


def average_crowded_cells(shares: list[Fraction]) -> Fraction:
    """Return the mean size of cells with more than two edges."""
    return Fraction(sum(j * share for j, share in enumerate(shares) if j > 2), sum(shares[3:]))


def compare_printed_values() -> list[tuple[str, list[float], list[float]]]:
    """Return each claim with the paper's numbers and the model's. 2,000 edges are the limit."""
    small, equal, doubled = (
        predict_by_paper(3, 3),
        predict_by_paper(2000, 2000),
        predict_by_paper(2000, 4000),
    )
    claims = [
        ("3 edges in 3 cells", [0.4, 0.3, 0.2, 0.1], small),
        ("as many cells as edges", [1 / 2, 1 / 4, 1 / 8], equal[:3]),
        ("  mean crowded cell", [4.0], [average_crowded_cells(equal)]),
        ("twice as many cells", [2 / 3, 2 / 9, 2 / 27], doubled[:3]),
        ("  mean crowded cell", [7 / 2], [average_crowded_cells(doubled)]),
    ]
    return [(claim, papers, list(map(float, ours))) for claim, papers, ours in claims]
