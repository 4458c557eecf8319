"""to_json and from_json."""

import datetime
import json
import pickle
import random
import struct
import zlib

import numpy as np
import pytest

import nubin_xp as nb

from ..support import hostile, oracle

FORMAT = json.loads(nb.Bins([]).to_json())["format"]


def through_doubles(text):
    """As a strict parser with no integers would read it, and write it again."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.dumps(json.loads(text, parse_constant=refuse, parse_int=float))


@pytest.mark.parametrize(
    "dtype", ["bool", *hostile.INTEGERS, *hostile.FLOATS, "longdouble", "m8[25ms]", "M8[ns]"]
)
def test_any_edges_come_back_bit_for_bit(dtype, rng, closed):
    for family in hostile.FAMILIES:
        edges = hostile.edges(rng, family, "int64" if "8[" in dtype else dtype, 20).view(dtype)
        edges = edges[edges == edges]
        bins = nb.Bins(edges, closed=closed, cells=5, include_outer=closed == "left")
        back = nb.Bins.from_json(through_doubles(bins.to_json()))
        assert (back, repr(back), back.edges.dtype) == (bins, repr(bins), edges.dtype)
        assert dtype == "longdouble" or back.edges.tobytes() == edges.tobytes()


@pytest.mark.parametrize("unit", ["Y", "M", "W", "D", "h", "25ms", "1000000000ns", "as"])
def test_times_of_any_unit_and_size(unit):
    for ticks in [], [-(10**6), 0, 61], [1 - 2**63, 5, 2**63 - 1]:
        for kind in "Mm":
            bins = nb.Bins(np.array(ticks, np.int64).view(f"{kind}8[{unit}]"))
            back = nb.Bins.from_json(through_doubles(bins.to_json()).encode())
            assert (back, back.edges.dtype) == (bins, bins.edges.dtype)


def changed(**fields):
    return json.dumps(json.loads(nb.Bins([1.5]).to_json()) | fields)


def test_numbers_as_other_writers_spell_them():
    assert nb.Bins.from_json(changed(format=3.0, dtype="int8", edges=[18.0])) == nb.Bins([18])
    as_javascript_does = changed(edges=[1, 1152921504606847000, 123456789012345670000])
    assert nb.Bins.from_json(as_javascript_does) == nb.Bins([1, 2.0**60, 1.2345678901234567e20])
    as_format_3_did = changed(format=3, dtype="datetime64[W]", edges=[2**63 - 1])
    assert nb.Bins.from_json(as_format_3_did).edges.view(np.int64).tolist() == [2**63 - 1]


def test_it_reads_plainly():
    noon = datetime.datetime(2031, 3, 1, 12, tzinfo=datetime.UTC)
    features = nb.FeatureBins({"p": [0.5, np.inf], 7: [1, 2**63 + 1], "t": [noon]}, axis=0)
    assert json.loads(features.to_json()) == {
        "format": FORMAT,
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
        assert type(bins).from_json(through_doubles(bins.to_json())) == bins


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 99}, "format 99.*upgrade"),
        *(({"format": bad}, "no format number") for bad in (2, "3", 3.5, True)),
        ({"class": "FeatureBins"}, "holds 'FeatureBins'"),
        ({"closed": "up"}, "closed must be"),
        ({"include_outer": 1}, "include_outer must not be"),
        ({"cells": 2**40}, "cells must be"),
        ({"axis": 0}, "'axis' has no meaning"),
        ({"unit": 1}, "unit must not be"),
        ({"edges": [2, 1]}, "non-decreasing"),
        ({"edges": 1}, "edges must not be"),
        *(
            ({"edges": [bad]}, "the edge .* is neither a finite number")
            for bad in (None, [1], "1", "n/a", "NaN", True, np.nan, np.inf, 10**400)
        ),
        ({"edges": [2**53 + 1]}, "not exactly"),
        *(({"dtype": "float32", "edges": [bad]}, "not exactly") for bad in (0.1, 1e300)),
        *(
            ({"dtype": "int8", "edges": [bad]}, "the edge .* is not exactly a value of int8")
            for bad in (300, 1.5, "n/a", "1_0", " 1", "9" * 5000, None)
        ),
        ({"dtype": "int64", "edges": [2.0**53]}, "not exactly"),  # It may have been 2**53 + 1.
        ({"dtype": "longdouble", "edges": ["n/a"]}, "'n/a' is no hexadecimal float"),
        ({"dtype": "longdouble", "edges": ["0x1p99999"]}, "not exactly"),
        *(({"dtype": "datetime64", "edges": [bad]}, "needs a unit") for bad in ("2031", 1)),
        ({"dtype": "datetime64[D]", "edges": ["today"]}, "ISO 8601"),
        ({"dtype": "datetime64[D]", "edges": ["2031-03-01T12"]}, "not exactly"),
        ({"dtype": "datetime64[ns]", "edges": ["3000-01-01T00:00:00.000000000"]}, "not exactly"),
        ({"dtype": "timedelta64[s]", "edges": [str(-(2**63))]}, "NaT"),
        *(({"dtype": bad}, "no edges have") for bad in ("object", "f8,f8")),
        *(({"dtype": f"datetime64[{bad}]"}, "no edges have") for bad in ("0s", "x", "9999999999s")),
        ({"dtype": "longdouble", "edges": [f"{2**120 + 1:#x}p0"]}, "not exactly"),
    ],
)
def test_damaged_or_newer_json_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        nb.Bins.from_json(changed(**changes))


def test_a_huge_field_gives_a_short_message():
    huge, axis = "x" * 10**5, json.loads(nb.JointBins([[1]]).to_json())["axes"][0]
    texts = [changed(**{key: huge}) for key in ("format", "class", "closed", "dtype", huge)]
    texts += [changed(format=10**4000), changed(cells=10**4000)]
    texts += [changed(dtype=name, edges=[huge]) for name in ("int8", "float32", "datetime64[D]")]
    cases = [(nb.Bins, text, ".") for text in texts]
    for n_axes in 10_000, 20_000:
        fields = {"format": FORMAT, "class": "JointBins", "axes": [axis] * n_axes}
        cases.append((nb.JointBins, json.dumps(fields), "axes.*limit"))
    for cls, text, cause in cases:
        with pytest.raises(ValueError, match=cause) as caught:
            cls.from_json(text)
        assert len(str(caught.value)) < 300


def variants(node):
    """With any one part left out, or replaced by something of another type."""
    yield from (wrong for wrong in ([[]], {"x": 1}, 0.25) if type(wrong) is not type(node))
    if isinstance(node, dict):
        for key in node:
            yield {other: part for other, part in node.items() if other != key}
            yield from (node | {key: other} for other in variants(node[key]))
    elif isinstance(node, list):
        yield from ([other, *node[1:]] for other in variants(node[0]))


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


ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 3.0, 0.5, -0.0, 255, 2**31, 2**63, -(2**63), 1e308, 10**30),
    *("", "left", "right", "km", "UTC", "n/a", "\ud800", "\0", "Infinity", "-Infinity", "NaT", "7"),
    *("0x1p0", "0x10", "2031", "2031-02-30", "2031-03-01T25", "9" * 19, "1-01-01T00:00:00."),
    *("bool", "uint8", "float16", "longdouble", "timedelta64", "datetime64", "datetime64[7Y]"),
    *("timedelta64[2147483647as]", "<M8[0s]", "<m8[0Y]", "<M8", "<m8[3M]", "<M8[2147483647W]"),
    *("|b1", "<u1", "<i4", "<f2", "<f8", "<f16", "<i3", "|f8", [], {}, [[]], [None, None]),
]


def mutated(node, chance):
    """With one part replaced, left out or repeated."""
    if not (isinstance(node, (dict, list)) and node) or chance.random() < 0.05:
        return chance.choice(ODD_VALUES)
    node = node.copy()
    key, roll = (
        chance.choice(list(node) if isinstance(node, dict) else range(len(node))),
        chance.random(),
    )
    if roll < 0.08:
        del node[key]
    elif roll < 0.16 and isinstance(node, list):
        node.append(node[key])
    else:
        node[key] = mutated(node[key], chance)
    return node


def fuzz_subjects():
    noon = datetime.datetime(2031, 3, 1, 12, tzinfo=datetime.UTC)
    columns = [[0.5, 2], [0, 1], [noon], np.array([1, 2], "m8[s]"), np.longdouble([1]), [True]]
    features = nb.FeatureBins(dict(zip("abcdef", columns, strict=True)))
    return [*map(nb.Bins, columns), nb.Bins([1], cells=4), features, nb.JointBins(columns[:3])]


def check_usable(bins):
    assert repr(bins)
    assert {bins} == {type(bins).from_json(bins.to_json()), pickle.loads(pickle.dumps(bins))}
    parts = getattr(bins, "axes", [bins])
    if isinstance(bins, nb.FeatureBins):
        parts = [bins[key] for key in bins.names or range(len(bins.edges))]
    for part in parts:
        assert part.count(part.edges).sum() == part.edges.size
        if not part.include_outer and part.edges.dtype.name != "timedelta64":
            expected = oracle.index(part.edges, part.edges, part.closed)
            assert part.index(part.edges).tolist() == expected.tolist()


def fuzz(load, n_rounds):
    """`load` damages the stored form of some bins, and reads it."""
    chance, subjects, n_loaded = random.Random(0), fuzz_subjects(), 0
    for _ in range(n_rounds):
        try:
            bins, message = load(chance.choice(subjects), chance), ""
        except ValueError as error:
            bins, message = None, str(error)
        assert len(message) < 300
        if bins is not None:
            check_usable(bins)
            n_loaded += 1
    assert 0.03 < n_loaded / n_rounds < 0.9


def test_fuzzed_json_gives_an_error_or_usable_bins():
    def load(bins, chance):
        return bins.from_json(json.dumps(mutated(json.loads(bins.to_json()), chance)))

    fuzz(load, 3000)


def test_fuzzed_states_with_valid_checksums_give_an_error_or_usable_bins():
    def damaged(stored, chance):
        header, _, edges = stored[8:].partition(b"\n")
        if chance.random() < 0.8:
            header = json.dumps(mutated(json.loads(header), chance)).encode()
        else:
            edges = chance.randbytes(len(edges))
        body = header + b"\n" + edges
        return stored[:4] + struct.pack("<I", zlib.crc32(body)) + body

    def load(bins, chance):
        state, loaded = bins.__getstate__(), object.__new__(type(bins))
        if chance.random() < 0.1:
            state = mutated(state, chance)
        elif "axes" in state:
            other = chance.choice(
                [*state["axes"], nb.FeatureBins([[1], [2]]).__getstate__()["bins"]]
            )
            state["axes"][0] = damaged(other, chance)
        else:
            state["bins"] = damaged(state["bins"], chance)
        loaded.__setstate__(state)
        return loaded

    fuzz(load, 3000)


@pytest.mark.parametrize("dtype", ["M8[0s]", "m8[0D]", "M8"])
def test_edges_must_count_a_unit_of_time(dtype):
    # NumPy 2.6 no longer makes such dtypes.
    with pytest.raises((ValueError, TypeError), match=r"count a unit of time|Invalid datetime"):
        nb.Bins(np.array([1, 2]).view(dtype))
