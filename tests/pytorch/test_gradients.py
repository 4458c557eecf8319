"""The backward pass of interp, lookup and locate."""

import functools

import numpy as np
import pytest

import nubin_xp as nb

from ..support.backends import where

torch = pytest.importorskip("torch")
from torch.autograd import gradcheck, gradgradcheck  # noqa: E402
from torch.testing import assert_close  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.* is deprecated")
BINS, NAN = nb.Bins([0, 2, 5]), torch.nan
FEATURES = nb.FeatureBins({"a": [0, 2, 5], "b": [1, 4]})
CALLS = {
    "interp": (BINS.interp, (3,)),
    "ends": (lambda x, v: BINS.interp(x, v, left=3, right=4), (3,)),
    "drop-in": (lambda x, v: nb.interp(x, [0, 2, 5], v), (3,)),
    "entries": (lambda x, v: BINS.interp(x, v, right=0), (3, 2, 2)),
    "features": (FEATURES.interp, (2, 4, 3)),
    "ragged": (lambda x, v: FEATURES.interp(x, [v, v[1:]]), (3,)),
    "dict": (lambda x, v: FEATURES.interp({"b": x[:, 0], "a": x[:, 1]}, v), (2, 3, 2)),
    "axis": (nb.FeatureBins([[0, 2], [1], [0, 4]], axis=0).interp, (3, 2, 2)),
    "scalar": (lambda x, v: BINS.interp(x[1, 1], v), (3, 2)),
    "locate": (lambda x, v: FEATURES.locate(x)[1] ** 2 * v, ()),
    "lookup": (BINS.lookup, (4,)),
    "lookup of entries": (lambda x, v: FEATURES.lookup(x, v, fill=0), (2, 4, 1)),
}


def inputs(shape, device="cpu"):
    x = torch.tensor([[-1, 0.3], [1.1, 1.9], [3.5, 9]], dtype=torch.float64)
    values = torch.from_numpy(np.random.default_rng(0).normal(size=shape))
    return [tensor.to(device).requires_grad_() for tensor in (x, values)]


@pytest.mark.parametrize("name", CALLS)
def test_first_and_second_derivatives(torch_backend, name):
    function, shape = CALLS[name]
    arguments = inputs(shape, torch_backend.array([0]).device)
    options = {"fast_mode": True, "nondet_tol": 1e-12 * torch_backend.is_on_device}
    assert gradcheck(function, arguments, check_forward_ad=True, check_batched_grad=True, **options)
    assert gradgradcheck(function, arguments, **options)


@pytest.mark.parametrize("name", ["ends", "features", "locate", "lookup"])
def test_torch_func_gives_the_same_gradients(name):
    function, shape = CALLS[name]
    arguments = inputs(shape)
    expected = torch.autograd.grad(function(*arguments).sum(), arguments, materialize_grads=True)
    found = torch.func.grad(lambda *given: function(*given).sum(), (0, 1))(*arguments)
    assert_close(found, expected)


@pytest.mark.parametrize("entry", [(), (3,)])
def test_knots_and_missing_values(torch_backend, entry):
    """A knot has the slope to its right, but for the last. A missing value spoils no gradient."""
    x = torch_backend.array([0, 2, 4, NAN, torch.inf]).requires_grad_()
    values = torch_backend.array([1.0, 5, 3, 9]).requires_grad_()
    table = values[:, None].expand(4, 3) / 3 if entry else values
    y = nb.Bins([0, 2, 2, 4]).interp(x, table)
    y.backward(y / y)  # NaN where x is.
    assert_close(
        [x.grad.tolist(), values.grad.tolist()],
        [[2.0, 3, 3, 0, 0], [1.0, 0, 1, 2]],
        check_dtype=False,
    )


def test_the_last_edge_has_the_slope_of_the_last_segment(torch_backend):
    x = torch_backend.array([5.0, 6]).requires_grad_()
    values = torch_backend.array([0.0, 1, 7])
    for y, slope in (BINS.interp(x, values, right=0), 2), (BINS.locate(x)[1], 1 / 3):
        assert torch.autograd.grad(y.sum(), x)[0].tolist() == pytest.approx([slope, 0])
    y = nb.Bins([0, 5, 5]).interp(x, values)  # That segment has no width.
    assert torch.autograd.grad(y.sum(), x)[0].tolist() == [0, 0]


