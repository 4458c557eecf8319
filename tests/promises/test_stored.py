"""What users have stored keeps opening, and what is damaged or newer is refused.

The files in stored/ were written by the release that introduced their format. Never rewrite them.
"""

import contextlib
import json
import pickle
import random
import struct
import zlib

import numpy as np
import pytest

import nubin_xp as nb

from ..support.processes import ROOT

STORED = ROOT / "tests" / "stored"
BINS = nb.Bins(np.uint64([1, 2**63 + 1]), closed="right", cells=7)
FEATURES = nb.FeatureBins([np.float32([0.1, np.inf]), [], [-3, 0]])
TIMES = nb.Bins(np.array(["2031-03-01", "2031-04-01"], "M8[D]"))


@pytest.mark.parametrize(
    ("name", "bins"), [("bins", BINS), ("features", FEATURES), ("times", TIMES)]
)
def test_pickles_of_format_1(name, bins):
    loaded = pickle.loads((STORED / f"format1-{name}.pickle").read_bytes())
    assert loaded == bins
    assert repr(loaded) == repr(bins)
    assert repr(loaded.edges) == repr(bins.edges)


def test_a_state_dict_and_a_module_of_format_1():
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import Bucketize

    module = Bucketize(nb.FeatureBins([[], [], []]), values=torch.zeros(3, 3), fill=-1)
    module.load_state_dict(torch.load(STORED / "format1-state-dict.pt", weights_only=True))
    for each in module, torch.load(STORED / "format1-module.pt", weights_only=False):
        assert each(torch.tensor([[0.1, 9, -3], [0, torch.nan, 0]])).tolist() == [
            [1, 3, 7],
            [0, -1, 8],
        ]


def loaded(name, version=2):
    return pickle.loads((STORED / f"format{version}-{name}.pickle").read_bytes())


def test_pickles_of_format_2():
    features = loaded("features")
    assert features == nb.FeatureBins({"price": np.float32([0.1]), 7: [-3, 0]}, axis=1)
    assert features.index(np.array([[[0.0], [0]]])).tolist() == [[[0], [2]]]
    assert repr(loaded("unit")) == "Bins([1., 2.] km, closed='right')"
    assert repr(loaded("zone")) == "Bins(['2031-02-28T15:00:00.000000'] Asia/Tokyo, closed='left')"
    assert loaded("joint") == nb.JointBins([BINS, TIMES])
    summary = loaded("summary") + nb.Bins([1]).summarize([0], [5.0], weights=[4])
    assert (summary.count.tolist(), summary.mean.tolist()) == ([3, 1], [3.5, 9])
    assert not hasattr(summary, "max")


def test_a_state_dict_and_a_module_of_format_2():
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import Bucketize

    module = Bucketize(BINS, dtype=torch.int16)
    module.load_state_dict(torch.load(STORED / "format2-state-dict.pt", weights_only=True))
    for each in module, torch.load(STORED / "format2-module.pt", weights_only=False):
        found = each({7: torch.tensor([-1]), "price": torch.tensor([torch.nan])})
        assert (found.tolist(), found.dtype) == ([[2, 4]], torch.int16)


def test_a_discretizer_of_format_2():
    clone = pytest.importorskip("sklearn").clone
    fitted = loaded("discretizer")
    assert fitted.transform([[2, 6], [np.nan, 0], [9, np.nan]]).tolist() == [[0, 1], [3, 0], [2, 2]]
    assert repr(clone(fitted)) == "Discretizer(at='sample', closed='right', n_bins=3)"
    assert fitted.n_bins_.tolist() == [3, 2]
    assert fitted.bin_edges_[1].tolist() == [-np.inf, 5, np.inf]  # It kept no range.
    assert fitted.inverse_transform([[0, 0], [1, 1]]).tolist() == [[2, 5], [3, 5]]


def test_a_discretizer_of_format_3():
    pytest.importorskip("sklearn")
    fitted = loaded("discretizer", 3)
    found = fitted.transform([[np.nan], [0]])
    assert found.tolist() == [[0, 1], [1, 0]]
    assert fitted.inverse_transform(found).tolist() == [[6], [2]]


