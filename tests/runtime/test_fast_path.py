"""Small, plain calls go through the fast path. Nothing may tell that from the general path."""

import itertools

import numpy as np
import pytest

import nubin_xp as nb

from ..support.internals import Job
from ..support.spies import watching_fast_path, without_fast_path

X = np.array([0.5, 4, np.nan, 12])


@pytest.fixture(params=["numpy", "torch"])
def put(request):
    return np.array if request.param == "numpy" else pytest.importorskip("torch").tensor


def calls(put):
    x, levels = put(X), put(np.array([10.0, 20, 30, 40]))
    return [
        (lambda b: b.index(x), [0, 2, 4, 3]),
        (lambda b: b.index(x, nan="last"), [0, 2, 3, 3]),
        (lambda b: b.index(x, nan=-1), [0, 2, -1, 3]),
        (lambda b: b.index(x, nan="own", dtype="uint8"), [0, 2, 4, 3]),
        (lambda b: b.index(x, out=put(np.zeros(4, np.int16))), [0, 2, 4, 3]),
        (lambda b: b.lookup(x, levels), [10, 30, np.nan, 40]),
        (lambda b: b.lookup(x, levels, fill="last"), [10, 30, 40, 40]),
        (lambda b: b.lookup(x, levels, fill=0.0), [10, 30, 0.0, 40]),
        (lambda b: b.lookup(x, levels, fill=-0.0), [10, 30, -0.0, 40]),
        (lambda b: b.lookup(x, -levels, out=put(X)), [-10, -30, np.nan, -40]),
        (lambda b: b.interp(x, levels[1:]), [20, 30, np.nan, 40]),
        (lambda b: b.interp(x, levels[1:, None], left=1.0, fill=0.0), [[1], [30], [0], [40]]),
        (lambda b: b.interp(x, levels[1:], left=0.1, right=-1.0, fill=0.0), [0.1, 30, 0, -1]),
        (lambda b: b.count(x), [1, 0, 1, 1]),
        (lambda b: b.count(x, weights=levels), [10, 0, 20, 40]),
    ]


def test_a_repeated_call_makes_no_job_and_gives_the_same_bits(put, monkeypatch):
    bins = nb.Bins([1, 4, 10])
    firsts = [call(bins) for call, _ in calls(put)]
    monkeypatch.setattr(Job, "signature", None)
    for first, (call, expected) in zip(firsts, calls(put), strict=True):
        again = call(bins)
        assert (type(again), again.dtype) == (type(first), first.dtype)
        assert np.asarray(again).tobytes() == np.array(expected, np.asarray(first).dtype).tobytes()


def test_a_repeated_call_is_checked_as_the_first_was(put):
    bins, features = nb.Bins([1, 4, 10]), nb.FeatureBins([[0], [1]])
    for call, _ in calls(put):
        call(bins)
    features.index(put(np.zeros((3, 2))))
    x, memory = put(X), put(np.arange(5.0))
    bad = [
        (lambda: bins.index(x, out=put(np.zeros(5, np.int16))), "out must have x's shape"),
        (lambda: bins.index(x, nan=-1.0), "nan must be an integer"),
        (lambda: bins.lookup(x, memory), "values must have 4 entries"),
        (lambda: bins.lookup(memory[1:], x, out=memory[:4]), "out overlaps x"),
        (lambda: bins.lookup(x, memory[1:], out=memory[:4]), "out overlaps values"),
        (lambda: bins.count(x, weights=memory), "do not broadcast"),
        (lambda: features.index(put(np.zeros((2, 3)))), "x must have 2 features"),
    ]
    for call, message in bad:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert memory.tolist() == [0, 1, 2, 3, 4]
    assert bins.count(x, weights=memory[2:3]).tolist() == [2, 0, 2, 2]
    with nb.config(engine="cuda"), pytest.raises(RuntimeError, match="cannot serve"):
        bins.index(x)


def test_a_repeated_dict_is_matched_and_checked_again(put, monkeypatch):
    bins = nb.FeatureBins({"a": [1, 4], "b": [2**53 + 1]})
    batch = {"b": put([2**53, 2**53 + 1]), "a": put([0.5, np.nan])}
    with monkeypatch.context() as patch:
        for _ in range(2):
            assert bins.index(batch, nan="own", offsets=True).tolist() == [[0, 4], [3, 5]]
            patch.setattr(Job, "signature", None)
    other_dtypes = {"a": put([0, 5]), "b": put(np.array([2.0**53, 2.0**54]))}
    assert bins.index(other_dtypes, nan="own", offsets=True).tolist() == [[0, 4], [2, 5]]
    for bad, message in ({"a": batch["a"]}, "lacks 'b'"), (batch | {"b": put([1])}, "one shape"):
        with pytest.raises(ValueError, match=message):
            bins.index(bad, nan="own", offsets=True)


