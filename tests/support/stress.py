"""Drives the native kernels over the inputs most likely to send them out of bounds.

test_native_builds.py runs this against a build with AddressSanitizer and UBSan. Each array ends
exactly where its allocation does, so that one byte too far is seen.
"""

import itertools
import sys
import threading

import numpy as np

import nubin_xp as nb

from . import hostile, spies
from .internals import native

DTYPES = ["bool", *hostile.INTEGERS, *hostile.FLOATS, "M8[s]"]
rng = np.random.default_rng(0)


def tight(values, offset=0):
    array = np.ndarray(values.shape, values.dtype, np.empty(values.nbytes + offset, "u1"), offset)
    array[...] = values
    return array


def bins_and_values(family, dtype, n_edges):
    plain = "int64" if dtype == "M8[s]" else dtype
    edges = hostile.edges(rng, family, plain, n_edges)
    x = np.resize(hostile.probes(rng, edges, plain, 300), 600).view(dtype)
    edges = edges.view(dtype)
    return nb.Bins(edges[edges == edges], cells=rng.choice([None, None, 1, 999])), x


def check(bins, x, offset=0):
    with nb.config(engine="search"):
        expected = bins.index(x, nan=-1)
    out = tight(np.zeros(x.shape, rng.choice(["i2", "i4", "i8"])), offset)
    assert np.array_equal(bins.index(x, nan=-1, out=out), expected)
    values = tight(np.arange(bins.edges.size + 1, dtype=out.dtype), offset)
    assert np.array_equal(bins.lookup(x, values, fill=-1), expected)
    weights = tight(np.ones(x.shape, rng.choice(["u1", "i8", "f2", "f8"])), offset)
    assert bins.count(x, weights=weights).sum() == bins.count(x).sum() == np.sum(expected >= 0)


