"""Each argument of each operation, held in each way, gives the answer of a plain array.

A new operation joins with a line in OPERATIONS, and a new way to hold data with one in HOLDERS.
"""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.backends import where
from ..support.holders import HOLDERS, IN_UNITS, IN_ZONES, plain
from ..support.internals import column

N = 2000
RNG = np.random.default_rng(21)
EDGES = np.array([-8.0, -1, 0, 3, 7])
ARGUMENTS = {
    "x": RNG.integers(-40, 40, N) / 4,
    "y": RNG.integers(-40, 40, N) / 4,
    "weights": RNG.integers(1, 9, N) / 2,
    "values": RNG.integers(-99, 99, N) / 8,
    "edges": EDGES,
    "heights": EDGES**2,
    "levels": np.arange(6.0) * 3,
}
BINS = nb.Bins(EDGES)
JOINT, FEATURES = nb.JointBins([EDGES, EDGES]), nb.FeatureBins({"a": EDGES, "b": EDGES[1:]})

OPERATIONS = {
    "Bins": lambda edges: nb.Bins(edges).edges,
    "FeatureBins": lambda edges: nb.FeatureBins([edges]).edges[0],
    "JointBins": lambda edges: nb.JointBins([edges]).axes[0].edges,
    "index": lambda x: BINS.index(x),
    "lookup": lambda x, levels: BINS.lookup(x, levels),
    "interp": lambda x, heights: BINS.interp(x, heights),
    "label": lambda x: BINS.label(x, range(6)),
    "count": lambda x, weights: BINS.count(x, weights=weights),
    "summarize": lambda x, values, weights: BINS.summarize(x, values, weights=weights).var,
    "locate": lambda x: BINS.locate(x),
    "quantile": lambda x, values: BINS.quantile(x, values, [0.1, 0.5]),
    "from_quantiles": lambda x, weights: nb.Bins.from_quantiles(x, 5, weights=weights).edges,
    "joint index": lambda x, y: JOINT.index((x, y)),
    "joint lookup": lambda x, y: JOINT.lookup((x, y), np.arange(36).reshape(6, 6)),
    "joint count": lambda x, y, weights: JOINT.count((x, y), weights=weights),
    "joint summarize": lambda x, y, values: JOINT.summarize((x, y), values).max,
    "joint quantile": lambda x, y, values: JOINT.quantile((x, y), values, 0.5),
    "feature index": lambda x, y: FEATURES.index({"a": x, "b": y}),
    "feature count": lambda x, y: FEATURES.count({"a": x, "b": y}),
    "feature from_quantiles": lambda x: nb.FeatureBins.from_quantiles({"a": x}, 4).edges[0],
    "digitize": lambda x, edges: nb.digitize(x, edges),
    "searchsorted": lambda x, edges: nb.searchsorted(edges, x),
    "np.interp": lambda x, edges, heights: nb.interp(x, edges, heights),
    "histogram": lambda x, edges, weights: nb.histogram(x, edges, weights=weights)[0],
    "even histogram": lambda x: nb.histogram(x, 7, (-9, 9))[0],
    "histogram of own range": lambda x: nb.histogram(x, 7)[0],
    "histogram2d": lambda x, y, weights: nb.histogram2d(x, y, EDGES, weights=weights)[0],
    "histogramdd": lambda x, y, edges: nb.histogramdd([x, y], [edges, 4], [None, (0, 9)])[0],
}
LAZY = {"dask", "dask, unknown length", "dask, masked", "astropy in dask"}
BY_ROW = {"x", "y", "weights", "values"}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that 2,000 values are read in parts, as millions would be."""
    monkeypatch.setattr(column, "MAX_COPIED_ROWS", 64)
    monkeypatch.setattr(column, "MAX_BLOCK_ROWS", 450)


def arguments_of(operation):
    return list(inspect.signature(OPERATIONS[operation]).parameters)


# The range of a lazy array must be given.
@where(lambda operation, holder: "own range" not in operation or holder not in LAZY)
@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_argument_alone_and_all_together(operation, holder):
    names, hold = arguments_of(operation), HOLDERS[holder]
    given = {name: ARGUMENTS[name] for name in names}
    expected = plain(OPERATIONS[operation](**given))
    for held in {*((name,) for name in names), tuple(names)}:
        arguments = given | {name: hold(given[name]) for name in held}
        # An unknown length can only be paired with another. A fit computes its weights first.
        is_unpaired = BY_ROW & set(held) and BY_ROW & (set(names) - set(held))
        if (
            "unknown" in holder
            and is_unpaired
            and (operation, *held) != ("from_quantiles", "weights")
        ):
            with pytest.raises(ValueError, match="unknown length"):
                plain(OPERATIONS[operation](**arguments))
        else:
            result = plain(OPERATIONS[operation](**arguments))
            assert_allclose(result, expected, rtol=1e-12, err_msg=f"held: {held}")


@pytest.mark.parametrize("holder", IN_UNITS)
def test_a_unit_is_respected_wherever_it_is_held(holder):
    def held(array, unit):
        return IN_UNITS[holder](array * (1000 if unit == "m" else 1), unit)

    x, slots, counts = (
        ARGUMENTS["x"],
        BINS.index(ARGUMENTS["x"]),
        np.histogram(ARGUMENTS["x"], EDGES)[0],
    )
    for metres, kilometres in ("m", "km"), ("km", "m"):
        data, edges = held(x, metres), held(EDGES, kilometres)
        assert_array_equal(plain(nb.digitize(data, edges)), slots)
        assert_array_equal(plain(nb.searchsorted(edges, data, "right")), slots)
        assert_array_equal(plain(nb.histogram(data, edges)[0]), counts)
        assert_allclose(plain(nb.interp(data, edges, EDGES)), np.interp(x, EDGES, EDGES))
        for bins in nb.Bins(edges), nb.Bins.from_quantiles(held(x, kilometres), 3):
            for method in bins.index, bins.count, bins.summarize, bins.label:
                with pytest.raises(TypeError, match="but the edges are in"):
                    method(data)
    in_metres, in_kilometres = held(x, "m"), held(x, "km")
    with pytest.raises(TypeError, match="values in m and in km cannot be added"):
        BINS.summarize(in_metres, in_metres) + BINS.summarize(in_kilometres, in_kilometres)
    with pytest.raises(TypeError, match="weights in m and in km cannot be added"):
        sum(BINS.summarize(each, weights=each) for each in (in_metres, in_kilometres))


@pytest.mark.parametrize("holder", IN_ZONES)
def test_a_zone_is_respected_wherever_it_is_held(holder):
    x, edges = (
        (4 * each).astype("i8").view("M8[h]").astype("M8[us]") for each in (ARGUMENTS["x"], EDGES)
    )
    slots = BINS.index(ARGUMENTS["x"])

    def data():
        return IN_ZONES[holder](x, "Asia/Tokyo")

    bins = nb.Bins(IN_ZONES[holder](edges, "Europe/Lisbon"))
    assert_array_equal(bins.index(data()), slots)
    assert_array_equal(bins.count(data()), np.bincount(slots))
    assert_array_equal(nb.digitize(data(), bins.edges), slots)
    assert nb.Bins.from_quantiles(data(), 3).count(data()).sum() == N
    counts, own_edges = nb.histogram(data(), 2)
    assert type(own_edges) is np.ndarray
    assert_array_equal(nb.histogram(data(), own_edges)[0], counts)
    for method in nb.Bins(edges).index, nb.Bins(edges).count, lambda x: nb.histogram(x, edges):
        with pytest.raises(TypeError, match="has the time zone Asia/Tokyo"):
            method(data())