def test_a_repeated_call_still_follows_torch():
    torch = pytest.importorskip("torch")
    bins, x, levels = nb.Bins([1, 4, 10]), torch.tensor(X), torch.tensor([10.0, 20, 30, 40])
    out = torch.zeros(4)
    for _ in range(2):
        bins.index(x), bins.lookup(x, levels), bins.lookup(x, levels, out=out)
    assert out._version >= 2
    assert bins.lookup(x, levels.clone().requires_grad_()).requires_grad
    assert torch.vmap(bins.index)(x[None]).tolist() == [[0, 2, 4, 3]]
    assert bins.index(x.to("meta")).is_meta
    assert bins.index(torch.tensor([-2j], dtype=torch.complex128).conj().imag).tolist() == [1]
    with pytest.raises(ValueError, match="must not require grad"):
        bins.lookup(x, levels, out=torch.zeros(4, requires_grad=True))


def test_a_refused_call_does_not_mark_out_as_written():
    torch = pytest.importorskip("torch")
    bins, x, out = nb.Bins([1, 4, 10]), torch.tensor(X), torch.zeros(5, dtype=torch.int64)
    bins.index(x, out=out[:4].clone())
    with pytest.raises(ValueError, match="out must have x's shape"):
        bins.index(x, out=out)
    assert out._version == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda b: b.index(X, dtype=np.int8, nan=200),
        lambda b: b.index(X, dtype=np.uint8, nan=-1),
        lambda b: b.index(X, dtype=bool),
        lambda b: b.index(X, dtype=[1]),
        lambda b: b.index(X, nan=True),
        lambda b: b.index(X, nan="other"),
        lambda b: b.index(X, nan=2**40),
        lambda b: b.index(X, dtype="int8", out=np.zeros(4, np.int16)),
        lambda b: b.index(X, out=np.broadcast_to(0, 4)),
        lambda b: b.index(2.0),
        lambda b: b.index(np.float64(2)),
        lambda b: b.index(np.array(2.0)),
        lambda b: b.index(2**70),
        lambda b: b.index(None),
        lambda b: b.lookup(X, np.arange(4, dtype="f4"), fill=1e300),
        lambda b: b.lookup(X, np.arange(4, dtype="f4"), fill=0.1),
        lambda b: b.lookup(X, np.arange(4), fill=0.5),
        lambda b: b.lookup(X, np.arange(4)),
        lambda b: b.lookup(X, np.arange(4), fill="last"),
        lambda b: b.lookup(X, np.arange(4, dtype="f2")),
        lambda b: b.lookup(X, np.arange(4).view("M8[s]")),
        lambda b: b.lookup(X, np.arange(4.0), out=np.zeros(4, "f4")),
        lambda b: b.interp(X, np.arange(3, dtype="f2")),
        lambda b: b.interp(X, np.arange(3, dtype="f4"), left=0.1),
        lambda b: b.interp(X, np.arange(6)[::2]),
        lambda b: b.interp(X, np.arange(6).reshape(3, 2)),
        lambda b: b.interp(X, np.arange(6.0).reshape(2, 3).T),
        lambda b: b.interp(X[::2], np.arange(6.0).reshape(3, 2)),
        lambda b: b.interp(X[0], np.arange(6.0).reshape(3, 2)),
        lambda b: nb.interp(X, b.edges, np.arange(9.0).reshape(3, 3)),
        lambda b: b.interp(X, np.arange(3.0), out=np.zeros(4, int)),
        lambda b: b.count(X, weights=np.arange(4, dtype="u8")),
        lambda b: b.count(X, weights=X > 1),
        lambda b: nb.digitize(X, np.array([4.0, 1])),
        lambda b: nb.digitize(3, b.edges),
        lambda b: nb.digitize(X, np.array([1, np.nan])),
        lambda b: nb.searchsorted(np.array([1, np.nan]), X),
        lambda b: nb.searchsorted(b.edges.view("M8[s]"), np.array([3], "M8[D]")),
        lambda b: nb.searchsorted(b.edges.view("M8[s]"), np.array([3], "M8[s]")),
        lambda b: nb.searchsorted(b.edges.view("M8[s]"), X),
        lambda b: nb.histogram(X, b.edges[:1])[0],
        lambda b: nb.interp(2, b.edges, np.float32([1, 2, 3])),
        lambda b: nb.interp(X, b.edges[::-1], b.edges),
        lambda b: b.index([2.0]),
        lambda b: b.index(()),
        lambda b: b.index([True, 2]),
        lambda b: b.index([2.0, None]),
        lambda b: b.index([2.0, np.nan]),
        lambda b: b.index([2**70]),
        lambda b: b.index(X, out=[0, 0, 0, 0]),
        lambda b: b.lookup(np.float32(X), [1, 2.5, 3, 4]),
        lambda b: b.lookup(X, (1, 2, 3, 2**63)),
        lambda b: b.interp([2, 5], [1, 2, 3]),
        lambda b: b.count(X, weights=[1, 2, 3, 2**62]),
        lambda b: nb.digitize(3, [1, 4]),
        lambda b: nb.digitize([2.0**53], [0.5, 2**53 + 1]),
        lambda b: nb.digitize([2**53 + 1, 0.5], (2**53 + 1,)),
        lambda b: nb.digitize([2**63, -1], []),
        lambda b: nb.histogram([1, 4, 10], (1, 4, 10)),
        lambda b: nb.histogram(X, [1, 4.5, 10], weights=[1, 2, 3, 4]),
        lambda b: nb.histogram(X, [1]),
        lambda b: nb.interp([2], [1, 4], [1, 2]),
    ],
)
def test_unusual_calls_end_as_they_do_on_the_general_path(call):
    def outcome():
        bins = nb.Bins([1, 4, 10])
        bins.index(X), bins.index(1)
        try:
            return repr(result := call(bins)), type(result)
        except (TypeError, ValueError) as error:
            return str(error), type(error)

    with without_fast_path():
        expected = outcome()
    assert outcome() == expected


