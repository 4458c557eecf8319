"""Reproduces Cadenas and Megson (2021): the occupancy model, and Figures 2 and 3.

It takes the flags of the benchmark, whose cases under paper/ it runs.
"""

import sys
from collections.abc import Iterable

import numpy as np

from . import __main__ as benchmark
from . import occupancy


def check_model() -> None:
    """Exit with an error unless the model gives the paper's values, and equals enumeration."""
    print("Occupancy model: the paper's values | ours")
    for claim, papers, found in occupancy.compare_printed_values():
        print(f"  {claim:24}{_format_row(papers)} | {_format_row(found)}")
        if not np.allclose(papers, found, rtol=2e-3):
            raise SystemExit("The model does not give the paper's values.")
    sizes = [(n_edges, n_cells) for n_edges in range(1, 8) for n_cells in range(3, 8)]
    for size in sizes:
        if occupancy.predict_by_paper(*size) != occupancy.enumerate_patterns(*size):
            raise SystemExit("The model differs from enumeration.")
    print(f"  It equals enumeration at {len(sizes)} sizes.")


def _format_row(numbers: Iterable[float]) -> str:
    return " ".join(f"{each:6.3f}" for each in numbers)


def main(arguments: list[str]) -> None:
    check_model()
    benchmark.main(["paper/*", *arguments])


if __name__ == "__main__":
    main(sys.argv[1:])