def test_pickles_of_format_3():
    bins, features = loaded("bins", 3), loaded("features", 3)
    assert repr(bins) == "Bins([1, 4], closed='right', include_outer=True)"
    assert features == nb.FeatureBins({"age": [18, 65], 7: [0.5]}, include_outer=True)
    assert loaded("joint", 3) == nb.JointBins([bins, TIMES])


def test_json_of_format_3():
    bins, features, joint = (
        kind.from_json((STORED / f"format3-{name}.json").read_text())
        for kind, name in ((nb.Bins, "bins"), (nb.FeatureBins, "features"), (nb.JointBins, "joint"))
    )
    assert repr(bins) == repr(BINS)
    assert features.names == ("price", 7, "far", "when", "wait", "flag")
    assert features["price"] == nb.Bins(np.float32([0.1, np.inf]), include_outer=True)
    assert features[7].edges.tolist() == [-(2**63), 3]
    assert repr(features["far"]).startswith("Bins([1., 2.] km")
    assert repr(features["when"]).startswith("Bins(['2031-02-28T15:00:00.000000'] Asia/Tokyo")
    assert repr(features.edges[4:]) == repr((np.array([90], "m8[s]"), np.array([True])))
    assert joint == nb.JointBins([BINS, TIMES])


def test_pickles_and_json_of_format_4():
    assert repr(loaded("bins", 4)) == repr(BINS)
    assert loaded("features", 4) == FEATURES
    assert loaded("joint", 4) == nb.JointBins([BINS, TIMES])
    assert repr(nb.Bins.from_json((STORED / "format4-bins.json").read_text())) == repr(BINS)


def test_a_state_dict_of_format_1_leaves_the_module_its_own_nan():
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import Bucketize

    module = Bucketize(BINS, nan=-1)
    module.load_state_dict({"bins": torch.load(STORED / "format1-state-dict.pt")["bins"]})
    assert module(torch.tensor([torch.nan, 0, 0])).tolist() == [-1, 0, 2]


def test_a_state_dict_with_a_feature_of_one_edge_loads_over_other_edges():
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import Interpolate

    state = torch.load(STORED / "format3-flag-state-dict.pt", weights_only=True)
    module = Interpolate([0, 1], [0.0, 0])
    module.values = torch.nn.Parameter(state["values"])
    module.load_state_dict(state)
    assert module(torch.tensor([[0.5, 0], [2, 1]])).tolist() == [[1.5, 3], [2, 3]]


def test_a_damaged_summary_is_refused():
    state = nb.Bins([1]).summarize([0], [1.0]).__getstate__()
    for changes in (
        {"state": None},
        {"which": ("median",)},
        {"state": state["state"] | {"sum": np.ones(3)}},
    ):
        with pytest.raises(ValueError, match="damaged"):
            nb.Summary.__new__(nb.Summary).__setstate__(state | changes)


def test_tables_are_never_stored():
    bins = nb.Bins(np.arange(100.0))
    before = pickle.dumps(bins)
    bins.index(np.ones(5))
    assert pickle.dumps(bins) == before
    assert len(before) < bins.edges.nbytes + 300


def load(stored, version=1, kind=nb.Bins):
    bins = kind.__new__(kind)
    bins.__setstate__({"format": version, "bins": stored})
    return bins


def forged(data, version=1, **changes):
    """With a right checksum, so that only the checks of the content can refuse it."""
    header = {"closed": "left", "cells": None, "per_feature": False, "long_double_digits": None}
    body = json.dumps(header | {"edges": [["<f8", 2]]} | changes).encode() + b"\n" + data.tobytes()
    return struct.pack("<II", version, zlib.crc32(body)) + body


def test_any_changed_or_missing_byte_is_noticed():
    stored = BINS.__getstate__()["bins"]
    assert load(stored) == BINS
    for at in range(len(stored)):
        for damaged in stored[:at], stored[:at] + bytes([stored[at] ^ 0x10]) + stored[at + 1 :]:
            with pytest.raises(ValueError, match="the stored bins"):
                load(damaged)