def tails_and_alignments():
    for dtype, n_edges in itertools.product(DTYPES, [5, 90]):
        bins, x = bins_and_values("clusters", dtype, n_edges)
        for length in [*range(66), 255, 256, 257, 513]:
            check(bins, tight(x[:length], length % 8), length // 8 % 8)
        for offset in range(64):
            check(bins, tight(x[:64], offset))


def hostile_edges_and_strides():
    for dtype, family in itertools.product(DTYPES, hostile.FAMILIES):
        bins, x = bins_and_values(family, dtype, rng.choice([0, 1, 15, 16, 200]))
        x, swapped = tight(x), tight(x.astype(x.dtype.newbyteorder()))
        repeated = np.broadcast_to(x[-1:], (3, 100))
        for view in x, x[::-1], x[::-7], x.reshape(20, 30).T[::-1], repeated, swapped:
            check(bins, view)


def interleaved_runs():
    for dtype, width in itertools.product(["uint8", "float16", "float32", "float64"], range(2, 34)):
        bins, x = bins_and_values("clusters", dtype, 90)
        table = tight(np.resize(x, (257, width + 1)), width % 8)
        check(bins, table[:, 1:], width % 8)
        check(bins, tight(np.resize(x, (width, 257))).T)


def long_calls_and_features():
    for dtype in "uint8", "float16", "float32", "float64":
        bins, x = bins_and_values("any bits", dtype, 300)
        x = tight(np.resize(x, (16_001, 37)))
        with nb.config(threads=3):
            check(bins, x)
            assert bins.count(x, axis=0).sum() == bins.count(x, axis=1).sum()
            features = nb.FeatureBins([bins.edges[: 9 * i] for i in range(37)])
            for table in x, np.asfortranarray(x), x[:-300:-1, ::-1]:
                found = features.lookup(table, np.indices((37, 999))[1], fill="last")
                assert np.array_equal(found, features.index(table, nan="last"))
                assert features.count(table).sum() == np.sum(table == table)


def same_as_by_search(call, *arrays):
    found = call(*arrays)
    with nb.config(engine="search"):
        np.testing.assert_allclose(found, call(*arrays), rtol=1e-9, atol=1e-9)


def masks_summaries_and_curves():
    for dtype, length in itertools.product(DTYPES, [1, 31, 32, 33, 257, 600]):
        bins, x = bins_and_values("clusters", dtype, 90)
        x, heights = tight(x[:length], length % 8), tight(rng.random(bins.edges.size), 3)
        masked = np.ma.MaskedArray(x, tight(rng.random(length) < 0.3))
        values = tight(rng.integers(1, 99, length).astype(rng.choice(["u1", "f4", "f8"])), 1)
        for data in x, masked, masked[::-1]:
            same_as_by_search(lambda bins, x: np.asarray(bins.index(x, nan="own")), bins, data)
            same_as_by_search(nb.Bins.count, bins, data)
            same_as_by_search(lambda b, x, v: b.summarize(x, v, weights=v).var, bins, data, values)
            same_as_by_search(
                lambda b, x, v: b.summarize(x, v, which="var").var, bins, data, values
            )
            same_as_by_search(lambda b, x, v: np.asarray(b.interp(x, v)), bins, data, heights)


def several_columns():
    for length in 1, 33, 257, 70_000:
        pairs = [bins_and_values("clusters", each, 20) for each in rng.choice(DTYPES, 3)]
        columns = tuple(tight(np.resize(x, length), length % 8) for _, x in pairs)
        joint = nb.JointBins([bins for bins, _ in pairs])
        features = nb.FeatureBins({i: bins.edges for i, (bins, _) in enumerate(pairs)})
        cells, named = tight(rng.random(joint.shape), 5), dict(enumerate(columns))
        with nb.config(threads=3):
            same_as_by_search(nb.JointBins.index, joint, columns)
            same_as_by_search(nb.JointBins.lookup, joint, columns, cells)
            same_as_by_search(nb.JointBins.count, joint, columns)
            same_as_by_search(nb.FeatureBins.count, features, named)
            for _ in "the whole way", "the shortcut":
                same_as_by_search(nb.FeatureBins.index, features, named)


def values_on_edges():
    """So many ties make the kernel change to records."""
    for dtype, family in itertools.product(
        ["int32", "float32", "int64", "float64"], hostile.FAMILIES
    ):
        bins, _ = bins_and_values(family, dtype, 200)
        if bins.edges.size:
            check(bins, tight(rng.choice(bins.edges, 40_001)))


def borrowed_edges():
    """The drop-ins hand over edges where they lie, and in any order."""
    numbers = [each for each in DTYPES if each != "M8[s]"]
    for dtype, other, n_edges in itertools.product(numbers, numbers, [0, 1, 70]):
        edges = tight(hostile.edges(rng, "any bits", dtype, n_edges), n_edges % 8)
        x = hostile.probes(rng, edges, other, 300)
        for length, engine in (3, "auto"), (9, "auto"), (300, "native"):
            own = tight(np.resize(x, length), 1)
            with nb.config(engine=engine):
                same_as_by_search(nb.searchsorted, edges, own)
                same_as_by_search(nb.digitize, own, edges[::-1])
                assert nb.searchsorted(tight(rng.permutation(edges)), own).max() <= edges.size


def long_results():
    """They are written past the cache, from the first whole line on."""
    for dtype, size in ("float32", 1), ("int32", 2), ("M8[s]", 4), ("float64", 8):
        bins, x = bins_and_values("uniform", dtype, 90)
        n = 2**23 // size + 1
        out = tight(np.zeros(n, f"i{size}"), size)
        bins.index(tight(np.resize(x, n), 3), nan=-1, out=out)
        assert np.array_equal(out, np.resize(bins.index(x, nan=-1), n))


def narrow_values():
    """Large arrays of 8 or 16 bits are gathered through a table, or tallied."""
    for dtype, size in itertools.product(["uint8", "float16"], [1, 2, 4, 8]):
        bins, x = bins_and_values("any bits", dtype, 90)
        n = max(2**23 // size, 2**20) + 2
        x, out = tight(np.resize(x, n), 1), tight(np.zeros(n, f"i{size}"), size)
        expected = np.resize(bins.index(x[:600], nan=-1), n)
        with nb.config(threads=3):
            assert np.array_equal(bins.index(x, nan=-1, out=out), expected)
            pairs, features = x.reshape(-1, 2)[::-1], nb.FeatureBins([bins.edges] * 2)
            if size == 8:
                assert np.array_equal(features.index(pairs, nan=-1)[::-1].ravel(), expected)
                assert features.count(pairs).sum() == bins.count(x).sum() == np.sum(expected >= 0)


def lines_and_joint_streams():
    for dtype, n in itertools.product(["float32", "float64", "int64"], [1000, 4096, 2**20 + 1]):
        bins, x = bins_and_values("uniform", dtype, 90)
        x, heights = tight(np.resize(x, n), 1), tight(rng.random(bins.edges.size, np.float32), 1)
        for call in lambda x, b=bins, h=heights: b.interp(x, h), lambda x, b=bins: b.locate(x)[0]:
            assert np.array_equal(call(x), np.resize(call(x[:600]), n), equal_nan=True)
        same_as_by_search(nb.JointBins.count, nb.JointBins([bins] * 2), (x[:9000], x[-9000:]))


def features_that_take_turns():
    for dtype, n_features in ("float32", 2), ("int32", 5), ("float64", 67), ("int64", 13):
        families = [*rng.choice(list(hostile.FAMILIES), n_features // 6), *["uniform"] * n_features]
        edges = [hostile.edges(rng, each, dtype, rng.choice([0, 1, 30])) for each in families]
        features = nb.FeatureBins(edges[:n_features])
        columns = [rng.choice(hostile.probes(rng, each, dtype), 2**14) for each in features.edges]
        x, ones = tight(np.stack(columns, -1), 1), tight(np.ones((2**14, n_features)))
        for table in x, x[-1:], x[-33:]:
            same_as_by_search(lambda f, x: f.index(x, nan="own", offsets=True), features, table)
            same_as_by_search(nb.FeatureBins.lookup, features, table, rng.random((n_features, 50)))
        same_as_by_search(lambda f, x, v: f.summarize(x, v, which="sum").sum, features, x, ones)
        same_as_by_search(lambda f, x: f.count(x, nan="own"), features, x)


def the_fast_path():
    """It serves the drop-ins, and each call on plain arrays after the first."""

    def calls_on(bins, x):
        edges, heights = tight(bins.edges), tight(np.ones(bins.edges.size))
        features = nb.FeatureBins({"a": edges, "b": edges[:5]})
        yield "index", lambda: bins.index(x, nan=-1, out=tight(np.zeros(x.size, "i1")))
        yield "dict", lambda: features.index({"a": x, "b": x[::-1]})
        yield "lookup", lambda: bins.lookup(x, tight(np.arange(edges.size + 1.0)), fill=-1.0)
        yield "interp", lambda: bins.interp(x, heights)
        yield "count", lambda: bins.count(x, weights=tight(np.ones(x.size, "f4")))
        yield "search", lambda: nb.searchsorted(edges, x)
        if x.dtype.kind in "iuf":
            yield "histogram", lambda: nb.histogram(x, edges)[0]
            yield "interp once", lambda: nb.interp(x, edges, heights)

    served, name = set(), None
    with spies.watching_fast_path(lambda: served.add(name)):
        for dtype, length in itertools.product(DTYPES, [0, 1, 63, 65, 257, 600]):
            bins, x = bins_and_values("uniform", dtype, 90)
            for name, call in [*calls_on(bins, tight(x[:length]))] * 2:  # noqa: B007
                same_as_by_search(call)
    assert len(served) == 8, served


def values_that_change_during_the_call():
    for dtype in "float32", "float64", "M8[s]":
        bins, x = bins_and_values("clusters", dtype, 200)
        x, done = np.resize(x, 50_000), threading.Event()
        versions = [rng.permutation(x) for _ in range(3)]

        def scribble(x=x, done=done, versions=versions):
            for version in itertools.cycle(versions):
                if done.is_set():
                    return
                x[...] = version

        thread = threading.Thread(target=scribble)
        thread.start()
        try:
            for _ in range(60):
                slots = bins.index(x, nan=-1)
                assert -1 <= slots.min() <= slots.max() <= bins.edges.size
                bins.lookup(x, np.arange(bins.edges.size + 1), fill="last")
                assert bins.count(x).sum() <= x.size
                bins.interp(x, np.ones(bins.edges.size))
        finally:
            done.set()
            thread.join()


def layers_and_quantiles():
    bins = nb.Bins([0.2, 0.5])
    for dtype, (n_layers, n) in itertools.product(DTYPES[:-1], [(3, 1), (8, 65), (9, 130)]):
        x = tight(np.where(rng.random(n) < 0.1, np.nan, rng.random(n)))
        by_layer = tight((99 * rng.random((n_layers, n))).astype(dtype), 1)
        for layers in by_layer, tight(by_layer.T.copy(), 1).T, by_layer[::-1, ::-1]:
            same_as_by_search(lambda w, x=x: bins.count(x, weights=w > 9, axis=1), layers)
            same_as_by_search(lambda v, x=x: bins.summarize(x, v, weights=v, axis=1).max, layers)
            same_as_by_search(lambda v, x=x: bins.quantile(x, v, [0, 0.3, 1], axis=1), layers)
            assert bins.count(x, weights=layers, axis=1, nan="own").shape == (n_layers, 4)
    for values in rng.random(9000), rng.integers(0, 3, 9000), np.arange(9000.0):
        same_as_by_search(lambda v: bins.quantile(0, v, np.linspace(0, 1, 30)), tight(values))


def entries_and_rows():
    for dtype, n_edges, width in itertools.product(["f4", "f8"], [2, 40], [1, 3, 17]):
        bins, x = bins_and_values("clusters", np.dtype(dtype).name, n_edges)
        table = tight(rng.integers(0, 9, (bins.n_slots, width)).astype(dtype))
        same_as_by_search(lambda x, b=bins, t=table: b.lookup(x, t, fill=0), tight(x, 1))
        assert bins.interp(tight(x, 1), tight(table[1:])).shape == (x.size, width)
        same_as_by_search(lambda x, b=bins: b.locate(x)[0], tight(x, 1))
    for dtype, k, m in itertools.product(DTYPES[1:-1], [1, 7, 150], [1, 33, 70]):
        edges, x = (tight((99 * rng.random((3, n))).astype(dtype), 1) for n in (k, m))
        assert nb.searchsorted(edges, x).max() <= k  # They are in no order yet.
        edges.sort()
        same_as_by_search(nb.searchsorted, edges, x)
        assert nb.interp(x, edges, edges).shape == x.shape


def main():
    assert native.kernels().__file__.startswith(sys.argv[1])
    for isa in native.kernels().usable_isas():
        native.kernels().use_isa(isa)
        with nb.config(engine="native"), np.errstate(all="ignore"):
            tails_and_alignments()
            hostile_edges_and_strides()
            interleaved_runs()
            long_calls_and_features()
            masks_summaries_and_curves()
            several_columns()
            values_on_edges()
            borrowed_edges()
            long_results()
            narrow_values()
            lines_and_joint_streams()
            features_that_take_turns()
            the_fast_path()
            layers_and_quantiles()
            entries_and_rows()
            values_that_change_during_the_call()
        print(isa)
