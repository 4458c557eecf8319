"""The same data, held in each container, gets the oracle's answer from every operation."""

import functools
import gc
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nubin_xp as nb

from ..support import hostile, oracle
from ..support.backends import where
from ..support.internals import column, native

pd, pl, pa = map(pytest.importorskip, ["pandas", "polars", "pyarrow"])

NUMBERS = ["bool", *hostile.INTEGERS, "float32", "float64"]
ZONES = [None, "UTC", "Asia/Kolkata"]
TIMES = [
    *((f"M8[{unit}]", zone) for unit in ("s", "ms", "us", "ns") for zone in ZONES),
    *((f"m8[{unit}]", None) for unit in ("s", "ns")),
    ("M8[D]", None),
]


def in_chunks(array, encode=lambda chunk: chunk):
    return pa.chunked_array([encode(array[a:b]) for a, b in [(0, 3), (3, 3), (3, 50), (50, None)]])


def sliced(array):
    return pa.concat_arrays([array[:5], array, array[:9]])[5:-9]


def nullable(array):
    kinds = {"b": "boolean", "i": "Int", "u": "UInt", "f": "Float"}
    if pa.types.is_temporal(array.type):
        return array.to_pandas()
    dtype = np.dtype(array.type.to_pandas_dtype())
    name = kinds[dtype.kind] + str(8 * dtype.itemsize) * (dtype.kind != "b")
    return array.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(name))


class Foreign:
    """Some other library, known only by the Arrow interface."""

    def __init__(self, array):
        self.__arrow_c_stream__ = in_chunks(array).__arrow_c_stream__


CONTAINERS = {
    "arrow": lambda array: array,
    "chunked": in_chunks,
    "sliced": sliced,
    "dictionary": lambda array: in_chunks(array, lambda chunk: chunk.dictionary_encode()),
    "null in the dictionary": lambda array: array.dictionary_encode(null_encoding="encode"),
    "foreign": Foreign,
    "pandas nullable": nullable,
    "pandas on arrow": lambda array: pd.Series(pd.arrays.ArrowExtensionArray(in_chunks(array))),
    "pandas category": lambda array: nullable(array).astype("category"),
    "polars": lambda array: pl.from_arrow(sliced(array)),
    "polars chunked": lambda array: pl.from_arrow(in_chunks(array), rechunk=False),
}


@functools.cache
def case(dtype, zone):
    rng = np.random.default_rng(len(dtype))
    if dtype[0] in "mM":
        edges = np.sort(rng.integers(-(10**4), 10**4, 20)).view(dtype[:2] + "[h]")
        near = edges.astype(dtype)
        x = np.concatenate(
            [*((near.view("i8") + step).view(dtype) for step in (-1, 0, 1)), near[::-1]]
        )
    else:
        edges = hostile.edges(rng, "past 2**53", "int64", 20)
        edges = np.sort(np.append(edges, [-3, 1, 99]))
        x = hostile.probes(rng, edges, dtype)
        x = np.resize(x[x == x], 90)
    is_null = rng.random(x.size) < 0.2
    array = pa.array(x, mask=is_null)
    given = edges
    if zone:
        array = array.cast(pa.timestamp(array.type.unit, zone))
        given = pd.DatetimeIndex(edges, tz="UTC")
    return nb.Bins(given), given, x, is_null, array, np.where(is_null, -1, oracle.index(x, edges))


@pytest.fixture(params=["short", "long"])
def length(request, monkeypatch):
    """A long column is read a piece at a time."""
    if request.param == "long":
        monkeypatch.setattr(column, "MAX_COPIED_ROWS", 0)
        monkeypatch.setattr(column, "MAX_BLOCK_ROWS", 21)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(("name", "zone"), [*((each, None) for each in NUMBERS), *TIMES])