@pytest.mark.parametrize(
    ("edges", "changes"),
    [
        ([2.0, 1], {}),
        ([1, np.nan], {}),
        ([1.0], {}),
        ([1.0, 2, 3], {}),
        ([1.0, 2], {"closed": "up"}),
        ([1.0, 2], {"cells": 2**40}),
        ([1.0, 2], {"per_feature": True}),
        ([1.0, 2], {"edges": [["O", 2]]}),
        ([1.0, 2], {"edges": [["<c16", 1]]}),
        ([1.0, 2], {"edges": [["<f8", 2**62]]}),
        ([1.0, 2], {"edges": [["<f8", 1], ["<f8", 1]]}),
        ([1.0, 2], {"edges": 5}),
        *(
            ([1.0, 2], {"edges": [[dtype, 2]]})
            for dtype in ("f8,(", None, "<M8[zz]", "<M8[0s]", [["a", "<f8"]])
        ),
        *(([1.0, 2], {"edges": [["<f8", size]]}) for size in (-1, 2.0, True, None)),
        ([1.0, 2], {"per_feature": 0}),
        ([1.0, 2], {"names": ["a"]}),
        ([1.0, 2], {"axis": "1"}),
        ([1.0, 2], {"meanings": [[1, None]]}),
        ([1.0, 2], {"meanings": [[None, None]] * 2}),
        ([1.0, 2], {"module": [1.5, False]}),
        *(
            ([1.0, 2], {"version": 4, "ends": ends})
            for ends in (0, [1.0], ["last", None, None], [None, None, "own"], [None, None, [1]])
        ),
        ([1.0, 2], {"include_outer": 1}),
        ([1.0, 2], {"unknown": 1}),
        ([1.0, 2], {"long_double_digits": 7}),
    ],
)
def test_the_content_is_checked(edges, changes):
    assert load(forged(np.array([1.0, 2]))) == nb.Bins([1, 2])
    with pytest.raises(ValueError, match="damaged"):
        load(forged(np.array(edges), **changes))


ODD_VALUES = [
    *(None, True, False, -1, 0, 1, 2, 3, 2**28, 2**31, 2**63, -(2**70), 0.5, np.nan, np.inf),
    *("", "left", "right", "own", "last", "tensor", "km", "UTC", "no/zone", "\0", [], {}, [[]]),
    *("<f2", "<f4", "<f16", "<f3", "|b1", "<b8", "|u1", "<i8", "<u8", "<i0", "<c16", "|O", "<U2"),
    *("<M8", "<m8", "<M8[Y]", "<m8[M]", "<M8[as]", "<M8[0s]", "<m8[2147483647W]", "<M8[B]"),
]
WHOLE_HEADER = {
    "closed": "right",
    "cells": 3,
    "per_feature": True,
    "edges": [["<i8", 2], ["<f8", 2]],
    "names": ["a", 7],
    "axis": -1,
    "meanings": [[None, None], [None, None]],
    "include_outer": False,
    "long_double_digits": None,
    "module": None,
    "ends": [0.0, None, 1.0],
}


def mutate(value, rng):
    """Replace one part of nested lists and dicts, or repeat or drop an item of a list."""
    if isinstance(value, dict):
        key = rng.choice(list(value))
        return value | {key: mutate(value[key], rng)}
    if isinstance(value, list) and value and rng.random() < 0.9:
        at = rng.randrange(len(value))
        items = [mutate(value[at], rng)] if rng.random() < 0.9 else [value[at]] * rng.choice([0, 2])
        return value[:at] + items + value[at + 1 :]
    return rng.choice([*ODD_VALUES, [rng.choice(ODD_VALUES), False]])


