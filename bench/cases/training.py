"""What models do with bins in torch and JAX, beside the few lines that they would write instead."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import setup_of
from ..libraries import need
from ..model import Case, Contender, Setup

PLAIN, BATCHED, RTDL = "bucketize with lerp", "torch.searchsorted", "rtdl_num_embeddings"


def cases() -> Iterator[Case]:
    for n in 1000, 500_000:
        yield Case(f"training/interp/{n}", partial(_interp, n))
    yield Case("training/lookup", _lookup)
    for n_bins in 48, 256:
        yield Case(f"training/embedding/{n_bins}", partial(_embedding, n_bins))
    for k, m in (16, 32), (64, 128), (4096, 16_384):
        yield Case(f"training/rows/{k}x{m}", partial(_rows, k, m))
    yield Case("training/two-hot", _two_hot)
    yield Case("training/palette", _palette)
    for name in "Bucketize", "Interpolate":
        yield Case(f"training/onnx/{name}", partial(_onnx, name))
    for method, n in product(("index", "interp"), (1000, 1_000_000)):
        yield Case(f"training/jax/{method}/{n}", partial(_jax, method, n))


def _knots(k: int) -> data.Array:
    """Uneven, and around all the values of the family "random"."""
    return np.concatenate([[0], np.sort(np.random.default_rng(4).random(k - 2)), [1]]).astype("f4")


def _plain_locate(torch: Any, edges: Any, x: Any) -> tuple[Any, Any]:
    index = (torch.bucketize(x, edges, right=True) - 1).clamp(0, len(edges) - 2)
    start = edges[index]
    return index, ((x - start) / (edges[index + 1] - start)).clamp(0, 1)


def _step(function: Callable[[Any], Any], parameters: list[Any], x: Any, weights: Any) -> Any:
    """Forward and backward. It gives the result, and drops the gradients."""
    y = function(x)
    y.backward(weights)
    for tensor in x, *parameters:
        tensor.grad = None
    return y.detach()


def _interp(n: int) -> Setup:
    """Both x and the values get their gradient."""
    torch, edges, batches = need("torch"), _knots(256), data.batches("random", n, "float32")
    values, boundaries = torch.rand(256, requires_grad=True), torch.from_numpy(edges)
    bins, weights = nb.Bins(edges), torch.rand(n)

    def plain(x: Any) -> Any:
        index, fraction = _plain_locate(torch, boundaries, x)
        return torch.lerp(values[index], values[index + 1], fraction)

    functions = {"interp": lambda x: bins.interp(x, values), PLAIN: plain}
    runs = {name: partial(_step, function, [values]) for name, function in functions.items()}
    inputs = [(torch.from_numpy(x).requires_grad_(), weights) for x in batches]
    expected = np.interp(batches[0], edges, values.detach().numpy()).astype("f4")
    return setup_of(n, expected, dict(runs), inputs)


def _lookup() -> Setup:
    torch, edges, x = need("torch"), _knots(256), data.values("random", 500_000, "float32")
    values, boundaries = torch.rand(257, requires_grad=True), torch.from_numpy(edges)
    bins = nb.Bins(edges)
    functions = {
        "lookup": lambda x: bins.lookup(x, values),
        "bucketize with an index": lambda x: values[torch.bucketize(x, boundaries, right=True)],
    }
    runs = {name: partial(_step, function, [values]) for name, function in functions.items()}
    expected = values.detach().numpy()[np.searchsorted(edges, x, "right")]
    return setup_of(x.size, expected, dict(runs), [(torch.from_numpy(x), torch.rand(x.size))])


def _embedding(n_bins: int) -> Setup:
    """The peer has a weight for each bin, whose running sums are our values."""
    torch, ours, edges = need("torch"), need("nubin_xp.torch"), _knots(n_bins + 1)
    boundaries = [torch.from_numpy(edges**power) for power in np.linspace(0.5, 2, 20).tolist()]
    peer = need(RTDL).PiecewiseLinearEmbeddings(boundaries, 16, activation=False, version="A")
    steps = torch.cat([peer.linear.bias[:, None], peer.linear.weight], dim=1).detach()
    module = ours.Interpolate(boundaries, torch.nn.Parameter(steps.cumsum(1)))
    weights = torch.rand(1024, 20, 16)
    inputs = [(torch.rand(1024, 20), weights) for _ in range(16)]
    modules = {"Interpolate": module, RTDL: peer}
    # In float32, the peer loses digits in narrow bins.
    x, table = inputs[0][0].numpy(), module.values.detach().numpy()
    exact = [[np.interp(x[:, i], boundaries[i], v) for v in table[i].T] for i in range(20)]
    expected = {"Interpolate": np.array(exact, np.float32).transpose(2, 0, 1)}
    runs = {name: partial(_step, each, [*each.parameters()]) for name, each in modules.items()}
    makers = {
        name: partial(Contender, run, expected.get(name), None, inputs)
        for name, run in runs.items()
    }
    return Setup(1024 * 20, dict(makers))


def _rows(k: int, m: int) -> Setup:
    torch, ours, n_rows = need("torch"), need("nubin_xp.torch"), 2**19 // m
    edges, x = torch.rand(n_rows, k).sort().values, torch.rand(n_rows, m)
    runs = {"searchsorted": ours.searchsorted, BATCHED: torch.searchsorted}
    return setup_of(n_rows * m, torch.searchsorted(edges, x).numpy(), runs, [(edges, x)])


def _two_hot() -> Setup:
    """1,024 returns over 255 points."""
    torch, edges, batches = need("torch"), _knots(255), data.batches("random", 1024, "float32")

    def two_hot(locate: Any, x: Any) -> Any:
        index, fraction = locate(x[:, None])
        target = x.new_zeros(len(x), 255).scatter_(1, index, 1 - fraction)
        return target.scatter_(1, index + 1, fraction)

    runs: dict[str, Any] = {
        "locate": partial(two_hot, nb.Bins(edges).locate),
        "bucketize": partial(two_hot, partial(_plain_locate, torch, torch.from_numpy(edges))),
    }
    inputs = [(torch.from_numpy(x),) for x in batches]
    return setup_of(1024, runs["bucketize"](*inputs[0]).numpy(), runs, inputs)


def _palette() -> Setup:
    edges, x = _knots(255), data.values("random", 4_000_000, "float32")
    bins, rgba = nb.Bins(edges), np.random.default_rng(4).integers(0, 256, (256, 4), np.uint8)
    slots = np.searchsorted(edges, x, "right")
    tables = {"RGBA": rgba, "one uint32": rgba.view(np.uint32)[:, 0], "RGB": rgba[:, :3].copy()}
    makers = {
        name: partial(Contender, partial(bins.lookup, x, table), table[slots])
        for name, table in tables.items()
    }
    by_numpy = partial(Contender, lambda: rgba[np.searchsorted(edges, x, "right")], rgba[slots])
    return Setup(x.size, {**makers, "np.searchsorted with an index": by_numpy})


def _onnx(name: str) -> Setup:
    """What a deployed module costs: 1,024 rows of 20 features with 49 edges each."""
    torch, ours, runtime = need("torch"), need("nubin_xp.torch"), need("onnxruntime")
    edges = [_knots(49) ** power for power in np.linspace(0.5, 2, 20).tolist()]
    values = [torch.rand(20, 49, 16)] if name == "Interpolate" else []
    module, x = getattr(ours, name)(edges, *values).eval(), torch.rand(1024, 20)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    need("onnxscript")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, (x,), path := Path(folder, "module.onnx"), verbose=False)
        session = runtime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    runs = {
        "module": module,
        "torch.export": torch.export.export(module, (x,)).module(),
        "ONNX Runtime": lambda x: session.run(None, {"x": x.numpy()})[0],
    }
    return setup_of(1024 * 20, module(x).numpy(), runs, [(x,)])


def _jax(method: str, n: int) -> Setup:
    jax, edges, batches = need("jax"), _knots(256), data.batches("random", n, "float32")
    bins, cpu = nb.Bins(edges), jax.devices("cpu")[0]
    knots, values = jax.device_put((edges, np.sqrt(edges)), cpu)
    functions: dict[str, Any] = {
        "index": bins.index,
        "JAX's own": lambda x: jax.numpy.searchsorted(knots, x, side="right"),
    }
    if method == "interp":
        functions = {
            "interp": lambda x: bins.interp(x, values),
            "nb.interp": lambda x: nb.interp(x, knots, values),
            "JAX's own": lambda x: jax.numpy.interp(x, knots, values),
        }
    functions |= {f"{name}, jitted": jax.jit(function) for name, function in functions.items()}
    runs = {
        name: lambda x, function=function: function(x).block_until_ready()
        for name, function in functions.items()
    }
    inputs = [(jax.device_put(x, cpu),) for x in batches[:200]]
    return setup_of(n, np.asarray(runs["JAX's own"](*inputs[0])), dict(runs), inputs)