def test_lists_and_a_number_of_bins_make_no_job(monkeypatch):
    monkeypatch.setattr(Job, "signature", None)
    assert nb.digitize([0.5, 4, 12], (1, 4.0, 10)).tolist() == [0, 2, 3]
    counts, edges = nb.histogram(np.array([0, 1, 4]), 2)
    assert (counts.tolist(), edges.tolist()) == ([2, 1], [0, 2, 4])


def test_zoned_bins_refuse_naive_times_after_zoned_ones():
    pd = pytest.importorskip("pandas")
    times = pd.date_range("2024", periods=3, tz="Asia/Tokyo")
    bins = nb.Bins(times)
    assert bins.index(times).tolist() == [1, 2, 3]
    with pytest.raises(TypeError, match="has no time zone"):
        bins.index(np.array(["2024-01-02"], f"M8[{times.unit}]"))


@pytest.mark.parametrize("dtype", ["uint8", "int32", "int64", "float32", ">f8", "float64"])
@pytest.mark.parametrize("n", [0, 1, 30, 3000])
def test_the_drop_ins_give_the_same_bits_with_and_without(dtype, n, rng):
    x, edges = (rng.random((n, 2)) * 200).astype(dtype), np.sort(rng.random(40)) * 200
    weights = rng.random((n, 2))

    def results():
        return [
            *(nb.searchsorted(edges, x.T, side) for side in ("left", "right")),
            *(nb.digitize(x, each, True) for each in (edges, edges[::-1])),
            *nb.histogram(x, edges, weights=weights),
            *nb.histogram(x, 7),
            *nb.histogram(x, 7, (3, 99.5), weights=x),
            nb.interp(x, edges, np.arange(40), right=-1.0),
        ]

    served = []
    with watching_fast_path(lambda: served.append(1)):
        direct = results()
    assert bool(served) == (dtype != ">f8")
    with without_fast_path():
        for first, second in zip(direct, results(), strict=True):
            np.testing.assert_array_equal(first, second, strict=True)


@pytest.mark.parametrize("kind", "mM")
@pytest.mark.parametrize("units", [*itertools.permutations("D s ms us ns".split(), 2)], ids=str)
def test_drop_ins_on_times_of_two_units_give_what_the_general_path_gives(kind, units, monkeypatch):
    ticks = [0, 1, 999, 1000, 1001, 86_400, 10**6, 10**9, 86_400 * 10**9, 2**63 - 1]
    ticks = np.unique([ticks, np.negative(ticks)])
    edges = ticks.view(f"{kind}8[{units[0]}]")
    x = np.append(ticks, -(2**63)).view(f"{kind}8[{units[1]}]")

    def results():
        searches = [nb.searchsorted(edges, x, side) for side in ("left", "right")]
        one = nb.searchsorted(np.append(edges, np.array("NaT", edges.dtype)), x[-1])
        return *searches, one, nb.digitize(x, edges), nb.histogram(x, edges)[0]

    curve = nb.interp(x, edges, np.arange(edges.size))
    with without_fast_path():
        expected = results()
        np.testing.assert_array_equal(nb.interp(x, edges, np.arange(edges.size)), curve)
    with pytest.raises(TypeError, match="cannot be compared"):
        nb.searchsorted(edges, x.view(f"{kind.swapcase()}8[{units[1]}]"))
    monkeypatch.setattr(Job, "signature", None)
    for found, wanted in zip(results(), expected, strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)