def fuzzed_states(n_states):
    """Yield a class, and bytes for it whose checksum is right."""
    rng = random.Random(2021)
    for _ in range(n_states):
        header, data, kind = WHOLE_HEADER, bytearray(np.int64([1, 2, 3, 4])), nb.FeatureBins
        if rng.random() < 0.5:
            header = header | {"per_feature": False, "edges": [["<i8", 4]], "names": None}
            header, kind = header | {"meanings": [[None, None]]}, nb.Bins
        for _ in range(rng.choice([1, 1, 2])):
            header = mutate(header, rng)
        if rng.random() < 0.3:
            data[rng.randrange(len(data))] = rng.choice([0x7F, 0x80, 0xFF])
        yield kind, forged(np.frombuffer(data, np.uint8), rng.randint(1, 4), **header)


def test_a_fuzzed_state_gives_an_error_or_usable_bins():
    errors, n_states = [], 3000
    for kind, stored in fuzzed_states(n_states):
        try:
            bins = load(stored, kind=kind)
        except ValueError as error:
            errors.append(str(error))
            continue
        assert pickle.loads(pickle.dumps(bins)) == bins
        assert kind.__name__ in repr(bins)
        for one in [bins] if kind is nb.Bins else [bins[name] for name in bins.names or (0,)]:
            x = one.edges if one.edges.size else np.zeros(1)
            plain = nb.Bins(one.edges, closed=one.closed, include_outer=one.include_outer)
            assert one.index(x).tolist() == plain.index(x).tolist()
    assert 0.5 * n_states < len(errors) < 0.9 * n_states
    assert all(error.startswith("the stored bins") and len(error) < 300 for error in errors)


def test_a_fuzzed_checkpoint_gives_an_error_or_a_usable_module():
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import Bucketize, Interpolate

    n_loaded = 0
    for kind, stored in fuzzed_states(600):
        edges, shape = ([0, 1, 2, 3], (4,)) if kind is nb.Bins else ([[0, 1], [0, 1]], (2, 2))
        for module in Bucketize(edges), Interpolate(edges, torch.zeros(shape)):
            state = module.state_dict() | {"bins": torch.tensor(list(stored), dtype=torch.uint8)}
            with contextlib.suppress(RuntimeError):  # The module is then as it was.
                module.load_state_dict(state)
                n_loaded += 1
            try:
                assert module(torch.ones(2, 2)).shape == (2, 2)
            except ValueError as error:
                assert " features on " in str(error)  # noqa: PT017
    assert 100 < n_loaded < 600


def test_an_empty_unit_or_zone_is_none():
    bins = load(forged(np.array([1.0, 2]), meanings=[["", "UTC"]]))
    assert bins == load(forged(np.array([1.0, 2]), meanings=[[None, "UTC"]]))


@pytest.mark.skipif(np.finfo(np.longdouble).nmant != 63, reason="longdouble has no padding here")
def test_the_padding_of_longdouble_edges_is_not_stored():
    edges, states = np.longdouble([1, 2]), []
    for padding in 0, 0xAB:
        edges.view(np.uint8).reshape(2, -1)[:, 10:] = padding
        states.append(pickle.dumps(nb.Bins(edges)))
    assert states[0] == states[1]
    assert pickle.loads(states[1]).edges.tolist() == [1, 2]


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_stored_number_of_cells_cannot_make_a_huge_table(engine):
    bins = load(forged(np.array([1.0, 2]), cells=2**28))
    with nb.config(engine=engine):
        assert bins.plan(float).bytes < 10**6
        assert bins.index([0, 1.5, 2]).tolist() == [0, 1, 2]


def test_a_header_that_is_nested_too_deeply_is_refused():
    body = b"[" * 10**6
    with pytest.raises(ValueError, match="damaged"):
        load(struct.pack("<II", 2, zlib.crc32(body)) + body)


def test_a_newer_format_is_refused_by_name():
    with pytest.raises(ValueError, match="format 5"):
        load(None, version=5)
    torch = pytest.importorskip("torch")
    from nubin_xp.torch import Bucketize

    stored = torch.tensor(list(forged(np.array([1.0, 2]), version=5)), dtype=torch.uint8)
    for tensor, message in (
        (stored, "format 5"),
        (stored.half(), "uint8"),
        (stored[:5], "cut short"),
    ):
        with pytest.raises(RuntimeError, match=message):
            Bucketize(BINS).load_state_dict({"bins": tensor})