@where(lambda backend: backend.engine == "native" or backend.variant == "host")
@pytest.mark.parametrize("entry", [(), (5,)])
def test_the_kernels_agree_with_plain_torch_on_any_threads(every_backend, entry, rng):
    edges, n = (
        torch.from_numpy(np.sort(rng.random(40))),
        999 if every_backend.is_emulated else 50_000,
    )
    x = torch.from_numpy(rng.uniform(edges[0], edges[-1], (3, n))).T.requires_grad_()
    values = torch.from_numpy(rng.random((40, *entry))).requires_grad_()
    weights = torch.from_numpy(rng.random((n, 1, *entry))).expand(n, 3, *entry)
    at = torch.bucketize(x.detach().contiguous(), edges)
    share = ((x - edges[at - 1]) / (edges[at] - edges[at - 1]))[..., *[None] * len(entry)]
    expected = torch.autograd.grad(values[at - 1].lerp(values[at], share), (x, values), weights)
    found = []
    for threads in 1, 2:
        with nb.config(engine=every_backend.engine, threads=threads):
            found.append(
                torch.autograd.grad(nb.Bins(edges).interp(x, values), (x, values), weights)
            )
    assert_close(found[0], expected)
    assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize("method", ["interp", "lookup"])
def test_the_backward_pass_on_the_cpu_neither_gathers_nor_scatters_in_torch(method):
    x, values = inputs((3 + (method == "lookup"), 2))
    with torch.profiler.profile(acc_events=True) as profile:
        getattr(BINS, method)(x, values).sum().backward()
    names = {event.name for event in profile.events()}
    assert values.grad.sum() == 12
    assert "aten::sum" in names
    assert not [name for name in names if "index" in name or "where" in name]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_narrow_floats_get_gradients_of_their_own_dtype(dtype):
    x, values = (tensor.detach().to(dtype).requires_grad_() for tensor in inputs((3, 2)))
    wide = [tensor.detach().double().requires_grad_() for tensor in (x, values)]
    for pair in (x, values), wide:
        BINS.interp(*pair).sum().backward()
    assert_close([x.grad, values.grad], [tensor.grad.to(dtype) for tensor in wide])


def test_a_result_with_further_axes_may_be_changed_in_place():
    x, values = inputs((4, 2))
    BINS.lookup(x, values.float()).relu_().sum().backward()
    assert values.grad.tolist() == ((values > 0) * torch.tensor([[1], [3], [1], [1]])).tolist()


@pytest.mark.parametrize("kind", ["lookup", "interp", "compiled module"])
def test_inputs_and_results_may_change_before_the_backward_pass(kind):
    values = torch.nn.Parameter(torch.zeros(3 if kind == "interp" else 4))
    if kind == "compiled module":
        module = pytest.importorskip("nubin_xp.torch").Bucketize(BINS, values=values)
        call = torch.compile(module, backend="aot_eager", fullgraph=True)
    else:
        call = functools.partial(lambda method, x: method(x, values), getattr(BINS, kind))
    buffer, loss = np.zeros(1, np.float32), 0
    for number in 0, 2:
        buffer[:] = number
        loss = loss + call(torch.from_numpy(buffer)).mul_(2).sum()
    with torch.inference_mode():
        frozen = torch.tensor([5.0])
    hidden = torch.tensor([0.0])
    hidden += call(hidden)
    loss = loss + hidden.sum() + call(frozen).sum()
    if kind != "compiled module":
        values.detach().add_(1)
    loss.backward()
    assert values.grad.tolist()[-3:] == [3, 2, 1]


def test_empty_input_and_joint_bins():
    x, values = inputs((4, 4))
    BINS.interp(x[:0], values[1:]).sum().backward()
    assert not values.grad.any()
    nb.JointBins([BINS, BINS]).lookup(x, values).sum().backward()
    assert values.grad.nonzero().tolist() == [[0, 1], [1, 1], [2, 3]]