def test_every_container_gets_the_oracles_answer(container, name, zone, length):
    bins, edges, x, is_null, array, expected = case(name, zone)
    held, k = CONTAINERS[container](array), bins.n_slots - 1
    counts = np.bincount(expected[~is_null], minlength=k + 1)
    for engine in "auto", "portable":
        with nb.config(engine=engine):
            assert_array_equal(bins.index(held, nan=-1), expected, strict=True)
            assert_array_equal(bins.lookup(held, np.arange(k + 1), fill=-1), expected)
            assert_array_equal(bins.count(held), counts)
    own_codes = np.where(is_null, k + 1, expected)
    assert_array_equal(bins.index(held, out=np.empty(x.size, "u1")), own_codes)
    assert_array_equal(nb.digitize(held, edges), np.where(is_null, k, expected))
    assert_array_equal(bins.summarize(held, expected).sum, counts * np.arange(k + 1))
    assert_array_equal(nb.JointBins([bins, bins]).count((held, held)), np.diag(counts))
    assert_array_equal(
        nb.Bins.from_quantiles(held, 5).edges, nb.Bins.from_quantiles(x[~is_null], 5).edges
    )
    if x.dtype.kind in "iumM":
        assert nb.histogram(held, 7)[0].sum() == counts.sum()
    if x.dtype.kind in "bi":
        assert nb.Bins([]).count(x, weights=held).tolist() == [x[~is_null].sum(dtype=np.int64)]


FRAMES = {
    "arrow": lambda table: table,
    "batch": lambda table: (
        pa.concat_tables([table, table]).combine_chunks().to_batches()[0][len(table) :]
    ),
    "pandas": lambda table: pd.DataFrame(
        {name: nullable(table[name]) for name in table.column_names}
    ),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "mapping": lambda table: {name: table[name] for name in table.column_names},
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_frame_gets_the_oracles_answer(numpy_backend, kind, length):
    cases = {
        name: case(name, zone)
        for name, zone in [("uint64", None), ("float32", None), ("M8[us]", "UTC")]
    }
    frame = FRAMES[kind](pa.table({name: in_chunks(each[4][:80]) for name, each in cases.items()}))
    bins = nb.FeatureBins({name: cases[name][1] for name in reversed(cases)})
    expected = np.stack([cases[name][5][:80] for name in bins.names], axis=-1)
    assert_array_equal(bins.index(frame, nan=-1), expected)
    starts = np.cumsum([0, *bins.n_slots[:-1]]) + np.arange(3)
    own = np.where(expected < 0, bins.n_slots, expected) + starts
    assert_array_equal(bins.index(frame, nan="own", offsets=True), own)
    assert_array_equal(bins.lookup(frame, list(map(np.arange, bins.n_slots)), fill=-1), expected)
    weights = np.arange(80)[:, None]
    totals = [np.bincount(c + 1, weights[:, 0], max(bins.n_slots) + 1)[1:] for c in expected.T]
    assert_array_equal(bins.count(frame, weights=weights), totals)
    assert_array_equal(bins.summarize(frame, weights).sum, totals)


def test_a_row_that_is_null_in_a_struct_is_null_in_each_field():
    rows = pa.StructArray.from_arrays(
        [pa.array([9, 1, 1, None])], ["a"], mask=pa.array([False, False, True, False])
    )
    assert nb.Bins([0]).index(rows[1:], nan=-1).tolist() == [[1], [-1], [-1]]


@where(lambda container: container not in ("foreign", "null in the dictionary"))
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_long_column_is_not_copied_and_stays_on_the_kernel(container, rng, monkeypatch):
    size, calls, count = 6_000_000, [], native.kernels().count
    held = CONTAINERS[container](pa.array(rng.integers(0, 9, size), mask=np.arange(size) % 20 == 0))
    monkeypatch.setattr(native.kernels(), "count", lambda *args: calls.append(1) or count(*args))
    tracemalloc.start()
    try:
        total = nb.Bins([4]).count(held).sum()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (total, bool(calls)) == (0.95 * size, True)
    assert peak < 16e6


def test_arrow_memory_lives_as_long_as_it_is_used_and_no_longer():
    gc.collect()
    before = pa.total_allocated_bytes()
    from ..support.internals import read

    held = read(Foreign(pa.array([*range(10**5), None])), "x")
    gc.collect()
    assert pa.total_allocated_bytes() > before + 8 * 10**5
    assert held.to_one_array().values[:-1].sum() == sum(range(10**5))
    del held
    assert pa.total_allocated_bytes() == before
