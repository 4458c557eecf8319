"""to_json and from_json."""

import datetime
import json

import numpy as np
import pytest

import nubin_xp as nb

from ..support import hostile


def parsed_as_doubles(text):
    """As a strict parser with no integers would."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse, parse_int=lambda digits: int(float(digits)))


@pytest.mark.parametrize(
    "dtype", ["bool", *hostile.INTEGERS, *hostile.FLOATS, "longdouble", "m8[25ms]", "M8[ns]"]
)
def test_any_edges_come_back_bit_for_bit(dtype, rng, closed):
    for family in hostile.FAMILIES:
        edges = hostile.edges(rng, family, "int64" if "8[" in dtype else dtype, 20).view(dtype)
        edges = edges[edges == edges]
        bins = nb.Bins(edges, closed=closed, cells=5, include_outer=closed == "left")
        back = nb.Bins.from_json(json.dumps(parsed_as_doubles(bins.to_json())))
        assert (back, repr(back), back.edges.dtype) == (bins, repr(bins), edges.dtype)
        assert dtype == "longdouble" or back.edges.tobytes() == edges.tobytes()


@pytest.mark.parametrize("unit", ["Y", "M", "W", "D", "h", "25ms", "as"])
def test_dates_of_any_unit_and_size(unit):
    for ticks in [], [-(10**6), 0, 61], [1 - 2**63, 2**63 - 1]:
        bins = nb.Bins(np.array(ticks, np.int64).view(f"M8[{unit}]"))
        back = nb.Bins.from_json(bins.to_json().encode())
        assert (back, back.edges.dtype) == (bins, bins.edges.dtype)


def test_it_reads_plainly():
    noon = datetime.datetime(2031, 3, 1, 12, tzinfo=datetime.UTC)
    features = nb.FeatureBins({"p": [0.5, np.inf], 7: [1, 2**63 + 1], "t": [noon]}, axis=0)
    assert json.loads(features.to_json()) == {
        "format": 3,
        "class": "FeatureBins",
        "closed": "left",
        "include_outer": False,
        "axis": 0,
        "named": True,
        "features": [
            {"name": "p", "dtype": "float64", "edges": [0.5, "Infinity"]},
            {"name": 7, "dtype": "uint64", "edges": [1, "9223372036854775809"]},
            {
                "name": "t",
                "dtype": "datetime64[us]",
                "zone": "UTC",
                "edges": ["2031-03-01T12:00:00.000000Z"],
            },
        ],
    }
    joint = nb.JointBins([features["t"], nb.Bins([], closed="right")])
    for bins in features, joint, nb.FeatureBins([[1], []]), nb.FeatureBins([]), nb.FeatureBins({}):
        assert type(bins).from_json(bins.to_json()) == bins


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 4}, "format 4.*upgrade"),
        *(({"format": bad}, "no format number") for bad in (2, "3", 3.0, True)),
        ({"class": "FeatureBins"}, "holds 'FeatureBins'"),
        ({"closed": "up"}, "closed must be"),
        ({"include_outer": 1}, "include_outer must not be"),
        ({"cells": 2**40}, "cells must be"),
        ({"axis": 0}, "'axis' has no meaning"),
        ({"unit": 1}, "unit must not be"),
        ({"edges": [2, 1]}, "non-decreasing"),
        ({"edges": 1}, "edges must not be"),
        *(({"edges": [bad]}, "an edge must not be") for bad in (None, [1], "1", "NaN", True)),
        *(({"edges": [bad]}, "no number in JSON") for bad in (np.nan, np.inf)),
        ({"edges": [2**53 + 1]}, "not exactly"),
        ({"edges": [10**400]}, "too large"),
        *(({"dtype": "float32", "edges": [bad]}, "not exactly") for bad in (0.1, 1e300)),
        ({"dtype": "int8", "edges": [300]}, "out of bounds"),
        ({"dtype": "int8", "edges": [1.5]}, "an edge must not be"),
        ({"dtype": "datetime64[D]", "edges": ["today"]}, "ISO 8601"),
        ({"dtype": "datetime64[D]", "edges": ["2031-03-01T12"]}, "not exactly"),
        ({"dtype": "datetime64[ns]", "edges": ["3000-01-01T00:00:00.000000000"]}, "not exactly"),
        ({"dtype": "timedelta64[s]", "edges": [str(-(2**63))]}, "NaT"),
        *(({"dtype": bad}, "no edges have") for bad in ("object", "f8,f8", "datetime64[0s]")),
        ({"dtype": "longdouble", "edges": [f"{2**120 + 1:#x}p0"]}, "not exactly"),
    ],
)
def test_damaged_or_newer_json_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        nb.Bins.from_json(json.dumps(json.loads(nb.Bins([1.5]).to_json()) | changes))


def variants(node):
    """With any one part left out, or replaced by something of another type."""
    yield from (wrong for wrong in ([[]], {"x": 1}, 0.25) if type(wrong) is not type(node))
    if isinstance(node, dict):
        for key in node:
            yield {other: part for other, part in node.items() if other != key}
            yield from (node | {key: changed} for changed in variants(node[key]))
    elif isinstance(node, list):
        yield from ([changed, *node[1:]] for changed in variants(node[0]))


@pytest.mark.parametrize("bins", [nb.Bins([1]), nb.FeatureBins({"a": [1]}), nb.JointBins([[1]])])
def test_foreign_or_partial_json_is_refused(bins):
    text = bins.to_json()
    repeated = text.replace("{", '{"format": 3,', 1)
    for wrong in "", text[:-1], repeated, b"\xff", "[" * 10**6:
        with pytest.raises(ValueError, match="not valid JSON"):
            bins.from_json(wrong)
    for wrong in variants(json.loads(text)):
        with pytest.raises(ValueError, match=r"damaged|to_json|cannot read"):
            bins.from_json(json.dumps(wrong))
    with pytest.raises(TypeError, match="string of JSON"):
        bins.from_json(json.loads(text))
