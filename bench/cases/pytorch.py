"""Eager torch: nubin_xp.torch and training, beside the lines that a model would have instead."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np

import nubin_xp as nb

from .. import data
from ..contenders import race_functions
from ..data import Array, N
from ..libraries import need
from ..model import Case, Contender, Makers, Setup
from .dropins import EDGE_COUNTS, SIZES

TORCH, BATCHED, RTDL = "torch.bucketize", "torch.searchsorted", "rtdl_num_embeddings"
N_FEATURES, N_DIMENSIONS = 20, 16  # Of an embedding.


def cases() -> Iterator[Case]:
    yield Case("torch/large", partial(_set_up_dropin, N, 256))
    yield Case("torch/weights", _set_up_weights)
    yield Case("torch/batch", _set_up_batch, quick=True)
    for n_rows in 64, 8192:
        yield Case(f"torch/dict/{n_rows}", partial(_set_up_dict, n_rows))
    for n, k in product(SIZES, EDGE_COUNTS):
        yield Case(f"torch/dropin/{n}x{k}", partial(_set_up_dropin, n, k))
    for n in 1000, 500_000:
        yield Case(f"training/interp/{n}", partial(_set_up_interp, n))
    yield Case("training/lookup", _set_up_lookup)
    for n_bins in 48, 256:
        yield Case(f"training/embedding/{n_bins}", partial(_set_up_embedding, n_bins))
    for k, m in (64, 128), (4096, 16_384):
        yield Case(f"training/rows/{k}x{m}", partial(_set_up_rows, k, m))


def _set_up_dropin(n: int, k: int) -> Setup:
    torch, ours = need("torch"), need("nubin_xp.torch")
    edges, batches = data.edges("random", k).astype(np.float32), data.make_batches(n, "float32")
    inputs = [(torch.from_numpy(x), torch.from_numpy(edges)) for x in batches]
    functions = {"bucketize": ours.bucketize, TORCH: torch.bucketize}
    return Setup(batches[0].size, race_functions(functions, edges.searchsorted(batches[0]), inputs))


def _set_up_dict(n_rows: int) -> Setup:
    """Race on a recommender's batch: 42 features of mixed dtypes, with 4,096 edges each."""
    torch, ours = need("torch"), need("nubin_xp.torch")
    n_batches, dtypes = max(2**14 // n_rows, 1), ["float32", "float64", "int64"] * 14
    table = data.make_table(n_rows * n_batches + 4096, 42, "F") * 10**6
    columns = {f"f{i}": table[:, i].astype(dtype) for i, dtype in enumerate(dtypes)}
    edges = {name: np.sort(column[-4096:]) for name, column in columns.items()}
    boundaries = {name: torch.from_numpy(each) for name, each in edges.items()}
    inputs = [
        ({name: torch.from_numpy(each[at : at + n_rows]) for name, each in columns.items()},)
        for at in range(0, n_rows * n_batches, n_rows)
    ]

    def bucketize_each(batch: dict[str, Array]) -> Array:
        return torch.stack([torch.bucketize(batch[n], b) for n, b in boundaries.items()], -1)

    module = ours.Bucketize(nb.FeatureBins(edges, closed="right"))
    functions = {"module": module, TORCH: bucketize_each}
    return Setup(42 * n_rows, race_functions(functions, bucketize_each(*inputs[0]).numpy(), inputs))


def _set_up_weights() -> Setup:
    """Race into a 4-bit code book, whose edges lie midway between 16 normal quantiles."""
    torch, ours, x = need("torch"), need("nubin_xp.torch"), data.load_model_weights()
    levels = np.array([NormalDist().inv_cdf((i + 0.5) / 16) for i in range(16)])
    edges = ((levels[1:] + levels[:-1]) / (2 * levels[-1])).astype(np.float32)
    tensor, boundaries = torch.from_numpy(x), torch.from_numpy(edges)
    module = ours.Bucketize(nb.Bins(edges, closed="right"), dtype=torch.uint8)
    functions = {
        "module": lambda: module(tensor),
        TORCH: lambda: torch.bucketize(tensor, boundaries).to(torch.uint8),
    }
    return Setup(x.size, race_functions(functions, np.searchsorted(edges, x)))


def _set_up_batch() -> Setup:
    """Race on 256 rows. torch gets its features first, as it wants them, and answers that way."""
    torch, ours, rng = need("torch"), need("nubin_xp.torch"), np.random.default_rng(4)
    edges = np.sort(rng.normal(size=(50, 255)).astype(np.float32))
    x = rng.normal(size=(256, 50)).astype(np.float32)
    tensor, boundaries, by_feature = map(torch.from_numpy, (x, edges, x.T.copy()))
    module = ours.Bucketize(nb.FeatureBins(edges, closed="right"))
    functions = {
        "module": lambda: module(tensor),
        BATCHED: lambda: torch.searchsorted(boundaries, by_feature).T,
    }
    expected = np.stack(list(map(np.searchsorted, edges, x.T)), axis=-1)
    return Setup(x.size, race_functions(functions, expected))


def _run_step(function: Callable[[Any], Any], parameters: list[Any], x: Any, weights: Any) -> Any:
    """Run forward and backward. Return the result, and drop the gradients."""
    y = function(x)
    y.backward(weights)
    for tensor in x, *parameters:
        tensor.grad = None
    return y.detach()


def _set_up_interp(n: int) -> Setup:
    """Race with gradients to both x and the values."""
    torch, edges, batches = need("torch"), data.make_knots(256), data.make_batches(n, "float32")
    values, boundaries = torch.rand(256, requires_grad=True), torch.from_numpy(edges)
    bins, weights = nb.Bins(edges), torch.rand(batches[0].size)

    def search_and_lerp(x: Any) -> Any:
        index = (torch.bucketize(x, boundaries, right=True) - 1).clamp(0, edges.size - 2)
        start = boundaries[index]
        fraction = ((x - start) / (boundaries[index + 1] - start)).clamp(0, 1)
        return torch.lerp(values[index], values[index + 1], fraction)

    functions = {"interp": lambda x: bins.interp(x, values), "bucketize with lerp": search_and_lerp}
    steps = {name: partial(_run_step, function, [values]) for name, function in functions.items()}
    inputs = [(torch.from_numpy(x).requires_grad_(), weights) for x in batches]
    expected = np.interp(batches[0], edges, values.detach().numpy()).astype(np.float32)
    return Setup(expected.size, race_functions(steps, expected, inputs))


def _set_up_lookup() -> Setup:
    torch, edges, x = need("torch"), data.make_knots(256), data.values("random", 500_000, "float32")
    values, boundaries = torch.rand(257, requires_grad=True), torch.from_numpy(edges)
    bins, inputs = nb.Bins(edges), [(torch.from_numpy(x), torch.rand(x.size))]
    functions = {
        "lookup": lambda x: bins.lookup(x, values),
        "bucketize with an index": lambda x: values[torch.bucketize(x, boundaries, right=True)],
    }
    steps = {name: partial(_run_step, function, [values]) for name, function in functions.items()}
    expected = values.detach().numpy()[np.searchsorted(edges, x, "right")]
    return Setup(x.size, race_functions(steps, expected, inputs))


def make_boundaries(n_bins: int) -> list[Any]:
    """Return a tensor of other knots for each feature of an embedding."""
    torch, knots = need("torch"), data.make_knots(n_bins + 1)
    return [torch.from_numpy(knots**power) for power in np.linspace(0.5, 2, N_FEATURES).tolist()]


def make_embeddings(n_bins: int) -> dict[str, Any]:
    """Return our embedding and rtdl's. The running sums of rtdl's weights are our values."""
    torch, ours, boundaries = need("torch"), need("nubin_xp.torch"), make_boundaries(n_bins)
    torch.manual_seed(0)
    peer = need(RTDL).PiecewiseLinearEmbeddings(
        boundaries, N_DIMENSIONS, activation=False, version="A"
    )
    steps = torch.cat([peer.linear.bias[:, None], peer.linear.weight], dim=1).detach()
    module = ours.Interpolate(boundaries, torch.nn.Parameter(steps.cumsum(1)))
    return {"Interpolate": module, RTDL: peer}


def _set_up_embedding(n_bins: int) -> Setup:
    torch, modules = need("torch"), make_embeddings(n_bins)
    weights = torch.rand(1024, N_FEATURES, N_DIMENSIONS)
    inputs = [(torch.rand(1024, N_FEATURES), weights) for _ in range(16)]
    x, table = inputs[0][0].numpy(), modules["Interpolate"].values.detach().numpy()
    exact = [
        [np.interp(column, knots, curve) for curve in vectors.T]
        for column, knots, vectors in zip(x.T, make_boundaries(n_bins), table, strict=True)
    ]
    expected = np.array(exact, np.float32).transpose(2, 0, 1)

    def make(name: str) -> Contender:
        step = partial(_run_step, modules[name], [*modules[name].parameters()])
        # In float32, rtdl loses digits in narrow bins.
        return Contender(step, expected, None, inputs, tolerance=0.01 if name == RTDL else 0)

    makers: Makers = {name: partial(make, name) for name in modules}
    return Setup(x.size, makers)


def _set_up_rows(k: int, m: int) -> Setup:
    torch, ours, n_rows = need("torch"), need("nubin_xp.torch"), data.scale_size(2**19 // m)
    edges, x = torch.rand(n_rows, k).sort().values, torch.rand(n_rows, m)
    functions = {"searchsorted": ours.searchsorted, BATCHED: torch.searchsorted}
    expected = torch.searchsorted(edges, x).numpy()
    return Setup(expected.size, race_functions(functions, expected, [(edges, x)]))
