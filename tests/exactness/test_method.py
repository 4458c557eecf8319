"""_method.py by itself, building and binning in each library, beside the paper."""

import math

import numpy as np
import pytest

from ..support import oracle
from ..support.internals import method

EDGES = [2.0, 11, 19, 20, 21, 27, 29, 30]


@pytest.fixture(params=["array_api_strict", "array_api_compat.torch", "jax.numpy"])
def xp(request):
    return pytest.importorskip(request.param)


def binned(xp, thresholds, x, n_cells):
    """The table and the slots, on a grid from the first threshold to the last."""
    lo, hi = float(thresholds[0]), float(thresholds[-1])
    thresholds, x = (xp.asarray(numbers, dtype=xp.float32) for numbers in (thresholds, x))

    def cells(values):
        clamped = xp.clip(values, lo, hi - (hi - lo) / n_cells / 2)
        return method.compute_cells(clamped, lo, n_cells / (hi - lo), xp.int32, xp)

    table = method.build_table(thresholds, cells(thresholds), n_cells, math.inf, xp)
    return table, np.from_dlpack(method.find_slots(x, cells(x), table, xp))


def test_the_papers_worked_example(xp):
    table, slots = binned(xp, EDGES, [25, 13, 10.5, 19.5, 28], 7)
    first = np.from_dlpack(table.first)
    # The paper's H counts only the inner edges, and its S starts from the first edge.
    assert (np.diff(first) - [1, 0, 0, 0, 0, 0, 1]).tolist() == [0, 0, 1, 0, 3, 0, 2]
    assert first[1:-1].tolist() == [1, 1, 2, 2, 5, 5]
    assert slots.tolist() == [5, 2, 1, 3, 6]


@pytest.mark.parametrize(("n_cells", "fullest"), [(56, 1), (20, 2), (7, 3), (1, 8)])
def test_one_compare_two_compares_and_a_search(xp, n_cells, fullest):
    x = np.arange(0, 33, 0.5)
    table, slots = binned(xp, EDGES, x, n_cells)
    assert table.fullest == fullest
    assert slots.tolist() == oracle.index(x, EDGES, "right", nan="last").tolist()


def test_empty_cells_take_no_compare(xp):
    nothing, cells = xp.asarray([], dtype=xp.float32), xp.asarray([], dtype=xp.int32)
    table = method.build_table(nothing, cells, 3, math.inf, xp)
    slots = method.find_slots(None, xp.asarray([0, 2], dtype=xp.int32), table, xp)
    assert np.from_dlpack(slots).tolist() == [0, 0]
