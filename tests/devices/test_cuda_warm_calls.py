"""A warm call repeats its launch, or reuses its table, and never one that was made for another."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nubin_xp as nb

from ..support.internals import PACKED_FROM, Placement, cuda, placement_of

EDGES, X = [1, 4, 10], np.float32([0, 4, 11, np.nan, 2.5, 7])


@pytest.fixture
def prepared(monkeypatch):
    """A spy on the step of the general path that packs a launch."""
    monkeypatch.setattr(cuda, "prepare_launch", spy := mock.Mock(wraps=cuda.prepare_launch))
    return spy


@pytest.mark.parametrize("per_feature", [False, True])
@pytest.mark.parametrize("method", ["index", "count", "lookup", "interp"])
def test_only_addresses_and_sizes_change(device, prepared, method, per_feature, rng):
    call = getattr(nb.FeatureBins([EDGES] * 3) if per_feature else nb.Bins(EDGES), method)
    table_shape = (3,) * per_feature + (3 + (method == "lookup"),)
    for n_rows in 5, 5, 2, 700:
        arrays = [rng.uniform(0, 12, (n_rows, 3)).astype("f4")]
        arrays += [rng.random(table_shape, "f4")] * (method in ("lookup", "interp"))
        assert_allclose(device.host(call(*map(device.array, arrays))), call(*arrays), 0, 1e-6)
    assert prepared.call_count == 1


def test_each_shape_and_layout_gets_its_own_launch(device, rng):
    bins, host = nb.Bins(EDGES), rng.uniform(0, 12, (PACKED_FROM // 2, 4)).astype("f4")
    views = [
        *(lambda x, n=n: x[:n] for n in (1, 9, 1, 0, PACKED_FROM, 3)),
        *(lambda x, n=n: x.T[:n] for n in (2, 3)),
        *(lambda x, n=n: x[:9, :n] for n in (2, 3)),
        *(lambda x, n=n: x.reshape(-1)[n:] for n in (0, 1, 2)),
        lambda x: x[0, 0, ...],
    ]
    x = device.array(host)
    for view in views * 2:
        assert_array_equal(device.host(bins.index(view(x))), bins.index(view(host)))
        assert_array_equal(device.host(bins.count(view(x))), bins.count(view(host)))
    for n_rows in 3, 5, 3:
        assert_array_equal(
            device.host(bins.count(x[:n_rows], axis=1)), bins.count(host[:n_rows], axis=1)
        )


def test_each_option_gets_its_own_launch(device):
    bins, x, values = nb.Bins(EDGES), device.array(X), device.array(np.float32([1, 2, 3, 4]))
    for _ in range(2):
        assert [device.host(bins.index(x, nan=nan))[3] for nan in (None, -1, "last", 0)] == [
            4,
            -1,
            3,
            0,
        ]
        assert [bins.index(x, dtype=dtype).itemsize for dtype in ("int8", None)] == [1, 8]
        filled = [device.host(bins.lookup(x, values, fill=fill))[3] for fill in (0.0, -0.0)]
        assert np.signbit(filled).tolist() == [False, True]
        with pytest.raises(TypeError):
            bins.index(x, nan=0.0)


def test_a_warm_call_still_checks_its_operands(device):
    bins, x = nb.Bins(EDGES), device.array(X)
    for _ in range(2):
        assert device.host(bins.count(x[:3], weights=x[:3])).tolist() == [0, 0, 4, 11]
        assert device.host(bins.interp(x[:3], x[:3])).tolist() == [0, 4, 11]
    with pytest.raises(ValueError, match="weights"):
        bins.count(x, weights=x[:3])
    with pytest.raises(ValueError, match="values"):
        bins.interp(x, x)


def test_a_warm_call_follows_gradients_negation_and_the_engine(torch_device, passes):
    torch, bins = torch_device.xp, nb.Bins(EDGES)
    x, values = torch_device.array(X[:3]), torch_device.array(X[:3]).requires_grad_()
    for _ in range(2):
        with torch.no_grad():
            assert not bins.interp(x, values).requires_grad
        assert bins.interp(x, values).requires_grad
        assert bins.index(x).tolist() == [0, 2, 3]
        assert bins.index(x._neg_view()).tolist() == [0, 0, 0]
        assert bins.index(torch._efficientzerotensor(1, device=x.device)).tolist() == [0]
        assert torch.vmap(bins.index)(x).tolist() == [0, 2, 3]
        gradient = torch.func.grad(lambda scale: (bins.index(x) * scale).sum())
        assert gradient(x).tolist() == [0, 2, 3]
    passes.clear()
    with nb.config(engine="search"):
        assert (bins.index(x).tolist(), passes) == ([0, 2, 3], [])


@pytest.mark.parametrize("n_edges", [3, 256])
def test_drop_ins_are_one_launch_and_upload_their_table_once(device, passes, n_edges, rng):
    arrays = rng.random(99, "f4"), np.sort(rng.random(n_edges, "f4")), rng.random(n_edges, "f4")
    x, edges, values = map(device.array, arrays)
    calls = {
        "Interpolate<float>": lambda library, *arrays: library.interp(*arrays),
        "Totals": lambda library, x, edges, _: library.histogram(x, edges)[0],
        "Index": lambda library, x, *_: library.searchsorted(arrays[1], x),
    }
    for sink, call in calls.items():
        call(nb, x, edges, values)
        passes.clear()
        with mock.patch.object(Placement, "put", side_effect=AssertionError):
            found = call(nb, x, edges, values)
        assert_allclose(device.host(found), call(np, *arrays), 0, 1e-6)
        assert [variant.sink for variant in passes] == [sink]
    with placement_of(edges).context():
        edges *= 0.5
    assert_array_equal(
        device.host(nb.histogram(x, edges)[0]), np.histogram(arrays[0], arrays[1] / 2)[0]
    )
